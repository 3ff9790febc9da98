"""Time and memory of a 2-D reconstruction from 10⁴ to 10⁶ unknowns, on one rank and two.

PYTHONPATH=demos python benchmarks/scaling.py
"""

import resource
import sys
import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import fem_drift as fd
from timing import python


def flow(x: np.ndarray) -> np.ndarray:
    return np.array([np.sin(2 * x[1]), np.cos(3 * x[0]) * x[1]])


def experiment(V: fem.FunctionSpace, k: int) -> tuple[fd.Problem, fem.Function]:
    """The problem that u = (1 + t) xₖ solves, and u(1)."""
    t, ramp, rise = fem.Constant(V.mesh, 0.0), fem.Function(V), fem.Function(V)
    ramp.interpolate(lambda x: x[k])
    rise.interpolate(lambda x: flow(x)[k] + 5 * x[k])
    boundary = [fd.Gradient([(1 + t) * (i == k) for i in range(2)], on="all")]
    problem = fd.Problem(
        V,
        reaction=5,
        source=ramp + (1 + t) * rise,
        initial=ramp,
        boundary=boundary,
        time=t,
        final_time=1.0,
    )
    profile = fem.Function(V)
    profile.x.array[:] = 2 * ramp.x.array
    return problem, profile


def measure(cells: int) -> str:
    """Seconds from the mesh to the result, GB on all ranks, forward solves, and the error."""
    comm, start = MPI.COMM_WORLD, time.perf_counter()
    V = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 2))
    result = fd.reconstruct(*zip(*(experiment(V, k) for k in range(2))))
    seconds = time.perf_counter() - start
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    truth = fem.Function(result.drift.function_space)
    truth.interpolate(flow)
    miss = comm.allreduce(np.abs(result.drift.x.array - truth.x.array).max(), MPI.MAX)
    return f"{seconds} {memory} {result.forward_solves} {miss}"


def main() -> None:
    """Print a Markdown table."""
    print(
        "| Unknowns | One rank | Growth | Memory | Two ranks | Speed-up | Memory | Largest error |"
    )
    print("| --- " * 8 + "|")
    before = None
    for cells in 50, 158, 500:
        one, two = (np.array(python(__file__, cells, ranks=n).split(), float) for n in (1, 2))
        growth = f"{one[0] / before:.1f}×" if before else ""
        print(
            f"| {(2 * cells + 1) ** 2:,} | {one[0]:.1f} s | {growth} | {one[1]:.2f} GB | {two[0]:.1f} s "
            f"| {one[0] / two[0]:.2f}× | {two[1]:.2f} GB | {one[3]:.1e} |",
            flush=True,
        )
        before = one[0]


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        measure(4)  # compiles the forms
        figures = measure(int(sys.argv[1]))
        if MPI.COMM_WORLD.rank == 0:
            print(figures)
