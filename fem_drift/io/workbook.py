"""From an Excel workbook to rows of cells."""

import io
import warnings
import zipfile
from typing import Any

from fem_drift import limits
from fem_drift.errors import InputError, require_choice
from fem_drift.io.cells import Cell, Row, is_number


def rows_of(raw: bytes, sheet: str | None) -> list[Row]:
    """The rows of the named sheet, or of the only one that holds a table of numbers."""
    sheets = _read(raw)
    if sheet is not None:
        names = {name.casefold(): name for name in sheets}
        sheet = names.get(str(sheet).casefold(), sheet)
        require_choice("sheet", sheet, sheets)
        return sheets[sheet]
    tables = [name for name, rows in sheets.items() if _has_table(rows)]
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


def _has_table(rows: list[Row]) -> bool:
    return sum(sum(map(is_number, row.cells)) >= 2 for row in rows[:10_000]) >= 2


def _read(raw: bytes) -> dict[str, list[Row]]:
    import openpyxl  # slow to import

    sheets: dict[str, list[Row]] = {}
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.TABLE_BYTES:
                raise ValueError(f"it unpacks to more than {limits.TABLE_BYTES:,} bytes")
        with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs store a wrong size
                rows = ([_cell(item) for item in row] for row in sheet.iter_rows(values_only=True))
                sheets[sheet.title] = [
                    Row(number, cells, str(cells[0]).startswith("# "))
                    for number, cells in enumerate(rows, 1)
                    if any(cell != "" for cell in cells)
                ]
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(
            f"cannot read this as an Excel workbook ({error}). Save it as .xlsx or CSV."
        ) from None
    return sheets


def _cell(item: Any) -> Cell:
    if isinstance(item, int | float) and not isinstance(item, bool):
        return float(item)
    return "" if item is None else str(item).strip()
