"""Check a sensor's readings for bad times, repeats, gaps, spikes and a death."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.data.spikes import FEWEST_TO_SHOW_A_SPIKE, lone_spikes
from fem_drift.data.times import describe_time
from fem_drift.discrete.geometry import describe_point
from fem_drift.errors import InputError
from fem_drift.io.tables.series import clocks
from fem_drift.io.tables.series.record import SensorRecord

_HOUR, _DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")
#: A file is in order if at most this share of its steps go the other way.
_MOST_BACKWARD_SHARE = 0.1
#: A stuck sensor repeats one value for this long and this many readings at least.
_SHORTEST_STUCK, _FEWEST_STUCK = 4 * _HOUR, 12
#: Until then, it usually changed within this share of that many readings.
_LIVELY_SHARE = 0.1
#: And in the day before, it spanned this many of its last digit. A calm one that is coarsely
#: rounded also repeats itself.
_LIVELY_RANGE = 8
#: A pause is worth a remark if it lasts this many usual steps.
_GAP_STEPS = 12
#: Readings are compared to this many decimals.
_MOST_DECIMALS = 9


def require_sound_times(record: SensorRecord) -> None:
    """Refuse dates that run back over other readings, and a lone date far from its neighbours."""
    if not record.is_dated or record.is_scattered or len(record.times) < 3:
        return
    steps = np.diff(record.times) / _HOUR
    if np.mean(steps < 0) > 1 - _MOST_BACKWARD_SHARE:
        record, steps = record.take(np.arange(len(record.times))[::-1]), -steps[::-1]
    is_in_order = np.sum(steps < 0) <= max(1, _MOST_BACKWARD_SHARE * len(steps))
    times, order = record.times, np.argsort(record.times, kind="stable")
    differs = (times[order][1:] == times[order][:-1]) & (np.diff(record.values[order]) != 0)
    is_local = record.offsets is None
    for first, second in zip(order[:-1][differs], order[1:][differs]):
        if is_local and clocks.may_span_a_change(times[first], times[first], -1):
            raise clocks.unclear_change(record, second)
        if is_in_order and times[second] < times[first:second].max():
            raise InputError(
                f"{record.path}: line {record.lines[second]} has the time "
                f"{describe_time(times[second])} again, with another reading than line "
                f"{record.lines[first]}. Correct the date, or leave it out with --window."
            )
    for k in np.flatnonzero((steps < 0) & is_in_order):
        is_repeat = np.any(times[: k + 1] == times[k + 1])
        may_be_change = steps[k] > -1 and clocks.may_span_a_change(times[k], times[k + 1], -1)
        if is_local and may_be_change and not is_repeat:
            raise clocks.unclear_change(record, int(k) + 1)
    if is_in_order:
        _require_no_stray_date(record)


def _require_no_stray_date(record: SensorRecord) -> None:
    times = record.times
    if len(times) < FEWEST_TO_SHOW_A_SPIKE:
        return
    usual = max(np.median(np.abs(np.diff(times))), _HOUR)
    order = np.argsort(times, kind="stable")
    for row, nearest, home in (order[0], order[1], 0), (order[-1], order[-2], len(times) - 1):
        if row != home and abs(times[row] - times[nearest]) > _GAP_STEPS * usual:
            raise InputError(
                f"{record.path}: line {record.lines[row]}: {describe_time(times[row])} is out of "
                "order, and far from all other dates. Correct it, or leave it out with --window."
            )


def with_one_rounding(record: SensorRecord) -> SensorRecord:
    """Give repeated rows their first value, if a later download only rounded them otherwise."""
    if record.is_scattered or np.all(record.times[1:] >= record.times[:-1]):
        return record
    _, firsts, which = np.unique(record.times, return_index=True, return_inverse=True)
    values = record.values[firsts][which]
    return replace(record, values=values) if _agree(values, record.values) else record


def _agree(one: Floats, other: Floats) -> bool:
    """Tell whether each pair of readings differs by less than the last digit of the coarser."""
    pairs = np.array([one, other])[:, one != other]
    digit = np.zeros(pairs.shape[1])
    for decimals in range(_MOST_DECIMALS, -1, -1):
        is_round = np.abs(np.round(pairs, decimals) - pairs) < 0.1**_MOST_DECIMALS
        digit[is_round.any(axis=0)] = 0.1**decimals
    return bool(np.all(np.abs(pairs[0] - pairs[1]) < 0.99 * digit))


def without_repeats(records: list[SensorRecord]) -> tuple[list[SensorRecord], int]:
    """Sort the records by time, and drop and count what overlapping downloads repeat."""
    kept, count = [], 0
    earlier: dict[bytes, list[SensorRecord]] = {}
    for record in records:
        record = record.take(np.lexsort([record.values, record.times]))
        is_new = np.ones(len(record.times), dtype=bool)
        if not record.is_scattered:
            is_new[1:] = (record.times[1:] != record.times[:-1]) | (np.diff(record.values) != 0)
            others = earlier.setdefault(record.points[0].tobytes(), [])
            for other in (other for other in others if other.path != record.path):
                is_new &= ~_repeated_from(other, record)
            others.append(record)
        count += int(np.sum(~is_new))
        kept += [record.take(is_new)] if is_new.any() else []
    return kept, count


def _repeated_from(other: SensorRecord, record: SensorRecord) -> Mask:
    """Mark the readings that two files share. If some differ, they are two sensors at a place."""
    at = np.searchsorted(other.times, record.times).clip(max=len(other.times) - 1)
    is_shared = other.times[at] == record.times
    return is_shared & _agree(other.values[at][is_shared], record.values[is_shared])


def stuck(record: SensorRecord) -> Mask:
    """Mark where a sensor that had been changing repeats one value for long, in a sorted record."""
    is_stuck = np.zeros(len(record.values), dtype=bool)
    starts = np.flatnonzero(np.r_[True, np.diff(record.values) != 0])
    stops = np.r_[starts[1:], len(record.values)]
    if not record.is_dated or record.is_scattered or len(starts) < _FEWEST_STUCK:
        return is_stuck
    # Means of several readings have a few steps that are finer than the sensor's own.
    resolution = np.quantile(np.abs(np.diff(record.values[starts])), _LIVELY_SHARE, method="lower")
    lengths = stops - starts
    durations = record.times[stops - 1] - record.times[starts]
    for k in np.flatnonzero((lengths >= _FEWEST_STUCK) & (durations >= _SHORTEST_STUCK)):
        day_before = np.searchsorted(record.times, record.times[starts[k]] - _DAY)
        runs_before = lengths[np.searchsorted(stops, day_before, "right") : k]
        is_lively = len(runs_before) and runs_before.max() <= _LIVELY_SHARE * lengths[k]
        span = np.ptp(record.values[day_before : starts[k] + 1])
        is_stuck[starts[k] : stops[k]] = is_lively and span >= _LIVELY_RANGE * resolution
    return is_stuck


def remarks(records: list[SensorRecord]) -> Iterator[str]:
    """Remark on constant sensors, repeated times and gaps in sorted records."""
    records = [t for t in records if t.is_dated and not t.is_scattered and len(t.times) > 1]
    places: dict[str, list[np.ndarray]] = {}
    twice: dict[str, int] = {}
    for record in records:
        places.setdefault(describe_point(record.points[0]), []).append(record.times)
        if len(record.times) >= _FEWEST_STUCK and np.ptp(record.values) == 0:
            level = record.values[0]
            yield f"{record.name} reads {level:g} throughout. If it is dead, leave it out."
        if (shared := np.flatnonzero(record.times[1:] == record.times[:-1])).size:
            twice.setdefault(record.path.name, record.lines[shared[0] + 1])
    for name, line in twice.items():
        yield f"{name}: some times have two different readings, as on line {line}. Both were kept."
    ends = [time for record in records for time in record.times[[0, -1]]]
    gaps: dict[str, list[str]] = {}
    for place, times in places.items():
        if gap := _describe_gaps(np.unique(np.concatenate(times)), min(ends), max(ends)):
            gaps.setdefault(gap, []).append(place)
    for gap, where in gaps.items():
        at = "" if len(where) == len(places) else f" at {', '.join(where)}"
        yield f"There are no readings{at} {gap}."


def _describe_gaps(times: np.ndarray, start: np.datetime64, stop: np.datetime64) -> str | None:
    if len(times) < 2:
        return None
    ends = np.concatenate([[start], times, [stop]])
    pauses = np.diff(ends) / _HOUR
    count, k = np.sum(pauses > _GAP_STEPS * np.median(pauses[1:-1])), pauses.argmax()
    more = f", the longest of {count} gaps" if count > 1 else ""
    return f"from {describe_time(ends[k])} to {describe_time(ends[k + 1])}{more}" if count else None


def spikes(record: SensorRecord) -> Iterator[dict[str, Any]]:
    """Yield the lone spikes of a sorted record, as ``Origin`` records them."""
    fewest = max(FEWEST_TO_SHOW_A_SPIKE, len(record.times) / 2)
    if record.is_scattered or len(np.unique(record.times)) < fewest:
        return
    elapsed = (record.times - record.times[0]) / (_HOUR if record.is_dated else 1)
    for row, near in zip(*lone_spikes(elapsed, record.values, False)):
        time = record.times[row]
        yield {
            "file": str(record.path),
            "line": int(record.lines[row]),
            "value": float(record.values[row]),
            "neighbours": float(near),
            "position": record.points[row].tolist(),
            "time": describe_time(time) if record.is_dated else float(time),
        }
