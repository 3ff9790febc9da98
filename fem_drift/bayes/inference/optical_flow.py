"""A sparse stand-in for the misfit's Hessian in the drift, from the paper's operator.

Between two frames u_t + q·∇u = ∇·(D∇u) is linear in q, with the normal matrix Σ ∇u ∇uᵀ. Over a
whole film a change of q displaces the dye for as long as it keeps pushing the same parcel one way.
That time, squared, is the matrix's weight.
"""

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.parameters.film import Exposure
from fem_drift.bayes.parameters.film_flow import FilmFlow
from fem_drift.data.frames import Frames, blurred

#: The pixels over which the speed along a parcel's path is averaged.
_PATH = 2.0
#: Within about so many pixels of an open edge, its unknown values can make up for a wrong flow.
_EDGE = 1.0


def flow_information(
    shape: FilmFlow,
    frames: Frames,
    fitted: Floats,
    exposure: Exposure,
    logged: Mask,
    compresses: bool,
) -> sparse.csr_array:
    """Approximate JᵀJ for the drift's parameters, once the first state has adapted to them.

    Args:
        shape, frames: The drift's shape, and the film.
        fitted, exposure: The frames that the model predicts, and what else is known of that fit.
        logged: The nodes on open edges.
        compresses: Whether the equation also has the term u ∇·q.
    """
    is_seen, _, D, drift = exposure
    pixels, times = frames.pixels, frames.times[: len(fitted)]
    dimension = len(pixels.shape)
    tensors = np.zeros((dimension + compresses,) * 2 + pixels.shape)
    for values, own in zip(fitted, is_seen):
        picture = frames.pictures(values)
        slopes = np.array([*_slopes(picture, pixels.sizes), *[np.nan_to_num(picture)] * compresses])
        slopes *= np.nan_to_num(frames.pictures(own))
        tensors += slopes[:, None] * slopes
    # Where no frame has contrast, the slopes of the fit are those of the noise.
    tensors *= frames.has_contrast(len(fitted)) * frames.fading(logged, _EDGE)
    squared_slopes = np.trace(tensors[:dimension, :dimension]).sum()
    squared_wavenumber = squared_slopes / (is_seen.sum() * fitted.var() + 1e-300)
    squared_speeds = blurred(frames.pictures(frames.means @ (drift**2).sum(axis=1)), _PATH)
    squared_rates = squared_wavenumber * squared_speeds / 2 + (D * squared_wavenumber) ** 2
    squared_persistence = 1 / (1 / times.var() + squared_rates)
    return shape.normal_matrix(shape.speed**2 * squared_persistence * tensors)


def _slopes(picture: Floats, sizes: Floats) -> Floats:
    """Differentiate along each axis, from one side at an edge of the domain."""
    slopes = np.zeros((picture.ndim, *picture.shape))
    for axis, size in enumerate(sizes):
        steps = np.diff(picture, axis=axis, prepend=np.nan, append=np.nan)
        sides = np.array([np.delete(steps, end, axis) for end in (0, -1)])
        slopes[axis] = np.nansum(sides, axis=0) / np.isfinite(sides).sum(axis=0).clip(1) / size
    return slopes
