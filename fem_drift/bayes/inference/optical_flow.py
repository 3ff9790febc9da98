"""A sparse stand-in for the misfit's Hessian in the drift, from the paper's operator.

Between two frames u_t + q·∇u = ∇·(D∇u) is linear in q, with the normal matrix Σ ∇u ∇uᵀ. Over a
whole film a change of q displaces the dye for as long as it keeps pushing the same parcel one way.
That time, squared, is the matrix's weight.
"""

import numpy as np
from scipy import linalg, ndimage, sparse

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.parameters.film import Exposure
from fem_drift.bayes.parameters.spline_field import SplineField
from fem_drift.data.frames import Frames, blurred
from fem_drift.errors import SolveError

#: The pixels over which the speed along a parcel's path is averaged.
_PATH = 2.0
#: Within about so many pixels of an open edge, its unknown values can make up for a wrong flow.
_EDGE = 2.0


def flow_information(
    shape: SplineField, frames: Frames, fitted: Floats, exposure: Exposure, logged: Mask
) -> sparse.coo_array:
    """Approximate JᵀJ for the drift's parameters, once the first state has adapted to them.

    Args:
        shape, frames: The drift's shape, and the film.
        fitted, exposure: The frames that the model predicts, and what else is known of that fit.
        logged: The nodes on open edges.
    """
    is_seen, _, D, drift = exposure
    pixels, times = frames.pixels, frames.times[: len(fitted)]
    tensors = np.zeros((len(pixels.shape), len(pixels.shape), *pixels.shape))
    for values, own in zip(fitted, is_seen):
        slopes = _slopes(frames.pictures(values), pixels.sizes)
        slopes *= np.nan_to_num(frames.pictures(own))
        tensors += slopes[:, None] * slopes
    # Where no frame has contrast, the slopes of the fit are those of the noise.
    tensors *= frames.has_contrast(len(fitted))
    if logged.any():
        is_beside = frames.pictures(abs(frames.means) @ logged) > 0
        tensors *= 1 - np.exp(-(((ndimage.distance_transform_edt(~is_beside) + 0.5) / _EDGE) ** 2))
    squared_wavenumber = np.einsum("aa...->...", tensors).sum() / (
        is_seen.sum() * fitted.var() + 1e-300
    )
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


def upper_band(matrix: sparse.sparray) -> Floats:
    """Store a symmetric matrix as LAPACK's banded routines take it."""
    upper = sparse.triu(matrix, format="coo")
    width = int((upper.col - upper.row).max(initial=0))
    band = np.zeros((width + 1, matrix.shape[0]), order="F")
    band[width + upper.row - upper.col, upper.col] = upper.data
    return band


class BandedCholesky:
    """The factor of a sum of symmetric banded matrices.

    Args:
        terms: Each matrix as from ``upper_band``, with a factor on it.

    Raises:
        SolveError: If the sum is not positive definite.
    """

    def __init__(self, *terms: tuple[float, Floats]) -> None:
        total = np.zeros(max(band.shape for _, band in terms), order="F")
        for factor, band in terms:
            total[-len(band) :] += factor * band
        total[-1] *= 1 + 1e-13  # what rounding may take from the diagonal
        try:
            self._factor = linalg.cholesky_banded(total, overwrite_ab=True, check_finite=False)
        except linalg.LinAlgError:
            raise SolveError("the flow's prior cannot be factorised. Check the film.") from None
        self.log_determinant = 2 * float(np.log(self._factor[-1]).sum())

    def solve(self, load: Floats) -> Floats:
        """Apply the inverse to a vector or to columns."""
        return linalg.cho_solve_banded((self._factor, False), load, check_finite=False)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Draw columns whose covariance is the inverse."""
        white = random.standard_normal((count, self._factor.shape[1])).T
        return linalg.lapack.dtbtrs(self._factor, white, overwrite_b=True)[0]
