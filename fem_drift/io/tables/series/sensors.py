"""Which columns are sensors, and where each reading was taken."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data.impossible import to_celsius
from fem_drift.data.missing import USUAL_CODES, MissingValues
from fem_drift.errors import InputError
from fem_drift.io.tables.columns import Choice, Column, choose, dimension_of, is_position, is_time
from fem_drift.io.tables.series import headers
from fem_drift.io.tables.series.calendar import Stamps
from fem_drift.io.tables.series.headers import Position
from fem_drift.io.tables.series.record import SensorRecord
from fem_drift.io.tables.series.sheet import Sheet

#: With more positions, a long table holds scattered readings and no sensors to check one by one.
_MOST_SENSORS = 1000
#: With two sensors or more, a long table has at most this share of distinct times in its rows.
_MOST_DISTINCT_TIMES = 0.6


class Layout(NamedTuple):
    """The columns to read from a sheet.

    Attributes:
        coordinates: Those of a long table. A wide one has none.
        values: One for each sensor of a wide table. In a long one, the value and perhaps σ.
        left_out: Other columns of numbers that could have been sensors.
    """

    coordinates: list[Column]
    values: list[Column]
    left_out: Sequence[Column] = ()


def measured_columns(sheet: Sheet, times: Sequence[Column]) -> list[Column]:
    """List the columns of numbers besides the time and counters, and those of dead sensors."""

    def is_counter(column: Column) -> bool:
        label = column.label
        is_named = is_position(label) or is_time(label) or headers.position_in(label)
        return headers.is_counter(label) or (not is_named and sheet.counts_rows(column))

    def is_dead(column: Column) -> bool:
        if column in sheet.numbers or not sheet.is_blank(column):
            return False
        is_like_others = _stem(column.label) in {_stem(each.label) for each in live} - {""}
        is_marked = any(sheet.cells_of(column))
        return is_like_others or is_marked or headers.position_in(column.label) is not None

    live = [column for column in sheet.numbers if column not in times and not is_counter(column)]
    return [column for column in sheet.columns if column in live or is_dead(column)]


def _stem(label: str) -> str:
    return re.split(r"[\d(\[]", label)[0].strip(" _")


def _unit_of(column: Column, among: Sequence[Column]) -> str | None:
    return headers.temperature_unit_in(column.label, [each.label for each in among])


def _is_placed(column: Column) -> bool:
    return bool(headers.position_in(column.label)) or headers.has_unclear_position(column.label)


def side_by_side(sheet: Sheet) -> list[Sheet]:
    """Split a table in which each sensor, or each like group, follows its own column of dates."""
    blocks = sheet.blocks()
    if len(blocks) < 2 or sheet.dates[:1] != blocks[0].dates:
        return [sheet]
    counts = {len(measured_columns(block, [])) for block in blocks}
    is_whole = sum(counts) * len(blocks) == len(measured_columns(sheet, []))
    return blocks if len(counts) == 1 and 0 not in counts and is_whole else [sheet]


def find_layout(
    sheet: Sheet,
    times: Sequence[Column],
    choice: Choice | None,
    dimension: int | None,
    has_sensors: bool,
) -> Layout:
    """Tell a wide table from a long one, and choose its columns."""
    measured = measured_columns(sheet, times)
    if has_sensors and any(
        is_position(c.label) and not headers.position_in(c.label) for c in measured
    ):
        _require_a_row_for_each_time(sheet, times)
    if choice is not None:
        others = [c for c in sheet.columns if c in measured or c in sheet.numbers]
        chosen = sheet.find(choice, [column for column in others if column not in times])
        if len(set(chosen)) < len(chosen):
            raise InputError("--columns names a column twice. Name each once.")
        if has_sensors or all(map(_is_placed, chosen)):
            return Layout([], chosen)
        # Readings that were taken for positions would give a wrong answer in silence.
        if len(chosen) < 2 or _seem_to_be_sensors(chosen):
            raise _no_positions(chosen)
        return _long(chosen, [column.index + 1 for column in chosen], dimension)
    placed = list(filter(_is_placed, measured))
    if not placed and not has_sensors and any(is_position(c.label) for c in measured):
        ordered = sorted(measured, key=lambda column: not is_position(column.label))
        return _long(ordered, None, dimension)
    sensors = [c for c in measured if not headers.is_housekeeping(c.label)] or measured
    sensors = [c for c in sensors if c in placed or not is_position(c.label)]
    thermometers = [column for column in sensors if _unit_of(column, measured)]
    if thermometers:
        sensors = [c for c in sensors if c in thermometers or c in placed]
    if not has_sensors:
        sensors = [column for column in sensors if column in placed] or sensors
    if not sensors:
        raise InputError("found no column of readings beside the time. Check the file.")
    _require_one_quantity([column for column in sensors if column in placed])
    return Layout([], sensors, [column for column in measured if column not in sensors])


def _require_a_row_for_each_time(sheet: Sheet, times: Sequence[Column]) -> None:
    if len(set(zip(*map(sheet.cells_of, times)))) <= _MOST_DISTINCT_TIMES * len(sheet.rows):
        raise InputError(
            "each row is one reading, with its own position. Leave out --sensors, and name the "
            "position and the value with --columns."
        )


def _require_one_quantity(placed: list[Column]) -> None:
    """Refuse columns such as VWC_5cm beside T_10cm, or two names at one position."""
    first_at: dict[Position | None, Column] = {}
    for column in placed:
        position = headers.position_in(column.label)
        other = first_at.setdefault(position, column)
        if position and headers.name_in(other.label) != headers.name_in(column.label):
            raise _different_quantities(other, column)
    quantities = {headers.quantity_in(column.label): column for column in placed}
    if len(quantities) > 1 and quantities.keys() != {None, "temperature"}:
        odd = next(name for name in quantities if name not in (None, "temperature"))
        column = quantities.pop(odd)
        raise _different_quantities(quantities.popitem()[1], column)


def require_like_readings(columns: Sequence[Column], records: Sequence[SensorRecord]) -> None:
    """Refuse a column that is unlike all the others both in its name and in its readings."""
    names = [headers.name_in(column.label) for column in columns]
    usual = max(names, key=names.count)
    alike = np.concatenate([each.values for each, name in zip(records, names) if name == usual])
    if names.count(usual) < 2 or np.isnan(alike).all():
        return
    low, high = np.nanquantile(alike, [0.05, 0.95])
    for column, name, record in zip(columns, names, records):
        is_named_alike = name == usual or headers.quantity_in(column.label) == "temperature"
        # The stream or the inlet may well be named and read unlike the rest.
        if is_named_alike or not record.points.any() or np.isnan(record.values).all():
            continue
        if np.nanmin(record.values) > 2 * high - low or np.nanmax(record.values) < 2 * low - high:
            raise _different_quantities(columns[names.index(usual)], column)


def _different_quantities(one: Column, other: Column) -> InputError:
    return InputError(
        f"columns {one} and {other} seem to hold different quantities. Name the sensors to read "
        "with --columns."
    )


def _seem_to_be_sensors(columns: list[Column]) -> bool:
    first, second = (column.label for column in columns[:2])
    is_alike = _stem(first) == _stem(second) != "" and not is_position(_stem(first))
    return is_alike or _unit_of(columns[0], columns) is not None


def _long(columns: list[Column], choice: Choice | None, dimension: int | None) -> Layout:
    chosen = choose(columns, choice, dimension)
    count = dimension or dimension_of(chosen)
    return Layout(chosen[:count], chosen[count:])


def _no_positions(columns: Sequence[Column]) -> InputError:
    return InputError(
        f"the headers do not say where these sensors are: {', '.join(map(str, columns))}. Give a "
        "position for each, as in --sensors 0,0.05,0.1. If each row is one reading, name its "
        "position and value with --columns."
    )


def positions_in_headers(layout: Layout) -> list[Position]:
    """Find where the headers put the sensors of a wide table."""
    if unclear := [c for c in layout.values if headers.has_unclear_position(c.label)]:
        raise InputError(
            f"the header of column {unclear[0]} gives no one position, but a range or a fraction. "
            f"Give one for each of {', '.join(map(str, layout.values))}, as in --sensors "
            "0cm,5cm,10cm. For a range, take its middle."
        )
    positions = [headers.position_in(column.label) for column in layout.values]
    if None in positions:
        raise _no_positions(layout.values)
    return [position for position in positions if position is not None]


def headers_contradict(layout: Layout, positions: Sequence[float]) -> bool:
    """Whether a header gives another position. A plain whole number may only count channels."""
    stated = [headers.position_in(column.label) for column in layout.values]
    pairs = [(each, x) for each, x in zip(stated, positions) if each]
    are_positions = any(each.has_unit or each.value % 1 for each, _ in pairs)
    return are_positions and any(each.value != x for each, x in pairs)


def wide_records(
    sheet: Sheet, layout: Layout, stamps: Stamps, positions: Sequence[float]
) -> list[SensorRecord]:
    """Make a record of each column of readings."""
    records, unread = [], sheet.labels_beside(layout.values)
    for column, values, position in zip(layout.values, sheet.read(layout.values), positions):
        points = np.full((len(values), 1), position)
        order = np.arange(len(values), dtype=float)
        values[MissingValues([order, values], 1, sheet.codes).among([order, values])] = np.nan
        # A code is told from its neighbours, of which a sensor that never worked has none.
        if np.isin(values[~np.isnan(values)], USUAL_CODES).all():
            values[:] = np.nan
        records.append(replace(_record(sheet, column, stamps, points, values), unread=unread))
    return records


def long_records(sheet: Sheet, layout: Layout, stamps: Stamps) -> list[SensorRecord]:
    """Make a record of each position. Those with a unit in their header come in metres."""
    table, count = sheet.read([*layout.coordinates, *layout.values]), len(layout.coordinates)
    is_missing = MissingValues(table, count, sheet.codes).among(table)
    units = [headers.length_unit_in(column.label) for column in layout.coordinates]
    if any(units) and not all(units):
        raise InputError("only some of the coordinates have a unit. Give all one, or none.")
    points = np.column_stack([headers.in_metres(x, u) if u else x for x, u in zip(table, units)])
    table[count][is_missing] = np.nan
    whole = replace(
        _record(sheet, layout.values[0], stamps, points, table[count]),
        sigma=table[count + 1] if len(layout.values) > 1 else None,
        unread=sheet.labels_beside([*layout.coordinates, *layout.values]),
    )
    places, which = np.unique(np.nan_to_num(points, nan=np.inf), axis=0, return_inverse=True)
    if len(places) > _MOST_SENSORS:
        return [replace(whole, is_scattered=True)]
    order = np.argsort(which.ravel(), kind="stable")
    return list(map(whole.take, np.split(order, np.cumsum(np.bincount(which.ravel()))[:-1])))


def _record(
    sheet: Sheet, column: Column, stamps: Stamps, points: Floats, values: Floats
) -> SensorRecord:
    unit = _unit_of(column, sheet.numbers)
    if unit is None and (unit_column := sheet.unit_column()):
        texts = np.array(sheet.cells_of(unit_column), dtype=str)
        units = {text: headers.temperature_unit_in(text.upper()) for text in np.unique(texts)}
        known = set(filter(None, units.values()))
        unit = known.pop() if len(known) == 1 else "°C"
        for text, each in units.items():
            if each not in (None, unit):
                values[texts == text] = to_celsius(values[texts == text], each)
    readings = stamps.times, points, values, sheet.lines, stamps.offsets
    return SensorRecord(sheet.path, str(column), *readings, unit=unit or sheet.unit)


def in_one_unit(records: list[SensorRecord]) -> tuple[list[SensorRecord], str | None, list[str]]:
    """Convert temperatures to °C if their units differ, and give the unit and what was done."""
    units = {record.unit for record in records if record.unit}
    if len(units) > 1:
        converted = " and ".join(sorted(units - {"°C"}))
        note = f"The readings in {converted} were converted to °C."
        return list(map(_in_celsius, records)), "°C", [note]
    unit = next(iter(units), None)
    live = [record for record in records if not np.isnan(record.values).all()]
    stated = [np.nanmedian(record.values) for record in live if record.unit]
    for record in live if stated and unit != "°C" else ():
        own, level = np.nanmedian(record.values), np.median(stated)
        if not record.unit and abs(own - to_celsius(level, unit)) < abs(own - level):
            raise InputError(
                f"{record.path}: column {record.column} states no unit and reads about {own:.3g}, "
                f"but others are in {unit}. Add its unit to its header, as in T (°C)."
            )
    return records, unit, []


def _in_celsius(record: SensorRecord) -> SensorRecord:
    sigma = record.sigma / 1.8 if record.sigma is not None and record.unit == "°F" else record.sigma
    return replace(record, values=to_celsius(record.values, record.unit), sigma=sigma, unit="°C")
