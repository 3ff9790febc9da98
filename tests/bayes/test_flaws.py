"""Sensors' errors, unknown fields and dispersion, against closed forms."""

import itertools
import json

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import beds
import fem_drift as fd
from beds import DEPTHS, PROBLEM, TIMES, D, bed, fit, grid, holds, noise, periodic
from fem_drift.bayes.inference.adaptation import chosen_scales
from fem_drift.data.placement import as_series
from fem_drift.diagnostics.scour import bed_moved
from fem_drift.forward.reduced.model import Reduced
from fem_drift.problem.statement import definition_of
from fem_drift.results.result import details_of
from support import SELF, kinds, line

X, T = grid(TIMES[:145])
SENSOR = np.tile(np.arange(4), 145)
OFFSETS, SHIFTS, DELAYS = np.array([[5, -9, 8, -4], [0, 0.3, -0.25, 0.1], [0, 0.3, -0.4, 0]]) / 100


@pytest.fixture
def read(tmp_path):
    def problem(text):
        (tmp_path / "bed.toml").write_text(text)
        return fd.read_problem(tmp_path / "bed.toml", cells=20, comm=SELF)

    return problem


def test_all_errors_of_the_sensors_are_found_with_the_flux():
    values = periodic(0.2, X + SHIFTS[SENSOR], T - DELAYS[SENSOR]) + OFFSETS[SENSOR]
    values += noise(len(X), 0.005)
    assert abs(fit(X, T, values).mean_drift["value"] - 0.2) > 0.005
    result = fit(X, T, values, problem=bed(sensor_errors=fd.SensorErrors(0.1, 0.003, 0.004)))
    assert holds(result.mean_drift, 0.2, 0.02) and not result.warnings
    assert result.mean_drift["value"] == pytest.approx(0.2, abs=0.002)
    assert [each["position"] for each in result.sensor_errors] == list(DEPTHS)
    for kind, truth in {"offset": OFFSETS, "shift": SHIFTS, "delay": DELAYS}.items():
        found = np.array([each[kind]["value"] for each in result.sensor_errors])
        assert np.std(found - truth) < np.std(truth) / 3, kind  # only differences can show
        assert all(holds(e[kind], true, 1) for e, true in zip(result.sensor_errors, truth))


def test_an_exact_sensor_pins_the_others_and_a_wild_one_is_told():
    errors = fd.SensorErrors(offset=[0, 0.02, 0.02, 0])
    values = periodic(0.2, X, T) + 0.3 * (SENSOR == 1) + noise(len(X), 0.005)
    result = fit(X, T, values, problem=bed(sensor_errors=errors))
    assert result.sensor_errors[0]["offset"] == {"value": 0, "lower": 0, "upper": 0}
    assert result.sensor_errors[1]["offset"]["value"] == pytest.approx(0.3, abs=0.01)
    assert kinds(result) == {"Far from its prior"}


def test_the_stated_effect_of_an_offset_is_what_an_offset_does(read):
    problem, values = read(PROBLEM), periodic(0.2, X, T) + noise(len(X))
    plain = fit(X, T, values, problem=problem)
    moved = [fit(X, T, values + 0.01 * (k == SENSOR), problem=problem) for k in range(4)]
    worst = max(abs(each.mean_drift["value"] - plain.mean_drift["value"]) for each in moved)
    assert details_of(plain).flaw_effects["offset"]["effect"] == pytest.approx(10 * worst, rel=0.2)


def test_the_data_narrow_a_prior_only_if_they_can_tell():
    def scale(seen, sigma):
        variance = 1 / (1 + sigma**-2)
        mean = variance * np.array(seen) / sigma**2
        return chosen_scales(mean, variance * np.eye(4), [np.arange(4)], np.ones(1))[0]

    assert scale([1, -1, 1.5, -0.7], 0.01) > 0.9
    assert scale([0.01, 0, -0.01, 0], 0.01) < 0.05
    assert scale([0, 0, 0, 0], 1e3) > 0.7


@pytest.mark.parametrize("q", [-0.3, 0.4])
@pytest.mark.parametrize("varies", ["none", "t"])
def test_dispersion_is_a_diffusivity_that_grows_with_the_flux(q, varies, monkeypatch):
    monkeypatch.setattr(beds, "D", D + 0.02 * abs(q))
    values, V = periodic(q, X, T) + noise(len(X), 0.002), line(20, ends=(0, 0.2))
    beta = fem.Constant(V.mesh, 0.01)
    unknowns = {"beta": fd.Unknown(beta, 0.02, positive=True)}
    problem = bed(V=V, diffusivity=D, dispersivity=beta, unknowns=unknowns)
    result = fit(X, T, values, varies, problem)
    assert holds(result.mean_drift, q, 0.003) and holds(result.unknowns["beta"], 0.02, 0.001)


def test_a_steady_profile_with_dispersion():
    x, ends = np.linspace(0, 1, 50), [fd.Value(0, "left"), fd.Value(1, "right")]
    problem = fd.Problem(line(20), dispersivity=0.25, boundary=ends, final_time=np.inf)
    exact = np.expm1(-2 * x) / np.expm1(-2)  # q / (1 + |q|/4) = −2
    nodes = problem.V.tabulate_dof_coordinates()[:, 0]
    simulated = fd.simulate(problem, -4).x.array
    assert simulated == pytest.approx(np.expm1(-2 * nodes) / np.expm1(-2), abs=1e-5)
    result = fd.reconstruct(problem, fd.Samples(x, exact + noise(50, 1e-4)), varies="none")
    assert holds(result.mean_drift, -4, 0.02)
    with pytest.raises(fd.InputError, match="dispersivity needs the bayes"):
        fd.reconstruct(problem, fd.Samples(x, exact), method="monotone")


def test_a_field_of_a_file_is_found_written_and_left_as_it_was(read, tmp_path):
    text = """
        domain.interval = [0, 1]
        equation = { reaction = "c", final_time = "steady", source = "1 + (2 + x^2)*(1 + x)" }
        boundary = { left = { value = 1 }, right = { value = 2 } }
        unknowns.c = { value = 2, sigma = 1, positive = true, varies = "x" }
        [[experiment]]
        [[experiment]]
        source = "-1 + (2 + x^2)*(3 - x)"
        boundary = { left = { value = 3 }, right = { value = 2 } }
    """
    x, problems = np.linspace(0, 1, 80), read(text)
    data = [fd.Samples(x, u + noise(80, 1e-5, k)) for k, u in enumerate((1 + x, 3 - x))]
    result = fd.reconstruct(problems, data, varies="none")
    fd.write_result(result, tmp_path / "out")
    table = json.loads((tmp_path / "out/report.json").read_text())["fields"]["c"]
    at, value, lower, upper = map(np.array, table.values())
    assert holds(result.mean_drift, 1, 0.01) and np.median(np.abs(value - 2 - at**2)) < 0.01
    assert np.mean((lower <= 2 + at**2) & (2 + at**2 <= upper)) > 0.9
    assert np.ptp(definition_of(problems[0]).coefficients()[2]) == 0


def test_a_function_in_the_plane_and_offsets_there():
    domain = mesh.create_unit_square(SELF, 4, 4)
    V, f = (fem.functionspace(domain, ("Lagrange", 2)) for _ in range(2))
    x, t, f = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0), fem.Function(f)
    u = x[0] + 2 * x[1] * (1 - t * t) + t * x[0]  # under q = (1, 0), the source is u_t + 1 + t
    known = {"initial": u, "boundary": [fd.Value(u, "all")], "time": t}
    known |= {"source": f + t + x[0] - (1 + 4 * t) * x[1], "unknowns": {"f": fd.Unknown(f, 2.0)}}
    problem = fd.Problem(V, **known, sensor_errors=fd.SensorErrors(1e-3))
    random = np.random.default_rng(0)
    places, offsets = 0.1 + 0.8 * random.random((12, 2)), 1e-3 * random.standard_normal(12)
    (px, py), times = np.tile(places, (11, 1)).T, np.repeat(np.linspace(0, 0.5, 11), 12)
    values = px + 2 * py * (1 - times**2) + times * px + np.tile(offsets, 11) + noise(132, 1e-5)
    result = fd.reconstruct(problem, fd.Samples(np.c_[px, py], values, times=times), varies="none")
    found = {tuple(each["position"]): each["offset"]["value"] for each in result.sensor_errors}
    assert [found[tuple(each)] for each in places] == pytest.approx(offsets, abs=1e-4)
    value, lower, upper = (each.x.array for each in result.fields["f"].values())
    exact = 1 + f.function_space.tabulate_dof_coordinates()[:, 1]
    assert (
        np.mean((lower <= exact) & (exact <= upper)) > 0.9 and np.median(abs(value - exact)) < 0.1
    )
    assert not f.x.array.any() and "unknown f" in fd.plot(result).axes[-2].get_title("left")


@pytest.mark.parametrize(("lost", "words"), [(0.02, "scour"), (-0.02, "burial"), (0, None)])
def test_a_bed_that_moves_is_told_with_its_day(lost, words):
    x, t = grid(np.arange(10 * 48 + 1) / 48)
    depths = np.where((t > 6) & (x > 0), x - lost, x)
    samples = fd.Samples(x, periodic(0.1, depths, t) + noise(len(x)), times=t)
    found = list(bed_moved(as_series(definition_of(bed()), samples, None)[1], 1.0))
    assert len(found) == bool(words)
    if words:
        assert words in str(found[0]) and float(found[0].facts["when"]) == pytest.approx(6, abs=0.5)


def test_priors_are_read_in_the_problems_units(read):
    text = PROBLEM + '[sensors]\noffset = "50 mK"\nposition = [0, "3mm", 0.01]\ndelay = "6 h"'
    assert definition_of(read(text)).sensor_errors == fd.SensorErrors(0.05, (0, 0.003, 0.01), 0.25)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("offset = -0.1", "offset"),
        ('position = "5 min"', "unit"),
        ("offset = []", "names no sensor"),
        ("offset = [0.1, 0.1]", "have 4 sensors"),
        ("position = 3", "problem's units"),
        ("gain = 0.1", "gain"),
    ],
)
def test_unsound_priors_are_refused(read, entry, words):
    with pytest.raises(fd.InputError, match=words):
        fit(X, T, periodic(0.1, X, T), problem=read(f"{PROBLEM}[sensors]\n{entry}"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dispersivity": -1}, "negative"),
        ({"dispersivity": 1, "boundary": [fd.Gradient(1, "left")]}, "given gradient"),
        ({"sensor_errors": 0.1}, "SensorErrors"),
    ],
)
def test_unsound_problems_are_refused(changes, words):
    with pytest.raises(fd.InputError, match=words):
        bed(**changes)


def test_a_trial_whose_reduced_model_breaks_down_only_shortens_the_step(monkeypatch):
    build, calls = Reduced._system, itertools.count()

    def failing_once(*arguments):
        if next(calls) == 1:  # the first trial of the line search
            raise np.linalg.LinAlgError
        return build(*arguments)

    monkeypatch.setattr(Reduced, "_system", failing_once)
    assert holds(fit(X, T, periodic(0.2, X, T) + noise(len(X))).mean_drift, 0.2, 0.01)
