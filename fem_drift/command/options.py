"""Options that several subcommands take, as the library wants them."""

from argparse import Namespace
from typing import Any

from fem_drift.errors import InputError, about
from fem_drift.io import expressions
from fem_drift.io.problem_file import ProblemFile
from fem_drift.problem.coefficients import Formula


def solving(options: Namespace) -> dict[str, Any]:
    """Return the keywords for the forward solver, or refuse a PETSc option with two values."""
    petsc_options: dict[str, str | None] = {}
    for key, _, value in (option.partition("=") for option in options.petsc):
        if petsc_options.setdefault(key.lstrip("-"), value or None) != (value or None):
            raise InputError(f"--petsc gives {key} two values. Keep one.")
    return {"steps": options.steps, "scheme": options.scheme, "petsc_options": petsc_options}


def parse_drift(flag: str, text: str, file: ProblemFile, in_time: bool = False) -> list[Formula]:
    """Read the components of a drift that was typed after a flag."""
    with about(flag):
        return list(expressions.parse(text, [*file.axes, *"t" * in_time], file.dimension))
