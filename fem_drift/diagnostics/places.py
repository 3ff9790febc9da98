"""Say where in the domain something holds."""

import numpy as np

from fem_drift import parallel
from fem_drift._typing import Mask
from fem_drift.discrete.space import Space

_MOST_NAMED = 3


def position(space: Space, x: float) -> str:
    """A coordinate, to about a thousandth of the domain."""
    decimals = 3 - int(np.floor(np.log10(space.length)))
    return f"{round(float(x), decimals) + 0.0:.12g}"


def stretches(space: Space, spans: list[tuple[float, float]]) -> str:
    """Such as ``from x = 0 to 0.1 and from 0.5 to 0.6``."""
    ends = [(position(space, start), position(space, stop)) for start, stop in spans[:_MOST_NAMED]]
    words = [f"at x = {a}" if a == b else f"from x = {a} to {b}" for a, b in ends]
    more = [f"in {len(spans) - _MOST_NAMED} more places"] if len(spans) > _MOST_NAMED else []
    return " and ".join(words + more)


def where(space: Space, marked: Mask) -> str:
    """The marked nodes of V, as stretches of a line or as a share of a mesh."""
    if space.dimension == 1:
        x = space.line.nodes[marked[space.line.order]]
        runs = np.split(
            x,
            1
            + np.flatnonzero(np.diff(x) > max(0.03 * space.length, 1.5 * space.line.widths.max())),
        )
        return stretches(space, [(run[0], run[-1]) for run in runs])
    points = space.layout.points[marked]
    lower = parallel.smallest(space.comm, points.min(axis=0, initial=np.inf))
    upper = parallel.largest(space.comm, points.max(axis=0, initial=-np.inf))
    box = " × ".join(f"[{position(space, a)}, {position(space, b)}]" for a, b in zip(lower, upper))
    return f"in {space.mean(marked):.1%} of the domain, within {box}"
