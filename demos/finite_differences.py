"""The paper's own scheme for its examples, as a yardstick: differences and backward Euler."""

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

REACTION = 5


def rate(drift: np.ndarray, final_time: float, steps: int) -> np.ndarray:
    """u_t(T) on the grid of ``drift``, with one tridiagonal factorisation."""
    x, tau = np.linspace(0, 1, len(drift)), final_time / steps
    h, source = x[1], 10 + 10 * x
    below, above = -1 / h**2 - drift[1:] / (2 * h), -1 / h**2 + drift[:-1] / (2 * h)
    diagonal = np.full(len(x), 1 / tau + 2 / h**2 + REACTION)
    diagonal[0], above[0], below[-1], diagonal[-1] = -1 / h, 1 / h, -1 / h, 1 / h
    factors = lapack.dgttrf(below, diagonal, above)[:5]
    u = np.sin(np.pi * x)
    for step in range(1, steps + 1):
        load = u / tau + source
        load[0], load[-1] = 1, 1 + step * tau
        before, u = u, lapack.dgttrs(*factors, load, overwrite_b=True)[0]
    return (u - before) / tau


def reconstruct(
    g: np.ndarray, final_time: float, steps: int, tolerance: float = 1e-7
) -> np.ndarray:
    """Iterate K from q₀, with g on an even grid."""
    x = np.linspace(0, 1, len(g))
    slope, curvature = _to_ends((g[2:] - g[:-2]) / (2 * x[1])), _to_ends(np.diff(g, 2) / x[1] ** 2)
    drift = first = (10 + 10 * x + curvature - REACTION * g) / slope
    for _ in range(50):
        before, drift = drift, first - rate(drift, final_time, steps) / slope
        if not np.linalg.norm(drift - before) > tolerance * np.linalg.norm(drift):
            break
    return drift


def _to_ends(inner: np.ndarray) -> np.ndarray:
    return np.r_[2 * inner[0] - inner[1], inner, 2 * inner[-1] - inner[-2]]


def mollify(y: np.ndarray, final_time: float, length: float) -> np.ndarray:
    """Minimise |A g − y|² + λ|Γ g|² for even samples, with λ = length⁴ and Γ g ≈ g″."""
    count, h = len(y), 1 / (len(y) - 1)
    A = sparse.eye_array(count, format="lil")
    A[0, :2] = A[-1, -2:] = [-1, 1]
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(count - 2, count))
    normal = A.T @ A + (length / h) ** 4 * (second.T @ second)
    bands = [np.pad(normal.diagonal(k), (k, 0)) for k in (2, 1, 0)]
    return linalg.solveh_banded(bands, A.T @ np.r_[h, y[1:-1], h * (1 + final_time)])
