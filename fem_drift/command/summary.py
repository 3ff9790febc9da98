"""A result in a few lines."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_drift.data.times import describe_time
from fem_drift.discrete.places import position
from fem_drift.problem.units import METRES, SECONDS
from fem_drift.results.result import Details, Result, details_of

_LEFT_OUT = (
    "frame {frame}, when left out, is predicted to {error:.2g} (RMS); without a flow, to "
    "{error_without_flow:.2g}"
)


def summarise(result: Result, error: float | None, folder: Path) -> str:
    """Return the text that the command prints. Under MPI every rank must call it."""
    details = details_of(result)
    settings, facts = details.settings, [record.facts for record in details.records]
    dropped = sum(each["dropped"] for each in facts)
    samples, used = (sum(each[key] for each in facts) for key in ("samples", "independent"))
    reach = max(each["correlation_length"] for each in facts)
    outliers = sum(len(each["outliers"]) for each in facts)
    is_weighted = all(each["weighted"] for each in facts)
    lines = {
        "Data": f"{samples:,} samples"
        + _of_series(details)
        + f" of {len(facts)} experiments" * (len(facts) > 1)
        + f", {dropped:,} more dropped as missing" * (dropped > 0)
        + "".join(
            f", {count:,} more outside the {name}"
            for name in ("window", "domain")
            if (count := sum(each.get(f"outside_{name}", 0) for each in facts))
        )
        + f", {outliers:,} more set aside as outliers (see report.json)" * (outliers > 0)
        + f", which repeat or interpolate {used:,} readings" * (used < samples)
        + ("; each with its own σ" if is_weighted else f"; noise {result.noise:.2g}")
        + f", alike over about {reach:.0f} samples" * (reach >= 1.5),
        "Model": f"typical diffusivity {settings['diffusivity']:.3g}; "
        + f"{settings['cells']:,} P{settings['degree']} cells, "
        + (f"{settings['steps']} {settings['scheme']} steps" if settings["steps"] else "steady"),
        "Method": _method(result),
        "Flux" if details.is_heat else "Drift": _drift(result),
        **({"Factor": _factor(result)} if result.factor else {}),
        **({"Jumps": _jumps(result)} if settings.get("prior") == "blocky" else {}),
        **({"Unknowns": _unknowns(result)} if result.unknowns else {}),
        **({"Sensors": words} if (words := _sensors(result)) else {}),
        "Fit": f"misses the samples by {result.misfit_rms:.2g} (RMS)" + _resolution(result),
    }
    if left_out := [each["left_out"] for each in facts if each.get("left_out")]:
        lines["Check"] = ". ".join(_LEFT_OUT.format(**each) for each in left_out)
    if error is not None:
        lines["Error"] = f"{error:.2g} against the true drift (relative, L2)"
    if result.assumptions["paper_model"]:
        parts = {name[0]: holds for name, holds in result.assumptions.items() if name[1] == "_"}
        held = ", ".join(letter for letter, holds in parts.items() if holds) or "none"
        lines["Theory"] = f"of the paper's sufficient conditions (Assumption 1), these hold: {held}"
    elif not details.records[0].has_times:
        lines["Theory"] = "the paper's proof does not cover this kind of problem"
    files = [_reading(each["data"], each) for each in facts if each["data"]]
    files += [_table_reading(each) for each in details.tables]
    rows = [
        *(("Read", file) for file in files),
        *(("Note", note) for each in facts for note in each.get("notes", ())),
        *lines.items(),
        *_extra_tables(details),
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
    """Say which columns of a file were used, and which lines were not."""
    names = ", ".join(Path(each).name for each in facts.get("files", [file]))
    if "pixels" in facts:
        first, *others = (Path(each).name for each in facts.get("files", [file]))
        names = f"{first} to {others[-1]}" if others else first
        return f"{names}: {' x '.join(map(str, facts['pixels']))} pixels"
    words = f"{names}: columns {', '.join(facts['columns_read'])}"
    if footers := facts["footers"]:
        lines = f"line {footers[0]}" + f" and {len(footers) - 1} more" * (len(footers) > 1)
        words += f"; {lines} left out as a footer"
    return words


def _table_reading(facts: Mapping[str, Any]) -> str:
    dropped = f"; {facts['dropped']:,} row(s) dropped as missing" * (facts["dropped"] > 0)
    return f"{facts['key']} from {_reading(facts['file'], facts)}{dropped}"


def _extra_tables(details: Details) -> Iterator[tuple[str, str]]:
    """Yield a line for each table that was asked for, with what is missing from it."""
    if table := details.extras.get("totals"):
        facts = table.facts
        words = f"{facts['periods']} {facts['period']}(s) in totals.csv"
        words += f", in {details.length_unit}" * bool(details.length_unit)
        words += f"; {len(facts['part'])} only in part" * bool(facts["part"])
        yield "Totals", words + f"; {len(facts['gap'])} with a gap" * bool(facts["gap"])
    if table := details.extras.get("classical"):
        medians = (
            f"{name} {each['median']:.3g}" if each["answers"] else f"{name} none"
            for name, each in table.facts.items()
        )
        words = f"medians in classical.csv: {', '.join(medians)}"
        reasons = Counter(filter(None, table.columns["reason"].tolist())).most_common()
        rows = len(table.columns["reason"])
        yield "Compare", words + "".join(f"; in {n} of {rows} rows {why}" for why, n in reasons)


def _method(result: Result) -> str:
    settings = details_of(result).settings
    if settings.get("varies") == "none":
        words = "bayes, one constant" + " factor" * bool(result.factor)
    elif settings["method"] == "bayes":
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


def _of_series(details: Details) -> str:
    if not (facts := [record.facts for record in details.records if record.is_series]):
        return ""
    span = np.sort([each["span"] for each in facts], axis=None)[[0, -1]]
    first, last = map(describe_time, details.calendar.dates(span) if details.calendar else span)
    kind = "frames" if "frames" in facts[0] else "sensors"
    return f" of {sum(len(each[kind]) for each in facts)} {kind} from {first} to {last}"


def _jumps(result: Result) -> str:
    space, parts = details_of(result).space, []
    for jump in result.jumps:
        x, lower, upper = (position(space, jump[key]) for key in ("position", "lower", "upper"))
        parts.append(f"{jump['size']:+.3g} at x = {x} ({lower} to {upper})")
    return "; ".join(parts) or "none that the data call for"


def _factor(result: Result) -> str:
    details, factor = details_of(result), result.factor
    assert factor is not None and details.along is not None
    words = "mean " * (details.settings["varies"] != "none")
    words += f"{factor['value']:.3g} +/- {factor['upper'] - factor['value']:.2g}"
    words += f" {result.factor_unit}" * bool(result.factor_unit) + " (95%)"
    if (outline := details.factor_outline) is not None:
        words += f", from {outline[1].min():.3g} to {outline[1].max():.3g}"
    if not (details.is_heat and details.along.course is not None):
        return words + f", times {details.along.name}"
    if factor["upper"] < 0:
        return (
            f"{words}; the flux runs against {details.along.name}. A head gradient should be "
            "positive where the head falls towards larger x"
        )
    return f"{words}: the hydraulic conductivity, if {details.along.name} is the head gradient"


def _unknowns(result: Result) -> str:
    parts = []
    for name, each in result.unknowns.items():
        digits = 2 + int(
            np.log10(1 + abs(each["value"]) / (each["upper"] - each["lower"] + 1e-300))
        )
        value, lower, upper = (
            f"{each[key]:.{min(digits + 1, 12)}g}" for key in ("value", "lower", "upper")
        )
        parts.append(f"{name} = {value} ({lower} to {upper})")
        if name in result.fields:
            values, comm = result.fields[name]["value"].x.array, details_of(result).space.comm
            values = np.concatenate(comm.allgather(values))
            parts[-1] += f", varying from {values.min():.3g} to {values.max():.3g}"
    return "; ".join(parts)


def _sensors(result: Result) -> str:
    """Give the largest fitted errors, and the effect of those that were not fitted."""
    details, parts = details_of(result), []
    for kind in ("offset", "shift", "delay"):
        if sizes := [abs(each[kind]["value"]) for each in result.sensor_errors if kind in each]:
            parts.append(f"{kind}s up to {_sensor_error(details, kind, max(sizes))}")
    words = [f"fitted {', '.join(parts)} (see report.json)"] * bool(parts)
    if (effects := details.flaw_effects) and (moved := result.factor or result.mean_drift):
        name, unit = "mean", details.drift_unit
        if result.factor:
            name, unit = "factor", result.factor_unit
        keys = {"offset": "offset", "shift": "position"}
        moves = [
            f"by {each['effect']:.2g} {unit or ''}".strip()
            + f" if one sensor's {keys[kind]} were wrong by "
            + _sensor_error(details, kind, each["size"])
            for kind, each in effects.items()
        ]
        words.append(f"the {name} could move {', and '.join(moves)}")
        reach = moved["upper"] - moved["value"]
        if large := [keys[kind] for kind, each in effects.items() if each["effect"] > reach]:
            words.append(f"that exceeds its interval, so add {' and '.join(large)} to [sensors]")
    return "; ".join(words)


def _sensor_error(details: Details, kind: str, size: float) -> str:
    """Write the size of an error with its unit; for a thermometer, in a unit that suits it."""
    length, time = details.length_unit or "", details.time_unit or ""
    size_of_unit, unit = {"offset": (1.0, ""), "shift": (1.0, length), "delay": (1.0, time)}[kind]
    if details.is_heat:
        size_of_unit, unit = {
            "offset": (1.0, "K"),
            "shift": (METRES["cm"] / METRES[length], "cm"),
            "delay": (SECONDS["min"] / SECONDS[time], "min"),
        }[kind]
    return f"{size / size_of_unit:.2g} {unit}".strip()


def _resolution(result: Result) -> str:
    details = details_of(result)
    if details.settings.get("varies") == "none":
        return ""
    unit = details.time_unit if details.varies_in_time else details.length_unit
    size = f"{result.resolution:.2g} {unit or ''}".strip()
    return (
        f"; features {'shorter' if details.varies_in_time else 'narrower'} than {size} do not show"
    )


def _drift(result: Result) -> str:
    details = details_of(result)
    space, unit = details.drift_space, f" {details.drift_unit}" if details.drift_unit else ""
    drift = space.at_nodes(result.drift)
    if space.dimension > 1 and details.is_constant:
        pairs = zip("xyz", drift, space.at_nodes(result.upper) - drift)
        parts = [f"q_{x} = {space.mean(q):.3g} +/- {space.mean(r):.2g}" for x, q, r in pairs]
        return f"{', '.join(parts)}{unit} (95%)"
    if space.dimension > 1:
        size = np.linalg.norm(drift, axis=0)
        mean, most = space.mean(size), space.layout.max(size)
        return f"magnitude {mean:.3g}{unit} on average, up to {most:.3g}"
    extremes = f"from {drift.min():.3g} to {drift.max():.3g}"
    if result.mean_drift is None:
        return f"mean {space.mean(drift[0]):.3g}{unit}, {extremes}; {details.direction}"
    mean = result.mean_drift["value"]
    words = f"{mean:.3g} +/- {result.mean_drift['upper'] - mean:.2g}{unit} (95%)"
    if not details.is_constant:
        reach = space.mean(space.at_nodes(result.upper)[0] - drift[0])
        words = f"mean {words}, {extremes}; band +/-{reach:.2g} on average"
    return f"{words}; {details.direction}"
