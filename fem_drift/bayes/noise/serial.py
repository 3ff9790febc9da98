"""Errors that are correlated in time. A real record never fits to within its sensors' noise.

The fit stays plain least squares: whitening would discard the mean profile, which holds most of
what is known of a weak flux. The correlation enters through an effective σ instead, that of the
white noise which would disturb the drift as much.
"""

from dataclasses import replace

import numpy as np

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.noise.model import Noise
from fem_drift.data.correlation import SURPRISE, Candidate, spectra_over

#: With fewer times, or with sensors that mostly have no reading, the errors count as white.
_FEWEST_TIMES, _LEAST_FILLED = 30, 0.05
#: Under a random walk, each degree of freedom costs two in Occam's factor and one in the penalty.
_OCCAM = 3.0
#: The periodogram's unsmoothed value counts if it is this many times the smooth spectrum's. Chance
#: gives that in one record of twenty.
_PERSISTENT = 3.0


class Spectra:
    """Spectra of residuals, from an even table of time by sensor with zeros for the gaps.

    Args:
        times, sensor_of: Of each reading, in order of time.
        pause: The usual time between two readings of a sensor.
    """

    def __init__(self, times: Floats, sensor_of: Indices, pause: float) -> None:
        rows = np.round((times - times[0]) / pause).astype(int)
        sensors = np.unique(sensor_of, return_inverse=True)[1]
        self._shape, self._count = (int(rows.max()) + 1, int(sensors.max()) + 1), len(rows)
        self._cells, self._size = rows * self._shape[1] + sensors, self._shape[0] * self._shape[1]
        is_filled = self._count >= _LEAST_FILLED * self._size
        self._is_usable = self._shape[0] >= _FEWEST_TIMES and is_filled

    def _transform(self, values: Floats) -> np.ndarray:
        """Return Fourier coefficients as (frequency, sensor). White noise has the power σ²."""
        table = np.bincount(self._cells, values, self._size).reshape(self._shape)
        return np.sqrt(self._shape[1] / self._count) * np.fft.rfft(table, axis=0)

    def _smooth(self, power: Floats, count: int) -> tuple[Floats, float]:
        """Fit a spectrum to a periodogram by Whittle's likelihood. Return it, and its level."""
        spectra = spectra_over(len(power))
        levels = (1 / spectra[:, 1:]) @ power[1:] / (len(power) - 1)
        best = int(levels.argmin())
        best *= count * np.log(levels[0] / levels[best]) > SURPRISE
        return levels[best] * spectra[best], float(levels[best])

    def deviance(self, fit: Candidate) -> float:
        """Return nearly −2 log of a fit's marginal likelihood, under the spectrum that suits it."""
        if not self._is_usable:
            return 0.0
        power = np.mean(np.abs(self._transform(fit.residual)) ** 2, axis=1) + 1e-300
        return self._count * np.log(self._smooth(power, self._count)[1]) + _OCCAM * fit.freedom

    def effective(self, white: Noise, residual: Floats, sensitivity: Floats) -> Noise:
        """Weigh the residual's spectrum by that of the readings' sensitivity to the drift.

        Args:
            white: The noise if it were white. No effective σ is lower.
            residual, sensitivity: At each reading.

        Returns:
            Noise whose σ is the errors' usual size at the frequencies that show the drift. A few
            loud ones would else flatten what the others show. ``passing`` counts them all, and
            ``lasting`` also the sensors' offsets and any steady wave in the residuals.
        """
        if not self._is_usable:
            return white
        errors, felt = self._transform(residual), self._transform(sensitivity)
        importance = np.sum(np.abs(felt) ** 2, axis=1) + 1e-300
        # At each frequency, only the part of the sensors' errors along the sensitivity matters.
        along = np.abs(np.sum(felt.conj() * errors, axis=1)) ** 2 / importance
        spectrum = self._smooth(along + 1e-300, self._shape[0])[0]
        importance[0] /= 2  # it has no twin among the negative frequencies
        variance = white.sigma**2
        passing = max(np.average(spectrum[1:], weights=importance[1:]), variance)
        lasting = np.average(np.mean(np.abs(errors) ** 2, axis=1), weights=importance)
        lasting = lasting if lasting > _PERSISTENT * passing else passing
        if lasting == variance:
            return white
        usual = max(np.exp(np.average(np.log(spectrum[1:]), weights=importance[1:])), variance)
        correlated = replace(white.errors, length=float(passing / variance / self._count))
        return Noise(correlated, usual**0.5, usual**0.5, True, passing**0.5, lasting**0.5)
