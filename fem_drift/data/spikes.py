"""Find single readings that jump away from a series and straight back."""

import numpy as np

from fem_drift._typing import Floats, Indices

#: With fewer readings, the others do not show how much the series varies.
FEWEST_TO_SHOW_A_SPIKE = 8
#: Keeps the report short. With more, the series is rough and they are not lone.
MOST_SPIKES_RECORDED = 100
#: Steps to either side that show how much the series varies near a reading.
_WINDOW = 4
#: A spike is this many times higher than any of those steps. White noise all but never reaches
#: it, and nor does a Gaussian peak whose standard deviation is half the spacing.
_PROMINENCE = 8
#: A spike below this share of the range of the series is too small to matter.
_LEAST_SHARE_OF_RANGE = 0.05
#: Where all else is level, nothing shows the sensor's last digit. It is under this share of u.
_COARSEST_RESOLUTION = 0.01
#: A reading this many times farther from its neighbours than they are from theirs may be a peak.
_ISOLATION = 3


def lone_spikes(positions: Floats, values: Floats, at_ends: bool) -> tuple[Indices, Floats]:
    """Find the indices of the spikes, and the value that each one's neighbours suggest.

    A step is no spike, nor is a peak with flanks, nor a pulse out of exact zeros.

    Args:
        at_ends: Whether to judge the first and last reading. In a profile they may be a thin layer.
    """
    order, x = _stable_sort(positions.astype(float))
    y = values.astype(float)[order]
    found = _inner_spikes(x, y)
    expected = (y[found - 1] + y[found + 1]) / 2
    if at_ends:
        largest = np.abs(np.delete(y, found)[1:-1]).max()
        for end, neighbour in (0, 1), (len(y) - 1, len(y) - 2):
            if abs(y[end]) > _PROMINENCE * largest > 0:
                found, expected = np.append(found, end), np.append(expected, y[neighbour])
    return order[found], expected


def _stable_sort(x: Floats) -> tuple[Indices, Floats]:
    """Return a stable order and the sorted numbers, several times as fast as NumPy does."""
    if np.all(x[:-1] <= x[1:]):
        return np.arange(len(x)), x
    order = np.argsort(x)
    x = x[order]
    is_tied = np.r_[False, x[1:] == x[:-1], False]
    ties = np.flatnonzero(is_tied[1:] | is_tied[:-1])
    group = np.cumsum(~is_tied[ties])
    order[ties] = np.sort(group * len(x) + order[ties]) % len(x)
    return order, x


def _inner_spikes(x: Floats, y: Floats) -> Indices:
    # Beyond the ends there are no steps. Reading i lies between steps i + _WINDOW - 1 and the next.
    steps = np.pad(np.diff(y), _WINDOW, constant_values=np.nan)
    # This follows from the full test below, and spares it most rows of a long table.
    bend = np.abs(np.diff(steps[_WINDOW:-_WINDOW])) / _PROMINENCE
    outer_bend = np.abs(steps[_WINDOW + 2 : 1 - _WINDOW] - steps[_WINDOW - 1 : -2 - _WINDOW])
    rows = 1 + np.flatnonzero((bend > 0) & ~(bend <= outer_bend))
    for k in range(2, _WINDOW + 1):
        outer_bend = np.abs(steps[rows + _WINDOW + k] - steps[rows + _WINDOW - 1 - k])
        rows = rows[~(bend[rows - 1] <= outer_bend)]
    rows = rows[(y[rows - 1] != 0) | (y[rows + 1] != 0)]
    if not len(rows):
        return rows

    widths = np.pad(np.diff(x), _WINDOW, constant_values=np.nan)
    before, after = rows + _WINDOW - 1, rows + _WINDOW
    offsets = np.arange(1, _WINDOW + 1)
    around = np.hstack([before[:, None] - offsets, after[:, None] + offsets])
    trend = np.nanmedian(steps[around], axis=1)
    variation = np.nanmax(np.abs(steps[around] - trend[:, None]), axis=1)
    rise, fall = steps[before] - trend, trend - steps[after]
    height = np.where(np.sign(rise) == np.sign(fall), np.minimum(np.abs(rise), np.abs(fall)), 0)
    widest = np.nanmax(widths[around], axis=1)
    is_close = np.minimum(widths[before], widths[after]) <= _ISOLATION * widest
    # An uneven spacing bends a smooth slope, but only a spike turns it round.
    turns = np.sign(steps[before]) == -np.sign(steps[after])
    is_spike = (height > _PROMINENCE * variation) & is_close & turns
    rows, height = rows[is_spike], height[is_spike]

    rest = np.delete(y, rows)
    changes = np.abs(np.diff(rest))
    changes = changes[changes > 0]
    resolution = changes.min() if len(changes) else _COARSEST_RESOLUTION * abs(rest[0])
    # A flicker of the last digit is one such change high; twice that allows for rounding.
    least = 2 * resolution if len(changes) else _PROMINENCE * resolution
    return rows[height > max(least, _LEAST_SHARE_OF_RANGE * np.ptp(rest))]
