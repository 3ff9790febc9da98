"""One reconstruction from files, as the command's options ask for it."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from fem_drift import reconstruction
from fem_drift._typing import Coefficient
from fem_drift.command.options import parse_drift, solving
from fem_drift.data.film import Film
from fem_drift.data.samples import Samples
from fem_drift.diagnostics.catalogue import COARSE_MESH
from fem_drift.io.problem_file import ProblemFile
from fem_drift.problem.statement import Problem, definition_of
from fem_drift.results.result import Result, details_of

logger = logging.getLogger(__name__)

#: The cells to try in turn, by dimension, while the drift is too rough for the mesh.
_REFINEMENTS = {1: (400, 1600), 2: (64,), 3: (12,)}
#: The options that are keywords of ``reconstruct`` as they stand.
_KEYWORDS = (
    "method",
    "varies",
    "crop",
    "robust",
    "potential",
    "incompressible",
    "walls",
    "no_slip",
    "along",
    "totals",
    "compare",
    "prior",
    "smoothing",
    "noise",
    "tolerance",
    "max_iterations",
)


def truth_of(options: Namespace, file: ProblemFile) -> Coefficient:
    """Read the drift that --truth gives, if any."""
    in_time = options.varies == "t" or options.along is not None
    return None if options.truth is None else parse_drift("--truth", options.truth, file, in_time)


def reading(options: Namespace, file: ProblemFile, problems: Sequence[Problem]) -> dict[str, Any]:
    """Return the keywords of ``read_samples``."""
    needs_series = options.varies == "t" or options.totals is not None or options.compare
    needs_series |= any(definition_of(each).uses_data for each in problems)
    names = ("columns", "decimal", "sheet", "sensors", "date_format", "window")
    keywords = {name: getattr(options, name) for name in names}
    return keywords | {"dimension": file.dimension, "time": options.time or needs_series or None}


def fit(
    options: Namespace,
    file: ProblemFile,
    problems: Sequence[Problem],
    data: Sequence[Film | Samples],
) -> Result:
    """Recover the drift, on a finer mesh if it wants one and the user has not chosen the mesh."""
    keywords = {name: value for name in _KEYWORDS if (value := getattr(options, name)) is not None}
    keywords |= {"accelerate": not options.no_accelerate, **solving(options)}
    if options.guess is not None:
        keywords["guess"] = parse_drift("--guess", options.guess, file)
    result = reconstruction.reconstruct(problems, data, **keywords)
    is_ours = options.cells is None and not (file.has_mesh or isinstance(data[0], Film))
    for cells in _REFINEMENTS[file.dimension] if is_ours else ():
        if not any(each.kind.name == COARSE_MESH for each in details_of(result).findings):
            break
        logger.info("Refining to %d cells", cells)
        finer = reconstruction.reconstruct(file.problems(cells, options.degree), data, **keywords)
        if not finer.converged:
            break
        result = finer
    return result
