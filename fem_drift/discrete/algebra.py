"""PETSc matrices and solvers over NumPy arrays."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from fem_drift import _compat
from fem_drift._typing import Floats
from fem_drift.discrete.layout import Layout, Rows
from fem_drift.discrete.parallel import largest
from fem_drift.discrete.solver_options import (
    DIRECT,
    GMRES_TYPES,
    Options,
    chosen_options,
    default_options,
    report_unread,
    stepping_options,
)
from fem_drift.errors import InputError, SolveError, is_out_of_memory

__all__ = [
    "Operator",
    "Options",
    "Solver",
    "chosen_options",
    "columns_of",
    "default_options",
    "each_row",
    "free",
    "product",
    "rows_of",
    "stepping_options",
    "wrap",
]

_PREFIX = "fem_drift_"
# A sound solve leaves a backward error near its tolerance or near rounding, far below this.
_BACKWARD_ERROR = 1e-7
# PETSc's default takes the small pivots of a large contrast in D for zeros.
_ZERO_PIVOT = 1e-300
# Beyond this many right sides, one call for all of them is worth setting up dense matrices.
# MUMPS solves for a few in the time of one.
_MOST_SEPARATE_SOLVES = 8
# MUMPS's codes for a failed allocation, and for a limit on memory that is too low.
_MUMPS_NO_MEMORY = -5, -7, -13, -19


def wrap(comm: MPI.Comm, array: Floats) -> PETSc.Vec:
    """Return a vector that shares the array's memory."""
    return PETSc.Vec().createWithArray(array, comm=comm)


def columns_of(rows: Floats, comm: MPI.Comm = MPI.COMM_SELF) -> PETSc.Mat:
    """Return a dense matrix whose columns share the memory of an array's rows."""
    sizes = (rows.shape[1], None), (None, len(rows))
    return PETSc.Mat().createDense(sizes, array=rows.reshape(-1), comm=comm)


def free(*objects: PETSc.Object) -> None:
    """Free the memory of PETSc objects now. In parallel, petsc4py would put that off."""
    for each in objects:
        each.destroy()


class Operator:
    """A PETSc matrix, from the rows that this rank holds.

    Args:
        width: The number of unknowns on this rank. The default suits a square matrix.
    """

    def __init__(
        self, comm: MPI.Comm, rows: sparse.csr_array | Rows, width: int | None = None
    ) -> None:
        self.comm = comm
        self.shape = rows.shape[0], rows.shape[0] if width is None else width
        # SciPy may sort its indices in place, but a layout's pattern never changes.
        as_ours = np.asarray if isinstance(rows, Rows) else np.array
        self._pattern = as_ours(rows.indptr, PETSc.IntType), as_ours(rows.indices, PETSc.IntType)
        sizes = (self.shape[0], None), (self.shape[1], rows.shape[1])
        self.mat = PETSc.Mat().createAIJ(sizes, csr=(*self._pattern, rows.data), comm=comm)

    def update(self, entries: Floats) -> None:
        """Replace the entries, keeping the pattern."""
        self.mat.setValuesCSR(*self._pattern, entries)
        self.mat.assemble()

    def __matmul__(self, x: Floats) -> Floats:
        """Return the product with a vector, or with each row of an array."""
        return each_row(self.mat.mult, x, *self.work)

    def transposed(self, y: Floats) -> Floats:
        """Return the product of the transpose with a vector, or with each row of an array."""
        return each_row(self.mat.multTranspose, y, *self.work[::-1])

    @cached_property
    def work(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """A vector for x and one for A x, which all products and solves use in turn."""
        return self.mat.createVecs()


def product(layout: Layout, entries: Floats, rows: Floats) -> Floats:
    """Apply the matrix with these entries on a layout's pattern to each row of an array."""
    if layout.comm.size == 1:
        return (layout.matrix(entries) @ rows.T).T
    return Operator(layout.comm, layout.as_rows(entries)) @ rows


def each_row(operation: Any, rows: Floats, source: PETSc.Vec, target: PETSc.Vec) -> Floats:
    """Apply ``operation(source, target)`` to a vector, or to each row of an array."""
    results = np.empty((*rows.shape[:-1], target.local_size))
    target.zeroEntries()
    for row, result in zip(rows, results) if rows.ndim > 1 else [(rows, results)]:
        source.array_w[:] = row
        operation(source, target)
        result[:] = target.array_r
    return results


def rows_of(mat: PETSc.Mat) -> sparse.csr_array:
    """Return the rows of a PETSc matrix that this rank holds."""
    starts, columns, entries = mat.getValuesCSR()
    return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, mat.size[1]))


def _cause(error: PETSc.Error) -> str:
    """Return the last line of PETSc's trace, without the rank that it starts with."""
    return re.sub(r"^\[\d+\] ", "", str(error).splitlines()[-1]).rstrip(".")


class Solver:
    """Solves A x = b with a PETSc KSP, and raises a SolveError where PETSc would keep quiet.

    Args:
        rows: This rank's rows of A. They fix the pattern; ``factorise`` takes the entries.
        preconditioner: The rows of another matrix to build the preconditioner from.

    Attributes:
        scale: The factor on the stored matrix. PETSc's pivot tolerances are absolute, so
            entries are brought to order one whatever the units.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rows: sparse.csr_array | Rows,
        options: Options,
        preconditioner: sparse.csr_array | None = None,
    ) -> None:
        self.comm, self._options = comm, options
        self.scale = 1 / (largest(comm, np.abs(rows.data).max(initial=0)) or 1)
        self._system = Operator(comm, rows)
        self._guide = self._system if preconditioner is None else Operator(comm, preconditioner)
        self._residual = self._system.mat.createVecLeft()
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self._system.mat, self._guide.mat)
        self.ksp.setOptionsPrefix(_PREFIX)
        # Going through the options database would cost more than a small factorisation.
        self._unread, self._is_set_up = set(options), options == DIRECT
        if self._is_set_up:
            self.ksp.setType(DIRECT["ksp_type"])
            self.ksp.getPC().setType(DIRECT["pc_type"])
            if isinstance(rows, Rows) and rows.is_banded:
                self.ksp.getPC().setFactorOrdering("natural")
        else:
            with self._configured():
                self.ksp.setFromOptions()
        self.is_direct = self.ksp.getType() == "preonly"
        # Other methods update their residual by a recurrence, which can part from the true one.
        self._verifies_all = not self.is_direct and self.ksp.getType() not in GMRES_TYPES
        self.is_mumps = options.get("pc_factor_mat_solver_type") == "mumps"
        if self.ksp.getPC().getType() == "lu":
            self.ksp.getPC().setFactorPivot(zeropivot=_ZERO_PIVOT)

    @classmethod
    def of(cls, comm: MPI.Comm, rows: sparse.csr_array | Rows, options: Options) -> "Solver":
        """Return a factorised solver for one fixed matrix. The arguments are those of the class."""
        solver = cls(comm, rows, options)
        solver.factorise(rows.data)
        return solver

    @contextmanager
    def _configured(self) -> Iterator[None]:
        """Hold our options in PETSc's global database for no longer than it reads them."""
        database = PETSc.Options(_PREFIX)
        try:
            for key, value in self._options.items():
                database[key] = value
            yield
            self._unread = {key for key in self._unread if not _compat.was_read(_PREFIX + key)}
        except PETSc.Error as error:
            self._require_memory(error)
            raise SolveError(
                f"PETSc cannot set up a solver with {dict(self._options)}: {_cause(error)}. "
                "Check the PETSc options."
            ) from error
        finally:
            for key in self._options:
                del database[key]

    def factorise(self, entries: Floats, preconditioner: Floats | None = None) -> None:
        """Take new matrix entries, and build the factors or the preconditioner.

        Args:
            entries: This rank's entries of A, in the pattern of its rows.
            preconditioner: Those of the preconditioner's matrix, if the solver has one.

        Raises:
            SolveError: If PETSc cannot set up the solver with its options.
            MemoryError: If the factors do not fit in memory.
        """
        self._system.update(self.scale * entries)
        self._transpose: Solver | None = None
        self._norm = self._system.mat.norm(PETSc.NormType.INFINITY)
        if preconditioner is not None:
            self._guide.update(self.scale * preconditioner)
        self._set_up()

    def _set_up(self) -> None:
        if self._is_set_up and self.is_direct:
            return  # the next solve factorises, and reads no more options
        with self._configured():
            self.ksp.setUp()
            self.ksp.getPC().setUpOnBlocks()
        if not self._is_set_up:
            # A rank without a share of the coarsest level does not read that level's options.
            report_unread(self.ksp, set.intersection(*self.comm.allgather(self._unread)))
            self._unread, self._is_set_up = set(), True

    def apply(self, scaled_load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve for a right side that is already multiplied by ``scale``."""
        self._run(self.ksp.solve, scaled_load, solution)
        if self._verifies_all:
            self.verify(scaled_load, solution)

    def _run(self, solve: Callable[[Any, Any], None], scaled_load: Any, solution: Any) -> None:
        try:
            solve(scaled_load, solution)
        except PETSc.Error as error:  # no SolveError, after which callers try this KSP again
            self._require_memory(error)
            raise InputError(
                f"PETSc cannot solve with {dict(self._options)}: {_cause(error)}. "
                "Check the PETSc options."
            ) from error
        if self.ksp.getConvergedReason() < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            self._fail(f"PETSc reports {names.get(self.ksp.getConvergedReason())}")

    def verify(self, scaled_load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Raise a SolveError if the residual is large. PETSc calls even a NaN a success."""
        residual = self._residual
        self._system.mat.mult(solution, residual)
        residual.axpy(-1, scaled_load)
        size = self._norm * solution.norm() + scaled_load.norm()
        if not residual.norm() <= _BACKWARD_ERROR * size < np.inf:
            self._fail("its answer does not satisfy the equations")

    def solve(self, load: Floats) -> Floats:
        """Solve A x = b.

        Args:
            load: This rank's part of b, or an array with one such part in each row.

        Returns:
            This rank's part of x, in the shape of ``load``.

        Raises:
            SolveError: If the solver fails, or its answer does not satisfy the equations.
        """
        return self.solve_scaled(self.scale * load)

    def solve_scaled(self, load: Floats) -> Floats:
        """Solve as ``solve`` does, for loads that are already multiplied by ``scale``."""
        count = len(load) if load.ndim > 1 else 1
        is_many = count > _MOST_SEPARATE_SOLVES and self.comm.size == 1
        if self.is_direct and (is_many or (self.is_mumps and count > 1)):
            load, solutions = np.ascontiguousarray(load), np.empty(load.shape)
            blocks = columns_of(load, self.comm), columns_of(solutions, self.comm)
            self._run(self.ksp.matSolve, *blocks)
            firsts = wrap(self.comm, load[0]), wrap(self.comm, solutions[0])
            self.verify(*firsts)
            free(*blocks, *firsts)
            return solutions
        unverified = [self.verify]

        def solve_one(scaled_load: PETSc.Vec, solution: PETSc.Vec) -> None:
            self.apply(scaled_load, solution)
            while unverified:
                unverified.pop()(scaled_load, solution)

        return each_row(solve_one, load, *self._system.work)

    def solve_transposed(self, load: Floats) -> Floats:
        """Solve with the transpose of the stored matrix, which is ``scale`` times A.

        Raises:
            SolveError: If the solver fails.
        """
        if self.is_direct:
            return each_row(partial(self._run, self.ksp.solveTranspose), load, *self._system.work)
        if self._transpose is None:  # not every preconditioner has a transpose
            transpose = self._system.mat.transpose(PETSc.Mat())
            self._transpose = Solver.of(self.comm, rows_of(transpose), self._options)
            free(transpose)
        return self._transpose.solve(load)

    def _require_memory(self, error: PETSc.Error | None = None) -> None:
        """Raise a MemoryError if that is why PETSc failed. A smaller step would not mend it."""
        pc = self.ksp.getPC()
        has_run_out = pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
        if has_run_out and self.is_mumps:  # PETSc says the same of a workspace that pivots outgrew
            has_run_out = pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_NO_MEMORY
        if has_run_out or is_out_of_memory(error):
            raise MemoryError("PETSc's solver does not fit in memory. Use fewer cells.") from error

    def _fail(self, cause: str) -> None:
        self._require_memory()
        raise SolveError(
            f"a linear solve failed: {cause}. Check the units of the coefficients, use a finer "
            "mesh if the drift is strong, or pass other PETSc options."
        )
