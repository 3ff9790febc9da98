"""What a series takes from its own readings, and how far that may be off.

The boundary values and the initial profile are noisy and have gaps. Corrections to them are fitted
with the drift, so that they neither bias it nor narrow its band.
"""

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Mask
from fem_drift.data import polynomials
from fem_drift.data.series import Sensor, Series
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel

#: A sensor within this share of the domain from an end lies on it.
_AT_THE_END = 1e-4
#: The polynomials that correct the initial profile: twice as many as sensors, within these bounds.
_FEWEST_MODES, _MOST_MODES = 10, 24
#: In a gap a boundary value may wander this many times as fast as it does elsewhere.
_WANDERING = 2.0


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
            )
        found.append(nearest)
    return found


def inner_readings(model: DiscreteModel, series: Series) -> Mask:
    """Those of all other sensors."""
    return ~np.isin(series.x, [sensor.position for sensor in boundary_sensors(model, series)])


def boundary_prior(sensor: Sensor, knots: Floats, series: Series) -> sparse.csr_array:
    """Rows for a correction at the knots, in ranges of the data.

    It is as small as the noise where the sensor has readings, and a random walk where it has none.
    """
    noise = max(sensor.noise, series.least_sigma) / series.spread
    at_readings = polynomials.interpolation_matrix(knots, sensor.times, 1)
    # Between knots that have readings, since the straight line across a gap is too calm.
    is_seen = at_readings.sum(axis=0) > 0
    changes = np.diff(sensor.at(knots))[is_seen[1:] & is_seen[:-1]]
    change = np.sqrt(np.mean(changes**2)) / series.spread if len(changes) else 1.0
    steps = sparse.eye(len(knots) - 1, len(knots), 1) - sparse.eye(len(knots) - 1, len(knots))
    walk = steps / (_WANDERING * max(change, noise))
    return sparse.csr_array(sparse.vstack([at_readings / noise, walk, sparse.eye(len(knots))]))


def initial_profile(model: DiscreteModel, series: Series) -> Floats:
    """The first readings, joined by straight lines."""
    start = series.times[0]
    ready = [each for each in series.sensors if each.times[0] <= start + 2 * series.pause]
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
