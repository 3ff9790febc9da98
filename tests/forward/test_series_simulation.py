"""States at several times, and the series that the command writes of them."""

from pathlib import Path

import numpy as np
import pytest

import fem_drift as fd
from support import borehole, drift, line, manufactured, nodes, state


def test_states_come_in_the_order_of_their_times():
    times = [0.5, 0, 1, 0.123]
    states = fd.simulate(manufactured(line()), lambda x: drift(x[0]), times=times)
    assert isinstance(states, tuple)
    for t, (x, u) in zip(times, map(nodes, states), strict=True):
        assert u == pytest.approx(state(x, t), abs=1e-6)


def test_times_stand_in_for_a_final_time():
    problem = fd.Problem(line(), initial=lambda x: np.cos(np.pi * x[0]), capacity=2)
    x, u = nodes(fd.simulate(problem, 0, times=[0.2, 0.1])[1])
    assert u == pytest.approx(np.exp(-0.05 * np.pi**2) * np.cos(np.pi * x), abs=1e-6)
    with pytest.raises(fd.InputError, match=r"final_time is missing.*series"):
        fd.simulate(problem, 0)


@pytest.mark.parametrize("times", [[], [-1], [np.nan], [2], 0.5, ["0.5"]])
def test_bad_times(times):
    with pytest.raises(fd.InputError, match="times"):
        fd.simulate(manufactured(line(5)), 0, times=times)


def test_a_steady_problem_has_no_times():
    with pytest.raises(fd.InputError, match="steady problem has no times"):
        fd.simulate(borehole(line(5), 0, 1), 0, times=[0])


# Stallman's daily wave under a Darcy flux of 30 cm/day, with D and θ worked out by hand.
D, THETA = 1.5 / 4.18e6 * 86400 * 1e4, 2.9 / 4.18
RATE = (30 - np.sqrt(30**2 + 8j * np.pi * D * THETA)) / (2 * D)
WAVE = f"exp({RATE.real}*x)*cos(2*pi*t + {RATE.imag}*x)"
BED = f"""
units = {{ length = "cm", time = "day" }}
domain.interval = [0, 30]
heat = {{ conductivity = 1.5, heat_capacity = 2.9e6 }}
boundary.all.value = "{WAVE}"
[equation]
initial = "{WAVE.replace("*t ", "*0 ")}"
final_time = 2
"""


def simulate(command, text, *words):
    Path("p.toml").write_text(text)
    out = [] if "--out" in words else ["--out", "s.csv"]
    return command("simulate", "p.toml", *out, *words)


def test_a_streambed_in_centimetres_follows_stallman(command):
    assert simulate(command, BED, "--drift", 30, "--times", 49, "--sensors", "0,7.5,20")[0] == 0
    assert Path("s.csv").read_text().startswith("t,0,7.5,20\n0,")
    t, *readings = np.loadtxt("s.csv", delimiter=",", skiprows=1).T
    exact = np.exp(2j * np.pi * t + RATE * np.array([[0], [7.5], [20]])).real
    assert t[-1] == 2 and np.array(readings) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("start", "second"),
    [
        ("2024-02-28", "2024-02-28 08:00:00"),
        ("2024-02-28T20:00:00+02:00", "2024-02-29 04:00:00+02:00"),
    ],
)
def test_a_start_gives_dates(command, start, second):
    words = "--drift", 30, "--times", 7, "--sensors", 5, "--steps", 10
    assert simulate(command, f"{BED}start = {start}", *words)[0] == 0
    lines = Path("s.csv").read_text().splitlines()
    assert lines[0] == "date,5" and lines[2].startswith(second + ",")


def test_a_series_in_a_plane_is_long(command):
    text = """
    domain.box = [[0, 0], [1, 1]]
    equation = { initial = "x + y", final_time = 1 }
    boundary.all.gradient = [1, 1]
    """
    words = "--drift", "1, 2", "--times", 3, "--sensors", "0,0.5; 0.3,1", "--cells", 4
    assert simulate(command, text, *words)[0] == 0
    assert Path("s.csv").read_text().startswith("t,x,y,u\n0,")
    t, x, y, u = np.loadtxt("s.csv", delimiter=",", skiprows=1).T
    assert len(u) == 6 and u == pytest.approx(x + y - 3 * t)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--times", 5], "both --times and --sensors"),
        (["--times", 2.5, "--sensors", 1], "whole number"),
        (["--times", 5, "--sensors", "5,31"], "x = 31 lies outside"),
        (["--times", 5, "--sensors", "5 cm"], "number(s) for each sensor"),
        (["--times", 5, "--sensors", "0,5;1,5"], "number(s) for each sensor"),
    ],
)
def test_bad_series(command, words, complaint):
    status, _, said = simulate(command, BED, "--drift", 0, *words)
    assert status == 2 and complaint in said and not Path("s.csv").exists()
