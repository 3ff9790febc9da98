"""The three subcommands. Each returns its exit status."""

import logging
import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import cast

from mpi4py import MPI

import numpy as np

from fem_drift import limits
from fem_drift.command import campaign, examples, fitting
from fem_drift.command.console import Console
from fem_drift.command.simulation import simulate, write_data, write_readings
from fem_drift.command.summary import summarise
from fem_drift.data.film import Film
from fem_drift.data.samples import Samples
from fem_drift.discrete.parallel import collectively
from fem_drift.errors import InputError, require_count
from fem_drift.io import expressions, output
from fem_drift.io.data_file import read_samples
from fem_drift.io.pictures import PICTURE_SUFFIXES
from fem_drift.io.problem_file import ProblemFile, experiments_in
from fem_drift.io.staging import checksum, require_writable, staged
from fem_drift.problem.statement import Problem
from fem_drift.results.result import details_of
from fem_drift.results.truth import relative_error

__all__ = ["example", "reconstruct", "simulate"]

logger = logging.getLogger(__name__)

_COMM = MPI.COMM_WORLD
_NOT_CONVERGED = 3
_MOST_CSV_ROWS = 1_000_000
_CHECKSUMS = ".example"
#: Films take long enough to be run as batch jobs, whose logs get a line after so many seconds.
_FILM_PROGRESS = 10.0
_OTHER_SHAPES = (
    f"{'Hint':9}this is a steady drift in x. For one that varies in time add --varies t,\n"
    f"{'':9}and for one value add --varies none."
)


def reconstruct(options: Namespace, console: Console) -> int:
    """Read the files, recover the drift, write the result, and print its summary."""
    with collectively(_COMM):
        films = _read_films(options)
    film = films[0] if films else None
    console.interval = _FILM_PROGRESS if films else math.inf
    if options.each is not None:
        return campaign.run(options, console, _COMM)
    file = ProblemFile(options.problem, _COMM, film)
    problems, truth = file.problems(options.cells, options.degree), fitting.truth_of(options, file)
    with collectively(_COMM):
        names = [*output.files_for(film), *output.tables_for(options.totals, options.compare)]
        require_writable(options.out, names, [*file.files, *options.data])
        data: Sequence[Film | Samples] = films or _read_data(options, file, problems)
    result = fitting.fit(options, file, problems, data)

    logger.info("Writing the result")
    output.write_result(result, options.out, truth=truth)
    error = None if truth is None else relative_error(result, truth)
    console.say(summarise(result, error, options.out))
    is_series = details_of(result).records[0].has_times and file.dimension == 1
    if is_series and options.varies is None and options.along is None:
        console.say(_OTHER_SHAPES)
    return 0 if result.converged else _NOT_CONVERGED


def _read_films(options: Namespace) -> list[Film]:
    """Read the data if they are pictures, which the mesh then follows: a film per experiment."""
    if options.frames is None and not options.data[0].name.lower().endswith(PICTURE_SUFFIXES):
        return []
    if options.each is not None:
        raise InputError("--each is for tables. Fit one film at a time.")
    names = ("columns", "decimal", "sheet", "time", "sensors", "date_format", "window", "frames")
    reading = {name: getattr(options, name) for name in names}
    count = experiments_in(options.problem)
    if count > 1 and len(options.data) != count:
        raise InputError(
            f"{options.problem} describes {count} experiments, but {len(options.data)} file(s) "
            "were given. Give one file with a whole film for each [[experiment]], in that order."
        )
    groups = options.data if count > 1 else [options.data]
    return [cast(Film, read_samples(paths, **reading)) for paths in groups]


def _read_data(options: Namespace, file: ProblemFile, problems: list[Problem]) -> list[Samples]:
    """Read one set of samples for each experiment. A lone series may span several files."""
    reading = fitting.reading(options, file, problems)
    is_series = reading["time"] is not None or options.sensors is not None
    groups = [options.data] if is_series and len(problems) == 1 else options.data
    if len(problems) != len(groups):
        raise InputError(
            f"{file.path} describes {len(problems)} experiment(s), but {len(options.data)} data "
            "file(s) were given. Give one file for each [[experiment]], in the same order, or "
            "--sensors if the files are those of one series, or --each file if they are sites."
        )
    return [cast(Samples, read_samples(paths, **reading)) for paths in groups]


def example(options: Namespace, console: Console) -> int:
    """Write an example's problem file and data, and reconstruct from them."""
    folder = options.out or Path(f"example-{options.name}")
    is_series = options.name == examples.STREAMBED
    truth = examples.FLOOD if is_series else examples.EXAMPLES[options.name].drift
    data = "data.npy" if (options.samples or 0) > _MOST_CSV_ROWS else "data.csv"
    names = ["problem.toml", *(["logger.csv", "gradient.csv"] if is_series else [data])]
    with collectively(_COMM):
        require_writable(folder, [*names, *output.FILES], [])
        ours = _read_checksums(folder)
        for path in (folder / name for name in names):
            if path.exists() and checksum(path) not in ours:
                raise InputError(
                    f"{path} holds your own work, and would be overwritten. Choose another --out, "
                    "or use it with: fem-drift reconstruct"
                )
    # The options for the reconstruction must not coarsen the truth.
    exact = Namespace(**vars(options) | {"degree": 2, "steps": 200, "scheme": None, "petsc": []})
    if options.noise is None:
        exact.noise = examples.NOISE if is_series else 0.0
    with staged(_COMM, folder) as scratch:
        problem, samples = (scratch / name for name in names[:2])
        if is_series:
            _write_text(scratch / names[2], _gradient_text())
            _write_text(problem, examples.RIVER)
            river = ProblemFile(problem, _COMM)
            write_readings(river, samples, _for_the_logger(exact), examples.OFFSETS)
        _write_text(problem, examples.problem_text(options.name))
        if not is_series:
            write_data(ProblemFile(problem, _COMM), truth, samples, exact, None)
        with collectively(_COMM):
            if _COMM.rank == 0:
                ours |= set(filter(None, (checksum(scratch / name) for name in names)))
                (scratch / _CHECKSUMS).write_text("\n".join(sorted(ours)) + "\n")
    _COMM.barrier()
    console.say(f"{'Wrote':9}{folder / names[0]} and {folder / names[1]}, for you to edit")
    inputs = {"problem": folder / names[0], "data": [folder / names[1]], "out": folder}
    unset = dict.fromkeys(("columns", "decimal", "sheet", "noise", "crop"))
    unset |= dict.fromkeys(("time", "sensors", "window", "date_format", "each", "frames"))
    varies = options.varies or ("t" if is_series else None)
    inputs |= {"varies": varies, "truth": None if is_series and varies != "t" else truth}
    return reconstruct(Namespace(**vars(options) | inputs | unset), console)


def _gradient_text() -> str:
    """Return the file of the piezometers beside the streambed's logger, with a row each hour."""
    hours, (flood,) = np.arange(14 * 24 + 1), expressions.parse(examples.FLOOD, ["t"])
    gradients = flood.along("t", np.zeros(1))(hours / 24) / examples.HYDRAULIC_CONDUCTIVITY
    dates = np.datetime64("2024-06-01T00:00") + hours.astype("timedelta64[h]")
    return "date,gradient\n" + "".join(map("{},{:.5f}\n".format, dates, gradients))


def _write_text(path: Path, text: str) -> None:
    with collectively(_COMM):
        if _COMM.rank == 0:
            path.write_text(text, encoding="utf-8")


def _for_the_logger(options: Namespace) -> Namespace:
    """Return the options that simulate the streambed, with --samples readings for each sensor."""
    count = examples.READINGS if options.samples is None else options.samples
    times = float(require_count("--samples", count, limits.STEPS, least=2))
    logger = {"drift": examples.FLOOD, "sensors": examples.SENSORS, "times": times}
    return Namespace(**vars(options) | logger | dict.fromkeys(("samples", "steps", "cells")))


def _read_checksums(folder: Path) -> set[str]:
    """Read the checksums of what earlier examples wrote here. Any other file is the user's."""
    path = folder / _CHECKSUMS
    return set(path.read_text(errors="replace").split()) if path.is_file() else set()
