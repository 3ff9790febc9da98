"""A result in a few lines."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_drift.result import Result, details_of


def summarise(result: Result, error: float | None, folder: Path) -> str:
    """The text that the command prints. Under MPI every rank must call it."""
    details = details_of(result)
    settings, facts = details.settings, [record.facts for record in details.records]
    dropped = sum(each["dropped"] for each in facts)
    samples, used = (sum(each[key] for each in facts) for key in ("samples", "independent"))
    reach = max(each["correlation_length"] for each in facts)
    is_weighted = all(each["weighted"] for each in facts)
    lines = {
        "Data": f"{samples:,} samples"
        + f" of {len(facts)} experiments" * (len(facts) > 1)
        + f", {dropped:,} more dropped as missing" * (dropped > 0)
        + f", which repeat or interpolate {used:,} readings" * (used < samples)
        + ("; each with its own σ" if is_weighted else f"; noise {result.noise:.2g}")
        + f", alike over about {reach:.0f} samples" * (reach >= 1.5),
        "Model": f"typical diffusivity {settings['diffusivity']:.3g}; "
        + f"{settings['cells']:,} P{settings['degree']} cells, "
        + (f"{settings['steps']} {settings['scheme']} steps" if settings["steps"] else "steady"),
        "Method": _method(result),
        "Drift": _drift(result),
        "Fit": f"misses the samples by {result.misfit_rms:.2g} (RMS); "
        f"features narrower than {result.resolution:.2g} do not show",
    }
    if error is not None:
        lines["Error"] = f"{error:.2g} against the true drift (relative, L2)"
    if result.assumptions["paper_model"]:
        parts = {name[0]: holds for name, holds in result.assumptions.items() if name[1] == "_"}
        held = " ".join(f"({letter})" for letter, holds in parts.items() if holds) or "none"
        lines["Theory"] = (
            f"of the paper's assumptions {held} hold; they suffice, but are not needed"
        )
    else:
        lines["Theory"] = "the paper's proof does not cover this kind of problem"
    files = [_reading(each["data"], each) for each in facts if each["data"]]
    files += [_table_reading(each) for each in details.tables]
    rows = [
        *(("Read", file) for file in files),
        *lines.items(),
        *(("WARNING", warning) for warning in result.warnings),
    ]
    wrapped = [
        textwrap.fill(
            text, 100, initial_indent=f"{name:9}", subsequent_indent=" " * 9, break_on_hyphens=False
        )
        for name, text in rows
    ]
    return "\n".join(
        [*wrapped, f"{'Figure':9}{folder / 'drift.png'}, beside drift.csv and report.json"]
    )


def _reading(file: str, facts: Mapping[str, Any]) -> str:
    """Which columns of a file were used, and which lines were not."""
    words = f"{Path(file).name}: columns {', '.join(facts['columns_read'])}"
    if footers := facts["footers"]:
        lines = f"line {footers[0]}" + f" and {len(footers) - 1} more" * (len(footers) > 1)
        words += f"; {lines} left out as a footer"
    return words


def _table_reading(facts: Mapping[str, Any]) -> str:
    dropped = f"; {facts['dropped']:,} row(s) dropped as missing" * (facts["dropped"] > 0)
    return f"{facts['key']} from {_reading(facts['file'], facts)}{dropped}"


def _method(result: Result) -> str:
    settings = details_of(result).settings
    if settings["method"] == "bayes":
        words = f"bayes, {settings['prior']} prior of weight {result.prior_weight:.2g}"
    elif result.smoothing:
        words = f"monotone, smoothing {result.smoothing:.2g}"
    else:
        words = "monotone, no smoothing"
    if result.stop_reason == "steady":
        return words + "; no iteration needed"
    words += "; converged" if result.converged else "; NOT CONVERGED"
    words += f" after {len(result.history)} iterations"
    return words + f", accelerated from {result.accelerated_from}" * bool(result.accelerated_from)


def _drift(result: Result) -> str:
    space = details_of(result).space
    drift = space.at_nodes(result.drift)
    if space.dimension > 1:
        size = np.linalg.norm(drift, axis=0)
        return f"magnitude {space.mean(size):.3g} on average, up to {space.layout.max(size):.3g}"
    words = f"mean {space.mean(drift[0]):.3g}, from {drift.min():.3g} to {drift.max():.3g}"
    if result.upper is not None:
        words += (
            f"; 95% band +/-{space.mean(space.at_nodes(result.upper)[0] - drift[0]):.2g} on average"
        )
    return words + "; positive is towards larger x"
