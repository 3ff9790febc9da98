"""Turn the records as the files hold them into sound readings on one clock."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_drift.data.impossible import find_impossible, listing
from fem_drift.data.samples import Origin
from fem_drift.data.spikes import MOST_SPIKES_RECORDED
from fem_drift.data.times import describe_time
from fem_drift.data.window import Window, empty_window, is_within
from fem_drift.errors import InputError
from fem_drift.io.tables.series import clocks, screening
from fem_drift.io.tables.series.record import SensorRecord
from fem_drift.io.tables.stacking import Runs, find_runs


def clean(
    records: list[SensorRecord], origin: Origin, window: Window | None, may_repeat: bool
) -> tuple[list[SensorRecord], Origin]:
    """Put the records on one clock, sort them, and leave out the unsound readings.

    Args:
        records: As the files hold them.
        origin: What is known of the files so far.
        window: The span of time to keep.
        may_repeat: Whether equal rows are replicates, and not overlapping downloads.

    Returns:
        The records, and the origin with all that was found.

    Raises:
        InputError: If the times are unsound, or no reading is left.
    """
    total = sum(len(record.times) for record in records)
    records = _nonempty([record.take(np.isfinite(record.times)) for record in records], origin)
    dropped = total - sum(len(record.times) for record in records)
    records, utc_offset, clock_notes = clocks.on_one_clock(records)
    notes, outside = [*origin.notes, *clock_notes], 0
    if window is not None:
        inside = [is_within(record.times, window, utc_offset) for record in records]
        if not any(mask.any() for mask in inside):
            raise empty_window(np.concatenate([record.times for record in records]))
        outside = sum(int(np.sum(~np.isnan(t.values[~mask]))) for t, mask in zip(records, inside))
        records = [record.take(mask) for record, mask in zip(records, inside) if mask.any()]
    for record in records:
        dropped += int(np.isnan(record.values).sum())
        if np.isnan(record.values).all() and np.isfinite(record.points).all() and not may_repeat:
            notes.append(f"{record.name} has no readings.")
    records = _nonempty([record.take(~np.isnan(record.values)) for record in records], origin)
    records, unset = clocks.without_unset_clock(records)
    notes += unset
    records = records if may_repeat else list(map(screening.with_one_rounding, records))
    for record in records:
        screening.require_sound_times(record)
    runs = _runs_in(records)
    notes += [runs.note] if runs and runs.are_replicates else []
    records = [record.take(np.argsort(record.times, kind="stable")) for record in records]
    if not may_repeat:
        records, repeats = screening.without_repeats(records)
        notes += [f"{repeats:,} readings came twice, and count once."] if repeats else []
    records, impossible = without_impossible(records, origin.is_temperature)
    records = _nonempty(records, origin)
    for k, record in enumerate(records):
        if (is_stuck := screening.stuck(record)).any():
            first, count = is_stuck.argmax(), int(is_stuck.sum())
            notes.append(
                f"{record.name} stuck at {record.values[first]:g} on line {record.lines[first]}, "
                f"{describe_time(record.times[first])}. {count:,} readings were dropped."
            )
            records[k], dropped = record.take(~is_stuck), dropped + count
    spikes = [spike for record in records for spike in screening.spikes(record)]
    return records, replace(
        origin,
        dropped=dropped,
        outside_window=outside,
        utc_offset=utc_offset,
        impossible=impossible,
        stacked=runs.evidence if runs and not runs.are_replicates else None,
        spikes=tuple(sorted(spikes, key=lambda spike: spike["line"])[:MOST_SPIKES_RECORDED]),
        notes=tuple(dict.fromkeys([*notes, *screening.remarks(records)])),
    )


def without_impossible(
    records: list[SensorRecord], is_temperature: bool
) -> tuple[list[SensorRecord], tuple[dict[str, Any], ...]]:
    """Set aside the readings that only a fault explains, and list them for the report."""
    unit = next((record.unit for record in records if record.unit), None)
    marks = find_impossible([record.values for record in records], unit, is_temperature)
    found = [record.take(mark) for record, mark in zip(records, marks) if mark.any()]
    return [record.take(~mark) for record, mark in zip(records, marks)], tuple(
        listing(str(each.path), each.points[0], each.times, each.values, each.lines)
        for each in found
    )


def _runs_in(records: list[SensorRecord]) -> Runs | None:
    """Find several runs in the records, and prefer a sensor at which they disagree."""
    found = []
    at_place: dict[bytes, dict[Path, SensorRecord]] = {}
    for record in (each for each in records if not each.is_scattered):
        elapsed = (record.times - record.times[0]).astype(float)
        found.append(find_runs(elapsed, record.values, record.lines.take, record.unread, "times"))
        at_place.setdefault(record.points[0].tobytes(), {}).setdefault(record.path, record)
    # Two files may share dates, if their probes stood together. Elapsed times start again.
    for first, *others in (files.values() for files in at_place.values()):
        for other in () if first.is_dated else others:
            times, values = np.r_[first.times, other.times], np.r_[first.values, other.values]
            lines = np.r_[first.lines, other.lines]
            if runs := find_runs(times, values, lines.take, {}, "times"):
                found.append(runs._replace(evidence=f"{runs.evidence} of {other.path.name}"))
    return min(filter(None, found), key=lambda runs: runs.are_replicates, default=None)


def _nonempty(records: list[SensorRecord], origin: Origin) -> list[SensorRecord]:
    if not any(len(record.times) for record in records):
        raise InputError(f"{origin.prefix}every reading lacks its value or its time.")
    return [record for record in records if len(record.times)]
