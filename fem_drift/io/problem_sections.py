"""The parts of a problem file that hold for all of it: units, heat, unknowns and sensors."""

import re
from datetime import date, datetime, time
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem

from fem_drift.errors import InputError, about, require_choice
from fem_drift.io import expressions
from fem_drift.io.problem_entries import number, section, word_among
from fem_drift.problem.boundary import BOUNDARY_WORDS
from fem_drift.problem.definition import INITIAL_WORDS
from fem_drift.problem.sensors import SensorErrors
from fem_drift.problem.units import METRES, SECONDS, Units
from fem_drift.problem.unknowns import FieldOfFormulas, Unknown, require_name

_KELVINS = {"K": 1.0, "mK": 1e-3, "°C": 1.0}
_WITH_UNIT = re.compile(r"(.*[\d.])\s*([^\W\d_]+|°C)")


def units_in(content: dict[str, Any]) -> Units | None:
    """Read the units that [units] names."""
    if "units" not in content:
        return None
    given = section(content["units"], "[units]", ("length", "time"))
    with about("[units]"):
        return Units(**given)


def heat_in(content: dict[str, Any]) -> dict[str, Any] | None:
    """Read the entries of [heat]."""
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
    """Read the date of time zero. A day alone means its midnight."""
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


def unknowns_in(content: dict[str, Any]) -> dict[str, Unknown]:
    """Read the entries of [unknowns], and give each a new constant."""
    given, example = content.get("unknowns", {}), "{ value = 2, sigma = 0.5 }"
    if not isinstance(given, dict):
        raise InputError(f"[unknowns] must be a table with lines such as k = {example}.")
    unknowns = {}
    for name, prior in given.items():
        require_name(name)
        if word_among(name, (*BOUNDARY_WORDS, *INITIAL_WORDS)) or not expressions.is_readable(name):
            raise InputError(f"the unknown {name!r} would be read as something else. Rename it.")
        section(prior, f"unknowns.{name}", ("value", "sigma", "positive", "varies"))
        with about(f"unknowns.{name}"):
            if not prior.keys() >= {"value", "sigma"}:
                raise InputError(f"its prior needs both a value and a sigma, as in {example}.")
            constant, sigma = _constant(number(prior["value"])), number(prior["sigma"])
            require_choice("varies", prior.get("varies", "none"), ("x", "none"))
            kind = FieldOfFormulas if prior.get("varies") == "x" else Unknown
            unknowns[name] = kind(constant, sigma, prior.get("positive", False))
    return unknowns


def sensor_errors_in(content: dict[str, Any], units: Units | None) -> SensorErrors | None:
    """Read the priors of [sensors], in the problem's units."""
    if "sensors" not in content:
        return None
    units = units or Units()
    scales = {
        "offset": (_KELVINS, 1.0 if "heat" in content else None),
        "position": (METRES, units.metres),
        "delay": (SECONDS, units.seconds),
    }
    priors: dict[str, Any] = {}
    for key, given in section(content["sensors"], "[sensors]", scales).items():
        with about(f"sensors.{key}"):
            if isinstance(given, list):
                priors[key] = [_converted(each, *scales[key]) for each in given]
            else:
                priors[key] = _converted(given, *scales[key])
    with about("[sensors]"):
        return SensorErrors(**priors)


def _converted(given: Any, sizes: dict[str, float], own: float | None) -> float:
    """Read a number that may have one of some units, in the unit whose size is ``own``."""
    if not (isinstance(given, str) and (match := _WITH_UNIT.fullmatch(given.strip()))):
        return number(given)
    require_choice("unit", match[2], sizes)
    if own is None:
        raise InputError(
            f"the problem does not say its own unit, so {given!r} cannot be converted. Give a bare "
            "number in that unit, or add [units] (and [heat] for kelvins)."
        )
    return number(match[1]) * sizes[match[2]] / own


def _constant(value: float) -> fem.Constant:
    """Make a constant without the real mesh, which depends on the formulas that read it."""
    return fem.Constant(ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,))), value)
