"""The inverse problem of films, and the continuation in their number of frames."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.inference.continuation import Found
from fem_drift.bayes.inference.matrix_free import Differentiated, MatrixFreeLinearisation
from fem_drift.bayes.inference.optical_flow import flow_information
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.inference.revisions import Revised
from fem_drift.bayes.observe.film import FilmObservation
from fem_drift.bayes.observe.observation import Observation
from fem_drift.bayes.parameters.film import Exposure
from fem_drift.bayes.parameters.film_flow import FilmFlow
from fem_drift.bayes.settings import BayesSettings
from fem_drift.data.frames import Frames
from fem_drift.data.shifts import longest_shift
from fem_drift.forward.equation import TimeGrid
from fem_drift.forward.interface import ForwardModel
from fem_drift.forward.matrix_free import JacobianProducts, MatrixFree
from fem_drift.forward.schemes import NestedStepping

logger = logging.getLogger(__name__)

#: Each stage of the continuation spans up to this many times the intervals of the one before.
_GROWTH = 3
#: Uneven frames get up to this many times the steps, if each frame then ends a step.
_MOST_FOR_ALIGNMENT = 3
#: The pixels by which the dye may move in one time step, until the steps are checked.
_STEP_MOVE = 2.5


class _FilmStepping(NestedStepping):
    """Steps for a state that is carried smoothly, for which the scheme keeps its fourth order."""

    LEFT_BY_HALVING = 1 / 15


class FilmProblem(InverseProblem):
    """The inverse problem of one or more films. Its Jacobian is never formed."""

    forwards: Sequence[MatrixFree]
    observations: Sequence[FilmObservation]

    def revised(
        self,
        forwards: Sequence[ForwardModel] | None = None,
        observations: Sequence[Observation] | None = None,
    ) -> Self:
        """Also hand each forward model the readings whose derivatives it is to multiply by."""
        other = super().revised(forwards, observations)
        parts = zip(other.forwards, other.observations)
        return replace(other, forwards=[replace(f, readout=o.pixel_readout) for f, o in parts])

    def linearise(self, theta: Floats) -> MatrixFreeLinearisation:
        residuals = self.residuals(theta)
        films = [self._differentiated(theta, k) for k in range(len(residuals))]
        squares = self.norm(residuals) ** 2
        return MatrixFreeLinearisation(theta, residuals, squares, None, self.parameters, films)

    def _differentiated(self, theta: Floats, k: int) -> Differentiated:
        forward, observation, shape = self.forwards[k], self.observations[k], self.parameters.shape
        assert isinstance(shape, FilmFlow)
        history, trial = self.states(theta)[k]
        with self._trying(theta):
            variations = self._variations(theta, k, trial, history.equation, forward)[0]
            products = JacobianProducts(forward, history, variations, len(theta))
        frames, model = observation.frames, history.equation.model
        drift = frames.nodes.gathered(shape.at_nodes(self.parameters.drift(theta)))
        drift /= model.mean_capacity
        D = model.typical_diffusivity / model.mean_capacity
        exposure = Exposure(observation.is_seen, self.noises[k].sigma, D, drift)
        # The capacity slows the dye's response to a change of the drift.
        fitted = observation.whole_frames(history) / model.mean_capacity
        logged = frames.nodes.gathered(model.logged)
        is_solenoidal = self.parameters.context.settings.constraints.incompressible
        compresses = model.problem.is_conservative and not is_solenoidal
        information = partial(flow_information, shape, frames, fitted, exposure, logged, compresses)
        return Differentiated(products, exposure, information)


def first_step(frames: Frames) -> float:
    """Choose the time step with which a fit to a film begins."""
    return frames.pause / max(round(longest_shift(frames) / _STEP_MOVE), 1)


def time_grid(
    observation: FilmObservation, settings: BayesSettings, begin: float, step: float
) -> TimeGrid:
    """Choose steps of at most some length up to the last fitted frame, to end on the frames."""
    times = observation.frames.times
    spans = times[: observation.count] - begin
    fewest, given = int(np.ceil(spans[-1] / step - 1e-6)), settings.steps
    if given is not None:  # they are for the whole film
        given = int(np.ceil(given * spans[-1] / (times[-1] - begin) - 1e-6))
    aligned = (
        steps
        for steps in range(fewest, _MOST_FOR_ALIGNMENT * fewest + 1)
        if np.allclose(places := steps * spans / spans[-1], places.round(), rtol=0, atol=1e-3)
    )
    stepping = _FilmStepping(settings.scheme, given, next(aligned, fewest))
    return TimeGrid(begin, float(times[observation.count - 1]), stepping)


class LeftOut(NamedTuple):
    """How well the last frame is predicted from the others, as root mean square errors.

    Attributes:
        frame: Its number, from 1.
        error: With the flow that the other frames give.
        error_without_flow: From the same state at the frame before, if nothing then flows.
    """

    frame: int
    error: float
    error_without_flow: float


class MoreFrames:
    """Extends a fit to more frames, over which the dye moves too far to start from rest.

    The last frame comes alone, so it is first predicted.

    Attributes:
        left_out: The outcome of that for each film of three frames or more, by its number.
    """

    def __init__(self) -> None:
        self.left_out: dict[int, LeftOut] = {}

    def __call__(self, problem: InverseProblem, found: Found) -> Revised | None:
        if not isinstance(problem, FilmProblem) or all(o.is_whole for o in problem.observations):
            return None
        settings, iterate = problem.parameters.context.settings, found.iterate
        forwards, observations = list[MatrixFree](), list[FilmObservation]()
        for forward, before, noise in zip(problem.forwards, problem.observations, problem.noises):
            total = len(before.frames.times)
            count = max(min(1 + _GROWTH * (before.count - 1), total - 1), before.count + 1)
            count, sigma = min(count, total), noise.sigma * iterate.laplace.sigma(iterate.weight)
            logger.info("Fitting %d of %d frames", count, total)
            observations.append(after := replace(before, count=count, sigma=sigma))
            grid = time_grid(after, settings, forward.grid.begin, forward.grid.step)
            forwards.append(replace(forward, grid=grid))
            forward.release()
        revised = problem.revised(forwards, observations)
        for k, (before, after) in enumerate(zip(problem.observations, observations)):
            if after.is_whole and not before.is_whole:
                self.left_out[k] = _left_out(revised, k, iterate.theta)
        return Revised(revised, iterate)


def _left_out(problem: FilmProblem, k: int, theta: Floats) -> LeftOut:
    (history, trial), observation = problem.states(theta)[k], problem.observations[k]
    frames, forward = observation.frames, problem.forwards[k]
    (before, last), is_seen = frames.times[-2:], observation.is_seen[-1]
    steps = max(round((last - before) / forward.grid.step), 2)
    grid = TimeGrid(before, last, NestedStepping(forward.grid.stepping.scheme.name, steps, 0))
    still = trial.equation(grid)
    still = still._replace(field=0 * still.field, initial=history.at(before))
    errors = [
        np.sqrt(np.mean((frames.values[-1] - forward.probes(each.profile))[is_seen] ** 2))
        for each in (history, replace(forward, grid=grid, readout=None).solve(still))
    ]
    return LeftOut(len(frames.times), *map(float, errors))
