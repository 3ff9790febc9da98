"""How far the dye moves from frame to frame, by correlation, as in particle image velocimetry.

The flow is steady, so the correlations of all pairs of frames add up (Meinhart, Wereley and
Santiago, 2000).
"""

import numpy as np
from scipy import fft, ndimage

from fem_drift._typing import Floats
from fem_drift.data.frames import Frames

#: Intervals that differ from the typical one by more than this share are left out.
_UNEVEN = 0.1
#: In pixels: the blur that takes out the noise, and that which leaves only the background.
_FINE, _BROAD = 1.0, 4.0
#: The sides of the tiles, in pixels. Each finds shifts of up to half its side.
_TILES = 10**6, 32, 16
#: Shifts of up to so many pixels are found by a fit from rest, whatever the dye's pattern.
_SHORT = 2


def long_shifts(frames: Frames) -> Floats:
    """Estimate the motion in a typical interval, with whole frames and with tiles of two sizes.

    Returns:
        Those too long for a start from rest, as (estimate, component, pixel indices).
    """
    found = []
    if frames.count_alike() < 2:
        numbers = range(len(frames.times))
        details = [frames.smoothed(k, _FINE) - frames.smoothed(k, _BROAD) for k in numbers]
        found = [_shifts(frames, np.array(details) * frames.inside, tile) for tile in _TILES]
    long = [each for each in found if np.abs(each).max() > _SHORT]
    shape = -1, len(frames.pixels.shape), *frames.pixels.shape
    return np.einsum("ia,ea...->ei...", frames.pixels.steps, np.reshape(long, shape))


def longest_shift(frames: Frames) -> float:
    """Return how many pixels the fast parts of the dye move in an interval, or zero if few."""
    lengths = np.linalg.norm(long_shifts(frames), axis=1)[:, frames.inside] / frames.pixels.size
    return float(np.quantile(lengths, 0.9, axis=1).max(initial=0))


def _shifts(frames: Frames, details: Floats, tile: int) -> Floats:
    """Find the shift along the array's axes in overlapping tiles, and interpolate between them."""
    pauses = np.abs(np.diff(frames.times) / frames.pause - 1)
    pairs, shape = np.flatnonzero(pauses <= max(_UNEVEN, pauses.min())), np.array(details.shape[1:])
    sides = np.minimum(tile, shape)
    counts = np.ceil(2 * (shape - sides) / sides).astype(int) + 1
    found = np.zeros((len(shape), *counts))
    for place in np.ndindex(*counts):
        corner = np.array(place) * (shape - sides) // np.maximum(counts - 1, 1)
        parts = details[:, *map(slice, corner, corner + sides)]
        found[:, *place] = _peak(parts[pairs], parts[pairs + 1])
    places = (
        (np.indices(frames.pixels.shape).T - sides / 2)
        * (counts - 1)
        / np.maximum(shape - sides, 1)
    )
    # The median mends a tile whose highest peak was a false one.
    mended = (ndimage.median_filter(each, 3, mode="nearest") for each in found)
    return np.array([ndimage.map_coordinates(m, places.T, order=1, mode="nearest") for m in mended])


def _peak(before: Floats, after: Floats) -> Floats:
    """Return the whole shift under which some pictures best match the next ones."""
    sides = np.array(before.shape[1:])
    padded, axes = sides + sides // 2, range(1, before.ndim)
    spectra = fft.rfftn(before, padded, axes).conj() * fft.rfftn(after, padded, axes)
    correlation = fft.irfftn(spectra.sum(axis=0), padded)
    lags = [np.r_[0 : side // 2 + 1, -(side // 2) : 0] for side in sides]
    near = correlation[np.ix_(*lags)]
    return np.array([own[k] for own, k in zip(lags, np.unravel_index(near.argmax(), near.shape))])
