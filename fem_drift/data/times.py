"""Times of readings: plain numbers, or dates on one clock."""

from datetime import date, datetime, timedelta

import numpy as np

from fem_drift.errors import InputError

DATE_TYPE = np.dtype("datetime64[us]")
#: Readings closer than this share of the longer pauses are a burst, or come from replicate probes.
_BURST = 0.05


def as_times(given: object) -> tuple[np.ndarray, timedelta | None]:
    """Convert the user's times to floats, or to dates without a zone.

    Args:
        given: Numbers, or dates of Python, NumPy or pandas.

    Returns:
        The times, and the first date's offset from UTC if the dates have zones.

    Raises:
        InputError: If a time is missing, or is neither a number nor a date.
    """
    try:
        times, utc_offset = np.asarray(given), None
    except ValueError:
        raise InputError("times must be a flat array of numbers or of dates.") from None
    if times.dtype.kind == "O" and times.ndim == 1:
        times, utc_offset = _on_one_clock(times.tolist())
    if times.dtype.kind not in "fiuM":
        raise InputError(
            f"times must be numbers or dates, not {times.dtype}. Convert text with "
            "numpy.datetime64 or pandas.to_datetime, and durations to numbers."
        )
    times = times.astype(DATE_TYPE if times.dtype.kind == "M" else float, copy=False)
    absent = np.flatnonzero(~np.isfinite(times) | getattr(given, "mask", False))
    if len(absent):
        raise InputError(f"the time at index {absent[0]} is missing. Drop that sample, or mend it.")
    return times, utc_offset


def _on_one_clock(moments: list) -> tuple[np.ndarray, timedelta | None]:
    walls, offsets = [], []
    for index, moment in enumerate(moments):
        if not isinstance(moment, date | np.datetime64) or moment != moment:
            raise InputError(f"the time at index {index} is {moment!r}, not a date. Mend it.")
        is_zoned = isinstance(moment, datetime) and moment.utcoffset() is not None
        walls.append(moment.replace(tzinfo=None) if is_zoned else moment)  # type: ignore
        offsets.append(moment.utcoffset() if is_zoned else None)  # type: ignore[union-attr]
    times = np.array(walls, dtype=DATE_TYPE)
    if all(offset is None for offset in offsets):
        return times, None
    if None in offsets:
        raise InputError("some times have a time zone and some have none. Give all one, or none.")
    return to_first_clock(times, np.array(offsets, dtype="timedelta64[us]"))


def to_first_clock(walls: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, timedelta]:
    """Put dates with several offsets from UTC on the clock of the earliest.

    Args:
        walls: The dates as their own clocks showed them.
        offsets: Each one's offset from UTC.

    Returns:
        The dates on that clock, and its offset.
    """
    universal = walls - offsets
    offset = offsets[universal.argmin()]
    return universal + offset, offset.item()


def usual_pause(times: np.ndarray) -> float:
    """Find the usual step between two or more times in order. Those of a burst count as one."""
    pauses = np.diff(times)
    long = np.quantile(pauses, 0.9, method="lower")
    return float(np.median(pauses[pauses >= _BURST * long]))


def describe_time(time: np.datetime64 | float) -> str:
    """Write a date to the minute or second, or a time as a number."""
    if not isinstance(time, np.datetime64):
        return f"{time:.10g}"
    return str(time.astype("datetime64[s]")).replace("T", " ").removesuffix(":00")


def describe_offset(offset: timedelta) -> str:
    """Write an offset in the form UTC+01:00."""
    hours, minutes = divmod(round(abs(offset).total_seconds() / 60), 60)
    return f"UTC{'-' if offset < timedelta(0) else '+'}{hours:02}:{minutes:02}"
