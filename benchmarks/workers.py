"""Work that speed.py times in processes of its own. Prints the least time in seconds."""

import sys
import time

from mpi4py import MPI

import numpy as np

import fem_drift as fd
import paper


def main(path: str | None = None) -> None:
    """Reconstruct from an array file, or else from 200 noisy samples."""
    data, times = paper.samples(paper.profile(np.sin), 200, 0.001), []
    for _ in range(4 if path else 40):
        MPI.COMM_WORLD.barrier()
        start = time.perf_counter()
        fd.reconstruct(paper.problem(), fd.read_samples(path) if path else data)
        times.append(MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX))
    if MPI.COMM_WORLD.rank == 0:
        print(min(times))


if __name__ == "__main__":
    main(*sys.argv[1:])
