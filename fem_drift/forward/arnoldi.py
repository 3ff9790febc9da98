"""A Krylov space of B = (σM + A + C(q))⁻¹M, by Arnoldi's method on blocks of vectors."""

from functools import partial

import numpy as np

from fem_drift._typing import Floats
from fem_drift.errors import SolveError
from fem_drift.forward.resolvent import Resolvent

#: A share of a vector that is no more than the rounding of its orthogonalisation.
_ROUNDING = 1e-13


class Arnoldi:
    """A basis, orthonormal under M, of the Bᵏ xᵢ, where xᵢ + offsetᵢ solves for one right side.

    Args:
        tolerance: That of the solves for the xᵢ.
        capacity: The most vectors that it may hold.
        previous: The basis for the drift before, from which each solve starts.

    Attributes:
        responses: The coordinates of the xᵢ, as rows.
    """

    def __init__(
        self,
        resolvent: Resolvent,
        right_sides: Floats,
        offsets: Floats,
        tolerance: float,
        capacity: int,
        previous: "Arnoldi | None",
    ) -> None:
        self._resolvent, self._dot = resolvent, resolvent.model.space.layout.dot
        self._vectors = np.empty((capacity, offsets.shape[1]))
        self._matrix = np.zeros((capacity, capacity))
        self._size, self.previous = 0, previous
        self._newest_moments = np.empty((0, offsets.shape[1]))
        guess = None
        if previous and len(previous.responses) == len(offsets):
            guess = partial(previous.solutions, offsets)
        self.responses: Floats = self._add(resolvent(right_sides, tolerance, guess) - offsets)
        self._sizes = [0, self._size]

    @property
    def vectors(self) -> Floats:
        """As rows."""
        return self._vectors[: self._size]

    @property
    def can_grow(self) -> bool:
        """Whether there is room for another round."""
        return 2 * self._sizes[-1] - self._sizes[-2] <= len(self._vectors)

    def grow(self, tolerance: float) -> None:
        """Apply B to the newest vectors, which is one round."""
        if len(moments := self._newest_moments):
            guess = partial(self.previous.images, moments) if self.previous else None
            images = self._resolvent(moments * ~self._resolvent.model.fixed, tolerance, guess)
            self._matrix[:, slice(*self._sizes[-2:])] = self._add(images).T
        self._sizes.append(self._size)

    def matrix(self, rounds_ago: int = 0) -> Floats:
        """B on the basis, now or earlier. The columns of the vectors that were newest are zero."""
        applied, size = self._sizes[-2 - rounds_ago], self._sizes[-1 - rounds_ago]
        return self._matrix[:size, :size] * (np.arange(size) < applied)

    def solutions(self, offsets: Floats) -> Floats:
        """Return the solutions xᵢ, each plus an offset."""
        return self.responses[:, : self._size] @ self.vectors + offsets

    def images(self, moments: Floats) -> Floats:
        """Return each B v as far as this basis knows it, from M v."""
        return (self.matrix() @ self._dot(self.vectors, moments.T)).T @ self.vectors

    def _add(self, block: Floats) -> Floats:
        """Take in what is new in some vectors, by Gram-Schmidt twice, and give their coordinates.

        The first pass takes all at once, since reading the basis is most of the cost.
        """
        inertia, known = self._resolvent.inertia, self._size
        coordinates = np.zeros((len(block), len(self._vectors)))
        coordinates[:, :known] = self._dot(inertia @ block, self.vectors.T)
        block -= coordinates[:, :known] @ self.vectors
        new_moments = np.empty_like(block)
        for vector, own in zip(block, coordinates):
            own[known : self._size] = self._dot(new_moments[: self._size - known], vector)
            vector -= own[known : self._size] @ self._vectors[known : self._size]
            again = self._dot(self.vectors, inertia @ vector)
            vector -= again @ self.vectors
            own[: self._size] += again
            moments = inertia @ vector
            if not np.isfinite(square := self._dot(vector, moments)):
                raise SolveError("the Krylov space is not finite.")
            if square > _ROUNDING**2 * (own @ own):
                own[self._size] = norm = np.sqrt(square)
                np.divide(vector, norm, out=self._vectors[self._size])
                np.divide(moments, norm, out=new_moments[self._size - known])
                self._size += 1
        self._newest_moments = new_moments[: self._size - known]
        return coordinates
