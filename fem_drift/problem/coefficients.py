"""Evaluate what a user gave as a coefficient, at sites in the mesh and at times."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_unique_domain

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.compilation import compile_expression
from fem_drift.discrete.geometry import Sites, describe_point
from fem_drift.discrete.parallel import collectively
from fem_drift.errors import InputError
from fem_drift.problem import landmarks, ufl_evaluation
from fem_drift.problem.time_constant import constants_read_by, snapshots

#: Takes times to values: (time, site).
Sampler = Callable[[Floats], Floats]
#: A finite peak stops growing as one zooms in. One that grows this much in two zooms is a pole.
_POLE_GROWTH = 10


class Formula(ABC):
    """A coefficient that NumPy evaluates, so that it needs no compiler.

    Attributes:
        variables: Those of x, y, z and t that it depends on.
        constants: Those of the unknowns that it holds. ``at`` reads their values.
    """

    variables: frozenset[str]
    constants: tuple[fem.Constant, ...] = ()

    @abstractmethod
    def at(self, x: Floats) -> Callable[[Floats], Floats]:
        """Fix the positions, and return the formula as a function of time.

        Args:
            x: The positions: (3, site).

        Returns:
            A function from a column of times to values that broadcast to (time, site).
        """

    def landmarks(self, end: float) -> Floats:
        """Return the times up to ``end`` at which it may switch or peak, as (before, after)."""
        return landmarks.NONE

    def along(self, variable: str, origin: Floats) -> Callable[[Floats], Floats]:
        """Return the formula as a function of one variable.

        Args:
            variable: "x", "y", "z" or "t".
            origin: The position at which the other coordinates stay. The time stays at zero.
        """

        def values(at: Floats) -> Floats:
            x, times = np.zeros((4, len(at))), np.zeros((1, 1))
            x[: len(origin)] = origin[:, None]
            x["xyzt".index(variable)] = at
            if variable == "t":
                x, times = x[:, :1], at[:, None]
            with np.errstate(all="ignore"):
                return np.broadcast_to(np.ravel(self.at(x[:3])(times)), at.shape)

        return values


def require_bounded(formula: Formula, ranges: Mapping[str, tuple[float, float]]) -> None:
    """Refuse a pole that the quadrature points would miss, by zooming in on the largest value.

    Args:
        formula: The coefficient.
        ranges: The first and last value of each variable.

    Raises:
        InputError: If the formula is not finite, or keeps growing as the zoom goes on.
    """
    centre = np.array([np.mean(span) for name, span in ranges.items() if name != "t"])
    for variable in sorted(formula.variables if len(centre) == 1 else formula.variables & {"t"}):
        if variable == "t" and len(formula.variables) > 1 and len(centre) > 1:
            continue  # the centre of a mesh may lie in a hole
        function, (start, stop), peaks = formula.along(variable, centre), ranges[variable], []
        for _ in range(5):
            at = np.linspace(start, stop, 401)
            sizes = np.abs(function(at))
            worst = int(sizes.argmax())
            peaks.append(sizes[worst])
            start, stop = at[max(worst - 1, 0)], at[min(worst + 1, 400)]
        if not np.isfinite(peaks).all() or peaks[-1] > _POLE_GROWTH * peaks[-3]:
            raise InputError(
                f"it is not finite at {variable} = {at[worst]:.6g}. It must be, on the domain."
            )


class Field:
    """One scalar coefficient.

    Attributes:
        constants: The ``Constant``s that it holds.
        varies: Whether it depends on time.
        is_callable: Whether it is a Python callable, whose parts cannot be read.
        is_linear: Whether it is known to be a + b t, which hides no switch, pulse or wave.
    """

    def __init__(
        self, name: str, value: Coefficient, domain: mesh.Mesh, time: fem.Constant | None = None
    ) -> None:
        self.name, self._domain, self._time = name, domain, time
        if isinstance(value, ufl.classes.RealValue | ufl.classes.Zero) and not value.ufl_shape:
            value = float(value)
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        self.constants: list[fem.Constant] = []
        if isinstance(value, ufl.core.expr.Expr):
            terminals = list(traverse_unique_terminals(value))
            self._check_ufl(value, terminals)
            self.constants = [each for each in terminals if isinstance(each, ufl.Constant)]
        elif isinstance(value, bool) or not (isinstance(value, Real | Formula) or callable(value)):
            raise InputError(
                f"{name} must be a real number, a UFL expression, a Constant, a Function or a "
                f"callable of x, not {value!r}."
            )
        elif isinstance(value, Formula):
            self.constants = list(value.constants)
        elif callable(value):
            self.constants = constants_read_by(value, domain, time)
        self._value = value
        self.is_callable = callable(value) and not isinstance(value, ufl.core.expr.Expr)
        self.varies = any(constant is time for constant in self.constants) or (
            isinstance(value, Formula) and "t" in value.variables
        )
        self.is_linear = not self.varies or (
            isinstance(value, ufl.core.expr.Expr) and ufl_evaluation.degree_in(value, time) <= 1
        )
        self._expressions: dict[bytes, fem.Expression] = {}
        self._normal: fem.Function | None = None
        self._setting: Callable[[], AbstractContextManager[None]] = nullcontext
        self._factor = 1.0

    @property
    def is_zero(self) -> bool:
        """Whether it is the plain number zero."""
        value = self._value
        if isinstance(value, Formula) and not (value.variables or value.constants):
            value = value.along("x", np.zeros(1))(np.zeros(1))[0]
        return isinstance(value, Real) and value == 0

    def within(
        self, setting: Callable[[], AbstractContextManager[None]], factor: float = 1.0
    ) -> "Field":
        """Return a copy that is evaluated in a context, and multiplied by a factor."""
        other = copy.copy(self)
        other._setting, other._factor = setting, factor
        return other

    def _check_ufl(self, value: ufl.core.expr.Expr, terminals: list[ufl.core.expr.Expr]) -> None:
        has_arguments = any(isinstance(each, ufl.Argument) for each in terminals)
        if value.ufl_shape or value.ufl_free_indices or has_arguments:
            raise InputError(f"{self.name} must be a scalar, without test or trial functions.")
        kinds = ufl.classes.GeometricQuantity, ufl.Coefficient
        meshes = [extract_unique_domain(each) for each in terminals if isinstance(each, kinds)]
        if any(other != self._domain.ufl_domain() for other in meshes):
            raise InputError(
                f"{self.name} lives on another mesh. Interpolate it onto the mesh of V first."
            )

    def holds(self, constant: fem.Constant | fem.Function) -> bool:
        """Tell whether it depends on a constant, which a callable may reach without naming it."""
        constants = self.constants
        if isinstance(constant, fem.Function):
            is_ufl = isinstance(self._value, ufl.core.expr.Expr)
            constants = list(traverse_unique_terminals(self._value)) if is_ufl else []
        elif self.is_callable:
            constants = constants_read_by(self._value, self._domain, constant)
        return any(each is constant for each in constants)

    def landmarks(self, end: float) -> Floats:
        """Return the times up to ``end`` at which it may switch or peak, as (before, after).

        A callable shows nothing of its parts, and so has none.
        """
        value = self._value
        if isinstance(value, ufl.core.expr.Expr):
            parts = partial(ufl_evaluation.parts_in_time, value, self._time)
            return landmarks.sign_changes(parts, end)
        return value.landmarks(end) if isinstance(value, Formula) else landmarks.NONE

    def __call__(self, sites: Sites, time: float = 0.0) -> Floats:
        """Return the values at one time."""
        return self.sampler(sites)(np.array([time]))[0]

    def sampler(self, sites: Sites) -> Sampler:
        """Prepare to evaluate the field at many times.

        Args:
            sites: Where it is wanted.

        Returns:
            A function from times to values: (time, site). That raises an InputError for a value
            that is not a finite real number.
        """
        value, comm = self._value, self._domain.comm
        if isinstance(value, Real) and math.isfinite(value):
            return lambda times: _uniform(self._factor * float(value), (len(times), sites.count))
        if isinstance(value, Formula):
            with collectively(comm), np.errstate(all="ignore"), self._setting():
                evaluate = value.at(sites.x)
        elif not isinstance(value, ufl.core.expr.Expr):
            evaluate = self._in_turn(lambda: value(sites.x.copy()) if callable(value) else value)
        elif ufl_evaluation.is_elementary(value):
            evaluate = partial(ufl_evaluation.evaluate, value, sites.x, self._time)
        else:
            evaluate = self._in_turn(partial(self._evaluate, self._compile(sites), sites))

        def sample(times: Floats) -> Floats:
            with collectively(comm), np.errstate(all="ignore"), self._setting():
                values = self._checked(evaluate(times[:, None]), sites, times)
                # The product is a copy. The values may be a view of a Constant that is reset.
                return values if self._setting is nullcontext else self._factor * values

        return sample

    def _checked(self, values: Floats, sites: Sites, times: Floats) -> Floats:
        shape = len(times), sites.count
        try:
            if np.iscomplexobj(values):
                raise TypeError("complex")
            values = np.broadcast_to(np.asarray(values, dtype=float), shape)
        except (TypeError, ValueError):
            raise InputError(f"{self.name} must give one real number for each point.") from None
        if not np.isfinite(values).all():
            when, where = np.argwhere(~np.isfinite(values))[0]
            place = describe_point(sites.x[: self._domain.geometry.dim, where])
            moment = f", t = {times[when]:g}" if self.varies else ""
            raise InputError(
                f"{self.name} is not finite at {place}{moment}. It must be finite on the domain."
            )
        return values

    def _in_turn(self, snapshot: Callable[[], Any]) -> Callable[[Floats], Any]:
        """Set the clock to each time of a column, and take a snapshot."""

        def evaluate(times: Floats) -> Any:
            if not self.varies or self._time is None:
                return snapshot()
            rows = snapshots(snapshot, self._time, times[:, 0])
            if len({row.shape for row in rows}) > 1:  # a plain number at some times
                rows = list(np.broadcast_arrays(*rows))
            return np.array(rows).reshape(len(rows), -1)

        return evaluate

    def _compile(self, sites: Sites) -> fem.Expression:
        key, value, domain = sites.reference.tobytes(), self._value, self._domain
        if key not in self._expressions:
            if normals := extract_type(value, ufl.FacetNormal):
                if sites.normals is None:
                    raise InputError(f"{self.name} cannot hold a facet normal; only a flux can.")
                cellwise = fem.functionspace(domain, ("DG", 0, (domain.geometry.dim,)))
                self._normal = fem.Function(cellwise)
                value = ufl.replace(value, dict.fromkeys(normals, self._normal))
            # An expression whose derivatives leave only numbers would forget its mesh.
            value += fem.Constant(domain, 0.0) * ufl.SpatialCoordinate(domain)[0]
            try:
                self._expressions[key] = compile_expression(domain.comm, value, sites.reference)
            except (InputError, MemoryError):
                raise
            except Exception as error:  # UFL, FFCx and DOLFINx each raise their own
                raise InputError(
                    f"DOLFINx cannot evaluate {self.name} ({str(error)[:120]}). Make it of real, "
                    "double-precision Constants and Functions, none in a quadrature space."
                ) from error
        return self._expressions[key]

    def _evaluate(self, expression: fem.Expression, sites: Sites) -> Floats:
        if sites.count == 0:
            return np.empty(0)
        if self._normal is None or sites.normals is None:
            return expression.eval(self._domain, sites.cells).ravel()[sites.pick]
        # The stand-in holds one normal for each cell, so take one reference point at a time.
        values = np.empty(sites.count)
        cell, point = np.divmod(np.asarray(sites.pick), len(sites.reference))
        normals = self._normal.x.array.reshape(-1, sites.normals.shape[1])
        for index in np.unique(point):
            cells = sites.cells[cell[point == index]]
            normals[self._normal.function_space.dofmap.list[cells, 0]] = sites.normals[
                point == index
            ]
            values[point == index] = expression.eval(self._domain, cells)[:, index]
        return values


def _uniform(value: float, shape: tuple[int, int]) -> Floats:
    """Repeat a number without taking memory, as ``np.broadcast_to`` does ten times as slowly."""
    return np.ndarray(shape, float, np.float64(value).tobytes(), strides=(0, 0))


def vector_fields(
    name: str, value: Coefficient, domain: mesh.Mesh, time: fem.Constant | None = None
) -> list[Field]:
    """Split a vector coefficient into its components.

    Args:
        name: What messages call it.
        value: A UFL vector, a sequence or a callable. On an interval a scalar will do.
        domain: The mesh.
        time: The constant that stands for t, if any.

    Returns:
        One field for each axis.

    Raises:
        InputError: If the number of components is not the mesh's dimension.
    """
    dimension = domain.geometry.dim
    if isinstance(value, ufl.core.expr.Expr):
        parts = [value[i] for i in range(value.ufl_shape[0])] if value.ufl_shape else [value]
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        parts = list(value)
    elif callable(value) and dimension > 1:
        parts = [lambda x, i=i: _component(name, value(x), i, dimension) for i in range(dimension)]
    else:
        parts = [value]
    if len(parts) != dimension:
        raise InputError(f"{name} needs {dimension} component(s) on this mesh, not {len(parts)}.")
    return [Field(name, part, domain, time) for part in parts]


def _component(name: str, vector: Floats, index: int, dimension: int) -> Floats:
    if not hasattr(vector, "__len__") or len(vector) != dimension:
        raise InputError(f"{name} must return {dimension} components on this mesh.")
    return vector[index]
