"""From an Excel workbook to rows of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

from fem_drift import limits
from fem_drift.errors import InputError, require_choice
from fem_drift.io.tables.cells import Cell, Row, is_number

#: A sheet with no numbers in so many rows holds notes.
_ROWS_SEARCHED = 10_000
_ZIP_SIGNATURE, _OLD_EXCEL_SIGNATURE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
#: Dates are stored as fractions of a day, and filling them down a column adds up their rounding.
_DATE_ROUNDING = timedelta(milliseconds=20)
#: What openpyxl makes of 24:00 in a cell that is formatted as a time of day.
_END_OF_DAY = datetime(1900, 1, 1)
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >]")
#: A formula over a stretch of one column, such as =AVERAGE(B2:B21).
_SUMMARY = re.compile(r"(?i)=(?:_xlfn\.)?[A-Z.]+\((?:\d+,)?\$?([A-Z]+)\$?(\d+):\$?\1\$?(\d+)\)")
#: Some libraries store 0 for every formula. Fewer zeros than this may be true values.
_FEWEST_PLACEHOLDERS = 3


def is_workbook(head: bytes) -> bool:
    """Whether a file starts as a workbook does. One that cannot be read is refused."""
    if head.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError("this is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return head.startswith(_ZIP_SIGNATURE)


def rows_of(
    raw: bytes, sheet: str | None, is_datum: Callable[[Cell], bool] = is_number
) -> list[Row]:
    """Read the rows of the named sheet, or of the only one that holds a table of numbers."""
    sheets = _read(raw)
    if sheet is not None:
        names = {name.casefold(): name for name in sheets}
        sheet = names.get(str(sheet).casefold(), sheet)
        require_choice("sheet", sheet, sheets)
        return sheets[sheet]
    tables = [name for name, rows in sheets.items() if _has_table(rows, is_datum)]
    if len(tables) > 1:
        raise InputError(
            f"several sheets hold numbers: {', '.join(map(repr, tables))}. Choose one with --sheet."
        )
    if not tables:
        raise InputError(
            "no sheet holds two columns of numbers. If they are formulas, open the workbook in a "
            "spreadsheet program and save it, which stores their values."
        )
    return sheets[tables[0]]


def _has_table(rows: list[Row], is_datum: Callable[[Cell], bool]) -> bool:
    return sum(sum(map(is_datum, row.cells)) >= 2 for row in rows[:_ROWS_SEARCHED]) >= 2


def _read(raw: bytes) -> dict[str, list[Row]]:
    import openpyxl  # slow to import

    sheets: dict[str, list[Row]] = {}
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.TABLE_BYTES:
                raise ValueError(f"it unpacks to more than {limits.TABLE_BYTES:,} bytes")
            parts = [name for name in archive.namelist() if "worksheets/" in name]
            has_formulas = any(_FORMULA_TAG.search(archive.read(name)) for name in parts)
        with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            # openpyxl gives either the values or the formulas.
            source = has_formulas and openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
            for sheet in book.worksheets:
                sheets[sheet.title] = _rows(sheet, _formulas(source[sheet.title]) if source else {})
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(
            f"cannot read this as an Excel workbook ({error}). Save it as .xlsx or CSV."
        ) from None
    return sheets


def _formulas(sheet: Any) -> dict[tuple[int, int], Any]:
    """Find the cells that hold a formula, by row from 1 and column from 0."""
    sheet.reset_dimensions()
    cells = (cell for row in sheet.iter_rows() for cell in row if cell.data_type == "f")
    return {(cell.row, cell.column - 1): cell for cell in cells}


def _rows(sheet: Any, formulas: dict[tuple[int, int], Any]) -> list[Row]:
    """Read the rows that are not empty. A formula without a stored value stays a formula."""
    sheet.reset_dimensions()  # some programs store a wrong size
    grid = list(sheet.iter_rows())
    rows = [[_cell(cell.value) for cell in row] for row in grid]
    stored = [rows[line - 1][column] for line, column in formulas]
    are_placeholders = len(stored) >= _FEWEST_PLACEHOLDERS and set(stored) == {0.0}
    for (line, column), formula in formulas.items():
        cell = grid[line - 1][column]
        # A formula that gave an empty string has no value either, but it has the type "str".
        if are_placeholders or (cell.value is None and cell.data_type != "str"):
            rows[line - 1][column] = str(getattr(formula.value, "text", formula.value))
        # Such a footer needs no label, so it gets one in place of its number.
        if _sums_up_rows_above(formula):
            rows[line - 1][column] = "Total"
    return [
        Row(line, cells, str(cells[0]).startswith("# "))
        for line, cells in enumerate(rows, 1)
        if any(cell != "" for cell in cells)
    ]


def _sums_up_rows_above(cell: Any) -> bool:
    match = _SUMMARY.fullmatch(str(cell.value))
    if not match or match[1].upper() != cell.column_letter:
        return False
    return int(match[2]) < int(match[3]) < cell.row


def _cell(item: Any) -> Cell:
    if isinstance(item, int | float) and not isinstance(item, bool):
        return float(item)
    if item == _END_OF_DAY:
        item = timedelta(days=1)
    if isinstance(item, timedelta):
        minutes, seconds = divmod(round(item.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    if isinstance(item, datetime) and (late := item + _DATE_ROUNDING).microsecond <= (
        2 * _DATE_ROUNDING.microseconds
    ):
        item = late.replace(microsecond=0)
    return "" if item is None else str(item).strip()
