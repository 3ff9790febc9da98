"""Time zones as loggers name them: by an offset, an abbreviation or a place."""

import re
from collections.abc import Collection
from datetime import timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from fem_drift.errors import InputError

_NORTH_AMERICA = {
    **{"NDT": -2.5, "ADT": -3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6},
    **{"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
}
#: Hours ahead of UTC.
_HOURS = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "IDT": 3, "JST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, **_NORTH_AMERICA},
}
#: Each of these names several zones. It has these hours beside one of these other names.
_HOURS_BESIDE: dict[str, tuple[float, Collection[str]]] = {
    "CST": (-6, _NORTH_AMERICA),
    "AST": (-4, _NORTH_AMERICA),
    "NST": (-3.5, _NORTH_AMERICA),
    "BST": (1, ("GMT", "UTC")),
    "IST": (2, ("IDT",)),
}
_OFFSET = r"([-+−])\s?(\d{1,2})(?::?([0-5]\d))?(?!\d)"
_MOST_HOURS_FROM_UTC = 14
_ABBREVIATION = "|".join(name for name in [*_HOURS, *_HOURS_BESIDE] if len(name) > 2)
_PLACE = r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)/[\w/-]+"
#: From the most to the least precise.
_NAMES = (
    rf"(?i)(?:UTC|GMT)\s?{_OFFSET}",
    _PLACE,
    rf"(?<![A-Z])(?:{_ABBREVIATION})(?:/[A-Z]+)?(?![A-Z])",
    r"(?<=[(\[])[A-Z]{2,4}T(?=[)\]])",
)


def name_in(header: str) -> str | None:
    """Find the zone that a header such as "Date Time, GMT+01:00" or "Date (CST)" names."""
    return next((found[0] for name in _NAMES if (found := re.search(name, header))), None)


def offset_of(name: str, beside: Collection[str] = ()) -> timedelta | None:
    """Give a zone's offset from UTC. GMT+1 is ahead, as loggers mean it.

    Args:
        name: An offset or an abbreviation.
        beside: The other zones of the same data, which tell Chicago's CST from China's.

    Returns:
        ``None`` if the name does not settle the offset.
    """
    if found := re.search(_OFFSET, name):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        if int(found[2]) > _MOST_HOURS_FROM_UTC:
            return None
        return offset if found[1] == "+" else -offset
    name = name.strip("()")
    hours, neighbours = _HOURS_BESIDE.get(name, (0, ()))
    if any(other.strip("()") in neighbours for other in beside):
        return timedelta(hours=hours)
    return timedelta(hours=_HOURS[name]) if name in _HOURS else None


def offsets_at(times: np.ndarray, name: str, beside: Collection[str] = ()) -> np.ndarray | None:
    """Give the offset from UTC of each date on a zone's clock.

    Args:
        times: The dates in the order of their file, which settles the hour that autumn repeats.
        name: An offset, an abbreviation, or a place such as Europe/Prague.
        beside: The other zones of the same data.

    Returns:
        ``None`` if the name does not settle the offsets.

    Raises:
        InputError: If the system knows no such place.
    """
    if not re.fullmatch(_PLACE, name):
        offset = offset_of(name, beside)
        return None if offset is None else np.full(len(times), offset, "timedelta64[us]")
    try:
        zone = ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"the time zone {name} is unknown. Write it like UTC+01:00.") from None
    given = np.flatnonzero(~np.isnat(times))
    given = given[::-1] if times[given[0]] > times[given[-1]] else given
    walls = times[given]
    # On its second pass through an hour, the clock shows a time more often than it usually does.
    _, which, counts = np.unique(walls, return_inverse=True, return_counts=True)
    order = np.argsort(which, kind="stable")
    earlier = np.empty(len(walls), dtype=int)
    earlier[order] = np.arange(len(walls)) - np.repeat(np.cumsum(counts) - counts, counts)
    is_second = earlier >= np.median(counts)
    offsets = np.zeros(len(times), "timedelta64[us]")
    offsets[given] = [
        zone.utcoffset(wall.replace(fold=fold))
        for wall, fold in zip(walls.tolist(), is_second.tolist())
    ]
    return offsets
