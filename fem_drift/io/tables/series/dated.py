"""A table of the problem file whose variable is a date."""

from pathlib import Path

import numpy as np

from fem_drift.data.samples import Origin
from fem_drift.errors import InputError
from fem_drift.io.tables.columns import Choice, Column
from fem_drift.io.tables.series import clocks, sensors
from fem_drift.io.tables.series.cleaning import without_impossible
from fem_drift.io.tables.series.headers import quantity_in
from fem_drift.io.tables.series.record import SensorRecord
from fem_drift.io.tables.series.screening import require_sound_times, with_one_rounding
from fem_drift.io.tables.series.sensors import Layout
from fem_drift.io.tables.series.sheet import Sheet, load_sheet
from fem_drift.io.tables.series.stamps import read_stamps, time_columns

#: A table with few rows may be typed by hand, with a date given twice to make a jump.
_FEWEST_IN_A_LOG = 24


def read_dated(
    path: Path,
    choice: Choice | None,
    sheet_name: str | None,
    mark: str | None,
    date_format: str | None,
) -> tuple[SensorRecord, Origin] | None:
    """The dates and values of a table, or ``None`` if its variable is a column of numbers."""
    try:
        sheet = load_sheet(path, sheet_name, mark, date_format)
    except InputError:
        return None  # the reader of plain tables has the last word
    columns = _columns(sheet, choice) if sheet.dates else None
    if columns is None:
        return None
    times, value = columns
    sheet.keep_readings(times[0], [value])
    stamps = read_stamps(sheet, times, date_format)
    (whole,) = sensors.wide_records(sheet, Layout([], [value]), stamps, [0.0])
    (record,), utc_offset, notes = clocks.on_one_clock([whole.take(~np.isnat(whole.times))])
    record = record.take(~np.isnan(record.values))
    if not len(record.times):
        raise InputError("every row has a missing value in one of the columns read.")
    is_temperature = record.unit is not None or quantity_in(value.label) == "temperature"
    (record,), impossible = without_impossible([record], is_temperature)
    if len(record.times) >= _FEWEST_IN_A_LOG:
        (record,), unset = clocks.without_unset_clock([record])
        notes += unset
        record = with_one_rounding(record)
        require_sound_times(record)
        _, firsts = np.unique(np.c_[record.times.astype(float), record.values], True, axis=0)
        record = record.take(np.sort(firsts))
    return record, Origin(
        path,
        labels=(times[0].label, value.label),
        dropped=int(np.sum(np.isnat(whole.times) | np.isnan(whole.values))),
        columns_read=tuple(map(str, [*times, value])),
        footers=sheet.footers,
        is_dated=True,
        utc_offset=utc_offset,
        notes=(*sheet.notes, *stamps.notes, *notes),
        impossible=impossible,
    )


def _columns(sheet: Sheet, choice: Choice | None) -> tuple[list[Column], Column] | None:
    if choice is None:
        values = sensors.measured_columns(sheet, [])
        return (time_columns(sheet, None), values[0]) if len(values) == 1 else None
    try:
        *times, value = sheet.find(choice, sheet.columns)
    except InputError:
        return None
    if not times or times[0] not in [*sheet.dates, *sheet.clocks]:
        return None
    return time_columns(sheet, [column.index + 1 for column in times]), value
