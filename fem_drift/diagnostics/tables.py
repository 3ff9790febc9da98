"""Rows of the user's tables that look like faults of the logger."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

_MOST_LINES_NAMED = 5


def spikes(tables: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    """Warn of lone spikes, given the facts that the readers recorded of each file."""
    warnings = []
    for table in tables:
        if not table["spikes"]:
            continue
        first, *others = table["spikes"]
        lines = ", ".join(str(spike["line"]) for spike in others[:_MOST_LINES_NAMED])
        lines += " and more" * (len(others) > _MOST_LINES_NAMED)
        warnings.append(
            f"Spike in a table: {table['file']} line {first['line']} has {first['value']:g}, where "
            f"its neighbours have about {first['neighbours']:g}"
            + f" (see also line {lines})" * bool(others)
            + ". It was used as it stands. If it is no true reading, delete it or write NaN."
        )
    # One file may serve several keys.
    yield from dict.fromkeys(warnings)
