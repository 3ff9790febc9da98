"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import re
from collections import Counter
from pathlib import Path

from fem_drift.errors import InputError
from fem_drift.io.cells import Cell, Row, is_formula, is_missing, is_number

#: A header ends within this many lines. Those of instruments reach a few hundred.
HEADER_LINES = 5000
#: In order of preference. ``None`` is any run of spaces.
_DELIMITERS = ("\t", ";", "|", ",", None)
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A spreadsheet's #N/A or #DIV/0! is a cell, and starts no comment.
_HASH = r"#(?!N/?A\b|NV\b|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"\s*(?:{_HASH}|[%!]|//)[#%!/\s]*")
_REMARK = re.compile(rf"\s{_HASH}[^\"]*$")
_WORD = re.compile(r'"[^"]*"|\S+(?: [(\[][^()\[\]]*[)\]](?!\S))?')
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\u200e\u200f\x1a")


def read_bytes(path: Path, limit: int, count: int = -1) -> bytes:
    """A file's content, or its first ``count`` bytes."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is not a regular file. Name a file on disk.")
        if path.stat().st_size > limit:
            raise InputError(f"the file is above the limit of {limit:,} bytes for its kind.")
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}. Check its path.") from None


def encoding_of(raw: bytes) -> str:
    """The encoding of text. A wrong guess at a code page can touch names only, never digits."""
    for mark, encoding in _BOMS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:4096]
    if start.count(0) > len(start) / 5:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(raw)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def lines_of(raw: bytes) -> list[str]:
    """The lines of text in any usual encoding, with any line ends."""
    text = raw.decode(encoding_of(raw), errors="replace").rstrip("\0")
    if "\0" in text:
        raise InputError("this is not a text file. Save it as UTF-8 text, or a table as .xlsx.")
    return re.split(r"\r*\n|\r", text.translate(_INVISIBLE))


def sample_of(items: list, count: int = 100) -> list:
    """The first items, and as many from all through the rest."""
    return items[:count] + items[count :: max(1, len(items) // count)]


def delimiter_of(lines: list[str]) -> str | None:
    """The delimiter that makes most lines into equally long rows of numbers."""
    sample = [line for line in sample_of(lines) if not _COMMENT.match(line)]

    def merit(delimiter: str | None) -> tuple[int, int]:
        widths, texts = Counter[int](), 0
        for line in sample if delimiter is None else filter(lambda s: delimiter in s, sample):
            cells = _split(line, delimiter)
            numbers = sum(is_number(cell) or is_formula(cell) for cell in cells)
            if numbers >= 2:
                widths[len(cells)] += 1
                texts += len(cells) - numbers - sum(map(is_missing, cells))
        return max(widths.values(), default=0), -texts

    return max(_DELIMITERS, key=merit)


def rows_of(lines: list[str], delimiter: str | None) -> list[Row]:
    """The rows that are not empty."""
    rows, numbered = [], enumerate(lines, 1)
    for number, line in numbered:
        if comment := _COMMENT.match(line):
            line = line[comment.end() :]
        elif delimiter and line.count('"') % 2:
            for _ in range(continued := _continuation(lines, number, delimiter)):
                line += " " + next(numbered)[1]
            line = line if continued else line.replace('"', "”")
        if any(cells := _split(line, delimiter)):
            rows.append(Row(number, cells, bool(comment)))
    return rows


def _continuation(lines: list[str], number: int, delimiter: str) -> int:
    """The further lines that a quoted cell takes. A stray quote must not swallow samples."""
    if f'{delimiter}"' in delimiter + lines[number - 1]:
        for count, line in enumerate(lines[number : number + 10], 1):
            if sum(map(is_number, _split(line.partition('"')[0], delimiter))) >= 2:
                break
            if line.count('"') % 2:
                return count
    return 0


def _split(line: str, delimiter: str | None) -> list[Cell]:
    if "#" in line:
        line = _REMARK.sub("", line)
    if delimiter is None:
        cells = _WORD.findall(line)
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("\"'").strip() for cell in cells]
