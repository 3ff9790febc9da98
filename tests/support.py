"""Problems with known answers. None of their data come from the solver under test."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.integrate import cumulative_simpson

import fem_drift as fd
from fem_drift.results.truth import relative_error

ROOT = Path(__file__).parents[1]
SELF = MPI.COMM_SELF
# Python's copy lacks what starting MPI here has added. Open MPI needs leave to run as root.
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def line(cells=50, degree=2, ends=(0.0, 1.0), comm=SELF):
    return fem.functionspace(mesh.create_interval(comm, cells, list(ends)), ("Lagrange", degree))


def nodes(function):
    """Positions and values of a function, from all ranks, in order of position."""
    V = function.function_space
    owned, dimension = V.dofmap.index_map.size_local, V.mesh.geometry.dim
    values = function.x.array.reshape(-1, V.dofmap.bs)[:owned]
    rows = np.vstack(
        V.mesh.comm.allgather(np.hstack([V.tabulate_dof_coordinates()[:owned], values]))
    )
    rows = rows[np.lexsort(rows[:, :3].T.round(9)[::-1])]
    return rows[:, :dimension].squeeze(), rows[:, 3:].squeeze()


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def error(result, truth):
    """On an interval ``truth`` takes positions; otherwise it takes x as DOLFINx passes it."""
    is_line = result.drift.function_space.mesh.geometry.dim == 1
    return relative_error(result, (lambda x: truth(x[0])) if is_line else truth)


def kinds(result):
    return {warning.partition(":")[0] for warning in result.warnings}


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def noisy(profile, count, sigma, seed=0, ends=(0.0, 1.0)):
    x = np.linspace(*ends, count)
    return fd.Samples(x, profile(x) + sigma * np.random.default_rng(seed).standard_normal(count))


# A manufactured solution on (0, 1), with D = 1 + x/2, c = 2 + x and q = 1 + sin(3x).


def drift(x):
    return 1 + np.sin(3 * x)


def state(x, t=1.0, math=np):
    return (2 + math.sin(2 * t)) * x + math.exp(-t) * math.sin(2 * x + 1) / 4


def manufactured(V, kind=fd.Gradient, final_time=1.0):
    """The problem that ``state`` solves, with boundary conditions of one kind."""
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    u, D, c = state(x, t, ufl), 1 + x / 2, 2 + x
    u_t = 2 * ufl.cos(2 * t) * x - ufl.exp(-t) * ufl.sin(2 * x + 1) / 4
    flux = D * u.dx(0)
    left, right = {fd.Gradient: (u.dx(0),) * 2, fd.Flux: (-flux, flux), fd.Value: (u, u)}[kind]
    return fd.Problem(
        V,
        diffusivity=D,
        reaction=c,
        source=u_t - flux.dx(0) + (1 + ufl.sin(3 * x)) * u.dx(0) + c * u,
        initial=u,
        boundary=[kind(left, "left"), kind(right, "right")],
        time=t,
        final_time=final_time,
    )


def density(x, t=1.0, math=np):
    return 2 + state(x, t, math)


def general(V, form, ends, ambient_error=0.0):
    """The problem that ``density`` solves with θ = 0.5 + 0.4 x, for a kind of each end."""
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    u, D, c, q, theta = density(x, t, ufl), 1 + x / 2, 2 + x, 1 + ufl.sin(3 * x), 0.5 + 0.4 * x
    u_t = 2 * ufl.cos(2 * t) * x - ufl.exp(-t) * ufl.sin(2 * x + 1) / 4
    is_total, boundary = form == "conservative", []
    for kind, side, normal in zip(ends, ("left", "right"), (-1, 1)):
        conditions = {
            "value": fd.Value(u, side),
            "gradient": fd.Gradient(u.dx(0), side),
            "flux": fd.Flux(normal * (D * u.dx(0) - is_total * q * u), side),
            "exchange": fd.Exchange(3, u + normal * D * u.dx(0) / 3 + ambient_error, side),
        }
        boundary.append(conditions[kind])
    transport = (q * u).dx(0) if is_total else q * u.dx(0)
    source = theta * u_t - (D * u.dx(0)).dx(0) + transport + c * u
    known = {"diffusivity": D, "reaction": c, "source": source, "initial": u, "capacity": theta}
    return fd.Problem(V, **known, boundary=boundary, time=t, final_time=1.0, form=form)


# Steady and source-free: (D u′)′ = q u′, so that D u′ = exp ∫q/D.


def steady_profile(peclet):
    """The profile from u(0) = 0 to u(1) = 1 for D = 1, by quadrature."""
    x = np.linspace(0, 1, 20_001)
    u = cumulative_simpson(np.exp(cumulative_simpson(peclet(x), x=x, initial=0)), x=x, initial=0)
    return lambda at: np.interp(at, x, u / u[-1])


def borehole(V, left="fit", right="fit", **coefficients):
    boundary = [fd.Value(left, "left"), fd.Value(right, "right")]
    return fd.Problem(V, boundary=boundary, final_time=np.inf, **coefficients)


# In 2-D and 3-D: uₖ = (1 + t) xₖ + e⁻ᵗ sin(Σ x + k)/5, with c = 3.


def flow(x, math=np):
    return [math.sin(2 * x[1]), x[0] * x[1] - 0.5, math.cos(x[0] + x[1])]


def plane_flow(x):
    return flow(x)[:2]


def field_state(k, x, t=1.0, math=np):
    return (1 + t) * x[k] + math.exp(-t) * math.sin(sum(x[i] for i in range(len(x))) + k) / 5


def field_experiments(domain, kind=fd.Gradient, degree=2):
    """One problem for each axis."""
    V, dimension = fem.functionspace(domain, ("Lagrange", degree)), domain.geometry.dim
    x, t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    q, problems = ufl.as_vector(flow(x, ufl)[:dimension]), []
    for k in range(dimension):
        u = field_state(k, x, t, ufl)
        u_t = x[k] - (u - (1 + t) * x[k])
        source = u_t - ufl.div(ufl.grad(u)) + ufl.dot(q, ufl.grad(u)) + 3 * u
        flux = ufl.dot(ufl.grad(u), ufl.FacetNormal(domain))
        boundary = [kind({fd.Gradient: ufl.grad(u), fd.Value: u, fd.Flux: flux}[kind], "all")]
        known = {"reaction": 3, "source": source, "initial": u, "boundary": boundary}
        problems.append(fd.Problem(V, **known, time=t, final_time=1.0))
    return problems


def field_profiles(problems):
    """The exact profiles as functions."""
    profiles = [fem.Function(problem.V) for problem in problems]
    for k, profile in enumerate(profiles):
        profile.interpolate(lambda x, k=k: field_state(k, x[: len(problems)]))
    return profiles


def field_samples(points, sigma=0.0):
    noise = sigma * np.random.default_rng(0).standard_normal(points.T.shape)
    return [fd.Samples(points, field_state(k, points.T) + e) for k, e in enumerate(noise)]


def run(*words, ranks=1, **options):
    """Run Python in a new process, or in several."""
    beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
    launcher = [beside or "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, words)]
    options = {"env": ENVIRONMENT, "timeout": 280, "capture_output": True} | options
    return subprocess.run(command, text=True, **options)


def square_space(cells, degree=2, comm=MPI.COMM_WORLD):
    return fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", degree))


def eddy(x):
    """Incompressible, and tangent to the sides of the unit square."""
    a, b = np.pi * x[0], np.pi * x[1]
    return 8 * np.array([np.sin(a) * np.cos(b), -np.cos(a) * np.sin(b)])


def eddy_state(x):
    return x[0] + 0.3 * x[1] ** 2


def eddy_problem(V, strength=1, **more):
    """The steady problem in which ``eddy`` makes ``eddy_state``, if the strength is one."""
    x = ufl.SpatialCoordinate(V.mesh)
    a, b = np.pi * x[0], np.pi * x[1]
    source = 8 * ufl.sin(a) * ufl.cos(b) - 4.8 * x[1] * ufl.cos(a) * ufl.sin(b) - 0.6
    boundary = [fd.Value(strength * eddy_state(x), "all")]
    return fd.Problem(V, source=source, boundary=boundary, final_time=np.inf, **more)


def eddy_samples():
    rng = np.random.default_rng(0)
    x = rng.random((400, 2))
    return fd.Samples(x, eddy_state(x.T) + rng.normal(0, 1e-3, len(x)))


def tagged_sides(V):
    """The measure ds of the unit square, with the tags 1 to 4 for left, right, bottom and top."""
    V.mesh.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(V.mesh.topology)
    x, y, _ = mesh.compute_midpoints(V.mesh, 1, facets).T
    numbers = 1 + np.argmin([x, 1 - x, y, 1 - y], axis=0).astype(np.int32)
    return ufl.Measure("ds", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, facets, numbers))


def slanted(k, x, math=np):
    return x[k] + math.sin(2 * x[0] + x[1] + k) / 5


def anisotropic(V):
    """Two steady problems with a full matrix D, which ``slanted`` solves for q = (1 + y, −0.5)."""
    x, problems = ufl.SpatialCoordinate(V.mesh), []
    D = ufl.as_matrix([[2 + x[0], 0.6], [0.6, 1 + x[1] ** 2]])
    for k in range(2):
        u, cosine = slanted(k, x, ufl), ufl.cos(2 * x[0] + x[1] + k) / 5
        u_x, u_y = (k == 0) + 2 * cosine, (k == 1) + cosine
        divergence = u_x + 2 * x[1] * u_y - (u - x[k]) * (4 * D[0, 0] + 4 * 0.6 + D[1, 1])
        source = (1 + x[1]) * u_x - 0.5 * u_y - divergence
        boundary = [fd.Value(u, "left"), fd.Gradient([u_x, u_y], "all")]
        problems.append(
            fd.Problem(V, diffusivity=D, source=source, boundary=boundary, final_time=np.inf)
        )
    return problems


def pipe_flow(x):
    """In (r, z), without divergence, and tangent to the wall r = 1."""
    return np.array([-2 * x[0] * (1 - x[0] ** 2), 4 * (1 + x[1]) * (1 - 2 * x[0] ** 2)])


def pipe_state(x):
    return np.exp(x[1]) + x[0] ** 4 / 4


def pipe(V):
    """The steady problem in which ``pipe_flow`` makes ``pipe_state``, with a flux at the wall."""

    def source(x):
        along_r, along_z = pipe_flow(x)
        return along_r * x[0] ** 3 + (along_z - 1) * np.exp(x[1]) - 4 * x[0] ** 2

    boundary = [fd.Flux(1, "right"), fd.Value(pipe_state, "all")]
    return fd.Problem(
        V, source=source, boundary=boundary, final_time=np.inf, coordinates="cylindrical"
    )


def closed_box(V, **more):
    return fd.Problem(V, form="conservative", final_time=np.inf, **more)


def well(x):
    return np.cos(4 * x[0]) + 2 * x[1] ** 2 - x[0] * x[1]


def well_drift(x):
    return np.array([4 * np.sin(4 * x[0]) + x[1], x[0] - 4 * x[1]])


def well_counts(bins):
    """A histogram of particles at rest in ``well``."""
    x = (np.indices((bins, bins)).reshape(2, -1) + 0.5) / bins
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-well(x)))
    return fd.Samples(x.T, counts, np.sqrt(counts))


def open_square(V, value=1.0, **more):
    """A problem with a term of every kind, in any dimension."""
    x, t = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    wave = 1 if more.get("final_time") == np.inf else ufl.cos(5 * t)
    boundary = [fd.Exchange(2, wave, "right")]
    boundary += [fd.Value(value, "top")] * (V.mesh.geometry.dim > 1)
    stated = {"initial": x[0] ** 2, "final_time": 0.3, "capacity": 1 + x[0], "reaction": 1} | more
    return fd.Problem(V, source=wave * x[0], boundary=boundary, time=t, **stated)


def scattered(V, has_times):
    """Readings that no drift fits, for ``open_square``."""
    rng = np.random.default_rng(0)
    points, times = rng.random((40, V.mesh.geometry.dim)), 0.3 * rng.random(40)
    return fd.Samples(
        points, rng.random(40), 0.1 + rng.random(40), times=times if has_times else None
    )


def taylor_order(misfit):
    """The power of the step at which a misfit parts from its tangent, along a random direction."""
    q, comm = fem.Function(misfit.space), misfit.space.mesh.comm
    owned = misfit.space.dofmap.index_map.size_local * misfit.space.dofmap.bs
    start, direction = np.random.default_rng(1).standard_normal((2, len(q.x.array)))
    q.x.array[:] = start
    value, remainders = misfit.value(q), []
    slope = comm.allreduce(misfit.gradient(q).x.array[:owned] @ direction[:owned])
    for step in 1e-2, 1e-3:
        q.x.array[:] = start + step * direction
        remainders.append(abs(misfit.value(q) - value - step * slope))
    return np.log10(remainders[0] / remainders[1])
