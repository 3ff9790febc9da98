"""The one interface to the forward model: states and sensitivities, at any times."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.solver_options import Options
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.dense_output import DenseOutput
from fem_drift.forward.inputs import Inputs
from fem_drift.forward.leap import Leap, is_worth_leaping
from fem_drift.forward.projection import ACCURACY, KrylovProjection, is_worth_projecting
from fem_drift.forward.resolvent import Resolvent
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.sensitivity import Directions, Tangents
from fem_drift.forward.slow_modes import SlowModes
from fem_drift.forward.stepper import Observer, Run, Stepper, steps_of
from fem_drift.problem.coefficients import Sampler, vector_fields


class Solution(NamedTuple):
    """One experiment's state for some drift.

    Attributes:
        profile, rate: u(T) and u_t(T).
        snapshots: u at the times asked for, or else at T: (time, unknown).
        sensitivities: Their derivatives in each direction of the drift, and then by each fitted
            boundary value: (time, parameter, unknown). ``None`` unless asked for.
    """

    profile: Floats
    rate: Floats
    snapshots: Floats
    sensitivities: Floats | None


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
    def projections(self) -> list[KrylovProjection]:
        resolvents = {k: Resolvent(self._models[k], self._options) for k in set(self.leaders)}
        return [KrylovProjection(resolvents[k]) for k in self.leaders]

    @cached_property
    def slow_modes(self) -> list[SlowModes]:
        return [SlowModes(model) for model in self._models]


class Forward:
    """Solves experiments that share a drift. Those that share a matrix share its factorisation.

    Attributes:
        accuracy: The error that a projection may add to u and to T u_t in 2-D and 3-D, relative to
            how much u varies. Zero asks for steps on the whole space.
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
    def overlooks_loads(self) -> bool:
        """Whether a pulse or a wave falls between the stages, which no comparison would show."""
        return any(inputs.model.overlooks(inputs.times) for inputs in self._inputs)

    def restepped(self, stepping: Stepping) -> "Forward":
        """The same experiments with other steps."""
        other = Forward(self.models, stepping, self._options)
        other._tally, other._lasting, other.accuracy = self._tally, self._lasting, self.accuracy
        return other

    def with_models(self, models: Sequence[DiscreteModel]) -> "Forward":
        """The same steps for other coefficients."""
        other = Forward(models, self.stepping, self._options)
        other._tally, other.accuracy = self._tally, self.accuracy
        return other

    def solve(
        self,
        drift: Floats | Sampler,
        fitted: Sequence[Floats] | None = None,
        *,
        times: Floats | None = None,
        directions: Directions | None = None,
        nudges: Sequence[Floats | float] | None = None,
    ) -> list[Solution]:
        """Solve every experiment.

        Args:
            drift: At the quadrature points, as (component, site), or a function of time for that.
            fitted: For each experiment, the boundary values that its problem leaves to be fitted.
            times: When to take snapshots.
            directions: The changes of a steady drift for which to find sensitivities. Those of
                u(T) on an interval, for many directions and steps, are good to about 1e-3.
            nudges: For each, what to add to its boundary values and loads at all times.
        """
        self._tally[0] += len(self.models)
        solutions, factorised = [], set()
        for k, inputs in enumerate(self._inputs):
            values, nudge = fitted[k] if fitted else np.empty(0), nudges[k] if nudges else 0.0
            initial, by_parameter = self._initial(k, drift, values, directions, nudge)
            with np.errstate(over="ignore", invalid="ignore"):  # the solver's own check raises
                if not callable(drift) and directions is None and is_worth_projecting(inputs):
                    projection, modes = self._lasting.projections[k], inputs.modes(values, nudge)
                    if state := projection(drift, inputs, modes, initial, times, self.accuracy):
                        solutions.append(Solution(*state, None))
                        continue
                run = Run(inputs.model, self._stepper(k), inputs)
                if not callable(drift) and run.stepper not in factorised:
                    run.stepper.factorise(drift)
                    factorised.add(run.stepper)
                if not callable(drift) and times is None and is_worth_leaping(inputs, directions):
                    leap = Leap(run, inputs.modes(values, nudge), initial)
                    slow_modes = self._lasting.slow_modes[k]
                    if end := leap.to_end(drift, directions, by_parameter, slow_modes):
                        profile, rate, final = end
                        solutions.append(Solution(profile, rate, profile[None], final))
                        continue
                tangents = None if directions is None else Tangents(run, directions, by_parameter)
                output = None if times is None else DenseOutput(run, times, tangents, initial)
                following = run.following(drift) if callable(drift) else None
                profile, rate = run(values, _in_turn(tangents, output, following), nudge, initial)
            if output:
                solutions.append(Solution(profile, rate, output.snapshots, output.sensitivities))
            else:
                final = tangents.latest[None] if tangents else None
                solutions.append(Solution(profile, rate, profile[None], final))
        return solutions

    def _stepper(self, experiment: int) -> Stepper:
        leader = self._lasting.leaders[experiment]
        if leader not in self._steppers:
            self._steppers[leader] = Stepper(self.models[leader], self.stepping, self._options)
        return self._steppers[leader]

    def _initial(
        self,
        experiment: int,
        drift: Floats | Sampler,
        fitted: Floats,
        directions: Directions | None,
        nudge: Floats | float,
    ) -> tuple[Floats, Floats | None]:
        """u at time zero, and its sensitivities if it is a steady state and they are wanted."""
        start = self._lasting.starts[experiment]
        if start is None:
            return self.models[experiment].initial, None
        first = drift(np.zeros(1))[0] if callable(drift) else drift
        (state,) = start.solve(first, [fitted], directions=directions, nudges=[nudge])
        return state.profile, None if state.sensitivities is None else state.sensitivities[0]


def _in_turn(*observers: Observer | None) -> Observer | None:
    present = [observer for observer in observers if observer is not None]

    def observe(stage: int, values: Floats) -> None:
        for observer in present:
            observer(stage, values)

    return observe if present else None


def sample_drift(model: DiscreteModel, drift: Coefficient, name: str = "drift") -> Floats:
    """A steady drift from the user at the quadrature points: (component, site)."""
    sampled = sample_any_drift(model, drift, name)
    if callable(sampled):
        raise InputError(f"{name} holds the time, but must not depend on it here. Remove t.")
    return sampled


def sample_any_drift(
    model: DiscreteModel, drift: Coefficient, name: str = "drift"
) -> Floats | Sampler:
    """The same for a drift that may hold the time, and is then a function of the times."""
    space = model.space
    fields = vector_fields(name, drift, space.mesh, model.problem.clock)
    if not any(field.varies for field in fields):
        return np.array([field(space.quadrature) for field in fields])
    if model.steady:
        raise InputError(f"{name} holds the time in a steady problem. Remove t from it.")
    samplers = [field.sampler(space.quadrature) for field in fields]
    return lambda times: np.stack([sample(times) for sample in samplers], axis=1)
