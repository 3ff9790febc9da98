"""Solves on the whole finite element space, with the short cuts that suit each problem."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.solver_options import Options
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.dense_output import DenseOutput
from fem_drift.forward.growing_basis import follow
from fem_drift.forward.inputs import Inputs
from fem_drift.forward.leap import Leap, is_worth_leaping
from fem_drift.forward.projection import ACCURACY, KrylovProjection, Task, is_worth_projecting
from fem_drift.forward.resolvent import Resolvent
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.sensitivity import Directions, Tangents, Watcher
from fem_drift.forward.slow_modes import SlowModes
from fem_drift.forward.stepper import Observer, Run, Stepper, steps_of
from fem_drift.forward.varying_drift import VaryingDrift
from fem_drift.problem.coefficients import Sampler, vector_fields


class Solution(NamedTuple):
    """One experiment's state for some drift.

    Attributes:
        profile, rate: u(T) and u_t(T).
        snapshots: u at the times asked for, or else at T: (time, unknown).
        sensitivities: The derivatives of u(T) in each direction of the drift, if asked for.
    """

    profile: Floats
    rate: Floats
    snapshots: Floats
    sensitivities: Floats | None


class _Given(NamedTuple):
    """One experiment's part of a solve, with u at time zero and perhaps its sensitivities."""

    added: Floats
    initial: Floats
    by_parameter: Floats | None


class _Lasting:
    """What does not depend on the time steps, each part built when it is first needed."""

    def __init__(
        self, models: Sequence[DiscreteModel], stepping: Stepping, options: Options | None
    ) -> None:
        self._models, self._stepping, self._options = models, stepping, options

    @cached_property
    def leaders(self) -> list[int]:
        """For each experiment, the first that has its matrices."""
        return [
            next(k for k, other in enumerate(self._models) if other.has_matrices_of(model))
            for model in self._models
        ]

    @cached_property
    def starts(self) -> list["Forward | None"]:
        """The solver for each experiment's initial profile, if that is a steady state."""
        return [
            Forward([model.at_start()], self._stepping, self._options)
            if model.problem.initial_from == "steady"
            else None
            for model in self._models
        ]

    @cached_property
    def projections(self) -> dict[int, KrylovProjection]:
        """The Krylov projection of each of the ``leaders``."""
        resolvents = {k: Resolvent(self._models[k], self._options) for k in self.leaders}
        return {k: KrylovProjection(resolvent) for k, resolvent in resolvents.items()}

    @cached_property
    def slow_modes(self) -> list[SlowModes]:
        return [SlowModes(model) for model in self._models]


class Forward:
    """Solves experiments that share a drift. Those that share a matrix share its factorisation.

    Attributes:
        accuracy: The error that a projection may add to u and to T u_t in 2-D and 3-D, relative to
            how much u varies. Zero asks for every stage on the whole space, in 1-D too.
    """

    def __init__(
        self, models: Sequence[DiscreteModel], stepping: Stepping, options: Options | None
    ) -> None:
        self.models, self.space = models, models[0].space
        self.stepping, self._options = stepping, options
        self.accuracy = ACCURACY
        self._inputs = [Inputs(model, *steps_of(model, stepping)) for model in models]
        self._steppers: dict[int, Stepper] = {}
        self._tally = [0]
        self._lasting = _Lasting(models, stepping, options)

    @property
    def solves(self) -> int:
        """The solves so far, with these steps and any others."""
        return self._tally[0]

    @property
    def is_steady(self) -> bool:
        """Whether no experiment takes time steps."""
        return all(model.steady for model in self.models)

    @property
    def heeds_accuracy(self) -> bool:
        """Whether any experiment is large enough for a projection."""
        return any(map(is_worth_projecting, self._inputs))

    @property
    def takes_short_cuts(self) -> bool:
        """Whether a solve for the states alone may leap or project."""
        return self.heeds_accuracy or any(is_worth_leaping(each, None) for each in self._inputs)

    def overlooks(self, stepping: Stepping) -> bool:
        """Tell whether a pulse or a wave falls between the stages of some steps."""
        return any(model.is_overlooked_by(stepping) for model in self.models)

    def restepped(self, stepping: Stepping) -> "Forward":
        """Return a solver for the same experiments with other steps."""
        other = Forward(self.models, stepping, self._options)
        other._tally, other._lasting, other.accuracy = self._tally, self._lasting, self.accuracy
        return other

    def solve(
        self,
        drift: Floats | Sampler,
        added: Sequence[Floats] | None = None,
        *,
        times: Floats | None = None,
        directions: Directions | None = None,
        watch: Watcher | None = None,
    ) -> list[Solution]:
        """Solve every experiment.

        Args:
            drift: At the quadrature points, as (component, site), or a function of time for that.
            added: For each experiment, what to add to its boundary values and loads at all times.
            times: When to take snapshots.
            directions: The changes of a steady drift for which to find sensitivities. Those of
                u(T) on an interval, for many directions and steps, are good to about 1e-3.
            watch: Sees the sensitivities at time zero and after each step, if there are times.
        """
        self._tally[0] += len(self.models)
        givens = []
        for k in range(len(self.models)):
            own = added[k] if added else np.zeros(self.space.layout.size)
            givens.append(_Given(own, *self._initial(k, drift, own, directions)))
        solutions: dict[int, Solution] = {}
        with np.errstate(over="ignore", invalid="ignore"):  # the solver's own check raises
            for leader in dict.fromkeys(self._lasting.leaders):
                group = {
                    k: givens[k] for k, own in enumerate(self._lasting.leaders) if own == leader
                }
                if not callable(drift) and directions is None:
                    solutions |= self._projected(leader, group, drift, times)
                if isinstance(drift, VaryingDrift) and self.accuracy:
                    solutions |= self._followed(group, drift, times)
                if leader not in solutions:
                    solutions |= self._stepped(leader, group, drift, times, directions, watch)
        return [solutions[k] for k in range(len(self.models))]

    def _projected(
        self, leader: int, group: dict[int, _Given], drift: Floats, times: Floats | None
    ) -> dict[int, Solution]:
        """Solve experiments with the same matrices on a Krylov space: all of them, or none."""
        if not is_worth_projecting(self._inputs[leader]):
            return {}
        tasks = [
            Task(self._inputs[k], self._inputs[k].modes(added), initial, times)
            for k, (added, initial, _) in group.items()
        ]
        states = self._lasting.projections[leader](drift, tasks, self.accuracy) or []
        return {k: Solution(*state, None) for k, state in zip(group, states)}

    def _followed(
        self, group: dict[int, _Given], drift: VaryingDrift, times: Floats | None
    ) -> dict[int, Solution]:
        """Solve experiments on a growing basis: all of them, or none."""
        solutions = {}
        for k, (added, initial, _) in group.items():
            inputs = self._inputs[k]
            state = follow(inputs, inputs.modes(added), initial, drift, times, self._options)
            if state is None:
                return {}
            solutions[k] = Solution(*state, None)
        return solutions

    def _stepped(
        self,
        leader: int,
        group: dict[int, _Given],
        drift: Floats | Sampler,
        times: Floats | None,
        directions: Directions | None,
        watch: Watcher | None,
    ) -> dict[int, Solution]:
        """Solve experiments with the same matrices on the whole space."""
        if leader not in self._steppers:
            self._steppers[leader] = Stepper(self.models[leader], self.stepping, self._options)
        stepper, solutions = self._steppers[leader], {}
        if not callable(drift):
            stepper.factorise(drift)
        for k, given in group.items():
            run, end = Run(self.models[k], stepper, self._inputs[k]), None
            may_leap = self.accuracy and times is None and is_worth_leaping(run.inputs, directions)
            if may_leap and not callable(drift):
                leap = Leap(run, run.inputs.modes(given.added), given.initial)
                slow_modes = self._lasting.slow_modes[leader]
                end = leap.to_end(drift, directions, given.by_parameter, slow_modes)
            if end is None:
                tangents = directions and Tangents(run, directions, given.by_parameter, watch=watch)
                solutions[k] = _every_stage(run, given, drift, times, tangents)
            else:
                profile, rate, sensitivities = end
                solutions[k] = Solution(profile, rate, profile[None], sensitivities)
        return solutions

    def _initial(
        self,
        experiment: int,
        drift: Floats | Sampler,
        added: Floats,
        directions: Directions | None,
    ) -> tuple[Floats, Floats | None]:
        """u at time zero, and its sensitivities if it is a steady state and they are wanted."""
        start = self._lasting.starts[experiment]
        if start is None:
            return self.models[experiment].initial, None
        first = drift(np.zeros(1))[0] if callable(drift) else drift
        (state,) = start.solve(first, [added], directions=directions)
        return state.profile, state.sensitivities


def _every_stage(
    run: Run,
    given: _Given,
    drift: Floats | Sampler,
    times: Floats | None,
    tangents: Tangents | None,
) -> Solution:
    output = None if times is None else DenseOutput(run, times, given.initial)
    following = run.following(drift) if callable(drift) else None
    observe = _in_turn(tangents, output, following)
    profile, rate = run(given.added, observe, given.initial)
    snapshots = output.snapshots if output else profile[None]
    return Solution(profile, rate, snapshots, tangents.latest if tangents else None)


def _in_turn(*observers: Observer | None) -> Observer | None:
    present = [observer for observer in observers if observer is not None]

    def observe(stage: int, values: Floats) -> None:
        for observer in present:
            observer(stage, values)

    return observe if present else None


def sample_drift(model: DiscreteModel, drift: Coefficient, name: str = "drift") -> Floats:
    """Evaluate a user's steady drift at the quadrature points: (component, site)."""
    sampled = sample_any_drift(model, drift, name)
    if callable(sampled):
        raise InputError(f"{name} holds the time, but must not depend on it here. Remove t.")
    return sampled


def sample_any_drift(
    model: DiscreteModel, drift: Coefficient, name: str = "drift"
) -> Floats | VaryingDrift:
    """Evaluate a user's drift, or return a function of the times if it holds the time."""
    space = model.space
    fields = vector_fields(name, drift, space.mesh, model.problem.clock)
    if not any(field.varies for field in fields):
        return np.array([field(space.quadrature) for field in fields])
    if model.steady:
        raise InputError(f"{name} holds the time in a steady problem. Remove t from it.")
    return VaryingDrift(fields, space.quadrature, model.dispersivity is not None)
