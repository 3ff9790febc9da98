"""A film of dye in a stirred unit square, by a cosine Galerkin method without finite elements."""

import numpy as np
from scipy.integrate import solve_ivp

DIFFUSIVITY, INTERVAL = 2e-3, 0.02
#: The problem file that goes with the film.
PROBLEM = f"""[domain]
box = [[0, 0], [1, 1]]

[equation]
diffusivity = {DIFFUSIVITY}
initial = "data"
"""


class Tank:
    """A random flow with an RMS speed of one, in eddies down to 1/``eddies`` of the tank."""

    def __init__(self, eddies: int, seed: int = 0) -> None:
        self._random, self._k = np.random.default_rng(seed), np.pi * np.arange(1, eddies + 1)
        squares = self._k[:, None] ** 2 + self._k**2
        stream = self._random.standard_normal(squares.shape) / (40 + squares) ** 1.3
        self._stream = 2 * stream / np.sqrt(np.sum(squares * stream**2))

    def flow(self, x: np.ndarray) -> np.ndarray:
        """Return the velocity at points that are given as (axis, point)."""
        sines = [np.sin(np.outer(along, self._k)) for along in x[:2]]
        slopes = [self._k * np.cos(np.outer(along, self._k)) for along in x[:2]]
        terms = (sines[0] @ self._stream) * slopes[1], -(slopes[0] @ self._stream) * sines[1]
        return np.sum(terms, axis=2)

    def film(self, pixels: int, frames: int, noise: float) -> np.ndarray:
        """Return pixel means as (frame, x, y). The dye starts with a standard deviation of one."""
        k, x = np.pi * np.arange(pixels), (np.arange(2 * pixels) + 0.5) / (2 * pixels)
        squares, grid = (
            k[:, None] ** 2 + k**2,
            np.reshape(np.meshgrid(x, x, indexing="ij"), (2, -1)),
        )
        cosines, slopes = np.cos(np.outer(x, k)), -k * np.sin(np.outer(x, k))
        analysis, (q_x, q_y) = np.linalg.pinv(cosines), self.flow(grid).reshape(2, len(x), -1)

        def rate(_: float, flat: np.ndarray) -> np.ndarray:
            u = flat.reshape(squares.shape)
            carried = q_x * (slopes @ u @ cosines.T) + q_y * (cosines @ u @ slopes.T)
            return (-DIFFUSIVITY * squares * u - analysis @ carried @ analysis.T).ravel()

        dye = self._random.standard_normal(squares.shape) / np.sqrt(40 + squares)
        dye *= np.maximum(k[:, None], k) <= k[-1] / 4
        dye /= np.std(cosines @ dye @ cosines.T)
        times = INTERVAL * np.arange(frames)
        states = solve_ivp(rate, times[[0, -1]], dye.ravel(), t_eval=times, rtol=1e-5, atol=1e-7).y
        camera = np.cos(np.outer(x[::2] + x[0], k)) * np.sinc(k / (2 * np.pi * pixels))
        exact = camera @ states.T.reshape(frames, *squares.shape) @ camera.T
        return exact + noise * self._random.standard_normal(exact.shape)
