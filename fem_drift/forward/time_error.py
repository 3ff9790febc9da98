"""How far the time steps move a drift, and more of them where that is too far."""

import logging
from collections.abc import Callable
from typing import TypeVar

from fem_drift.forward.schemes import Stepping

logger = logging.getLogger(__name__)

States = TypeVar("States")


def resolve_time(
    stepping: Stepping,
    states: States,
    solve: Callable[[Stepping], States],
    effect: Callable[[States, States], float],
    overlooks: Callable[[Stepping], bool],
    target: float,
) -> tuple[Stepping, float]:
    """Estimate the time error of a drift, and double the steps while that is allowed and needed.

    Args:
        stepping: The steps so far.
        states: ``solve(stepping)``.
        solve: Finds the states of the drift in question.
        effect: The relative change in the drift when one set of states replaces another.
        overlooks: Whether some steps miss part of a load, which counts as an error of one.
        target: The error that will do.

    Returns:
        The steps, which are the given ones if those will do, and their error.
    """
    other, factor = stepping.for_comparison()
    error = max(factor * effect(states, solve(other)), overlooks(stepping))
    while error > target and stepping.can_refine:
        stepping = stepping.refined()
        logger.info("Refining to %d time steps", stepping.steps)
        coarse, states = states, solve(stepping)
        error = max(effect(states, coarse) * stepping.LEFT_BY_HALVING, overlooks(stepping))
    return stepping, error
