"""Read a column of dates, and tell day from month by the whole of it."""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import product
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Indices, Mask
from fem_drift.data import dates, zones
from fem_drift.data.times import DATE_TYPE, as_times, describe_time
from fem_drift.errors import InputError

_SPAN_TYPE = np.dtype("timedelta64[us]")
_HOUR, _DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")
#: Each spelling multiplies the orders to try. A file that went through a spreadsheet has two.
_MOST_SPELLINGS = 4
#: Readings run on through midnight if they pause for at most this many usual steps, or hours.
_LONGEST_PAUSE = 3
#: Steps of days or months are even within this share: months have 28 to 31 days.
_STEP_TOLERANCE = 0.15
#: Days or months apart, dates are evenly spaced if this share of their steps are even.
_LEAST_EVEN_SHARE = 0.8
#: One order beats another if it makes this many steps even for each one that it makes uneven.
_DECISIVE_ODDS = 5
_NAMES = {"d": "day", "m": "month", "y": "year"}


class Stamps(NamedTuple):
    """The time of each row as its clock showed it, which is NaN or NaT where it is missing.

    Attributes:
        offsets: Each date's offset from UTC, if the file states it.
        zones: The time zones that the file names, whether or not they settle the offsets.
        unit: That of times in numbers, if the header states it.
    """

    times: np.ndarray
    offsets: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    zones: tuple[str, ...] = ()
    unit: str | None = None

    @property
    def is_dated(self) -> bool:
        """Whether the times are dates."""
        return self.times.dtype.kind == "M"


class _Candidate(NamedTuple):
    """The times under one order for each spelling, and which changes of day are even steps."""

    orders: tuple[str, ...]
    times: np.ndarray
    is_even: Mask

    @property
    def is_garbled(self) -> bool:
        return any(order in dates.GARBLED_ORDERS for order in self.orders)

    @property
    def is_mixed(self) -> bool:
        return any(order in dates.MIXED_ORDERS for order in self.orders)

    def first_difference(self, other: "_Candidate") -> int:
        return int(np.argmax(self.times != other.times))

    def beats(self, other: "_Candidate") -> bool:
        wins, losses = np.sum(self.is_even & ~other.is_even), np.sum(other.is_even & ~self.is_even)
        return bool(wins > _DECISIVE_ODDS * losses)


def read_dates(texts: Sequence[str], lines: Indices, date_format: str | None) -> Stamps:
    """Read the dates of a column. Each distinct day and time of day is parsed once."""
    if date_format and (exact := by_format(texts, date_format)):
        return exact
    order = _order_in(date_format) if date_format else None
    column = _Column(texts, lines)
    if date_format and order is None:
        row = next(k for k, text in enumerate(texts) if not by_format([text], date_format))
        raise column.fault(row, f"does not match --date-format {date_format!r}. Correct either.")
    return column.read(order)


def by_format(texts: Sequence[str], date_format: str) -> Stamps | None:
    """Read the dates, if all are written just as a format of ``strptime`` says."""
    if not re.search("%[Yyc]", date_format):
        return None
    try:
        moments = [datetime.strptime(text, date_format) for text in texts]
    except (ValueError, re.error):
        return None
    offsets = [moment.utcoffset() for moment in moments]
    times, _ = as_times([moment.replace(tzinfo=None) for moment in moments])
    return Stamps(times, None if None in offsets else np.array(offsets, _SPAN_TYPE))


def _order_in(date_format: str) -> str | None:
    """Find the order that a format such as %d/%m/%Y, DD.MM.YY or dmy gives."""
    if "%" in date_format:
        letters = "".join(re.findall("%-?([dmbByY])", date_format)).lower().replace("b", "m")
    else:
        letters = re.sub(r"(.)\1+", r"\1", re.sub("[^dmy]", "", date_format.lower()))[:3]
    order = ("20" if date_format.startswith("20") else "") + letters
    if order not in dates.FORMATS and not re.search("%[Yyc]", date_format):
        raise InputError(
            f"--date-format {date_format!r} does not give the order of day, month and year. "
            "Write it like %d/%m/%Y or %m/%d/%Y."
        )
    return order if order in dates.FORMATS else None


def _distinct(texts: Sequence[str]) -> tuple[list[str], Indices]:
    """Find the different texts, and which of them each row has."""
    numbers: dict[str, int] = {}
    which = np.array([numbers.setdefault(text, len(numbers)) for text in texts])
    return list(numbers), which


def _midnights_that_end_a_day(days: Indices, clocks: np.ndarray) -> Mask:
    """Find the rows in which a logger wrote 00:00 for 24:00, under the date of the old day."""
    is_new = np.r_[True, (np.diff(days) != 0) | (clocks[1:] != clocks[:-1])]
    days, hours = days[is_new], clocks[is_new] / _HOUR
    is_last = (hours == 0) & np.r_[(np.diff(days) != 0) & (hours[1:] > 0), True]
    # Midnight also comes last where the newest row comes first, but there the hours fall.
    follows_a_rise = (days[2:] == days[:-2]) & (hours[1:-1] > hours[:-2])
    return is_last[np.cumsum(is_new) - 1] & np.any(is_last[2:] & follows_a_rise)


class _Column:
    def __init__(self, texts: Sequence[str], lines: Indices) -> None:
        self._texts, self._lines = texts, lines
        day_texts, clock_texts, self._zones = zip(*map(dates.split, texts))
        distinct, self._which_day = _distinct(day_texts)
        days = list(map(dates.read_day, distinct))
        clocks, which_clock = _distinct(clock_texts)
        self._clocks = np.array(list(map(dates.read_clock, clocks)), _SPAN_TYPE)[which_clock]
        is_bad = np.array([day is None for day in days])[self._which_day] | np.isnat(self._clocks)
        if is_bad.any():
            raise self.fault(int(is_bad.argmax()), "is no date. Correct it, or give --date-format.")
        self._days = [day for day in days if day]
        self._spellings = {day.spelling: list(day.meanings) for day in self._days}
        if len(self._spellings) > _MOST_SPELLINGS:
            raise InputError(f"the dates are spelt in {len(self._spellings)} ways. Use one.")
        self._new_days = np.flatnonzero(np.diff(self._which_day))
        self._late_midnights = _midnights_that_end_a_day(self._which_day, self._clocks)
        self._clocks[self._late_midnights] = _DAY

    def fault(self, row: int, complaint: str) -> InputError:
        return InputError(f"line {self._lines[row]}: {self._texts[row][:40]!r} {complaint}")

    def read(self, order: str | None) -> Stamps:
        choices = [_allowed(orders, order) for orders in self._spellings.values()]
        candidates = [self._candidate(orders) for orders in product(*choices)]
        # Mixed orders fit any date, even a mistyped one, so they must space the dates better.
        to_beat = max((each.is_even.sum() for each in candidates if not each.is_mixed), default=-1)
        candidates = [c for c in candidates if not c.is_mixed or c.is_even.sum() > to_beat]
        best, notes = self._choose(candidates)
        for row in np.flatnonzero(self._late_midnights)[:1]:
            notes += (
                f"Midnight has the date of the day that it ends, as on line {self._lines[row]}. "
                "It was read as 24:00.",
            )
        names, which = _distinct(self._zones)
        offsets = np.array([zones.offset_of(name, names) for name in names], _SPAN_TYPE)[which]
        is_unknown = np.isnat(offsets)
        # One name throughout is one clock, whichever it is.
        if len(names) > 1 and is_unknown.any():
            complaint = "has no known time zone, and others differ. Write offsets such as +01:00."
            raise self.fault(int(is_unknown.argmax()), complaint)
        known = None if is_unknown.any() else offsets
        return Stamps(best.times, known, notes, tuple(filter(None, names)))

    def _candidate(self, orders: tuple[str, ...]) -> _Candidate:
        order_of = dict(zip(self._spellings, orders))
        days = np.array([day.meanings[order_of[day.spelling]] for day in self._days], DATE_TYPE)
        times = days[self._which_day] + self._clocks
        steps = np.abs(np.diff(times)) / _HOUR
        usual = np.median(steps[steps > 0]) if np.any(steps > 0) else np.nan
        steps = steps[self._new_days]
        if usual < _DAY / _HOUR:
            is_even = steps <= _LONGEST_PAUSE * max(usual, 1)
        else:
            is_even = np.abs(steps - usual) <= _STEP_TOLERANCE * usual
            # Only a logger's midnights can show that a spreadsheet garbled the dates.
            is_plain = not any(order in dates.GARBLED_ORDERS for order in orders)
            is_even &= is_plain and is_even.sum() >= _LEAST_EVEN_SHARE * len(is_even)
        return _Candidate(orders, times, is_even)

    def _choose(self, candidates: list[_Candidate]) -> tuple[_Candidate, tuple[str, ...]]:
        def evenness(candidate: _Candidate) -> tuple[int, int, bool]:
            faults = int(np.isnat(candidate.times).sum())
            return int(candidate.is_even.sum()), -faults, not candidate.is_garbled

        candidates = sorted(candidates, key=evenness, reverse=True)
        plain = [each for each in candidates if not each.is_garbled] or candidates
        valid = [each for each in plain if not np.isnat(each.times).any()]
        # A mistyped date must not turn day and month round in all the others.
        is_overruled = all(candidates[0].beats(each) for each in valid or plain)
        best = candidates[0] if is_overruled else (valid or plain)[0]
        if np.isnat(best.times).any():
            order = self._order_at(best, row := int(np.isnat(best.times).argmax()))
            raise self.fault(row, f"is no date, read as {_in_words(order)}. Correct it.")
        rivals = [each for each in valid if not np.array_equal(each.times, best.times)]
        if best.is_garbled and len(plain) < len(candidates):
            return best, (self._explain_garbling(best, (valid or plain)[0]),)
        for rival in rivals:
            if not best.beats(rival) and "named" not in best.orders:
                raise self._doubt(best, rival)
        if not rivals or "named" in best.orders:
            return best, ()
        row = best.first_difference(rivals[0])
        return best, (
            f"The dates were read as {_in_words(self._order_at(best, row))}, which spaces them "
            f"evenly: {self._texts[row]!r} is {describe_time(best.times[row])}.",
        )

    def _order_at(self, candidate: _Candidate, row: int) -> str:
        spelling = self._days[self._which_day[row]].spelling
        return candidate.orders[list(self._spellings).index(spelling)]

    def _doubt(self, one: _Candidate, other: _Candidate) -> InputError:
        row = one.first_difference(other)
        first, second = (
            f"{describe_time(each.times[row])} with --date-format "
            f"{dates.FORMATS[self._order_at(each, row)]}"
            for each in (one, other)
        )
        return self.fault(row, f"is ambiguous. It is {first}, and {second}. Say which.")

    def _explain_garbling(self, mended: _Candidate, written: _Candidate) -> str:
        """Say how garbled dates were mended, or refuse if no sound ones show what they were."""
        if all(order in dates.MISREAD_ORDERS for order in mended.orders):
            raise InputError(f"{self._doubt(mended, written)} Only the first is evenly spaced.")
        row = mended.first_difference(written)
        return (
            f"A spreadsheet seems to have mixed up the parts of some dates. To fit the others, "
            f"{self._texts[row]!r} on line {self._lines[row]} was read as "
            f"{describe_time(mended.times[row])}, and those spelt like it likewise."
        )


def _allowed(orders: list[str], stated: str | None) -> list[str]:
    """List the orders to try for one spelling, given the one that the user stated."""
    if stated in orders:
        return [stated]
    return orders if stated is None else [o for o in orders if o not in dates.GARBLED_ORDERS]


def _in_words(order: str) -> str:
    if order in dates.MIXED_ORDERS:
        return "day/month/year or month/day/year"
    return "written" if order == "named" else "/".join(_NAMES[letter] for letter in order[-3:])
