"""The algebra of banded normal equations against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from fem_drift.bayes.inference.arrow import Arrow, ArrowAssembler, Cholesky
from fem_drift.bayes.inference.banded import BandedLinearisation
from fem_drift.bayes.noise.model import NoiseLevel
from fem_drift.bayes.parameters.priors import priors_in_time


@pytest.mark.parametrize(("size", "width", "border"), [(23, 5, 3), (20, 4, 1), (7, 7, 2)])
def test_arrow_algebra_equals_dense_algebra(size, width, border):
    random, assembler = np.random.default_rng(size), ArrowAssembler(size, border)
    dense = np.eye(size + border)
    for first in range(size - width + 1):
        own, rows = np.r_[first : first + width, size : size + border], random.normal(size=(3, 9))
        block = rows[:, : len(own)].T @ rows[:, : len(own)]
        dense[np.ix_(own, own)] += block
        assembler.add(first, block)
    identity = Arrow.of(sparse.csr_array(np.eye(size + border)), size)
    summed = Arrow(assembler.band, assembler.border, assembler.corner)
    vectors = random.normal(size=(size + border, 2))
    for arrow in Arrow.sum((1, summed), (1, identity)), Arrow.of(sparse.csr_array(dense), size):
        assert arrow.quadratic(vectors[:, 0]) == pytest.approx(
            vectors[:, 0] @ dense @ vectors[:, 0]
        )
        factor = Cholesky(arrow)
        assert factor.solve(vectors) == pytest.approx(np.linalg.solve(dense, vectors))
        assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
        covariance, unit = np.linalg.inv(dense), np.eye(size + border)
        for rows in unit + unit[-1], vectors.T:
            expected = np.diag(rows @ covariance @ rows.T)
            assert factor.variances(sparse.csr_array(rows)) == pytest.approx(expected)
        assert factor.draw(unit) @ factor.draw(unit).T == pytest.approx(covariance)


@pytest.mark.parametrize("count", [40, 3000])
def test_the_evidence_holds_for_the_smoothest_prior_and_the_most_knots(count):
    # Each parameter is read once, with σ = 1.
    y, order = np.random.default_rng(0).standard_normal(count), np.arange(count)
    normal = Arrow(np.ones((count, 1)), np.empty((count, 0)), np.empty((0, 0)))
    point = BandedLinearisation(np.zeros(count), [y], y @ y, None, order, normal, y)
    for prior in priors_in_time(count):
        laplace = point.under(prior, NoiseLevel(1.0, True, 0.0, count))
        assert np.abs(laplace.optimum(laplace.best_weight)).mean() < 0.3
        if count < 100:
            modes = np.hstack(prior.modes)
            covariance = np.eye(count) + modes @ modes.T
            squares, occam = laplace._terms(np.ones(1))
            assert squares == pytest.approx(y @ np.linalg.solve(covariance, y), rel=1e-5)
            assert occam == pytest.approx(-np.linalg.slogdet(covariance)[1] / 2, rel=1e-5)
