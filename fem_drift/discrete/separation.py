"""Write a time-dependent vector as a few fixed vectors with time-dependent weights.

Loads do not depend on the drift. In this form they are evaluated once for all iterations, and a
source such as e⁻ᵗ sin x takes the memory of one vector, however many steps there are.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.parallel import largest, total

_VALUES_AT_ONCE = 1 << 20  # 8 MB for each batch of times
_NEGLIGIBLE = 1e-13  # of the largest vector: a little above what rounding leaves of it


class Separated(NamedTuple):
    """The vector at time k is ``weights[k] @ modes``."""

    weights: Floats
    modes: Floats


def separate(
    comm: MPI.Comm,
    sample: Callable[[Floats], Floats],
    times: Floats,
    length: int,
    negligible: float = _NEGLIGIBLE,
    most: float = np.inf,
) -> Separated:
    """Write a vector that varies in time as weights times fixed modes, to rounding error.

    Args:
        comm: The ranks that hold the vector.
        sample: Takes times to this rank's part of it: (time, entry).
        times: The times at which it is wanted.
        length: The number of entries on this rank.
        negligible: The share of the largest vector that may be left out.
        most: At so many modes it gives up, and returns those without any weights.

    Returns:
        The weights at those times, and orthonormal modes.
    """
    batch = _batch(comm, length)
    modes, blocks, scale = np.empty((0, length)), [], 0.0
    for start in range(0, len(times), batch):
        rest = np.array(sample(times[start : start + batch]))
        scale = max(scale, _squared_norms(comm, rest).max())
        weights = np.zeros((len(rest), len(modes)))
        while True:  # Gram-Schmidt with pivoting
            share = total(comm, rest @ modes.T)
            rest -= share @ modes
            weights += share
            norms = _squared_norms(comm, rest)
            if norms.max() <= negligible**2 * scale:
                break
            mode = rest[norms.argmax()]
            mode = mode - total(comm, modes @ mode) @ modes
            modes = np.vstack([modes, mode / np.sqrt(total(comm, mode @ mode))])
            if len(modes) >= most:
                return Separated(np.empty((0, len(modes))), modes)
            weights = np.column_stack([weights, np.zeros(len(rest))])
        blocks.append(weights)
    padded = np.zeros((len(times), len(modes)))
    for start, block in zip(range(0, len(times), batch), blocks):
        padded[start : start + batch, : block.shape[1]] = block
    return Separated(padded, modes)


def weights_at(
    comm: MPI.Comm, sample: Callable[[Floats], Floats], times: Floats, modes: Floats
) -> Floats:
    """Project a vector that varies in time onto given modes.

    Args:
        comm, sample, times: As for ``separate``.
        modes: This rank's part of each mode, as rows.

    Returns:
        The weights on every rank: (time, mode).
    """
    batch = _batch(comm, modes.shape[1])
    batches = np.split(times, np.arange(batch, len(times), batch))
    return total(comm, np.vstack([sample(each) @ modes.T for each in batches]))


def _batch(comm: MPI.Comm, length: int) -> int:
    return max(1, _VALUES_AT_ONCE // max(1, int(largest(comm, length))))


def _squared_norms(comm: MPI.Comm, rows: Floats) -> Floats:
    return total(comm, np.einsum("ij,ij->i", rows, rows))
