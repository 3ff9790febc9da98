"""Laplace's approximation of the posterior, and what the data say of the prior's weight.

The objective is  |residual|² + σ²|fixed θ|² + μ|scaled θ|²,  where μ = σ²/τ².
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.bayes.noise.model import NoiseLevel
from fem_drift.bayes.parameters.priors import BROAD, Prior

#: τ has a half-Cauchy prior whose scale is this plus the mean Péclet number.
TYPICAL_SCALE = 3.0
#: The half-width of a 95% interval, in standard deviations.
NORMAL_QUANTILE = 1.96
#: Enough to find a half-width to about nine digits.
_BISECTIONS = 32


#: Linear functionals of the parameters, as rows.
Functionals: TypeAlias = Floats | sparse.csr_array


@dataclass(frozen=True, eq=False)
class Linearisation(ABC):
    """The misfit near some parameters θ₀. It is all that the optimiser sees of model and data.

    Attributes:
        theta: θ₀.
        residuals: Each experiment's weighted residuals there, in the units of u.
        squares: The whitened sum of squares there, less the noise level's ``floor``.
        jacobians: Each experiment's whitened Jacobian, where those are small enough to keep.
    """

    theta: Floats
    residuals: list[Floats]
    squares: float
    jacobians: list[Floats] | None

    @abstractmethod
    def predicted(self, theta: Floats) -> float:
        """Return the linearised ``squares`` at other parameters."""

    @abstractmethod
    def under(self, prior: Prior, noise: NoiseLevel, near: float | None = None) -> "Laplace":
        """Add a prior. ``near`` is a guess at its best weight."""


class Weights(NamedTuple):
    """An even grid of log μ, with the probability and the σ² of each, and the evidence of all."""

    values: Floats
    chances: Floats
    variances: Floats
    evidence: float


class Laplace(ABC):
    """Laplace's approximation at one linearisation, with MacKay's marginal likelihood of μ and σ.

    Attributes:
        spare: The degrees of freedom from which σ is estimated.
        shortest_stride: A change of log μ that is too short to change the drift.
        is_dear: Whether an optimum takes so many solves that none is spent on a guess.
    """

    shortest_stride, is_dear = 0.05, False

    def __init__(
        self, linearisation: Linearisation, prior: Prior, noise: NoiseLevel, spare: int
    ) -> None:
        self.linearisation, self.prior, self.noise = linearisation, prior, noise
        self.spare = max(spare, 1)

    @property
    @abstractmethod
    def stiffest(self) -> float:
        """A μ that leaves the drift all but constant."""

    @abstractmethod
    def optimum(self, weight: float) -> Floats:
        """Return the parameters that minimise the linearised objective for one μ."""

    @abstractmethod
    def solve(self, weight: float, columns: Floats) -> Floats:
        """Apply the covariance for one μ and σ = 1, which is the inverse of half the Hessian."""

    @abstractmethod
    def freedom(self, weight: float) -> float:
        """Return the number of the prior's scaled rows that the data determine."""

    @abstractmethod
    def mean_square(self, centre: Floats, functionals: Functionals) -> Floats:
        """Return each functional's expected squared distance from its value at a centre."""

    @abstractmethod
    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Draw parameters, as rows."""

    @abstractmethod
    def _plausible_weights(self) -> Floats:
        """Return an even grid of log μ, as μ, outside of which the evidence is negligible."""

    @abstractmethod
    def _terms(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return, for each μ, the least objective and the log of Occam's factor."""

    def outlook(self, weight: float) -> Floats:
        """Return the ``optimum``, or a cheap estimate of it where it is dear."""
        return self.optimum(weight)

    def negligible(self, weight: float) -> float:
        """Return a gain in the objective, in σ², that is not worth a dear step."""
        return 0.0

    def release(self) -> None:  # noqa: B027
        """Free whatever is large and can be found again, once the search has moved on."""

    def penalty(self, weight: float, theta: Floats) -> float:
        """Return the prior's part of the objective."""
        fixed, scaled = self.prior.fixed @ theta, self.prior.scaled @ theta
        return float(self.noise.sigma**2 * fixed @ fixed + weight * scaled @ scaled)

    def weight_for(self, theta: Floats) -> float:
        """Return the μ under which these parameters are typical."""
        scaled = self.prior.scaled @ theta
        return float(self.noise.sigma**2 * max(len(scaled), 1) / (scaled @ scaled + 1e-300))

    def total_freedom(self, weight: float) -> float:
        """Return the degrees of freedom that the fit takes from the residuals."""
        return self.freedom(weight) + self.noise.count - self.spare

    def _sigma_doubt(self, count: int, random: np.random.Generator) -> Floats:
        """Draw the factors on σ that turn normal draws into Student's, unless σ is known."""
        factors = np.sqrt(self.spare / random.chisquare(self.spare, count))
        return np.ones(count) if self.noise.is_known else factors

    def _log_density(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the log posterior of (log μ, log σ) up to a constant, and its grid of σ."""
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
        if self.prior.scaled.shape[0]:
            typical = self.prior.fixed @ self.linearisation.theta
            level = BROAD * abs(typical[0]) if self.prior.has_level else 0.0
            scales = centres / np.sqrt(weights[:, None]) / (TYPICAL_SCALE + level)
            # The prior is flat in σ, as it is in a small τ. Flat in log σ, it would rather call
            # the noise of a few samples a part of the drift.
            damping *= 1 / (centres * scales) * spread**-2 + scales / centres
        return density - np.log(damping), centres * spread

    def evidence(self, weight: float) -> float:
        """Return the log marginal likelihood of one μ, with its prior."""
        return float(np.logaddexp.reduce(self._log_density(np.array([weight]))[0][0]))

    @cached_property
    def weights(self) -> Weights:
        """The posterior of μ."""
        has_scale = self.prior.scaled.shape[0] > 0
        weights = self._plausible_weights() if has_scale else np.array([self.stiffest])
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
        """Return σ as given, or as the residual at this μ shows it."""
        if self.noise.is_known:
            return self.noise.sigma
        squares = self._terms(np.array([weight]))[0][0]
        return max(float(np.sqrt(squares / self.spare)), self.noise.least)


def shares_of(candidates: Sequence[Laplace]) -> Floats:
    """Return how probable each of some candidate priors is, given the data."""
    evidences = np.array([np.log(each.prior.odds) + each.weights.evidence for each in candidates])
    return np.exp(evidences - np.logaddexp.reduce(evidences))


def mixed_half_width(half_widths: Floats, shares: Floats) -> Floats:
    """Find the half-width that holds 95% of a mixture, from that of each of its normal parts.

    Their root mean square would let an improbable wide part widen the whole band.
    """
    from scipy.special import erf, erfinv  # slow to import, and only this method needs it

    half_widths = half_widths + np.finfo(float).tiny
    low, high = np.log(half_widths.min(axis=0)), np.log(half_widths.max(axis=0))
    for _ in range(_BISECTIONS if len(shares) > 1 else 0):
        middle = (low + high) / 2
        holds = shares @ erf(erfinv(0.95) * np.exp(middle) / half_widths) > 0.95 * shares.sum()
        low, high = np.where(holds, low, middle), np.where(holds, middle, high)
    return np.exp(high)
