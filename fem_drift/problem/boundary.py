"""Boundary conditions, and the facets that they name."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from fem_drift._typing import Coefficient, Indices, Mask
from fem_drift.discrete.facets import FacetRule
from fem_drift.discrete.geometry import Sites
from fem_drift.discrete.parallel import anywhere, collectively, joined
from fem_drift.discrete.space import SIDES, Space
from fem_drift.errors import InputError, require_choice
from fem_drift.problem import program_objects
from fem_drift.problem.program_objects import is_measure

#: A locator of a curved boundary needs a margin. This share of the domain's length passes for one.
_MARGIN = 0.02
#: A function that is one on a facet differs from one by less than this at its quadrature points.
_ROUNDING = 1e-6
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
            ``lambda x: ...``; an array of facets, such as ``tags.find(2)``; or a measure of the
            boundary, such as ``ds(2)``.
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


class NodalValue(Value):
    """u at some unknowns of V, which need not make up whole facets.

    Args:
        dofs: Those that this rank owns.
    """

    def __init__(self, space: Space, value: Coefficient, dofs: Indices) -> None:
        self._marks = space.layout.function(space.layout.mask(dofs).astype(float))
        exterior = exterior_facets(space)
        rule = FacetRule(space, exterior)
        is_free = ~self._is_held(rule.sites).reshape(len(exterior), -1 if len(exterior) else 0)
        super().__init__(value, exterior[~is_free.any(axis=1)])

    def _is_held(self, sites: Sites) -> Mask:
        return np.abs(sites.values_of(self._marks)[0] - 1) < _ROUNDING

    def dofs_in(self, space: Space) -> Indices:
        """Return the unknowns that it holds and this rank owns, in V or in a higher degree."""
        return np.flatnonzero(self._is_held(space.nodes)).astype(np.int32)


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


def as_conditions(space: Space, boundary: Any) -> list[Condition]:
    """Check the ``boundary`` of a problem, and turn each ``dirichletbc`` into a condition."""
    conditions = list(boundary) if isinstance(boundary, Iterable) else [boundary]
    for i, given in enumerate(conditions):
        if isinstance(given, fem.DirichletBC):
            name = f"the dirichletbc that is boundary part {i + 1}"
            value, dofs = program_objects.read_dirichletbc(space, given, name)
            if not anywhere(space.comm, len(dofs)):
                raise InputError(f"{name} holds no unknown. Check its locator or tag.")
            conditions[i] = NodalValue(space, value, dofs)
        elif not isinstance(given, Condition):
            raise InputError(
                "boundary must be a list of Gradient, Flux, Value and Exchange conditions, or of "
                "DOLFINx's dirichletbc."
            )
    return conditions


def describe(condition: Condition, position: int) -> str:
    """Return a condition's name in messages."""
    kind = "value" if isinstance(condition, Value) else type(condition).__name__.lower()
    place = repr(condition.on) if isinstance(condition.on, str) else f"part {position + 1}"
    return f"the {kind} on boundary {place}"


def find_facets(space: Space, conditions: Sequence[Condition]) -> list[Indices]:
    """Find the exterior facets on which each boundary condition holds.

    Args:
        space: The space of the states.
        conditions: One that is on "all" takes the facets that the others leave. A
            ``NodalValue`` overrides whatever else is said of its facets, as in DOLFINx.

    Returns:
        For each condition, this rank's facets. The axis r = 0 is no boundary, and is left out.

    Raises:
        InputError: If a condition covers no facet, an inner one, or another condition's.
    """
    topology, exterior = space.mesh.topology, exterior_facets(space)
    taken = np.zeros(topology.index_map(space.dimension - 1).size_local, dtype=bool)
    is_exterior = np.bincount(exterior, minlength=len(taken)) > 0
    pinned = [np.asarray(c.on) for c in conditions if isinstance(c, NodalValue)]
    overridden = np.concatenate([exterior[:0], *pinned])
    unavailable = np.concatenate([overridden, axis_facets(space)])
    is_rest = [isinstance(c.on, str) and c.on == "all" for c in conditions]
    if sum(is_rest) > 1:
        raise InputError("two conditions are on 'all' of the boundary. Keep one.")
    found: list[Indices] = [exterior] * len(conditions)
    for i in np.argsort(is_rest, kind="stable").tolist():
        name = describe(conditions[i], i)
        if isinstance(conditions[i], NodalValue):
            found[i] = np.asarray(conditions[i].on)
            continue
        if is_rest[i]:
            found[i] = np.setdiff1d(exterior[~taken[exterior]], unavailable)
            continue
        facets = _select(space, conditions[i].on, name)
        facets = facets[facets < len(taken)]
        if anywhere(space.comm, not is_exterior[facets].all()):
            raise InputError(f"{name} includes facets inside the domain. Leave those out.")
        if not anywhere(space.comm, len(facets)):
            raise InputError(f"{name} covers no facet. Check its locator or tag.")
        is_overridden = pinned and not anywhere(space.comm, len(np.setdiff1d(facets, overridden)))
        facets = np.setdiff1d(facets, unavailable)
        if is_overridden or anywhere(space.comm, taken[facets].any()):
            raise InputError(f"{name} overlaps another condition. Give each facet only one.")
        taken[facets], found[i] = True, facets
    return found


def axis_facets(space: Space) -> Indices:
    """Return this rank's facets on the axis r = 0, of which a Cartesian mesh has none."""
    if not space.has_axis:
        return np.empty(0, dtype=np.int32)
    return np.intersect1d(_select(space, "left", "the axis"), exterior_facets(space))


def reaches_inside(space: Space, on: Any) -> bool:
    """Tell whether ``on`` is a locator that selects some of the inside of the domain.

    One that is true everywhere is the usual way to name the whole boundary, and does not count.
    """
    if not callable(on) or is_measure(on):
        return False
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    x, dimension = space.mesh.geometry.x, space.dimension - 1
    space.mesh.topology.create_connectivity(space.dimension, dimension)
    nodes = mesh.entities_to_geometry(
        space.mesh, dimension, exterior_facets(space).astype(np.int32)
    )
    boundary = KDTree(joined(space.comm, x[np.unique(nodes)]))
    with collectively(space.comm):
        is_chosen = np.broadcast_to(np.asarray(on(x.T.copy()), dtype=bool), len(x))
    is_inside = np.any(boundary.query(x[is_chosen])[0] > _MARGIN * space.length)
    return anywhere(space.comm, is_inside) and anywhere(space.comm, not is_chosen.all())


def exterior_facets(space: Space) -> Indices:
    """Return this rank's facets on the boundary of the mesh."""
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
    exterior = exterior_facets(space) if is_measure(on) else np.empty(0, dtype=np.int32)
    with collectively(space.comm):
        if is_measure(on):
            facets = program_objects.facets_of_measure(space, on, exterior, name)
        elif callable(on):
            facets = mesh.locate_entities_boundary(space.mesh, facet_dimension, on)
        else:
            facets = np.asarray(on)
        is_indices = facets.ndim == 1 and (facets.dtype.kind in "iu" or facets.size == 0)
        count = facet_map.size_local + facet_map.num_ghosts
        if not is_indices or np.any((facets < 0) | (facets >= count)):
            raise InputError(
                f"{name} must be on a side's name, a locator, a measure such as ds(2), or an array "
                "of this mesh's facets, such as tags.find(2)."
            )
    return np.unique(facets).astype(np.int32)
