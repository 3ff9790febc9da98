# # A flow round a cylinder, from thermometers
#
# Cold water creeps through a channel with warm walls, and past a hot cylinder. One steady
# temperature field shows only the part of the flow along its own gradient. What we know of any such
# flow supplies the rest: it is incompressible, and it sticks to the walls.

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from stokes import channel, on_cylinder, past_cylinder

import fem_drift as fd
from common import norm, save, say


def experiment(rings: int) -> fd.Problem:
    V = fem.functionspace(channel(rings), ("Lagrange", 2))
    warm_wall = [fd.Value(lambda x: (x[0] + 0.75) / 1.5, on=side) for side in ("bottom", "top")]
    boundary = [fd.Value(0, on="left"), fd.Value(1, on=on_cylinder), *warm_wall]
    return fd.Problem(V, diffusivity=0.1, boundary=boundary, final_time=np.inf)


# The Péclet number is ten. The 300 sensors sit on random nodes of a finer mesh.

flow, fine = past_cylinder(speed=1), experiment(30)
owned = fine.V.dofmap.index_map.size_local
nodes = np.column_stack(
    [fine.V.tabulate_dof_coordinates()[:owned, :2], fd.simulate(fine, flow).x.array[:owned]]
)
nodes = np.vstack(MPI.COMM_WORLD.allgather(nodes))
nodes, rng = nodes[np.lexsort(nodes[:, :2].round(9).T)], np.random.default_rng(0)
areas = (nodes[:, :2] ** 2).sum(axis=1)  # the nodes crowd round the cylinder
sensors = nodes[rng.choice(len(nodes), 300, replace=False, p=areas / areas.sum())]
data = fd.Samples(sensors[:, :2], sensors[:, 2] + 1e-3 * rng.standard_normal(len(sensors)))

problem = experiment(16)
result = fd.reconstruct(problem, data, incompressible=True, no_slip=["bottom", "top", on_cylinder])

domain = problem.V.mesh
truth = fem.Function(fem.functionspace(domain, ("Lagrange", 2, (2,))))
truth.interpolate(flow)
miss = norm(result.drift - truth, domain) / norm(truth, domain)
say(f"error {miss:.3f}, noise {result.noise:.1e}, {len(result.warnings)} warnings")
save(fd.plot(result, truth=flow), "cylinder.png")
