"""A drift with as much detail as a film holds: cubic splines on a grid along its pixels."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.parameters.priors import Prior
from fem_drift.bayes.parameters.shapes import Shape
from fem_drift.bayes.parameters.splines import OVERLAP, SplineGrid
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.frames import Frames
from fem_drift.discrete.facets import FacetRule
from fem_drift.discrete.layout import Layout
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import LinearMap
from fem_drift.forward.matrix_free import at_quadrature
from fem_drift.problem.flow import Constraints

#: Knots lie this many pixels apart, since a picture shows no shorter wave of the flow. They move
#: further apart until the banded factorisation of the prior takes no more operations than this.
_CLOSEST_KNOTS, _MOST_OPERATIONS = 2.0, 8e9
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

#: By dimension, each term of a curl: the velocity's axis, the potential's, that of the slope, and
#: the sign.
_CURL = {
    2: [(0, 0, 1, 1), (1, 0, 0, -1)],
    3: [(a, (a - s) % 3, (a + s) % 3, s) for a in range(3) for s in (1, -1)],
}


class SplineField(Shape):
    """A drift whose components are splines, or without divergence the curl of a spline potential.

    The equation and the user both get its interpolant of the states' degree.

    Attributes:
        speed: One pixel from frame to frame.
        spacing: That of the knots.
        is_coarsened: Whether the size of the film has moved them apart.
        nodal: Takes the parameters to the drift at the nodes, node by node.
    """

    is_coarsened = False

    def __init__(self, model: DiscreteModel, frames: Frames, constraints: Constraints) -> None:
        super().__init__(model)
        dimension, self._pixels, self._constraints = (
            self.space.dimension,
            frames.pixels,
            constraints,
        )
        self.speed = frames.pixels.size / frames.pause
        self._least_peclet = model.least_drift / self.speed
        self.components = dimension - constraints.incompressible
        self._terms: list[tuple[int, int, int | None, int]] = [
            *(_CURL[dimension] if constraints.incompressible else ()),
            *((a, a, None, 1) for a in range(dimension) if not constraints.incompressible),
        ]
        self._width = 1 + max(term[1] for term in self._terms)
        self._place_knots()
        # So that a flow of one pixel per frame across the whole domain has parameters near one.
        self._unit = max(self._grid.cells) if constraints.incompressible else 1
        self.size = self._width * self._grid.size
        self.nodal = self.speed * self._velocities(self.space.layout.points)
        self._vectors = Layout(
            fem.functionspace(self.space.mesh, ("Lagrange", self.space.degree, (dimension,)))
        )
        points, self._at_unknowns = self._vectors.points[::dimension], self.nodal
        if not np.array_equal(points, self.space.layout.points):  # DOLFINx numbers them alike
            self._at_unknowns = self.speed * self._velocities(points)

    def _place_knots(self) -> None:
        pixels, self.spacing = self._pixels, _CLOSEST_KNOTS * self._pixels.size
        lengths, padding = pixels.sizes * pixels.shape, _PADDING[len(pixels.shape)]
        while True:
            cells = np.ceil(lengths / self.spacing - 1e-6).astype(int) + 2 * padding
            self._margins = (cells - lengths / self.spacing) / 2
            self._grid = SplineGrid(
                self._in_knots(self.space.layout.points), cells.tolist(), padding
            )
            band = (OVERLAP + 1) * self._width * self._grid.widest_slab
            if self._width * self._grid.size * band**2 <= _MOST_OPERATIONS:
                return
            self.spacing, self.is_coarsened = 1.1 * self.spacing, True

    def _in_knots(self, points: Floats) -> Floats:
        lengths = (self._pixels.indices(points) + 0.5) * self._pixels.sizes
        return lengths / self.spacing + self._margins

    def _velocities(self, points: Floats) -> sparse.csr_array:
        """Return the rows that give the drift over ``speed`` at some points, point by point."""
        places, directions = self._in_knots(points), self._pixels.steps / self._pixels.sizes
        rows = sparse.csr_array((points.size, self.size))
        for slope in {term[2] for term in self._terms}:
            mixing = np.zeros((len(directions), self._width))
            for axis, part, _, sign in (term for term in self._terms if term[2] == slope):
                mixing[:, part] += sign * self._unit * directions[:, axis]
            rows += sparse.kron(self._grid.rows(places, slope), sparse.csr_array(mixing), "csr")
        return sparse.csr_array(rows)

    @cached_property
    def priors(self) -> list[Prior]:
        priors, walls, lift = [], list(self._wall_rows()), int(self._constraints.incompressible)
        for smoothness, share, most in _CANDIDATES:
            length = float(np.clip(share * self.space.length / self.spacing, 1, most))
            rows = self._unit * self._grid.matern_rows(smoothness, length, lift)
            scaled = sparse.vstack([sparse.kron(rows, sparse.eye_array(self._width)), *walls])
            none = sparse.csr_array((0, self.size))
            priors.append(Prior(none, sparse.csr_array(scaled), has_level=False))
        return priors

    def _wall_rows(self) -> Iterator[sparse.csr_array]:
        """Yield rows that keep the drift from crossing the walls, and from slipping."""
        dimension, has_steps = self.space.dimension, self._pixels.mask is not None
        for facets, slips in (self._constraints.walls, True), (self._constraints.no_slip, False):
            if facets is None:
                continue
            rule = FacetRule(self.space, facets)
            points, normals = rule.sites.x[:dimension].T, rule.normals
            if has_steps:  # one point for each face of a pixel
                faces = np.stack([points, normals]).reshape(2, len(facets), -1, dimension)
                points, normals = faces.mean(axis=2)
                normals = _smoothed(points, normals, _STEP_BLUR * self._pixels.size)
            rows = self._velocities(points) / (_THROUGH_STEPS if has_steps else _THROUGH_A_WALL)
            starts = np.arange(0, normals.size + 1, dimension)
            across = sparse.csr_array((normals.ravel(), np.arange(normals.size), starts))
            yield across @ rows if slips else rows

    def normal_matrix(self, tensors: Floats) -> sparse.coo_array:
        """Return the matrix of the sum of qᵀGq over the pixels, with q over ``speed``.

        Args:
            tensors: G along the axes of the array: (axis, axis, pixel indices).
        """
        pixels, blocks = self._pixels, dict[tuple[int, int], Floats]()
        ticks = [
            (np.arange(count) + 0.5) * size / self.spacing + margin
            for count, size, margin in zip(pixels.shape, pixels.sizes, self._margins)
        ]
        is_kept, left, right = self._pairs
        for (a, i, first, s), (b, j, second, t) in itertools.product(self._terms, repeat=2):
            sums = self._grid.gram(ticks, s * t * self._unit**2 * tensors[a, b], first, second)
            blocks[i, j] = blocks.get((i, j), 0) + sums[is_kept]
        rows = np.concatenate([self._width * left + i for i, _ in blocks])
        columns = np.concatenate([self._width * right + j for _, j in blocks])
        entries = np.concatenate([*blocks.values()])
        return sparse.coo_array((entries, (rows, columns)), shape=(self.size, self.size))

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices, Indices]:
        left, right = self._grid.pairs()
        kept = np.flatnonzero((left >= 0) & (right >= 0))
        return kept, left[kept].astype(np.int32), right[kept].astype(np.int32)

    def field(self, values: Floats) -> Floats:
        return at_quadrature(self.space, self.nodal @ values)

    def variation(self, values: Floats, trial: Trial, columns: Indices) -> LinearMap:
        return LinearMap(columns, "drift", self.nodal)

    def points(self, values: Floats) -> Indices:
        """Return the numbers of the unknowns of the drift's space."""
        return np.arange(self._vectors.size)

    def rows(self, points: Indices, values: Floats) -> sparse.csr_array:
        return self._at_unknowns[points]

    def function(self, points: Indices, drift: Floats, name: str = "drift") -> fem.Function:
        return self._vectors.function(drift, name)

    def averaging(self, values: Floats) -> Floats:
        """Differentiate the drift's root mean square, which stands in for a vector's mean."""
        drift, nodes = self.nodal @ values / self.speed, self.space.layout.size
        return self.nodal.T @ drift / (self.speed * nodes * self.peclet(values)[0] + 1e-300)

    def level(self, values: Floats) -> Floats:
        return values / (self.peclet(values)[0] + 1e-300)

    def starts(self) -> Iterator[Floats]:
        return iter(())

    def peclet(self, values: Floats) -> Floats:
        """Return the root mean square alone, in pixels from frame to frame."""
        size = np.linalg.norm(self.nodal @ values, keepdims=True)
        return size / (self.speed * np.sqrt(self.space.layout.size))

    def relative_change(self, step: Floats, values: Floats) -> float:
        return float(self.peclet(step)[0] / max(self.peclet(values)[0], self._least_peclet))


def _smoothed(points: Floats, normals: Floats, width: float) -> Floats:
    """Average each normal with those nearby, but for those of a wall that faces it."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    tree = KDTree(points)
    near = tree.sparse_distance_matrix(tree, 3 * width, output_type="ndarray")
    weights = np.exp(-((near["v"] / width) ** 2) / 2)
    weights *= np.einsum("pa,pa->p", normals[near["i"]], normals[near["j"]]) > -0.5
    sums = sparse.csr_array((weights, (near["i"], near["j"]))) @ normals
    return sums / np.linalg.norm(sums, axis=1, keepdims=True)
