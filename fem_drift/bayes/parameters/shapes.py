"""How parameters make a drift. They are Péclet numbers q L/D, so no unit changes a digit."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.parameters.block import Block
from fem_drift.bayes.parameters.priors import Prior, constant, priors_in_time, smooth_priors
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.polynomials import interpolation_matrix
from fem_drift.discrete.facets import FacetRule
from fem_drift.discrete.parallel import joined
from fem_drift.discrete.space import Space
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import DriftShapes, TimeCourse, Variation, VectorModes
from fem_drift.forward.sensitivity import Directions

#: More knots resolve nothing that noisy data show, and the dense algebra grows as their cube.
_MOST_CELLS = 200
#: The scan for a basin goes up to a cell Péclet number of two, and to this root of Pe.
_MOST_ROOT = 60


class Jump(NamedTuple):
    """Where the drift jumps, with the 95% interval of that, and by how much towards larger x."""

    position: float
    lower: float
    upper: float
    size: float


class Shape(Block):
    """The drift's block. Unless a subclass says otherwise, it is linear between some knots.

    Attributes:
        speed: The drift of Péclet number one.
        drift_space: The mesh of the ``Function``s that the user gets.
        knots: Where on that mesh the parameters are the drift's values.
        components: How many of the drift's components are free.
        is_linear: Whether the drift, rather than the readings, is linear in the parameters.
        strength: If the drift is a factor times something known, the root mean square of that.
    """

    name, is_linear, components = "drift", True, 1
    knots: Floats
    strength: float | None = None

    def __init__(self, model: DiscreteModel) -> None:
        self.space = self.drift_space = model.space
        self.speed, self._least_peclet = model.speed, model.least_drift / model.speed

    @property
    @abstractmethod
    def priors(self) -> list[Prior]:
        """The candidate priors. The search starts with the first."""

    def apply(self, values: Floats, trial: Trial) -> None:
        trial.field = self.field(values)

    def variation(self, values: Floats, trial: Trial, columns: Indices) -> Variation:
        return DriftShapes(columns, self.directions(values), trial.drift_factor / trial.stretch)

    def field(self, values: Floats) -> Floats:
        """Evaluate the drift at the quadrature points: (component, site)."""
        x = self.space.quadrature.x[:1]
        return self.speed * np.interp(x, self.knots, values[: len(self.knots)])

    def directions(self, values: Floats) -> Directions | VectorModes:
        """Differentiate ``field`` by each parameter."""
        return self._hats

    @cached_property
    def _hats(self) -> Directions:
        # No node feels two knots that are three apart, so three groups hold them all.
        numbers, groups = np.arange(len(self.knots)), np.arange(3)[:, None]
        nearest = np.interp(self.space.layout.points[:, 0], self.knots, numbers).round().astype(int)
        members = nearest - 1 + (groups - nearest + 1) % 3
        x = self.space.quadrature.x[:1]
        sums = [self.speed * np.interp(x, self.knots, group) for group in numbers % 3 == groups]
        members = np.where(members < len(numbers), members, -1)
        return Directions(np.array(sums), members, len(numbers))

    def points(self, values: Floats) -> np.ndarray:
        """Return the points at which the drift and its band are evaluated."""
        return self.knots

    def rows(self, points: np.ndarray, values: Floats) -> Floats | sparse.csr_array:
        """Return the matrix that takes the parameters to the drift at some of its points."""
        return self.speed * interpolation_matrix(self.knots, points, 1)

    def function(self, points: np.ndarray, drift: Floats, name: str = "drift") -> fem.Function:
        """Turn values at its points into a ``Function``."""
        layout = self.drift_space.linear
        return layout.function(np.interp(layout.points[:, 0], points, drift), name)

    def truncated_variance(self, candidate: int) -> Floats | float:
        """Return the variance at each point that a prior with τ = 1 has beyond the parameters."""
        return 0.0

    def jumps(self, values: Floats, half_widths: Callable[[Indices], Floats]) -> list[Jump]:
        """List the drift's jumps, given a way to find the 95% half-widths of some parameters."""
        return []

    def averaging(self, values: Floats) -> Floats:
        """Differentiate the drift's mean Péclet number by each parameter."""
        if len(self.knots) == 1:
            return np.ones(1)
        return np.convolve(np.diff(self.knots) / np.ptp(self.knots), [0.5, 0.5])

    def mean(self, values: Floats) -> float:
        """Return the drift's mean, as a Péclet number."""
        return float(self.averaging(values) @ values)

    def level(self, values: Floats) -> Floats:
        """Return the change of the parameters that raises the drift by a Péclet number of one."""
        return self.nearest(np.full(self.space.layout.size, self.speed))

    def nearest(self, drift: Floats) -> Floats:
        """Return the parameters for a steady drift, given as unknowns of the drift's space."""
        values = self.space.line.evaluate(drift, self.knots) / self.speed
        return np.pad(values, (0, self.size - len(values)))

    def suggestions(self) -> Iterator[Floats]:
        """Yield drifts that the data suggest without a solve. A search starts from the best."""
        return iter(())

    def starts(self) -> Iterator[Floats]:
        """Yield constant drifts to try if a search from zero ends in a poor minimum.

        A pulse that the drift carries further than its own width gives no gradient to follow. It
        spreads over 1/√Pe of its way, so even steps in √Pe cannot jump over it.
        """
        space = self.space
        roots = np.arange(1, min(np.sqrt(4 * space.degree * len(space.line.widths)), _MOST_ROOT))
        for peclet in np.r_[roots**2, -(roots**2)]:
            yield peclet * self.level(np.zeros(self.size))

    def peclet(self, values: Floats) -> Floats:
        """Return the drift at evenly spread places, as Péclet numbers."""
        return values

    def relative_change(self, step: Floats, values: Floats) -> float:
        """Measure a step against the drift at which it ends."""
        after, before = self.peclet(values), self.peclet(values - step)
        size = max(np.sqrt(np.mean(after**2)), self._least_peclet)
        return float(np.sqrt(np.mean((after - before) ** 2)) / size)


class PiecewiseLinear(Shape):
    """A drift with a knot on each vertex of an interval; on a fine mesh, on an even share of them.

    Args:
        model: Any of the experiments.
        walls: This rank's facets at the ends where the drift is zero, if there are any.
    """

    def __init__(self, model: DiscreteModel, walls: Indices | None = None) -> None:
        super().__init__(model)
        vertices = self.space.line.vertices
        self.size = min(len(vertices), _MOST_CELLS + 1)
        self.knots = vertices[np.linspace(0, len(vertices) - 1, self.size).round().astype(int)]
        self._held = np.arange(0)
        if walls is not None:
            ends = joined(self.space.comm, FacetRule(self.space, walls).sites.x[0])
            self._held = np.unique(np.abs(self.knots[:, None] - ends).argmin(axis=0))

    @cached_property
    def priors(self) -> list[Prior]:
        return self._smooth_priors()

    def _smooth_priors(self) -> list[Prior]:
        priors = smooth_priors(self.knots)
        return [prior.held_at_zero(self._held) for prior in priors] if len(self._held) else priors

    def nearest(self, drift: Floats) -> Floats:
        values = super().nearest(drift)
        values[self._held] = 0
        return values


class Constant(Shape):
    """A drift that is the same everywhere on an interval, and at all times."""

    def __init__(self, model: DiscreteModel) -> None:
        super().__init__(model)
        self.size, self.knots = 1, (self.space.lower + self.space.upper) / 2

    @cached_property
    def priors(self) -> list[Prior]:
        return [constant()]


class VaryingInTime(Shape):
    """A drift that is the same everywhere on an interval, and linear between knots in time."""

    def __init__(self, model: DiscreteModel, knots: Floats) -> None:
        super().__init__(model)
        self.size, self.knots, self.times = len(knots), knots, knots
        self.drift_space = time_space(knots)

    @cached_property
    def priors(self) -> list[Prior]:
        return priors_in_time(self.size)

    def apply(self, values: Floats, trial: Trial) -> None:
        trial.field = np.full((1, self.space.quadrature.count), self.speed)
        trial.amplitude = lambda times: np.interp(times, self.knots, values)

    def variation(self, values: Floats, trial: Trial, columns: Indices) -> Variation:
        return TimeCourse(columns, self.knots, None, 1.0)

    def nearest(self, drift: Floats) -> Floats:
        return np.full(self.size, self.space.mean(drift) / self.speed)


def time_space(times: Floats) -> Space:
    """Make the P1 space on a mesh that has a vertex at each of some times, on this rank alone."""
    span = mesh.create_interval(MPI.COMM_SELF, len(times) - 1, [0, len(times) - 1])
    span.geometry.x[:, 0] = times[span.geometry.x[:, 0].round().astype(int)]
    return Space(fem.functionspace(span, ("Lagrange", 1)))
