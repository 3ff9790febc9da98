"""Fit local polynomials to samples: on lines and grids by Lagrange, else by least squares."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices


def _stencil(axis: Floats, x: Floats, width: int) -> tuple[Indices, Floats]:
    """Find the grid lines around each x, and their Lagrange weights: (line, x) each."""
    width = min(width, len(axis))
    first = np.clip(np.searchsorted(axis, x) - width // 2, 0, len(axis) - width)
    lines = first + np.arange(width)[:, None]
    at, weights = axis[lines], np.ones(lines.shape)
    for j in range(width):
        gaps = at - at[j]
        gaps[j] = 1
        factors = (x - at[j]) / gaps
        factors[j] = 1
        weights *= factors
    return lines, weights


def interpolation_matrix(axis: Floats, x: Floats, degree: int) -> sparse.csr_array:
    """Build the matrix that takes values on a line's grid to their local polynomials at x."""
    lines, weights = _stencil(axis, x, degree + 1)
    entries = weights.T.ravel(), lines.T.ravel(), np.arange(0, lines.size + 1, len(lines))
    return sparse.csr_array(entries, shape=(len(x), len(axis)))


def on_grid(axes: list[Floats], values: Floats, x: Floats, degree: int = 5) -> Floats:
    """Interpolate values on a tensor grid at points (n, axis).

    Unlike a spline, a local polynomial keeps the error from a kink within three samples of it.
    """
    stencils = [zip(*_stencil(axis, x[:, i], degree + 1)) for i, axis in enumerate(axes)]
    result = np.zeros(len(x))
    for corner in itertools.product(*stencils):
        lines, weights = zip(*corner)
        term = values[lines]
        for weight in weights:
            term *= weight
        result += term
    return result


def nearest(points: Floats, values: Floats, centres: Floats) -> Floats:
    """Return the value of the sample nearest to each centre; on a line, between sorted ones."""
    if points.shape[1] == 1:
        return np.interp(centres[:, 0], points[:, 0], values)
    from scipy.spatial import KDTree  # slow to import, and only 2-D and 3-D need it

    return values[KDTree(points).query(centres)[1]]


class LocalFits(NamedTuple):
    """For each centre: the fit there, the noise that it implies, and its nearest sample's
    distance as a share of its farthest."""

    values: Floats
    residuals: Floats
    remoteness: Floats


def scattered(points: Floats, values: Floats, centres: Floats, degree: int) -> LocalFits:
    """Fit a polynomial to the samples nearest each centre."""
    from scipy.spatial import KDTree  # slow to import, and only 2-D and 3-D need it

    powers = itertools.product(range(degree + 1), repeat=points.shape[1])
    exponents = np.array([power for power in powers if sum(power) <= degree])
    terms = len(exponents)
    count = min(3 * terms, len(points))
    tree, results = KDTree(points), np.empty((3, len(centres)))
    batch = max(1, (1 << 21) // (count * terms))
    for start in range(0, len(centres), batch):
        centre = centres[start : start + batch]
        distances, near = tree.query(centre, k=list(range(1, count + 1)))
        radius = np.maximum(distances[:, -1:], np.finfo(float).tiny)
        offsets = (points[near] - centre[:, None]) / radius[..., None]
        # Weights that vanish at the edge make the fit independent of which tied sample is last.
        weights = 1 - (distances / radius) ** 2
        system = np.zeros((len(centre), count + terms, terms + 1))
        system[:, :count] = weights[..., None]
        for axis, exponent in enumerate(exponents.T):
            system[:, :count, :terms] *= (offsets[..., axis, None] ** np.arange(degree + 1))[
                ..., exponent
            ]
        system[:, :count, terms] *= values[near] - values[near[:, :1]]
        # A faint ridge settles the terms that samples on a few lines leave open.
        system[:, count:, :terms] = np.diag(1e-12 * 4.0 ** exponents.sum(axis=1))
        R = np.linalg.qr(system, mode="r")
        constant = np.linalg.solve(R[:, :terms, :terms], R[:, :terms, terms:])[:, 0, 0]
        spare = (np.sort(weights**2, axis=1)[:, : max(1, count - terms // 2)]).sum(axis=1)
        results[:, start : start + batch] = (
            values[near[:, 0]] + constant,
            np.abs(R[:, terms, terms]) / np.sqrt(np.maximum(spare, 1e-3)),
            distances[:, 0] / radius[:, 0],
        )
    return LocalFits(*results)
