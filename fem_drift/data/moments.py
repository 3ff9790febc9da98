"""Sum the products of the basis functions and the samples, cell by cell, in one pass."""

import logging
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.data.samples import Source
from fem_drift.discrete import geometry, parallel
from fem_drift.discrete.locate import Locator
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError

logger = logging.getLogger(__name__)

_LINE_BLOCK = 1 << 15  # its products stay in the processor's cache
MESH_BLOCK = 1 << 17


class Moments(NamedTuple):
    """Σ a aᵀ over each cell's samples, for a = (φ₁, …, φₖ, y − offset).

    Attributes:
        sums: (weighting, cell, k + 1, k + 1): plain, then by 1/σ² if each sample has its own σ.
        dofs: The global unknowns of each cell.
        names: A number for each cell that no partition changes.
    """

    sums: Floats
    dofs: Indices
    names: Indices


def take_moments(space: Space, source: Source, offset: float, weighted: bool) -> Moments:
    """Read every sample once, and refuse any outside the domain."""
    logger.info("Reading %s samples", f"{source.rows:,}")
    take = _on_line if space.dimension == 1 else _on_mesh
    return take(space, source, offset, 1 + weighted)


def require_inside(space: Space, source: Source, lower: Floats, upper: Floats) -> None:
    """Refuse samples whose range exceeds the mesh's by more than printed digits explain."""
    slack = 1e-6 * space.length + space.rounding
    if space.dimension > 1:
        slack += 0.25 * space.cell_size
    if np.any(lower < space.lower - slack) or np.any(upper > space.upper + slack):
        raise InputError(
            f"{source.origin.prefix}the samples span {_box(lower, upper)}, but the domain is "
            f"{_box(space.lower, space.upper)}. Check that both use the same units and that the "
            "right columns are read, or change the domain."
        )


def _box(lower: Floats, upper: Floats) -> str:
    return " × ".join(f"[{a:.10g}, {b:.10g}]" for a, b in zip(lower, upper))


def _weightings(sigma: Floats | None) -> list[Floats | None]:
    return [None] if sigma is None else [None, sigma**-2]


def _on_line(space: Space, source: Source, offset: float, weightings: int) -> Moments:
    line, size = space.line, space.degree + 1
    powers = 2 * size - 1
    # Rows of the products: 1, ξ, ξ², …; then y, y ξ, …; then y².
    sums = np.zeros((weightings, powers + size + 1, len(line.widths)))
    buffer = np.ones((powers + size + 1, _LINE_BLOCK))
    lower, upper = np.inf, -np.inf
    with parallel.collectively(space.comm), np.errstate(all="ignore"):
        for block in source.share(_LINE_BLOCK):
            if not len(block.y):
                continue
            lower, upper = min(lower, block.x.min()), max(upper, block.x.max())
            cells, local = line.locate(block.x[:, 0])
            y, sigma = block.y - offset, block.sigma
            # The narrowest type gets NumPy's radix sort, and "clip" spares its bounds checks.
            cells = cells.astype(np.min_scalar_type(len(line.widths)))
            if np.any(cells[1:] < cells[:-1]):
                order = np.argsort(cells, kind="stable")
                cells = cells.take(order, mode="clip")
                local, y = local.take(order, mode="clip"), y.take(order, mode="clip")
                sigma = None if sigma is None else sigma.take(order)
            starts = np.flatnonzero(cells[1:] != cells[:-1]) + 1
            starts = np.concatenate([[0], starts])
            products = buffer[:, : len(y)]
            products[1], products[powers] = local, y
            for k in range(2, powers):
                np.multiply(products[k - 1], local, out=products[k])
            np.multiply(products[1:size], y, out=products[powers + 1 : -1])
            np.multiply(y, y, out=products[-1])
            for total, weights in zip(sums, _weightings(sigma)):
                terms = products if weights is None else products * weights
                total[:, cells[starts]] += np.add.reduceat(terms, starts, axis=1)
    lower, upper = parallel.smallest(space.comm, lower), parallel.largest(space.comm, upper)
    require_inside(space, source, np.array([lower]), np.array([upper]))

    row = np.full((size + 1, size + 1), powers + size)
    row[:size, :size] = np.add.outer(np.arange(size), np.arange(size))
    row[size, :size] = row[:size, size] = powers + np.arange(size)
    monomial = np.moveaxis(parallel.total(space.comm, sums), 1, 2)[..., row]
    change = np.eye(size + 1)
    change[:size, :size] = line.to_nodal
    return Moments(change @ monomial @ change.T, line.cell_dofs, np.arange(len(line.widths)))


def _on_mesh(space: Space, source: Source, offset: float, weightings: int) -> Moments:
    cell_dofs = space.V.dofmap.list[: space.owned_cells]
    size = cell_dofs.shape[1] + 1
    sums = np.zeros((weightings, space.owned_cells, size, size))
    locate, strays = Locator(space), []
    lower, upper = np.full(space.dimension, np.inf), np.full(space.dimension, -np.inf)
    for block in source.everything(MESH_BLOCK):
        lower = np.minimum(lower, block.x.min(axis=0, initial=np.inf))
        upper = np.maximum(upper, block.x.max(axis=0, initial=-np.inf))
        found = locate(block.x, slack=0.25)
        strays += [(found.lost.sum(), block.x[found.lost][0])] if found.lost.any() else []
        mine = block.take(found.points)
        factors = np.column_stack([geometry.basis(space.V, found.reference), mine.y - offset])
        cells, rows = np.unique(found.cells, return_inverse=True)
        shape = len(cells), len(rows)
        by_cell = sparse.csc_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), shape)
        for total, weights in zip(sums, _weightings(mine.sigma)):
            for i, factor in enumerate(factors.T):
                by_cell.data[:] = factor if weights is None else factor * weights
                total[cells, i] += by_cell @ factors
    require_inside(space, source, lower, upper)
    if strays:
        raise InputError(
            f"{source.origin.prefix}{sum(count for count, _ in strays):,} samples lie outside the "
            f"mesh, such as the one at {geometry.describe_point(strays[0][1])}. Drop them, or "
            "check that the mesh is the right one."
        )
    dofs = space.V.dofmap.index_map.local_to_global(cell_dofs.ravel()).reshape(cell_dofs.shape)
    names = geometry.cell_names(space.mesh)[: space.owned_cells]
    return Moments(sums, dofs, names)
