"""A flow from a film, beside scikit-image's optical flow and dolfinx-adjoint.

    python benchmarks/films.py [PIXELS [PATIENCE]]

Both peers are optional, and are skipped if they are not installed. dolfinx-adjoint runs until it is
as accurate, or has taken PATIENCE times as long: by default 20. With a PATIENCE of zero, and under
mpiexec, fem-drift runs alone.
"""

import contextlib
import importlib.util
import itertools
import resource
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import minimize

import fem_drift as fd
from tank import DIFFUSIVITY, INTERVAL, PROBLEM, Tank

PIXELS = int(sys.argv[1]) if len(sys.argv) > 1 else 96
PATIENCE = float(sys.argv[2]) if len(sys.argv) > 2 else 20.0
RANKS = MPI.COMM_WORLD.size
PATIENCE *= RANKS == 1
FRAMES, NOISE, EDDIES = 10, 0.05, min(PIXELS * 5 // 24, 20)
CENTRES = (np.arange(PIXELS) + 0.5) / PIXELS
POINTS = np.reshape(np.meshgrid(CENTRES, CENTRES, indexing="ij"), (2, -1))


def error(flow: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(flow.reshape(2, -1) - truth) / np.linalg.norm(truth))


def ours(pictures: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Return the error at the pixels' centres and the time, with the band."""
    start, film = time.perf_counter(), fd.Film(pictures, INTERVAL)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "tank.toml").write_text(PROBLEM)
        problem = fd.read_problem(path, film=film)
    result = fd.reconstruct(problem, film, incompressible=True, walls="all")
    return error(result.at(POINTS.T).T, truth), time.perf_counter() - start


def optical_flow(pictures: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Return the error and the time of the best setting, with the mean over all pairs of frames."""
    from skimage.registration import optical_flow_ilk, optical_flow_tvl1

    settings = [(optical_flow_ilk, {"radius": r, "gaussian": True}) for r in (3, 5, 7, 10)]
    settings += [(optical_flow_tvl1, {"attachment": a}) for a in (2, 5, 15, 40)]
    outcomes = []
    for method, options in settings:
        start = time.perf_counter()
        shifts = [method(*pair, **options) for pair in itertools.pairwise(pictures)]
        flow = np.mean(shifts, axis=0) / (PIXELS * INTERVAL)
        outcomes.append((error(flow, truth), time.perf_counter() - start))
    return min(outcomes)


def taped_misfit(V: fem.FunctionSpace, pictures: np.ndarray) -> object:
    """Record Crank-Nicolson, with two steps a frame, for a stream function and a first state."""
    import dolfinx_adjoint as da
    import pyadjoint

    pyadjoint.get_working_tape().clear_tape()
    stream, first, before, state = (da.Function(V) for _ in range(4))
    pixels = fem.functionspace(V.mesh, ("DG", 0))
    own = tuple((pixels.tabulate_dof_coordinates()[:, :2] * PIXELS).astype(int).T)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def half_step(w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        carried = (stream.dx(1) * w.dx(0) - stream.dx(0) * w.dx(1)) * v
        return INTERVAL / 4 * (DIFFUSIVITY * ufl.dot(ufl.grad(w), ufl.grad(v)) + carried)

    options = {"ksp_type": "preonly", "pc_type": "lu"}
    step = da.LinearProblem(
        (u * v + half_step(u)) * ufl.dx,
        (before * v - half_step(before)) * ufl.dx,
        u=state,
        petsc_options=options,
        adjoint_petsc_options=options,
    )
    da.assign(first, before)
    misfit, at_centres = 0.0, ufl.dx(metadata={"quadrature_degree": 1})
    for number, picture in enumerate(pictures):
        for _ in range(2 * (number > 0)):
            step.solve()
            da.assign(state, before)
        seen = da.Function(pixels)
        seen.x.array[:] = picture[own]
        misfit += da.assemble_scalar((PIXELS / NOISE * (before - seen)) ** 2 / 2 * at_centres)
    functional = pyadjoint.ReducedFunctional(misfit, [*map(pyadjoint.Control, (stream, first))])
    functional.step = step  # the tape would otherwise have to build it again
    return functional


def adjoint(
    pictures: np.ndarray, truth: np.ndarray, goal: float, most: float
) -> tuple[float, float]:
    """Return the best error and the time taken, by L-BFGS on 2, 4, 7 and then all frames.

    It knows more than a user would: its unknowns are the amounts of the very waves from which the
    flow and the dye were drawn, each over its true standard deviation.
    """
    import dolfinx_adjoint as da

    domain = mesh.create_unit_square(MPI.COMM_SELF, PIXELS, PIXELS, mesh.CellType.quadrilateral)
    V, ticks = fem.functionspace(domain, ("Lagrange", 1)), np.linspace(0, 1, PIXELS + 1)
    nodes = tuple((V.tabulate_dof_coordinates()[:, :2] * PIXELS).round().astype(int).T)
    eddies, waves = np.pi * np.arange(1, EDDIES + 1), np.pi * np.arange(PIXELS // 4 + 1)
    bases = np.sin(np.outer(ticks, eddies)), np.cos(np.outer(ticks, waves))
    squares = [k[:, None] ** 2 + k**2 for k in (eddies, waves)]
    scales = [(40 + squares[0]) ** -1.3, (40 + squares[1]) ** -0.5]
    scales = [2 * s / np.sqrt(np.sum(w * s**2)) for s, w in zip(scales, (squares[0], 1))]
    trials, errors = [da.Function(V), da.Function(V)], [1.0]
    sines, slopes = np.sin(np.outer(CENTRES, eddies)), eddies * np.cos(np.outer(CENTRES, eddies))

    def objective(amounts: np.ndarray) -> tuple[float, np.ndarray]:
        parts = [s * a.reshape(s.shape) for s, a in zip(scales, np.split(amounts, [EDDIES**2]))]
        errors.append(
            error(np.array([sines @ parts[0] @ slopes.T, -slopes @ parts[0] @ sines.T]), truth)
        )
        if errors[-1] <= goal or time.perf_counter() - start > most:
            raise StopIteration
        for trial, basis, part in zip(trials, bases, parts):
            trial.x.array[:] = (basis @ part @ basis.T)[nodes]
        value, gradient, table = misfit(trials), [], np.zeros((PIXELS + 1,) * 2)
        for slope, basis, scale in zip(misfit.derivative(), bases, scales):
            table[nodes] = slope.x.array
            gradient.append((scale * (basis.T @ table @ basis)).ravel())
        return value + amounts @ amounts / 2, np.concatenate(gradient) + amounts

    misfit = taped_misfit(V, pictures[:2])  # so that compiling is not timed
    misfit.derivative()
    start, analysis = time.perf_counter(), np.linalg.pinv(np.cos(np.outer(CENTRES, waves)))
    amounts = np.r_[np.zeros(EDDIES**2), (analysis @ pictures[0] @ analysis.T / scales[1]).ravel()]
    with contextlib.suppress(StopIteration):
        for count, iterations in (2, 30), (4, 30), (7, 30), (FRAMES, 10_000):
            misfit, limits = (
                taped_misfit(V, pictures[:count]),
                {"maxiter": iterations, "maxcor": 50},
            )
            amounts = minimize(objective, amounts, jac=True, method="L-BFGS-B", options=limits).x
    return min(errors), time.perf_counter() - start


if __name__ == "__main__":
    warm = Tank(2)  # so that compiling is not timed
    ours(warm.film(8, 2, NOISE), warm.flow(POINTS))
    tank = Tank(EDDIES)
    film, flow = tank.film(PIXELS, FRAMES, NOISE), tank.flow(POINTS)
    row, (reached, taken) = "| {} | {:.3f} | {:.1f} s |".format, ours(film, flow)
    peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
    if MPI.COMM_WORLD.rank:
        sys.exit()
    print(f"{PIXELS} × {PIXELS} × {FRAMES} on {RANKS} rank(s), with a peak of {peak:.1f} GB\n")
    print(
        f"| Method | Error | Time |\n| --- | --- | --- |\n{row('fem-drift', reached, taken)}",
        flush=True,
    )
    if not PATIENCE:
        sys.exit()
    if importlib.util.find_spec("skimage"):
        print(row("scikit-image", *optical_flow(film, flow)), flush=True)
    if importlib.util.find_spec("dolfinx_adjoint"):
        print(row("dolfinx-adjoint", *adjoint(film, flow, reached, PATIENCE * taken)))
