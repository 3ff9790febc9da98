"""Find where the diffusivity jumps. The state has a kink there, which needs a vertex."""

from collections.abc import Callable

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.geometry import Sites
from fem_drift.discrete.parallel import joined
from fem_drift.forward.assembly import DiscreteModel

#: Points at which a formula is probed. A thinner layer than their spacing may pass unseen.
_PROBES = 20_001
#: Probes stay this share of a cell inside it, and so on one side of a jump at its vertex.
_INSET = 1e-6
#: A step stands out if it is this many times as steep as one beside it. A kink's is twice at most.
_STEEPER = 8
#: Relative steps below these are rounding errors, and too small to put a kink into the state.
_ROUNDING, _LEAST_JUMP = 1e-9, 1e-6
#: Jumps closer than this share of the domain, to each other or to an end, are one.
_SAME_PLACE = 1e-7
#: Inside a cell, a relative step counts from the first size on if it is so many times its
#: neighbours, and from the second size on in any case.
_LEAST_INSIDE, _LONE, _SURE_INSIDE = 1e-3, 3, 0.05
#: In 2-D and 3-D, log D must miss a plane by this much, and by this share of its range in the cell,
#: and one gap must span most of that range.
_LEAST_DEFECT, _DEFECT_SHARE, _GAP_SHARE = 0.005, 0.2, 0.9


def _stands_out(values: Floats, widths: Floats) -> np.ndarray:
    """Which steps between neighbouring values are far steeper than the gentler one beside them."""
    steps = np.abs(np.diff(values))
    slopes = np.pad(steps / widths, 1, constant_values=np.inf)
    is_steep = steps / widths > _STEEPER * np.minimum(slopes[:-2], slopes[2:])
    return is_steep & (steps > _ROUNDING * np.abs(values[1:]))


def jumps_of(function: Callable[[Floats], Floats], start: float, stop: float) -> Floats:
    """Find the positions, to rounding, at which a function of one coordinate jumps."""
    x = np.linspace(start, stop, _PROBES)
    values = function(x)
    suspects = np.flatnonzero(_stands_out(values, np.diff(x)))
    left, right = x[suspects], x[suspects + 1]
    low, high = values[suspects], values[suspects + 1]
    for _ in range(60 if len(suspects) else 0):
        middle = (left + right) / 2
        value = function(middle)
        is_left = np.abs(value - low) > np.abs(high - value)
        right, high = np.where(is_left, middle, right), np.where(is_left, value, high)
        left, low = np.where(is_left, left, middle), np.where(is_left, low, value)
    found, margin = (
        right[np.abs(high - low) > _LEAST_JUMP * np.abs(high)],
        _SAME_PLACE * (stop - start),
    )
    found = found[(found > start + margin) & (found < stop - margin)]
    return found[np.diff(found, prepend=-np.inf) > margin]


def jumps_on_line(model: DiscreteModel, of_capacity: bool = False) -> tuple[Floats, Floats]:
    """Find the jumps of D or θ on an interval: those at vertices, and roughly those in cells."""
    space = model.space
    field = model.problem.capacity if of_capacity else model.problem.diffusivity
    if np.ptp(joined(space.comm, model.capacity if of_capacity else model.diffusivity)) == 0:
        return np.empty(0), np.empty(0)
    reference = np.linspace(_INSET, 1 - _INSET, 9)[:, None]
    sites = Sites(space.mesh, space.cells[: space.owned_cells], reference)
    probes = joined(space.comm, np.column_stack([sites.x[0], field(sites)]))
    x, values = probes[np.argsort(probes[:, 0], kind="stable")].T
    steps = np.abs(np.diff(values)) / values[1:]
    is_jump = _stands_out(values, np.maximum(np.diff(x), space.rounding * 1e-3))
    at_vertex = np.arange(len(steps)) % len(reference) == len(reference) - 1
    vertices = space.line.vertices[1:-1][(is_jump & (steps > _LEAST_JUMP))[at_vertex]]
    # A kink is steep on one side too, but its step is matched by the next one.
    beside = np.pad(np.where(at_vertex, np.nan, steps), 2, constant_values=0)
    around = np.fmax.reduce([beside[:-4], beside[1:-3], beside[3:-1], beside[4:]])
    inside = (
        is_jump
        & ~at_vertex
        & (steps > _LEAST_INSIDE)
        & ((steps > _LONE * around) | (steps > _SURE_INSIDE))
    )
    return vertices, ((x[1:] + x[:-1]) / 2)[inside]


def jumps_in_cells(model: DiscreteModel) -> Floats:
    """On any mesh, points of cells in which D jumps: (point, axis)."""
    space, reference = model.space, model.space.quadrature.reference
    if space.dimension == 1:
        return jumps_on_line(model)[1][:, None]
    values = np.log(model.diffusivity).reshape(-1, len(reference))[: space.owned_cells]
    planes = np.linalg.qr(np.column_stack([np.ones(len(reference)), reference]))[0]
    defect = np.abs(values - values @ planes @ planes.T).max(axis=1)
    cells = np.flatnonzero(
        (defect > _LEAST_DEFECT)
        & (defect > _DEFECT_SHARE * np.ptp(values, axis=1))
        & _is_stepped(values)
    )
    return joined(space.comm, space.quadrature.x[: space.dimension, cells[:10] * len(reference)].T)


def _is_stepped(values: Floats) -> np.ndarray:
    """Whether each row's values fall into two tight groups."""
    return np.diff(np.sort(values, axis=1), axis=1).max(axis=1) > _GAP_SHARE * np.ptp(
        values, axis=1
    )
