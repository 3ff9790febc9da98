"""The equation of one experiment with every unknown filled in, and the ways in which it can vary.

This is all that a forward model learns of the parameters.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.discrete import parallel
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.sensitivity import Directions


class TimeGrid(NamedTuple):
    """Even time steps from ``begin`` to ``end``."""

    begin: float
    end: float
    stepping: Stepping

    @property
    def steps(self) -> int:
        """The number of steps."""
        return self.stepping.steps

    @property
    def step(self) -> float:
        """The length of one step."""
        return (self.end - self.begin) / self.steps

    @property
    def times(self) -> Floats:
        """The beginning, and the end of each step."""
        return np.linspace(self.begin, self.end, self.steps + 1)

    @property
    def stage_times(self) -> Floats:
        """The beginning, and the time of each stage of each step."""
        return self.begin + self.stepping.scheme.times(self.end - self.begin, self.steps)

    @property
    def drift_times(self) -> Floats:
        """The beginning, and the middle of each step, where a drift in time is taken."""
        return np.r_[self.begin, self.times[1:] - self.step / 2]


class StageInputs(NamedTuple):
    """The boundary values and loads of an equation, as fixed vectors with weights in time.

    Attributes:
        values, loads: The vectors, as rows. The equation's ``additions`` are the first values.
        weights: Of the values and then the loads, at the beginning and for each stage.
    """

    values: Floats
    loads: Floats
    weights: Floats


class Equation(NamedTuple):
    """M u_t + (A + C(a(t) φ)) u = F + b, with boundary data that may be added to the model's own.

    Attributes:
        field: φ at the quadrature points: (component, site).
        amplitudes: a at the grid's ``drift_times``, or ``None`` if the drift is φ throughout.
        additions: Rows that hold boundary values on the fixed unknowns, and loads elsewhere.
        weights: Of each addition, at the grid's ``stage_times``; one row if they are constant.
        initial: u at the beginning, unless the model starts from a steady state.
    """

    model: DiscreteModel
    field: Floats
    amplitudes: Floats | None
    additions: Floats
    weights: Floats
    initial: Floats

    def has_dynamics_of(self, other: "Equation") -> bool:
        """Tell whether two equations differ in nothing but their initial state. Collective."""
        names = "field", "amplitudes", "additions", "weights"
        is_same = all(np.array_equal(getattr(self, each), getattr(other, each)) for each in names)
        is_same &= self.model is other.model
        return not parallel.anywhere(self.model.space.comm, not is_same)

    def equals(self, other: "Equation") -> bool:
        """Tell whether two equations have the same solution. Collective."""
        differs = not np.array_equal(self.initial, other.initial)
        return self.has_dynamics_of(other) and not parallel.anywhere(self.model.space.comm, differs)

    def inputs(self, grid: TimeGrid) -> StageInputs:
        """Evaluate the boundary values and the loads for every stage of a grid."""
        model, scheme = self.model.between(grid.begin, grid.end, None), grid.stepping.scheme
        times = scheme.times(model.end, grid.steps)
        added = np.broadcast_to(self.weights, (len(times), len(self.additions)))
        added = np.vstack([added[0], scheme.stage_values(added) if added.size else added[1:]])
        values, loads = model.values(times, scheme), model.loads(times, scheme)
        is_free = ~model.fixed
        load_modes = np.vstack([loads.modes * (is_free | model.weak), self.additions * is_free])
        # Vectors of zeros would only widen each step's matrix.
        has_value, has_load = (
            parallel.total(model.space.layout.comm, np.abs(modes).sum(axis=1)) > 0
            for modes in (values.modes, load_modes)
        )
        load_weights = np.hstack([loads.weights, added])[:, has_load]
        return StageInputs(
            np.vstack([self.additions * model.fixed, values.modes[has_value]]),
            load_modes[has_load],
            np.hstack([added, values.weights[:, has_value], load_weights]),
        )


class VectorModes(NamedTuple):
    """Changes of a drift in 2-D or 3-D.

    Attributes:
        vectors: The changes, as rows of unknowns of the drift's space.
        smooth: Returns smooth functions in V, as rows, that can carry their effect through time.
    """

    vectors: Floats
    smooth: Callable[[], Floats]


class DriftShapes(NamedTuple):
    """Parameters that each change the drift's field φ by ``scale`` times one direction."""

    columns: Indices
    directions: Directions | VectorModes
    scale: float


class TimeCourse(NamedTuple):
    """Parameters that are the values, at knots in time, of something piecewise linear.

    Attributes:
        addition: The number of the equation's addition whose weight they change, or ``None`` for
            the drift's amplitude.
        scale: By how much a parameter of one changes that.
        modulation: A known function of time that multiplies a change of the drift's amplitude.
    """

    columns: Indices
    knots: Floats
    addition: int | None
    scale: float
    modulation: Callable[[Floats], Floats] = np.ones_like


class InitialShapes(NamedTuple):
    """Parameters that each add one row of ``shapes`` to the initial state."""

    columns: Indices
    shapes: Floats


class LinearMap(NamedTuple):
    """Very many parameters, which a sparse matrix takes to this rank's part of a change.

    Attributes:
        target: What changes: the drift's field at the nodes of V, node by node; the initial state;
            or the fixed unknowns of each of some ``additions`` in turn.
    """

    columns: Indices
    target: Literal["drift", "initial", "boundary"]
    matrix: sparse.sparray
    additions: Indices = np.arange(0)


class Nudged(NamedTuple):
    """A parameter of any other kind, known by the equation after a small ``step`` in it."""

    column: int
    equation: Equation
    step: float


#: How some parameters act on an equation. ``columns`` are their places in the Jacobian.
Variation = DriftShapes | TimeCourse | InitialShapes | LinearMap | Nudged
