"""A drift with jumps: explicit steps on a smooth background.

P2 elements test the drift against cubics only, so a step inside a cell acts exactly as its
projection onto those. That makes its position a smooth parameter on a fixed mesh.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.bayes.parameters.priors import Prior
from fem_drift.bayes.parameters.shapes import Jump, PiecewiseLinear
from fem_drift.data.polynomials import interpolation_matrix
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
    """Layers on a background. The parameters are the background's, a slope, and each jump's.

    A jump has a size, a change of slope, and a shift from its origin as a share of the domain.

    Args:
        model, walls: As for ``PiecewiseLinear``.
        origins: Where each jump was first put.
        scale: The prior standard deviation of a size, as a Péclet number.
    """

    is_linear = False

    def __init__(
        self, model: DiscreteModel, walls: Indices | None, origins: Floats, scale: float
    ) -> None:
        super().__init__(model, walls)
        self.origins, self._scale, self._slope = origins, scale, len(self.knots)
        self.size = self._slope + 1 + 3 * len(origins)
        first = self._slope + 1 + 3 * np.arange(len(origins))
        self._sizes, self._bends, self._shifts = first, first + 1, first + 2

    @cached_property
    def priors(self) -> list[Prior]:
        """A smooth background under level layers, or none under layers of which some slope."""
        smooth, layers = self._smooth_priors(), len(self.origins) + 1
        bare = replace(smooth[0], scaled=smooth[0].scaled / _FAINT)
        level = np.zeros(layers, dtype=bool)
        slopes = [*np.eye(layers, dtype=bool), *[~level] * (layers > 1)]
        candidates = [(prior, level, prior.odds / sum(p.odds for p in smooth)) for prior in smooth]
        candidates += [(bare, level, 1.0), *((bare, each, 1 / len(slopes)) for each in slopes)]
        return [
            replace(prior.extended(self._layer_prior(each)), odds=odds, of_drift=None)
            for prior, each, odds in candidates
        ]

    def _layer_prior(self, is_sloping: Mask) -> sparse.csr_array:
        rows = np.zeros((self.size, self.size))
        rows[self._sizes, self._sizes] = 1 / self._scale
        rows[self._shifts, self._shifts] = 1 / _ANYWHERE
        # Each layer's slope is the first one's, plus the changes to its left.
        slopes = np.r_[self._slope, self._bends[np.argsort(self.origins)]]
        deviations = np.where(is_sloping, self._scale, _LEVEL)
        rows[np.ix_(slopes, slopes)] = np.tri(len(slopes)) / deviations[:, None]
        return sparse.csr_array(rows[self._slope :, self._slope :])

    def positions(self, values: Floats) -> Floats:
        """Return where the jumps are."""
        return self.origins + self.space.length * values[self._shifts]

    def _layers(
        self, x: Floats, values: Floats, steps: Floats | None = None, spikes: Floats | float = 0.0
    ) -> Floats:
        """Differentiate the Péclet number at x by the parameters after the background's.

        Args:
            steps, spikes: Each unit step there, and its derivative by its shift: (x, jump).
        """
        rows = np.zeros((len(x) + 1, self.size))
        beyond = (np.r_[x, self.knots[-1]][:, None] - self.positions(values)) / self.space.length
        rows[:, self._slope] = (np.r_[x, self.knots[-1]] - self.knots[0]) / self.space.length
        rows[:, self._sizes], rows[:, self._bends] = beyond > 0, np.maximum(beyond, 0)
        rows[:, self._shifts] = -values[self._bends] * (beyond > 0)
        if steps is not None:
            rows[:-1, self._sizes] = steps
            rows[:-1, self._shifts] += spikes * values[self._sizes]
        return (rows[:-1] - self._wall_share(rows[:-1, [self._slope]]) * rows[-1])[:, self._slope :]

    def _wall_share(self, places: Floats) -> Floats:
        """Return how much of the layers' last value is taken off, so that a wall there holds."""
        return (self._slope - 1 in self._held) * (places if 0 in self._held else 1 + 0 * places)

    def _amounts(self, values: Floats) -> Floats:
        """Return the parameters in which the drift is linear, with zeros for the shifts."""
        return np.where(np.isin(np.arange(self.size), self._shifts), 0, values)[self._slope :]

    def points(self, values: Floats) -> Floats:
        inside = np.clip(self.positions(values), self.knots[0], self.knots[-1])
        return np.unique(np.r_[self.knots, inside, inside + self.space.rounding])

    def rows(self, points: Floats, values: Floats) -> Floats:
        """Take the parameters to the drift, with the jumps held in place."""
        hats = interpolation_matrix(self.knots, points, 1).toarray()
        layers = self._layers(points, values) * self._amounts(np.ones(self.size))
        return self.speed * np.hstack([hats, layers])

    def jumps(self, values: Floats, half_widths: Callable[[Indices], Floats]) -> list[Jump]:
        x, spread = self.positions(values), self.space.length * half_widths(self._shifts)
        lower, upper = np.clip([x - spread, x + spread], self.knots[0], self.knots[-1])
        table = np.column_stack([x, lower, upper, self.speed * values[self._sizes]])
        return sorted(Jump(*row) for row in table.tolist())

    def peclet(self, values: Floats) -> Floats:
        return values[: self._slope] + self._layers(self.knots, values) @ self._amounts(values)

    def averaging(self, values: Floats) -> Floats:
        weights, last = np.zeros((2, self.size))
        beyond = np.clip((self.knots[-1] - self.positions(values)) / self.space.length, 0, 1)
        weights[: self._slope], weights[self._slope] = super().averaging(values), 0.5
        weights[self._sizes], weights[self._bends] = beyond, beyond**2 / 2
        weights[self._shifts] = -values[self._sizes] - beyond * values[self._bends]
        last[self._slope], last[self._sizes], last[self._bends] = 1, 1, beyond
        last[self._shifts] = -values[self._bends]
        return weights - self._wall_share(np.array(0.5)) * last

    def mean(self, values: Floats) -> float:
        return float(self.averaging(values) @ np.r_[values[: self._slope], self._amounts(values)])

    def _at_sites(self, values: Floats) -> Floats:
        """Evaluate ``_layers`` at the quadrature points, with each step projected on its cell."""
        line, degree = self.space.line, len(self.space.quadrature.reference) - 1
        x, positions = self.space.quadrature.x[0], self.positions(values)
        (cells, local), (homes, places) = line.locate(x), line.locate(positions)
        is_home = (cells[:, None] == homes) & (places >= 0) & (places <= 1)
        weighted = legendre.legvander(2 * local - 1, degree) * (2 * np.arange(degree + 1) + 1)
        tails = -legendre.legval(2 * places - 1, legendre.legint(np.eye(degree + 1), lbnd=1)) / 2
        spikes = legendre.legvander(2 * places - 1, degree).T / line.widths[homes]
        steps = np.where(is_home, weighted @ tails, x[:, None] > positions)
        return self._layers(x, values, steps, -self.space.length * (weighted @ spikes) * is_home)

    def field(self, values: Floats) -> Floats:
        return super().field(values) + self.speed * self._at_sites(values) @ self._amounts(values)

    def directions(self, values: Floats) -> Directions:
        hats, numbers = self._hats, np.arange(self._slope, self.size)
        fields = self.speed * self._at_sites(values).T[:, None]
        members = np.repeat(numbers[:, None], self.space.layout.size, axis=1)
        sums, members = np.vstack([hats.sums, fields]), np.vstack([hats.members, members])
        return Directions(sums, members, self.size)
