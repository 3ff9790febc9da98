"""Cholesky's factorisation of a banded matrix, from both ends at once.

A separator as wide as the band parts the unknowns into two halves, which two ranks can eliminate
side by side. One rank does both in turn, with the same result.
"""

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas

from fem_drift._typing import Floats, Indices
from fem_drift.discrete import parallel


class _Half:
    """The upper factor U of one half, whose unknowns run towards the separator.

    Attributes:
        coupling: The factor's block between the last of them and the separator.
    """

    def __init__(self, matrix: sparse.csr_array, own: Indices, separator: Indices) -> None:
        self.own, rows, width = own, matrix[own], len(separator)
        # Leading unknowns of no meaning fill up the first block.
        self._padding = padding = -len(own) % width
        self._band = np.zeros((width + 1, padding + len(own)), order="F")
        upper = sparse.triu(rows[:, own], format="coo")
        self._band[width + upper.row - upper.col, padding + upper.col] = upper.data
        self._band[-1, :padding] = 1
        self._band[-1] *= 1 + 1e-13  # what rounding may take from the diagonal
        linalg.cholesky_banded(self._band[:, padding:], overwrite_ab=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(self._band[-1]).sum())
        last, depth = self._band.shape[1] - width, min(len(own), width)
        diagonal = self._block(last, last)[-depth:, -depth:]
        entries = rows[-depth:][:, separator].toarray("F")
        self.coupling = blas.dtrsm(1.0, diagonal, entries, trans_a=True, overwrite_b=True)

    def _block(self, row: int, column: int) -> Floats:
        """View a square block of U. Only its triangle within the band means anything."""
        width = len(self._band) - 1
        start = width + row + column * width
        return self._band.ravel("F")[start : start + width**2].reshape(width, width, order="F")

    def padded(self, columns: Floats) -> Floats:
        """Pick this half's rows, in the order and with the padding of the factor."""
        return np.pad(columns[self.own], [(self._padding, 0), (0, 0)])

    def forward(self, load: Floats) -> Floats:
        """Solve with Uᵀ for some padded columns."""
        return linalg.lapack.dtbtrs(self._band, load, trans="T")[0]

    def backward(self, load: Floats, at_separator: Floats) -> Floats:
        """Solve with U for some padded columns, and drop the padding."""
        width = len(at_separator)
        load[-len(self.coupling) :] -= self.coupling @ at_separator
        if load.shape[1] == 1:
            return linalg.lapack.dtbtrs(self._band, load)[0][self._padding :]
        # LAPACK would read the whole band once for each column.
        for first in range(len(load) - width, -1, -width):
            rows = slice(first, first + width)
            load[rows] = blas.dtrsm(1.0, self._block(first, first), load[rows])
            if first:
                above = self._block(first - width, first)
                load[first - width : first] -= blas.dtrmm(1.0, above, load[rows], lower=True)
        return load[self._padding :]


class BandCholesky:
    """The factor of a symmetric matrix that every rank holds. All its methods are collective.

    Raises:
        LinAlgError: If the matrix is not positive definite.
    """

    def __init__(self, comm: MPI.Comm, matrix: sparse.csr_array) -> None:
        self._comm, self._size, entries = comm, matrix.shape[0], matrix.tocoo()
        width = int(np.abs(entries.col - entries.row).max(initial=1))
        first = (self._size - width) // 2
        top, self._separator, bottom = np.split(np.arange(self._size), [first, first + width])
        parts = parallel.own_share(comm, [top, bottom[::-1]])
        with parallel.collectively(comm):
            self._halves = [_Half(matrix, own, self._separator) for own in parts if len(own)]
        schur = (matrix[self._separator][:, self._separator] / comm.size).toarray("F")
        for half in self._halves:
            schur = blas.dsyrk(-1.0, half.coupling, 1.0, schur, trans=True, overwrite_c=True)
        schur = parallel.total(comm, schur.T).T
        self._middle = linalg.cholesky(schur, overwrite_a=True, check_finite=False)
        logs = parallel.total(comm, float(sum(half.log_determinant for half in self._halves)))
        self.log_determinant = float(logs + 2 * np.log(self._middle.diagonal()).sum())

    def solve(self, load: Floats) -> Floats:
        """Apply the inverse to a vector or to columns."""
        columns, width = load.reshape(self._size, -1), len(self._separator)
        parts = [half.forward(half.padded(columns)) for half in self._halves]
        taken = np.zeros((width, columns.shape[1]))
        for half, part in zip(self._halves, parts):
            taken += half.coupling.T @ part[-len(half.coupling) :]
        left = columns[self._separator] - parallel.total(self._comm, taken)
        middle = linalg.solve_triangular(self._middle, left, trans="T", check_finite=False)
        return self._backward(parts, middle).reshape(load.shape)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Draw columns whose covariance is the inverse."""
        white = random.standard_normal((self._size, count))
        return self._backward([h.padded(white) for h in self._halves], white[self._separator])

    def _backward(self, parts: list[Floats], middle: Floats) -> Floats:
        at_separator = linalg.solve_triangular(self._middle, middle, check_finite=False)
        solution = np.zeros((self._size, middle.shape[1]))
        for half, part in zip(self._halves, parts):
            solution[half.own] = half.backward(part, at_separator)
        solution = parallel.total(self._comm, solution)
        solution[self._separator] = at_separator
        return solution
