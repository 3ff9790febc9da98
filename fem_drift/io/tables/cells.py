"""What a cell of a table means: a number in some spelling, a missing value, or text."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from fem_drift.errors import InputError

#: Spreadsheets hold real numbers; text files hold only strings.
Cell = str | float


class Row(NamedTuple):
    """The cells of one line, which is counted from 1."""

    line: int
    cells: list[Cell]
    is_comment: bool = False

    def cell(self, column: int) -> Cell:
        """Return a cell, which is empty past the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def text(self) -> str:
        """The cells with spaces between them."""
        return " ".join(map(str, self.cells))


_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#na", "#nv", "null", "none", "-", "--", "–"}
_FORMULA = re.compile(r"=[^=\s]")
_PLAIN_SIGNS = str.maketrans(dict.fromkeys("−–‒‐‑﹣－", "-") | dict.fromkeys("dD", "e"))
_THOUSANDS_SPACES = " '’\u00a0\u2009\u202f"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}{_THOUSANDS_SPACES}]\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_SPELLINGS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("", "", "," + _THOUSANDS_SPACES),
    ",": str.maketrans(",", ".", "." + _THOUSANDS_SPACES),
}


def is_missing(cell: Cell) -> bool:
    """Whether a cell says that there is no reading."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return not isinstance(cell, str) or bool(_possible_decimal_marks(cell))


def is_numeric(cell: Cell) -> bool:
    """Whether a cell is a number or a formula, whose column is then refused and not passed over."""
    return is_number(cell) or is_formula(cell)


def is_formula(cell: Cell) -> bool:
    """Whether a cell is a spreadsheet's formula, of which the file holds no value."""
    return isinstance(cell, str) and bool(_FORMULA.match(cell))


def _possible_decimal_marks(cell: str) -> list[str]:
    text = cell.translate(_PLAIN_SIGNS)
    return [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]


def value(cell: Cell, decimal: str) -> float | None:
    """Return a cell's finite value, NaN if it is missing, or ``None`` if it is neither."""
    if not isinstance(cell, str):
        return cell if math.isfinite(cell) else None
    text = cell.translate(_PLAIN_SIGNS)
    if not _SPELLINGS[decimal].fullmatch(text):
        return math.nan if is_missing(cell) else None
    return value(float(text.translate(_TO_PYTHON[decimal])), decimal)


def values(column: list[Cell], decimal: str) -> list[float | None]:
    """Find the ``value`` of each cell, several times faster where most are written like -1.5."""
    text = "\n".join([cell for cell in column if isinstance(cell, str)])
    if not text.translate(str.maketrans("", "", f"-0123456789\n{decimal}")):
        with suppress(ValueError):
            plain = list(map(float, text.replace(",", ".").split("\n")))
            if len(plain) == len(column) and math.isfinite(sum(plain)):
                return list(plain)
    is_plain = re.compile(rf"-?[0-9]{{1,15}}(?:[{decimal}][0-9]+)?").fullmatch
    return [
        float(cell.replace(",", "."))
        if isinstance(cell, str) and is_plain(cell)
        else value(cell, decimal)
        for cell in column
    ]


def decimal_mark(cells: Iterable[tuple[int, Cell]]) -> str:
    """Find the decimal mark of cells, given with their lines. 1,234 alone cannot tell."""
    texts = [(line, cell) for line, cell in cells if isinstance(cell, str)]
    if not any("," in cell for _, cell in texts):
        return "."
    sure: dict[str, tuple[int, str]] = {}
    unsure: dict[str, tuple[int, str]] = {}
    is_grouped = False
    for line, cell in texts:
        marks = _possible_decimal_marks(cell) if "," in cell or "." in cell else []
        if len(marks) == 1:
            sure.setdefault(marks[0], (line, cell))
            is_grouped |= cell.count(",") + cell.count(".") > 1
        elif marks:
            unsure.setdefault("," if "," in cell else ".", (line, cell))
    if len(sure) == 2:
        (line, cell), (later_line, later_cell) = sorted(sure.values())
        raise InputError(
            f"line {later_line} has {later_cell!r}, but line {line} has {cell!r}. "
            "Use one decimal mark throughout."
        )
    mark = next(iter(sure), ".")
    doubt = unsure.get("," if mark == "." else ".")
    if doubt and not is_grouped:
        line, cell = doubt
        raise InputError(
            f"line {line}: {cell!r} is ambiguous. It is {value(cell, ','):g} with --decimal comma, "
            f"and {value(cell, '.'):g} with --decimal point. Say which."
        )
    return mark
