"""The tangent linear model of a series, a few knots at a time.

It carries only the parameters that the state still remembers, which keeps its cost linear.
"""

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.series.grid import Grid
from fem_drift.forward.reduced import Steps

#: A sensitivity below this is set to zero before it underflows, which would be slow.
_VANISHED = 1e-100
#: The most intervals, and about the most steps, in a stretch. Fewer cost more calls, and more
#: widen the band of the normal equations.
_MOST_INTERVALS, _MOST_STEPS = 8, 64


class Tangents:
    """Derivatives of the coordinates in the frame, in a column for each parameter.

    The first ``window`` columns belong to the knots that are ``remembered`` and then to those of
    a stretch of ``intervals``, ``per_knot`` to each: the drift if it varies in time, then each
    logged value. Those of the ``lasting`` parameters follow.

    Args:
        rows: From ``Steps.march``.
        changes: How G changes with each parameter of a steady drift; ``None`` for one in time.
        starts: How the first y changes with each correction of the initial profile.
        lifts: The number of logged, of fitted and of all boundary values.
        unit: The size of a boundary value whose parameter is one.
    """

    def __init__(
        self,
        grid: Grid,
        steps: Steps,
        rows: Floats,
        changes: Floats | None,
        starts: Floats,
        lifts: tuple[int, int, int],
        unit: float,
    ) -> None:
        self._grid, self._steps, self._rows, self._unit = grid, steps, rows, unit
        self._logged, self._fitted, self._lifts = lifts
        self._by_amount = steps.by_amount(rows) if changes is None else None
        self._by_shape = None if changes is None else steps.by_directions(changes)
        self._size, self._shaping = starts.shape[1], 0 if changes is None else len(changes)
        self.per_knot = (changes is None) + self._logged
        self.intervals = int(np.clip(_MOST_STEPS // grid.stride, 1, _MOST_INTERVALS))
        self.remembered = self.per_knot * grid.memory
        self.window = self.remembered + self.per_knot * (self.intervals + 1)
        self.lasting = self._shaping + self._fitted + len(starts)
        self._identity = np.eye(self._size)
        self._latest = np.zeros((self._size, self.window + self.lasting))
        self._latest[:, self._latest.shape[1] - len(starts) :] = starts.T
        # What the stages make of an input that falls from one to zero in a step, or rises so.
        scheme = grid.stepping.scheme
        rising = scheme.stage_values(scheme.times(1, 1)[:, None])[:, 0]
        self._ramps = np.column_stack([1 - rising, rising])

    def start_with(self, columns: Floats) -> None:
        """Set how the first y follows the drift, and then the logged and the fitted values."""
        knot = self.remembered + np.arange(self.per_knot)
        lasting = self.window + np.arange(self._shaping + self._fitted)
        order = np.r_[lasting[: self._shaping], knot, lasting[self._shaping :]]
        self._latest[:, order] = columns

    def advance(self, steps: slice, readers: Floats) -> Floats:
        """What some sensors see at the ends of a stretch's steps: (time, sensor, parameter).

        Call it for each stretch in turn. Only the response to the state at its start, and to the
        parameters that act within it, is stepped. The older ones follow from the first.
        """
        size, matrices = self._size, self._steps.matrices(steps)
        acting = slice(self.remembered, self.window + self._shaping + self._fitted)
        states = np.zeros(
            (len(matrices) + 1, size + self._lifts, size + acting.stop - acting.start)
        )
        states[0, :size, :size] = self._identity
        self._force(states[:, :, size:], matrices, steps)
        for matrix, now, ahead in zip(matrices[:, :, :size], states[:, :size], states[1:, :size]):
            ahead += matrix @ now

        seen = (readers @ states).reshape(-1, states.shape[2])
        responses = np.vstack([seen, states[-1, :size]])
        rows = responses[:, :size] @ self._latest
        rows[:, acting] += responses[:, size:]
        latest = rows[-size:] * (np.abs(rows[-size:]) > _VANISHED)
        kept = self.remembered + self.per_knot
        self._latest[:, :kept] = latest[:, self.window - kept : self.window]
        self._latest[:, self.window :] = latest[:, self.window :]
        return rows[:-size].reshape(len(states), len(readers), rows.shape[1])

    def _hats(self, count: int) -> Floats:
        """Each knot's share at the ends of so many steps. The last interval may be short."""
        knots = np.r_[0 : count : self._grid.stride, count]
        places = np.interp(np.arange(count + 1), knots, np.arange(len(knots)))
        return np.maximum(1 - np.abs(places[:, None] - np.arange(self.intervals + 1)), 0)

    def _force(self, states: Floats, matrices: Floats, steps: slice) -> None:
        """Enter what each acting parameter adds in each step, and its own boundary values."""
        size, count, forced = self._size, len(matrices), states[1:, : self._size]
        hats, knots = self._hats(count), self.window - self.remembered
        if self._by_amount is not None:
            middles = (hats[1:, None] + hats[:-1, None]) / 2
            forced[:, :, 0 : knots : self.per_knot] = self._by_amount[steps, :, None] * middles
        if self._by_shape is not None:
            forced[:, :, knots : knots + self._shaping] = (self._by_shape @ self._rows[steps].T).T

        inputs = matrices[:, :, size:].reshape(count, size, len(self._ramps), -1)
        ramped = np.stack([hats[:-1], hats[1:]], axis=1)
        for lift in range(self._logged + self._fitted):
            by_ramp = inputs[..., lift] @ (self._unit * self._ramps)
            if lift < self._logged:
                columns = slice(self.per_knot - self._logged + lift, knots, self.per_knot)
                forced[:, :, columns] = by_ramp @ ramped
                states[:, size + lift, columns] = self._unit * hats
            else:
                column = knots + self._shaping + lift - self._logged
                forced[:, :, column], states[:, size + lift, column] = (
                    by_ramp.sum(axis=2),
                    self._unit,
                )
