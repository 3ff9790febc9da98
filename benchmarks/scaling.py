"""Time and memory of a 2-D reconstruction from 10⁴ to 10⁶ unknowns, on one rank and two.

Run it with `make bench-scaling`.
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


def experiments(cells: int) -> list[fd.Problem]:
    """Two profiles that start as ramps, and keep their gradient on the boundary."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 2))
    return [
        fd.Problem(
            V, initial=lambda x, k=k: x[k], boundary=[fd.Gradient(ramp, on="all")], final_time=0.5
        )
        for k, ramp in enumerate(np.eye(2))
    ]


def measure(cells: int) -> str:
    """Seconds from the mesh to the result, less making the data; GB on all ranks; and solves."""
    start = time.perf_counter()
    problems = experiments(cells)
    seconds = time.perf_counter() - start
    data = [fd.simulate(problem, flow, steps=20) for problem in problems]
    start = time.perf_counter()
    result = fd.reconstruct(problems, data)
    seconds += time.perf_counter() - start
    assert result.converged
    memory = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    return f"{seconds} {memory} {result.forward_solves}"


def main() -> None:
    """Print a Markdown table."""
    print(
        "| Unknowns | One rank | Growth | Memory | Two ranks | Speed-up | Memory | Forward solves |"
    )
    print("| --- " * 8 + "|")
    before = None
    for cells in 50, 158, 500:
        one, two = (np.array(python(__file__, cells, ranks=n).split(), float) for n in (1, 2))
        growth = f"{one[0] / before:.1f}×" if before else ""
        print(
            f"| {(2 * cells + 1) ** 2:,} | {one[0]:.1f} s | {growth} | {one[1]:.2f} GB "
            f"| {two[0]:.1f} s | {one[0] / two[0]:.2f}× | {two[1]:.2f} GB | {one[2]:.0f} |",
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
