"""Split lines of delimited text into rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Callable

from fem_drift.io.tables.cells import Cell, Row, is_missing, is_number, is_numeric

#: A quote that is not closed within this many lines is a stray one.
_MOST_LINES_IN_A_CELL = 10
#: In order of preference. ``None`` is any run of spaces.
_DELIMITERS = ("\t", ";", "|", ",", None)
# A spreadsheet's #N/A or #DIV/0! is a cell, and starts no comment.
_HASH = r"#(?!N/?A\b|NV\b|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"\s*(?:{_HASH}|[%!]|//)[#%!/\s]*")
_REMARK = re.compile(rf"\s{_HASH}[^\"]*$")
#: The mark for inches or feet closes no quotation.
_ENDS_IN_A_LENGTH = re.compile(r"[^\"':]*\d(?:\"|''?)")
_WORD = re.compile(r'"[^"]*"|\S+(?: [(\[][^()\[\]]*[)\]](?!\S))?')


def spread_of(items: list, count: int = 100) -> list:
    """Sample a list: take its first items, and as many again from all through the rest."""
    return items[:count] + items[count :: max(1, len(items) // count)]


def delimiter_of(lines: list[str], is_datum: Callable[[Cell], bool]) -> str | None:
    """Find the delimiter that makes most lines into equally long rows of data."""
    sample = [line for line in spread_of(lines) if not _COMMENT.match(line)]

    def merit(delimiter: str | None) -> tuple[int, int]:
        widths, texts = Counter[int](), 0
        for line in sample if delimiter is None else filter(lambda s: delimiter in s, sample):
            cells = _split_cells(line, delimiter)
            numbers = sum(map(is_datum, cells))
            if numbers >= 2 and any(map(is_numeric, cells)):
                widths[len(cells)] += 1
                texts += len(cells) - numbers - sum(map(is_missing, cells))
        return max(widths.values(), default=0), -texts

    return max(_DELIMITERS, key=merit)


def rows_of(lines: list[str], delimiter: str | None) -> list[Row]:
    """Split lines into rows of cells, and leave out the empty ones."""
    rows, numbered = [], enumerate(lines, 1)
    for number, line in numbered:
        if comment := _COMMENT.match(line):
            line = line[comment.end() :]
        elif delimiter and line.count('"') % 2:
            for _ in range(continued := _continued_lines(lines, number, delimiter)):
                line += " " + next(numbered)[1]
            line = line if continued else line.replace('"', "”")
        if any(cells := _split_cells(line, delimiter)):
            rows.append(Row(number, cells, bool(comment)))
    return rows


def _continued_lines(lines: list[str], number: int, delimiter: str) -> int:
    """Count the further lines of a quoted cell. A stray quote must not swallow samples."""
    if f'{delimiter}"' in delimiter + lines[number - 1]:
        for count, line in enumerate(lines[number : number + _MOST_LINES_IN_A_CELL], 1):
            if sum(map(is_number, _split_cells(line.partition('"')[0], delimiter))) >= 2:
                break
            if line.count('"') % 2:
                return count
    return 0


def _split_cells(line: str, delimiter: str | None) -> list[Cell]:
    if "#" in line:
        line = _REMARK.sub("", line)
    if delimiter is None:
        cells = _WORD.findall(line)
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    if '"' not in line and "'" not in line:
        return list(map(str.strip, cells))
    return [_unquoted(cell.strip()) for cell in cells]


def _unquoted(cell: str) -> str:
    if cell[-1:] in "\"'" and _ENDS_IN_A_LENGTH.fullmatch(cell):
        return cell
    return cell.strip("\"'").strip()
