"""Flows in 2-D and 3-D by the bayes method. Arguments pick rows by name; the default is all.

Times are those of the processor, with the forms compiled. The row "peer" needs dolfinx-adjoint.
"""

import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
import stokes
from dolfinx import fem, mesh
from flow_cases import Flow, beltrami, heated, random_eddies, readings, scores, square

import fem_drift as fd
from timing import duration, python

PECLET, SENSORS = 10, 1000
WALLS = {"incompressible": True, "walls": "all"}


def scattered(dimension: int, count: int = SENSORS, seed: int = 0) -> np.ndarray:
    """Random points in the unit box."""
    return np.random.default_rng(seed).random((count, dimension))


def timed(flow: Flow, *arguments: object, **known: object) -> str:
    """Reconstruct, and describe the result."""
    start = time.process_time()
    result = fd.reconstruct(*arguments, **known)
    seconds, (error, cover) = time.process_time() - start, scores(result, flow)
    kinds = dict.fromkeys(warning.split(":")[0] for warning in result.warnings)
    words = (
        f"error {error:.3f}, covers {cover:.0%}, {len(result.history)} steps, {duration(seconds)}"
    )
    return "; ".join([words, *kinds])


def lid_driven() -> tuple[Flow, fd.Samples]:
    """Stokes flow under a sliding lid, and samples from a finer mesh."""

    def lid(x: np.ndarray) -> np.ndarray:
        return np.array([PECLET * (x[1] > 1 - 1e-9) * (np.abs(x[0] - 0.5) < 0.5 - 1e-9), 0 * x[0]])

    flow = stokes.creeping_flow(square(48, MPI.COMM_SELF), lid)
    return flow, readings(heated(square(48)), flow, scattered(2))


def cavity() -> Iterator[str]:
    """One steady experiment."""
    flow, data = lid_driven()
    yield timed(flow, heated(square(32)), data, **WALLS, no_slip="left,right,bottom")


def cylinder() -> Iterator[str]:
    """One steady experiment, heated from end to end, or by the cylinder alone."""
    flow, no_slip = stokes.past_cylinder(PECLET, rings=32), ["bottom", "top", stokes.on_cylinder]
    cold = [fd.Value(0, side) for side in ("left", "bottom", "top")]
    heatings = {
        "hot outlet": [cold[0], fd.Value(1, "right")],
        "hot cylinder": [*cold, fd.Value(1, stokes.on_cylinder)],
    }
    for name, boundary in heatings.items():
        spaces = (fem.functionspace(stokes.channel(rings), ("Lagrange", 2)) for rings in (36, 20))
        fine, problem = (fd.Problem(V, boundary=boundary, final_time=np.inf) for V in spaces)
        data = readings(fine, flow, stokes.scattered(SENSORS))
        yield f"{name}: {timed(flow, problem, data, incompressible=True, no_slip=no_slip)}"


def cube() -> Iterator[str]:
    """Two steady experiments, whose boundary values rise along x and along y."""

    def experiments(cells: int) -> list[fd.Problem]:
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
        V = fem.functionspace(domain, ("Lagrange", 2))
        ramps = [fd.Value(lambda x, k=k: x[k], "all") for k in (0, 1)]
        return [fd.Problem(V, boundary=[ramp], final_time=np.inf) for ramp in ramps]

    data = [
        readings(each, beltrami, scattered(3, seed=k), k) for k, each in enumerate(experiments(14))
    ]
    yield timed(beltrami, experiments(8), data, incompressible=True)


def rotation() -> Iterator[str]:
    """A solid rotation at D = 0.02 from exact data of two experiments, and at a tenth of that D."""

    def flow(x: np.ndarray) -> np.ndarray:
        return np.array([0.5 - x[1], x[0] - 0.5])

    for diffusivity in 0.02, 0.002:
        fine, coarse = (
            [
                fd.Problem(V, diffusivity=diffusivity, initial=lambda x, k=k: x[k], final_time=1)
                for k in (0, 1)
            ]
            for V in (fem.functionspace(square(cells), ("Lagrange", 2)) for cells in (48, 20))
        )
        data = [readings(each, flow, scattered(2), noise=0) for each in fine]
        yield f"D = {diffusivity}: {timed(flow, coarse, data, incompressible=True)}"


def coverage() -> Iterator[str]:
    """40 random flows, each from 400 sensors."""
    fine, problem, rows = heated(square(40)), heated(square(24)), []
    for seed in range(40):
        flow = random_eddies(seed)
        data = readings(fine, flow, scattered(2, 400, seed), seed)
        result = fd.reconstruct(problem, data, **WALLS)
        rows.append([*scores(result, flow), result.converged])
    errors, covers, converged = np.transpose(rows)
    yield f"covers {covers.mean():.1%} on average and {covers.min():.0%} at least"
    yield f"median error {np.median(errors):.3f}, worst {errors.max():.3f}"
    yield f"{converged.sum():.0f} converged"


def large() -> Iterator[str]:
    """10⁵ unknowns, by the clock on the wall."""
    for ranks in 1, 2:
        yield python(__file__, "--large", ranks=ranks).strip()


def _large() -> None:
    flow, comm = random_eddies(0), MPI.COMM_WORLD
    data, problem = readings(heated(square(48)), flow, scattered(2)), heated(square(158))
    start = np.array([time.perf_counter(), time.process_time()])
    result = fd.reconstruct(problem, data, **WALLS)
    wall, own = np.array([time.perf_counter(), time.process_time()]) - start
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    error = scores(result, flow)[0]
    if comm.rank == 0:
        times = f"{duration(wall)} ({duration(own)} of a processor)"
        print(f"{comm.size} rank(s): error {error:.4f}, {times}, {memory:.2f} GB in all")


def peer() -> Iterator[str]:
    """The cavity by dolfinx-adjoint and L-BFGS, for each of several penalties."""
    yield from python(Path(__file__).with_name("flow_peer.py")).splitlines()


ROWS = {row.__name__: row for row in (cavity, cylinder, cube, rotation, coverage, large, peer)}

if __name__ == "__main__":
    if sys.argv[1:] == ["--large"]:
        sys.exit(_large())
    small = heated(square(4))
    fd.reconstruct(small, readings(small, [1, 0], scattered(2)), **WALLS)
    for name in sys.argv[1:] or ROWS:
        for line in ROWS[name]():
            print(f"{name:10}{line}", flush=True)
