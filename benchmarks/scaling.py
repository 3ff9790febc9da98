"""Time and memory of a 2-D reconstruction from 10⁴ to 10⁶ unknowns.

Run it with `make bench-scaling`. Numbers of cells along a side, as arguments, replace the usual
three. Times are by the clock, since a waiting rank keeps its processor busy.
"""

import sys

from timing import cost


def main(sides: list[int]) -> None:
    """Print a Markdown table."""
    print("| Unknowns | Ranks | Time | Memory |\n" + "| --- " * 4 + "|")
    for cells in sides:
        for ranks in 1, 2:
            clock, _, memory = cost("flow", 2, cells, ranks=ranks)
            unknowns = (2 * cells + 1) ** 2
            print(f"| {unknowns:,} | {ranks} | {clock:.1f} s | {memory:.2f} GB |", flush=True)


if __name__ == "__main__":
    main([int(cells) for cells in sys.argv[1:]] or [50, 158, 500])
