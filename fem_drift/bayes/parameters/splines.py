"""Cubic B-splines on an even grid in one or more dimensions, and Matérn priors on them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices, Mask

#: The four splines on a cell, as (power of the local coordinate, spline).
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
#: A spline overlaps this many others on either side.
OVERLAP = 3


def cubics(x: Floats, cells: int, derivative: int = 0) -> tuple[Indices, Floats]:
    """Evaluate the splines on some cells of length one, which start at zero.

    Returns:
        The numbers of the four that are not zero at each point, and their values or slopes.
    """
    cell = np.clip(np.floor(x).astype(int), 0, cells - 1)
    polynomials = np.polynomial.polynomial.polyder(_CUBICS, derivative)
    powers = np.vander(x - cell, len(polynomials), increasing=True)
    return cell[:, None] + np.arange(OVERLAP + 1), powers @ polynomials


class SplineGrid:
    """Products of cubic B-splines, of which only those that reach some points are kept.

    Args:
        points: Rows of coordinates in units of the knots' spacing, from zero.
        cells: Their number along each axis.
        padding: The cells around the points whose splines are kept too.

    Attributes:
        shape: The number of all splines along each axis.
        numbers: For each of those its number among the kept ones, or −1. The longest axis runs
            slowest, which gives their matrices the narrowest band.
    """

    def __init__(self, points: Floats, cells: Sequence[int], padding: int) -> None:
        self.cells, self.shape = tuple(cells), tuple(count + OVERLAP for count in cells)
        is_kept: Mask = np.zeros(self.shape, dtype=bool)
        occupied = np.unique(np.clip(np.floor(points), 0, np.array(cells) - 1).astype(int), axis=0)
        for offset in np.ndindex((OVERLAP + 1 + 2 * padding,) * len(cells)):
            is_kept[tuple((occupied + offset - padding).clip(0, np.array(self.shape) - 1).T)] = True
        order = np.argsort([-np.ptp(along) for along in occupied.T], kind="stable")
        ranks = np.cumsum(is_kept.transpose(order)).reshape(is_kept.transpose(order).shape) - 1
        self.numbers: Indices = np.where(is_kept, ranks.transpose(np.argsort(order)), -1)
        self.size = int(is_kept.sum())
        self.widest_slab = int(is_kept.sum(axis=tuple(order[1:])).max())

    def rows(self, points: Floats, along: Sequence[int] = ()) -> sparse.csr_array:
        """Return the matrix that evaluates a spline at some points, or its slopes along axes."""
        places, values = np.zeros((len(points), 1), dtype=int), np.ones((len(points), 1))
        for axis, (x, cells) in enumerate(zip(points.T, self.cells)):
            own, factors = cubics(x, cells, along.count(axis))
            places = (places[:, :, None] * self.shape[axis] + own[:, None]).reshape(len(x), -1)
            values = (values[:, :, None] * factors[:, None]).reshape(len(x), -1)
        columns = self.numbers.ravel()[places].astype(np.int32)
        starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
        entries = (values * (columns >= 0)).ravel(), columns.clip(0).ravel(), starts
        return sparse.csr_array(entries, shape=(len(points), self.size))

    def differences(self, order: int) -> Iterator[sparse.csr_array]:
        """Yield the differences whose squares sum to those of all derivatives of an order."""
        is_kept = self.numbers.ravel() >= 0
        kept = np.flatnonzero(is_kept)[np.argsort(self.numbers.ravel()[is_kept])]
        for counts in itertools.product(range(order + 1), repeat=len(self.shape)):
            if sum(counts) == order:
                factors = [np.diff(np.eye(n), k, axis=0) for n, k in zip(self.shape, counts)]
                rows = sparse.csr_array(reduce(_kronecker, map(sparse.csr_array, factors)))
                ways = math.factorial(order) / math.prod(map(math.factorial, counts))
                yield np.sqrt(ways) * rows[abs(rows) @ ~is_kept == 0][:, kept]

    def matern_rows(self, smoothness: int, length: float, lift: int) -> sparse.csr_array:
        """Return rows that are standard normal under the precision (1 − length²·Δ)^smoothness.

        This is the prior of Lindgren, Rue and Lindström (2011), with the differences of Eilers and
        Marx (1996) for derivatives. They leave the edges free.

        Args:
            smoothness: The power.
            length: The correlation length, in knots.
            lift: 0 for a field of variance one, or 1 for a potential whose gradient is one.
        """
        half = len(self.shape) / 2
        variance = math.gamma(smoothness - half) / math.gamma(smoothness) / (4 * np.pi) ** half
        parts = [
            np.sqrt(math.comb(smoothness, order)) * length**order * rows
            for order in range(smoothness + 1)
            for rows in self.differences(order + lift)
        ]
        # A potential's level has no effect, and only needs to be bounded.
        parts += [sparse.eye_array(self.size) / max(self.shape)] * lift
        return np.sqrt(variance) / length**half * sparse.csr_array(sparse.vstack(parts))

    def gram(
        self, ticks: Sequence[Floats], weights: Floats, first: Sequence[int], second: Sequence[int]
    ) -> Floats:
        """Sum weighted products of two splines, or of their slopes, over a grid of points.

        Args:
            ticks: The points' coordinates along each axis.
            weights: One for each point.
            first, second: The axes along which each factor is differentiated.

        Returns:
            The sums, in the order of ``pairs``.
        """
        for axis, (x, cells) in enumerate(zip(ticks, self.cells)):
            (own, left), (_, right) = (cubics(x, cells, k.count(axis)) for k in (first, second))
            places = own[:, :, None] * 2 * OVERLAP + own[:, None] + OVERLAP
            points = np.repeat(np.arange(len(x)), places[0].size)
            entries = (left[:, :, None] * right[:, None]).ravel(), (places.ravel(), points)
            shape = self.shape[axis] * (2 * OVERLAP + 1), len(x)
            summed = sparse.csr_array(entries, shape=shape) @ weights.reshape(len(x), -1)
            weights = summed.T.copy()  # the next axis comes first
        return weights.ravel()

    def pairs(self) -> tuple[Indices, Indices]:
        """Return the numbers of each two splines that overlap, with −1 for one that is not kept."""
        own = [np.repeat(np.arange(n), 2 * OVERLAP + 1) + OVERLAP for n in self.shape]
        other = [each + np.resize(np.arange(-OVERLAP, OVERLAP + 1), len(each)) for each in own]
        padded = np.pad(self.numbers, OVERLAP, constant_values=-1)
        return padded[np.ix_(*own)].ravel(), padded[np.ix_(*other)].ravel()


def _kronecker(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    return sparse.kron(left, right, format="csr")
