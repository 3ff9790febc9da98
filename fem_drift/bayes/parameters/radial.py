"""The one incompressible drift on an interval of r: the flow from a line, or from a point."""

from functools import cached_property

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.parameters.priors import Prior, constant
from fem_drift.bayes.parameters.shapes import Shape
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.sensitivity import Directions


def require_outflow(space: Space, varies: str) -> None:
    """Refuse an incompressible radial drift that would be zero, or could not be as ``varies``."""
    if space.has_axis:
        raise InputError(
            "an incompressible radial drift would need a source on the axis. Start the interval at "
            "the radius of the well, or leave out --incompressible."
        )
    if varies != "x":
        raise InputError(
            f"in {space.coordinates} coordinates an incompressible drift falls with the radius, so "
            "it varies in x. Leave out --varies or --incompressible."
        )


class Outflow(Shape):
    """q = C/r in cylindrical coordinates, and C/r² in spherical ones. The parameter is its mean."""

    def __init__(self, model: DiscreteModel) -> None:
        super().__init__(model)
        self.size, self.knots = 1, self.space.line.nodes
        (inner,), (outer,) = self.space.lower, self.space.upper
        integral = np.log(outer / inner) if self.space.power == 1 else 1 / inner - 1 / outer
        self._strength = self.speed * self.space.length / integral

    @cached_property
    def priors(self) -> list[Prior]:
        return [constant()]

    def _at(self, r: Floats) -> Floats:
        return self._strength / r**self.space.power

    def field(self, values: Floats) -> Floats:
        return values[0] * self._at(self.space.quadrature.x[:1])

    def directions(self, values: Floats) -> Directions:
        everywhere = np.zeros((1, self.space.layout.size), dtype=int)
        return Directions(self.field(np.ones(1))[None], everywhere, 1)

    def rows(self, points: Floats, values: Floats) -> Floats:
        return self._at(points)[:, None]

    def averaging(self, values: Floats) -> Floats:
        return np.ones(1)

    def nearest(self, drift: Floats) -> Floats:
        return np.array([self.space.line.evaluate(drift, self.knots).mean() / self.speed])
