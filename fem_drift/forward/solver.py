"""The forward solve: u(T) and u_t(T) for a given drift."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.algebra import (
    Operator,
    Options,
    Solver,
    chosen_options,
    stepping_options,
    wrap,
)
from fem_drift.discrete.parallel import anywhere
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import EULER, Stepping, default_steps
from fem_drift.problem.coefficients import Sampler, vector_fields
from fem_drift.problem.statement import Problem

#: Sees the index and the values of each stage as it is solved, up to a constant.
Observer = Callable[[int, Floats], None]


class State(NamedTuple):
    """u(T) and u_t(T)."""

    profile: Floats
    rate: Floats


class Stepper:
    """The matrix M/γτ + S + C(q) + R of all stages, and the loop over them.

    The steady state is a single step of infinite length.
    """

    def __init__(self, model: DiscreteModel, stepping: Stepping, options: Options | None) -> None:
        self.model, space, layout = model, model.space, model.space.layout
        self.scheme, self.steps = (EULER, 1) if model.steady else (stepping.scheme, stepping.steps)
        self._shift = self.steps / (self.scheme.diagonal * model.problem.final_time)
        self.free_entries = ~model.fixed[layout.rows]
        inertia = self._shift * space.mass * self.free_entries
        self._base = inertia + (model.stiffness + model.reaction_mass) * self.free_entries
        self._base[layout.diagonal[model.fixed]] = model.stiffness[layout.diagonal[model.fixed]]
        if model.steady:
            options = chosen_options(layout, options)
        else:
            options = stepping_options(layout, options, self._is_even)
        self.solver = Solver(layout.comm, layout.matrix(self._base), options)
        self.inertia = Operator(layout.comm, layout.matrix(self.solver.scale * inertia))
        #: Turns a boundary value into the right side of its row.
        self.pin = self.solver.scale * self._base[layout.diagonal] * model.fixed

        self._stages = np.zeros((self.scheme.stages, layout.size))
        self._work = np.zeros((3, layout.size))
        self._vectors = [wrap(layout.comm, row) for row in self._work]
        # The last stage overwrites row 0, where the next step looks for its u.
        rows = [*range(1, self.scheme.stages), 0]
        self._plan = [
            (
                i,
                memory,
                self._stages[: i + 1],
                self._stages[row],
                wrap(layout.comm, self._stages[row]),
            )
            for i, (memory, row) in enumerate(zip(self.scheme.memory, rows))
        ]

    @property
    def _is_even(self) -> bool:
        """Graded cells and contrasts in D hide errors from a residual; short steps magnify them."""
        space, layout = self.model.space, self.model.space.layout
        diagonals = np.abs(self._base[layout.diagonal]), space.mass[layout.diagonal]
        spreads = [layout.max(each) * layout.max(1 / each) for each in diagonals]
        return max(spreads) <= 300 and self._shift * space.length <= 2000 * self.model.speed

    def suits(self, model: DiscreteModel) -> bool:
        """Whether another experiment has this same matrix."""
        mine = self.model
        same = (
            model.problem.final_time == mine.problem.final_time
            and np.array_equal(model.fixed, mine.fixed)
            and np.array_equal(model.diffusivity, mine.diffusivity)
            and np.array_equal(model.reaction, mine.reaction)
        )
        return not anywhere(model.space.comm, not same)

    def factorise(self, convection: Floats) -> None:
        """Take the entries of C(q)."""
        self.solver.factorise(self._base + convection * self.free_entries)

    def march(
        self, start: Floats, weights: Floats, modes: Floats, observe: Observer | None
    ) -> State:
        """Step from ``start`` to T, with ``weights[k] @ modes`` as the scaled load of stage k."""
        past, load, _ = self._work
        past_vector, load_vector, right_side = self._vectors
        add_inertia, solve, dot = self.inertia.mat.multAdd, self.solver.apply, np.dot
        self._stages[0] = start
        for (i, memory, earlier, stage, unknown), weight in zip(self._plan * self.steps, weights):
            dot(memory, earlier, past)
            dot(weight, modes, load)
            add_inertia(past_vector, load_vector, right_side)
            solve(right_side, unknown)
            if observe:
                observe(i, stage)
        self.solver.verify(right_side, unknown)
        return State(stage.copy(), self._shift * (stage - past))


class Run:
    """One experiment's loads for every stage of a stepper.

    It solves for u less its initial mean, or rounding would swamp a millikelvin on 273 K.
    """

    def __init__(self, model: DiscreteModel, stepper: Stepper) -> None:
        self.model, self.stepper, space = model, stepper, model.space
        self._level = space.mean(model.initial)
        self.times = times = stepper.scheme.times(model.end, stepper.steps)
        loads, values = model.loads(times), model.values(times)
        decay = np.bincount(space.layout.rows, model.reaction_mass, space.layout.size)
        loads.modes[0] -= self._level * decay
        values.modes[0] -= self._level
        free = stepper.solver.scale * ~model.fixed
        self._constant = free * loads.modes[0] + stepper.pin * values.modes[0]
        self._modes = np.vstack([free * loads.modes, stepper.pin * values.modes[1:]])
        self._weights = stepper.scheme.stage_values(
            np.hstack([loads.weights, values.weights[:, 1:]])
        )
        self._weights[:, 0] = 1  # exactly, for the part that is constant in time

    def __call__(
        self, fitted: Floats, observe: Observer | None = None, nudge: Floats | float = 0.0
    ) -> State:
        """Solve with the stepper's current drift and these fitted boundary values.

        Args:
            nudge: Added at all times to the boundary values, and elsewhere to the load.
        """
        self._modes[0] = self._constant + self.stepper.pin * (fitted @ self.model.fitted)
        self._modes[0] += nudge * np.where(
            self.model.fixed, self.stepper.pin, self.stepper.solver.scale
        )
        start = self.model.initial - self._level
        state = self.stepper.march(start, self._weights, self._modes, observe)
        return State(state.profile + self._level, state.rate)

    def following(self, drift: Sampler) -> Observer:
        """Factorise for the first stage, and return an observer that does so for each next one."""
        times = iter(self.times[1:, None])

        def prepare(*_: object) -> None:
            if (time := next(times, None)) is not None:
                self.stepper.factorise(self.model.space.convection(drift(time)[0]))

        prepare()
        return prepare


class Forward:
    """Solves experiments that share a drift. Those that share a matrix share its factorisation."""

    def __init__(
        self, models: Sequence[DiscreteModel], stepping: Stepping, options: Options | None
    ) -> None:
        self.stepping, self.space, self._options = stepping, models[0].space, options
        self.steppers: list[Stepper] = []
        self.runs: list[Run] = []
        for model in models:
            stepper = next((known for known in self.steppers if known.suits(model)), None)
            if stepper is None:
                self.steppers.append(stepper := Stepper(model, stepping, options))
            self.runs.append(Run(model, stepper))
        self._tally = [0]

    @property
    def solves(self) -> int:
        """The solves so far, with these steps and any others."""
        return self._tally[0]

    @property
    def overlooks_loads(self) -> bool:
        """Whether a pulse or a wave falls between the stages, which no comparison would show."""
        return any(run.model.overlooks(run.times) for run in self.runs)

    def restepped(self, stepping: Stepping) -> "Forward":
        """The same experiments with other steps."""
        other = Forward([run.model for run in self.runs], stepping, self._options)
        other._tally = self._tally
        return other

    def __call__(
        self,
        drift: Floats | Sampler,
        fitted: Sequence[Floats],
        observers: Sequence[Observer | None] | None = None,
        nudges: Sequence[Floats | float] | None = None,
    ) -> list[State]:
        """Solve every experiment for a drift at the quadrature points, which may vary in time."""
        self._tally[0] += len(self.runs)
        count = len(self.runs)
        arguments = zip(self.runs, fitted, observers or [None] * count, nudges or [0.0] * count)
        with np.errstate(over="ignore", invalid="ignore"):  # the solver's own check raises
            if callable(drift):
                return [run(values, run.following(drift)) for run, values, _, _ in arguments]
            convection = self.space.convection(drift)
            for stepper in self.steppers:
                stepper.factorise(convection)
            return [run(values, observe, nudge) for run, values, observe, nudge in arguments]


def sample_drift(model: DiscreteModel, drift: Coefficient, name: str = "drift") -> Floats:
    """A steady drift from the user at the quadrature points: (component, site)."""
    sampled = _sample_drift(model, drift, name)
    if callable(sampled):
        raise InputError(f"{name} holds the time, but must not depend on it here. Remove t.")
    return sampled


def _sample_drift(model: DiscreteModel, drift: Coefficient, name: str) -> Floats | Sampler:
    space = model.space
    fields = vector_fields(name, drift, space.mesh, model.problem._clock)
    if not any(field.varies for field in fields):
        return np.array([field(space.quadrature) for field in fields])
    if model.steady:
        raise InputError(f"{name} holds the time in a steady problem. Remove t from it.")
    samplers = [field.sampler(space.quadrature) for field in fields]
    return lambda times: np.stack([sample(times) for sample in samplers], axis=1)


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
    models = [DiscreteModel(problem) for problem in problems]
    if any(len(model.fitted) for model in models):
        raise InputError("a boundary value of 'fit' needs data. To simulate, give it a number.")
    space = models[0].space
    stepping = Stepping(scheme, steps, default_steps(space.dimension))
    with space.layout.computing():
        values = _sample_drift(models[0], drift, "drift")
        profiles = _settled(Forward(models, stepping, petsc_options), values)
    return [space.layout.function(profile, "profile") for profile in profiles]


def _settled(forward: Forward, drift: Floats | Sampler) -> Floats:
    space, models = forward.space, [run.model for run in forward.runs]

    def solve(forward: Forward) -> Floats:
        return np.array([state.profile for state in forward(drift, [np.empty(0)] * len(models))])

    def size(u: Floats, initial: Floats) -> float:
        return space.rms(np.array([u, initial]) - space.mean(u)) + 1e-6 * space.rms(u) or 1

    profiles = solve(forward)
    if all(model.steady for model in models) or not forward.stepping.can_refine:
        return profiles
    coarse = solve(forward.restepped(forward.stepping.for_comparison()[0]))
    while True:
        scales = np.array([size(u, m.initial) for u, m in zip(profiles, models)])
        change = max(space.rms((profiles - coarse) / scales[:, None]), forward.overlooks_loads)
        if change <= 1e-5 or not forward.stepping.can_refine:
            break
        forward = forward.restepped(forward.stepping.refined())
        coarse, profiles = profiles, solve(forward)
    if change > 1e-3:
        raise InputError(
            f"u(T) has not settled with {forward.stepping.steps} time steps: the source or the "
            "boundary data vary too fast. Ask for more steps."
        )
    return profiles
