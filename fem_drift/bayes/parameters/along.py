"""Drifts that are a factor times something known, q = factor × w.

The known w is divided by its root mean square, so that the parameters are still Péclet numbers.
"""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.parameters.modes import Matern
from fem_drift.bayes.parameters.priors import Prior
from fem_drift.bayes.parameters.shapes import Shape, time_space
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.bayes.parameters.vector_field import VectorField
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import TimeCourse, Variation
from fem_drift.forward.sensitivity import Directions
from fem_drift.problem.flow import Constraints
from fem_drift.problem.known_drift import KnownDrift, distinct_times

#: The scan for a basin in 2-D and 3-D takes these steps in √Pe.
_ROOTS = np.arange(2, 16, 2)


def _strength(mean_square: float) -> float:
    if not mean_square > 0:
        raise InputError("along is zero throughout, so no factor can be found. Check its values.")
    return float(np.sqrt(mean_square))


class AlongLine(Shape):
    """Another shape on an interval, times a w that varies in space or else in time.

    ``mean``, ``averaging`` and ``level`` speak of the factor, and ``rows`` of the product.

    Args:
        model: Any of the experiments.
        factor: The shape of the factor. If w varies, it varies with the same variable or with none.
        known: w.
    """

    strength: float

    def __init__(self, model: DiscreteModel, factor: Shape, known: KnownDrift) -> None:
        super().__init__(model)
        self.factor, self.size, self.knots = factor, factor.size, factor.knots
        self.times, space = factor.times, self.space
        self._is_in_time = known.course is not None or factor.times is not None
        if known.course is not None:
            places, values = known.course
        else:
            nodal = space.layout.spread(known.fields[0](space.nodes))
            places, values = space.line.nodes, nodal[space.line.order]
        if self._is_in_time:
            # A steady w is uniform here, so that any time gives its one value.
            own = [places] * (known.course is not None) + [self.knots] * (self.times is not None)
            self._points = distinct_times(np.concatenate(own))
            self.drift_space = time_space(self._points)
        else:
            self._points = places
        values = np.interp(self._points, places, values)
        self._weights = np.convolve(np.diff(self._points) / np.ptp(self._points), [0.5, 0.5])
        self.strength = _strength(self._weights @ values**2)
        self._known = values / self.strength
        self._at_sites = np.ones(space.quadrature.count)
        if not self._is_in_time:
            self._at_sites = known.fields[0](space.quadrature) / self.strength

    @property
    def priors(self) -> list[Prior]:
        return self.factor.priors

    def _known_at(self, points: Floats) -> Floats:
        return np.interp(points, self._points, self._known)

    def apply(self, values: Floats, trial: Trial) -> None:
        self.factor.apply(values, trial)
        trial.field, own = trial.field * self._at_sites, trial.amplitude
        if self._is_in_time:
            trial.amplitude = lambda times: self._known_at(times) * (own(times) if own else 1)

    def variation(self, values: Floats, trial: Trial, columns: Indices) -> Variation:
        if self.times is None:
            return super().variation(values, trial, columns)
        return TimeCourse(columns, self.knots, None, 1.0, self._known_at)

    def field(self, values: Floats) -> Floats:
        return self.factor.field(values) * self._at_sites

    def directions(self, values: Floats) -> Directions:
        return self._hats._replace(sums=self._hats.sums * self._at_sites)

    def points(self, values: Floats) -> Floats:
        return self._points

    def rows(self, points: Floats, values: Floats) -> sparse.csr_array:
        known = sparse.diags_array(self._known_at(points))
        return known @ sparse.csr_array(self.factor.rows(points, values))

    def function(self, points: Floats, drift: Floats, name: str = "drift") -> fem.Function:
        layout = self.drift_space.layout
        return layout.function(np.interp(layout.points[:, 0], points, drift), name)

    def mean_of_product(self, values: Floats) -> Floats:
        """Differentiate the mean of the drift itself, as a Péclet number, by each parameter."""
        return self._weights @ self.rows(self._points, values) / self.speed

    def level(self, values: Floats) -> Floats:
        return np.ones(self.size)

    def nearest(self, drift: Floats) -> Floats:
        """Return the constant factor that comes closest to a steady drift."""
        wanted = self.space.mean(drift) if self._is_in_time else drift[self.space.line.order]
        return np.full(self.size, self._weights @ (self._known * wanted) / self.speed)


class AlongField(VectorField):
    """A scalar factor, constant or a sum of modes, times a vector field w in 2-D or 3-D.

    Args:
        model: Any of the experiments.
        varies: "x" or "none", for the factor.
        known: w. It is taken at the vertices.
    """

    def __init__(self, model: DiscreteModel, varies: str, known: KnownDrift) -> None:
        super().__init__(model, Constraints(), varies)
        linear, layout = self._linear, self._linear.layout
        vectors = np.column_stack([each(linear.nodes) for each in known.fields])
        self.strength = _strength(linear.mean((vectors**2).sum(axis=1)))
        self._known = vectors / self.strength
        scalars = np.ones((1, layout.size)) if self._is_uniform else self._family.scalars
        self.modes = self.speed * (scalars[..., None] * self._known).reshape(len(scalars), -1)
        self.size, self.components = len(scalars), 1
        # The modes are orthonormal, so their means are also the parameters of a constant.
        self._means = np.array([linear.mean(each) for each in scalars])

    def _covariance(self, kind: Matern) -> tuple[Floats, float]:
        """Take one component's share of a vector's covariance, with a trace of one again."""
        (covariance, rest), dimension = super()._covariance(kind), self.space.dimension
        return dimension * covariance[: self.size, : self.size], dimension * rest

    def truncated_variance(self, candidate: int) -> Floats:
        rest = 0.0 if self._is_uniform else self._covariances[candidate][1]
        return rest * (self.speed * self._known.ravel()) ** 2

    def averaging(self, values: Floats) -> Floats:
        return self._means

    def level(self, values: Floats) -> Floats:
        return self._means

    def nearest(self, drift: Floats) -> Floats:
        """Return the constant factor that comes closest to a drift."""
        products = (self._known * drift.reshape(self._known.shape)).sum(axis=1)
        return self._means * self._linear.mean(products) / self.speed

    def starts(self) -> Iterator[Floats]:
        """Yield constant factors of either sign."""
        for peclet in np.r_[_ROOTS**2, -(_ROOTS**2)]:
            yield peclet * self._means
