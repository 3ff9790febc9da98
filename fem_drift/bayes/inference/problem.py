"""The inverse problem: parameters, forward models, observations and noise, put together."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.inference.laplace import Linearisation
from fem_drift.bayes.inference.least_squares import least_squares
from fem_drift.bayes.noise.model import Noise, NoiseLevel
from fem_drift.bayes.observe.observation import Instrument, Observation
from fem_drift.bayes.parameters.block import Block
from fem_drift.bayes.parameters.shapes import Shape
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.bayes.parameters.vector import NUDGE, Parameters
from fem_drift.discrete import parallel
from fem_drift.errors import InputError, SolveError
from fem_drift.forward.equation import Equation, Nudged, Variation
from fem_drift.forward.interface import ForwardModel, History, JacobianRows

#: The change of Péclet number over which the sensitivity to the drift's level is taken.
_LEVEL_NUDGE = 1e-4
#: Dispersion's |q| has no derivative at zero, which acts like this error in the Jacobian.
_KINK_ERROR = 0.03


class State(NamedTuple):
    """One experiment for some parameters: its solution, and the trial that gave it."""

    history: History
    trial: Trial


@dataclass(frozen=True, eq=False)
class InverseProblem:
    """Maps the parameters θ to whitened residuals. Each list has an entry for each experiment.

    Attributes:
        noise_fits: How often the noise has been fitted to residuals.
    """

    parameters: Parameters
    forwards: Sequence[ForwardModel]
    observations: Sequence[Observation]
    noises: Sequence[Noise]
    noise_fits: int = 0
    _latest: dict[bytes, list[State]] = field(default_factory=dict, init=False)

    @property
    def level(self) -> NoiseLevel:
        """What is known of σ at the start."""
        return NoiseLevel.of(self.noises)

    @property
    def signal(self) -> float:
        """The whitened sum of squares that constant states would leave."""
        return sum(each.signal / own.sigma**2 for each, own in zip(self.observations, self.noises))

    @property
    def is_field(self) -> bool:
        """Whether the domain is 2-D or 3-D, where solves are dear."""
        return self.parameters.shape.space.dimension > 1

    @property
    def jacobian_error(self) -> float:
        """The relative error of the Jacobian."""
        has_kink = any(each.dispersivity is not None for each in self.parameters.context.models)
        return max(_KINK_ERROR * has_kink, *(each.jacobian_error for each in self.forwards))

    def revised(
        self,
        forwards: Sequence[ForwardModel] | None = None,
        observations: Sequence[Observation] | None = None,
    ) -> Self:
        """Swap the forward models or the observations. What was learnt of the noise is dropped."""
        observations = observations or self.observations
        noises = [each.first_noise for each in observations]
        return type(self)(self.parameters, forwards or self.forwards, observations, noises)

    def with_blocks(self, *more: Block, shape: Shape | None = None) -> "InverseProblem":
        """Add some blocks, or swap the drift's shape. See ``Parameters.carried`` for θ."""
        old = self.parameters
        return replace(
            self,
            parameters=Parameters(
                old.context, shape or old.shape, [*old.others, *more], old.scales
            ),
        )

    @contextmanager
    def _trying(self, theta: Floats) -> Iterator[None]:
        """Turn a fault that only these parameters have into one that shortens the step."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # the solvers' own checks raise
                yield
        except np.linalg.LinAlgError as error:
            raise SolveError("a solve broke down. Check the units of the coefficients.") from error
        except InputError as error:
            if isinstance(error, SolveError) or not theta[self.parameters.nonlinear].any():
                raise
            raise SolveError(f"with the unknowns tried, {error} Try positive = true.") from error

    def state(self, theta: Floats, experiment: int, forward: ForwardModel | None = None) -> State:
        """Solve one experiment, by its own forward model or by another."""
        forward = forward or self.forwards[experiment]
        with self._trying(theta):
            trial = self.parameters.trial(theta, experiment)
            return State(forward.solve(trial.equation(forward.grid)), trial)

    def states(self, theta: Floats) -> list[State]:
        """Solve every experiment. The latest are kept, as the search goes on from its last trial.

        Raises:
            SolveError: If a solve fails. The line search then shortens its step.
        """
        if (key := theta.tobytes()) not in self._latest:
            states = [self.state(theta, k) for k in range(len(self.forwards))]
            self._latest.clear()
            self._latest[key] = states
        return self._latest[key]

    def residuals(self, theta: Floats) -> list[Floats]:
        """Return each experiment's weighted residuals, in the units of u."""
        return [each.residual(*state) for each, state in zip(self.observations, self.states(theta))]

    def squares(self, theta: Floats) -> float:
        """Return the whitened sum of squares, less the floor that no parameter changes."""
        with self._trying(theta):
            return self.norm(self.residuals(theta)) ** 2

    def norm(self, residuals: Sequence[Floats]) -> float:
        """Return the length of some weighted residuals of all experiments, once whitened."""
        parts = zip(self.observations, map(Noise.whiten, self.noises, residuals))
        return float(np.sqrt(sum(parallel.total(each.comm, own @ own) for each, own in parts)))

    def sensitivities(self, theta: Floats) -> list[Floats]:
        """Differentiate each experiment's weighted readings by the level of the drift."""
        parameters, residuals = self.parameters, self.residuals(theta)
        level = parameters.from_drift(parameters.shape.level(parameters.drift(theta)))
        return [
            (residuals[k] - each.residual(*self.state(theta + _LEVEL_NUDGE * level, k)))
            / _LEVEL_NUDGE
            for k, each in enumerate(self.observations)
        ]

    def linearise(self, theta: Floats) -> Linearisation:
        """Find the residuals, and differentiate them by every block.

        Raises:
            SolveError: If a solve fails.
        """
        system, states, residuals = least_squares(self.parameters), [], []
        known = self._latest.get(theta.tobytes())
        with self._trying(theta):
            for k, (observation, noise) in enumerate(zip(self.observations, self.noises)):
                history = known[k].history if known else None
                state, jacobian = self.differentiate(
                    theta, k, self.forwards[k], observation, history
                )
                states.append(state)
                residuals.append(observation.residual(*state))
                system.add(jacobian, residuals[-1], observation, noise)
            squares = self.norm(residuals) ** 2
        if not np.isfinite(squares):
            raise SolveError("the state grows beyond all bounds with this drift. Use more cells.")
        self._latest.clear()
        self._latest[theta.tobytes()] = states
        return system.linearisation(theta, residuals, squares)

    def differentiate(
        self,
        theta: Floats,
        experiment: int,
        forward: ForwardModel,
        instrument: Instrument,
        history: History | None = None,
    ) -> tuple[State, Iterator[JacobianRows]]:
        """Solve one experiment, and differentiate what an instrument reads of it.

        Args:
            theta: The parameters.
            experiment: Its number.
            forward, instrument: What solves it, and what reads it.
            history: Its solution by that model, if that is at hand.
        """
        trial = self.parameters.trial(theta, experiment)
        equation = history.equation if history else trial.equation(forward.grid)
        variations, misread = self._variations(theta, experiment, trial, equation, forward)
        if forward.prepare(equation, variations) or history is None:
            history = forward.solve(equation)
        readings = instrument.predict(history, trial)
        gains = np.broadcast_to(instrument.response(trial)[0], len(readings))
        # Some parameters change how the same state is read.
        direct = {
            column: (instrument.predict(history, other) - readings) / step
            for column, (other, step) in misread.items()
        }
        jacobian = (
            rows._replace(values=gains[rows.readings, None] * rows.values).plus(direct)
            for rows in forward.jacobian(history, variations, instrument.readout(trial))
        )
        return State(history, trial), jacobian

    def _variations(
        self,
        theta: Floats,
        experiment: int,
        trial: Trial,
        equation: Equation,
        forward: ForwardModel,
    ) -> tuple[list[Variation], dict[int, tuple[Trial, float]]]:
        """Ask each block how it acts, and nudge the parameters of those that do not say.

        Returns:
            The variations of the equation, and for each parameter that changes the sensors, its
            nudged trial and the step.
        """
        parameters, variations, misread = self.parameters, list[Variation](), {}
        for block in parameters.acting_on(experiment):
            columns, step = parameters.columns[block], 1.0 if block.is_linear else NUDGE
            if exact := block.variation(theta[columns], trial, columns):
                variations.append(exact)
                continue
            for column in columns.tolist():
                other = parameters.trial(
                    theta + step * np.eye(1, len(theta), column)[0], experiment
                )
                if not (nudged := other.equation(forward.grid)).equals(equation):
                    variations.append(Nudged(column, nudged, step))
                if not other.reads_like(trial):
                    misread[column] = other, step
        return variations, misread
