"""The parts of a problem file that give it a physical meaning: units, heat and the start."""

from datetime import date, datetime, time
from typing import Any

from fem_drift.errors import InputError, about
from fem_drift.io.problem_entries import section
from fem_drift.problem.units import Units


def units_in(content: dict[str, Any]) -> Units | None:
    """What [units] names."""
    if "units" not in content:
        return None
    given = section(content["units"], "[units]", ("length", "time"))
    with about("[units]"):
        return Units(**given)


def heat_in(content: dict[str, Any]) -> dict[str, Any] | None:
    """The entries of [heat]."""
    if "heat" not in content:
        return None
    keys = "conductivity", "heat_capacity", "fluid_heat_capacity"
    given = section(content["heat"], "[heat]", keys)
    if "conductivity" not in given:
        raise InputError("[heat] needs conductivity, in W/m/K.")
    for key in ("diffusivity", "capacity"):
        if key in content["equation"]:
            raise InputError(f"[heat] sets the {key}, and so does [equation]. Keep one of them.")
    return given


def start_in(content: dict[str, Any], units: Units | None) -> datetime | None:
    """The date of time zero. A day alone means its midnight."""
    given = content["equation"].get("start")
    if given is None:
        return None
    if not isinstance(given, date):
        raise InputError(
            f"start must be a date without quotes, as in start = 2024-06-01 12:00:00, not "
            f"{given!r}."
        )
    if units is None or units.time is None:
        raise InputError('start needs the unit of time. Add [units] with, say, time = "day".')
    return given if isinstance(given, datetime) else datetime.combine(given, time())
