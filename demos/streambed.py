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


def readings(
    flux: Curve,
    depths: np.ndarray,
    times: np.ndarray,
    *,
    diffusivity: Curve = lambda x: np.full(len(x), DIFFUSIVITY),
    capacity: float = CAPACITY,
    dispersivity: float = 0.0,
) -> np.ndarray:
    """Compute a table of temperatures (time, depth) by central differences and Crank–Nicolson.

    Args:
        flux: The Darcy flux q against time.
        depths: Where the sensors lie.
        times: When they are read: a vector for all, or a table with a column for each.
        diffusivity: D = k/C_w against depth.
        capacity: θ = C/C_w.
        dispersivity: β, which adds β|q| to D.
    """
    t = np.arange(-_LEAD * _STEPS_PER_DAY, times.max() * _STEPS_PER_DAY + 2) / _STEPS_PER_DAY
    x, half = np.linspace(0, _DEPTH, _CELLS + 1), (t[1] - t[0]) / 2 / capacity
    surface, in_cells = stream(t), diffusivity((x[1:] + x[:-1]) / 2)
    u, kept = np.interp(x, [0, _DEPTH], [surface[0], 11]), np.empty((len(t), len(depths)))
    kept[0] = np.interp(depths, x, u)
    for step, q in enumerate(flux((t[1:] + t[:-1]) / 2), 1):
        spread = half * (in_cells + dispersivity * abs(q)) / x[1] ** 2
        carry = half * q / (2 * x[1])
        above, below = spread[:-1] + carry, spread[1:] - carry
        load = above * u[:-2] + (1 - above - below) * u[1:-1] + below * u[2:]
        u[0] = surface[step]
        load[0] += above[0] * u[0]
        load[-1] += below[-1] * u[-1]
        u[1:-1] = lapack.dgtsv(-above[1:], 1 + above + below, -below[:-1], load)[3]
        kept[step] = np.interp(depths, x, u)
    clocks = np.broadcast_to(times.T, (len(depths), len(times)))
    return np.column_stack([np.interp(clock, t, column) for clock, column in zip(clocks, kept.T)])


def problem(depth: float, comm: MPI.Comm = MPI.COMM_WORLD) -> fd.Problem:
    """The bed down to the last sensor, with both ends and the start taken from the readings."""
    V = fem.functionspace(mesh.create_interval(comm, 100, [0, depth]), ("Lagrange", 2))
    boundary = [fd.Value("data", "left"), fd.Value("data", "right")]
    known = {"diffusivity": DIFFUSIVITY, "capacity": CAPACITY}
    return fd.Problem(V, **known, initial="data", boundary=boundary)


def samples(depths: np.ndarray, times: np.ndarray, table: np.ndarray) -> fd.Samples:
    """A table (time, depth) as one reading in each row."""
    return fd.Samples(np.tile(depths, len(times)), table.ravel(), times=times.repeat(len(depths)))
