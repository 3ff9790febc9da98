"""Which readings of a series are outliers: by their own sensor alone, or by a fit."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_drift._typing import Floats, Mask
from fem_drift.bayes import robust
from fem_drift.data.course import FEWEST_READINGS, course_of
from fem_drift.data.noise import QUARTILE
from fem_drift.data.series import Series

#: A median of this many slopes or readings stays sound beside three spikes in a row.
_NEIGHBOURS = 7


def spikes(series: Series) -> Mask:
    """The readings that leave their sensor's course and come back. No fit checks a logged end."""
    marked = np.zeros(len(series.y), dtype=bool)
    for sensor, own in zip(series.sensors, series.readings_of):
        if len(sensor.times) >= FEWEST_READINGS:
            is_spike = _is_spike(sensor.times, sensor.values, series.least_sigma)
            marked[own] = np.isin(series.times[own], sensor.times[is_spike])
    return marked


def _is_spike(times: Floats, values: Floats, least: float) -> Mask:
    pauses = np.diff(times)
    slopes = _running_median(np.diff(values) / pauses, _NEIGHBOURS // 2)
    rest = values - np.r_[0, np.cumsum(slopes * pauses)]
    # This is σ for white noise, and more where the readings are far apart for their curvature.
    least = max(float(np.median(np.abs(np.diff(values, 2)))) / QUARTILE / np.sqrt(6), least)
    # A step, or the edge of a gap, stands out from one side only.
    sides = _running_median(rest, _NEIGHBOURS)
    before, after = rest - sides[: len(rest)], rest - sides[-len(rest) :]
    excess = np.minimum(np.abs(before), np.abs(after)) * (before * after > 0)
    suspects = robust.is_lone(rest, least) & robust.is_outlier(excess, least)
    # Medians lag in a bend, and beside a spike. The course of the other readings does not.
    course = course_of(times[~suspects], values[~suspects])
    return suspects & robust.is_outlier(values - course.at(times), least)


def _running_median(values: Floats, padding: int) -> Floats:
    windows = sliding_window_view(np.pad(values, padding, mode="reflect"), _NEIGHBOURS)
    return np.median(windows, axis=1)


def far_from(series: Series, fit: Floats, inner: Mask) -> Mask:
    """The inner readings far from a fit. A sensor that is noisier than the rest is no outlier."""
    residual, least = series.y - fit, series.least_sigma
    if series.sigma is not None:
        residual, least = residual / np.maximum(series.sigma, least), 1.0
    marked = np.zeros(len(residual), dtype=bool)
    marked[inner] = robust.is_outlier(residual[inner], least)
    for own in series.readings_of:
        if len(own) >= FEWEST_READINGS:
            marked[own] &= robust.is_outlier(residual[own], least)
    return marked


def listed(series: Series, fit: Floats, marked: Mask) -> tuple[dict[str, Any], ...]:
    """The report's entries for the readings that were set aside."""
    columns = {"t": series.times, "x": series.x, "value": series.y, "residual": series.y - fit}
    lists = {name: column[marked].tolist() for name, column in columns.items()}
    if series.calendar is not None:
        lists["date"] = series.calendar.dates(series.times[marked]).astype(str).tolist()
    return tuple(dict(zip(lists, row)) for row in zip(*lists.values()))
