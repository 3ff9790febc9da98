"""Keep the readings of a span of time."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, timedelta, timezone
from numbers import Real
from typing import Any

import numpy as np

from fem_drift._typing import Mask
from fem_drift.data import dates, zones
from fem_drift.data.samples import Samples, fault_of, origin_of, subset_of, with_origin
from fem_drift.data.times import DATE_TYPE, describe_time
from fem_drift.errors import InputError, about

Moment = str | float | date | np.datetime64
#: "FROM,TO" or a pair. An end that is empty or ``None`` is open.
Window = str | Sequence[Moment | None]


def parse_moment(given: Moment, utc_offset: timedelta | None = None) -> np.datetime64 | float:
    """Read a moment as a number, or as a date on the readings' clock.

    Args:
        given: A number, a date, or the text of either.
        utc_offset: That of the readings' clock. A date without a zone is already on it.
    """
    moment = _from_text(given.strip()) if isinstance(given, str) else given
    if isinstance(moment, Real) and not isinstance(moment, bool) and math.isfinite(moment):
        return float(moment)
    if not isinstance(moment, date | np.datetime64) or moment != moment:
        raise InputError(f"{given!r} is no number and no date. Write it like 2024-06-01 14:30.")
    if isinstance(moment, datetime) and moment.utcoffset() is not None:
        if utc_offset is None:
            raise InputError(
                f"{given} has a time zone, but the readings have none. Leave it out, and give the "
                "time that the logger's clock showed."
            )
        moment = moment.astimezone(timezone(utc_offset)).replace(tzinfo=None)
    return np.datetime64(moment).astype(DATE_TYPE)


def _from_text(text: str) -> float | datetime | None:
    with suppress(ValueError):
        return float(text)
    day_text, clock_text, zone = dates.split(text)
    day, clock = dates.read_day(day_text), dates.read_clock(clock_text)
    offset = zones.offset_of(zone)
    if day is None or clock is None or (zone and offset is None):
        return None
    orders = ["named"] if "named" in day.meanings else day.meanings.keys() - dates.GARBLED_ORDERS
    days = sorted({found for order in orders if (found := day.meanings[order])})
    if len(days) > 1:
        raise InputError(
            f"{text!r} may be {' or '.join(map(str, days))}. Write it as one of those, year first."
        )
    if not days:
        return None
    start = datetime.combine(days[0], datetime.min.time())
    return (start + clock).replace(tzinfo=None if offset is None else timezone(offset))


def is_within(times: np.ndarray, window: Window, utc_offset: timedelta | None) -> Mask:
    """Mark the times that lie in a window, its ends included.

    Args:
        times: Numbers or dates.
        window: Its two ends. A day alone as the end includes that day.
        utc_offset: That of the clock on which the times are given.

    Raises:
        InputError: If the window is unreadable, or not of the times' kind.
    """
    ends = window.split(",") if isinstance(window, str) else window
    if not isinstance(ends, Sequence | np.ndarray) or len(ends) != 2:
        raise InputError(
            f"the window must be FROM,TO, such as 2024-06-01,2024-06-30, not {window!r}. "
            "Either may be left out."
        )
    with about("the window"):
        start, stop = (_end(end, times, utc_offset) for end in ends)
    if stop is not None and _is_whole_day(ends[1]):
        stop += np.timedelta64(1, "D") - np.timedelta64(1, "us")
    if start is not None and stop is not None and start > stop:
        raise InputError("the window ends before it starts. Give it as FROM,TO.")
    inside = np.ones(len(times), dtype=bool)
    if start is not None:
        inside &= times >= start
    if stop is not None:
        inside &= times <= stop
    return inside


def _end(
    given: Moment | None, times: np.ndarray, utc_offset: timedelta | None
) -> np.ndarray | None:
    if given is None or (isinstance(given, str) and not given.strip()):
        return None
    moment = np.asarray(parse_moment(given, utc_offset))
    if moment.dtype.kind != times.dtype.kind:
        kind = "dates, such as 2024-06-01" if times.dtype.kind == "M" else "numbers"
        raise InputError(f"{given} does not match the readings' times. Give {kind}.")
    return moment


def _is_whole_day(end: Moment | None) -> bool:
    if isinstance(end, str):
        return dates.is_date(end.strip()) and not dates.split(end)[1]
    if isinstance(end, np.datetime64):
        return np.datetime_data(end.dtype)[0] == "D"
    return isinstance(end, date) and not isinstance(end, datetime)


def empty_window(times: np.ndarray) -> InputError:
    """Make the error for a window that holds none of these times."""
    return InputError(
        f"the window holds no readings. They run from {describe_time(times.min())} to "
        f"{describe_time(times.max())}."
    )


def within(samples: Samples, window: Window | None) -> Samples:
    """Keep the readings of a series that lie in a window.

    Args:
        samples: The readings. A part of distributed ones may come out empty.
        window: Its two ends, or ``None`` to keep all.

    Raises:
        InputError: If the samples have no times, or none lies in the window.
    """
    if window is None or fault_of(samples):
        return samples
    if samples.times is None:
        raise InputError("a window needs readings with times. Name their column with --time.")
    origin = origin_of(samples)
    if not len(samples):
        return samples
    inside = is_within(samples.times, window, origin.utc_offset)
    if not inside.any() and not samples.distributed:
        raise empty_window(samples.times)
    spikes = tuple(
        spike
        for spike in origin.spikes
        if is_within(np.array([spike["time"]], samples.times.dtype), window, origin.utc_offset)[0]
    )
    outside = origin.outside_window + int(np.sum(~inside))
    # An episode that reaches into the window is still listed whole.
    impossible = tuple(each for each in origin.impossible if _overlaps(each, samples.times[inside]))
    origin = replace(origin, spikes=spikes, impossible=impossible, outside_window=outside)
    return subset_of(with_origin(samples, origin), inside)


def _overlaps(episode: dict[str, Any], times: np.ndarray) -> bool:
    start, stop = np.array([episode["from"], episode["to"]]).astype(times.dtype)
    return bool(len(times) and start <= times.max() and stop >= times.min())
