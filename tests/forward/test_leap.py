"""Leaps on an interval against every stage, and against a closed form."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from fem_drift.bayes.parameters.shapes import PiecewiseLinear
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.solver import Forward
from fem_drift.forward.stepper import Stepper
from fem_drift.problem.statement import definition_of


def line(cells=60):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, cells), ("Lagrange", 2))
    return V, fem.Constant(V.mesh, 0.0)


def model_of(kind):
    V, t = line()
    waves = [fd.Value(ufl.sin(7 * t) + ufl.sin(31 * t), on="left"), fd.Value("fit", on="right")]
    entries = {
        "fluxes": {"reaction": 5, "source": 10, "boundary": [fd.Gradient(1 + t, on="all")]},
        "waves": {"diffusivity": 0.05, "boundary": waves, "final_time": 5},
        "layers": {"diffusivity": lambda x: np.where(x[0] > 0.5, 0.03, 0.3), "boundary": waves},
        "steady start": {"initial": "steady", "diffusivity": 0.1, "boundary": waves},
        "conservative": {"form": "conservative", "diffusivity": 0.1},
        "short": {"final_time": 1e-4},
    }[kind]
    usual = {"initial": lambda x: np.sin(np.pi * x[0]), "time": t, "final_time": 1}
    return DiscreteModel(definition_of(fd.Problem(V, **usual | entries)))


@pytest.fixture
def stages(monkeypatch):
    """The number of stages in each march so far."""
    counts, march = [], Stepper.march

    def counted(stepper, start, weights, *others):
        counts.append(len(weights))
        return march(stepper, start, weights, *others)

    monkeypatch.setattr(Stepper, "march", counted)
    return counts


@pytest.mark.parametrize(
    ("kind", "peclet", "scheme", "steps"),
    [
        ("fluxes", 1, "sdirk4", 20),
        ("fluxes", 3, "euler", 100),
        ("waves", 0, "sdirk4", 161),
        ("waves", 20, "sdirk4", 323),
        ("waves", -80, "sdirk4", 161),
        ("layers", 3, "sdirk4", 161),
        ("steady start", 5, "sdirk4", 41),
        ("conservative", 5, "sdirk4", 20),
        ("short", 5, "sdirk4", 20),
    ],
)
def test_a_leap_gives_the_state_and_sensitivities_of_every_stage(
    stages, kind, peclet, scheme, steps
):
    model = model_of(kind)
    shape = PiecewiseLinear(model)
    parameters = peclet * (1 + 0.5 * np.sin(9 * shape.knots))
    given = shape.field(parameters), [2 * model.fitted.sum(axis=0)]
    leaping, whole = (Forward([model], Stepping(scheme, steps, steps), None) for _ in range(2))
    whole.accuracy = 0
    (theirs,) = whole.solve(*given, directions=shape.directions(parameters))
    every_stage = stages[-1]
    (plain,) = leaping.solve(*given)
    (ours,) = leaping.solve(*given, directions=shape.directions(parameters))
    if kind not in ("short", "layers") and abs(peclet) < 50:  # these may need every stage
        assert stages[-1] < every_stage
    for solution in plain, ours:
        assert solution.profile == pytest.approx(theirs.profile, abs=1e-10)
        assert solution.rate * model.end == pytest.approx(theirs.rate * model.end, abs=1e-8)
    exact, error = theirs.sensitivities, ours.sensitivities - theirs.sensitivities
    assert np.linalg.norm(error) <= 1e-3 * np.linalg.norm(exact)
    # The band rests on the faint directions as much as on the strong ones.
    left, sizes, _ = np.linalg.svd(exact, full_matrices=False)
    shares = np.linalg.norm(left.T @ error, axis=1) / sizes
    assert shares[sizes > 1e-4 * sizes[0]].max() < 0.01


def test_thousands_of_steps_meet_a_closed_form(stages):
    """A wave of frequency ω travels as exp(iωt + k x), where D k² − q k = iω."""
    V, t = line(100)
    omega, k = 40, (1 - np.sqrt(1 + 2 * 40j)) / 1  # for D = 1/2 and q = 1
    ends = [np.exp(k * x) for x in (0, 1)]
    left, right = (z.real * ufl.cos(omega * t) - z.imag * ufl.sin(omega * t) for z in ends)
    problem = fd.Problem(
        V,
        diffusivity=0.5,
        initial=lambda x: np.exp(k * x[0]).real,
        boundary=[fd.Value(left, on="left"), fd.Value(right, on="right")],
        time=t,
        final_time=5,
    )
    u = fd.simulate(problem, 1, steps=3001)
    assert stages == [5]
    exact = np.exp(5j * omega + k * V.tabulate_dof_coordinates()[:, 0]).real
    assert u.x.array == pytest.approx(exact, abs=1e-6)
