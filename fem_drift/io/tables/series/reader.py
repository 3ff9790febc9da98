"""Read a series from one file or several."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_drift.data.samples import Origin, Samples, with_origin
from fem_drift.data.window import Window
from fem_drift.errors import InputError, about
from fem_drift.io.tables.columns import Choice, Column
from fem_drift.io.tables.series import headers, sensors
from fem_drift.io.tables.series.cleaning import clean
from fem_drift.io.tables.series.headers import Position
from fem_drift.io.tables.series.record import SensorRecord
from fem_drift.io.tables.series.sensors import Layout
from fem_drift.io.tables.series.sheet import Sheet, load_sheet, require_few_enough
from fem_drift.io.tables.series.stamps import Stamps, read_stamps, time_columns


class SeriesRequest(NamedTuple):
    """What the user said of the files. ``read_samples`` explains each."""

    columns: Choice | None = None
    dimension: int | None = None
    mark: str | None = None
    sheet: str | None = None
    time: Choice | int | None = None
    sensors: str | Sequence[str | float] | None = None
    date_format: str | None = None
    window: Window | None = None


class _File(NamedTuple):
    sheet: Sheet
    time_columns: list[Column]
    layout: Layout
    stamps: Stamps


def read_series(paths: Sequence[Path], request: SeriesRequest) -> Samples:
    """The readings of all files, sorted by time and position."""
    files = [_open(path, request) for path in paths]
    require_few_enough(sum(len(f.sheet.rows) * len(f.layout.values) for f in files))
    _require_alike(files)
    records, origin = _records(files, request)
    records, origin = clean(records, origin, request.window, may_repeat=_holds_replicates(files[0]))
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
    return with_origin(samples, origin)


def _open(path: Path, request: SeriesRequest) -> _File:
    with about(path):
        sheet = load_sheet(path, request.sheet, request.mark, request.date_format)
        times = time_columns(sheet, request.time)
        has_sensors = request.sensors is not None
        layout = sensors.find_layout(sheet, times, request.columns, request.dimension, has_sensors)
        if not layout.coordinates and request.dimension not in (None, 1):
            raise InputError(
                f"a column for each sensor gives one coordinate, but {request.dimension} are "
                "needed. Save a row for each reading, and name its coordinates with --columns."
            )
        sheet.keep_readings(times[0], [*layout.coordinates, *layout.values])
        return _File(sheet, times, layout, read_stamps(sheet, times, request.date_format))


def _holds_replicates(file: _File) -> bool:
    """Whether equal rows may be meant, as in a list of experiments that no logger wrote."""
    return bool(file.layout.coordinates) and file.stamps.times.dtype.kind != "M"


def _require_alike(files: list[_File]) -> None:
    def kind(file: _File) -> str:
        is_dated, unit = file.stamps.times.dtype.kind == "M", file.stamps.unit
        times = "dates" if is_dated else f"times in {unit or 'numbers without a unit'}"
        columns = len(file.layout.coordinates) + len(file.layout.values)
        is_long = bool(file.layout.coordinates)
        return f"{times} and " + (
            f"{columns} columns a reading" if is_long else "a column a sensor"
        )

    for file in files[1:]:
        if kind(file) != kind(files[0]):
            raise InputError(
                f"{file.sheet.path} has {kind(file)}, but {files[0].sheet.path} has "
                f"{kind(files[0])}. Save them alike."
            )


def _records(files: list[_File], request: SeriesRequest) -> tuple[list[SensorRecord], Origin]:
    """The records of all files, and what is known of them so far."""
    is_long = bool(files[0].layout.coordinates)
    positions = [] if is_long else _positions(files, request.sensors)
    has_unit = _have_a_unit(files, positions)
    places = iter(position.value for position in positions)
    records, columns_read, notes = [], [], []
    for sheet, times, layout, stamps in files:
        source = f"{sheet.path.name}: " if len(files) > 1 else ""
        columns_read += [f"{source}{column} as the time" for column in times]
        with about(sheet.path):
            if is_long:
                records += sensors.long_records(sheet, layout, stamps)
                columns_read += [f"{source}{c}" for c in [*layout.coordinates, *layout.values]]
            else:
                own = [next(places) for _ in layout.values]
                records += sensors.wide_records(sheet, layout, stamps, own)
                unit = " m" if has_unit else ""
                columns_read += [f"{source}{c} at {x:g}{unit}" for c, x in zip(layout.values, own)]
        notes += [source + note for note in stamps.notes]
        if not is_long and sensors.headers_contradict(layout, own):
            notes.append(f"{source}--sensors overrules the positions in the headers.")
        if layout.left_out:
            listing = ", ".join(map(str, layout.left_out))
            notes.append(f"{source}These columns were not taken for sensors: {listing}.")
    units = {record.unit for record in records} - {None}
    if len(units) > 1:
        converted = " and ".join(sorted(map(str, units - {"°C"})))
        notes.append(f"The readings in {converted} were converted to °C.")
        records, units = list(map(sensors.in_celsius, records)), {"°C"}
    origin = Origin(
        files[0].sheet.path,
        labels=_labels(files[0].layout, next(iter(units), None)),
        columns_read=tuple(columns_read),
        footers=files[0].sheet.footers,
        paths=tuple(file.sheet.path for file in files),
        length_unit="m" if has_unit else None,
        time_unit=files[0].stamps.unit,
        is_dated=records[0].is_dated,
        notes=tuple(notes),
    )
    return records, origin


def _positions(files: list[_File], given: str | Sequence[str | float] | None) -> list[Position]:
    """The position of each sensor of wide tables."""
    if given is None:
        positions = []
        for file in files:
            with about(file.sheet.path):
                positions += sensors.positions_in_headers(file.layout)
        return positions
    positions = headers.parse_sensors(given)
    count = sum(len(file.layout.values) for file in files)
    if len(positions) != count:
        listing = "; ".join(
            f"{', '.join(map(str, file.layout.values))} in {file.sheet.path}" for file in files
        )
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
    """Those of the coordinates, without the unit that they no longer have, and of the value."""
    names = [headers.without_length_unit(column.label) for column in layout.coordinates] or ["x"]
    if unit:
        return (*names, f"Temperature [{unit}]")
    return (*names, layout.values[0].label if layout.coordinates else "u")
