"""Gaussian priors on the parameters. A new prior is one function that returns a ``Prior``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices

#: The standard deviation of a mean Péclet number, or of a fitted value in ranges of the data. It
#: only keeps the problem regular.
BROAD = 200.0
#: That of a Péclet number which a wall holds at zero.
_HELD = 1e-8
#: The odds of a rough drift against one that is smooth to every order. The rough one is
#: favoured, since mistaking rough for smooth makes the band too narrow.
_ROUGH_ODDS = 2.0
#: Those of one with kinks, which neither suits. It lies between the two, and with higher odds it
#: would stand in for both and leave their bands less well calibrated.
_KINKED_ODDS = 0.1
#: The share of the domain over which the smooth one's slope persists, and the share of that
#: slope's variance which is left rough, to keep its covariance regular.
_SMOOTH_LENGTH, _NUGGET = 0.3, 1e-8
#: For each candidate prior in time, the knots over which the slope persists: a record has no length
#: of its own. With two lengths the curvature persists too.
_PERSISTENCES_IN_TIME = (), (3.0,), (12.0,), (4.0, 4.0), (12.0, 12.0)


@dataclass(frozen=True, eq=False)
class Prior:
    """The entries of ``fixed @ θ`` are N(0, 1), and those of ``scaled @ θ`` are N(0, τ²).

    The data choose τ.

    Attributes:
        odds: Its weight among the candidate priors, before the data are seen.
        has_level: Whether the first row of ``fixed`` gives a typical Péclet number over ``BROAD``.
        of_drift: The prior of the drift alone, if this one extends it to other blocks.
    """

    fixed: sparse.csr_array
    scaled: sparse.csr_array
    odds: float = 1.0
    has_level: bool = True
    of_drift: "Prior | None" = None

    def extended(self, *blocks: sparse.csr_array) -> "Prior":
        """Append further parameters, in blocks that each have these rows of ``fixed``."""
        fixed = sparse.csr_array(sparse.block_diag([self.fixed, *blocks], "csr"))
        arrays = self.scaled.data, self.scaled.indices, self.scaled.indptr
        scaled = sparse.csr_array(arrays, shape=(self.scaled.shape[0], fixed.shape[1]))
        return replace(self, fixed=fixed, scaled=scaled, of_drift=self.of_drift or self)

    @cached_property
    def log_volume(self) -> float:
        """The log determinant of the precision at τ = 1, up to a term that all candidates share."""
        if self.of_drift is not None:
            return self.of_drift.log_volume
        rows = sparse.csr_array(sparse.vstack([self.fixed, self.scaled]))
        if sparse.triu(rows, 1).count_nonzero():
            return 2 * float(np.linalg.slogdet(rows.toarray())[1])
        return 2 * float(np.log(np.abs(rows.diagonal())).sum())

    def held_at_zero(self, held: Indices) -> "Prior":
        """Condition a random walk through knots on being zero at some of them."""
        is_free = np.isin(np.arange(self.scaled.shape[1]), held, invert=True)
        walk = np.zeros((is_free.sum(), len(is_free)))
        walk[:, is_free] = np.linalg.qr(self.scaled.toarray()[:, is_free], mode="r")
        fixed = np.eye(len(is_free))[held] / _HELD
        return Prior(sparse.csr_array(fixed), sparse.csr_array(walk), self.odds, has_level=False)

    @cached_property
    def modes(self) -> tuple[Floats, Floats]:
        """The columns of the inverse of ``fixed`` stacked on ``scaled``, split in the same way."""
        inverse = np.linalg.inv(np.vstack([self.fixed.toarray(), self.scaled.toarray()]))
        return inverse[:, : self.fixed.shape[0]], inverse[:, self.fixed.shape[0] :]


def _of_drift(typical: Floats, walk: Floats | sparse.csr_array, odds: float = 1.0) -> Prior:
    return Prior(sparse.csr_array(typical[None] / BROAD), sparse.csr_array(walk), odds)


def constant() -> Prior:
    """Return the broad prior of a drift that does not vary."""
    return _of_drift(np.ones(1), np.empty((0, 1)))


def random_walk(
    knots: Floats, odds: float, correlation: Callable[[Floats], Floats] | None = None
) -> Prior:
    """Return the prior of a random walk through the knots.

    With independent steps this is the penalty α‖q′‖², where α = L³/(τ D)².

    Args:
        knots: Their positions.
        odds: Its weight among the candidates.
        correlation: Of the slope, at distances given as shares of the domain. The drift's
            variance stays the same.
    """
    count, widths = len(knots), np.diff(knots) / (knots[-1] - knots[0])
    averaging = np.convolve(widths, [0.5, 0.5])
    sums = np.tri(count, count - 1, -1)
    sums -= averaging @ sums
    steps = np.diag(np.sqrt(widths))
    if correlation is not None:
        middles = np.cumsum(widths) - widths / 2
        covariance = correlation(np.abs(middles[:, None] - middles)) + _NUGGET * np.eye(count - 1)
        lasting = widths[:, None] * np.linalg.cholesky(covariance)
        variances = [averaging @ ((sums @ each) ** 2).sum(axis=1) for each in (steps, lasting)]
        steps = lasting * np.sqrt(variances[0] / variances[1])
    return _of_drift(averaging, np.linalg.solve(steps, np.diff(np.eye(count), axis=0)), odds)


def smooth_priors(knots: Floats) -> list[Prior]:
    """Return the candidates for a drift without jumps, the roughest first."""
    smooth = random_walk(knots, 1.0, lambda apart: np.exp(-((apart / _SMOOTH_LENGTH) ** 2) / 2))
    kinked = random_walk(knots, _KINKED_ODDS, lambda apart: np.exp(-apart))
    return [random_walk(knots, _ROUGH_ODDS), smooth, kinked]


def priors_in_time(count: int) -> list[Prior]:
    """Return walks through even knots whose steps are autoregressive, so that rows are short."""
    priors, cells = [], count - 1
    steps = sparse.csr_array(sparse.eye(cells, count, 1) - sparse.eye(cells, count))
    for persistences in _PERSISTENCES_IN_TIME:
        # Each filter keeps a steady slope as it is, so τ is the typical change over the record.
        taps, response = np.ones(1), np.ones(1)
        for length in persistences:
            rho = np.exp(-1 / length)
            taps = np.convolve(taps, [1, -rho]) / (1 - rho)
            response = np.convolve(response, (1 - rho) * rho ** np.arange(20 * length))
        innovations = sparse.lil_array((cells, cells))
        for lag, tap in enumerate(taps[:cells]):
            innovations.setdiag(tap, -lag)
        # The first steps have no past to follow, and take the stationary covariance.
        first = np.arange(min(len(persistences), cells))
        covariances = np.correlate(response, response, "full")[len(response) - 1 :]
        root = np.linalg.cholesky(covariances[np.abs(first[:, None] - first)])
        innovations[: len(first), : len(first)] = np.tril(np.linalg.inv(root))
        priors.append(_of_drift(np.eye(1, count)[0], np.sqrt(cells) * innovations @ steps))
    return priors
