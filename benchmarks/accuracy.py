"""The error of each method on the paper's examples, as the median of five noise draws.

Run it with `make bench-accuracy`.

The paper's scheme gets every favour: the best λ and the better of 20 and 100 cells, both chosen by
comparing with the truth. Our methods choose everything from the data.
"""

import numpy as np

import fem_drift as fd
import finite_differences
import paper
from common import along_line, error

COUNT, NOISES, SEEDS = 10_001, (1e-4, 1e-3, 1e-2), range(5)
METHODS = {}, {"method": "bayes"}, {"method": "bayes", "prior": "blocky"}


def papers_best(values: np.ndarray, name: str) -> float:
    """The least error over λ and the grid."""
    final_time, errors = paper.FINAL_TIMES[name], []
    # Means of ten samples keep the normal equations well conditioned, and lose nothing.
    bins = np.rint(np.linspace(0, 1000, len(values))).astype(int)
    means = np.bincount(bins, values) / np.bincount(bins)
    for length in np.geomspace(0.003, 0.3, 21):
        g = finite_differences.mollify(means, final_time, length)
        for stride in 10, 50:
            drift = finite_differences.reconstruct(g[::stride], final_time, 100, 1e-4)
            errors.append(error(np.linspace(0, 1, len(drift)), drift, paper.DRIFTS[name]))
    return float(np.nanmin(errors))


def ours_by(options: dict, problem: fd.Problem, data: fd.Samples, truth: paper.Curve) -> float:
    """The error of one method, with any jumps kept sharp."""
    x = (np.arange(40_000) + 0.5) / 40_000
    missed = fd.reconstruct(problem, data, **options).at(x) - truth(x)
    return float(np.linalg.norm(missed) / np.linalg.norm(truth(x)))


def main() -> None:
    """Print a Markdown table."""
    print("| Example | σ | Paper's scheme | Monotone | Smooth prior | Blocky prior |")
    print("| --- " * 6 + "|")
    for name, truth in paper.DRIFTS.items():
        final_time = paper.FINAL_TIMES[name]
        problem, exact = paper.problem(final_time), paper.profile(truth, final_time)
        x = np.linspace(0, 1, 101)
        theirs = error(x, finite_differences.reconstruct(exact(x), final_time, 100), truth)
        ours = error(*along_line(fd.reconstruct(problem, paper.samples(exact, COUNT)).drift), truth)
        print(f"| ({name}) | 0 | {theirs:.2g} | {ours:.2g} | | |")
        for noise in NOISES:
            rows = []
            for data in (paper.samples(exact, COUNT, noise, seed) for seed in SEEDS):
                errors = [ours_by(options, problem, data, truth) for options in METHODS]
                rows.append([papers_best(data.values, name), *errors])
            medians = " | ".join(f"{e:.3f}" for e in np.median(rows, axis=0))
            print(f"| | {noise:g} | {medians} |", flush=True)
    for name in "ef":
        truth = paper.DRIFTS[name]
        problem, exact = paper.problem(), paper.profile(truth)
        draws = (paper.samples(exact, 10**7, 0.01, seed) for seed in SEEDS)
        errors = [ours_by(METHODS[-1], problem, data, truth) for data in draws]
        print(f"\n({name}) from 10⁷ samples at σ = 0.01, blocky prior: {np.median(errors):.3f}")


if __name__ == "__main__":
    main()
