"""What the user said of a file."""

from collections.abc import Sequence
from typing import NamedTuple

from fem_drift.data.window import Window
from fem_drift.errors import require_choice
from fem_drift.io.tables.columns import Choice

_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


class Request(NamedTuple):
    """The arguments of ``read_samples``, and what the table is for.

    Attributes:
        may_be_typed: Whether it may be a few rows typed by hand, rather than measurements.
        may_be_dated: Whether its variable may be a date, which is read as seconds since 1970 on
            the clock of its first row.
    """

    columns: Choice | None
    dimension: int | None
    decimal: str | None = None
    sheet: str | None = None
    time: Choice | int | None = None
    sensors: str | Sequence[str | float] | None = None
    date_format: str | None = None
    window: Window | None = None
    may_be_typed: bool = False
    may_be_dated: bool = False

    @property
    def mark(self) -> str | None:
        """The decimal mark, if it was given."""
        if self.decimal is not None:
            require_choice("decimal mark", self.decimal, _DECIMALS)
        return _DECIMALS.get(self.decimal or "")
