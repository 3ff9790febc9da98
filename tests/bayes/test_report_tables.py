"""From a logger's file and a piezometer's to totals, conductivities and the classical methods."""

import csv
import json

import numpy as np
import pytest

import fem_drift as fd
from beds import (
    DEPTHS,
    PROBLEM,
    TIMES,
    dates,
    flood,
    flooded,
    holds,
    logger_file,
    noise,
    periodic,
)
from fem_drift.results.exchange import _integrals

READINGS = flooded() + noise((len(TIMES), 4))
RUN = "reconstruct", "bed.toml", "log.csv", "--cells", 20, "--out", "r"


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def head_file(path, times, header="date,gradient", stamps=dates):
    rows = (f"{stamp},{flood(t) / 4:.6f}" for stamp, t in zip(stamps(times), times))
    path.write_text("\n".join([header, *rows]) + "\n")


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "bed.toml").write_text(PROBLEM)
    logger_file(tmp_path / "log.csv", READINGS)


def test_a_change_of_sign_splits_the_total_exactly():
    net, positive, negative = _integrals(np.arange(4.0), np.array([3, -1, -1, 0.0]), np.r_[0, 1, 3])
    assert [*positive, *negative, *net] == pytest.approx([9 / 8, 0, -1 / 8, -1.5, 1, -1.5])


def test_daily_totals_mark_a_part_and_a_gap(command, tmp_path):
    kept = (TIMES >= 0.25) & (np.abs(TIMES - 4.5) >= 0.25)
    logger_file(tmp_path / "log.csv", READINGS[kept], TIMES[kept])
    status, out, _ = command(*RUN, "--varies", "t", "--totals", "day", "--compare")
    days = rows_of(tmp_path / "r/totals.csv")
    assert status == 0 and [row["day"] for row in days] == [f"2024-06-0{k}" for k in range(1, 7)]
    assert [row["note"] for row in days] == ["part", "", "", "", "gap", ""]
    assert (days[0]["covered"], days[4]["gap"]) == ("0.75", "0.5") and "1 with a gap" in out
    for day, row in enumerate(days):
        t = np.linspace(max(day, 0.25), day + 1, 999)
        net = {key: float(row[f"net_{key}"]) for key in ("lower", "upper")}
        assert holds(net | {"value": float(row["net"])}, flood(t).mean() * np.ptp(t), 0.02)
        assert (row["positive"], row["negative"]) == (row["net"], "0.0")

    estimates = rows_of(tmp_path / "r/classical.csv")
    assert [row["x2"] for row in estimates] == ["0.05", "0.12", "0.2"] * 6
    assert all(row["amplitude"] == "" and "cover" in row["reason"] for row in estimates[12:15])
    report = json.loads((tmp_path / "r/report.json").read_text())
    assert report["classical"]["amplitude"]["empty"] == {estimates[12]["reason"]: 3}

    assert command(*RUN, "--varies", "none", "--window", ",2024-06-02")[0] == 0
    assert not {"totals.csv", "classical.csv"} & {path.name for path in (tmp_path / "r").iterdir()}


def test_weeks_and_the_classical_methods_in_centimetres_and_hours(tmp_path):
    text = PROBLEM.replace('"m"', '"cm"').replace('"day"', '"h"').replace("0.2]", "20]")
    (tmp_path / "bed.toml").write_text(text)
    times = np.arange(10 * 24 + 1) / 24
    table = periodic(-0.3, DEPTHS, times[:, None]) + noise((len(times), 4), 0.005)
    samples = fd.read_samples(logger_file(tmp_path / "a.csv", table, times, "0,5,12,20"), time=True)
    problem = fd.read_problem(tmp_path / "bed.toml", cells=20)
    result = fd.reconstruct(problem, samples, varies="none", totals="week", compare=True)
    totals, estimates = result.totals, result.classical
    # 1 June 2024 was a Saturday.
    assert totals["week"].tolist() == ["2024-W22", "2024-W23", "2024-W24"]
    assert totals["negative"] == pytest.approx([-60, -210, -30], rel=0.005)
    reach = 7 * 24 * (result.mean_drift["upper"] - result.mean_drift["value"])
    assert totals["net_upper"][1] - totals["net"][1] == pytest.approx(reach, rel=0.1)
    for method in "amplitude", "phase", "combined":
        assert np.nanmedian(estimates[method]) == pytest.approx(-30 / 24, rel=0.05)
    assert np.median(estimates["diffusivity"]) == pytest.approx(1.5 / 2.9e6 * 3.6e7, rel=0.02)


def test_a_head_file_on_its_own_clock_gives_the_conductivity(command, tmp_path):
    times = np.arange(-50, 700) / 101
    head_file(tmp_path / "head.csv", times[np.abs(times - 5.2) > 0.1], "date,dh/dz [m/m]")
    table = READINGS.copy()
    table[100, 1] += 5
    logger_file(tmp_path / "log.csv", table)
    words = "--along", "head.csv", "--window", "2024-06-02,", "--totals", "day", "--robust"
    status, out, _ = command(*RUN, *words)
    report = json.loads((tmp_path / "r/report.json").read_text())
    assert status == 0 and holds(report["factor"], 4, 0.05) and report["factor_unit"] == "m/day"
    assert "hydraulic conductivity" in out and report["totals"]["gap"] == ["2024-06-06"]
    t, drift = np.array([(r["t"], r["drift"]) for r in rows_of(tmp_path / "r/drift.csv")], float).T
    assert drift == pytest.approx(flood(t + 1), rel=0.02)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--along", "short.csv"), "runs from 2024-06-01 00:00"),
        (("--along", "undated.csv"), "Give it a column of dates"),
        (("--along", "depths.csv"), "is in cm, but the problem in m"),
        (("--along", "absent.csv"), "absent.csv"),
        (("--along", "log.csv"), "Keys go in braces"),
        (("--varies", "t", "--totals", "week"), "at least a week, but this one spans 6 days"),
        (("--totals", "day"), "--varies t or --varies none"),
    ],
)
def test_refusals(words, message, command, tmp_path):
    head_file(tmp_path / "short.csv", TIMES[:-5])
    head_file(tmp_path / "undated.csv", TIMES, "t,gradient", stamps=list)
    (tmp_path / "depths.csv").write_text("depth [cm],w\n0,1\n20,2\n")
    status, _, errors = command(*RUN, *words)
    assert status == 2 and message in errors and not (tmp_path / "r").exists()
