"""The linearised problem, solved for every weight of the prior at once.

The objective is  |residual|² + μ|z|²,  where μ = σ²/τ². One singular value decomposition gives the
optimum, its covariance and the marginal likelihood for all μ and σ in closed form.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.misfit import Linearised
from fem_drift.bayes.noise import NoiseLevel
from fem_drift.bayes.priors import Prior

#: The share of the samples' degrees of freedom that the drift may use up.
_MOST_FREEDOM = 0.75
#: τ has a half-Cauchy prior whose scale is this plus the mean Péclet number.
_TYPICAL_WALK = 3.0


class Posterior:
    """Laplace's approximation at one linearisation, with MacKay's evidence for μ and σ."""

    def __init__(self, point: Linearised, prior: Prior, noise: NoiseLevel) -> None:
        self.point, self.prior, self.noise = point, prior, noise
        levels = prior.level.shape[1]
        self.spare = max(noise.count - levels, 1)
        self._ridge = noise.sigma / prior.deviations
        target = point.residual + point.jacobian @ point.parameters
        system = np.column_stack(
            [point.jacobian @ prior.level, point.jacobian @ prior.walk, target]
        )
        # The broad prior on the levels enters as further observations of them.
        system = np.vstack([system, self._ridge[:, None] * np.eye(levels, system.shape[1])])
        R = np.linalg.qr(system, mode="r")
        self._level_root = np.linalg.inv(R[:levels, :levels])
        left, singular, right = np.linalg.svd(R[levels:, levels:-1])
        rank, walks = len(singular), prior.walk.shape[1]
        self._singular, self._seen = np.zeros((2, walks))
        self._singular[:rank], self._seen[:rank] = singular, (R[levels:, -1] @ left)[:rank]
        self._unexplained = point.floor + np.sum((R[levels:, -1] @ left)[rank:] ** 2)
        self._to_levels = prior.level @ self._level_root
        self._base = self._to_levels @ R[:levels, -1]
        self._modes = (prior.walk - self._to_levels @ R[:levels, levels:-1]) @ right.T
        self._log_level_volume = np.log(np.abs(np.diag(R)[:levels])).sum()

    @property
    def stiffest(self) -> float:
        """A μ that leaves the drift all but constant."""
        return 100 * max(self._singular[0] ** 2, (self.noise.sigma / _TYPICAL_WALK) ** 2)

    def optimum(self, weight: float | Floats) -> Floats:
        """The parameters that minimise the linearised objective, for one μ or a column of them."""
        return (
            self._base
            + (self._singular * self._seen / (self._singular**2 + weight)) @ self._modes.T
        )

    def penalty(self, weight: float, parameters: Floats) -> float:
        """The prior's part of the objective."""
        levels = self._ridge * (self.prior.to_level @ parameters)
        walk = self.prior.to_walk @ parameters
        return float(weight * walk @ walk + levels @ levels)

    def predicted(self, weight: float, parameters: Floats) -> float:
        """The linearised objective, less the floor that no drift changes."""
        residual = self.point.residual - self.point.jacobian @ (parameters - self.point.parameters)
        return float(residual @ residual) + self.penalty(weight, parameters)

    def weight_for(self, parameters: Floats) -> float:
        """The μ under which these parameters are typical."""
        return float(
            self.noise.sigma**2 / (np.mean((self.prior.to_walk @ parameters) ** 2) + 1e-300)
        )

    def _log_density(self, weights: Floats) -> tuple[Floats, Floats]:
        """The log posterior of (log μ, log σ) up to a constant, and the σ at which it is taken."""
        ratios = self._singular**2 / weights[:, None]
        squares = (self._unexplained + (self._seen**2 / (1 + ratios)).sum(axis=1))[:, None]
        sigmas = np.full((len(weights), 1), self.noise.sigma)
        if not self.noise.is_known:
            centres = np.maximum(np.sqrt(squares / self.spare), self.noise.least)
            sigmas = centres * np.exp(np.linspace(-5, 7, 49) / np.sqrt(2 * self.spare))
        level = abs(self.prior.to_level[0] @ self.point.parameters)
        walks = sigmas / np.sqrt(weights[:, None]) / (_TYPICAL_WALK + level)
        density = -0.5 * np.log1p(ratios).sum(axis=1, keepdims=True) - self._log_level_volume
        density = density - self.spare * np.log(sigmas) - squares / (2 * sigmas**2)
        # The prior is flat in σ, as it is in a small τ. Flat in log σ, it would rather call the
        # noise of a few samples a part of the drift.
        density += np.log(sigmas * walks / (1 + walks**2))
        # A soft floor, so that the sum over this grid stays smooth in μ.
        return density - np.log1p((self.noise.least / sigmas) ** 8), sigmas

    def evidence(self, weight: float) -> float:
        """The log marginal likelihood of μ, with its prior."""
        return float(np.logaddexp.reduce(self._log_density(np.array([weight]))[0][0]))

    @cached_property
    def _weights(self) -> tuple[Floats, Floats, Floats, float]:
        """A grid of μ, with the probability and the σ² of each; and the log evidence of all."""
        weights = (self.noise.sigma / np.geomspace(1e-4, 1e6, 461)) ** 2
        freedom = (self._singular**2 / (self._singular**2 + weights[:, None])).sum(axis=1)
        weights = weights[freedom <= max(_MOST_FREEDOM * self.spare, freedom[0])]
        density, sigmas = self._log_density(weights)
        given_weight = np.exp(density - density.max(axis=1, keepdims=True))
        variances = given_weight.sum(axis=1) / (given_weight / sigmas**2).sum(axis=1)
        chances = np.exp(density - density.max()).sum(axis=1)
        return weights, chances / chances.sum(), variances, density.max() + np.log(chances.sum())

    @property
    def total_evidence(self) -> float:
        """The log marginal likelihood of the prior, over all μ."""
        return self._weights[3]

    @property
    def best_weight(self) -> float:
        """The posterior mean of log μ, as μ. Unlike the mode it never runs off to infinity."""
        weights, chances, _, _ = self._weights
        return float(np.exp(chances @ np.log(weights)))

    def sigma(self, weight: float) -> float:
        """σ as given, or as the residual at this μ shows it."""
        if self.noise.is_known:
            return self.noise.sigma
        squares = self._unexplained + (self._seen**2 / (1 + self._singular**2 / weight)).sum()
        return max(float(np.sqrt(squares / self.spare)), self.noise.least)

    def freedom(self, weight: float) -> float:
        """The number of parameters that the data determine."""
        shares = self._singular**2 / (self._singular**2 + weight)
        return float(shares.sum()) + self.prior.level.shape[1]

    def mean_square(self, centre: Floats) -> Floats:
        """Each parameter's expected squared distance from a centre, with μ and σ uncertain too."""
        weights, chances, variances, _ = self._weights
        conditional = (1 / (self._singular**2 + weights[:, None])) @ (self._modes**2).T
        conditional += (self._to_levels**2).sum(axis=1)
        offsets = self.optimum(weights[:, None]) - centre
        return chances @ (variances[:, None] * conditional + offsets**2)


def shares_of(posteriors: Sequence[Posterior]) -> Floats:
    """How probable each of some candidate priors is, given the data."""
    evidences = np.array([np.log(each.prior.odds) + each.total_evidence for each in posteriors])
    return np.exp(evidences - np.logaddexp.reduce(evidences))


def half_width(posteriors: Sequence[Posterior], shares: Floats, centre: Floats) -> Floats:
    """Half the 95% interval of each parameter under a mixture of priors."""
    from scipy.special import stdtrit  # slow to import, and only this method needs it

    freedom = 1e9 if posteriors[0].noise.is_known else posteriors[0].spare
    return stdtrit(freedom, 0.975) * np.sqrt(shares @ [p.mean_square(centre) for p in posteriors])
