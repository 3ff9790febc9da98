"""The subcommand that makes data from a known drift."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_drift import limits
from fem_drift._typing import Floats
from fem_drift.command.console import Console
from fem_drift.command.options import parse_drift, solving
from fem_drift.command.synthetic import write_samples
from fem_drift.command.synthetic_series import parse_sensors, write_series
from fem_drift.diagnostics.discretisation import of_simulation
from fem_drift.discrete.parallel import collectively
from fem_drift.errors import InputError, about, require_count, require_positive
from fem_drift.forward.simulation import require_transient, states_of
from fem_drift.io.problem_file import ProblemFile
from fem_drift.io.staging import require_writable, staged
from fem_drift.problem.coefficients import Formula
from fem_drift.problem.definition import Definition
from fem_drift.problem.statement import definition_of

logger = logging.getLogger(__name__)

_COMM = MPI.COMM_WORLD
#: Data from the reconstruction's own mesh would flatter it.
_SIMULATION_CELLS = {1: 2000, 2: 96, 3: 14}
#: A series takes many steps and keeps every state, and its readings are never differentiated.
_SERIES_CELLS = {1: 300, 2: 48, 3: 10}


def simulate(options: Namespace, console: Console) -> int:
    """Write one data file for each experiment."""
    if options.out.suffix.lower() in (".xlsx", ".xls", ".toml") or not options.out.name:
        raise InputError(f"--out {options.out}: name a .csv or a .npy file.")
    file = ProblemFile(options.problem, _COMM)
    with staged(_COMM, options.out.parent) as scratch:
        path = scratch / options.out.name
        if options.times is None and options.sensors is None:
            names = write_data(file, options.drift, path, options, options.cells)
        else:
            names = write_readings(file, path, options)
        with collectively(_COMM):
            require_writable(options.out.parent, names, file.files)
    console.say("Wrote " + ", ".join(str(options.out.parent / name) for name in names))
    return 0


def write_data(
    file: ProblemFile, formula: str, path: Path, options: Namespace, cells: int | None
) -> list[str]:
    """Write to ``path``, numbered if there are several experiments, and return the names."""
    if options.samples is not None:
        require_count("--samples", options.samples, limits.SAMPLES, least=2)
    noise, seed = _noise(options)
    drift, problems = _meshed(file, formula, options, cells, _SIMULATION_CELLS)
    space, paths = problems[0].space, _numbered(path, len(problems))
    states = _states(problems, drift, None, options)
    for k, (target, (state,)) in enumerate(zip(paths, states), 1):
        profile = space.layout.function(state)
        write_samples(target, space, profile, options.samples, noise, [seed, k])
    return [target.name for target in paths]


def write_readings(
    file: ProblemFile, path: Path, options: Namespace, offsets: Sequence[float] = (0.0,)
) -> list[str]:
    """Write the readings of sensors over time, with each sensor's offset, and return the names."""
    if options.times is None or options.sensors is None or options.samples is not None:
        raise InputError("a series needs both --times and --sensors, and takes no --samples.")
    if path.suffix.lower() == ".npy":
        raise InputError("a series needs its header, which .npy cannot hold. Name a .csv file.")
    whole = int(options.times) if options.times.is_integer() else options.times
    count = require_count("--times", whole, limits.STEPS, least=2)
    noise, seed = _noise(options)
    drift, problems = _meshed(file, options.drift, options, options.cells, _SERIES_CELLS)
    with about("--sensors"):
        sensors = parse_sensors(options.sensors, problems[0].space)
    paths = _numbered(path, len(problems))
    for k, (target, problem) in enumerate(zip(paths, problems), 1):
        problem.require_no_data("a simulation")
        times = np.linspace(0, require_transient(problem), count)
        (states,) = _states([problem], drift, times, options)
        write_series(target, problem, sensors, times, states, offsets, noise, [seed, k])
    return [target.name for target in paths]


def _states(
    problems: list[Definition], drift: list[Formula], times: Floats | None, options: Namespace
) -> list[Floats]:
    """Solve, and print any warning."""
    simulation = states_of(problems, drift, times, **solving(options))
    for finding in of_simulation(simulation):
        logger.warning("WARNING  %s", finding, extra={"notice": True})
    return simulation.states


def _noise(options: Namespace) -> tuple[float, int]:
    noise = require_positive("--noise", options.noise, or_zero=True)
    return noise, require_count("--seed", options.seed, 2**64, least=0)


def _meshed(
    file: ProblemFile, formula: str, options: Namespace, cells: int | None, usual: dict[int, int]
) -> tuple[list[Formula], list[Definition]]:
    """Return the drift, and the experiments on a mesh that has vertices on its jumps."""
    drift = parse_drift("--drift", formula, file, in_time=True)
    if cells is None and not file.has_mesh:
        cells = usual[file.dimension]
    return drift, list(map(definition_of, file.problems(cells, options.degree, layered=drift)))


def _numbered(path: Path, count: int) -> list[Path]:
    return [path.with_stem(f"{path.stem}{k + 1}") for k in range(count)] if count > 1 else [path]
