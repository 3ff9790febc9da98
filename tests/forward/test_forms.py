"""Capacities, exchanges and the conservative form, against manufactured solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.problem.statement import definition_of
from support import (
    SELF,
    density,
    distance,
    drift,
    error,
    flow,
    general,
    kinds,
    line,
    nodes,
    noisy,
    orders,
)

FORMS = "advective", "conservative"


def exact(V):
    profile = fem.Function(V)
    profile.interpolate(lambda x: density(x[0]))
    return profile


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "ends", [("flux", "exchange"), ("exchange", "value"), ("gradient", "flux")]
)
@pytest.mark.parametrize("degree", [1, 2])
def test_the_state_converges_at_the_order_of_the_elements(form, ends, degree):
    errors = []
    for cells in 8, 16, 32:
        problem = general(line(cells, degree), form, ends)
        x, u = nodes(fd.simulate(problem, lambda x: drift(x[0]), steps=100))
        errors.append(distance(u, density(x)))
    assert orders(errors).min() > degree + 0.8 and errors[-1] < 10.0 ** (-1 - 2 * degree)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_quadratic_state_is_exact_on_every_kind_of_cell(form, cell):
    kind = getattr(mesh.CellType, cell)
    if cell in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(SELF, 3, 2, kind)
    else:
        domain = mesh.create_unit_cube(SELF, 2, 2, 2, kind)
    x, last = ufl.SpatialCoordinate(domain), domain.geometry.dim - 1
    u, h = 2 + x[0] * x[1] + x[last] ** 2, 1 + x[1]
    q = ufl.as_vector([1 + x[1], x[0] - x[1], x[2] if last == 2 else 0][: last + 1])
    is_total = form == "conservative"
    transport = ufl.div(q * u) if is_total else ufl.dot(q, ufl.grad(u))
    boundary = [
        fd.Exchange(h, u + u.dx(0) / h, "right"),
        fd.Flux(-u.dx(0) + is_total * q[0] * u, "left"),
        fd.Gradient(ufl.grad(u), "all"),
    ]
    V, source = fem.functionspace(domain, ("Lagrange", 2)), transport - ufl.div(ufl.grad(u))
    problem = fd.Problem(V, source=source, boundary=boundary, final_time=np.inf, form=form)
    at, found = nodes(fd.simulate(problem, q))
    assert found == pytest.approx(2 + at[:, 0] * at[:, 1] + at[:, last] ** 2, rel=1e-7)


def test_closed_ends_keep_the_mass_and_lead_to_boltzmanns_distribution():
    known = {"diffusivity": 0.5, "capacity": 0.3, "initial": 1, "final_time": 20}
    problem = fd.Problem(line(60, ends=(-1, 1)), **known, form="conservative")
    x, u = nodes(fd.simulate(problem, lambda x: -x[0]))
    assert u == pytest.approx(2 * np.exp(-(x**2)) / 1.493648265624854, rel=1e-5)


@pytest.mark.parametrize(
    ("form", "ends"),
    [
        ("advective", ("exchange", "exchange")),
        ("advective", ("flux", "exchange")),
        ("conservative", ("flux", "flux")),
        ("conservative", ("value", "flux")),
        ("conservative", ("flux", "exchange")),
        ("conservative", ("gradient", "flux")),
    ],
)
def test_the_monotone_method_converges(form, ends):
    spaces = [line(cells) for cells in (10, 20, 40)]
    results = [fd.reconstruct(general(V, form, ends), exact(V), steps=60) for V in spaces]
    errors = [error(result, drift) for result in results]
    assert orders(errors).min() > 1.7 and errors[-1] < 1e-3
    assert not results[-1].warnings and not results[-1].assumptions["paper_model"]


@pytest.mark.parametrize("method", ["monotone", "bayes"])
@pytest.mark.parametrize(
    ("form", "ends"), [("advective", ("exchange", "exchange")), ("conservative", ("flux", "flux"))]
)
def test_noisy_samples(form, ends, method):
    result = fd.reconstruct(general(line(), form, ends), noisy(density, 2000, 1e-3), method=method)
    assert error(result, drift) < 0.03 and not result.warnings


@pytest.mark.parametrize(
    ("method", "sigma"), [("monotone", 0), ("monotone", 1e-3), ("bayes", 1e-3)]
)
def test_a_wrong_ambient_value_is_told(method, sigma):
    problem = general(line(), "advective", ("value", "exchange"), ambient_error=0.5)
    result = fd.reconstruct(problem, noisy(density, 2000, sigma), method=method)
    assert any(each.startswith("Boundary mismatch: at the right") for each in result.warnings)


def test_an_exchange_in_two_dimensions():
    domain = mesh.create_unit_square(SELF, 12, 12)
    V, x = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
    q, problems, profiles = ufl.as_vector(flow([*x, 0], ufl)[:2]), [], []
    t, theta = fem.Constant(domain, 0.0), 0.5 + x[0] * x[1]
    for k in range(2):
        shape = x[k] + ufl.sin(x[0] + x[1]) / 5
        u = (1 + t) * shape
        ambient = u + ufl.dot(ufl.grad(u), ufl.FacetNormal(domain)) / 4
        source = theta * shape - ufl.div(ufl.grad(u)) + ufl.dot(q, ufl.grad(u))
        known = {"source": source, "initial": u, "boundary": [fd.Exchange(4, ambient, "all")]}
        problems.append(fd.Problem(V, **known, time=t, final_time=1, capacity=theta))
        profiles.append(fem.Function(V))
        profiles[k].interpolate(lambda x, k=k: 2 * (x[k] + np.sin(x[0] + x[1]) / 5))
    assert error(fd.reconstruct(problems, profiles), lambda x: flow(x)[:2]) < 5e-3


def steady_density(boundary):
    V = line(100, ends=(-3, 3))
    return fd.Problem(V, boundary=boundary, final_time=np.inf, form="conservative")


def test_a_density_needs_no_slope_but_is_doubted_in_its_tails():
    problem = steady_density([fd.Value("fit", "left")])
    result = fd.reconstruct(problem, noisy(lambda x: np.exp(-(x**2)), 1001, 0, ends=(-3, 3)))
    x, q = nodes(result.drift)
    assert q[np.abs(x) < 2] == pytest.approx(-2 * x[np.abs(x) < 2], abs=1e-3)
    assert kinds(result) == {"Flat profile"} and "profile is nearly zero" in result.warnings[0]
    level = fd.reconstruct(problem, noisy(np.ones_like, 101, 0, ends=(-3, 3)))
    assert nodes(level.drift)[1] == pytest.approx(0, abs=1e-9)
    assert not DiscreteModel(definition_of(problem)).is_source_free


def test_refusals():
    samples = noisy(np.sin, 101, 0, ends=(-3, 3))
    with pytest.raises(fd.InputError, match="profile changes sign"):
        fd.reconstruct(steady_density([fd.Value("fit", "left")]), samples)
    with pytest.raises(fd.InputError, match="total flux at one end"):
        fd.reconstruct(steady_density([fd.Value("fit", "all")]), samples, method="monotone")
    with pytest.raises(fd.InputError, match="nothing sets the total"):
        steady_density([fd.Exchange(0, 1, "left")])
    with pytest.raises(fd.InputError, match="h of the exchange on boundary 'left' is negative"):
        steady_density([fd.Exchange(-1, 1, "left")])
    with pytest.raises(fd.InputError, match="capacity must be positive"):
        fd.Problem(line(), capacity=lambda x: x[0] - 0.5, initial=0, final_time=1)
    with pytest.raises(fd.InputError, match="Did you mean 'conservative'"):
        fd.Problem(line(), form="conservation", initial=0, final_time=1)
    V = fem.functionspace(mesh.create_unit_square(SELF, 2, 2), ("Lagrange", 2))
    plane = fd.Problem(V, initial=1, final_time=1, form="conservative")
    with pytest.raises(fd.InputError, match="on an interval only"):
        fd.DriftOperator([plane] * 2, [fem.Function(V)] * 2)
