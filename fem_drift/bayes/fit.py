"""Damped Gauss-Newton, continued in the prior's weight from a constant drift downwards.

Starting from a rough drift and choosing the weight anew at each step fails on measured profiles,
which never quite fit the model: σ collapses, or the steps cycle.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from fem_drift import limits
from fem_drift._typing import Floats
from fem_drift.bayes.misfit import Misfit
from fem_drift.bayes.posterior import Noise, Posterior, half_width, shares_of
from fem_drift.bayes.priors import PERSISTENCES, Prior
from fem_drift.data.observations import Observations
from fem_drift.errors import InputError, SolveError
from fem_drift.estimate import Controls, Estimate, resolve_time
from fem_drift.forward import Forward, State

logger = logging.getLogger(__name__)

#: Only u(T) matters here, and it needs fewer steps than u_t(T).
DEFAULT_STEPS = 20
_LONGEST_STRIDE = np.log(30)
_MOST_PECLET = 200.0
#: Gauss-Newton has converged when a step promises less than this, in units of σ².
_SETTLED, _ROUGHLY_SETTLED = 1e-3, 1.0
_MOST_STEPS = 40
#: The smooth prior's share in the blocky band.
_DOUBT = 0.25
_TIME_ERROR = 1e-3


@dataclass(frozen=True)
class Inference:
    """An estimate with its band.

    Attributes:
        noises: Each experiment's σ.
        hit_limit: Whether the search stopped because the data ask for an implausible drift.
    """

    estimate: Estimate
    lower: fem.Function
    upper: fem.Function
    prior_weight: float
    noises: list[float]
    resolution: float
    hit_limit: bool


@dataclass(frozen=True)
class _Stage:
    posterior: Posterior
    weight: float
    converged: bool = False

    @property
    def parameters(self) -> Floats:
        return self.posterior.point.parameters


class _Search:
    def __init__(self, misfit: Misfit, noise: Noise, controls: Controls) -> None:
        self.misfit, self.noise, self.controls = misfit, noise, controls
        self.history: list[float] = []
        self.hit_limit = False

    @property
    def is_spent(self) -> bool:
        return len(self.history) >= self.controls.max_iterations

    def function(self, parameters: Floats, name: str = "drift") -> fem.Function:
        layout = self.misfit.forward.space.linear
        values = np.interp(layout.points[:, 0], self.misfit.knots.x, self.misfit.drift(parameters))
        return layout.function(values, name)

    def relative(self, change: Floats, parameters: Floats) -> float:
        change, drift = (np.sqrt(np.mean(self.misfit.drift(p) ** 2)) for p in (change, parameters))
        return float(change / max(drift, 0.01 * self.misfit.speed))

    def at(self, parameters: Floats, prior: Prior, weight: float | None) -> _Stage:
        """Linearise, and bring the estimate of σ up to date."""
        posterior = Posterior(self.misfit.linearise(parameters), prior, self.noise)
        weight = posterior.stiffest if weight is None else weight
        self.noise = replace(self.noise, sigma=posterior.sigma(weight))
        return _Stage(posterior, weight)

    def descend(self, stage: _Stage, settled: float) -> _Stage:
        """Gauss-Newton at one weight."""
        for _ in range(_MOST_STEPS):
            posterior, start = stage.posterior, stage.parameters
            point, step = posterior.point, posterior.optimum(stage.weight) - start
            now = posterior.objective(stage.weight, start, point.residual)
            ahead = point.residual - point.jacobian @ step
            promise = now - posterior.objective(stage.weight, start + step, ahead)
            variance = max(self.noise.sigma**2, (now + point.floor) / self.noise.count)
            is_tiny = max(self.relative(step, start), np.abs(step).max()) <= self.controls.tolerance
            if promise <= settled * variance or is_tiny:
                return replace(stage, converged=True)
            length = None if self.is_spent else self._step_length(stage, step, now, promise)
            if length is None:
                # What is left may be less than rounding lets a line search see.
                return replace(stage, converged=promise <= 0.1 * variance)
            stage = self._advance(stage, length * step)
        return replace(stage, converged=False)

    def _advance(self, stage: _Stage, step: Floats) -> _Stage:
        ahead = self.at(stage.parameters + step, stage.posterior.prior, stage.weight)
        self.history.append(self.relative(step, ahead.parameters))
        logger.info("Gauss-Newton step %d: change %.1e", len(self.history), self.history[-1])
        self.controls.announce(len(self.history), lambda: self.function(ahead.parameters))
        return ahead

    def polish(self, stage: _Stage) -> _Stage:
        """Take the step that was too small to bother with, so that the history shows it."""
        step = stage.posterior.optimum(stage.weight) - stage.parameters
        is_telling = (
            self.history and self.relative(step, stage.parameters) < 1e-3 < self.history[-1]
        )
        if not is_telling or self.is_spent:
            return stage
        return replace(self._advance(stage, step), converged=True)

    def _step_length(self, stage: _Stage, step: Floats, now: float, promise: float) -> float | None:
        # The state depends exponentially on the Péclet number, so no step may change it by much.
        reach = max(10.0, np.abs(stage.parameters).max())
        length = min(1.0, reach / np.abs(step).max())
        for _ in range(20):
            trial = stage.parameters + length * step
            try:
                residual = self.misfit.residual(self.misfit.solve(trial))
                gain = now - stage.posterior.objective(stage.weight, trial, residual)
            except SolveError:
                gain = -np.inf
            if gain >= 0.4 * length * promise:
                return length
            # The minimum of the parabola with slope −2·promise through this trial.
            length *= float(np.clip(promise * length / (2 * promise * length - gain), 0.1, 0.7))
        return None

    def follow(self, stage: _Stage) -> _Stage:
        """Move the weight towards what the data favour, converging at each stop."""
        stride, heading, passed = _LONGEST_STRIDE, 0.0, [stage]
        level = abs(stage.posterior.prior.split(stage.parameters)[0][0])
        self.hit_limit = False
        while not self.is_spent:
            wanted = np.log(stage.posterior.best_weight / stage.weight)
            if wanted * heading < 0 or len(passed) > 30:
                stride = min(stride, abs(heading)) / 2
            if min(abs(wanted), stride) < 0.05:
                return self.descend(stage, _SETTLED)
            heading = float(np.clip(wanted, -stride, stride))
            settled = _ROUGHLY_SETTLED if abs(wanted) > 1 else 10 * _SETTLED
            stage = self.descend(replace(stage, weight=stage.weight * np.exp(heading)), settled)
            variation = np.ptp(self.misfit.drift(stage.parameters)) / self.misfit.speed
            if not stage.converged or variation > max(_MOST_PECLET, 3 * level):
                self.hit_limit = not self.is_spent
                break
            passed.append(stage)
        best = max(passed, key=lambda each: each.posterior.evidence(each.weight))
        return replace(stage, converged=False) if self.is_spent else self.descend(best, _SETTLED)

    def rivals(self, stage: _Stage) -> list[Posterior]:
        """The linearised problem under the smooth prior of each persistence."""
        knots, size = self.misfit.knots.x, self.misfit.size
        priors = (Prior(knots, size, persistence=length) for length in PERSISTENCES)
        return [Posterior(stage.posterior.point, prior, self.noise) for prior in priors]

    def smoothen(self, stage: _Stage) -> _Stage:
        """Move to the persistence that the data favour, if Gauss-Newton converges there."""
        rivals = self.rivals(stage)
        best = rivals[int(shares_of(rivals).argmax())]
        if best is rivals[0] or self.hit_limit:
            return stage
        smoother = self.descend(_Stage(best, best.best_weight), _SETTLED)
        return smoother if smoother.converged else stage

    def sharpen(self, stage: _Stage) -> _Stage:
        """Reweight towards total variation. Most rounds need only the linearised problem."""
        for _ in range(8):
            posterior, parameters = stage.posterior, stage.parameters
            for _ in range(20):
                posterior = Posterior(
                    posterior.point, posterior.prior.blocky(parameters), self.noise
                )
                before, parameters = parameters, posterior.optimum(posterior.best_weight)
                if self.relative(parameters - before, parameters) < 1e-3:
                    break
            sharper = self.descend(_Stage(posterior, posterior.best_weight), _SETTLED)
            if not sharper.converged:
                return sharper if self.is_spent else stage
            change, stage = (
                self.relative(sharper.parameters - stage.parameters, parameters),
                sharper,
            )
            if change < 1e-2:
                break
        return stage

    def effect(self, stage: _Stage, one: Sequence[State], other: Sequence[State]) -> float:
        posterior = stage.posterior
        optima = [
            Posterior(posterior.point._replace(residual=residual), posterior.prior, posterior.noise)
            for residual in map(self.misfit.residual, (one, other))
        ]
        change = optima[0].optimum(stage.weight) - optima[1].optimum(stage.weight)
        # An error that leaves the drift alone would still pass for noise, and widen the band.
        blur = np.linalg.norm(optima[0].point.residual - optima[1].point.residual)
        units = zip(self.misfit.data, self.misfit.sigmas)
        least = max(1e-3 * each.spread / sigma for each, sigma in units)
        blur /= np.sqrt(self.noise.count) * max(self.noise.sigma, least)
        return max(self.relative(change, stage.parameters), 5 * _TIME_ERROR * min(blur, 1))

    def from_constant(self) -> _Stage:
        prior = Prior(self.misfit.knots.x, self.misfit.size)
        stage = self.at(np.zeros(self.misfit.size), prior, None)
        return self.follow(self.descend(stage, _ROUGHLY_SETTLED))


def _least_sigma(data: Observations) -> float:
    """No fit is truer than the printed digits, or than the discrete model."""
    return max(data.roughness.rounding, 1e-6 * data.spread, 1e-12 * abs(data.offset), 1e-100)


def _noises(misfit: Misfit, stage: _Stage) -> Floats:
    """Each experiment's σ: as given, or from its own share of the residual."""
    data, states = misfit.data, stage.posterior.point.states
    if len(data) == 1:
        return misfit.sigmas * stage.posterior.sigma(stage.weight)
    spare = 1 - min(stage.posterior.freedom(stage.weight) / misfit.count, 0.9)
    squares = [d.compressed.squares(d.compressed.residual(u.profile)) for d, u in zip(data, states)]
    found = [max(np.sqrt(s / (d.count * spare)), _least_sigma(d)) for d, s in zip(data, squares)]
    return np.array([each.sigma or sigma for each, sigma in zip(data, found)])


def infer(
    forward: Forward, data: Sequence[Observations], controls: Controls, blocky: bool
) -> Inference:
    """Fit the drift to the samples through the forward model."""
    space = forward.space
    if len(space.line.widths) > limits.BAYES_CELLS:
        raise InputError(f"the bayes method takes at most {limits.BAYES_CELLS:,} cells. Use fewer.")
    floors = np.array([0.0 if each.sigma else _least_sigma(each) for each in data])
    sigmas = np.maximum([each.sigma or each.roughness.level for each in data], floors)
    misfit, is_known = Misfit(forward, data, sigmas), all(each.sigma for each in data)
    search = _Search(misfit, Noise(1.0, is_known, (floors / sigmas).min(), misfit.count), controls)
    controls.announce(0, lambda: search.function(np.zeros(misfit.size)))
    stage = search.from_constant()
    if len(data) > 1 and not is_known:  # weigh the experiments by how well each was fitted
        misfit.sigmas = _noises(misfit, stage)
        search.noise = replace(search.noise, sigma=1.0, least=(floors / misfit.sigmas).min())
        stage = search.from_constant()

    time_error = None
    while stage.converged:
        refined, time_error = resolve_time(
            misfit.forward,
            stage.posterior.point.states,
            lambda other, s=stage: misfit.solve(s.parameters, other),  # type: ignore[misc]
            lambda *both, s=stage: search.effect(s, *both),
            _TIME_ERROR,
        )
        if refined is misfit.forward:
            break
        misfit.forward = refined
        stage = search.from_constant()
    if stage.converged:
        stage = search.sharpen(stage) if blocky else search.smoothen(stage)
    if stage.converged:
        stage = search.polish(stage)

    posterior, parameters = stage.posterior, stage.parameters
    reason = "tolerance" if stage.converged else "max_iterations" if search.is_spent else "stalled"
    fits = [state.profile for state in posterior.point.states]
    estimate = Estimate(
        search.function(parameters),
        fits,
        stage.converged,
        reason,
        search.history,
        misfit.forward,
        time_error,
    )
    rivals = search.rivals(stage)
    shares = shares_of(rivals)
    if blocky:  # its prior was fitted to the data, and alone would be too sure of each edge
        rivals, shares = [posterior, *rivals], np.r_[1 - _DOUBT, _DOUBT * shares]
    reach = half_width(rivals, shares, parameters)
    walk_variance = (posterior.sigma(stage.weight) * misfit.speed) ** 2 / stage.weight
    features = posterior.freedom(stage.weight) - (misfit.size - len(misfit.knots.x))
    return Inference(
        estimate,
        search.function(parameters - reach, "lower"),
        search.function(parameters + reach, "upper"),
        space.length / walk_variance,
        _noises(misfit, stage).tolist(),
        space.length / features,
        search.hit_limit,
    )
