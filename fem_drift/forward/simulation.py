"""The state for a known drift, with time steps that are refined until it settles."""

import itertools
import math
from collections.abc import Sequence
from typing import overload

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.solver_options import Options
from fem_drift.errors import InputError
from fem_drift.forward import long_record
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping, default_steps
from fem_drift.forward.solver import Forward, sample_any_drift
from fem_drift.problem.coefficients import Sampler
from fem_drift.problem.definition import Definition
from fem_drift.problem.statement import Problem, definition_of

#: Relative changes of the state between two refinements: one that ends them, being below any
#: sensor's noise, and one that is refused if they must end sooner.
_SETTLED, _UNSETTLED = 1e-5, 1e-3
#: The share of T by which a time may pass it, as one that was summed up from steps does.
_LATE = 1e-9
#: Times × nodes: 800 MB, of which comparing two refinements holds a few copies.
_MOST_VALUES = 100_000_000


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
    """
    definition, moments = definition_of(problem), None if times is None else _checked(times)
    if moments is not None and definition.final_time is None:
        definition = definition.over(moments.max(), None)
    (states,) = states_of([definition], drift, moments, steps, scheme, petsc_options)
    functions = tuple(definition.space.layout.function(state, "profile") for state in states)
    return functions[0] if times is None else functions


def _checked(times: npt.ArrayLike) -> Floats:
    given = np.asarray(times)
    is_numbers = given.dtype.kind in "iuf" and given.ndim == 1 and given.size
    if not (is_numbers and np.isfinite(given).all() and given.min() >= 0):
        raise InputError("times must be a list of numbers, counted from the initial profile at 0.")
    return given.astype(float)


def states_of(
    problems: Sequence[Definition],
    drift: Coefficient,
    times: Floats | None,
    steps: int | None,
    scheme: str | None,
    petsc_options: Options | None,
) -> list[Floats]:
    """For each experiment on one space, u at these times or else at T: (time, unknown)."""
    for problem in problems:
        problem.require_no_data("a simulation")
    models = [DiscreteModel(problem) for problem in problems]
    if any(len(model.fitted) for model in models):
        raise InputError("a boundary value of 'fit' needs data. To simulate, give it a number.")
    space = models[0].space
    if times is not None:
        for model in models:
            _require_within(model, times)
    stepping = Stepping(scheme, steps, default_steps(space.dimension))
    with space.layout.computing():
        values = sample_any_drift(models[0], drift)
        if callable(values) and times is not None and stepping.can_refine and len(models) == 1:
            attempts = long_record.refinements(models[0], values, times, petsc_options)
            for coarse, fine in itertools.pairwise(attempts):
                if _change(models[0], fine, coarse) <= _SETTLED:
                    return [fine]
        states = _settled(Forward(models, stepping, petsc_options), values, times)
    return states


def require_transient(problem: Definition) -> float:
    """The final time of a problem that is to give states at several times."""
    if problem.steady:
        raise InputError("a steady problem has no times. Give it an initial and a final_time.")
    return problem.require_final_time()


def _require_within(model: DiscreteModel, times: Floats) -> None:
    end, unknowns = require_transient(model.problem), model.space.layout.global_size
    if times.max() > end * (1 + _LATE):
        raise InputError(f"times reach {times.max():g}, beyond the final_time of {end:g}.")
    if len(times) * unknowns > _MOST_VALUES:
        raise InputError(
            f"{len(times):,} times on {unknowns:,} nodes exceed the limit of {_MOST_VALUES:,} "
            "values. Use fewer times or cells."
        )


def _settled(forward: Forward, drift: Floats | Sampler, times: Floats | None) -> list[Floats]:
    def solve(forward: Forward) -> list[Floats]:
        return [solution.snapshots for solution in forward.solve(drift, times=times)]

    states = solve(forward)
    if forward.is_steady or not forward.stepping.can_refine:
        return states
    coarse = solve(forward.restepped(forward.stepping.for_comparison()[0]))
    while True:
        changes = [_change(*each) for each in zip(forward.models, states, coarse)]
        change = max(math.hypot(*changes), forward.overlooks_loads)
        if change <= _SETTLED or not forward.stepping.can_refine:
            break
        forward = forward.restepped(forward.stepping.refined())
        coarse = states
        states = solve(forward)
    if change > _UNSETTLED:
        cause = "" if times is None else ", or a time follows too closely on an abrupt start"
        raise InputError(
            f"{'u(T)' if times is None else 'u'} has not settled with {forward.stepping.steps} "
            f"time steps: the source or the boundary data vary too fast{cause}. Ask for more steps."
        )
    return states


def _change(model: DiscreteModel, states: Floats, coarse: Floats) -> float:
    """The largest difference at any time, relative to how much the states vary."""
    space = model.space

    def squares(rows: Floats) -> Floats:
        return space.layout.dot(rows**2, space.node_weights)

    level = space.mean(states.mean(axis=0))
    variance = squares(states - level).mean()
    if model.problem.initial_from is None:
        variance += float(squares(model.initial - level))
    size = np.sqrt(variance) + 1e-6 * np.sqrt(squares(states).mean())
    return float(np.sqrt(squares(states - coarse).max()) / (size or 1))
