"""The readings of one sensor in one file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.discrete.geometry import describe_point


@dataclass(frozen=True)
class SensorRecord:
    """Readings in the order of their file. Scattered readings share a record.

    Attributes:
        column: The number and header of the values' column.
        points: Of shape (n, dimension).
        values: NaN where a reading is missing.
        offsets: Each date's offset from UTC, if the file states it.
        unit: °C, °F or K, if the file states it.
        unread: The cells of the other columns, which may label runs.
    """

    path: Path
    column: str
    times: np.ndarray
    points: Floats
    values: Floats
    lines: Indices
    offsets: np.ndarray | None = None
    sigma: Floats | None = None
    unit: str | None = None
    is_scattered: bool = False
    unread: Mapping[str, np.ndarray] = field(default_factory=dict)

    def take(self, rows: Indices | Mask) -> "SensorRecord":
        """Keep some of these readings."""
        arrays = {name: a[rows] for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        unread = {column: cells[rows] for column, cells in self.unread.items()}
        return replace(self, unread=unread, **arrays)  # type: ignore[arg-type]

    @property
    def is_dated(self) -> bool:
        """Whether the times are dates."""
        return self.times.dtype.kind == "M"

    @property
    def name(self) -> str:
        """The sensor, as the subject of a sentence."""
        return f"The sensor at {describe_point(self.points[0])} ({self.path.name})"
