"""The Krylov projection against every stage on the whole space, and against a closed form."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from fem_drift.discrete.algebra import Solver
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.solver import Forward, sample_drift
from fem_drift.forward.stepper import Stepper
from fem_drift.problem.statement import definition_of


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 23, 23), ("Lagrange", 2))


def flow(x):
    return np.array([np.sin(2 * x[1]), np.cos(3 * x[0]) * x[1]])


def problem(V, kind):
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    ramp = {"initial": lambda x: x[0], "boundary": [fd.Gradient([1, 0], on="all")]}
    entries = {
        "ramp": ramp,
        "other ramp": {"initial": lambda x: x[1], "boundary": [fd.Gradient([0, 1], on="all")]},
        "short": ramp | {"final_time": 0.002},
        "kelvin": ramp | {"initial": lambda x: 273 + x[0], "capacity": 4e6, "diffusivity": 2e6},
        "waves": {
            "initial": 0,
            "source": ufl.exp(-t) * x[0],
            "boundary": [fd.Value(1 + ufl.sin(9 * t), on="left"), fd.Flux(t, on="top")],
        },
        "exchange": {
            "initial": lambda x: 1.0 * (x[0] > 0.5),
            "reaction": 2,
            "diffusivity": lambda x: np.where(x[1] > 12 / 23, 1, 0.01),
            "boundary": [fd.Exchange(3, 1 + t, on="right"), fd.Value("fit", on="left")],
        },
        "conservative": {"initial": lambda x: 1 + x[0], "form": "conservative"},
        "steady start": {
            "initial": "steady",
            "boundary": [fd.Value(t**2, on="left"), fd.Value(1, on="right")],
        },
        "pulse": {
            "initial": lambda x: np.exp(-50 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2)),
            "diffusivity": 0.01,
        },
        "decayed": {"initial": 1, "boundary": [fd.Value(0, on="all")], "final_time": 1},
        "at rest": {"initial": 0},
        "moving source": {
            "initial": 0,
            "source": ufl.exp(-200 * ((x[0] - 2 * t) ** 2 + (x[1] - 0.5) ** 2)),
        },
    }[kind]
    return fd.Problem(V, **{"time": t, "final_time": 0.5} | entries)


def forward_for(V, *kinds, stepping=("sdirk4", 20), options=None):
    models = [DiscreteModel(definition_of(problem(V, kind))) for kind in kinds]
    return Forward(models, Stepping(*stepping, 20), options), sample_drift(models[0], flow)


def in_full(forward, *arguments, **options):
    whole = Forward(forward.models, forward.stepping, None)
    whole.accuracy = 0
    return whole.solve(*arguments, **options)


def assert_agree(solutions, references, final_time, share=2e-8):
    for ours, theirs in zip(solutions, references, strict=True):
        size = share * np.ptp(theirs.snapshots)
        assert np.abs(ours.profile - theirs.profile).max() <= size
        assert np.abs(ours.snapshots - theirs.snapshots).max() <= size
        assert np.abs(ours.rate - theirs.rate).max() * final_time <= size


@pytest.fixture
def calls(monkeypatch):
    """The names of the costly calls so far."""
    names = []

    def count(kind, name):
        original = getattr(kind, name)

        def counted(*arguments):
            names.append(name)
            return original(*arguments)

        monkeypatch.setattr(kind, name, counted)

    count(Stepper, "march")
    count(Solver, "factorise")
    count(Solver, "apply")
    return names


@pytest.mark.parametrize("times", [None, np.array([0.5, 0, 0.23, 1])])
@pytest.mark.parametrize(
    "kind",
    ["ramp", "short", "kelvin", "waves", "exchange", "conservative", "steady start", "pulse"],
)
def test_a_projection_gives_the_state_of_the_full_steps(V, calls, kind, times):
    forward, drift = forward_for(V, kind, stepping=("sdirk4", 40))
    (model,) = forward.models
    given = {
        "added": [0.3 * model.fitted.sum(axis=0) + 1e-5 * (kind == "waves")],
        "times": None if times is None else times * model.end,
    }
    solutions = forward.solve(drift, **given)
    assert calls.count("march") == (kind == "steady start")
    assert_agree(solutions, in_full(forward, drift, **given), model.end)


@pytest.mark.parametrize("options", [{"pc_type": "gamg"}, {"pc_factor_mat_solver_type": "mumps"}])
def test_experiments_share_a_basis_with_any_solver_and_scheme(V, calls, options):
    kinds = "ramp", "waves", "other ramp"
    forward, drift = forward_for(V, *kinds, stepping=("euler", 100), options=options)
    solutions = forward.solve(drift)
    assert "march" not in calls
    assert_agree(solutions, in_full(forward, drift), 0.5)


@pytest.mark.parametrize("kind", ["decayed", "moving source"])
def test_what_no_small_space_holds_is_stepped_in_full(V, calls, kind):
    forward, drift = forward_for(V, kind)
    solutions = forward.solve(drift)
    assert "march" in calls
    assert_agree(solutions, in_full(forward, drift), 1, share=0)


def test_a_state_at_rest_stays_there(V):
    forward, drift = forward_for(V, "at rest")
    (solution,) = forward.solve(drift)
    assert not solution.profile.any() and not solution.rate.any()


@pytest.mark.parametrize("kind", ["ramp", "waves", "conservative"])
def test_the_factors_serve_for_nearby_drifts(V, calls, kind):
    forward, drift = forward_for(V, kind)
    drifts = [drift + change * drift[::-1] for change in (0, 0.2, 0.201, 0.201001)]
    found = [forward.solve(each) for each in drifts]
    assert calls.count("factorise") == 1
    for each, solutions in zip(drifts, found):
        assert_agree(solutions, in_full(forward, each), 0.5)


def test_other_steps_need_no_solve_but_other_inputs_do(V, calls):
    forward, drift = forward_for(V, "ramp")
    forward.solve(drift)
    calls.clear()
    finer = forward.restepped(forward.stepping.refined())
    solutions = finer.solve(drift)
    assert not calls
    assert_agree(solutions, in_full(finer, drift), 0.5)
    assert_agree(finer.solve(drift, [1e-4]), in_full(finer, drift, [1e-4]), 0.5)


def test_a_projection_meets_a_closed_form(V, calls):
    """u = exp(q·x/2 − (|q|²/4 + 5π²) t) sin πx sin 2πy, for a constant q."""

    def exact(x, t=0.0):
        decay = np.exp(2 * x[0] - x[1] - (5 + 5 * np.pi**2) * t)
        return decay * np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1])

    stated = fd.Problem(V, initial=exact, boundary=[fd.Value(0, on="all")], final_time=0.02)
    u, truth = fd.simulate(stated, [4, -2]), exact(V.tabulate_dof_coordinates().T, 0.02)
    assert "march" not in calls
    assert np.abs(u.x.array - truth).max() < 2e-4 * np.abs(truth).max()


def test_loose_solves_leave_the_fixed_point_where_it_was(V, monkeypatch):
    problems = [problem(V, "ramp"), problem(V, "other ramp")]
    data = [fd.simulate(each, flow, steps=20) for each in problems]
    ours = fd.reconstruct(problems, data)
    monkeypatch.setattr("fem_drift.forward.solver.is_worth_projecting", lambda inputs: False)
    theirs = fd.reconstruct(problems, data)
    assert ours.converged and ours.forward_solves == theirs.forward_solves
    assert np.abs(ours.drift.x.array - theirs.drift.x.array).max() < 1e-7
