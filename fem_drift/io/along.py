"""The ``along`` of a reconstruction, from an expression, a table or a coefficient."""

import copy
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fem_drift._typing import Coefficient
from fem_drift.data.series import Series
from fem_drift.data.times import describe_time
from fem_drift.discrete.parallel import collectively
from fem_drift.errors import InputError, about
from fem_drift.io import expressions
from fem_drift.io.problem_clock import clock_for
from fem_drift.io.problem_entries import Entries
from fem_drift.io.tables.coefficient import Ranges, Tabulated
from fem_drift.io.tables.series.headers import length_unit_in, time_unit_in
from fem_drift.problem.definition import Definition
from fem_drift.problem.known_drift import KnownDrift, known_drift
from fem_drift.problem.units import Units

Along: TypeAlias = Coefficient | str | PathLike[str] | Mapping[str, Any]

#: No expression ends in a dot and letters, as a file's name does.
_SUFFIX = re.compile(r"\.[A-Za-z]+$")
_UNIT = re.compile(r"[(\[]\s*([^()\[\]]+?)\s*[)\]]\s*$")
#: How a header says that its column has no unit, as in [-] or [m/m].
_NO_UNIT = re.compile(r"(?i)[-–1]|(\w+) ?/ ?\1|dimensionless|unitless")
_EXAMPLE = """'{ file = "head.csv", columns = ["date", "gradient"] }'"""


def table_named_by(along: Along) -> dict[str, Any] | None:
    """Return the keys of the table that ``along`` names, as a problem file has them, if any.

    Raises:
        InputError: If text in braces is no such table.
    """
    if isinstance(along, PathLike):
        return {"file": fspath(along)}
    if isinstance(along, Mapping):
        return {key: fspath(v) if isinstance(v, PathLike) else v for key, v in along.items()}
    if not isinstance(along, str):
        return None
    if along.strip().startswith("{") and "=" in along:
        try:
            return tomllib.loads(f"table = {along}")["table"]
        except ValueError as error:
            raise InputError(f"along: {error}. Write it like {_EXAMPLE}.") from None
    return {"file": along} if _SUFFIX.search(along) else None


def read_along(
    along: Along, problem: Definition, series: Series | None, span: tuple[float, float]
) -> tuple[KnownDrift, Definition]:
    """Read and evaluate the known part of a drift.

    Args:
        along: As the user gave it.
        problem, series: An experiment, and its readings if they are a series.
        span: The first and the last time of the fit, if so.

    Returns:
        The known part, and the problem with any table added to its inputs.

    Raises:
        InputError: If it is unsound, or is a table that does not span the domain or the record.
    """
    space, keys = problem.space, table_named_by(along)
    ranges, times = dict(zip("xyz", zip(space.lower, space.upper))), None
    if series is not None:
        ranges["t"] = span
        times = np.linspace(*span, 1 + max(round((span[1] - span[0]) / series.pause), 1))
    if keys is None and not isinstance(along, str):
        return known_drift(problem, along, times), problem
    if keys is None:
        with about("along"):
            formulas = list(expressions.parse(str(along), ranges, space.dimension))
        return replace(known_drift(problem, formulas, times), name=str(along)), problem

    entries = Entries(Path(), space.dimension, {})
    entries.clock = clock_for(problem.start, problem.units, awaits_series=False)
    with collectively(space.comm):
        table = _table(entries, keys, ranges, series)
        _require_units(table, problem.units)
    other = copy.copy(problem)
    other.files = (*problem.files, Path(keys["file"]))
    other.tables = (*problem.tables, *entries.tables.values())
    unit = _UNIT.search(table.origin.labels[1])
    return replace(
        known_drift(problem, [table], times),
        name=Path(keys["file"]).name,
        unit=None if unit is None else "" if _NO_UNIT.fullmatch(unit[1]) else unit[1],
        logged=table.logged_times,
    ), other


def _table(
    entries: Entries, keys: dict[str, Any], ranges: Ranges, series: Series | None
) -> Tabulated:
    if "y" in ranges:
        raise InputError("along: a table gives no vector field. Write an expression for each axis.")
    calendar = series.calendar if series else None
    try:
        table = entries.formula("along", keys, ranges)
    except InputError as error:
        advice = ""
        if calendar and "spans t =" in str(error):
            first, last = map(describe_time, calendar.dates(np.array(ranges["t"])))
            advice = f" The record runs from {first} to {last}; --window keeps a part of it."
        elif re.search(r"the key |\w = [\[\"]", str(error)):
            advice = f" Keys go in braces, as in --along {_EXAMPLE}."
        raise InputError(f"{error}{advice}") from None
    assert isinstance(table, Tabulated)
    if calendar and "t" in table.variables and not table.origin.is_dated:
        raise InputError(
            f"along: {keys['file']} has times in numbers, but the readings have dates, so the two "
            "cannot be lined up. Give it a column of dates."
        )
    return table


def _require_units(table: Tabulated, units: Units | None) -> None:
    """Refuse a table whose header puts its times or positions in another unit than the problem."""
    if units is None or table.origin.is_dated:
        return
    label, is_in_time = table.origin.labels[0], "t" in table.variables
    stated = time_unit_in(label) if is_in_time else length_unit_in(label)
    wanted = units.time if is_in_time else units.length
    if stated and wanted and stated != wanted:
        raise InputError(
            f"along: the column {label!r} of {table.origin.path} is in {stated}, but the problem "
            f"in {wanted}. Convert the column."
        )
