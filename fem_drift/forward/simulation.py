"""The state for a known drift, with time steps that are refined until it settles."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.solver_options import Options
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping, default_steps
from fem_drift.forward.solver import Forward, sample_any_drift
from fem_drift.problem.coefficients import Sampler
from fem_drift.problem.statement import Problem, definition_of

#: Relative changes of the state between two refinements: one that ends them, being below any
#: sensor's noise, and one that is refused if they must end sooner.
_SETTLED, _UNSETTLED = 1e-5, 1e-3


def simulate(
    problem: Problem,
    drift: Coefficient,
    *,
    steps: int | None = None,
    scheme: str | None = None,
    petsc_options: Options | None = None,
) -> fem.Function:
    """Return u(T) for a known drift.

    Args:
        problem: The experiment.
        drift: q, in length/time: a scalar on an interval, else a vector. It may hold the
            problem's ``time``.
        steps: Time steps. By default they are doubled until u(T) settles.
        scheme: "sdirk4" (the default), or "euler" for the paper's backward Euler.
        petsc_options: Options for the linear solver, such as ``{"pc_type": "gamg"}``.
    """
    return simulate_all([problem], drift, steps, scheme, petsc_options)[0]


def simulate_all(
    problems: Sequence[Problem],
    drift: Coefficient,
    steps: int | None,
    scheme: str | None,
    petsc_options: Options | None,
) -> list[fem.Function]:
    """``simulate`` for experiments on one space."""
    for problem in problems:
        definition_of(problem).require_no_data("a simulation")
    models = [DiscreteModel(definition_of(problem)) for problem in problems]
    if any(len(model.fitted) for model in models):
        raise InputError("a boundary value of 'fit' needs data. To simulate, give it a number.")
    space = models[0].space
    stepping = Stepping(scheme, steps, default_steps(space.dimension))
    with space.layout.computing():
        values = sample_any_drift(models[0], drift)
        profiles = _settled(Forward(models, stepping, petsc_options), values)
    return [space.layout.function(profile, "profile") for profile in profiles]


def _settled(forward: Forward, drift: Floats | Sampler) -> Floats:
    space, models = forward.space, forward.models

    def solve(forward: Forward) -> Floats:
        return np.array([solution.profile for solution in forward.solve(drift)])

    def size(u: Floats, initial: Floats) -> float:
        return space.rms(np.array([u, initial]) - space.mean(u)) + 1e-6 * space.rms(u) or 1

    profiles = solve(forward)
    if forward.is_steady or not forward.stepping.can_refine:
        return profiles
    coarse = solve(forward.restepped(forward.stepping.for_comparison()[0]))
    while True:
        scales = np.array([size(u, m.initial) for u, m in zip(profiles, models)])
        change = max(space.rms((profiles - coarse) / scales[:, None]), forward.overlooks_loads)
        if change <= _SETTLED or not forward.stepping.can_refine:
            break
        forward = forward.restepped(forward.stepping.refined())
        coarse, profiles = profiles, solve(forward)
    if change > _UNSETTLED:
        raise InputError(
            f"u(T) has not settled with {forward.stepping.steps} time steps: the source or the "
            "boundary data vary too fast. Ask for more steps."
        )
    return profiles
