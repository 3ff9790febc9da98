"""Problems from a TOML file."""

import math
import re
import tomllib
from collections.abc import Collection, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fem_drift import _compat, limits
from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.space import SIDES
from fem_drift.errors import InputError, about, require_choice, require_count, require_positive
from fem_drift.io import decoding, expressions, meshes
from fem_drift.io.meshes import read_mesh
from fem_drift.io.tables.coefficient import Ranges, Tabulated
from fem_drift.io.tables.reader import Request, read_table
from fem_drift.problem.boundary import Condition, Flux, Gradient, Value
from fem_drift.problem.coefficients import Formula, require_bounded
from fem_drift.problem.statement import Problem, definition_of

_CONDITIONS = {"gradient": Gradient, "flux": Flux, "value": Value}
_DOMAINS = {"interval": (), "box": ("cell_type",), "mesh": ("tags",)}
_QUOTED_OR_SPACE = re.compile("(\".*?\"|'.*?')|\u00a0")


def read_problem(
    path: str | PathLike[str],
    *,
    cells: int | None = None,
    degree: int = 2,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Problem | tuple[Problem, ...]:
    """Read a problem file and mesh its domain.

    Args:
        path: The TOML file. Paths in it are relative to its folder.
        cells: Cells along each axis of an interval or a box; by default 100, 32 or 8 in 1-D, 2-D
            or 3-D. Jumps of the diffusivity get a vertex, and a thin layer may add cells.
        degree: 1 or 2.
        comm: The ranks that share the mesh.

    Returns:
        The problem, or a tuple of them if the file lists experiments.

    Raises:
        InputError: If the file is unsound. The message names the key.
    """
    file = ProblemFile(Path(path), comm)
    problems = file.problems(cells, degree)
    return tuple(problems) if file.lists_experiments else problems[0]


def _section(given: Any, name: str, known: Collection[str]) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InputError(f"{name} must be a table with the keys {', '.join(known)}.")
    with about(name):
        for key in given:
            require_choice("key", key, known)
    return given


def _number(given: Any) -> float:
    """A number, or an expression without variables such as "10*86400"."""
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise InputError(f"expected a number, not {given!r}.")
    (formula,) = expressions.parse(str(given).replace("inf", "1e999"), ())
    return float(formula.along("x", np.zeros(1))(np.zeros(1))[0])


def _with_keys_for_options(message: str) -> str:
    """Reword the advice for a data file, since the command's options do not reach these tables."""
    message = re.sub(r"--columns (\d+),(\d+)", r"columns = [\1, \2]", message)
    message = re.sub(r"--decimal (comma|point)", r'decimal = "\1"', message)
    return re.sub(r"(?<!\S)--(columns|sheet)\b", r"the key \1", message)


class ProblemFile:
    """A problem file, which can be meshed more than once.

    Attributes:
        corners: Of the domain, or of the box around a mesh from a file.
        files: Every file read so far.
    """

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        _compat.require_real_build()
        self.path, self._comm, self.files = path, comm, [path]
        self._tags: dict[str, Any] = {}
        self._tables: dict[tuple[str, Path], dict[str, Any]] = {}
        with about(path):
            with parallel.collectively(comm):
                self._load()
            self.has_mesh = "mesh" in self._domain
            self.corners = self._read_mesh() if self.has_mesh else self._read_corners()
        self.dimension: int = self.corners.shape[1]
        self.axes: Ranges = dict(zip("xyz", map(tuple, self.corners.T)))

    def _load(self) -> None:
        lines = decoding.lines_of(decoding.read_bytes(self.path, limits.PROBLEM_BYTES))
        # Text pasted from a page may have no-break spaces, which TOML allows in quotes only.
        source = _QUOTED_OR_SPACE.sub(lambda match: match[1] or " ", "\n".join(lines))
        try:
            content = tomllib.loads(source)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"this is not valid TOML: {error}. The problem file comes first. In it, put "
                "expressions in plain double quotes, and write paths with / and decimals like 0.5."
            ) from None
        _section(content, "top level", ("domain", "equation", "boundary", "experiment"))
        for name in ("domain", "equation"):
            if name not in content:
                raise InputError(
                    f"the section [{name}] is missing. `fem-drift example a` writes one."
                )
        self._domain = _section(content["domain"], "[domain]", (*_DOMAINS, "cell_type", "tags"))
        kinds = [key for key in self._domain if key in _DOMAINS]
        if len(kinds) != 1:
            raise InputError("[domain] needs exactly one of interval, box and mesh.")
        _section(self._domain, "[domain]", (kinds[0], *_DOMAINS[kinds[0]]))
        own = ("source", "initial", "final_time")
        self._equation = _section(
            content["equation"], "[equation]", ("diffusivity", "reaction", *own)
        )
        self._boundary = content.get("boundary", {})
        self.lists_experiments = "experiment" in content
        experiments = content.get("experiment", [{}])
        if not isinstance(experiments, list) or not experiments:
            raise InputError("start each experiment with [[experiment]], in double brackets.")
        self._experiments = [_section(e, "[[experiment]]", (*own, "boundary")) for e in experiments]

    def _file(self, name: Any) -> Path:
        if not isinstance(name, str) or "\0" in name:
            raise InputError(f"expected a file's name in quotes, not {name!r}.")
        return self.path.parent / name

    def _read_mesh(self) -> Floats:
        tags = self._file(self._domain["tags"]) if "tags" in self._domain else None
        self._mesh, self._tags, files = read_mesh(
            self._comm, self._file(self._domain["mesh"]), tags
        )
        self.files += files
        x = self._mesh.geometry.x[:, : self._mesh.geometry.dim]
        lower = parallel.smallest(self._comm, x.min(axis=0, initial=np.inf))
        return np.array([lower, parallel.largest(self._comm, x.max(axis=0, initial=-np.inf))])

    def _read_corners(self) -> Floats:
        key = "box" if "box" in self._domain else "interval"
        with about(key):
            given = np.array(self._domain[key], dtype=object)
            if given.shape not in ([(2, 2), (2, 3)] if key == "box" else [(2,)]):
                example = "[[0, 0], [1, 1]]" if key == "box" else "[0, 1]"
                raise InputError(f"give its lower and upper end, such as {example}.")
            corners = np.reshape([_number(number) for number in given.flat], (2, -1))
            if not (np.isfinite(corners).all() and np.all(corners[0] < corners[1])):
                raise InputError(
                    f"each coordinate must be finite, and rise from the first end to the second, "
                    f"unlike in {self._domain[key]}."
                )
        return corners

    def problems(
        self, cells: int | None, degree: int, layered: Sequence[Formula] = ()
    ) -> list[Problem]:
        """Each experiment, on a mesh that also has vertices on the jumps of ``layered``."""
        degree = require_count("degree", degree, 2)
        with about(self.path):
            with parallel.collectively(self._comm):
                shared: dict[str, Any] = {
                    key: self._formula(key, self._equation.get(key, default), self.axes)
                    for key, default in (("diffusivity", 1), ("reaction", 0))
                }
            if self.has_mesh and cells is not None:
                raise InputError(
                    "its mesh comes from a file, so leave out --cells. Refine the file."
                )
            if not self.has_mesh:
                cells = meshes.DEFAULT_CELLS[self.dimension] if cells is None else cells
                kind, layered = self._domain.get("cell_type"), [shared["diffusivity"], *layered]
                self._mesh = meshes.create_box(self._comm, self.corners, cells, kind, layered)
            V, problems = fem.functionspace(self._mesh, ("Lagrange", degree)), []
            for k, experiment in enumerate(self._experiments, 1):
                with about(f"experiment {k}" if self.lists_experiments else None):
                    with parallel.collectively(self._comm):
                        own = self._experiment(experiment)
                    problems.append(problem := Problem(V, **shared, **own))
                    definition_of(problem).require_finite()
        for definition in map(definition_of, problems):
            definition.files, definition.tables = tuple(self.files), tuple(self._tables.values())
        return problems

    def _experiment(self, overrides: dict[str, Any]) -> dict[str, Any]:
        given = self._equation | overrides
        if "final_time" not in given:
            raise InputError('final_time is missing from [equation]. Give a number, or "steady".')
        with about("final_time"):
            end = given["final_time"]
            if isinstance(end, str) and end.strip().isalpha():
                require_choice("word", end.strip().lower(), ["steady"])
                end = math.inf
            end = _number(end)
        ranges, initial = dict(self.axes), None
        if end != math.inf:
            ranges["t"] = 0.0, require_positive("final_time", end)
            if "initial" in given:
                initial = self._formula("initial", given["initial"], self.axes)
        known = (*self._tags, *SIDES[: 2 * self.dimension], "all")
        own = _section(overrides.get("boundary", {}), "boundary", known)
        sides = _section(self._boundary, "[boundary]", known)
        sides = own if "all" in own else sides | own
        return {
            "source": self._formula("source", given.get("source", 0), ranges),
            "initial": initial,
            "boundary": [self._condition(side, spec, ranges) for side, spec in sides.items()],
            "final_time": end,
        }

    def _condition(self, side: str, spec: Any, ranges: Ranges) -> Condition:
        if len(_section(spec, f"boundary.{side}", _CONDITIONS)) != 1:
            raise InputError(f"boundary.{side} needs exactly one of {', '.join(_CONDITIONS)}.")
        ((kind, given),) = spec.items()
        name, on = f"boundary.{side}.{kind}", self._tags.get(side, side)
        if isinstance(given, str) and given.strip().lower() == "fit":
            return _CONDITIONS[kind]("fit", on)
        parts = given if kind == "gradient" and isinstance(given, list) else [given]
        if kind == "gradient" and len(parts) != self.dimension:
            raise InputError(f"{name} needs a list of {self.dimension} components, or use flux.")
        formulas = [self._formula(name, part, ranges, on_boundary=True) for part in parts]
        return _CONDITIONS[kind](formulas if kind == "gradient" else formulas[0], on)

    def _formula(self, name: str, given: Any, ranges: Ranges, on_boundary: bool = False) -> Formula:
        with about(name):
            if isinstance(given, dict):
                is_series = on_boundary and self.dimension == 1 and "t" in ranges
                return self._table(given, {"t": ranges["t"]} if is_series else ranges, name)
            if isinstance(given, bool) or not isinstance(given, int | float | str):
                raise InputError(
                    f'expected a number, a quoted expression or {{ file = "…" }}, not {given!r}.'
                )
            if str(given).lower().endswith((".csv", ".txt", ".dat", ".xlsx", ".npy")):
                raise InputError(f'to read a table, write {{ file = "{given}" }}.')
            if isinstance(given, float) and not math.isfinite(given):
                raise InputError(f"{given} is not finite. Give a finite number.")
            (formula,) = expressions.parse(str(given), ranges)
            # A boundary datum need be finite on its own side only.
            if not (on_boundary and formula.variables - {"t"}):
                require_bounded(formula, ranges)
            return formula

    def _table(self, given: dict[str, Any], ranges: Ranges, name: str) -> Tabulated:
        _section(given, "table", ("file", "columns", "variable", "decimal", "sheet"))
        if "file" not in given or not isinstance(given.get("columns", ""), list | str):
            raise InputError('write a table as { file = "name.csv", columns = ["depth", "T"] }.')
        self.files.append(path := self._file(given["file"]))
        is_measured = name == "initial"
        options = given.get("decimal"), given.get("sheet")
        try:
            table = read_table(path, Request(given.get("columns"), 1, *options, may_be_typed=True))
        except InputError as error:
            raise InputError(_with_keys_for_options(str(error))) from None
        with about(path):
            found = Tabulated(table, ranges, given.get("variable"), is_measured)
        self._tables[name, path] = {"key": name, **found.origin.facts, "gaps": found.gaps}
        return found
