"""Errors that neighbouring samples on a line share: how to find them, and to weigh them.

The samples are averaged over short stretches. The errors of those means are taken to be white
noise plus a first-order autoregression, whose covariance the cosine transform makes diagonal
(Whittle's likelihood). What scatter is left within a stretch then says nothing about them.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.data.observations import Observations

#: A penalty on the m-th derivative makes each degree of freedom cost 2m. The mollifier's m is two,
#: and a random walk of the drift has three.
_OCCAM = 5.0
#: Finer stretches than this would resolve nothing that a drift can.
_MOST_STRETCHES = 128
_FEWEST_MEANS = 10
#: A fit that uses up more of the local means leaves too few to show their errors.
_MOST_FREEDOM = 0.8
#: Samples within this share of a cell count as one position.
_NARROW = 0.02
#: The orthonormal polynomials on one, two and three even points: (count − 1, point, degree).
_ON_EVEN_POINTS = np.array(
    [
        [[1, 0, 0], [0, 0, 0], [0, 0, 0]],
        np.array([[1, -1, 0], [1, 1, 0], [0, 0, 0]]) / np.sqrt(2),
        np.array([[1, -1, 1], [1, 0, -2], [1, 1, 1]]) / np.sqrt([3, 2, 6]),
    ]
)
#: By how much, in twice the log likelihood, correlated errors must beat white ones. White noise
#: gets that far in about one draw of a hundred.
SURPRISE = 7.0
#: The autoregression's shares of the variance.
_SHARES = (1.0, 0.8, 0.5, 0.2)


@dataclass(frozen=True, eq=False)
class WhiteErrors:
    """Independent errors. The sum of squares is |whiten(residual)|² + floor, of ``count`` terms.

    Attributes:
        length: The stretch over which errors are alike, as a share of all the samples.
    """

    count: int
    floor: float
    length: float = 0.0

    def whiten(self, rows: Floats) -> Floats:
        """Make the errors of a compressed residual, or of its Jacobian, independent."""
        return rows

    def gain(self, freedom: float) -> float:
        """Return how many times more these errors disturb a fit than white noise of their σ."""
        return 1.0

    def at_least(self, ratio: float) -> "WhiteErrors | None":
        """Raise each wave of the errors to a ratio of their σ, or give ``None`` if all are less."""
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrelatedErrors(WhiteErrors):
    """Errors with a spectrum.

    Attributes:
        means: Takes a compressed residual to its scaled local means.
        spectrum: The relative variance of each cosine in those means.
    """

    means: sparse.csr_array
    spectrum: Floats

    def whiten(self, rows: Floats) -> Floats:
        return ((_cosines(self.count) @ (self.means @ rows)).T / np.sqrt(self.spectrum)).T

    def gain(self, freedom: float) -> float:
        return float(np.sqrt(self.spectrum[int(np.clip(freedom - 1, 0, self.count - 1))]))

    def at_least(self, ratio: float) -> WhiteErrors | None:
        spectrum = np.maximum(self.spectrum, ratio**2)
        return replace(self, spectrum=spectrum) if spectrum.max() > ratio**2 else None


class Candidate(NamedTuple):
    """A fit's compressed residual, and the degrees of freedom that it took."""

    residual: Floats
    freedom: float


def _deviance(squares: Floats, freedom: Floats, count: int) -> Floats:
    """Nearly −2 log of a smoother's marginal likelihood.

    Cross-validation would not do: a rough fit predicts a sample from its neighbours' errors.
    """
    return count * np.log(np.maximum(squares, 1e-300) / (count - freedom)) + _OCCAM * freedom


def _deviance_with_wave(squares: Floats, powers: Floats, freedom: Floats, count: int) -> float:
    """Find the least deviance of white errors, if each fit may add a wave of its own choice.

    Noise spreads over many cosines. What rests on three neighbours is a ripple in the drift.
    """
    strongest = (powers[2:] + powers[1:-1] + powers[:-2]).max(axis=0)
    choice = 2 * np.log(len(powers))
    has_room = freedom + 3 < _MOST_FREEDOM * len(powers)
    deviances = _deviance((squares - strongest)[has_room], freedom[has_room] + 3, count)
    return float(deviances.min(initial=np.inf) + choice)


def find_errors(data: Observations, fits: Sequence[Candidate], least: float) -> WhiteErrors:
    """Find the error model that makes one of some fits, stiff to flexible, most probable.

    The residual of the best white fit alone would not do: that fit follows correlated noise.

    Args:
        least: The σ below which the errors cannot be.
    """
    total, floor = data.compressed.count, data.compressed.floor
    means = _local_means(data)
    count = means.shape[0]
    fits = [fit for fit in fits if fit.freedom < _MOST_FREEDOM * count]
    if count < _FEWEST_MEANS or not fits:
        return WhiteErrors(total, floor)
    residuals, freedom = np.array([fit.residual for fit in fits]), np.array([f[1] for f in fits])
    squares = np.maximum((residuals**2).sum(axis=1) + floor, total * least**2)
    powers = (_cosines(count) @ (means @ residuals.T)) ** 2
    spectra = spectra_over(count)
    whitened = np.maximum((1 / spectra) @ powers, 1e-300)
    scores = _deviance(np.maximum(whitened, count * least**2), freedom, count)
    if total > count:
        within = np.maximum((squares - powers.sum(axis=0)) / (total - count), least**2)
        scores += (total - count) * np.log(within + 1e-300)
    white = _deviance(squares, freedom, total).min() - SURPRISE
    if not scores.min() < min(white, _deviance_with_wave(squares, powers, freedom, total)):
        return WhiteErrors(total, floor)
    kind, fit = np.unravel_index(scores.argmin(), scores.shape)
    length = spectra[kind, 0] * whitened[kind, fit] / count / squares[fit]
    return CorrelatedErrors(count, 0.0, float(length), means=means, spectrum=spectra[kind])


def _local_means(data: Observations) -> sparse.csr_array:
    """Orthonormal rows that stand for up to three evenly spaced means in each stretch of cells.

    Three, so that they hold all that a P2 function can fit. They are the values of the samples'
    least-squares parabola; samples that lie further apart are their own means.
    """
    rows, space = data.compressed.rows, data.space
    cells = np.unique(data.compressed.cells, return_inverse=True)[1]
    stretch = cells // -(-(cells.max() + 1) // _MOST_STRETCHES)
    x = (space.layout.points[:, 0] - space.lower) / space.length
    polynomials: list[Floats] = []
    rank = np.zeros(stretch.max() + 1, dtype=int)
    monomials = rows @ np.vander(x, 3, increasing=True).T
    counts, narrow = (
        np.bincount(stretch, monomials[0] ** 2),
        _NARROW * space.cell_size / space.length,
    )
    for degree, polynomial in enumerate(monomials):
        for lower in polynomials:  # Gram-Schmidt, in all stretches at once
            polynomial = polynomial - lower * np.bincount(stretch, lower * polynomial)[stretch]
        norms = np.bincount(stretch, polynomial**2)
        is_new = (rank == degree) & (norms > counts * narrow ** (2 * degree) / 2)
        polynomials.append(polynomial * (is_new / np.sqrt(norms + 1e-300))[stretch])
        rank += is_new
    weights = np.einsum("rmd,dr->mr", _ON_EVEN_POINTS[rank[stretch] - 1], polynomials)
    mean, column = np.nonzero(np.arange(3)[:, None] < rank[stretch])
    first = np.cumsum(rank) - rank
    return sparse.csr_array((weights[mean, column], (first[stretch[column]] + mean, column)))


@functools.lru_cache(maxsize=4)
def _cosines(count: int) -> Floats:
    """Build the matrix of the cosine transform, which costs less than importing SciPy's."""
    matrix = np.cos(np.pi / count * np.outer(np.arange(count), np.arange(count) + 0.5))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


@functools.lru_cache(maxsize=4)
def spectra_over(count: int) -> Floats:
    """Spectra with a geometric mean of one, for correlations from the shortest to the longest."""
    lengths = 2 ** np.arange(0, np.log2(count), 0.5)
    rho = ((lengths - 1) / (lengths + 1))[:, None]
    red = (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(np.pi / count * np.arange(count)))
    spectra = np.vstack([1 - share + share * red for share in _SHARES])
    return spectra / np.exp(np.log(spectra).mean(axis=1, keepdims=True))
