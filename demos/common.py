"""Small helpers that the demos share. Each works in serial and under MPI."""

import sys
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib import cycler, rcParams
from matplotlib.figure import Figure

#: Where figures go: the first argument, or out/demos.
OUT = Path(sys.argv[1] if len(sys.argv) > 1 else "out/demos")
# Of Okabe and Ito's palette, which colour-blind readers can tell apart, and unlike in lightness.
rcParams["axes.prop_cycle"] = cycler(color=["#0072B2", "#E69F00", "#56B4E9", "#D55E00"])


def say(text: str) -> None:
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def save(figure: Figure, name: str) -> None:
    """Write a figure on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        OUT.mkdir(parents=True, exist_ok=True)
        figure.savefig(OUT / name, dpi=130)
    say(f"Figure: {OUT / name}")


def along_line(function: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of a function on an interval, from left to right, and its values there."""
    V = function.function_space
    owned = V.dofmap.index_map.size_local
    mine = np.column_stack([V.tabulate_dof_coordinates()[:owned, 0], function.x.array[:owned]])
    x, values = np.vstack(V.mesh.comm.allgather(mine)).T
    return np.sort(x), values[np.argsort(x)]


def norm(f: ufl.core.expr.Expr, domain: mesh.Mesh) -> float:
    """The L² norm."""
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(f, f) * ufl.dx))) ** 0.5


def error(x: np.ndarray, drift: np.ndarray, truth: Callable[[np.ndarray], np.ndarray]) -> float:
    """The relative L² error of a drift that is linear between its nodes."""
    dense = np.linspace(x[0], x[-1], 4001)
    dense = (dense[1:] + dense[:-1]) / 2
    return float(
        np.linalg.norm(np.interp(dense, x, drift) - truth(dense)) / np.linalg.norm(truth(dense))
    )
