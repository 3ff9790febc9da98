"""Read a series from one file or several."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_drift.data import zones
from fem_drift.data.samples import Origin, Samples, with_origin
from fem_drift.errors import InputError, about
from fem_drift.io.tables.columns import Choice, Column, in_words, listed
from fem_drift.io.tables.request import Request
from fem_drift.io.tables.series import clocks, headers, screening, sensors
from fem_drift.io.tables.series.calendar import Stamps
from fem_drift.io.tables.series.cleaning import clean, without_impossible
from fem_drift.io.tables.series.headers import Position
from fem_drift.io.tables.series.record import SensorRecord
from fem_drift.io.tables.series.sensors import Layout
from fem_drift.io.tables.series.sheet import FileRows, Sheet, load_sheet, require_few_enough
from fem_drift.io.tables.series.stamps import lacks_times_of_day, read_stamps, time_columns

#: A shorter table may be typed by hand, with a pulse that is meant, or a date twice for a jump.
FEWEST_IN_A_LOG = 24


class _File(NamedTuple):
    sheet: Sheet
    time_columns: list[Column]
    layout: Layout
    stamps: Stamps


def read_series(paths: Mapping[Path, FileRows | None], request: Request) -> Samples:
    """Read the readings of all files, and sort them by time and position.

    Args:
        paths: The files, in the order of ``request.sensors``, each with any excerpt to read.
        request: What the user said of them.

    Raises:
        InputError: If a file is unreadable or ambiguous, or the files do not go together.
    """
    sheets = [sheet for path, rows in paths.items() for sheet in _sheets(path, rows, request)]
    choices, request = _share_out_columns(sheets, request)
    files = [_open(sheet, request._replace(columns=choice)) for sheet, choice in choices]
    _settle_zones(files)
    require_few_enough(sum(len(f.sheet.rows) * len(f.layout.values) for f in files))
    _require_alike(files)
    records, origin = _records(files, request)
    # Equal rows may be meant in a list of experiments that no logger wrote.
    may_repeat = bool(files[0].layout.coordinates) and not files[0].stamps.is_dated
    records, origin = clean(records, origin, request.window, may_repeat)
    times, points, values = (
        np.concatenate([getattr(record, name) for record in records])
        for name in ("times", "points", "values")
    )
    order = np.lexsort([*points.T[::-1], times])
    sigmas = [record.sigma for record in records if record.sigma is not None]
    samples = Samples(
        points[order, 0] if points.shape[1] == 1 else points[order],
        values[order],
        np.concatenate(sigmas)[order] if sigmas else None,
        times=times[order],
    )
    lines = np.hstack(
        [[np.full_like(each.lines, origin.paths.index(each.path)), each.lines] for each in records]
    )
    return with_origin(samples, replace(origin, lines=lines[:, order].astype(np.int32)))


def read_dated(path: Path, request: Request) -> tuple[SensorRecord, Origin] | None:
    """Read a table of the problem file, or return ``None`` if its variable is no date."""
    try:
        sheet = load_sheet(path, request)
        chosen = None if request.columns is None else sheet.find(request.columns, sheet.columns)
    except InputError:
        return None  # the reader of plain tables has the last word
    if not sheet.dates or not (columns := chosen or sensors.measured_columns(sheet, [])):
        return None
    *named, value = columns
    # The time is the named columns before the value. If none are named, there must be one value.
    is_timed = bool(named) and named[0] in [*sheet.dates, *sheet.clocks]
    if not (is_timed if chosen else len(columns) == 1):
        return None
    times = time_columns(sheet, [column.index + 1 for column in named] or None)
    sheet.keep_readings(times[0], [value])
    stamps = read_stamps(sheet, times, request.date_format)
    (whole,) = sensors.wide_records(sheet, Layout([], [value]), stamps, [0.0])
    (record,), utc_offset, notes = clocks.on_one_clock([whole.take(~np.isnat(whole.times))])
    record = record.take(~np.isnan(record.values))
    if not len(record.times):
        raise InputError("every row has a missing value in one of the columns read.")
    is_temperature = record.unit is not None or headers.quantity_in(value.label) == "temperature"
    (record,), impossible = without_impossible([record], is_temperature)
    if len(record.times) >= FEWEST_IN_A_LOG:
        (record,), unset = clocks.without_unset_clock([record])
        notes += unset
        record = screening.with_one_rounding(record)
        screening.require_sound_times(record)
        _, firsts = np.unique(np.c_[record.times.astype(float), record.values], True, axis=0)
        record = record.take(np.sort(firsts))
    return record, Origin(
        path,
        labels=(times[0].label, value.label),
        dropped=int(np.sum(np.isnat(whole.times) | np.isnan(whole.values))),
        columns_read=tuple(map(str, [*times, value])),
        footers=sheet.footers,
        is_dated=True,
        utc_offset=utc_offset,
        notes=(*sheet.notes, *stamps.notes, *notes),
        impossible=impossible,
    )


def _sheets(path: Path, excerpt: FileRows | None, request: Request) -> list[Sheet]:
    """Load the table of a file, or the tables that stand side by side in it."""
    with about(path):
        sheet = load_sheet(path, request, excerpt)
    blocks = sensors.side_by_side(sheet)
    if request.time is None or request.time is True:
        return blocks
    if len(blocks) > 1:
        sheet.notes += ("The sensors seem to have dates of their own. To use them, omit --time.",)
    return [sheet]


def _share_out_columns(
    sheets: list[Sheet], request: Request
) -> tuple[list[tuple[Sheet, Choice | None]], Request]:
    """Give each table the named columns that it has, where they are spread over several.

    The request comes back with the positions in the order in which the columns are then read.
    """
    everywhere = [(sheet, request.columns) for sheet in sheets]
    if request.columns is None or len(sheets) == 1:
        return everywhere, request
    keys = listed(request.columns)
    is_one_file = len({sheet.path for sheet in sheets}) == 1
    if any(map(str.isdecimal, keys)) and not is_one_file:
        return everywhere, request  # each file has its own column 2
    shares = [[key for key in keys if _has_column(sheet, key)] for sheet in sheets]
    read = [key for share in shares for key in share]
    idle = {sheet.path for sheet in sheets} - {s.path for s, share in zip(sheets, shares) if share}
    if idle or set(read) != set(keys) or all(share == keys for share in shares):
        return everywhere, request
    if request.sensors is not None and len(places := listed(request.sensors)) == len(keys):
        request = request._replace(sensors=[places[keys.index(key)] for key in read])
    return [(sheet, share) for sheet, share in zip(sheets, shares) if share], request


def _has_column(sheet: Sheet, key: str) -> bool:
    with suppress(InputError):
        return bool(sheet.find([key], sheet.columns))
    return False


def _open(sheet: Sheet, request: Request) -> _File:
    with about(sheet.path):
        times = time_columns(sheet, request.time)
        has_sensors = request.sensors is not None
        layout = sensors.find_layout(sheet, times, request.columns, request.dimension, has_sensors)
        if not layout.coordinates and request.dimension not in (None, 1):
            raise InputError(
                f"a column for each sensor gives one coordinate, but {request.dimension} are "
                "needed. Save a row for each reading, and name its coordinates with --columns."
            )
        sheet.keep_readings(times[0], [*layout.coordinates, *layout.values])
        stamps = read_stamps(sheet, times, request.date_format)
        if not layout.coordinates and lacks_times_of_day(stamps):
            raise InputError(
                f"many rows share each date in column {times[0]}, and no time of day was found. "
                "Name the columns of both, as in --time 1,2, and write times like 14:30."
            )
        return _File(sheet, times, layout, stamps)


def _settle_zones(files: list[_File]) -> None:
    """Give offsets to the dates whose zone only the other files explain, as CDT explains CST."""
    names = sorted({name for file in files for name in file.stamps.zones})
    if len(names) < 2 and all(file.stamps.offsets is None for file in files):
        return  # one clock, whichever it is
    for k, (sheet, _, _, stamps) in enumerate(files):
        if stamps.offsets is None and stamps.zones:
            offsets = zones.offsets_at(stamps.times, stamps.zones[0], names)
            if offsets is None:
                raise InputError(
                    f"{sheet.path}: the time zone {stamps.zones[0]} has no one offset from UTC, "
                    "and other files are in other zones. Write an offset or a place in the "
                    'header of the dates, as in "Date (UTC-06:00)" or "Date (America/Chicago)".'
                )
            files[k] = files[k]._replace(stamps=stamps._replace(offsets=offsets))


def _require_alike(files: list[_File]) -> None:
    def kind(file: _File) -> str:
        (coordinates, values, _), unit = file.layout, file.stamps.unit or "numbers without a unit"
        times = "dates" if file.stamps.is_dated else f"times in {unit}"
        long = f"{len(coordinates) + len(values)} columns a reading"
        return f"{times} and {long if coordinates else 'a column a sensor'}"

    for file in files[1:]:
        if kind(file) != kind(files[0]):
            raise InputError(
                f"{file.sheet.path} has {kind(file)}, but {files[0].sheet.path} has "
                f"{kind(files[0])}. Save them alike."
            )


def _records(files: list[_File], request: Request) -> tuple[list[SensorRecord], Origin]:
    """Make the records of all files, and an origin with what is known of them so far."""
    is_long = bool(files[0].layout.coordinates)
    positions = [] if is_long else _positions(files, request.sensors)
    has_unit = _have_a_unit(files, positions)
    places = iter(position.value for position in positions)
    paths = tuple(dict.fromkeys(file.sheet.path for file in files))
    records, columns_read, notes = [], [], []
    for sheet, times, layout, stamps in files:
        source = f"{sheet.path.name}: " if len(paths) > 1 else ""
        columns_read += [f"{source}{column} as the time" for column in times]
        with about(sheet.path):
            if is_long:
                records += sensors.long_records(sheet, layout, stamps)
                columns_read += [f"{source}{c}" for c in [*layout.coordinates, *layout.values]]
            else:
                own = [next(places) for _ in layout.values]
                records += sensors.wide_records(sheet, layout, stamps, own)
                if request.columns is None and request.sensors is None:
                    sensors.require_like_readings(layout.values, records[-len(own) :])
                unit = " m" if has_unit else ""
                columns_read += [f"{source}{c} at {x:g}{unit}" for c, x in zip(layout.values, own)]
        notes += [source + note for note in (*sheet.notes, *stamps.notes)]
        if not is_long and sensors.headers_contradict(layout, own):
            notes.append(f"{source}--sensors overrules the positions in the headers.")
        if layout.left_out:
            listing = in_words(layout.left_out)
            notes.append(f"{source}These columns were not taken for sensors: {listing}.")
    records, value_unit, conversions = sensors.in_one_unit(records)
    columns = (column for file in files for column in file.layout.values[: 1 if is_long else None])
    quantities = {headers.quantity_in(column.label) for column in columns}
    origin = Origin(
        files[0].sheet.path,
        labels=_labels(files[0].layout, value_unit),
        columns_read=tuple(columns_read),
        footers=files[0].sheet.footers,
        paths=paths,
        length_unit="m" if has_unit else None,
        time_unit=files[0].stamps.unit,
        is_dated=records[0].is_dated,
        notes=(*notes, *conversions),
        is_temperature=value_unit is not None or quantities == {"temperature"},
    )
    return records, origin


def _positions(files: list[_File], given: str | Sequence[str | float] | None) -> list[Position]:
    """Find the position of each sensor of wide tables."""
    if given is None:
        positions = []
        for file in files:
            with about(file.sheet.path):
                positions += sensors.positions_in_headers(file.layout)
        return positions
    positions = headers.parse_sensors(given)
    count = sum(len(file.layout.values) for file in files)
    if len(positions) != count:
        listing = "; ".join(f"{in_words(f.layout.values)} in {f.sheet.path}" for f in files)
        raise InputError(
            f"--sensors gives {len(positions)} position(s) for {count} column(s) of readings: "
            f"{listing}. Give one for each, or choose among them with --columns."
        )
    return positions


def _have_a_unit(files: list[_File], positions: list[Position]) -> bool:
    """Whether the positions came with units. Zero needs none."""
    stated = [
        headers.length_unit_in(c.label) is not None for f in files for c in f.layout.coordinates
    ]
    stated += [position.has_unit for position in positions if position.value or position.has_unit]
    if any(stated) and not all(stated):
        raise InputError(
            "some positions have a unit and some have none. Give each its own, as in "
            "--sensors 0cm,5cm,10cm, or give none."
        )
    return any(stated)


def _labels(layout: Layout, unit: str | None) -> tuple[str, ...]:
    """Label the coordinates, without the unit that they no longer have, and the value."""
    names = [headers.without_length_unit(column.label) for column in layout.coordinates] or ["x"]
    if unit:
        return (*names, f"Temperature [{unit}]")
    return (*names, layout.values[0].label if layout.coordinates else "u")
