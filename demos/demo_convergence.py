# # Convergence, beside the paper's own scheme
#
# The paper discretises by finite differences and backward Euler, which is of first order. Here its
# example (a) is recovered from exact samples on finer and finer meshes, with that scheme and with
# P1 and P2 elements.

import numpy as np
from matplotlib.figure import Figure

import fem_drift as fd
import finite_differences
import paper
from common import along_line, error, save, say

CELLS = np.array([10, 20, 40, 80, 160])
exact = paper.profile(np.sin)
data = paper.samples(exact, 1601)


def with_elements(cells: int, degree: int) -> float:
    result = fd.reconstruct(paper.problem(cells=cells, degree=degree), data, tolerance=1e-9)
    return error(*along_line(result.drift), np.sin)


def with_differences(cells: int) -> float:
    x = np.linspace(0, 1, cells + 1)
    return error(x, finite_differences.reconstruct(exact(x), 1.0, steps=cells), np.sin)


errors = {
    "finite differences": [with_differences(cells) for cells in CELLS],
    "P1": [with_elements(cells, 1) for cells in CELLS],
    "P2": [with_elements(cells, 2) for cells in CELLS],
}

# The drift holds a second derivative of the data, which costs each element some of its order:
# expect about 1.5 for P1 and 2 for P2.

figure = Figure(figsize=(6, 4.2), layout="constrained")
axes = figure.subplots()
for (name, values), marker in zip(errors.items(), "os^"):
    order = np.log2(values[-2] / values[-1])
    axes.loglog(CELLS, values, marker=marker, label=f"{name}, order {order:.1f}")
    say(f"{name}: error {values[-1]:.1e} on {CELLS[-1]} cells, order {order:.2f}")
axes.set(xlabel="cells", ylabel="relative L² error of the drift")
axes.legend(frameon=False)
save(figure, "convergence.png")
