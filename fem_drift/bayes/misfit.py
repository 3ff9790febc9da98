"""The misfit of all experiments as a function of the parameters.

The parameters θ are dimensionless: those of the drift's shape, then each fitted boundary value as
its distance from the data, in units of their range, then the named unknowns.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.constants import NUDGE, Constants
from fem_drift.bayes.dense import DensePoint
from fem_drift.bayes.noise import NoiseLevel, NoiseModel
from fem_drift.bayes.posterior import Point
from fem_drift.bayes.priors import BROAD, Prior
from fem_drift.bayes.shapes import Shape
from fem_drift.data.observations import Observations
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.solver import Forward, Solution


class Misfit(Protocol):
    """What the search needs of the data and the forward model.

    Attributes:
        size: The number of parameters, of which the shape's come first.
    """

    size: int
    constants: Constants

    @property
    def shape(self) -> Shape:
        """How the first parameters make the drift."""

    @property
    def level(self) -> NoiseLevel:
        """What is known of σ at the start."""

    @property
    def signal(self) -> float:
        """The sum of squares that a constant profile would leave."""

    def whole_prior(self, prior: Prior) -> Prior:
        """A prior on the drift, extended to all parameters."""

    def squares(self, parameters: Floats) -> float:
        """The sum of squares, less the floor that no drift changes."""

    def linearise(self, parameters: Floats) -> Point:
        """That, with its derivatives."""


def state_for(data: Observations, solution: Solution) -> Floats:
    """What some data are held against: the final profile, or the whole history."""
    return solution.profile if data.times is None else solution.snapshots


@dataclass(eq=False)
class ExperimentsMisfit(ABC):
    """Whitened residuals, from a shape of the drift through the forward model to the data."""

    shape: Shape
    forward: Forward
    data: Sequence[Observations]
    noise: NoiseModel

    def __post_init__(self) -> None:
        self._guesses = [
            model.fitted_values(self._rough_profile(each)) if len(model.fitted) else np.empty(0)
            for model, each in zip(self.forward.models, self.data)
        ]
        self._units = [each.spread or abs(each.offset) or 1.0 for each in self.data]
        ends = np.cumsum([self.shape.size, *map(len, self._guesses)])
        self._fitted = [slice(start, stop) for start, stop in itertools.pairwise(ends)]
        self.constants = Constants(
            [model.problem for model in self.forward.models], scales_drift=True
        )
        self.size = int(ends[-1]) + len(self.constants)
        self._whole_priors: dict[Prior, Prior] = {}

    @property
    def level(self) -> NoiseLevel:
        """What is known of σ at the start."""
        return self.noise.level

    @property
    def signal(self) -> float:
        """The sum of squares that a constant profile would leave."""
        whitened = self.noise.whiten([each.compressed.target for each in self.data])
        return float(self.forward.space.layout.dot(whitened, whitened))

    def with_forward(self, forward: Forward) -> Self:
        """The same with other time steps."""
        return replace(self, forward=forward)

    def whole_prior(self, prior: Prior) -> Prior:
        """A prior on the drift, extended to all parameters."""
        if prior not in self._whole_priors:  # each keeps its modes
            fitted = self.size - self.shape.size - len(self.constants)
            rows = np.diag([1 / BROAD] * fitted + [1.0] * len(self.constants))
            self._whole_priors[prior] = prior.extended(rows) if len(rows) else prior
        return self._whole_priors[prior]

    def _fitted_values(self, parameters: Floats) -> list[Floats]:
        parts = zip(self._guesses, self._units, self._fitted)
        return [guess + unit * parameters[own] for guess, unit, own in parts]

    @abstractmethod
    def _rough_profile(self, data: Observations) -> Floats:
        """The samples at the nodes, as a first guess of the fitted values."""

    @abstractmethod
    def solve(self, parameters: Floats) -> list[Solution]:
        """The states of all experiments."""

    def raw_residuals(self, solutions: Sequence[Solution]) -> list[Floats]:
        """Each experiment's compressed residual, in the units of u."""
        pairs = zip(self.data, solutions)
        return [each.compressed.residual(state_for(each, u)) for each, u in pairs]

    def residual(self, solutions: Sequence[Solution]) -> Floats:
        """The whitened residuals of all experiments."""
        return self.noise.whiten(self.raw_residuals(solutions))

    def squares(self, parameters: Floats) -> float:
        """The sum of squares, less the floor that no drift changes."""
        residual = self.residual(self.solve(parameters))
        return float(self.forward.space.layout.dot(residual, residual))


class ProfileMisfit(ExperimentsMisfit):
    """For final profiles on an interval."""

    def _rough_profile(self, data: Observations) -> Floats:
        return np.interp(self.forward.space.layout.points[:, 0], data.kept.x[:, 0], data.kept.y)

    def solve(
        self, parameters: Floats, sensitive: bool = False, nudges: Sequence[Floats] | None = None
    ) -> list[Solution]:
        """The states of all experiments, and their sensitivities if asked for."""
        fitted = self._fitted_values(parameters)
        directions = self.shape.directions(parameters) if sensitive else None
        factor = self.constants.drift_factor(parameters)
        drift = factor * self.shape.field(parameters)
        if directions is not None:
            directions = directions._replace(sums=factor * directions.sums)
        with self.constants.at(parameters):
            forward = self.forward
            if len(self.constants):
                models = [DiscreteModel(each.problem, forward.space) for each in forward.models]
                forward = forward.with_models(models)
            return forward.solve(drift, fitted, directions=directions, nudges=nudges)

    def linearise(self, parameters: Floats) -> DensePoint:
        """The residual and its Jacobian: exact, but for the unknowns, which may enter anywhere."""
        solutions, blocks, count = self.solve(parameters, sensitive=True), [], self.shape.size
        for each, solution, unit, own in zip(self.data, solutions, self._units, self._fitted):
            assert solution.sensitivities is not None
            seen = (each.compressed.rows @ solution.sensitivities[-1]).T
            block = np.zeros((len(seen), self.size))
            block[:, :count], block[:, own] = seen[:, :count], unit * seen[:, count:]
            blocks.append(block)
        residual, jacobian = self.residual(solutions), self.noise.whiten(blocks)
        for k in range(self.size - len(self.constants), self.size):
            nudged = self.solve(parameters + NUDGE * np.eye(1, self.size, k)[0])
            jacobian[:, k] = (residual - self.residual(nudged)) / NUDGE
        return DensePoint(parameters, residual, jacobian, self.noise.floor, solutions)
