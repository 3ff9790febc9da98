"""Close a system where a fixed boundary value leaves the flux, and so an equation, unknown."""

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Mask
from fem_drift.discrete.algebra import Operator, rows_of
from fem_drift.discrete.layout import Layout, Rows
from fem_drift.discrete.parallel import anywhere
from fem_drift.errors import InputError

# Rings of cells to search for free unknowns. Only a sliver of a domain has none that near.
_MOST_RINGS = 5
# A direction with under this share of the neighbours' variance is one that they do not span.
_UNSPANNED = 1e-4


def continued(layout: Layout, entries: Floats, fixed: Mask) -> sparse.csr_array | Rows:
    """Replace the rows of ``fixed`` unknowns by: continue the nearby free ones linearly.

    The new rows have a zero right side.
    """
    if not anywhere(layout.comm, fixed.any()):
        return layout.as_rows(entries)
    rows = np.flatnonzero(fixed)
    owner, columns = _free_neighbours(layout, fixed)
    offsets = np.column_stack([layout.fetch(x, columns) for x in layout.points.T])
    weights = _affine_fit_at_origin(owner, offsets - layout.points[rows[owner]], len(rows))
    diagonal = entries[layout.diagonal]
    kept = ~fixed[layout.rows]
    values = np.concatenate([entries[kept], diagonal[rows], -diagonal[rows[owner]] * weights])
    at_rows = np.concatenate([layout.rows[kept], rows, rows[owner]])
    at_columns = np.concatenate([layout.columns[kept], rows + layout.first, columns])
    shape = layout.size, layout.global_size
    return sparse.csr_array((values, (at_rows, at_columns)), shape=shape)


def _free_neighbours(layout: Layout, fixed: Mask) -> tuple[np.ndarray, np.ndarray]:
    """Pair each fixed unknown, by its place among those, with free ones two or more cells away."""
    rows = np.flatnonzero(fixed)
    same_component = layout.rows % layout.block == layout.columns % layout.block
    adjacency = layout.matrix(same_component.astype(float))
    step = Operator(layout.comm, adjacency).mat
    patch = Operator(layout.comm, adjacency[rows], layout.size).mat
    pairs = np.empty((2, 0), dtype=np.int64)
    for _ in range(_MOST_RINGS - 1):
        patch = patch.matMult(step)
        reached = rows_of(patch).tocoo()
        is_free = layout.fetch(~fixed, reached.col) > 0
        new = is_free & (reached.data > 0) & ~np.isin(reached.row, pairs[0])
        pairs = np.hstack([pairs, [reached.row[new], reached.col[new]]])
        if not anywhere(layout.comm, len(np.unique(pairs[0])) < len(rows)):
            return pairs[0], pairs[1]
    raise InputError("the mesh has no inner vertex near part of its boundary. Use more cells.")


def _affine_fit_at_origin(owner: np.ndarray, offsets: Floats, count: int) -> Floats:
    """Return the weights that evaluate each owner's least-squares plane at zero offset."""
    dimension = offsets.shape[1]
    share = 1 / np.bincount(owner, minlength=count)[owner]
    centre = np.zeros((count, dimension))
    np.add.at(centre, owner, share[:, None] * offsets)
    spread = offsets - centre[owner]
    moments = np.zeros((count, dimension, dimension))
    np.add.at(moments, owner, spread[:, :, None] * spread[:, None, :])
    inverses = np.linalg.pinv(moments, _UNSPANNED, hermitian=True)  # level in those directions
    slopes = np.einsum("cij,cj->ci", inverses, centre)
    return share - np.einsum("si,si->s", spread, slopes[owner])
