"""A problem as the inner layers read it: checked, and placed on its mesh."""

import math
from collections.abc import Iterable
from pathlib import Path
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from fem_drift._typing import Coefficient, Floats, Indices
from fem_drift.discrete.geometry import describe_point
from fem_drift.discrete.parallel import anywhere, collectively
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError, require_positive
from fem_drift.problem.boundary import Condition, Gradient, Value, describe, find_facets
from fem_drift.problem.coefficients import Field, vector_fields


class Part(NamedTuple):
    """A boundary condition on this mesh. A value to be fitted has no fields."""

    condition: Condition
    facets: Indices
    fields: list[Field]


class Definition:
    """The arguments of a ``Problem`` as fields. Their values are read anew for each solve.

    Attributes:
        clock: The ``Constant`` that stands for t, if any.
        files: What a problem file read.
        tables: The report's entry for each of its tables.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        diffusivity: Coefficient,
        reaction: Coefficient,
        source: Coefficient,
        initial: Coefficient,
        boundary: Iterable[Condition],
        time: fem.Constant | EllipsisType | None,
        final_time: float,
    ) -> None:
        self.space = space = Space(V)
        self.final_time = math.inf
        if final_time != math.inf:
            self.final_time = require_positive("final_time", final_time)
        self.steady = self.final_time == math.inf
        self.files: tuple[Path, ...] = ()
        self.tables: tuple[dict[str, Any], ...] = ()
        self.clock = clock = None if time is ... else time
        if clock is not None and (not isinstance(clock, fem.Constant) or clock.ufl_shape):
            raise InputError("time must be a scalar fem.Constant, or None.")
        if initial is None and not self.steady:
            raise InputError("a transient problem needs initial, the profile at time zero.")

        self.diffusivity = Field("diffusivity", diffusivity, space.mesh, clock)
        self.reaction = Field("reaction", reaction, space.mesh, clock)
        self.source = Field("source", source, space.mesh, clock)
        self.initial = Field("initial", 0 if self.steady else initial, space.mesh, clock)
        self.parts = self._place(boundary, clock)
        self._check_time(time)
        self.coefficients()

    def _place(self, boundary: Iterable[Condition], clock: fem.Constant | None) -> list[Part]:
        conditions = list(boundary) if isinstance(boundary, Iterable) else [boundary]
        if not all(isinstance(condition, Condition) for condition in conditions):
            raise InputError("boundary must be a list of Gradient, Flux and Value conditions.")
        parts, domain = [], self.space.mesh
        for i, (condition, facets) in enumerate(
            zip(conditions, find_facets(self.space, conditions))
        ):
            name, value = describe(condition, i), condition.value
            if isinstance(value, str) and value == "fit":
                if not isinstance(condition, Value):
                    raise InputError(f"{name} cannot be 'fit'; only a value can.")
                fields = []
            elif isinstance(condition, Gradient):
                fields = vector_fields(name, value, domain, clock)
            else:
                fields = [Field(name, value, domain, clock)]
            if anywhere(self.space.comm, len(facets)):
                parts.append(Part(condition, facets, fields))
        return parts

    def _check_time(self, time: fem.Constant | EllipsisType | None) -> None:
        for field in (self.diffusivity, self.reaction):
            if field.varies:
                raise InputError(f"{field.name} cannot depend on time. Remove t from it.")
        forcing = [self.source, *(field for part in self.parts for field in part.fields)]
        for field in forcing:
            if self.steady and field.varies:
                raise InputError(
                    f"{field.name} depends on time in a steady problem. "
                    "Remove t, or give a final_time."
                )
            if not self.steady and time is ... and field.constants:
                raise InputError(
                    f"{field.name} holds a Constant. If that is the time, pass it as time=t; "
                    "if nothing depends on time, pass time=None."
                )

    def require_finite(self) -> None:
        """Check at the nodes too, which unlike quadrature points reach the boundary."""
        nodes, space = self.space.nodes, self.space
        for field in (self.reaction, self.source, self.initial):
            field(nodes, 0.0 if self.steady else self.final_time)
        if anywhere(space.comm, np.any(self.diffusivity(nodes) <= 0)):
            raise InputError("diffusivity must be positive everywhere, up to the boundary.")

    def coefficients(self) -> tuple[Floats, Floats]:
        """D and c at the quadrature points, checked to give one solution."""
        space = self.space
        diffusivity = self.diffusivity(space.quadrature)
        reaction = self.reaction(space.quadrature)
        with collectively(space.comm):
            if np.any(diffusivity <= 0):
                worst = diffusivity.argmin()
                raise InputError(
                    f"diffusivity must be positive, but is {diffusivity[worst]:g} at "
                    f"{describe_point(space.quadrature.x[: space.dimension, worst])}."
                )
        is_anchored = any(isinstance(part.condition, Value) for part in self.parts)
        if self.steady and not is_anchored and not anywhere(space.comm, reaction.any()):
            raise InputError(
                "this steady problem has no unique solution: any constant could be added to u. "
                "Fix the value on part of the boundary ('fit' will do), or give a reaction."
            )
        return diffusivity, reaction
