"""What the drifts of films have in common, and those with a known shape."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.parameters.priors import Prior
from fem_drift.bayes.parameters.shapes import Shape
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.bayes.parameters.vector_field import VectorField
from fem_drift.data.frames import Frames
from fem_drift.data.shifts import long_shifts
from fem_drift.discrete import parallel
from fem_drift.discrete.geometry import Sites
from fem_drift.discrete.layout import Layout
from fem_drift.discrete.space import Space
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import LinearMap
from fem_drift.forward.matrix_free import at_quadrature
from fem_drift.problem.known_drift import KnownDrift


class FilmFlow(Shape):
    """A vector drift of the states' degree, whose values at the nodes are linear in the parameters.

    Attributes:
        speed: One pixel from frame to frame.
        nodal: Takes the parameters to the drift at this rank's nodes, node by node.
    """

    nodal: sparse.csr_array

    def __init__(self, model: DiscreteModel, frames: Frames) -> None:
        super().__init__(model)
        self.frames, self.speed, space = frames, frames.pixels.size / frames.pause, self.space
        self._least_peclet, self._capacity = model.least_drift / self.speed, model.mean_capacity
        element = "Lagrange", space.degree, (space.dimension,)
        self._vectors = Layout(fem.functionspace(space.mesh, element))
        # DOLFINx numbers the nodes of a scalar and of a vector space alike.
        assert np.array_equal(self._vectors.V.dofmap.list, space.V.dofmap.list)

    @abstractmethod
    def normal_matrix(self, tensors: Floats) -> sparse.csr_array:
        """Return the matrix of the sum of qᵀGq over the pixels, with q over ``speed``.

        Args:
            tensors: G along the axes of the array: (axis, axis, pixel indices). One more row and
                column, if present, are for the divergence of q.
        """

    def at_nodes(self, values: Floats) -> Floats:
        """Return the drift at this rank's nodes: (node, component)."""
        return (self.nodal @ values).reshape(-1, self.space.dimension)

    def field(self, values: Floats) -> Floats:
        return at_quadrature(self.space, self.nodal @ values)

    def field_in(self, space: Space, values: Floats) -> Floats:
        """Evaluate the drift at the quadrature points of another space on the same mesh."""
        return space.quadrature.values_of(self._vectors.function(self.nodal @ values))

    def variation(self, values: Floats, trial: Trial, columns: Indices) -> LinearMap:
        return LinearMap(columns, "drift", self.nodal)

    def points(self, values: Floats) -> Indices:
        """Return the numbers of this rank's unknowns of the drift's space."""
        return np.arange(self._vectors.size)

    def rows(self, points: Indices, values: Floats) -> sparse.csr_array:
        return self.nodal[points]

    def function(self, points: Indices, drift: Floats, name: str = "drift") -> fem.Function:
        return self._vectors.function(drift, name)

    def averaging(self, values: Floats) -> Floats:
        """Differentiate the drift's root mean square, which stands in for a vector's mean."""
        layout = self.space.layout
        sums = parallel.total(layout.comm, self.nodal.T @ (self.nodal @ values)) / self.speed**2
        return sums / (layout.global_size * self.peclet(values)[0] + 1e-300)

    def level(self, values: Floats) -> Floats:
        return values / (self.peclet(values)[0] + 1e-300)

    def nearest(self, drift: Floats) -> Floats:
        nodal = self.space.at_nodes(self.space.drifts.function(drift))
        return self._nearest(np.nan_to_num(self.frames.as_pictures(nodal)))

    @abstractmethod
    def _nearest(self, drift: Floats) -> Floats:
        """Return the parameters for a drift that is given as (component, pixel indices)."""

    def suggestions(self) -> Iterator[Floats]:
        """Yield the shifts that correlation finds, if they are too long for a start from rest."""
        return (
            self._nearest(self._capacity * each / self.frames.pause)
            for each in long_shifts(self.frames)
        )

    def starts(self) -> Iterator[Floats]:
        return iter(())

    def peclet(self, values: Floats) -> Floats:
        """Return the root mean square alone, in pixels from frame to frame."""
        layout, drift = self.space.layout, self.nodal @ values / self.speed
        return np.sqrt([layout.dot(drift, drift) / layout.global_size])

    def relative_change(self, step: Floats, values: Floats) -> float:
        return float(self.peclet(step)[0] / max(self.peclet(values)[0], self._least_peclet))


class KnownShapes(FilmFlow):
    """A uniform drift, or a multiple of a known one.

    Args:
        model, frames: An experiment, and its film.
        plain: The same drift for other data, with a parameter for each known shape.
        known: The drift of which this is a multiple, if any.
    """

    def __init__(
        self, model: DiscreteModel, frames: Frames, plain: VectorField, known: KnownDrift | None
    ) -> None:
        super().__init__(model, frames)
        self.size, self.strength, self.components = plain.size, plain.strength, plain.components
        self._known, space = known, self.space
        shapes = [space.at_nodes(space.drifts.function(mode / plain.speed)) for mode in plain.modes]
        if known:  # at every node, where the plain drift has only the vertices
            shapes = [self._known_at(space.nodes)]
        self.nodal = self.speed * sparse.csr_array([each.T.ravel() for each in shapes]).T.tocsr()
        pictures = np.nan_to_num([*map(frames.as_pictures, shapes)])
        self._pictures = np.einsum("ia,ki...->ka...", frames.pixels.directions, pictures)

    def field_in(self, space: Space, values: Floats) -> Floats:
        if self._known is None:
            return super().field_in(space, values)
        return self.speed * values[0] * self._known_at(space.quadrature)

    def _known_at(self, sites: Sites) -> Floats:
        assert self._known and self.strength
        return np.array([each(sites) for each in self._known.fields]) / self.strength

    @cached_property
    def priors(self) -> list[Prior]:
        none = sparse.csr_array((0, self.size))
        return [Prior(none, sparse.eye_array(self.size, format="csr"), has_level=False)]

    def normal_matrix(self, tensors: Floats) -> sparse.csr_array:
        count = self.space.dimension  # with so few parameters, the divergence may be left out
        shapes = self._pictures.reshape(self.size, count, -1)
        flat = tensors[:count, :count].reshape(count, count, -1)
        return sparse.csr_array(np.einsum("kap,abp,lbp->kl", shapes, flat, shapes))

    def averaging(self, values: Floats) -> Floats:
        return super().averaging(values) if self.strength is None else np.ones(1)

    def _nearest(self, drift: Floats) -> Floats:
        along_axes = np.einsum("ia,i...->a...", self.frames.pixels.directions, drift / self.speed)
        return np.linalg.lstsq(self._pictures.reshape(self.size, -1).T, along_axes.ravel(), None)[0]
