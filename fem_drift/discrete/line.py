"""A space on an interval, seen from left to right, whole on every rank."""

import numpy as np

from fem_drift._typing import Floats, Indices
from fem_drift.discrete.layout import Layout
from fem_drift.errors import InputError

_EVEN_WITHIN = 4  # units in the last place: what rounding does to evenly spaced vertices
_TO_NODAL = {
    degree: np.linalg.inv(np.vander(np.linspace(0, 1, degree + 1), increasing=True)).T
    for degree in (1, 2)
}


class Line:
    """The nodes and cells of a 1-D Lagrange space in order of position.

    Attributes:
        order: The unknown at each node.
        cell_dofs: The unknowns of each cell, from left to right.
        to_nodal: Takes (1, ξ, ξ², ...) on a cell's 0 ≤ ξ ≤ 1 to its basis functions.
    """

    def __init__(self, layout: Layout) -> None:
        self.degree = degree = layout.V.ufl_element().degree
        self.order = np.argsort(layout.points[:, 0])
        self.nodes = layout.points[self.order, 0]
        self.vertices = self.nodes[::degree]
        self.widths = np.diff(self.vertices)
        cells = layout.V.mesh.topology.index_map(1).size_global
        if len(self.nodes) != degree * cells + 1 or not np.all(np.diff(self.nodes) > 0):
            raise InputError("a 1-D mesh must be one interval, without gaps or empty cells.")
        self.cell_dofs = self.order[degree * np.arange(cells)[:, None] + np.arange(degree + 1)]
        self.to_nodal = _TO_NODAL[degree]
        even = np.linspace(self.vertices[0], self.vertices[-1], cells + 1)
        rounding = _EVEN_WITHIN * np.spacing(np.abs(even).max())
        self._is_even = np.abs(self.vertices - even).max() <= rounding

    def locate(self, x: Floats) -> tuple[Indices, Floats]:
        """Return the cell of each position, and ξ in it. The end cells take what lies outside."""
        last = len(self.widths) - 1
        if self._is_even:
            scaled = x - self.vertices[0]
            scaled *= len(self.widths) / (self.vertices[-1] - self.vertices[0])
            cells = scaled.astype(np.int32)
            cells.clip(0, last, out=cells)
            scaled -= cells
            return cells, scaled
        cells = np.clip(np.searchsorted(self.vertices, x, side="right") - 1, 0, last)
        return cells, (x - self.vertices[cells]) / self.widths[cells]

    def secants(self, values: Floats) -> Floats:
        """Return each row's slope at the nodes by differences, since a projection would ring."""
        slopes = np.empty(values.shape)
        slopes[:, self.order] = np.gradient(values[:, self.order], self.nodes, axis=1)
        return slopes

    def evaluate(self, values: Floats, x: Floats) -> Floats:
        """Evaluate the function with these unknowns at the positions x."""
        cells, local = self.locate(x)
        coefficients = (values[self.cell_dofs] @ self.to_nodal)[cells]
        return np.polynomial.polynomial.polyval(local, coefficients.T, tensor=False)
