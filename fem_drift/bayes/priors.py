"""Priors on the drift: random walks along x, whose steps may persist or be uneven in size."""

import numpy as np

from fem_drift._typing import Floats

#: Prior standard deviation of the mean Péclet number, and of a fitted value in data ranges.
_BROAD = 200.0
#: The slope, as a share of range/length, below which total variation is rounded off.
_ROUNDING = 0.01
#: The lengths, as shares of the domain, over which the smooth prior's slope may persist, with
#: their odds. The roughest is favoured, since mistaking rough for smooth makes the band too narrow.
PERSISTENCES = {0.0: 4, 0.1: 1, 1.0: 1}


class Prior:
    """θ = level a + walk z, with a ~ N(0, broad²) and z ~ N(0, τ²).

    With equal rates and no persistence this is the penalty α‖q′‖², where α = L³/(τ D)².

    Args:
        knots: Positions of the drift's values, which are the first parameters.
        size: The number of parameters.
        rates: Each cell's variance per unit length, with mean one.
        persistence: The correlation length of the slope. The drift's variance stays the same.
    """

    broad = _BROAD

    def __init__(
        self, knots: Floats, size: int, rates: Floats | float = 1.0, persistence: float = 0.0
    ) -> None:
        self._knots, self._size, count = knots, size, len(knots)
        self._widths = np.diff(knots) / (knots[-1] - knots[0])
        self.averaging = np.convolve(self._widths, [0.5, 0.5])
        self.level = np.eye(size)[:, count - 1 :].copy()
        self.level[:count, 0] = 1
        self.walk = np.zeros((size, count - 1))
        sums = np.tri(count, count - 1, -1)
        sums -= self.averaging @ sums
        steps = np.diag(np.sqrt(self._widths * rates))
        if persistence:
            middles = np.cumsum(self._widths) - self._widths / 2
            correlation = np.exp(-np.abs(middles[:, None] - middles) / persistence)
            lasting = self._widths[:, None] * np.linalg.cholesky(correlation)
            variances = [self.averaging @ ((sums @ s) ** 2).sum(axis=1) for s in (steps, lasting)]
            steps = lasting * np.sqrt(variances[0] / variances[1])
        self.walk[:count], self._whiten = sums @ steps, np.linalg.inv(steps)

    def split(self, parameters: Floats) -> tuple[Floats, Floats]:
        """(a, z) of some parameters."""
        drift, fitted = np.split(parameters, [len(self._knots)])
        return np.r_[self.averaging @ drift, fitted], self._whiten @ np.diff(drift)

    def blocky(self, parameters: Floats) -> "Prior":
        """The Gaussian prior that touches total variation at this drift."""
        drift = parameters[: len(self._knots)]
        rates = np.hypot(np.diff(drift) / self._widths, _ROUNDING * np.ptp(drift) + 1e-12)
        return Prior(self._knots, self._size, rates / (rates @ self._widths))
