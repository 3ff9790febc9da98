"""Whether a cell is a number, a date, a time of day or text."""

from functools import cache

from fem_drift.data import dates
from fem_drift.io.tables import cells
from fem_drift.io.tables.cells import Cell
from fem_drift.io.tables.series.calendar import by_format


class Kinds:
    """Tells what cells hold, and remembers it: the survey asks about each many times."""

    def __init__(self, date_format: str | None) -> None:
        self._date_format = date_format
        self._kind = cache(self._find_kind)

    def _find_kind(self, cell: Cell) -> str:
        if not isinstance(cell, str) or cells.is_number(cell) or cells.is_formula(cell):
            return "number"
        if dates.is_date(cell) or (self._date_format and by_format([cell], self._date_format)):
            return "date"
        return "clock" if dates.is_clock(cell) else "text"

    def is_number(self, cell: Cell) -> bool:
        """Whether a cell is a number, or a formula that should give one."""
        return self._kind(cell) == "number"

    def is_date(self, cell: Cell) -> bool:
        """Whether a cell is a date, with or without a time."""
        return self._kind(cell) == "date"

    def is_clock(self, cell: Cell) -> bool:
        """Whether a cell is a time of day alone."""
        return self._kind(cell) == "clock"

    def is_datum(self, cell: Cell) -> bool:
        """Whether a cell is a number, a date or a time of day."""
        return self._kind(cell) != "text"
