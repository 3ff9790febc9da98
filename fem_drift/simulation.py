"""The forward job: from a problem and a known drift to checked states."""

import warnings
from typing import overload

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from fem_drift._typing import Coefficient, Floats
from fem_drift.diagnostics.discretisation import of_simulation
from fem_drift.discrete.solver_options import Options
from fem_drift.errors import InputError
from fem_drift.forward.simulation import states_of
from fem_drift.problem.statement import Problem, definition_of


@overload
def simulate(
    problem: Problem,
    drift: Coefficient,
    *,
    times: None = None,
    steps: int | None = None,
    scheme: str | None = None,
    petsc_options: Options | None = None,
) -> fem.Function: ...


@overload
def simulate(
    problem: Problem,
    drift: Coefficient,
    *,
    times: npt.ArrayLike,
    steps: int | None = None,
    scheme: str | None = None,
    petsc_options: Options | None = None,
) -> tuple[fem.Function, ...]: ...


def simulate(
    problem: Problem,
    drift: Coefficient,
    *,
    times: npt.ArrayLike | None = None,
    steps: int | None = None,
    scheme: str | None = None,
    petsc_options: Options | None = None,
) -> fem.Function | tuple[fem.Function, ...]:
    """Return u(T) for a known drift, or u at each of some times.

    Args:
        problem: The experiment.
        drift: q, in length/time: a scalar on an interval, else a vector. It may hold the
            problem's ``time``.
        times: Numbers from zero to the final time, in any order. If the problem has no final
            time, it runs to the last of them.
        steps: Time steps. By default they are doubled until the result settles.
        scheme: "sdirk4" (the default), or "euler" for the paper's backward Euler.
        petsc_options: Options for the linear solver, such as ``{"pc_type": "gamg"}``.

    Returns:
        A function in the problem's space, or with ``times`` a tuple of one for each.

    Raises:
        InputError: If the input is unsound, or the result does not settle as the steps are doubled.

    Warns:
        UserWarning: "Coarse mesh" if the drift outruns the mesh, and "Coarse time steps" if the
            given steps miss a pulse.
    """
    definition, moments = definition_of(problem), None if times is None else _checked(times)
    if moments is not None and definition.final_time is None:
        definition = definition.over(moments.max(), None)
    simulation = states_of([definition], drift, moments, steps, scheme, petsc_options)
    for finding in of_simulation(simulation):
        warnings.warn(str(finding), stacklevel=2)
    (states,) = simulation.states
    functions = tuple(definition.space.layout.function(state, "profile") for state in states)
    return functions[0] if times is None else functions


def _checked(times: npt.ArrayLike) -> Floats:
    given = np.asarray(times)
    is_numbers = given.dtype.kind in "iuf" and given.ndim == 1 and given.size
    if not (is_numbers and np.isfinite(given).all() and given.min() >= 0):
        raise InputError("times must be a list of numbers, counted from the initial profile at 0.")
    return given.astype(float)
