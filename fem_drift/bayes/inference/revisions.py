"""The questions that the driver puts to each fit. Each may answer with a revised problem."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.inference.continuation import Found
from fem_drift.bayes.inference.gauss_newton import Iterate
from fem_drift.bayes.inference.problem import InverseProblem, State
from fem_drift.bayes.noise.model import Noise
from fem_drift.data.correlation import Candidate
from fem_drift.discrete import parallel
from fem_drift.forward.plain import verified
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.time_error import resolve_time

logger = logging.getLogger(__name__)

#: The relative change of the drift that the time steps, or a short cut, may cause.
_SOLVER_ERROR = 1e-3
#: They may also move the fit by this share of the noise, which adds 2% to the band.
_BLUR = 0.2
#: Noise below this share of the data's range is not worth a more exact solve.
_FAINT_NOISE = 2e-4
#: The fit and the outliers usually agree after two or three rounds. They have, once a new fit
#: changes only this share of the outliers: those right at the bar.
_MOST_ROUNDS, _BORDERLINE = 6, 0.1
#: Experiments are weighed anew if their σ are further apart than assumed by the first factor. An
#: effective σ that grows by less than the second makes no visible change to the band.
_MISJUDGED, _GROWN = 1.3, 1.1
#: A forward model that has passed a check also serves a drift that differs by this share.
_ALIKE = 0.2


class Revised(NamedTuple):
    """A new problem, and the fit to go on from, or ``None`` if that may have been misled."""

    problem: InverseProblem
    start: Iterate | None = None


class Outliers:
    """Sets aside the readings far from the fit, until the two agree (iterated rejection)."""

    def __init__(self) -> None:
        self._rounds = 0

    def __call__(self, problem: InverseProblem, found: Found) -> Revised | None:
        if not problem.parameters.context.settings.robust or problem.noise_fits:
            return None
        # The first fit may have bent towards them, so begin with its stiffest stop.
        for is_rough in [True] * (self._rounds == 0) + [False] * (self._rounds < _MOST_ROUNDS):
            states = problem.states((found.stops[0] if is_rough else found.iterate).theta)
            observations = list(problem.observations)
            for k, (each, state) in enumerate(zip(problem.observations, states)):
                marked = each.outliers(*state, is_rough)
                before = False if each.set_aside is None else each.set_aside
                if marked is not None and np.sum(marked != before) > _BORDERLINE * marked.sum():
                    observations[k] = each.without(marked)
            if observations != list(problem.observations):
                self._rounds += 1
                return Revised(problem.revised(observations=observations))
        return None


class _SolverCheck:
    """A check of the forward models, which is not repeated for much the same fit."""

    _passed = list[object](), np.empty(0)

    def _is_due(self, problem: InverseProblem, theta: Floats) -> bool:
        parts, drift = [*problem.forwards, *problem.observations], problem.parameters.drift(theta)
        shape, (known, before) = problem.parameters.shape, self._passed
        if parts == known and shape.relative_change(drift - before, drift) < _ALIKE:
            return False
        self._passed = list[object](parts), drift
        return True


class TimeSteps(_SolverCheck):
    """Doubles the time steps while they move the drift or blur the fit.

    Attributes:
        error: The latest estimate of their relative effect on the drift.
    """

    error: float | None = None

    def __call__(self, problem: InverseProblem, found: Found) -> Revised | None:
        if not (found.iterate.converged and self._is_due(problem, found.iterate.theta)):
            return None
        forwards, errors = list(problem.forwards), [0.0]
        for k, forward in enumerate(problem.forwards):
            if not (model := problem.parameters.context.models[k]).steady:
                stepping, error = resolve_time(
                    forward.grid.stepping,
                    found.iterate.laplace.linearisation.residuals[k],
                    partial(_residual_with_steps, problem, found.iterate.theta, k),
                    partial(_effect, problem, found.iterate, k),
                    model.between(forward.grid.begin, forward.grid.end, None).is_overlooked_by,
                    _SOLVER_ERROR,
                )
                errors.append(error)
                if stepping is not forward.grid.stepping:
                    forwards[k] = forward.restepped(stepping)
        self.error = max(errors)
        return None if forwards == list(problem.forwards) else Revised(problem.revised(forwards))


def _residual_with_steps(problem: InverseProblem, theta: Floats, k: int, steps: Stepping) -> Floats:
    state = problem.state(theta, k, problem.forwards[k].restepped(steps))
    return problem.observations[k].residual(*state)


class ShortCuts(_SolverCheck):
    """Holds each forward model against the plain solve, and refines it where the two differ.

    Attributes:
        error: The relative effect on the drift of what no refinement could mend.
    """

    error = 0.0

    def __call__(self, problem: InverseProblem, found: Found) -> Revised | None:
        if not self._is_due(problem, found.iterate.theta):
            return None
        forwards, self.error = list(problem.forwards), 0.0
        for k, state in enumerate(problem.states(found.iterate.theta)):
            effect = partial(self._effect, problem, found.iterate, k, state)
            readout = problem.observations[k].readout(state.trial)
            forwards[k], error = verified(
                forwards[k], state.history, readout, effect, _SOLVER_ERROR
            )
            self.error = max(self.error, error)
        return None if forwards == list(problem.forwards) else Revised(problem.revised(forwards))

    @staticmethod
    def _effect(
        problem: InverseProblem, iterate: Iterate, k: int, state: State, one: Floats, other: Floats
    ) -> float:
        observation = problem.observations[k]
        factors = observation.weights * observation.response(state.trial)[0]
        return _effect(problem, iterate, k, factors * one, factors * other)


def _effect(problem: InverseProblem, iterate: Iterate, k: int, one: Floats, other: Floats) -> float:
    """Estimate the relative change of the drift when one experiment's residuals are replaced."""
    parameters, laplace, noise = problem.parameters, iterate.laplace, problem.noises[k]
    observation, change = problem.observations[k], noise.whiten(one - other)
    sigma = laplace.sigma(iterate.weight)
    size = np.sqrt(parallel.total(observation.comm, change @ change))
    # An error that leaves the drift alone would still pass for noise, and widen the band.
    blur = (
        size
        / np.sqrt(noise.errors.count)
        / max(sigma, _FAINT_NOISE * observation.spread / noise.sigma)
    )
    effect = _SOLVER_ERROR * min(blur, 1) / _BLUR
    if size <= _BLUR * sigma:  # then no part of the fit can move by more
        return effect
    if (jacobians := laplace.linearisation.jacobians) is not None:
        gradient = parallel.total(observation.comm, change @ jacobians[k])
        step, freedom = laplace.solve(iterate.weight, gradient), laplace.freedom(iterate.weight)
        absorbed = gradient @ step
    else:  # the drift's level stands for all of it
        felt, freedom = problem.sensitivities(iterate.theta), 0.0
        slope = parallel.total(observation.comm, change @ noise.whiten(felt[k]))
        amount = slope / (problem.norm(felt) ** 2 + 1e-300)
        step = parameters.from_drift(
            amount * parameters.shape.level(parameters.drift(iterate.theta))
        )
        absorbed = slope * amount
    # A shift well within the band is no error to speak of, however small the drift.
    if absorbed > (_BLUR * sigma) ** 2 * (1 + freedom):
        effect = max(effect, parameters.relative_change(step, iterate.theta))
    return float(effect)


def refit_noise(problem: InverseProblem, found: Found) -> Revised | None:
    """Revise the noise if the residuals show correlation, or other ratios of the experiments' σ.

    The errors are read from the fit that is most probable once they may be correlated. The most
    flexible one has absorbed them, and the stiffest leaves the drift in them.
    """
    is_serial = any(each.lasting for each in problem.noises)
    if not found.iterate.converged or problem.noise_fits > is_serial:
        return None
    iterates, fits = _ladder(problem, found)
    best = len(iterates) - 1
    if not problem.noise_fits:
        deviances = np.sum(
            [[*map(each.deviance, own)] for each, own in zip(problem.observations, fits)], 0
        )
        is_stiffer = [each.weight >= found.iterate.weight for each in iterates]
        best -= int(np.where(is_stiffer, deviances, np.inf)[::-1].argmin())
    noises = estimate_noises(problem, iterates[best].theta, fits, best)
    ratios = np.array([new.sigma / old.sigma for new, old in zip(noises, problem.noises)])
    if problem.noise_fits:  # that fit may itself have absorbed some, which a smoother one leaves
        is_new = ratios.max() > _GROWN
    else:
        is_new = (
            any(each.errors.length for each in noises) or ratios.max() > _MISJUDGED * ratios.min()
        )
    if not is_new:
        return None
    revised = replace(problem, noises=noises, noise_fits=problem.noise_fits + 1)
    is_whitened = any(each.errors.length and not each.lasting for each in noises)
    return Revised(revised, None if is_whitened else iterates[best])


def estimate_noises(
    problem: InverseProblem, theta: Floats, fits: Sequence[Sequence[Candidate]], best: int
) -> list[Noise]:
    """Ask each observation for its noise, from its own fits at and around some parameters."""
    felt = [np.empty(0)] * len(fits)
    if problem.parameters.context.series:
        felt = problem.sensitivities(theta)
    parts = zip(problem.observations, fits, felt)
    noises = [each.noise(own, best, sensitivity) for each, own, sensitivity in parts]
    if problem.parameters.shape.times is not None:
        return noises
    # An offset hardly bends a drift in time, but may bend a steady one.
    return [n._replace(sigma=n.lasting, least=n.lasting) if n.lasting else n for n in noises]


def _ladder(problem: InverseProblem, found: Found) -> tuple[list[Iterate], list[list[Candidate]]]:
    """List fits from stiff to flexible, with the search's own last, and each experiment's part."""
    iterate = found.iterate
    laplace, point = iterate.laplace, iterate.laplace.linearisation
    iterates = [*found.stops, iterate] if laplace.prior.scaled.shape[0] else [iterate]
    residuals = [each.laplace.linearisation.residuals for each in iterates]
    if point.jacobians is not None and len(iterates) > 1 and not problem.noise_fits:
        # Linearised fits cost next to nothing, so they can be closer than the search's stops.
        weights = np.r_[np.geomspace(laplace.stiffest, iterate.weight / 10, 25), iterate.weight]
        iterates = [replace(iterate, weight=weight) for weight in weights]
        steps = [laplace.optimum(weight) - iterate.theta for weight in weights]
        parts = list(zip(point.residuals, problem.noises, point.jacobians))
        residuals = [[own - noise.sigma * (J @ step) for own, noise, J in parts] for step in steps]
    freedoms = [each.laplace.total_freedom(each.weight) / laplace.noise.count for each in iterates]
    return iterates, [
        [Candidate(own[k], share * noise.errors.count) for own, share in zip(residuals, freedoms)]
        for k, noise in enumerate(problem.noises)
    ]
