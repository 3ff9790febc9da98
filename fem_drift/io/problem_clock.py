"""From the dates in a problem file's tables to the problem's time."""

from dataclasses import dataclass
from datetime import UTC, datetime

from fem_drift._typing import Floats
from fem_drift.data.samples import Origin
from fem_drift.problem.units import Units


@dataclass(frozen=True)
class Clock:
    """Takes seconds since 1970, on a table's own clock, to the time since the start.

    Attributes:
        start: ``None`` until a series gives it. A table then counts from its own first date.
        unit: The seconds in the unit of time.
    """

    start: datetime | None
    unit: float

    def __call__(self, seconds: Floats, table: Origin) -> Floats:
        if self.start is None:
            return (seconds - seconds.min()) / self.unit
        zero, offset = self.start.replace(tzinfo=UTC), self.start.utcoffset()
        if offset is not None and table.utc_offset is not None:  # or else both read one clock
            zero += table.utc_offset - offset
        return (seconds - zero.timestamp()) / self.unit


def clock_for(start: datetime | None, units: Units | None, awaits_series: bool) -> Clock | None:
    """Return the problem's clock, if it has or may yet get a date for time zero."""
    if units is None or units.seconds is None or (start is None and not awaits_series):
        return None
    return Clock(start, units.seconds)
