"""The search: from a constant drift, by continuation in the prior's weight, to the best weight.

Starting from a rough drift and choosing the weight anew at each step fails on measured profiles,
which never quite fit the model: σ collapses, or the steps cycle.
"""

import contextlib
import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.inference.gauss_newton import ROUGHLY_SETTLED, SETTLED, GaussNewton, Iterate
from fem_drift.bayes.inference.laplace import Laplace, shares_of
from fem_drift.bayes.parameters.priors import Prior
from fem_drift.bayes.parameters.vector import Parameters
from fem_drift.errors import SolveError

logger = logging.getLogger(__name__)

#: In log μ: the longest stride from which Gauss-Newton converged on all measured profiles.
_LONGEST_STRIDE = np.log(30)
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
    """The outcome of a search.

    Attributes:
        iterate: Where it ended.
        hit_limit: Whether it ended because the data ask for an implausible drift.
        stops: The fits on the way, from stiff to flexible.
    """

    iterate: Iterate
    hit_limit: bool
    stops: list[Iterate]


def search(solver: GaussNewton) -> Found:
    """Find the drift; if a series has flaws to be fitted, first without any nonlinear block.

    Those are dear to differentiate, and would strain to make up for the stiff drifts on the way.
    """
    whole, parameters = solver.problem, solver.problem.parameters
    if not (parameters.has_flaws and parameters.context.series):
        return _search(solver)
    plain = [block for block in parameters.others if block.is_linear]
    fewer = Parameters(parameters.context, parameters.shape, plain)
    solver.use(replace(whole, parameters=fewer))
    iterate = _search(solver).iterate
    solver.use(whole)
    return resume(solver, iterate, parameters.carried(fewer, iterate.theta))


def _search(solver: GaussNewton) -> Found:
    """Fit a constant drift, or start from the guess, and then loosen the prior."""
    parameters, guess = solver.problem.parameters, solver.settings.guess
    prior, start = parameters.priors[0], np.zeros(parameters.size)
    if guess is not None:
        start = parameters.from_drift(parameters.shape.nearest(guess))
    elif others := [*map(parameters.from_drift, parameters.shape.suggestions())]:
        start = min([start, *others], key=solver.problem.squares)
    if guess is not None or start.any():
        return follow(solver, _descend_from(solver, start, prior))
    stiff = solver.descend(_unstrained(solver, solver.at(start, prior)), ROUGHLY_SETTLED)
    if prior.has_level:
        for better in _other_basins(solver, stiff) if _is_poor(solver, stiff) else ():
            stiff = solver.descend(_unstrained(solver, solver.at(better, prior)), ROUGHLY_SETTLED)
        return follow(solver, stiff)
    # This prior's stiffest drift is zero, whose poor fit says nothing of the basin.
    found = follow(solver, stiff)
    point = found.iterate.laplace.linearisation
    is_noise = point.squares + solver.noise.floor < _NOISY_FIT * solver.noise.count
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
    """Descend at a weight that calls the start typical, lest the first steps flatten it."""
    iterate = solver.at(start, prior)
    weight = min(iterate.weight, iterate.laplace.weight_for(start))
    return solver.descend(replace(iterate, weight=weight), ROUGHLY_SETTLED)


def _is_uniform_flow(prior: Prior) -> bool:
    return not (prior.has_level or prior.scaled.shape[0])


def _is_poor(solver: GaussNewton, iterate: Iterate) -> bool:
    is_close = iterate.laplace.linearisation.squares < _POOR_FIT * solver.problem.signal
    return not (is_close or solver.is_spent)


def _merit(iterate: Iterate) -> tuple[bool, float]:
    return iterate.converged, iterate.laplace.evidence(iterate.weight)


def _unstrained(solver: GaussNewton, iterate: Iterate) -> Iterate:
    """Lower the weight until the unknowns need not make up for a drift that is held too stiff.

    They would else run far out of their priors, and crawl back along a curved valley.
    """
    laplace, weight, own = iterate.laplace, iterate.weight, solver.problem.parameters.nonlinear
    if not len(own):
        return iterate
    goal = laplace.outlook(laplace.best_weight)[own]
    while weight > laplace.best_weight:
        if np.abs(laplace.outlook(weight)[own] - goal).max() <= _MOST_STRAIN:
            break
        weight = max(weight / 3, laplace.best_weight)
    return replace(iterate, weight=weight)


def _other_basins(solver: GaussNewton, iterate: Iterate) -> list[Floats]:
    """Find a simple drift that beats a poor local minimum; for a uniform flow, a few."""
    problem, prior, scanned = solver.problem, iterate.laplace.prior, []
    for trial in map(problem.parameters.from_drift, problem.parameters.shape.starts()):
        with contextlib.suppress(SolveError):
            scanned.append((problem.squares(trial), trial))
    scanned.sort(key=lambda each: each[0])
    if _is_uniform_flow(prior):
        return [trial for _, trial in scanned[:_UNIFORM_STARTS]]
    return [
        trial for squares, trial in scanned[:1] if squares < iterate.laplace.linearisation.squares
    ]


def _is_near_best(parameters: Parameters, iterate: Iterate) -> bool:
    """Tell whether the best weight changes the parameters so little that it needs no stop."""
    step = iterate.laplace.outlook(iterate.laplace.best_weight) - iterate.theta
    changes = np.r_[_peclet(parameters, step), step[parameters.columns_of(parameters.others)]]
    return bool(np.abs(changes).max() < _NEARLY_LINEAR)


def _peclet(parameters: Parameters, theta: Floats) -> Floats:
    return parameters.shape.peclet(parameters.drift(theta))


def resume(solver: GaussNewton, before: Iterate, theta: Floats) -> Found:
    """Go on at θ in a slightly different problem, with the scale τ of an earlier fit's prior."""
    scale_variance = before.laplace.sigma(before.weight) ** 2 / before.weight
    iterate = solver.at(theta, solver.problem.parameters.priors[0], 1 / scale_variance)
    iterate = replace(iterate, weight=solver.noise.sigma**2 / scale_variance)
    return follow(solver, solver.descend(iterate, ROUGHLY_SETTLED))


def follow(solver: GaussNewton, iterate: Iterate) -> Found:
    """Move the weight towards what the data favour, converging at each stop."""
    parameters = solver.problem.parameters
    stride, heading, stops = _LONGEST_STRIDE, 0.0, [iterate]
    most = max(_MOST_PECLET, 3 * abs(_peclet(parameters, iterate.theta).mean()))
    while not solver.is_spent:
        wanted = np.log(iterate.laplace.best_weight / iterate.weight)
        if wanted * heading < 0 or len(stops) > _MOST_STOPS:
            stride = min(stride, abs(heading)) / 2
        is_there = min(abs(wanted), stride) < iterate.laplace.shortest_stride
        if is_there or not iterate.laplace.prior.scaled.shape[0]:
            final = solver.descend(iterate)
            if final.converged or solver.is_spent or not (len(stops) > 1 and iterate.converged):
                return Found(final, False, stops)
            return Found(iterate, True, stops)  # a drift that chases model error never settles
        is_near = stride == _LONGEST_STRIDE and _is_near_best(parameters, iterate)
        heading = float(wanted if is_near else np.clip(wanted, -stride, stride))
        settled = ROUGHLY_SETTLED if abs(wanted) > 1 else 10 * SETTLED
        iterate = _unstrained(solver, replace(iterate, weight=iterate.weight * np.exp(heading)))
        iterate = solver.descend(iterate, settled)
        if not iterate.converged or np.ptp(_peclet(parameters, iterate.theta)) > most:
            break
        stops.append(iterate)
    if solver.is_spent:
        return Found(replace(iterate, converged=False), False, stops)
    best = max(stops, key=lambda each: each.laplace.evidence(each.weight))
    final = solver.descend(best)
    return Found(final if final.converged or solver.is_spent else best, True, stops)


def under_each_prior(solver: GaussNewton, iterate: Iterate) -> list[Laplace]:
    """Return the linearised problem under each of the candidate priors."""
    point, priors = iterate.laplace.linearisation, solver.problem.parameters.priors
    return [point.under(prior, solver.noise, iterate.weight) for prior in priors]


def most_probable_prior(solver: GaussNewton, iterate: Iterate) -> Iterate:
    """Move to the candidate prior that the data favour, if Gauss-Newton converges there."""
    candidates = under_each_prior(solver, iterate)
    shares = shares_of(candidates)
    logger.info("Shares of the candidate priors: %s", shares.round(3))
    best = candidates[int(shares.argmax())]
    if best is candidates[0]:
        return iterate
    moved = solver.descend(Iterate(best, best.best_weight))
    return moved if moved.converged else iterate
