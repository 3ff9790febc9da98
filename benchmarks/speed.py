"""Time each piece of work beside its yardstick, and print a Markdown table: `make bench`.

Our times include building the mesh and the problem, with the forms already compiled. Name some
of the functions in ROWS as arguments to run only those.
"""

import importlib.util
import itertools
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (the DOLFINx wheel needs it first)

import numpy as np

import fem_drift as fd
import finite_differences
import paper
from common import along_line, error
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.solver import Forward, sample_drift
from fem_drift.forward.stepper import Stepper
from fem_drift.problem.statement import definition_of
from timing import duration, fastest, python

HERE = Path(__file__).parent
EXACT = paper.profile(np.sin)


def row(
    work: str, ours: float, beside: str, theirs: float, target: float, faster: bool = False
) -> None:
    """One comparison. The target bounds ours/theirs, or theirs/ours if ``faster``."""
    ratio = theirs / ours if faster else ours / theirs
    words = f"{ratio:,.{0 if ratio > 20 else 2}f}× " + ("as fast" if faster else "the time")
    verdict = "met" if (ratio >= target if faster else ratio <= target) else "**missed**"
    cells = work, duration(ours), beside, duration(theirs), words, f"{target:,}×, {verdict}"
    print("| " + " | ".join(cells) + " |", flush=True)


def alone(work: str, ours: float, limit: float) -> None:
    """One time that has a fixed limit."""
    verdict = "met" if ours <= limit else "**missed**"
    print(f"| {work} | {duration(ours)} | | | | {duration(limit)}, {verdict} |", flush=True)


def ours_to(target: float) -> Callable[[], fd.Result]:
    """Example (a) on the coarsest mesh and steps that reach an error."""
    data = paper.samples(EXACT, 201)
    for cells, steps in itertools.product((6, 12, 18, 24, 36, 48, 72, 100), (4, 6, 10, 16)):

        def work(cells: int = cells, steps: int = steps) -> fd.Result:
            return fd.reconstruct(
                paper.problem(cells=cells), data, steps=steps, tolerance=3 * target
            )

        if error(*along_line(work().drift), np.sin) <= target:
            return work
    raise RuntimeError(f"no mesh reaches {target}")


def differences(scratch: Path) -> None:
    def solve(cells: int, target: float) -> float:
        x = np.linspace(0, 1, cells + 1)
        return error(x, finite_differences.reconstruct(EXACT(x), 1.0, cells, 3 * target), np.sin)

    for target, factor in (1e-4, 2000), (1e-3, 20):
        cells = int(800 * solve(800, target) / target)  # the scheme is of first order
        while True:
            start = time.perf_counter()
            if solve(cells, target) <= target:
                break
            cells = int(1.03 * cells)
        theirs, (ours,) = time.perf_counter() - start, fastest(ours_to(target))
        theirs = min(theirs, *fastest(lambda n=cells, e=target: solve(n, e), least=1))
        beside = f"The paper's scheme, {cells:,} cells and steps"
        row(f"Example (a) to an error of {target:.0e}", ours, beside, theirs, factor, faster=True)


def adjoint(scratch: Path) -> None:
    if importlib.util.find_spec("dolfinx_adjoint") is None:
        print("| Beside dolfinx-adjoint | | not installed: see docs/speed.md | | | |")
        return
    for steps in 100, 40:
        reached, theirs = map(float, python(HERE / "peer.py", steps).split()[-2:])
        work, (ours,) = f"Example (a) to the peer's best, {reached:.1e}", fastest(ours_to(reached))
        row(work, ours, f"dolfinx-adjoint with L-BFGS, {steps} steps", theirs, 1000, faster=True)


def forward(scratch: Path) -> None:
    for cells, target in (100, 3), (10_000, 1.5):
        model = DiscreteModel(definition_of(paper.problem(cells=cells)))
        stepping, drift = Stepping(None, 50, 50), sample_drift(model, lambda x: np.sin(x[0]))
        solver, stepper = Forward([model], stepping, None), Stepper(model, stepping, None)
        stepper.factorise(model.space.convection(drift))
        u, load = stepper.inertia.mat.createVecs()

        def bare(
            mult=stepper.inertia.mat.mult, solve=stepper.solver.ksp.solve, u=u, load=load
        ) -> None:
            u.set(1.0)
            for _ in range(250):
                mult(u, load)
                solve(load, u)

        def whole(cells: int = cells) -> None:
            fd.simulate(paper.problem(cells=cells), lambda x: np.sin(x[0]), steps=50)

        ours, theirs, built = fastest(lambda s=solver, q=drift: s.solve(q), bare, whole)
        beside = "Its 250 bare PETSc products and solves"
        row(f"A forward solve on {cells:,} cells, in the iteration", ours, beside, theirs, target)
        row("The same with mesh, problem and loads", built, "The same", theirs, target)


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
        row(f"10⁷ {name} samples, in {peak:.0f} MB more", ours, "One NumPy pass", theirs, 3)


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
        times.append(float(python(HERE / "workers.py", path)))
    row("10⁸ samples from a .npy file", times[1], "10⁷ samples", times[0], 10)
    two = float(python(HERE / "workers.py", path, ranks=2))
    row("The same on two ranks", two, "One rank", times[1], 1.6, faster=True)


def many_cells(scratch: Path) -> None:
    data = paper.samples(EXACT, 10**5, 0.01)
    works = [lambda n=n: fd.reconstruct(paper.problem(cells=n), data) for n in (10_000, 1000)]
    fine, coarse = fastest(*works)
    row("10⁵ noisy samples on 10,000 cells", fine, "1,000 cells", coarse, 12)


def text_file(scratch: Path) -> None:
    data, path = paper.samples(EXACT, 10**6, 0.01), scratch / "samples.csv"
    np.savetxt(
        path, np.column_stack([data.points, data.values]), "%.9g", ",", header="x,u", comments=""
    )
    ours, theirs = fastest(
        lambda: fd.read_samples(path), lambda: np.loadtxt(path, delimiter=",", skiprows=1)
    )
    row("Reading a CSV file of 10⁶ rows", ours, "`numpy.loadtxt`", theirs, 1.5)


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
        2,
    )
    row("`fem-drift example a`, which also simulates", whole, "The same", imports, 2)
    alone("The very first run, which compiles", first, 10)
    alone("`fem-drift --help`", asking, 0.2)


def small(scratch: Path) -> None:
    one, two = (float(python(HERE / "workers.py", ranks=ranks)) for ranks in (1, 2))
    row("200 noisy samples on two ranks", two, "One rank", one, 2)
    clean, noisy = paper.samples(EXACT, 1001), paper.samples(EXACT, 200, 0.001)
    monotone, bayes = fastest(
        lambda: fd.reconstruct(paper.problem(), clean),
        lambda: fd.reconstruct(paper.problem(), noisy, method="bayes"),
    )
    alone("Example (a) with all defaults", monotone, 0.1)
    alone("The bayes method on 100 cells", bayes, 1)


ROWS = (
    differences,
    adjoint,
    forward,
    many_samples,
    array_file,
    many_cells,
    text_file,
    command,
    small,
)

if __name__ == "__main__":
    print("| Work | Time | Beside | Its time | Ratio | Target |\n" + "| --- " * 6 + "|")
    for measure in ROWS:
        if measure.__name__ in sys.argv or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as folder:
                measure(Path(folder))
