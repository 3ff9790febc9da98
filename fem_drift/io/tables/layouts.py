"""Where the rows lie in a text file, and what its header declares.

A new layout of file is one function here, listed in ``_LAYOUTS``. It turns the lines into rows,
with a plain header above them, and all later steps are the same for every layout.
"""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from fem_drift.errors import InputError
from fem_drift.io.tables import cells, delimited
from fem_drift.io.tables.cells import Cell, Row

#: A header ends within this many lines. Those of instruments reach a few hundred.
_MOST_HEADER_LINES = 5000
_END_OF_HEADER = re.compile(r"(?i)\s*(\*/|[-*#\s]*end[ _](of[ _])?header[-*\s]*)\s*")
_SEABIRD_NAME = re.compile(r"#\s*name (\d+) = ([^:]+):?\s*([^\[]*)(\[[^\]]*\])?")
_SEABIRD_FLAG = re.compile(r"#\s*bad_flag\s*=\s*(\S+)")
#: A line of a LAS header: MNEMONIC.UNIT  VALUE : DESCRIPTION
_LAS_ITEM = re.compile(r"\s*([^.#]+?)\s*\.([^\s:]*)([^:]*):?(.*)")
_DECLARATION = re.compile(
    r"(?i)\b(?:missing|no[ _-]?data|null|_?fill|bad|absent|invalid|error(?=[ _]code))"
    r"(?:[ _-]?(?:data|values?|codes?|flags?|is|are|as|marked|given|coded|by))*"
    r"[\s:=.,;\"']+([-−+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
)
#: In free text, "missing: 3" is a count. A code is negative, or at least this.
_LEAST_POSITIVE_CODE = 99


class Contents(NamedTuple):
    """The rows of a file.

    Attributes:
        delimiter: What parts the cells; ``None`` is any run of spaces, and "" a workbook's grid.
        codes: What the file declares to stand for a missing value.
        is_row_per_line: Whether each row of the body is one whole line of text.
    """

    rows: list[Row]
    delimiter: str | None
    codes: tuple[float, ...] = ()
    is_row_per_line: bool = True


def contents_of(lines: list[str]) -> Contents:
    """Find the rows of a text file in any known layout."""
    return next(filter(None, (layout(lines) for layout in _LAYOUTS)))


def codes_declared_in(notes: Iterable[Row]) -> tuple[float, ...]:
    """Find the codes that remarks such as "missing value = -77" declare."""
    codes = _numbers(code for row in notes for code in _DECLARATION.findall(row.text))
    return tuple(code for code in codes if not 0 <= code < _LEAST_POSITIVE_CODE)


def _numbers(words: Iterable[str]) -> tuple[float, ...]:
    values = (cells.value(word.strip().replace(",", "."), ".") for word in words)
    return tuple(value for value in values if value is not None)


def _body_from(lines: list[str], start: int = 0) -> Contents:
    """Split the lines from ``start`` on, which keep their numbers."""
    delimiter = delimited.delimiter_of(lines[start:], cells.is_numeric)
    return Contents(delimited.rows_of([""] * start + lines[start:], delimiter), delimiter)


def _header(line: int, names: list[Cell], descriptions: list[Cell]) -> list[Row]:
    """Make rows that label the columns with their names, and let descriptions choose them."""
    return [Row(line, descriptions, is_comment=True), Row(line, names)] if names else []


def _first_line_that(lines: list[str], matches: Callable[[str], object]) -> int | None:
    return next((k for k, line in enumerate(lines[:_MOST_HEADER_LINES]) if matches(line)), None)


def _plain(lines: list[str]) -> Contents:
    """Read any delimited text. Whatever precedes a mark such as "end_header" is a remark."""
    end = _first_line_that(lines, _END_OF_HEADER.fullmatch)
    if end is None:
        return _body_from(lines)
    body = _body_from(lines, end + 1)
    remarks = [
        row._replace(is_comment=True) for row in delimited.rows_of(lines[:end], body.delimiter)
    ]
    return body._replace(rows=remarks + body.rows)


def _seabird(lines: list[str]) -> Contents | None:
    """Read a Sea-Bird .cnv file, whose lines like "# name 0 = prDM: Pressure [db]" name columns."""
    end = _first_line_that(lines, lambda line: line.strip().upper() == "*END*")
    if end is None:
        return None
    items = sorted(filter(None, map(_SEABIRD_NAME.match, lines[:end])), key=lambda m: int(m[1]))
    names: list[Cell] = [f"{item[2].strip()} {item[4] or ''}".strip() for item in items]
    descriptions: list[Cell] = [item[3].partition(",")[0].strip() for item in items]
    codes = _numbers(flag[1] for flag in map(_SEABIRD_FLAG.match, lines[:end]) if flag)
    body = _body_from(lines, end + 1)
    return body._replace(rows=_header(end + 1, names, descriptions) + body.rows, codes=codes)


def _las(lines: list[str]) -> Contents | None:
    """Read a well log in the Log ASCII Standard, whose sections start with "~"."""
    first = _first_line_that(lines, lambda line: line.strip() and not line.lstrip().startswith("#"))
    if first is None or not lines[first].lstrip().upper().startswith("~V"):
        return None
    starts = [k for k, line in enumerate(lines) if line.lstrip().startswith("~")]
    sections = [
        (lines[start].strip().upper(), start + 1, stop)
        for start, stop in zip(starts, [*starts[1:], len(lines)])
    ]

    def span(*titles: str) -> tuple[int, int]:
        return next(((a, b) for title, a, b in sections if title.startswith(titles)), (0, 0))

    def items(*titles: str) -> list[re.Match[str]]:
        return list(filter(None, map(_LAS_ITEM.match, lines[slice(*span(*titles))])))

    start, stop = span("~A", "~LOG_DATA")
    curves = items("~LOG_DEFINITION") or items("~C")
    if not start or not curves:
        raise InputError("a LAS file needs the sections ~Curve and ~ASCII. Export it again.")
    # Some writers leave no space before a value, which then reads as the unit.
    settings = {item[1].upper(): item[3].strip() or item[2] for item in items("~V") + items("~W")}
    names: list[Cell] = [f"{item[1]} [{item[2]}]" if item[2] else item[1] for item in curves]
    header = _header(start, names, [item[4].strip() for item in curves])
    codes = _numbers([settings.get("NULL", "")])
    if settings.get("WRAP", "").upper().startswith("Y"):
        rows = _unwrapped(delimited.rows_of([""] * start + lines[start:stop], None), len(curves))
        return Contents(header + rows, None, codes, is_row_per_line=False)
    body = _body_from(lines[:stop], start)
    return body._replace(rows=header + body.rows, codes=codes)


def _unwrapped(pieces: list[Row], width: int) -> list[Row]:
    """Join the lines of each depth step, which starts with the depth on a line of its own."""
    pieces = [piece for piece in pieces if not piece.is_comment]
    rows: list[Row] = []
    for piece in pieces:
        if rows and len(rows[-1].cells) < width:
            rows[-1].cells.extend(piece.cells)
        elif len(piece.cells) == len(pieces[0].cells):
            rows.append(Row(piece.line, list(piece.cells)))
        else:  # the step before lacked a value, and took this one's depth for it
            rows[-1].cells.extend(piece.cells)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"the depth step from line {row.line} on does not have one value for each of the "
                f"{width} curves. Write the NULL value for a missing one."
            )
    return rows


#: The first that knows the file reads it.
_LAYOUTS: tuple[Callable[[list[str]], Contents | None], ...] = (_las, _seabird, _plain)
