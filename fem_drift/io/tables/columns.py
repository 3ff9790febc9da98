"""Find the header and the numeric columns among rows, and choose the ones to read."""

import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from statistics import mode
from typing import Any, NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.errors import InputError
from fem_drift.io.tables.cells import (
    Cell,
    Row,
    is_formula,
    is_missing,
    is_number,
    is_numeric,
    values,
)
from fem_drift.io.tables.delimited import spread_of

#: Columns by header name or by number from 1, as a sequence or with commas between.
Choice = str | Sequence[str | int]

#: A column beyond the usual width counts if this share of the rows fill it; less is stray notes.
_LEAST_FILLED_SHARE = 0.2
#: Names are sought this far above the body, past rows of units and of sensors' details.
MOST_HEADER_ROWS = 20

_BRACKETED = re.compile(r"\s*[(\[].*[)\]]")
_UNIT = re.compile(
    r"|[(\[].*|-|.*[°/%‰].*|[kcmµ]?m|ft|k|(deg)? ?[cf]|s|h|d|yr?|1|(met|days|kelv).*"
)
_WORD = re.compile(r"(?i)(?!inf)[^\W\d]")
_POSITION = re.compile(r"x|z|depth|dept|depsm|depfm|height|elevation|position|distance")
_TIME = re.compile(r"t|time|(second|minute|hour|day|year)s?")


@dataclass(frozen=True)
class Column:
    """A column of numbers.

    Attributes:
        names: Its cell in each row of text above the numbers, from the top.
    """

    index: int
    label: str = ""
    names: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.index + 1} ({self.label})" if self.label else str(self.index + 1)


class Outline(NamedTuple):
    """Where a table lies among the rows of a file.

    Attributes:
        above: The rows before the body: the title, remarks, the header and units.
    """

    columns: list[Column]
    width: int
    above: list[Row]
    body: list[Row]


def _normalised(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _without_unit(name: str) -> str:
    return _BRACKETED.sub("", _normalised(name))


def _first_word(label: str) -> str:
    return re.split(r"[\W_]", _normalised(label))[0]


def is_position(label: str) -> bool:
    """Whether a header names a coordinate."""
    return bool(_POSITION.fullmatch(_first_word(label)))


def is_time(label: str) -> bool:
    """Whether a header names the time."""
    return bool(_TIME.fullmatch(_first_word(label)))


def find_outline(rows: list[Row]) -> Outline:
    """Separate the title, header and units from the body."""

    def is_data(row: Row) -> bool:
        return not row.is_comment and sum(map(is_numeric, row.cells)) >= 2

    sample = list(filter(is_data, spread_of(rows)))
    if not sample:
        raise InputError(
            "found no rows with two or more numbers. Each row needs a position and a value, "
            "written like -1.5 and without units. Write dates as numbers in the problem's unit."
        )
    width = mode(len(row.cells) for row in sample)
    # A remark with numbers in it must not add columns.
    sample = [row for row in sample if len(row.cells) == width or not _is_word(row.cells[0])]
    numeric = []
    for i in range(max(len(row.cells) for row in sample)):
        filled = [row.cell(i) for row in sample if not is_missing(row.cell(i))]
        is_usual = i < width or len(filled) > _LEAST_FILLED_SHARE * len(sample)
        if is_usual and sum(map(is_numeric, filled)) > len(filled) / 2:
            numeric.append(i)

    def is_sample(row: Row) -> bool:
        cells = [row.cell(i) for i in numeric]
        has_numbers = sum(map(is_numeric, cells)) >= min(2, len(numeric))
        return has_numbers and not row.is_comment and not is_text(row)

    def is_text(row: Row) -> bool:
        cells = [row.cell(i) for i in numeric]
        if not any(map(is_number, cells)):
            return not all(is_missing(cell) or is_formula(cell) for cell in cells)
        # Numbers among words, as in "Pump delay 30 cutoff 5" or the header "depth,2019,2020".
        if is_numeric(cells[0]) or is_missing(cells[0]):
            return False
        words = [str(cell) for cell in cells if _is_word(cell)]
        is_header = _is_word(cells[0]) and (is_position(words[0]) or is_time(words[0]))
        return is_header or len(words) > 1 or (bool(words) and len(row.cells) != width)

    first = next((k for k, row in enumerate(rows) if is_sample(row)), 0)
    # Whatever follows the last row of text is body, so that a faulty first sample is reported.
    start = max((k + 1 for k in range(first) if is_text(rows[k])), default=0)
    while start < first and rows[start].is_comment:
        start += 1
    headers = [
        row
        for row in rows[max(0, start - MOST_HEADER_ROWS) : start]
        if is_text(row) and max(numeric, default=0) < len(row.cells) and not any(row.cells[width:])
    ]
    columns = [_labelled_column(i, headers, numeric) for i in numeric]
    body = [row for row in rows[start:] if not row.is_comment]
    return Outline(columns, max([width, *(i + 1 for i in numeric)]), rows[:start], body)


def _is_word(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_WORD.match(cell)) and not is_missing(cell)


def _labelled_column(index: int, headers: list[Row], numeric: list[int]) -> Column:
    names = tuple(str(row.cell(index)) for row in headers)
    # A title in a spreadsheet is padded with empty cells; a header names two columns at least.
    named = [row for row in headers if sum(row.cell(i) != "" for i in numeric) >= 2]
    named = [row for row in named if not row.is_comment] or named
    if not named:
        return Column(index, "", names)
    label = str(named[-1].cell(index))
    if len(named) > 1 and all(
        _UNIT.fullmatch(_normalised(str(named[-1].cell(i)))) for i in numeric
    ):
        unit, label = label.strip("()[]"), str(named[-2].cell(index))
        label += f" [{unit}]" if unit else ""
    return Column(index, label, names)


def listed(choice: Any) -> list[str]:
    """Split what the user gave, as one item, a sequence or text with commas, into its items."""
    if isinstance(choice, str):
        choice = choice.split(",")
    return [str(item).strip() for item in (choice if isinstance(choice, Iterable) else [choice])]


def in_words(columns: Iterable[Column]) -> str:
    """List columns for a message."""
    return ", ".join(map(str, columns)) or "none"


def choose(columns: list[Column], choice: Choice | None, dimension: int | None) -> list[Column]:
    """Choose the columns of the coordinates, the value, and σ if it was asked for."""
    if choice is None:
        chosen = _choose_unnamed(columns, dimension or dimension_of(columns))
    else:
        chosen = [find_named(columns, key) for key in listed(choice)]
    needed = (dimension or dimension_of(chosen)) + 1
    if not needed <= len(set(chosen)) == len(chosen) <= needed + 1:
        raise InputError(
            f"--columns must name {needed} different columns: the coordinate(s), then the value. "
            f"One more gives σ. The columns of numbers are {in_words(columns)}."
        )
    return chosen


def dimension_of(columns: list[Column]) -> int:
    """Count the coordinates, as far as the headers x, y and z show it."""
    stems = {_first_word(column.label) for column in columns}
    is_plane = {"x", "y"} <= stems and not (len(columns) == 3 and stems & {"sigma", "σ", "std"})
    return max(1, min(len(columns) - 1, 1 + is_plane + (is_plane and "z" in stems)))


def _choose_unnamed(columns: list[Column], dimension: int) -> list[Column]:
    if len(columns) != dimension + 1:
        start = next((k for k, each in enumerate(columns) if is_position(each.label)), 0)
        likely = (columns[start:] + columns[:start])[: dimension + 1]
        example = ",".join(str(column.index + 1) for column in likely)
        mend = f"Choose with --columns, such as --columns {example}; one more gives σ."
        raise InputError(
            f"{dimension} coordinate(s) and a value are needed, but the columns of numbers are "
            f"{in_words(columns)}. {mend if len(columns) > dimension + 1 else 'Check the file.'}"
        )
    stems = [_first_word(column.label) for column in columns]
    if dimension > 1 and all(stems.count(axis) == 1 for axis in "xyz"[:dimension]):
        axes = [columns[stems.index(axis)] for axis in "xyz"[:dimension]]
        return axes + [column for column in columns if column not in axes]
    first, last = columns[0].label, columns[-1].label
    is_reversed = dimension == 1 and is_position(last) and not is_position(first)
    # In "t, x" or "time, depth" the first column may well be the variable.
    return (
        columns[::-1] if is_reversed and first != "t" and _first_word(first) != "time" else columns
    )


def numbers_in(rows: Sequence[Row], column: Column, cells: list[Cell], mark: str) -> Floats:
    """Read the cells that some rows have in a column. A missing value is NaN.

    Raises:
        InputError: If a cell is neither a finite number nor a mark for a missing value.
    """
    numbers = values(cells, mark)
    if None not in numbers:
        return np.array(numbers)
    row = rows[numbers.index(None)]
    cell = row.cell(column.index)
    fault = "is not a finite number. Correct it, or leave the cell empty."
    if is_formula(cell):
        fault = "is a formula without a value. Open the file in a spreadsheet program, and save it."
    raise InputError(f"line {row.line}, column {column}: {str(cell)[:40]!r} {fault}")


def require_aligned(rows: Iterable[Row], width: int, unclear: Container[int]) -> None:
    """Refuse a row with a number beyond the table's width, or with an unclear count of cells."""
    for row in rows:
        if len(row.cells) in unclear or (len(row.cells) > width and is_number(row.cells[width])):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells where others have {width}, so its "
                "columns are unclear. Check its delimiters, and write NaN for a missing value."
            )


def find_named(columns: Sequence[Column], key: str, kind: str = " of numbers") -> Column:
    """Find the column with a name, or with a number from 1."""
    name = _normalised(key)
    if name.isdecimal():
        found = [column for column in columns if str(column.index + 1) == name]
    else:
        spellings: tuple[Callable[[str], str], ...] = str.strip, _normalised, _without_unit
        matches = (
            [c for c in columns if wanted in map(spell, (c.label, *c.names))]
            for spell, wanted in zip(spellings, (key, name, name))
        )
        found = next(filter(None, matches), [])
    if len(found) != 1:
        raise InputError(
            f"{'several columns' if found else 'no column'}{kind} called {key!r}. "
            f"Choose by name or number among {in_words(columns)}."
        )
    return found[0]
