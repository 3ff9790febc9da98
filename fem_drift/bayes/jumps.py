"""Find the jumps of a drift: add them one at a time, and keep the number that the data favour."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.checks import dense
from fem_drift.bayes.estimate import Band, Jump, most_probable_prior, under_each_prior
from fem_drift.bayes.gauss_newton import ROUGHLY_SETTLED, GaussNewton, Iterate
from fem_drift.bayes.layered import Layered
from fem_drift.bayes.misfit import ProfileMisfit
from fem_drift.bayes.posterior import (
    TYPICAL_WALK,
    Posterior,
    half_width,
    mixed_half_width,
    shares_of,
)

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
#: An arrangement with a smaller share changes no digit of the band.
_LEAST_SHARE = 0.01


class Arrangement(NamedTuple):
    """A fit with some jumps, the linearised problem under each prior, and its evidence."""

    misfit: ProfileMisfit
    shape: Layered
    iterate: Iterate
    candidates: list[Posterior]
    evidence: float


def arrangements(solver: GaussNewton, misfit: ProfileMisfit, smooth: Iterate) -> list[Arrangement]:
    """With no jump, with one, and so on, from the most probable to the least.

    One that has not converged stays in: it may be on the way to the right one.
    """
    model, count = misfit.forward.models[0], misfit.shape.size
    scale = max(TYPICAL_WALK, float(np.ptp(misfit.shape.peclet(smooth.parameters))))
    start = np.insert(smooth.parameters, count, 0)
    found = [_fitted(solver, misfit, Layered(model, np.empty(0), scale), start, smooth.weight)]
    while len(found) <= _MOST_JUMPS and not solver.is_spent:
        best = int(np.argmax([each.evidence for each in found]))
        place = _next_place(found[-1])
        is_hopeless = (
            len(found) > best + 2 and found[-1].evidence < found[best].evidence - _HOPELESS
        )
        if len(found) > best + _PATIENCE or is_hopeless or place is None:
            break
        logger.info("Trying jump %d at x = %.3g", len(found), place)
        shape, iterate = found[-1].shape, found[-1].iterate
        wider = Layered(model, np.r_[shape.origins, place], scale)
        start = np.insert(iterate.parameters, shape.size, np.zeros(wider.size - shape.size))
        found.append(_fitted(solver, misfit, wider, start, _STIFFER * iterate.weight))
    return sorted(found, key=lambda each: -each.evidence)


def _fitted(
    solver: GaussNewton, misfit: ProfileMisfit, shape: Layered, start: Floats, weight: float
) -> Arrangement:
    solver.misfit = misfit = replace(misfit, shape=shape)
    iterate = solver.at(start, misfit.whole_prior(shape.priors[0]), weight)
    for _ in range(_ROUNDS):
        iterate = solver.descend(iterate, ROUGHLY_SETTLED, _STEPS_PER_ROUND)
        iterate = replace(iterate, weight=iterate.posterior.best_weight)
    candidates = under_each_prior(solver, iterate)
    odds = np.array([each.prior.odds for each in candidates])
    evidences = np.log(odds / odds.sum()) + [each.weights.evidence for each in candidates]
    evidence = np.logaddexp.reduce(evidences) - _RELUCTANCE * len(shape.origins)
    edges = np.r_[shape.knots[0], np.sort(shape.positions(iterate.parameters)), shape.knots[-1]]
    is_sound = np.diff(edges).min() > _CLOSEST * shape.space.cell_size / 2
    return Arrangement(misfit, shape, iterate, candidates, evidence if is_sound else -np.inf)


def _next_place(latest: Arrangement) -> float | None:
    """The cell in which the background's step is the most surprising (an auxiliary residual)."""
    knots, iterate = latest.shape.knots, latest.iterate
    surprise = np.abs(dense(iterate).standardised_steps(_STIFFER * iterate.weight))
    middles = (knots[1:] + knots[:-1]) / 2
    taken = np.r_[knots[[0, -1]], latest.shape.positions(iterate.parameters)]
    is_free = np.abs(middles[:, None] - taken).min(axis=1) > _CLOSEST * np.diff(knots)
    return float(middles[np.argmax(surprise * is_free)]) if is_free.any() else None


def settle(solver: GaussNewton, arrangement: Arrangement) -> Arrangement:
    """Converge under its most probable prior."""
    solver.misfit, solver.noise = arrangement.misfit, arrangement.iterate.posterior.noise
    iterate = arrangement.iterate
    for _ in range(2):  # the first choice was made with the jumps where another prior put them
        iterate = most_probable_prior(solver, solver.descend(iterate))
    iterate = solver.finish(iterate)
    return arrangement._replace(iterate=iterate, candidates=under_each_prior(solver, iterate))


def sharpened(band: Band, found: list[Arrangement]) -> Band:
    """The band with the first arrangement's jumps, widened by the others as they are probable."""
    shape, jumps = found[0].shape, _jumps(found[0])
    breaks = np.ravel([jump[:3] for jump in jumps])
    x = np.unique(np.r_[shape.knots, breaks, breaks + shape.space.rounding])
    x = x[(x >= shape.knots[0]) & (x <= shape.knots[-1])]
    drift = _outline(found[0], x)[0]

    shares = np.exp(np.array([each.evidence for each in found]) - found[0].evidence)
    shares, quantile = shares[shares > _LEAST_SHARE], found[0].iterate.posterior.quantile
    drifts, reaches = np.swapaxes([_outline(each, x) for each in found[: len(shares)]], 0, 1)
    reach = mixed_half_width(np.hypot(reaches, quantile * (drifts - drift)), shares)
    lower, upper = drift - reach, drift + reach
    for jump in jumps:  # where it may lie on either side, the band holds both layers
        other = np.where(x > jump.position, -jump.size, jump.size)
        other *= (x > jump.lower) & (x <= jump.upper)
        lower, upper = lower + np.minimum(other, 0), upper + np.maximum(other, 0)

    layout, outline = shape.space.linear, np.array([x, drift, lower, upper])
    functions = {
        name: layout.function(np.interp(layout.points[:, 0], x, values), name)
        for name, values in zip(("drift", "lower", "upper"), outline[1:])
    }
    return replace(band, **functions, jumps=jumps, outline=outline)


def _outline(arrangement: Arrangement, x: Floats) -> tuple[Floats, Floats]:
    """The drift at x and the half-width of its band, with the jumps held in place."""
    shape, centre, candidates = (
        arrangement.shape,
        arrangement.iterate.parameters,
        arrangement.candidates,
    )
    rows = shape.speed * shape.functionals(x, centre)
    drift, rows = arrangement.misfit.constants.rescaled(rows @ centre, rows, centre)
    return drift, half_width(candidates, shares_of(candidates), centre, rows)


def _jumps(arrangement: Arrangement) -> tuple[Jump, ...]:
    shape, parameters, candidates = (
        arrangement.shape,
        arrangement.iterate.parameters,
        arrangement.candidates,
    )
    reach = (
        shape.space.length * half_width(candidates, shares_of(candidates), parameters)[shape.shifts]
    )
    x, sizes = shape.positions(parameters), shape.speed * parameters[shape.sizes]
    sizes *= arrangement.misfit.constants.drift_factor(parameters)
    lower, upper = np.clip([x - reach, x + reach], shape.knots[0], shape.knots[-1])
    return tuple(sorted(Jump(*row) for row in np.column_stack([x, lower, upper, sizes]).tolist()))
