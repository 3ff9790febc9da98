"""How an unknown field varies about its level, as a sum of cosines under a Matérn prior."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.parameters.block import Block, Context, kind
from fem_drift.bayes.parameters.modes import Cosines, Matern
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.discrete.space import Space
from fem_drift.problem.unknowns import is_field

#: Rough enough for layers, which vary over a third of the domain.
_COVARIANCE = Matern(1.0, 0.3)
#: The cosines at first, by dimension. Each costs a solve, or a tangent, in every iteration.
_FIRST_COUNT = {1: 12, 2: 30, 3: 40}
#: They are doubled, up to the first number, while the data determine the second share of them.
_MOST_COUNT, _SATURATED = 100, 0.75


@kind
def field_variations(context: Context) -> Iterator[Block]:
    """Yield a block for each unknown that varies in x. Its level is among the constants."""
    space = context.models[0].space
    unknowns = {name: u for model in context.models for name, u in model.problem.unknowns.items()}
    for name, unknown in unknowns.items():
        if is_field(unknown):
            yield FieldVariation(name, space, _FIRST_COUNT[space.dimension])


class FieldVariation(Block):
    """The departure of a field from its level, with a mean of zero and a mean square of one.

    Args:
        unknown: Its name.
        space: The domain.
        count: The number of cosines.
    """

    is_adaptive = True

    def __init__(self, unknown: str, space: Space, count: int) -> None:
        self.name, self.unknown, self.size = f"variation of {unknown}", unknown, count
        self._space, self._cosines = space, Cosines(space, count + 1)
        at_nodes = self._cosines.at(space.layout.points)[1:]
        self._means = space.layout.dot(at_nodes, space.node_weights)
        squares = space.layout.dot((at_nodes - self._means[:, None]) ** 2, space.node_weights)
        spectrum = _COVARIANCE.spectrum(self._cosines.wavenumbers[1:], space.dimension)
        self._sizes = np.sqrt(spectrum / (spectrum @ squares))

    def modes(self, points: Floats) -> Floats:
        """Evaluate the effect of each parameter at some points: (point, parameter)."""
        return (
            self._cosines.at(points[:, : self._space.dimension])[1:].T - self._means
        ) * self._sizes

    def apply(self, values: Floats, trial: Trial) -> None:
        if self.unknown in trial.stated.problem.unknowns:
            trial.variations[self.unknown] = _Variation(self, tuple(values.tolist()))

    def enlarged(self, determined: float) -> Block | None:
        if determined < _SATURATED * self.size or 2 * self.size > _MOST_COUNT:
            return None
        return FieldVariation(self.unknown, self._space, 2 * self.size)


@dataclass(frozen=True)
class _Variation:
    """A function of position that equals another with the same coefficients."""

    block: FieldVariation
    values: tuple[float, ...]

    def __call__(self, points: Floats) -> Floats:
        return self.block.modes(points) @ self.values
