"""Points in cells, given by reference coordinates, and the map that takes them into space."""

import functools
from dataclasses import dataclass, field

import basix
import numpy as np
from dolfinx import fem, mesh

from fem_drift import _compat
from fem_drift._typing import Floats, Indices


def coordinate_element(domain: mesh.Mesh) -> basix.finite_element.FiniteElement:
    """Return the scalar element that maps the reference cell into space."""
    return domain.ufl_domain().ufl_coordinate_element().basix_element


def cell_names(domain: mesh.Mesh) -> Indices:
    """Return a number for each local cell that is unique over all ranks.

    That is its place in the mesh's input, which no partition changes. A submesh has no input, so
    its cells go by their global index.
    """
    cells = domain.topology.index_map(domain.topology.dim)
    local = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    names = _compat.original_cell_index(domain)
    return names if len(names) == len(local) else cells.local_to_global(local)


def cell_nodes(domain: mesh.Mesh, cells: Indices) -> Floats:
    """Return the coordinates of some local cells' geometry nodes: (cell, node, axis)."""
    return domain.geometry.x[:, : domain.geometry.dim][_compat.geometry_dofmap(domain)[cells]]


def jacobians(domain: mesh.Mesh, cells: Indices, reference: Floats) -> Floats:
    """Compute the Jacobian ∂x/∂X of the map from the reference cell.

    Args:
        domain: The mesh.
        cells: Local indices of cells.
        reference: Points on the reference cell: (point, X axis).

    Returns:
        An array of shape (cell, point, x axis, X axis).
    """
    slopes = coordinate_element(domain).tabulate(1, reference)[1:, :, :, 0]
    nodes = cell_nodes(domain, cells)
    return np.einsum("jpn,cni->cpij", slopes, nodes - nodes[:, :1])


def basis(V: fem.FunctionSpace, reference: Floats) -> Floats:
    """Return the scalar basis functions of V at reference points: (point, function)."""
    return V.ufl_element().basix_element.tabulate(0, reference)[0, :, :, 0]


@dataclass(frozen=True, eq=False)
class Sites:
    """Where a coefficient is wanted: the same reference points in each of some cells.

    Attributes:
        pick: The (cell, point) pairs to keep, as flat indices. The default is all.
        normals: On a boundary, the outward unit normal at each kept site: (site, axis).
    """

    domain: mesh.Mesh
    cells: Indices
    reference: Floats
    pick: Indices | slice = field(default_factory=lambda: slice(None))
    normals: Floats | None = None
    _tables: dict[int, tuple[object, Floats]] = field(default_factory=dict, init=False)

    @property
    def count(self) -> int:
        """The number of sites."""
        if isinstance(self.pick, slice):
            return len(self.cells) * len(self.reference)
        return len(self.pick)

    @functools.cached_property
    def x(self) -> Floats:
        """Coordinates as DOLFINx passes them to callables: (3, site)."""
        shapes = coordinate_element(self.domain).tabulate(0, self.reference)[0, :, :, 0]
        nodes = cell_nodes(self.domain, self.cells).transpose(2, 0, 1)
        # Measured from each cell's first node, to keep the digits of a mesh far from the origin.
        points = nodes[:, :, :1] + (nodes - nodes[:, :, :1]) @ shapes.T
        points = points.reshape(len(nodes), -1)[:, self.pick]
        return np.concatenate([points, np.zeros((3 - len(nodes), points.shape[1]))])

    def subset(self, indices: Indices) -> "Sites":
        """Return the sites with these indices, in no more cells than they need."""
        flat = indices if isinstance(self.pick, slice) else self.pick[indices]
        cells, point = np.divmod(flat, len(self.reference))
        cells, rows = np.unique(cells, return_inverse=True)
        pick = rows * len(self.reference) + point
        normals = None if self.normals is None else self.normals[indices]
        return Sites(self.domain, self.cells[cells], self.reference, pick, normals)

    def values_of(self, function: fem.Function) -> Floats:
        """Evaluate a Lagrange function on the same mesh at these sites: (component, site)."""
        V = function.function_space
        element = V.ufl_element()
        if id(element) not in self._tables:  # hashing an element costs more than tabulating it
            self._tables[id(element)] = element, basis(V, self.reference).T.copy()
        dofmap, table = V.dofmap, self._tables[id(element)][1]
        components = function.x.array.reshape(-1, dofmap.bs).T
        values = components.take(dofmap.list.take(self.cells, axis=0), axis=1) @ table
        return values.reshape(len(components), -1)[:, self.pick]


def describe_point(point: Floats) -> str:
    """Return a position for a message, such as ``x = 0.5`` or ``(x, y) = (0.5, 1)``."""
    if len(point) == 1:
        return f"x = {point[0]:.9g}"
    return f"({', '.join('xyz'[: len(point)])}) = ({', '.join(f'{c:.6g}' for c in point)})"
