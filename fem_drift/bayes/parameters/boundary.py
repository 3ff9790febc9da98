"""Boundary values that the data supply: constants to be fitted, and the records of sensors.

A record is noisy and has gaps. Corrections to it are fitted with the drift, so that it neither
biases the drift nor narrows its band.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.observe.sensors import boundary_sensors
from fem_drift.bayes.parameters.block import Block, Context, kind
from fem_drift.bayes.parameters.priors import BROAD
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data import polynomials
from fem_drift.data.series import Series
from fem_drift.data.spline import smoothing_spline
from fem_drift.forward.equation import TimeCourse

#: In a gap a boundary value may wander this many times as fast as it does elsewhere.
_WANDERING = 2.0
#: A pause this many times as long as a sensor's usual one is a gap, which no cubic may bridge.
_GAP = 3.5
#: A knot whose share of all readings is below this has one only by rounding.
_GRAZING = 1e-6


@kind
def boundary_values(context: Context) -> Iterator[Block]:
    """Yield a block for each value that is "fit", and for each sensor on a boundary of "data"."""
    for k, (model, data) in enumerate(zip(context.models, context.data)):
        if len(model.fitted):
            guesses = model.fitted_values(data.nearest_values(model.space.layout.points))
            unit = data.spread or abs(guesses[0]) or 1.0
            for vector, guess in zip(model.fitted, guesses):
                yield BoundaryConstant(k, vector, guess, unit)
        if isinstance(data, Series):
            for sensor, vector in boundary_sensors(model, data).items():
                yield LoggedValue(k, data, sensor, vector, context.knots[k])


class BoundaryConstant(Block):
    """A constant on part of the boundary, under a broad prior.

    Args:
        experiment: Its number.
        vector: The boundary values, or the loads, of a constant of one.
        centre, unit: The constant is the centre plus the parameter times the unit.
    """

    name, size, is_linear = "boundary constant", 1, True

    def __init__(self, experiment: int, vector: Floats, centre: float, unit: float) -> None:
        self.experiment, self._vector, self._centre, self._unit = experiment, vector, centre, unit

    def prior_rows(self) -> sparse.csr_array:
        return sparse.csr_array(np.eye(1) / BROAD)

    def transform(self, values: Floats) -> Floats:
        return self._centre + self._unit * values

    def apply(self, values: Floats, trial: Trial) -> None:
        trial.additions[self] = self._vector, float(self.transform(values)[0])


class LoggedValue(Block):
    """A sensor's record as a boundary value, and a correction at the knots in ranges of the data.

    Noise that no correction can reach would favour whichever drift damps it. So the value follows
    the readings at the knots, and only their smoothing spline in between.

    Args:
        experiment: Its number.
        series: Its readings.
        sensor: The number of the sensor.
        vector: The boundary values when that sensor reads one, and all others zero.
        knots: The times of the parameters.
    """

    name, is_linear = "logged boundary value", True
    times: Floats

    def __init__(
        self, experiment: int, series: Series, sensor: int, vector: Floats, knots: Floats
    ) -> None:
        self.experiment, self.sensor, self.times, self.size = experiment, sensor, knots, len(knots)
        record, self._vector, self._spread = series.sensors[sensor], vector, series.spread
        self._spline = smoothing_spline(record.times, record.values)
        self._noise = max(self._spline.noise or record.noise, series.least_sigma)
        self._at_readings = polynomials.interpolation_matrix(knots, record.times, 1)
        after = np.clip(np.searchsorted(record.times, knots), 1, len(record.times) - 1)
        distance = np.abs(record.times[[after - 1, after]] - knots).min(axis=0)
        is_read = self._at_readings.sum(axis=0) > _GRAZING
        self._is_seen = is_read | (distance < _GAP / 2 * record.pause)
        self._at_knots = self._spline.at(knots)
        rows = self.prior_rows()
        rest = self._at_readings.T @ (record.values - self._spline.at(record.times))
        self._rest = spsolve((rows.T @ rows).tocsc(), rest) * (self._spread / self._noise) ** 2
        self._recent: dict[tuple[int, float], Floats] = {}

    def _record(self, times: Floats, delay: float) -> Floats:
        """Evaluate the record. In a gap it is straight, so that a correction can undo its kinks."""
        if (values := self._recent.pop((len(times), delay), None)) is None:
            knots, seen = self.times, self._is_seen
            is_covered = np.interp(times, knots, 1.0 * seen) == 1
            straight = np.interp(times, knots[seen], self._at_knots[seen])
            values = np.where(is_covered, self._spline.at(times + delay), straight)
            values += np.interp(times, knots, self._rest)
        # Finite differences come back to the same delay again and again.
        self._recent = dict([*self._recent.items()][-1:]) | {(len(times), delay): values}
        return values

    def apply(self, values: Floats, trial: Trial) -> None:
        def true_value(times: Floats) -> Floats:
            read = self._record(times, float(trial.delays[self.sensor]))
            read = (read - trial.offsets[self.sensor]) / trial.gains[self.sensor]
            return read + self._spread * np.interp(times, self.times, values)

        trial.additions[self] = self._vector, true_value

    def variation(self, values: Floats, trial: Trial, columns: Indices) -> TimeCourse:
        return TimeCourse(columns, self.times, list(trial.additions).index(self), self._spread)

    def prior_rows(self) -> sparse.csr_array:
        """Keep the correction as small as the noise at readings, and a random walk in a gap."""
        changes = np.diff(self._at_knots)[self._is_seen[1:] & self._is_seen[:-1]]
        change = np.sqrt(np.mean(changes**2)) if len(changes) else self._spread
        steps = sparse.eye(self.size - 1, self.size, 1) - sparse.eye(self.size - 1, self.size)
        rows = [self._at_readings / self._noise, steps / (_WANDERING * max(change, self._noise))]
        rows = [*(self._spread * each for each in rows), sparse.eye(self.size)]
        return sparse.csr_array(sparse.vstack(rows))

    def typical_noise(self, random: np.random.Generator) -> Floats:
        counts = self._at_readings.sum(axis=0)
        sizes = self._noise / self._spread / np.sqrt(np.maximum(counts, 1)) * (counts > _GRAZING)
        return sizes * random.standard_normal(self.size)
