"""Time each piece of work beside its yardstick, and print a Markdown table: `make bench`.

The forms are already compiled. Name some of the functions in ROWS as arguments to run only those.
"""

import importlib.util
import itertools
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (the DOLFINx wheel needs it first)

import numpy as np

import fem_drift as fd
import finite_differences
import paper
from common import along_line, error
from timing import cost, duration, fastest, python

HERE = Path(__file__).parent
EXACT = paper.profile(np.sin)


def row(work: str, ours: float, beside: str, theirs: float, faster: bool = False) -> None:
    """One comparison, as ours/theirs, or as theirs/ours if ``faster``."""
    ratio = theirs / ours if faster else ours / theirs
    words = f"{ratio:,.{0 if ratio > 20 else 2}f}× " + ("as fast" if faster else "the time")
    print(f"| {work} | {duration(ours)} | {beside} | {duration(theirs)} | {words} |", flush=True)


def alone(work: str, ours: float) -> None:
    """One time that has no yardstick."""
    print(f"| {work} | {duration(ours)} | | | |", flush=True)


def coarsest_for(target: float) -> tuple[int, int, float]:
    """The cells, steps and tolerance with which example (a) first reaches an error."""
    data = paper.samples(EXACT, 201)
    for cells, steps in itertools.product((6, 12, 18, 24, 36, 48, 72, 100), (4, 6, 10, 16)):
        result = fd.reconstruct(paper.problem(cells=cells), data, steps=steps, tolerance=3 * target)
        if error(*along_line(result.drift), np.sin) <= target:
            return cells, steps, 3 * target
    raise RuntimeError(f"no mesh reaches {target}")


def processor_time(*arguments: object, rounds: int = 1) -> float:
    """Return the least processor time of a function of workers.py, over some new processes."""
    return min(cost(*arguments).processor for _ in range(rounds))


def fields(scratch: Path) -> None:
    alone("2-D, 10⁵ unknowns, two experiments", processor_time("flow", 2, 158))
    alone("3-D, 14³ cubes, three experiments", processor_time("flow", 3, 14))


def bayes(scratch: Path) -> None:
    alone("`bayes` on example (a), 200 samples", processor_time("noisy", "bayes", rounds=2))
    alone("`bayes` with 20 days of a noisy hourly boundary log", processor_time("logged"))


def differences(scratch: Path) -> None:
    def solve(cells: int, target: float) -> float:
        x = np.linspace(0, 1, cells + 1)
        return error(x, finite_differences.reconstruct(EXACT(x), 1.0, cells, 3 * target), np.sin)

    for target in 1e-4, 1e-3:
        cells = int(800 * solve(800, target) / target)  # the scheme is of first order
        while True:
            start = time.process_time()
            if solve(cells, target) <= target:
                break
            cells = int(1.03 * cells)
        theirs = time.process_time() - start
        if theirs < 1:
            (theirs,) = fastest(lambda n=cells, e=target: solve(n, e), clock=time.process_time)
        settings, work = coarsest_for(target), f"Example (a) to an error of {target:.0e}"
        ours = processor_time("exact", *settings, "first", rounds=2)
        row(work, ours, f"The paper's scheme, {cells:,} cells and steps", theirs, faster=True)
        ours = processor_time("exact", *settings, "second", rounds=2)
        row("A second call on its space", ours, "The paper's scheme", theirs, faster=True)


def adjoint(scratch: Path) -> None:
    if importlib.util.find_spec("dolfinx_adjoint") is None:
        print("| Beside dolfinx-adjoint | | not installed: see docs/speed.md | | |")
        return
    for steps in 100, 40:
        reached, theirs = map(float, python(HERE / "peer.py", steps).split()[-2:])
        ours = cost("exact", *coarsest_for(reached), "first").clock
        work = f"Example (a) to the peer's best, {reached:.1e}"
        row(work, ours, f"dolfinx-adjoint with L-BFGS, {steps} steps", theirs, faster=True)


def many_samples(scratch: Path) -> None:
    even = paper.samples(EXACT, 10**7, 0.01)
    order = np.random.default_rng(0).permutation(10**7)
    for name, data in (
        ("sorted", even),
        ("shuffled", fd.Samples(even.points[order], even.values[order])),
    ):

        def work(data: fd.Samples = data) -> None:
            fd.reconstruct(paper.problem(), data)

        def one_pass(data: fd.Samples = data) -> None:
            np.bincount(np.minimum((100 * data.points).astype(np.intp), 99), data.values)

        ours, theirs = fastest(work, one_pass)
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        row(f"10⁷ {name} samples, in {peak:.0f} MB more", ours, "One NumPy pass", theirs)


def array_file(scratch: Path) -> None:
    times = []
    for count in 10**7, 10**8:
        path = scratch / "samples.npy"
        table = np.lib.format.open_memmap(path, "w+", float, (count, 2))
        for start in range(0, count, 10**6):
            x = np.arange(start, start + 10**6) / (count - 1)
            noise = 0.01 * np.random.default_rng(start).standard_normal(len(x))
            table[start : start + 10**6] = np.column_stack([x, EXACT(x) + noise])
        table.flush()
        times.append(cost("array_file", path).clock)
    row("10⁸ samples from a .npy file", times[1], "10⁷ samples", times[0])
    two = cost("array_file", path, ranks=2).clock
    row("The same on two ranks", two, "One rank", times[1], faster=True)


def many_cells(scratch: Path) -> None:
    data = paper.samples(EXACT, 10**5, 0.01)
    works = [lambda n=n: fd.reconstruct(paper.problem(cells=n), data) for n in (10_000, 1000)]
    fine, coarse = fastest(*works)
    row("10⁵ noisy samples on 10,000 cells", fine, "1,000 cells", coarse)


def text_file(scratch: Path) -> None:
    data, path = paper.samples(EXACT, 10**6, 0.01), scratch / "samples.csv"
    np.savetxt(
        path, np.column_stack([data.points, data.values]), "%.9g", ",", header="x,u", comments=""
    )
    ours, theirs = fastest(
        lambda: fd.read_samples(path), lambda: np.loadtxt(path, delimiter=",", skiprows=1)
    )
    row("Reading a CSV file of 10⁶ rows", ours, "`numpy.loadtxt`", theirs)


def command(scratch: Path) -> None:
    example = "-m", "fem_drift", "example", "a", "--out", scratch
    (first,) = fastest(lambda: python(*example, XDG_CACHE_HOME=str(scratch)), budget=0, least=1)
    inputs = scratch / "problem.toml", scratch / "data.csv", "--out", scratch / "again"
    whole, again, imports, asking = fastest(
        lambda: python(*example),
        lambda: python("-m", "fem_drift", "reconstruct", *inputs),
        lambda: python("-c", "import mpi4py.MPI, dolfinx, matplotlib.pyplot"),
        lambda: python("-m", "fem_drift", "--help"),
        least=6,
    )
    row(
        "`fem-drift reconstruct` on (a), with figure",
        again,
        "Importing DOLFINx and pyplot",
        imports,
    )
    row("`fem-drift example a`, which also simulates", whole, "The same", imports)
    alone("The very first run, which compiles", first)
    alone("`fem-drift --help`", asking)


def small(scratch: Path) -> None:
    one, two = (cost("noisy", "monotone", ranks=ranks).clock for ranks in (1, 2))
    row("200 noisy samples on two ranks", two, "One rank", one)
    clean = paper.samples(EXACT, 1001)
    alone("Example (a) with all defaults", *fastest(lambda: fd.reconstruct(paper.problem(), clean)))


ROWS = (
    fields,
    bayes,
    differences,
    adjoint,
    many_samples,
    array_file,
    many_cells,
    text_file,
    command,
    small,
)

if __name__ == "__main__":
    print("| Work | Time | Beside | Its time | Ratio |\n" + "| --- " * 5 + "|")
    for measure in ROWS:
        if measure.__name__ in sys.argv or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as folder:
                measure(Path(folder))
