"""What a series takes from its own readings, and how far that may be off.

The boundary values and the initial profile are noisy and have gaps. Corrections to them are fitted
with the drift, so that they neither bias it nor narrow its band.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fem_drift._typing import Floats, Mask
from fem_drift.data import polynomials
from fem_drift.data.course import course_of
from fem_drift.data.series import Sensor, Series
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel

#: A sensor within this share of the domain from an end lies on it.
_AT_THE_END = 1e-4
#: The polynomials that correct the initial profile: twice as many as sensors, within these bounds.
_FEWEST_MODES, _MOST_MODES = 10, 24
#: In a gap a boundary value may wander this many times as fast as it does elsewhere.
_WANDERING = 2.0
#: A pause this many times as long as a sensor's usual one is a gap, which no cubic may bridge.
_GAP = 3.5
#: A knot whose share of all readings is below this has one only by rounding.
_GRAZING = 1e-6


def boundary_sensors(model: DiscreteModel, series: Series) -> list[Sensor]:
    """The sensor at each end whose value is "data"."""
    space, found = model.space, []
    for end in model.logged @ space.layout.points[:, 0]:
        nearest = min(series.sensors, key=lambda sensor: abs(sensor.position - end))
        if abs(nearest.position - end) > _AT_THE_END * space.length or len(nearest.times) < 2:
            first, last = series.sensors[0].position, series.sensors[-1].position
            raise InputError(
                f"{series.origin.prefix}the boundary value at x = {end:g} is to come from the "
                f"data, but no sensor logs there. Set interval = [{first:g}, {last:g}], from the "
                "first sensor to the last, or check the sensors' positions and their unit."
                + "".join(
                    f" {each['count']:,} impossible reading(s) such as {each['value']:g} were set "
                    f"aside at x = {each['position'][0]:g}."
                    for each in series.origin.impossible
                )
            )
        found.append(nearest)
    return found


def inner_readings(model: DiscreteModel, series: Series) -> Mask:
    """Those of all other sensors."""
    return ~np.isin(series.x, [sensor.position for sensor in boundary_sensors(model, series)])


class LoggedEnd:
    """A sensor's boundary value, which a correction at the knots is to complete.

    Noise that no correction can reach would favour whichever drift damps it. So the value follows
    the readings at the knots, and only their smooth course in between.

    Attributes:
        noise: The sensor's σ.
    """

    def __init__(self, sensor: Sensor, knots: Floats, series: Series) -> None:
        self._knots, self._spread = knots, series.spread
        self._course = course_of(sensor.times, sensor.values)
        self.noise = max(self._course.noise or sensor.noise, series.least_sigma)
        self._at_readings = polynomials.interpolation_matrix(knots, sensor.times, 1)
        after = np.clip(np.searchsorted(sensor.times, knots), 1, len(sensor.times) - 1)
        distance = np.abs(sensor.times[[after - 1, after]] - knots).min(axis=0)
        is_read = self._at_readings.sum(axis=0) > _GRAZING
        self._is_seen = is_read | (distance < _GAP / 2 * sensor.pause)
        self._at_knots = self._course.at(knots)
        rows = self.prior_rows()
        rest = self._at_readings.T @ (sensor.values - self._course.at(sensor.times))
        self._rest = spsolve((rows.T @ rows).tocsc(), rest) * (self._spread / self.noise) ** 2

    def at(self, times: Floats) -> Floats:
        """In a gap it is straight from knot to knot, so that a correction can undo its kinks."""
        knots, seen = self._knots, self._is_seen
        is_covered = np.interp(times, knots, 1.0 * seen) == 1
        straight = np.interp(times, knots[seen], self._at_knots[seen])
        values = np.where(is_covered, self._course.at(times), straight)
        return values + np.interp(times, knots, self._rest)

    def prior_rows(self) -> sparse.csr_array:
        """For the correction, in ranges of the data.

        It is as small as the noise where there are readings, and a random walk in a gap.
        """
        count, changes = len(self._knots), np.diff(self._at_knots)
        changes = changes[self._is_seen[1:] & self._is_seen[:-1]]
        change = np.sqrt(np.mean(changes**2)) if len(changes) else self._spread
        steps = sparse.eye(count - 1, count, 1) - sparse.eye(count - 1, count)
        rows = [self._at_readings / self.noise, steps / (_WANDERING * max(change, self.noise))]
        return sparse.csr_array(
            sparse.vstack([*(self._spread * r for r in rows), sparse.eye(count)])
        )

    def typical_error(self, random: np.random.Generator) -> Floats:
        """A correction of the size that the noise alone leaves at the knots."""
        counts = self._at_readings.sum(axis=0)
        sizes = self.noise / self._spread / np.sqrt(np.maximum(counts, 1)) * (counts > _GRAZING)
        return sizes * random.standard_normal(len(counts))


def start_ends(series: Series) -> float:
    """A sensor's first reading counts for the initial profile until this time."""
    return float(series.times[0] + 2 * series.pause)


def initial_profile(model: DiscreteModel, series: Series) -> Floats:
    """The first readings, joined by straight lines."""
    ready = [each for each in series.sensors if each.times[0] <= start_ends(series)]
    known = np.transpose([(each.position, each.values[0]) for each in ready])
    return np.interp(model.space.layout.points[:, 0], *known)


def initial_modes(model: DiscreteModel, series: Series) -> Floats:
    """Corrections to that profile as rows, each as large as it may typically be."""
    space, order = model.space, model.space.line.order
    x = 2 * (space.layout.points[:, 0] - space.lower) / space.length - 1
    count = int(np.clip(2 * len(series.sensors), _FEWEST_MODES, _MOST_MODES))
    modes = np.polynomial.legendre.legvander(x, count - 1).T
    for end in order[[0, -1]]:
        modes = modes * (np.abs(x - x[end]) if model.fixed[end] else 1)
    # A kink between two sensors has coefficients that fall about this fast.
    return series.spread * modes / (1 + np.arange(count)[:, None]) ** 1.5
