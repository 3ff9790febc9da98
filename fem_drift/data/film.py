"""Pictures of the state at several times, and the grid of their pixels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_drift import limits
from fem_drift._typing import Floats, Mask
from fem_drift.data.samples import Origin
from fem_drift.errors import InputError, require_positive

#: Fewer pixels along an axis hold no cubic, and leave no way to tell noise from detail.
_FEWEST_PIXELS = 4


@dataclass(frozen=True, eq=False)
class Pixels:
    """Where the pixels, or the voxels, of a picture lie.

    Attributes:
        shape: Their number along each axis of the array.
        first: The centre of the one whose indices are all zero.
        steps: From one centre to the next along each axis of the array, as columns.
        mask: Those that make up the domain, unless all do.
    """

    shape: tuple[int, ...]
    first: Floats
    steps: Floats
    mask: Mask | None = None

    @classmethod
    def filling(cls, corners: Floats, shape: tuple[int, ...]) -> "Pixels":
        """Return the pixels that fill the box between a lower and an upper corner."""
        sizes = (corners[1] - corners[0]) / shape
        return cls(shape, corners[0] + sizes / 2, np.diag(sizes))

    @property
    def sizes(self) -> Floats:
        """The length of a pixel along each axis of the array."""
        return np.linalg.norm(self.steps, axis=0)

    @property
    def directions(self) -> Floats:
        """The unit vector along each axis of the array, as columns."""
        return self.steps / self.sizes

    @property
    def size(self) -> float:
        """The side of a square or a cube that is as large as a pixel."""
        return float(np.prod(self.sizes) ** (1 / len(self.shape)))

    @property
    def corners(self) -> Floats:
        """The lower and the upper corner of the box around all pixels."""
        ends = self.positions(np.array([*np.ndindex((2,) * len(self.shape))]) * self.shape - 0.5)
        return np.array([ends.min(axis=0), ends.max(axis=0)])

    def positions(self, indices: np.ndarray) -> Floats:
        """Turn rows of indices, which need not be whole, into points."""
        return self.first + indices @ self.steps.T

    def indices(self, points: Floats) -> Floats:
        """Turn rows of points into indices, which are whole at the pixels' centres."""
        return np.linalg.solve(self.steps, (points - self.first).T).T

    def matches(self, other: "Pixels") -> bool:
        """Tell whether two grids agree to a hundredth of a pixel."""
        corners = np.vstack([np.zeros(len(self.shape)), np.diag(self.shape)])
        return self.shape == other.shape and np.allclose(
            self.positions(corners), other.positions(corners), rtol=0, atol=self.size / 100
        )


class Film:
    """Pictures of u at several times. Each pixel is the mean of u over its area.

    Args:
        values: An array with the axes (t, x, y) or (t, x, y, z). NaN marks a missing pixel. The
            pixels fill the problem's box.
        frames: The interval between the frames, or the time of each.

    Attributes:
        times: That of each frame.

    Raises:
        InputError: If the array is no film or is too large, or the times do not match it.
    """

    def __init__(self, values: ArrayLike, frames: float | ArrayLike) -> None:
        given = np.asanyarray(values)
        require_film_shape(given.shape)
        if given.dtype.kind not in "biuf":
            raise InputError(f"a film must hold real numbers, not {given.dtype}.")
        self.values: Floats = np.ma.filled(given.astype(float), np.nan)
        if np.isinf(self.values).any():
            raise InputError("some pixels are infinite. Set them to NaN, which marks them missing.")
        self.times = _times(frames, len(given))
        self._origin = Origin()
        self._pixels: Pixels | None = None
        self._header: Any = None


def from_file(film: Film, origin: Origin, pixels: Pixels | None, header: Any) -> Film:
    """Add what its file says: where a film came from and, for NIfTI, its grid and header."""
    film._origin, film._pixels, film._header = origin, pixels, header
    return film


def file_facts(film: Film) -> tuple[Origin, Pixels | None, Any]:
    """Return the arguments of ``from_file``."""
    return film._origin, film._pixels, film._header


def require_film_shape(shape: tuple[int, ...]) -> None:
    """Refuse the shape of an array that is no film, or that would not fit in memory."""
    if len(shape) not in (3, 4) or shape[0] < 2:
        raise InputError(
            f"a film needs two frames or more, with the axes (t, x, y) or (t, x, y, z), but this "
            f"has the shape {shape}."
        )
    if min(shape[1:]) < _FEWEST_PIXELS:
        raise InputError(
            f"a frame needs at least {_FEWEST_PIXELS} pixels along each axis, but this film has "
            f"the shape {shape}. If an axis holds colours, keep one. Drop an axis of length one."
        )
    if math.prod(shape) > limits.FILM_VALUES:
        raise InputError(
            f"this film of shape {shape} has {math.prod(shape):,} values, above the limit of "
            f"{limits.FILM_VALUES:,}. Crop it, bin its pixels, or keep fewer frames."
        )


def _times(frames: Any, count: int) -> Floats:
    try:
        words = frames.split(",") if isinstance(frames, str) else frames
        times = np.array(words, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(
            f"--frames takes an interval such as 0.02, or times such as 0,1,2.5, not {frames!r}."
        ) from None
    if times.shape == (1,):
        return require_positive("the interval of --frames", float(times[0])) * np.arange(
            count, dtype=float
        )
    if times.shape != (count,):
        raise InputError(
            f"--frames gives {times.size} times for {count} frames. Give one for each frame, or "
            "one interval."
        )
    if not (np.isfinite(times).all() and times[0] >= 0 and np.all(np.diff(times) > 0)):
        raise InputError("the times of --frames must rise from frame to frame, from zero or later.")
    return times
