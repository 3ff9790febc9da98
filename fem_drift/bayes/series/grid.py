"""The time steps of a series, and the knots of whatever varies in time."""

from typing import NamedTuple

import numpy as np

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


class Grid(NamedTuple):
    """Even steps from ``begin`` to ``end``, with a knot on every ``stride``-th and on the last.

    Attributes:
        memory: How many intervals between knots the state remembers.
    """

    begin: float
    end: float
    stepping: Stepping
    stride: int
    memory: int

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

    memory = _memory(model)
    spacing = max(
        _READINGS_PER_KNOT * series.pause, span / _MOST_KNOTS, min(memory, span) / _MOST_REMEMBERED
    )
    stride = max(round(min(spacing / span, 1 / _FEWEST_KNOTS) * stepping.steps), 1)
    intervals = -(-stepping.steps // stride)
    remembered = min(np.ceil(memory / span * stepping.steps / stride), intervals)
    return Grid(begin, model.end, stepping, stride, int(remembered))


def _memory(model: DiscreteModel) -> float:
    """From the slowest mode of diffusion between the fixed ends. A drift only hastens it."""
    space = model.space
    resistance = np.mean(1 / model.nodal_diffusivity) * space.length
    rate = (np.pi * model.fixed.sum() / 2) ** 2 / (resistance * model.inertia.sum())
    return float(np.log(1 / _FORGOTTEN) / rate) if rate else np.inf
