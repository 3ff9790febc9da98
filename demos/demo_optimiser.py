# # The misfit under your own optimiser
#
# `Misfit` gives J(q) = ½ Σ ((u − y)/σ)² and its exact gradient, by one adjoint solve. Here SciPy's
# L-BFGS-B minimises it under what `reconstruct` does not offer: a penalty on the total variation,
# and the bound q ≥ 0. The data are those of eight sensors that a front passes.

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import minimize

import fem_drift as fd
from common import along_line, error, save, say

NOISE, PENALTY, ROUNDING = 0.005, 10.0, 0.01


def truth(x: np.ndarray) -> np.ndarray:
    return np.where(np.abs(x - 0.5) < 0.2, 0.6, 1.5)


def experiment(cells: int) -> fd.Problem:
    """SciPy works on one rank, so each rank has the whole mesh."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, cells), ("Lagrange", 2))
    return fd.Problem(
        V, diffusivity=0.05, initial=0, boundary=[fd.Value(1, on="left")], final_time=1
    )


sensors, times = np.linspace(0.1, 0.95, 8), np.linspace(0.05, 1, 20)
states = fd.simulate(experiment(200), lambda x: truth(x[0]), times=times)
values = np.ravel([np.interp(sensors, *along_line(u)) for u in states])
values += np.random.default_rng(0).normal(0, NOISE, len(values))
data = fd.Samples(np.tile(sensors, len(times)), values, NOISE, times=np.repeat(times, len(sensors)))

misfit = fd.Misfit(experiment(30), data, steps=20)
q = fem.Function(misfit.space)
x = misfit.space.tabulate_dof_coordinates()[:, 0]
order = np.argsort(x)


def objective(drift: np.ndarray) -> tuple[float, np.ndarray]:
    """Return J plus the penalty, and its gradient, for the nodal values from left to right."""
    q.x.array[order] = drift
    lengths = np.hypot(np.diff(drift), ROUNDING)
    slopes = -np.diff(np.diff(drift) / lengths, prepend=0, append=0)
    value = misfit.value(q) + PENALTY * lengths.sum()
    return value, misfit.gradient(q).x.array[order] + PENALTY * slopes


bounds, options = [(0, None)] * len(x), {"maxcor": 40, "ftol": 1e-6}
best = minimize(
    objective, np.ones(len(x)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
)
say(f"error {error(x[order], best.x, truth):.3f}, after {best.nfev} gradients")

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes, dense = figure.subplots(), np.linspace(0, 1, 1001)
axes.plot(dense, truth(dense), "k--", linewidth=1, label="true")
axes.plot(x[order], best.x, label="L-BFGS-B with total variation")
axes.plot(sensors, 0 * sensors, "^", clip_on=False, label="sensors")
axes.set(xlabel="x", ylabel="drift q", ylim=(0, None))
axes.legend(frameon=False, loc=(0.02, 0.08))
save(figure, "optimiser.png")
