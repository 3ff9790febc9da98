"""What the header of a column says: a position, a unit, or that it is no sensor."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from fem_drift.errors import InputError
from fem_drift.io.tables import cells

_METRES = {"mm": 0.001, "cm": 0.01, "m": 1.0, "km": 1000.0, "in": 0.0254, "ft": 0.3048}
_LENGTH_UNIT = rf"({'|'.join(_METRES)})(?![^\W\d_]|/)"
# The dash of T-10cm joins words, and that of T_-10cm is a sign.
_NUMBER = r"((?:(?<![^\W_])[-−])?(?:\d+(?:[.,]\d+)?|(?<!\w)\.\d+))"
_LENGTH = re.compile(rf"(?i){_NUMBER}[ _]?[(\[]?{_LENGTH_UNIT}")
_UNIT_AT_END = re.compile(rf"(?i)[ _(\[/,]+(?:in )?{_LENGTH_UNIT}[)\]]?$")
_BARE = re.compile(r"(?i)(?:(?:x|z|depth)\s*[=: _]\s*)?([-−+]?[\d.,]+(?:e[-+]?\d+)?)(?: \[.*\])?")
#: Before a length, this makes it a range or a fraction, as in 0-5cm, T_2_5cm or T2p5cm.
_DOUBTFUL_START = re.compile(r"(?:^T?|[_ ])\d+[-_]$|\dp$")
_TIME_UNITS = {
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "day": "d|days?",
    "yr": "a|y|yrs?|years?",
}
# A degree sign that was read in the wrong code page is one or two other signs.
_TEMPERATURE = re.compile(
    r"(?:[°º˚*\ufffd¡]\s?|(?i:deg(?:rees?)?)[ _.]?)([CFcf])(?![a-z])|[(\[]([CFK])[)\]]|_([CF])$"
    r"|(?i:(c)elsius|(f)ahrenheit|(k)elvin)|^([CFK])$|, ([CF]) \("
)
_HOUSEKEEPING = re.compile(
    r"(?i)bat+(?:ery|erie|_?v|\b|_)|volt|p_?temp|panel|rssi|signal|status|flag|\bqc\b|_qc|serial\b"
    r"|(?<![a-z])t?air|[(\[, ]m?V[)\] ]|_(?:std|sd|min|max|tm[xn])(?![a-z])"
)
_COUNTER = re.compile(r"(?i)(?:#|№|n°|no|nr|record|recnbr|index|row|line|scan|id)\.?(?: \[.*\])?")


class Position(NamedTuple):
    """Where a sensor is: in metres if it came with a unit."""

    value: float
    has_unit: bool


def position_in(label: str) -> Position | None:
    """The position in a header such as 0.05, "5 cm" or T_10cm."""
    lengths = list(_LENGTH.finditer(label))
    if len(lengths) == 1 and not _DOUBTFUL_START.search(label[: lengths[0].start()]):
        number = float(lengths[0][1].replace(",", ".").replace("−", "-"))
        return Position(float(in_metres(number, lengths[0][2])), True)
    bare = _BARE.fullmatch(label.strip())
    value = cells.value(bare[1].replace(",", "."), ".") if bare else None
    return None if value is None else Position(value, False)


def quantity_in(label: str) -> str:
    """A header without its position and other numbers, such as "vwc" of VWC_5cm."""
    return re.sub(r"[\W\d_]", "", _LENGTH.sub("", label)).lower()


def in_metres(lengths: float | np.ndarray, unit: str) -> np.ndarray:
    """Lengths in metres, rounded so that 35 cm is exactly the 0.35 that a user types."""
    return np.round(np.multiply(lengths, _METRES[unit.lower()]), 12)


def parse_sensors(sensors: str | Sequence[str | float]) -> list[Position]:
    """The positions that the user gave."""
    if not isinstance(sensors, str | Sequence | np.ndarray):
        sensors = [sensors]
    positions = []
    for item in sensors.split(",") if isinstance(sensors, str) else sensors:
        position = position_in(str(item)) if isinstance(item, str | Real) else None
        if position is None:
            raise InputError(
                f"--sensors: {item!r} is no position. Give numbers such as 0,0.05,0.1, or lengths "
                "such as 0cm,5cm,10cm."
            )
        positions.append(position)
    return positions


def length_unit_in(label: str) -> str | None:
    """The unit of a header such as "depth (cm)" or z_m."""
    found = _UNIT_AT_END.search(label)
    return found[1] if found else None


def without_length_unit(label: str) -> str:
    """The name in such a header."""
    return _UNIT_AT_END.sub("", label)


def time_unit_in(label: str) -> str | None:
    """The unit of a header such as "t [h]", time_s or "days"."""
    for unit, names in _TIME_UNITS.items():
        is_word = len(label) > 1 and re.fullmatch(rf"(?i){names}", label)
        if is_word or re.search(rf"(?i)\w(?:[ _,/]+|\s*[(\[])(?:{names})[)\]]?$", label):
            return unit
    return None


def temperature_unit_in(label: str, others: Sequence[str] = ()) -> str | None:
    """°C, °F or K, if a header or a cell names one.

    Args:
        others: The headers beside it. After Probe_A and Probe_B, the letter of Probe_C is no unit.
    """
    if not (found := _TEMPERATURE.search(label)):
        return None
    start, stop = found.span(found.lastindex or 0)
    sibling = re.compile(f"{re.escape(label[:start])}(?![CFK])[A-Z]{re.escape(label[stop:])}")
    if any(map(sibling.fullmatch, others)):
        return None
    letter = label[start:stop].upper()
    return letter if letter == "K" else f"°{letter}"


def is_housekeeping(label: str) -> bool:
    """Whether a column is about the logger or the air, or is a statistic beside the readings."""
    return bool(_HOUSEKEEPING.search(label))


def is_counter(label: str) -> bool:
    """Whether a header names the number of the row."""
    return bool(_COUNTER.fullmatch(label))
