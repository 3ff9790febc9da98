"""Samples from a file."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from numpy.typing import ArrayLike

from fem_drift.data.film import Film
from fem_drift.data.samples import Samples, with_origin
from fem_drift.data.spikes import FEWEST_TO_SHOW_A_SPIKE
from fem_drift.data.window import Window
from fem_drift.errors import InputError, about, require_count
from fem_drift.io.pictures import PICTURE_SUFFIXES, read_film
from fem_drift.io.sites import Sources
from fem_drift.io.tables.columns import Choice
from fem_drift.io.tables.reader import read_excerpt, read_table
from fem_drift.io.tables.request import Request
from fem_drift.io.tables.series.reader import read_series
from fem_drift.io.tables.series.sheet import FileRows

#: A longer array stays out of memory, and one row hardly moves the fit to so many.
_MOST_MAPPED_ROWS_SEARCHED = 100_000


def read_samples(
    path: str | PathLike[str] | Sequence[str | PathLike[str]],
    columns: Choice | None = None,
    *,
    dimension: int | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    time: Choice | int | None = None,
    sensors: str | Sequence[str | float] | None = None,
    date_format: str | None = None,
    window: Window | None = None,
    frames: str | float | ArrayLike | None = None,
) -> Samples | Film:
    """Read measurements from a text table, an ``.xlsx`` workbook or a ``.npy`` array.

    Rows with an empty cell, NaN, #N/A or a code such as -999 are dropped, and the report
    counts them. With ``time`` or ``sensors`` the file is a series, with a column for each sensor
    or a row for each reading, and the samples come sorted by time and position.

    Args:
        path: The file, or the files of a series. Under MPI every rank reads it; an array is mapped,
            not loaded.
        columns: The coordinates, the value and optionally σ, by header name or by number from 1.
            Needed if the file has further columns of numbers. Or the columns that are sensors.
        dimension: The number of coordinates. By default 1, unless the header has x and y.
        decimal: "point" or "comma", for a file in which 1,234 could mean either.
        sheet: The sheet's name, for a workbook with several tables.
        time: The column of the times, or those of the date and the time of day. ``True`` finds it.
        sensors: The position of each column of readings, over all files: numbers, or lengths such
            as "5 cm", which are converted to metres. By default the headers give them.
        date_format: Such as "%d/%m/%Y", for dates that leave the order of day and month in doubt.
        window: The first and last time to keep, as "FROM,TO" or a pair. Either may be left open.
        frames: The interval between pictures, or their times. The files are then a film: a ``.npy``
            array, a TIFF stack, numbered PNG or TIFF files, or NIfTI.

    Returns:
        The samples, with their times if the file is a series. With ``frames``, a ``Film``.

    Raises:
        InputError: If the file is unreadable or ambiguous.
    """
    if dimension is not None:
        require_count("dimension", dimension, 3)
    paths = [Path(path)] if isinstance(path, str | PathLike) else list(map(Path, path))
    if not paths or len({each.resolve() for each in paths}) < len(paths):
        raise InputError("name at least one file, and each only once.")
    if frames is not None:
        for_tables = columns, decimal, sheet, time, sensors, date_format, window
        if any(each is not None for each in for_tables):
            raise InputError(
                "--columns, --decimal, --sheet, --time, --sensors, --date-format and --window are "
                "for tables. Leave them out for a film."
            )
        return read_film(paths, frames)
    if paths[0].name.lower().endswith(PICTURE_SUFFIXES):
        raise InputError(f"{paths[0]} holds pictures. Give their interval or times with --frames.")
    time = None if time is False else time
    request = Request(columns, dimension, decimal, sheet, time, sensors, date_format, window)
    return read_sources(dict.fromkeys(paths), request)


def read_sources(paths: Sources, request: Request) -> Samples:
    """Read some files, or one site's rows in them, as ``read_samples`` does."""
    if request.time is not None or request.sensors is not None:
        return read_series(paths, request)
    if len(paths) > 1 or request.window is not None or request.date_format is not None:
        raise InputError(
            "several files, --window and --date-format are for a series. Name its column of times "
            "with --time, or its positions with --sensors."
        )
    return _read_profile(*next(iter(paths.items())), request)


def _read_profile(path: Path, excerpt: FileRows | None, request: Request) -> Samples:
    table = read_excerpt(path, excerpt, request) if excerpt else read_table(path, request)
    values, count = table.values, table.dimension
    points = values[:, 0] if count == 1 else values[:, :count]
    noise = values[:, count + 1] if values.shape[1] > count + 1 else None
    samples = Samples(points, values[:, count], noise)
    origin = table.origin
    if origin.missing is not None and len(values) > _MOST_MAPPED_ROWS_SEARCHED:
        return with_origin(samples, origin)
    with about(path):
        runs = table.runs()
        if runs and runs.are_replicates:
            origin = replace(origin, notes=(runs.note,))
        elif runs:
            origin = replace(origin, stacked=runs.evidence)
        if count == 1:
            origin = replace(origin, spikes=table.spikes(FEWEST_TO_SHOW_A_SPIKE))
    return with_origin(samples, origin)
