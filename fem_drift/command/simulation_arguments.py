"""The arguments that only ``fem-drift simulate`` takes."""

import argparse
from pathlib import Path


def add_to(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``simulate`` on its parser."""
    add = parser.add_argument
    add("problem", type=Path, metavar="PROBLEM.toml", help="the experiment")
    add("--drift", required=True, metavar="EXPR", help='such as "sin(x)", or "y, -x" in 2-D')
    add("--out", type=Path, required=True, metavar="FILE", help="CSV or .npy; numbered if several")
    add = parser.add_argument_group("a series in place of the final profile").add_argument
    add("--times", type=float, metavar="N", help="even times from zero to the final time")
    add("--sensors", metavar="X,X,...", help='their positions; in 2-D such as "0,0.5; 1,0.5"')
