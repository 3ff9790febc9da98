"""Conjugate gradients for a Hessian whose dear part is shared by many systems."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats

#: Beyond this many directions the oldest are forgotten, which bounds the memory.
_MOST_DIRECTIONS = 120
_MOST_ITERATIONS = 100
#: A combination of the kept directions with less than this share of the curvature is rounding.
_DEPENDENT = 1e-10
#: A preconditioner may understate what is left to gain by this factor.
_MISJUDGED = 100


class RecycledKrylov:
    """Solves (H + Q) x = b for one H and any sparse Q, by deflated conjugate gradients.

    It keeps its directions and their products with H, so each solve starts from the best that
    earlier ones can give (Saad, Yeung, Erhel and Guyomarc'h, 2000).

    Args:
        product: Multiplies by H.
        size: The number of unknowns.
    """

    def __init__(self, product: Callable[[Floats], Floats], size: int) -> None:
        self._product = product
        self._directions = self._products = np.empty((0, size))

    def forget(self) -> None:
        """Free the directions."""
        self._directions = self._products = self._directions[:0].copy()

    def solve(
        self,
        added: sparse.csr_array,
        load: Floats,
        precondition: Callable[[Floats], Floats],
        share: float,
        negligible: float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Minimise xᵀ(H + Q)x − 2bᵀx until little is left to gain.

        Args:
            added, load: Q and b.
            precondition: Applies an approximate inverse of H + Q.
            share: Stop when the gain that seems to be left is this share of that so far,
            negligible: or when it is less than this.

        Returns:
            x and Hx.
        """
        images = self._products + (added @ self._directions.T).T
        curvatures, axes = np.linalg.eigh(self._directions @ images.T)
        is_kept = curvatures > _DEPENDENT * curvatures.max(initial=0)
        mixing = (axes[:, is_kept] / np.sqrt(curvatures[is_kept])).T
        # Directions, and their products with H and with H + Q, which is one on each direction.
        kept = np.empty((3, len(mixing) + _MOST_ITERATIONS, len(load)))
        count = len(mixing)
        for table, rows in zip(kept, (self._directions, self._products, images)):
            table[:count] = mixing @ rows
        amounts = list(kept[0, :count] @ load)
        residual, gains = load - np.array(amounts) @ kept[2, :count], list[float]()
        for _ in range(_MOST_ITERATIONS):
            direction = precondition(residual)
            # The preconditioner's estimate of what is left may be off in scale, unlike the gains.
            left = np.clip(sum(gains[-3:]), *np.array([1, _MISJUDGED]) * (residual @ direction))
            if left <= max(share * np.sum(np.square(amounts)), negligible):
                break
            direction -= kept[2, :count] @ direction @ kept[0, :count]
            product = self._product(direction)
            image = product + added @ direction
            kept[:, count] = np.array([direction, product, image]) / np.sqrt(direction @ image)
            amounts.append(kept[0, count] @ residual)
            gains.append(amounts[-1] ** 2)
            residual -= amounts[-1] * kept[2, count]
            count += 1
        self._directions, self._products = kept[:2, max(count - _MOST_DIRECTIONS, 0) : count].copy()
        solution, product = np.array(amounts) @ kept[:2, :count]
        return solution, product
