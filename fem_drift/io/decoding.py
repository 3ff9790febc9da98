"""Read a file's bytes, and decode them into lines of text."""

import codecs
import re
from pathlib import Path

from fem_drift.errors import InputError

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: UTF-16 without a mark shows in its zero bytes: half of all, in a table of numbers.
_PROBE_BYTES, _UTF16_ZERO_SHARE = 4096, 0.2
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"


def read_bytes(path: Path, limit: int, count: int = -1) -> bytes:
    """Read a file's content.

    Args:
        path: The file.
        limit: The most bytes that it may have.
        count: How many of the first bytes to read. By default, all.

    Raises:
        InputError: If the file is unreadable or too large.
    """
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
    """Guess the encoding of text. A wrong code page can touch names only, never digits."""
    for mark, encoding in _BOMS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:_PROBE_BYTES]
    if start.count(0) > _UTF16_ZERO_SHARE * len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(raw)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def lines_of(raw: bytes, may_be_damaged: bool = False) -> list[str]:
    """Decode text in any usual encoding, and split it at any line ends.

    Args:
        raw: The content of a file.
        may_be_damaged: Whether to allow zero bytes after a sound start, as a logger leaves them
            when its power fails.

    Raises:
        InputError: If the bytes are no text.
    """
    text = raw.decode(encoding_of(raw), errors="replace").rstrip("\0")
    if "\0" in (text[:_PROBE_BYTES] if may_be_damaged else text):
        raise InputError("this is not a text file. Save it as UTF-8 text, or a table as .xlsx.")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n")
