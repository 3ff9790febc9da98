"""What the user knows of the drift itself: whether it is a flow or a gradient, and its walls."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fem_drift._typing import Indices
from fem_drift.discrete.parallel import anywhere
from fem_drift.discrete.space import SIDES, Space
from fem_drift.errors import InputError, about, require_choice
from fem_drift.problem.boundary import (
    KEEP_TO_THE_BOUNDARY,
    Condition,
    axis_facets,
    exterior_facets,
    find_facets,
    reaches_inside,
)
from fem_drift.problem.definition import Definition

_Side: TypeAlias = str | int | Callable[..., Any] | Indices
#: Names or tags with commas between, a locator, an array of facets, a measure, or a list of such.
Sides: TypeAlias = _Side | Sequence[_Side] | None


class Wall(Condition):
    """A part of the boundary that the drift does not cross."""


class Constraints(NamedTuple):
    """∇·q = 0 if ``incompressible``; q·n = 0 on ``walls``; q = 0 on ``no_slip``; or q = −∇φ.

    Both kinds of wall hold this rank's facets, or are ``None`` on all ranks.
    """

    incompressible: bool = False
    walls: Indices | None = None
    no_slip: Indices | None = None
    potential: bool = False

    @classmethod
    def of(
        cls,
        problem: Definition,
        incompressible: bool,
        walls: Sides,
        no_slip: Sides,
        potential: bool = False,
    ) -> "Constraints":
        """Check the arguments of ``reconstruct`` that constrain a flow, and find their facets.

        Args:
            problem: An experiment, which gives the mesh and its tags.
            incompressible, walls, no_slip, potential: As for ``reconstruct``.

        Raises:
            InputError: If a side is unknown, covers no facet, or reaches inside the domain; or if
                no gradient meets the other constraints.
        """
        for name, switch in ("incompressible", incompressible), ("potential", potential):
            if not isinstance(switch, bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {switch!r}.")
        facets = _facets(problem, "walls", walls), _facets(problem, "no_slip", no_slip)
        if potential and problem.space.dimension > 1:
            _require_gradient_flow(problem.space, incompressible, *facets)
        return cls(bool(incompressible), *facets, bool(potential))

    def free_components(self, dimension: int) -> int:
        """Return how many scalar fields it takes to describe such a drift in 2-D or 3-D."""
        return 1 if self.potential else dimension - self.incompressible

    def with_axis(self, space: Space) -> "Constraints":
        """Make the axis r = 0 a wall of an incompressible flow, which has no source there."""
        if not (self.incompressible and space.has_axis):
            return self
        walls = axis_facets(space)
        return self._replace(walls=walls if self.walls is None else np.union1d(self.walls, walls))

    @property
    def closed(self) -> Indices | None:
        """The facets of both kinds of wall."""
        parts = [facets for facets in (self.walls, self.no_slip) if facets is not None]
        return np.unique(np.concatenate(parts)) if parts else None

    def reported(self) -> dict[str, bool]:
        """Return the report's entries that say which constraints were given."""
        has = {"walls": self.walls is not None, "no_slip": self.no_slip is not None}
        return {"incompressible": self.incompressible, **has, "potential": self.potential}


def _require_gradient_flow(
    space: Space, incompressible: bool, walls: Indices | None, no_slip: Indices | None
) -> None:
    if no_slip is not None:
        raise InputError(
            "a potential takes one condition on a wall, and no_slip would set two. Name those "
            "sides under walls."
        )
    if incompressible and walls is not None:
        closed = np.union1d(walls, axis_facets(space))
        if not anywhere(space.comm, len(np.setdiff1d(exterior_facets(space), closed))):
            raise InputError(
                "an incompressible gradient with walls all round is zero. Leave out one of "
                "potential, incompressible and walls."
            )


def _facets(problem: Definition, name: str, sides: Sides) -> Indices | None:
    if isinstance(sides, str):
        sides = [word.strip() for word in sides.split(",")]
    parts: list[Any] = list(sides) if isinstance(sides, list | tuple) else [sides]
    if sides is None or not parts:
        return None
    space, found = problem.space, []
    with about(name):
        for part in parts:
            if isinstance(part, str | int | np.integer):
                known = (*problem.tags, *SIDES[: 2 * space.dimension], "all")
                require_choice("boundary", str(part), known)
                part = problem.tags.get(str(part), str(part))
            if reaches_inside(space, part):
                raise InputError(
                    "the locator selects part of the inside of the domain, but walls lie on its "
                    f"boundary. {KEEP_TO_THE_BOUNDARY}"
                )
            found += find_facets(space, [Wall(0, part)])
            if space.has_axis and not anywhere(space.comm, len(found[-1])):  # it names the axis
                if name == "no_slip":
                    raise InputError("nothing sticks to the axis r = 0. Name it under walls.")
                found.append(axis_facets(space))
    return np.unique(np.concatenate(found))
