"""Constants that are known only roughly, and are fitted along with the drift."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from dolfinx import fem

from fem_drift.errors import InputError, about, require_positive

#: What a name already means in an expression: the variables, π and the functions.
RESERVED = (
    *("x", "y", "z", "t", "pi"),
    *("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "erf", "abs", "floor"),
    *("min", "max", "where"),
)


class Unknown:
    """A constant with a Gaussian prior, centred on the value that it holds.

    Args:
        constant: The scalar ``Constant`` that stands for it in the problem's coefficients.
        sigma: The prior's standard deviation, in the constant's own units.
        positive: Whether the prior is log-normal instead, which keeps the constant above zero.
    """

    def __init__(self, constant: fem.Constant, sigma: float, positive: bool = False) -> None:
        is_scalar = isinstance(constant, fem.Constant) and not constant.ufl_shape
        if not is_scalar or constant.value.dtype != float:
            raise InputError(
                "an unknown needs a real, scalar fem.Constant, such as fem.Constant(mesh, 2.0)."
            )
        if not isinstance(positive, bool):
            raise InputError(f"positive must be true or false, not {positive!r}.")
        self.constant, self.positive = constant, positive
        self.sigma = require_positive("sigma", sigma)
        self._centre: float | None = None
        self._checked_centre()

    @property
    def value(self) -> float:
        """The centre of the prior: what the constant holds, unless a fit is trying another."""
        return self._checked_centre() if self._centre is None else self._centre

    def _checked_centre(self) -> float:
        value = float(self.constant.value)
        if not math.isfinite(value) or (self.positive and value <= 0):
            kind = (
                "a positive unknown must be above zero"
                if self.positive
                else "an unknown must be finite"
            )
            raise InputError(f"the value of {kind}, not {value:g}.")
        return value


@contextmanager
def trying(unknown: Unknown, value: float) -> Iterator[None]:
    """Give an unknown's constant another value for a while. Its prior stays where it was."""
    before = float(unknown.constant.value), unknown._centre
    unknown._centre = unknown.value
    try:
        unknown.constant.value = value
        yield
    finally:
        unknown.constant.value, unknown._centre = before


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
