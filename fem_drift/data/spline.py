"""Smooth a sensor's readings with a penalised spline (Eilers and Marx)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fem_drift._typing import Floats
from fem_drift.data.times import usual_pause

#: The weights of the penalty to choose among: from interpolation to a mean of fifty readings.
_WEIGHTS = np.geomspace(1e-6, 1e6, 25)
#: Fewer readings cannot tell their noise from their curve, and are interpolated.
FEWEST_READINGS = 30
#: Relative to the penalty. In a gap it leads back to the mean within some twenty pieces.
_PULL = 1e-6
#: More pieces than this for each reading would mostly lie in gaps.
_MOST_PIECES = 20
#: The floor of a periodogram seldom falls short of white noise's σ by this factor.
_OVER_FLOOR = 2.0
_ORDER = 3


class Spline(NamedTuple):
    """A cubic spline on even pieces.

    Attributes:
        noise: The readings' σ around it, or ``None`` if they are too few to show that.
    """

    first: float
    piece: float
    coefficients: Floats
    noise: float | None

    def at(self, times: Floats) -> Floats:
        """Evaluate the spline. It is level from one piece beyond the readings on."""
        places = (times - self.first) / self.piece
        return _splines(places, len(self.coefficients)) @ self.coefficients


def _splines(places: Floats, count: int) -> sparse.csr_array:
    places = np.clip(places, 0, count - 3)
    first = np.minimum(places.astype(int), count - 4)
    s = places - first
    values = [(1 - s) ** 3, 4 - 6 * s**2 + 3 * s**3, 1 + 3 * (s + s**2 - s**3), s**3]
    columns = (first[:, None] + np.arange(4)).ravel()
    entries = np.ravel(values, order="F") / 6, columns, np.arange(0, len(columns) + 1, 4)
    return sparse.csr_array(entries, shape=(len(places), count))


def smoothing_spline(times: Floats, values: Floats) -> Spline:
    """Fit readings at distinct times in order, as smoothly as their marginal likelihood has it."""
    span, count, mean = np.ptp(times), len(times), values.mean()
    piece = max(usual_pause(times), span / count / _MOST_PIECES)
    size, first = round(span / piece) + 5, times[0] - piece
    splines = _splines((times - first) / piece, size)
    gram, load = splines.T @ splines, splines.T @ (values - mean)
    # Two readings leave a parabola open, so they are joined by a line.
    differences = sparse.eye(size, format="csr")
    for _ in range(min(_ORDER, count)):
        differences = differences[1:] - differences[:-1]
    pull = _PULL * (gram.diagonal() == 0)
    penalty = differences.T @ differences + sparse.diags(pull)
    gram, roughness = (
        np.array([np.pad(matrix.diagonal(k), (0, k)) for k in range(4)])
        for matrix in (gram, penalty)
    )

    def fit(weight: float) -> tuple[float, Floats, float]:
        factor = linalg.cholesky_banded(gram + weight * roughness, lower=True)
        solution = linalg.cho_solve_banded((factor, True), load)
        squares = np.sum((splines @ solution + mean - values) ** 2)
        squares += weight * (np.sum((differences @ solution) ** 2) + pull @ solution**2)
        variance = squares / max(count - _ORDER, 1) + np.finfo(float).tiny
        deviance = (count - _ORDER) * np.log(variance) + 2 * np.log(factor[0]).sum()
        return deviance - (size - _ORDER) * np.log(weight), mean + solution, float(variance**0.5)

    if count < FEWEST_READINGS:
        return Spline(first, piece, fit(_WEIGHTS[0])[1], None)
    # A wave with few readings to its period is as rough as noise, but leaves the floor alone.
    fits, floor = [*map(fit, _WEIGHTS)], _white_floor(values)
    _, coefficients, noise = min(fits, key=lambda each: each[0])
    if noise > _OVER_FLOOR * floor:
        _, coefficients, noise = min(fits, key=lambda each: abs(np.log(each[2] / floor)))
    return Spline(first, piece, coefficients, noise)


def _white_floor(values: Floats) -> float:
    """Find the σ of the white noise that has the median of these values' periodogram."""
    taper = np.hanning(len(values))
    power = np.abs(np.fft.rfft(taper * (values - values.mean()))) ** 2 / (taper @ taper)
    return float(np.sqrt(np.median(power) / np.log(2) + np.finfo(float).tiny))
