"""Time and memory of a 2-D reconstruction from 10⁴ to 10⁶ unknowns, beside the release.

Run it with `make bench-scaling`. Numbers of cells along a side, as arguments, replace the usual
three. Times are by the clock, since a waiting rank keeps its processor busy.
"""

import sys

from timing import ROOT, cost, release


def main(sides: list[int]) -> None:
    """Print a Markdown table."""
    print("| Unknowns | Ranks | Time | Memory | The release | Its memory | Ratio |")
    print("| --- " * 7 + "|")
    with release() as folder:
        for cells in sides:
            for ranks in 1, 2:
                ours, theirs = (cost("flow", 2, cells, code=c, ranks=ranks) for c in (ROOT, folder))
                print(
                    f"| {(2 * cells + 1) ** 2:,} | {ranks} | {ours.clock:.1f} s "
                    f"| {ours.memory:.2f} GB | {theirs.clock:.1f} s | {theirs.memory:.2f} GB "
                    f"| {theirs.clock / ours.clock:.1f}× as fast |",
                    flush=True,
                )


if __name__ == "__main__":
    main([int(cells) for cells in sys.argv[1:]] or [50, 158, 500])
