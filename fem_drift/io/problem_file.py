"""Problems from a TOML file."""

import math
import re
import tomllib
from collections.abc import Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fem_drift import _compat, limits
from fem_drift._typing import Floats
from fem_drift.data.film import Film, Pixels
from fem_drift.discrete import parallel
from fem_drift.discrete.space import SIDES
from fem_drift.errors import InputError, about, require_choice, require_count, require_positive
from fem_drift.io import decoding, meshes, problem_sections
from fem_drift.io.meshes import read_mesh
from fem_drift.io.meshes.pixels import mesh_pixels
from fem_drift.io.problem_clock import clock_for
from fem_drift.io.problem_domain import pixels_of
from fem_drift.io.problem_entries import Entries, file_in, number, section, word_among
from fem_drift.io.tables.coefficient import Ranges
from fem_drift.problem import heat
from fem_drift.problem.coefficients import Formula
from fem_drift.problem.definition import INITIAL_WORDS
from fem_drift.problem.statement import Problem, definition_of
from fem_drift.problem.unknowns import unused

_SECTIONS = ("domain", "equation", "boundary", "experiment", "units", "heat", "unknowns", "sensors")
#: The coefficients that all experiments share, and their defaults.
_MEDIUM = {"diffusivity": 1, "reaction": 0, "capacity": 1, "dispersivity": 0}
#: Points at which thermal properties are held against their units: one for each default cell.
_HEAT_PROBES = 101
_DOMAINS = {"interval": (), "box": ("cell_type",), "mesh": ("tags",)}
_DOMAIN_DETAILS = "cell_type", "tags", "coordinates", "mask"
_QUOTED_OR_SPACE = re.compile("(\".*?\"|'.*?')|\u00a0")


def read_problem(
    path: str | PathLike[str],
    *,
    cells: int | None = None,
    degree: int = 2,
    comm: MPI.Comm = MPI.COMM_WORLD,
    film: Film | None = None,
) -> Problem | tuple[Problem, ...]:
    """Read a problem file and mesh its domain.

    Args:
        path: The TOML file. Paths in it are relative to its folder.
        cells: Cells along each axis of an interval or a box; by default 100, 32 or 8 in 1-D, 2-D
            or 3-D. Jumps of the diffusivity get a vertex, and a thin layer may add cells.
        degree: 1 or 2.
        comm: The ranks that share the mesh.
        film: The pictures to be fitted, if the mesh is to be made from their pixels.

    Returns:
        The problem, or a tuple of them if the file lists experiments.

    Raises:
        InputError: If the file is unsound. The message names the key.
    """
    file = ProblemFile(Path(path), comm, film)
    problems = file.problems(cells, degree)
    return tuple(problems) if file.lists_experiments else problems[0]


def _content(path: Path) -> dict[str, Any]:
    lines = decoding.lines_of(decoding.read_bytes(path, limits.PROBLEM_BYTES))
    # Text pasted from a page may have no-break spaces, which TOML allows in quotes only.
    source = _QUOTED_OR_SPACE.sub(lambda match: match[1] or " ", "\n".join(lines))
    try:
        content = tomllib.loads(source)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"this is not valid TOML: {error}. The problem file comes first. In it, put "
            "expressions in plain double quotes, and write paths with / and decimals like 0.5."
        ) from None
    section(content, "top level", _SECTIONS)
    return content


def experiments_in(path: Path) -> int:
    """Count the experiments of a problem file, without meshing it."""
    with about(path):
        experiments = _content(path).get("experiment")
    return len(experiments) if isinstance(experiments, list) else 1


class ProblemFile:
    """A problem file, which can be meshed more than once.

    Attributes:
        corners: Of the domain, or of the box around a mesh from a file.
        files: Every file read so far.
    """

    def __init__(self, path: Path, comm: MPI.Comm, film: Film | None = None) -> None:
        _compat.require_real_build()
        self.path, self._comm, self.files = path, comm, [path]
        self._film = film
        self._pixels: Pixels | None = None
        self._tags: dict[str, Any] = {}
        with about(path):
            with parallel.collectively(comm):
                self._load()
            self.has_mesh = "mesh" in self._domain
            if self.has_mesh:
                self.corners = self._read_mesh()
            else:
                self.corners = self._read_pixels(film) if film else self._read_corners()
        self.dimension: int = self.corners.shape[1]
        self.axes: Ranges = dict(zip("xyz", map(tuple, self.corners.T)))

    def _load(self) -> None:
        content = _content(self.path)
        if self._film:  # a NIfTI file says where it lies
            content.setdefault("domain", {})
        for name in ("domain", "equation"):
            if name not in content:
                raise InputError(
                    f"the section [{name}] is missing. `fem-drift example a` writes one."
                )
        self._domain = section(content["domain"], "[domain]", (*_DOMAINS, *_DOMAIN_DETAILS))
        self._check_domain()
        own = ("source", "initial", "final_time")
        self._equation = section(
            content["equation"],
            "[equation]",
            ("diffusivity", "reaction", "capacity", "dispersivity", "form", "start", *own),
        )
        self._units = problem_sections.units_in(content)
        self._heat = problem_sections.heat_in(content)
        self._unknowns = problem_sections.unknowns_in(content)
        self._sensor_errors = problem_sections.sensor_errors_in(content, self._units)
        self._start = problem_sections.start_in(content, self._units)
        self._boundary = content.get("boundary", {})
        self.lists_experiments = "experiment" in content
        experiments = content.get("experiment", [{}])
        if not isinstance(experiments, list) or not experiments:
            raise InputError("start each experiment with [[experiment]], in double brackets.")
        self._experiments = [section(e, "[[experiment]]", (*own, "boundary")) for e in experiments]

    def _check_domain(self) -> None:
        kinds = [key for key in self._domain if key in _DOMAINS]
        if self._film and "mesh" not in kinds:
            section(self._domain, "the [domain] of a film", ("box", "mask"))
        elif "mask" in self._domain:
            raise InputError("a mask belongs to a film, which needs --frames and no mesh.")
        elif len(kinds) != 1:
            raise InputError("[domain] needs exactly one of interval, box and mesh.")
        else:
            section(self._domain, "[domain]", (kinds[0], *_DOMAINS[kinds[0]], "coordinates"))

    def _read_pixels(self, film: Film) -> Floats:
        box = self._read_corners() if "box" in self._domain else None
        mask = file_in(self.path.parent, self._domain["mask"]) if "mask" in self._domain else None
        self.files += filter(None, [mask])
        with parallel.collectively(self._comm):
            self._pixels = pixels_of(film, box, mask)
        return self._pixels.corners

    def _read_mesh(self) -> Floats:
        tags = file_in(self.path.parent, self._domain["tags"]) if "tags" in self._domain else None
        self._mesh, self._tags, files = read_mesh(
            self._comm, file_in(self.path.parent, self._domain["mesh"]), tags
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
            corners = np.reshape([number(each) for each in given.flat], (2, -1))
            if not (np.isfinite(corners).all() and np.all(corners[0] < corners[1])):
                raise InputError(
                    f"each coordinate must be finite, and rise from the first end to the second, "
                    f"unlike in {self._domain[key]}."
                )
        return corners

    def problems(
        self, cells: int | None, degree: int, layered: Sequence[Formula] = ()
    ) -> list[Problem]:
        """Mesh the domain, and state each experiment on it.

        Args:
            cells, degree: As for ``read_problem``.
            layered: Further formulas whose jumps get vertices, such as a drift.

        Returns:
            The problems, in the file's order.

        Raises:
            InputError: If an entry is unsound. The message names its key.
        """
        degree = require_count("degree", degree, 2)
        entries = Entries(self.path.parent, self.dimension, self._unknowns)
        with about(self.path):
            with parallel.collectively(self._comm):
                shared = self._medium(entries)
            if self.has_mesh and cells is not None:
                raise InputError(
                    "its mesh comes from a file, so leave out --cells. Refine the file."
                )
            if self._pixels and cells is not None:
                raise InputError("a film's mesh follows its pixels, so leave out --cells.")
            if self._pixels:
                self._mesh, degree = mesh_pixels(self._comm, self._pixels, degree)
            elif not self.has_mesh:
                cells = meshes.DEFAULT_CELLS[self.dimension] if cells is None else cells
                layered = [*np.ravel(shared["diffusivity"]), shared["capacity"], *layered]
                kind = self._domain.get("cell_type")
                self._mesh = meshes.create_box(self._comm, self.corners, cells, kind, layered)
        V = fem.functionspace(self._mesh, ("Lagrange", degree))
        problems = [
            self._problem(V, shared, entries, k, None, self._start)
            for k in range(len(self._experiments))
        ]
        definitions = list(map(definition_of, problems))
        with about(self.path):
            for name, unknown in self._unknowns.items():
                if not any(definition.holds(unknown.constant) for definition in definitions):
                    raise unused(name)
        for definition in definitions:  # the first ones have not seen the later ones' tables
            definition.files, definition.tables = definitions[-1].files, definitions[-1].tables
        return problems

    def _medium(self, entries: Entries) -> dict[str, Any]:
        """Return the coefficients that all experiments share."""
        shared: dict[str, Any] = {
            key: entries.formula(key, self._equation.get(key, default), self.axes)
            for key, default in _MEDIUM.items()
            if key != "diffusivity"
        }
        diffusivity = self._equation.get("diffusivity", _MEDIUM["diffusivity"])
        shared["diffusivity"] = entries.scalar_or_rows("diffusivity", diffusivity, self.axes)
        shared["coordinates"] = self._domain.get("coordinates", "cartesian")
        shared["form"] = self._equation.get("form", "advective")
        if self._heat is None:
            return shared
        given = {"fluid_heat_capacity": heat.WATER} | self._heat
        properties = {key: entries.formula(key, each, self.axes) for key, each in given.items()}
        if self.dimension == 1 or not self.has_mesh:  # the box around a mesh may reach beyond it
            for key, formula in properties.items():
                along = formula.along("x", self.corners.mean(axis=0))
                heat.require_plausible(key, along(np.linspace(*self.axes["x"], _HEAT_PROBES)))
        return shared | heat.coefficients_of(properties, self._units)

    def _problem(
        self,
        V: fem.FunctionSpace,
        shared: dict[str, Any],
        entries: Entries,
        index: int,
        final_time: float | None,
        start: datetime | None,
    ) -> Problem:
        """State one experiment, up to its own final time unless another is given."""
        subject = f"experiment {index + 1}" if self.lists_experiments else None
        with about(self.path), about(subject):
            with parallel.collectively(self._comm):
                own = self._experiment(entries, self._experiments[index], final_time, start)
            problem = Problem(V, **shared, **own, time=None, sensor_errors=self._sensor_errors)
            definition = definition_of(problem)
            definition.require_finite()
        self.files += [path for _, path in entries.tables if path not in self.files]
        definition.files, definition.tables = tuple(self.files), tuple(entries.tables.values())
        definition.units, definition.is_heat = self._units, self._heat is not None
        definition.start, definition.unknowns = start, self._unknowns
        definition.tags = self._tags
        definition.pixels = self._pixels
        definition.restate = lambda *span: definition_of(
            self._problem(V, shared, entries, index, *span)
        )
        return problem

    def _experiment(
        self, entries: Entries, overrides: dict[str, Any], end: float | None, start: datetime | None
    ) -> dict[str, Any]:
        given = self._equation | overrides
        if end is None and "final_time" in given:
            end = _final_time(given["final_time"])
        entries.clock = clock_for(start, self._units, awaits_series=end is None)
        ranges = dict(self.axes)
        initial: Formula | str | None = None
        if end != math.inf:
            # Until a series gives the span, only time zero is known to lie in it.
            ranges["t"] = 0.0, 0.0 if end is None else require_positive("final_time", end)
            if "initial" in given:
                initial = word_among(given["initial"], INITIAL_WORDS)
                initial = initial or entries.formula("initial", given["initial"], self.axes)
            if initial is not None and self._heat and "heat_capacity" not in self._heat:
                raise InputError("[heat] needs heat_capacity, in J/m³/K, unless it is steady.")
        known = (*self._tags, *SIDES[: 2 * self.dimension], "all")
        own = section(overrides.get("boundary", {}), "boundary", known)
        sides = section(self._boundary, "[boundary]", known)
        sides = own if "all" in own else sides | own
        return {
            "source": entries.formula("source", given.get("source", 0), ranges),
            "initial": initial,
            "boundary": [
                entries.condition(side, self._tags.get(side, side), spec, ranges)
                for side, spec in sides.items()
            ],
            "final_time": end,
        }


def _final_time(given: Any) -> float:
    with about("final_time"):
        if isinstance(given, str) and given.strip().isalpha():
            require_choice("word", given.strip().lower(), ["steady"])
            return math.inf
        return number(given)
