"""Find the stretch of time that holds most of a misfit."""

from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats, Mask

#: The search compares every pair of bins, so their number is bounded.
_MOST_BINS = 500
#: A stretch stands out if its mean square is this many times that of the rest of the record.
_LOUDER = 4.0
#: It may cover this share of the readings. A longer one is the rule and not the exception.
_LONGEST = 0.7


class Stretch(NamedTuple):
    """The times of a first and a last reading."""

    start: float
    stop: float

    def holds(self, times: Floats) -> Mask:
        """Mark the times that lie in the stretch, its ends included."""
        return (times >= self.start) & (times <= self.stop)


def worst_stretch(times: Floats, residual: Floats) -> Stretch | None:
    """Locate a rise of the residuals' variance, by the likelihood ratio of two change points.

    Args:
        times: Of the readings, in order.
        residual: Each reading less its fit.

    Returns:
        The stretch, or ``None`` if the misfit is spread over the record.
    """
    moments = np.unique(times)
    firsts = np.searchsorted(times, moments[:: -(-len(moments) // _MOST_BINS)])
    edges = np.r_[firsts, len(times)]
    sums = np.r_[0, np.cumsum(residual**2)][edges]
    first, last = np.triu_indices(len(edges), 1)
    is_short = edges[last] - edges[first] <= _LONGEST * len(times)
    first, last = first[is_short], last[is_short]
    count, squares = edges[last] - edges[first], sums[last] - sums[first]
    inside, outside = squares / count, (sums[-1] - squares) / (len(times) - count)
    if not np.any(inside > outside):
        return None
    deviance = count * np.log(inside + 1e-300) + (len(times) - count) * np.log(outside + 1e-300)
    best = np.where(inside > outside, deviance, np.inf).argmin()
    if inside[best] < _LOUDER * outside[best]:
        return None
    return Stretch(float(times[edges[first[best]]]), float(times[edges[last[best]] - 1]))
