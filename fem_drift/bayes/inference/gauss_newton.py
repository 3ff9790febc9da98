"""Damped Gauss-Newton with Armijo's line search, at one weight of one prior."""

import contextlib
import logging
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats
from fem_drift.bayes.inference.laplace import Laplace, Linearisation
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.parameters.priors import Prior
from fem_drift.errors import SolveError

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
#: The fixed priors are weighed with the σ of the fit before. If that was this many times larger,
#: as after a leap to another basin, they hold the unknowns back and the fit has not converged.
_STALE = 1.2
#: Dear steps that gain nothing have converged if they promise under this share of the objective.
_UNDELIVERED = 0.05
#: A relative change below this shows in no figure.
_INVISIBLE = 1e-3
#: In 2-D and 3-D, or with flaws, a step costs dozens of solves. One that promises less than the
#: first number moves one of dozens of directions by a third of its standard deviation. A rough
#: descent in 2-D or 3-D need not gain the last share of the objective that the second gives.
_SETTLED_IF_DEAR, _ROUGH_IN_FIELDS = 0.1, 0.1


@dataclass(frozen=True)
class Iterate:
    """The problem linearised at some parameters, and the weight μ of the prior."""

    laplace: Laplace
    weight: float
    converged: bool = False

    @property
    def theta(self) -> Floats:
        """The parameters at which it was linearised."""
        return self.laplace.linearisation.theta


class GaussNewton:
    """Minimises the misfit plus the prior's penalty. It keeps σ up to date as it goes.

    Attributes:
        noise: The level of the noise, as the latest linearisation shows it.
        history: The relative change of the drift in each step so far.
    """

    def __init__(self, problem: InverseProblem) -> None:
        self.settings, self.history = problem.parameters.context.settings, list[float]()
        self.use(problem)

    def use(self, problem: InverseProblem) -> None:
        """Go on with another problem."""
        self.problem, self.noise = problem, problem.level

    @property
    def is_spent(self) -> bool:
        """Whether the user's limit on iterations is reached."""
        return len(self.history) >= self.settings.max_iterations

    def at(self, theta: Floats, prior: Prior, weight: float | None = None) -> Iterate:
        """Linearise at some parameters. The default weight leaves the drift all but constant."""
        return self._under(self.problem.linearise(theta), prior, weight)

    def _under(self, point: Linearisation, prior: Prior, weight: float | None) -> Iterate:
        laplace = point.under(prior, self.noise, weight)
        weight = laplace.stiffest if weight is None else weight
        self.noise = replace(self.noise, sigma=laplace.sigma(weight))
        return Iterate(laplace, weight)

    def descend(
        self, iterate: Iterate, settled: float = SETTLED, most_steps: int = _MOST_STEPS
    ) -> Iterate:
        """Step until a step promises less than ``settled``."""
        if self.problem.is_field:
            rough = _ROUGH_IN_FIELDS * self.noise.count * (settled >= ROUGHLY_SETTLED)
            settled = max(settled, rough, _SETTLED_IF_DEAR)
            settled = max(settled, iterate.laplace.negligible(iterate.weight))
        if self.problem.jacobian_error or self.problem.parameters.has_flaws:
            settled = max(settled, _SETTLED_IF_DEAR)
        # An error in the Jacobian promises a share of the residual that no step can deliver.
        unseen = max(_UNSEEN, self.problem.jacobian_error**2 * self.noise.count)
        has_valley = not all(each.is_linear for each in self.problem.parameters.blocks)
        has_valley &= not iterate.laplace.is_dear
        for _ in range(most_steps):
            laplace, start, point = iterate.laplace, iterate.theta, iterate.laplace.linearisation
            step = laplace.optimum(iterate.weight) - start
            now = point.squares + laplace.penalty(iterate.weight, start)
            promise = now - point.predicted(start + step)
            promise -= laplace.penalty(iterate.weight, start + step)
            variance = max(self.noise.sigma**2, (now + self.noise.floor) / self.noise.count)
            change = max(self.problem.parameters.relative_change(-step, start), np.abs(step).max())
            if promise <= settled * variance or change <= self.settings.tolerance:
                if laplace.noise.sigma > _STALE * self.noise.sigma:
                    fresh = self._under(point, laplace.prior, iterate.weight)
                    return self.descend(fresh, settled, most_steps)
                return replace(iterate, converged=True)
            length = None if self.is_spent else self._line_search(iterate, step, now, promise)
            is_crawling = has_valley and length is not None and length < _CRAWLING
            if is_crawling and (
                ahead := self._cut_corner(iterate, step, now - _SUFFICIENT * promise)
            ):
                iterate = ahead
                continue
            # With flaws, a corner that cannot be cut is too dear to try again.
            has_valley &= not (is_crawling and self.problem.parameters.has_flaws)
            if length is None:
                is_lost = promise <= unseen * variance or self._is_within_error(step, start)
                return replace(iterate, converged=is_lost)
            iterate = self._advance(iterate, length * step)
            # Under a faulty model, dear steps may go on promising what none of them delivers.
            is_stuck = length * promise <= settled * variance
            if laplace.is_dear and is_stuck and promise < _UNDELIVERED * now:
                return replace(iterate, converged=True)
        return replace(iterate, converged=False)

    def _is_within_error(self, step: Floats, theta: Floats) -> bool:
        """Tell whether a rejected step is so short that the Jacobian is to blame."""
        change = self.problem.parameters.relative_change(step, theta)
        return not self.is_spent and change < self.problem.jacobian_error / 3

    def finish(self, iterate: Iterate) -> Iterate:
        """Take the step that was too small to bother with, so that the history shows it."""
        step = iterate.laplace.optimum(iterate.weight) - iterate.theta
        change = self.problem.parameters.relative_change(-step, iterate.theta)
        if self.is_spent or not (self.history and change < _INVISIBLE < self.history[-1]):
            return iterate
        return replace(self._advance(iterate, step), converged=True)

    def announce(self, theta: Floats) -> None:
        """Hand the drift of some parameters to the user's callback."""

        def drift() -> fem.Function:
            parameters = self.problem.parameters
            shape, values = parameters.shape, parameters.drift(theta)
            points = shape.points(values)
            drift = parameters.drift_factor(theta) * (shape.rows(points, values) @ values)
            return shape.function(points, drift)

        self.settings.announce(len(self.history), drift)

    def _advance(self, iterate: Iterate, step: Floats) -> Iterate:
        ahead = self.at(iterate.theta + step, iterate.laplace.prior, iterate.weight)
        return self._accept(iterate, ahead)

    def _cut_corner(self, iterate: Iterate, step: Floats, goal: float) -> Iterate | None:
        """Take a few full steps, uphill at first, if they reach the goal (Chamberlain's watchdog).

        Where the drift can make up for an unknown or for a misplaced jump, the objective has a
        narrow curved valley.
        """
        laplace, weight, trial = iterate.laplace, iterate.weight, iterate.theta + step
        with contextlib.suppress(SolveError):
            for _ in range(_MOST_UPHILL):
                point = self.problem.linearise(trial)
                ahead = Iterate(point.under(laplace.prior, laplace.noise, weight), weight)
                if point.squares + laplace.penalty(weight, trial) <= goal:
                    return self._accept(iterate, ahead)
                trial = ahead.laplace.optimum(weight)
        return None

    def _accept(self, iterate: Iterate, ahead: Iterate) -> Iterate:
        step = ahead.theta - iterate.theta
        iterate.laplace.release()
        self.history.append(self.problem.parameters.relative_change(step, ahead.theta))
        logger.info("Gauss-Newton step %d: change %.1e", len(self.history), self.history[-1])
        self.announce(ahead.theta)
        return ahead

    def _line_search(
        self, iterate: Iterate, step: Floats, now: float, promise: float
    ) -> float | None:
        longest = max(_LONGEST_STEP, np.abs(iterate.theta).max())
        length = min(1.0, longest / np.abs(step).max())
        for _ in range(_MOST_TRIALS):
            trial = iterate.theta + length * step
            try:
                then = self.problem.squares(trial) + iterate.laplace.penalty(iterate.weight, trial)
            except SolveError:
                then = np.inf
            if now - then >= _SUFFICIENT * length * promise:
                return length
            # The minimum of the parabola with slope −2·promise through this trial, kept in bounds.
            vertex = promise * length / max(2 * promise * length - now + then, promise * length)
            length *= float(np.clip(vertex, 0.1, 0.7))
        return None
