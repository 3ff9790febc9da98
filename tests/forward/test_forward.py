import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import erfc

import fem_drift as fd
from support import borehole, drift, line, manufactured, nodes, orders, state


def miss(problem, **options):
    """The largest error of u(T), between the nodes too."""
    u = fd.simulate(problem, lambda x: drift(x[0]), **options)
    fine = fem.Function(fem.functionspace(problem.V.mesh, ("Lagrange", 4)))
    fine.interpolate(u)
    x, values = nodes(fine)
    return np.abs(values - state(x)).max()


@pytest.mark.parametrize("kind", [fd.Gradient, fd.Flux, fd.Value])
@pytest.mark.parametrize("degree", [1, 2])
def test_order_in_space(degree, kind):
    errors = [miss(manufactured(line(cells, degree), kind), steps=100) for cells in (8, 16, 32)]
    assert orders(errors) == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.parametrize("kind", [fd.Gradient, fd.Value])
@pytest.mark.parametrize(("scheme", "least"), [("euler", 0.85), ("sdirk4", 3.5)])
def test_order_in_time(scheme, least, kind):
    problem = manufactured(line(1000), kind)
    errors = [miss(problem, steps=steps, scheme=scheme) for steps in (8, 16, 32)]
    assert orders(errors).min() > least


def test_steady_state_has_its_closed_form():
    x, u = nodes(fd.simulate(borehole(line(100, ends=(0, 2)), 1, 4, diffusivity=0.5), 1.5))
    assert u == pytest.approx(1 + 3 * np.expm1(3 * x) / np.expm1(6), abs=1e-6)


def test_layers_carry_one_flux():
    problem = borehole(line(10), 0, 1, diffusivity=lambda x: np.where(x[0] < 0.4, 1, 3))
    x, u = nodes(fd.simulate(problem, 0))
    assert u == pytest.approx(np.interp(x, [0, 0.4, 1], [0, 2 / 3, 1]), abs=1e-12)


def test_a_positive_flux_feeds_the_domain_and_other_parts_are_closed():
    problem = fd.Problem(line(), initial=1, boundary=[fd.Flux(2, "left")], final_time=0.5)
    x, u = nodes(fd.simulate(problem, 0))
    assert np.mean((u[1:] + u[:-1]) / 2) == pytest.approx(2, rel=1e-4)
    assert u[0] > u[-1] and x[0] == 0


def test_steps_are_refined_for_fast_forcing():
    V = line(4)
    t = fem.Constant(V.mesh, 0.25)
    problem = fd.Problem(V, source=200 * ufl.cos(200 * t), initial=0, time=t, final_time=1.0)
    assert nodes(fd.simulate(problem, 0))[1] == pytest.approx(np.sin(200), abs=1e-5)
    assert t.value == 0.25


def test_coefficients_are_read_anew_by_each_call():
    V = line(4)
    c = fem.Constant(V.mesh, 1.0)
    problem = fd.Problem(V, reaction=c, initial=1, final_time=1.0)
    c.value = 2.0
    assert nodes(fd.simulate(problem, 0))[1] == pytest.approx(np.exp(-2), rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 2},
        {"ksp_type": "preonly", "pc_type": "jacobi"},  # which PETSc calls a success
        {"pc_type": "no_such_thing"},
    ],
)
def test_a_failed_solve_is_never_silent(options):
    with pytest.raises(fd.InputError, match="PETSc"):
        fd.simulate(manufactured(line()), 1, petsc_options=options)


def test_a_daily_wave_is_not_aliased_by_steps_of_whole_days():
    V, k = line(100), np.sqrt(np.pi / 0.01)
    t = fem.Constant(V.mesh, 0.0)

    def wave(x, time=0):
        return np.exp(-k * x[0]) * np.sin(2 * np.pi * time - k * x[0])

    # The trend hides the wave from the search for unseen pulses.
    surface = fd.Value(ufl.sin(2 * np.pi * t) + t / 20, "left")
    known = {"diffusivity": 0.01, "source": 1 / 20, "initial": wave, "boundary": [surface]}
    x, u = nodes(fd.simulate(fd.Problem(V, **known, time=t, final_time=200), 0))
    assert np.abs(u - 10 - wave([x], 200)).max() < 1e-3


def test_a_pulse_between_the_stages_is_found():
    V = line(4)
    t = fem.Constant(V.mesh, 0.0)
    pulse = ufl.exp(-(((t - 0.5027) / 3e-4) ** 2)) / (3e-4 * np.sqrt(np.pi))
    problem = fd.Problem(V, source=pulse, initial=0, time=t, final_time=1)
    assert fd.simulate(problem, 0).x.array == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(("on", "off"), [(0.1137, 0.3319), (0, 0.25), (0.5, 2)])
def test_a_switched_load_keeps_the_order_of_the_scheme(on, off):
    V = line(4)
    t = fem.Constant(V.mesh, 0.0)
    source = ufl.conditional(ufl.And(t > on, t < off), 3 * ufl.exp(-2 * t), 0)
    problem = fd.Problem(V, source=source, reaction=2, initial=0, time=t, final_time=1)
    exact = 3 * np.exp(-2) * (min(off, 1) - on)
    assert fd.simulate(problem, 0).x.array == pytest.approx(exact, rel=1e-5)
    assert fd.simulate(problem, 0, steps=20).x.array == pytest.approx(exact, rel=3e-3)


def test_a_slug_at_the_inlet_gives_its_drift():
    V, D, q, on, off = line(120, ends=(0, 2)), 0.05, 0.4, 0.1137, 0.3319
    t = fem.Constant(V.mesh, 0.0)

    def front(x, age):  # Ogata and Banks
        width = 2 * np.sqrt(D * age)
        return (erfc((x - q * age) / width) + np.exp(q * x / D) * erfc((x + q * age) / width)) / 2

    inlet = fd.Value(ufl.conditional(ufl.And(t > on, t < off), 1, 0), "left")
    problem = fd.Problem(V, diffusivity=D, initial=0, boundary=[inlet], time=t, final_time=1)
    x, u = nodes(fd.simulate(problem, q))
    exact = front(x, 1 - on) - front(x, 1 - off)
    assert u == pytest.approx(exact, abs=1e-5)
    noise = np.random.default_rng(0).normal(0, 1e-4, len(x))
    result = fd.reconstruct(problem, fd.Samples(x, exact + noise), varies="none")
    assert result.at(1.0) == pytest.approx(q, rel=1e-3) and not result.warnings


@pytest.mark.parametrize("is_named", [True, False])
def test_a_callable_may_read_the_time(is_named):
    V = line(4)
    t = fem.Constant(V.mesh, 0.0)
    held = [t]
    source = (lambda x: 2 * t.value + 0 * x[0]) if is_named else (lambda x: 2 * held[0].value)
    problem = fd.Problem(V, source=source, initial=0, time=t, final_time=3)
    assert fd.simulate(problem, 0).x.array == pytest.approx(9)
    if is_named:
        with pytest.raises(fd.InputError, match="time=t"):
            fd.Problem(V, source=source, initial=0, final_time=3)


def test_a_derivative_that_leaves_a_number():
    V = line(4)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    problem = fd.Problem(V, source=(x**2).dx(0).dx(0), initial=0, final_time=1)
    assert fd.simulate(problem, 0).x.array == pytest.approx(2)
    with pytest.raises(fd.InputError, match="cannot evaluate drift"):
        fd.simulate(problem, 1j * x)


@pytest.mark.parametrize("options", [{"ksp_type": "gmres"}, {"pc_type": "ilu"}])
def test_a_krylov_solver_needs_no_further_options(options):
    assert miss(manufactured(line(20)), petsc_options=options) < 1e-5
