"""The paper's iteration qₙ₊₁ = K qₙ, with Anderson acceleration for when it crawls."""

import contextlib
import logging
from collections.abc import Sequence
from functools import partial

import numpy as np

from fem_drift._typing import Floats
from fem_drift.errors import SolveError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.solver import Forward, Solution
from fem_drift.forward.time_error import resolve_time
from fem_drift.method import Convergence, Settings
from fem_drift.monotone.anderson import Anderson
from fem_drift.monotone.operator import AnyMap

logger = logging.getLogger(__name__)

#: Successive changes in a ratio above this start the acceleration, which gives up monotonicity.
_SLOW = 0.5
#: An iterate this many times as large as the first has run away.
_DIVERGED = 1e4
#: The relative change that the time steps may cause: about the error of the default mesh.
_TIME_ERROR = 2e-4
#: A K that contracts more slowly than this is taken to contract like this, to bound the steps.
_SLOWEST = 0.98
#: A forward solve may move the drift by this share of the latest change, which the next few
#: iterations take back, but in the end only by the other share of the tolerance.
_SHARE_OF_CHANGE, _SHARE_OF_TOLERANCE = 1e-3, 0.1
#: The range of a forward solve's accuracy: from near rounding to where its estimate still holds.
_FINEST, _COARSEST = 1e-12, 1e-4
#: The accuracy of the states that are reported, which is far below the error of any mesh.
_FINAL_ACCURACY = 1e-7


class _Iteration:
    """Solves q = K q by Picard iteration, and by Anderson's method once that is slow."""

    def __init__(
        self, K: AnyMap, settings: Settings, accelerate: bool, model: DiscreteModel
    ) -> None:
        self.K, self.settings, self.accelerate = K, settings, accelerate
        self.layout, space = K.space.drifts, K.space
        self.history: list[float] = []
        self.accelerated_from: int | None = None
        self.contraction = 0.0
        self._least_size = model.least_drift
        # An error of T u_t as large as the variation of u changes the drift by about this.
        self._crossing_speed = model.mean_capacity * space.length / model.final_time
        # Rounding in a solve grows with the square of the number of cells.
        self._rounding = 1e-14 * (space.length / space.cell_size) ** 2

    def size(self, drift: Floats) -> float:
        return float(np.sqrt(self.layout.dot(drift, drift) / self.layout.global_size))

    def relative(self, change: Floats, drift: Floats) -> float:
        return self.size(change) / max(self.size(drift), self._least_size)

    def solve(self, forward: Forward, drift: Floats) -> list[Solution]:
        return forward.solve(self.K.at_quadrature(drift), self.K.fitted)

    def solve_with_steps(self, forward: Forward, drift: Floats, steps: Stepping) -> list[Solution]:
        return self.solve(forward.restepped(steps), drift)

    def accuracy_for(self, error: float, drift: Floats) -> float:
        """Return the accuracy of a forward solve that leaves this relative error in K."""
        share = min(max(self.size(drift), self._least_size) / self._crossing_speed, 1)
        return min(max(error * share, _FINEST), _COARSEST)

    def announce(self, drift: Floats) -> None:
        self.settings.announce(len(self.history), lambda: self.layout.function(drift, "drift"))

    def run(self, forward: Forward, drift: Floats) -> tuple[Floats, str]:
        """Iterate from a drift. If that diverges, return the iterate that came nearest."""
        mixer, changes, best = Anderson(self.layout), [np.inf], drift
        largest = _DIVERGED * max(self.size(drift), 100 * self._least_size)
        least_error = _SHARE_OF_TOLERANCE * self.settings.tolerance
        error = _SHARE_OF_CHANGE * min([1.0, *self.history[-1:]])
        while len(self.history) < self.settings.max_iterations:
            forward.accuracy = self.accuracy_for(max(error, least_error), drift)
            try:
                image = self.K(self.solve(forward, drift))
            except SolveError:
                self.solve(forward, 0 * drift)  # raises again if the drift is not to blame
                return best, "diverged"
            with np.errstate(over="ignore"):
                change = self.size(image - drift)
            if change < min(changes):
                best = drift
            if not change <= largest:
                return best, "diverged"
            ratio = change / changes[-1]
            changes.append(change)
            self.history.append(relative := self.relative(image - drift, image))
            logger.info("Iteration %d: change %.1e", len(self.history), relative)
            has_stalled = relative <= self._rounding and ratio > _SLOW
            is_accurate = error <= max(self.settings.tolerance, self._rounding)
            error = _SHARE_OF_CHANGE * min(relative, 1)
            if (relative <= self.settings.tolerance or has_stalled) and (
                is_accurate or not forward.heeds_accuracy
            ):
                self.announce(image)
                return image, "tolerance"
            if self.accelerated_from is None:
                self.contraction = ratio
                if self.accelerate and ratio > _SLOW:
                    self.accelerated_from = len(self.history)
            if self.accelerate:
                mixer.remember(drift, image)
            drift = image if self.accelerated_from is None else mixer.extrapolate()
            self.announce(drift)
        return drift if changes[-1] <= changes[min(1, len(changes) - 1)] else best, "max_iterations"

    def profiles_or_nan(self, forward: Forward, drift: Floats) -> list[Floats]:
        """Return u(T) for a drift that may be wild, or NaN if the solve blows up."""
        layout = self.K.space.layout
        with contextlib.suppress(SolveError):
            profiles = [state.profile for state in self.solve(forward, drift)]
            if layout.max(np.abs(profiles)) < 1e100:
                return profiles
        return [np.full(layout.size, np.nan)] * len(forward.models)

    def effect(self, drift: Floats, one: Sequence[Solution], other: Sequence[Solution]) -> float:
        """Estimate how far other states move the fixed point: the more, the slower K contracts."""
        change = self.relative(self.K(one) - self.K(other), drift)
        return change / (1 - min(self.contraction, _SLOWEST))


def iterate(
    K: AnyMap, forward: Forward, settings: Settings, accelerate: bool
) -> tuple[Floats, list[Floats], Convergence]:
    """Find the fixed point of K and each u(T) for it, refining steps that were not given."""
    iteration = _Iteration(K, settings, accelerate, forward.models[0])
    drift = K() if settings.guess is None or forward.is_steady else settings.guess
    reason, time_error = "steady", None
    iteration.announce(drift)
    while True:
        if not forward.is_steady:
            drift, reason = iteration.run(forward, drift)
        forward.accuracy = min(max(settings.tolerance, _FINEST), _FINAL_ACCURACY)
        if reason not in ("steady", "tolerance"):
            profiles = iteration.profiles_or_nan(forward, drift)
            break
        solutions = iteration.solve(forward, drift)
        profiles = [solution.profile for solution in solutions]
        if forward.is_steady:
            break
        stepping, time_error = resolve_time(
            forward.stepping,
            solutions,
            partial(iteration.solve_with_steps, forward, drift),
            partial(iteration.effect, drift),
            forward.overlooks,
            _TIME_ERROR,
        )
        if stepping is forward.stepping:
            break
        forward = forward.restepped(stepping)
    convergence = Convergence(
        reason,
        iteration.history,
        forward.solves,
        forward.stepping,
        time_error,
        iteration.accelerated_from,
    )
    return drift, profiles, convergence
