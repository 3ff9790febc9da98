"""Sums of λ·C u over many pairs of vectors, differentiated by the coefficients of the form C.

To assemble a form for each pair would cost about as much as to solve for it.
"""

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete import geometry
from fem_drift.discrete.space import Space

#: Pairs and cells that are multiplied at once, so that their values stay in the processor's cache.
_PAIRS, _CELLS = 25, 512


class CellProducts:
    """The sum of the outer products λ uᵀ of some pairs of functions in V, on each local cell."""

    def __init__(self, space: Space) -> None:
        self._space, self._dofs = space, space.V.dofmap.list
        self._function = space.layout.function(np.zeros(space.layout.size))
        self._waiting = np.empty((2, _PAIRS, len(self._function.x.array)))
        self._sums = np.zeros((*self._dofs.shape, self._dofs.shape[1]))
        self._count = 0

    def add(self, test: Floats, trial: Floats) -> None:
        """Add the product of λ and u, each given by its unknowns."""
        for waiting, values in zip(self._waiting, (test, trial)):
            self._space.layout.assign(self._function, values)
            waiting[self._count] = self._function.x.array
        self._count += 1
        if self._count == _PAIRS:
            self._multiply()

    def add_to_diagonal(self, products: Floats) -> None:
        """Add, for each unknown, a product of its own basis function with itself."""
        self._space.layout.assign(self._function, products)
        np.einsum("cii->ci", self._sums)[:] += self._function.x.array[self._dofs]

    def _multiply(self) -> None:
        tests, trials = np.ascontiguousarray(self._waiting[:, : self._count].swapaxes(1, 2))
        for first in range(0, len(self._dofs) if self._count else 0, _CELLS):
            dofs = self._dofs[first : first + _CELLS]
            self._sums[first : first + _CELLS] += tests[dofs] @ trials[dofs].swapaxes(1, 2)
        self._count = 0

    @property
    def sums(self) -> Floats:
        """The sums as (cell, test function, trial function)."""
        self._multiply()
        return self._sums

    def by_drift(self, differentiates_test: bool) -> Floats:
        """Differentiate Σ (q·∇u, λ), or else Σ (q·∇λ, u), by q at the quadrature points.

        Returns:
            An array of (component, site), which is zero in ghost cells.
        """
        table, weights, inverses = self._space.kept(_geometry, lambda: _geometry(self._space))
        sums = self.sums.swapaxes(1, 2) if differentiates_test else self.sums
        on_reference = np.tensordot(sums, np.einsum("pi,Xpj->ijpX", table[0], table[1:]), 2)
        is_affine = inverses.shape[1] == 1
        by_point = np.expand_dims(on_reference, 1 if is_affine else 2) @ inverses
        slopes = weights * np.moveaxis(by_point.reshape(on_reference.shape), 2, 0)
        return slopes.reshape(self._space.dimension, -1)

    def by_diffusivity(self) -> Floats:
        """On an interval, differentiate Σ (D u′, λ′) in the same way by D."""
        table, weights, inverses = self._space.kept(_geometry, lambda: _geometry(self._space))
        on_reference = np.einsum("cij,pi,pj->cp", self.sums, table[1], table[1])
        return (weights * on_reference * inverses[..., 0, 0] ** 2).ravel()


def _geometry(space: Space) -> tuple[Floats, Floats, Floats]:
    """Evaluate what an integral needs at the quadrature points.

    Returns:
        The reference basis and its derivatives: (derivative, point, function); the weights: (cell,
        point); and ∂X/∂x: (cell, point, X axis, x axis), with one point if the cells are affine.
    """
    sites = space.quadrature
    table = space.V.ufl_element().basix_element.tabulate(1, sites.reference)[..., 0]
    is_simplex = geometry.coordinate_element(space.mesh).dim == space.dimension + 1
    J = geometry.jacobians(space.mesh, space.cells, sites.reference[: 1 if is_simplex else None])
    if np.all(np.abs(J - J[:, :1]) <= space.rounding):  # as the cells of pixels are
        J = J[:, :1]
    weights = np.abs(np.linalg.det(J)) * space.reference_weights
    weights *= space.weight(sites.x[0]).reshape(weights.shape)
    weights[space.owned_cells :] = 0
    return table, weights, np.linalg.inv(J)
