"""The entries of a problem file: numbers, expressions, tables and boundary conditions."""

import math
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_drift.errors import InputError, about, require_choice
from fem_drift.io import expressions
from fem_drift.io.problem_clock import Clock
from fem_drift.io.tables.coefficient import Ranges, Tabulated
from fem_drift.io.tables.reader import read_table
from fem_drift.io.tables.request import Request
from fem_drift.problem.boundary import BOUNDARY_WORDS, Condition, Exchange, Flux, Gradient, Value
from fem_drift.problem.coefficients import Formula, require_bounded
from fem_drift.problem.unknowns import Unknown

_CONDITIONS = {"gradient": Gradient, "flux": Flux, "value": Value}
_EXCHANGE = "exchange", "ambient"


def section(given: Any, name: str, known: Collection[str]) -> dict[str, Any]:
    """Return a TOML table, or refuse one that has any but the known keys."""
    if not isinstance(given, dict):
        raise InputError(f"{name} must be a table with the keys {', '.join(known)}.")
    with about(name):
        for key in given:
            require_choice("key", key, known)
    return given


def number(given: Any) -> float:
    """Read a number, or an expression without variables such as "10*86400"."""
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise InputError(f"expected a number, not {given!r}.")
    (formula,) = expressions.parse(str(given).replace("inf", "1e999"), ())
    return float(formula.along("x", np.zeros(1))(np.zeros(1))[0])


def _with_keys_for_options(message: str) -> str:
    """Reword the advice for a data file, since the command's options do not reach these tables."""
    message = re.sub(r"--columns (\d+),(\d+)", r"columns = [\1, \2]", message)
    message = re.sub(r"--decimal (comma|point)", r'decimal = "\1"', message)
    message = message.replace("--date-format", "the key date_format")
    return re.sub(r"(?<!\S)--(columns|sheet)\b", r"the key \1", message)


def word_among(given: Any, words: Collection[str]) -> str | None:
    """Return the word that an entry spells, if it is one of these."""
    word = given.strip().lower() if isinstance(given, str) else None
    return word if word in words else None


def file_in(folder: Path, name: Any) -> Path:
    """Return the path of a file that an entry names."""
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"expected a file's name in quotes, not {name!r}.")
    return folder / name


class Entries:
    """Turns entries into formulas.

    Attributes:
        tables: The report's entry for each table read so far, by its key and its file.
        clock: For the dates in the tables of the experiment that is being read.
    """

    def __init__(self, folder: Path, dimension: int, unknowns: Mapping[str, Unknown]) -> None:
        self._folder, self._dimension, self._unknowns = folder, dimension, unknowns
        self.clock: Clock | None = None
        self.tables: dict[tuple[str, Path], dict[str, Any]] = {}

    def condition(self, side: str, on: Any, spec: Any, ranges: Ranges) -> Condition:
        """Read the condition under a key of [boundary], which names the facets ``on``."""
        section(spec, f"boundary.{side}", (*_CONDITIONS, *_EXCHANGE))
        if spec.keys() == set(_EXCHANGE):
            h, ambient = (
                self.formula(f"boundary.{side}.{key}", spec[key], ranges, on_boundary=True)
                for key in _EXCHANGE
            )
            return Exchange(h, ambient, on)
        if len(spec) != 1 or spec.keys() & _EXCHANGE:
            raise InputError(
                f"boundary.{side} needs exactly one of {', '.join(_CONDITIONS)}, or else both "
                "exchange and ambient."
            )
        ((kind, given),) = spec.items()
        name = f"boundary.{side}.{kind}"
        if word := word_among(given, BOUNDARY_WORDS):
            return _CONDITIONS[kind](word, on)
        parts = given if kind == "gradient" and isinstance(given, list) else [given]
        if kind == "gradient" and len(parts) != self._dimension:
            raise InputError(f"{name} needs a list of {self._dimension} components, or use flux.")
        formulas = [self.formula(name, part, ranges, on_boundary=True) for part in parts]
        return _CONDITIONS[kind](formulas if kind == "gradient" else formulas[0], on)

    def formula(self, name: str, given: Any, ranges: Ranges, on_boundary: bool = False) -> Formula:
        """Read a number, an expression or a table, in the variables of ``ranges``."""
        with about(name):
            if isinstance(given, dict):
                is_series = on_boundary and self._dimension == 1 and "t" in ranges
                return self._table(given, {"t": ranges["t"]} if is_series else ranges, name)
            if isinstance(given, bool) or not isinstance(given, int | float | str):
                raise InputError(
                    f'expected a number, a quoted expression or {{ file = "…" }}, not {given!r}.'
                )
            if str(given).lower().endswith((".csv", ".txt", ".dat", ".xlsx", ".npy")):
                raise InputError(f'to read a table, write {{ file = "{given}" }}.')
            if isinstance(given, float) and not math.isfinite(given):
                raise InputError(f"{given} is not finite. Give a finite number.")
            (formula,) = expressions.parse(str(given), ranges, unknowns=self._unknowns)
            # A boundary datum need be finite on its own side only.
            if not (on_boundary and formula.variables - {"t"}):
                require_bounded(formula, ranges)
            return formula

    def scalar_or_rows(self, name: str, given: Any, ranges: Ranges) -> Formula | list:
        """Read what ``formula`` does, or a matrix as a list of rows of such entries."""
        if not isinstance(given, list):
            return self.formula(name, given, ranges)
        size = self._dimension
        if [len(row) if isinstance(row, list) else 0 for row in given] != [size] * size:
            example = np.eye(size, dtype=int).tolist()
            raise InputError(f"{name}: a matrix needs a row for each axis, as in {example}.")
        return [[self.formula(name, entry, ranges) for entry in row] for row in given]

    def _table(self, given: dict[str, Any], ranges: Ranges, name: str) -> Tabulated:
        section(given, "table", ("file", "columns", "variable", "decimal", "sheet", "date_format"))
        if "file" not in given or not isinstance(given.get("columns", ""), list | str):
            raise InputError('write a table as { file = "name.csv", columns = ["depth", "T"] }.')
        if not isinstance(given.get("date_format", ""), str):
            raise InputError('write date_format in quotes, as in "%d/%m/%Y %H:%M".')
        path = file_in(self._folder, given["file"])
        is_measured = name == "initial"
        options = given.get("decimal"), given.get("sheet")
        request = Request(given.get("columns"), 1, *options, may_be_typed=True)
        if "t" in ranges:
            request = request._replace(may_be_dated=True, date_format=given.get("date_format"))
        try:
            table = read_table(path, request)
        except InputError as error:
            raise InputError(_with_keys_for_options(str(error))) from None
        with about(path):
            found = Tabulated(table, ranges, given.get("variable"), is_measured, self.clock)
        self.tables[name, path] = {"key": name, **found.origin.facts, "gaps": found.gaps}
        return found
