"""The initial state of a series, from its first readings and fitted corrections."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.observe.sensors import interpolation_weights
from fem_drift.bayes.parameters.block import Block, Context, kind
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.series import Series
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import InitialShapes

#: The polynomials that correct the state: twice as many as sensors, within these bounds. In 2-D
#: and 3-D the bounds count for each axis.
_FEWEST_SHAPES, _MOST_SHAPES = 10, 24
#: An even share of so many sensors gives the first guess.
_MOST_SENSORS = 500


@kind
def initial_states(context: Context) -> Iterator[Block]:
    """Yield a block for each series that starts from "data"."""
    for k, series in context.series.items():
        if context.models[k].problem.initial_from == "data":
            yield InitialState(k, context.models[k], series)


class InitialState(Block):
    """The first readings, interpolated linearly, plus polynomials of typical sizes.

    Args:
        experiment: Its number.
        model, series: Its problem and its readings.
    """

    name, is_linear = "initial state", True

    def __init__(self, experiment: int, model: DiscreteModel, series: Series) -> None:
        ready = [k for k, each in enumerate(series.sensors) if each.times[0] <= series.start_ends]
        self._sensors = ready[:: -(-len(ready) // _MOST_SENSORS)]
        self._readings = np.array([series.sensors[k].values[0] for k in self._sensors])
        points = series.positions[self._sensors]
        self._weights = interpolation_weights(points, model.space.layout.points)
        self._shapes = series.spread * _polynomials(model, len(series.sensors))
        self.experiment, self.size = experiment, len(self._shapes)

    def apply(self, values: Floats, trial: Trial) -> None:
        def initial() -> Floats:
            true = (self._readings - trial.offsets[self._sensors]) / trial.gains[self._sensors]
            return true @ self._weights + values @ self._shapes

        trial.initial = initial

    def variation(self, values: Floats, trial: Trial, columns: Indices) -> InitialShapes:
        return InitialShapes(columns, self._shapes)


def _polynomials(model: DiscreteModel, sensors: int) -> Floats:
    """Return Legendre polynomials that vanish where the boundary fixes u, as rows."""
    space, dimension = model.space, model.space.dimension
    x = 2 * (space.layout.points - space.lower) / (space.upper - space.lower) - 1
    count = int(np.clip(2 * sensors, _FEWEST_SHAPES * dimension, _MOST_SHAPES * dimension))
    degrees = np.array([*itertools.product(range(count), repeat=dimension)])
    # A short side needs fewer.
    orders = np.linalg.norm(degrees * space.length / (space.upper - space.lower), axis=1)
    chosen = np.argsort(orders, kind="stable")[:count]
    along = [
        legendre.legvander(axis, count - 1).T[own] for axis, own in zip(x.T, degrees[chosen].T)
    ]
    taper = ~model.fixed if dimension > 1 else np.abs(x - x[model.fixed].T).prod(axis=1)
    # A kink between two sensors has coefficients that fall about this fast.
    return taper * np.prod(along, axis=0) / (1 + orders[chosen, None]) ** 1.5
