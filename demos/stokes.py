"""A channel with a cylinder in it, and creeping flows to recover."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from scipy.interpolate import LinearNDInterpolator
from scipy.sparse.linalg import spsolve

Flow = Callable[[np.ndarray], np.ndarray]
RADIUS = 0.15
CORNER = np.array([0.75, 0.5])


def channel(rings: int, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """Rings of triangles that pass from a circle to a rectangle of 1.5 by 1."""
    corners = CORNER * np.array([[1, -1], [1, 1], [-1, 1], [-1, -1], [1, -1]])
    sides = zip(corners, corners[1:], [rings, 3 * rings // 2] * 2)
    outer = np.vstack([np.linspace(*side, endpoint=False) for side in sides])
    inner = RADIUS * outer / np.linalg.norm(outer, axis=1, keepdims=True)
    shares = (3 ** np.linspace(0, 1, rings + 1)[:, None, None] - 1) / 2
    points = inner + shares * (outer - inner)
    here = np.arange(points.size // 2).reshape(rings + 1, -1)
    beside = np.roll(here, -1, axis=1)
    halves = [here[:-1], here[1:], beside[1:]], [here[:-1], beside[1:], beside[:-1]]
    cells = np.vstack([np.stack(half, axis=-1).reshape(-1, 3) for half in halves])
    mine = slice(None if comm.rank == 0 else 0)  # DOLFINx distributes them
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(comm, cells[mine], x=points.reshape(-1, 2)[mine], e=element)


def on_cylinder(x: np.ndarray) -> np.ndarray:
    """Marks its surface."""
    return np.hypot(x[0], x[1]) < 1.01 * RADIUS


def scattered(count: int, seed: int = 0) -> np.ndarray:
    """Random points in the channel."""
    points = CORNER * np.random.default_rng(seed).uniform(-1, 1, (2 * count, 2))
    return points[~on_cylinder(points.T)][:count]


def past_cylinder(speed: float, rings: int = 24) -> Flow:
    """The flow through the channel, whose parabolas at the ends peak at this speed."""

    def at_boundary(x: np.ndarray) -> np.ndarray:
        parabola = speed * (1 - (x[1] / CORNER[1]) ** 2) * ~on_cylinder(x)
        return np.array([parabola, 0 * parabola])

    return creeping_flow(channel(rings, MPI.COMM_SELF), at_boundary)


def creeping_flow(domain: mesh.Mesh, at_boundary: Flow) -> Flow:
    """Solve Stokes' equations by Taylor–Hood elements on one rank."""
    V, Q = (
        fem.functionspace(domain, ("Lagrange", 2, (2,))),
        fem.functionspace(domain, ("Lagrange", 1)),
    )
    elements = basix.ufl.mixed_element([V.ufl_element(), Q.ufl_element()])
    W = fem.functionspace(domain, elements)
    (u, p), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    # A trace of compressibility sets the level of the pressure.
    form = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - r * ufl.div(u) - 1e-8 * p * r
    matrix = sparse.csr_array(fem.assemble_matrix(fem.form(form * ufl.dx)).to_scipy())
    domain.topology.create_connectivity(1, 2)
    fixed = fem.locate_dofs_topological(W.sub(0), 1, mesh.exterior_facet_indices(domain.topology))
    state = fem.Function(W)
    state.sub(0).interpolate(at_boundary)
    free = np.setdiff1d(np.arange(matrix.shape[0]), fixed)
    state.x.array[free] -= spsolve(matrix[free][:, free].tocsc(), (matrix @ state.x.array)[free])

    velocity = state.sub(0).collapse()
    nodes = velocity.function_space.tabulate_dof_coordinates()[:, :2]
    between_nodes = LinearNDInterpolator(nodes, velocity.x.array.reshape(-1, 2))
    lower, upper = nodes.min(axis=0) + 1e-12, nodes.max(axis=0) - 1e-12
    return lambda x: between_nodes(np.clip(x[:2].T, lower, upper)).T
