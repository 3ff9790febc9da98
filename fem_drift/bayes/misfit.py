"""The misfit of all experiments as a function of the parameters.

The parameters θ are dimensionless: the drift at the knots as a Péclet number q L/D, then each
fitted boundary value as its distance from the data, in units of their range.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data.correlation import WhiteErrors
from fem_drift.data.observations import Observations
from fem_drift.forward.sensitivity import Knots, Tangents
from fem_drift.forward.solver import Forward, State


class Linearised(NamedTuple):
    """Near θ₀, the sum of squares is |residual − jacobian (θ − θ₀)|² + floor."""

    parameters: Floats
    residual: Floats
    jacobian: Floats
    floor: float
    states: list[State]


class Misfit:
    """Residuals in units of each experiment's noise.

    Attributes:
        sigmas: Those units. They need only be right relative to each other.
        errors: How each experiment's errors are correlated.
    """

    def __init__(self, forward: Forward, data: Sequence[Observations], sigmas: Floats) -> None:
        self.forward, self.data, self.sigmas = forward, data, sigmas
        self.knots, self.speed = Knots(forward.space), forward.runs[0].model.speed
        self.errors = [WhiteErrors(d.compressed.count, d.compressed.floor) for d in data]
        x, self._guesses = forward.space.layout.points[:, 0], []
        for run, each in zip(forward.runs, data):
            rough = np.interp(x, each.kept.x[:, 0], each.kept.y)
            self._guesses.append(run.model.fitted_values(rough))
        self._units = [each.spread or abs(each.offset) or 1.0 for each in data]
        ends = np.cumsum([len(self.knots.x), *map(len, self._guesses)])
        self._own = [slice(start, stop) for start, stop in itertools.pairwise(ends)]
        self.size = int(ends[-1])

    @property
    def count(self) -> int:
        """The number of independent terms in the sum of squares."""
        return sum(errors.count for errors in self.errors)

    def drift(self, parameters: Floats) -> Floats:
        """The drift at the knots, in the user's units."""
        return self.speed * parameters[: len(self.knots.x)]

    def solve(
        self,
        parameters: Floats,
        forward: Forward | None = None,
        tangents: list[Tangents] | None = None,
        nudges: Sequence[Floats | float] | None = None,
    ) -> list[State]:
        """The states of all experiments."""
        parts = zip(self._guesses, self._units, self._own)
        fitted = [guess + unit * parameters[own] for guess, unit, own in parts]
        drift = self.knots.at_quadrature(self.drift(parameters))
        return (forward or self.forward)(drift, fitted, tangents, nudges)

    def residual(self, states: Sequence[State]) -> Floats:
        """The compressed residuals of all experiments."""
        parts = zip(self.data, states, self.errors, self.sigmas)
        return np.concatenate(
            [e.whiten(each.compressed.residual(u.profile)) / sigma for each, u, e, sigma in parts]
        )

    def linearise(self, parameters: Floats) -> Linearised:
        """The residual and its exact Jacobian."""
        tangents = [Tangents(run, self.knots) for run in self.forward.runs]
        states, blocks, knots = self.solve(parameters, tangents=tangents), [], len(self.knots.x)
        for each, tangent, errors, sigma, unit, own in zip(
            self.data, tangents, self.errors, self.sigmas, self._units, self._own
        ):
            seen = errors.whiten((each.compressed.rows @ tangent.result).T) / sigma
            block = np.zeros((len(seen), self.size))
            block[:, :knots], block[:, own] = self.speed * seen[:, :knots], unit * seen[:, knots:]
            blocks.append(block)
        floor = sum(errors.floor / sigma**2 for errors, sigma in zip(self.errors, self.sigmas))
        return Linearised(parameters, self.residual(states), np.vstack(blocks), floor, states)
