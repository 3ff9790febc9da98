"""Outliers: readings so far from the fit that they get no weight (iterated rejection)."""

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.data.noise import QUARTILE
from fem_drift.data.observations import Observations

#: In σ. Gaussian noise loses one reading in two thousand, and 0.3% of its σ.
_FAR = 3.5
#: The default meshes miss a profile by less than this share of its range.
_MESH_ERROR = 3e-4
#: The fit and the outliers usually agree after two or three rounds.
MOST_ROUNDS = 6
#: Up to three, and up to nine, outliers in a row leave the medians of so many neighbours sound.
_NEIGHBOURS = 7, 21
#: A wider window than this share of the samples would take their curve for outliers.
_WIDEST = 1 / 3


def least_sigma(data: Observations) -> float:
    """A floor for σ. What noise-free samples leave is the mesh's error, and no outlier."""
    return max(data.sigma or data.least_sigma, _MESH_ERROR * data.spread * data.is_clean)


def is_outlier(residual: Floats, least: float) -> Mask:
    """By the median absolute residual, which up to half of them cannot inflate.

    Args:
        least: A floor for σ.
    """
    sigma = max(float(np.median(np.abs(residual))) / QUARTILE, least)
    # The median of few residuals is unsure, so the bar is higher for them.
    return np.abs(residual) > (_FAR + 30 / len(residual)) * sigma


def is_lone(residual: Floats, least: float) -> Mask:
    """The same against each one's neighbours in order (Hampel), for a fit that is still poor."""
    marked = np.zeros(len(residual), dtype=bool)
    for count in _NEIGHBOURS:
        if count == _NEIGHBOURS[0] or count <= _WIDEST * len(residual):
            padded = np.pad(residual, count // 2, mode="reflect")
            windows = np.lib.stride_tricks.sliding_window_view(padded, count)
            others = np.delete(windows, count // 2, axis=1)
            marked |= is_outlier(residual - np.median(others, axis=1), least)
    return marked
