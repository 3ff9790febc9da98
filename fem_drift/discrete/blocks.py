"""Many right sides at once, and tall matrices whose rows are spread over the ranks."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from fem_drift import _compat
from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Options, Solver, columns_of, free
from fem_drift.discrete.parallel import joined

#: Enough right sides for a factorisation's dense kernels, and few enough to take little memory.
_BLOCK = 64
#: Entries × entries in a row, up to which the factors take a few hundred MB: 260,000 unknowns of
#: P2 in 2-D, or 45,000 in 3-D.
_MOST_WORK = 35e6
#: The columns that a QR factorisation takes at once: LAPACK's own default.
_PANEL = 32


def blocks(count: int) -> Iterator[slice]:
    """Yield slices that cut ``count`` right sides into blocks."""
    return (slice(first, first + _BLOCK) for first in range(0, count, _BLOCK))


class BlockSolver:
    """Solves for dozens of right sides at once, each a row of an array.

    Where the factors are small, every rank keeps all of them and takes a share of the right sides.
    With spread factors, two ranks solve a block more slowly than one.
    """

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array, options: Options) -> None:
        self._comm, self._sizes = comm, np.array(comm.allgather(rows.shape[0]))
        is_small = parallel.total(comm, rows.nnz) * rows.nnz / max(rows.shape[0], 1) < _MOST_WORK
        wanted = is_small and options["ksp_type"] == "preonly"
        self._is_shared = comm.size > 1 and not parallel.anywhere(comm, not wanted)
        if self._is_shared:
            counts, columns, entries = (
                joined(comm, each) for each in (np.diff(rows.indptr), rows.indices, rows.data)
            )
            whole = entries, columns, np.r_[0, np.cumsum(counts)]
            comm, rows = MPI.COMM_SELF, sparse.csr_array(whole, shape=(len(counts),) * 2)
        with self._together():
            self._solver = Solver(comm, rows, options)
        self.is_direct, self._is_verified = self._solver.is_direct, False

    def _together(self) -> AbstractContextManager[None]:
        return parallel.collectively(self._comm) if self._is_shared else nullcontext()

    def factorise(self, entries: Floats) -> None:
        """Take new entries for this rank's rows."""
        entries = joined(self._comm, entries) if self._is_shared else entries
        with self._together():
            self._solver.factorise(entries)
        self._is_verified = False

    def solve(self, loads: Floats, transposed: bool = False) -> Floats:
        """Solve for many right sides.

        Args:
            loads: This rank's part of each right side, as rows.
            transposed: Whether to solve with the transpose of the matrix.

        Returns:
            This rank's part of each solution, as rows.

        Raises:
            SolveError: If the factors are unsound.
        """
        solutions, sizes = np.empty(loads.shape), self._sizes
        for block in blocks(len(loads)):
            scaled = self._solver.scale * loads[block]
            if not self._is_shared:
                solutions[block] = self._solve(scaled, transposed)
                continue
            shares = np.array_split(scaled, len(sizes))
            own = len(shares[self._comm.rank])
            whole = np.hstack(self._exchange(shares, [(own, size) for size in sizes]))
            with self._together():
                whole = self._solve(whole, transposed) if own else whole
            parts = np.hsplit(whole, np.cumsum(sizes)[:-1])
            np.concatenate(self._exchange(parts, [s.shape for s in shares]), out=solutions[block])
        return solutions

    def _solve(self, scaled: Floats, transposed: bool) -> Floats:
        solver, solutions = self._solver, np.empty(scaled.shape)
        if not self._is_verified:  # a block solve would not raise if the factors are unsound
            solver.solve_scaled(scaled[0])
            self._is_verified = self.is_direct
        solve = partial(_compat.solve_transposed, solver.ksp) if transposed else solver.ksp.matSolve
        matrices = [columns_of(np.ascontiguousarray(a), solver.comm) for a in (scaled, solutions)]
        solve(*matrices)
        free(*matrices)
        return solutions

    def _exchange(self, parts: list[Floats], shapes: list[tuple[int, ...]]) -> list[Floats]:
        """Send a part to each rank, and receive one of each shape."""
        comm, received = self._comm, [np.empty(shape) for shape in shapes]
        for step in range(comm.size):
            to, source = (comm.rank + step) % comm.size, (comm.rank - step) % comm.size
            comm.Sendrecv(np.ascontiguousarray(parts[to]), to, 0, received[source], source)
        return received


def triangular_factor(comm: MPI.Comm, rows: Floats) -> Floats:
    """Compute R of a tall QR factorisation (Demmel, Grigori, Hoemmen and Langou).

    Args:
        comm: The ranks that hold the matrix.
        rows: This rank's rows of it.

    Returns:
        The upper triangle R, on every rank.
    """
    own = _triangle(rows) if len(rows) else rows
    return own if comm.size == 1 else _triangle(joined(comm, own))


def _triangle(rows: Floats) -> Floats:
    """Compute R by LAPACK's recursive QR, which takes half the time of NumPy's if tall."""
    size = min(rows.shape)
    return np.triu(lapack.dgeqrt(min(size, _PANEL), rows)[0][:size])


def principal_axes(comm: MPI.Comm, gram: Floats, least: float) -> tuple[Floats, Floats]:
    """Find the leading eigenpairs of a Gram matrix.

    The first rank decides for all, so that no rounding lets them differ in a sign or in number.

    Args:
        comm: The ranks that need them.
        gram: The symmetric matrix.
        least: The share of the largest eigenvalue below which the others are left out.

    Returns:
        The eigenvalues in falling order, and their vectors as rows.
    """
    axes = None
    if comm.rank == 0:
        values, vectors = np.linalg.eigh(gram)
        kept = np.flatnonzero(values > least * max(values[-1], 0))[::-1]
        axes = values[kept], vectors.T[kept]
    return comm.bcast(axes)
