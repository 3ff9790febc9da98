"""The examples of Cen, Zhang and Zhang (arXiv:2510.10940), for the demos and benchmarks."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.interpolate import CubicSpline

import fem_drift as fd
from common import along_line

Curve = Callable[[np.ndarray], np.ndarray]

DRIFTS: dict[str, Curve] = {
    "a": np.sin,
    "b": lambda x: np.where(x <= 0.5, x**2, 2 * x - x**2 - 0.5),
    "c": lambda x: np.minimum(x, 1 - x),
    "d": lambda x: 20 * np.abs(x % 0.2 - 0.1) - 1,
    "e": lambda x: np.where(((x > 0.25) & (x <= 0.5)) | (x > 0.75), 1.0, 0.0),
    "f": lambda x: np.where((x >= 0.2) & (x <= 0.8), 0.5 * x, -1.0),
}
FINAL_TIMES = {"a": 1.0, "b": 1.0, "c": 0.5, "d": 0.5, "e": 1.0, "f": 1.0}


def problem(
    final_time: float = 1.0, cells: int = 100, degree: int = 2, comm: MPI.Comm = MPI.COMM_WORLD
) -> fd.Problem:
    """u_t − u_xx + q u_x + 5u = 10 + 10x, from sin πx, with u_x(0) = 1 and u_x(1) = 1 + t."""
    domain = mesh.create_unit_interval(comm, cells)
    t = fem.Constant(domain, 0.0)
    return fd.Problem(
        fem.functionspace(domain, ("Lagrange", degree)),
        reaction=5,
        source=lambda x: 10 + 10 * x[0],
        initial=lambda x: np.sin(np.pi * x[0]),
        boundary=[fd.Gradient(1, on="left"), fd.Gradient(1 + t, on="right")],
        time=t,
        final_time=final_time,
    )


def profile(drift: Curve, final_time: float = 1.0) -> Curve:
    """u(·, T) from a mesh so fine that it flatters none of the reconstructions."""
    fine = problem(final_time, cells=2000, comm=MPI.COMM_SELF)
    x, u = along_line(fd.simulate(fine, lambda x: drift(x[0]), steps=200))
    return CubicSpline(x[::2], u[::2])  # the vertices, where P2 is most accurate


def samples(exact: Curve, count: int, noise: float = 0.0, seed: int = 0) -> fd.Samples:
    """Even samples of a profile, with Gaussian noise."""
    x = np.linspace(0, 1, count)
    return fd.Samples(x, exact(x) + noise * np.random.default_rng(seed).standard_normal(count))
