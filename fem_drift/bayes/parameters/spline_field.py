"""A drift with as much detail as a film holds: cubic splines on a grid along its pixels."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.parameters.film_flow import FilmFlow
from fem_drift.bayes.parameters.priors import Prior
from fem_drift.bayes.parameters.splines import OVERLAP, SplineGrid
from fem_drift.data.frames import Frames
from fem_drift.discrete import parallel
from fem_drift.discrete.band_cholesky import BandCholesky
from fem_drift.discrete.facets import FacetRule
from fem_drift.discrete.space import Space
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.matrix_free import at_quadrature
from fem_drift.problem.flow import Constraints

#: Knots lie this many pixels apart, since a picture shows no shorter wave of the flow. They move
#: further apart until a banded factorisation takes no more operations than the second number, or
#: the third for each pixel, and holds no more entries than the last.
_CLOSEST_KNOTS, _OPERATIONS, _OPERATIONS_PER_PIXEL, _MOST_ENTRIES = 2.0, 8e9, 1e6, 4e7
#: The knots beyond the domain, by dimension. A prior is too loose near its own free edges.
_PADDING = {2: 3, 3: 0}
#: The candidate priors: the smoothness, and the correlation length as a share of the domain and at
#: most in knots, beyond which the precision is too ill-conditioned to factorise.
_CANDIDATES = (3, 1 / 2, 8.0), (2, 1 / 4, 24.0), (4, 1 / 2, 4.0)
#: The speed across a wall, as a share of the typical one: for a true wall, and for the steps of a
#: mask, which only approximate one.
_THROUGH_A_WALL, _THROUGH_STEPS = 1e-3, 0.2
#: The pixels over which the normals of a mask's steps are averaged.
_STEP_BLUR = 1.5
#: A guess is smoothed as if it were off by so many pixels from frame to frame, at each pixel.
_GUESS_ERROR = 1.0
#: The points at which the splines are evaluated at once, which bounds the memory.
_BATCH = 1 << 14


class _Term(NamedTuple):
    """Adds to one axis of the drift a multiple of one spline, differentiated along some axes."""

    axis: int
    spline: int
    slopes: tuple[int, ...]
    factor: float


def _terms(dimension: int, constraints: Constraints) -> list[_Term]:
    axes = range(dimension)
    if constraints.potential:
        return [_Term(a, 0, (a,), -1) for a in axes]
    if not constraints.incompressible:
        return [_Term(a, a, (), 1) for a in axes]
    if dimension == 2:
        return [_Term(0, 0, (1,), 1), _Term(1, 0, (0,), -1)]
    return [_Term(a, (a - s) % 3, ((a + s) % 3,), s) for a in axes for s in (1, -1)]


class SplineField(FilmFlow):
    """A drift whose components are splines, or the curl or the gradient of splines.

    The equation and the user both get its interpolant of the states' degree.

    Attributes:
        spacing: That of the knots.
        is_coarsened: Whether the size of the film has moved them apart.
    """

    is_coarsened = False

    def __init__(self, model: DiscreteModel, frames: Frames, constraints: Constraints) -> None:
        super().__init__(model, frames)
        self._pixels, self._constraints = frames.pixels, constraints
        self.components = constraints.free_components(self.space.dimension)
        self._terms = _terms(self.space.dimension, constraints)
        self._width, self._lift = 1 + max(t.spline for t in self._terms), len(self._terms[0].slopes)
        self._place_knots(frames.nodes.points)
        # So that a flow of one pixel per frame across the whole domain has parameters near one.
        self._unit = max(self._grid.cells) ** self._lift
        self.size = self._width * self._grid.size
        self.nodal = self.speed * self._velocities(self.space.layout.points)

    def _place_knots(self, nodes: Floats) -> None:
        pixels, self.spacing = self._pixels, _CLOSEST_KNOTS * self._pixels.size
        lengths, padding = pixels.sizes * pixels.shape, _PADDING[len(pixels.shape)]
        operations = max(_OPERATIONS, _OPERATIONS_PER_PIXEL * len(nodes))
        while True:
            cells = np.ceil(lengths / self.spacing - 1e-6).astype(int) + 2 * padding
            self._margins = (cells - lengths / self.spacing) / 2
            self._grid = SplineGrid(self._in_knots(nodes), cells.tolist(), padding)
            band = (OVERLAP + 1) * self._width * self._grid.widest_slab
            entries = self._width * self._grid.size * band
            if entries <= _MOST_ENTRIES and entries * band <= operations:
                return
            self.spacing, self.is_coarsened = 1.1 * self.spacing, True

    def _in_knots(self, points: Floats) -> Floats:
        lengths = (self._pixels.indices(points) + 0.5) * self._pixels.sizes
        return lengths / self.spacing + self._margins

    def _velocities(self, points: Floats) -> sparse.csr_array:
        """Return the rows that give the drift over ``speed`` at some points, point by point."""
        places, directions = self._in_knots(points), self._pixels.directions
        rows = sparse.csr_array((points.size, self.size))
        for slopes in {term.slopes for term in self._terms}:
            mixing = np.zeros((len(directions), self._width))
            for term in (each for each in self._terms if each.slopes == slopes):
                mixing[:, term.spline] += term.factor * self._unit * directions[:, term.axis]
            rows += sparse.kron(self._grid.rows(places, slopes), sparse.csr_array(mixing), "csr")
        return sparse.csr_array(rows)

    @cached_property
    def priors(self) -> list[Prior]:
        priors, walls = [], list(self._wall_rows())
        for smoothness, share, most in _CANDIDATES:
            length = float(np.clip(share * self.space.length / self.spacing, 1, most))
            rows = self._unit * self._grid.matern_rows(smoothness, length, self._lift)
            scaled = sparse.vstack([sparse.kron(rows, sparse.eye_array(self._width)), *walls])
            none = sparse.csr_array((0, self.size))
            priors.append(Prior(none, sparse.csr_array(scaled), has_level=False))
        return priors

    def _wall_rows(self) -> Iterator[sparse.csr_array]:
        """Yield rows that keep the drift from crossing the walls, and from slipping."""
        dimension, has_steps = self.space.dimension, self._pixels.mask is not None
        comm = self.space.layout.comm
        for facets, slips in (self._constraints.walls, True), (self._constraints.no_slip, False):
            if facets is None:
                continue
            rule = FacetRule(self.space, facets)
            count = parallel.total(comm, len(facets))
            points, normals = (
                parallel.joined(comm, each) for each in (rule.sites.x[:dimension].T, rule.normals)
            )
            if has_steps:  # one point for each face of a pixel
                points, normals = np.reshape([points, normals], (2, count, -1, dimension)).mean(2)
                normals = _smoothed(points, normals, _STEP_BLUR * self._pixels.size)
            rows = self._velocities(points) / (_THROUGH_STEPS if has_steps else _THROUGH_A_WALL)
            starts = np.arange(0, normals.size + 1, dimension)
            across = sparse.csr_array((normals.ravel(), np.arange(normals.size), starts))
            yield across @ rows if slips else rows

    def normal_matrix(self, tensors: Floats) -> sparse.csr_array:
        pixels, blocks = self._pixels, dict[tuple[int, int], Floats]()
        ticks = [
            (np.arange(count) + 0.5) * size / self.spacing + margin
            for count, size, margin in zip(pixels.shape, pixels.sizes, self._margins)
        ]
        (is_kept, left, right), terms = self._pairs, self._terms
        if len(tensors) > len(ticks):  # the divergence
            terms = terms + [
                _Term(len(ticks), spline, (*slopes, axis), factor / self.spacing)
                for axis, spline, slopes, factor in terms
            ]
        for (a, i, first, s), (b, j, second, t) in itertools.product(terms, repeat=2):
            sums = self._grid.gram(ticks, s * t * self._unit**2 * tensors[a, b], first, second)
            blocks[i, j] = blocks.get((i, j), 0) + sums[is_kept]
        rows = np.concatenate([self._width * left + i for i, _ in blocks])
        columns = np.concatenate([self._width * right + j for _, j in blocks])
        entries = np.concatenate([*blocks.values()])
        return sparse.csr_array((entries, (rows, columns)), shape=(self.size, self.size))

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices, Indices]:
        left, right = self._grid.pairs()
        kept = np.flatnonzero((left >= 0) & (right >= 0))
        return kept, left[kept].astype(np.int32), right[kept].astype(np.int32)

    def field_in(self, space: Space, values: Floats) -> Floats:
        """Take the splines themselves, which a space of higher degree follows more closely."""
        batches = np.array_split(space.layout.points, space.layout.size // _BATCH + 1)
        nodal = np.concatenate([self._velocities(some) @ values for some in batches])
        return at_quadrature(space, self.speed * nodal)

    def _nearest(self, drift: Floats) -> Floats:
        frames, space, pixels = self.frames, self.space, self._pixels
        wanted = drift[:, frames.inside]
        load = self._velocities(pixels.positions(np.argwhere(frames.inside))).T @ wanted.T.ravel()
        rough = _GUESS_ERROR * self.priors[0].scaled
        normal = self.normal_matrix(np.multiply.outer(np.eye(space.dimension), frames.inside))
        return BandCholesky(space.layout.comm, normal + rough.T @ rough).solve(load / self.speed)


def _smoothed(points: Floats, normals: Floats, width: float) -> Floats:
    """Average each normal with those nearby, but for those of a wall that faces it."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    tree = KDTree(points)
    near = tree.sparse_distance_matrix(tree, 3 * width, output_type="ndarray")
    weights = np.exp(-((near["v"] / width) ** 2) / 2)
    weights *= np.einsum("pa,pa->p", normals[near["i"]], normals[near["j"]]) > -0.5
    sums = sparse.csr_array((weights, (near["i"], near["j"]))) @ normals
    return sums / np.linalg.norm(sums, axis=1, keepdims=True)
