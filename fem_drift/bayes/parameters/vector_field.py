"""A vector drift as a sum of modes. Their amounts are Péclet numbers, as on an interval."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem
from scipy import linalg, sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.parameters.constraints import forbidden_directions, wall_tensors
from fem_drift.bayes.parameters.modes import Matern, Modes
from fem_drift.bayes.parameters.priors import BROAD, Prior
from fem_drift.bayes.parameters.shapes import Shape
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Operator
from fem_drift.discrete.blocks import principal_axes
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import VectorModes
from fem_drift.problem.flow import Constraints

#: The candidate priors with their odds. The search starts with the first. Rough ones are favoured,
#: since mistaking rough for smooth makes the band too narrow.
_CANDIDATES = {
    Matern(2.0, 0.5): 2,
    Matern(1.0, 1.0): 4,
    Matern(2.0, 1.5): 2,
    Matern(4.0, 0.3): 1,
    Matern(4.0, 0.8): 1,
}
#: No mode's prior variance is below this share of the total, so that the covariance has an inverse.
_LEAST_VARIANCE = 1e-13
#: A uniform drift may cross the walls by this share of its square, as rounded coordinates make it.
_TANGENT = 1e-8
#: The scan for a basin takes these steps in √Pe, up to a cell Péclet number of four or this root.
_ROOT_STEP, _MOST_ROOT = 2, 30
#: By dimension, its most directions in 45°, to stay within a few hundred solves.
_FINEST_DIRECTIONS = {2: 4, 3: 1}
#: It skips the streams of which the walls leave less than this share.
_BLOCKED = 0.1


class VectorField(Shape):
    """A P1 drift in 2-D or 3-D that meets some constraints.

    Attributes:
        modes: The drift of each parameter at a Péclet number of one: (mode, unknown).
    """

    def __init__(self, model: DiscreteModel, constraints: Constraints, varies: str) -> None:
        super().__init__(model)
        # The prior is stationary on the mesh as it is drawn, whatever the coordinates.
        self._linear = Space(self.space.linear.V)
        self._constraints = constraints = constraints.with_axis(self.space)
        self._family = Modes(self.space, constraints if varies == "x" else Constraints())
        self._is_uniform = varies == "none"
        self.modes = self._uniform(constraints) if self._is_uniform else self._family.vectors
        self.modes *= self.speed
        self.size = len(self.modes)
        self.components = constraints.free_components(self.space.dimension)

    def _uniform(self, constraints: Constraints) -> Floats:
        comm, tensors = self._linear.layout.comm, wall_tensors(self._linear, constraints)
        crossing = parallel.total(comm, tensors.sum(axis=0))
        if constraints.incompressible and self.space.power:  # a uniform radial drift diverges
            crossing[0, 0] += crossing.trace() or 1
        crossed = principal_axes(comm, crossing, _TANGENT)[1]
        directions = principal_axes(comm, np.eye(len(crossing)) - crossed.T @ crossed, 0.5)[1]
        if len(crossed) == len(crossing):
            raise InputError(
                "a drift that does not vary would be zero between these walls. Leave out --varies "
                "none, or some of the walls."
            )
        return np.tile(directions, len(tensors))

    @cached_property
    def _smooth(self) -> Floats:
        """The scalar modes, as unknowns of V."""
        functions = map(self._linear.layout.function, self._family.scalars)
        return np.array([self.space.at_nodes(function)[0] for function in functions])

    @cached_property
    def _covariances(self) -> list[tuple[Floats, float]]:
        return [*map(self._covariance, _CANDIDATES)]

    def _covariance(self, kind: Matern) -> tuple[Floats, float]:
        return self._family.covariance(kind)

    def truncated_variance(self, candidate: int) -> Floats:
        rest = 0.0 if self._is_uniform else self._covariances[candidate][1]
        blocked = forbidden_directions(self._linear, self._constraints).diagonal(axis1=1, axis2=2)
        share = self.components / self.space.dimension
        return self.speed**2 * rest * share * np.maximum(1 - blocked.ravel() - _TANGENT, 0)

    @cached_property
    def priors(self) -> list[Prior]:
        none, identity = sparse.csr_array((0, self.size)), np.eye(self.size)
        if self._is_uniform:
            return [Prior(sparse.csr_array(identity / BROAD), none, has_level=False)]
        priors = []
        for (covariance, _), odds in zip(self._covariances, _CANDIDATES.values()):
            factor = np.linalg.cholesky(covariance + _LEAST_VARIANCE * identity)
            walk = linalg.solve_triangular(factor, identity, lower=True)
            priors.append(Prior(none, sparse.csr_array(walk), odds, has_level=False))
        return priors

    def points(self, values: Floats) -> Indices:
        """Return the numbers of this rank's unknowns of the drift's space."""
        return np.arange(self.modes.shape[1])

    def rows(self, points: Indices, values: Floats) -> Floats:
        return self.modes[:, points].T

    def function(self, points: Indices, drift: Floats, name: str = "drift") -> fem.Function:
        return self.space.drifts.function(drift, name)

    def field(self, values: Floats) -> Floats:
        return self.space.quadrature.values_of(self.space.drifts.function(values @ self.modes))

    def directions(self, values: Floats) -> VectorModes:
        return VectorModes(self.modes, lambda: self._smooth)

    def averaging(self, values: Floats) -> Floats:
        """Differentiate the drift's strength, which stands in for a vector's mean."""
        return self.level(values)

    def level(self, values: Floats) -> Floats:
        return (values + 1e-100) / np.linalg.norm(values + 1e-100)

    def nearest(self, drift: Floats) -> Floats:
        layout = self._linear.layout
        mass = Operator(layout.comm, layout.matrix(self._linear.mass / self._linear.volume))
        moments = (mass @ drift.reshape(-1, self.space.dimension).T).T
        return layout.dot(self.modes, moments.ravel()) / self.speed**2

    def peclet(self, values: Floats) -> Floats:
        """Return the root mean square alone."""
        return np.linalg.norm(values, keepdims=True)

    def relative_change(self, step: Floats, values: Floats) -> float:
        return float(np.linalg.norm(step) / max(self.peclet(values)[0], self._least_peclet))

    def starts(self) -> Iterator[Floats]:
        """Yield uniform streams, as far as walls allow them. Faster ones take more directions."""
        vertices, dimension = self._linear.layout.size, self.space.dimension
        axes = np.array(
            [self.nearest(self.speed * np.tile(e, vertices)) for e in np.eye(dimension)]
        )
        most = min(
            np.sqrt(8 * self.space.degree * self.space.length / self.space.cell_size), _MOST_ROOT
        )
        for root in np.arange(2, most, _ROOT_STEP):
            # The points on a cube of this half-width are about as far apart as the steps in Pe.
            radius = min(int(np.ceil(root / (2 * _ROOT_STEP))), _FINEST_DIRECTIONS[dimension])
            for direction in itertools.product(range(-radius, radius + 1), repeat=dimension):
                stream = np.array(direction) @ axes / radius
                if max(map(abs, direction)) == radius and np.linalg.norm(stream) > _BLOCKED:
                    yield root**2 * stream / np.linalg.norm(stream)
