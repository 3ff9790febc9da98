"""Recover the flow in a closed tank from six noisy pictures of a dye."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import fem_drift as fd
from common import save, say
from tank import DIFFUSIVITY, INTERVAL, Tank

PIXELS = 32

tank = Tank(eddies=5)
film = fd.Film(tank.film(PIXELS, frames=6, noise=0.03), frames=INTERVAL)

# Quadratic cells of 2 × 2 pixels have a node for each pixel.
cells = PIXELS // 2
domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 2))
problem = fd.Problem(V, diffusivity=DIFFUSIVITY, initial="data")
result = fd.reconstruct(problem, film, incompressible=True, walls="all")

table = result.table()
drift, upper = (np.array([table[f"{name}_x"], table[f"{name}_y"]]) for name in ("drift", "upper"))
truth = tank.flow(np.array([table["x"], table["y"]]))
error = np.linalg.norm(drift - truth) / np.linalg.norm(truth)
covered = np.mean(np.abs(drift - truth) <= upper - drift)
say(f"Flow: error {error:.2g}, the band covers {covered:.0%}, {len(result.warnings)} warnings")
save(fd.plot(result), "film.png")
