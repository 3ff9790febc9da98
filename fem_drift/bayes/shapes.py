"""How parameters make a drift. They are Péclet numbers q L/D, so no unit changes a digit."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.priors import Prior, constant, priors_in_time, smooth_priors
from fem_drift.discrete.facets import FacetRule
from fem_drift.discrete.parallel import joined
from fem_drift.discrete.space import Space
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.sensitivity import Directions

#: More knots resolve nothing that noisy data show, and the dense algebra grows as their cube.
_MOST_CELLS = 200
#: The scan for a basin goes up to a cell Péclet number of two, and to this root of Pe.
_MOST_ROOT = 60


class Shape(ABC):
    """A family of drifts. Its parameters are the first ``size`` of any vector that it is given.

    Attributes:
        speed: The drift of Péclet number one.
        drift_space: The mesh of its functions.
        knots: Where on that mesh the parameters are the drift's values.
        is_linear: Whether the drift is linear in its parameters.
    """

    size: int
    knots: Floats
    is_linear = True

    def __init__(self, model: DiscreteModel) -> None:
        self.space, self.speed = model.space, model.speed
        self.drift_space = self.space
        self._least_peclet = model.least_drift / model.speed

    @property
    @abstractmethod
    def priors(self) -> list[Prior]:
        """The candidate priors. The search starts with the first."""

    @property
    def unit_field(self) -> Floats:
        """A drift of Péclet number one, as the forward solver takes it."""
        return np.full((1, self.space.quadrature.count), self.speed)

    def averaging(self, parameters: Floats) -> Floats:
        """The derivative of the drift's mean by every parameter."""
        weights = np.ones(1)
        if len(self.knots) > 1:
            weights = np.convolve(np.diff(self.knots) / np.ptp(self.knots), [0.5, 0.5])
        return np.pad(weights, (0, len(parameters) - len(weights)))

    def mean(self, parameters: Floats) -> float:
        """The drift's mean, as a Péclet number."""
        return float(self.averaging(parameters) @ parameters)

    def field(self, parameters: Floats) -> Floats:
        """A drift that is steady, as the forward solver takes it."""
        return self._at(self.space.quadrature.x[:1], parameters)

    def directions(self, parameters: Floats) -> Directions:
        """The derivative of that by each parameter."""
        return self._hats

    @cached_property
    def _hats(self) -> Directions:
        """No node feels two knots that are three apart, so three groups hold them all."""
        numbers, groups = np.arange(len(self.knots)), np.arange(3)[:, None]
        nearest = np.interp(self.space.layout.points[:, 0], self.knots, numbers).round().astype(int)
        members = nearest - 1 + (groups - nearest + 1) % 3
        x = self.space.quadrature.x[:1]
        sums = [self.speed * np.interp(x, self.knots, group) for group in numbers % 3 == groups]
        return Directions(
            np.array(sums), np.where(members < len(numbers), members, -1), len(numbers)
        )

    def function(self, parameters: Floats, name: str = "drift") -> fem.Function:
        """The drift as the user gets it."""
        layout = self.drift_space.linear
        return layout.function(self._at(layout.points[:, 0], parameters), name)

    def nearest(self, drift: Floats) -> Floats:
        """The parameters for a steady drift that is given at the nodes of V."""
        return self.space.line.evaluate(drift, self.knots) / self.speed

    def starts(self) -> Iterator[Floats]:
        """Parameters to try if a search from zero ends in a poor minimum: constant drifts.

        A pulse that the drift carries further than its own width gives no gradient to follow. It
        spreads over 1/√Pe of its way, so even steps in √Pe cannot jump over it.
        """
        space = self.space
        roots = np.arange(1, min(np.sqrt(4 * space.degree * len(space.line.widths)), _MOST_ROOT))
        for peclet in np.r_[roots**2, -(roots**2)]:
            yield self.nearest(np.full(space.layout.size, peclet * self.speed))

    def _at(self, x: Floats, parameters: Floats) -> Floats:
        return self.speed * np.interp(x, self.knots, parameters[: len(self.knots)])

    def peclet(self, parameters: Floats) -> Floats:
        """The drift at evenly spread places, as Péclet numbers."""
        return parameters[: self.size]

    def relative(self, change: Floats, parameters: Floats) -> float:
        """The size of a change, relative to a drift."""
        after, before = self.peclet(parameters), self.peclet(parameters - change)
        size = max(np.sqrt(np.mean(after**2)), self._least_peclet)
        return float(np.sqrt(np.mean((after - before) ** 2)) / size)


class PiecewiseLinear(Shape):
    """A drift with a knot on each vertex of an interval; on a fine mesh, on every so-manyth."""

    def __init__(self, model: DiscreteModel) -> None:
        super().__init__(model)
        vertices = self.space.line.vertices
        self.size = min(len(vertices), _MOST_CELLS + 1)
        self.knots = vertices[np.linspace(0, len(vertices) - 1, self.size).round().astype(int)]

    @cached_property
    def priors(self) -> list[Prior]:
        return smooth_priors(self.knots)


class Walled(PiecewiseLinear):
    """The same for a drift that is zero at one end or both, given as this rank's facets."""

    def __init__(self, model: DiscreteModel, walls: Indices) -> None:
        super().__init__(model)
        ends = joined(self.space.comm, FacetRule(self.space, walls).sites.x[0])
        self._held = np.unique(np.abs(self.knots[:, None] - ends).argmin(axis=0))

    @cached_property
    def priors(self) -> list[Prior]:
        return [prior.held_at_zero(self._held) for prior in smooth_priors(self.knots)]

    def nearest(self, drift: Floats) -> Floats:
        parameters = super().nearest(drift)
        parameters[self._held] = 0
        return parameters


class Constant(Shape):
    """A drift that does not vary."""

    def __init__(self, model: DiscreteModel) -> None:
        super().__init__(model)
        self.size, self.knots = 1, (self.space.lower + self.space.upper) / 2

    @cached_property
    def priors(self) -> list[Prior]:
        return [constant()]


class VaryingInTime(Shape):
    """A drift that is the same everywhere, and piecewise linear in time."""

    def __init__(self, model: DiscreteModel, knots: Floats) -> None:
        super().__init__(model)
        self.size, self.knots = len(knots), knots
        span = mesh.create_interval(MPI.COMM_SELF, self.size - 1, [0, self.size - 1])
        span.geometry.x[:, 0] = knots[span.geometry.x[:, 0].round().astype(int)]
        self.drift_space = Space(fem.functionspace(span, ("Lagrange", 1)))

    @cached_property
    def priors(self) -> list[Prior]:
        return priors_in_time(self.size)

    def nearest(self, drift: Floats) -> Floats:
        return np.full(self.size, self.space.mean(drift) / self.speed)


def steady_shape(model: DiscreteModel, varies: str, walls: Indices | None = None) -> Shape:
    """For a drift that varies in "x", or in "none"."""
    if walls is not None:
        return Walled(model, walls)
    return PiecewiseLinear(model) if varies == "x" else Constant(model)
