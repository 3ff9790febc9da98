"""A start from the steady state of the same drift."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import erfc

import fem_drift as fd
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.sensitivity import Directions
from fem_drift.forward.solver import Forward
from fem_drift.problem.statement import definition_of
from support import error, line, nodes, noisy

Q, END = -1.5, 0.01


def warmed(x, t=END):
    """Carslaw and Jaeger's ramp at the top of a half-line, on the steady profile for a drift Q."""
    fronts = [(x + sign * Q * t) * erfc((x + sign * Q * t) / np.sqrt(4 * t)) for sign in (1, -1)]
    return np.expm1(Q * x) / np.expm1(Q) - 2 * (np.exp(Q * x) * fronts[0] - fronts[1]) / (2 * Q)


def warming(V):
    t = fem.Constant(V.mesh, 0.0)
    boundary = [fd.Value(-2 * t, "left"), fd.Value(1, "right")]
    return fd.Problem(V, initial="steady", boundary=boundary, time=t, final_time=END), t


def test_simulate_starts_from_the_steady_state():
    problem, t = warming(line())
    first, middle = fd.simulate(problem, Q, times=[0, END / 3])
    x, u = nodes(first)
    assert u == pytest.approx(np.expm1(Q * x) / np.expm1(Q), abs=1e-7)
    assert nodes(middle)[1] == pytest.approx(warmed(x, END / 3), abs=1e-6)
    assert nodes(fd.simulate(problem, Q))[1] == pytest.approx(warmed(x), abs=1e-6)
    assert nodes(fd.simulate(problem, Q + 100 * t, times=[0], steps=5)[0])[1] == pytest.approx(u)


@pytest.mark.parametrize(
    ("method", "sigma", "most"), [("monotone", 0, 1e-3), ("bayes", 1e-4, 0.01)]
)
def test_both_methods_find_the_drift(method, sigma, most):
    result = fd.reconstruct(warming(line(100))[0], noisy(warmed, 1001, sigma), method=method)
    assert result.converged and error(result, lambda x: Q + 0 * x) < most
    assert not result.assumptions["e_initial_rising"]


@pytest.mark.parametrize("form", ["advective", "conservative"])
def test_the_remainder_of_the_sensitivities_is_quadratic(form):
    V = line(12)
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    boundary = [fd.Exchange(2, 1 + ufl.sin(5 * t), "left"), fd.Value("fit", "right")]
    known = {"source": x + t, "capacity": 1 + x, "initial": "steady", "boundary": boundary}
    model = DiscreteModel(definition_of(fd.Problem(V, **known, time=t, final_time=0.2, form=form)))
    forward, at = Forward([model], Stepping(None, 8, 8), None), model.space.quadrature.x[:1]
    directions = Directions(np.cos(3 * at)[None], np.zeros((1, model.space.layout.size), int), 1)

    def solve(step, **options):
        return forward.solve(1 + at + step * np.cos(3 * at), [3 * model.fitted[0]], **options)[0]

    base = solve(0, directions=directions)
    slope = base.sensitivities[0]
    rests = [np.abs(solve(h).profile - base.profile - h * slope).max() for h in (1e-2, 1e-3)]
    assert rests[0] / rests[1] == pytest.approx(100, rel=0.02)


def test_a_steady_start_must_be_unique():
    with pytest.raises(fd.InputError, match="steady start has no unique solution"):
        fd.Problem(line(5), initial="steady", final_time=1)
