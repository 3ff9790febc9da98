"""The command line. It imports nothing heavy, so that --help is quick."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fem_drift._version import __version__
from fem_drift.command import simulation_arguments
from fem_drift.command.examples import EXAMPLES, NOISE, STREAMBED

_TAKE_FORMULAS = ("--window", "--sensors", "--drift", "--truth", "--guess", "--along", "--petsc")


class _Once(argparse.Action):
    """Stores an option's value, and refuses a second one that would replace it."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        given = vars(options).setdefault("given", {})
        if given.setdefault(self.dest, value) != value:
            parser.error(f"{flag} is given twice, as {given[self.dest]} and {value}. Keep one.")
        setattr(options, self.dest, value)


class _Joined(argparse.Action):
    """Joins the values of a repeated option with commas."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        earlier = getattr(options, self.dest)
        setattr(options, self.dest, value if earlier is None else f"{earlier},{value}")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Read the arguments, or exit with status 2."""
    parser = argparse.ArgumentParser(
        prog="fem-drift",
        description="Recover the drift q(x) in u_t - div(D grad u) + q.grad u + c u = f from a "
        "measurement of u at the final time.",
        epilog="Start with: fem-drift example a. Exit status: 0 done, 2 refused, 3 not converged.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fem-drift {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        own.register("action", None, _Once)
        return own

    reconstruct = command("reconstruct", "recover the drift from measured data")
    add = reconstruct.add_argument
    add("problem", type=Path, metavar="PROBLEM.toml", help="the known parts of the experiment")
    add(
        "data",
        type=Path,
        nargs="+",
        metavar="DATA",
        help="text, .xlsx or .npy; one per experiment, those of one series, or those of the sites",
    )
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the result")
    add(
        "--columns",
        metavar="A,B[,C]",
        help="coordinates, value, and sigma if any; names or numbers",
    )
    add("--decimal", choices=["point", "comma"], help="the decimal mark, if the data leave it open")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--noise", type=float, metavar="SIGMA", help="the data's standard deviation, if known")
    add("--truth", metavar="EXPR", help="a known drift, to draw and to report the error against")
    add("--crop", action="store_true", help="leave out samples outside the domain")
    add(
        "--each",
        metavar="file|COLUMN",
        help="one site for each file, or for each value in a column: a folder each, and sites.csv",
    )
    add = reconstruct.add_argument_group("series of readings over time").add_argument
    add("--time", metavar="COLUMN", help="the column of times, or DATE,TIME; found if it has dates")
    add("--sensors", metavar="X,X,...", help="the position of each column of readings, in order")
    add("--window", metavar="FROM,TO", help="the dates or times to keep; either may be left out")
    add(
        "--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, if day and month are in doubt"
    )
    _add_tables(reconstruct)
    reconstruct.add_argument_group("films and scans").add_argument(
        "--frames",
        metavar="INTERVAL|T0,T1,...",
        help="the data are pictures (.npy, TIFF, PNG or NIfTI), taken at these times",
    )
    _add_method(reconstruct)
    _add_discretisation(reconstruct)

    simulate = command("simulate", "make data from a known drift")
    simulation_arguments.add_to(simulate)
    _add_sampling(simulate)
    _add_discretisation(simulate)

    example = command("example", "write an example's problem file and data, and reconstruct it")
    names = "; ".join(f"{name}: {each.description}" for name, each in EXAMPLES.items())
    names += f"; {STREAMBED}: a flood in a logger's temperatures, with {NOISE} K of noise"
    example.add_argument("name", choices=[*EXAMPLES, STREAMBED], help=names)
    example.add_argument("--out", type=Path, metavar="DIR", help="default: example-NAME")
    _add_sampling(example)
    example.set_defaults(noise=None)
    _add_tables(example)
    _add_method(example)
    _add_discretisation(example)
    return parser.parse_args(_glued(words))


def _add_sampling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("samples").add_argument
    add("--samples", type=count, metavar="N", help="how many (default on an interval: 1001)")
    add("--noise", type=float, default=0.0, metavar="SIGMA", help="add Gaussian noise of this size")
    add("--seed", type=int, default=0, metavar="N", help="of the noise (default: 0)")


def _add_tables(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tables for a report on a series").add_argument
    add(
        "--totals",
        choices=["day", "week", "month", "year"],
        help="write the net, downward and upward exchange in each such period to totals.csv",
    )
    add(
        "--compare",
        action="store_true",
        help="write the classical methods for the daily wave to classical.csv, and draw them",
    )


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add(
        "--method", choices=["monotone", "bayes"], help="the paper's (default), or with a 95%% band"
    )
    add(
        "--varies",
        choices=["x", "t", "none"],
        help="in space (default), in time alone, or not at all",
    )
    add(
        "--along",
        metavar="EXPR|FILE",
        help="the drift is a factor times this, such as a logged head gradient; --varies then "
        "speaks of the factor",
    )
    add("--prior", choices=["smooth", "blocky"], help="for bayes; blocky suits layers and jumps")
    add("--robust", action="store_true", help="for bayes: give outliers no weight, and list them")
    add("--potential", action="store_true", help="the drift is the gradient of a potential")
    add("--incompressible", action="store_true", help="for bayes: the drift has no divergence")
    add_sides = partial(add, action=_Joined, metavar="SIDES")
    add_sides("--walls", help="for bayes: names or tags that it does not cross, or all; repeatable")
    add_sides("--no-slip", help="for bayes: the same, where it is zero")
    add("--smoothing", type=smoothing, metavar="auto|none|LAMBDA", help="for monotone")
    add("--guess", metavar="EXPR", help="the drift from which the search starts")
    add("--no-accelerate", action="store_true", help="keep to the paper's plain iteration")
    add("--tolerance", type=float, metavar="TOL", help="relative change at which to stop (1e-7)")
    add("--max-iterations", type=count, metavar="N", help="when to give up (500)")


def _add_discretisation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("discretisation (by default chosen and refined)").add_argument
    add("--cells", type=count, metavar="N", help="cells along each axis")
    add("--degree", type=int, choices=[1, 2], default=2, help="of the elements (default: 2)")
    add("--steps", type=count, metavar="N", help="time steps")
    add("--scheme", choices=["sdirk4", "euler"], help="euler is the paper's backward Euler")
    add(
        "--petsc",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a solver option; repeatable",
    )


def count(text: str) -> int:
    """Read a whole number, which may be written 1e7. argparse shows this function's name."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def smoothing(text: str) -> str | float:
    """Read a λ, "auto" or "none"."""
    return text.lower() if text.lower() in ("auto", "none") else float(text)


def _glued(words: Sequence[str]) -> list[str]:
    """Join a flag to its formula, since argparse would take ``-x`` for an option."""
    glued: list[str] = []
    for word in words:
        if glued and glued[-1] in _TAKE_FORMULAS and not word.startswith("--"):
            glued[-1] += "=" + word
        else:
            glued.append(word)
    return glued
