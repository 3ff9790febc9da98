"""Gaussian priors on the parameters. A new prior is one function that returns a ``Prior``."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fem_drift._typing import Floats

#: The standard deviation of a mean Péclet number, or of a fitted value in ranges of the data. It
#: only keeps the problem regular.
BROAD = 200.0
#: The lengths, as shares of the domain, over which the smooth prior's slope may persist, with
#: their odds. The roughest is favoured, since mistaking rough for smooth makes the band too narrow.
_PERSISTENCES = {0.0: 4, 0.1: 1, 1.0: 1}
#: The slope, as a share of range/length, below which total variation is rounded off.
_ROUNDING = 0.01


@dataclass(frozen=True, eq=False)
class Prior:
    """θ = level a + walk z, with a ~ N(0, deviations²) and z ~ N(0, τ²). The data choose τ.

    The first level is the mean Péclet number.

    Attributes:
        to_level, to_walk: Take θ back to a and to z.
        odds: Its weight among the candidate priors, before the data are seen.
    """

    level: Floats
    walk: Floats
    deviations: Floats
    to_level: Floats
    to_walk: Floats
    odds: float = 1.0

    def extended(self, deviations: Floats) -> "Prior":
        """This with further parameters at the end, which are independent and centred on zero."""
        ones, none = np.eye(len(deviations)), np.empty((len(deviations), 0))
        return Prior(
            block_diag(self.level, ones),
            block_diag(self.walk, none),
            np.r_[self.deviations, deviations],
            block_diag(self.to_level, ones),
            block_diag(self.to_walk, none.T),
            self.odds,
        )


def random_walk(
    knots: Floats, rates: Floats | float = 1.0, persistence: float = 0.0, odds: float = 1.0
) -> Prior:
    """A random walk through the knots.

    With equal rates and no persistence this is the penalty α‖q′‖², where α = L³/(τ D)².

    Args:
        rates: Each cell's variance per unit length, with mean one.
        persistence: The correlation length of the slope. The drift's variance stays the same.
    """
    count, widths = len(knots), np.diff(knots) / (knots[-1] - knots[0])
    averaging = np.convolve(widths, [0.5, 0.5])
    sums = np.tri(count, count - 1, -1)
    sums -= averaging @ sums
    steps = np.diag(np.sqrt(widths * rates))
    if persistence:
        middles = np.cumsum(widths) - widths / 2
        correlation = np.exp(-np.abs(middles[:, None] - middles) / persistence)
        lasting = widths[:, None] * np.linalg.cholesky(correlation)
        variances = [averaging @ ((sums @ each) ** 2).sum(axis=1) for each in (steps, lasting)]
        steps = lasting * np.sqrt(variances[0] / variances[1])
    to_walk = np.linalg.solve(steps, np.diff(np.eye(count), axis=0))
    return Prior(
        np.ones((count, 1)), sums @ steps, np.full(1, BROAD), averaging[None], to_walk, odds
    )


def smooth_priors(knots: Floats) -> list[Prior]:
    """The candidates for a smooth drift, the roughest first."""
    return [random_walk(knots, persistence=p, odds=odds) for p, odds in _PERSISTENCES.items()]


def total_variation(knots: Floats, drift: Floats) -> Prior:
    """The Gaussian prior that touches total variation at this drift."""
    widths = np.diff(knots) / (knots[-1] - knots[0])
    rates = np.hypot(np.diff(drift) / widths, _ROUNDING * np.ptp(drift) + 1e-12)
    return random_walk(knots, rates / (rates @ widths))
