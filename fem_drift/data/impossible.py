"""Set aside temperatures that the medium cannot have, such as 300 °C from an open circuit."""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.data.samples import Samples, fault_of, origin_of, subset_of, with_origin
from fem_drift.data.times import describe_time

#: A thermistor that has come off reads absolute zero.
_ABSOLUTE_ZERO = -273.15
#: A DS18B20 thermometer gives the first when it is lost, and the second when it restarts.
_LOST, _RESTARTED = -127.0, 85.0
#: In °C. Wet ground seldom leaves this range, unless most of its readings lie near or past an end.
_COLDEST, _HOTTEST = -30.0, 100.0
#: A false reading lies this many kelvin beyond the sound ones, and twice their range.
_LEAST_MARGIN = 30.0
#: A fire or a heater warms by degrees, but a fault comes or goes by this many kelvin in one step.
_LEAST_JUMP = 20.0
#: Temperatures without a unit are in kelvin if their median lies here.
_USUAL_KELVIN = 230.0, 330.0
_MOST_LINES_RECORDED = 100


def to_celsius(values: Any, unit: str | None) -> Any:
    """Convert temperatures from "°F" or "K". Any others are returned as they are."""
    return (values - 32) / 1.8 if unit == "°F" else values - 273.15 * (unit == "K")


def find_impossible(sensors: list[Floats], unit: str | None, is_temperature: bool) -> list[Mask]:
    """Mark the readings that only a fault of the sensor explains.

    Args:
        sensors: The readings of each sensor, in the order of time.
        unit: "°C", "°F" or "K", if it is known.
        is_temperature: If not, only the negative codes of thermometers are sought.

    Returns:
        A mask for each sensor.
    """
    raw = np.concatenate(sensors)
    if unit is None and is_temperature and _USUAL_KELVIN[0] < np.median(raw) < _USUAL_KELVIN[1]:
        unit = "K"
    values = to_celsius(raw, unit)
    is_certain = (raw == _ABSOLUTE_ZERO) | np.isclose(values, _ABSOLUTE_ZERO, rtol=1e-9)
    is_suspect = is_certain | np.isclose(values, _LOST, rtol=1e-9)
    if is_temperature and not is_suspect.all():
        middle = np.median(values[~is_suspect])
        is_suspect |= np.isclose(values, _RESTARTED, rtol=1e-9)
        is_suspect |= values < min(_COLDEST, middle - _LEAST_MARGIN)
        is_suspect |= values > max(_HOTTEST, middle + _LEAST_MARGIN)
    is_far = is_certain.copy()
    if is_suspect.any() and not is_suspect.all():
        low, high = np.quantile(values[~is_suspect], [0.01, 0.99])
        margin = max(_LEAST_MARGIN, 2 * (high - low))
        is_far |= is_suspect & ((values < low - margin) | (values > high + margin))
    cuts = np.cumsum(list(map(len, sensors)))[:-1]
    parts = zip(*(np.split(each, cuts) for each in (values, is_far, is_certain)))
    return [certain | _abrupt(own, far) for own, far, certain in parts]


def _abrupt(values: Floats, is_far: Mask) -> Mask:
    """Keep the spells of far readings that start or end with a jump, or fill the whole record."""
    if is_far.all() or not is_far.any():
        return is_far
    is_edge = is_far[1:] != is_far[:-1]
    spell = np.cumsum(np.r_[False, is_edge])
    jumps = np.flatnonzero(is_edge & (np.abs(np.diff(values)) >= _LEAST_JUMP))
    return is_far & np.isin(spell, np.r_[spell[jumps], spell[jumps + 1]])


def listing(
    file: str | None, position: Floats, times: np.ndarray, values: Floats, lines: Indices
) -> dict[str, Any]:
    """Describe one sensor's impossible readings for the report.

    Args:
        file: Their file, if they came from one.
        position: The sensor's coordinates.
        times: Their times, in order.
        values: What the sensor read.
        lines: Their lines in the file, or none.
    """
    return {
        "file": file,
        "position": position.tolist(),
        "count": len(values),
        "value": float(values[0]),
        "from": describe_time(times[0]),
        "to": describe_time(times[-1]),
        "lines": lines[:_MOST_LINES_RECORDED].tolist(),
    }


def without_impossible(samples: Samples) -> Samples:
    """Set aside the impossible readings of a series that the problem shows to be temperatures.

    Args:
        samples: Any samples. Those without times, or spread over ranks, are returned as they are.

    Returns:
        The other readings. Their origin lists what was set aside.
    """
    if fault_of(samples) or samples.times is None or samples.distributed or not len(samples):
        return samples
    origin, times, values = origin_of(samples), samples.times, samples.values
    if origin.is_temperature or not np.isfinite(values).all() or np.ptp(values) < _LEAST_MARGIN:
        return samples  # the reader has screened them, or there is nothing to find
    points = samples.points.reshape(len(samples), -1)
    order = np.lexsort([times, *points.T])
    sensors = np.split(order, 1 + np.flatnonzero(np.diff(points[order], axis=0).any(axis=1)))
    marks = find_impossible([values[rows] for rows in sensors], None, is_temperature=True)
    is_kept, found = np.ones(len(samples), dtype=bool), []
    for rows in (rows[mark] for rows, mark in zip(sensors, marks) if mark.any()):
        is_kept[rows] = False
        file, lines = None, np.zeros(0, dtype=np.intp)
        if origin.lines is not None:
            files, lines = origin.lines[:, rows]
            file, lines = str(origin.paths[files[0]]), lines[files == files[0]]
        found.append(listing(file, points[rows[0]], times[rows], values[rows], lines))
    if not found:
        return samples
    gone = set(values[~is_kept].tolist())
    spikes = tuple(spike for spike in origin.spikes if spike["value"] not in gone)
    origin = replace(origin, impossible=(*origin.impossible, *found), spikes=spikes)
    return subset_of(with_origin(samples, origin), is_kept)
