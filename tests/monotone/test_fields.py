import numpy as np
import pytest
from dolfinx import fem, mesh

import fem_drift as fd
from support import (
    SELF,
    distance,
    error,
    field_experiments,
    field_profiles,
    field_samples,
    flow,
    kinds,
    nodes,
    orders,
    plane_flow,
)


def square(cells, cell_type="triangle"):
    return mesh.create_unit_square(SELF, cells, cells, getattr(mesh.CellType, cell_type))


def recover(domain, kind=fd.Gradient, **options):
    problems = field_experiments(domain, kind)
    return fd.reconstruct(problems, field_profiles(problems), **{"steps": 10} | options)


@pytest.mark.parametrize(
    ("cell_type", "kind"),
    [("triangle", fd.Gradient), ("triangle", fd.Value), ("quadrilateral", fd.Flux)],
)
def test_second_order_in_the_plane(cell_type, kind):
    results = [recover(square(cells, cell_type), kind) for cells in (6, 12, 24)]
    errors = [error(result, plane_flow) for result in results]
    assert orders(errors).min() > 1.85 and errors[-1] < 2e-3 and not results[-1].warnings


@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_three_dimensions(cell_type):
    cube = mesh.create_unit_cube(SELF, 4, 4, 4, getattr(mesh.CellType, cell_type))
    assert error(recover(cube, steps=5), flow) < 0.015


def quarter_ring(cells):
    domain = square(cells)
    radius, angle = 0.5 + domain.geometry.x[:, 0] / 2, np.pi / 2 * domain.geometry.x[:, 1]
    domain.geometry.x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return domain


def test_a_domain_that_is_not_a_box():
    errors = [error(recover(quarter_ring(cells)), plane_flow) for cells in (8, 16)]
    assert orders(errors) > 1.8 and errors[-1] < 3e-3


@pytest.fixture(scope="module")
def problems():
    return field_experiments(square(12))


GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 31)] * 2), axis=-1).reshape(-1, 2)


@pytest.mark.parametrize(
    ("points", "sigma", "most"),
    [
        (GRID, 0, 3e-3),
        (np.random.default_rng(0).random((3000, 2)), 0, 3e-3),
        (GRID, 1e-4, 0.02),
        (np.random.default_rng(0).random((40_000, 2)), 1e-3, 0.03),
    ],
    ids=["grid", "scattered", "noisy grid", "noisy scattered"],
)
def test_samples(problems, points, sigma, most):
    result = fd.reconstruct(problems, field_samples(points, sigma), steps=10)
    assert error(result, plane_flow) < most and not result.warnings
    assert result.noise == pytest.approx(sigma, rel=0.1, abs=1e-8)


def test_multigrid_gives_the_direct_result(problems):
    data = field_samples(GRID, 1e-4)
    direct, iterative = (
        fd.reconstruct(problems, data, steps=4, petsc_options={"pc_type": pc})
        for pc in ("lu", "gamg")
    )
    assert distance(nodes(iterative.drift)[1], nodes(direct.drift)[1]) < 1e-5


def test_the_operator_takes_several_experiments(problems):
    K = fd.DriftOperator(problems, field_profiles(problems), steps=10)
    x, image = nodes(K(plane_flow))
    assert distance(image, np.transpose(plane_flow(x.T))) < 0.01
    x, gradient = nodes(K.gradient[1])
    assert distance(gradient, np.cos(x.sum(axis=1, keepdims=True) + 1) / (5 * np.e) + [0, 2]) < 1e-4


def steady_pair(second, source):
    """Steady experiments without drift, whose profiles are x and ``second``."""
    V = fem.functionspace(square(12), ("Lagrange", 2))
    problems, profiles = [], [fem.Function(V), fem.Function(V)]
    for profile, exact, f in zip(profiles, (lambda x: x[0], second), (0, source)):
        profile.interpolate(exact)
        problems.append(
            fd.Problem(V, source=f, boundary=[fd.Value(exact, "all")], final_time=np.inf)
        )
    return problems, profiles


def test_dependent_gradients_are_located_or_refused():
    result = fd.reconstruct(*steady_pair(lambda x: x[0] + (x[1] - 0.5) ** 2, -2))
    x, independence = nodes(result.independence)
    assert "Dependent gradients" in kinds(result)
    assert independence[np.isclose(x[:, 1], 0.5)].max() < 1e-6 < 0.3 < independence[0]
    with pytest.raises(fd.InputError, match="parallel"):
        fd.reconstruct(*steady_pair(lambda x: 2 * x[0], 0))


def test_what_cannot_work_is_refused(problems):
    profiles = field_profiles(problems)
    with pytest.raises(fd.InputError, match="at least 2 experiments"):
        fd.reconstruct(problems[0], profiles[0], method="monotone")
    linear = field_experiments(square(4), degree=1)
    with pytest.raises(fd.InputError, match="degree 2"):
        fd.reconstruct(linear, field_profiles(linear), method="monotone")
    with pytest.raises(fd.InputError, match="outside the mesh"):
        fd.reconstruct(field_experiments(quarter_ring(6)), field_samples(GRID))
