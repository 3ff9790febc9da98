"""Flows with a known answer, and readings of the temperature that they carry."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import fem_drift as fd
from fem_drift.discrete.locate import evaluate
from fem_drift.discrete.space import Space
from fem_drift.results.truth import relative_error

Flow = Callable[[np.ndarray], np.ndarray]
NOISE = 1e-3  # of temperatures that range from zero to one


def heated(domain: mesh.Mesh, cold: str = "left", hot: str = "right") -> fd.Problem:
    """The steady state between a cold and a hot side, with D = 1."""
    boundary = [fd.Value(0, cold), fd.Value(1, hot)]
    return fd.Problem(
        fem.functionspace(domain, ("Lagrange", 2)), boundary=boundary, final_time=np.inf
    )


def square(cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """The unit square."""
    return mesh.create_unit_square(comm, cells, cells)


def readings(
    problem: fd.Problem, flow: object, points: np.ndarray, seed: int = 0, noise: float = NOISE
) -> fd.Samples:
    """Noisy samples of the state that a flow makes."""
    values = evaluate(Space(problem.V), [fd.simulate(problem, flow)], points)[:, 0]
    return fd.Samples(
        points, values + noise * np.random.default_rng(seed).standard_normal(len(points))
    )


def scores(result: fd.Result, flow: Flow) -> tuple[float, float]:
    """The relative L² error, and the share of the truth that the band holds."""
    table = result.table()
    axes = [axis for axis in "xyz" if axis in table]
    truth = flow(np.array([table[axis] for axis in axes]))
    lower, upper = (
        np.array([table[f"{name}_{axis}"] for axis in axes]) for name in ("lower", "upper")
    )
    is_free = upper - lower > 1e-9  # a wall's own zeros would flatter the band
    cover = np.mean(((lower <= truth) & (truth <= upper))[is_free])
    return relative_error(result, flow), float(cover)


def random_eddies(seed: int) -> Flow:
    """A flow within the walls of the unit square, whose Péclet number is from 3 to 10 (RMS).

    Its stream function is a sum of 24 by 24 sines, with a spectrum from rough to smooth.
    """
    rng, k = np.random.default_rng(seed), np.pi * np.arange(1, 25)
    wavenumbers = np.hypot.outer(k, k)
    sizes = (1 + (wavenumbers / rng.uniform(3, 10)) ** 2) ** -rng.uniform(1.5, 3)
    amounts = sizes * rng.standard_normal(sizes.shape)
    amounts *= rng.uniform(3, 10) / np.linalg.norm(amounts * wavenumbers / 2)

    def flow(x: np.ndarray) -> np.ndarray:
        (sin_x, sin_y), (cos_x, cos_y) = (f(x[:2, :, None] * k) for f in (np.sin, np.cos))
        return np.array(
            [((sin_x @ amounts) * k * cos_y).sum(1), -((k * cos_x @ amounts) * sin_y).sum(1)]
        )

    return flow


def beltrami(x: np.ndarray) -> np.ndarray:
    """The flow of Arnold, Beltrami and Childress, at a Péclet number of about ten."""
    (sin_x, sin_y, sin_z), (cos_x, cos_y, cos_z) = np.sin(np.pi * x), np.cos(np.pi * x)
    return np.array([5 * sin_z + 3 * cos_y, 4 * sin_x + 5 * cos_z, 3 * sin_y + 4 * cos_x])
