"""What either method hands to the diagnostics, and the settings that both obey."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dolfinx import fem

from fem_drift._typing import Floats
from fem_drift.discrete.parallel import collectively
from fem_drift.forward.solver import Forward, State

logger = logging.getLogger(__name__)

Callback = Callable[[int, fem.Function], object]


@dataclass(frozen=True)
class Controls:
    """Where to start, when to stop, and whom to tell of each iterate.

    Attributes:
        guess: The first drift, at the nodes of the space in which the method seeks it.
    """

    tolerance: float
    max_iterations: int
    callback: Callback | None
    guess: Floats | None = None

    def announce(self, iteration: int, make_drift: Callable[[], fem.Function]) -> None:
        """Hand the user's callback a drift of its own."""
        if self.callback is not None:
            drift = make_drift()
            with collectively(drift.function_space.mesh.comm):
                self.callback(iteration, drift)


@dataclass(frozen=True)
class Estimate:
    """A drift and how it was reached.

    Attributes:
        fits: u(T) of each experiment for this drift.
        time_error: The relative change in the drift that finer steps would bring, if estimated.
    """

    drift: fem.Function
    fits: list[Floats]
    converged: bool
    stop_reason: str
    history: list[float]
    forward: Forward
    time_error: float | None
    accelerated_from: int | None = None


def resolve_time(
    forward: Forward,
    states: Sequence[State],
    solve: Callable[[Forward], Sequence[State]],
    effect: Callable[[Sequence[State], Sequence[State]], float],
    target: float,
) -> tuple[Forward, float]:
    """Estimate the time error of a drift, and double the steps while that is allowed and needed.

    Steps that overlook part of a load count as an error of one.

    Args:
        states: ``solve(forward)``, for the drift in question.
        effect: The relative change in the drift when one set of states replaces another.
    """
    if all(run.model.steady for run in forward.runs):
        return forward, 0.0
    other, factor = forward.stepping.for_comparison()
    error = max(factor * effect(states, solve(forward.restepped(other))), forward.overlooks_loads)
    while error > target and forward.stepping.can_refine:
        forward = forward.restepped(forward.stepping.refined())
        logger.info("Refining to %d time steps", forward.stepping.steps)
        coarse, states = states, solve(forward)
        # At second order, half the step leaves a third of the difference as the error.
        error = max(effect(states, coarse) / 3, forward.overlooks_loads)
    return forward, error
