"""Rows of the user's tables that look like faults of the logger."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_drift.diagnostics import catalogue
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.discrete.geometry import describe_point
from fem_drift.forward.assembly import DiscreteModel

_MOST_LINES_NAMED, _MOST_GAPS_NAMED = 5, 3


def of_problems(models: Sequence[DiscreteModel]) -> list[Mapping[str, Any]]:
    """What the readers recorded of each table in the problem file, once."""
    tables = [table for model in models for table in model.problem.tables]
    return [table for k, table in enumerate(tables) if table not in tables[:k]]


def gaps(tables: Iterable[Mapping[str, Any]]) -> Iterator[Finding]:
    """Warn of a logged coefficient with a long outage."""
    for table in tables:
        if spans := [f"from {a:g} to {b:g}" for a, b in table["gaps"][:_MOST_GAPS_NAMED]]:
            yield catalogue.GAP_IN_A_TABLE(
                file=table["file"], key=table["key"], spans=" and ".join(spans)
            )


def faults(tables: Iterable[Mapping[str, Any]]) -> Iterator[Finding]:
    """Warn of stacked runs and impossible readings, given the readers' facts of each file."""
    for table in tables:
        if table.get("stacked"):
            files = " with ".join(table.get("files", [table["file"]]))
            yield catalogue.STACKED_EXPERIMENTS(file=files, evidence=table["stacked"])
        for each in table.get("impossible", ()):
            start, stop, source = each["from"], each["to"], ""
            if each["lines"]:
                lines = ", ".join(map(str, each["lines"][:_MOST_LINES_NAMED]))
                more = " and more" * (each["count"] > _MOST_LINES_NAMED)
                source = f" ({Path(each['file']).name} line {lines}{more})"
            yield catalogue.IMPOSSIBLE_READINGS(
                place=describe_point(np.array(each["position"])),
                value=each["value"],
                when=f"at {start}" if start == stop else f"and the like from {start} to {stop}",
                source=source,
                count=each["count"],
            )


def spikes(tables: Iterable[Mapping[str, Any]]) -> Iterator[Finding]:
    """Warn of lone spikes, given the facts that the readers recorded of each file."""
    findings = []
    for table in tables:
        if not table["spikes"]:
            continue
        first, *others = table["spikes"]
        lines = ", ".join(str(spike["line"]) for spike in others[:_MOST_LINES_NAMED])
        lines += " and more" * (len(others) > _MOST_LINES_NAMED)
        also = f" (see also line {lines})" * bool(others)
        findings.append(catalogue.SPIKE_IN_A_TABLE(**{"file": table["file"], **first}, others=also))
    # One file may serve several keys.
    yield from (each for k, each in enumerate(findings) if each not in findings[:k])
