"""Bands allow for the mesh's error, against states that are known in closed form."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from fem_drift.bayes.inference import least_squares
from fem_drift.bayes.parameters import modes
from support import eddy, eddy_problem, eddy_state, nodes, square_space

X = np.random.default_rng(0).random((600, 2))
NOISE = np.random.default_rng(1).standard_normal(len(X))


@pytest.fixture(autouse=True)
def few_modes(monkeypatch):
    monkeypatch.setattr(modes, "RANK", 60)


def is_coarse(result):
    return any(warning.startswith("Coarse mesh") for warning in result.warnings)


def mesh_bias(result):
    """The bias that the posterior allows for, of a drift that does not vary."""
    posterior = result._details.mixture[0][0]
    parameters = posterior.parameters
    return (parameters.drift(posterior.mesh_error.bias) @ parameters.shape.modes)[:2]


@pytest.mark.parametrize(("degree", "cells"), [(2, 12), (1, 20)])
def test_the_band_and_the_draws_hold_an_eddy_from_nearly_exact_data(degree, cells):
    data = fd.Samples(X, eddy_state(X.T) + 3e-5 * NOISE)
    problem = eddy_problem(square_space(cells, degree))
    result = fd.reconstruct(problem, data, incompressible=True, walls="all")
    (x, drift), upper = nodes(result.drift), nodes(result.upper)[1]
    errors, half_widths = np.abs(drift - eddy(x.T).T), upper - drift
    assert np.mean(errors <= half_widths + 1e-9) > 0.9 and not is_coarse(result)
    assert np.linalg.norm(half_widths) < 4 * np.linalg.norm(errors)
    deviations = np.std([nodes(each.drift)[1] for each in result.draws(200, seed=0)], axis=0)
    assert 1.96 * np.linalg.norm(deviations) == pytest.approx(np.linalg.norm(half_widths), rel=0.15)


@pytest.mark.parametrize(
    ("cell", "degree", "cells", "keeps_jacobian"),
    [("triangle", 1, 6, True), ("triangle", 1, 16, False), ("quadrilateral", 2, 3, True)],
)
def test_the_bias_is_the_error_that_a_layer_leaves(
    cell, degree, cells, keeps_jacobian, monkeypatch
):
    """A stream of 8 along x makes u = exp(8 (x − 1)), whose value on the right is fitted too."""
    monkeypatch.setattr(least_squares, "_MOST_ENTRIES", 1e9 if keeps_jacobian else 0)
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType[cell])
    V, middles = fem.functionspace(domain, ("Lagrange", degree)), (np.arange(96) + 0.5) / 96
    x = np.reshape(np.meshgrid(middles, middles), (2, -1)).T
    boundary = [fd.Value(np.exp(-8), "left"), fd.Value("fit", "right")]
    problem = fd.Problem(V, boundary=boundary, final_time=np.inf)
    data = fd.Samples(x, np.exp(8 * x[:, 0] - 8))
    result = fd.reconstruct(problem, data, varies="none", walls="top")
    error = result.at([0.5, 0.5])[0] - 8
    assert mesh_bias(result)[0] == pytest.approx(error, rel=0.35)
    assert is_coarse(result) == (abs(error) > 0.4)


def test_the_intervals_of_a_series_hold_the_stream_and_the_diffusivity():
    """Two waves decay as a uniform stream carries them along."""

    def waves(x, t, xp):
        return xp.exp(-t) * (xp.sin(3 * x[0] + x[1] - 2.5 * t) + xp.sin(3 * x[1] - x[0] + 2.5 * t))

    V, stream = square_space(12, 1), np.array([1.0, -0.5])
    t, D = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.12)
    exact = waves(ufl.SpatialCoordinate(V.mesh), t, ufl)
    known = {"initial": exact, "boundary": [fd.Value(exact, "all")], "time": t}
    problem = fd.Problem(V, diffusivity=D, unknowns={"D": fd.Unknown(D, 0.03)}, **known)
    x, times = np.tile(X[:20], (30, 1)), np.repeat(np.linspace(0, 1, 30), 20)
    data = fd.Samples(x, waves(x.T, times, np) + 1e-3 * NOISE, times=times)
    result = fd.reconstruct(problem, data, varies="none")
    assert mesh_bias(result) == pytest.approx(result.at([0.5, 0.5]) - stream, abs=0.002)
    assert np.all((nodes(result.lower)[1] < stream) & (stream < nodes(result.upper)[1]))
    assert result.unknowns["D"]["lower"] < 0.1 < result.unknowns["D"]["upper"]
