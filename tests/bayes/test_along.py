"""A drift that is a factor times something known."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import cumulative_trapezoid
from test_derivatives import check_against_the_plain_solve, check_derivatives

import fem_drift as fd
from beds import DEPTHS, TIMES, bed, fit, flood, flooded, grid, holds, noise, periodic, score
from engine import inverse_problem
from fem_drift.bayes.parameters import modes
from support import SELF, line, square_space

FLOOD = "0.1 + 0.4*exp(-((t - 3)/0.8)^2)"
READINGS = (flooded() + noise((len(TIMES), len(DEPTHS)))).ravel()
ENDS = [fd.Value(0, "left"), fd.Value(1, "right")]


def steady(drift, x):
    """Solve q u′ = u″ between 0 and 1 by quadrature."""
    fine = np.linspace(0, 1, 4001)
    slope = np.exp(cumulative_trapezoid(drift(fine), fine, initial=0))
    u = cumulative_trapezoid(slope, fine, initial=0)
    return np.interp(x, fine, u / u[-1])


@pytest.mark.parametrize(
    ("along", "varies"),
    [("0.3 + sin(2*t)", "none"), ("0.3 + sin(2*t)", "t"), ("x - 0.07", "x"), ("2", "t")],
)
def test_the_derivatives_with_dispersion_and_a_flow_that_turns(along, varies):
    x, t = grid(np.arange(100) / 48)
    samples, random = fd.Samples(x, periodic(0.1, x, t), times=t), np.random.default_rng(0)
    stated = bed(V=line(10, ends=(0, 0.2)), initial="steady", dispersivity=0.02)
    problem = inverse_problem(stated, samples, along=along, varies=varies)
    theta = 0.01 * random.standard_normal(problem.parameters.size)
    theta[: problem.parameters.shape.size] -= 2
    check_derivatives(problem, theta, random, 2e-3)
    check_against_the_plain_solve(problem, theta, 1e-4)


def test_a_head_gradient_gives_the_conductivity_and_the_flux():
    result = fit(*grid(), READINGS, None, along=f"({FLOOD})/2.5")
    assert holds(result.factor, 2.5, 0.03) and not result.warnings
    assert holds(result.mean_drift, flood(TIMES).mean(), 0.003) and score(result)[0] < 0.005
    ratios = np.array([draw.at([1, 3]) for draw in result.draws(400, 0)]) / flood(np.array([1, 3]))
    assert ratios[:, 0] == pytest.approx(ratios[:, 1], rel=1e-4)
    reach = (result.factor["upper"] - result.factor["value"]) / 2.5
    assert 1.96 * ratios.std() == pytest.approx(reach, rel=0.15)


def test_a_bed_that_clogs_is_told_and_followed():
    V = line(20, ends=(0, 0.2))
    t = fem.Constant(V.mesh, 0.0)
    along = (0.1 + 0.4 * ufl.exp(-(((t - 3) / 0.8) ** 2))) / (4 - 0.5 * t)
    constant, varying = (
        fit(*grid(), READINGS, varies, bed(V=V, time=t), along=along) for varies in ("none", "t")
    )
    assert constant.warnings[0].startswith("Flux varies")
    table = varying.table()
    assert table["factor"] == pytest.approx(4 - 0.5 * table["t"], abs=0.12)
    assert holds(varying.factor, 2.5, 0.08) and score(varying)[0] < 0.01


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize(("varies", "slope"), [("none", 0), ("x", 1)])
def test_a_known_field_in_space(dimension, varies, slope, monkeypatch):
    monkeypatch.setattr(modes, "RANK", 30)
    points = np.random.default_rng(0).random((400, dimension))
    values = steady(lambda x: (3 + slope * x) * (1 + x), points[:, 0])
    samples = fd.Samples(points, values + noise(400, 2e-4))
    V = line(30) if dimension == 1 else square_space(10, comm=SELF)
    along = "100*(1 + x)" + ", 0" * (dimension - 1)
    problem = fd.Problem(V, boundary=ENDS, final_time=np.inf)
    result = fd.reconstruct(problem, samples, along=along, varies=varies)
    assert holds(result.factor, (3 + slope / 2) / 100, 0.003 if slope else 2e-4)
    middle = np.ravel(result.at([0.6] * dimension))
    assert middle == pytest.approx([(3 + 0.6 * slope) * 1.6, 0][:dimension], rel=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"along": "x*t"}, "both space and time"),
        ({"along": "t", "varies": "x"}, "Use --varies none or --varies t"),
        ({"along": "x", "varies": "t"}, "Use --varies none or --varies x"),
        ({"along": "0*t"}, "zero throughout"),
        ({"along": "1/(t - 3)"}, "not finite"),
        ({"along": "x", "walls": "left"}, "constraints"),
    ],
)
def test_what_no_drift_can_be_is_refused(options, words):
    with pytest.raises(fd.InputError, match=words):
        fit(*grid(), READINGS, **options)


def test_a_time_that_the_problem_does_not_know_is_refused():
    V = line(20, ends=(0, 0.2))
    with pytest.raises(fd.InputError, match="time=t"):
        fit(*grid(), READINGS, problem=bed(V=V), along=ufl.cos(fem.Constant(V.mesh, 0.0)))
