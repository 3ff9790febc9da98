# # Inside another FEniCS program
#
# This program has its own graded mesh, and its own coefficients and data as `Function`s.
# It hands them to fem-drift as they are, and gets a `Function` back on the same mesh.

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import fem_drift as fd
from common import along_line, norm, save, say

# The mesh is fine near the right end, where the profile is steep.

domain = mesh.create_unit_interval(MPI.COMM_WORLD, 60)
domain.geometry.x[:, 0] = np.log1p(9 * domain.geometry.x[:, 0]) / np.log(10)
V = fem.functionspace(domain, ("Lagrange", 2))
x, t = ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, 0.0)

diffusivity, initial, measured = fem.Function(V), fem.Function(V), fem.Function(V)
diffusivity.interpolate(lambda x: 1 + x[0] ** 2)
initial.interpolate(lambda x: np.exp(3 * x[0]))
measured.interpolate(lambda x: np.exp(3 * x[0] - 0.5))

# To have a known answer, the source is made so that u = exp(3x − t) for q = 2 + cos 5x. Boundary
# parts may be named by facets, as mesh tags give them, or by a locator.

u, truth = ufl.exp(3 * x - t), 2 + ufl.cos(5 * x)
left = mesh.locate_entities_boundary(domain, 0, lambda x: np.isclose(x[0], 0))
problem = fd.Problem(
    V,
    diffusivity=diffusivity,
    source=-u - (diffusivity * u.dx(0)).dx(0) + truth * u.dx(0),
    initial=initial,
    boundary=[
        fd.Value(u, on=left),
        fd.Flux(diffusivity * u.dx(0), on=lambda x: np.isclose(x[0], 1)),
    ],
    time=t,
    final_time=0.5,
)
result = fd.reconstruct(problem, measured)

# The drift goes into the program's forms like any other coefficient.

miss = norm(result.drift - truth, domain) / norm(truth, domain)
say(f"error {miss:.1e}, {len(result.warnings)} warnings")

# The paper's objects are there to be used one by one: g′, g″, q₀ and K.

K = fd.DriftOperator(problem, measured)
first = K(K.initial_guess)

figure = Figure(figsize=(6, 4.2), layout="constrained")
axes = figure.subplots()
axes.plot(*along_line(K.initial_guess), ":", label="$q_0$")
axes.plot(*along_line(first), label="$K q_0$")
nodes, drift = along_line(result.drift)
axes.plot(nodes[::2], drift[::2], ".", label="recovered, at the vertices")
axes.plot(nodes, 2 + np.cos(5 * nodes), "k--", linewidth=1, label="true")
axes.set(xlabel="x", ylabel="drift q")
axes.legend(frameon=False)
save(figure, "own_mesh.png")
