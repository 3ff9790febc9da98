"""Estimate the samples' noise from their roughness alone, without any model."""

from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data import polynomials
from fem_drift.data.samples import Block

#: Enough for a median that is good to about 6%.
_MOST_WINDOWS = 400
#: The positions that an eighth difference needs, and those below which a median of overlapping
#: windows is often far too low.
_FEWEST_FOR_EIGHTH, _FEWEST_FOR_MEDIAN = 9, 60
#: By dimension: well over the terms of a polynomial of degree six.
_FEWEST_FOR_SEXTICS = {2: 70, 3: 220}
#: Noise is the same at every order. Differences that fall so fast from one to the next, on a line
#: and on a mesh, are still the profile's, as long as they end below a faint share of its range.
_FALL, _STEEP_FALL, _FAINT = 0.3, 0.1, 1e-5
#: The relative errors that a few operations in double precision leave.
_LOST_IN_VALUES, _LOST_IN_POSITIONS = 1e-12, 1e-15
#: An error of this share in a second derivative shows in no drift.
_HARMLESS = 1e-6
#: An exact profile may be level here and there, but not again and again.
_FEWEST_STEPS = 3
#: Exact data on a grid repeat too, but local polynomials miss them by far less than this share of
#: the spacing of their values.
_OFF_THE_STEPS = 0.02
QUARTILE = 0.6745  # the median of |e|/σ for Gaussian e


class Roughness(NamedTuple):
    """The samples' scatter.

    Attributes:
        level: An estimate of σ. With few samples the profile's own curvature raises it.
        rounding: The part of it that few decimals or a sensor's steps explain.
        is_clean: Whether interpolation serves better than smoothing.
    """

    level: float
    rounding: float
    is_clean: bool


def merge_replicates(block: Block) -> tuple[Floats, Floats, float]:
    """Return the distinct positions on a line, their mean values, and the scatter about those."""
    x = block.x[:, 0]
    group = np.cumsum(np.r_[0, x[1:] != x[:-1]])
    if group[-1] == len(x) - 1:
        return x, block.y, 0.0
    means = np.bincount(group, block.y) / np.bincount(group)
    scatter = np.sqrt(((block.y - means[group]) ** 2).sum() / (len(x) - len(means)))
    return x[np.r_[True, np.diff(group) > 0]], means, float(scatter)


def assess(block: Block, length: float, cell_size: float) -> Roughness:
    """Estimate the noise of samples, sorted if on a line, for use on a mesh of this cell size."""
    dimension, spread, rounding = block.x.shape[1], float(np.ptp(block.y)), rounding_of(block)
    if dimension == 1:
        x, y, scatter = merge_replicates(block)
        count = len(x)
        if count < _FEWEST_FOR_EIGHTH:
            level = min((_scatter(x, y, k, robust=False) for k in (2, 3) if k < count), default=0.0)
            return Roughness(max(level, scatter, rounding), rounding, False)
        trend = [max(_scatter(x, y, order), scatter, rounding) for order in (4, 6, 8)]
        level = min(trend)
        if count < _FEWEST_FOR_MEDIAN:
            level = min(_scatter(x, y, order, robust=False) for order in (2, 3, 4))
            level = max(level, scatter, rounding)
        is_falling = trend[2] < _FALL * trend[1] < _FALL**2 * trend[0]
    else:
        count = len(block.y)
        centres = block.x[:: max(1, count // 41)]
        fits = [polynomials.scattered(block.x, block.y, centres, degree) for degree in (4, 6)]
        step = _usual_step(block.y)
        if fits[0].residuals.max() > _OFF_THE_STEPS * step:
            rounding = max(rounding, step / np.sqrt(12))
        trend = [max(float(np.median(fit.residuals)), rounding) for fit in fits]
        if count < _FEWEST_FOR_SEXTICS[dimension]:
            plane = polynomials.scattered(block.x, block.y, centres, 2)
            return Roughness(max(float(np.median(plane.residuals)), rounding), rounding, False)
        level, is_falling = min(trend), trend[1] < _STEEP_FALL * trend[0]
    spacing = max(cell_size / length, count ** (-1 / dimension))
    is_clean = (
        # Nothing but floating point, in the values or the positions.
        trend[-1]
        <= _LOST_IN_VALUES * np.abs(block.y).max()
        + _LOST_IN_POSITIONS * np.abs(block.x).max() * spread / length
        # Too little to show in a second derivative.
        or trend[-1] <= _HARMLESS * spread * spacing**2
        # Still the profile, since noise would be the same at every order.
        or (is_falling and trend[-1] <= _FAINT * spread)
    )
    return Roughness(min(level, trend[-1]) if is_clean else level, rounding, bool(is_clean))


def rounding_of(block: Block) -> float:
    """Estimate the σ of the errors that few decimals, or on a line the steps of a sensor, leave."""
    step = 0.0
    if block.x.shape[1] == 1:
        steps = np.abs(np.diff(block.y))
        is_level = (steps == 0) & (np.diff(block.x[:, 0]) > 0)
        if np.sum(is_level[:-1] & (steps[1:] > 0)) >= _FEWEST_STEPS:
            step = steps[steps > 0].min()
    return max(_decimal_rounding(block.y), step / np.sqrt(12))


def _usual_step(values: Floats) -> float:
    """Find the spacing of a sensor's levels, if there are so few that the values repeat."""
    levels = np.unique(values)
    return float(np.median(np.diff(levels))) if 2 < len(levels) < len(values) / 2 else 0.0


def _decimal_rounding(values: Floats) -> float:
    """Find the σ of rounding, if all values have at most twelve digits and the same last place."""
    values = values[:: max(1, len(values) // 200)]
    largest = np.abs(values).max()
    if largest == 0:
        return 0.0
    places = 10.0 ** (np.floor(np.log10(largest)) - np.arange(12))
    multiples = values / places[:, None]
    is_whole = np.abs(multiples - multiples.round()) <= 1e-15 * np.abs(multiples) + 1e-9
    fitting = places[is_whole.all(axis=1)]
    return float(fitting[0] / np.sqrt(12)) if len(fitting) else 0.0


def differences(x: Floats, y: Floats, order: int, stride: int = 1) -> Floats:
    """Take divided differences in windows ``stride`` apart, scaled so that noise keeps its σ."""
    windows = np.arange(order + 1)[:, None] + np.arange(0, len(x) - order, stride)
    at, values = x.take(windows), y.take(windows)
    at = (at - at[0]) / (at[-1] - at[0])
    products = np.ones(at.shape)
    for shift in range(1, order + 1):
        gaps = at[shift:] - at[:-shift]
        products[shift:] *= gaps
        products[:-shift] *= gaps
    products[-2::-2] *= -1  # each later point's gap is negative
    return ((values - values[0]) / products).sum(axis=0) / np.sqrt((1 / products**2).sum(axis=0))


def _scatter(x: Floats, y: Floats, order: int, robust: bool = True) -> float:
    """Estimate σ from the differences of one order."""
    sizes = np.abs(differences(x, y, order, -(-(len(x) - order) // _MOST_WINDOWS)))
    return float(
        np.sort(sizes)[len(sizes) // 2] / QUARTILE if robust else np.sqrt(np.mean(sizes**2))
    )
