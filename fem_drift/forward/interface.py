"""What the inference asks of a forward model: states, and the derivatives of readings."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from fem_drift._typing import Floats, Indices
from fem_drift.discrete.algebra import Options
from fem_drift.forward.equation import Equation, TimeGrid, Variation
from fem_drift.forward.readout import Probes, Readout, lagrange
from fem_drift.forward.schemes import Stepping

#: The readings whose states are gathered at once, which bounds the memory.
_READINGS_AT_ONCE = 1 << 13


@dataclass(frozen=True, eq=False)
class History:
    """The solution of an equation.

    Attributes:
        states: A row for each time of the grid. For readings at the end, the last row will do.
        frame: The vectors of which the states are the coordinates, or ``None`` for nodal values.
    """

    equation: Equation
    grid: TimeGrid
    states: Floats
    frame: Floats | None = None

    @property
    def profile(self) -> Floats:
        """The nodal values at the end."""
        return self.states[-1] if self.frame is None else self.states[-1] @ self.frame

    def at(self, time: float) -> Floats:
        """Interpolate the nodal values at a time, from the states of all steps."""
        first, weights = lagrange(
            np.array([time - self.grid.begin]) / self.grid.step, self.grid.steps
        )
        state = weights[:, 0] @ self.states[first[0] : first[0] + len(weights)]
        return state if self.frame is None else state @ self.frame

    def read(self, readout: Readout) -> Floats:
        """Return the value of each reading."""
        if readout.times is None:
            return readout.probes(self.profile)
        probe_of, first, weights = readout.stencils(self.grid)
        times = first + np.arange(len(weights))[:, None]
        seen = readout.probes(self.states if self.frame is None else self.frame)
        if self.frame is None or seen.shape[1] <= len(self.frame):
            table = seen if self.frame is None else self.states @ seen
            return np.einsum("pr,pr->r", weights, table[times, probe_of])
        # With more probes than coordinates, a table of time by probe could be huge.
        values = np.empty(len(first))
        for start in range(0, len(values), _READINGS_AT_ONCE):
            own = slice(start, start + _READINGS_AT_ONCE)
            states = np.einsum("pr,prc->rc", weights[:, own], self.states[times[:, own]])
            values[own] = np.einsum("rc,rc->r", states, seen.T[probe_of[own]])
        return values


class JacobianRows(NamedTuple):
    """The derivatives of some readings by the parameters that they feel: (reading, column)."""

    readings: Indices | slice
    columns: Indices
    values: Floats

    def plus(self, more: dict[int, Floats]) -> "JacobianRows":
        """Add to some columns, present or not. Each vector has an entry for every reading."""
        new = [column for column in more if column not in self.columns]
        columns = np.append(self.columns, new).astype(int)
        values = (
            np.hstack([self.values, np.zeros((len(self.values), len(new)))]) if new else self.values
        )
        for column, effect in more.items():
            values[:, np.argmax(columns == column)] += effect[self.readings]
        return JacobianRows(self.readings, columns, values)


@dataclass(eq=False)
class ForwardModel(ABC):
    """Solves the equations of one experiment, and differentiates their readings.

    ``plain.plain_readings`` is the reference that each implementation has to agree with.

    Attributes:
        probes: What will be read. A short cut may favour accuracy there.
        level: How often the short cuts have been refined.
        solves: A one-element tally of solves, shared with the models derived from this one.
    """

    grid: TimeGrid
    probes: Probes
    options: Options | None
    level: int = 0
    solves: list[int] = field(default_factory=lambda: [0])

    #: The relative error of the Jacobian.
    jacobian_error = 0.0

    @abstractmethod
    def solve(self, equation: Equation) -> History:
        """Find the states.

        Raises:
            SolveError: If a linear solve fails, or the state grows without bound.
        """

    def prepare(self, equation: Equation, variations: Sequence[Variation]) -> bool:
        """Get ready to differentiate at an equation, and tell whether its history is outdated."""
        return False

    @abstractmethod
    def jacobian(
        self, history: History, variations: Sequence[Variation], readout: Readout
    ) -> Iterator[JacobianRows]:
        """Differentiate the readings of a history, a stretch at a time. Each reading comes once."""

    @abstractmethod
    def takes_short_cuts(self, equation: Equation) -> bool:
        """Tell whether the states may differ from those of the plain solve."""

    @abstractmethod
    def more_exact(self, equation: Equation) -> Self | None:
        """Return a model with finer short cuts or none, or ``None`` if that is beyond reach."""

    def restepped(self, stepping: Stepping) -> Self:
        """Return a model with other time steps, which holds none of this one's factors."""
        return replace(self, grid=self.grid._replace(stepping=stepping))
