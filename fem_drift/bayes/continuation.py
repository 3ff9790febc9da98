"""The search: from a constant drift, by continuation in the prior's weight, to the best weight.

Starting from a rough drift and choosing the weight anew at each step fails on measured profiles,
which never quite fit the model: σ collapses, or the steps cycle.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.gauss_newton import ROUGHLY_SETTLED, SETTLED, GaussNewton, Iterate
from fem_drift.bayes.priors import Prior
from fem_drift.bayes.shapes import Shape
from fem_drift.errors import SolveError

#: In log μ: the longest stride from which Gauss-Newton converged on all measured profiles, and one
#: too short to change the drift.
_LONGEST_STRIDE, _SHORTEST_STRIDE = np.log(30), 0.05
#: The state depends exponentially on the Péclet number, so nearly linearly within this.
_NEARLY_LINEAR = 1.0
#: After this many stops the strides halve, so that the search ends.
_MOST_STOPS = 30
#: A drift that varies by more than this Péclet number, and thrice its mean, fits a faulty model.
_MOST_PECLET = 200.0
#: A constant drift that leaves this share of the data's variance may lie in the wrong basin.
_POOR_FIT = 0.01
#: How far a stop may pull an unknown from where it will end, in its prior's standard deviations.
_MOST_STRAIN = 1.0
#: A fit that leaves less than this many times the variance of the noise does not.
_NOISY_FIT = 4.0
#: A uniform flow is cheap to fit, so it starts from this many of the scan's drifts. With sparse
#: sensors, the flank of the right basin fits no better than a drift that misses them all.
_UNIFORM_STARTS = 8


class Found(NamedTuple):
    """Where the search ended, whether that was for an implausible drift ahead, and its stops."""

    iterate: Iterate
    hit_limit: bool
    stops: list[Iterate]


def search(solver: GaussNewton) -> Found:
    """Fit a constant drift, or start from the guess, and then loosen the prior."""
    misfit, guess = solver.misfit, solver.settings.guess
    prior, start = misfit.whole_prior(misfit.shape.priors[0]), np.zeros(misfit.size)
    misfit.constants.require_gradual(misfit.squares, start)
    if guess is not None:
        start[: misfit.shape.size] = misfit.shape.nearest(guess)
        return follow(solver, _descend_from(solver, start, prior))
    stiff = solver.descend(_unstrained(solver, solver.at(start, prior)), ROUGHLY_SETTLED)
    if prior.has_level:
        for better in _other_basins(solver, stiff) if _is_poor(solver, stiff) else ():
            stiff = solver.descend(_unstrained(solver, solver.at(better, prior)), ROUGHLY_SETTLED)
        return follow(solver, stiff)
    # This prior's stiffest drift is zero, whose poor fit says nothing of the basin.
    found = follow(solver, stiff)
    point = found.iterate.posterior.point
    is_noise = point.squares + point.floor < _NOISY_FIT * solver.noise.count
    # Sparse samples overstate their noise, so a uniform flow is not let off by it.
    if (is_noise and not _is_uniform_flow(prior)) or not _is_poor(solver, found.iterate):
        return found
    for start in _other_basins(solver, stiff):
        noise, other = solver.noise, follow(solver, _descend_from(solver, start, prior))
        if _merit(other.iterate) > _merit(found.iterate):
            found = other
        else:
            solver.noise = noise
        if not _is_poor(solver, found.iterate):
            break
    return found


def _descend_from(solver: GaussNewton, start: Floats, prior: Prior) -> Iterate:
    """At a weight that calls the start typical, so that the first steps do not flatten it."""
    iterate = solver.at(start, prior)
    weight = min(iterate.weight, iterate.posterior.weight_for(start))
    return solver.descend(replace(iterate, weight=weight), ROUGHLY_SETTLED)


def _is_uniform_flow(prior: Prior) -> bool:
    return not (prior.has_level or prior.walk.shape[0])


def _is_poor(solver: GaussNewton, iterate: Iterate) -> bool:
    is_close = iterate.posterior.point.squares < _POOR_FIT * solver.misfit.signal
    return not (is_close or solver.is_spent)


def _merit(iterate: Iterate) -> tuple[bool, float]:
    return iterate.converged, iterate.posterior.evidence(iterate.weight)


def _unstrained(solver: GaussNewton, iterate: Iterate) -> Iterate:
    """Lower the weight until the unknowns need not make up for a drift that is held too stiff.

    They would else run far out of their priors, and crawl back along a curved valley.
    """
    posterior, weight, own = iterate.posterior, iterate.weight, solver.misfit.constants.own
    if not len(solver.misfit.constants):
        return iterate
    goal = own(posterior.optimum(posterior.best_weight))
    while weight > posterior.best_weight:
        if np.abs(own(posterior.optimum(weight)) - goal).max() <= _MOST_STRAIN:
            break
        weight = max(weight / 3, posterior.best_weight)
    return replace(iterate, weight=weight)


def _other_basins(solver: GaussNewton, iterate: Iterate) -> list[Floats]:
    """A simple drift that fits better than a poor local minimum; for a uniform flow, a few."""
    misfit, prior, scanned = solver.misfit, iterate.posterior.prior, []
    for start in misfit.shape.starts():
        trial = np.pad(start, (0, misfit.size - len(start)))
        with contextlib.suppress(SolveError):
            scanned.append((misfit.squares(trial), trial))
    scanned.sort(key=lambda each: each[0])
    if _is_uniform_flow(prior):
        return [trial for _, trial in scanned[:_UNIFORM_STARTS]]
    return [trial for squares, trial in scanned[:1] if squares < iterate.posterior.point.squares]


def _is_near_best(shape: Shape, iterate: Iterate) -> bool:
    """Whether the best weight changes the parameters so little that no stop is needed before it."""
    step = iterate.posterior.optimum(iterate.posterior.best_weight) - iterate.parameters
    changes = np.r_[shape.peclet(step).ravel(), step[shape.size :]]
    return bool(np.abs(changes).max() < _NEARLY_LINEAR)


def follow(solver: GaussNewton, iterate: Iterate) -> Found:
    """Move the weight towards what the data favour, converging at each stop."""
    shape = solver.misfit.shape
    stride, heading, stops = _LONGEST_STRIDE, 0.0, [iterate]
    most = max(_MOST_PECLET, 3 * abs(shape.peclet(iterate.parameters).mean()))
    while not solver.is_spent:
        wanted = np.log(iterate.posterior.best_weight / iterate.weight)
        if wanted * heading < 0 or len(stops) > _MOST_STOPS:
            stride = min(stride, abs(heading)) / 2
        if min(abs(wanted), stride) < _SHORTEST_STRIDE or not iterate.posterior.prior.walk.shape[0]:
            return Found(solver.descend(iterate), False, stops)
        is_near = stride == _LONGEST_STRIDE and _is_near_best(shape, iterate)
        heading = float(wanted if is_near else np.clip(wanted, -stride, stride))
        settled = ROUGHLY_SETTLED if abs(wanted) > 1 else 10 * SETTLED
        iterate = _unstrained(solver, replace(iterate, weight=iterate.weight * np.exp(heading)))
        iterate = solver.descend(iterate, settled)
        if not iterate.converged or np.ptp(shape.peclet(iterate.parameters)) > most:
            break
        stops.append(iterate)
    if solver.is_spent:
        return Found(replace(iterate, converged=False), False, stops)
    best = max(stops, key=lambda each: each.posterior.evidence(each.weight))
    return Found(solver.descend(best), True, stops)
