"""A problem as the inner layers read it: checked, and placed on its mesh."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta, timezone
from pathlib import Path
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from fem_drift._typing import Coefficient, Floats, Indices
from fem_drift.discrete.facets import FacetRule
from fem_drift.discrete.geometry import describe_point
from fem_drift.discrete.parallel import anywhere, collectively
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError, require_choice, require_positive
from fem_drift.problem.boundary import (
    BOUNDARY_WORDS,
    KEEP_TO_THE_BOUNDARY,
    Condition,
    Exchange,
    Flux,
    Gradient,
    NodalValue,
    Value,
    as_conditions,
    describe,
    find_facets,
    reaches_inside,
)
from fem_drift.problem.coefficients import Field, vector_fields
from fem_drift.problem.sensors import SensorErrors
from fem_drift.problem.tensor import scalar_or_tensor
from fem_drift.problem.units import Units
from fem_drift.problem.unknowns import Unknown, checked, unused

#: What may stand for the initial profile.
INITIAL_WORDS = ("data", "steady")

_NO_FINAL_TIME = (
    'final_time is missing from [equation]. Give a number, or "steady" (math.inf in Python). '
    "Only a series, whose readings have times, can do without it."
)


class Part(NamedTuple):
    """A boundary condition on this mesh. A value that is "fit" or "data" has no fields.

    Attributes:
        transfer: The h of an exchange.
    """

    condition: Condition
    facets: Indices
    fields: list[Field]
    transfer: Field | None = None

    @property
    def is_logged(self) -> bool:
        """Whether its value comes from a series."""
        return not self.fields and self.condition.value == "data"


class Definition:
    """The arguments of a ``Problem`` as fields. Their values are read anew for each solve.

    Attributes:
        clock: The ``Constant`` that stands for t, if any.
        files: What a problem file read.
        tables: The report's entry for each of its tables.
        dispersivity: β, or ``None`` if it is zero.
        initial_from: The word that stands for the initial profile, if any. ``initial`` is then 0.
        unknowns: By name. Each experiment of a problem file has all of the file's.
        is_heat: Whether the drift is a Darcy flux.
        fits_total: Whether its last part is no boundary, but stands for the total in a closed box.
        tags: The facets of each tag or name in a mesh file.
        start: The date of time zero, if known.
        pixels: The grid of the film from which the mesh was made, if it was.
        is_filmed: Whether its data are a film.
        restate: Reads the problem file's entries again for another final time and start.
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
        final_time: float | None,
        capacity: Coefficient,
        form: str,
        unknowns: Mapping[str, Unknown] | None,
        dispersivity: Coefficient = 0,
        sensor_errors: SensorErrors | None = None,
        coordinates: str = "cartesian",
    ) -> None:
        require_choice("form", form, ("advective", "conservative"))
        self.is_conservative = form == "conservative"
        self.space = space = Space(V, coordinates)
        self.final_time = None if final_time is None else math.inf
        if final_time is not None and final_time != math.inf:
            self.final_time = require_positive("final_time", final_time)
        self.steady = self.final_time == math.inf
        self.files: tuple[Path, ...] = ()
        self.tables: tuple[dict[str, Any], ...] = ()
        self.units: Units | None = None
        self.is_heat = self.fits_total = self.is_filmed = False
        self.tags: Mapping[str, Indices] = {}
        self.start: datetime | None = None
        self.pixels: Any = None
        self.restate: Callable[[float, datetime | None], Definition] | None = None
        self.clock = clock = None if time is ... else time
        if clock is not None and (not isinstance(clock, fem.Constant) or clock.ufl_shape):
            raise InputError("time must be a scalar fem.Constant, or None.")
        self.unknowns = checked(unknowns, clock)
        if initial is None and final_time is None:
            raise InputError(f"{_NO_FINAL_TIME} Unless it is steady, it also needs initial.")
        if initial is None and not self.steady:
            raise InputError("a transient problem needs initial, the profile at time zero.")
        self.initial_from: str | None = None
        if isinstance(initial, str) and initial in INITIAL_WORDS and not self.steady:
            self.initial_from, initial = initial, 0

        self.capacity = Field("capacity", capacity, space.mesh, clock)
        self.diffusivity = scalar_or_tensor("diffusivity", diffusivity, space.mesh, clock)
        self.reaction = Field("reaction", reaction, space.mesh, clock)
        self.source = Field("source", source, space.mesh, clock)
        self.initial = Field("initial", 0 if self.steady else initial, space.mesh, clock)
        beta = Field("dispersivity", dispersivity, space.mesh, clock)
        self.dispersivity = None if beta.is_zero else beta
        if not isinstance(sensor_errors, SensorErrors | None):
            raise InputError("sensor_errors must be a SensorErrors, such as SensorErrors(0.1).")
        self.sensor_errors = sensor_errors
        self.parts = self._place(boundary, clock)
        self._check_time(time)
        for name, unknown in self.unknowns.items():
            if not self.holds(unknown.constant):
                raise unused(name)
        self.coefficients()
        self.dispersion()

    def holds(self, constant: fem.Constant | fem.Function) -> bool:
        """Tell whether a coefficient, a boundary datum or the initial profile holds a constant."""
        fields = [self.capacity, self.diffusivity, self.reaction, self.source, self.initial]
        fields += [field for part in self.parts for field in (*part.fields, part.transfer) if field]
        return any(field and field.holds(constant) for field in (*fields, self.dispersivity))

    def is_unknown(self, field: Field) -> bool:
        """Tell whether one of the coefficients depends on any of the unknowns."""
        return any(field.holds(each.constant) for each in self.unknowns.values())

    @property
    def is_closed(self) -> bool:
        """Whether it is a steady density in a closed box, of which nothing sets the total."""
        has_fluxes_only = all(isinstance(part.condition, Flux) for part in self.parts)
        if not (self.steady and self.is_conservative and has_fluxes_only):
            return False
        reacts = self.reaction(self.space.quadrature).any() | self.is_unknown(self.reaction)
        return not anywhere(self.space.comm, reacts)

    @property
    def uses_data(self) -> bool:
        """Whether the initial profile or a boundary value is to come from a series."""
        return self.initial_from == "data" or any(part.is_logged for part in self.parts)

    def require_no_data(self, user: str) -> None:
        """Refuse a problem that takes values from a series, where there is none.

        Args:
            user: What has no series, for the message, such as "a simulation".

        Raises:
            InputError: If the initial profile or a boundary value is "data".
        """
        if self.uses_data:
            raise InputError(
                f"this problem takes its initial profile or a boundary value from a series "
                f"('data'), and {user} has none. Give a number, an expression or a table instead."
            )

    def require_final_time(self) -> float:
        """Return the final time, or raise an InputError if it was left to a series."""
        if self.final_time is None:
            raise InputError(_NO_FINAL_TIME)
        return self.final_time

    def over(
        self, final_time: float, start: np.datetime64 | None, utc_offset: timedelta | None = None
    ) -> "Definition":
        """Return a copy of the problem that spans a series.

        Args:
            final_time: The time to which it runs.
            start: The date of time zero, or ``None`` to keep the problem's.
            utc_offset: The offset of that date's clock, if known.

        Raises:
            InputError: If the problem is steady, or its tables do not reach that far.
        """
        if self.steady:
            raise InputError(
                "a steady problem cannot follow readings over time. Leave out final_time, and "
                "give initial."
            )
        final_time = require_positive("final_time", final_time)
        date = self.start
        if start is not None:
            zone = None if utc_offset is None else timezone(utc_offset)
            date = start.astype("datetime64[us]").item().replace(tzinfo=zone)
        if self.restate is not None:
            return self.restate(final_time, date)
        other = copy.copy(self)
        other.final_time, other.start = final_time, date
        return other

    def at_start(self) -> "Definition":
        """Return the steady problem that has this one's source and boundary data of time zero."""
        other = copy.copy(self)
        other.final_time, other.steady, other.restate = math.inf, True, None
        other.initial_from, other.initial = None, Field("initial", 0, self.space.mesh)
        return other

    def _place(self, boundary: Iterable[Condition], clock: fem.Constant | None) -> list[Part]:
        conditions = as_conditions(self.space, boundary)
        parts, domain = list[Part](), self.space.mesh
        for i, (condition, facets) in enumerate(
            zip(conditions, find_facets(self.space, conditions))
        ):
            name, value = describe(condition, i), condition.value
            if reaches_inside(self.space, condition.on):
                warnings.warn(
                    f"{name} holds on the boundary only, though its locator selects part of the "
                    f"inside too. {KEEP_TO_THE_BOUNDARY}",
                    stacklevel=4,
                )
            if isinstance(value, str) and value in BOUNDARY_WORDS:
                if not isinstance(condition, Value):
                    raise InputError(f"{name} cannot be {value!r}; only a value can.")
                if value == "data":
                    self._check_logged(name)
                fields = []
            elif isinstance(condition, Gradient):
                fields = vector_fields(name, value, domain, clock)
            else:
                fields = [Field(name, value, domain, clock)]
            transfer = None
            if isinstance(condition, Exchange):
                transfer = Field(f"h of {name}", condition.h, domain, clock)
            part = Part(condition, facets, fields, transfer)
            if isinstance(condition, NodalValue):
                parts.insert(0, part)  # where two meet the later one holds, as in DOLFINx
            elif anywhere(self.space.comm, len(facets)):
                parts.append(part)
            elif not (isinstance(condition.on, str) and condition.on == "all"):
                self._require_symmetry(part, name)
        return parts

    def _require_symmetry(self, part: Part, name: str) -> None:
        """Refuse a condition on the axis alone, unless it only says that nothing crosses it."""
        space = self.space
        axis = space.nodes.subset(np.flatnonzero(space.nodes.x[0] <= space.rounding))
        is_flux = isinstance(part.condition, Flux | Gradient) and not part.fields[0].varies
        if not is_flux or anywhere(space.comm, part.fields[0](axis).any()):
            raise InputError(
                f"{name} lies at r = 0, which has no area and is no boundary. Leave it out, or "
                "start the mesh at the radius of the well or the wire."
            )

    def _check_logged(self, name: str) -> None:
        if self.steady:
            raise InputError(
                f"{name} is 'data', which follows a sensor over time, in a steady problem. Use "
                "'fit' for a constant, or leave out final_time."
            )

    def _check_time(self, time: fem.Constant | EllipsisType | None) -> None:
        transfers = [part.transfer for part in self.parts if part.transfer]
        for field in (
            self.capacity,
            self.diffusivity,
            self.reaction,
            self.dispersivity,
            *transfers,
        ):
            if field and field.varies:
                raise InputError(f"{field.name} cannot depend on time. Remove t from it.")
        forcing = [self.source, *(field for part in self.parts for field in part.fields)]
        fitted = {id(unknown.constant) for unknown in self.unknowns.values()}
        for field in forcing:
            if self.steady and field.varies:
                raise InputError(
                    f"{field.name} depends on time in a steady problem. "
                    "Remove t, or give a final_time."
                )
            if not self.steady and time is ... and set(map(id, field.constants)) - fitted:
                raise InputError(
                    f"{field.name} holds a Constant. If that is the time, pass it as time=t; "
                    "if nothing depends on time, pass time=None."
                )

    def require_finite(self) -> None:
        """Check the coefficients at the nodes, which unlike quadrature points reach the boundary.

        Raises:
            InputError: If one is not finite, or D or θ is not positive.
        """
        nodes, space = self.space.nodes, self.space
        for field in (self.reaction, self.source, self.initial):
            field(nodes, 0.0 if self.steady else self.final_time or 0.0)
        for field in (self.diffusivity, self.capacity):
            if anywhere(space.comm, np.any(field(nodes) <= 0)):
                raise InputError(f"{field.name} must be positive everywhere, up to the boundary.")

    def coefficients(self) -> tuple[Floats, Floats, Floats]:
        """Return θ, D and c at the quadrature points.

        Raises:
            InputError: If θ or D is not positive, an h is negative, or the solution is not unique.
        """
        space = self.space
        diffusivity, capacity = self._positive(self.diffusivity), self._positive(self.capacity)
        reaction = self.reaction(space.quadrature)
        transfers = [
            self._transfer(part.transfer, part.facets) for part in self.parts if part.transfer
        ]
        is_anchored = any(isinstance(part.condition, Value) for part in self.parts)
        has_sink = any(values.any() for values in (reaction, *transfers))
        needs_steady = self.steady or self.initial_from == "steady"
        is_free = needs_steady and not is_anchored and not anywhere(space.comm, has_sink)
        if is_free and not self.is_closed:  # data may yet set the total in a closed box
            raise self.not_unique()
        return capacity, diffusivity, reaction

    def dispersion(self) -> Floats | None:
        """Return β at the quadrature points, unless it is zero.

        Raises:
            InputError: If it is negative, or the problem cannot have one.
        """
        if self.dispersivity is None:
            return None
        if self.space.dimension > 1:
            raise InputError(
                "dispersivity works on intervals only. Leave it out, and add a typical β|q| to D."
            )
        gradients = [part.fields[0] for part in self.parts if isinstance(part.condition, Gradient)]
        if not all(each.is_zero for each in gradients):
            raise InputError(
                "with a dispersivity, the flux of a given gradient would depend on the drift. "
                "Give that end a flux, a value or a gradient of zero."
            )
        values = self.dispersivity(self.space.quadrature)
        if anywhere(self.space.comm, np.any(values < 0)):
            raise InputError("dispersivity cannot be negative. It is a length, such as 0.01 m.")
        return values

    def not_unique(self) -> InputError:
        """Return the error for a steady state that has a whole family of solutions."""
        freedom = "any constant could be added to u"
        freedom = "nothing sets the total of u" if self.is_conservative else freedom
        return InputError(
            f"this steady {'problem' if self.steady else 'start'} has no unique solution: "
            f"{freedom}. Fix the value on part of the boundary ('fit' will do, if there are data), "
            "or give a reaction."
        )

    def _transfer(self, field: Field, facets: Indices) -> Floats:
        values = field(FacetRule(self.space, facets).sites)
        if anywhere(self.space.comm, np.any(values < 0)):
            raise InputError(
                f"{field.name} is negative. In D ∂u/∂n = h (ambient − u) the normal points "
                "outward, so h is positive on every side."
            )
        return values

    def _positive(self, field: Field) -> Floats:
        space = self.space
        values = field(space.quadrature)
        with collectively(space.comm):
            if np.any(values <= 0):
                worst = values.argmin()
                raise InputError(
                    f"{field.name} must be positive, but is {values[worst]:g} at "
                    f"{describe_point(space.quadrature.x[: space.dimension, worst])}."
                )
        return values
