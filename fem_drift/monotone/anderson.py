"""Anderson acceleration of a fixed-point iteration, in the form of Walker and Ni."""

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.layout import Layout

#: The iterates kept. It must exceed the number of K's slow modes, which grows as T shortens.
_MEMORY = 20


class Anderson:
    """Extrapolates from the last few iterates to the combination with the least residual."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._images: list[Floats] = []
        self._residuals: list[Floats] = []

    def remember(self, drift: Floats, image: Floats) -> None:
        self._images = [*self._images[-_MEMORY:], image]
        self._residuals = [*self._residuals[-_MEMORY:], image - drift]

    def extrapolate(self) -> Floats:
        if len(self._images) == 1:
            return self._images[0]
        columns = np.vstack([np.diff(self._residuals, axis=0), self._residuals[-1]]).T
        # Each rank's triangular factor stands for its rows in the least squares.
        stacked = parallel.joined(self._layout.comm, np.linalg.qr(columns, mode="r"))
        norms = np.linalg.norm(stacked[:, :-1], axis=0) + np.finfo(float).tiny
        mix = np.linalg.lstsq(stacked[:, :-1] / norms, stacked[:, -1], rcond=1e-10)[0] / norms
        return self._images[-1] - mix @ np.diff(self._images, axis=0)
