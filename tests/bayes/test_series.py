"""Fluxes from readings over time, against a closed form and against finite differences."""

import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_drift as fd
from beds import (
    DEPTHS,
    THETA,
    TIMES,
    D,
    bed,
    fit,
    flood,
    flooded,
    grid,
    holds,
    noise,
    periodic,
    score,
)
from support import kinds, line, run

X, T = grid()
STEADY = periodic(-0.15, X, T) + noise(len(X))
FLOOD = flooded().ravel() + noise(len(X))


def between(start, stop):
    return (start < T) & (stop > T)


@pytest.fixture(scope="module")
def whole():
    return fit(X, T, FLOOD, "t")


@pytest.mark.parametrize("q", [-0.4, 0.01, 0.8])
def test_exact_readings_give_the_exact_flux(q):
    result = fit(X, T, periodic(q, X, T))
    assert result.mean_drift["value"] == pytest.approx(q, abs=2e-4)
    assert result.converged and not result.warnings


def test_a_flood_is_found_within_its_band(whole):
    error, cover = score(whole)
    assert error < 0.03 and cover > 0.88 and not whole.warnings
    assert holds(whole.mean_drift, flood(TIMES).mean(), 0.003)
    assert whole.noise == pytest.approx(0.02, rel=0.15)


def test_a_constant_flux_stays_constant_when_it_may_vary():
    for varies in "tx":
        result = fit(X, T, STEADY, varies)
        assert holds(result.mean_drift, -0.15, 0.005) and not result.warnings
        assert np.abs(result.table()["drift"] + 0.15).max() < 0.015


CLOCKS = {
    "uneven": np.repeat(np.sort(np.random.default_rng(1).uniform(0, 6, len(TIMES))), 4),
    "own clocks": T + np.tile([0, 0.007, 0.013, 0.018], len(TIMES)),
    "own rates": T * np.tile([1, 0.93, 0.71, 1], len(TIMES)),
    "slower midway": np.where(T < 1, T, 4 * T - 3),
    "far from zero": T + 45444,
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_readings_may_come_at_any_times(clock):
    t = CLOCKS[clock]
    result = fit(X, t, periodic(-0.15, X, t) + noise(len(t)))
    assert holds(result.mean_drift, -0.15, 0.004) and not result.warnings


GAPS = {
    "top": (X == 0) & between(2.2, 3.7),
    "all": between(2.6, 3.4),
    "inner dies": (X == 0.05) & (T > 2),
    "top dies": (X == 0) & (T > 4),
    "bottom is late": (X == 0.2) & (T < 2),
}


@pytest.mark.parametrize("gap", GAPS)
def test_gaps_neither_bias_the_flux_nor_narrow_the_band(gap, whole):
    kept = ~GAPS[gap]
    steady = fit(X[kept], T[kept], STEADY[kept])
    assert holds(steady.mean_drift, -0.15, 0.004) and not steady.warnings
    result = fit(X[kept], T[kept], FLOOD[kept], "t")
    assert result.converged and score(result)[1] > 0.85
    mine, full = (each.table()["upper"] - each.table()["lower"] for each in (result, whole))
    assert mine.mean() > full.mean() and ("Gap in a series" in kinds(result)) == (gap == "all")


def test_a_gap_that_hides_a_whole_flood_is_told():
    kept = ~between(2.2, 3.7)
    result, outside = fit(X[kept], T[kept], FLOOD[kept], "t"), np.r_[0:2:0.1, 4:6:0.1]
    assert result.at(outside) == pytest.approx(flood(outside), abs=0.03)
    assert "Gap in a series: no sensor between the ends has readings from t = 2.2" in str(
        result.warnings
    )


@pytest.mark.parametrize(("nearest", "end_noise"), [(0.05, 0.3), (0.01, 0.3)])
def test_noisy_ends_neither_bias_the_flux_nor_narrow_its_interval(nearest, end_noise):
    x, t = grid(TIMES[:193], np.array([0, nearest, 0.2]))
    sigma = np.where(x == nearest, 0.02, end_noise)
    found = [fit(x, t, periodic(0.2, x, t) + noise(len(x), sigma, k)).mean_drift for k in range(8)]
    misses = np.array([(q["value"] - 0.2) / (q["upper"] - q["value"]) * 1.96 for q in found])
    assert abs(misses.mean()) < 1.1 and 0.4 < np.sqrt(np.mean(misses**2)) < 1.6, misses


def test_units_and_offsets_change_no_digit(whole):
    problem = bed(20, diffusivity=D * 1e4 / 24)
    other = fit(100 * X, 24 * T, FLOOD + 273.15, "t", problem).table()
    for name in "drift", "upper":
        assert other[name] * 0.24 == pytest.approx(whole.table()[name], abs=1e-4)


def test_hours_in_air_are_noticed_and_a_window_leaves_them_out():
    y = np.where(T < 0.4, 24 + 4 * np.sin(6 * T) + noise(len(T)), STEADY)
    assert re.search(r"^Sensor episode.*from t = 0 to t = 0\.[4-8]", fit(X, T, y).warnings[0])
    result = fit(X, T, y, window=(0.4, None))
    assert holds(result.mean_drift, -0.15, 0.002) and not result.warnings


def test_crop_leaves_out_the_deeper_sensors():
    assert holds(fit(X, T, STEADY, problem=bed(0.12), crop=True).mean_drift, -0.15, 0.004)


def test_an_open_end_that_the_flow_comes_from_has_a_long_memory():
    # u − 15 is a wave whose slope vanishes at the bottom.
    q, omega = -0.4, 2 * np.pi
    roots = np.roots([D, -q, -1j * omega * THETA])
    wave = np.exp(np.outer(np.r_[0, X] - 0.2, roots)) @ (roots[::-1] * [1, -1])
    y = 15 + (3 * wave[1:] / wave[0] * np.exp(1j * omega * T)).real + noise(len(T))
    result = fit(X, T, y, "t", bed(boundary=[fd.Value("data", "left")]))
    assert result.converged and holds(result.mean_drift, q, 0.02)


def test_unknowns_are_found_with_the_flux():
    V = line(20, ends=(0, 0.2))
    k = fem.Constant(V.mesh, 0.6)
    problem = bed(V=V, diffusivity=k * D, unknowns={"k": fd.Unknown(k, 0.4, positive=True)})
    result = fit(X, T, FLOOD, "t", problem)
    error, cover = score(result)
    assert error < 0.04 and cover > 0.88 and holds(result.unknowns["k"], 1, 0.02)
    assert not result.warnings and k.value == 0.6


def test_an_unknown_may_switch_on_a_source():
    V = line(20, ends=(0, 0.2))
    s, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)[0]
    source = s * (-0.15 * 20 * ufl.cos(20 * x) + D * 400 * ufl.sin(20 * x))
    problem = bed(V=V, source=source, unknowns={"s": fd.Unknown(s, 1)})
    result = fit(X, T, STEADY + 0.5 * np.sin(20 * X), problem=problem)
    assert holds(result.unknowns["s"], 0.5, 0.02) and holds(result.mean_drift, -0.15, 0.005)


def test_robust_sets_aside_spikes_in_any_sensor(whole):
    spikes, y = [0, 160, 164, 301, 402, 406, 410, 703, 900], FLOOD.copy()
    y[spikes] += [6, 4, 5, -2, 1, 1, 1, 0.8, 70]
    assert kinds(fit(X, T, y, "t")) & {"Outliers", "Large misfit"}
    result = fit(X, T, y, "t", robust=True)
    listed = {(each["x"], each["t"]) for each in result._details.records[0].facts["outliers"]}
    assert set(zip(X[spikes], T[spikes])) <= listed and len(listed) <= len(spikes) + 3
    assert result.table()["drift"] == pytest.approx(whole.table()["drift"], abs=0.01)
    assert not result.warnings


def test_robust_keeps_sound_readings_however_far_apart():
    x, t = grid(np.arange(150) / 12)
    result = fit(x, t, periodic(0.1, x, t) + noise(len(x), 0.005), robust=True)
    assert len(result._details.records[0].facts["outliers"]) <= 2


@pytest.mark.parametrize(("q", "seed"), [(-8, 0), (-8, 1), (25, 0)])
def test_a_flux_too_strong_for_the_sensors_is_told(q, seed):
    x, t = grid(depths=np.array([0, 0.1, 0.2]))
    y = periodic(q, x, t) + noise(len(x), 0.1, seed)
    result = fit(x, t, y, problem=bed(V=line(100, ends=(0, 0.2))))
    assert "Strong flux" in kinds(result) and result.mean_drift["value"] * q > 0


@pytest.mark.parametrize("varies", ["t", "none"])
def test_a_weak_signal_is_told(varies):
    result = fit(X, T, 10 + 0.005 * periodic(0.1, X, T) + noise(len(X)), varies)
    assert kinds(result) == {"Weak signal"} and holds(result.mean_drift, 0.1, np.inf)


@pytest.mark.parametrize("varies", ["t", "none"])
def test_a_wrong_conductivity_is_told(varies):
    result = fit(X, T, STEADY, varies, bed(diffusivity=D / 1.25))
    (warning,) = (each for each in result.warnings if each.startswith("Wrong conductivity"))
    assert float(warning.split("about ")[1].split()[0]) == pytest.approx(1.25, abs=0.06)


def test_an_offset_in_one_sensor_widens_the_interval():
    assert holds(fit(X, T, STEADY + 0.1 * (X == 0.12)).mean_drift, -0.15, 0.06)


def with_unknown(*names):
    V = line(20, ends=(0, 0.2))
    factors = {name: fem.Constant(V.mesh, 1.0) for name in "kc"}
    unknowns = {name: fd.Unknown(factors[name], 0.3, positive=True) for name in names}
    return bed(V=V, diffusivity=factors["k"] * D, capacity=factors["c"] * THETA, unknowns=unknowns)


def sizes_in(result):
    (warning,) = (each for each in result.warnings if each.startswith("Sensors disagree"))
    return [float(size) for size in re.findall(r"([+-]\S+) at x", warning)]


@pytest.mark.parametrize("varies", ["t", "none"])
def test_offsets_that_pass_for_a_flux_are_found_from_the_waves(varies):
    result = fit(X, T, STEADY - 0.1 * (X == 0.05) - 0.12 * (X == 0.12), varies)
    assert abs(result.mean_drift["value"] + 0.15) > 0.02 and holds(result.mean_drift, -0.15, 0.1)
    assert sizes_in(result) == pytest.approx([-0.1, -0.12], abs=0.02)
    assert "Wrong conductivity" not in kinds(result)


def test_a_clock_that_is_an_hour_off_is_found():
    y = periodic(-0.15, X, T - (X == 0.12) / 24) + noise(len(X))
    result = fit(X, T, y, problem=with_unknown("k"))
    assert sizes_in(result) == pytest.approx([1 / 24], abs=0.006)
    assert holds(result.mean_drift, -0.15, 0.1)


def test_an_unknown_capacity_beside_an_unknown_conductivity_does_not_shrink_the_flux():
    result = fit(X, T, FLOOD, "t", with_unknown("k", "c"))
    assert score(result)[0] < 0.04 and "Confounded unknowns" in kinds(result)


def test_a_daily_wave_in_few_readings_is_no_noise():
    x, t = grid(np.arange(180) / 6)
    assert holds(fit(x, t, periodic(0.2, x, t) + noise(len(x))).mean_drift, 0.2, 0.01)


def test_replicate_probes_may_log_seconds_apart():
    x, t = np.r_[X, X], np.r_[T, T + 2 / 86400]
    assert holds(fit(x, t, periodic(0.2, x, t) + noise(len(x))).mean_drift, 0.2, 0.002)


def test_a_pulse_between_logged_ends_finds_its_basin():
    x, t = grid(np.linspace(0, 3, 200), np.array([0, 0.3, 0.6, 1]))
    y = np.exp(-((x + 0.48 - t) ** 2) / (0.02 * (t + 0.02))) / np.sqrt(t + 0.02)
    problem = bed(V=line(100), diffusivity=0.005, capacity=1)
    assert holds(fit(x, t, y + noise(len(x), 0.005), problem=problem).mean_drift, 1, 0.01)


ENDS = np.isin(X, DEPTHS[[0, -1]])


@pytest.mark.parametrize("moment", [0.125, 3, 6])
def test_inner_sensors_may_have_one_reading(moment):
    kept = ENDS | (moment == T)
    assert holds(fit(X[kept], T[kept], STEADY[kept], "x").mean_drift, -0.15, np.inf)


FITTED = [fd.Value("fit", "left"), fd.Value("fit", "right")]
REFUSALS = {
    "none is left": lambda: fit(X[ENDS], T[ENDS], STEADY[ENDS]),
    "start alone": lambda: fit(*(each[ENDS | (T == 0)] for each in (X, T, STEADY))),
    "no sensor logs there": lambda: fit(X, T, STEADY, problem=bed(0.3)),
    "--crop": lambda: fit(X, T, STEADY, problem=bed(0.12)),
    "--window": lambda: fit(X, T, STEADY, problem=bed(final_time=3)),
    "from t = -1": lambda: fit(X, T - 1, STEADY),
    "one time": lambda: fit(X[:4], T[:4] + 1, STEADY[:4]),
    "no unit of time": lambda: fit(X, np.datetime64("2024-06-01") + np.arange(len(X)), STEADY),
    "cannot follow": lambda: fit(X, T, STEADY, problem=bed(boundary=FITTED, final_time=np.inf)),
    "needs a series": lambda: fit(X, None, STEADY, "t"),
    "needs the bayes": lambda: fit(X, T, STEADY, method="monotone"),
    "blocky": lambda: fit(X, T, STEADY, "t", prior="blocky"),
    "own σ": lambda: fd.reconstruct(bed(), fd.Samples(X, STEADY, 0.1 + X, times=T), noise=0.1),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_what_cannot_be_fitted_is_refused(words):
    with pytest.raises(fd.InputError, match=words):
        REFUSALS[words]()


def test_two_ranks_give_the_serial_result(whole, tmp_path):
    np.save(tmp_path / "readings.npy", [X, T, FLOOD])
    script = f"""
import sys; sys.path[:0] = {[str(each) for each in Path(__file__).parents[:2]]}
from mpi4py import MPI
import numpy as np, beds
comm = MPI.COMM_WORLD
result = beds.fit(*np.load("readings.npy"), "t", beds.bed(comm=comm))
np.save(f"{{comm.rank}}.npy", result.table()["upper"])
"""
    done = run("-m", "mpi4py", "-c", script, ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for rank in range(2):
        assert np.load(tmp_path / f"{rank}.npy") == pytest.approx(whole.table()["upper"], abs=1e-6)
