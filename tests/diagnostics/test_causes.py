"""The first warning of a flawed series names the flaw. The readings come from a closed form."""

import re

import numpy as np
import pytest
from bayes.beds import DEPTHS, PROBLEM, D, bed, fit, flooded, grid, holds, noise, periodic

import fem_drift as fd
from fem_drift.data.stretches import worst_stretch
from support import kinds, line

X, T = grid()
Q = 0.15
SOUND = periodic(Q, X, T)
STEADY = 15 - 3 * np.expm1(Q * X / D) / np.expm1(Q * 0.2 / D)
NOISE = noise(len(X))


@pytest.fixture
def heat(tmp_path):
    def problem(x):
        (tmp_path / "bed.toml").write_text(PROBLEM.replace("0, 0.2", f"{x.min()}, {x.max()}"))
        return fd.read_problem(tmp_path / "bed.toml", cells=20)

    return problem


def dates_in(warning):
    return [float(t) for t in re.search(r"from t = ([\d.]+) to t = (\d+\.?\d*)", warning).groups()]


#: The size of each fault, and the readings of a sensor that has it.
FAULTS = {
    "an offset": (0.3, SOUND + 0.3),
    "a wrong depth": (0.012, periodic(Q, X + 0.012, T)),
    "a clock": (0.04, periodic(Q, X, T - 0.04)),
}


@pytest.mark.parametrize("depth", DEPTHS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_of_one_sensor_is_named_with_its_size(fault, depth):
    size, faulty = FAULTS[fault]
    result = fit(X, T, np.where(depth == X, faulty, SOUND) + NOISE)
    found = re.match(rf"Sensors disagree: {fault}:.* by (\S+) at x = (\S+)\. ", result.warnings[0])
    assert [float(each) for each in found.groups()] == pytest.approx([size, depth], rel=0.25)
    assert "Large misfit" not in kinds(result)


@pytest.mark.parametrize(("depth", "varies"), [(0, "none"), (0.05, "t"), (0.2, "none")])
def test_an_episode_is_named_with_its_sensor_and_its_dates(depth, varies):
    is_frozen = (depth == X) & (T > 2) & (T < 3.5)
    first = fit(X, T, np.where(is_frozen, 12, SOUND) + NOISE, varies).warnings[0]
    assert first.startswith(f"Sensor episode: the sensor at x = {depth:g} ") and "frozen" in first
    assert dates_in(first) == pytest.approx([2, 3.5], abs=0.4)


def test_one_inner_sensor_cannot_show_whose_offset_it_is():
    kept = X != 0.05
    first = fit(X[kept], T[kept], (SOUND + NOISE + 0.3 * (X == 0.12))[kept]).warnings[0]
    assert re.match("Sensors disagree: an offset.*cannot tell it from an offset", first)


@pytest.mark.parametrize(("robust", "name"), [(False, "Flux varies"), (True, "Samples set aside")])
def test_a_flood_under_a_constant_flux_is_named_and_dated(robust, name):
    first = fit(X, T, flooded().ravel() + NOISE, robust=robust).warnings[0]
    start, stop = dates_in(first)
    assert first.startswith(name) and "--varies t" in first and 1 < start < 3 < stop < 5


@pytest.mark.parametrize(
    ("x", "is_reversed"),
    [(X, False), (-X, False), (102 - X, False), (0.2 - X, True), (X - 0.2, True)],
    ids=["depths", "elevations", "above a datum", "depths reversed", "elevations reversed"],
)
def test_only_a_probe_that_is_upside_down_is_called_reversed(heat, x, is_reversed):
    result = fit(x, T, periodic(0.7, X, T) + NOISE, problem=heat(x))
    assert kinds(result) == ({"Sensors reversed"} if is_reversed else set())


@pytest.mark.parametrize(("per_day", "has_units"), [(1, True), (2, True), (2, False)])
def test_readings_that_miss_the_daily_wave_are_the_only_cause(heat, per_day, has_units):
    x, t = grid(np.arange(60) / per_day)
    result = fit(x, t, periodic(Q, x, t) + noise(len(x)), problem=heat(x) if has_units else None)
    assert result.warnings[0].startswith("Readings too far apart")
    assert not kinds(result) & {"Wrong conductivity", "Sensors disagree"}


def test_sensors_within_one_cell_are_not_blamed_for_the_mesh():
    deep = bed(V=line(50, ends=(0, 15)), boundary=[fd.Value("data", "left"), fd.Value(15, "right")])
    result = fit(X, T, SOUND - STEADY + 15 + NOISE, problem=deep)
    assert result.warnings[0].startswith("Coarse mesh") and "Sensors disagree" not in kinds(result)


@pytest.mark.parametrize(("y", "words"), [(4 + 0 * X, "constant"), (4 + NOISE, "only noise")])
def test_a_record_without_information_is_refused_before_any_fit(y, words):
    steps = []
    with pytest.raises(fd.InputError, match=words):
        fit(X, T, y, callback=lambda step, _: steps.append(step))
    assert not steps


def test_a_steady_profile_is_information():
    assert holds(fit(X, T, STEADY + NOISE).mean_drift, Q, 0.01)


def test_the_worst_stretch_is_found_only_where_there_is_one():
    assert worst_stretch(T, NOISE) is None
    louder = NOISE * np.where((T >= 4) & (T <= 5), 10, 1)
    assert worst_stretch(T, louder) == pytest.approx((4, 5), abs=0.05)


def test_spikes_are_outliers_and_no_episode():
    y = SOUND + NOISE + 5 * np.isin(np.arange(len(X)), [301, 702])
    assert kinds(fit(X, T, y)) == {"Outliers"}


def test_a_misfit_that_no_fault_explains_names_its_sensor():
    y = SOUND + NOISE + (X == 0.12) * 0.5 * np.sin(17 * T)
    assert re.match(r"Large misfit.*x = 0.12 holds \d\d+%.*whole record", fit(X, T, y).warnings[0])
