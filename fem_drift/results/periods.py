"""The days, weeks, months or years that a record touches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data.calendar import Calendar
from fem_drift.data.observations import Observations
from fem_drift.data.series import Series
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.problem.units import SECONDS, Units

#: Each period's unit in NumPy's dates, and its length in days where there is no calendar.
PERIODS = {"day": ("D", 1.0), "week": ("W", 7.0), "month": ("M", None), "year": ("Y", 365.25)}
#: NumPy's weeks begin on Thursdays, and those of ISO 8601 on Mondays.
_MONDAY = np.timedelta64(-3, "D")
#: Of a period: times that differ by less are the same but for rounding.
ROUNDING = 1e-6


class Periods(NamedTuple):
    """Whole periods, end to end.

    Attributes:
        names: Such as 2024-06-01, 2024-W22, 2024-06 or 2024. Without dates, their numbers from 1.
        edges: The time at which each begins, and at which the last ends.
    """

    names: np.ndarray
    edges: Floats


def require_one_series(
    option: str, models: Sequence[DiscreteModel], data: Sequence[Observations | Series]
) -> Series:
    """Return the one series on an interval that an option needs, or refuse."""
    if len(data) > 1 or not isinstance(data[0], Series) or models[0].space.dimension > 1:
        raise InputError(f"{option} needs one series of readings on an interval. Leave it out.")
    return data[0]


def periods_of(option: str, period: str, series: Series, units: Units | None) -> Periods:
    """List the periods from a series' first reading to its last.

    Args:
        option: What asks for them, for the messages.
        period: One of ``PERIODS``.
        series: The record. Without dates its periods count from time zero.
        units: The problem's.

    Raises:
        InputError: If the length of the period is not known, or is more than that of the record.
    """
    if units is None or units.seconds is None:
        raise InputError(
            f"{option} needs to know how long a {period} is. Use a problem file that has [units] "
            'with, say, time = "day".'
        )
    span, day, days = series.times[[0, -1]], SECONDS["day"] / units.seconds, PERIODS[period][1]
    if series.calendar is not None:
        periods = _on_calendar(period, series.calendar, span)
    elif days is None:
        raise InputError(f"{option} needs dates to find the months. Choose day, week or year.")
    else:
        first, last = span / (days * day) + [ROUNDING, -ROUNDING]
        numbers = np.arange(np.floor(first), np.ceil(last) + 1).astype(int)
        periods = Periods(numbers[1:].astype(str), numbers * days * day)
    lengths = np.diff(periods.edges)
    if np.ptp(span) + series.pause < (1 - ROUNDING) * lengths.min(initial=np.inf):
        raise InputError(
            f"{series.origin.prefix}{option} needs a record of at least a {period}, but this one "
            f"spans {np.ptp(span) / day:.3g} days. "
            + ("Leave it out." if period == "day" else "Choose a shorter period.")
        )
    return periods


def _on_calendar(period: str, calendar: Calendar, span: Floats) -> Periods:
    shift = _MONDAY * (period == "week")
    # A last reading at midnight opens no further period.
    dates = calendar.dates(span) - np.array([0, 1], dtype="timedelta64[s]")
    unit = f"datetime64[{PERIODS[period][0]}]"
    first, last = (dates - shift).astype(unit).astype(np.int64)
    starts = np.arange(first, last + 2).astype(unit)
    edges, names = starts.astype("datetime64[D]") + shift, starts[:-1].astype(str)
    if period == "week":
        names = np.array([f"{monday:%G-W%V}" for monday in edges[:-1].tolist()])
    return Periods(names, calendar.times(edges))
