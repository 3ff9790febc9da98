"""Refuse to guess where the columns of a table may not be what they seem."""

import re
from collections.abc import Callable
from itertools import pairwise

from fem_drift.errors import InputError
from fem_drift.io.tables import cells, footers
from fem_drift.io.tables.cells import Row
from fem_drift.io.tables.columns import Column, Outline, is_position, is_time
from fem_drift.io.tables.delimited import spread_of

_COUNTER = re.compile(
    r"(?i)#|(?:n|no|nr|num|number|i|id|idx|index|row|line|rec|record|recnbr|scan|sample|reading"
    r"|count|counter|seq|obs|point|unnamed: 0)(?:[ _]?(?:#|no|nr|id|number))?\.?(?: \[.*\])?"
)
_DATE_OR_CLOCK = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}|\b\d{1,2}:\d\d")
_SPOILT_NUMBER = re.compile(
    r"#[A-Z/0]+[!?]|[<>≤≥~]\s*[-−]?[\d.,]+|[-−+]?[\d.,]+\s*(?:°\s*[CF]?|[CKF%]|[kcm]?m|ft|deg ?C)"
)
_DIGITS = re.compile(r"\d+")
_WHOLE = re.compile(r"[-−+]?\d+")


def require_plain_choice(outline: Outline, chosen: list[Column]) -> None:
    """Refuse columns that were not named, if others may have been meant."""
    rows = spread_of(outline.body)
    example = ",".join(str(column.index + 1) for column in chosen)
    confirm = f"or say --columns {example} if these are the right ones."
    numeric = {column.index for column in outline.columns}
    others = [i for i in range(outline.width) if i not in numeric]
    for i in others:
        if spoilt := _mostly(rows, i, _SPOILT_NUMBER.fullmatch):
            raise InputError(
                f"column {i + 1} holds cells like {spoilt!r}, which are not plain numbers, so "
                f"columns {' and '.join(map(str, chosen))} would be read. Correct it, {confirm}"
            )
    date = next(filter(None, (_mostly(rows, i, _DATE_OR_CLOCK.search) for i in others)), None)
    for column in chosen:
        is_named = is_position(column.label) or is_time(column.label)
        may_be_time = date and column is chosen[0] and not is_named
        is_suspect = may_be_time or _COUNTER.fullmatch(column.label)
        if is_suspect and _counts_rows(outline.body, column):
            dates = f" Dates and times such as {date!r} are not read." if date else ""
            raise InputError(
                f"column {column} seems only to count the rows.{dates} Add a column with the "
                f"position, or the time in the problem's unit, {confirm}"
            )


def _mostly(rows: list[Row], column: int, matches: Callable[[str], object]) -> str | None:
    """Return a cell of a column that matches, if most of its cells do."""
    filled = [str(row.cell(column)) for row in rows if not cells.is_missing(row.cell(column))]
    found = [cell for cell in filled if matches(cell)]
    return found[0] if len(found) > max(len(filled), len(rows) / 2) / 2 else None


def _counts_rows(body: list[Row], column: Column) -> bool:
    """Whether most rows add one to the last. Some may have been deleted, or be footers."""
    numbers = [cells.value(row.cell(column.index), ".") for row in body]
    steps = [b - a for a, b in pairwise(numbers) if a is not None and b is not None]
    return sum(abs(step) == 1 for step in steps) > len(steps) / 2


def require_commas_to_delimit(outline: Outline, is_confirmed: bool, may_be_typed: bool) -> None:
    """Refuse a comma-separated table in which 15,25 may be one number.

    Args:
        is_confirmed: Whether the user named the columns, or the decimal point.
        may_be_typed: Whether a sorted table of whole numbers is likely, as for layers.
    """
    if not outline.columns or any(column.label for column in outline.columns):
        return
    samples, _ = footers.split_off(outline.body, [column.index for column in outline.columns])
    rows = spread_of(samples)
    numbers = [[str(row.cell(column.index)) for column in outline.columns] for row in rows]
    filled = [cell for row in numbers for cell in row if not cells.is_missing(cell)]
    if not filled or not all(_WHOLE.fullmatch(cell) for cell in filled):
        return
    if not all(_DIGITS.fullmatch(row[-1]) for row in numbers if not cells.is_missing(row[-1])):
        return
    line, example = rows[0].line, ",".join(map(str, rows[0].cells))
    # A header with too few names for the cells labels none of them.
    names = sum(len(row.cells) for row in outline.above[-1:] if not row.is_comment)
    if 1 < names < outline.width <= 2 * names:
        raise InputError(
            f"line {line}: {example!r} has {outline.width} cells under {names} names, so some "
            "commas seem to be decimal marks. Save it with semicolons between the columns."
        )
    if is_confirmed or len(outline.columns) != 2:
        return
    positions = [cells.value(row[0], ".") or 0.0 for row in numbers]
    is_sorted = sorted(positions) in (positions, positions[::-1])
    # A jump gives a position twice, but never more often.
    is_typed = is_sorted and all(a != b for a, b in zip(positions, positions[2:]))
    has_leading_zero = any(len(row[1]) > 1 and row[1].startswith("0") for row in numbers)
    if has_leading_zero or not (may_be_typed and is_typed):
        raise InputError(
            f"line {line}: {example!r} may be one number with a decimal comma. If so, add a column "
            "of positions, and put semicolons between. If it is two, say --columns "
            f"{','.join(str(column.index + 1) for column in outline.columns)}."
        )
