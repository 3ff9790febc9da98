"""Read chosen columns of numbers from a text table, a workbook or a NumPy file."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_drift import limits
from fem_drift._typing import Floats
from fem_drift.data.samples import MISSING, missing_rows
from fem_drift.errors import InputError, about, require_choice
from fem_drift.io import cells, text, workbook
from fem_drift.io.cells import Row
from fem_drift.io.columns import Choice, Column, Shape, choose, dimension_of, find_shape

_HEAD = 1 << 15
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_SUMMARY = re.compile(r"(?i)\W*(total|sum|mean|average|count|min|max|end)\b")


class Table(NamedTuple):
    """The coordinates, the value and perhaps σ, as columns.

    Attributes:
        dropped: Rows left out for a missing value; ``None`` for a memory map, which keeps them.
    """

    values: Floats
    labels: tuple[str, ...]
    dimension: int
    dropped: int | None


def read_table(
    path: Path,
    columns: Choice | None,
    dimension: int | None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a table whose kind shows in its first bytes."""
    if decimal is not None:
        require_choice("decimal mark", decimal, _DECIMALS)
    mark = _DECIMALS.get(decimal or "")
    with about(path):
        head = text.read_bytes(path, 64 * limits.SAMPLES, _HEAD)
        if head.startswith(np.lib.format.MAGIC_PREFIX):
            return _mapped(path, columns, dimension)
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("this is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        if path.stat().st_size > limits.TABLE_BYTES:
            raise InputError(f"a table may have {limits.TABLE_BYTES:,} bytes. Save it as .npy.")
        is_workbook, is_spaced = head.startswith(b"PK\x03\x04"), False
        is_long = len(head) == _HEAD and not is_workbook and mark != ","
        if is_long and (table := _regular(path, head, columns, dimension)):
            return table
        raw = text.read_bytes(path, limits.TABLE_BYTES)
        if is_workbook:
            rows = workbook.rows_of(raw, sheet)
        else:
            lines = text.lines_of(raw)
            delimiter = text.delimiter_of(lines)
            rows, is_spaced = text.rows_of(lines, delimiter), delimiter is None
        shape = find_shape(rows)
        chosen = choose(_candidates(shape, columns), columns, dimension)
        return _complete(_convert(shape, chosen, mark, is_spaced), chosen, dimension)


def _candidates(shape: Shape, choice: Choice | None) -> list[Column]:
    """The numeric columns, less the nameless row numbers that pandas and R put first."""
    first, *others = shape.columns or [Column(0)]
    if choice is None and not first.label and len(others) > 1 and all(c.label for c in others):
        numbers = [cells.value(row.cell(first.index), ".") for row in shape.body]
        if all(number is not None and number.is_integer() for number in numbers):
            return others
    return shape.columns


def _complete(values: Floats, chosen: list[Column], dimension: int | None) -> Table:
    count = len(values)
    if not values.min(initial=np.inf) > MISSING:
        values = values[~missing_rows(values)]
    if not len(values):
        raise InputError("every row has a missing value in one of the columns read.")
    labels = tuple(column.label for column in chosen)
    return Table(values, labels, dimension or dimension_of(chosen), count - len(values))


def _convert(shape: Shape, chosen: list[Column], mark: str | None, is_spaced: bool) -> Floats:
    body, indices = list(shape.body), [column.index for column in chosen]
    while body and _is_footer(body[-1], indices):
        body.pop()
    mark = mark or cells.decimal_mark((row.line, row.cell(i)) for row in body for i in indices)
    values = np.empty((len(body), len(indices)))
    for k, row in enumerate(body):
        numbers = [cells.value(row.cell(i), mark) for i in indices]
        if None in numbers:
            column = chosen[numbers.index(None)]
            raise InputError(
                f"line {row.line}, column {column}: {str(row.cell(column.index))[:40]!r} is not a "
                "finite number. Correct it, or leave the cell empty."
            )
        if len(row.cells) != shape.width and _is_shifted(row, shape, chosen, is_spaced):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells where others have {shape.width}, so "
                "its columns are unclear. Check its delimiters, and write NaN for a missing value."
            )
        values[k] = numbers
    return values


def _is_footer(row: Row, indices: list[int]) -> bool:
    read = [row.cell(i) for i in indices]
    is_words = not any(map(cells.is_number, read)) and not all(map(cells.is_missing, read))
    return is_words or bool(_SUMMARY.match(str(read[0])))


def _is_shifted(row: Row, shape: Shape, chosen: list[Column], is_spaced: bool) -> bool:
    if len(row.cells) > shape.width:
        return cells.is_number(row.cells[shape.width])
    # Spaces do not show which cell is absent. That matters only if the row is kept.
    is_kept = len(row.cells) > max(column.index for column in chosen)
    return is_spaced and is_kept and len(row.cells) <= shape.columns[-1].index


def _regular(path: Path, head: bytes, choice: Choice | None, dimension: int | None) -> Table | None:
    """A long table by NumPy's reader, or ``None`` if anything in it calls for more care."""
    try:
        lines = text.lines_of(head)[:-1][:120]
        delimiter = text.delimiter_of(lines)
        shape = find_shape(text.rows_of(lines, delimiter))
        chosen = choose(shape.columns, choice, dimension)
        if len(shape.body) < 40:
            return None
        # With a field for every column, a row of another length is an error.
        read = [column.index for column in chosen]
        fields = np.dtype([(str(i), "f8" if i in read else "U1") for i in range(shape.width)])
        with warnings.catch_warnings(action="error"):
            records = np.loadtxt(
                path,
                fields,
                comments=None,
                delimiter=delimiter,
                skiprows=shape.body[0].line - 1,
                encoding=text.encoding_of(head),
                quotechar=None,
            )
    except (ValueError, OSError, Warning):
        return None
    values = np.array([records[str(i)] for i in read]).T
    return None if np.isinf(values).any() else _complete(values, chosen, dimension)


def _mapped(path: Path, choice: Choice | None, dimension: int | None) -> Table:
    try:
        array = np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except (ValueError, OSError, EOFError, SyntaxError) as error:
        raise InputError(f"cannot read this NumPy file ({error}). Save it again.") from None
    if array.ndim != 2 or array.dtype.kind not in "fiu" or array.shape[1] > 1000 or not len(array):
        raise InputError(
            f"the array has shape {array.shape} and type {array.dtype}. Save real numbers with one "
            "row for each sample, as numpy.column_stack([x, u]) gives."
        )
    chosen = choose([Column(i) for i in range(array.shape[1])], choice, dimension)
    read = [column.index for column in chosen]
    # Evenly spaced columns are a view, which keeps the file out of memory.
    view = array[:, read[0] :: read[1] - read[0]][:, : len(read)]
    is_even = len(set(np.diff(read))) == 1
    return Table(view if is_even else array[:, read], ("",) * len(read), dimension or 1, None)
