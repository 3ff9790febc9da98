"""How often the 95% band holds the true drift, over random drifts, samples and noise.

Run it with `make bench-calibration`.
"""

import itertools
from collections import defaultdict

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.interpolate import CubicSpline

import fem_drift as fd
import paper
from common import along_line, error

DRAWS = 20
X = np.linspace(0, 1, 401)


def random_drift(kind: str, random: np.random.Generator) -> paper.Curve:
    """A drift with a mean between −2 and 2 that varies by 0.2 to 2, in units of D/L."""
    if kind == "smooth":
        waves = np.arange(1, 5)[:, None]
        phases = random.uniform(0, 2 * np.pi, waves.shape)
        shape = (
            random.normal(size=waves.shape) / waves**2 * np.cos(np.pi * waves * X + phases)
        ).sum(0)
    elif kind == "rough":
        shape = np.cumsum(random.normal(size=len(X)))
    else:
        edges = np.sort(random.uniform(0.1, 0.9, random.integers(1, 4)))
        shape = random.normal(size=4)[np.searchsorted(edges, X)]
    values = (
        random.uniform(-2, 2) + 0.2 * 10 ** random.random() * (shape - shape.mean()) / shape.std()
    )
    return lambda x: np.interp(x, X, values)


def borehole(cells: int, ends: tuple) -> fd.Problem:
    """A steady profile between two values."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, cells), ("Lagrange", 2))
    boundary = [fd.Value(value, side) for value, side in zip(ends, ("left", "right"))]
    return fd.Problem(V, boundary=boundary, final_time=np.inf)


def trial(kind: str, sampling: str, setting: str, prior: str, seed: list[int]) -> list[float]:
    """Coverage, relative half-width, error, and whether the fit converged."""
    random = np.random.default_rng(seed)
    truth = random_drift(kind, random)
    if setting == "transient":
        problem, exact = paper.problem(comm=MPI.COMM_SELF), paper.profile(truth)
    else:
        problem = borehole(100, ("fit", "fit"))
        exact = CubicSpline(*along_line(fd.simulate(borehole(800, (0, 1)), lambda x: truth(x[0]))))
    count = random.integers(12, 41) if sampling == "sparse" else int(10 ** random.uniform(2.3, 4.3))
    x = (np.arange(count) + random.random(count)) / count
    y = exact(x) + 10 ** random.uniform(-4, -2) * random.standard_normal(count)
    result = fd.reconstruct(problem, fd.Samples(x, y), method="bayes", prior=prior)
    (x, lower), (_, upper) = along_line(result.lower), along_line(result.upper)
    cover = np.mean((lower <= truth(x)) & (truth(x) <= upper))
    width = np.mean(upper - lower) / 2 / np.sqrt(np.mean(truth(x) ** 2))
    return [cover, width, error(*along_line(result.drift), truth), result.converged]


def main() -> None:
    """Print a Markdown table."""
    kinds = [("smooth", "smooth"), ("rough", "smooth"), ("layers", "smooth"), ("layers", "blocky")]
    print("| Drift | Prior | Samples | Mean coverage | Worst | Half-width | Error |")
    print("| --- " * 7 + "|")
    by_prior = defaultdict(list)
    for (kind, prior), sampling in itertools.product(kinds, ("dense", "sparse")):
        draws = itertools.product(("transient", "steady"), range(DRAWS))
        seed = [len(kind), len(sampling), ord(kind[0])]
        rows = [trial(kind, sampling, each[0], prior, [*seed, k]) for k, each in enumerate(draws)]
        by_prior[prior] += rows
        cover, width, errors, _ = np.transpose(rows)
        print(
            f"| {kind} | {prior} | {sampling} | {cover.mean():.1%} | {cover.min():.0%} | "
            f"{np.median(width):.2f} | {np.median(errors):.3f} |",
            flush=True,
        )
    for prior, rows in by_prior.items():
        cover, _, _, converged = np.mean(rows, axis=0)
        print(f"\n{prior} prior, {len(rows)} draws: covers {cover:.1%}, {converged:.1%} converged")


if __name__ == "__main__":
    main()
