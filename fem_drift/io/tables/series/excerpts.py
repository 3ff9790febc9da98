"""Split a table that holds several sites by the column that names them."""

import unicodedata
from collections import Counter
from pathlib import Path

from fem_drift.errors import InputError, about
from fem_drift.io.tables import footers
from fem_drift.io.tables.cells import Cell, Row
from fem_drift.io.tables.series.sheet import FileRows, Kinds, load_rows

#: The names of the columns lie within this many rows of the top.
_MOST_HEADER_ROWS = 200
#: Stands in for each name, so that no reader takes a site called 7 or 2024-06 for a reading.
_PLACEHOLDER = "site"


def split_by(
    path: Path, column: str, sheet: str | None, date_format: str | None
) -> dict[str, FileRows]:
    """Give each site the header of a table and its own rows, which keep their line numbers.

    Args:
        path: A text table or a workbook.
        column: The header of the column of names.
        sheet, date_format: As for ``read_samples``.

    Returns:
        The rows of each site, in the order in which the sites first appear.

    Raises:
        InputError: If there is no such column, or a row of readings names no site.
    """
    kinds = Kinds(date_format)
    with about(path):
        whole = load_rows(path, sheet, kinds)
        start, index = _find_header(whole.rows, column)
        above, header = whole.rows[: start + 1], whole.rows[start]
        sites, remarks = dict[str, list[Row]](), list[Row]()
        for row in whole.rows[start + 1 :]:
            name, others = _text(row.cell(index)), row.cells[:index] + row.cells[index + 1 :]
            if row.cells == header.cells:
                continue
            if name in sites and not row.is_comment:
                sites[name].append(row)
            elif sum(map(kinds.is_datum, others)) < 2:
                above += [row] * (not sites)  # such as a row of units
            elif row.is_comment:
                remarks.append(row)
            elif name:
                sites[name] = [row]
            elif not footers.is_summary(row):
                raise InputError(
                    f"line {row.line} has readings, but no name in the column {column!r}. Write "
                    "the site's name in every row."
                )
        for name, rows in list(sites.items()):
            if len(rows) == 1 and footers.is_summary(rows[0]):
                del sites[name]
        _require_clear_names(sites, remarks, header, index)
    for rows in sites.values():
        for row in rows:
            row.cells[index] = _PLACEHOLDER
    return {name: whole._replace(rows=above + rows) for name, rows in sites.items()}


def _text(cell: Cell) -> str:
    """Return a cell as a spreadsheet shows it, where the site 7 is not 7.0."""
    return f"{cell:.15g}" if isinstance(cell, float) else unicodedata.normalize("NFC", cell)


def _find_header(rows: list[Row], column: str) -> tuple[int, int]:
    """Return the number of the row of names, and that of a column in it."""
    wanted, found = _text(column).strip().casefold(), []
    for k, row in enumerate(rows[:_MOST_HEADER_ROWS]):
        names = [_text(cell).casefold() for cell in row.cells]
        if wanted in names:
            found.append((sum(map(bool, names)), -k, names.index(wanted)))
    if not found:
        raise InputError(
            f"no column is called {column!r}. Give --each the header of the column that names "
            "the sites, or say --each file."
        )
    _, k, index = max(found)  # a title may hold the word too, but fills fewer cells
    return -k, index


def _require_clear_names(
    sites: dict[str, list[Row]], remarks: list[Row], header: Row, index: int
) -> None:
    for row in remarks:
        is_whole = len(row.cells) == len(header.cells)
        if index == 0 and is_whole and _text(row.cell(0)) not in sites:
            raise InputError(
                f"line {row.line} begins with a sign that makes it a remark, but seems to hold "
                "the readings of a further site. Put its name in quotes, or delete the line."
            )
    if not sites:
        raise InputError("found no rows of readings below the header. Check the file.")
    widths = Counter(len(row.cells) for rows in sites.values() for row in rows if row.cells[-1])
    if widths and widths.most_common(1)[0][0] > len(header.cells):
        raise InputError(
            f"the rows have more cells than line {header.line} has names, so the column of sites "
            "is unclear. Save the table with commas or semicolons, and name each column."
        )
