"""Find the columns that say when each row was read, and turn them into times."""

import re
from collections.abc import Sequence
from itertools import compress, takewhile

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data import dates, zones
from fem_drift.data.times import DATE_TYPE, describe_time
from fem_drift.errors import InputError
from fem_drift.io.tables import cells
from fem_drift.io.tables.columns import Choice, Column, in_words, is_time, numbers_in
from fem_drift.io.tables.series import headers
from fem_drift.io.tables.series.calendar import Stamps, read_dates
from fem_drift.io.tables.series.sheet import Sheet, row_stamps

#: The years 2001 to 2096 in seconds since 1970, and 1954 to 2119 in a spreadsheet's days.
_UNIX_SECONDS, _SPREADSHEET_DAYS = (1e9, 4e9), (20_000, 80_000)
_UNIX_TICKS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_PLAIN_TIME = re.compile(r"(?i)|time(?:[\W_]+[mµun]s\W?)?")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30")
_NAMES_A_DATE = re.compile(r"(?i)\b(?:date|datum|fecha)|stamp|unix|epoch")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(\d{4}(?:\d\d)?)?")
_YEAR = "year|yr|yyyy|jahr|année|año|rok"
_DAY_PARTS = _YEAR, "month|mon|mo|mm|monat|mois|mes", "day|dd|tag|jour|d[ií]a"
_DAY_OF_YEAR = "day|doy|ddd|jd|[jy]day|julian(.?da(y|te))?|day.?of.?(the.)?year|tag|jour|d[ií]a"
_CLOCK_PARTS = (
    r"(hour|hr|hh|time|(uhr)?zeit|stunde|heure|h?ora|tid|tijd|aika|klo|[čc]as)(\W.*)?"
    r"|(hh?|hr|hour)[_/]?(mm?|min|minute)(ss)?",
    "minute|min",
    "second|sec",
)
#: With more rows than this for each date, a table of sensors has lost its times of day.
_MOST_ROWS_A_DAY = 3
_SINCE = re.compile(r"(?i)\b(\w+) since ")
_MIDNIGHT = re.compile(r"[ T]0?0:00(?::00)?$")


def lacks_times_of_day(stamps: Stamps) -> bool:
    """Tell whether many rows share each date, and nothing tells them apart."""
    if not stamps.is_dated:
        return False
    times = stamps.times[~np.isnat(stamps.times)]
    days = times.astype("datetime64[D]")
    return bool(np.all(times == days)) and len(days) > _MOST_ROWS_A_DAY * len(np.unique(days))


def time_columns(sheet: Sheet, choice: Choice | int | None) -> list[Column]:
    """Find the column of the time, or the columns of its parts from the largest on."""
    if choice is not None and choice is not True:
        chosen = sheet.find(choice, sheet.columns)
        if len(chosen) <= 2 and set(chosen) <= {*sheet.dates, *sheet.clocks}:
            days = [column for column in chosen if column in sheet.dates]
            clocks = [column for column in chosen if column in sheet.clocks]
            if len(days) == 1 or len(sheet.dates) == 1:
                return _with_clock(sheet, (days or sheet.dates)[0], clocks or sheet.clocks)
        return chosen
    days = row_stamps(sheet.dates) or sheet.dates
    if len(days) == 1:
        return _with_clock(sheet, days[0], sheet.clocks)
    found = days or sheet.clocks or list(filter(_names_the_time, sheet.numbers))
    for names in () if days else (_DAY_PARTS, (_YEAR, _DAY_OF_YEAR)):
        if len(parts := _parts(sheet, names)) == len(names):
            return [*parts, *_time_of_day(sheet, sheet.clocks)]
    if not found and sheet.numbers and not sheet.numbers[0].label:
        middle = sheet.rows[len(sheet.rows) // 2].cell(sheet.numbers[0].index)
        is_unix = _UNIX_SECONDS[0] < (cells.value(middle, ".") or 0) < _UNIX_SECONDS[1]
        found = sheet.numbers[:1] if is_unix else []
    if len(found) != 1:
        fault = "several columns may hold" if found else "found no column that holds"
        listing = in_words(found or sheet.columns)
        raise InputError(f"{fault} the time. Choose with --time among {listing}.")
    return found


def _names_the_time(column: Column) -> bool:
    is_temperature = re.match(r"T(?![A-Za-z])|t[\W_]*\d", column.label)
    return bool(is_time(column.label) or _NAMES_A_DATE.search(column.label)) and not is_temperature


def _parts(sheet: Sheet, patterns: Sequence[str]) -> list[Column]:
    """Find the columns of numbers with such names, as far as there is just one of each."""
    parts = []
    for names in patterns:
        # Campbell's older loggers add RTM, for real time.
        found = [c for c in sheet.numbers if re.fullmatch(f"(?i)({names})(_rtm)?", c.label)]
        if len(found) != 1:
            break
        parts += found
    return parts


def _with_clock(sheet: Sheet, day: Column, clocks: Sequence[Column]) -> list[Column]:
    """Add the columns of the time of day to a column of dates, if the dates lack it."""
    texts = (_MIDNIGHT.sub("", str(cell)) for cell in sheet.cells_of(day))
    if any(dates.split(text)[1] and dates.is_date(text) for text in texts):
        return _with_suffixes(sheet, day)
    return [day, *_time_of_day(sheet, clocks)]


def _time_of_day(sheet: Sheet, clocks: Sequence[Column]) -> list[Column]:
    """Find a column like 14:30 with its AM or zone, or else the hour, minute and second."""
    clocks = row_stamps(clocks)
    if not clocks:
        return _parts(sheet, _CLOCK_PARTS)
    if len(clocks) > 1:
        raise InputError(
            f"several columns hold a time of day: {in_words(clocks)}. Choose one with --time, "
            "after those of the date."
        )
    return _with_suffixes(sheet, clocks[0])


def _with_suffixes(sheet: Sheet, clock: Column) -> list[Column]:
    """Add the columns of AM and PM, or of zones, that follow a time of day."""
    later = sheet.columns[sheet.columns.index(clock) + 1 :]
    return [clock, *takewhile(lambda column: sheet.is_suffix(column.index), later)]


def read_stamps(sheet: Sheet, columns: Sequence[Column], date_format: str | None) -> Stamps:
    """Read the times in the columns that ``time_columns`` chose."""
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
    found = read_dates(list(compress(texts, is_given)), sheet.lines[is_given], date_format)
    times = np.full(len(texts), np.datetime64("NaT", "us"))
    times[is_given] = found.times
    if found.offsets is not None:
        offsets = np.zeros(len(texts), "timedelta64[us]")
        offsets[is_given] = found.offsets
        return found._replace(times=times, offsets=offsets)
    if stated := zones.name_in(" ".join(column.label for column in columns)) or sheet.zone:
        return Stamps(times, zones.offsets_at(times, stated), found.notes, (stated,))
    return found._replace(times=times)


def _texts(sheet: Sheet, columns: Sequence[Column]) -> list[str]:
    """Join the columns of a date into one text for each row."""
    days, rest = _days(sheet, columns)
    if not rest:
        return days
    parts = [_text_of(sheet, column) for column in rest]
    if all(sheet.is_suffix(column.index) for column in rest):
        return [" ".join(row) if row[0] else "" for row in zip(days, *parts)]
    if all(column in sheet.numbers for column in rest):
        parts = [_clocks_of(sheet, rest)]
    for row, day, clock in zip(sheet.rows, days, parts[0]):
        if day and not clock:
            raise InputError(f"line {row.line} has a date, but no time of day. Add it.")
    # A spreadsheet's day comes with a time of midnight.
    return [" ".join([_MIDNIGHT.sub("", day), *rest]).strip() for day, *rest in zip(days, *parts)]


def _text_of(sheet: Sheet, column: Column) -> list[str]:
    return [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in sheet.cells_of(column)]


def _days(sheet: Sheet, columns: Sequence[Column]) -> tuple[list[str], Sequence[Column]]:
    """Give the text of each row's day, and the columns that are left for the time of day."""
    numeric = list(takewhile(lambda column: column in sheet.numbers, columns[:3]))
    if len(numeric) < 2:
        return _text_of(sheet, columns[0]), columns[1:]
    years, ordinals, *others = (_numbers_of(sheet, column) for column in numeric)
    is_named = re.fullmatch(f"(?i){_DAY_OF_YEAR}", numeric[1].label)
    may_be_month = others and np.nanmax(ordinals) <= 12 and np.nanmax(others[0]) <= 31
    if (may_be_month and not is_named) or np.nanmin(years) < 1000:
        parts = (_text_of(sheet, column) for column in numeric)
        return ["-".join(day) for day in zip(*parts)], columns[len(numeric) :]
    starts = (years - 1970).astype("datetime64[Y]")
    times = starts + np.round((ordinals - 1) * 86400).astype("timedelta64[s]")
    is_bad = (times.astype("datetime64[Y]") != starts) & ~np.isnat(times)
    if is_bad.any():
        raise InputError(
            f"line {sheet.rows[is_bad.argmax()].line}: column {numeric[1]} holds no day of the "
            "year, counted from 1. Name the columns of the date with --time, from the year on."
        )
    texts = ["" if text == "NaT" else text for text in np.datetime_as_string(times).tolist()]
    # A decimal day has its time of day in it.
    return texts, () if np.any(ordinals % 1 > 0) else columns[2:]


def _numbers_of(sheet: Sheet, column: Column) -> Floats:
    """Read a part of a date, whose decimal mark need not be that of the readings."""
    texts: list[cells.Cell] = [text.replace(",", ".") for text in _text_of(sheet, column)]
    return numbers_in(sheet.rows, column, texts, ".")


def _clocks_of(sheet: Sheet, columns: Sequence[Column]) -> list[str]:
    """Write out times of day from hours, minutes and seconds, or from one column of them all."""
    parts = [_numbers_of(sheet, column) for column in columns]
    if len(parts) == 1 or np.nanmax(parts[0]) > 24:
        parts[:1] = _parts_of_a_clock(parts[0])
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


def _parts_of_a_clock(numbers: Floats) -> list[Floats]:
    """Split times of day that are written like 143000, 1430, 14.30 or 14.5."""
    largest = np.nanmax(numbers, initial=0)
    if largest > 2400:
        return [numbers // 10_000, numbers // 100 % 100, numbers % 100]
    if largest > 24:
        return list(np.divmod(numbers, 100))
    hours, minutes = np.divmod(np.round(100 * numbers, 6), 100)
    if np.any((minutes >= 60) | (minutes % 1 > 0)):
        return [numbers]

    def unevenness(times: Floats) -> tuple[float, int]:
        """Rate the steps between the times, and then how far these are from quarters of an hour."""
        steps = np.diff(times[~np.isnan(times)]) % 24
        steps = steps[steps > 0]
        spread = np.abs(steps - np.median(steps)).mean() if len(steps) else 0
        return round(float(spread), 6), int(np.sum(np.round(4 * times, 6) % 1 > 0))

    is_dotted = unevenness(hours + minutes / 60) < unevenness(numbers)
    return [hours, minutes] if is_dotted else [numbers]


def _are_whole_minutes_of_days(numbers: Floats) -> bool:
    """Whether numbers look like 45444.02083, which nobody counts to but a spreadsheet."""
    is_on_a_minute = np.abs(numbers * 1440 - np.round(numbers * 1440)) < 1 / 60
    return bool(is_on_a_minute.all() and np.any(np.round(numbers, 3) != numbers))


def _from_numbers(numbers: Floats, column: Column) -> Stamps:
    """Read numbers as plain times, or as dates if Unix or a spreadsheet counted them."""
    unit, names_a_date = headers.time_unit_in(column.label), _NAMES_A_DATE.search(column.label)
    given = numbers[~np.isnan(numbers)]
    if since := _SINCE.search(column.label):
        unit = headers.time_unit_in(f"t [{since[1]}]") or unit

    # A clock that is not yet set counts from zero, so the middle decides.
    middle, (least, most) = np.median(given) if len(given) else 0, _UNIX_SECONDS
    ticks = [(name, n) for name, n in _UNIX_TICKS.items() if least < middle / n < most]
    if ticks and (names_a_date or (unit is None and _PLAIN_TIME.fullmatch(column.label))):
        name, per_second = ticks[0]
        times = (numbers * (1e6 / per_second)).round().astype(DATE_TYPE)
        meaning = f"{name} since 1970 in UTC"
        offsets = np.zeros(len(times), "timedelta64[us]")
    elif (
        len(given)
        and _SPREADSHEET_DAYS[0] < given.min() <= given.max() < _SPREADSHEET_DAYS[1]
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
