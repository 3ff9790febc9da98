# # The flow through a pipe, from its temperatures
#
# Fluid flows along a pipe whose wall warms downstream. The problem is axisymmetric, so a mesh of
# (r, z) stands for the whole pipe. For Poiseuille's flow q = (0, U (1 − r²)) and D = 1, the steady
# temperature is u = z + U (r²/4 − r⁴/16). The axis r = 0 is part of the mesh, and takes no
# condition. The others are stated as in any DOLFINx program: a `dirichletbc` and a tagged measure.

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from common import norm, save, say

SPEED, LENGTH, WALL = 20, 2, 1


def temperature(x: np.ndarray) -> np.ndarray:
    return x[1] + SPEED * (x[0] ** 2 / 4 - x[0] ** 4 / 16)


domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, LENGTH]], [12, 16])
V = fem.functionspace(domain, ("Lagrange", 2))

# The temperature is known at both ends, and the heat flux through the wall.

ends = mesh.locate_entities_boundary(
    domain, 1, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], LENGTH)
)
known = fem.Function(V)
known.interpolate(temperature)
bc = fem.dirichletbc(known, fem.locate_dofs_topological(V, 1, ends))

wall = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(wall), WALL))
boundary = [bc, fd.Flux(SPEED / 4, on=ds(WALL))]
problem = fd.Problem(V, boundary=boundary, final_time=np.inf, coordinates="cylindrical")

# `incompressible` means what it does in the pipe itself: ∂(r q_r)/∂r + r ∂q_z/∂z = 0.

rng = np.random.default_rng(0)
points = rng.random((400, 2)) * [1, LENGTH]
data = fd.Samples(points, temperature(points.T) + rng.normal(0, 5e-3, len(points)))
result = fd.reconstruct(problem, data, incompressible=True, no_slip=ds(WALL))

truth = ufl.as_vector([0, SPEED * (1 - ufl.SpatialCoordinate(domain)[0] ** 2)])
miss = norm(result.drift - truth, domain) / norm(truth, domain)
say(f"error {miss:.3f}, noise {result.noise:.1e}, {len(result.warnings)} warnings")
save(fd.plot(result, truth=truth), "pipe.png")
