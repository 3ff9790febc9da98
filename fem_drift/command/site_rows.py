"""What sites.csv says of each site of a campaign."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from fem_drift.results.result import Result, details_of

#: A site's cells by their column. They are plain numbers and text, so that no result is kept alive.
SiteRow: TypeAlias = dict[str, Any]

_FIRST = ("site", "status", "mean", "mean_lower", "mean_upper", "unit")
_LAST = ("warnings", "message", "folder")


def row_of(site: str, folder: str, result: Result) -> SiteRow:
    """Sum up a site's result. In 2-D and 3-D the mean is that of the drift's magnitude."""
    details = details_of(result)
    space, facts = details.drift_space, details.records[0].facts
    drift = space.at_nodes(result.drift)
    plain = space.mean(drift[0] if space.dimension == 1 else np.linalg.norm(drift, axis=0))
    row: SiteRow = {"site": site, "status": "done" if result.converged else "not converged"}
    row |= _cells("mean", result.mean_drift or {"value": plain}) | {"unit": details.drift_unit}
    if result.factor:
        row |= _cells("factor", result.factor) | {"factor_unit": result.factor_unit}
    for name, interval in result.unknowns.items():
        row |= _cells(f"unknown_{name}", interval)
    if span := facts.get("span"):
        dates = details.calendar and details.calendar.dates(np.array(span)).astype(str).tolist()
        row["from"], row["to"] = dates or span
    row |= {"samples": int(facts["samples"]), "misfit_rms": result.misfit_rms}
    kinds = dict.fromkeys(finding.kind.name for finding in details.findings)
    return row | {"warnings": "; ".join(kinds), "message": "", "folder": folder}


def _cells(name: str, interval: Mapping[str, float]) -> SiteRow:
    return {name if key == "value" else f"{name}_{key}": float(x) for key, x in interval.items()}


def columns_of(rows: Sequence[SiteRow]) -> dict[str, list[Any]]:
    """Turn rows into columns, with ``None`` where a site has no such cell."""
    others = [name for row in rows for name in row if name not in _LAST]
    return {name: [row.get(name) for row in rows] for name in (*_FIRST, *others, *_LAST)}


def describe(row: SiteRow) -> str:
    """Word a site's outcome in one line."""
    parts = [] if row["status"] == "done" else [row["status"]]
    for name, unit in ("mean", "unit"), ("factor", "factor_unit"):
        if name in row:
            upper = row.get(f"{name}_upper")
            reach = "" if upper is None else f" +/- {upper - row[name]:.2g}"
            parts.append(f"{name} {row[name]:.3g}{reach} {row[unit] or ''}".rstrip())
    if row.get("warnings"):
        parts.append(f"WARNING {row['warnings']}")
    site = "".join(sign if sign.isprintable() else " " for sign in row["site"])
    return f"{site}: {'; '.join(parts)}"
