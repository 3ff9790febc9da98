"""The band of the drift, and the intervals of its mean and of the unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats
from fem_drift.bayes.inference.laplace import NORMAL_QUANTILE, Functionals, mixed_half_width
from fem_drift.bayes.inference.posterior import Posterior
from fem_drift.bayes.parameters.along import AlongLine
from fem_drift.bayes.parameters.block import Block
from fem_drift.bayes.parameters.shapes import Jump
from fem_drift.discrete.space import Space

#: Posteriors for different numbers of jumps, the most probable first, each with its odds.
Mixture = Sequence[tuple[Posterior, float]]


class Interval(NamedTuple):
    """A value with its 95% interval."""

    value: float
    lower: float
    upper: float


class FittedConstant(NamedTuple):
    """An unknown after the fit.

    Attributes:
        lower, upper: The ends of its 95% interval.
        stated: The centre of its prior.
        distance: How far it has moved from there, in the prior's standard deviations.
        left: Its standard deviation as a share of the prior's.
        correlations: With each unknown, and last with the mean drift.
    """

    value: float
    lower: float
    upper: float
    stated: float
    distance: float
    left: float
    correlations: Floats


@dataclass(frozen=True)
class Band:
    """A drift with its pointwise 95% band.

    Attributes:
        space: Where they live: on the problem's mesh, or on one of the time span.
        mean: On an interval, that of the drift.
        factor: If the drift is a factor times something known, the mean of that factor.
        factor_outline: If that varies on an interval, rows of knots, of it and of its band's ends.
        prior_weight: α, for a drift that varies.
        resolution: The width of the smallest feature that can show.
        outline: With jumps, which no ``Function`` keeps sharp: rows of x, the drift and the ends of
            the band, linear between their entries.
        saturation: In 2-D and 3-D, the share of the drift's modes that the data determine.
    """

    space: Space
    drift: fem.Function
    lower: fem.Function
    upper: fem.Function
    mean: Interval | None
    factor: Interval | None
    factor_outline: Floats | None
    unknowns: dict[str, FittedConstant]
    prior_weight: float | None
    resolution: float
    jumps: tuple[Jump, ...]
    outline: Floats | None
    saturation: float


def band_of(mixture: Mixture) -> Band:
    """Summarise a posterior. The first of the mixture is the centre, and the others widen it."""
    posterior = mixture[0][0]
    parameters, iterate = posterior.parameters, posterior.iterate
    shape, values = parameters.shape, parameters.drift(posterior.theta)
    jumps = shape.jumps(values, lambda own: posterior.half_widths(posterior.unit_rows(own)))
    factor = parameters.drift_factor(posterior.theta)
    jumps = [each._replace(size=factor * each.size) for each in jumps]
    points, outline = _outline(mixture, jumps)
    space, is_line = shape.drift_space, shape.drift_space.dimension == 1
    mean, unknowns = _mean_and_unknowns(posterior)
    of_factor = Interval(*np.divide(mean, shape.strength).tolist()) if shape.strength else None
    factor_outline = None
    if isinstance(shape, AlongLine):
        mean = Interval(
            *_of_rows(posterior, shape.speed * shape.mean_of_product(values)[None])[:, 0].tolist()
        )
        if shape.size > 1:
            rows = shape.factor.rows(shape.knots, values) / shape.strength
            factor_outline = np.vstack([shape.knots, _of_rows(posterior, rows)])
    freedom = iterate.laplace.freedom(iterate.weight)
    weight = iterate.weight / (iterate.laplace.sigma(iterate.weight) * shape.speed) ** 2
    drift, lower, upper = map(shape.function, [points] * 3, outline, ("drift", "lower", "upper"))
    return Band(
        space=space,
        drift=drift,
        lower=lower,
        upper=upper,
        mean=mean if is_line else None,
        factor=of_factor,
        factor_outline=factor_outline,
        unknowns=unknowns,
        prior_weight=weight * space.length**is_line
        if parameters.priors[0].scaled.shape[0]
        else None,
        resolution=(space.volume / (1 + freedom / shape.components)) ** (1 / space.dimension),
        jumps=tuple(jumps),
        outline=np.vstack([points, outline]) if jumps else None,
        saturation=0.0 if is_line else freedom / shape.size,
    )


def _of_rows(posterior: Posterior, rows: Functionals) -> Floats:
    """Return some linear functions of the drift's parameters, and the ends of their intervals."""
    parameters, theta = posterior.parameters, posterior.theta
    values, rows = parameters.scaled(theta, rows @ parameters.drift(theta), rows)
    return values + np.outer([0, -1, 1], posterior.half_widths(rows))


def _outline(mixture: Mixture, jumps: Sequence[Jump]) -> tuple[np.ndarray, Floats]:
    """Return the shape's points, and rows of the drift and the ends of its band there."""
    best = mixture[0][0]
    shape = best.parameters.shape
    x = shape.points(best.parameters.drift(best.theta))
    if jumps:
        ends = np.ravel([(each.lower, each.upper) for each in jumps])
        x = np.unique(np.r_[x, ends, ends + shape.space.rounding].clip(x[0], shape.knots[-1]))
    drifts, half_widths = np.swapaxes([each.drift_at(x) for each, _ in mixture], 0, 1)
    half_widths = np.hypot(half_widths, best.quantile * (drifts - drifts[0]))
    half_width = mixed_half_width(half_widths, np.array([odds for _, odds in mixture]))
    outline = drifts[0] + np.outer([0, -1, 1], half_width)
    for jump in jumps:  # where it may lie on either side, the band holds both layers
        other = np.where(x > jump.position, -jump.size, jump.size)
        other *= (x > jump.lower) & (x <= jump.upper)
        outline[1:] += np.minimum(other, 0), np.maximum(other, 0)
    return x, outline


def block_intervals(posterior: Posterior, block: Block, deviations: Floats) -> Floats:
    """Return the value, and the ends of the 95% interval, of each parameter of a block, as rows."""
    values = posterior.theta[posterior.parameters.columns[block]]
    # The doubt about σ must not widen an interval beyond the prior's own.
    half_widths = np.minimum(posterior.quantile * deviations, NORMAL_QUANTILE)
    return np.transpose([block.transform(values + side * half_widths) for side in (0, -1, 1)])


def _mean_and_unknowns(posterior: Posterior) -> tuple[Interval, dict[str, FittedConstant]]:
    parameters, theta = posterior.parameters, posterior.theta
    shape, values = parameters.shape, parameters.drift(theta)
    mean, by_all = parameters.scaled(
        theta, np.array([shape.mean(values)]), shape.averaging(values)[None]
    )
    blocks = [block for block in parameters.others if block.labels]
    columns = parameters.columns_of(blocks)
    covariance = posterior.covariance(np.vstack([posterior.unit_rows(columns), by_all]))
    deviations = np.sqrt(np.diag(covariance))
    correlations, unknowns = covariance / (np.outer(deviations, deviations) + 1e-300), {}
    for block in blocks:
        own = np.searchsorted(columns, parameters.columns[block])
        table = np.column_stack(
            [
                block_intervals(posterior, block, deviations[own]),
                block.transform(np.zeros(block.size)),
                theta[columns[own]],
                deviations[own],
            ]
        )
        for label, row, k in zip(block.labels, table.tolist(), own):
            unknowns[label] = FittedConstant._make([*row, correlations[k]])
    ends = shape.speed * (mean + posterior.quantile * deviations[-1] * np.array([0, -1, 1]))
    return Interval(*ends.tolist()), unknowns
