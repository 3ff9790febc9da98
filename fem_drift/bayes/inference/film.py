"""The inverse problem of a film, and the continuation in its number of frames."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.inference.continuation import Found
from fem_drift.bayes.inference.matrix_free import MatrixFreeLinearisation
from fem_drift.bayes.inference.optical_flow import flow_information
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.inference.revisions import Revised
from fem_drift.bayes.observe.film import FilmObservation
from fem_drift.bayes.parameters.block import Context
from fem_drift.bayes.parameters.film import Exposure
from fem_drift.bayes.parameters.spline_field import SplineField
from fem_drift.bayes.parameters.vector import Parameters, blocks_for
from fem_drift.bayes.settings import BayesSettings
from fem_drift.data.frames import Frames
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import TimeGrid
from fem_drift.forward.matrix_free import JacobianProducts, MatrixFree
from fem_drift.forward.schemes import NestedStepping

logger = logging.getLogger(__name__)

#: Each stage of the continuation spans up to this many times the intervals of the one before.
_GROWTH = 3
#: Uneven frames get up to this many times the steps, if each frame then ends a step.
_MOST_FOR_ALIGNMENT = 3


class _FilmStepping(NestedStepping):
    """Steps for a state that is carried smoothly, for which the scheme keeps its fourth order."""

    LEFT_BY_HALVING = 1 / 15


class FilmProblem(InverseProblem):
    """The inverse problem of one film. Its Jacobian is never formed."""

    forwards: Sequence[MatrixFree]
    observations: Sequence[FilmObservation]

    def linearise(self, theta: Floats) -> MatrixFreeLinearisation:
        (forward,), (observation,), shape = self.forwards, self.observations, self.parameters.shape
        (history, trial), residuals = self.states(theta)[0], self.residuals(theta)
        with self._trying(theta):
            variations = self._variations(theta, 0, trial, history.equation, forward)[0]
            products = JacobianProducts(forward, history, variations, len(theta))
        assert isinstance(shape, SplineField)
        frames, model = observation.frames, history.equation.model
        drift = (shape.nodal @ self.parameters.drift(theta)).reshape(-1, shape.space.dimension)
        drift, D = drift / model.mean_capacity, model.typical_diffusivity / model.mean_capacity
        fitted = observation.whole_frames(history, frames.times[: observation.count])
        fitted /= model.mean_capacity  # which slows the dye's response to a change of the drift
        exposure = Exposure(observation.is_seen, self.noises[0].sigma, D, drift)
        return MatrixFreeLinearisation(
            theta,
            residuals,
            self.norm(residuals) ** 2,
            None,
            self.parameters,
            products,
            partial(flow_information, shape, frames, fitted, exposure, model.logged),
            exposure,
        )


def film_problem(model: DiscreteModel, frames: Frames, settings: BayesSettings) -> FilmProblem:
    """Put together the fit to the first two frames, which ``MoreFrames`` extends."""
    context = Context([model], [frames], {}, settings)
    shape = SplineField(model, frames, settings.constraints)
    observation = FilmObservation(frames, 2, frames.white_noise)
    begin = float(frames.times[0]) if model.problem.initial_from == "data" else 0.0
    grid = _grid(settings, frames, 2, begin, frames.pause)
    forward = MatrixFree(
        grid, observation.probes, settings.petsc_options, readout=observation.pixel_readout
    )
    parameters = Parameters(context, shape, blocks_for(context))
    if parameters.has_flaws:
        raise InputError("a film cannot be fitted with an unknown field. Make it a constant.")
    return FilmProblem(parameters, [forward], [observation], [observation.first_noise])


def _grid(
    settings: BayesSettings, frames: Frames, count: int, begin: float, step: float
) -> TimeGrid:
    """Choose steps up to a frame that are at most so long, and end on the frames if they can."""
    spans = frames.times[:count] - begin
    fewest, given = int(np.ceil(spans[-1] / step - 1e-6)), settings.steps
    if given is not None:  # they are for the whole film
        given = int(np.ceil(given * spans[-1] / (frames.times[-1] - begin) - 1e-6))
    aligned = (
        steps
        for steps in range(fewest, _MOST_FOR_ALIGNMENT * fewest + 1)
        if np.allclose(places := steps * spans / spans[-1], places.round(), rtol=0, atol=1e-3)
    )
    stepping = _FilmStepping(settings.scheme, given, next(aligned, fewest))
    return TimeGrid(begin, float(frames.times[count - 1]), stepping)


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
        left_out: The outcome of that, for a film of three frames or more.
    """

    left_out: LeftOut | None = None

    def __call__(self, problem: InverseProblem, found: Found) -> Revised | None:
        if not isinstance(problem, FilmProblem):
            return None
        (forward,), (before,) = problem.forwards, problem.observations
        frames, total = before.frames, len(before.frames.times)
        if before.count == total:
            return None
        count = max(min(1 + _GROWTH * (before.count - 1), total - 1), before.count + 1)
        logger.info("Fitting %d of %d frames", count, total)
        settings = problem.parameters.context.settings
        grid = _grid(settings, frames, count, forward.grid.begin, forward.grid.step)
        sigma = problem.noises[0].sigma * found.iterate.laplace.sigma(found.iterate.weight)
        after = FilmObservation(frames, count, sigma)
        revised = problem.revised(
            [replace(forward, grid=grid, readout=after.pixel_readout)], [after]
        )
        forward.release()
        if count == total:
            self.left_out = _left_out(revised, before, found.iterate.theta)
        return Revised(revised, found.iterate)


def _left_out(problem: FilmProblem, observation: FilmObservation, theta: Floats) -> LeftOut:
    (history, trial), frames = problem.states(theta)[0], observation.frames
    forward, (before, last) = problem.forwards[0], frames.times[-2:]
    steps = max(round((last - before) / forward.grid.step), 2)
    grid = TimeGrid(before, last, NestedStepping(forward.grid.stepping.scheme.name, steps, 0))
    still = trial.equation(grid)
    still = still._replace(field=0 * still.field, initial=history.at(before))
    errors = [
        np.sqrt(np.nanmean((frames.values[-1] - frames.means @ each.profile) ** 2))
        for each in (history, replace(forward, grid=grid, readout=None).solve(still))
    ]
    return LeftOut(len(frames.times), *map(float, errors))
