"""The leading modes of a Matérn prior on a mesh, under the constraints on the drift.

Each component is a stationary field, written as a sum of cosines on a box somewhat larger than the
domain (Solin and Särkkä). That sum is projected on the constraints, and cut down to its principal
components. Nothing is random or iterated, so the modes do not depend on the partition.
"""

from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.parameters.constraints import project
from fem_drift.bayes.parameters.potential import project_on_gradients
from fem_drift.discrete.algebra import Operator
from fem_drift.discrete.blocks import principal_axes
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.problem.flow import Constraints

#: The modes for each free component of the drift: about 14 by 14, or 6 by 6 by 6.
RANK = 200
#: The box's margins, below and above on each axis, as shares of the domain. They differ, so that no
#: symmetry leaves two modes equal and their order to rounding.
_MARGINS = np.array([[0.20, 0.22, 0.21], [0.23, 0.24, 0.19]])
#: For the same reason, each component counts this much more than the one before.
_TIE_BREAK = 0.01
#: The most cosines for each mode. A domain that fills little of its box needs many.
_MOST_COSINES = 6
#: A mode with less than this share of the largest variance is rounding, or too fine for the mesh.
_NEGLIGIBLE = 1e-11


class Matern(NamedTuple):
    """A covariance, with its correlation length as a share of the domain's size."""

    smoothness: float
    length: float

    def spectrum(self, wavenumbers: Floats, dimension: int) -> Floats:
        """Evaluate the spectrum up to a factor, at wavenumbers times the domain's size."""
        scaled = (wavenumbers * self.length) ** 2 / (2 * self.smoothness)
        return (1 + scaled) ** -(self.smoothness + dimension / 2)


#: Chooses the modes. It is rough, so that they serve all smoother priors too.
_GUIDE = Matern(1.0, 0.5)


class Modes:
    """Vector fields that are orthogonal, and have a root mean square of one.

    Attributes:
        scalars: Such modes of one component without constraints: (mode, vertex).
        vectors: The modes themselves: (mode, unknown of the drift's space).
    """

    def __init__(self, space: Space, constraints: Constraints) -> None:
        linear = Space(space.linear.V)
        self._linear, layout, dimension = linear, linear.layout, linear.dimension
        self._mass = Operator(layout.comm, layout.matrix(linear.mass / linear.volume))
        share = _box(linear)[1].prod() / linear.volume
        waves = Cosines(linear, round(RANK * min(share, _MOST_COSINES)))
        self._wavenumbers, cosines = waves.wavenumbers, waves.at(layout.points)
        guide = np.sqrt(_GUIDE.spectrum(self._wavenumbers, dimension))
        self.scalars, self._of_cosines = self._principal(cosines[..., None], guide, RANK)
        self.scalars = self.scalars[..., 0]

        fields = np.einsum("sv,ij->isvj", self.scalars, np.eye(dimension))
        fields = fields.reshape(dimension * len(self.scalars), layout.size, dimension)
        self._of_scalars = np.eye(len(fields))
        if constraints.potential:
            project_on_gradients(space, constraints, fields)
        elif constraints.incompressible or constraints.closed is not None:
            project(Space(linear.V, space.coordinates), constraints, fields)
        if any(constraints.reported().values()):
            sizes = np.linalg.norm(self._of_cosines * guide, axis=1)
            sizes = np.outer(1 + _TIE_BREAK * np.arange(dimension), sizes).ravel()
            count = RANK * constraints.free_components(dimension)
            fields, self._of_scalars = self._principal(fields, sizes, count)
        if np.abs(self._of_scalars).max(initial=0) < np.sqrt(_NEGLIGIBLE):
            raise InputError("the walls leave no drift on this mesh. Use more cells.")
        self.vectors = fields.reshape(len(fields), layout.size * dimension)

    def _principal(self, fields: Floats, sizes: Floats, most: int) -> tuple[Floats, Floats]:
        """Find the principal components of a sum of fields with random amounts of these sizes.

        Returns:
            The components, and the coordinates of the fields in them: (component, field).
        """
        layout = self._linear.layout
        parts = (np.ascontiguousarray(part) for part in np.moveaxis(fields, 2, 0))
        gram = np.sum([layout.dot(part, (self._mass @ part).T) for part in parts], axis=0)
        variances, axes = principal_axes(layout.comm, gram * np.outer(sizes, sizes), _NEGLIGIBLE)
        mixing = (axes * sizes / np.sqrt(variances)[:, None])[:most]
        return np.tensordot(mixing, fields, 1), mixing @ gram

    def covariance(self, kind: Matern) -> tuple[Floats, float]:
        """Express a Matérn covariance in the modes.

        Returns:
            The covariance of their coefficients, with a trace of one, and the variance of a free
            component in all the shorter waves.
        """
        dimension, shortest = self._linear.dimension, self._wavenumbers.max()
        of_noise = self._of_cosines * np.sqrt(kind.spectrum(self._wavenumbers, dimension))
        root = np.hstack([part @ of_noise for part in np.hsplit(self._of_scalars, dimension)])
        # The number of cosines grows as the wavenumber to the power of the dimension.
        beyond = np.geomspace(1, 1e3, 400)
        counts = len(self._wavenumbers) * np.diff(beyond**dimension)
        rest = counts @ kind.spectrum(shortest * (beyond[1:] + beyond[:-1]) / 2, dimension)
        return root @ root.T / np.sum(root**2), float(rest / np.sum(root**2))


class Cosines:
    """The slowest products of cosines on a box somewhat larger than a domain, the constant first.

    Attributes:
        wavenumbers: Of each, times the domain's size.
    """

    def __init__(self, space: Space, count: int) -> None:
        self._lower, self._widths = _box(space)
        orders, wavenumbers = np.zeros((1, 0), dtype=int), np.zeros(1)
        # The slowest along all axes are among the slowest along the first ones.
        for width in self._widths:
            candidates = np.hypot.outer(wavenumbers, np.pi * np.arange(count) / width)
            slowest = np.argsort(candidates, axis=None, kind="stable")[:count]
            before, order = np.divmod(slowest, count)
            orders, wavenumbers = np.column_stack([orders[before], order]), candidates.flat[slowest]
        self._orders, self.wavenumbers = orders, wavenumbers * space.volume ** (1 / space.dimension)

    def at(self, points: Floats) -> Floats:
        """Evaluate them: (cosine, point)."""
        cosines = np.ones((len(self._orders), len(points)))
        for order, x in zip(self._orders.T, ((points - self._lower) / self._widths).T):
            along = np.sqrt(2) * np.cos(np.pi * np.arange(order.max() + 1)[:, None] * x)
            along[0] = 1
            cosines *= along[order]
        return cosines


def _box(space: Space) -> tuple[Floats, Floats]:
    """Return the lower corner and the widths of the cosines' box."""
    (below, above), extent = _MARGINS[:, : space.dimension], space.upper - space.lower
    return space.lower - below * extent, (1 + below + above) * extent
