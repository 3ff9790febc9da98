"""Many right sides at once, and tall matrices whose rows are spread over the ranks."""

from collections.abc import Iterator
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.linalg import lapack

from fem_drift import _compat
from fem_drift._typing import Floats
from fem_drift.discrete.algebra import Solver
from fem_drift.discrete.parallel import joined

#: Enough right sides for a factorisation's dense kernels, and few enough to take little memory.
_BLOCK = 64
#: The columns that a QR factorisation takes at once: LAPACK's own default.
_PANEL = 32


def blocks(count: int) -> Iterator[slice]:
    """Slices that cover so many right sides."""
    return (slice(first, first + _BLOCK) for first in range(0, count, _BLOCK))


def solve_rows(solver: Solver, loads: Floats, transposed: bool = False) -> Floats:
    """Solve for each row of an array, on any number of ranks."""
    solver.solve(loads[0])  # it raises if the factors are unsound, which the block solve would not
    solve = partial(_compat.solve_transposed, solver.ksp) if transposed else solver.ksp.matSolve
    solutions = np.empty(loads.shape)
    for block in blocks(len(loads)):
        scaled = np.ascontiguousarray(solver.scale * loads[block])
        sides, answers = (_as_columns(solver.comm, rows) for rows in (scaled, solutions[block]))
        solve(sides, answers)
        sides.destroy()
        answers.destroy()
    return solutions


def _as_columns(comm: MPI.Comm, rows: Floats) -> PETSc.Mat:
    sizes = (rows.shape[1], None), (None, len(rows))
    return PETSc.Mat().createDense(sizes, array=rows.reshape(-1), comm=comm)


def triangular_factor(comm: MPI.Comm, rows: Floats) -> Floats:
    """R of a tall QR factorisation (Demmel, Grigori, Hoemmen and Langou), on every rank."""
    own = _triangle(rows) if len(rows) else rows
    return own if comm.size == 1 else _triangle(joined(comm, own))


def _triangle(rows: Floats) -> Floats:
    """By LAPACK's recursive QR, which on tall matrices takes half the time of NumPy's."""
    size = min(rows.shape)
    return np.triu(lapack.dgeqrt(min(size, _PANEL), rows)[0][:size])


def principal_axes(comm: MPI.Comm, gram: Floats, least: float) -> tuple[Floats, Floats]:
    """The eigenvalues above a share of the largest, falling, and their vectors as rows.

    The first rank decides for all, so that no rounding lets them differ in a sign or in number.
    """
    axes = None
    if comm.rank == 0:
        values, vectors = np.linalg.eigh(gram)
        kept = np.flatnonzero(values > least * max(values[-1], 0))[::-1]
        axes = values[kept], vectors.T[kept]
    return comm.bcast(axes)
