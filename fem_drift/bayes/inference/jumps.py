"""Find the jumps of a drift: add them one at a time, and keep the number that the data favour."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.inference.continuation import most_probable_prior, under_each_prior
from fem_drift.bayes.inference.gauss_newton import ROUGHLY_SETTLED, GaussNewton, Iterate
from fem_drift.bayes.inference.laplace import TYPICAL_SCALE, Laplace
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.parameters.layered import Layered

logger = logging.getLogger(__name__)

_MOST_JUMPS = 12
#: One jump among several may gain nothing by itself. So the search goes on past its best, for so
#: many jumps or until the log evidence has fallen by so much.
_PATIENCE, _HOPELESS = 5, 9.0
#: The weight settles in this many rounds, well enough to compare arrangements.
_ROUNDS = 3
#: A true jump settles in two to five steps. A needless one may wander for ever.
_STEPS_PER_ROUND = 6
#: The log odds against each further jump, before the data are seen.
_RELUCTANCE = 1.0
#: A new jump is sought, and first fitted, under a prior this much stiffer, which cannot mimic it.
_STIFFER = 10.0
#: Jumps closer than this many cells to each other, or to an end, are one cell's drift.
_CLOSEST = 2.0


class Arrangement(NamedTuple):
    """A fit with some jumps, the linearised problem under each prior, and its log evidence."""

    problem: InverseProblem
    shape: Layered
    iterate: Iterate
    candidates: list[Laplace]
    evidence: float


def arrangements(solver: GaussNewton, smooth: Iterate) -> list[Arrangement]:
    """Fit no jump, one, and so on, and leave the solver on the problem that the data favour.

    Returns:
        The fits from the most probable to the least, or none if the smooth drift wins. One that
        has not converged stays in: it may be on the way to the right one.
    """
    problem, noise, parameters = solver.problem, solver.noise, solver.problem.parameters
    model, walls = parameters.context.models[0], solver.settings.constraints.closed
    scale = max(TYPICAL_SCALE, float(np.ptp(parameters.drift(smooth.theta))))
    found = [_fitted(solver, Layered(model, walls, np.empty(0), scale), smooth, smooth.weight)]
    while len(found) <= _MOST_JUMPS and not solver.is_spent:
        best, latest = int(np.argmax([each.evidence for each in found])), found[-1]
        is_hopeless = len(found) > best + 2 and latest.evidence < found[best].evidence - _HOPELESS
        if len(found) > best + _PATIENCE or is_hopeless or (place := _next_place(latest)) is None:
            break
        logger.info("Trying jump %d at x = %.3g", len(found), place)
        wider = Layered(model, walls, np.r_[latest.shape.origins, place], scale)
        found.append(_fitted(solver, wider, latest.iterate, _STIFFER * latest.iterate.weight))
    first, *others = sorted(found, key=lambda each: -each.evidence)
    if not len(first.shape.origins):
        solver.problem, solver.noise = problem, noise
        return []
    solver.problem, solver.noise, iterate = (
        first.problem,
        first.iterate.laplace.noise,
        first.iterate,
    )
    for _ in range(2):  # the first choice was made with the jumps where another prior put them
        iterate = most_probable_prior(solver, solver.descend(iterate))
    iterate = solver.finish(iterate)
    return [first._replace(iterate=iterate, candidates=under_each_prior(solver, iterate)), *others]


def _fitted(solver: GaussNewton, shape: Layered, before: Iterate, weight: float) -> Arrangement:
    problem = solver.problem.with_blocks(shape=shape)
    start = problem.parameters.carried(solver.problem.parameters, before.theta)
    solver.problem = problem
    iterate = solver.at(start, problem.parameters.priors[0], weight)
    for _ in range(_ROUNDS):
        iterate = solver.descend(iterate, ROUGHLY_SETTLED, _STEPS_PER_ROUND)
        iterate = replace(iterate, weight=iterate.laplace.best_weight)
    candidates = under_each_prior(solver, iterate)
    odds = np.array([each.prior.odds for each in candidates])
    evidences = np.log(odds / odds.sum()) + [each.weights.evidence for each in candidates]
    evidence = np.logaddexp.reduce(evidences) - _RELUCTANCE * len(shape.origins)
    positions = shape.positions(problem.parameters.drift(iterate.theta))
    edges = np.r_[shape.knots[0], np.sort(positions), shape.knots[-1]]
    is_sound = np.diff(edges).min() > _CLOSEST * shape.space.cell_size / 2
    return Arrangement(problem, shape, iterate, candidates, evidence if is_sound else -np.inf)


def _next_place(latest: Arrangement) -> float | None:
    """Find the cell in which the background's step is the most surprising."""
    knots, theta = latest.shape.knots, latest.iterate.theta
    steps = np.diff(np.eye(len(knots), len(theta)), axis=0)
    surprise = _auxiliary_residuals(latest.iterate.laplace, _STIFFER * latest.iterate.weight, steps)
    middles = (knots[1:] + knots[:-1]) / 2
    taken = np.r_[knots[[0, -1]], latest.shape.positions(latest.problem.parameters.drift(theta))]
    is_free = np.abs(middles[:, None] - taken).min(axis=1) > _CLOSEST * np.diff(knots)
    return float(middles[np.argmax(np.abs(surprise) * is_free)]) if is_free.any() else None


def _auxiliary_residuals(laplace: Laplace, weight: float, rows: Floats) -> Floats:
    """Divide functionals of the optimum by their scatter under the prior (Harvey and Koopman)."""
    drift = laplace.prior.of_drift or laplace.prior
    before = ((rows[:, : drift.scaled.shape[1]] @ drift.modes[1]) ** 2).sum(axis=1) / weight
    after = np.einsum("rp,pr->r", rows, laplace.solve(weight, rows.T))
    return rows @ laplace.optimum(weight) / np.sqrt(np.maximum(before - after, 1e-10 * before))
