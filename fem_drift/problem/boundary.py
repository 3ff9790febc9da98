"""Boundary conditions, and the facets that they name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dolfinx import mesh

from fem_drift._typing import Coefficient, Indices
from fem_drift.discrete.parallel import anywhere, collectively, joined
from fem_drift.discrete.space import SIDES, Space
from fem_drift.errors import InputError, require_choice

#: A locator of a curved boundary needs a margin. This share of the domain's length passes for one.
_MARGIN = 0.02
#: The mend for a locator that ``reaches_inside``.
KEEP_TO_THE_BOUNDARY = (
    "For an obstacle, cut it out of the mesh. For just the boundary within the region, pass the "
    "facets from mesh.locate_entities_boundary."
)
#: What may stand for a boundary value.
BOUNDARY_WORDS = "fit", "data"


@dataclass(frozen=True, eq=False)
class Condition:
    """A datum on part of the boundary.

    Args:
        value: A number, UFL expression, ``Constant``, ``Function`` or callable of x.
        on: A side of the bounding box ("left" and "right" in x, "bottom" and "top" in y, "back"
            and "front" in z); "all" for whatever no other condition takes; a locator
            ``lambda x: ...``; or an array of facets, such as ``tags.find(2)``.
    """

    value: Coefficient
    on: str | Callable[..., Any] | Indices


class Gradient(Condition):
    """∇u on the boundary: u_x on an interval (the paper's b₁ and b₂), else a vector."""


class Flux(Condition):
    """D ∂u/∂n with n outward, so that a positive flux feeds the domain.

    In the conservative form it is the total flux D ∂u/∂n − (q·n) u.
    """


class Value(Condition):
    """u itself, "fit" for a constant taken from the data, or "data" for a series' sensor."""


class Exchange(Condition):
    """D ∂u/∂n = h (ambient − u) with n outward, as through a film or a skin.

    Args:
        h: The transfer coefficient, in length/time. It is not negative, and does not hold t.
        ambient: The value of u outside.
        on: As for the other conditions.
    """

    def __init__(
        self, h: Coefficient, ambient: Coefficient, on: str | Callable[..., Any] | Indices
    ) -> None:
        super().__init__(ambient, on)
        self.h, self.ambient = h, ambient


def describe(condition: Condition, position: int) -> str:
    """Return a condition's name in messages."""
    kind = type(condition).__name__.lower()
    place = repr(condition.on) if isinstance(condition.on, str) else f"part {position + 1}"
    return f"the {kind} on boundary {place}"


def find_facets(space: Space, conditions: Sequence[Condition]) -> list[Indices]:
    """Find the exterior facets on which each boundary condition holds.

    Args:
        space: The space of the states.
        conditions: One that is on "all" takes the facets that the others leave.

    Returns:
        For each condition, this rank's facets.

    Raises:
        InputError: If a condition covers no facet, an inner one, or another condition's.
    """
    topology, exterior = space.mesh.topology, _exterior(space)
    taken = np.zeros(topology.index_map(space.dimension - 1).size_local, dtype=bool)
    is_exterior = np.bincount(exterior, minlength=len(taken)) > 0
    is_rest = [isinstance(c.on, str) and c.on == "all" for c in conditions]
    if sum(is_rest) > 1:
        raise InputError("two conditions are on 'all' of the boundary. Keep one.")
    found: list[Indices] = [exterior] * len(conditions)
    for i in np.argsort(is_rest, kind="stable").tolist():
        name = describe(conditions[i], i)
        if is_rest[i]:
            found[i] = exterior[~taken[exterior]]
            continue
        facets = _select(space, conditions[i].on, name)
        facets = facets[facets < len(taken)]
        if anywhere(space.comm, not is_exterior[facets].all()):
            raise InputError(f"{name} includes facets inside the domain. Leave those out.")
        if not anywhere(space.comm, len(facets)):
            raise InputError(f"{name} covers no facet. Check its locator or tag.")
        if anywhere(space.comm, taken[facets].any()):
            raise InputError(f"{name} overlaps another condition. Give each facet only one.")
        taken[facets], found[i] = True, facets
    return found


def reaches_inside(space: Space, on: Any) -> bool:
    """Tell whether ``on`` is a locator that selects some of the inside of the domain.

    One that is true everywhere is the usual way to name the whole boundary, and does not count.
    """
    if not callable(on):
        return False
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    x, dimension = space.mesh.geometry.x, space.dimension - 1
    space.mesh.topology.create_connectivity(space.dimension, dimension)
    nodes = mesh.entities_to_geometry(space.mesh, dimension, _exterior(space).astype(np.int32))
    boundary = KDTree(joined(space.comm, x[np.unique(nodes)]))
    with collectively(space.comm):
        is_chosen = np.broadcast_to(np.asarray(on(x.T.copy()), dtype=bool), len(x))
    is_inside = np.any(boundary.query(x[is_chosen])[0] > _MARGIN * space.length)
    return anywhere(space.comm, is_inside) and anywhere(space.comm, not is_chosen.all())


def _exterior(space: Space) -> Indices:
    space.mesh.topology.create_connectivity(space.dimension - 1, space.dimension)
    facets = mesh.exterior_facet_indices(space.mesh.topology)
    # Without ghost cells, a vertex between two ranks passes for an end.
    if space.dimension == 1 and space.comm.size > 1:
        return np.intersect1d(facets, np.hstack([_select(space, s, s) for s in SIDES[:2]]))
    return facets


def _select(space: Space, on: Any, name: str) -> Indices:
    facet_dimension = space.dimension - 1
    if isinstance(on, str):
        require_choice("boundary", on, (*SIDES[: 2 * space.dimension], "all"))
        axis, is_upper = divmod(SIDES.index(on), 2)
        end = (space.upper if is_upper else space.lower)[axis]
        locate = partial(mesh.locate_entities_boundary, space.mesh, facet_dimension)
        return space.kept(on, lambda: locate(lambda x: np.abs(x[axis] - end) <= space.rounding))
    facet_map = space.mesh.topology.index_map(facet_dimension)
    with collectively(space.comm):
        if callable(on):
            facets = mesh.locate_entities_boundary(space.mesh, facet_dimension, on)
        else:
            facets = np.asarray(on)
        is_indices = facets.ndim == 1 and (facets.dtype.kind in "iu" or facets.size == 0)
        count = facet_map.size_local + facet_map.num_ghosts
        if not is_indices or np.any((facets < 0) | (facets >= count)):
            raise InputError(
                f"{name} must be on a side's name, a locator or an array of this mesh's facets, "
                "such as tags.find(2)."
            )
    return np.unique(facets).astype(np.int32)
