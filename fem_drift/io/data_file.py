"""Samples from a file."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

from fem_drift.data.samples import Samples, with_origin
from fem_drift.data.spikes import FEWEST_TO_SHOW_A_SPIKE
from fem_drift.errors import about, require_count
from fem_drift.io.tables.columns import Choice
from fem_drift.io.tables.reader import Request, read_table

#: A longer array stays out of memory, and one row hardly moves the fit to so many.
_MOST_MAPPED_ROWS_SEARCHED = 100_000


def read_samples(
    path: str | PathLike[str],
    columns: Choice | None = None,
    *,
    dimension: int | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Samples:
    """Read measurements from a text table, an ``.xlsx`` workbook or a ``.npy`` array.

    Rows with an empty cell, NaN, #N/A or a code such as -999 are dropped, and the report
    counts them.

    Args:
        path: The file. Under MPI every rank reads it; an array is mapped, not loaded.
        columns: The coordinates, the value and optionally σ, by header name or by number from 1.
            Needed if the file has further columns of numbers.
        dimension: The number of coordinates. By default 1, unless the header has x and y.
        decimal: "point" or "comma", for a file in which 1,234 could mean either.
        sheet: The sheet's name, for a workbook with several tables.

    Raises:
        InputError: If the file is unreadable or ambiguous.
    """
    if dimension is not None:
        require_count("dimension", dimension, 3)
    table = read_table(Path(path), Request(columns, dimension, decimal, sheet))
    values, count = table.values, table.dimension
    points = values[:, 0] if count == 1 else values[:, :count]
    noise = values[:, count + 1] if values.shape[1] > count + 1 else None
    samples = Samples(points, values[:, count], noise)
    origin = table.origin
    if count == 1 and (table.origin.missing is None or len(values) <= _MOST_MAPPED_ROWS_SEARCHED):
        with about(path):
            origin = replace(table.origin, spikes=table.spikes(FEWEST_TO_SHOW_A_SPIKE))
    return with_origin(samples, origin)
