"""A logger's file from end to end: dates, units, the result folder and the example."""

import csv
import json
import re
import shlex
from datetime import datetime

import numpy as np
import pytest

import fem_drift as fd
from beds import (
    DEPTHS,
    PROBLEM,
    START,
    TIMES,
    dates,
    flood,
    flooded,
    holds,
    logger_file,
    noise,
    periodic,
)

STEADY = periodic(-0.15, DEPTHS, TIMES[:, None]) + noise((len(TIMES), 4))


def columns(path):
    with path.open(encoding="utf-8") as file:
        return {name: np.array(cells) for name, *cells in zip(*csv.reader(file))}


@pytest.fixture
def solve(command, tmp_path):
    def call(table, *words, problem=PROBLEM, **layout):
        (tmp_path / "bed.toml").write_text(problem)
        logger_file(tmp_path / "log.csv", table, **layout)
        status, out, errors = command("reconstruct", "bed.toml", "log.csv", "--out", "r", *words)
        assert status == 0, errors
        return json.loads((tmp_path / "r/report.json").read_text()), out

    return call


def test_the_folder_gives_the_flux_and_the_fit_by_date(solve, tmp_path):
    table = flooded() + noise(STEADY.shape)
    table[100, 0] += 5
    report, out = solve(table, "--varies", "t", "--robust", "--cells", 20)
    drift, fit = (columns(tmp_path / "r" / name) for name in ("drift.csv", "fit.csv"))
    assert list(drift) == ["t", "drift", "lower", "upper", "date"]
    t = drift["t"].astype(float)
    assert len(t) > 1000 and np.array_equal(drift["date"].astype("datetime64[s]"), dates(t))
    assert drift["drift"].astype(float) == pytest.approx(flood(t), abs=0.04)
    assert np.array_equal(fit["date"].astype("datetime64[s]"), dates(TIMES).repeat(4))
    assert fit["data"].astype(float) == pytest.approx(table.ravel(), abs=1e-4)
    assert fit["fit"].astype(float) == pytest.approx(flooded().ravel(), abs=0.08)
    worst = max(report["experiments"][0]["outliers"], key=lambda each: each["residual"])
    assert (worst["x"], worst["date"]) == (0, "2024-06-03T02:00:00")
    assert worst["residual"] == pytest.approx(5, abs=0.1)
    assert not report["warnings"] and "m/day" in out and "Hint" not in out


def test_the_figure_leaves_out_what_was_set_aside(tmp_path):
    (tmp_path / "bed.toml").write_text(PROBLEM)
    logger_file(tmp_path / "log.csv", STEADY + 5 * (np.arange(STEADY.size) == 401).reshape(-1, 4))
    samples = fd.read_samples(tmp_path / "log.csv", time=True)
    problem = fd.read_problem(tmp_path / "bed.toml", cells=20)
    result = fd.reconstruct(problem, samples, varies="none", robust=True)
    assert np.abs(fd.plot(result).axes[-1].get_ylim()).max() < 0.3


def test_the_flux_can_be_read_at_dates(tmp_path):
    (tmp_path / "bed.toml").write_text(PROBLEM)
    samples = fd.read_samples(logger_file(tmp_path / "log.csv", flooded()), time=True)
    result = fd.reconstruct(fd.read_problem(tmp_path / "bed.toml", cells=20), samples, varies="t")
    expected = flood(np.array([2.5, 3]))
    for moments in [2.5, 3], dates([2.5, 3]), [datetime(2024, 6, 3, 12), datetime(2024, 6, 4)]:
        assert result.at(moments) == pytest.approx(expected, abs=0.003)
    assert np.isnan(result.at(START - np.timedelta64(1, "h")))


def test_centimetres_hours_kelvin_and_a_window(solve):
    problem = PROBLEM.replace('"m"', '"cm"').replace('"day"', '"h"').replace("0.2]", "12]")
    table = np.where(TIMES[:, None] < 0.5, 25, STEADY) + 273.15
    words = "--varies", "none", "--window", "2024-06-01 12:00,", "--crop"
    report, out = solve(table, *words, problem=problem, header="0 m,0.05 m,0.12 m,0.2 m")
    assert holds(report["mean_drift"], -0.15 * 100 / 24, 0.02)
    assert "cm/h" in out and not report["warnings"]


def test_a_probe_that_is_listed_upside_down_is_told(solve):
    report, _ = solve(STEADY[:, ::-1], "--varies", "none", header="0,0.08,0.15,0.2")
    assert holds(report["mean_drift"], 0.15, 0.002)
    assert [each.split(":")[0] for each in report["warnings"]] == ["Sensors reversed"]


def test_a_window_that_moves_a_stated_start_is_told(solve):
    problem = PROBLEM.replace('initial = "data"', "initial = 14")
    _, out = solve(STEADY, "--varies", "none", "--window", "2024-06-02,", problem=problem)
    assert "taken to hold at 2024-06-02 00:00" in " ".join(out.split())


def test_without_varies_the_summary_names_the_other_shapes(solve):
    report, out = solve(STEADY[:100], "--cells", 10, times=TIMES[:100])
    assert "--varies t" in out and "--varies none" in out
    assert holds(report["mean_drift"], -0.15, 0.02)


def test_the_windows_that_a_moved_bed_suggests_can_be_pasted_into_a_shell(solve, tmp_path):
    """From the fifth day the bed lies 3 cm lower, so the top sensor is in the stream."""
    times = np.arange(10 * 24 + 1) / 24
    depths = np.maximum(DEPTHS - 0.03 * (times[:, None] > 5), 0)
    table = periodic(-0.15, depths, times[:, None]) + noise(depths.shape)
    _, out = solve(table, "--varies", "none", "--cells", 10, times=times)
    windows = [shlex.split(each)[1] for each in re.findall(r'--window\s+".*?"', out)]
    before, after = (fd.read_samples(tmp_path / "log.csv", time=True, window=w) for w in windows)
    assert START + np.timedelta64(4, "D") < before.times.max() <= START + np.timedelta64(5, "D")
    assert START + np.timedelta64(5, "D") < after.times.min() < START + np.timedelta64(7, "D")


def test_the_summary_names_the_errors_that_are_left_to_fit(solve):
    offsets, problem = np.array([0, 0.1, -0.1, 0]), PROBLEM + "[sensors]\noffset = 0.1\n"
    report, out = solve(STEADY + offsets, "--varies", "none", "--cells", 10, problem=problem)
    found, out = [each["offset"] for each in report["sensor_errors"]], " ".join(out.split())
    assert all(each["lower"] < true < each["upper"] for each, true in zip(found, offsets))
    assert f"offsets up to {max(abs(each['value']) for each in found):.2g} K" in out
    assert "position were wrong by 1 cm" in out and "add position to [sensors]" in out


def test_the_streambed_example_takes_other_options(command, tmp_path):
    status, out, _ = command("example", "streambed", "--samples", 337, "--noise", 0.05)
    assert status == 0 and "1,685 samples" in out and "WARNING" not in out
    assert float(out.split("Error")[1].split()[0]) < 0.08
    assert len(columns(tmp_path / "example-streambed/logger.csv")["date"]) == 337
