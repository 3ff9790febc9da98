"""The cost of ``Misfit`` beside a plain solve and dolfinx-adjoint, and that of a drift in time.

The times are those of the processor. The argument is the number of cells a side: by default 158,
which gives 100,489 unknowns. Every form is compiled before the clock starts.
"""

import sys
import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.solver import Forward, sample_drift
from fem_drift.problem.statement import definition_of
from timing import duration, fastest

STEPS, FINAL_TIME, DIFFUSIVITY = 20, 0.5, 0.1
#: The dimension, the cells a side and the steps of each simulation with a drift in time.
SIMULATIONS = (1, 100, 50), (1, 100, 2000), (1, 2000, 200), (2, 32, 20), (2, 32, 200), (2, 100, 50)


def timed(*works: Callable[[], object]) -> list[float]:
    return fastest(*works, budget=0, least=2, clock=time.process_time)


class Case:
    """A front that an eddy stirs, and its nodal values at the end for another drift."""

    def __init__(self, cells: int) -> None:
        domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        self.V = V = fem.functionspace(domain, ("Lagrange", 2))
        self.initial, self.measured = fem.Function(V), fem.Function(V)
        self.initial.interpolate(lambda x: x[0] ** 2)
        self.measured.interpolate(lambda x: x[0] ** 2 + 0.1 * np.sin(3 * x[0]) * x[1])
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 0.5) > 0.5 - 1e-9)
        self.ends = fem.dirichletbc(self.initial, dofs)
        known = {"diffusivity": DIFFUSIVITY, "initial": self.initial, "boundary": [self.ends]}
        self.problem = fd.Problem(V, **known, final_time=FINAL_TIME)
        self.q = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
        self.q.interpolate(lambda x: np.array([np.sin(3 * x[1]), np.cos(2 * x[0])]))

    def ours(self, scheme: str) -> Callable[[], np.ndarray]:
        """Return the work of one value and gradient, for a drift that is new each time."""
        misfit = fd.Misfit(self.problem, self.measured, STEPS, scheme=scheme)
        q = fem.Function(misfit.space)

        def pair() -> np.ndarray:
            q.x.array[:] = self.q.x.array * (1 + 1e-12 * np.random.default_rng().random())
            misfit.value(q)
            return misfit.gradient(q).x.array

        return pair

    def plain(self, scheme: str) -> Callable[[], object]:
        """Return the work of one factorisation and every stage, with all else assembled."""
        model = DiscreteModel(definition_of(self.problem))
        forward, drift = (
            Forward([model], Stepping(scheme, STEPS, 0), None),
            sample_drift(model, self.q),
        )
        forward.accuracy = 0
        return lambda: forward.solve(drift)

    def peer(self) -> Callable[[], np.ndarray]:
        """Tape backward Euler, and return the work of one replay and its adjoint."""
        import dolfinx_adjoint as da
        import pyadjoint

        pyadjoint.get_working_tape().clear_tape()
        q, new, old = da.Function(self.q.function_space), da.Function(self.V), da.Function(self.V)
        q.x.array[:], old.x.array[:] = self.q.x.array, self.initial.x.array
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        form = (STEPS / FINAL_TIME * (u - old) + ufl.dot(q, ufl.grad(u))) * v * ufl.dx
        form += DIFFUSIVITY * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        # MUMPS factorises faster than PETSc's own LU, and the peer factorises at every step.
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        options["mat_mumps_icntl_7"] = 2
        self._solver = da.LinearProblem(  # the tape holds it weakly
            *ufl.system(form),
            u=new,
            bcs=[self.ends],
            petsc_options=options,
            adjoint_petsc_options=options,
        )
        for _ in range(STEPS):
            self._solver.solve()
            da.assign(new, old)
        # The state itself is taped, and the derivative of the misfit seeds the adjoint.
        solve, seed = pyadjoint.ReducedFunctional(new, pyadjoint.Control(q)), fem.Function(self.V)

        def pair() -> np.ndarray:
            seed.x.array[:] = solve(q).x.array - self.measured.x.array
            return pyadjoint.compute_derivative(new, solve.controls[0], adj_value=seed.x).x.array

        return pair


def gradients(cells: int) -> None:
    """Print the cost of a value with its gradient."""
    case = Case(cells)
    print(f"{case.V.dofmap.index_map.size_global:,} unknowns, {STEPS} steps")
    for scheme in "sdirk4", "euler":
        pair, plain = timed(case.ours(scheme), case.plain(scheme))
        print(
            f"{scheme}: {duration(pair)}, or {pair / plain:.2f} plain solves of {duration(plain)}"
        )
    try:
        works, found = [case.ours("euler"), case.peer()], {}
    except ImportError:
        print("dolfinx-adjoint is not installed; see docs/speed.md")
        return
    ours, peer = timed(*(lambda w=w: found.update({w: w().copy()}) for w in works))
    miss = np.linalg.norm(np.subtract(*found.values())) / np.linalg.norm(found[works[1]])
    print(f"dolfinx-adjoint: {duration(peer)}, {peer / ours:.1f} times our {duration(ours)}")
    print(f"The gradients differ by {miss:.1e}")


def drift_in_time(dimension: int, cells: int, steps: int) -> None:
    """Print the cost of ``simulate`` for drifts that vary in time, over that of a steady one."""
    create = mesh.create_unit_interval if dimension == 1 else mesh.create_unit_square
    domain = create(MPI.COMM_SELF, *[cells] * dimension)
    x, t = ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, 0.0)
    ends = [fd.Value(0, "left"), fd.Value(1 + ufl.sin(3 * t), "right")]
    known = {"diffusivity": 0.2, "initial": x**2, "boundary": ends, "final_time": 1.0}
    problem = fd.Problem(fem.functionspace(domain, ("Lagrange", 2)), **known, time=t)
    drifts = {
        "steady": 1 + x,
        "tide": (1 + x) * ufl.sin(6 * t),
        "wave": 1 + ufl.sin(3 * x - 6 * t),
        "moving jet": 3 * ufl.exp(-30 * (x - t) ** 2),
    }
    vectors = [[q, q / 2][:dimension] for q in drifts.values()]
    times = timed(*(lambda q=q: fd.simulate(problem, q, steps=steps) for q in vectors))
    ratios = ", ".join(f"{n} {each / times[0]:.1f}×" for n, each in [*zip(drifts, times)][1:])
    print(f"{dimension}-D, {cells} cells, {steps} steps: steady {duration(times[0])}, {ratios}")


if __name__ == "__main__":
    for simulation in SIMULATIONS:
        drift_in_time(*simulation)
    gradients(int(sys.argv[1]) if len(sys.argv) > 1 else 158)
