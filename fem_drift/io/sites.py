"""The sites of a campaign: which files or rows are whose, and what their folders are called."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from fem_drift.errors import InputError
from fem_drift.io.tables.series.excerpts import split_by
from fem_drift.io.tables.series.sheet import FileRows

#: The files that hold one site's readings, each with its own rows, or ``None`` if it has all.
Sources: TypeAlias = dict[Path, FileRows | None]

#: What the campaign itself writes beside the sites' folders.
TABLE, FIGURE = "sites.csv", "sites.png"
#: Signs that could lead out of a folder, hide one, start a formula, or not be allowed in a name.
_UNSAFE = re.compile(r"[^\w .,+()=@#&-]|^[. =+@-]|[. ]$")
#: Well within the 255 that file systems allow.
_MOST_BYTES = 120


def sites_in(
    paths: Sequence[Path], each: str, sheet: str | None, date_format: str | None
) -> dict[str, Sources]:
    """Find the sites in some files.

    Args:
        paths: The files.
        each: "file" for a site in each, named by its stem, or the header of a column of names.
        sheet, date_format: As for ``read_samples``.

    Returns:
        The sources of each site, in the order of the files. A site that a column names may span
        several files.

    Raises:
        InputError: If two sites have one name, or a table cannot be split.
    """
    if not isinstance(each, str):
        raise InputError(f'each must be "file" or the header of a column, not {each!r}.')
    found: list[tuple[str, Sources]] = [(path.stem, {path: None}) for path in paths]
    if each != "file":
        merged: dict[str, Sources] = {}
        for path in paths:
            for name, rows in split_by(path, each, sheet, date_format).items():
                merged.setdefault(name, {})[path] = rows
        found = list(merged.items())
    # Most laptops do not tell North from north in a folder's name.
    seen: dict[str, str] = {}
    for name, sources in found:
        key, place = _folded(name), f"{name!r} in {next(iter(sources))}"
        if key in seen:
            raise InputError(
                f"two sites have one name: {seen[key]} and {place}. Rename one, by more than "
                "its capitals."
            )
        seen[key] = place
    return dict(found)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def folder_name(site: str) -> str:
    """Return the name of a site's folder: its own, with unsafe signs encoded as in a URL."""

    def encoded(sign: re.Match[str]) -> str:
        return "".join(f"%{byte:02X}" for byte in sign[0].encode(errors="surrogateescape"))

    name = _UNSAFE.sub(encoded, unicodedata.normalize("NFC", site))
    if _folded(name) in (TABLE, FIGURE):
        name = name.replace(".", "%2E")
    if len(whole := name.encode()) > _MOST_BYTES:
        digest = hashlib.sha256(whole).hexdigest()[:12]
        name = f"{whole[:_MOST_BYTES].decode(errors='ignore')}~{digest}"
    return name
