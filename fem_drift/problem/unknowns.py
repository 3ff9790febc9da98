"""Constants and fields that are known only roughly, and are fitted along with the drift."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats
from fem_drift.errors import InputError, about, require_positive

#: What a name already means in an expression: the variables, π and the functions.
RESERVED = (
    *("x", "y", "z", "t", "pi"),
    *("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "erf", "abs", "floor"),
    *("min", "max", "where"),
)


#: A field's departure from its level at some points, in standard deviations of its prior.
Variation = Callable[[Floats], Floats]


class Unknown:
    """A constant or a field with a Gaussian prior, centred on what it holds.

    Args:
        constant: The scalar ``Constant`` that stands for it in the problem's coefficients, or a
            scalar ``Function`` for a field that may vary smoothly in space.
        sigma: The prior's standard deviation, in its own units. For a field it is that of the
            level, and the most that the variation about the level is expected to have.
        positive: Whether the prior is log-normal instead, which keeps it above zero.
    """

    def __init__(
        self, constant: fem.Constant | fem.Function, sigma: float, positive: bool = False
    ) -> None:
        is_scalar = isinstance(constant, fem.Constant | fem.Function) and not constant.ufl_shape
        if not is_scalar or _values(constant).dtype != float:
            raise InputError(
                "an unknown needs a real, scalar fem.Constant, such as fem.Constant(mesh, 2.0), or "
                "such a fem.Function."
            )
        if not isinstance(positive, bool):
            raise InputError(f"positive must be true or false, not {positive!r}.")
        self.constant, self.positive = constant, positive
        self.sigma = require_positive("sigma", sigma)
        self._varies = isinstance(constant, fem.Function)
        self._centre: float | None = None
        self._variation: Variation | None = None
        self._checked_centre()

    @property
    def value(self) -> float:
        """The centre of the prior, whatever a fit is trying; for a field, its mean nodal value."""
        return self._checked_centre() if self._centre is None else self._centre

    def _checked_centre(self) -> float:
        values = _values(self.constant)
        if isinstance(self.constant, fem.Function):
            V = self.constant.function_space
            values = np.concatenate(V.mesh.comm.allgather(values[: V.dofmap.index_map.size_local]))
        value, least = float(values.mean()), float(values.min())
        if not math.isfinite(value) or (self.positive and least <= 0):
            kind = (
                "a positive unknown must be above zero"
                if self.positive
                else "an unknown must be finite"
            )
            raise InputError(f"the value of {kind}, not {least if least <= 0 else value:g}.")
        return value


class FieldOfFormulas(Unknown):
    """An unknown field of a problem file. Its formulas ask ``value_at``, so it needs no mesh."""

    def __init__(self, constant: fem.Constant, sigma: float, positive: bool) -> None:
        super().__init__(constant, sigma, positive)
        self._varies = True


def _values(constant: fem.Constant | fem.Function) -> Floats:
    return constant.x.array if isinstance(constant, fem.Function) else constant.value


def is_field(unknown: Unknown) -> bool:
    """Tell whether an unknown may vary in space."""
    return unknown._varies


def frozen(unknown: Unknown) -> Unknown:
    """Return a copy whose prior stays as it is now, whatever its constant holds later."""
    other = copy.copy(unknown)
    other._centre = unknown.value
    return other


def departed(unknown: Unknown, start: Floats | float, departure: Floats | float) -> Floats:
    """Move values of an unknown by some standard deviations of its prior."""
    if not unknown.positive:
        return np.add(start, unknown.sigma * departure)
    return start * np.exp(np.sqrt(np.log1p((unknown.sigma / unknown.value) ** 2)) * departure)


def value_at(unknown: Unknown, points: Floats) -> Floats:
    """Return what an unknown of a problem file is being tried as, at some points."""
    level = _values(unknown.constant)[()]
    return departed(unknown, level, unknown._variation(points)) if unknown._variation else level


@contextmanager
def trying(unknown: Unknown, level: float, variation: Variation | None = None) -> Iterator[None]:
    """Give an unknown another level, and a variation, for a while. Its prior stays where it was."""
    values = _values(unknown.constant)
    before, centre = (values.copy(), unknown._centre, unknown._variation), unknown.value
    unknown._centre, unknown._variation = centre, variation
    try:
        if isinstance(unknown.constant, fem.Function):
            moved = values * (level / centre) if unknown.positive else values + (level - centre)
            points = unknown.constant.function_space.tabulate_dof_coordinates()
            values[:] = departed(unknown, moved, variation(points) if variation else 0.0)
        else:
            values[...] = level
        yield
    finally:
        values[...], unknown._centre, unknown._variation = before


def require_name(name: object) -> None:
    """Refuse a name that an expression could not hold, or would take for something else."""
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(
            f"{name!r} cannot name an unknown. Use letters, digits and _, and start with a letter."
        )
    if name in RESERVED:
        raise InputError(
            f"the unknown {name!r} would shadow the variable or function of that name. Rename it."
        )


def checked(
    unknowns: Mapping[str, Unknown] | None, clock: fem.Constant | None
) -> dict[str, Unknown]:
    """Return a problem's unknowns, or refuse an unsound name or a shared constant."""
    unknowns = {} if unknowns is None else unknowns
    if not (
        isinstance(unknowns, Mapping) and all(isinstance(u, Unknown) for u in unknowns.values())
    ):
        raise InputError("unknowns must be a dictionary such as {'k': Unknown(constant, sigma)}.")
    taken = {id(clock): "the time"}
    for name, unknown in unknowns.items():
        require_name(name)
        with about(f"unknown {name!r}"):
            if other := taken.get(id(unknown.constant)):
                raise InputError(f"its Constant also stands for {other}. Give it one of its own.")
        taken[id(unknown.constant)] = repr(name)
    return dict(unknowns)


def unused(name: str) -> InputError:
    """Return the error to raise for an unknown that nothing depends on."""
    return InputError(
        f"the unknown {name!r} is unused: no coefficient, boundary datum or initial profile holds "
        "it. Use it in one, or remove it."
    )
