"""A film on a mesh: the means over its pixels as functionals, its noise and its contrast."""

import copy
import itertools
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from fem_drift import limits
from fem_drift._typing import Floats, Indices, Mask
from fem_drift.data.film import Film, Pixels, file_facts
from fem_drift.data.noise import QUARTILE
from fem_drift.discrete import geometry
from fem_drift.discrete.locate import Locator
from fem_drift.discrete.nodes import AllNodes
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError, about
from fem_drift.problem.definition import Definition

#: No noise is taken to be below this share of the film's contrast, which the mesh would not match.
_LEAST_NOISE = 2e-3
#: The pixels that are located at once, which bounds the memory.
_BATCH = 1 << 14
#: In pixels: the blur that takes most noise out of a gradient, and the reach of a local mean.
_BLUR, _NEIGHBOURHOOD = 1.0, 3.0
#: Noise alone hardly ever gives a few neighbouring pixels this many times its variance.
_SHARP = 3.0
#: A filter with these options gives NaN wherever it would reach beyond the known pixels.
_INNER: dict[str, Any] = {"radius": 3, "mode": "constant", "cval": np.nan}
#: Slopes that correlate by more than this have moved by less than an eighth of their wavelength.
_ALIKE = 0.7


class Frames:
    """The frames of a film that is placed on a space. Every rank holds them all.

    Args:
        space: That of the states.
        film: The pictures.
        pixels: Their grid, if the mesh was made from it. Otherwise they fill the mesh's box.
        sigma: The noise, if the user gave it.

    Attributes:
        inside: Which pixels lie wholly in the domain.
        nodes: Those of the space.
        means: Takes values at all of them to their mean over each of those pixels.
        values: Theirs, as (frame, pixel), with NaN for the missing.
        spread: The standard deviation of the values.

    Raises:
        InputError: If the film does not suit the mesh, or shows nothing.
    """

    def __init__(
        self, space: Space, film: Film, pixels: Pixels | None, sigma: float | None
    ) -> None:
        self.space, self.times, self.sigma, self.nodes = space, film.times, sigma, AllNodes(space)
        self.origin, own, self.header = file_facts(film)
        with about(self.origin.path):
            self.pixels = _grid(space, film.values.shape[1:], own, pixels)
            self.inside, means = pixel_means(space, self.pixels)
            self.means = means[:, np.argsort(self.nodes.numbers)]
            self.values = film.values[:, self.inside]
            if len(empty := np.flatnonzero(np.isnan(self.values).all(axis=1))):
                raise InputError(
                    f"frame {empty[0] + 1} has no pixel with a value in the domain. Check the "
                    "mask, or leave the frame out and list the others' times with --frames."
                )
            self.spread = float(np.nanstd(self.values))
            if not np.any(np.nanmax(self.values, axis=1) > np.nanmin(self.values, axis=1)):
                raise InputError("every frame is uniform, so the film cannot show a flow.")
        self.least_sigma = _LEAST_NOISE * self.spread

    def without(self, marked: Mask) -> "Frames":
        """Return the film with some of its values missing, marked as (frame, pixel)."""
        other = copy.copy(self)
        other.values = np.where(marked, np.nan, self.values)
        vars(other).pop("_first_contrast", None)
        return other

    @property
    def pause(self) -> float:
        """The typical time between two frames."""
        return float(np.median(np.diff(self.times)))

    def pictures(self, values: Floats) -> Floats:
        """Lay out values as (..., pixel) on the grid, with NaN outside the domain."""
        pictures = np.full((*values.shape[:-1], *self.pixels.shape), np.nan)
        pictures[..., self.inside] = values
        return pictures

    def as_pictures(self, nodal: Floats) -> Floats:
        """Average rows of this rank's unknowns over each pixel, and lay them out. Collective."""
        return self.pictures((self.means @ self.nodes.gathered(nodal.T)).T)

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """The matrix of (∇u, ∇v) for all nodes. Collective."""
        return self.nodes.matrix(self.space.stiffness(np.ones(self.space.quadrature.count)))

    @cached_property
    def white_noise(self) -> float:
        """σ as the frames alone show it. Fine detail makes it too large."""
        return self.noise_in(self.values)

    def noise_in(self, values: Floats) -> float:
        """Estimate σ from second differences along all axes in turn, for values as the film's."""
        detail = self.pictures(values)
        for axis in range(1, detail.ndim):
            detail = np.diff(detail, 2, axis) / np.sqrt(6)
        # A background that was clipped or set to zero has no noise to show.
        detail = np.abs(detail[np.isfinite(detail) & (detail != 0)])
        level = np.median(detail) / QUARTILE if len(detail) else self.spread / 10
        return max(float(level), self.least_sigma)

    def at_nodes(self, picture: Floats, nodes: Indices | slice = slice(None)) -> Floats:
        """Interpolate a picture without gaps at some of ``nodes``."""
        indices = self.pixels.indices(self.nodes.points[nodes])
        return ndimage.map_coordinates(picture, indices.T, order=1, mode="nearest")

    def smoothed(self, frame: int, width: float) -> Floats:
        """Return a frame under a Gaussian blur of so many pixels, with its gaps filled."""
        return blurred(self.pictures(self.values[frame]), width)

    def contrast(self, frame: int) -> Floats:
        """Return the local mean square of a frame's change over one pixel, less that of noise."""
        picture = self.pictures(self.values[frame])
        squares = _squared_slopes(blurred(picture, _BLUR))
        impulse = np.pad(np.ones((1,) * picture.ndim), round(6 * _BLUR))
        noise = self.white_noise**2 * _squared_slopes(blurred(impulse, _BLUR)).sum()
        local = blurred(np.where(np.isnan(picture), np.nan, squares), _NEIGHBOURHOOD)
        # The local mean of the noise's part scatters by about half of itself.
        return np.maximum(local - 2 * noise, 0)

    def roughness(self, frame: int) -> Floats:
        """Return the squared slope of features that are too sharp for ``contrast`` to see."""
        picture = self.pictures(self.values[frame])
        detail = blurred((picture - blurred(picture, _BLUR)) ** 2, _BLUR)
        return 2 * picture.ndim * np.maximum(detail - _SHARP * self.white_noise**2, 0)

    def slope_tensor(self) -> Floats:
        """Average ∇u ∇uᵀ along the array's axes, in units of what the noise alone would give."""
        axes = np.eye(self.space.dimension, dtype=int)

        def slopes(picture: Floats) -> Floats:
            parts = [ndimage.gaussian_filter(picture, _BLUR, order, **_INNER) for order in axes]
            return np.array(parts)[:, np.isfinite(parts[0])]

        noise = np.sum(slopes(np.pad(np.ones((1,) * len(axes)), 2 * _INNER["radius"]))[0] ** 2)
        sums, count = np.zeros(axes.shape), 0
        for own in map(slopes, map(self.pictures, self.values)):
            sums, count = sums + own @ own.T, count + own.shape[1]
        return sums / (max(count, 1) * noise * self.white_noise**2)

    def count_alike(self) -> int:
        """Count the first frames, as long as their slopes resemble those of the very first."""
        numbers = range(len(self.times))
        slopes = (np.array(np.gradient(self.smoothed(k, _BLUR)))[:, self.inside] for k in numbers)
        first = next(slopes).ravel()
        least = _ALIKE * np.linalg.norm(first)
        alike = itertools.takewhile(lambda s: first @ s.ravel() > least * np.linalg.norm(s), slopes)
        return 1 + sum(1 for _ in alike)

    def fading(self, nodes: Mask, width: float) -> Floats:
        """Return a picture that falls from one to zero within so many pixels of some nodes."""
        if not nodes.any():
            return np.ones(self.pixels.shape)
        is_beside = self.pictures(abs(self.means) @ nodes) > 0
        return 1 - np.exp(-(((ndimage.distance_transform_edt(~is_beside) + 0.5) / width) ** 2))

    def has_contrast(self, count: int) -> Mask:
        """Mark the pixels near which any of the first frames shows more than noise."""
        return self._first_contrast < count

    @cached_property
    def _first_contrast(self) -> Indices:
        shown = [self.contrast(frame) > 0 for frame in range(len(self.times))]
        return np.argmax([*shown, np.ones_like(shown[0])], axis=0)

    def nearest_values(self, points: Floats) -> Floats:
        """Return the last frame's value near each of some points."""
        indices = self.pixels.indices(points).T
        return ndimage.map_coordinates(self.smoothed(-1, _BLUR), indices, order=0, mode="nearest")


def as_frames(problem: Definition, film: Film, sigma: float | None) -> tuple[Definition, Frames]:
    """Bring a film to a problem.

    Args:
        problem, film: The experiment.
        sigma: The σ that the user gave, if any.

    Returns:
        The problem over the span of the film, and the frames on its mesh.

    Raises:
        InputError: If the film does not suit the problem.
    """
    if (problem.final_time or np.inf) < film.times[-1] * (1 - 1e-9):
        raise InputError(
            f"the film lasts until {film.times[-1]:g}, beyond final_time. Leave final_time out."
        )
    intervals = film.times[-1] / np.median(np.diff(film.times))
    if problem.initial_from == "data":
        intervals *= 1 - film.times[0] / film.times[-1]
    if intervals * film.values[0].size > limits.FILM_VALUES:
        raise InputError(
            f"the film spans {intervals:,.0f} of its usual intervals, too many to step through. "
            "Check the times of --frames, or leave out the frames after a long pause."
        )
    spanning = problem.over(float(film.times[-1]), None)
    spanning.is_filmed = True
    return spanning, Frames(problem.space, film, problem.pixels, sigma)


def blurred(picture: Floats, width: float) -> Floats:
    """Blur the pixels that have values by a Gaussian, and give each gap the nearest result."""
    is_known = np.isfinite(picture)
    sums, weights = (
        ndimage.gaussian_filter(np.where(is_known, each, 0.0), width, mode="constant")
        for each in (picture, 1.0)
    )
    nearest = ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    return sums[tuple(nearest)] / weights[tuple(nearest)]


def _squared_slopes(picture: Floats) -> Floats:
    return np.sum(np.square(np.gradient(picture)), axis=0)


def _grid(
    space: Space, shape: tuple[int, ...], own: Pixels | None, meshed: Pixels | None
) -> Pixels:
    if len(shape) != space.dimension:
        raise InputError(
            f"its frames have {len(shape)} axes, but the domain has {space.dimension}. A film has "
            "the axes (t, x, y) or (t, x, y, z)."
        )
    if meshed and (meshed.shape != shape or (own and not own.matches(meshed))):
        raise InputError("the problem was meshed for other pixels. Read it again with this film.")
    return meshed or own or Pixels.filling(np.array([space.lower, space.upper]), shape)


def pixel_means(space: Space, pixels: Pixels) -> tuple[Mask, sparse.csr_array]:
    """Average over each pixel by Gauss's rule, which is exact if the pixel lies in one cell.

    Returns:
        On every rank, which pixels lie wholly in the mesh, and for those a row of weights on the
        global unknowns.
    """
    offsets = np.array([*itertools.product((-1, 1), repeat=space.dimension)]) / np.sqrt(12)
    inside = np.ones(pixels.shape, dtype=bool) if pixels.mask is None else pixels.mask.copy()
    candidates, locate, parts = np.argwhere(inside), Locator(space), []
    for some in np.array_split(candidates, len(candidates) // _BATCH + 1):
        points = pixels.positions((some[:, None] + offsets).reshape(-1, space.dimension))
        found, cells, reference, lost = locate(points)
        basis = geometry.basis(space.V, reference) / len(offsets)
        rows = np.repeat(found // len(offsets), basis.shape[1])
        columns = space.V.dofmap.index_map.local_to_global(space.V.dofmap.list[cells].ravel())
        shape = len(some), space.layout.global_size
        is_whole = ~lost.reshape(len(some), -1).any(axis=1)
        parts.append(sparse.csr_array((basis.ravel(), (rows, columns)), shape=shape)[is_whole])
        inside[tuple(some.T)] = is_whole
    return inside, sum(space.comm.allgather(sparse.csr_array(sparse.vstack(parts))))
