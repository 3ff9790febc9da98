"""What the header of a column says: a position, a unit, or that it is no sensor."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_drift.errors import InputError
from fem_drift.io.tables import cells
from fem_drift.io.tables.columns import listed

_METRES = {
    **{"mm": 0.001, "cm": 0.01, "m": 1.0, "km": 1000.0},
    **dict.fromkeys(["inches", "inch", "in", '"', "''", "″", "”"], 0.0254),
    **dict.fromkeys(["feet", "foot", "ft", "'", "′"], 0.3048),
}
# In "probe 2 in sand", "in" is no unit.
_LENGTH_UNIT = rf"(?!in (?!de|bel|bgs)[a-z]{{3}})({'|'.join(_METRES)})(?![^\W\d_]|/)"
# The dash of T-10cm joins words, and that of T_-10cm is a sign.
_NUMBER = r"((?:(?<![^\W_])[-−])?(?:\d+(?:[.,]\d+)?|(?<!\w)\.\d+))"
_LENGTH = re.compile(rf"(?i){_NUMBER}[ _]?[(\[]?{_LENGTH_UNIT}")
_UNIT_AT_END = re.compile(rf"(?i)[ _(\[/,]+(?:in )?{_LENGTH_UNIT}[)\]]?$")
_BARE = re.compile(r"(?i)(?:(?:x|z|depth)\s*[=: _]\s*)?([-−+]?[\d.,]+(?:e[-+]?\d+)?)(?: \[.*\])?")
#: Before a length, this makes it a range or a fraction, as in 0-5cm, 1/2 in, T_2_5cm or T2p5cm.
_DOUBTFUL_START = re.compile(
    r"(?:^T?|[_ (\[])-?\d{1,4}(?:[.,]\d+)?(?:_| ?[-−] ?)$"
    r"|\d(?:p|[ _]?(?:[–—/~…]|\.\.|to|bis|à|a)[ _]?)$"
)
_NUMBERED_PROBE = re.compile(r"(?i)\b(?:probe|sensor|port|ch|channel|logger) \d+ - ")
_BARE_RANGE = re.compile(r"[\d.,]+ ?(?:[-–—]|to) ?[\d.,]+(?: \[.*\])?")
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
#: The parameter codes of the U.S. Geological Survey for the temperature of water.
_USGS_UNITS = {"00010": "°C", "00011": "°F"}
_HOUSEKEEPING = re.compile(
    r"(?i)bat+(?:ery|erie|_?v|\b|_)|volt|panel|rssi|signal|status|flags?(?![a-z])|\bqc\b|_qc"
    r"|(?<![a-z])(?:p_?temp|t?air)|[(\[, ]m?V[)\] ]|_(?:std|sd|min|max|tm[xn])(?![a-z])"
    r"|time.of.m(?:ax|in)|^(?:ms|(?:serial|site|station|logger)(?:[ _]?(?:no|nr|id|number))?)\.?$"
)
#: What probes log beside the quantity that is carried, or in its place.
_QUANTITIES = {
    "moisture": r"vwc|swc|sm|wc|theta|(?:soil)?moist\w*|water.content|\w*feuchte|humedad|m[3³]/m",
    "humidity": r"rh|humid\w*",
    "electrical conductivity": r"ec|(?:sp)?cond(?:uctivity)?|[µμumd]s/c?m",
    "pressure": r"press\w*|\w*druck|^level|water.?level|head|dh|[kh]pa|mbar|psi|potential|suction",
    "oxygen": r"o2|oxygen",
    "light": r"lux|light",
    "temperature": r"t|\w*temp\w*",
}
_COUNTER = re.compile(r"(?i)(?:#|№|n°|no|nr|record|recnbr|index|row|line|scan|id)\.?(?: \[.*\])?")


class Position(NamedTuple):
    """Where a sensor is: in metres if it came with a unit."""

    value: float
    has_unit: bool


def position_in(label: str) -> Position | None:
    """Find the position in a header such as 0.05, "5 cm" or T_10cm."""
    lengths = list(_LENGTH.finditer(label))
    if len(lengths) == 1 and not has_unclear_position(label):
        number = float(lengths[0][1].replace(",", ".").replace("−", "-"))
        return Position(float(in_metres(number, lengths[0][2])), True)
    bare = _BARE.fullmatch(label.strip())
    value = cells.value(bare[1].replace(",", "."), ".") if bare else None
    return None if value is None else Position(value, False)


def has_unclear_position(label: str) -> bool:
    """Tell whether a header has lengths that give no one position, as in "4-6 cm" or "1/2 in"."""
    label = _NUMBERED_PROBE.sub("", label)
    lengths = list(_LENGTH.finditer(label))
    if len(lengths) != 1:
        return bool(lengths or _BARE_RANGE.fullmatch(label))
    return bool(_DOUBTFUL_START.search(label[: lengths[0].end(1)].rstrip("0123456789.,")))


def name_in(label: str) -> str:
    """Strip a header of its position and other numbers, which leaves "vwc" of VWC_5cm."""
    return re.sub(r"[\W\d_]", "", _LENGTH.sub("", label)).lower()


def quantity_in(label: str) -> str | None:
    """Name the quantity that a header speaks of, if it is a usual one."""
    if temperature_unit_in(label) in ("°C", "°F") and "_" not in label[-2:]:
        return "temperature"
    for quantity, words in _QUANTITIES.items():
        if re.search(rf"(?i)(?<![^\W\d_])(?:{words})(?![^\W\d_])", label):
            return quantity
    return None


def in_metres(lengths: float | np.ndarray, unit: str) -> np.ndarray:
    """Convert lengths to metres, rounded so that 35 cm is exactly the 0.35 that a user types."""
    return np.round(np.multiply(lengths, _METRES[unit.lower()]), 12)


def parse_sensors(sensors: str | Sequence[str | float]) -> list[Position]:
    """Read the positions that the user gave."""
    positions = []
    for item in listed(sensors):
        if (position := position_in(item)) is None:
            raise InputError(
                f"--sensors: {item!r} is no position. Give numbers such as 0,0.05,0.1, or lengths "
                "such as 0cm,5cm,10cm."
            )
        positions.append(position)
    return positions


def length_unit_in(label: str) -> str | None:
    """Find the unit of a header such as "depth (cm)" or z_m."""
    found = _UNIT_AT_END.search(label)
    return found[1] if found else None


def without_length_unit(label: str) -> str:
    """Strip the unit from a header such as "depth (cm)"."""
    return _UNIT_AT_END.sub("", label)


def time_unit_in(label: str) -> str | None:
    """Find the unit of a header such as "t [h]", time_s or "days"."""
    for unit, names in _TIME_UNITS.items():
        is_word = len(label) > 1 and re.fullmatch(rf"(?i){names}", label)
        if is_word or re.search(rf"(?i)\w(?:[ _,/]+|\s*[(\[])(?:{names})[)\]]?$", label):
            return unit
    return None


def temperature_unit_in(label: str, others: Sequence[str] = ()) -> str | None:
    """Find °C, °F or K in a header or a cell, if it names one.

    Args:
        label: The header or the cell.
        others: The headers beside it. After Probe_A and Probe_B, the letter of Probe_C is no unit.
    """
    if coded := re.fullmatch(r"\d+_(\d{5})(?:_\d{5})?", label):
        return _USGS_UNITS.get(coded[1])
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
