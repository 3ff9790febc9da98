"""DOLFINx's own boundary conditions and measures, as a program already has them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from support import SELF, distance, eddy_state, line, nodes, orders, square_space, tagged_sides


def plug(x, q=1.0):
    return np.expm1(q * x) / np.expm1(q)


def on_side(V, value, where):
    dofs = fem.locate_dofs_geometrical(V, where)
    return fem.dirichletbc(value, dofs, *[V] * (not isinstance(value, fem.Function)))


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def steady(V, *boundary, **more):
    return fd.Problem(V, boundary=boundary, final_time=np.inf, **more)


def test_a_dirichletbc_and_a_tagged_flux_converge_at_third_order():
    errors, inside = [], np.linspace(0.01, 0.99, 37)
    for cells in 4, 8, 16:
        V = square_space(cells, comm=SELF)
        problem = steady(V, on_side(V, 0.0, left), fd.Flux(np.e / np.expm1(1), tagged_sides(V)(2)))
        misfit = fd.Misfit(problem, fd.Samples(np.c_[inside, inside**2], plug(inside)))
        errors.append(misfit.value([1, 0]) ** 0.5)
    assert np.all(orders(errors) > 2.7) and errors[-1] < 1e-4


def test_values_that_the_program_updates_are_read_anew():
    V = square_space(6, comm=SELF)
    constant, function = fem.Constant(V.mesh, 0.0), fem.Function(V)
    problem = steady(V, on_side(V, constant, left), on_side(V, function, right))
    for low, high in (0, 1), (2, -3):
        constant.value, function.x.array[:] = low, high
        x, u = nodes(fd.simulate(problem, [1, 0]))
        assert distance(u, low + (high - low) * plug(x[:, 0])) < 1e-4


def test_the_constant_of_a_dirichletbc_may_be_the_time_or_an_unknown():
    V = line(20)
    t = fem.Constant(V.mesh, 0.0)
    ends = [on_side(V, t, left), on_side(V, t, right)]
    problem = fd.Problem(V, source=1, initial=0, boundary=ends, time=t, final_time=0.7)
    assert fd.simulate(problem, 2).x.array == pytest.approx(0.7)

    top, x = fem.Constant(V.mesh, 1.2), np.linspace(0, 1, 30)
    ends = on_side(V, 0.0, left), on_side(V, top, right)
    problem = steady(V, *ends, unknowns={"top": fd.Unknown(top, 0.5)})
    result = fd.reconstruct(problem, fd.Samples(x, plug(x), 1e-4), varies="none")
    assert result.unknowns["top"]["value"] == pytest.approx(1, abs=1e-4)


def test_conditions_meet_as_they_do_in_dolfinx():
    """The later dirichletbc wins, it overrides a flux on all of ds, and it may pin one point."""
    V = square_space(4, comm=SELF)
    ramp = [on_side(V, 5.0, left), on_side(V, 0.0, left), on_side(V, 1.0, right)]
    x, u = nodes(fd.simulate(steady(V, fd.Flux(0, ufl.ds), *ramp), [0, 0]))
    assert u == pytest.approx(x[:, 0])
    ds, pin = tagged_sides(V), on_side(V, 7.0, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-9)
    x, u = nodes(fd.simulate(steady(V, pin, fd.Gradient([1, 0], ds(1) + ds(2))), [0, 0]))
    assert u == pytest.approx(6.5 + x[:, 0])


def test_both_methods_give_the_same_drift_as_with_values_and_named_sides():
    V, x = line(30), np.linspace(0, 1, 200)
    theirs = steady(V, on_side(V, 0.0, left), on_side(V, 1.0, right))
    assert distance(fd.reconstruct(theirs, fd.Samples(x, plug(x, 2))).at(x), 2 + 0 * x) < 1e-3

    V, points = square_space(5, comm=SELF), np.random.default_rng(0).random((60, 2))
    profile, samples = fem.Function(V), fd.Samples(points, eddy_state(points.T), 1e-3)
    profile.interpolate(eddy_state)
    drifts = [
        fd.reconstruct(steady(V, end, source=0.4), samples, varies="none", walls=walls).at(
            [0.5] * 2
        )
        for end, walls in [
            (
                on_side(V, profile, lambda x: np.abs(x[:2] - 0.5).max(0) > 0.499),
                tagged_sides(V)((3, 4)),
            ),
            (fd.Value(eddy_state, "all"), "bottom,top"),
        ]
    ]
    assert drifts[0] == pytest.approx([1, 0], abs=1e-4)
    assert drifts[0] == pytest.approx(drifts[1])


def test_objects_that_do_not_fit_are_refused():
    V, other = square_space(3, comm=SELF), square_space(3, comm=SELF)
    linear, ds = fem.functionspace(V.mesh, ("Lagrange", 1)), tagged_sides(V)
    cells = mesh.meshtags(V.mesh, 2, np.arange(2, dtype=np.int32), 1)
    for boundary, message in [
        ([on_side(linear, 0.0, left)], "another space"),
        ([on_side(other, 0.0, left)], "another space"),
        ([on_side(V, 0.0, lambda x: x[0] > 2)], "holds no unknown"),
        ([on_side(V, 0.0, left), fd.Flux(1, ds(1))], "overlaps"),
        ([fd.Value(0, ufl.ds(1))], "no facet tags"),
        ([fd.Value(0, ufl.ds(1, subdomain_data=cells))], "no facet tags"),
        ([fd.Value(0, ds(9))], "covers no facet"),
        ([fd.Value(0, ufl.dx)], "measure of the boundary"),
        ([fd.Value(0, tagged_sides(other)(1))], "another mesh"),
    ]:
        with pytest.raises(fd.InputError, match=message):
            steady(V, *boundary)
