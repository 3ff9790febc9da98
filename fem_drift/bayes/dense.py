"""A problem with a dense Jacobian, solved for every weight of the prior at once.

One singular value decomposition gives the optimum, its covariance and the marginal likelihood for
all μ and σ in closed form.
"""

from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.noise import NoiseLevel
from fem_drift.bayes.posterior import TYPICAL_WALK, Posterior
from fem_drift.bayes.priors import Prior
from fem_drift.forward.solver import Solution

#: The share of the samples' degrees of freedom that the drift may use up.
_MOST_FREEDOM = 0.75
#: The τ to consider: from a drift that no data could tell from a constant, to a wild one.
_WALKS = np.geomspace(1e-4, 1e6, 461)
#: A τ with a smaller chance changes no digit of a band. Most have one.
_UNLIKELY = 1e-16


class DensePoint(NamedTuple):
    """Near θ₀, the sum of squares is |residual − jacobian (θ − θ₀)|² + floor."""

    parameters: Floats
    residual: Floats
    jacobian: Floats
    floor: float
    solutions: list[Solution]

    @property
    def squares(self) -> float:
        return self.predicted(self.parameters)

    def predicted(self, parameters: Floats) -> float:
        residual = self.residual - self.jacobian @ (parameters - self.parameters)
        return float(residual @ residual)

    def posterior(
        self, prior: Prior, noise: NoiseLevel, near: float | None = None
    ) -> "DensePosterior":
        return DensePosterior(self, prior, noise)


class DensePosterior(Posterior):
    """Eliminates what has a fixed prior by QR, and diagonalises the walk."""

    point: DensePoint

    def __init__(self, point: DensePoint, prior: Prior, noise: NoiseLevel) -> None:
        fixed_modes, walk_modes = prior.modes
        fixed, walks = fixed_modes.shape[1], walk_modes.shape[1]
        super().__init__(point, prior, noise, noise.count - fixed)
        target = point.residual + point.jacobian @ point.parameters
        system = np.column_stack(
            [point.jacobian @ fixed_modes, point.jacobian @ walk_modes, target]
        )
        # The fixed prior enters as further observations.
        system = np.vstack([system, noise.sigma * np.eye(fixed, system.shape[1])])
        R = np.linalg.qr(system, mode="r")
        left, singular, right = np.linalg.svd(R[fixed:, fixed:-1])
        rank, seen = len(singular), R[fixed:, -1] @ left
        self._singular, self._seen = np.zeros((2, walks))
        self._singular[:rank], self._seen[:rank] = singular, seen[:rank]
        self._unexplained = point.floor + np.sum(seen[rank:] ** 2)
        self._fixed_modes = fixed_modes @ np.linalg.inv(R[:fixed, :fixed])
        self._base = self._fixed_modes @ R[:fixed, -1]
        self._modes = (walk_modes - self._fixed_modes @ R[:fixed, fixed:-1]) @ right.T
        self._right = right
        self._log_fixed_volume = np.log(np.abs(np.diag(R)[:fixed])).sum()

    @property
    def stiffest(self) -> float:
        return 100 * max(self._singular.max(initial=0), self.noise.sigma / TYPICAL_WALK) ** 2

    def optimum(self, weight: float | Floats) -> Floats:
        """For one μ, or for a column of them."""
        amounts = self._singular * self._seen / (self._singular**2 + weight)
        return self._base + amounts @ self._modes.T

    def freedom(self, weight: float) -> float:
        return float((self._singular**2 / (self._singular**2 + weight)).sum())

    def standardised_steps(self, weight: float) -> Floats:
        """Each step of the walk at the optimum, over the scatter that it has under the prior."""
        shares = self._singular**2 / (self._singular**2 + weight)
        steps = (self._singular * self._seen / (self._singular**2 + weight)) @ self._right
        return steps / np.sqrt(shares @ self._right**2 * self.noise.sigma**2 / weight + 1e-300)

    def mean_square(self, centre: Floats, functionals: Floats | None = None) -> Floats:
        is_likely = self.weights.chances > _UNLIKELY
        weights, chances, variances = (each[is_likely] for each in self.weights[:3])
        modes, fixed = self._modes, self._fixed_modes
        offsets = (self.optimum(weights[:, None]) - centre).T
        if functionals is not None:
            modes, fixed, offsets = functionals @ modes, functionals @ fixed, functionals @ offsets
        conditional = modes**2 @ (1 / (self._singular[:, None] ** 2 + weights))
        conditional += (fixed**2).sum(axis=1, keepdims=True)
        return (variances * conditional + offsets**2) @ chances

    def _plausible_weights(self) -> Floats:
        weights = (self.noise.sigma / _WALKS) ** 2
        freedom = (self._singular**2 / (self._singular**2 + weights[:, None])).sum(axis=1)
        return weights[freedom <= max(_MOST_FREEDOM * self.spare, freedom[0])]

    def _terms(self, weights: Floats) -> tuple[Floats, Floats]:
        ratios = self._singular**2 / weights[:, None]
        squares = self._unexplained + (self._seen**2 / (1 + ratios)).sum(axis=1)
        return squares, -0.5 * np.log1p(ratios).sum(axis=1) - self._log_fixed_volume
