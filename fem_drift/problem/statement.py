"""The known parts of one experiment."""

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


class Problem:
    """One experiment: u_t − ∇·(D∇u) + q·∇u + c u = f with everything known but the drift q.

    Coefficients are numbers, UFL expressions, ``Constant``s, ``Function``s or callables of x, in
    any consistent units. They are read anew by each call that takes the problem.

    Args:
        V: A Lagrange space of degree 1 or 2 for u.
        diffusivity: D > 0, in length²/time.
        reaction: c, in 1/time.
        source: f, in units of u per time.
        initial: u at time zero. The steady state needs none.
        boundary: ``Gradient``, ``Flux`` and ``Value`` conditions. A part left out has no flux.
        time: The ``Constant`` that stands for t in the source and the boundary data. If they hold
            constants of which none is the time, say so with ``None``.
        final_time: The time T of the measurement, or ``math.inf`` for the steady state.

    Raises:
        InputError: If the problem is incomplete or has no unique solution.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        diffusivity: Coefficient = 1,
        reaction: Coefficient = 0,
        source: Coefficient = 0,
        initial: Coefficient = None,
        boundary: Iterable[Condition] = (),
        time: fem.Constant | EllipsisType | None = ...,
        final_time: float,
    ) -> None:
        # The experiments of one problem file hand in the Space that they share.
        self._space = space = V if isinstance(V, Space) else Space(V)
        self._final_time = math.inf
        if final_time != math.inf:
            self._final_time = require_positive("final_time", final_time)
        self._steady = self._final_time == math.inf
        # What a problem file read, and the report's entry for each of its tables.
        self._files: tuple[Path, ...] = ()
        self._tables: tuple[dict[str, Any], ...] = ()
        self._clock = clock = None if time is ... else time
        if clock is not None and (not isinstance(clock, fem.Constant) or clock.ufl_shape):
            raise InputError("time must be a scalar fem.Constant, or None.")
        if initial is None and not self._steady:
            raise InputError("a transient problem needs initial, the profile at time zero.")

        self._diffusivity = Field("diffusivity", diffusivity, space.mesh, clock)
        self._reaction = Field("reaction", reaction, space.mesh, clock)
        self._source = Field("source", source, space.mesh, clock)
        self._initial = Field("initial", 0 if self._steady else initial, space.mesh, clock)
        self._parts = self._place(boundary, clock)
        self._check_time(time)
        self._coefficients()

    @property
    def V(self) -> fem.FunctionSpace:
        """The space of the states."""
        return self._space.V

    @property
    def final_time(self) -> float:
        """The time T of the measurement."""
        return self._final_time

    def _place(self, boundary: Iterable[Condition], clock: fem.Constant | None) -> list[Part]:
        conditions = list(boundary) if isinstance(boundary, Iterable) else [boundary]
        if not all(isinstance(condition, Condition) for condition in conditions):
            raise InputError("boundary must be a list of Gradient, Flux and Value conditions.")
        parts, domain = [], self._space.mesh
        for i, (condition, facets) in enumerate(
            zip(conditions, find_facets(self._space, conditions))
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
            if anywhere(self._space.comm, len(facets)):
                parts.append(Part(condition, facets, fields))
        return parts

    def _check_time(self, time: fem.Constant | EllipsisType | None) -> None:
        for field in (self._diffusivity, self._reaction):
            if field.varies:
                raise InputError(f"{field.name} cannot depend on time. Remove t from it.")
        forcing = [self._source, *(field for part in self._parts for field in part.fields)]
        for field in forcing:
            if self._steady and field.varies:
                raise InputError(
                    f"{field.name} depends on time in a steady problem. "
                    "Remove t, or give a final_time."
                )
            if not self._steady and time is ... and field.constants:
                raise InputError(
                    f"{field.name} holds a Constant. If that is the time, pass it as time=t; "
                    "if nothing depends on time, pass time=None."
                )

    def _require_finite(self) -> None:
        """Check at the nodes too, which unlike quadrature points reach the boundary."""
        nodes, space = self._space.nodes, self._space
        for field in (self._reaction, self._source, self._initial):
            field(nodes, 0.0 if self._steady else self._final_time)
        if anywhere(space.comm, np.any(self._diffusivity(nodes) <= 0)):
            raise InputError("diffusivity must be positive everywhere, up to the boundary.")

    def _coefficients(self) -> tuple[Floats, Floats]:
        """D and c at the quadrature points, checked to give one solution."""
        space = self._space
        diffusivity = self._diffusivity(space.quadrature)
        reaction = self._reaction(space.quadrature)
        with collectively(space.comm):
            if np.any(diffusivity <= 0):
                worst = diffusivity.argmin()
                raise InputError(
                    f"diffusivity must be positive, but is {diffusivity[worst]:g} at "
                    f"{describe_point(space.quadrature.x[: space.dimension, worst])}."
                )
        is_anchored = any(isinstance(part.condition, Value) for part in self._parts)
        if self._steady and not is_anchored and not anywhere(space.comm, reaction.any()):
            raise InputError(
                "this steady problem has no unique solution: any constant could be added to u. "
                "Fix the value on part of the boundary ('fit' will do), or give a reaction."
            )
        return diffusivity, reaction
