"""The posterior covariance of a fit to films, from a few exact solves and a sparse stand-in."""

import logging
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.parameters.shapes import Shape
from fem_drift.discrete import parallel
from fem_drift.discrete.band_cholesky import BandCholesky

logger = logging.getLogger(__name__)

#: The draws by exact solves, and those of the stand-in that match it to them and give the band.
#: The last leave the band's width a scatter of 4%.
_EXACT_DRAWS, _MATCHING_DRAWS, _BAND_DRAWS = 2, 16, 300
#: The rounds of that matching. The variance goes about as the stand-in's weight to this power.
_MATCHING_ROUNDS, _VARIANCE_POWER = 3, -0.6
#: A drift of so few parameters takes an exact solve for each.
_FEW = 3


class FilmCovariance:
    """The covariance for σ = 1 of the drift and of some few other parameters.

    Args:
        shape, size: The drift's block, and the number of all parameters.
        few: The other parameters.
        solve: Applies the exact covariance of all parameters to a vector.
        perturbation: Draws a vector whose covariance is the inverse of that.
        stand_in: Factorises the drift's stand-in, given a factor on the data's part of it.
    """

    def __init__(
        self,
        shape: Shape,
        size: int,
        few: Indices,
        solve: Callable[[Floats], Floats],
        perturbation: Callable[[np.random.Generator], Floats],
        stand_in: Callable[[float], BandCholesky],
    ) -> None:
        self._shape, self._size, self._drift = shape, size, slice(shape.size)
        self._others, self._comm = few, shape.space.layout.comm
        self._few = np.r_[np.arange(shape.size if shape.size <= _FEW else 0), few]
        self._solve, self._perturbation, self._stand_in = solve, perturbation, stand_in

    @cached_property
    def _of_few(self) -> Floats:
        """The exact covariances of the few with all parameters, as rows."""
        rows = np.zeros((len(self._few), self._size))
        for row, column in zip(rows, self._few):
            logger.info("Solving for the variance of an unknown")
            row[:] = self._solve(np.eye(1, self._size, column)[0])
        rows[:, self._few] = (rows[:, self._few] + rows[:, self._few].T) / 2
        return rows

    @cached_property
    def _of_drift(self) -> BandCholesky:
        """The stand-in, with the weight on the data that gives it the variance of exact draws."""
        if self._shape.size <= _FEW:
            precision = np.linalg.inv(self._of_few[self._drift, self._drift])
            return BandCholesky(self._comm, sparse.csr_array(precision))
        logger.info("Drawing from the posterior, for the band")
        loads = (self._perturbation(np.random.default_rng(seed)) for seed in range(_EXACT_DRAWS))
        exact, trust = self._squares(np.transpose([*map(self._solve, loads)])[self._drift]), 1.0
        for _ in range(_MATCHING_ROUNDS):
            draws = self._stand_in(trust).draw(_MATCHING_DRAWS, np.random.default_rng(0))
            variances = self._squares(draws)
            # A few points without contrast must not outweigh the rest.
            weights = 1 / (variances + np.median(variances))
            ratio = (weights @ exact) / (weights @ variances) / (1 + 1 / _MATCHING_DRAWS)
            trust *= float(np.clip(ratio, 0.1, 10)) ** (1 / _VARIANCE_POWER)
        logger.debug("The stand-in for the Hessian is scaled by %.2g", trust)
        return self._stand_in(trust)

    def _squares(self, draws: Floats) -> Floats:
        """Return the mean square of some drifts, given as columns, at the points of all ranks."""
        rows = self._shape.rows(self._shape.points(draws[:, 0]), draws[:, 0])
        return parallel.joined(self._comm, np.mean((rows @ draws) ** 2, axis=1))

    def times(self, columns: Floats) -> Floats:
        """Multiply some columns that hold nothing but the drift and the few."""
        of_drift, products = columns[self._drift], np.zeros_like(columns)
        if of_drift.any():
            products[self._drift] = self._of_drift.solve(of_drift)
            products[self._others] = self._rows(self._others)[:, self._drift] @ of_drift
        return products + self._rows(self._others).T @ columns[self._others]

    def _rows(self, columns: Indices) -> Floats:
        return self._of_few[np.searchsorted(self._few, columns)]

    @cached_property
    def drift_errors(self) -> Floats:
        """Enough draws of the drift's error for a band, as columns."""
        return self._of_drift.draw(_BAND_DRAWS, np.random.default_rng(1))

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Draw errors as rows. Those of the first state and of the edges are left at zero."""
        errors, others = np.zeros((count, self._size)), self._others
        errors[:, self._drift] = self._of_drift.draw(count, random).T
        if len(others):
            covariance = self._rows(others)[:, others]
            errors[:, others] = random.multivariate_normal(0.0 * others, covariance, count)
        return errors
