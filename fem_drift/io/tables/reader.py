"""Read chosen columns of numbers from a text table, a workbook or a NumPy file."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from fem_drift import limits
from fem_drift._typing import Floats, Indices
from fem_drift.data.missing import MissingValues
from fem_drift.data.samples import Origin
from fem_drift.data.spikes import MOST_SPIKES_RECORDED, lone_spikes
from fem_drift.errors import InputError, about
from fem_drift.io import decoding
from fem_drift.io.tables import ambiguity, cells, footers, layouts, workbook
from fem_drift.io.tables.columns import (
    Choice,
    Column,
    Outline,
    choose,
    dimension_of,
    find_outline,
    numbers_in,
    require_aligned,
)
from fem_drift.io.tables.layouts import Contents
from fem_drift.io.tables.request import Request
from fem_drift.io.tables.series.reader import read_dated
from fem_drift.io.tables.series.sheet import FileRows
from fem_drift.io.tables.stacking import Runs, find_runs, may_label_runs

#: A longer file goes to NumPy's reader, which is far faster, if these first bytes look regular.
_HEAD_BYTES = 1 << 15
#: The rows that those bytes must hold, to show what the rest is like.
_FEWEST_HEAD_ROWS = 40
#: Enough of a cell that is not read to show a word such as "Subtotal".
_LABEL_TYPE = "U12"
#: An array with more columns is most likely transposed.
_MOST_ARRAY_COLUMNS = 1000
#: Eight columns in double precision.
_ARRAY_BYTES_PER_SAMPLE = 64
_DATE = re.compile(r"\d([-/.])\d\d?\1\d|\d:\d\d|\d[-/. ]*[^\W\d]{3,}[-/., ]*\d|[a-z] \d\d?, \d{4}")


class Table(NamedTuple):
    """The coordinates, the value and perhaps σ, as columns.

    Attributes:
        lines_of: Gives the lines in the file of some rows; in an array, their numbers from 1.
        unread: The cells of the other columns, which may label runs.
    """

    values: Floats
    dimension: int
    origin: Origin
    lines_of: Callable[[Indices], Indices]
    unread: Mapping[str, np.ndarray] = MappingProxyType({})

    def complete(self) -> "Table":
        """Drop the rows that lack a reading. This may load a memory map."""
        if self.origin.missing is None:
            return self
        is_missing = self.origin.missing.among(list(self.values.T))
        origin = replace(self.origin, dropped=int(is_missing.sum()), missing=None)
        if is_missing.all():
            raise InputError("every row has a missing value in one of the columns read.")
        if not is_missing.any():
            return self._replace(origin=origin)
        kept = np.flatnonzero(~is_missing)
        unread = {column: cells[kept] for column, cells in self.unread.items()}
        return Table(
            self.values[kept], self.dimension, origin, lambda k: self.lines_of(kept[k]), unread
        )

    def runs(self) -> Runs | None:
        """Find several runs that are stacked in a table of one profile or field."""
        table = self.complete()
        points, values = table.values[:, : self.dimension], table.values[:, self.dimension]
        x = points[:, 0]
        if self.dimension > 1:
            if np.sum((points == points[0]).all(axis=1)) < 2:
                return None
            # Runs that share their points can be compared in the order of the first.
            _, firsts, which = np.unique(points, return_index=True, return_inverse=True, axis=0)
            x = firsts[which.ravel()].astype(float)
        return find_runs(x, values, table.lines_of, table.unread, "positions")

    def spikes(self, fewest_rows: int, at_ends: bool = False) -> tuple[dict[str, float], ...]:
        """Find the lone spikes of a table in one variable, as ``Origin`` records them."""
        table = self.complete()
        if len(table.values) < fewest_rows or not np.isfinite(table.values).all():
            return ()
        rows, expected = lone_spikes(table.values[:, 0], table.values[:, 1], at_ends)
        if not len(rows):
            return ()
        found = sorted(zip(table.lines_of(rows).tolist(), table.values[rows, 1], expected))
        return tuple(
            {"line": line, "value": float(value), "neighbours": float(near)}
            for line, value, near in found[:MOST_SPIKES_RECORDED]
        )


def read_table(path: Path, request: Request) -> Table:
    """Read a text table, a workbook or an array, whichever its first bytes show it to be.

    Args:
        path: The file.
        request: What the user said of it.

    Returns:
        The chosen columns. Only an array keeps its rows with missing values.

    Raises:
        InputError: If the file is unreadable or ambiguous.
    """
    mark = request.mark
    with about(path):
        head = decoding.read_bytes(path, _ARRAY_BYTES_PER_SAMPLE * limits.SAMPLES, _HEAD_BYTES)
        if head.startswith(np.lib.format.MAGIC_PREFIX):
            return _map_array(path, request)
        is_workbook = workbook.is_workbook(head)
        if path.stat().st_size > limits.TABLE_BYTES:
            raise InputError(f"a table may have {limits.TABLE_BYTES:,} bytes. Save it as .npy.")
        may_hold_dates = request.may_be_dated and (is_workbook or _shows_a_date(head))
        if may_hold_dates and (dated := read_dated(path, request)):
            record, origin = dated
            seconds = (record.times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
            return Table(np.column_stack([seconds, record.values]), 1, origin, record.lines.take)
        is_long = len(head) == _HEAD_BYTES and not is_workbook and mark != ","
        if is_long and (table := _read_regular_text(path, head, request)):
            return table.complete()
        raw = decoding.read_bytes(path, limits.TABLE_BYTES)
        if is_workbook:
            contents = Contents(workbook.rows_of(raw, request.sheet), delimiter="")
        else:
            contents = layouts.contents_of(decoding.lines_of(raw))
        return _read_rows(path, contents, request).complete()


def _shows_a_date(head: bytes) -> bool:
    """Look quickly for a date, to spare a table of plain numbers a second reading."""
    return bool(_DATE.search("\n".join(decoding.lines_of(head))))


def read_excerpt(path: Path, excerpt: FileRows, request: Request) -> Table:
    """Read some rows of a file as ``read_table`` reads all of them."""
    with about(path):
        return _read_rows(path, Contents(excerpt.rows, excerpt.delimiter), request).complete()


def _table(
    path: Path,
    values: Floats,
    chosen: list[Column],
    request: Request,
    codes: tuple[float, ...],
    lines_of: Callable[[Indices], Indices],
) -> Table:
    dimension = request.dimension or dimension_of(chosen)
    origin = Origin(
        path,
        labels=tuple(column.label for column in chosen[: dimension + 1]),
        missing=MissingValues(list(values.T), dimension, codes),
        columns_read=tuple(map(str, chosen)),
    )
    return Table(values, dimension, origin, lines_of)


def _survey(
    contents: Contents, request: Request
) -> tuple[Outline, list[Column], tuple[float, ...]]:
    """Find a table's outline, the columns to read, and its own codes for a missing value."""
    outline = find_outline(contents.rows)
    if contents.delimiter == ",":
        is_confirmed = request.columns is not None or request.mark == "."
        ambiguity.require_commas_to_delimit(outline, is_confirmed, request.may_be_typed)
    chosen = choose(_candidates(outline, request.columns), request.columns, request.dimension)
    if request.columns is None:
        ambiguity.require_plain_choice(outline, chosen)
    notes = outline.above + [row for row in contents.rows[len(outline.above) :] if row.is_comment]
    return outline, chosen, contents.codes + layouts.codes_declared_in(notes)


def _candidates(outline: Outline, choice: Choice | None) -> list[Column]:
    """List the numeric columns, less the nameless row numbers that pandas and R put first."""
    first, *others = outline.columns or [Column(0)]
    if choice is None and not first.label and len(others) > 1 and all(c.label for c in others):
        numbers = [cells.value(row.cell(first.index), ".") for row in outline.body]
        if all(number is not None and number.is_integer() for number in numbers):
            return others
    return outline.columns


def _read_rows(path: Path, contents: Contents, request: Request) -> Table:
    outline, chosen, codes = _survey(contents, request)
    indices = [column.index for column in chosen]
    body, summaries = footers.split_off(outline.body, indices)
    read = ((row.line, row.cell(i)) for row in body for i in indices)
    mark = request.mark or cells.decimal_mark(read)
    columns = [numbers_in(body, c, [row.cell(c.index) for row in body], mark) for c in chosen]
    # Spaces do not show which cell is absent. That matters only if the row is kept.
    short = range(max(indices) + 1, outline.columns[-1].index + 1)
    require_aligned(body, outline.width, short if contents.delimiter is None else ())
    lines = np.array([row.line for row in body])
    table = _table(path, np.transpose(columns), chosen, request, codes, lines.take)
    origin = replace(table.origin, footers=tuple(row.line for row in summaries))
    unread = {
        name: np.array([row.cell(i) for row in body], dtype=str)
        for i, name in _unread_columns(outline, indices).items()
    }
    return table._replace(origin=origin, unread=unread)


def _unread_columns(outline: Outline, read: list[int]) -> dict[int, str]:
    """Name the other columns that may label runs, by their index."""
    headers = [row for row in outline.above if len(row.cells) == outline.width]
    return {
        i: str(Column(i, str(headers[-1].cell(i)) if headers else ""))
        for i in range(outline.width)
        if i not in read and may_label_runs(row.cell(i) for row in outline.body)
    }


def _read_regular_text(path: Path, head: bytes, request: Request) -> Table | None:
    """Read a long table with NumPy, or return ``None`` if anything in it calls for more care."""
    try:
        contents = layouts.contents_of(decoding.lines_of(head)[:-1])
        outline, chosen, codes = _survey(contents, request)
        if len(outline.body) < _FEWEST_HEAD_ROWS or not contents.is_row_per_line:
            return None
        # With a field for every column, a row of another length is an error.
        read, skipped = [column.index for column in chosen], outline.body[0].line - 1
        fields = [(str(i), "f8" if i in read else _LABEL_TYPE) for i in range(outline.width)]
        with warnings.catch_warnings(action="error"):
            records = np.loadtxt(
                path,
                np.dtype(fields),
                comments=None,
                delimiter=contents.delimiter,
                skiprows=skipped,
                encoding=decoding.encoding_of(head),
                quotechar=None,
            )
    except (ValueError, OSError, Warning):
        return None
    values = np.array([records[str(i)] for i in read]).T
    labels = (records[str(i)] for i in range(outline.width) if i not in read)
    if np.isinf(values).any() or any(map(footers.may_hold_a_summary, labels)):
        return None

    def lines_of(rows: Indices) -> Indices:
        lines = decoding.lines_of(decoding.read_bytes(path, limits.TABLE_BYTES))[skipped:]
        return skipped + 1 + np.flatnonzero([bool(line.strip()) for line in lines])[rows]

    unread = {name: records[str(i)] for i, name in _unread_columns(outline, read).items()}
    return _table(path, values, chosen, request, codes, lines_of)._replace(unread=unread)


def _map_array(path: Path, request: Request) -> Table:
    try:
        array = np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except (ValueError, OSError, EOFError, SyntaxError) as error:
        raise InputError(f"cannot read this NumPy file ({error}). Save it again.") from None
    is_table = array.ndim == 2 and len(array) and array.shape[1] <= _MOST_ARRAY_COLUMNS
    if not is_table or array.dtype.kind not in "fiu":
        raise InputError(
            f"the array has shape {array.shape} and type {array.dtype}. Save real numbers with one "
            "row for each sample, as numpy.column_stack([x, u]) gives."
        )
    chosen = choose([Column(i) for i in range(array.shape[1])], request.columns, request.dimension)
    read = [column.index for column in chosen]
    # Evenly spaced columns are a view, which keeps the file out of memory.
    view = array[:, read[0] :: read[1] - read[0]][:, : len(read)]
    is_even = len(set(np.diff(read))) == 1
    return _table(path, view if is_even else array[:, read], chosen, request, (), lambda k: k + 1)
