"""Options that several subcommands take, as the library wants them."""

from argparse import Namespace
from typing import Any

from fem_drift.errors import about
from fem_drift.io import expressions
from fem_drift.io.problem_file import ProblemFile
from fem_drift.problem.coefficients import Formula


def solving(options: Namespace) -> dict[str, Any]:
    """The keywords for the forward solver."""
    pairs = (option.partition("=") for option in options.petsc)
    petsc_options = {key: value or None for key, _, value in pairs}
    return {"steps": options.steps, "scheme": options.scheme, "petsc_options": petsc_options}


def parse_drift(flag: str, text: str, file: ProblemFile, in_time: bool = False) -> list[Formula]:
    """The components of a drift that was typed after a flag."""
    with about(flag):
        return list(expressions.parse(text, [*file.axes, *"t" * in_time], file.dimension))
