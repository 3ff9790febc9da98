"""Named unknowns and outliers, against closed forms."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import curve_fit
from scipy.special import erfc

import fem_drift as fd
from support import borehole, error, kinds, line, noisy


def holds(interval, value):
    return interval["lower"] <= value <= interval["upper"]


def width(interval):
    return interval["upper"] - interval["lower"]


def rising(x):
    """The steady profile for q/D = 2."""
    return np.expm1(2 * x) / np.expm1(2)


@pytest.mark.parametrize("positive", [False, True])
def test_a_steady_profile_passes_the_doubt_in_d_on_to_the_drift(positive):
    V = line(40)
    D = fem.Constant(V.mesh, 3.0)
    problem = borehole(V, diffusivity=D, unknowns={"D": fd.Unknown(D, 0.3, positive)})
    result = fd.reconstruct(problem, noisy(rising, 300, 1e-4))
    assert result.unknowns["D"]["value"] == pytest.approx(3, rel=1e-3) and float(D.value) == 3
    assert result.mean_drift["value"] == pytest.approx(6, rel=2e-3)
    assert width(result.mean_drift) == pytest.approx(2 * 1.96 * 0.6, rel=0.02)
    assert np.mean(result.table()["upper"]) == pytest.approx(6 + 1.96 * 0.6, rel=0.01)
    assert kinds(result) == {"Nothing learnt", "Confounded unknowns"}


def test_an_unknown_source_centred_on_zero_explains_an_extremum():
    V = line(40)
    heat = fem.Constant(V.mesh, 0.0)
    problem = borehole(V, source=heat, unknowns={"heat": fd.Unknown(heat, 5.0)})
    result = fd.reconstruct(problem, noisy(lambda x: x + 3 * x * (1 - x), 200, 1e-3), varies="none")
    assert result.unknowns["heat"]["value"] == pytest.approx(6, rel=0.01) and not result.warnings


def test_few_samples_do_not_widen_an_unknown_beyond_its_prior():
    V = line(20)
    D = fem.Constant(V.mesh, 3.0)
    problem = borehole(V, diffusivity=D, unknowns={"D": fd.Unknown(D, 0.3)})
    found = fd.reconstruct(problem, noisy(rising, 12, 1e-3)).unknowns["D"]
    assert width(found) == pytest.approx(2 * 1.96 * 0.3, rel=0.01)


def pulse(x, t, D=0.02):
    """A tracer that moves at 0.5 and decays at the rate 0.8."""
    spread = 0.004 + 4 * D * t
    return np.exp(-0.8 * t - (x - 0.5 * t) ** 2 / spread) * np.sqrt(0.004 / spread)


def tracer(**priors):
    V = line(80, ends=(-1.0, 1.4))
    constants = {name: fem.Constant(V.mesh, value) for name, (value, _) in priors.items()}
    return fd.Problem(
        V,
        diffusivity=constants["D"],
        reaction=constants["decay"] + constants.get("loss", 0),
        initial=lambda x: pulse(x[0], 0),
        final_time=0.4,
        unknowns={name: fd.Unknown(constants[name], s) for name, (_, s) in priors.items()},
    )


def test_a_pulse_gives_the_diffusivity_and_the_decay_with_the_drift():
    data = noisy(lambda x: pulse(x, 0.4), 200, 1e-3, ends=(-1, 1.4))
    result = fd.reconstruct(tracer(D=(0.03, 0.01), decay=(0.3, 0.5)), data, varies="none")
    assert holds(result.mean_drift, 0.5) and width(result.mean_drift) < 0.005
    assert holds(result.unknowns["D"], 0.02) and width(result.unknowns["D"]) < 5e-4
    assert holds(result.unknowns["decay"], 0.8) and not result.warnings


def test_two_unknowns_that_act_alike_and_a_prior_that_is_far_off_are_named():
    data = noisy(lambda x: pulse(x, 0.4), 200, 1e-3, ends=(-1, 1.4))
    problem = tracer(D=(0.03, 0.002), decay=(0.3, 0.5), loss=(0.3, 0.5))
    text = str(fd.reconstruct(problem, data, varies="none").warnings)
    assert "decay and loss cannot be told apart" in text and "Far from its prior: D " in text


def test_a_warming_surface_is_no_flow():
    def warmed(x):  # ground without flow, after a ramp of 1.5 over the time 0.01
        z = x / 0.2
        return 2 * x + 1.5 * ((1 + 2 * z**2) * erfc(z) - 2 * z * np.exp(-(z**2)) / np.sqrt(np.pi))

    V, data = line(60), noisy(warmed, 60, 2e-3)
    t, rise = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    problem = fd.Problem(
        V,
        initial="steady",
        boundary=[fd.Value(rise * t / 0.01, "left"), fd.Value("fit", "right")],
        time=t,
        final_time=0.01,
        unknowns={"rise": fd.Unknown(rise, 3.0)},
    )
    result = fd.reconstruct(problem, data, varies="none")
    assert abs(result.mean_drift["value"]) < 0.02 and width(result.mean_drift) < 0.05
    assert result.unknowns["rise"]["value"] == pytest.approx(1.5, abs=0.005)
    steady = fd.reconstruct(borehole(V), data, method="bayes")
    assert any(w.startswith("Unexplained data") and "steady" in w for w in steady.warnings)


def test_a_step_to_a_negative_diffusivity_is_cut_short():
    V = line(40)
    x, D = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 5.0)
    # u = sin πx solves −D u″ = π² sin(πx)/10 for D = 0.1, without a drift.
    source = ufl.pi**2 * ufl.sin(ufl.pi * x) / 10
    problem = borehole(V, 0, 0, diffusivity=D, source=source, unknowns={"D": fd.Unknown(D, 5.0)})
    result = fd.reconstruct(problem, noisy(lambda x: np.sin(np.pi * x), 50, 1e-3), varies="none")
    assert result.unknowns["D"]["value"] == pytest.approx(0.1, rel=0.01)


def test_the_monotone_method_refuses_what_only_bayes_does():
    for options in {"robust": True}, {"varies": "none"}:
        with pytest.raises(fd.InputError, match="needs the bayes method"):
            fd.reconstruct(
                borehole(line(10)), noisy(rising, 30, 1e-3), method="monotone", **options
            )


@pytest.mark.parametrize("count", [150, 30_000])
def test_outliers_lose_their_weight_and_are_listed(count, tmp_path):
    data, hit = noisy(rising, count, 1e-3), [0, 40, 41, 97]
    data.values[hit] += [0.3, 0.05, 0.04, -0.02]
    result = fd.reconstruct(borehole(line(50)), data, robust=True)
    assert error(result, lambda x: 2 + 0 * x) < 0.03
    assert kinds(result) == {"Samples set aside"}  # the first is one of them
    assert result.noise == pytest.approx(1e-3, rel=0.15)
    fd.write_result(result, tmp_path)
    listed = json.loads((tmp_path / "report.json").read_text())["experiments"][0]["outliers"]
    assert [each["x"] for each in listed if abs(each["residual"]) > 0.01] == [*data.points[hit]]
    assert len(listed) <= len(hit) + count / 1000


def test_a_run_of_outliers_is_set_aside_whole():
    data = noisy(rising, 120, 1e-3)
    data.values[50:56] += 0.05
    result = fd.reconstruct(borehole(line(40)), data, robust=True)
    assert error(result, lambda x: 2 + 0 * x) < 0.03 and "Samples set aside" in kinds(result)


def test_noise_free_samples_have_no_outliers():
    assert not fd.reconstruct(borehole(line(40)), noisy(rising, 60, 0), robust=True).warnings


def test_an_unknown_inside_a_comparison_is_refused():
    V = line(20)
    x, depth = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.5)
    source = ufl.conditional(x < depth, 5.0, 0.0)
    problem = borehole(V, source=source, unknowns={"depth": fd.Unknown(depth, 0.1)})
    with pytest.raises(fd.InputError, match=r"'depth' acts only in a step.*tanh"):
        fd.reconstruct(problem, noisy(rising, 30, 1e-3))


def test_a_stated_sigma_that_is_too_small_and_a_constant_from_few_samples_are_named():
    data = noisy(rising, 80, 1e-3)
    result = fd.reconstruct(borehole(line(30)), data, method="bayes", noise=2e-4)
    assert "Understated noise" in kinds(result)
    result = fd.reconstruct(borehole(line(20)), noisy(lambda x: x**3 + x, 7, 1e-3), varies="none")
    assert "Few samples" in kinds(result)


def test_a_crop_that_keeps_next_to_nothing_names_both_ranges():
    with pytest.raises(fd.InputError, match=r"keep 1 of 60.*same units"):
        fd.reconstruct(borehole(line(10)), noisy(np.sqrt, 60, 0, ends=(0, 100)), crop=True)


def test_robust_changes_nothing_without_outliers():
    data = noisy(rising, 100, 1e-3)
    plain, robust = (
        fd.reconstruct(borehole(line(30)), data, method="bayes", robust=flag).table()
        for flag in (False, True)
    )
    assert robust["upper"] == pytest.approx(plain["upper"])


def test_three_points_with_a_known_sigma_give_a_constant():
    data = noisy(rising, 3, 0)
    result = fd.reconstruct(borehole(line(20)), data, varies="none", noise=1e-3)
    # The middle value is u₀ + (u₁ − u₀) s with s = 1/(1 + exp(q/2)).
    s = 1 / (1 + np.e)
    sigma = 1e-3 * np.sqrt(1 + s**2 + (1 - s) ** 2) / (s * (1 - s) / 2)
    assert result.mean_drift["value"] == pytest.approx(2, abs=1e-4) and not result.warnings
    assert width(result.mean_drift) == pytest.approx(2 * 1.96 * sigma, rel=0.01)
    with pytest.raises(fd.InputError, match="--noise"):
        fd.reconstruct(borehole(line(20)), data, varies="none")


def test_a_leap_to_another_basin_leaves_the_unknowns_free():
    """The scan lands next to the best velocity, with the σ of a drift of zero still in hand."""
    times = np.array([4.5, 6.5, 8.5, 12.5, 14.5, 20.5, 24.6])

    def effluent(t, v, beta):
        ahead, behind = (8 + np.outer([-1, 1], v * t)) / np.sqrt(4 * (0.036 + beta * v) * t)
        return (erfc(ahead) + np.exp(8 * v / (0.036 + beta * v)) * erfc(behind)) / 2

    readings = effluent(times, 0.94, 0.45) + np.array([2, -2, 1, -3, 14, 0, 2]) / 100
    V = line(50, ends=(0, 16))
    beta = fem.Constant(V.mesh, 0.3)
    known = {"diffusivity": 0.036, "initial": 0, "boundary": [fd.Value(1, "left")]}
    problem = fd.Problem(
        V, **known, dispersivity=beta, unknowns={"beta": fd.Unknown(beta, 1, True)}
    )
    result = fd.reconstruct(
        problem, fd.Samples(8 + 0 * times, readings, times=times), varies="none"
    )
    velocity, dispersivity = curve_fit(effluent, times, readings, (1, 0.3))[0]
    assert result.mean_drift["value"] == pytest.approx(velocity, rel=0.01)
    assert result.unknowns["beta"]["value"] == pytest.approx(dispersivity, rel=0.08)
