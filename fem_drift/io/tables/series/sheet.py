"""The header, the body and the columns of one file of readings over time."""

import copy
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import numpy as np

from fem_drift import limits
from fem_drift._typing import Floats
from fem_drift.data import dates, zones
from fem_drift.errors import InputError
from fem_drift.io import decoding
from fem_drift.io.tables import cells, delimited, footers, layouts, workbook
from fem_drift.io.tables.cells import Cell, Row
from fem_drift.io.tables.columns import (
    MOST_HEADER_ROWS,
    Choice,
    Column,
    find_named,
    is_time,
    listed,
    numbers_in,
    require_aligned,
)
from fem_drift.io.tables.request import Request
from fem_drift.io.tables.series import headers
from fem_drift.io.tables.series.calendar import by_format
from fem_drift.io.tables.stacking import may_label_runs

#: Room for that many readings with a date each.
_MOST_BYTES = 50 * limits.READINGS
#: A column of notes may hold a stray number, but fewer than this share.
_LEAST_SHARE_OF_NUMBERS = 0.2
#: A counter adds one in this share of its first rows, which no rounded temperature does.
_LEAST_COUNTING_SHARE, _ROWS_COMPARED = 0.9, 200
_LONGEST_UNIT = len("degrees C")
#: What Campbell's loggers write for a reading out of range, and the USGS for one that it lacks.
_NO_READING = {"INF", "+INF", "-INF", "***", "Eqp", "Ice", "Mnt", "Dis", "Ssn", "Dry", "Fld", "Tst"}
#: In a logger's header, # names the counter or a sensor, and starts no remark.
_HASH_IN_A_NAME = re.compile(r"^#(?=[\t,;])|(?<=[^#] )#(?= ?\w*\d)")
_CONTROL_CHARACTER = re.compile(r"[\0-\x08\x0e-\x1f\x7f]")
#: Under the names, a USGS RDB file gives the width and type of each column.
_RDB_FORMAT = re.compile(r"(?i)\d*s(?:\t\d*[sdn])*\t\d*d(?:\t\d*[sdn])+\s*")
_DOTTED_CLOCK = re.compile(r"[012]?\d\.[0-5]\d\.[0-5]\d")
_UNIT_REMARK = re.compile(r"(?i)(.*?)\W*\b(?:units?|einheit|unité|unidad)\b[\s:=]+(.+)")
_ZONE_REMARK = re.compile(r"(?i)time ?zone|zeitzone|fuseau|times? (?:are |is )?in\b")
_UNIT = re.compile(r"(?i)|[(\[].*|-|.*[°/%].*|[kcm]?m|ft|(deg ?)?[cfk]|s|min|h|d|days?|ts|rn|m?v")
_PROCESSING = re.compile(r"(?i)|avg|smp|min|max|std|tot|tm[xn]|wvc")


def require_few_enough(readings: int) -> None:
    """Refuse a record that is too long."""
    if readings > limits.READINGS:
        raise InputError(
            f"{readings:,} readings exceed the limit of {limits.READINGS:,} for a series. "
            "Split the record, or average it over longer steps."
        )


class Kinds:
    """Tells what cells hold, and remembers it: the survey asks about each many times."""

    def __init__(self, date_format: str | None) -> None:
        def is_date(cell: Cell) -> bool:
            if not isinstance(cell, str) or self.is_number(cell):
                return False
            return dates.is_date(cell) or bool(date_format and by_format([cell], date_format))

        def is_clock(cell: Cell) -> bool:
            return not (self.is_number(cell) or self.is_date(cell)) and dates.is_clock(str(cell))

        self.is_number = cache(cells.is_numeric)
        self.is_date, self.is_clock = cache(is_date), cache(is_clock)

    def is_datum(self, cell: Cell) -> bool:
        return self.is_number(cell) or self.is_date(cell) or self.is_clock(cell)


class FileRows(NamedTuple):
    """The rows of a file, or those of one site in it.

    Attributes:
        delimiter: What parts the cells; ``None`` is any run of spaces, and "" a workbook's grid.
        notes: What was left out, in sentences for the summary.
    """

    rows: list[Row]
    delimiter: str | None
    notes: tuple[str, ...] = ()


def load_sheet(path: Path, request: Request, excerpt: FileRows | None = None) -> "Sheet":
    """Read a text table or a workbook, or take an excerpt of it that has been read."""
    kinds = Kinds(request.date_format)
    rows, delimiter, notes = excerpt or load_rows(path, request.sheet, kinds)
    table = Sheet(path, rows, delimiter, request.mark, kinds)
    table.notes = notes
    return table


def load_rows(path: Path, sheet: str | None, kinds: Kinds) -> FileRows:
    """Split a text table or a workbook into rows of cells, without any damaged lines."""
    raw = decoding.read_bytes(path, _MOST_BYTES)
    if workbook.is_workbook(raw):
        return FileRows(workbook.rows_of(raw, sheet, kinds.is_datum), "")
    if raw.startswith(np.lib.format.MAGIC_PREFIX):
        raise InputError(
            "a series is not read from .npy. If it is a film, give the frames' times with "
            "--frames. Otherwise save it as CSV, or build Samples of it."
        )
    lines = decoding.lines_of(raw, may_be_damaged=True)
    require_few_enough(len(lines) - MOST_HEADER_ROWS)
    damaged = [k for k, line in enumerate(lines) if _CONTROL_CHARACTER.search(line)]
    for k in damaged:
        lines[k] = ""
    lines = [line if line[:1].isdigit() and "s" not in line else _plain(line) for line in lines]
    delimiter = delimited.delimiter_of(lines, kinds.is_datum)
    notes = [
        f"{len(damaged):,} damaged line(s) were left out, from line {first + 1} on."
        for first in damaged[:1]
    ]
    return FileRows(delimited.rows_of(lines, delimiter), delimiter, tuple(notes))


def _plain(line: str) -> str:
    """Rid a line of what would be mistaken for a remark or for the names of the columns."""
    if _RDB_FORMAT.fullmatch(line):
        return ""
    return _HASH_IN_A_NAME.sub("№", line) if "#" in line else line


class Sheet:
    """A table with a time in each row.

    Attributes:
        columns: All of them, whatever they hold.
        dates, clocks, numbers: The columns that mostly hold such cells.
        rows: The body, without repeated headers and footers.
        lines: The line of each row, once ``keep_readings`` has chosen them.
        footers: The lines that were left out of the body.
        codes: What the file declares to stand for a missing value.
        unit: The unit of temperature that a remark above the table gives for all columns.
        zone: The time zone that such a remark names.
        notes: What was left out of the file, in sentences for the summary.
    """

    def __init__(
        self, path: Path, rows: list[Row], delimiter: str | None, mark: str | None, kinds: Kinds
    ) -> None:
        self.path, self._delimiter, self._mark, self._kinds = path, delimiter, mark, kinds
        data = (row for row in delimited.spread_of(rows) if not row.is_comment)
        self._sample = [row for row in data if sum(map(self._kinds.is_datum, row.cells)) >= 2]
        if not self._sample:
            raise InputError(
                "found no rows with a time and a reading. Write times like 2024-06-01 14:30 or "
                "as numbers, and readings like -1.5, without units."
            )
        width = mode(len(row.cells) for row in self._sample)
        dated = [i for i in range(width) if self._mostly(i, self._kinds.is_date, of_all=True)]
        start = self._start_of_body(rows, dated, width)
        self._above = rows[:start]
        self.rows = [row for row in rows[start:] if not row.is_comment]
        self._sample = delimited.spread_of(self.rows)
        self._names, units = self._header(width)
        self._join_split_decimals()
        remarks = [row.text.strip() for row in self._above]
        self.columns, self.unit = _with_units_from(remarks, self._label_columns(units))
        self._width = len(self.columns)
        self.zone = zones.name_in(" ".join(filter(_ZONE_REMARK.search, remarks)))
        self.dates = [self.columns[i] for i in dated]
        self._mend_dotted_clocks()
        self.clocks = [
            c for c in self.columns if self._mostly(c.index, kinds.is_clock, of_all=True)
        ]
        self.numbers = [c for c in self.columns if self._holds_numbers(c.index)]
        self.codes = layouts.codes_declared_in(self._above + [r for r in rows if r.is_comment])
        self.footers: tuple[int, ...] = ()
        self.notes: tuple[str, ...] = ()

    def blocks(self) -> list["Sheet"]:
        """Cut the table before each column of dates, as where loggers were pasted side by side."""
        is_date = self._kinds.is_date
        starts = [c.index for c in row_stamps(self.columns) if self._mostly(c.index, is_date)]
        blocks = []
        for start, stop in zip(starts, [*starts[1:], self._width]):
            block = copy.copy(self)
            block.columns, block.dates = self.columns[start:stop], [self.columns[start]]
            block.numbers = [c for c in block.columns if c in self.numbers]
            block.clocks = [c for c in block.columns if self._mostly(c.index, self._kinds.is_clock)]
            blocks.append(block)
        return blocks

    def _mend_dotted_clocks(self) -> None:
        """Write 14.30.00 with colons, where it stands beside the dates and cannot be one."""
        for column in self.dates[1:]:
            i = column.index
            days = (dates.read_day(str(row.cell(i))) for row in self._sample)
            is_dotted = self._mostly(i, lambda cell: _DOTTED_CLOCK.fullmatch(str(cell)))
            if is_dotted and any(day and not any(day.meanings.values()) for day in days):
                self.dates.remove(column)
                for row in self.rows:
                    row.cells[i : i + 1] = [str(row.cell(i)).replace(".", ":")]

    def _mostly(self, index: int, matches: Callable[[Cell], object], of_all: bool = False) -> bool:
        column = [row.cell(index) for row in self._sample]
        filled = [cell for cell in column if not cells.is_missing(cell)]
        found = sum(bool(matches(cell)) for cell in filled)
        return found > len(column if of_all else filled) / 2

    def _holds_numbers(self, index: int) -> bool:
        """Tell whether a column has some numbers. A sensor may write text once it has died."""
        column = [row.cell(index) for row in self._sample]
        count = sum(map(self._kinds.is_number, column))
        return count > _LEAST_SHARE_OF_NUMBERS * sum(not cells.is_missing(c) for c in column)

    def _start_of_body(self, rows: list[Row], dated: list[int], width: int) -> int:
        numeric = [i for i in range(width) if self._mostly(i, self._kinds.is_number)]
        anchor = (dated or numeric or [0])[0]

        def is_reading(row: Row) -> bool:
            # A bad date is in the body too, so that it is reported.
            cell = row.cell(anchor)
            is_timed = self._kinds.is_datum(cell) or (bool(dated) and str(cell)[:1].isdigit())
            is_timed &= not (dated and self._kinds.is_number(cell) and len(row.cells) != width)
            others = [row.cell(i) for i in numeric if i != anchor]
            is_named = not dated and any(is_time(str(cell)) for cell in others)
            has_values = any(map(self._kinds.is_datum, others)) or (
                self._kinds.is_datum(cell) and len(row.cells) == width
            )
            return is_timed and has_values and not is_named and not row.is_comment

        return next((k for k, row in enumerate(rows) if is_reading(row)), 0)

    def _header(self, width: int) -> tuple[Row, Row]:
        """Find the row of names and the row of units. Either may be empty."""
        nothing = Row(0, [])
        # Campbell's TOA5 has names, units, and then how each was processed. Any may be blank.
        for names, units in pairwise(self._above):
            if units.cells[0] == "TS":
                return names, units
        # A title is padded with empty cells, and a header names most columns that are filled.
        filled = sum(self._mostly(i, self._kinds.is_datum, of_all=True) for i in range(width))
        rows = [
            row
            for row in self._above[-MOST_HEADER_ROWS:]
            if sum(cell != "" for cell in row.cells) >= max(1, filled / 2)
            and len(row.cells) > 1
            and not any(map(self._kinds.is_date, row.cells))
        ]
        rows = [row for row in rows if not row.is_comment] or rows[-1:]
        if len(rows) > 2 and all(_PROCESSING.fullmatch(str(cell)) for cell in rows[-1].cells):
            return rows[-3], rows[-2]
        if len(rows) > 1 and _holds_units(rows[-1]):
            return rows[-2], rows[-1]
        if not rows or (rows[-1].is_comment and len(rows[-1].cells) not in (width, width - 1)):
            return nothing, nothing
        return rows[-1], nothing

    def _join_split_decimals(self) -> None:
        """Mend an iButton's "date,C,14,5", and refuse other rows that commas may have split."""
        count = len(self._names.cells)
        while count and self._names.cells[count - 1] == "":
            count -= 1
        if self._delimiter != "," or not count:
            return
        longer = [row for row in self._sample if str(row.cell(count)).isdecimal()]
        if not longer or any(re.fullmatch(r"-?\d*\.\d+", str(c)) for c in longer[0].cells):
            return
        if not headers.temperature_unit_in(str(longer[0].cell(count - 2))):
            raise InputError(
                f"line {longer[0].line} has more cells than the {count} names above, so some "
                "commas seem to be decimal marks. Save it with semicolons between the columns."
            )
        for row in self.rows:
            if str(row.cell(count)).isdecimal():
                row.cells[count - 1 : count + 1] = [f"{row.cells[count - 1]}.{row.cells[count]}"]
        self._mark = "."

    def _label_columns(self, units: Row) -> list[Column]:
        width = mode(len(row.cells) for row in self._sample)
        names = [f"{c:.12g}" if isinstance(c, float) else c for c in self._names.cells]
        if self._delimiter is None and names:
            names = self._spread_over_date(names, width)
        elif (
            len(names) == width - 1
            and self._mostly(0, self._kinds.is_date)
            and self._holds_numbers(width - 1)
        ):
            # R leaves out the header of the row names.
            is_for_the_date = names[0] == "" or re.search("(?i)dat|time|zeit", names[0])
            names = names if is_for_the_date else ["", *names]
        columns = []
        for i, name in enumerate(names + [""] * (width - len(names))):
            unit = str(units.cell(i)).strip("()[]")
            columns.append(Column(i, f"{name} [{unit}]" if unit else name, (name,)))
        return columns

    def _spread_over_date(self, names: list[str], width: int) -> list[str]:
        """Pad the names where spaces split a date from its time, which share one name."""
        parts = [
            i for i in range(1, width) if self._mostly(i, self._kinds.is_clock) or self.is_suffix(i)
        ]
        for i in parts[::-1][: max(0, width - len(names))][::-1]:
            names.insert(i, "")
        return names if len(names) == width else []

    def is_suffix(self, index: int) -> bool:
        """Whether a column holds AM and PM, or a time zone."""
        return self._mostly(index, lambda cell: dates.is_clock_suffix(str(cell)), of_all=True)

    def unit_column(self) -> Column | None:
        """Find the column that says C or F in each row, as an iButton's does."""
        is_unit = re.compile(r"(?i)(?:°|deg ?)?[CFK]").fullmatch
        found = (c for c in self.columns if self._mostly(c.index, lambda x: is_unit(str(x)), True))
        return next(found, None)

    def is_blank(self, column: Column) -> bool:
        """Whether a column has nothing but marks for a missing value."""
        return all(map(cells.is_missing, set(self.cells_of(column)) - _NO_READING))

    def counts_rows(self, column: Column) -> bool:
        """Whether most rows add one to the last."""
        numbers = [cells.value(row.cell(column.index), ".") for row in self.rows[:_ROWS_COMPARED]]
        steps = np.diff(np.array(numbers, dtype=float))
        return len(steps) > 1 and np.mean(np.abs(steps) == 1) > _LEAST_COUNTING_SHARE

    def find(self, choice: Choice | int, among: Sequence[Column]) -> list[Column]:
        """Find columns by name or number. A number that fits no column is tried as a header."""
        labels = {column.label: column for column in among}
        keys = listed([choice] if isinstance(choice, str) and choice in labels else choice)
        numbers = {str(column.index + 1) for column in among}
        if set(keys) <= labels.keys() and not set(keys) <= numbers and len(labels) == len(among):
            return [labels[key] for key in keys]
        return [find_named(among, key, "") for key in keys]

    def keep_readings(self, time: Column, values: Sequence[Column]) -> None:
        """Leave out repeated headers, footers, and rows that only record an event."""
        indices = [column.index for column in values]
        titles = {row.cells[0] for row in self._above if row is not self._names} - {""}
        kept, footer_lines = [], []
        for row in self.rows:
            stamp = row.cell(time.index)
            if isinstance(stamp, float) or stamp[:1].isdigit() or self._kinds.is_datum(stamp):
                kept.append(row)
            elif row.cells == self._names.cells:
                continue
            elif stamp != "" and str(stamp)[:4] == str(self._names.cell(time.index))[:4]:
                raise InputError(
                    f"line {row.line} starts another table, whose header differs from that on "
                    f"line {self._names.line}. Save each in a file of its own."
                )
            elif row.cells[0] in titles or not any(cells.is_number(row.cell(i)) for i in indices):
                continue
            elif footers.is_summary(row):
                footer_lines.append(row.line)
            else:
                kept.append(row)
        # A logger that stops while it writes leaves a row, and perhaps a number, cut short.
        if len(kept) > 1 and len(kept[-1].cells) <= max(indices) < len(kept[-2].cells):
            footer_lines.append(kept.pop().line)
        self.rows = [row for row in kept if any(row.cell(i) != "" for i in indices)]
        self.footers, self.lines = tuple(footer_lines), np.array([row.line for row in self.rows])
        if not self.rows:
            raise InputError("the columns that were read are empty. Choose others with --columns.")
        require_few_enough(len(self.rows))
        short = range(max(indices) + 1)  # spaces do not show which cell is absent
        require_aligned(self.rows, self._width, short if self._delimiter is None else ())

    def cells_of(self, column: Column) -> list[Cell]:
        """Return the cells of a column."""
        i = column.index
        return [row.cells[i] if i < len(row.cells) else "" for row in self.rows]

    def labels_beside(self, read: Sequence[Column]) -> dict[str, np.ndarray]:
        """Give the cells of the other columns that hold a few different labels, as runs have."""
        return {
            str(column): np.array(self.cells_of(column), dtype=str)
            for column in self.columns
            if column not in read and may_label_runs(row.cell(column.index) for row in self._sample)
        }

    def read(self, columns: Sequence[Column]) -> list[Floats]:
        """Read the numbers in some columns, with NaN for a missing one."""
        table = [["" if c in _NO_READING else c for c in self.cells_of(each)] for each in columns]
        mark = self._mark or self._decimal_mark(columns, table)
        return [numbers_in(self.rows, column, texts, mark) for column, texts in zip(columns, table)]

    def _decimal_mark(self, columns: Sequence[Column], table: list[list[Cell]]) -> str:
        text = "".join([cell for column in table for cell in column if isinstance(cell, str)])
        if "," not in text:
            return "."
        # 14,498 is no temperature in thousands, and semicolons go with a decimal comma.
        is_temperature = any(headers.temperature_unit_in(column.label) for column in columns)
        if "." not in text and (is_temperature or self._delimiter == ";"):
            return ","
        return cells.decimal_mark(
            (line, cell) for column in table for cell, line in dict(zip(column, self.lines)).items()
        )


def row_stamps(columns: Sequence[Column]) -> list[Column]:
    """Keep the columns that may date the rows, and not the time of a maximum or the like."""
    marked = [column for column in columns if column.label.endswith("[TS]")]  # in a TOA5 file
    return marked or [column for column in columns if not headers.is_housekeeping(column.label)]


def _with_units_from(remarks: list[str], columns: list[Column]) -> tuple[list[Column], str | None]:
    """Label the columns whose unit a remark gives, and find the unit of temperature of all others.

    Solinst's loggers write the name of a column on one line, and "UNIT: °F" on the next.
    """
    by_name, general = {}, set()
    labels = {column.label.casefold() for column in columns} - {""}
    for before, remark in pairwise(["", *remarks]):
        found = _UNIT_REMARK.fullmatch(remark)
        if found and (name := (found[1] or before).casefold()) in labels:
            by_name[name] = found[2]
        elif found or re.match(r"(?i)(?:all )?temp\w* (?:are |is )?in\b", remark):
            general.add(headers.temperature_unit_in(found[2] if found else remark))
    labelled = [
        replace(c, label=f"{c.label} [{unit}]") if (unit := by_name.get(c.label.casefold())) else c
        for c in columns
    ]
    general.discard(None)
    return labelled, general.pop() if len(general) == 1 else None


def _holds_units(row: Row) -> bool:
    """Whether most cells are units, rather than names that end in one."""
    texts = [str(cell) for cell in row.cells if cell != ""]
    units = [text for text in texts if _UNIT.fullmatch(text) and len(text) <= _LONGEST_UNIT]
    return sum(not re.search(r"\d|(?i:temp|date)", unit) for unit in units) > len(texts) / 2
