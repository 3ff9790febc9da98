"""Find rows that look like measurements but add none: copies, plateaus and interpolations.

Each would pass for proof that the data are free of noise.
"""

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data import noise, polynomials
from fem_drift.data.samples import Block

#: Readings that scatter by this many rounding errors seldom repeat one another by chance.
_FINELY_ROUNDED = 100
#: Readings that usually stay the same over this many samples have errors in a saw-tooth.
_PLATEAU = 3
#: A share that may be an exception to a rule: a stray row, or a knot beside another.
_FEW = 0.1
#: A difference this many times the noise floor marks a knot.
_KNOT = 10
#: The kinks of a few layers are no sign of interpolation.
_FEWEST_KNOTS = 4
#: Above this share of the data's range, a floor that rounding does not explain is real noise.
_FAINT = 1e-5
#: The 20th percentile of |e|/σ for Gaussian e. Most windows may straddle a knot.
_FIRST_QUINTILE = 0.2533


def without_copies(block: Block) -> Block:
    """Drop the rows of sorted samples that repeat another one digit for digit."""
    is_replicate = np.all(block.x[1:] == block.x[:-1], axis=1)
    is_copy = is_replicate & (block.y[1:] == block.y[:-1])
    if not is_copy.any():
        return block
    # Coarse readings agree by chance, and then each of them counts.
    steps = np.abs(np.diff(block.y))[is_replicate & ~is_copy]
    is_chance = len(steps) > _FEW * is_copy.sum() and (
        np.median(steps) < _FINELY_ROUNDED * noise.rounding_of(block)
    )
    return block if is_chance else block.take(np.r_[True, ~is_copy])


def thinned(block: Block) -> Block | None:
    """Recover the few readings behind many sorted samples on a line, if there are such."""
    x = block.x[:, 0]
    if block.sigma is not None or len(x) < 10 * _FEWEST_KNOTS or not np.all(np.diff(x) > 0):
        return None
    return _middles_of_plateaus(x, block.y) or _sensors(block)


def _middles_of_plateaus(x: Floats, y: Floats) -> Block | None:
    """Keep the middle of each plateau, which is where a coarsely rounded reading is right."""
    changes = np.flatnonzero(np.diff(y))
    if not 2 * _FEWEST_KNOTS <= len(changes) < len(y) - 1 or np.median(np.diff(changes)) < _PLATEAU:
        return None
    edges = (x[changes] + x[changes + 1]) / 2
    # The first and the last plateau are cut short, so their middles are unknown.
    return Block((edges[1:, None] + edges[:-1, None]) / 2, y[changes[1:]], None)


def _sensors(block: Block) -> Block | None:
    """Recover the readings from which the samples were interpolated, if they were.

    The second differences of a linear interpolant vanish between its knots, as do the fourth
    differences of a cubic one.
    """
    x, y = block.x[:, 0], block.y
    rounding = noise.rounding_of(block)
    for order in (2, 4):
        differences = np.abs(noise.differences(x, y, order))
        floor = np.sort(differences)[len(differences) // 5] / _FIRST_QUINTILE
        floor = max(floor, rounding, np.finfo(float).eps * np.abs(y).max())
        if floor > max(2 * rounding, _FAINT * np.ptp(y)):
            continue
        sensors = _knots(x, y, order, np.where(differences > _KNOT * floor, differences, 0), floor)
        # A cubic through exact values, such as a finite element solution, is as good as exact.
        if sensors and not (order == 4 and noise.assess(sensors, np.ptp(x), 0).is_clean):
            return sensors
    return None


def _knots(x: Floats, y: Floats, order: int, differences: Floats, floor: float) -> Block | None:
    """Find the ends and the knots, if polynomials fit between them to within the floor.

    Args:
        differences: Their size in each window of ``order + 1`` samples; zero if negligible.
    """
    starts, stops = np.flatnonzero(np.diff(np.r_[0, differences > 0, 0])).reshape(-1, 2).T
    # A knot lies inside ``order`` windows at most. An outlier shows in one more.
    if len(starts) < _FEWEST_KNOTS or np.mean(stops - starts > order) > _FEW:
        return None
    # Readings in steps lie on straight lines too, but all their kinks are of one size.
    sizes = differences[differences > 0]
    if np.mean(np.abs(sizes / np.median(sizes) - 1) < _FEW) > 1 / 2:
        return None
    centres = np.convolve(x[1:-1], np.ones(order - 1) / (order - 1), "valid")
    knots = np.add.reduceat(differences * centres, starts) / np.add.reduceat(differences, starts)
    values, is_polynomial = [], []
    for knot, first, last in zip(knots, np.r_[0, stops[:-1]], starts + order - 1):
        nodes = np.unique(np.linspace(first, last, order).round().astype(int))
        at = np.r_[x[first : last + 1], knot][:, None]
        piece = polynomials.on_grid([x[nodes]], y[nodes], at, order - 1)
        is_polynomial.append(np.abs(piece[:-1] - y[first : last + 1]).max() <= _KNOT * floor)
        values.append(piece[-1])
    if np.mean(is_polynomial) < 1 - 2 * _FEW:  # a knot too faint to find spoils its own piece only
        return None
    readings = np.where(is_polynomial, values, np.interp(knots, x, y))
    return Block(np.r_[x[0], knots, x[-1]][:, None], np.r_[y[0], readings, y[-1]], None)
