"""The one interface to the forward model: states and sensitivities, at any times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.solver_options import Options
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.dense_output import DenseOutput
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.sensitivity import Directions, Tangents
from fem_drift.forward.stepper import Observer, Run, Stepper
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


class Forward:
    """Solves experiments that share a drift. Those that share a matrix share its factorisation."""

    def __init__(
        self, models: Sequence[DiscreteModel], stepping: Stepping, options: Options | None
    ) -> None:
        self.models, self.space = models, models[0].space
        self.stepping, self._options = stepping, options
        self._steppers: list[Stepper] = []
        self._runs: list[Run] = []
        for model in models:
            stepper = next((known for known in self._steppers if known.suits(model)), None)
            if stepper is None:
                self._steppers.append(stepper := Stepper(model, stepping, options))
            self._runs.append(Run(model, stepper))
        self._starts = [
            Forward([model.at_start()], stepping, options)
            if model.problem.initial_from == "steady"
            else None
            for model in models
        ]
        self._tally = [0]

    @property
    def solves(self) -> int:
        """The solves so far, with these steps and any others."""
        return self._tally[0]

    @property
    def is_steady(self) -> bool:
        """Whether no experiment takes time steps."""
        return all(model.steady for model in self.models)

    @property
    def overlooks_loads(self) -> bool:
        """Whether a pulse or a wave falls between the stages, which no comparison would show."""
        return any(run.model.overlooks(run.times) for run in self._runs)

    def restepped(self, stepping: Stepping) -> "Forward":
        """The same experiments with other steps."""
        other = Forward(self.models, stepping, self._options)
        other._tally = self._tally
        return other

    def with_models(self, models: Sequence[DiscreteModel]) -> "Forward":
        """The same steps for other coefficients."""
        other = Forward(models, self.stepping, self._options)
        other._tally = self._tally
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
            directions: The changes of a steady drift for which to find sensitivities.
            nudges: For each, what to add to its boundary values and loads at all times.
        """
        self._tally[0] += len(self._runs)
        if not callable(drift):
            for stepper in self._steppers:
                stepper.factorise(drift)
        solutions = []
        for k, run in enumerate(self._runs):
            values, nudge = fitted[k] if fitted else np.empty(0), nudges[k] if nudges else 0.0
            initial, by_parameter = self._initial(k, drift, values, directions, nudge)
            tangents = None if directions is None else Tangents(run, directions, by_parameter)
            output = None if times is None else DenseOutput(run, times, tangents, initial)
            following = run.following(drift) if callable(drift) else None
            with np.errstate(over="ignore", invalid="ignore"):  # the solver's own check raises
                profile, rate = run(values, _in_turn(tangents, output, following), nudge, initial)
            if output:
                solutions.append(Solution(profile, rate, output.snapshots, output.sensitivities))
            else:
                final = tangents.latest[None] if tangents else None
                solutions.append(Solution(profile, rate, profile[None], final))
        return solutions

    def _initial(
        self,
        experiment: int,
        drift: Floats | Sampler,
        fitted: Floats,
        directions: Directions | None,
        nudge: Floats | float,
    ) -> tuple[Floats, Floats | None]:
        """u at time zero, and its sensitivities if it is a steady state and they are wanted."""
        start = self._starts[experiment]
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
