"""PETSc matrices and solvers over NumPy arrays."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.discrete.layout import Layout
from fem_drift.errors import InputError, SolveError
from fem_drift.parallel import largest

Options = Mapping[str, Any]

# Unknowns up to which a factorisation is the faster choice, by dimension. A forward solve reuses
# it dozens of times, which is why it wins for so long in 2-D.
_DIRECT_LIMIT = {1: np.inf, 2: 1_500_000, 3: 50_000}
_DIRECT_LIMIT_FOR_MASS = 5_000
# PETSc's own serial LU factorises slower than MUMPS, but solves four times as fast.
_OWN_LU_LIMIT = {1: np.inf, 2: 250_000, 3: 4_000}
_KRYLOV = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_rtol": 1e-11,
    "ksp_max_it": 1000,
    "ksp_gmres_restart": 60,
}
_MULTIGRID = {
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_RECYCLING = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,64"}
_BACKWARD_ERROR = 1e-7


def default_options(layout: Layout, mass_like: bool = False) -> dict[str, Any]:
    """PETSc options that suit a system's size: direct when small, else Krylov with multigrid."""
    dimension = layout.V.mesh.topology.dim
    limit = _DIRECT_LIMIT_FOR_MASS if mass_like and dimension > 1 else _DIRECT_LIMIT[dimension]
    direct = {"ksp_type": "preonly", "pc_type": "lu"}
    if layout.global_size <= limit:
        if layout.comm.size == 1 and layout.global_size <= _OWN_LU_LIMIT[dimension]:
            return direct
        for package in ("mumps", "superlu_dist"):
            if PETSc.Sys.hasExternalPackage(package):
                return direct | {"pc_factor_mat_solver_type": package}
    return _KRYLOV | ({"pc_type": "bjacobi"} if mass_like else _MULTIGRID)


def chosen_options(layout: Layout, wishes: Options | None) -> dict[str, Any]:
    """The defaults with a user's options on top. Naming a preconditioner selects its family."""
    if wishes is not None and not isinstance(wishes, Mapping):
        raise InputError("petsc_options must be a dictionary, such as {'pc_type': 'gamg'}.")
    wishes = {str(key).lstrip("-"): value for key, value in (wishes or {}).items()}
    if "pc_type" not in wishes:
        options = default_options(layout) | wishes
    else:
        is_direct = wishes["pc_type"] == "lu"
        options = ({"ksp_type": "preonly"} if is_direct else _KRYLOV | _MULTIGRID) | wishes
    if options["ksp_type"] == "preonly":
        return options
    return {"ksp_rtol": _KRYLOV["ksp_rtol"]} | options


def stepping_options(layout: Layout, wishes: Options | None, is_even: bool) -> dict[str, Any]:
    """``chosen_options`` for the stages of a time scheme.

    Their right sides span only a few dozen directions, so most stages are a combination of earlier
    ones. PETSc finds it as an initial guess, and solves only if its residual is too large.

    Args:
        is_even: Whether the rows are of like size, so that a small residual means a small error.
    """
    options = chosen_options(layout, wishes)
    if options["ksp_type"] != "preonly":
        if options["ksp_type"] == "gmres" and not is_even and "ksp_pc_side" not in (wishes or {}):
            options["ksp_pc_side"] = "left"  # its residual is close to the error
        return _RECYCLING | options
    is_own_lu = "pc_factor_mat_solver_type" not in options  # it solves faster than it guesses
    if wishes or not is_even or is_own_lu:
        return options
    above_rounding = max(1e-11, 1e-16 * layout.global_size)
    return options | _RECYCLING | {"ksp_type": "fgmres", "ksp_rtol": above_rounding}


def wrap(comm: MPI.Comm, array: Floats) -> PETSc.Vec:
    """A vector that shares the array's memory."""
    return PETSc.Vec().createWithArray(array, comm=comm)


def columns_of(rows: Floats) -> PETSc.Mat:
    """A dense matrix on this rank whose columns share the memory of an array's rows."""
    return PETSc.Mat().createDense(rows.shape[::-1], array=rows.reshape(-1), comm=MPI.COMM_SELF)


class Operator:
    """A PETSc matrix, from the rows that this rank holds.

    Args:
        width: The number of unknowns on this rank. The default suits a square matrix.
    """

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array, width: int | None = None) -> None:
        self.comm = comm
        self.shape = rows.shape[0], rows.shape[0] if width is None else width
        self._pattern = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType)
        sizes = (self.shape[0], None), (self.shape[1], rows.shape[1])
        self.mat = PETSc.Mat().createAIJ(sizes, csr=(*self._pattern, rows.data), comm=comm)

    def update(self, entries: Floats) -> None:
        """Replace the entries, keeping the pattern."""
        self.mat.setValuesCSR(*self._pattern, entries)
        self.mat.assemble()

    def __matmul__(self, x: Floats) -> Floats:
        """The product with a vector, or with each row of an array."""
        return _each_row(self.comm, self.mat.mult, x, self.shape[0])

    def transposed(self, y: Floats) -> Floats:
        """The product of the transpose with a vector, or with each row of an array."""
        return _each_row(self.comm, self.mat.multTranspose, y, self.shape[1])


def _each_row(comm: MPI.Comm, operation: Any, rows: Floats, length: int) -> Floats:
    source, target = np.zeros(rows.shape[-1]), np.zeros(length)
    vectors = wrap(comm, source), wrap(comm, target)
    results = np.empty((*rows.shape[:-1], length))
    for row, result in zip(np.atleast_2d(rows), np.atleast_2d(results)):
        vectors[0].array[:] = row
        operation(*vectors)
        result[:] = target
    return results


def rows_of(mat: PETSc.Mat) -> sparse.csr_array:
    """The rows of a PETSc matrix that this rank holds."""
    starts, columns, entries = mat.getValuesCSR()
    return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, mat.size[1]))


class Solver:
    """A KSP that raises when it fails.

    Attributes:
        scale: The factor on the stored matrix. PETSc's pivot tolerances are absolute, so
            entries are brought to order one whatever the units.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rows: sparse.csr_array,
        options: Options,
        preconditioner: sparse.csr_array | None = None,
    ) -> None:
        self.comm, self._options = comm, options
        self.scale = 1 / (largest(comm, np.abs(rows.data).max(initial=0)) or 1)
        self._system = Operator(comm, rows)
        self._guide = self._system if preconditioner is None else Operator(comm, preconditioner)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self._system.mat, self._guide.mat)
        self.ksp.setOptionsPrefix("fem_drift_")
        with self._configured():
            self.ksp.setFromOptions()
        self.is_direct = self.ksp.getType() == "preonly"
        if self.ksp.getPC().getType() == "lu":
            self.ksp.getPC().setFactorPivot(zeropivot=1e-300)

    @classmethod
    def of(cls, comm: MPI.Comm, rows: sparse.csr_array, options: Options) -> "Solver":
        """A solver for one fixed matrix, ready to use."""
        solver = cls(comm, rows, options)
        solver.factorise(rows.data)
        return solver

    @contextmanager
    def _configured(self) -> Iterator[None]:
        """Hold our options in PETSc's global database for no longer than it reads them."""
        database = PETSc.Options(self.ksp.getOptionsPrefix())
        try:
            for key, value in self._options.items():
                database[key] = value
            yield
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].removeprefix("[0] ")
            raise SolveError(
                f"PETSc cannot set up a solver with {dict(self._options)}: {cause}. "
                "Check the PETSc options."
            ) from error
        finally:
            for key in self._options:
                del database[key]

    def factorise(self, entries: Floats, preconditioner: Floats | None = None) -> None:
        """Take new matrix entries, and build the factors or the preconditioner."""
        self._system.update(self.scale * entries)
        if preconditioner is not None:
            self._guide.update(self.scale * preconditioner)
        with self._configured():
            self.ksp.setUp()
            self.ksp.getPC().setUpOnBlocks()

    def apply(self, scaled_load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve for a right side that is already multiplied by ``scale``."""
        self.ksp.solve(scaled_load, solution)
        if self.ksp.getConvergedReason() < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            self._fail(f"PETSc reports {names.get(self.ksp.getConvergedReason())}")

    def verify(self, scaled_load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Check the residual: PETSc calls an unstable factorisation or a NaN a success."""
        residual = scaled_load.duplicate()
        self._system.mat.mult(solution, residual)
        residual.axpy(-1, scaled_load)
        size = self._system.mat.norm(PETSc.NormType.INFINITY) * solution.norm() + scaled_load.norm()
        if not residual.norm() <= _BACKWARD_ERROR * size < np.inf:
            self._fail("its answer does not satisfy the equations")

    def solve(self, load: Floats) -> Floats:
        """Solve for a vector, or for each row of an array."""
        if self.is_direct and self.comm.size == 1 and load.size > 8 * load.shape[-1]:
            self.solve(load[0])
            solutions = np.empty(load.shape)
            self.ksp.matSolve(columns_of(self.scale * load), columns_of(solutions))
            return solutions
        unverified = [self.verify]

        def solve_one(scaled_load: PETSc.Vec, solution: PETSc.Vec) -> None:
            self.apply(scaled_load, solution)
            while unverified:
                unverified.pop()(scaled_load, solution)

        return _each_row(self.comm, solve_one, self.scale * load, load.shape[-1])

    def _fail(self, cause: str) -> None:
        raise SolveError(
            f"a linear solve failed: {cause}. Check the units of the coefficients, use a finer "
            "mesh if the drift is strong, or pass other PETSc options."
        )
