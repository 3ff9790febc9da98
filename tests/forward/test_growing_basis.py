"""A drift that varies in time, against a factorisation at every stage."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_drift as fd
from fem_drift.discrete.algebra import Solver
from fem_drift.forward import growing_basis, solver
from support import SELF, line, nodes, orders, square_space


def stirred(V, **more):
    x, t = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    ends = [fd.Value(280, "left"), fd.Exchange(2, 281 + ufl.sin(3 * t), "right")]
    stated = {"diffusivity": 0.2, "initial": 280.5 + x[0] ** 2, "boundary": ends} | more
    return fd.Problem(V, **stated, time=t, final_time=1.0), x, t


def check_against_every_stage(problem, drift, monkeypatch, steps=12):
    """Return the number of factorisations that the growing basis took."""
    options, calls, factorise = {"steps": steps, "times": [0, 0.33, 0.9, 1]}, [], Solver.factorise
    monkeypatch.setattr(Solver, "factorise", lambda *given: calls.append(1) or factorise(*given))
    found, count = [u.x.array for u in fd.simulate(problem, drift, **options)], len(calls)
    monkeypatch.setattr(solver, "follow", lambda *_: None)
    plain = np.array([u.x.array for u in fd.simulate(problem, drift, **options)])
    assert np.abs(found - plain).max() < 2e-6 * np.ptp(plain)
    return count


@pytest.mark.parametrize("more", [{}, {"form": "conservative"}, {"initial": "steady"}], ids=str)
@pytest.mark.parametrize("dimension", [1, 2])
def test_one_factorisation_gives_the_states_of_one_at_each_stage(dimension, more, monkeypatch):
    problem, x, t = stirred(line(40) if dimension == 1 else square_space(8, comm=SELF), **more)
    drift = [1 + ufl.sin(3 * x[0] - 6 * t), ufl.exp(-t) * x[0]][:dimension]
    assert check_against_every_stage(problem, drift, monkeypatch) == 1 + ("initial" in more)


def test_a_full_basis_shrinks_and_goes_on(monkeypatch):
    monkeypatch.setattr(growing_basis, "_MOST_VECTORS", 36)
    monkeypatch.setattr(growing_basis, "_KEPT_STEPS", 16)
    problem, x, t = stirred(line(60))
    assert (
        check_against_every_stage(problem, 2 * ufl.exp(-9 * (x[0] - t) ** 2), monkeypatch, 60) == 1
    )


def test_dispersion_follows_the_size_of_a_drift_that_turns(monkeypatch):
    problem, x, t = stirred(line(40), dispersivity=0.1)
    assert check_against_every_stage(problem, (1 + x[0]) * ufl.cos(5 * t), monkeypatch) == 1


def test_a_drift_of_too_many_shapes_takes_every_stage(monkeypatch):
    problem, x, t = stirred(line(60))
    drift = ufl.exp(-2000 * (x[0] - t) ** 2)
    assert check_against_every_stage(problem, drift, monkeypatch, 30) > 100


def test_a_shape_that_shows_only_between_the_ends_of_the_steps_is_not_lost(monkeypatch):
    problem, x, t = stirred(line(40))
    drift = 1 + t + x[0] * ufl.sin(4 * np.pi * t)
    assert check_against_every_stage(problem, drift, monkeypatch, 4) == 1


def test_the_scheme_keeps_its_order():
    """u = exp(−t/10) sin(x − sin 3t) is carried by q = 3 cos 3t."""
    V, errors = line(200), []
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    u = ufl.exp(-t / 10) * ufl.sin(x - ufl.sin(3 * t))
    problem = fd.Problem(
        V, diffusivity=0.1, initial=u, boundary=[fd.Value(u, "all")], time=t, final_time=1.0
    )
    for steps in 10, 20, 40:
        at, found = nodes(fd.simulate(problem, 3 * ufl.cos(3 * t), steps=steps))
        errors.append(np.abs(found - np.exp(-0.1) * np.sin(at - np.sin(3))).mean())
    assert np.all(orders(errors) > 2.8) and errors[-1] < 1e-5
