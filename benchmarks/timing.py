"""Clocks and subprocesses for the benchmarks."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]


class Cost(NamedTuple):
    """Seconds by the clock and on the processor, and the peak memory in GB on all ranks."""

    clock: float
    processor: float
    memory: float


def fastest(
    *works: Callable[[], object],
    budget: float = 3.0,
    least: int = 3,
    clock: Callable[[], float] = time.perf_counter,
) -> list[float]:
    """The least time of each, run in turn so that all meet the same load on the machine."""
    best, start, rounds = [float("inf")] * len(works), time.perf_counter(), 0
    while rounds < least or time.perf_counter() - start < budget:
        for i, work in enumerate(works):
            before = clock()
            work()
            best[i] = min(best[i], clock() - before)
        rounds += 1
    return best


def python(*words: object, ranks: int = 1, **environment: str) -> str:
    """The output of a new Python process, or of several."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, words)]
    done = subprocess.run(command, text=True, capture_output=True, env=os.environ | environment)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def cost(*work: object, ranks: int = 1) -> Cost:
    """Measure what a function of workers.py costs, in new processes."""
    path = os.pathsep.join([str(ROOT), str(ROOT / "demos"), os.environ.get("PYTHONPATH", "")])
    output = python(ROOT / "benchmarks" / "workers.py", *work, ranks=ranks, PYTHONPATH=path)
    return Cost(*map(float, output.split()[-3:]))


def duration(seconds: float) -> str:
    """A time to three digits."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"
