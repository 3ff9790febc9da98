"""The time steps of a series, and the knots of whatever varies in time."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import eigsh

from fem_drift._typing import Floats
from fem_drift.data.series import Series
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping

#: The default steps are those of the readings, within these bounds.
_FEWEST_STEPS, MOST_STEPS = 100, 200_000
#: A knot for every so many readings, which leaves most of the noise to be seen in the residuals.
_READINGS_PER_KNOT = 4
#: Bounds on the knots: in all, and within the state's memory, where their cost grows as a cube.
_FEWEST_KNOTS, _MOST_KNOTS, _MOST_REMEMBERED = 20, 3000, 32
#: The state has forgotten a disturbance once this share of it is left.
_FORGOTTEN = 1e-3
#: A drift or an unknown may lengthen the memory. It is followed up to this many intervals.
_LONGEST_MEMORY = 4 * _MOST_REMEMBERED


class Grid(NamedTuple):
    """Even steps from ``begin`` to ``end``, with a knot on every ``stride``-th and on the last.

    Attributes:
        memory: How many intervals between knots the state remembers.
    """

    begin: float
    end: float
    stepping: Stepping
    stride: int
    memory: int = 0

    @property
    def step(self) -> float:
        """The length of one."""
        return (self.end - self.begin) / self.stepping.steps

    @property
    def times(self) -> Floats:
        """The beginning, and the end of each step."""
        return np.linspace(self.begin, self.end, self.stepping.steps + 1)

    @property
    def knots(self) -> Floats:
        """Their times."""
        return np.r_[self.times[: -1 : self.stride], self.end]

    def remembering(self, decay: float) -> "Grid":
        """With the memory of a state whose disturbances fade at this rate."""
        intervals = np.ceil(_memory(decay) / (self.stride * self.step))
        return self._replace(memory=int(min(intervals, len(self.knots) - 1, _LONGEST_MEMORY)))

    def refined(self) -> "Grid":
        """Twice the steps between the same knots."""
        stepping = Stepping(self.stepping.scheme.name, 2 * self.stepping.steps, 0)
        return self._replace(stepping=stepping, stride=2 * self.stride)


def choose_grid(
    model: DiscreteModel, series: Series, scheme: str | None, steps: int | None
) -> Grid:
    """Steps that end on the readings if those are even, and knots that the readings can resolve."""
    begin = float(series.times[0]) if model.problem.initial_from == "data" else 0.0
    span = model.end - begin
    readings = max(round(span / series.pause), 1)
    default = min(readings * -(-_FEWEST_STEPS // readings), MOST_STEPS)
    stepping = Stepping(scheme, steps or default, 0)

    memory = _memory(_decay_at_rest(model, span))
    spacing = max(
        _READINGS_PER_KNOT * series.pause, span / _MOST_KNOTS, min(memory, span) / _MOST_REMEMBERED
    )
    stride = max(round(min(spacing / span, 1 / _FEWEST_KNOTS) * stepping.steps), 1)
    return Grid(begin, model.end, stepping, stride)


def _memory(decay: float) -> float:
    return float(np.log(1 / _FORGOTTEN) / decay) if decay > 0 else np.inf


def _decay_at_rest(model: DiscreteModel, span: float) -> float:
    """The rate of the slowest mode without a drift."""
    free = np.flatnonzero(~model.fixed)
    if len(free) < 2:
        return np.inf
    A, M = (model.space.layout.matrix(e)[free][:, free] for e in (model.operator, model.inertia))
    shift = -max(1 / span, model.speed / model.inertia.sum())  # A alone may be singular
    return float(eigsh(A.tocsc(), 1, M.tocsc(), sigma=shift, v0=np.ones(len(free)))[0][0])
