"""A load at the stages of a scheme, where it may be switched on or off within a step.

Its values alone would misplace a switch by part of a step. The error would then fall only as fast
as the step does, and so unevenly that two refinements could agree by chance.
"""

from collections.abc import Callable, Iterator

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
    scheme: Scheme, comm: MPI.Comm, sample: Sampler, times: Floats, length: int
) -> Separated:
    """As ``separate`` at the scheme's ``times``, but with the weights that its stages must take."""
    weights, modes = separate(comm, sample, times, length)
    stages, starts = scheme.stage_values(weights), times[:: scheme.stages]
    if scheme is not EULER:  # which stays the paper's
        for time, size in _switches(lambda at: weights_at(comm, sample, at, modes), times, weights):
            step = int(np.searchsorted(starts, time)) - 1
            own = slice(step * scheme.stages, (step + 1) * scheme.stages)
            place = (time - starts[step]) / starts[1]
            stages[own] += np.outer(scheme.jump_correction(place, times[1:][own] >= time), size)
    return Separated(np.vstack([weights[0], stages]), modes)


def _switches(
    weigh: Callable[[Floats], Floats], times: Floats, weights: Floats
) -> Iterator[tuple[float, Floats]]:
    """The time just after each switch, and the change of the weights there."""
    order = np.argsort(times)
    times, weights = times[order], weights[order]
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
    return zip(brackets[:, 1], sides[:, 1] - sides[:, 0])
