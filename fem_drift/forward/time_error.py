"""How far the time steps move a drift, and more of them where that is too far."""

import logging
from collections.abc import Callable, Sequence

from fem_drift.forward.solver import Forward, Solution

logger = logging.getLogger(__name__)


def resolve_time(
    forward: Forward,
    states: Sequence[Solution],
    solve: Callable[[Forward], Sequence[Solution]],
    effect: Callable[[Sequence[Solution], Sequence[Solution]], float],
    target: float,
) -> tuple[Forward, float]:
    """Estimate the time error of a drift, and double the steps while that is allowed and needed.

    Steps that overlook part of a load count as an error of one.

    Args:
        states: ``solve(forward)``, for the drift in question.
        effect: The relative change in the drift when one set of states replaces another.
    """
    if forward.is_steady:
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
