"""Find the cell of each point, and evaluate functions there."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx import geometry as search

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.discrete import geometry, parallel
from fem_drift.discrete.space import Space

_NOWHERE = np.iinfo(np.int64).max
# Distances are in reference coordinates, and so shares of a cell.
_ON_THE_BORDER = 1e-7  # a point this near a cell is in it: far above the pull-back's rounding
_SLACK = 0.25  # more than straight facets cut off a curved boundary that they resolve
_FOLD_FREE = 0.3  # how far outside a curved cell its map is trusted not to fold
# Newton's method starts from the affine map, and converges quadratically in a sound cell.
_NEWTON_STEPS = 6
_CONVERGED_STEP = 1e-12
_SETTLED_STEP = 1e-5
# A claim on a point holds its distance, in millionths, above 40 bits for the cell's number.
_DISTANCE_STEPS = 1e6
_CELL_BITS = 40


class Located(NamedTuple):
    """Points that fall to this rank, with their cells and reference coordinates."""

    points: Indices
    cells: Indices
    reference: Floats
    lost: Mask  # over all points: in no cell of any rank


class Locator:
    """Gives each point to exactly one cell of a 2-D or 3-D mesh, whatever the partition."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._cells = space.cells[: space.owned_cells]
        self._element = geometry.coordinate_element(space.mesh)
        self._is_simplex = space.mesh.topology.cell_name() in ("triangle", "tetrahedron")
        self._centre = basix.geometry(space.mesh.basix_cell()).mean(axis=0, keepdims=True)
        self._nodes = geometry.cell_nodes(space.mesh, self._cells)
        self._middles = geometry.Sites(space.mesh, self._cells, self._centre).x[: space.dimension].T
        self._inverses = np.linalg.inv(
            geometry.jacobians(space.mesh, self._cells, self._centre)[:, 0]
        )
        self._names = geometry.cell_names(space.mesh)
        self._tight = self._tree(space.rounding)

    def _tree(self, padding: float) -> search.BoundingBoxTree:
        space = self._space
        return search.bb_tree(space.mesh, space.dimension, padding=padding, entities=self._cells)

    @cached_property
    def _loose(self) -> search.BoundingBoxTree:
        return self._tree(_SLACK * self._space.cell_size)

    def __call__(self, x: Floats, slack: float = 0.0) -> Located:
        """Locate points that every rank passes.

        Args:
            slack: How far outside a cell, as a share of it, a point may lie if no cell holds it.
                Straight facets cut off points on a curved boundary.
        """
        border = _ON_THE_BORDER + self._space.rounding / self._space.cell_size
        found = self._search(self._tight, x, border)
        if slack and found.lost.any():
            again = np.flatnonzero(found.lost)
            near = self._search(self._loose, x[again], slack)
            found.lost[again] = near.lost
            points, cells = np.r_[found.points, again[near.points]], np.r_[found.cells, near.cells]
            return Located(points, cells, np.vstack([found.reference, near.reference]), found.lost)
        return found

    def _search(self, tree: search.BoundingBoxTree, x: Floats, slack: float) -> Located:
        padded = np.zeros((len(x), 3))
        padded[:, : x.shape[1]] = x
        boxes = search.compute_collisions_points(tree, padded)
        points, cells = np.repeat(np.arange(len(x)), np.diff(boxes.offsets)), boxes.array
        reference = self._pull_back(x[points], cells)
        far_side = reference.sum(axis=1) if self._is_simplex else reference.max(axis=1)
        outside = np.maximum(np.maximum(-reference.min(axis=1), far_side - 1), 0)
        near = np.flatnonzero(outside <= slack)
        # The nearest cell wins, and among equals the first in the mesh's original numbering.
        distances = (outside[near] * _DISTANCE_STEPS).astype(np.int64)
        claims = (distances << _CELL_BITS) + self._names[cells[near]]
        best = np.full(len(x), _NOWHERE)
        np.minimum.at(best, points[near], claims)
        best = parallel.smallest(self._space.comm, best)
        won = near[claims == best[points[near]]]
        return Located(points[won], cells[won], reference[won], best == _NOWHERE)

    def _pull_back(self, x: Floats, cells: Indices) -> Floats:
        offsets = x - self._middles[cells]
        reference = self._centre + np.einsum("sij,sj->si", self._inverses[cells], offsets)
        if self._is_simplex and self._element.degree == 1:
            return reference
        nodes = self._nodes[cells] - self._middles[cells, None]
        for _ in range(_NEWTON_STEPS):
            reference = np.clip(reference, -_FOLD_FREE, 1 + _FOLD_FREE)
            table = self._element.tabulate(1, reference)[..., 0]
            miss = offsets - np.einsum("sn,sni->si", table[0], nodes)
            J = np.einsum("jsn,sni->sij", table[1:], nodes)
            J[np.linalg.det(J) == 0] = np.eye(x.shape[1]) * self._space.cell_size
            step = np.linalg.solve(J, miss[..., None])[..., 0]
            reference = reference + step
            if np.abs(step).max(initial=0) < _CONVERGED_STEP:
                break
        # A point for which Newton's method has not settled lies outside this cell.
        return np.where(np.abs(step).max(axis=1, keepdims=True) < _SETTLED_STEP, reference, -1.0)


def evaluate(
    space: Space, functions: Sequence[fem.Function], x: Floats, slack: float = _SLACK
) -> Floats:
    """Evaluate Lagrange functions at points.

    Outside the mesh they are NaN, but on an interval the end cells continue.

    Args:
        space: A space on their mesh.
        functions: The functions, whose components are listed in turn.
        x: The points, alike on every rank: (point, axis).
        slack: How far outside a cell a point may lie, as a share of the cell.

    Returns:
        The values on every rank: (point, component).
    """
    if space.dimension == 1:
        return np.transpose([space.line.evaluate(space.at_nodes(f)[0], x[:, 0]) for f in functions])
    found, columns = Locator(space)(x, slack), []
    for function in functions:
        dofmap = function.function_space.dofmap
        nodal = function.x.array.reshape(-1, dofmap.bs)[dofmap.list[found.cells]]
        columns.append(np.zeros((len(x), dofmap.bs)))
        table = geometry.basis(function.function_space, found.reference)
        columns[-1][found.points] = np.einsum("sn,snc->sc", table, nodal)
    values = parallel.total(space.comm, np.hstack(columns))
    values[found.lost] = np.nan
    return values
