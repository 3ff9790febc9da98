"""The lid-driven cavity by dolfinx-adjoint and L-BFGS, on the mesh and the data of ``flows.py``.

It knows the same of the flow: the drift is the curl of a P2 stream function that is zero on the
walls, and a penalty holds it still on three of them. The smoothness penalty is the squared
vorticity, and L-BFGS works in the metric of those penalties, without which it would be far slower.
For each weight this prints the best error on the way, and the time taken to come within 5% of it.
"""

import sys
import time

from mpi4py import MPI

import dolfinx_adjoint as da
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, mesh
from flow_cases import NOISE, square
from flows import lid_driven
from scipy import linalg, sparse
from scipy.optimize import minimize

import fem_drift as fd
from fem_drift.discrete import geometry
from fem_drift.discrete.locate import Locator
from fem_drift.discrete.space import Space

CELLS, MOST_PAIRS = 32, 600
WEIGHTS = [float(word) for word in sys.argv[1:]] or [10.0, 3.0, 1.0, 0.3]


def curl(stream: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.as_vector([stream.dx(1), -stream.dx(0)])


def penalty_matrix(V: fem.FunctionSpace) -> np.ndarray:
    """‖∇q‖² by interior penalties, and the slip on all walls but the lid."""
    a, b, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    is_still = ufl.conditional(n[1] < 0.5, 1, 0)
    form = ufl.inner(ufl.grad(curl(a)), ufl.grad(curl(b))) * ufl.dx
    form += CELLS * ufl.jump(ufl.grad(a), n) * ufl.jump(ufl.grad(b), n) * ufl.dS
    form += 10 * CELLS * is_still * ufl.Dn(a) * ufl.Dn(b) * ufl.ds
    return fem.assemble_matrix(fem.form(form)).to_scipy()


def sampling(V: fem.FunctionSpace, points: np.ndarray) -> sparse.csr_array:
    """Takes a state's unknowns to its values at the sensors."""
    found = Locator(Space(V))(points)
    dofs = V.dofmap.list[found.cells]
    places = np.repeat(found.points, dofs.shape[1]), dofs.ravel()
    shape = len(points), V.dofmap.index_map.size_local
    return sparse.csr_array((geometry.basis(V, found.reference).ravel(), places), shape=shape)


def optimise(flow: object, data: fd.Samples, weight: float, most: int) -> list[tuple[float, float]]:
    """The error and the time after each forward and adjoint pair."""
    start, trail = time.process_time(), []
    pyadjoint.get_working_tape().clear_tape()
    domain = square(CELLS, MPI.COMM_SELF)
    V = fem.functionspace(domain, ("Lagrange", 2))
    stream, state, trial = (da.Function(V) for _ in range(3))
    x = V.tabulate_dof_coordinates()[:, 0]
    ramp = fem.Function(V)
    ramp.x.array[:] = x
    ends = fem.dirichletbc(ramp, np.flatnonzero(np.abs(x - 0.5) > 0.5 - 1e-9).astype(np.int32))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    problem = da.LinearProblem(
        (ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(curl(stream), ufl.grad(u)) * v) * ufl.dx,
        fem.Constant(domain, 0.0) * v * ufl.dx,
        u=state,
        bcs=[ends],
        petsc_options=options,
        adjoint_petsc_options=options,
    )
    problem.solve()
    # The state itself is taped, and the derivative of the misfit at the sensors seeds the adjoint.
    solve, rows = (
        pyadjoint.ReducedFunctional(state, pyadjoint.Control(stream)),
        sampling(V, data.points),
    )
    seed = fem.Function(V)

    domain.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    free = np.setdiff1d(np.arange(len(x)), walls)
    penalty = sparse.csr_array(penalty_matrix(V))[free][:, free]
    order = sparse.csgraph.reverse_cuthill_mckee(sparse.csr_matrix(penalty), True)
    free, penalty = free[order], penalty[order][:, order].tocoo()
    width = (penalty.col - penalty.row).max()
    bands = [np.pad(penalty.diagonal(k), (k, 0)) for k in range(width, -1, -1)]
    root = linalg.cholesky_banded(np.array(bands))

    def by_inverse_root(vector: np.ndarray, trans: str) -> np.ndarray:
        return linalg.lapack.dtbtrs(root, vector, trans=trans)[0]

    paused = time.process_time()
    truth = fem.Function(fem.functionspace(domain, ("DG", 3, (2,))))
    truth.interpolate(flow)
    miss, size = (fem.form(ufl.inner(f, f) * ufl.dx) for f in (curl(trial) - truth, truth))
    start += time.process_time() - paused

    def value_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal start
        trial.x.array[free] = by_inverse_root(values, "N")
        residual = (rows @ solve(trial).x.array - data.values) / NOISE
        seed.x.array[:] = rows.T @ residual / NOISE
        slope = pyadjoint.compute_derivative(state, solve.controls[0], adj_value=seed.x).x.array[
            free
        ]
        paused = time.process_time()
        trail.append(
            ((fem.assemble_scalar(miss) / fem.assemble_scalar(size)) ** 0.5, paused - start)
        )
        start += time.process_time() - paused
        value = (residual @ residual + weight * values @ values) / 2
        return value, by_inverse_root(slope, "T") + weight * values

    limits = {"maxfun": most, "maxcor": 50, "ftol": 1e-10, "gtol": 0}
    minimize(value_and_gradient, np.zeros(len(free)), jac=True, method="L-BFGS-B", options=limits)
    return trail


if __name__ == "__main__":
    case = lid_driven()
    optimise(*case, 1.0, 1)
    for alpha in WEIGHTS:
        errors, times = np.transpose(optimise(*case, alpha, MOST_PAIRS))
        near = np.argmax(errors <= 1.05 * errors.min())
        print(
            f"penalty {alpha:g}: best error {errors.min():.3f}, nearly so after {near + 1} pairs "
            f"and {times[near]:.1f} s; "
            f"{errors[-1]:.3f} in the end, after {len(times)} and {times[-1]:.1f} s"
        )
