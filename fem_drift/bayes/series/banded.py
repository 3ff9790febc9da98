"""A problem with banded normal equations, solved for one weight of the prior at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.noise import NoiseLevel
from fem_drift.bayes.posterior import TYPICAL_WALK, Posterior
from fem_drift.bayes.priors import BROAD, Prior
from fem_drift.bayes.series.arrow import Arrow, Cholesky
from fem_drift.data import polynomials

#: The evidence is computed at whole multiples of this in log μ, and interpolated between them.
_SPACING = np.log(10) / 2
#: The scan of μ ends where the log evidence has fallen by this much, or after so many weights.
_FALL, _MOST_WEIGHTS = 5.0, 10
#: The τ to consider: from a drift that no data could tell from a constant, to a wild one.
_LEAST_WALK, _MOST_WALK = 1e-3, 1e5
#: The penalty may outweigh the data by this much before its rounding errors hide them.
_MOST_OUTWEIGHED = 1e11


@dataclass(frozen=True, eq=False)
class BandedPoint:
    """Near θ₀, the sum of squares is |residual|² − 2 gradient·δ + δᵀ normal δ.

    Attributes:
        order: The parameters as the normal equations and the gradient list them.
        residual: Each inner reading less its fit, weighted.
        profile: u at the end.
    """

    parameters: Floats
    order: Indices
    normal: Arrow
    gradient: Floats
    residual: Floats
    profile: Floats
    floor: float = 0.0

    @property
    def squares(self) -> float:
        return float(self.residual @ self.residual)

    def predicted(self, parameters: Floats) -> float:
        step = (parameters - self.parameters)[self.order]
        return self.squares - 2 * float(self.gradient @ step) + self.normal.quadratic(step)

    def posterior(
        self, prior: Prior, noise: NoiseLevel, near: float | None = None
    ) -> "BandedPosterior":
        return BandedPosterior(self, prior, noise, near)


class BandedPosterior(Posterior):
    """Factorises the normal equations for a few μ around the best one."""

    point: BandedPoint

    def __init__(
        self, point: BandedPoint, prior: Prior, noise: NoiseLevel, near: float | None
    ) -> None:
        super().__init__(point, prior, noise, noise.count - 1)
        self._near, self._solved = near, dict[float, tuple[Floats, float, float]]()
        fixed, walk = (rows[:, point.order] for rows in (prior.fixed, prior.walk))
        self._fixed = Arrow.of((fixed.T @ fixed).tocsr(), len(point.normal.band))
        self._walk = Arrow.of((walk.T @ walk).tocsr(), len(point.normal.band))
        self._fixed_slope = noise.sigma**2 * (fixed.T @ (prior.fixed @ point.parameters))
        self._walk_slope = walk.T @ (prior.walk @ point.parameters)

    def _factorise(self, weight: float) -> Cholesky:
        return Cholesky(
            Arrow.sum(
                (1, self.point.normal), (self.noise.sigma**2, self._fixed), (weight, self._walk)
            )
        )

    def _solve(self, weight: float) -> tuple[Floats, float, float]:
        """The optimum, the objective there, and the log determinant."""
        if weight not in self._solved:
            point, factor = self.point, self._factorise(weight)
            descent = point.gradient - self._fixed_slope - weight * self._walk_slope
            step, optimum = factor.solve(descent), point.parameters.copy()
            optimum[point.order] += step
            least = point.squares + self.penalty(weight, point.parameters) - float(descent @ step)
            self._solved[weight] = optimum, max(least, 0.0), factor.log_determinant
        return self._solved[weight]

    @property
    def stiffest(self) -> float:
        # Any stiffer, and rounding in the penalty would hide the data.
        return (self.noise.sigma / (_LEAST_WALK * TYPICAL_WALK)) ** 2

    def optimum(self, weight: float) -> Floats:
        return self._solve(weight)[0]

    def responses(self, weight: float, functionals: Floats) -> Floats:
        """Solve the normal equations for each row of ``functionals``, and give a column each."""
        order = self.point.order
        return self._factorise(weight).solve(functionals[:, order].T)[np.argsort(order)]

    def freedom(self, weight: float) -> float:
        """From the slope of the log determinant in log μ."""
        rise = self._solve(weight * np.exp(0.01))[2] - self._solve(weight)[2]
        return max(self.prior.walk.shape[0] - rise / 0.01, 0.0)

    def mean_square(self, centre: Floats, functionals: Floats | None = None) -> Floats:
        """At the best μ alone, which so many readings leave in little doubt."""
        weight, order = self.best_weight, self.point.order
        factor, offset = self._factorise(weight), self.optimum(weight) - centre
        if functionals is None:
            variances = np.empty(len(order))
            variances[order] = factor.inverse_diagonal()
        else:
            variances = (functionals[:, order] * factor.solve(functionals[:, order].T).T).sum(
                axis=1
            )
            offset = functionals @ offset
        return self.sigma(weight) ** 2 * variances + offset**2

    def _plausible_weights(self) -> Floats:
        ends = (self.noise.sigma / np.array([_MOST_WALK, _LEAST_WALK])) ** 2
        penalty = self._walk.diagonal()
        data = max(
            self.point.normal.diagonal()[penalty > 0].mean(), (self.noise.sigma / BROAD) ** 2
        )
        ends = np.log(np.minimum(ends, _MOST_OUTWEIGHED * data / penalty.max())) / _SPACING
        first = round(float(np.clip(np.log(self._near or self.stiffest) / _SPACING, *ends)))
        evidences = {k: self.evidence(float(np.exp(k * _SPACING))) for k in (first, first - 1)}
        while len(evidences) < _MOST_WEIGHTS:
            least, fallen = min(evidences), max(evidences.values()) - _FALL
            sides = (least, least - 1), (max(evidences), max(evidences) + 1)
            open_ = [(evidences[k], new) for k, new in sides if ends[0] <= new <= ends[1]]
            if not open_ or max(open_)[0] < fallen:
                break
            evidences[max(open_)[1]] = self.evidence(float(np.exp(max(open_)[1] * _SPACING)))
        self._scanned = np.exp(np.arange(min(evidences), max(evidences) + 1) * _SPACING)
        return np.geomspace(self._scanned[0], self._scanned[-1], 20 * len(evidences) - 19)

    @cached_property
    def _log_prior_volume(self) -> float:
        """Of the drift's part, in which alone the priors differ. Its square would be singular."""
        rows = sparse.vstack([self.prior.fixed[:1], self.prior.walk]).tocsc()
        factor = splu(rows[:, : rows.shape[0]], permc_spec="NATURAL", diag_pivot_thresh=0)
        return 2 * float(np.log(np.abs(factor.U.diagonal())).sum())

    def _terms(self, weights: Floats) -> tuple[Floats, Floats]:
        known = self._scanned if len(weights) > 1 else weights
        squares, determinants = np.transpose([self._solve(float(each))[1:] for each in known])
        occam = self.prior.walk.shape[0] * np.log(known) + self._log_prior_volume - determinants
        if len(weights) == 1:
            return squares, occam / 2
        at = np.log(weights)[:, None]
        squares, occam = (polynomials.on_grid([np.log(known)], y, at, 3) for y in (squares, occam))
        return np.maximum(squares, 0), occam / 2
