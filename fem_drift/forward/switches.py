"""A load at the stages of a scheme, where it may be switched on or off within a step.

Its values alone would misplace a switch by part of a step. The error would then fall only as fast
as the step does, and so unevenly that two refinements could agree by chance.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.separation import Separated, separate, weights_at
from fem_drift.forward.schemes import EULER, Scheme
from fem_drift.problem.coefficients import Sampler

#: A change between two times is looked into if it is this many times as fast as those around it,
#: and more than this share of the load, which rounding does not reach.
_SUDDEN, _LEAST_CHANGE = 3.0, 1e-9
#: These place a switch within a billionth of a step.
_BISECTIONS = 28


def at_stages(
    scheme: Scheme, comm: MPI.Comm, sample: Sampler, edges: Floats, times: Floats, length: int
) -> Separated:
    """Separate a load in space and time, with the weights that a scheme's stages must take.

    Args:
        scheme: Backward Euler stays the paper's, and takes the load as it is.
        comm: The ranks that hold the sites.
        sample: Takes times to the load at this rank's sites.
        edges: Pairs of times between which it may switch. Other switches are found from ``times``.
        times: Time zero, then the time of every stage.
        length: The number of sites on this rank.
    """
    if scheme is EULER:
        return separate(comm, sample, times, length)
    sampled = np.append(times, edges)
    weights, modes = separate(comm, sample, sampled, length)
    stages, starts = scheme.stage_values(weights[: len(times)]), times[:: scheme.stages]
    found = find_switches(lambda at: weights_at(comm, sample, at, modes), sampled, weights)
    for (_, time), size in zip(*found):
        step = int(np.searchsorted(starts, time)) - 1
        own = slice(step * scheme.stages, (step + 1) * scheme.stages)
        place = (time - starts[step]) / starts[1]
        stages[own] += np.outer(scheme.jump_correction(place, times[1:][own] >= time), size)
    return Separated(np.vstack([weights[0], stages]), modes)


def find_switches(
    weigh: Callable[[Floats], Floats], times: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Locate the jumps of a vector in time by bisection.

    Args:
        weigh: Takes times to the vector, as (time, entry).
        times: The times at which it is known, in any order.
        weights: Its values there.

    Returns:
        The times just before and after each jump, and the change of the vector there.
    """
    times, order = np.unique(times, return_index=True)
    weights = weights[order]
    changes = np.linalg.norm(np.diff(weights, axis=0), axis=1)
    rates = np.pad(changes / np.diff(times), 1)
    is_sudden = rates[1:-1] > _SUDDEN * np.maximum(rates[:-2], rates[2:])
    is_sudden &= changes > _LEAST_CHANGE * np.abs(weights).max(initial=0)
    pairs = np.add.outer(np.flatnonzero(is_sudden), [0, 1])
    brackets, sides, sizes = times[pairs], weights[pairs], changes[is_sudden]
    for _ in range(_BISECTIONS):
        if not len(brackets):
            break
        middles = brackets.mean(axis=1)
        found = weigh(middles)
        distances = np.linalg.norm(sides - found[:, None], axis=2)
        nearer = np.arange(len(middles)), distances.argmin(axis=1)
        brackets[nearer], sides[nearer] = middles, found
        lasts = distances.max(axis=1) > sizes / 2  # a steep ramp halves with its bracket
        brackets, sides, sizes = brackets[lasts], sides[lasts], sizes[lasts]
    return brackets, sides[:, 1] - sides[:, 0]
