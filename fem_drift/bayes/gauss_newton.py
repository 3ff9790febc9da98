"""Damped Gauss-Newton with Armijo's line search, at one weight of one prior."""

import contextlib
import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats
from fem_drift.bayes.misfit import Misfit
from fem_drift.bayes.posterior import Posterior
from fem_drift.bayes.priors import Prior
from fem_drift.errors import SolveError
from fem_drift.method import Settings

logger = logging.getLogger(__name__)

#: A descent has converged when a step promises less than this, in units of σ². The first moves
#: the drift by 3% of its standard deviation.
SETTLED, ROUGHLY_SETTLED = 1e-3, 1.0
#: A promise below this may be lost in the rounding errors of a line search.
_UNSEEN = 0.1
_MOST_STEPS, _MOST_TRIALS = 40, 20
#: The share of its promise that a step must keep. A high one stops steps that zigzag.
_SUFFICIENT = 0.4
#: The state depends exponentially on the Péclet number, so a step from zero may change it by this.
_LONGEST_STEP = 10.0
#: Steps cut to less than this share of their length may follow a valley, for which so many full
#: ones are then tried.
_CRAWLING, _MOST_UPHILL = 0.3, 4
#: A relative change below this shows in no figure.
_INVISIBLE = 1e-3


class Precision(NamedTuple):
    """Where descents may stop early.

    Attributes:
        settled: None goes on for less than this promise.
        rough: Nor does a rough one for less than this share of the objective.
        inexact: The relative error of the Jacobian.
    """

    settled: float
    rough: float
    inexact: float


_FULL = Precision(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Iterate:
    """The problem linearised at some parameters, and the weight μ of the prior."""

    posterior: Posterior
    weight: float
    converged: bool = False

    @property
    def parameters(self) -> Floats:
        """Where it was linearised."""
        return self.posterior.point.parameters


class GaussNewton:
    """Minimises the misfit plus the prior's penalty. It keeps σ up to date as it goes.

    Args:
        precision: How far to go, for a misfit whose Jacobian is dear or inexact.

    Attributes:
        history: The relative change of the drift in each step so far.
    """

    def __init__(self, misfit: Misfit, settings: Settings, precision: Precision = _FULL) -> None:
        self.settings, self._precision = settings, precision
        self.history: list[float] = []
        self.use(misfit)

    def use(self, misfit: Misfit) -> None:
        """Go on with another misfit."""
        self.misfit, self.noise = misfit, misfit.level

    @property
    def is_spent(self) -> bool:
        """Whether the user's limit on iterations is reached."""
        return len(self.history) >= self.settings.max_iterations

    def at(self, parameters: Floats, prior: Prior, weight: float | None = None) -> Iterate:
        """Linearise. The default weight leaves the drift all but constant."""
        posterior = self.misfit.linearise(parameters).posterior(prior, self.noise, weight)
        weight = posterior.stiffest if weight is None else weight
        self.noise = replace(self.noise, sigma=posterior.sigma(weight))
        return Iterate(posterior, weight)

    def descend(
        self, iterate: Iterate, settled: float = SETTLED, most_steps: int = _MOST_STEPS
    ) -> Iterate:
        """Step until a step promises less than ``settled``."""
        if settled >= ROUGHLY_SETTLED:
            settled = max(settled, self._precision.rough * self.noise.count)
        settled = max(settled, self._precision.settled)
        # An error in the Jacobian promises a share of the residual that no step can deliver.
        unseen = max(_UNSEEN, self._precision.inexact**2 * self.noise.count)
        for _ in range(most_steps):
            posterior, start, point = iterate.posterior, iterate.parameters, iterate.posterior.point
            step = posterior.optimum(iterate.weight) - start
            now = point.squares + posterior.penalty(iterate.weight, start)
            promise = now - point.predicted(start + step)
            promise -= posterior.penalty(iterate.weight, start + step)
            variance = max(self.noise.sigma**2, (now + point.floor) / self.noise.count)
            change = max(self.misfit.shape.relative(-step, start), np.abs(step).max())
            if promise <= settled * variance or change <= self.settings.tolerance:
                return replace(iterate, converged=True)
            length = None if self.is_spent else self._line_search(iterate, step, now, promise)
            has_valley = len(self.misfit.constants) or not self.misfit.shape.is_linear
            is_crawling = has_valley and length is not None and length < _CRAWLING
            if is_crawling and (
                ahead := self._cut_corner(iterate, step, now - _SUFFICIENT * promise)
            ):
                iterate = ahead
                continue
            if length is None:
                is_lost = promise <= unseen * variance or self._is_within_error(step, start)
                return replace(iterate, converged=is_lost)
            iterate = self._advance(iterate, length * step)
        return replace(iterate, converged=False)

    def _is_within_error(self, step: Floats, parameters: Floats) -> bool:
        """Whether a rejected step is so short that the Jacobian is to blame."""
        change = self.misfit.shape.relative(step, parameters)
        return not self.is_spent and change < self._precision.inexact / 3

    def finish(self, iterate: Iterate) -> Iterate:
        """Take the step that was too small to bother with, so that the history shows it."""
        step = iterate.posterior.optimum(iterate.weight) - iterate.parameters
        change = self.misfit.shape.relative(-step, iterate.parameters)
        if self.is_spent or not (self.history and change < _INVISIBLE < self.history[-1]):
            return iterate
        return replace(self._advance(iterate, step), converged=True)

    def announce(self, parameters: Floats) -> None:
        """Tell the user's callback."""

        def drift() -> fem.Function:
            function = self.misfit.shape.function(parameters)
            function.x.array[:] *= self.misfit.constants.drift_factor(parameters)
            return function

        self.settings.announce(len(self.history), drift)

    def _advance(self, iterate: Iterate, step: Floats) -> Iterate:
        ahead = self.at(iterate.parameters + step, iterate.posterior.prior, iterate.weight)
        return self._accept(iterate, ahead)

    def _cut_corner(self, iterate: Iterate, step: Floats, goal: float) -> Iterate | None:
        """A few full steps, uphill at first, if they reach the goal (Chamberlain's watchdog).

        Where the drift can make up for an unknown or for a misplaced jump, the objective has a
        narrow curved valley.
        """
        posterior, weight, trial = iterate.posterior, iterate.weight, iterate.parameters + step
        with contextlib.suppress(SolveError):
            for _ in range(_MOST_UPHILL):
                point = self.misfit.linearise(trial)
                ahead = Iterate(point.posterior(posterior.prior, posterior.noise, weight), weight)
                if point.squares + posterior.penalty(weight, trial) <= goal:
                    return self._accept(iterate, ahead)
                trial = ahead.posterior.optimum(weight)
        return None

    def _accept(self, iterate: Iterate, ahead: Iterate) -> Iterate:
        step = ahead.parameters - iterate.parameters
        self.history.append(self.misfit.shape.relative(step, ahead.parameters))
        logger.info("Gauss-Newton step %d: change %.1e", len(self.history), self.history[-1])
        self.announce(ahead.parameters)
        return ahead

    def _line_search(
        self, iterate: Iterate, step: Floats, now: float, promise: float
    ) -> float | None:
        longest = max(_LONGEST_STEP, np.abs(iterate.parameters).max())
        length = min(1.0, longest / np.abs(step).max())
        for _ in range(_MOST_TRIALS):
            trial = iterate.parameters + length * step
            try:
                then = self.misfit.squares(trial) + iterate.posterior.penalty(iterate.weight, trial)
            except SolveError:
                then = np.inf
            if now - then >= _SUFFICIENT * length * promise:
                return length
            # The minimum of the parabola with slope −2·promise through this trial, kept in bounds.
            vertex = promise * length / max(2 * promise * length - now + then, promise * length)
            length *= float(np.clip(vertex, 0.1, 0.7))
        return None
