"""What the user knows of the drift itself: that it has no divergence, and where it meets walls."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fem_drift._typing import Indices
from fem_drift.discrete.space import SIDES
from fem_drift.errors import InputError, about, require_choice
from fem_drift.problem.boundary import KEEP_TO_THE_BOUNDARY, Condition, find_facets, reaches_inside
from fem_drift.problem.definition import Definition

_Side: TypeAlias = str | int | Callable[..., Any] | Indices
#: Names or tags with commas between, a locator, an array of facets, or a list of such.
Sides: TypeAlias = _Side | Sequence[_Side] | None


class Wall(Condition):
    """A part of the boundary that the drift does not cross."""


class Constraints(NamedTuple):
    """∇·q = 0 if ``incompressible``; q·n = 0 on ``walls``; and q = 0 on ``no_slip``.

    Those two hold this rank's facets, or are ``None`` on all ranks.
    """

    incompressible: bool = False
    walls: Indices | None = None
    no_slip: Indices | None = None

    @classmethod
    def of(
        cls, problem: Definition, incompressible: bool, walls: Sides, no_slip: Sides
    ) -> "Constraints":
        """Check the arguments of ``reconstruct`` that constrain a flow, and find their facets.

        Args:
            problem: An experiment, which gives the mesh and its tags.
            incompressible, walls, no_slip: As for ``reconstruct``.

        Raises:
            InputError: If a side is unknown, covers no facet, or reaches inside the domain.
        """
        if not isinstance(incompressible, bool | np.bool_):
            raise InputError(f"incompressible must be True or False, not {incompressible!r}.")
        facets = _facets(problem, "walls", walls), _facets(problem, "no_slip", no_slip)
        return cls(bool(incompressible), *facets)

    @property
    def closed(self) -> Indices | None:
        """The facets of both kinds of wall."""
        parts = [facets for facets in (self.walls, self.no_slip) if facets is not None]
        return np.unique(np.concatenate(parts)) if parts else None

    def reported(self) -> dict[str, bool]:
        """Return the report's entries that say which constraints were given."""
        has = {"walls": self.walls is not None, "no_slip": self.no_slip is not None}
        return {"incompressible": self.incompressible, **has}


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
    return np.unique(np.concatenate(found))
