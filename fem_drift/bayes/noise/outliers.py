"""Outliers: readings so far from the fit that they get no weight (iterated rejection)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from fem_drift._typing import Floats, Mask
from fem_drift.data.frames import Frames, blurred
from fem_drift.data.noise import QUARTILE
from fem_drift.data.series import Series
from fem_drift.data.spline import FEWEST_READINGS, smoothing_spline

#: In σ. Gaussian noise loses one reading in two thousand, and 0.3% of its σ.
_FAR = 3.5
#: Up to three, and up to nine, outliers in a row leave the medians of so many neighbours sound.
_NEIGHBOURS = 7, 21
#: A wider window than this share of the samples would take their curve for outliers.
_WIDEST = 1 / 3
#: Tukey's fence, in spans between the quartiles of a pixel's neighbours.
_FENCE = 1.5


def is_outlier(residual: Floats, least: float) -> Mask:
    """Mark outliers by the median absolute residual, which up to half of them cannot inflate.

    Args:
        residual: Of each reading, all with the same σ.
        least: A floor for σ.
    """
    sigma = max(float(np.median(np.abs(residual))) / QUARTILE, least)
    # The median of few residuals is unsure, so the bar is higher for them.
    return np.abs(residual) > (_FAR + 30 / len(residual)) * sigma


def is_lone(residual: Floats, least: float) -> Mask:
    """Mark residuals far from their neighbours in order (Hampel), for a fit that is still poor."""
    marked = np.zeros(len(residual), dtype=bool)
    for count in _NEIGHBOURS:
        if count == _NEIGHBOURS[0] or count <= _WIDEST * len(residual):
            padded = np.pad(residual, count // 2, mode="reflect")
            windows = sliding_window_view(padded, count)
            others = np.delete(windows, count // 2, axis=1)
            marked |= is_outlier(residual - np.median(others, axis=1), least)
    return marked


def spikes(series: Series) -> Mask:
    """Mark readings that leave their sensor's curve and come back. No fit checks a logged end."""
    marked = np.zeros(len(series.y), dtype=bool)
    for sensor, own in zip(series.sensors, series.readings_of):
        if len(sensor.times) >= FEWEST_READINGS:
            is_spike = _is_spike(sensor.times, sensor.values, series.least_sigma)
            marked[own] = np.isin(series.times[own], sensor.times[is_spike])
    return marked


def _is_spike(times: Floats, values: Floats, least: float) -> Mask:
    pauses = np.diff(times)
    slopes = _running_median(np.diff(values) / pauses, _NEIGHBOURS[0] // 2)
    rest = values - np.r_[0, np.cumsum(slopes * pauses)]
    # This is σ for white noise, and more where the readings are far apart for their curvature.
    least = max(float(np.median(np.abs(np.diff(values, 2)))) / QUARTILE / np.sqrt(6), least)
    # A step, or the edge of a gap, stands out from one side only.
    sides = _running_median(rest, _NEIGHBOURS[0])
    before, after = rest - sides[: len(rest)], rest - sides[-len(rest) :]
    excess = np.minimum(np.abs(before), np.abs(after)) * (before * after > 0)
    suspects = is_lone(rest, least) & is_outlier(excess, least)
    # Medians lag in a bend, and beside a spike. A spline through the other readings does not.
    spline = smoothing_spline(times[~suspects], values[~suspects])
    return suspects & is_outlier(values - spline.at(times), least)


def _running_median(values: Floats, padding: int) -> Floats:
    windows = sliding_window_view(np.pad(values, padding, mode="reflect"), _NEIGHBOURS[0])
    return np.median(windows, axis=1)


def specks(frames: Frames) -> Mask:
    """Mark the pixels of a film that stand far out from those around them: (frame, pixel)."""
    marked = []
    for picture in frames.pictures(frames.values):
        filled = np.where(np.isnan(picture), blurred(picture, 1.0), picture)
        low, high = (ndimage.percentile_filter(filled, p, 3, mode="mirror") for p in (25, 75))
        fence = _FENCE * (high - low) + _FAR * frames.white_noise
        marked.append((picture < low - fence) | (picture > high + fence))
    return np.array(marked)[:, frames.inside]


def far_from(series: Series, fit: Floats, inner: Mask) -> Mask:
    """Mark the inner readings far from a fit. A sensor that is merely noisier has no outliers."""
    residual, least = series.y - fit, series.least_sigma
    if series.sigma is not None:
        residual, least = residual / np.maximum(series.sigma, least), 1.0
    marked = np.zeros(len(residual), dtype=bool)
    marked[inner] = is_outlier(residual[inner], least)
    for own in series.readings_of:
        if len(own) >= FEWEST_READINGS:
            marked[own] &= is_outlier(residual[own], least)
    return marked
