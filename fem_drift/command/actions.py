"""The three subcommands. Each returns its exit status."""

import hashlib
import logging
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_drift import limits, reconstruction
from fem_drift.command import examples
from fem_drift.command.console import Console
from fem_drift.command.summary import summarise
from fem_drift.command.synthetic import write_samples
from fem_drift.diagnostics.catalogue import COARSE_MESH
from fem_drift.diagnostics.truth import relative_error
from fem_drift.discrete.parallel import collectively
from fem_drift.errors import InputError, about, require_count, require_positive
from fem_drift.forward.simulation import simulate_all
from fem_drift.io import expressions, output
from fem_drift.io.data_file import read_samples
from fem_drift.io.problem_file import ProblemFile
from fem_drift.io.staging import require_writable, staged
from fem_drift.problem.coefficients import Formula
from fem_drift.problem.statement import definition_of
from fem_drift.result import Result, details_of

logger = logging.getLogger(__name__)

_COMM = MPI.COMM_WORLD
_NOT_CONVERGED = 3
#: The cells to try in turn, by dimension, while the drift is too rough for the mesh.
_REFINEMENTS = {1: (400, 1600), 2: (64,), 3: (12,)}
#: Data from the reconstruction's own mesh would flatter it.
_SIMULATION_CELLS = {1: 2000, 2: 96, 3: 14}
_MOST_CSV_ROWS = 1_000_000
_CHECKSUMS = ".example"


def reconstruct(options: Namespace, console: Console) -> int:
    """Read, reconstruct, write and summarise."""
    file = ProblemFile(options.problem, _COMM)
    problems = file.problems(options.cells, options.degree)
    if len(problems) != len(options.data):
        raise InputError(
            f"{file.path} describes {len(problems)} experiment(s), but {len(options.data)} data "
            "file(s) were given. Give one file for each [[experiment]], in the same order."
        )
    truth = None if options.truth is None else _drift("--truth", options.truth, file)
    reading = {"dimension": file.dimension, "decimal": options.decimal, "sheet": options.sheet}
    with collectively(_COMM):
        require_writable(options.out, output.FILES, [*file.files, *options.data])
        data = [read_samples(path, options.columns, **reading) for path in options.data]

    names = ("method", "prior", "smoothing", "noise", "tolerance", "max_iterations")
    keywords = {name: value for name in names if (value := getattr(options, name)) is not None}
    keywords |= {"accelerate": not options.no_accelerate, **_solving(options)}
    if options.guess is not None:
        keywords["guess"] = _drift("--guess", options.guess, file)
    result = reconstruction.reconstruct(problems, data, **keywords)
    is_ours = options.cells is None and not file.has_mesh
    for cells in _REFINEMENTS[file.dimension] if is_ours else ():
        if not _wants_cells(result):
            break
        logger.info("Refining to %d cells", cells)
        finer = reconstruction.reconstruct(file.problems(cells, options.degree), data, **keywords)
        if not finer.converged:
            break
        result = finer

    logger.info("Writing the result")
    output.write_result(result, options.out, truth=truth)
    error = None if truth is None else relative_error(result, truth)
    console.say(summarise(result, error, options.out))
    return 0 if result.converged else _NOT_CONVERGED


def _wants_cells(result: Result) -> bool:
    return any(finding.kind.name == COARSE_MESH for finding in details_of(result).findings)


def _solving(options: Namespace) -> dict[str, Any]:
    pairs = (option.partition("=") for option in options.petsc)
    petsc_options = {key: value or None for key, _, value in pairs}
    return {"steps": options.steps, "scheme": options.scheme, "petsc_options": petsc_options}


def _drift(flag: str, text: str, file: ProblemFile, in_time: bool = False) -> list[Formula]:
    with about(flag):
        return list(expressions.parse(text, [*file.axes, *"t" * in_time], file.dimension))


def simulate(options: Namespace, console: Console) -> int:
    """Write one data file for each experiment."""
    if options.out.suffix.lower() in (".xlsx", ".xls", ".toml") or not options.out.name:
        raise InputError(f"--out {options.out}: name a .csv or a .npy file.")
    file = ProblemFile(options.problem, _COMM)
    with staged(_COMM, options.out.parent) as scratch:
        names = _simulate(file, options.drift, scratch / options.out.name, options, options.cells)
        with collectively(_COMM):
            require_writable(options.out.parent, names, file.files)
    console.say("Wrote " + ", ".join(str(options.out.parent / name) for name in names))
    return 0


def _simulate(
    file: ProblemFile, formula: str, path: Path, options: Namespace, cells: int | None
) -> list[str]:
    """Write to ``path``, numbered if there are several experiments, and return the names."""
    if options.samples is not None:
        require_count("--samples", options.samples, limits.SAMPLES, least=2)
    noise = require_positive("--noise", options.noise, or_zero=True)
    seed = require_count("--seed", options.seed, 2**64, least=0)
    drift, names = _drift("--drift", formula, file, in_time=True), []
    if cells is None and not file.has_mesh:
        cells = _SIMULATION_CELLS[file.dimension]
    problems = file.problems(cells, options.degree, layered=drift)
    profiles = simulate_all(problems, drift, **_solving(options))
    for k, (problem, profile) in enumerate(zip(problems, profiles), 1):
        target = path.with_stem(f"{path.stem}{k}") if len(problems) > 1 else path
        write_samples(
            target, definition_of(problem).space, profile, options.samples, noise, [seed, k]
        )
        names.append(target.name)
    return names


def example(options: Namespace, console: Console) -> int:
    """Write an example's problem file and data, and reconstruct from them."""
    folder = options.out or Path(f"example-{options.name}")
    truth = examples.EXAMPLES[options.name].drift
    names = "problem.toml", "data.npy" if (options.samples or 0) > _MOST_CSV_ROWS else "data.csv"
    with collectively(_COMM):
        require_writable(folder, [*names, *output.FILES], [])
        ours = _read_checksums(folder)
        for path in (folder / name for name in names):
            if path.exists() and _checksum(path) not in ours:
                raise InputError(
                    f"{path} holds your own work, and would be overwritten. Choose another --out, "
                    "or use it with: fem-drift reconstruct"
                )
    # The options for the reconstruction must not coarsen the truth.
    exact = Namespace(**vars(options) | {"degree": 2, "steps": 200, "scheme": None, "petsc": []})
    with staged(_COMM, folder) as scratch:
        with collectively(_COMM):
            if _COMM.rank == 0:
                (scratch / names[0]).write_text(examples.problem_text(options.name))
        _simulate(ProblemFile(scratch / names[0], _COMM), truth, scratch / names[1], exact, None)
        with collectively(_COMM):
            if _COMM.rank == 0:
                ours |= {_checksum(scratch / name) for name in names}
                (scratch / _CHECKSUMS).write_text("\n".join(sorted(ours)) + "\n")
    _COMM.barrier()
    console.say(f"{'Wrote':9}{folder / names[0]} and {folder / names[1]}, for you to edit")
    inputs = {"problem": folder / names[0], "data": [folder / names[1]], "out": folder}
    unset = dict.fromkeys(("columns", "decimal", "sheet", "noise"))
    return reconstruct(Namespace(**vars(options) | inputs | unset | {"truth": truth}), console)


def _read_checksums(folder: Path) -> set[str]:
    """Of the files that earlier examples wrote here. Any other file is the user's."""
    path = folder / _CHECKSUMS
    return set(path.read_text(errors="replace").split()) if path.is_file() else set()


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
