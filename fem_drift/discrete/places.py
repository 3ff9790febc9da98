"""Say where in the domain something holds."""

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.discrete import parallel
from fem_drift.discrete.space import SIDES, Space

_MOST_NAMED = 3
#: A mesh's box is cut into this many blocks along each axis.
_BLOCKS = 4
#: The share of the box that counts as along a side, and that of the nodes that counts as most.
_MARGIN, _MOST = 0.15, 0.7


def position(space: Space, x: float) -> str:
    """Write a coordinate for a message, to about a thousandth of the domain."""
    decimals = 3 - int(np.floor(np.log10(space.length)))
    return f"{round(float(x), decimals) + 0.0:.12g}"


def point(space: Space, coordinates: Floats) -> str:
    """Write a point's coordinates for a message, with commas between."""
    return ", ".join(position(space, x) for x in coordinates)


def stretches(space: Space, spans: list[tuple[float, float]]) -> str:
    """Write spans of a line for a message, as in ``from x = 0 to 0.1 and from 0.5 to 0.6``."""
    ends = [(position(space, start), position(space, stop)) for start, stop in spans[:_MOST_NAMED]]
    words = [f"at x = {a}" if a == b else f"from x = {a} to {b}" for a, b in ends]
    more = [f"in {len(spans) - _MOST_NAMED} more places"] if len(spans) > _MOST_NAMED else []
    return " and ".join(words + more)


def where(space: Space, marked: Mask) -> str:
    """Describe the marked nodes of V, as stretches of a line or as a share of a mesh."""
    if space.dimension == 1:
        x = space.line.nodes[marked[space.line.order]]
        runs = np.split(
            x,
            1
            + np.flatnonzero(np.diff(x) > max(0.03 * space.length, 1.5 * space.line.widths.max())),
        )
        return stretches(space, [(run[0], run[-1]) for run in runs])
    return f"in {space.mean(marked):.1%} of the domain, {_regions(space, marked)}"


def _regions(space: Space, marked: Mask) -> str:
    """Name the sides along which most marked nodes lie, or else where they are densest."""
    shares = (space.layout.points[marked] - space.lower) / (space.upper - space.lower)
    weights, comm = space.node_weights[marked], space.layout.comm
    distances = np.stack([shares, 1 - shares], axis=-1).reshape(len(shares), 2 * space.dimension)
    is_near = distances.min(axis=1) < _MARGIN
    by_side = np.bincount(distances.argmin(axis=1), weights * is_near, 2 * space.dimension)
    by_side = parallel.total(comm, by_side) / space.mean(marked)
    blocks = np.minimum((shares * _BLOCKS).astype(int), _BLOCKS - 1) @ _BLOCKS ** np.arange(
        space.dimension
    )
    sums = [np.bincount(blocks, weights * x, _BLOCKS**space.dimension) for x in (1, *shares.T)]
    sizes, *moments = parallel.total(comm, np.array(sums))
    # Rounded, so that no partition changes the order of equals.
    densest = np.argsort(-sizes.round(9), kind="stable")[:_MOST_NAMED]
    if by_side.sum() > _MOST and sizes[densest].sum() < _MOST * sizes.sum():
        sides = [side for side, share in zip(SIDES, by_side) if share > by_side.max() / 4]
        return f"mostly along the {_listed(sides)} side" + "s" * (len(sides) > 1)
    densest = densest[sizes[densest] > sizes.max() / 4]
    centres = np.transpose(moments)[densest] / sizes[densest, None]
    centres = space.lower + (space.upper - space.lower) * centres.round(2)
    points = [f"({point(space, centre)})" for centre in centres]
    return f"most densely around {_listed(points)}"


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
