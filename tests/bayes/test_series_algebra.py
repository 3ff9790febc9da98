"""The normal equations of a series against differences, and their algebra against dense."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import sparse

import fem_drift as fd
from beds import THETA, D, bed, grid, periodic
from fem_drift.bayes.noise import NoiseLevel
from fem_drift.bayes.priors import priors_in_time
from fem_drift.bayes.series.arrow import Arrow, BandAssembler, Cholesky
from fem_drift.bayes.series.banded import BandedPoint
from fem_drift.bayes.series.grid import choose_grid
from fem_drift.bayes.series.misfit import SeriesMisfit
from fem_drift.bayes.shapes import VaryingInTime, steady_shape
from fem_drift.data.placement import as_series
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.problem.statement import definition_of
from support import line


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
        "unknowns": {
            "diffusivity": D * (1 + a * x),
            "capacity": a * THETA,
            "source": b * ufl.sin(20 * x + t),
            "initial": 14 + ufl.exp(-x / c),
            "unknowns": {n: fd.Unknown(k, 0.02) for n, k in zip("abc", (a, b, c))},
        },
    }
    return bed(V=V, time=t, **cases[case])


CASES = ["logged", "fitted", "stated", "flux", "steady", "exchange", "conservative", "unknowns"]


@pytest.mark.parametrize("varies", ["x", "t", "none"])
@pytest.mark.parametrize("case", CASES)
def test_the_normal_equations_are_those_of_the_residual(case, varies):
    x, t = grid(np.arange(204) / 48)  # which leaves a short last interval
    samples = fd.Samples(x, periodic(0.1, x, t), times=t)
    problem, series = as_series(definition_of(problem_with(case)), samples, None)
    model = DiscreteModel(problem)
    steps = choose_grid(model, series, None, None)
    shape = VaryingInTime(model, steps.knots) if varies == "t" else steady_shape(model, varies)
    misfit, random = SeriesMisfit(shape, model, series, steps, None), np.random.default_rng(0)
    at = 0.01 * random.standard_normal(misfit.size)
    at[: shape.size] = -3 + 0.3 * random.standard_normal(shape.size)  # away from the open end
    point, numbers = misfit.linearise(at), np.arange(misfit.size)
    is_unknown = numbers >= misfit.size - len(misfit.constants)
    for part in filter(np.any, [numbers < shape.size, numbers >= shape.size, is_unknown]):
        direction = part * (1 + random.standard_normal(misfit.size))
        ahead, behind = (misfit.residual(at + side * direction) for side in (1e-3, -1e-3))
        slope, ordered = (behind - ahead) / 2e-3, direction[point.order]
        scale = np.linalg.norm(slope) * np.linalg.norm(point.residual)
        assert point.gradient @ ordered == pytest.approx(slope @ point.residual, abs=2e-3 * scale)
        assert point.normal.quadratic(ordered) == pytest.approx(slope @ slope, rel=3e-3)


@pytest.mark.parametrize(
    ("size", "width", "border"), [(23, 5, 3), (20, 4, 1), (7, 7, 2), (0, 1, 3)]
)
def test_arrow_algebra_equals_dense_algebra(size, width, border):
    random, assembler = np.random.default_rng(size), BandAssembler(size, width)
    dense = np.eye(size + border)
    for first in range(size - width + 1):
        own, rows = np.r_[first : first + width, size : size + border], random.normal(size=(3, 9))
        block = rows[:, : len(own)].T @ rows[:, : len(own)]
        dense[np.ix_(own, own)] += block
        assembler.add(first, block[:width, :width])
    identity = Arrow.of(sparse.csr_array(np.eye(size + border)), size)
    rest = dense - np.eye(size + border)
    summed = Arrow(assembler.band(slice(0, size)), rest[:size, size:], rest[size:, size:])
    vectors = random.normal(size=(size + border, 2))
    for arrow in Arrow.sum((1, summed), (1, identity)), Arrow.of(sparse.csr_array(dense), size):
        assert arrow.quadratic(vectors[:, 0]) == pytest.approx(
            vectors[:, 0] @ dense @ vectors[:, 0]
        )
        factor = Cholesky(arrow)
        assert factor.solve(vectors) == pytest.approx(np.linalg.solve(dense, vectors))
        assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
        assert factor.inverse_diagonal() == pytest.approx(np.diag(np.linalg.inv(dense)))


@pytest.mark.parametrize("count", [40, 3000])
def test_the_evidence_holds_for_the_smoothest_prior_and_the_most_knots(count):
    # Each parameter is read once, with σ = 1.
    y, order = np.random.default_rng(0).standard_normal(count), np.arange(count)
    normal = Arrow(np.ones((count, 1)), np.empty((count, 0)), np.empty((0, 0)))
    point = BandedPoint(np.zeros(count), order, normal, y, y, y)
    for prior in priors_in_time(count):
        posterior = point.posterior(prior, NoiseLevel(1.0, True, 0.0, count))
        assert np.abs(posterior.optimum(posterior.best_weight)).mean() < 0.3
        if count < 100:
            modes = np.hstack(prior.modes)
            covariance = np.eye(count) + modes @ modes.T
            squares, occam = posterior._terms(np.ones(1))
            assert squares == pytest.approx(y @ np.linalg.solve(covariance, y), rel=1e-5)
            assert occam == pytest.approx(-np.linalg.slogdet(covariance)[1] / 2, rel=1e-5)
