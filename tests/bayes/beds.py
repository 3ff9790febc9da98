"""Streambeds with known fluxes, in metres and days. No reading comes from the solver under test."""

from functools import cache

import numpy as np
from scipy.linalg import solve_banded

import fem_drift as fd
from support import SELF, line

D, THETA = 1.5 / 4.18e6 * 86400, 2.9 / 4.18
DEPTHS = np.array([0, 0.05, 0.12, 0.2])
TIMES = np.arange(6 * 48 + 1) / 48
START = np.datetime64("2024-06-01T00:00:00")
PROBLEM = """
[units]
length = "m"
time = "day"
[domain]
interval = [0, 0.2]
[heat]
conductivity = 1.5
heat_capacity = 2.9e6
[equation]
initial = "data"
[boundary]
left = { value = "data" }
right = { value = "data" }
"""


def periodic(q, x, t):
    """Stallman's waves on Bredehoeft and Papadopulos' mean profile."""
    u = 15 - 3 * np.expm1(q * x / D) / np.expm1(q * 0.2 / D)
    for period, amplitude in (1, 3), (0.5, 0.7j), (4.3, 1):
        omega = 2 * np.pi / period
        damping = (np.sqrt(q**2 + 4j * omega * THETA * D) - q) / (2 * D)
        u = u + (amplitude * np.exp(1j * omega * t - damping * x)).real
    return u


def flood(t):
    return 0.1 + 0.4 * np.exp(-(((t - 3) / 0.8) ** 2))


@cache
def flooded():
    """Readings (time, depth) under that flood, by Crank–Nicolson on a deeper column."""
    x, tau = np.linspace(0, 0.5, 251), 1 / 480
    u, rows = periodic(0.1, x, 0), []
    for t in tau * np.arange(6 * 480 + 1):
        rows.append(np.interp(DEPTHS, x, u))
        stencil = D / x[1] ** 2 * np.array([1, -2, 1]) + flood(t + tau / 2) / x[2] * np.r_[1, 0, -1]
        stencil *= tau / 2 / THETA
        load = u[1:-1] + np.correlate(u, stencil)
        u[[0, -1]] = periodic(0.1, x[[0, -1]], t + tau)
        load[[0, -1]] += stencil[[0, -1]] * u[[0, -1]]
        bands = np.outer([0, 1, 0] - stencil[::-1], np.ones(len(load)))
        u[1:-1] = solve_banded((1, 1), bands, load)
    return np.array(rows[::10])


def grid(times=TIMES, depths=DEPTHS):
    """The position and time of each reading."""
    return np.tile(depths, len(times)), np.repeat(times, len(depths))


def noise(shape, sigma=0.02, seed=0):
    return sigma * np.random.default_rng(seed).standard_normal(shape)


def bed(depth=0.2, comm=SELF, V=None, **changes):
    boundary = [fd.Value("data", "left"), fd.Value("data", "right")]
    known = {"diffusivity": D, "capacity": THETA, "initial": "data", "boundary": boundary}
    return fd.Problem(V or line(20, ends=(0, depth), comm=comm), **known | changes)


def fit(x, t, y, varies="none", problem=None, **options):
    return fd.reconstruct(problem or bed(), fd.Samples(x, y, times=t), varies=varies, **options)


def holds(interval, truth, widest):
    """Whether an interval is no wider than this, and within three σ of the truth."""
    reach = (interval["upper"] - interval["lower"]) / 2
    assert abs(interval["value"] - truth) <= 1.5 * reach <= 1.5 * widest, interval
    return True


def score(result, truth=flood):
    """The relative error of a drift in time, and the share of the truth within its band."""
    table = result.table()
    exact = truth(table["t"])
    cover = np.mean((table["lower"] <= exact) & (exact <= table["upper"]))
    return np.linalg.norm(table["drift"] - exact) / np.linalg.norm(exact), cover


def dates(t):
    return START + np.round(86400 * np.asarray(t)).astype("timedelta64[s]")


def logger_file(path, table, times=TIMES, header="0,0.05,0.12,0.2"):
    rows = (
        f"{date}," + ",".join(f"{u:.4f}" for u in row) for date, row in zip(dates(times), table)
    )
    path.write_text("\n".join([f"date,{header}", *rows]) + "\n")
    return path
