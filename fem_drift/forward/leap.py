"""Straight to the last few steps on an interval, where only the final time is wanted.

A step is one dense matrix, which costs far less than its stages once there are many. The
sensitivities leap on the slow modes alone, and the last steps on the whole space restore the rest.
"""

from itertools import pairwise

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.algebra import rows_of
from fem_drift.forward.inputs import Inputs
from fem_drift.forward.sensitivity import Directions, Tangents
from fem_drift.forward.slow_modes import SlowModes
from fem_drift.forward.stepper import Run

#: Beyond this many unknowns, a dense product costs more than the sparse stages that it stands for.
_MOST_DENSE = 450
#: Unknowns × steps of the history that is kept: 160 MB.
_MOST_VALUES = 20_000_000
#: With fewer directions or steps, tangents on the whole space cost no more.
_LEAST_DIRECTIONS, _LEAST_STEPS = 16, 12


def is_worth_leaping(inputs: Inputs, directions: Directions | None) -> bool:
    """Whether a leap costs less than taking every stage."""
    space = inputs.model.space
    if space.dimension > 1 or space.layout.size * inputs.steps > _MOST_VALUES:
        return False
    if directions is None:
        return _is_dense_cheaper(inputs)
    return directions.size >= _LEAST_DIRECTIONS and inputs.steps >= _LEAST_STEPS


def _is_dense_cheaper(inputs: Inputs) -> bool:
    """Forming the matrix takes a step for each of its columns, though all at once."""
    size, count = inputs.model.space.layout.size, inputs.weights.shape[1]
    columns = size + inputs.scheme.stages * count
    return columns <= _MOST_DENSE and inputs.steps >= max(columns, _MOST_DENSE / 4)


class Leap:
    """One solve on a stepper that holds the drift's factors."""

    def __init__(self, run: Run, modes: Floats, initial: Floats) -> None:
        self._run, self._stepper, inputs = run, run.stepper, run.inputs
        self._inertia = rows_of(run.stepper.inertia.mat)
        self._modes = run.stepper.row_scales * modes
        self._weights = inputs.weights.reshape(inputs.steps, inputs.scheme.stages, -1)
        self._history = self._march(initial - run.level, self._weights, self._modes)

    def to_end(
        self,
        drift: Floats,
        directions: Directions | None,
        initial: Floats | None,
        slow_modes: SlowModes,
    ) -> tuple[Floats, Floats, Floats | None] | None:
        """u(T), u_t(T) and the sensitivities, or ``None`` if the slow modes cannot hold those.

        Args:
            initial: The sensitivities at time zero, if there are any.
        """
        leapt, tangents = len(self._weights) - 1, None
        if directions is not None:
            by_drift = None if initial is None else initial[: directions.size]
            found = slow_modes.leap(self._run, drift, directions, by_drift, self._averaged_stages)
            if found is None:
                return None
            leapt, by_drift = found
            by_value = self._by_fitted_values(leapt, initial)
            tangents = Tangents(self._run, directions, np.vstack([by_drift, *by_value]))
        weights = np.vstack(list(self._weights[leapt:]))
        profile, rate = self._stepper.march(self._history[leapt], weights, self._modes, tangents)
        return profile + self._run.level, rate, tangents.latest[None] if tangents else None

    def _by_fitted_values(self, steps: int, initial: Floats | None) -> list[Floats]:
        fitted, always = self._run.model.fitted, np.ones_like(self._weights[: steps + 1, :, :1])
        starts = 0 * fitted if initial is None else initial[len(initial) - len(fitted) :]
        loads = self._stepper.pin * fitted
        return [self._march(start, always, load[None])[-1] for start, load in zip(starts, loads)]

    def _averaged_stages(self, factors: Floats) -> Floats:
        """Sums over the first steps of each stage, for rows of factors: (stage, row, unknown)."""
        steps = factors.shape[1]
        weights = np.tensordot(factors, self._weights[:steps], 1)
        return np.array(self._stages(factors @ self._history[:steps], weights, self._modes))

    def _stages(self, starts: Floats, weights: Floats, modes: Floats) -> list[Floats]:
        """One step from each of many starts, with weights as (start, stage, mode)."""
        stepper = self._stepper

        def solve(stage: int, past: Floats) -> Floats:
            return stepper.solver.solve_scaled(
                (self._inertia @ past.T).T + weights[:, stage] @ modes
            )

        return stepper.scheme.step(starts, solve)

    def _march(self, start: Floats, weights: Floats, modes: Floats) -> Floats:
        """The state at the start of each step, with weights as (step, stage, mode)."""
        size, (steps, stages, count) = len(start), weights.shape
        if _is_dense_cheaper(self._run.inputs):
            unit = np.eye(size + stages * count)
            matrix = self._stages(unit[:, :size], unit[:, size:].reshape(-1, stages, count), modes)
            return _recurrence(
                matrix[-1][:size], start, weights.reshape(steps, -1) @ matrix[-1][size:]
            )
        history = [start]

        def record(stage: int, values: Floats) -> None:
            if stage == stages - 1:
                history.append(values.copy())

        self._stepper.march(start, weights[:-1].reshape(-1, count), modes, record)
        return np.array(history)


def _recurrence(matrix: Floats, start: Floats, forcing: Floats) -> Floats:
    """The rows uₖ₊₁ = uₖ @ matrix + forcing[k], for all but the last k."""
    history = np.vstack([start, forcing[:-1]])
    for row, ahead in pairwise(history):
        ahead += row @ matrix
    return history
