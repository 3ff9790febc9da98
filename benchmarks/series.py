"""A flux from temperature records: accuracy and coverage on random floods, and cost.

Run it with `make bench-series`. As arguments it takes "floods" or "cost" for one part alone.
"""

import itertools
import resource
import sys
import time

from mpi4py import MPI

import numpy as np

import fem_drift as fd
import streambed
from fem_drift import classical
from streambed import CAPACITY, DIFFUSIVITY, Curve
from timing import python

DRAWS, DAYS, PER_DAY = 8, 20, 96
DEPTHS = np.array([0, 0.05, 0.1, 0.2, 0.3])
BED = classical.Bed(DIFFUSIVITY, CAPACITY)


def random_flood(kind: str, random: np.random.Generator, days: int = DAYS) -> Curve:
    """A base flux in m/day with a flood every ten days: rounded, or flashy on a wandering base."""
    t = np.arange(-4, days + 1, 1 / PER_DAY)
    flux = np.full(len(t), random.uniform(-0.2, 0.2))
    for peak in random.uniform(2, days - 2, days // 10):
        height = random.uniform(0.2, 0.6) * random.choice([1, 1, -0.5])
        if kind == "smooth":
            flux += height * np.exp(-(((t - peak) / random.uniform(0.7, 2)) ** 2))
        else:
            rise = (1 + np.tanh((t - peak) / random.uniform(0.1, 0.3))) / 2
            flux += height * rise * np.exp(-np.maximum(t - peak, 0) / random.uniform(1, 3))
    if kind == "flashy":
        flux += 0.01 * np.cumsum(random.standard_normal(len(t))) / np.sqrt(PER_DAY)
    return lambda at: np.interp(at, t, flux)


def classical_errors(
    depths: np.ndarray, times: np.ndarray, table: np.ndarray, truth: Curve, bed: classical.Bed = BED
) -> list[float]:
    """The errors of the amplitude, phase and combined methods, each at its best.

    That is for the pair of sensors that comes closest to the truth, with an estimate every three
    hours, and with straight lines across the times at which a method has no answer.
    """
    noons = np.arange(times[0] + 1, times[-1] - 1, 1 / 8)
    pairs = classical.estimate(depths, times[:, None], table, noons, bed, all_pairs=True)

    def error(fluxes: np.ndarray) -> float:
        if not (has_answer := np.isfinite(fluxes)).any():
            return np.inf
        filled = np.interp(noons, noons[has_answer], fluxes[has_answer])
        return float(np.linalg.norm(filled - truth(noons)) / np.linalg.norm(truth(noons)))

    return [min(error(each[method]) for each in pairs.values()) for method in range(3)]


def trial(kind: str, sigma: float, seed: int) -> list[float]:
    """Our error, the band's coverage, whether the mean is covered, and the classical errors."""
    random = np.random.default_rng([seed, ord(kind[0]), round(1000 * sigma)])
    truth, times = random_flood(kind, random), np.arange(DAYS * PER_DAY + 1) / PER_DAY
    table = streambed.readings(truth, DEPTHS, times)
    table += sigma * random.standard_normal(table.shape)
    problem = streambed.problem(DEPTHS[-1], MPI.COMM_SELF)
    result = fd.reconstruct(problem, streambed.samples(DEPTHS, times, table), varies="t")
    found, mean = result.table(), result.mean_drift
    exact = truth(found["t"])
    return [
        np.linalg.norm(found["drift"] - exact) / np.linalg.norm(exact),
        np.mean((found["lower"] <= exact) & (exact <= found["upper"])),
        mean["lower"] <= truth(times).mean() <= mean["upper"],
        *classical_errors(DEPTHS, times, table, truth),
    ]


def floods() -> None:
    """Print a Markdown table of medians, but for the coverage."""
    names = "Floods", "σ (K)", "Error", "Amplitude", "Phase", "Combined", "Gain", "Coverage"
    print(f"| {' | '.join(names)} | Worst | Mean covered |\n" + "| --- " * 10 + "|")
    for kind, sigma in itertools.product(("smooth", "flashy"), (0.02, 0.1)):
        ours, cover, mean, *theirs = np.transpose([trial(kind, sigma, k) for k in range(DRAWS)])
        errors = " | ".join(f"{np.median(each):.3f}" for each in (ours, *theirs))
        gain = np.median(np.min(theirs, axis=0) / ours)
        print(
            f"| {kind} | {sigma} | {errors} | {gain:.1f} | {cover.mean():.1%} | "
            f"{cover.min():.0%} | {mean.sum():.0f} of {DRAWS} |",
            flush=True,
        )


def one_cost(days: str, per_day: str, varies: str) -> None:
    """Print a row with the processor time of one reconstruction, and this process's memory."""
    random, times = np.random.default_rng(0), np.arange(int(days) * int(per_day)) / int(per_day)
    truth = random_flood("smooth", random, int(days)) if varies == "t" else lambda t: 0.1 + 0 * t
    table = streambed.readings(truth, DEPTHS, times)
    table += 0.02 * random.standard_normal(table.shape)
    start = time.process_time()
    samples = streambed.samples(DEPTHS, times, table)
    result = fd.reconstruct(streambed.problem(DEPTHS[-1]), samples, varies=varies)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found = result.at(times if varies == "t" else 0)
    error = np.linalg.norm(found - truth(times)) / np.linalg.norm(truth(times))
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"| {days} | {table.size:,} | {varies} | {seconds:.1f} | {megabytes:.0f} | {error:.2g} |")


def cost() -> None:
    """Print a Markdown table. Each row has a process of its own, for its peak memory."""
    print("\n| Days | Readings | Varies | CPU (s) | Memory (MB) | Error |\n" + "| --- " * 6 + "|")
    for case in (60, 144, "none"), (91, 96, "t"), (182, 96, "t"), (365, 96, "t"):
        print(python(__file__, "one_cost", *case, OMP_NUM_THREADS="1"), end="", flush=True)


if __name__ == "__main__":
    parts = {"floods": floods, "cost": cost, "one_cost": one_cost}
    for name in sys.argv[1:2] or ("floods", "cost"):
        parts[name](*sys.argv[2:])
