"""The error of the monotone method on example (a) over many noise draws.

Run it with `make bench-seeds`.
"""

import numpy as np

import fem_drift as fd
import paper
from common import along_line, error

SEEDS = 200


def main() -> None:
    """Print a Markdown table."""
    problem, exact = paper.problem(), paper.profile(np.sin)
    print("| Samples | σ | Median error | 95th percentile | Worst | With a warning |")
    print("| --- " * 6 + "|")
    for count, noise in (200, 0.001), (10_000, 0.01):
        results = [
            fd.reconstruct(problem, paper.samples(exact, count, noise, k)) for k in range(SEEDS)
        ]
        errors = [error(*along_line(result.drift), np.sin) for result in results]
        figures = " | ".join(f"{e:.3f}" for e in np.percentile(errors, [50, 95, 100]))
        print(f"| {count:,} | {noise} | {figures} | {sum(bool(r.warnings) for r in results)} |")


if __name__ == "__main__":
    main()
