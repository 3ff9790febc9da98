"""The linearised problem under a prior, and what the data say of that prior's weight.

The objective is  |residual|² + σ²|fixed θ|² + μ|walk θ|²,  where μ = σ²/τ².
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.noise import NoiseLevel
from fem_drift.bayes.priors import BROAD, Prior

#: τ has a half-Cauchy prior whose scale is this plus the mean Péclet number.
TYPICAL_WALK = 3.0
#: The half-width of a 95% interval, in standard deviations.
NORMAL_QUANTILE = 1.96
#: Enough to find a half-width to about nine digits.
_BISECTIONS = 32


class Point(Protocol):
    """The misfit linearised at some parameters θ₀."""

    @property
    def parameters(self) -> Floats:
        """θ₀."""

    @property
    def squares(self) -> float:
        """The sum of squares at θ₀, less the floor."""

    @property
    def floor(self) -> float:
        """The part of the sum of squares that no drift changes."""

    def predicted(self, parameters: Floats) -> float:
        """The linearised sum of squares at other parameters, less the floor."""

    def posterior(self, prior: Prior, noise: NoiseLevel, near: float | None = None) -> "Posterior":
        """Add a prior. ``near`` is a guess at its best weight."""


class Weights(NamedTuple):
    """An even grid of log μ, with the probability and the σ² of each, and the evidence of all."""

    values: Floats
    chances: Floats
    variances: Floats
    evidence: float


class Posterior(ABC):
    """Laplace's approximation at one linearisation, with MacKay's evidence for μ and σ.

    Attributes:
        spare: The degrees of freedom from which σ is estimated.
    """

    def __init__(self, point: Point, prior: Prior, noise: NoiseLevel, spare: int) -> None:
        self.point, self.prior, self.noise, self.spare = point, prior, noise, max(spare, 1)

    @property
    @abstractmethod
    def stiffest(self) -> float:
        """A μ that leaves the drift all but constant."""

    @abstractmethod
    def optimum(self, weight: float) -> Floats:
        """The parameters that minimise the linearised objective."""

    @abstractmethod
    def freedom(self, weight: float) -> float:
        """The number of the walk's steps that the data determine."""

    @abstractmethod
    def mean_square(self, centre: Floats, functionals: Floats | None = None) -> Floats:
        """The expected squared distance from a centre, of each parameter or of some sums."""

    @abstractmethod
    def _plausible_weights(self) -> Floats:
        """An even grid of log μ, as μ, outside of which the evidence is negligible."""

    @abstractmethod
    def _terms(self, weights: Floats) -> tuple[Floats, Floats]:
        """For each μ, the least objective and the log of Occam's factor."""

    def penalty(self, weight: float, parameters: Floats) -> float:
        """The prior's part of the objective."""
        fixed, walk = self.prior.fixed @ parameters, self.prior.walk @ parameters
        return float(self.noise.sigma**2 * fixed @ fixed + weight * walk @ walk)

    def weight_for(self, parameters: Floats) -> float:
        """The μ under which these parameters are typical."""
        walk = self.prior.walk @ parameters
        return float(self.noise.sigma**2 * max(len(walk), 1) / (walk @ walk + 1e-300))

    def _log_density(self, weights: Floats) -> tuple[Floats, Floats]:
        """The log posterior of (log μ, log σ) up to a constant, and the σ at which it is taken."""
        squares, occam = (each[:, None] for each in self._terms(weights))
        centres, spread = np.full_like(squares, self.noise.sigma), np.ones(1)
        if not self.noise.is_known:
            centres = np.maximum(np.sqrt(squares / self.spare), self.noise.least)
            spread = np.exp(np.linspace(-5, 7, 49) / np.sqrt(2 * self.spare))
        # σ is a centre times a spread, so most terms need no work on the whole grid.
        density = occam - self.spare * np.log(centres) - self.spare * np.log(spread)
        density -= squares / (2 * centres**2) * spread**-2
        # A soft floor, so that the sum over this grid stays smooth in μ.
        damping = 1 + (self.noise.least / centres) ** 8 * spread**-8
        if self.prior.walk.shape[0]:
            typical = self.prior.fixed @ self.point.parameters
            level = BROAD * abs(typical[0]) if self.prior.has_level else 0.0
            walks = centres / np.sqrt(weights[:, None]) / (TYPICAL_WALK + level)
            # The prior is flat in σ, as it is in a small τ. Flat in log σ, it would rather call
            # the noise of a few samples a part of the drift.
            damping *= 1 / (centres * walks) * spread**-2 + walks / centres
        return density - np.log(damping), centres * spread

    def evidence(self, weight: float) -> float:
        """The log marginal likelihood of μ, with its prior."""
        return float(np.logaddexp.reduce(self._log_density(np.array([weight]))[0][0]))

    @cached_property
    def weights(self) -> Weights:
        """What the data say of μ."""
        has_walk = self.prior.walk.shape[0] > 0
        weights = self._plausible_weights() if has_walk else np.array([self.stiffest])
        density, sigmas = self._log_density(weights)
        peaks = density.max(axis=1)
        given_weight = np.exp(density - peaks[:, None])
        variances = given_weight.sum(axis=1) / (given_weight / sigmas**2).sum(axis=1)
        chances = np.exp(peaks - peaks.max()) * given_weight.sum(axis=1)
        evidence = peaks.max() + np.log(chances.sum())
        return Weights(weights, chances / chances.sum(), variances, evidence)

    @property
    def best_weight(self) -> float:
        """The posterior mean of log μ, as μ. Unlike the mode it never runs off to infinity."""
        return float(np.exp(self.weights.chances @ np.log(self.weights.values)))

    @property
    def quantile(self) -> float:
        """The half-width of a 95% interval in standard deviations: Student's, unless σ is known."""
        from scipy.special import stdtrit  # slow to import, and only this method needs it

        return float(stdtrit(1e9 if self.noise.is_known else self.spare, 0.975))

    def sigma(self, weight: float) -> float:
        """σ as given, or as the residual at this μ shows it."""
        if self.noise.is_known:
            return self.noise.sigma
        squares = self._terms(np.array([weight]))[0][0]
        return max(float(np.sqrt(squares / self.spare)), self.noise.least)


def shares_of(posteriors: Sequence[Posterior]) -> Floats:
    """How probable each of some candidate priors is, given the data."""
    evidences = np.array([np.log(each.prior.odds) + each.weights.evidence for each in posteriors])
    return np.exp(evidences - np.logaddexp.reduce(evidences))


def half_width(
    posteriors: Sequence[Posterior],
    shares: Floats,
    centre: Floats,
    functionals: Floats | None = None,
) -> Floats:
    """Half the 95% interval of each parameter, or of some sums, under a mixture of priors."""
    deviations = np.sqrt([each.mean_square(centre, functionals) for each in posteriors])
    return mixed_half_width(posteriors[0].quantile * deviations, shares)


def mixed_half_width(reaches: Floats, shares: Floats) -> Floats:
    """The half-width that holds 95% of a mixture, from that of each of its normal parts.

    Their root mean square would let an improbable wide part widen the whole band.
    """
    from scipy.special import erf, erfinv  # slow to import, and only this method needs it

    reaches = reaches + np.finfo(float).tiny
    low, high = np.log(reaches.min(axis=0)), np.log(reaches.max(axis=0))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        holds = shares @ erf(erfinv(0.95) * np.exp(middle) / reaches) > 0.95 * shares.sum()
        low, high = np.where(holds, low, middle), np.where(holds, middle, high)
    return np.exp(high)
