"""Work that is timed in processes of its own.

The arguments are the name of a function below and its own arguments. It prints the seconds by the
clock and on the processor, and the peak memory in GB.
"""

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import fem_drift as fd
import paper

Work = Callable[[], fd.Result]

LOGGED = """
[domain]
interval = [0, 1]

[equation]
diffusivity = 0.05
initial = "12 - 3*x"
final_time = 20

[boundary]
left = { value = { file = "top.csv", columns = ["day", "T"] } }
right = { value = 9 }
"""


def array_file(path: str) -> tuple[Work, int]:
    """Samples from a .npy file."""
    return lambda: fd.reconstruct(paper.problem(), fd.read_samples(path)), 4


def noisy(method: str) -> tuple[Work, int]:
    """Example (a) from 200 noisy samples."""
    data = paper.samples(paper.profile(np.sin), 200, 0.001)
    return lambda: fd.reconstruct(paper.problem(), data, method=method), 8


def exact(cells: str, steps: str, tolerance: str, call: str) -> tuple[Work, int]:
    """Example (a) from exact samples: a "first" call on its space, or a "second"."""
    data, kept = paper.samples(paper.profile(np.sin), 201), paper.problem(cells=int(cells))

    def work() -> fd.Result:
        problem = kept if call == "second" else paper.problem(cells=int(cells))
        return fd.reconstruct(problem, data, steps=int(steps), tolerance=float(tolerance))

    return work, 40


def logged() -> tuple[Work, int]:
    """21 samples under 20 days of a noisy hourly boundary value."""
    random, days, x = np.random.default_rng(0), np.arange(481) / 24, np.linspace(0, 1, 21)
    top = 12 + 3 * np.sin(2 * np.pi * days) + 0.3 * random.standard_normal(len(days))
    with tempfile.TemporaryDirectory() as folder:
        table = np.column_stack([days, top])
        np.savetxt(Path(folder, "top.csv"), table, "%.9g", ",", header="day,T", comments="")
        Path(folder, "problem.toml").write_text(LOGGED)
        problem = fd.read_problem(Path(folder, "problem.toml"))
    state = fd.simulate(problem, lambda x: 0.1 + 0.1 * x[0], steps=1920)
    nodes = state.function_space.tabulate_dof_coordinates()[:, 0]
    values = np.interp(x, np.sort(nodes), state.x.array[np.argsort(nodes)])
    data = fd.Samples(x, values + 0.01 * random.standard_normal(len(x)))
    return lambda: fd.reconstruct(problem, data, method="bayes"), 1


def flow(dimension: str, cells: str) -> tuple[Work, int]:
    """A ramp along each axis, which keeps its gradient on the boundary. The mesh is not timed."""
    count = int(dimension)
    box = mesh.create_unit_square if count == 2 else mesh.create_unit_cube
    V = fem.functionspace(box(MPI.COMM_WORLD, *[int(cells)] * count), ("Lagrange", 2))

    def drift(x: np.ndarray) -> np.ndarray:
        return np.array([np.sin(2 * x[1]), np.cos(3 * x[0]) * x[1], x[0] / 2][:count])

    problems = [
        fd.Problem(
            V, initial=lambda x, k=k: x[k], boundary=[fd.Gradient(ramp, on="all")], final_time=0.5
        )
        for k, ramp in enumerate(np.eye(count))
    ]
    data = [fd.simulate(problem, drift, steps=20) for problem in problems]
    return lambda: fd.reconstruct(problems, data), 1


def main(name: str, *arguments: str) -> None:
    """Print the least times of the slowest rank, and the memory of all."""
    comm, times = MPI.COMM_WORLD, []
    # Work that runs only once must not pay for loading the forms and the modules.
    if name in ("flow", "logged"):
        (flow(arguments[0], "3") if name == "flow" else noisy("bayes"))[0]()
    work, repeats = globals()[name](*arguments)
    for _ in range(repeats):
        comm.barrier()
        start = time.perf_counter(), time.process_time()
        assert work().converged
        spent = time.perf_counter() - start[0], time.process_time() - start[1]
        times.append(np.max(comm.allgather(spent), axis=0))
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    if comm.rank == 0:
        print(*np.min(times, axis=0), memory)


if __name__ == "__main__":
    main(*sys.argv[1:])
