"""Time schemes: stiffly accurate and singly diagonally implicit, so one matrix serves all stages.

Crank-Nicolson is absent because it rings when the initial profile does not meet the boundary
data, as in the paper's examples.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_drift import limits
from fem_drift._typing import Floats, Mask
from fem_drift.errors import require_choice, require_count

#: Takes the index i of a stage and its zᵢ, and returns Uᵢ.
StageSolver = Callable[[int, np.ndarray], np.ndarray]


class Scheme:
    """A Runge-Kutta tableau, rewritten for the stage values U.

    With γ on the tableau's diagonal, stage i solves (M/γτ + A) Uᵢ = M zᵢ/γτ + F, where
    zᵢ = ``memory[i] @ (u, U₀, …, Uᵢ₋₁)``. The last stage is the new u, and (U − z)/γτ is its u_t.
    """

    def __init__(self, name: str, tableau: list[list[float]]) -> None:
        self.name, self.stages = name, len(tableau)
        self._tableau = np.array([row + [0] * (self.stages - len(row)) for row in tableau])
        self.diagonal = float(self._tableau[0, 0])
        self._nodes = self._tableau.sum(axis=1).round(14)
        earlier = -self.diagonal * np.linalg.inv(self._tableau)
        self.memory = [np.r_[1 - row[:i].sum(), row[:i]] for i, row in enumerate(earlier)]

    def times(self, final_time: float, steps: int) -> Floats:
        """Time zero, then the time of every stage."""
        stages = (np.arange(steps)[:, None] + self._nodes).ravel()
        return np.concatenate([[0], stages / steps * final_time])

    def step(self, start: np.ndarray, solve: StageSolver) -> list[np.ndarray]:
        """Return the stages of one step from ``start``, for a state of any shape."""
        values = [start]
        for i, memory in enumerate(self.memory):
            values.append(
                solve(i, np.asarray(sum(share * each for share, each in zip(memory, values))))
            )
        return values[1:]

    def stage_values(self, values: Floats) -> Floats:
        """Turn a load or boundary value at ``times`` into what the stages must take.

        The values themselves would cost the scheme its order. These are what the scheme itself
        would make of their interpolant in each step, and are exact at each step's end.
        """
        windows = np.arange(0, len(values) - 1, self.stages)[:, None] + np.arange(self.stages + 1)
        return (self._to_stages @ values[windows]).reshape(len(values) - 1, -1)

    def jump_correction(self, place: float, is_after: Mask) -> Floats:
        """Return what a step's stages lack if their load jumps by one at this share of it.

        For u′ = λu + f, a step of length one adds Σ λᵏ bᵀAᵏ f in place of Σ λᵏ ∫ (1 − t)ᵏ f/k!.
        The stages match the first of those terms, and the last one keeps its value.

        Args:
            is_after: Whether each stage's time lies after the jump.
        """
        powers = range(1, self.stages)
        rows = [np.linalg.matrix_power(self._tableau, power)[-1] for power in (0, *powers)]
        moments = [1.0, *((1 - place) ** power / math.factorial(power) for power in powers)]
        return np.linalg.solve(rows, moments) - self._to_stages @ np.r_[0, is_after]

    @cached_property
    def _to_stages(self) -> Floats:
        nodes = np.r_[0, self._nodes]
        # Only nodes on the even grid: a close pair would magnify the kinks of tabulated data.
        even = np.flatnonzero(np.isclose(nodes / self.diagonal, np.round(nodes / self.diagonal)))
        # Integrating tᵏ⁻¹ with the tableau A gives the stages k! Aᵏ 1 in place of tᵏ.
        stages = [np.ones(self.stages)]
        for power in range(1, len(even)):
            stages.append(power * self._tableau @ stages[-1])
        matrix = np.zeros((self.stages, self.stages + 1))
        matrix[:, even] = np.linalg.solve(np.vander(nodes[even], increasing=True).T, stages).T
        return matrix


EULER = Scheme("euler", [[1.0]])

# L-stable and of order 4: Hairer and Wanner's SDIRK4.
SDIRK4 = Scheme(
    "sdirk4",
    [
        [1 / 4],
        [1 / 2, 1 / 4],
        [17 / 50, -1 / 25, 1 / 4],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ],
)


class Stepping:
    """A scheme and a number of steps.

    Attributes:
        can_refine: Whether the number is ours to raise. Backward Euler keeps the paper's 100.
    """

    MOST_AUTOMATIC_STEPS = 14_000
    #: At second order, half the step leaves a third of the difference as the error.
    LEFT_BY_HALVING = 1 / 3

    def __init__(self, scheme: str | None, steps: int | None, default_steps: int) -> None:
        schemes = {known.name: known for known in (SDIRK4, EULER)}
        require_choice("scheme", "sdirk4" if scheme is None else scheme, schemes)
        self.scheme = schemes[scheme or "sdirk4"]
        self.steps = 100 if self.scheme is EULER else default_steps
        if steps is not None:
            self.steps = require_count("steps", steps, limits.STEPS)
        automatic = steps is None and self.scheme is SDIRK4
        self.can_refine = automatic and 2 * self.steps <= self.MOST_AUTOMATIC_STEPS

    def refined(self) -> "Stepping":
        """About twice the steps. Nested grids could both miss a periodic load, and so agree."""
        return Stepping(self.scheme.name, None, 2 * self.steps + 1)

    def for_comparison(self) -> tuple["Stepping", float]:
        """Other steps, and the factor from their difference with these to our error."""
        other = self.steps // 2 if self.steps >= 8 else 2 * self.steps + 1
        while math.gcd(other, self.steps) > 1:
            other -= 1
        # SDIRK4 is credited with second order only, which rough data leave it.
        order = 1 if self.scheme is EULER else 2
        return Stepping(self.scheme.name, other, other), 1 / abs((self.steps / other) ** order - 1)


class NestedStepping(Stepping):
    """Steps that end on the readings of a record, and still do when they are refined."""

    MOST_AUTOMATIC_STEPS = 200_000

    def __init__(self, scheme: str | None, steps: int | None, default_steps: int) -> None:
        default_steps = min(default_steps, self.MOST_AUTOMATIC_STEPS)
        super().__init__(scheme, steps, default_steps)
        self.steps = default_steps if steps is None else self.steps

    def refined(self) -> Stepping:
        return type(self)(self.scheme.name, None, 2 * self.steps)

    def for_comparison(self) -> tuple[Stepping, float]:
        return Stepping(self.scheme.name, min(2 * self.steps, limits.STEPS), 0), 1.0


def default_steps(dimension: int) -> int:
    """Steps that bring the time error of a smooth problem below that of the default mesh."""
    return 50 if dimension == 1 else 20
