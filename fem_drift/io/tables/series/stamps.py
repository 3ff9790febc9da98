"""Find the columns that say when each row was read, and turn them into times."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data import dates
from fem_drift.data.times import DATE_TYPE, describe_time
from fem_drift.errors import InputError
from fem_drift.io.tables import cells
from fem_drift.io.tables.columns import Choice, Column, is_time
from fem_drift.io.tables.series import headers
from fem_drift.io.tables.series.calendar import read_dates
from fem_drift.io.tables.series.sheet import Sheet

#: The years 2001 to 2096 in seconds since 1970, and 1954 to 2119 in a spreadsheet's days.
_UNIX_SECONDS, _SPREADSHEET_DAYS = (1e9, 4e9), (20_000, 80_000)
_UNIX_TICKS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_PLAIN_TIME = re.compile(r"(?i)|time(?:[\W_]+[mµun]s\W?)?")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30")
_NAMES_A_DATE = re.compile(r"(?i)\b(?:date|datum|fecha)|stamp|unix|epoch")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(\d{4}(?:\d\d)?)?")
_DAY_PARTS = "year|yr|yyyy", "month|mon|mo", "day|dd"
_CLOCK_PARTS = r"(hour|hr|hh|time)(\W.*)?|(hh|hr|hour)_?(mm|min|minute)", "minute|min", "second|sec"
_SINCE = re.compile(r"(?i)\b(\w+) since ")
_MIDNIGHT = re.compile(r"[ T]0?0:00(?::00)?$")


class Stamps(NamedTuple):
    """The time of each row, which is NaN or NaT where it is missing.

    Attributes:
        offsets: Each date's offset from UTC, if the file states it.
        unit: That of times in numbers, if the header states it.
    """

    times: np.ndarray
    offsets: np.ndarray | None = None
    unit: str | None = None
    notes: tuple[str, ...] = ()


def time_columns(sheet: Sheet, choice: Choice | int | None) -> list[Column]:
    """The column of the time, or those of its parts from the largest on."""
    if choice is not None and choice is not True:
        chosen = sheet.find(choice, sheet.columns)
        if len(chosen) <= 2 and set(chosen) <= {*sheet.dates, *sheet.clocks}:
            days = [column for column in chosen if column in sheet.dates]
            clocks = [column for column in chosen if column in sheet.clocks]
            if len(days) == 1 or len(sheet.dates) == 1:
                return _with_clock(sheet, (days or sheet.dates)[0], clocks or sheet.clocks)
        return chosen
    if len(sheet.dates) == 1:
        return _with_clock(sheet, sheet.dates[0], sheet.clocks)
    found = sheet.dates or sheet.clocks or list(filter(_names_the_time, sheet.numbers))
    if not sheet.dates and len(days := _parts(sheet, _DAY_PARTS)) == len(_DAY_PARTS):
        return [*days, *_time_of_day(sheet, sheet.clocks)]
    if not found and sheet.numbers and not sheet.numbers[0].label:
        first = cells.value(sheet.rows[0].cell(sheet.numbers[0].index), ".") or 0
        found = sheet.numbers[:1] if _UNIX_SECONDS[0] < first < _UNIX_SECONDS[1] else []
    if len(found) != 1:
        listing = ", ".join(map(str, found or sheet.columns))
        fault = "several columns may hold" if found else "found no column that holds"
        raise InputError(f"{fault} the time. Choose with --time among {listing}.")
    return found


def _names_the_time(column: Column) -> bool:
    is_temperature = re.match(r"T(?![A-Za-z])|t[\W_]*\d", column.label)
    return bool(is_time(column.label) or _NAMES_A_DATE.search(column.label)) and not is_temperature


def _parts(sheet: Sheet, patterns: Sequence[str]) -> list[Column]:
    """The columns of numbers with such names, as far as there is just one of each."""
    parts = []
    for names in patterns:
        found = [column for column in sheet.numbers if re.fullmatch(names, column.label.lower())]
        if len(found) != 1:
            break
        parts += found
    return parts


def _with_clock(sheet: Sheet, day: Column, clocks: Sequence[Column]) -> list[Column]:
    """A column of dates, and that of the time of day if the dates lack it."""
    texts = (_MIDNIGHT.sub("", str(cell)) for cell in sheet.cells_of(day))
    if any(dates.split(text)[1] and dates.is_date(text) for text in texts):
        return [day]
    return [day, *_time_of_day(sheet, clocks)]


def _time_of_day(sheet: Sheet, clocks: Sequence[Column]) -> list[Column]:
    """A column like 14:30 with its AM or zone; or else those of the hour, minute and second."""
    if not clocks:
        return _parts(sheet, _CLOCK_PARTS)
    if len(clocks) > 1:
        listing = ", ".join(map(str, clocks))
        raise InputError(
            f"several columns hold a time of day: {listing}. Choose one with --time, after those "
            "of the date."
        )
    columns = [clocks[0]]
    while sheet.is_suffix(following := columns[-1].index + 1):
        columns.append(sheet.columns[following])
    return columns


def read_stamps(sheet: Sheet, columns: Sequence[Column], date_format: str | None) -> Stamps:
    """The times in the columns that ``time_columns`` chose."""
    first = columns[0]
    if len(columns) == 1 and first in sheet.clocks:
        raise InputError(
            f"column {first} holds times of day without a date. Add a column of dates, or give "
            "the time as a number."
        )
    texts = _texts(sheet, columns)
    if len(columns) == 1 and first in sheet.numbers and not date_format:
        compact = [_COMPACT.fullmatch(text) for text in texts]
        if headers.time_unit_in(first.label) or not all(compact):
            return _from_numbers(sheet.read([first])[0], first)
        texts = [f"{found[1]}T{found[2] or '0000'}" for found in compact if found]
    is_given = np.array([not cells.is_missing(text) for text in texts])
    if not is_given.any():
        raise InputError(f"column {first} holds no times. Choose another with --time.")
    lines = np.array([row.line for row in sheet.rows])
    found = read_dates(
        [t for t, given in zip(texts, is_given) if given], lines[is_given], date_format
    )
    times = np.full(len(texts), np.datetime64("NaT", "us"))
    times[is_given] = found.times
    stated = dates.zone_in(" ".join(column.label for column in columns))
    if found.offsets is None and stated is None:
        return Stamps(times, notes=found.notes)
    offsets = np.zeros(len(texts), "timedelta64[us]")
    offsets[is_given] = stated if found.offsets is None else found.offsets
    return Stamps(times, offsets, notes=found.notes)


def _texts(sheet: Sheet, columns: Sequence[Column]) -> list[str]:
    parts = [
        [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in sheet.cells_of(column)]
        for column in columns
    ]
    if len(columns) == 1:
        return parts[0]
    rest = columns[1:]
    if len(columns) >= 3 and all(column in sheet.numbers for column in columns[:3]):
        parts[:3], rest = [["-".join(day) for day in zip(*parts[:3])]], columns[3:]
    if not rest:
        return parts[0]
    if all(column in sheet.numbers for column in rest):
        parts[1:] = [_clocks_of(sheet, rest)]
    if "" in (pairs := dict(zip(parts[1], sheet.rows))):
        row = pairs[""]
        if row.cell(columns[0].index) != "":
            raise InputError(f"line {row.line} has a date, but no time of day. Add it.")
    # A spreadsheet's day comes with a time of midnight.
    return [" ".join([_MIDNIGHT.sub("", day), *rest]).strip() for day, *rest in zip(*parts)]


def _clocks_of(sheet: Sheet, columns: Sequence[Column]) -> list[str]:
    """Times of day from hours, minutes and seconds; or from one column like 14.5, or 1430."""
    parts = sheet.read(columns)
    if len(parts) == 1 and np.nanmax(parts[0], initial=0) > 24:
        parts = list(np.divmod(parts[0], 100))
    seconds = np.round(sum(part * unit for part, unit in zip(parts, (3600, 60, 1))))
    is_bad = (seconds < 0) | (seconds > 86400) | np.any(np.array(parts[1:]) >= 60, axis=0)
    is_bad |= len(columns) == 1 and 0 < np.nanmax(seconds, initial=0) < 3600  # shares of a day?
    if is_bad.any():
        raise InputError(
            f"line {sheet.rows[is_bad.argmax()].line}: column {columns[0]} gives no clear time of "
            "day. Write it like 14:30."
        )
    return [
        "" if np.isnan(s) else f"{s // 3600:.0f}:{s // 60 % 60:02.0f}:{s % 60:02.0f}"
        for s in seconds.tolist()
    ]


def _are_whole_minutes_of_days(numbers: Floats) -> bool:
    """Whether numbers look like 45444.02083, which nobody counts to but a spreadsheet."""
    is_on_a_minute = np.abs(numbers * 1440 - np.round(numbers * 1440)) < 1 / 60
    return bool(is_on_a_minute.all() and np.any(np.round(numbers, 3) != numbers))


def _from_numbers(numbers: Floats, column: Column) -> Stamps:
    """Plain times, unless they are dates as Unix or a spreadsheet counts them."""
    unit, names_a_date = headers.time_unit_in(column.label), _NAMES_A_DATE.search(column.label)
    given = numbers[~np.isnan(numbers)]
    if since := _SINCE.search(column.label):
        unit = headers.time_unit_in(f"t [{since[1]}]") or unit

    def lie_in(least: float, most: float) -> bool:
        return bool(len(given) and least < given.min() and given.max() < most)

    ticks = [(name, n) for name, n in _UNIX_TICKS.items() if lie_in(*np.multiply(n, _UNIX_SECONDS))]
    if ticks and (names_a_date or (unit is None and _PLAIN_TIME.fullmatch(column.label))):
        name, per_second = ticks[0]
        times = (numbers * (1e6 / per_second)).round().astype(DATE_TYPE)
        meaning = f"{name} since 1970 in UTC"
        offsets = np.zeros(len(times), "timedelta64[us]")
    elif (
        lie_in(*_SPREADSHEET_DAYS)
        and unit is None
        and (re.match("(?i)dat[eu]", column.label) or _are_whole_minutes_of_days(given))
    ):
        seconds = (numbers * 86400).round().astype("timedelta64[s]")
        times, meaning = (_SPREADSHEET_EPOCH + seconds).astype(DATE_TYPE), "a spreadsheet's dates"
        offsets = None
    else:
        return Stamps(numbers, unit=unit)
    note = f"Column {column} was read as {meaning}, from {describe_time(np.nanmin(times))} on."
    return Stamps(times, offsets, notes=(note,))
