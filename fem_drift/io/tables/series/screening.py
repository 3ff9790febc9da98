"""Check a sensor's readings for bad times, repeats, gaps, spikes and a death."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_drift._typing import Mask
from fem_drift.data.spikes import FEWEST_TO_SHOW_A_SPIKE, lone_spikes
from fem_drift.data.times import describe_time
from fem_drift.discrete.geometry import describe_point
from fem_drift.errors import InputError
from fem_drift.io.tables.series import clocks
from fem_drift.io.tables.series.track import Track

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


def require_sound_times(track: Track) -> None:
    """Refuse dates that run back over other readings, and a lone date far from its neighbours."""
    if not track.is_dated or track.is_scattered or len(track.times) < 3:
        return
    steps = np.diff(track.times) / _HOUR
    if np.mean(steps < 0) > 1 - _MOST_BACKWARD_SHARE:
        track, steps = track.take(np.arange(len(track.times))[::-1]), -steps[::-1]
    is_in_order = np.sum(steps < 0) <= max(1, _MOST_BACKWARD_SHARE * len(steps))
    times, order = track.times, np.argsort(track.times, kind="stable")
    differs = (times[order][1:] == times[order][:-1]) & (np.diff(track.values[order]) != 0)
    is_local = track.offsets is None
    for first, second in zip(order[:-1][differs], order[1:][differs]):
        if is_local and clocks.may_span_a_change(times[first], times[first], -1):
            raise clocks.unclear_change(track, second)
        if is_in_order and times[second] < times[first:second].max():
            raise InputError(
                f"{track.path}: line {track.lines[second]} has the time "
                f"{describe_time(times[second])} again, with another reading than line "
                f"{track.lines[first]}. Correct the date, or leave it out with --window."
            )
    for k in np.flatnonzero((steps < 0) & is_in_order):
        is_repeat = np.any(times[: k + 1] == times[k + 1])
        may_be_change = steps[k] > -1 and clocks.may_span_a_change(times[k], times[k + 1], -1)
        if is_local and may_be_change and not is_repeat:
            raise clocks.unclear_change(track, int(k) + 1)
    if is_in_order:
        _require_no_stray_date(track)


def _require_no_stray_date(track: Track) -> None:
    times = track.times
    if len(times) < FEWEST_TO_SHOW_A_SPIKE:
        return
    usual = max(np.median(np.abs(np.diff(times))), _HOUR)
    order = np.argsort(times, kind="stable")
    for row, nearest, home in (order[0], order[1], 0), (order[-1], order[-2], len(times) - 1):
        if row != home and abs(times[row] - times[nearest]) > _GAP_STEPS * usual:
            raise InputError(
                f"{track.path}: line {track.lines[row]}: {describe_time(times[row])} is out of "
                "order, and far from all other dates. Correct it, or leave it out with --window."
            )


def without_repeats(tracks: list[Track]) -> tuple[list[Track], int]:
    """The tracks sorted by time, less the readings that overlapping downloads repeat."""
    kept, count = [], 0
    earlier: dict[bytes, list[Track]] = {}
    for track in tracks:
        track = track.take(np.lexsort([track.values, track.times]))
        is_new = np.ones(len(track.times), dtype=bool)
        if not track.is_scattered:
            is_new[1:] = (track.times[1:] != track.times[:-1]) | (np.diff(track.values) != 0)
            others = earlier.setdefault(track.points[0].tobytes(), [])
            for other in (other for other in others if other.path != track.path):
                is_new &= ~_repeated_from(other, track)
            others.append(track)
        count += int(np.sum(~is_new))
        kept += [track.take(is_new)] if is_new.any() else []
    return kept, count


def _repeated_from(other: Track, track: Track) -> Mask:
    """The readings that two files share. If some differ, they are two sensors at one place."""
    at = np.searchsorted(other.times, track.times).clip(max=len(other.times) - 1)
    is_shared = other.times[at] == track.times
    return is_shared & np.all(other.values[at][is_shared] == track.values[is_shared])


def stuck(track: Track) -> Mask:
    """The readings of a sorted track in which a lively sensor repeats its last value for long."""
    is_stuck = np.zeros(len(track.values), dtype=bool)
    starts = np.flatnonzero(np.r_[True, np.diff(track.values) != 0])
    stops = np.r_[starts[1:], len(track.values)]
    if not track.is_dated or track.is_scattered or len(starts) < _FEWEST_STUCK:
        return is_stuck
    resolution = np.diff(np.unique(track.values)).min()
    lengths = stops - starts
    durations = track.times[stops - 1] - track.times[starts]
    for k in np.flatnonzero((lengths >= _FEWEST_STUCK) & (durations >= _SHORTEST_STUCK)):
        day_before = np.searchsorted(track.times, track.times[starts[k]] - _DAY)
        runs_before = lengths[np.searchsorted(stops, day_before, "right") : k]
        is_lively = len(runs_before) and runs_before.max() <= _LIVELY_SHARE * lengths[k]
        if (
            is_lively
            and np.ptp(track.values[day_before : starts[k] + 1]) >= _LIVELY_RANGE * resolution
        ):
            is_stuck[starts[k] : stops[k]] = True
    return is_stuck


def remarks(tracks: list[Track]) -> Iterator[str]:
    """What a user should know of sorted tracks: level ones, shared times, and gaps."""
    tracks = [t for t in tracks if t.is_dated and not t.is_scattered and len(t.times) > 1]
    places: dict[str, list[np.ndarray]] = {}
    twice: dict[str, int] = {}
    for track in tracks:
        places.setdefault(describe_point(track.points[0]), []).append(track.times)
        if len(track.times) >= _FEWEST_STUCK and np.ptp(track.values) == 0:
            yield f"{track.name} reads {track.values[0]:g} throughout. If it is dead, leave it out."
        if (shared := np.flatnonzero(track.times[1:] == track.times[:-1])).size:
            twice.setdefault(track.path.name, track.lines[shared[0] + 1])
    for name, line in twice.items():
        yield f"{name}: some times have two different readings, as on line {line}. Both were kept."
    ends = [time for track in tracks for time in track.times[[0, -1]]]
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


def spikes(track: Track) -> Iterator[dict[str, Any]]:
    """The lone spikes of a sorted track, as ``Origin`` records them."""
    if track.is_scattered or len(np.unique(track.times)) < max(
        FEWEST_TO_SHOW_A_SPIKE, len(track.times) / 2
    ):
        return
    elapsed = track.times - track.times[0]
    rows, expected = lone_spikes(
        elapsed / _HOUR if track.is_dated else elapsed, track.values, False
    )
    for row, near in zip(rows, expected):
        yield {
            "file": str(track.path),
            "line": int(track.lines[row]),
            "value": float(track.values[row]),
            "neighbours": float(near),
            "position": track.points[row].tolist(),
            "time": describe_time(track.times[row]) if track.is_dated else float(track.times[row]),
        }
