"""Noise-free samples at the nodes of V.

A least-squares fit would lose the accuracy at the vertices on which ∇·(D∇g) depends.
"""

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.data import polynomials
from fem_drift.data.moments import MESH_BLOCK
from fem_drift.data.noise import merge_replicates
from fem_drift.data.observations import Observations
from fem_drift.data.samples import Block, concatenate
from fem_drift.discrete import parallel

#: Positions closer than this share of the mean spacing add nothing but their rounding errors.
_TWINS = 1e-3
#: Coordinates within this share of the domain, as eight digits print them, lie on one grid line.
_SAME_LINE = 1e-7
#: A quintic in 3-D has 56 terms, and is fitted to three times as many samples.
_ENOUGH_FOR_QUINTICS = 200
#: A node has samples around it if the nearest is within this share of its fit's radius.
_SURROUNDED = 0.45


def interpolate(observations: Observations, kinks: Floats) -> tuple[Floats, Mask]:
    """Interpolate the samples at each node, and mark the nodes that they surround.

    Args:
        kinks: On a line, the vertices that no polynomial may straddle.
    """
    if observations.space.dimension == 1:
        values, covered = _on_line(observations, kinks)
    else:
        values, covered = _on_mesh(observations)
    return values + observations.offset, covered


def _within_reach(axis: Floats, x: Floats, most: tuple[float, float]) -> Mask:
    """Mark the points within two spacings of the samples, and within ``most`` at each end."""
    spacing = 2 * (axis[-1] - axis[0]) / (len(axis) - 1)
    return (x >= axis[0] - min(spacing, most[0])) & (x <= axis[-1] + min(spacing, most[1]))


def _on_line(observations: Observations, kinks: Floats) -> tuple[Floats, Mask]:
    space = observations.space
    x, y, _ = merge_replicates(observations.used)
    apart = np.diff(x, prepend=-np.inf) > _TWINS * (x[-1] - x[0]) / len(x)
    x, y = x[apart], y[apart] - observations.offset
    nodes = space.layout.points
    values, covered = np.zeros(len(nodes)), np.zeros(len(nodes), dtype=bool)
    edges = np.r_[-np.inf, kinks, np.inf]
    reach = np.r_[space.line.widths[0], np.full(len(kinks), np.inf), space.line.widths[-1]]
    for i in range(len(edges) - 1):
        start, stop = edges[i] - space.rounding, edges[i + 1] + space.rounding
        layer = slice(*np.searchsorted(x, [start, stop]))
        if len(x[layer]) > 1:
            inside = (nodes[:, 0] >= start) & (nodes[:, 0] <= stop)
            inside &= _within_reach(x[layer], nodes[:, 0], (reach[i], reach[i + 1]))
            values[inside] = polynomials.on_grid([x[layer]], y[layer], nodes[inside])
            covered |= inside
    return values, covered


def _on_mesh(observations: Observations) -> tuple[Floats, Mask]:
    space = observations.space
    nodes, near = space.layout.points, _nearby(observations)
    y = near.y - observations.offset
    ticks = [
        np.unique(
            np.round((x - low) / (_SAME_LINE * space.length)),
            return_index=True,
            return_inverse=True,
        )
        for x, low in zip(near.x.T, space.lower)
    ]
    axes = [x[first] for x, (_, first, _) in zip(near.x.T, ticks)]
    shape = tuple(len(axis) for axis in axes)
    is_grid = min(shape) > 1 and np.prod(shape, dtype=float) <= len(y)
    if is_grid:
        grid = np.full(shape, np.nan)
        grid[tuple(inverse for _, _, inverse in ticks)] = y
        is_grid = not np.isnan(grid).any()
    is_idle = len(nodes) == 0 or len(y) == 0
    all_grids = not parallel.anywhere(space.comm, not (is_grid or is_idle))
    if is_idle:
        return np.zeros(len(nodes)), np.zeros(len(nodes), dtype=bool)
    if all_grids:
        reach = space.cell_size, space.cell_size
        covered = np.all([_within_reach(axis, x, reach) for axis, x in zip(axes, nodes.T)], axis=0)
        return polynomials.on_grid(axes, grid, nodes), covered
    fits = polynomials.scattered(
        near.x, y, nodes, 5 if observations.positions > _ENOUGH_FOR_QUINTICS else 3
    )
    return fits.values, fits.remoteness < _SURROUNDED


def _nearby(observations: Observations) -> Block:
    """Collect the samples that this rank's nodes can need."""
    space, nodes = observations.space, observations.space.layout.points
    margin = space.length * max(0.1, 10 * observations.count ** (-1 / space.dimension))
    lower = nodes.min(axis=0, initial=np.inf) - margin
    upper = nodes.max(axis=0, initial=-np.inf) + margin
    blocks = observations.source.everything(MESH_BLOCK)
    return concatenate([b.take(np.all((b.x >= lower) & (b.x <= upper), axis=1)) for b in blocks])
