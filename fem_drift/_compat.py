"""Every difference between DOLFINx 0.9, 0.10 and 0.11, and between builds of PETSc."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import mesh

from fem_drift._typing import Floats, Indices
from fem_drift.errors import InputError


def require_real_build() -> None:
    """Refuse a PETSc whose scalars are not real doubles."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            "PETSc must use real double precision, and this build uses "
            f"{np.dtype(PETSc.ScalarType)}. In the DOLFINx image run `source dolfinx-real-mode`; "
            "with pip install dolfinx-solver-real; with conda install 'petsc=*=real*'."
        )


def geometry_dofmap(domain: mesh.Mesh) -> Indices:
    """The geometry nodes of each cell. 0.11 keeps one map for each cell type."""
    geometry = domain.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def original_cell_index(domain: mesh.Mesh) -> Indices:
    """The place of each cell in the mesh's input. A submesh has none, for which 0.11 raises."""
    try:
        return np.asarray(domain.topology.original_cell_index, dtype=np.int64)
    except (RuntimeError, IndexError):
        return np.empty(0, dtype=np.int64)


def create_mesh(comm: MPI.Comm, cells: Indices, points: Floats, element: object) -> mesh.Mesh:
    """A mesh from arrays. 0.10 swapped two positional arguments, but kept their names."""
    # Without ghost cells, DOLFINx takes a vertex between two ranks for an end of an interval.
    ghosts = mesh.GhostMode.shared_facet
    try:
        partitioner = mesh.create_cell_partitioner(ghosts, 2)  # 0.11 asks for the cells at a facet
    except TypeError:
        partitioner = mesh.create_cell_partitioner(ghosts)
    if comm.size == 1:
        partitioner = None
    return mesh.create_mesh(
        comm, cells=cells, x=points, e=ufl.Mesh(element), partitioner=partitioner
    )


def solve_transposed(ksp: PETSc.KSP, sides: PETSc.Mat, answers: PETSc.Mat) -> None:
    """Solve Aᵀ x = b for each column; PETSc 3.22 cannot do all at once, while 3.25 can."""
    if PETSc.Sys.getVersion() >= (3, 25):
        ksp.matSolveTranspose(sides, answers)
        return
    side, answer = sides.createVecLeft(), answers.createVecLeft()
    for column, solution in zip(sides.getDenseArray().T, answers.getDenseArray().T):
        side.array[:] = column
        ksp.solveTranspose(side, answer)
        solution[:] = answer.array_r


def was_read(option: str) -> bool:
    """Whether PETSc has read an option in its database. An older petsc4py cannot tell."""
    database = PETSc.Options()
    return not hasattr(database, "used") or database.used(option)
