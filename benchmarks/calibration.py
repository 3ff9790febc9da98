"""How often the 95% band holds the true drift, over random drifts, samples and noise.

Run it with `make bench-calibration`. As an argument it takes "profiles" or "streambeds" for one
part alone.
"""

import sys
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

import fem_drift as fd
import flawed_beds
import paper
from common import along_line, error

DRAWS = 40
X = np.linspace(0, 1, 401)


class Row(NamedTuple):
    """A kind of drift, or "any" for each in turn, and what is done to it."""

    drift: str
    samples: str
    trouble: str = "none"
    prior: str = "smooth"


ROWS = [
    *(Row(drift, n) for drift in ("smooth", "rough", "layers") for n in ("dense", "sparse")),
    *(Row("layers", samples, prior="blocky") for samples in ("dense", "sparse")),
    Row("any", "dense", "D drawn from its prior"),
    Row("any", "dense", "correlated noise"),
    Row("any", "dense", "outliers"),
]


def random_drift(kind: str, random: np.random.Generator) -> tuple[paper.Curve, np.ndarray]:
    """A drift with a mean between −2 and 2 that varies by 0.2 to 2 times D/L, and its jumps."""
    edges = np.empty(0)
    if kind == "smooth":
        waves = np.arange(1, 5)[:, None]
        phases = random.uniform(0, 2 * np.pi, waves.shape)
        sizes = random.normal(size=waves.shape) / waves**2
        shape = (sizes * np.cos(np.pi * waves * X + phases)).sum(axis=0)
    elif kind == "rough":
        shape = np.cumsum(random.normal(size=len(X)))
    else:
        edges = np.sort(random.uniform(0.1, 0.9, random.integers(1, 4)))
        levels = random.normal(size=4)
        shape = levels[np.searchsorted(edges, X)]
    mean, scale = random.uniform(-2, 2), 0.2 * 10 ** random.random() / shape.std()
    if len(edges):
        return lambda x: mean + scale * (levels[np.searchsorted(edges, x)] - shape.mean()), edges
    return lambda x: mean + scale * np.interp(x, X, shape - shape.mean()), edges


def problem(is_steady: bool, cells: int, diffusivity: float, sigma: float | None) -> fd.Problem:
    """The paper's problem, or a steady profile between two values. ``sigma`` makes D unknown."""
    domain = mesh.create_unit_interval(MPI.COMM_SELF, cells)
    V, D, t = (
        fem.functionspace(domain, ("Lagrange", 2)),
        *(fem.Constant(domain, c) for c in (diffusivity, 0.0)),
    )
    known = {"diffusivity": D, "unknowns": {"D": fd.Unknown(D, sigma)} if sigma else None}
    if is_steady:
        values = ("fit", "fit") if cells == 100 else (0, 1)
        ends = [fd.Value(value, side) for value, side in zip(values, ("left", "right"))]
        return fd.Problem(V, boundary=ends, final_time=np.inf, **known)
    return fd.Problem(
        V,
        reaction=5,
        source=lambda x: 10 + 10 * x[0],
        initial=lambda x: np.sin(np.pi * x[0]),
        boundary=[fd.Gradient(1, on="left"), fd.Gradient(1 + t, on="right")],
        time=t,
        final_time=1.0,
        **known,
    )


def errors(trouble: str, count: int, random: np.random.Generator) -> np.ndarray:
    """Of unit variance, but for outliers: 1 to 5% of the samples, 10 to 100 σ off."""
    noise = random.standard_normal(count)
    if trouble == "correlated noise":
        rho = random.uniform(0.3, 0.95)
        return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, zi=[rho * random.normal()])[0]
    if trouble == "outliers":
        is_hit = random.random(count) < random.uniform(0.01, 0.05)
        noise += is_hit * random.choice([-1, 1], count) * 10 ** random.uniform(1, 2, count)
    return noise


def trial(row: Row, draw: int, seed: int) -> tuple[list[float], list[bool]]:
    """Coverage, half-width, error and convergence; and for each jump found, whether it is true."""
    random, is_steady = np.random.default_rng([seed, ROWS.index(row), draw]), bool(draw % 2)
    kind = ("smooth", "rough", "layers")[draw // 2 % 3] if row.drift == "any" else row.drift
    truth, edges = random_drift(kind, random)
    doubt = 0.1 if row.trouble.startswith("D") else None
    fine = problem(is_steady, 1600, 1 + (doubt or 0) * random.normal(), None)
    x, u = along_line(fd.simulate(fine, lambda x: truth(x[0]), steps=None if is_steady else 50))
    exact = CubicSpline(x[::2], u[::2])

    is_sparse = row.samples == "sparse"
    count = random.integers(12, 41) if is_sparse else int(10 ** random.uniform(2.3, 4.3))
    x = (np.arange(count) + random.random(count)) / count
    y = exact(x) + 10 ** random.uniform(-4, -2) * errors(row.trouble, count, random)
    result = fd.reconstruct(
        problem(is_steady, 100, 1.0, doubt),
        fd.Samples(x, y),
        method="bayes",
        prior=row.prior,
        robust=row.trouble == "outliers",
    )
    x, drift, lower, upper = result.table().values()
    cover = np.mean((lower <= truth(x)) & (truth(x) <= upper))
    width = np.mean(upper - lower) / 2 / np.sqrt(np.mean(truth(x) ** 2))
    held = [np.any((jump["lower"] <= edges) & (edges <= jump["upper"])) for jump in result.jumps]
    return [cover, width, error(x, drift, truth), result.converged], held


def profiles(seed: int = 0) -> None:
    """Print a Markdown table."""
    print("| Drift | Prior | Samples | Trouble | Mean coverage | Worst | Half-width | Error |")
    print("| --- " * 8 + "|")
    converged, held = [], []
    for row in ROWS:
        figures, jumps = zip(*(trial(row, draw, seed) for draw in range(DRAWS)))
        cover, width, missed, ended = np.transpose(figures)
        converged += [*ended]
        held += [each for found in jumps for each in found]
        print(
            f"| {row.drift} | {row.prior} | {row.samples} | {row.trouble} | {cover.mean():.1%} | "
            f"{cover.min():.0%} | {np.median(width):.2f} | {np.median(missed):.3f} |",
            flush=True,
        )
    print(
        f"| layers | blocky | both | positions of {len(held)} jumps | {np.mean(held):.1%} | | | |"
    )
    print(f"\n{sum(converged):.0f} of {len(converged)} fits converged.")


if __name__ == "__main__":
    parts = {"profiles": profiles, "streambeds": flawed_beds.main}
    for name in sys.argv[1:] or parts:
        parts[name]()
