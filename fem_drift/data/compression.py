"""Compress the least-squares problem of any number of samples into a few rows for each cell."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.data.moments import Moments
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Operator
from fem_drift.discrete.space import Space

#: Eigenvalues and sums of squares below these shares of the largest are rounding errors.
_RANK_CUTOFF, _CANCELLED = 1e-12, 1e-14


@dataclass(frozen=True, eq=False)
class Compressed:
    """A few rows that stand for all samples:  Σ wᵢ (u(xᵢ) − yᵢ)² = |R (u − offset) − d|² + floor.

    The weights w average one. Each cell with samples has as many rows as unknowns.

    Attributes:
        names: A number for each row that no partition changes.
        cells: The same for its cell. On a line they rise from left to right.
        sigma: The σ of a sample of weight one, where each sample has its own.
    """

    rows: Operator
    target: Floats
    offset: float
    floor: float
    count: int
    names: Indices
    cells: Indices
    sigma: float | None = None

    def residual(self, profile: Floats) -> Floats:
        """d − R (u − offset)."""
        return self.target - self.rows @ (profile - self.offset)

    def squares(self, residual: Floats) -> float:
        """Return the weighted sum of squares over all samples, from a compressed residual."""
        return float(parallel.total(self.rows.comm, residual @ residual)) + self.floor

    @classmethod
    def of_nodes(cls, space: Space, values: Floats, known: Mask) -> "Compressed":
        """Make the problem that has one exact sample at each known node."""
        layout, nodes = space.layout, np.flatnonzero(known)
        entries = np.ones(len(nodes)), nodes + layout.first, np.arange(len(nodes) + 1)
        rows = sparse.csr_array(entries, shape=(len(nodes), layout.global_size))
        count = int(parallel.total(layout.comm, len(nodes)))
        offset = float(parallel.total(layout.comm, values[nodes].sum())) / count
        operator = Operator(layout.comm, rows, layout.size)
        names = nodes + layout.first
        return cls(operator, values[nodes] - offset, offset, 0.0, count, names, names)


def total_weight(space: Space, sums: Floats) -> float:
    """Sum the samples' weights from their moments, since the basis functions sum to one."""
    return float(parallel.total(space.layout.comm, sums[:, :-1, :-1].sum()))


def compress(
    space: Space, moments: Moments, weighting: int, offset: float, noise: float
) -> Compressed:
    """Take the square root of each cell's normal equations.

    Args:
        weighting: Which of the sums to use.
        noise: A rough σ, for when the floor is lost to cancellation.
    """
    layout, sums = space.layout, moments.sums[weighting]
    count = round(total_weight(space, moments.sums[0]))
    mean_weight = total_weight(space, sums) / count
    occupied = np.flatnonzero(sums[:, :-1, :-1].any(axis=(1, 2)))
    sums, size = sums[occupied] / mean_weight, sums.shape[1] - 1
    eigenvalues, vectors = np.linalg.eigh(sums[:, :-1, :-1])
    spanned = eigenvalues > _RANK_CUTOFF * eigenvalues[:, -1:]
    roots = np.sqrt(np.where(spanned, eigenvalues, 1))
    # The symmetric root is unique, so a row means the same under every partition.
    blocks = (vectors * (spanned * roots)[:, None]) @ vectors.swapaxes(1, 2)
    along = np.einsum("cij,ci->cj", vectors, sums[:, :-1, -1]) * spanned / roots
    target = np.einsum("cij,cj->ci", vectors, along).ravel()
    local = np.array([sums[:, -1, -1].sum(), target @ target, spanned.sum()])
    squares, explained, rank = parallel.total(layout.comm, local)
    floor = squares - explained
    if floor < _CANCELLED * squares:
        floor = min((count - rank) * noise**2, _CANCELLED * squares)

    columns = np.repeat(moments.dofs[occupied], size, axis=0).ravel()
    entries = blocks.ravel(), columns, np.arange(0, blocks.size + 1, size)
    rows = sparse.csr_array(entries, shape=(len(target), layout.global_size))
    names = (moments.names[occupied, None] * size + np.arange(size)).ravel()
    operator = Operator(layout.comm, rows, layout.size)
    return Compressed(
        operator, target, offset, floor, count, names, names // size, mean_weight**-0.5
    )
