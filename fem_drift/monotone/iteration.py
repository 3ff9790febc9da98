"""The paper's iteration qₙ₊₁ = K qₙ, with Anderson acceleration for when it crawls."""

import contextlib
import logging
from collections.abc import Sequence

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.layout import Layout
from fem_drift.errors import SolveError
from fem_drift.forward.solver import Forward, State
from fem_drift.method import Controls, Estimate, resolve_time
from fem_drift.monotone.operator import Projection

logger = logging.getLogger(__name__)

#: Successive changes in a ratio above this start the acceleration, which gives up monotonicity.
_SLOW = 0.5
_MEMORY = 20
#: An iterate this many times as large as the first has run away.
_DIVERGED = 1e4
_TIME_ERROR = 2e-4


class _Anderson:
    """Extrapolates from the last few iterates to the combination with the least residual."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._images: list[Floats] = []
        self._residuals: list[Floats] = []

    def remember(self, drift: Floats, image: Floats) -> None:
        self._images = [*self._images[-_MEMORY:], image]
        self._residuals = [*self._residuals[-_MEMORY:], image - drift]

    def extrapolate(self) -> Floats:
        if len(self._images) == 1:
            return self._images[0]
        columns = np.vstack([np.diff(self._residuals, axis=0), self._residuals[-1]]).T
        # Each rank's triangular factor stands for its rows in the least squares.
        stacked = parallel.joined(self._layout.comm, np.linalg.qr(columns, mode="r"))
        norms = np.linalg.norm(stacked[:, :-1], axis=0) + np.finfo(float).tiny
        mix = np.linalg.lstsq(stacked[:, :-1] / norms, stacked[:, -1], rcond=1e-10)[0] / norms
        return self._images[-1] - mix @ np.diff(self._images, axis=0)


class _Iteration:
    def __init__(self, K: Projection, controls: Controls, accelerate: bool, speed: float) -> None:
        self.K, self.controls, self.accelerate = K, controls, accelerate
        self.layout, space = K.space.drifts, K.space
        self.history: list[float] = []
        self.accelerated_from: int | None = None
        self.contraction = 0.0
        self._least_size = 0.01 * speed
        # Rounding in a solve grows with the square of the number of cells.
        self._rounding = 1e-14 * (space.length / space.cell_size) ** 2

    def size(self, drift: Floats) -> float:
        return float(np.sqrt(self.layout.dot(drift, drift) / self.layout.global_size))

    def relative(self, change: Floats, drift: Floats) -> float:
        return self.size(change) / max(self.size(drift), self._least_size)

    def solve(self, forward: Forward, drift: Floats) -> list[State]:
        return forward(self.K.at_quadrature(drift), self.K.fitted)

    def announce(self, drift: Floats) -> None:
        self.controls.announce(len(self.history), lambda: self.layout.function(drift, "drift"))

    def run(self, forward: Forward, drift: Floats) -> tuple[Floats, str]:
        """Iterate from a drift. If that diverges, return the iterate that came nearest."""
        mixer, changes, best = _Anderson(self.layout), [np.inf], drift
        largest = _DIVERGED * max(self.size(drift), 100 * self._least_size)
        while len(self.history) < self.controls.max_iterations:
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
            if relative <= self.controls.tolerance or has_stalled:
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

    def salvage(self, forward: Forward, drift: Floats) -> list[Floats]:
        """u(T) for a drift that may be wild, and NaN if that blows up."""
        layout = self.K.space.layout
        with contextlib.suppress(SolveError):
            profiles = [state.profile for state in self.solve(forward, drift)]
            if layout.max(np.abs(profiles)) < 1e100:
                return profiles
        return [np.full(layout.size, np.nan)] * len(forward.runs)

    def effect(self, drift: Floats, one: Sequence[State], other: Sequence[State]) -> float:
        """An error in K moves the fixed point the more, the slower K contracts."""
        change = self.relative(self.K(one) - self.K(other), drift)
        return change / (1 - min(self.contraction, 0.98))


def iterate(K: Projection, forward: Forward, controls: Controls, accelerate: bool) -> Estimate:
    """Find the fixed point of K, refining the time steps if they are ours to choose."""
    models = [run.model for run in forward.runs]
    iteration = _Iteration(K, controls, accelerate, models[0].speed)
    is_steady = all(model.steady for model in models)
    drift = K() if controls.guess is None or is_steady else controls.guess
    reason, time_error = "steady", None
    iteration.announce(drift)
    while True:
        if not is_steady:
            drift, reason = iteration.run(forward, drift)
        converged = reason in ("steady", "tolerance")
        if not converged:
            fits = iteration.salvage(forward, drift)
            break
        states = iteration.solve(forward, drift)
        fits = [state.profile for state in states]
        refined, time_error = resolve_time(
            forward,
            states,
            lambda other, drift=drift: iteration.solve(other, drift),  # type: ignore[misc]
            lambda *both, drift=drift: iteration.effect(drift, *both),
            _TIME_ERROR,
        )
        if refined is forward:
            break
        forward = refined
    return Estimate(
        iteration.layout.function(drift, "drift"),
        fits,
        converged,
        reason,
        iteration.history,
        forward,
        time_error,
        iteration.accelerated_from,
    )
