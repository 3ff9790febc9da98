"""A streambed by finite differences, as data that owe nothing to the solver under test."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.linalg import lapack

import fem_drift as fd

Curve = Callable[[np.ndarray], np.ndarray]

#: A sand with k = 1.5 W/m/K and C = 2.9 MJ/m³/K, in metres and days.
DIFFUSIVITY, CAPACITY = 1.5 / 4.18e6 * 86400, 2.9 / 4.18
#: The column is far deeper than the sensors, and has run for some days before they start.
_DEPTH, _CELLS, _LEAD, _STEPS_PER_DAY = 1.0, 400, 3, 288


def stream(t: np.ndarray) -> np.ndarray:
    """The water's temperature: a lopsided daily wave on changing weather."""
    day = 2 * np.pi * t
    return 16 + 3 * np.sin(day) + 0.6 * np.sin(2 * day + 1) + 1.5 * np.sin(day / 9.3)


def readings(flux: Curve, depths: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Temperatures (time, depth), by central differences and Crank–Nicolson."""
    t = np.arange(-_LEAD * _STEPS_PER_DAY, times[-1] * _STEPS_PER_DAY + 2) / _STEPS_PER_DAY
    x, half = np.linspace(0, _DEPTH, _CELLS + 1), (t[1] - t[0]) / 2 / CAPACITY
    surface = stream(t)
    u, kept = np.interp(x, [0, _DEPTH], [surface[0], 11]), np.empty((len(t), len(depths)))
    spread, kept[0] = half * DIFFUSIVITY / x[1] ** 2, np.interp(depths, x, u)
    ones = np.ones(_CELLS - 1)
    for step, carry in enumerate(half * flux((t[1:] + t[:-1]) / 2) / (2 * x[1]), 1):
        above, below = spread + carry, spread - carry
        load = above * u[:-2] + (1 - 2 * spread) * u[1:-1] + below * u[2:]
        u[0] = surface[step]
        load[0] += above * u[0]
        load[-1] += below * u[-1]
        diagonals = -above * ones[1:], (1 + 2 * spread) * ones, -below * ones[1:]
        u[1:-1] = lapack.dgtsv(*diagonals, load)[3]
        kept[step] = np.interp(depths, x, u)
    return np.column_stack([np.interp(times, t, column) for column in kept.T])


def problem(depth: float, comm: MPI.Comm = MPI.COMM_WORLD) -> fd.Problem:
    """The bed down to the last sensor, with both ends and the start taken from the readings."""
    V = fem.functionspace(mesh.create_interval(comm, 100, [0, depth]), ("Lagrange", 2))
    boundary = [fd.Value("data", "left"), fd.Value("data", "right")]
    known = {"diffusivity": DIFFUSIVITY, "capacity": CAPACITY}
    return fd.Problem(V, **known, initial="data", boundary=boundary)


def samples(depths: np.ndarray, times: np.ndarray, table: np.ndarray) -> fd.Samples:
    """A table (time, depth) as one reading in each row."""
    return fd.Samples(np.tile(depths, len(times)), table.ravel(), times=times.repeat(len(depths)))
