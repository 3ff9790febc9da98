"""A diffusivity that depends on the direction."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from support import SELF, anisotropic, distance, error, nodes, orders, slanted, square_space

MATRIX = [[2.0, 0.6], [0.6, 1.0]]


def stream(x):
    return np.array([1 + x[1], -0.5 + 0 * x[0]])


def exact_profiles(V):
    profiles = [fem.Function(V), fem.Function(V)]
    for k, profile in enumerate(profiles):
        profile.interpolate(lambda x, k=k: slanted(k, x))
    return profiles


def test_the_state_and_the_monotone_drift_converge():
    states, drifts = [], []
    for cells in 6, 12, 24:
        V = square_space(cells, comm=SELF)
        problems = anisotropic(V)
        x, u = nodes(fd.simulate(problems[0], stream))
        states.append(distance(u, slanted(0, x.T)))
        drifts.append(error(fd.reconstruct(problems, exact_profiles(V)), stream))
    assert np.all(orders(states) > 2.8) and states[-1] < 1e-5
    assert np.all(orders(drifts) > 1.3) and drifts[-1] < 0.01


def test_bayes_fits_an_unknown_entry_with_the_drift():
    V, points = square_space(4, comm=SELF), np.random.default_rng(1).random((80, 2))
    (x, y), across = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.2)
    problem = fd.Problem(
        V,
        diffusivity=[[2, across], [across, 1]],
        source=y - 0.5 * x - 2 * 0.6,  # for u = x y, q = (1, −0.5) and 0.6 across
        boundary=[fd.Value(x * y, "all")],
        final_time=np.inf,
        unknowns={"across": fd.Unknown(across, 0.3)},
    )
    result = fd.reconstruct(problem, fd.Samples(points, points.prod(axis=1), 1e-6), varies="none")
    assert result.unknowns["across"]["value"] == pytest.approx(0.6, abs=1e-3)
    assert result.at([0.5, 0.5]) == pytest.approx([1, -0.5], abs=2e-3)


def test_every_way_to_state_a_matrix_gives_the_same_state(tmp_path):
    V = square_space(4, comm=SELF)
    function = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (2, 2))))

    def flat(x):
        return np.outer(MATRIX, np.ones(x.shape[1]))

    function.interpolate(flat)
    ends = [fd.Value(lambda x: x[0] * x[1], "all")]
    problems = [
        fd.Problem(V, diffusivity=D, source=-1.2, boundary=ends, final_time=np.inf)
        for D in [
            *(MATRIX, np.array(MATRIX), fem.Constant(V.mesh, np.array(MATRIX))),
            *(ufl.as_matrix(MATRIX), function, flat, lambda x: [[2 + 0 * x[0], 0.6], [0.6, 1]]),
        ]
    ]
    (tmp_path / "problem.toml").write_text(
        '[domain]\nbox = [[0, 0], [1, 1]]\n[equation]\ndiffusivity = [["2 + y", 0.6], [0.6, 1]]\n'
        'source = -1.2\nfinal_time = "steady"\n[boundary]\nall = { value = "x*y" }'
    )
    for problem in *problems, fd.read_problem(tmp_path / "problem.toml", cells=3):
        x, u = nodes(fd.simulate(problem, [0, 0]))
        assert u == pytest.approx(x.prod(axis=1), abs=1e-12)


def test_a_matrix_in_three_dimensions():
    V = fem.functionspace(mesh.create_unit_cube(SELF, 2, 2, 2), ("Lagrange", 2))
    D, ends = [[3, 1, 0.5], [1, 2, 0], [0.5, 0, 1]], [fd.Value(lambda x: x[0] * x[2], "all")]
    problem = fd.Problem(V, diffusivity=D, source=-1, boundary=ends, final_time=np.inf)
    x, u = nodes(fd.simulate(problem, [0, 0, 0]))
    assert u == pytest.approx(x[:, 0] * x[:, 2], abs=1e-12)


def test_the_mesh_is_judged_by_the_diffusivity_along_the_drift():
    V, ends = square_space(4, comm=SELF), [fd.Value(0, "all")]
    problem = fd.Problem(V, diffusivity=[[100, 0], [0, 0.01]], boundary=ends, final_time=np.inf)
    with pytest.warns(UserWarning, match="Coarse mesh"):
        fd.simulate(problem, [0, 1])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.5], [0, 1]], r"symmetric, but is \[\[1.0, 0.5\], \[0.0, 1.0\]\] at \(x, y\)"),
        ([[-1, 0], [0, -1]], "positive definite"),
        ([[1, 1], [1, 1]], "positive definite"),
        (lambda x: [[1, 0], [0, 0.9 - x[0]]], r"positive definite.* at \(x, y\) = \(0.9"),
        ([1, 2], "zeros of a diagonal"),
        ([[1, 0], [0]], "2 row"),
        (np.eye(3), "2 row"),
    ],
)
def test_an_unsound_matrix_is_refused_with_the_place(matrix, message):
    with pytest.raises(fd.InputError, match=message):
        fd.Problem(square_space(4, comm=SELF), diffusivity=matrix, reaction=1, final_time=np.inf)
