"""Quadrature on part of the boundary.

DOLFINx has no quadrature element on facets, so boundary data that NumPy evaluates cannot enter a
``ds`` form without being interpolated first. This rule integrates them where they are evaluated.
"""

import functools

import basix
import numpy as np

from fem_drift._typing import Floats, Indices
from fem_drift.discrete import geometry
from fem_drift.discrete.geometry import Sites
from fem_drift.discrete.space import Space

# Points lie this far inside their cell, so that a layered coefficient gives its inner value.
_INSET = 1e-11
_DEGREE = 5  # that of the rule inside 2-D and 3-D cells


@functools.cache
def _reference_rule(cell: basix.CellType) -> tuple[Floats, Floats]:
    """Return the reference cell's facet points and weighted normals: (facet, point, axis)."""
    vertices = basix.geometry(cell)
    dimension, centre = vertices.shape[1], vertices.mean(axis=0)
    if dimension == 1:
        on_facet, weights = np.zeros((1, 0)), np.ones(1)
    else:
        on_facet, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[-2][0], _DEGREE)
    points, normals = [], []
    for facet in basix.topology(cell)[dimension - 1]:
        origin, edges = vertices[facet[0]], vertices[facet[1:dimension]] - vertices[facet[0]]
        # Cofactors of the edges: a normal whose length is the facet's area element.
        normal = np.array([np.linalg.det(np.vstack([edges, axis])) for axis in np.eye(dimension)])
        points.append(origin + on_facet @ edges)
        normals.append(np.outer(weights, normal * np.sign(normal @ (origin - centre))))
    return centre + (1 - _INSET) * (np.array(points) - centre), np.array(normals)


class FacetRule:
    """Integrates values at ``sites`` against the basis of V over some exterior facets."""

    def __init__(self, space: Space, facets: Indices) -> None:
        self.facets, domain, dimension = facets, space.mesh, space.dimension
        domain.topology.create_connectivity(dimension, dimension - 1)
        to_cell = domain.topology.connectivity(dimension - 1, dimension)
        cells = to_cell.array[to_cell.offsets[facets]]
        points, normals = _reference_rule(domain.basix_cell())
        per_cell, per_facet = points.shape[:2]
        cell_facets = domain.topology.connectivity(dimension, dimension - 1).array
        local = (cell_facets.reshape(-1, per_cell)[cells] == facets[:, None]).argmax(axis=1)
        reference = points.reshape(-1, dimension)
        first = (np.arange(len(cells)) * per_cell + local) * per_facet
        pick = (first[:, None] + np.arange(per_facet)).ravel()

        # Nanson's formula: n ds = |det J| J⁻ᵀ N dS.
        J = geometry.jacobians(domain, cells, reference).reshape(-1, dimension, dimension)[pick]
        area = np.einsum("sji,sj->si", np.linalg.inv(J), normals[local].reshape(-1, dimension))
        area *= np.abs(np.linalg.det(J))[:, None]
        weights = np.linalg.norm(area, axis=1, keepdims=True)
        self.normals: Floats = area / weights
        self.sites = Sites(domain, cells, reference, pick, self.normals)
        self._points, self._cells = pick % len(reference), np.repeat(cells, per_facet)
        self._basis = geometry.basis(space.V, reference)[self._points]
        if space.power:
            weights = weights * space.weight(self.sites.x[0])[:, None]
        self._weighted_basis = weights * self._basis
        self._dofs = np.repeat(space.V.dofmap.list[cells], per_facet, axis=0)
        self._layout, self._quadrature = space.layout, space.quadrature

    def load(self, values: Floats) -> Floats:
        """Assemble the vector ⟨values, v⟩ from values at ``sites``."""
        return self._layout.accumulate(self._dofs, values[:, None] * self._weighted_basis)

    def mass(self, values: Floats) -> Floats:
        """Assemble the matrix entries of ⟨values u, v⟩ from values at ``sites``."""
        blocks = np.einsum("s,si,sj->sij", values, self._weighted_basis, self._basis)
        return self._layout.accumulate_entries(self._dofs, blocks)

    def normal_part(self, vector: Floats) -> Floats:
        """Return q·n at ``sites``, from q at the cells' quadrature points: (component, site)."""
        shape = len(vector), len(self._quadrature.cells), len(self._quadrature.reference)
        in_cells = vector.reshape(shape)[:, self._cells]
        return np.einsum("isp,sp,si->s", in_cells, self._extrapolation, self.normals)

    def by_drift(self, products: Floats) -> Floats:
        """Differentiate Σ ⟨(q·n) u, λ⟩ by q at the cells' quadrature points: (component, site).

        Args:
            products: The sum of λ uᵀ on each cell: (cell, test function, trial function).
        """
        pairs = np.einsum("si,sij,sj->s", self._weighted_basis, products[self._cells], self._basis)
        slopes = np.zeros((len(products), self.normals.shape[1], self._extrapolation.shape[1]))
        parts = np.einsum("s,si,sp->sip", pairs, self.normals, self._extrapolation)
        np.add.at(slopes, self._cells, parts)
        return slopes.swapaxes(0, 1).reshape(self.normals.shape[1], -1)

    @functools.cached_property
    def _extrapolation(self) -> Floats:
        """The weights from a cell's quadrature points to its facet points, by a polynomial fit."""
        domain = self.sites.domain
        cell, degree = domain.basix_cell(), 3 if domain.topology.dim == 1 else 2
        inside, outside = (
            basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points).T
            for points in (self._quadrature.reference, self.sites.reference)
        )
        return (outside @ np.linalg.pinv(inside))[self._points]
