"""Straight to the last few steps on an interval, where only the final time is wanted.

A step is one dense matrix, which costs far less than its stages once there are many. The
sensitivities leap on the slow modes alone, and the last steps on the whole space restore the rest.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from fem_drift._typing import Floats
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
    """Tell whether a leap costs less than taking every stage."""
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
        self._modes = run.stepper.row_scales * modes
        self._weights = inputs.weights.reshape(inputs.steps, inputs.scheme.stages, -1)
        self._start = initial - run.level

    def to_end(
        self,
        drift: Floats,
        directions: Directions | None,
        initial: Floats | None,
        slow_modes: SlowModes,
    ) -> tuple[Floats, Floats, Floats | None] | None:
        """Return u(T), u_t(T) and the sensitivities, or ``None`` if the slow modes fail.

        Args:
            initial: The sensitivities at time zero, if there are any.
        """
        leapt, tangents = len(self._weights) - 1, None
        if directions is None:
            state = self._after(self._start, self._weights[:leapt], self._modes)
        elif len(self._weights) in slow_modes.failed_steps:
            return None
        else:
            history = self._history(self._start, self._weights[:leapt], self._modes)
            averages = partial(self._averaged_stages, history)
            if not (found := slow_modes.leap(self._run, drift, directions, initial, averages)):
                return None
            leapt, sensitivities = found
            state, changes = history[leapt], slow_modes.changes(directions)
            tangents = Tangents(self._run, directions, sensitivities, changes)
        weights = np.vstack(list(self._weights[leapt:]))
        profile, rate = self._stepper.march(state, weights, self._modes, tangents)
        return profile + self._run.level, rate, tangents.latest if tangents else None

    def _averaged_stages(self, history: Floats, factors: Floats) -> Floats:
        """Sums over the first steps of each stage, for rows of factors: (stage, row, unknown)."""
        steps = factors.shape[1]
        weights = np.tensordot(factors, self._weights[:steps], 1)
        return np.array(self._stages(factors @ history[:steps], weights, self._modes))

    def _stages(self, starts: Floats, weights: Floats, modes: Floats) -> list[Floats]:
        """One step from each of many starts, with weights as (start, stage, mode)."""
        stepper = self._stepper

        def solve(stage: int, past: Floats) -> Floats:
            loads = weights[:, stage] @ modes + (stepper.inertia_rows @ past.T).T
            return stepper.solver.solve_scaled(loads)

        return stepper.scheme.step(starts, solve)

    def _step_matrices(self, modes: Floats) -> tuple[Floats, Floats]:
        """S and F such that a step takes the row u to u S + w F, with w its stages' weights."""
        size, stages = len(self._start), self._stepper.scheme.stages
        unit = np.eye(size + stages * len(modes))
        weights = unit[:, size:].reshape(len(unit), stages, -1)
        matrix = self._stages(unit[:, :size], weights, modes)[-1]
        return matrix[:size], matrix[size:]

    def _after(self, start: Floats, weights: Floats, modes: Floats) -> Floats:
        """The state after some steps, with weights as (step, stage, mode)."""
        if not _is_dense_cheaper(self._run.inputs):
            return self._history(start, weights, modes)[-1]
        (carry, force), weights = self._step_matrices(modes), weights.reshape(len(weights), -1)
        while len(weights) > len(start):  # join the steps in pairs
            if len(weights) % 2:
                start, weights = start @ carry + weights[0] @ force, weights[1:]
            weights = weights.reshape(len(weights) // 2, -1)
            carry, force = carry @ carry, np.vstack([force @ carry, force])
        return _recurrence(start, carry, weights @ force)[-1]

    def _history(self, start: Floats, weights: Floats, modes: Floats) -> Floats:
        """Return the state at the start and after every step."""
        if _is_dense_cheaper(self._run.inputs):
            carry, force = self._step_matrices(modes)
            return _recurrence(start, carry, weights.reshape(len(weights), -1) @ force)
        history, last = [start], self._stepper.scheme.stages - 1

        def record(stage: int, values: Floats) -> None:
            if stage == last:
                history.append(values.copy())

        self._stepper.march(start, weights.reshape(-1, len(modes)), modes, record)
        return np.array(history)


def _recurrence(start: Floats, matrix: Floats, forcing: Floats) -> Floats:
    """The rows u₀ = start and uₖ₊₁ = uₖ @ matrix + forcing[k]."""
    history = np.vstack([start, forcing])
    for row, ahead in pairwise(history):
        ahead += row @ matrix
    return history
