"""A drift with jumps: explicit steps on a smooth background.

P2 elements test the drift against cubics only, so a step inside a cell acts exactly as its
projection onto those. That makes its position a smooth parameter on a fixed mesh.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.priors import Prior, smooth_priors
from fem_drift.bayes.shapes import PiecewiseLinear
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.sensitivity import Directions

#: The prior standard deviation of a position, as a share of the domain. Its peak density is then
#: that of the uniform prior for which it stands.
_ANYWHERE = 0.4
#: That of a slope which the prior holds at zero.
_LEVEL = 1e-6
#: The scale of a background that is all but absent, as a share of the usual one.
_FAINT = 0.003


class Layered(PiecewiseLinear):
    """The parameters are the background's, a slope, and then those of each jump in turn.

    A jump has a size, a change of slope, and a shift from its origin as a share of the domain.

    Args:
        origins: Where each jump was first put.
        scale: The prior standard deviation of a size, as a Péclet number.
    """

    is_linear = False

    def __init__(self, model: DiscreteModel, origins: Floats, scale: float) -> None:
        super().__init__(model)
        self.origins, self._scale = origins, scale
        self.size = len(self.knots) + 1 + 3 * len(origins)
        first = len(self.knots) + 1 + 3 * np.arange(len(origins))
        self.sizes, self._bends, self.shifts = first, first + 1, first + 2

    @cached_property
    def priors(self) -> list[Prior]:
        """A smooth background under level layers, or none under layers of which some slope."""
        smooth, layers = smooth_priors(self.knots), len(self.origins) + 1
        bare = Prior(smooth[0].fixed, smooth[0].walk / _FAINT)
        level = np.zeros(layers, dtype=bool)
        slopes = [*np.eye(layers, dtype=bool), *[~level] * (layers > 1)]
        candidates = [(prior, level, prior.odds / sum(p.odds for p in smooth)) for prior in smooth]
        candidates += [(bare, level, 1.0), *((bare, each, 1 / len(slopes)) for each in slopes)]
        return [
            replace(prior.extended(self._rows(each)), odds=odds) for prior, each, odds in candidates
        ]

    def _rows(self, is_sloping: Mask) -> Floats:
        """The prior of the parameters after the background's."""
        rows = np.zeros((self.size, self.size))
        rows[self.sizes, self.sizes], rows[self.shifts, self.shifts] = (
            1 / self._scale,
            1 / _ANYWHERE,
        )
        # Each layer's slope is the first one's, plus the changes to its left.
        slopes = np.r_[len(self.knots), self._bends[np.argsort(self.origins)]]
        deviations = np.where(is_sloping, self._scale, _LEVEL)
        rows[np.ix_(slopes, slopes)] = np.tri(len(slopes)) / deviations[:, None]
        return rows[len(self.knots) :, len(self.knots) :]

    def positions(self, parameters: Floats) -> Floats:
        """Of the jumps."""
        return self.origins + self.space.length * parameters[self.shifts]

    def functionals(self, x: Floats, parameters: Floats) -> Floats:
        """Take the parameters to the drift's Péclet number at x, with the jumps held in place."""
        rows, count = np.zeros((len(x), len(parameters))), len(self.knots)
        rows[:, :count] = np.transpose([np.interp(x, self.knots, hat) for hat in np.eye(count)])
        rows[:, count] = (x - self.knots[0]) / self.space.length
        beyond = (x[:, None] - self.positions(parameters)) / self.space.length
        rows[:, self.sizes], rows[:, self._bends] = beyond > 0, np.maximum(beyond, 0)
        return rows

    def _at(self, x: Floats, parameters: Floats, steps: Floats | None = None) -> Floats:
        beyond = (x[..., None] - self.positions(parameters)) / self.space.length
        layers = (beyond > 0 if steps is None else steps) @ parameters[self.sizes]
        layers = layers + np.maximum(beyond, 0) @ parameters[self._bends]
        layers += parameters[len(self.knots)] * (x - self.knots[0]) / self.space.length
        return super()._at(x, parameters) + self.speed * layers

    def peclet(self, parameters: Floats) -> Floats:
        return self._at(self.knots, parameters) / self.speed

    def averaging(self, parameters: Floats) -> Floats:
        weights = super().averaging(parameters)
        beyond = np.clip((self.knots[-1] - self.positions(parameters)) / self.space.length, 0, 1)
        weights[len(self.knots)], weights[self.sizes], weights[self._bends] = (
            0.5,
            beyond,
            beyond**2 / 2,
        )
        weights[self.shifts] = -parameters[self.sizes] - beyond * parameters[self._bends]
        return weights

    def mean(self, parameters: Floats) -> float:
        weights = self.averaging(parameters)
        return float(weights @ parameters - weights[self.shifts] @ parameters[self.shifts])

    def _projected_steps(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Each unit step at the quadrature points, and its slope in its shift: (site, jump)."""
        line, degree = self.space.line, len(self.space.quadrature.reference) - 1
        cells, local = line.locate(self.space.quadrature.x[0])
        homes, places = line.locate(self.positions(parameters))
        is_home = (cells[:, None] == homes) & (places >= 0) & (places <= 1)
        weighted = legendre.legvander(2 * local - 1, degree) * (2 * np.arange(degree + 1) + 1)
        tails = -legendre.legval(2 * places - 1, legendre.legint(np.eye(degree + 1), lbnd=1)) / 2
        spikes = (
            legendre.legvander(2 * places - 1, degree).T * self.space.length / line.widths[homes]
        )
        is_beyond = self.space.quadrature.x[0, :, None] > self.positions(parameters)
        return np.where(is_home, weighted @ tails, is_beyond), -(weighted @ spikes) * is_home

    def field(self, parameters: Floats) -> Floats:
        return self._at(
            self.space.quadrature.x[:1], parameters, self._projected_steps(parameters)[0]
        )

    def directions(self, parameters: Floats) -> Directions:
        x, (steps, by_shift) = self.space.quadrature.x[0], self._projected_steps(parameters)
        beyond = (x[:, None] - self.positions(parameters)) / self.space.length
        by_shift = by_shift * parameters[self.sizes] - (beyond > 0) * parameters[self._bends]
        by_jump = np.stack([steps, np.maximum(beyond, 0), by_shift], axis=-1).reshape(len(x), -1)
        fields = self.speed * np.column_stack([(x - self.knots[0]) / self.space.length, by_jump]).T
        hats, numbers = super().directions(parameters), np.arange(len(self.knots), self.size)
        members = np.repeat(numbers[:, None], self.space.layout.size, axis=1)
        return Directions(
            np.vstack([hats.sums, fields[:, None]]), np.vstack([hats.members, members]), self.size
        )
