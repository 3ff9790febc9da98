"""A problem with banded normal equations, solved for one weight of the prior at a time."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.inference.arrow import Arrow, Cholesky
from fem_drift.bayes.inference.laplace import TYPICAL_SCALE, Functionals, Laplace, Linearisation
from fem_drift.bayes.noise.model import NoiseLevel
from fem_drift.bayes.parameters.priors import BROAD, Prior
from fem_drift.data import polynomials

#: The evidence is computed at whole multiples of this in log μ, and interpolated between them.
_SPACING = np.log(10) / 2
#: The scan of μ ends where the log evidence has fallen by this much, or after so many weights.
_FALL, _MOST_WEIGHTS = 5.0, 10
#: The τ to consider: from a drift that no data could tell from a constant, to a wild one.
_LEAST_SCALE, _MOST_SCALE = 1e-3, 1e5
#: The penalty may outweigh the data by this much before its rounding errors hide them.
_MOST_OUTWEIGHED = 1e11


@dataclass(frozen=True, eq=False)
class BandedLinearisation(Linearisation):
    """Near θ₀, the sum of squares is  squares − 2 gradient·δ + δᵀ normal δ.

    Attributes:
        order: The parameters as the normal equations and the gradient list them.
    """

    order: Indices
    normal: Arrow
    gradient: Floats

    def predicted(self, theta: Floats) -> float:
        step = (theta - self.theta)[self.order]
        return self.squares - 2 * float(self.gradient @ step) + self.normal.quadratic(step)

    def under(self, prior: Prior, noise: NoiseLevel, near: float | None = None) -> "BandedLaplace":
        return BandedLaplace(self, prior, noise, near)


class BandedLaplace(Laplace):
    """Factorises the normal equations for a few μ around the best one."""

    linearisation: BandedLinearisation

    def __init__(
        self, point: BandedLinearisation, prior: Prior, noise: NoiseLevel, near: float | None
    ) -> None:
        super().__init__(point, prior, noise, noise.count - 1)
        self._near, self._solved = near, dict[float, tuple[Floats, float, float]]()
        fixed, scaled = (rows[:, point.order] for rows in (prior.fixed, prior.scaled))
        self._fixed = Arrow.of((fixed.T @ fixed).tocsr(), len(point.normal.band))
        self._scaled = Arrow.of((scaled.T @ scaled).tocsr(), len(point.normal.band))
        self._fixed_slope = noise.sigma**2 * (fixed.T @ (prior.fixed @ point.theta))
        self._scaled_slope = scaled.T @ (prior.scaled @ point.theta)

    def _factorise(self, weight: float) -> Cholesky:
        return Cholesky(
            Arrow.sum(
                (1, self.linearisation.normal),
                (self.noise.sigma**2, self._fixed),
                (weight, self._scaled),
            )
        )

    def _solve(self, weight: float) -> tuple[Floats, float, float]:
        """Return the optimum, the objective there, and the log determinant."""
        if weight not in self._solved:
            point, factor = self.linearisation, self._factorise(weight)
            descent = point.gradient - self._fixed_slope - weight * self._scaled_slope
            step, optimum = factor.solve(descent), point.theta.copy()
            optimum[point.order] += step
            least = point.squares + self.penalty(weight, point.theta) - float(descent @ step)
            self._solved[weight] = (
                optimum,
                max(least, 0.0) + self.noise.floor,
                factor.log_determinant,
            )
        return self._solved[weight]

    @property
    def stiffest(self) -> float:
        # Any stiffer, and rounding in the penalty would hide the data.
        return (self.noise.sigma / (_LEAST_SCALE * TYPICAL_SCALE)) ** 2

    def optimum(self, weight: float) -> Floats:
        return self._solve(weight)[0]

    def freedom(self, weight: float) -> float:
        """Take it from the slope of the log determinant in log μ."""
        rise = self._solve(weight * np.exp(0.01))[2] - self._solve(weight)[2]
        return max(self.prior.scaled.shape[0] - rise / 0.01, 0.0)

    def solve(self, weight: float, columns: Floats) -> Floats:
        order = self.linearisation.order
        return self._factorise(weight).solve(columns[order])[np.argsort(order)]

    def mean_square(self, centre: Floats, functionals: Functionals) -> Floats:
        """Take the best μ alone, which so many readings leave in little doubt."""
        weight, rows = self.best_weight, sparse.csr_array(functionals)
        variances = self._factorise(weight).variances(rows[:, self.linearisation.order])
        return self.sigma(weight) ** 2 * variances + (rows @ (self.optimum(weight) - centre)) ** 2

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        weight, order = self.best_weight, self.linearisation.order
        draws = self._factorise(weight).draw(random.standard_normal((len(order), count)))
        draws = draws[np.argsort(order)] * self.sigma(weight) * self._sigma_doubt(count, random)
        return self.optimum(weight) + draws.T

    def _plausible_weights(self) -> Floats:
        ends = (self.noise.sigma / np.array([_MOST_SCALE, _LEAST_SCALE])) ** 2
        penalty = self._scaled.diagonal()
        data = max(
            self.linearisation.normal.diagonal()[penalty > 0].mean(),
            (self.noise.sigma / BROAD) ** 2,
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

    def _terms(self, weights: Floats) -> tuple[Floats, Floats]:
        known = self._scanned if len(weights) > 1 else weights
        squares, determinants = np.transpose([self._solve(float(each))[1:] for each in known])
        occam = self.prior.scaled.shape[0] * np.log(known) + self.prior.log_volume - determinants
        if len(weights) == 1:
            return squares, occam / 2
        at = np.log(weights)[:, None]
        squares, occam = (polynomials.on_grid([np.log(known)], y, at, 3) for y in (squares, occam))
        return np.maximum(squares, 0), occam / 2
