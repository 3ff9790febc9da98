# # A potential from particle counts
#
# Particles diffuse in a closed box under the drift q = −∇φ. Their density solves the Fokker–Planck
# equation u_t = ∇·(D∇u − q u), and settles to Boltzmann's u = C exp(−φ/D). One histogram of their
# positions then determines φ. The total C is fitted with it.

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import fem_drift as fd
from common import save, say

D, BINS, PARTICLES = 0.5, 30, 300_000


def double_well(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 0.5 * np.cos(5 * x) + 0.6 * y**2 + 0.3 * x * y


centres = (np.arange(BINS) + 0.5) * 2 / BINS - 1
x, y = np.meshgrid(centres, centres)
odds = np.exp(-double_well(x, y) / D)
counts = np.random.default_rng(0).poisson(PARTICLES * odds / odds.sum())

# In the conservative form, a boundary without a condition lets nothing through. The noise of a
# count is about its root.

domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [20, 20])
V = fem.functionspace(domain, ("Lagrange", 2))
problem = fd.Problem(V, diffusivity=D, form="conservative", final_time=np.inf)
data = fd.Samples(
    np.column_stack([x.ravel(), y.ravel()]), counts.ravel(), np.sqrt(counts.ravel() + 1)
)
result = fd.reconstruct(problem, data, potential=True)

# `result.potential` is a Function with mean zero. The table has its values at the vertices.

table = result.table()
found, exact = table["potential"], double_well(table["x"], table["y"])
exact += np.mean(found - exact)
say(f"error {np.std(found - exact) / np.std(exact):.3f}, {len(result.warnings)} warnings")

figure = Figure(figsize=(9, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
figure.colorbar(left.pcolormesh(x, y, counts, cmap="Greys"), label="particles in a bin")
filled = right.tricontourf(table["x"], table["y"], found, 10, cmap="cividis")
right.tricontour(
    table["x"], table["y"], exact, filled.levels, colors="white", linewidths=0.7, linestyles="solid"
)
figure.colorbar(filled, label="φ")
left.set(title="Counts", xlabel="x", ylabel="y", aspect="equal")
right.set(title="Potential (white: true)", xlabel="x", ylabel="y", aspect="equal")
save(figure, "potential.png")
