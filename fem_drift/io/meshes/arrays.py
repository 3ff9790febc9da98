"""A mesh as plain arrays: what each file format is read into, and DOLFINx is handed."""

from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats, Indices
from fem_drift.errors import InputError

# A spread across the mesh's plane below this share of its size is a mesher's rounding.
_FLATNESS = 1e-9


class MeshArrays(NamedTuple):
    """The nodes, cells and tagged facets of a mesh. Rows of nodes are in Basix's order.

    Attributes:
        cell_name: The kind of cell, such as "triangle".
        degree: The degree of the cells' geometry.
        dimension: The dimension of the cells, which the points may exceed.
        groups: The nodes of the facets that each tag, by number or by name, marks.
    """

    cell_name: str
    degree: int
    dimension: int
    points: Floats
    cells: Indices
    groups: dict[str, Indices]

    def trimmed(self) -> "MeshArrays":
        """Drop the unused nodes, on which DOLFINx aborts, and the axes that are flat."""
        used = np.unique(self.cells)
        if not len(used) or used[0] < 0 or used[-1] >= len(self.points):
            raise InputError("it has no cells, or cells whose nodes it lacks. Export it again.")
        points = self.points[used]
        if not np.isfinite(points).all():
            raise InputError("some of its coordinates are not finite. Export it again.")
        spans = np.ptp(points, axis=0)
        if len(spans) < self.dimension or spans[self.dimension :].sum() > _FLATNESS * spans.max():
            raise InputError(
                f"its {self.dimension}-D cells do not lie along the first {self.dimension} axes. "
                "Rotate the mesh, or add the physical group that holds its inner cells."
            )

        def renumbered(rows: Indices) -> Indices:
            in_mesh = np.isin(rows, used).all(axis=1)
            return np.ascontiguousarray(np.searchsorted(used, rows[in_mesh]), dtype=np.int64)

        return self._replace(
            points=np.ascontiguousarray(points[:, : self.dimension], dtype=float),
            cells=renumbered(self.cells),
            groups={tag: renumbered(facets) for tag, facets in self.groups.items()},
        )

    def emptied(self) -> "MeshArrays":
        """Return the empty arrays that the ranks that do not read pass to DOLFINx."""
        groups = {tag: facets[:0] for tag, facets in self.groups.items()}
        return self._replace(points=self.points[:0], cells=self.cells[:0], groups=groups)
