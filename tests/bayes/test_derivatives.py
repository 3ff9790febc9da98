"""The engine's derivatives against finite differences, and its solvers against the plain one."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_drift as fd
from beds import THETA, D, bed, grid, periodic
from engine import inverse_problem
from fem_drift.bayes.parameters import modes
from fem_drift.bayes.parameters.layered import Layered
from fem_drift.bayes.parameters.sensors import SensorErrors
from fem_drift.forward.plain import plain_readings
from support import borehole, line, manufactured, noisy, orders, square_space, state


def check_derivatives(problem, theta, random, tolerance):
    """Hold the normal equations against central differences, in a direction for each block."""
    point = problem.linearise(theta)

    def whitened(theta):
        parts = zip(problem.noises, problem.residuals(theta))
        return np.concatenate([noise.whiten(residual) for noise, residual in parts])

    residual = whitened(theta)
    for columns in problem.parameters.columns.values():
        direction = np.zeros(len(theta))
        direction[columns] = 1 + random.standard_normal(len(columns))
        if problem.is_field and columns[0] == 0:  # the tolerance is that of the leading modes
            direction[columns] = problem.parameters.shape.priors[0].modes[1] @ direction[columns]
        slope = (whitened(theta - 1e-4 * direction) - whitened(theta + 1e-4 * direction)) / 2e-4
        ahead, behind = (point.predicted(theta + side * direction) for side in (1, -1))
        scale = tolerance * np.linalg.norm(slope) * np.linalg.norm(residual)
        assert (behind - ahead) / 4 == pytest.approx(slope @ residual, abs=scale)
        curvature = (ahead + behind) / 2 - point.squares
        assert curvature == pytest.approx(
            slope @ slope, rel=2 * tolerance, abs=1e-9 * point.squares
        )


def check_against_the_plain_solve(problem, theta, tolerance):
    for forward, observation, (history, trial) in zip(
        problem.forwards, problem.observations, problem.states(theta)
    ):
        readout = observation.readout(trial)
        plain = plain_readings(history.equation, forward.grid, readout, None)
        assert history.read(readout) == pytest.approx(plain, abs=tolerance * np.ptp(plain))


def problem_with(case):
    V = line(10, ends=(0, 0.2))
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    wave, logged = 15 + 3 * ufl.cos(2 * np.pi * t), fd.Value("data", "left")
    a, b, c = (fem.Constant(V.mesh, value) for value in (1.0, 0.0, 0.1))
    cases = {
        "logged": {},
        "fitted": {"boundary": [logged, fd.Value("fit", "right")]},
        "stated": {"boundary": [fd.Value(wave, "left"), fd.Value("data", "right")], "initial": 14},
        "flux": {"boundary": [logged, fd.Flux(-0.3, "right")]},
        "steady": {"boundary": [logged, fd.Value("fit", "right")], "initial": "steady"},
        "exchange": {"boundary": [fd.Exchange(2, wave, "left"), fd.Exchange(1, 12, "right")]},
        "conservative": {
            "boundary": [logged, fd.Gradient(-3, "right")],
            "form": "conservative",
            "initial": "steady",
        },
        "dispersive": {"dispersivity": c / 5, "unknowns": {"c": fd.Unknown(c, 0.02)}},
        "unknowns": {
            "diffusivity": D * (1 + a * x),
            "capacity": a * THETA,
            "source": b * ufl.sin(20 * x + t),
            "initial": 14 + ufl.exp(-x / c),
            "unknowns": {n: fd.Unknown(k, 0.02) for n, k in zip("abc", (a, b, c))},
        },
    }
    return bed(V=V, time=t, **cases[case])


CASES = ["logged", "fitted", "stated", "flux", "steady", "exchange", "conservative"]
CASES += ["dispersive", "unknowns"]


@pytest.mark.parametrize("varies", ["x", "t", "none"])
@pytest.mark.parametrize("case", CASES)
def test_a_series_on_an_interval(case, varies):
    x, t = grid(np.arange(204) / 48)  # which leaves a short last interval
    samples, random = fd.Samples(x, periodic(0.1, x, t), times=t), np.random.default_rng(0)
    problem = inverse_problem(problem_with(case), samples, varies=varies)
    sigmas = {"offset": 0.1, "shift": 0.003, "delay": 0.003}
    context = problem.parameters.context
    problem = problem.with_blocks(*(SensorErrors(context, 0, *each) for each in sigmas.items()))
    theta = 0.01 * random.standard_normal(problem.parameters.size)
    drift = problem.parameters.columns[problem.parameters.shape]
    theta[drift] = -3 + 0.3 * random.standard_normal(len(drift))  # away from the open end
    check_derivatives(problem, theta, random, 2e-3)
    check_against_the_plain_solve(problem, theta, 1e-4)


def taylor_orders(problem, theta, direction, steps):
    point = problem.linearise(theta)
    slope = np.concatenate(
        [J @ direction * n.sigma for J, n in zip(point.jacobians, problem.noises)]
    )
    residuals = [np.concatenate(problem.residuals(theta + h * direction)) for h in (0, *steps)]
    return orders(
        [np.linalg.norm(r - residuals[0] + h * slope) for r, h in zip(residuals[1:], steps)]
    )


@pytest.mark.parametrize("scheme", ["sdirk4", "euler"])
@pytest.mark.parametrize("cells", [12, 250])
def test_the_taylor_remainder_of_profiles_is_of_second_order(scheme, cells):
    V = line(cells)
    fitted = fd.Problem(
        V, initial=lambda x: x[0], boundary=[fd.Value("fit", "left")], final_time=0.2
    )
    problems, data = [manufactured(V, fd.Value), fitted, borehole(V)], [noisy(state, 40, 0.01)] * 3
    problem = inverse_problem(problems, data, scheme=scheme, steps=5)
    theta, direction = np.random.default_rng(0).normal(size=(2, problem.parameters.size))
    assert taylor_orders(problem, theta, direction, (0.02, 0.01, 0.005)) == pytest.approx(
        2, abs=0.03
    )


@pytest.mark.parametrize("walls", [None, "right", "all"])
def test_the_taylor_remainder_is_of_second_order_in_the_positions_of_jumps_too(walls):
    problem = inverse_problem(manufactured(line(12)), noisy(state, 40, 0.01), steps=5, walls=walls)
    context = problem.parameters.context
    shape = Layered(
        context.models[0], context.settings.constraints.closed, np.array([0.3, 0.62]), 3
    )
    theta, direction = np.random.default_rng(0).normal(size=(2, shape.size))
    theta[[-5, -4, -2, -1]] = 0  # the bends and the shifts
    found = taylor_orders(problem.with_blocks(shape=shape), theta, direction, (2e-3, 1e-3, 5e-4))
    assert found == pytest.approx(2, abs=0.05)
    x = (np.arange(20_000) + 0.5) / 20_000
    assert shape.mean(theta + direction / 100) == pytest.approx(
        np.mean(shape.rows(x, theta + direction / 100) @ (theta + direction / 100)) / shape.speed,
        abs=1e-3,
    )


@pytest.mark.parametrize(
    ("stated", "is_series", "tolerance"),
    [
        ({"final_time": np.inf}, False, 1e-4),
        ({"final_time": np.inf, "form": "conservative"}, False, 1e-4),
        ({"final_time": 0.3, "initial": lambda x: x[0] * x[1], "capacity": 2}, False, 0.03),
        ({"final_time": 0.3, "initial": "steady", "form": "conservative"}, True, 0.01),
        ({"initial": "data"}, True, 2e-3),
    ],
)
def test_a_flow(stated, is_series, tolerance, monkeypatch):
    monkeypatch.setattr(modes, "RANK", 30)
    V, random = square_space(8), np.random.default_rng(0)
    t, points = fem.Constant(V.mesh, 0.0), random.random((30, 2))
    inflow, times = 1 + 3 * t if is_series else 1, np.sort(random.uniform(0, 0.3, 30))
    if stated.get("initial") == "data":
        inflow, points = "data", np.tile([[0, 0.2], [0, 0.9], *points[:4]], (12, 1))
        times = np.repeat(np.arange(12) / 40, 6)
    boundary = [fd.Value(inflow, "left"), fd.Exchange(2, 0, "top"), fd.Gradient([-1, 0], "right")]
    samples = fd.Samples(points, np.sin(points[:, 1]), 1.0, times=times if is_series else None)
    problem = inverse_problem(fd.Problem(V, boundary=boundary, time=t, **stated), samples, steps=10)
    shape = problem.parameters.shape
    theta = problem.parameters.from_drift(shape.priors[0].modes[1] @ random.normal(size=shape.size))
    check_derivatives(problem, theta, random, tolerance)
    if stated.get("final_time") != np.inf:
        check_against_the_plain_solve(problem, theta, 1e-4)
