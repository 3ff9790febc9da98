"""What the residuals of a series say of its errors. A real record never fits to within its noise.

The fit itself stays plain least squares: whitening would discard the mean profile, which holds
most of what is known of a weak flux. The errors' correlation enters through an effective σ, that of
the white noise which would disturb the drift as much.
"""

from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.series.misfit import SeriesMisfit
from fem_drift.data.correlation import SURPRISE, spectra_over

#: With fewer times, or with sensors that mostly have no reading, the errors count as white.
_FEWEST_TIMES, _LEAST_FILLED = 30, 0.05
#: Under a random walk, each degree of freedom costs two in Occam's factor and one in the penalty.
_OCCAM = 3.0
#: The periodogram's unsmoothed value counts if it is this many times the smooth spectrum's. Chance
#: gives that in one record of twenty.
_PERSISTENT = 3.0


class Errors(NamedTuple):
    """Effective σ.

    Attributes:
        typical: For how smooth to make a drift in time, from the errors' usual size at the
            frequencies that show it. A few loud ones would else flatten what the others show.
        passing: For its band, from all the errors that come and go.
        lasting: For its level, with the sensors' offsets and any steady wave in the residuals.
        length: The readings of one sensor over which errors are alike.
    """

    typical: float
    passing: float
    lasting: float
    length: float


class Residuals:
    """Spectra of residuals, from an even table of time by sensor with zeros for the gaps."""

    def __init__(self, misfit: SeriesMisfit) -> None:
        series = misfit.series
        rows = np.round((series.times[misfit.inner] - series.times[0]) / series.pause).astype(int)
        sensors = np.unique(series.sensor_of[misfit.inner], return_inverse=True)[1]
        self._shape, self._count = (rows.max() + 1, sensors.max() + 1), len(rows)
        self._cells = rows * self._shape[1] + sensors
        self.is_usable = self._shape[0] >= _FEWEST_TIMES and self._count >= _LEAST_FILLED * np.prod(
            self._shape
        )
        self._spectra = spectra_over(self._shape[0] // 2 + 1) if self.is_usable else np.ones((1, 1))

    def _transform(self, values: Floats) -> np.ndarray:
        """(frequency, sensor), scaled so that white noise has the power σ²."""
        table = np.bincount(self._cells, values, int(np.prod(self._shape))).reshape(self._shape)
        scale = np.sqrt(self._shape[1] / self._count)
        return scale * np.fft.rfft(table, axis=0)

    def _smooth(self, power: Floats, count: int) -> tuple[Floats, float]:
        """Whittle's spectrum for a periodogram, and its level in the likelihood."""
        levels = (1 / self._spectra[:, 1:]) @ power[1:] / (len(power) - 1)
        best = int(levels.argmin())
        best *= count * np.log(levels[0] / levels[best]) > SURPRISE
        return levels[best] * self._spectra[best], float(levels[best])

    def deviance(self, residual: Floats, freedom: float) -> float:
        """Nearly −2 log of a fit's marginal likelihood, under the errors that suit it best."""
        power = np.mean(np.abs(self._transform(residual)) ** 2, axis=1) + 1e-300
        level = self._smooth(power, self._count)[1]
        return self._count * np.log(level) + _OCCAM * freedom

    def errors(self, residual: Floats, sensitivity: Floats, sigma: float) -> Errors:
        """Weigh the residual's spectrum by that of the readings' sensitivity to the drift.

        Args:
            sigma: That of white errors, below which neither effective σ goes.
        """
        if not self.is_usable:
            return Errors(sigma, sigma, sigma, 0.0)
        errors, felt = self._transform(residual), self._transform(sensitivity)
        importance = np.sum(np.abs(felt) ** 2, axis=1) + 1e-300
        # At each frequency, only the part of the sensors' errors along the sensitivity matters.
        along = np.abs(np.sum(felt.conj() * errors, axis=1)) ** 2 / importance
        spectrum = self._smooth(along + 1e-300, self._shape[0])[0]
        importance[0] /= 2  # it has no twin among the negative frequencies
        passing = max(np.average(spectrum[1:], weights=importance[1:]), sigma**2)
        lasting = np.average(np.mean(np.abs(errors) ** 2, axis=1), weights=importance)
        lasting = lasting if lasting > _PERSISTENT * passing else passing
        typical = max(np.exp(np.average(np.log(spectrum[1:]), weights=importance[1:])), sigma**2)
        return Errors(typical**0.5, passing**0.5, lasting**0.5, float(passing / sigma**2))
