"""The state for a known drift, with time steps that are refined until it settles."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.solver_options import Options
from fem_drift.errors import InputError
from fem_drift.forward import long_record
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import EULER, Stepping, default_steps
from fem_drift.forward.solver import Forward, sample_any_drift
from fem_drift.forward.timeline import Timeline
from fem_drift.forward.varying_drift import VaryingDrift
from fem_drift.problem.definition import Definition

#: Relative changes of the state between two refinements: one that ends them, being below any
#: sensor's noise, and one that is refused if they must end sooner.
_SETTLED, _UNSETTLED = 1e-5, 1e-3
#: The share of T by which a time may pass it, as one that was summed up from steps does.
_LATE = 1e-9
#: Times × nodes: 800 MB, of which comparing two refinements holds a few copies.
_MOST_VALUES = 100_000_000
#: The steps that a stretch between two switches starts with: the fewest that can be halved.
_FEWEST_STEPS = 8


class Simulation(NamedTuple):
    """The states for a known drift, and what is needed to judge them.

    Attributes:
        states: For each experiment, u at the times asked for or else at T: (time, unknown).
        models: The experiments.
        drifts: The drift at the quadrature points, at the times when it is strongest.
        coarse_steps: The number of steps if they miss a pulse, or else ``None``.
    """

    states: list[Floats]
    models: list[DiscreteModel]
    drifts: Sequence[Floats]
    coarse_steps: int | None = None


def states_of(
    problems: Sequence[Definition],
    drift: Coefficient,
    times: Floats | None,
    steps: int | None,
    scheme: str | None,
    petsc_options: Options | None,
) -> Simulation:
    """Solve experiments on one space, with the arguments and the errors of ``simulate``."""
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
        if not callable(values):
            states, is_coarse = _settled(Forward(models, stepping, petsc_options), values, times)
            return Simulation(states, models, [values], stepping.steps if is_coarse else None)
        timeline = Timeline(values.fields, space.quadrature, max(model.end for model in models))
        probes, signals = timeline.probes
        strongest = list(values(np.unique(probes[np.abs(signals).argmax(axis=0)])))
        runs = [_in_time(each, values, timeline, times, stepping, petsc_options) for each in models]
    coarse_steps = stepping.steps if any(is_coarse for _, is_coarse in runs) else None
    return Simulation([states for states, _ in runs], models, strongest, coarse_steps)


def _in_time(
    model: DiscreteModel,
    drift: VaryingDrift,
    timeline: Timeline,
    times: Floats | None,
    stepping: Stepping,
    options: Options | None,
) -> tuple[Floats, bool]:
    """Return the states for a drift that holds the time, and whether given steps miss a pulse.

    The scheme starts anew at each switch of the drift, since a step across one has no order.
    """
    switches = timeline.switches()[: 0 if stepping.scheme is EULER else None]
    switches = switches[(switches[:, 0] > _LATE * model.end) & (switches[:, 0] < model.end)]
    if times is not None and stepping.can_refine and not len(switches):
        attempts = long_record.refinements(model, drift, timeline, times, options)
        for coarse, fine in itertools.pairwise(attempts):
            if _change(model, fine, coarse) <= _SETTLED:
                return fine, False
    stretches = np.r_[0, switches.ravel(), model.end].reshape(-1, 2)
    stretches = stretches[stretches[:, 0] < np.minimum(stretches[:, 1], (1 - _LATE) * model.end)]
    wanted = np.array([model.end]) if times is None else times
    owners = np.searchsorted(stretches[1:, 0], wanted)
    states, state, is_coarse = np.empty((len(wanted), model.space.layout.size)), None, False
    for k, (begin, end) in enumerate(stretches):
        steps = math.ceil(stepping.steps * max((end - begin) / model.end, 1 / len(stretches)))
        own = Stepping(stepping.scheme.name, steps, 0)
        if stepping.can_refine:
            own = Stepping(None, None, max(steps, _FEWEST_STEPS))
        forward = Forward([model.between(begin, end, state)], own, options)
        moments = None if times is None else np.r_[np.minimum(times[owners == k], end), end] - begin
        (found,), misses = _settled(forward, drift, moments, timeline)
        states[owners == k], state = found if times is None else found[:-1], found[-1]
        is_coarse |= misses
    return states, is_coarse


def require_transient(problem: Definition) -> float:
    """Return the final time of a problem, or raise an InputError if it is steady."""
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


def _settled(
    forward: Forward,
    drift: Floats | VaryingDrift,
    times: Floats | None,
    timeline: Timeline | None = None,
) -> tuple[list[Floats], bool]:
    """Return the states with steps that are doubled until they settle, unless they were given.

    The second result tells whether given steps miss a pulse in a load, or in the drift's timeline.
    """
    begin, span = forward.models[0].begin, forward.models[0].end
    own = drift.since(begin) if callable(drift) else drift

    def solve(forward: Forward) -> list[Floats]:
        return [solution.snapshots for solution in forward.solve(own, times=times)]

    def overlooks(forward: Forward) -> bool:
        stages = begin + forward.stepping.scheme.times(span, forward.stepping.steps)
        misses_drift = timeline is not None and timeline.overlooks(stages, follows_switches=False)
        return misses_drift or forward.overlooks(forward.stepping)

    if forward.is_steady or not forward.stepping.can_refine:
        return solve(forward), not forward.is_steady and overlooks(forward)
    states, coarse = solve(forward), solve(forward.restepped(forward.stepping.for_comparison()[0]))
    while True:
        changes = [_change(*each) for each in zip(forward.models, states, coarse)]
        change = max(math.hypot(*changes), overlooks(forward))
        if change <= _SETTLED or not forward.stepping.can_refine:
            break
        forward = forward.restepped(forward.stepping.refined())
        coarse = states
        states = solve(forward)
    if change > _UNSETTLED:
        cause = "" if times is None else ", or a time follows too closely on an abrupt start"
        raise InputError(
            f"{'u(T)' if times is None else 'u'} has not settled with {forward.stepping.steps} "
            f"time steps: the source, the boundary data or the drift vary too fast{cause}. Ask "
            "for more steps."
        )
    return states, False


def _change(model: DiscreteModel, states: Floats, coarse: Floats) -> float:
    """Return the largest difference at any time, relative to how much the states vary."""
    space = model.space

    def squares(rows: Floats) -> Floats:
        return space.layout.dot(rows**2, space.node_weights)

    level = space.mean(states.mean(axis=0))
    variance = squares(states - level).mean()
    if model.problem.initial_from is None:
        variance += float(squares(model.initial - level))
    size = np.sqrt(variance) + 1e-6 * np.sqrt(squares(states).mean())
    return float(np.sqrt(squares(states - coarse).max()) / (size or 1))
