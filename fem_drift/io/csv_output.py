"""Tables of numbers, dates and text as CSV."""

import csv
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_drift._typing import Floats

#: A spreadsheet would run a cell that begins with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def csv_lines(rows: Floats) -> str:
    """Format rows as CSV, with the fewest digits that read back as the same numbers."""
    line = ",".join(["%r"] * rows.shape[1]) + "\n"
    return ((line * len(rows)) % tuple(rows.ravel().tolist())).replace(".0\n", "\n")


def write_numbers(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write long columns of numbers quickly, and then any column of dates."""
    numbers = np.column_stack([each for each in columns.values() if each.dtype.kind != "M"])
    text = csv_lines(numbers)
    if "date" in columns:
        dates = np.datetime_as_string(columns["date"]).tolist()
        text = "".join(f"{line},{date}\n" for line, date in zip(text.splitlines(), dates))
    path.write_text(",".join(columns) + "\n" + text)


def write_table(path: Path, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write columns of any kind. NaN and ``None`` leave a cell empty, and text stays text."""
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(map(_cell, row) for row in zip(*columns.values()))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" * value.startswith(_FORMULA_STARTS) + value.replace("\r", " ")
    is_missing = value is None or (isinstance(value, float) and math.isnan(value))
    return "" if is_missing else str(value)
