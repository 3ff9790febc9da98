"""Which unknowns of a space this rank computes with.

In 2-D and 3-D those are the ones that it owns. On an interval a whole sparse solve costs less than
one message, so assembly stays distributed but every rank receives all rows and solves alone.

Vectors are NumPy arrays over these unknowns. Matrices are SciPy CSR arrays with these rows and
global columns, and become PETSc matrices to be applied or solved with.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.discrete import parallel

#: DOLFINx numbers an interval so that no entry lies further from the diagonal than this.
_NARROW_BAND = 4

_lasting_comms: list[MPI.Comm] = []


def _lasting(comm: MPI.Comm) -> MPI.Comm:
    """Return a duplicate of a communicator that outlives the meshes, one for each group.

    petsc4py frees parallel objects late. On a mesh's own communicator they could outlive it, and
    each would then hold on to one of MPI's 2,000 or so contexts for good.
    """
    for known in _lasting_comms:
        if MPI.Comm.Compare(known, comm) == MPI.CONGRUENT:
            return known
    _lasting_comms.append(comm.Dup())
    return _lasting_comms[-1]


class Rows(NamedTuple):
    """The arrays of a CSR matrix, for PETSc. SciPy's checks cost more than a small solve."""

    data: Floats
    indices: Indices
    indptr: Indices
    shape: tuple[int, int]
    is_banded: bool


class Layout:
    """Assembly into, and conversion from, this rank's share of a function space.

    Attributes:
        comm: The ranks over which the unknowns are spread.
        size: The number of unknowns here.
        first: The global index of the first one.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V = V
        domain, index_map = V.mesh, V.dofmap.index_map
        self.block = V.dofmap.index_map_bs
        self.global_size = self.block * index_map.size_global
        start, stop = (self.block * i for i in index_map.local_range)
        self._owned = stop - start
        self._has_ghosts = domain.comm.size > 1
        self._replicated = domain.topology.dim == 1 and domain.comm.size > 1
        if self._replicated or domain.comm.size == 1:
            self.comm: MPI.Comm = MPI.COMM_SELF
            self.first, self.size, self._mine = 0, self.global_size, slice(start, stop)
        else:
            self.comm = _lasting(domain.comm)
            self.first, self.size, self._mine = start, self._owned, slice(None)
        self._assembled: la.MatrixCSR | None = None

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Surround a public call."""
        with parallel.one_blas_thread():
            yield
        self.collect_garbage()

    def collect_garbage(self) -> None:
        """Free the parallel PETSc objects that are out of use, which takes all ranks."""
        if self.comm.size > 1:
            PETSc.garbage_cleanup(self.comm)

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """Turn the rows that each rank owns into this layout's, which on an interval are all."""
        return parallel.joined(self.V.mesh.comm, owned) if self._replicated else owned

    def values(self, function: fem.Function) -> Floats:
        """Return a copy of a function's unknowns."""
        return self.spread(function.x.array[: self._owned].copy())

    def function(self, values: Floats, name: str = "f") -> fem.Function:
        """Return a new function with these unknowns."""
        function = self._blank.copy()
        function.name = name
        self.assign(function, values)
        return function

    @cached_property
    def _blank(self) -> fem.Function:
        """A function to copy. Copies share its communicators, where new ones would take two."""
        return fem.Function(self.V)

    def assign(self, function: fem.Function, values: Floats) -> None:
        """Set a function's unknowns, ghosts included."""
        function.x.array[: self._owned] = values[self._mine]
        if self._has_ghosts:
            function.x.scatter_forward()

    def mask(self, dofs: Indices) -> Mask:
        """Return a mask over the unknowns that marks every component at some local nodes."""
        marked = np.zeros((self._owned // self.block, self.block), dtype=bool)
        marked[dofs[dofs < len(marked)]] = True
        return self.spread(marked.ravel())

    @cached_property
    def points(self) -> Floats:
        """The position of each unknown: (unknown, axis)."""
        nodes = self.V.tabulate_dof_coordinates()[:, : self.V.mesh.geometry.dim]
        return self.spread(np.repeat(nodes[: self._owned // self.block], self.block, axis=0))

    @cached_property
    def _scratch(self) -> la.Vector:
        return la.vector(self.V.dofmap.index_map, self.block)

    def accumulate(self, dofs: Indices, contributions: Floats) -> Floats:
        """Sum contributions to local unknowns, ghosts included, into a vector.

        Args:
            dofs: Local indices, which may repeat.
            contributions: One number for each index.

        Returns:
            The sums over all ranks, for this layout's unknowns.
        """
        array = self._scratch.array
        array[:] = np.bincount(dofs.ravel(), contributions.ravel(), len(array))
        return self._collect()

    def vector(self, form: fem.Form) -> Floats:
        """Assemble a linear form."""
        self._scratch.array[:] = 0
        fem.assemble_vector(self._scratch.array, form)
        return self._collect()

    def _collect(self) -> Floats:
        if self._has_ghosts:
            self._scratch.scatter_reverse(la.InsertMode.add)
        return self.spread(self._scratch.array[: self._owned].copy())

    def entries(self, form: fem.Form) -> Floats:
        """Assemble a bilinear form over cells. All such forms share one sparsity pattern."""
        if self._assembled is None:
            self._assembled = fem.create_matrix(form)
            self._read_pattern(self._assembled)
        self._assembled.data[:] = 0
        fem.assemble_matrix(self._assembled, form)
        return self._collect_entries(self._assembled)

    def _collect_entries(self, assembled: la.MatrixCSR) -> Floats:
        if self._has_ghosts:
            assembled.scatter_reverse()
        owned = assembled.data[: self._owned_entries]
        return self.spread(owned.copy() if self.block == 1 else owned[self._order])

    def accumulate_entries(self, dofs: Indices, blocks: Floats) -> Floats:
        """Sum matrices (k, i, j), each over the local unknowns ``dofs[k]`` of one cell."""
        assembled = self._assembled
        assert assembled is not None, "a form over cells sets the pattern"
        rows, columns = dofs[:, :, None].astype(np.int64), dofs[:, None, :]
        places = np.searchsorted(self._entry_keys, (rows << 32 | columns).ravel())
        assembled.data[:] = np.bincount(places, blocks.ravel(), len(assembled.data))
        return self._collect_entries(assembled)

    @cached_property
    def _entry_keys(self) -> Indices:
        """Each entry's local row and column as one number. DOLFINx keeps them in rising order."""
        assert self._assembled is not None
        counts = np.diff(self._assembled.indptr)
        rows = np.repeat(np.arange(len(counts), dtype=np.int64), counts)
        return rows << 32 | self._assembled.indices

    def _read_pattern(self, assembled: la.MatrixCSR) -> None:
        starts = assembled.indptr[: self._owned // self.block + 1]
        columns = assembled.index_map(1).local_to_global(assembled.indices[: starts[-1]])
        self._owned_entries = len(columns) * self.block**2
        if self.block > 1:
            blocks = np.arange(self._owned_entries).reshape(-1, self.block, self.block)
            shape = self._owned, self.global_size
            unrolled = sparse.bsr_array((blocks, columns, starts), shape=shape).tocsr()
            self._order, columns, starts = unrolled.data, unrolled.indices, unrolled.indptr
        counts = self.spread(np.diff(starts))
        self.columns = self.spread(columns).astype(PETSc.IntType)
        self.starts = np.concatenate([[0], np.cumsum(counts)]).astype(PETSc.IntType)
        self.rows = np.repeat(np.arange(self.size, dtype=PETSc.IntType), counts)
        self._is_banded = bool(np.abs(self.columns - self.rows).max(initial=0) <= _NARROW_BAND)
        self.diagonal = np.flatnonzero(self.columns == self.rows + self.first)

    def matrix(self, entries: Floats) -> sparse.csr_array:
        """Return the matrix with these entries on the shared pattern."""
        shape = self.size, self.global_size
        return sparse.csr_array((entries, self.columns.copy(), self.starts), shape=shape)

    def as_rows(self, entries: Floats) -> Rows:
        """Return the matrix with these entries as an ``Operator`` or a ``Solver`` takes it."""
        shape = self.size, self.global_size
        return Rows(entries, self.columns, self.starts, shape, self._is_banded)

    def fetch(self, values: Floats | Mask, indices: Indices) -> Floats:
        """Collect entries of a vector from whichever rank holds them. All ranks must call.

        Args:
            values: This rank's part of the vector.
            indices: The global indices that this rank wants.

        Returns:
            The entries at those indices.
        """
        if self.comm.size == 1:
            return values[indices].astype(float)
        source = PETSc.Vec().createWithArray(values.astype(float), comm=self.comm)
        target = PETSc.Vec().createSeq(len(indices), comm=MPI.COMM_SELF)
        wanted = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        PETSc.Scatter().create(source, wanted, target, None).scatter(source, target)
        return target.array.copy()

    def dot(self, left: Floats, right: Floats) -> Floats:
        """Return ``left @ right``, where the contracted axis runs over this layout's ranks."""
        return parallel.total(self.comm, left @ right)

    def max(self, values: Floats) -> float:
        """Return the largest entry on any rank."""
        return float(parallel.largest(self.comm, values.max(initial=-np.inf)))
