# # A flow around a hole
#
# One profile shows only the part of the drift along its own gradient. In the plane we therefore
# need two experiments, whose profiles rise in different directions. This goes beyond the paper,
# and has no proof.

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from common import norm, save, say

RADIUS = 0.4


def square_with_hole(rings: int) -> mesh.Mesh:
    """Rings of triangles that pass from a circle to the square [−1, 1]²."""
    spokes = 8 * rings
    angle = 2 * np.pi * np.arange(spokes) / spokes
    ray = np.column_stack([np.cos(angle), np.sin(angle)])
    growth = 1 / np.abs(ray).max(axis=1, keepdims=True) / RADIUS
    points = RADIUS * ray * growth ** np.linspace(0, 1, rings + 1)[:, None, None]
    here = np.arange((rings + 1) * spokes).reshape(rings + 1, spokes)
    beside = np.roll(here, -1, axis=1)
    halves = [here[:-1], here[1:], beside[1:]], [here[:-1], beside[1:], beside[:-1]]
    cells = np.vstack([np.stack(half, axis=-1).reshape(-1, 3) for half in halves])
    mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)  # DOLFINx distributes them
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(MPI.COMM_WORLD, cells[mine], x=points.reshape(-1, 2)[mine], e=element)


def flow(x: np.ndarray) -> np.ndarray:
    """Potential flow past a cylinder."""
    velocity = 1 - RADIUS**2 / (x[0] - 1j * x[1]) ** 2
    return np.array([velocity.real, velocity.imag])


# Each experiment starts from a ramp along one axis, and keeps that gradient on the whole boundary.


def experiments(domain: mesh.Mesh) -> list[fd.Problem]:
    V = fem.functionspace(domain, ("Lagrange", 2))
    return [
        fd.Problem(
            V, initial=lambda x, k=k: x[k], boundary=[fd.Gradient(ramp, on="all")], final_time=0.5
        )
        for k, ramp in enumerate(np.eye(2))
    ]


# The data come from a finer mesh, with noise. Under MPI each rank passes the samples that it has.

data = []
for seed, problem in enumerate(experiments(square_with_hole(36))):
    owned = problem.V.dofmap.index_map.size_local
    points = problem.V.tabulate_dof_coordinates()[:owned, :2]
    values = fd.simulate(problem, flow, steps=20).x.array[:owned]
    noise = 1e-4 * np.random.default_rng([seed, MPI.COMM_WORLD.rank]).standard_normal(owned)
    data.append(fd.Samples(points, values + noise, distributed=True))

domain = square_with_hole(12)
result = fd.reconstruct(experiments(domain), data)

truth = fem.Function(fem.functionspace(domain, ("Lagrange", 2, (2,))))
truth.interpolate(flow)
miss = norm(result.drift - truth, domain) / norm(truth, domain)
say(f"error {miss:.3f}, noise {result.noise:.1e}, {len(result.warnings)} warnings")
save(fd.plot(result, truth=flow), "hole.png")
