"""The bayes method in 2-D and 3-D, against states that are known in closed form."""

import json
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from fem_drift import _compat
from fem_drift.bayes.parameters import modes
from fem_drift.command.summary import summarise
from fem_drift.results.truth import relative_error
from support import eddy, eddy_problem, eddy_samples, line, nodes, square_space

WALLS = {"incompressible": True, "walls": "all"}


@pytest.fixture(autouse=True)
def few_modes(monkeypatch):
    monkeypatch.setattr(modes, "RANK", 60)


def kinds(result):
    return {warning.split(":")[0] for warning in result.warnings}


def cover(result, flow):
    x, lower = nodes(result.lower)
    truth = flow(x.T).T
    return np.mean((lower - 1e-9 <= truth) & (truth <= nodes(result.upper)[1] + 1e-9))


@pytest.mark.parametrize(("degree", "cells"), [(2, 12), (1, 24)])
def test_one_experiment_gives_an_eddy_with_its_band(degree, cells, tmp_path):
    result = fd.reconstruct(eddy_problem(square_space(cells, degree)), eddy_samples(), **WALLS)
    assert relative_error(result, eddy) < 0.06 and cover(result, eddy) > 0.8
    assert result.noise == pytest.approx(1e-3, rel=0.15) and not result.warnings
    fd.write_result(result, tmp_path)
    table = np.genfromtxt(tmp_path / "drift.csv", delimiter=",", names=True)
    assert table.dtype.names[2:] == (
        "drift_x",
        "drift_y",
        "lower_x",
        "lower_y",
        "upper_x",
        "upper_y",
    )
    on_side = table[table["x"] < 1e-12]
    assert np.abs([on_side["lower_x"], on_side["upper_x"]]).max() < 1e-9
    assert 'Name="upper"' in (tmp_path / "drift.xdmf").read_text()


def test_units_change_no_digit():
    plain, data = eddy_problem(square_space(8)), eddy_samples()
    V = square_space(8)
    V.mesh.geometry.x[:, :2] = 5e4 + 300 * V.mesh.geometry.x[:, :2]
    moved = fd.Samples(5e4 + 300 * data.points, 273 + data.values)

    def problem(V, diffusivity, level):
        boundary = [fd.Value(level, "left"), fd.Value(level + 1, "right")]
        return fd.Problem(V, diffusivity=diffusivity, boundary=boundary, final_time=np.inf)

    one = fd.reconstruct(problem(plain.V, 1, 0), data, **WALLS)
    other = fd.reconstruct(problem(V, 3e-7, 273), moved, **WALLS)
    assert 1e9 * other.upper.x.array == pytest.approx(one.upper.x.array, abs=1e-4)


def test_what_the_data_cannot_see_gets_a_wide_band():
    """A layer u(x) shows the drift along x alone."""
    x = np.random.default_rng(0).random((300, 2))
    values = np.expm1(3 * x[:, 0]) / np.expm1(3) + np.random.default_rng(1).normal(0, 1e-3, 300)
    boundary = [fd.Value(0, "left"), fd.Value("fit", "right")]
    problem = fd.Problem(square_space(8), boundary=boundary, final_time=np.inf)
    result = fd.reconstruct(problem, fd.Samples(x, values))
    drift, upper = nodes(result.drift)[1], nodes(result.upper)[1]
    assert drift[:, 0] == pytest.approx(3, abs=0.2) and (upper - drift)[:, 1].min() > 2
    assert kinds(result) == {"Wide band"}
    uniform = fd.reconstruct(problem, fd.Samples(x, values), varies="none", walls="top")
    assert uniform.at([0.3, 0.3]) == pytest.approx([3, 0], abs=0.03) and not uniform.warnings
    free = fd.reconstruct(problem, fd.Samples(x, values), varies="none")
    assert "the drift along y," in free.warnings[0]
    assert re.search(r"q_x = [23]\S* \+/- 0\.0\d+, q_y = ", summarise(free, None, Path()))


def test_a_puff_among_sparse_sensors_is_found_or_doubted():
    D, q, rng = 0.006, np.array([0.27, 0.19]), np.random.default_rng(6)

    def puff(x, t):
        spread = 0.004 + 2 * D * t
        distances = (x[0] - 0.3 - q[0] * t) ** 2 + (x[1] - 0.3 - q[1] * t) ** 2
        return 0.004 / spread * np.exp(-distances / (2 * spread))

    problem = fd.Problem(
        square_space(16), diffusivity=D, initial=lambda x: puff(x, 0), final_time=1
    )
    x = rng.random((25, 2))
    data = fd.Samples(x, puff(x.T, 1) + rng.normal(0, 1e-3, 25))
    assert fd.reconstruct(problem, data, varies="none").at([0.5, 0.5]) == pytest.approx(q, abs=0.01)
    assert "Large misfit" in kinds(fd.reconstruct(problem, data, varies="none", walls="top"))


def test_outliers_and_an_unknown_constant():
    V, data = square_space(10), eddy_samples()
    data.values[[3, 70, 200]] += 0.1
    strength = fem.Constant(V.mesh, 0.8)
    problem = eddy_problem(V, strength, unknowns={"s": fd.Unknown(strength, 0.3)})
    result = fd.reconstruct(problem, data, robust=True, **WALLS)
    listed = [each["value"] for each in result._details.records[0].facts["outliers"]]
    assert set(data.values[[3, 70, 200]]) <= set(listed) and len(listed) <= 4
    assert 0.9 < result.unknowns["s"]["lower"] < 1 < result.unknowns["s"]["upper"] < 1.1
    assert relative_error(result, eddy) < 0.08


def test_sensors_that_log_in_two_experiments(tmp_path):
    """Each is a decaying wave that a uniform stream carries along."""
    V, stream, rng = square_space(8), np.array([1.0, -0.5]), np.random.default_rng(0)
    t, problems, data = fem.Constant(V.mesh, 0.0), [], []
    for k, sigma, end in (np.array([3.0, 1.0]), 1e-3, 1.0), (np.array([-1.0, 3.0]), 1e-2, 0.6):

        def wave(x, t, xp, k=k):
            return xp.exp(-t) * xp.sin(k[0] * x[0] + k[1] * x[1] - float(k @ stream) * t)

        exact = wave(ufl.SpatialCoordinate(V.mesh), t, ufl)
        boundary = [fd.Value(exact, "all")]
        problems.append(fd.Problem(V, diffusivity=0.1, initial=exact, boundary=boundary, time=t))
        x, times = np.tile(rng.random((12, 2)), (15, 1)), rng.uniform(0, end, 180)
        data.append(fd.Samples(x, wave(x.T, times, np) + rng.normal(0, sigma, 180), times=times))
    data[0].values[5] += 0.5
    result = fd.reconstruct(problems, data, incompressible=True, robust=True)
    assert relative_error(result, stream) < 0.02 and not result.warnings
    fd.write_result(result, tmp_path)
    facts = json.loads((tmp_path / "report.json").read_text())["experiments"]
    assert [each["noise"] for each in facts] == pytest.approx([1e-3, 1e-2], rel=0.25)
    assert data[0].times[5] in [each["t"] for each in facts[0]["outliers"]]
    assert (tmp_path / "fit.csv").read_text().startswith("t,x,y,data,fit")


def test_a_well_in_a_hole_feeds_a_flow_that_has_no_stream_function():
    """q = 2 x/|x|² carries u = |x|² in the steady state, in the conservative form too."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [16, 16])
    outside = mesh.locate_entities(domain, 2, lambda x: np.abs(x[:2]).max(axis=0) > 0.37)
    used, cells = np.unique(mesh.entities_to_geometry(domain, 2, outside), return_inverse=True)
    element, points = domain.ufl_domain().ufl_coordinate_element(), domain.geometry.x[used, :2]
    frame = _compat.create_mesh(MPI.COMM_WORLD, cells.reshape(-1, 3), points, element)
    V = fem.functionspace(frame, ("Lagrange", 2))
    x = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    x = x[np.abs(x).max(axis=1) > 0.38]

    def flow(x):
        return 2 * x[:2] / (x[:2] ** 2).sum(axis=0)

    states = [lambda x: x[0] ** 2 + x[1] ** 2, lambda x: np.hypot(x[0], x[1]) ** 2**0.5 * x[0]]
    # In polar coordinates the second is r^(1 + √2) cos φ.
    problems = [
        fd.Problem(V, boundary=[fd.Value(u, "all")], final_time=np.inf, form="conservative")
        for u in states
    ]
    data = [
        fd.Samples(x, u(x.T) + np.random.default_rng(1).normal(0, 1e-3, len(x))) for u in states
    ]
    assert relative_error(fd.reconstruct(problems, data, incompressible=True), flow) < 0.08


def test_a_stream_in_a_cube():
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4), ("Lagrange", 2))
    stream, rng = np.array([2.0, -1.0, 0.0]), np.random.default_rng(0)
    x, states = rng.random((200, 3)), [lambda x: np.exp(2 * x[0] - 2), lambda x: np.exp(-x[1])]
    problems = [fd.Problem(V, boundary=[fd.Value(u, "all")], final_time=np.inf) for u in states]
    data = [fd.Samples(x, u(x.T) + rng.normal(0, 1e-3, 200)) for u in states]
    result = fd.reconstruct(problems, data, incompressible=True, walls="back,front")
    assert relative_error(result, stream) < 0.06
    assert len(fd.plot(result).axes) > 6


@pytest.mark.parametrize(("walls", "ends"), [("left", [0]), ("all", [0, -1])])
def test_walls_on_an_interval(walls, ends):
    """u′ = exp(∫q) for q = 12 x (1 − x)."""
    x = np.linspace(0, 1, 2001)
    slopes = np.exp(6 * x**2 - 4 * x**3)
    u = np.r_[0, np.cumsum(slopes[1:] + slopes[:-1])]
    noisy = u[::20] / u[-1] + np.random.default_rng(0).normal(0, 3e-4, 101)
    problem = fd.Problem(
        line(40), boundary=[fd.Value(0, "left"), fd.Value(1, "right")], final_time=np.inf
    )
    result = fd.reconstruct(problem, fd.Samples(x[::20], noisy), walls=walls)
    table = result.table()
    assert np.abs([table["lower"][ends], table["upper"][ends]]).max() < 1e-6
    assert relative_error(result, lambda x: 12 * x[0] * (1 - x[0])) < 0.08


@pytest.mark.parametrize(
    ("is_line", "options", "words"),
    [
        (True, {"incompressible": True, "walls": "left"}, "would make it zero"),
        (True, {"varies": "none", "no_slip": "right"}, "would make it zero"),
        (True, {"incompressible": True, "prior": "blocky"}, "no jumps"),
        (False, {"varies": "none", "walls": "left,top"}, "would be zero"),
        (False, {"walls": "tpo"}, "walls: unknown boundary 'tpo'. Did you mean 'top'"),
        (False, {"incompressible": "yes"}, "True or False"),
        (False, {"walls": "all", "method": "monotone"}, "needs the bayes method"),
        (False, {"method": "monotone"}, "--method bayes"),
        (False, {"prior": "blocky"}, "intervals only"),
    ],
)
def test_refusals(is_line, options, words):
    V, data = line(5) if is_line else square_space(3), eddy_samples()
    problem = fd.Problem(V, boundary=[fd.Value(0, "left")], final_time=np.inf)
    with pytest.raises(fd.InputError, match=words):
        fd.reconstruct(problem, fd.Samples(data.points[:, : 2 - is_line], data.values), **options)
