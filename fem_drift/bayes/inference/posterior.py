"""The posterior of a finished fit. Every band, interval, draw and prediction comes from it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.inference.gauss_newton import Iterate
from fem_drift.bayes.inference.laplace import Functionals, Laplace, mixed_half_width, shares_of
from fem_drift.bayes.inference.mesh_error import MeshError
from fem_drift.bayes.inference.problem import InverseProblem

#: A candidate prior with a smaller share changes no digit of the band.
_LEAST_SHARE = 1e-3
#: The points whose band is found at once, which bounds the memory.
_BATCH = 4096


class Allowance(NamedTuple):
    """What the posterior adds for errors that the likelihood leaves out.

    Attributes:
        widening: A factor on the standard deviations.
        lasting: The same for the nonlinear blocks, which hold throughout and so feel more.
        level: The standard deviation of a further error in the drift's level, as a Péclet number.
        mesh: The mesh's error. Its bias counts as one standard deviation.
    """

    widening: float = 1.0
    lasting: float = 1.0
    level: float = 0.0
    mesh: MeshError = MeshError()


class Posterior:
    """A mixture of Laplace's approximations under the candidate priors, for one set of blocks.

    Args:
        problem, iterate: The fit.
        candidates: Its linearisation under each of the priors.
        allowance: For errors beyond the likelihood.

    Attributes:
        theta: The most probable parameters.
        quantile: The half-width of a 95% interval, in standard deviations.
        mesh_error: What it allows for the mesh.
    """

    def __init__(
        self,
        problem: InverseProblem,
        iterate: Iterate,
        candidates: Sequence[Laplace],
        allowance: Allowance,
    ) -> None:
        # Fresh models, so that a result which is kept holds no factors.
        forwards = [each.restepped(each.grid.stepping) for each in problem.forwards]
        self.problem, self.parameters = replace(problem, forwards=forwards), problem.parameters
        self.iterate, self.theta, self.quantile = iterate, iterate.theta, iterate.laplace.quantile
        shares, parameters = shares_of(candidates), self.parameters
        self._numbers = np.flatnonzero(shares > _LEAST_SHARE).tolist()
        self._candidates, self._shares = (
            [candidates[k] for k in self._numbers],
            shares[self._numbers],
        )
        level = parameters.shape.level(parameters.drift(self.theta))
        level = allowance.level * parameters.from_drift(level)
        # Further errors, as columns of one standard deviation.
        self._errors = np.column_stack(np.broadcast_arrays(level, allowance.mesh.bias))
        self.mesh_error = allowance.mesh
        self._widening = np.full(parameters.size, allowance.widening)
        if len(own := parameters.nonlinear) and allowance.lasting > 1:
            variances = self._shares @ [
                c.mean_square(self.theta, self.unit_rows(own)) for c in self._candidates
            ]
            # No allowance takes an unknown beyond its own prior.
            self._widening[own] = np.clip(variances**-0.5, 1, allowance.lasting)

    @cached_property
    def drift_rows(self) -> Functionals:
        """The matrix from the shape's parameters to the drift at its points, which draws share."""
        shape, values = self.parameters.shape, self.parameters.drift(self.theta)
        return shape.rows(shape.points(values), values)

    def unit_rows(self, columns: Indices) -> Floats:
        """Return the functionals that pick some parameters."""
        return np.equal.outer(columns, np.arange(len(self.theta))).astype(float)

    def _variances(self, rows: Functionals) -> Floats:
        """Return the variance of each functional under each prior: (prior, functional)."""
        widened = (
            rows @ sparse.diags_array(self._widening)
            if sparse.issparse(rows)
            else rows * self._widening
        )
        variances = [each.mean_square(self.theta, widened) for each in self._candidates]
        return np.array(variances) + ((rows @ self._errors) ** 2).sum(axis=1)

    def half_widths(self, rows: Functionals) -> Floats:
        """Return half the 95% interval of each of some linear functionals of the parameters."""
        return mixed_half_width(self.quantile * np.sqrt(self._variances(rows)), self._shares)

    def covariance(self, rows: Floats) -> Floats:
        """Return the covariance of a few functionals."""
        best = self._candidates[int(self._shares.argmax())]
        widened, errors = rows * self._widening, rows @ self._errors
        covariance = (
            best.sigma(best.best_weight) ** 2 * widened @ best.solve(best.best_weight, widened.T)
        )
        covariance += errors @ errors.T
        scales = np.sqrt(self._shares @ self._variances(rows) / (np.diag(covariance) + 1e-300))
        return covariance * np.outer(scales, scales)

    def drift_at(self, points: np.ndarray) -> tuple[Floats, Floats]:
        """Return the drift at some of the shape's points, and the half-width of its band."""
        shape, values = self.parameters.shape, self.parameters.drift(self.theta)
        drift, variances = np.zeros(len(points)), np.zeros((len(self._shares), len(points)))
        # Every rank takes as many turns, since the blocks' factor is collective.
        turns = shape.space.layout.comm.allreduce(len(points), max) // _BATCH + 1
        for some in np.array_split(np.arange(len(points)), turns):
            own = shape.rows(points[some], values)
            drift[some], rows = self.parameters.scaled(self.theta, own @ values, own)
            variances[:, some] = self._variances(rows)
        variances += [self.truncated_variance(k) for k in range(len(self._shares))] * np.ones(
            (1, 1)
        )
        return drift, mixed_half_width(self.quantile * np.sqrt(variances), self._shares)

    def truncated_variance(self, candidate: int) -> Floats:
        """Return the variance in the waves that are too short for the parameters or the mesh."""
        laplace, factor = self._candidates[candidate], self.parameters.drift_factor(self.theta)
        scale_variance = (factor * laplace.sigma(laplace.best_weight)) ** 2 / laplace.best_weight
        truncated = self.parameters.shape.truncated_variance(self._numbers[candidate])
        return scale_variance * np.atleast_1d(truncated) + self.mesh_error.variance

    def draw(self, count: int, random: np.random.Generator) -> tuple[Floats, Indices]:
        """Draw parameters as rows, each with the number of the candidate prior that it is from."""
        chosen = random.choice(len(self._shares), count, p=self._shares / self._shares.sum())
        draws = np.empty((count, len(self.theta)))
        for k in np.unique(chosen):
            draws[chosen == k] = self._candidates[k].draw(int(np.sum(chosen == k)), random)
        draws = self.theta + self._widening * (draws - self.theta)
        return draws + random.standard_normal((2, count)).T @ self._errors.T, chosen
