"""How often a result is wrong without saying so, and how often a good one cries wolf.

Each run draws a problem, a drift and samples, and spoils them in one of the ways in which real
data differ from white noise on a known model. Run it with `make bench-silence`.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.signal import lfilter

import fem_drift as fd
from common import along_line, error

DRAWS = 60
Curve = Callable[[np.ndarray], np.ndarray]

#: The warnings that name a cause which any of the data here can have.
TOO_NOISY = {
    *("Noise swamps the drift", "Wide band", "Smoothing bias", "Smoothing at its limit"),
    *("Flat profile", "Few samples", "No samples"),
}
NOT_WHITE = TOO_NOISY | {"Patterned residuals", "Oscillating drift", "Large misfit"}
#: For each way of spoiling the data, the warnings that fit it.
FITTING = {
    "white": TOO_NOISY,
    "correlated": NOT_WHITE,
    "resampled": NOT_WHITE,
    "rows twice": TOO_NOISY,
    "quantised": NOT_WHITE,
    "replicates": TOO_NOISY,
    "few sensors": TOO_NOISY,
    "wrong boundary": {"Boundary mismatch", "Large misfit", "Patterned residuals"},
}


class Verdict(NamedTuple):
    """One run. A refusal is a wrong result that says so."""

    is_wrong: bool
    warnings: set[str]
    error: float = np.nan
    is_refused: bool = False


def random_drift(random: np.random.Generator) -> Curve:
    """A mean of 0.5 to 3 in either direction, and waves of 10 to 60% of it, in units of D/L."""
    mean = random.choice([-1, 1]) * random.uniform(0.5, 3)
    waves = np.arange(1, 4)[:, None]
    sizes, phases = random.normal(size=(3, 1)) / waves**2, random.uniform(0, 2 * np.pi, (3, 1))
    sizes *= mean * random.uniform(0.1, 0.6) / np.sqrt((sizes**2).sum() / 2)
    return lambda x: mean + (sizes * np.cos(np.pi * waves * x + phases)).sum(axis=0)


def problem(setting: str, cells: int, fault: float = 0.0, fitted: bool = True) -> fd.Problem:
    """One of four experiments. ``fault`` is the relative error of a gradient in it."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, cells), ("Lagrange", 2))
    if setting == "borehole":
        ends = [fd.Value("fit" if fitted else u, on) for u, on in ((0, "left"), (1, "right"))]
        return fd.Problem(V, boundary=ends, final_time=np.inf)
    if setting == "heat flow":
        ends = [fd.Value(0, "left"), fd.Gradient(1 + fault, "right")]
        return fd.Problem(V, boundary=ends, final_time=np.inf)
    ends = [fd.Gradient(1 + fault, "left"), fd.Gradient(1, "right")]
    if setting == "ramp":
        return fd.Problem(V, initial=lambda x: x[0], boundary=ends, final_time=0.5)
    known = {"reaction": 5, "source": lambda x: 10 + 10 * x[0], "boundary": ends}
    return fd.Problem(V, initial=lambda x: np.sin(np.pi * x[0]), final_time=1.0, **known)


def spoilt(kind: str, exact: Curve, random: np.random.Generator) -> fd.Samples:
    """Samples of a profile, with noise of 0.003 to 0.3% of its range."""
    count = int(10 ** random.uniform(1.7, 3.5))
    span = np.ptp(exact(np.linspace(0, 1, 50)))
    sigma = span * 10 ** random.uniform(-4.5, -2.5)
    if kind in ("few sensors", "resampled", "replicates"):
        count = random.integers(6, 20) if kind == "few sensors" else random.integers(12, 50)
    x = np.repeat(np.linspace(0, 1, count), random.integers(3, 12) if kind == "replicates" else 1)
    noise = random.standard_normal(len(x))
    if kind == "correlated":
        rho = random.uniform(0.3, 0.9)
        noise = lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, zi=[rho * random.normal()])[0]
    y = exact(x) + sigma * noise
    if kind == "resampled":
        fine = np.linspace(0, 1, random.integers(300, 2000))
        curves = np.interp(fine, x, y), CubicSpline(x, y)(fine), PchipInterpolator(x, y)(fine)
        x, y = fine, curves[random.integers(3)]
    if kind == "rows twice":
        x, y = np.tile(x, 2), np.tile(y, 2)
    if kind == "quantised":
        step = span / random.choice([255, 1023, 4095])
        y = step * np.round((exact(x) + 0.1 * step * random.random() * noise) / step)
    return fd.Samples(x, y)


def trial(kind: str, method: str, seed: list[int]) -> Verdict:
    """Wrong is an error over 30%, or over 10% with a band that covers under half."""
    random = np.random.default_rng(seed)
    settings = ["heat flow", "ramp", "reaction"] + ["borehole"] * (kind != "wrong boundary")
    setting, truth = random.choice(settings), random_drift(random)
    profile = fd.simulate(problem(setting, 800, fitted=False), lambda x: truth(x[0]))
    samples = spoilt(kind, CubicSpline(*along_line(profile)), random)
    fault = random.choice([-1, 1]) * random.uniform(0.05, 0.3) * (kind == "wrong boundary")
    try:
        result = fd.reconstruct(problem(setting, 100, fault), samples, method=method)
    except fd.InputError:
        return Verdict(True, set(), is_refused=True)
    missed = error(*along_line(result.drift), truth)
    is_wrong = missed > 0.3
    if method == "bayes":
        (x, lower), (_, upper) = along_line(result.lower), along_line(result.upper)
        is_wrong |= missed > 0.1 and np.mean((lower <= truth(x)) & (truth(x) <= upper)) < 0.5
    return Verdict(is_wrong, {warning.partition(":")[0] for warning in result.warnings}, missed)


def main(seed: int = 0) -> None:
    """Print a Markdown table."""
    print("| Data | Method | Median error | Refused | Wrong | Of those silent | Good, but warn |")
    print("| --- " * 7 + "|")
    totals = np.zeros(4, dtype=int)
    for number, (kind, fitting) in enumerate(FITTING.items()):
        for method in ("monotone", "bayes"):
            runs = [trial(kind, method, [seed, number, draw]) for draw in range(DRAWS)]
            wrong = [run for run in runs if run.is_wrong and not run.is_refused]
            silent = sum(not run.warnings & fitting for run in wrong)
            good = [run for run in runs if not run.is_wrong]
            warned = sum(bool(run.warnings) for run in good)
            totals += len(runs), silent, len(good), warned
            print(
                f"| {kind} | {method} | {np.nanmedian([run.error for run in runs]):.3f} | "
                f"{sum(run.is_refused for run in runs)} | {len(wrong)} | {silent} | {warned} |",
                flush=True,
            )
    runs, silent, good, warned = totals
    print(f"\n{silent} of {runs} runs ({silent / runs:.1%}) are wrong without a fitting warning.")
    print(f"{warned} of the {good} good ones ({warned / good:.1%}) warn.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
