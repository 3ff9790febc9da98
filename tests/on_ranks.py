"""Checks that test_parallel.py runs under mpiexec. Each compares all ranks with one."""

import contextlib
import gc
import sys
from functools import partial
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from scipy import sparse

import fem_drift as fd
import filmed
from fem_drift import _compat
from fem_drift.discrete import blocks
from fem_drift.discrete.locate import evaluate
from fem_drift.discrete.space import Space
from fem_drift.io import xdmf_output
from fem_drift.io.meshes import read_mesh
from support import (
    borehole,
    closed_box,
    density,
    distance,
    drift,
    eddy_problem,
    eddy_samples,
    field_experiments,
    field_profiles,
    field_samples,
    general,
    line,
    manufactured,
    nodes,
    noisy,
    open_square,
    pipe,
    pipe_state,
    plane_flow,
    scattered,
    square_space,
    state,
    steady_profile,
    tagged_sides,
    well_counts,
)

WORLD = MPI.COMM_WORLD


def same(solve, tolerance=1e-7):
    alone, together = solve(MPI.COMM_SELF), solve(WORLD)
    assert distance(nodes(together.drift)[1], nodes(alone.drift)[1]) < tolerance
    assert together.misfit_rms == pytest.approx(alone.misfit_rms, rel=1e-4, abs=1e-12)
    assert together.warnings == alone.warnings
    return alone, together


def check_a_pulse_in_a_corner_of_a_submesh():
    whole = mesh.create_rectangle(WORLD, [[0, 0], [2, 1]], [8, 4])
    part = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 1.01))[0]
    V, t = fem.functionspace(part, ("Lagrange", 2)), fem.Constant(part, 0.0)

    def source(x):
        return 1600.0 * (0.703 < t.value < 0.713) * (x[:2].max(axis=0) < 0.25)

    closed = [fd.Flux(0, lambda x: np.isclose(x[0], 1))]
    known = {"source": source, "initial": 0, "boundary": closed, "time": t, "final_time": 1}
    u = fd.simulate(fd.Problem(V, diffusivity=10, **known), [0, 0])
    assert evaluate(Space(V), [u], np.full((1, 2), 0.5)) == pytest.approx(1, rel=1e-3)


def check_a_huge_contrast_in_diffusivity():
    def solve(comm):
        V = fem.functionspace(mesh.create_unit_square(comm, 8, 8), ("Lagrange", 2))
        problem = fd.Problem(
            V,
            diffusivity=lambda x: np.where(x[0] < 0.5, 1e10, 1),
            source=10,
            initial=1,
            boundary=[fd.Value(0, "left"), fd.Value(5, "right")],
            final_time=0.05,
        )
        return nodes(fd.simulate(problem, [0, 0], steps=10))[1]

    assert distance(solve(WORLD), solve(MPI.COMM_SELF)) < 1e-6


def check_samples_on_borders_and_ends():
    for count, sigma in (41, 0), (41, 1e-4), (40_001, 1e-2):
        data = noisy(state, count, sigma)
        same(lambda comm, data=data: fd.reconstruct(manufactured(line(20, comm=comm)), data))


def check_bayes():
    data = noisy(steady_profile(drift), 60, 1e-4)
    same(lambda c: fd.reconstruct(borehole(line(comm=c)), data, walls="right"), 1e-6)
    alone, together = same(lambda c: fd.reconstruct(borehole(line(comm=c)), data, method="bayes"))
    assert distance(nodes(together.upper)[1], nodes(alone.upper)[1]) < 1e-7


def check_distributed_samples_with_an_empty_rank():
    whole = noisy(state, 30_000, 1e-3)
    mine = slice(WORLD.rank - 1, None, WORLD.size - 1) if WORLD.rank else slice(0)
    part = fd.Samples(whole.points[mine], whole.values[mine], distributed=True)
    same(lambda c: fd.reconstruct(manufactured(line(comm=c)), part if c.size > 1 else whole))


def check_more_ranks_than_cells():
    data = noisy(state, 30, 1e-4)
    same(lambda comm: fd.reconstruct(manufactured(line(WORLD.size - 1, comm=comm)), data))


def check_a_sub_communicator():
    group = WORLD.Split(WORLD.rank == 0)
    if WORLD.rank:  # the first rank takes no part
        result = fd.reconstruct(borehole(line(comm=group)), noisy(steady_profile(drift), 201, 0))
        x, q = nodes(result.drift)
        assert distance(q, drift(x)) < 1e-3


def check_an_error_on_one_rank_reaches_all():
    def fail(*_):
        if WORLD.rank == 1:
            raise KeyError("only here")

    problem, data = manufactured(line(comm=WORLD)), noisy(state, 50_000, 0.01)
    with pytest.raises(KeyError):
        fd.reconstruct(problem, data, callback=fail)
    data.values[-7] = np.inf
    with pytest.raises(fd.InputError, match="49993"):
        fd.reconstruct(problem, data)
    with pytest.raises(fd.InputError, match="do not match"):
        fd.reconstruct(problem, fd.Samples([0.5], [1.0] * (1 + WORLD.rank), distributed=True))
    with pytest.raises(fd.InputError, match="different samples"):
        fd.reconstruct(problem, noisy(state, 50, 0.01, seed=WORLD.rank))
    with pytest.raises(fd.InputError, match="diffusivity"):
        borehole(problem.V, diffusivity=lambda x: 0.99 - x[0])


def check_the_plane():
    def solve(comm, kind, data=None):
        problems = field_experiments(mesh.create_unit_square(comm, 8, 8), kind)
        return fd.reconstruct(problems, data or field_profiles(problems), steps=5)

    points = np.random.default_rng(0).random((25_000, 2))
    points[:500] = points[:500].round(0) / 2 + 0.25  # vertices, which several ranks share
    same(lambda comm: solve(comm, fd.Value))
    same(lambda comm: solve(comm, fd.Gradient, field_samples(points[500:2000])), 1e-5)
    results = same(lambda comm: solve(comm, fd.Gradient, field_samples(points, 1e-3)), 1e-6)
    folders = Path(sys.argv[1], f"alone{WORLD.rank}"), Path(sys.argv[1], "together")
    for result, folder in zip(results, folders):
        fd.write_result(result, folder)
    for name in ("drift.csv", "fit.csv"):
        alone, together = (np.loadtxt(f / name, delimiter=",", skiprows=1) for f in folders)
        assert together == pytest.approx(alone, abs=1e-5)


def check_flows():
    def steady(comm):
        problem = eddy_problem(square_space(6, comm=comm))
        return fd.reconstruct(problem, eddy_samples(), incompressible=True, walls="all")

    def logged(comm):
        """All sensors lie in one corner, so that a rank may hold none."""
        x = np.tile(np.random.default_rng(0).random((3, 2)) / 10, (10, 1))
        times, V = np.repeat(np.linspace(0.1, 1, 10), 3), square_space(4, comm=comm)
        V.mesh.geometry.x[:] = np.abs(V.mesh.geometry.x) ** 1.1
        values = x[:, 0] - times + np.random.default_rng(1).normal(0, 0.01, 30)
        problem = fd.Problem(V, initial=lambda x: x[0], boundary=[fd.Gradient([1, 0], "all")])
        return fd.reconstruct(problem, fd.Samples(x, values, times=times), no_slip="top", steps=3)

    for solve in steady, logged:
        alone, together = same(solve, 1e-4)
        assert distance(nodes(together.upper)[1], nodes(alone.upper)[1]) < 1e-4


def check_blocks_of_right_sides():
    """Shared among the ranks or not, and with fewer of them than ranks."""
    matrix = sparse.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(20, 20)).tocsr()
    own = np.array_split(np.arange(20), WORLD.size)[WORLD.rank]
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    truth, usual = np.random.default_rng(0).normal(size=(65, 20)), blocks._MOST_WORK
    for blocks._MOST_WORK in 0, usual:
        solver = blocks.BlockSolver(WORLD, matrix[own], options)
        solver.factorise(matrix[own].data)
        assert np.allclose(solver.solve((truth @ matrix.T)[:, own]), truth[:, own])
        assert np.allclose(solver.solve((truth @ matrix)[:, own], transposed=True), truth[:, own])


def spare_communicators():
    gc.collect()
    spare = []
    with contextlib.suppress(MPI.Exception):
        while len(spare) < 2100:  # more than MPICH has
            spare.append(WORLD.Dup())
    for comm in spare:
        comm.Free()
    return len(spare)


def check_kept_results_share_their_communicators():
    V, data, kept = line(10, comm=WORLD), noisy(np.exp, 20, 1e-4), []
    W = fem.functionspace(mesh.create_unit_square(WORLD, 3, 3), ("Lagrange", 2))
    samples = [fd.Samples(x := np.random.default_rng(0).random((60, 2)), x[:, k]) for k in (0, 1)]

    def sweep(count):
        for D in np.linspace(1, 2, count):
            for method in ("monotone", "bayes"):
                kept.append(fd.reconstruct(borehole(V, diffusivity=D), data, method=method))
            walls = [[fd.Value(lambda x, k=k: x[k], "all")] for k in (0, 1)]
            problems = [fd.Problem(W, diffusivity=D, boundary=b, final_time=np.inf) for b in walls]
            kept.append(fd.reconstruct(problems, samples).drift)
        return spare_communicators()

    assert sweep(1) - sweep(6) < 5


def check_arrays_of_a_result_reach_every_rank():
    def solve(comm):
        problems = field_experiments(mesh.create_unit_square(comm, 4, 4))
        return fd.reconstruct(problems, field_profiles(problems), steps=2)

    alone, together = same(solve)
    points = np.random.default_rng(0).random((20, 2))
    assert together.at(points) == pytest.approx(alone.at(points), abs=1e-5)
    assert together.table()["drift_y"] == pytest.approx(alone.table()["drift_y"], abs=1e-5)
    with pytest.raises(fd.InputError, match="different points"):
        together.at(points[WORLD.rank])


def check_a_cubic_mesh_is_written_and_read_back():
    straight = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    element = basix.ufl.element("Lagrange", "triangle", 3, shape=(2,))
    V = fem.functionspace(straight, element)
    mine = slice(0 if WORLD.rank else None)
    cells, points = V.dofmap.list.astype(np.int64), V.tabulate_dof_coordinates()[:, :2].copy()
    domain = _compat.create_mesh(WORLD, cells[mine], points[mine], element)
    field = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    field.interpolate(lambda x: x[0] + 2 * x[1])
    _, (carried,) = xdmf_output._on_quadratic_mesh(domain, [field])
    x, values = nodes(carried)
    assert values == pytest.approx(x @ [1, 2])
    xdmf_output.write_xdmf(path := Path(sys.argv[1], "cubic.xdmf"), {"u": field})
    assert read_mesh(WORLD, path, None).mesh.geometry.index_map().size_global == 7 * 7


def check_an_interval_from_a_file_has_two_ends():
    path, domain = Path(sys.argv[1], "rod.xdmf"), line(8, comm=WORLD).mesh
    with io.XDMFFile(WORLD, path, "w") as file:
        file.write_mesh(domain)
    V = fem.functionspace(read_mesh(WORLD, path, None).mesh, ("Lagrange", 2))
    problem = fd.Problem(V, source=2, boundary=[fd.Value(0, "all")], final_time=np.inf)
    x, u = nodes(fd.simulate(problem, 0))
    assert u == pytest.approx(x * (1 - x))


def check_exchanges_and_the_conservative_form():
    for form in "advective", "conservative":

        def solve(comm, form=form):
            problem = general(line(20, comm=comm), form, ("flux", "exchange"))
            return fd.reconstruct(problem, noisy(density, 200, 1e-3))

        same(solve, 1e-6)

    def state_on(comm):
        V = fem.functionspace(mesh.create_unit_square(comm, 6, 6), ("Lagrange", 2))
        boundary = [fd.Exchange(lambda x: 1 + x[1], 3, "left"), fd.Gradient([1, 0], "top")]
        problem = fd.Problem(V, initial=1, boundary=boundary, final_time=0.3, form="conservative")
        return nodes(fd.simulate(problem, plane_flow, steps=10))[1]

    assert distance(state_on(WORLD), state_on(MPI.COMM_SELF)) < 1e-7


def check_a_krylov_projection():
    """On enough unknowns for one, with a moving boundary value, snapshots and a steady start."""

    def states_on(comm):
        V = fem.functionspace(mesh.create_unit_square(comm, 23, 23), ("Lagrange", 2))
        t = fem.Constant(V.mesh, 0.0)
        boundary = [fd.Value(t**2, "left"), fd.Exchange(2, 1 + t, "right")]
        problem = fd.Problem(V, initial="steady", boundary=boundary, time=t, final_time=0.3)
        return [nodes(u)[1] for u in fd.simulate(problem, plane_flow, times=[0.1, 0.3], steps=30)]

    for together, alone in zip(states_on(WORLD), states_on(MPI.COMM_SELF)):
        assert distance(together, alone) < 1e-8

    def solve(comm):
        problems = field_experiments(mesh.create_unit_square(comm, 23, 23))
        return fd.reconstruct(problems, field_profiles(problems))

    alone, together = solve(MPI.COMM_SELF), solve(WORLD)
    assert distance(nodes(together.drift)[1], nodes(alone.drift)[1]) < 1e-8
    # These data fit to within the tolerance, so the misfit is only as accurate as the projection.
    assert together.misfit_rms == pytest.approx(alone.misfit_rms, abs=1e-8)
    assert together.warnings == alone.warnings


def check_a_factor_along_something_known():
    def factors(comm):
        x, t = np.tile([0.3, 0.6], 20), np.repeat(np.linspace(0.05, 1, 20), 2)
        boundary = [fd.Value(0, "left"), fd.Value(1, "right")]
        problem = fd.Problem(line(10, comm=comm), initial=lambda x: x[0], boundary=boundary)
        samples = fd.Samples(x, x - 0.1 * t, times=t)
        in_time = fd.reconstruct(problem, samples, along="t")
        points = np.random.default_rng(0).random((40, 2))
        problem = fd.Problem(square_space(4, comm=comm), boundary=boundary, final_time=np.inf)
        samples = fd.Samples(points, points[:, 0] ** 1.5)
        in_space = fd.reconstruct(problem, samples, along="1 - x, 0", varies="none")
        return [*in_time.factor.values(), *in_space.factor.values()]

    assert factors(WORLD) == pytest.approx(factors(MPI.COMM_SELF), rel=1e-5)


def check_the_objects_of_a_program_with_a_tensor():
    def state_on(comm):
        V = square_space(6, comm=comm)
        value, dofs = fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        boundary = [fem.dirichletbc(value, dofs), fd.Flux(1, tagged_sides(V)((2, 4)))]
        problem = fd.Problem(V, diffusivity=[[2, 1], [1, 1]], boundary=boundary, final_time=np.inf)
        value.interpolate(lambda x: x[1] ** 2)
        with pytest.raises(fd.InputError, match="positive definite"):
            fd.Problem(V, diffusivity=lambda x: [[1, 0], [0, 1.9 - x[0] - x[1]]], initial=0)
        return nodes(fd.simulate(problem, plane_flow))[1]

    assert distance(state_on(WORLD), state_on(MPI.COMM_SELF)) < 1e-10


def check_a_pipe_and_a_potential():
    points = eddy_samples().points
    flow = fd.Samples(points, pipe_state(points.T), 0.01)
    same(
        lambda comm: fd.reconstruct(pipe(square_space(5, comm=comm)), flow, incompressible=True),
        1e-5,
    )
    alone, together = same(
        lambda comm: fd.reconstruct(
            closed_box(square_space(6, comm=comm)), well_counts(12), potential=True, walls="bottom"
        ),
        1e-5,
    )
    assert distance(nodes(together.potential)[1], nodes(alone.potential)[1]) < 1e-5
    x = np.linspace(0, 1, 100)
    ball = partial(closed_box, coordinates="spherical")
    same(lambda comm: fd.reconstruct(ball(line(20, comm=comm)), fd.Samples(x, np.exp(-(x**2)))))


def check_the_misfit_and_a_drift_in_time():
    for space, has_times in (square_space, True), (square_space, False), (line, True):
        found = []
        for V in space(6, comm=MPI.COMM_SELF), space(6, comm=WORLD):
            problem = open_square(V, "fit", form="conservative", coordinates="cylindrical")
            misfit, q = (
                fd.Misfit(problem, scattered(V, has_times), 5),
                [1, -2][: V.mesh.geometry.dim],
            )
            t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)[0]
            problem = fd.Problem(V, initial=x, boundary=[fd.Value(t, "left")], time=t, final_time=1)
            state = fd.simulate(problem, [each * ufl.sin(x - 3 * t) for each in q], steps=8)
            found.append([misfit.value(q), nodes(misfit.gradient(q))[1], nodes(state)[1]])
        for alone, together, tolerance in zip(*found, (1e-10, 1e-9, 1e-6)):
            assert distance(together, alone) < tolerance


def check_a_film():
    film = fd.Film(filmed.waves(filmed.centres(20, 16), [0, 1, 2]), 1)
    mask = np.linalg.norm(filmed.centres(20, 16) - [10, 8], axis=-1) < 9
    folder = Path(sys.argv[1])
    if WORLD.rank == 0:
        np.save(folder / "mask.npy", mask)
        domain = '[domain]\nbox = [[0, 0], [20, 16]]\nmask = "mask.npy"\n'
        (folder / "film.toml").write_text(domain + filmed.OPEN)
    WORLD.barrier()
    alone, together = (
        fd.reconstruct(fd.read_problem(folder / "film.toml", film=film, comm=comm), film)
        for comm in (MPI.COMM_SELF, WORLD)
    )
    fd.write_result(together, folder / "film")
    assert together.drift.function_space.mesh.comm.size == WORLD.size
    tables = alone.table(), together.table()
    assert distance(*(np.array([each["drift_x"], each["drift_y"]]) for each in tables)) < 2e-3
    assert distance(*(each["upper_x"] - each["drift_x"] for each in tables)) < 0.1
    assert together.unknowns["D"] == pytest.approx(alone.unknowns["D"], rel=0.01)


def check_a_loop_frees_its_communicators():
    def loop(count):
        for _ in range(count):
            fd.reconstruct(borehole(line(10, comm=WORLD)), noisy(np.exp, 20, 0))
            problems = field_experiments(mesh.create_unit_square(WORLD, 3, 3))
            fd.reconstruct(problems, field_profiles(problems), steps=1, max_iterations=1)
        del problems
        return spare_communicators()

    # Some builds of DOLFINx lose a communicator with each mesh, whatever is done on it.
    before = loop(1)
    for _ in range(12):
        line(10, comm=WORLD), mesh.create_unit_square(WORLD, 3, 3)
    after = spare_communicators()
    assert after - loop(12) < 6 + (before - after)


if __name__ == "__main__":
    for name in sys.argv[2:]:
        globals()[name]()
        WORLD.barrier()
        if WORLD.rank == 0:
            print(name, flush=True)
