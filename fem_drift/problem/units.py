"""The units of length and time in which a problem is stated."""

from dataclasses import dataclass

from fem_drift.errors import require_choice

METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "ft": 0.3048}
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "day": 86_400.0, "yr": 365.25 * 86_400}


@dataclass(frozen=True)
class Units:
    """The names of the units. Either may be left unsaid."""

    length: str | None = None
    time: str | None = None

    def __post_init__(self) -> None:
        if self.length is not None:
            require_choice("unit of length", self.length, METRES)
        if self.time is not None:
            require_choice("unit of time", self.time, SECONDS)

    @property
    def metres(self) -> float | None:
        """The size of the unit of length."""
        return None if self.length is None else METRES[self.length]

    @property
    def seconds(self) -> float | None:
        """The size of the unit of time."""
        return None if self.time is None else SECONDS[self.time]
