"""One experiment or several, brought to the same form."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from fem_drift.discrete.parallel import anywhere
from fem_drift.errors import InputError
from fem_drift.problem.definition import Definition
from fem_drift.problem.statement import Problem, definition_of


def pair_up(
    problem: Problem | Sequence[Problem], data: Any
) -> tuple[list[Definition], list[Any], bool]:
    """Bring one experiment or several to the same form.

    Args:
        problem: A problem, or a sequence of them on one space.
        data: Its data, or a sequence with those of each.

    Returns:
        The problems, their data, and whether a lone problem was given.

    Raises:
        InputError: If the numbers of problems and data differ, or their spaces do.
    """
    if isinstance(problem, str | PathLike) or isinstance(data, str | PathLike):
        raise InputError("got a path. Read the files first, with read_problem and read_samples.")
    problems = list(problem) if isinstance(problem, Sequence) else [problem]
    datasets = list(data) if isinstance(data, list | tuple) else [data]
    if not problems or len(problems) != len(datasets):
        raise InputError(
            f"got {len(problems)} experiment(s) and {len(datasets)} set(s) of data. Give one set, "
            "as Samples(points, values) or a Function, for each experiment."
        )
    space = definition_of(problems[0]).space
    for other in problems[1:]:
        is_alike = (
            isinstance(other, Problem)
            and other.V.mesh is space.mesh
            and other.V.ufl_element() == space.V.ufl_element()
            and np.array_equal(other.V.dofmap.list, space.V.dofmap.list)
        )
        if anywhere(space.comm, not is_alike):
            raise InputError("experiments that share a drift must be Problems on the same space V.")
        if definition_of(other).space.coordinates != space.coordinates:
            raise InputError("experiments that share a drift must have the same coordinates.")
    return [*map(definition_of, problems)], datasets, not isinstance(problem, Sequence)
