"""The subcommand that makes data from a known drift."""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from fem_drift import limits
from fem_drift.command.console import Console
from fem_drift.command.options import parse_drift, solving
from fem_drift.command.synthetic import write_samples
from fem_drift.discrete.parallel import collectively
from fem_drift.errors import InputError, require_count, require_positive
from fem_drift.forward.simulation import simulate_all
from fem_drift.io.problem_file import ProblemFile
from fem_drift.io.staging import require_writable, staged
from fem_drift.problem.statement import definition_of

_COMM = MPI.COMM_WORLD
#: Data from the reconstruction's own mesh would flatter it.
_SIMULATION_CELLS = {1: 2000, 2: 96, 3: 14}


def simulate(options: Namespace, console: Console) -> int:
    """Write one data file for each experiment."""
    if options.out.suffix.lower() in (".xlsx", ".xls", ".toml") or not options.out.name:
        raise InputError(f"--out {options.out}: name a .csv or a .npy file.")
    file = ProblemFile(options.problem, _COMM)
    with staged(_COMM, options.out.parent) as scratch:
        names = write_data(file, options.drift, scratch / options.out.name, options, options.cells)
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
    noise = require_positive("--noise", options.noise, or_zero=True)
    seed = require_count("--seed", options.seed, 2**64, least=0)
    drift, names = parse_drift("--drift", formula, file, in_time=True), []
    if cells is None and not file.has_mesh:
        cells = _SIMULATION_CELLS[file.dimension]
    problems = file.problems(cells, options.degree, layered=drift)
    profiles = simulate_all(problems, drift, **solving(options))
    for k, (problem, profile) in enumerate(zip(problems, profiles), 1):
        target = path.with_stem(f"{path.stem}{k}") if len(problems) > 1 else path
        write_samples(
            target, definition_of(problem).space, profile, options.samples, noise, [seed, k]
        )
        names.append(target.name)
    return names
