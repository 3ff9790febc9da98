"""A campaign of 30-day records through the command: its time on one rank and on two, and memory.

Run it with `make bench-campaign`, on an idle machine. As an argument it takes "t" for a flux that
varies in time, in place of one flux for each site.
"""

import csv
import resource
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np

import streambed
from fem_drift.command import examples
from fem_drift.command.main import main
from timing import python

SITES, DAYS, PER_DAY = 40, 30, 96
DEPTHS = np.array([0, 0.05, 0.1, 0.2, 0.3])


def write_loggers(folder: Path) -> dict[str, float]:
    """Write a file for each site, and return the true fluxes."""
    random, times = np.random.default_rng(0), np.arange(DAYS * PER_DAY) / PER_DAY
    dates = np.datetime64("2024-06-01T00:00") + np.round(1440 * times).astype("timedelta64[m]")
    fluxes = {f"site{k:02}": random.uniform(-0.3, 0.5) for k in range(SITES)}
    for name, flux in fluxes.items():
        table = streambed.readings(lambda t, flux=flux: flux + 0 * t, DEPTHS, times)
        table += 0.02 * random.standard_normal(table.shape)
        rows = np.column_stack([dates.astype(str), table.round(3).astype(str)])
        header = "date," + ",".join(map(str, DEPTHS))
        np.savetxt(folder / f"{name}.csv", rows, "%s", ",", header=header, comments="")
    return fluxes


def measured_command(*words: str) -> None:
    """Run the command, and print the processor time and the peak memory of the busiest rank."""
    status = main(words)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    costs = MPI.COMM_WORLD.gather([time.process_time(), peak])
    if costs:
        print(*np.max(costs, axis=0) / [1, 1e6 if sys.platform == "darwin" else 1e3])
    sys.exit(status)


def campaigns(varies: str = "none") -> None:
    """Print a Markdown table."""
    print("| Sites | Ranks | Clock (s) | CPU (s) | Memory (MB) | Largest miss (m/day) |")
    print("| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        fluxes = write_loggers(folder)
        (folder / "bed.toml").write_text(examples.problem_text(examples.STREAMBED))
        for count, ranks in (SITES // 4, 1), (SITES, 1), (SITES, 2):
            out, files = folder / f"out-{count}-{ranks}", sorted(folder.glob("site*.csv"))[:count]
            words = [folder / "bed.toml", *files, "--each", "file", "--varies", varies]
            start = time.perf_counter()
            printed = python(
                __file__, "reconstruct", *words, "--out", out, ranks=ranks, OMP_NUM_THREADS="1"
            )
            clock, (processor, memory) = time.perf_counter() - start, printed.split()[-2:]
            with (out / "sites.csv").open() as table:
                misses = [float(row["mean"]) - fluxes[row["site"]] for row in csv.DictReader(table)]
            print(
                f"| {count} | {ranks} | {clock:.1f} | {float(processor):.1f} | "
                f"{float(memory):.0f} | {np.abs(misses).max():.2g} |",
                flush=True,
            )


if __name__ == "__main__":
    (measured_command if sys.argv[1:2] == ["reconstruct"] else campaigns)(*sys.argv[1:])
