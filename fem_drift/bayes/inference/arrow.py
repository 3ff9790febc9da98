"""Symmetric matrices that are banded but for a few full rows, and their Cholesky factors.

A reading feels only the recent values of whatever varies in time, which makes the band. Whatever
holds for the whole record makes the border.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import linalg, sparse

from fem_drift._typing import Floats


@dataclass(frozen=True, eq=False)
class Arrow:
    """The matrix [[B, border], [borderᵀ, corner]].

    Attributes:
        band: Row j holds B[j, j], B[j + 1, j], and so on.
    """

    band: Floats
    border: Floats
    corner: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array, size: int) -> "Arrow":
        """Convert a sparse matrix whose first ``size`` rows are banded."""
        lower = sparse.tril(matrix[:size, :size]).tocoo()
        band = np.zeros((size, np.max(lower.row - lower.col, initial=0) + 1))
        band[lower.col, lower.row - lower.col] = lower.data
        return cls(band, matrix[:size, size:].toarray(), matrix[size:, size:].toarray())

    @classmethod
    def sum(cls, *terms: tuple[float, "Arrow"]) -> "Arrow":
        """Add up multiples of some arrows."""
        band = np.zeros((len(terms[0][1].band), max(each.band.shape[1] for _, each in terms)))
        for factor, each in terms:
            band[:, : each.band.shape[1]] += factor * each.band
        border = np.sum([factor * each.border for factor, each in terms], axis=0)
        return cls(band, border, np.sum([factor * each.corner for factor, each in terms], axis=0))

    def diagonal(self) -> Floats:
        """Return the diagonal of the whole matrix."""
        return np.r_[self.band[:, :1].ravel(), np.diag(self.corner)]

    def quadratic(self, vector: Floats) -> float:
        """Return vᵀ A v."""
        near, far = np.split(vector, [len(self.band)])
        total = far @ self.corner @ far + 2 * near @ self.border @ far
        if len(near):
            total += near @ linalg.blas.dsbmv(self.band.shape[1] - 1, 1, self.band.T, near, lower=1)
        return float(total)


class ArrowAssembler:
    """Sums dense blocks into an arrow, whose band grows to hold them.

    Args:
        size, border: The numbers of banded and of full rows.
    """

    def __init__(self, size: int, border: int) -> None:
        self.band, self.border = np.zeros((size, 1)), np.zeros((size, border))
        self.corner = np.zeros((border, border))

    def add(self, first: int, block: Floats) -> None:
        """Add a symmetric block of consecutive banded rows from ``first``, and all full rows."""
        width = len(block) - len(self.corner)
        if width > self.band.shape[1]:
            self.band = np.pad(self.band, ((0, 0), (0, width - self.band.shape[1])))
        padded = np.zeros((width, 2 * width))
        padded[:, :width], item = block[:width, :width], padded.itemsize
        skewed = as_strided(padded, (width, width), ((2 * width + 1) * item, item))
        self.band[first : first + width, :width] += skewed
        self.border[first : first + width] += block[:width, width:]
        self.corner += block[width:, width:]


class Cholesky:
    """LAPACK's banded factor, which overwrites the band, and the Schur complement of the border."""

    def __init__(self, matrix: Arrow) -> None:
        self._size = len(matrix.band)
        self._lower = matrix.band.T
        if self._size:
            self._lower = linalg.cholesky_banded(self._lower, True, lower=True, check_finite=False)
        self._spikes = self._solve_band(matrix.border)
        self._corner = np.linalg.cholesky(matrix.corner - matrix.border.T @ self._spikes)
        diagonal = np.r_[self._lower[:1].ravel(), np.diag(self._corner)]
        self.log_determinant = 2 * float(np.log(diagonal).sum())

    def _solve_band(self, sides: Floats) -> Floats:
        if not sides.size:
            return sides
        return linalg.cho_solve_banded((self._lower, True), sides, check_finite=False)

    def solve(self, sides: Floats) -> Floats:
        """Solve for a vector, or for each column of an array."""
        near, far = np.split(sides, [self._size])
        if len(far):
            far = linalg.cho_solve((self._corner, True), far - self._spikes.T @ near)
        return np.concatenate([self._solve_band(near) - self._spikes @ far, far])

    def draw(self, normals: Floats) -> Floats:
        """Turn columns of standard normal numbers into draws whose covariance is the inverse."""
        near, far = np.split(normals, [self._size])
        far = linalg.solve_triangular(self._corner, far, trans="T", lower=True)
        near = linalg.lapack.dtbtrs(self._lower, near, uplo="L", trans="T")[0]
        return np.vstack([near - self._spikes @ far, far])

    def variances(self, rows: sparse.csr_array) -> Floats:
        """Return vᵀ A⁻¹ v for each row v."""
        near, far = rows[:, : self._size], rows[:, self._size :].toarray()
        rest = linalg.solve_triangular(self._corner, (far - near @ self._spikes).T, lower=True)
        if len(far) > len(self._lower) and np.diff(near.indptr).max() <= 1:
            return (near * near) @ self._inverse_band_diagonal() + (rest**2).sum(axis=0)
        columns = near.toarray().T
        return (columns * self._solve_band(columns)).sum(axis=0) + (rest**2).sum(axis=0)

    def _inverse_band_diagonal(self) -> Floats:
        """Find the diagonal of B⁻¹ by Takahashi's recurrence, on blocks as wide as the band."""
        diagonal = np.zeros(self._size)
        width, later = max(len(self._lower), 1), np.empty((0, 0))
        for first in reversed(range(0, self._size, width)):
            columns = self._lower[:, first : first + width]
            count = columns.shape[1]
            dense = np.zeros((2 * width, count))
            dense[np.arange(width)[:, None] + np.arange(count), np.arange(count)] = columns
            inverse = linalg.solve_triangular(dense[:count], np.eye(count), lower=True)
            coupling = dense[count : count + len(later)] @ inverse
            later = inverse.T @ inverse + coupling.T @ later @ coupling
            diagonal[first : first + count] += np.diag(later)
        return diagonal
