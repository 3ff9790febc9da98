"""Put all readings on one clock: that of the first, which never changes for the summer."""

from calendar import SUNDAY
from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from fem_drift.data.times import describe_offset, describe_time, to_first_clock
from fem_drift.errors import InputError
from fem_drift.io.tables.series.record import SensorRecord

_HOUR = np.timedelta64(1, "h")
#: Clocks change on the Sunday of the week from these (month, day), in Europe, North America,
#: Australia and New Zealand. The keys are the hours by which they change.
_WEEKS_OF_A_CHANGE = {
    +1: ((3, 8), (3, 25), (4, 1), (9, 24), (10, 1)),
    -1: ((4, 1), (10, 25), (11, 1)),
}
#: They change between these hours of the night.
_FIRST_HOUR, _LAST_HOUR = 1, 4
#: The steps to either side of a change that must be even.
_EVEN_STEPS = 3
#: Steps are even within this many hours, which allows for a logger's rounded seconds.
_JITTER = 5 / 3600
#: A pause this long in a log of hours or minutes is no outage, but another clock or campaign.
_YEAR, _DAY = np.timedelta64(365, "D"), np.timedelta64(1, "D")
#: A campaign has at least this share of the readings.
_LEAST_CAMPAIGN_SHARE = 0.1


class _Change(NamedTuple):
    """The first row after the clock was changed, its day, and by how many hours."""

    row: int
    day: date
    hours: int


def may_span_a_change(before: np.datetime64, after: np.datetime64, hours: int) -> bool:
    """Whether clocks somewhere change by so many hours between two readings."""
    start, stop = sorted([before.item(), after.item()])
    for day in {start.date(), stop.date()}:
        is_due = any(m == day.month and 0 <= day.day - d < 7 for m, d in _WEEKS_OF_A_CHANGE[hours])
        if is_due and day.weekday() == SUNDAY:
            midnight = datetime.combine(day, datetime.min.time())
            first, last = (midnight + timedelta(hours=h) for h in (_FIRST_HOUR, _LAST_HOUR))
            # Going forward, a whole hour of the night is skipped.
            skipped = timedelta(hours=hours > 0)
            return start < last - skipped and stop >= first + skipped
    return False


def on_one_clock(
    records: list[SensorRecord],
) -> tuple[list[SensorRecord], timedelta | None, list[str]]:
    """Put the records on the first reading's clock, and give its offset and what was done."""
    if not records[0].is_dated:
        return records, None, []
    records, notes = _without_clock_changes(records)
    zoned = [(record.times, record.offsets) for record in records if record.offsets is not None]
    if not zoned:
        return records, None, notes
    times, offsets = map(np.concatenate, zip(*zoned))
    _, offset = to_first_clock(times, offsets)
    zone, is_one_zone = describe_offset(offset), bool(np.all(offsets == offsets[0]))
    if not is_one_zone:
        notes.append(f"The dates have several offsets from UTC. All are now given in {zone}.")
    for path in dict.fromkeys(record.path for record in records if record.offsets is None):
        if not is_one_zone:
            raise InputError(
                f"{path}: its dates have no time zone, and the other files have several. Add its "
                'own to the header of the dates, as in "Date, GMT+01:00".'
            )
        notes.append(f"{path.name} states no time zone, and was taken to be in {zone} too.")
    shift = np.timedelta64(offset)
    for k, record in enumerate(records):
        if record.offsets is not None:
            records[k] = replace(record, times=record.times - record.offsets + shift)
    return records, offset, notes


def without_unset_clock(records: list[SensorRecord]) -> tuple[list[SensorRecord], list[str]]:
    """Leave out the rows from before a logger's clock was set, and say which they were.

    Such a clock starts on a New Year's Day, years away from the other readings.

    Raises:
        InputError: If a sensor has no other rows, or a few rows lie as far off on another day.
    """
    if not records[0].is_dated:
        return records, []
    times = np.unique(np.concatenate([record.times for record in records]))
    spells = np.split(times, 1 + np.flatnonzero(np.diff(times) > _YEAR))
    steps = np.concatenate([np.abs(np.diff(record.times)) for record in records])
    if len(spells) == 1 or not len(steps) or np.median(steps) >= _DAY:
        return records, []
    notes = []
    for spell in spells:
        masks = [(each.times >= spell[0]) & (each.times <= spell[-1]) for each in records]
        first, mask = next(pair for pair in zip(records, masks) if pair[1].any())
        lines, start = first.lines[mask], describe_time(spell[0])
        where = f"line {lines[0]}" + f" to {lines[-1]}" * (len(lines) > 1)
        # In local time, 1970 may begin on New Year's Eve.
        is_unset = start[5:10] in ("01-01", "12-31") and spell is not spells[-1]
        if is_unset and not any(each.all() for each in masks):
            records = [each.take(~mask) for each, mask in zip(records, masks)]
            notes.append(
                f"{first.path.name}, {where}: the clock was not yet set, and showed {start}. "
                "Those rows were left out."
            )
        elif is_unset or len(spell) < _LEAST_CAMPAIGN_SHARE * len(times):
            raise InputError(
                f"{first.path}: {where}: {start} is over a year from the other dates, as if the "
                "clock had not been set. Correct the dates, or leave them out with --window."
            )
    return records, notes


def _without_clock_changes(records: list[SensorRecord]) -> tuple[list[SensorRecord], list[str]]:
    changes = [_changes_in(record, records) for record in records]
    known: dict[date, tuple[SensorRecord, _Change]] = {}
    for record, found in zip(records, changes):
        for change in found:
            known.setdefault(change.day, (record, change))
    notes = [
        f"{record.path.name}, line {record.lines[change.row]}: the clock went "
        f"{'forward' if change.hours > 0 else 'back'} an hour on {day}. That was undone, so later "
        "times are on the clock of the first reading."
        for day, (record, change) in sorted(known.items())
    ]
    mended = []
    for record, found in zip(records, changes):
        times = record.times.copy()
        for change in found:
            times[change.row :] -= change.hours * _HOUR
        own = {change.day for change in found}
        for day, (witness, change) in known.items():
            moment = witness.times[change.row]
            if day in own or record.offsets is not None or record.times.max() < moment:
                continue
            if record.times.min() >= moment:
                times -= change.hours * _HOUR
                notes.append(f"{record.path.name} is taken to follow the change of {day}.")
            elif record.path == witness.path:
                raise unclear_change(witness, change.row)
            else:
                notes.append(f"{record.path.name} shows no change on {day}, and was left as it is.")
        mended.append(replace(record, times=times))
    return mended, list(dict.fromkeys(notes))


def _changes_in(record: SensorRecord, records: list[SensorRecord]) -> list[_Change]:
    """Find steps that are an hour too long or too short, among even ones."""
    if record.offsets is not None or record.is_scattered or len(record.times) <= 2 * _EVEN_STEPS:
        return []
    steps = np.diff(record.times) / _HOUR
    usual = float(np.median(steps))
    is_even = np.abs(steps - usual) <= _JITTER
    changes = []
    for k in np.flatnonzero(np.abs(np.abs(steps - usual) - 1) <= _JITTER).tolist():
        hours = round(steps[k] - usual)
        around = np.r_[is_even[max(0, k - _EVEN_STEPS) : k], is_even[k + 1 : k + 1 + _EVEN_STEPS]]
        is_in_season = may_span_a_change(record.times[k], record.times[k + 1], hours)
        if usual > 0 and around.all() and is_in_season and not _repeats_rows(record, k, records):
            changes.append(_Change(k + 1, record.times[k + 1].item().date(), hours))
    return changes


def _repeats_rows(record: SensorRecord, k: int, records: list[SensorRecord]) -> bool:
    """Whether the rows after step k repeat those before it, as overlapping downloads do."""
    start, stop = record.times[k + 1], record.times[k]
    for each in (each for each in records if each.path == record.path):
        rows = (each.times >= start) & (each.times <= stop) & ~np.isnan(each.values)
        times, values = each.times[rows].tolist(), each.values[rows].tolist()
        if len(set(zip(times, values))) > len(set(times)):
            return False
    return bool(start <= stop)


def unclear_change(record: SensorRecord, row: int) -> InputError:
    """Make the error for a clock change that the spacing does not pin down."""
    return InputError(
        f"{record.path}: line {record.lines[row]}: the clock seems to have changed near "
        f"{describe_time(record.times[row])}, but the spacing does not show which readings came "
        "after that. Export the dates in UTC or with their offsets, or keep one side with --window."
    )
