"""The flux's error and the band's coverage in random streambeds whose probe and bed are flawed.

This is the part "streambeds" of calibration.py.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import fem_drift as fd
import streambed
from fem_drift.classical import Bed
from series import classical_errors, random_flood
from streambed import Curve

SITES, FLOODS = 100, ("smooth", "flashy")
TIMES = np.arange(10 * 48 + 1) / 48
#: Standard deviations in K, m and days, both of the errors that are drawn and of their priors.
OFFSET, POSITION, DELAY = 0.08, 0.003, 5 / 1440
#: The top sensor is buried, so that a wrong depth never lifts it out of the bed.
TOP = 0.02
#: Turns a conductivity in W/m/K into D = k/C_w in m²/day.
PER_CONDUCTIVITY = 86400 / 4.18e6


class Site(NamedTuple):
    """A record with the stated depths of its sensors, and the truth behind it."""

    depths: np.ndarray
    table: np.ndarray
    capacity: float
    flux: Curve
    mean_diffusivity: float


class Score(NamedTuple):
    """How one site came out. Both errors are relative, in L²."""

    error: float
    amplitude_ratio: float
    coverage: float
    covers_mean: bool
    warns: bool
    converged: bool


def random_site(flood: str, random: np.random.Generator) -> Site:
    """Draw a probe, a bed of two layers and a flux, and record them by finite differences."""
    # As on real probes, the gaps widen with depth.
    gaps = np.sort(random.uniform(1, 3, random.integers(3, 6)))
    length = random.uniform(0.2, 0.4) - TOP
    depths = np.round(TOP + length * np.r_[0, np.cumsum(gaps)] / gaps.sum(), 3)
    upper = PER_CONDUCTIVITY * random.uniform(1, 2)
    lower = upper * 1.5 ** random.uniform(-1, 1)
    interface = TOP + length * random.uniform(0.2, 0.8)
    capacity = random.uniform(2.5, 3.3) / 4.18
    flux = random_flood(flood, random, round(TIMES[-1]))

    def diffusivity(x: np.ndarray) -> np.ndarray:
        return np.where(x < interface, upper, lower)

    table = streambed.readings(
        flux,
        depths + random.normal(0, POSITION, len(depths)),
        TIMES[:, None] - random.normal(0, DELAY, len(depths)),
        diffusivity=diffusivity,
        capacity=capacity,
        dispersivity=random.uniform(0, 0.02),
    )
    table += random.normal(0, OFFSET, len(depths))
    table += random.normal(0, random.uniform(0.015, 0.025), table.shape)
    harmonic_mean = 1 / np.mean(1 / diffusivity(np.linspace(TOP, depths[-1], 200)))
    return Site(depths, table, capacity, flux, harmonic_mean)


def problem(depths: np.ndarray, capacity: float) -> fd.Problem:
    """State a bed whose heat capacity alone is known, with the same priors at every site."""
    domain = mesh.create_interval(MPI.COMM_SELF, 100, depths[[0, -1]])
    k, beta = fem.Function(fem.functionspace(domain, ("Lagrange", 1))), fem.Constant(domain, 0.005)
    k.x.array[:] = 1.5
    return fd.Problem(
        fem.functionspace(domain, ("Lagrange", 2)),
        diffusivity=PER_CONDUCTIVITY * k,
        capacity=capacity,
        dispersivity=beta,
        initial="data",
        boundary=[fd.Value("data", "left"), fd.Value("data", "right")],
        unknowns={
            "k": fd.Unknown(k, 0.5, positive=True),
            "beta": fd.Unknown(beta, 0.02, positive=True),
        },
        sensor_errors=fd.SensorErrors(OFFSET, POSITION, DELAY),
    )


def trial(number: int, seed: int) -> Score:
    """Fit one random site, and print its row."""
    flood = FLOODS[number % len(FLOODS)]
    depths, table, capacity, flux, diffusivity = random_site(
        flood, np.random.default_rng([seed, number])
    )
    samples = streambed.samples(depths, TIMES, table)
    result = fd.reconstruct(problem(depths, capacity), samples, varies="t")
    found, mean = result.table(), result.mean_drift
    exact = flux(found["t"])
    score = Score(
        error=np.linalg.norm(found["drift"] - exact) / np.linalg.norm(exact),
        amplitude_ratio=classical_errors(depths, TIMES, table, flux, Bed(diffusivity, capacity))[0],
        coverage=np.mean((found["lower"] <= exact) & (exact <= found["upper"])),
        covers_mean=mean["lower"] <= flux(TIMES).mean() <= mean["upper"],
        warns=bool(result.warnings),
        converged=result.converged,
    )
    titles = ", ".join(warning.partition(":")[0] for warning in result.warnings)
    print(
        f"| {number} | {flood} | {len(depths)} | {depths[-1]:.2f} | "
        f"{np.sqrt(np.mean(exact**2)):.3f} | {score.error:.4f} | {score.amplitude_ratio:.3f} | "
        f"{score.coverage:.1%} | {'yes' if score.covers_mean else 'no'} | {titles} |",
        flush=True,
    )
    return score


def summary(name: str, scores: list[Score]) -> str:
    """Return the row of a group of sites, with the median and 90th percentile of each error."""
    ours, theirs, coverage, covers_mean, warns, _ = np.transpose(scores)
    errors = " | ".join(
        f"{e:.3f}" for each in (ours, theirs) for e in np.percentile(each, [50, 90])
    )
    return (
        f"| {name} | {len(scores)} | {errors} | {coverage.mean():.1%} | {coverage.min():.0%} | "
        f"{covers_mean.mean():.0%} | {warns.mean():.0%} |"
    )


def main(seed: int = 0) -> None:
    """Print a Markdown table of the sites as they are fitted, and then one that sums them up."""
    print(
        "\n| Site | Flood | Sensors | Depth (m) | RMS flux (m/day) | Error | Amplitude ratio "
        "| Coverage | Mean covered | Warnings |\n" + "| --- " * 10 + "|"
    )
    scores = [trial(number, seed) for number in range(SITES)]
    print(
        "\n| Floods | Sites | Error | 90th percentile | Amplitude ratio | 90th percentile "
        "| Coverage | Worst | Mean covered | Warned |\n" + "| --- " * 10 + "|"
    )
    for first, flood in enumerate(FLOODS):
        print(summary(flood, scores[first :: len(FLOODS)]))
    print(summary("all", scores))
    print(f"\n{sum(score.converged for score in scores)} of {SITES} fits converged.")
