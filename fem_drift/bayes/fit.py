"""Damped Gauss-Newton, continued in the prior's weight from a constant drift downwards.

Starting from a rough drift and choosing the weight anew at each step fails on measured profiles,
which never quite fit the model: σ collapses, or the steps cycle.
"""

import contextlib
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
from fem_drift.data.correlation import Candidate, CorrelatedErrors, WhiteErrors, find_errors
from fem_drift.data.observations import Observations
from fem_drift.errors import InputError, SolveError
from fem_drift.forward.ends import Mismatch, stated_ends
from fem_drift.forward.solver import Forward, State
from fem_drift.method import Controls, Estimate, resolve_time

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
#: A constant drift that leaves this share of the data's variance may lie in the wrong basin.
_POOR_FIT = 0.01
#: The search for a basin goes up to a cell Péclet number of two, and to this root of Pe.
_MOST_ROOT = 60
#: A boundary datum this many 95% half-widths from what the samples say is contradicted.
_CONTRADICTED = 1.5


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
    errors: list[WhiteErrors]
    mismatches: list[Mismatch | None]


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
        """Fit a constant drift, or start from the guess, and then loosen the prior."""
        prior, guess = Prior(self.misfit.knots.x, self.misfit.size), self.controls.guess
        start = np.zeros(self.misfit.size)
        if guess is not None:
            line = self.misfit.forward.space.line
            start[: len(self.misfit.knots.x)] = line.evaluate(guess, self.misfit.knots.x)
            stage = self.at(start / self.misfit.speed, prior, None)
            walk = prior.split(stage.parameters)[1]
            # A prior that calls the guess typical, so that the first steps do not flatten it.
            weight = min(stage.weight, self.noise.sigma**2 / (np.mean(walk**2) + 1e-300))
            return self.follow(self.descend(replace(stage, weight=weight), _ROUGHLY_SETTLED))
        stage = self.descend(self.at(start, prior, None), _ROUGHLY_SETTLED)
        if (better := self._other_basin(stage)) is not None:
            stage = self.descend(self.at(better, prior, None), _ROUGHLY_SETTLED)
        return self.follow(stage)

    def _other_basin(self, stage: _Stage) -> Floats | None:
        """A constant drift that fits better than a poor local minimum, if there is one.

        A pulse that the drift carries further than its own width gives no gradient to follow. It
        spreads over 1/√Pe of its way, so even steps in √Pe cannot jump over it.
        """
        misfit, point = self.misfit, stage.posterior.point
        parts = zip(misfit.data, misfit.sigmas)
        signal = sum(d.compressed.target @ d.compressed.target / sigma**2 for d, sigma in parts)
        best, least = None, point.residual @ point.residual
        if least < _POOR_FIT * signal or self.is_spent:
            return None
        space = misfit.forward.space
        roots = np.arange(1, min(np.sqrt(4 * space.degree * len(space.line.widths)), _MOST_ROOT))
        for peclet in np.r_[roots**2, -(roots**2)]:
            trial = np.zeros(misfit.size)
            trial[: len(misfit.knots.x)] = peclet
            with contextlib.suppress(SolveError):
                residual = misfit.residual(misfit.solve(trial))
                if residual @ residual < least:
                    best, least = trial, residual @ residual
        return best

    def reweigh(self, stage: _Stage) -> bool:
        """Look for correlated errors, and weigh the experiments. Say whether anything changed."""
        misfit, posterior = self.misfit, stage.posterior
        weights = np.geomspace(posterior.stiffest, stage.weight / 10, 25)
        steps = posterior.optimum(weights[:, None]) - stage.parameters
        residuals = posterior.point.residual - steps @ posterior.point.jacobian.T
        freedom = np.array([posterior.freedom(weight) for weight in weights]) / misfit.count
        edges = np.cumsum([len(each.compressed.target) for each in misfit.data])[:-1]
        found = []
        for data, sigma, own in zip(misfit.data, misfit.sigmas, np.split(residuals, edges, axis=1)):
            fits = [*map(Candidate, sigma * own, freedom * data.compressed.count)]
            is_exact = data.is_clean or data.exact is not None
            found.append(None if is_exact else find_errors(data, fits, data.least_sigma))
        is_correlated = any(isinstance(errors, CorrelatedErrors) for errors in found)
        if not is_correlated and (len(found) == 1 or self.noise.is_known):
            return False
        misfit.errors = [new or old for new, old in zip(found, misfit.errors)]
        misfit.sigmas = _whitened_noises(misfit, stage)
        least = min(each.least_sigma / sigma for each, sigma in zip(misfit.data, misfit.sigmas))
        self.noise = Noise(1.0, False, least, misfit.count)
        return True

    def contradicted_end(self, stage: _Stage) -> list[Mismatch | None]:
        """For each experiment, an end whose datum the samples would choose otherwise (Wald)."""
        misfit, point, found = self.misfit, stage.posterior.point, []
        prior = Prior(misfit.knots.x, misfit.size + 1)
        for k, (run, data) in enumerate(zip(misfit.forward.runs, misfit.data)):
            worst, most = None, _CONTRADICTED
            for end in stated_ends(run.model):
                unit = 0.01 * data.spread / (1 if end.is_value else run.model.space.length)
                nudges = [unit * end.load * (i == k) for i in range(len(misfit.data))]
                nudged = misfit.residual(misfit.solve(stage.parameters, nudges=nudges))
                freed = point._replace(
                    parameters=np.r_[point.parameters, 0],
                    jacobian=np.column_stack([point.jacobian, point.residual - nudged]),
                )
                posterior = Posterior(freed, prior, self.noise)
                optimum = posterior.optimum(posterior.best_weight)
                deviations = abs(optimum[-1]) / half_width([posterior], np.ones(1), optimum)[-1]
                if deviations > most:
                    worst, most = Mismatch(end, end.stated + unit * optimum[-1]), deviations
            found.append(worst)
        return found


def _spare_share(misfit: Misfit, stage: _Stage) -> float:
    return 1 - min(stage.posterior.freedom(stage.weight) / misfit.count, 0.9)


def _whitened_noises(misfit: Misfit, stage: _Stage) -> Floats:
    """Each experiment's σ under its own model of the errors."""
    sigmas = []
    for data, errors, u in zip(misfit.data, misfit.errors, stage.posterior.point.states):
        white = errors.whiten(data.compressed.residual(u.profile))
        variance = (white @ white + errors.floor) / (errors.count * _spare_share(misfit, stage))
        is_stated = data.sigma and not isinstance(errors, CorrelatedErrors)
        sigmas.append(data.sigma if is_stated else max(np.sqrt(variance), data.least_sigma))
    return np.array(sigmas)


def _noises(misfit: Misfit, stage: _Stage) -> Floats:
    """Each experiment's σ: as given, or from its own share of the residual."""
    data, states = misfit.data, stage.posterior.point.states
    if len(data) == 1 and not isinstance(misfit.errors[0], CorrelatedErrors):
        return misfit.sigmas * stage.posterior.sigma(stage.weight)
    freedom = stage.posterior.freedom(stage.weight) / sum(d.compressed.count for d in data)
    squares = [d.compressed.squares(d.compressed.residual(u.profile)) for d, u in zip(data, states)]
    found = [np.sqrt(s / d.compressed.count / max(1 - freedom, 0.1)) for d, s in zip(data, squares)]
    return np.array(
        [each.sigma or max(sigma, each.least_sigma) for each, sigma in zip(data, found)]
    )


def infer(
    forward: Forward, data: Sequence[Observations], controls: Controls, blocky: bool
) -> Inference:
    """Fit the drift to the samples through the forward model."""
    space = forward.space
    if len(space.line.widths) > limits.BAYES_CELLS:
        raise InputError(f"the bayes method takes at most {limits.BAYES_CELLS:,} cells. Use fewer.")
    floors = np.array([0.0 if each.sigma else each.least_sigma for each in data])
    sigmas = np.maximum([each.sigma or each.roughness.level for each in data], floors)
    misfit, is_known = Misfit(forward, data, sigmas), all(each.sigma for each in data)
    search = _Search(misfit, Noise(1.0, is_known, (floors / sigmas).min(), misfit.count), controls)
    controls.announce(0, lambda: search.function(np.zeros(misfit.size)))
    stage = search.from_constant()
    if stage.converged and search.reweigh(stage):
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
        misfit.errors,
        search.contradicted_end(stage) if stage.converged else [None] * len(data),
    )
