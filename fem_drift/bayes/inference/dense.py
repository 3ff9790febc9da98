"""A problem with a dense Jacobian, solved for every weight of the prior at once.

One singular value decomposition gives the optimum, its covariance and the marginal likelihood for
all μ and σ in closed form.
"""

from dataclasses import dataclass

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.inference.laplace import TYPICAL_SCALE, Functionals, Laplace, Linearisation
from fem_drift.bayes.noise.model import NoiseLevel
from fem_drift.bayes.parameters.priors import Prior

#: The share of the samples' degrees of freedom that the drift may use up.
_MOST_FREEDOM = 0.75
#: The τ to consider: from a drift that no data could tell from a constant, to a wild one.
_SCALES = np.geomspace(1e-4, 1e6, 461)
#: A τ with a smaller chance changes no digit of a band. Most have one.
_UNLIKELY = 1e-16


@dataclass(frozen=True, eq=False)
class DenseLinearisation(Linearisation):
    """Near θ₀, the sum of squares is |residual − jacobian (θ − θ₀)|², after a QR factorisation."""

    residual: Floats
    jacobian: Floats

    def predicted(self, theta: Floats) -> float:
        residual = self.residual - self.jacobian @ (theta - self.theta)
        return float(residual @ residual)

    def under(self, prior: Prior, noise: NoiseLevel, near: float | None = None) -> "DenseLaplace":
        return DenseLaplace(self, prior, noise)


class DenseLaplace(Laplace):
    """Eliminates what has a fixed prior by QR, and diagonalises the rest."""

    def __init__(self, point: DenseLinearisation, prior: Prior, noise: NoiseLevel) -> None:
        fixed_modes, scaled_modes = prior.modes
        fixed, scaled = fixed_modes.shape[1], scaled_modes.shape[1]
        super().__init__(point, prior, noise, noise.count - fixed)
        target = point.residual + point.jacobian @ point.theta
        system = np.column_stack(
            [point.jacobian @ fixed_modes, point.jacobian @ scaled_modes, target]
        )
        # The fixed prior enters as further observations.
        system = np.vstack([system, noise.sigma * np.eye(fixed, system.shape[1])])
        R = np.linalg.qr(system, mode="r")
        left, singular, right = np.linalg.svd(R[fixed:, fixed:-1])
        rank, seen = len(singular), R[fixed:, -1] @ left
        self._singular, self._seen = np.zeros((2, scaled))
        self._singular[:rank], self._seen[:rank] = singular, seen[:rank]
        self._unexplained = noise.floor + np.sum(seen[rank:] ** 2)
        self._fixed_modes = fixed_modes @ np.linalg.inv(R[:fixed, :fixed])
        self._base = self._fixed_modes @ R[:fixed, -1]
        self._modes = (scaled_modes - self._fixed_modes @ R[:fixed, fixed:-1]) @ right.T
        self._log_fixed_volume = np.log(np.abs(np.diag(R)[:fixed])).sum()

    @property
    def stiffest(self) -> float:
        return 100 * max(self._singular.max(initial=0), self.noise.sigma / TYPICAL_SCALE) ** 2

    def optimum(self, weight: float | Floats) -> Floats:
        amounts = self._singular * self._seen / (self._singular**2 + weight)
        return self._base + amounts @ self._modes.T

    def freedom(self, weight: float) -> float:
        return float((self._singular**2 / (self._singular**2 + weight)).sum())

    def solve(self, weight: float, columns: Floats) -> Floats:
        root = np.hstack([self._fixed_modes, self._modes / np.sqrt(self._singular**2 + weight)])
        return root @ (root.T @ columns)

    def mean_square(self, centre: Floats, functionals: Functionals) -> Floats:
        is_likely = self.weights.chances > _UNLIKELY
        weights, chances, variances = (each[is_likely] for each in self.weights[:3])
        offsets = functionals @ (self.optimum(weights[:, None]) - centre).T
        modes, fixed = functionals @ self._modes, functionals @ self._fixed_modes
        conditional = modes**2 @ (1 / (self._singular[:, None] ** 2 + weights))
        conditional += (fixed**2).sum(axis=1, keepdims=True)
        return (variances * conditional + offsets**2) @ chances

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        chosen = random.choice(len(self.weights.values), count, p=self.weights.chances)
        weights, sigmas = self.weights.values[chosen, None], self.weights.variances[chosen] ** 0.5
        fixed, scaled = np.hsplit(
            random.standard_normal((count, len(self._base))), [self._fixed_modes.shape[1]]
        )
        draws = fixed @ self._fixed_modes.T
        draws += scaled / np.sqrt(self._singular**2 + weights) @ self._modes.T
        return self.optimum(weights) + (sigmas * self._sigma_doubt(count, random))[:, None] * draws

    def _plausible_weights(self) -> Floats:
        weights = (self.noise.sigma / _SCALES) ** 2
        freedom = (self._singular**2 / (self._singular**2 + weights[:, None])).sum(axis=1)
        return weights[freedom <= max(_MOST_FREEDOM * self.spare, freedom[0])]

    def _terms(self, weights: Floats) -> tuple[Floats, Floats]:
        ratios = self._singular**2 / weights[:, None]
        squares = self._unexplained + (self._seen**2 / (1 + ratios)).sum(axis=1)
        return squares, -0.5 * np.log1p(ratios).sum(axis=1) - self._log_fixed_volume
