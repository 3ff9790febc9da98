"""The misfit against plain sums, and its adjoint gradient against differences."""

import numpy as np
import pytest
from dolfinx import fem, mesh

import fem_drift as fd
from fem_drift.forward import adjoint
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import Equation, TimeGrid
from fem_drift.forward.readout import Probes, Readout
from fem_drift.forward.schemes import Stepping
from fem_drift.problem.statement import definition_of
from support import (
    SELF,
    borehole,
    closed_box,
    density,
    drift,
    general,
    line,
    open_square,
    orders,
    scattered,
    square_space,
    taylor_order,
    well,
    well_counts,
    well_drift,
)


def quadrilaterals():
    domain = mesh.create_unit_square(SELF, 3, 3, mesh.CellType.quadrilateral)
    domain.geometry.x[:, :2] += (
        0.05 * np.sin(np.pi * domain.geometry.x[:, :2]).prod(axis=1)[:, None]
    )
    return fem.functionspace(domain, ("Lagrange", 2))


def cube():
    return fem.functionspace(mesh.create_unit_cube(SELF, 2, 2, 2), ("Lagrange", 1))


def square():
    return square_space(4, comm=SELF)


CASES = {
    "profile": (square, {}, False, {}),
    "series": (square, {}, True, {}),
    "euler": (square, {}, True, {"scheme": "euler"}),
    "steady": (square, {"final_time": np.inf}, False, {}),
    "steady start": (square, {"initial": "steady"}, True, {}),
    "conservative": (square, {"form": "conservative"}, True, {}),
    "tensor": (square, {"diffusivity": [[1, 0.3], [0.3, 0.5]]}, False, {}),
    "cylindrical": (square, {"coordinates": "cylindrical", "form": "conservative"}, False, {}),
    "spherical": (lambda: line(8), {"coordinates": "spherical", "form": "conservative"}, True, {}),
    "dispersion": (lambda: line(8), {"dispersivity": 0.1}, True, {}),
    "fitted value": (square, {"value": "fit"}, True, {}),
    "quadrilaterals": (quadrilaterals, {"form": "conservative"}, False, {}),
    "cube": (cube, {}, True, {}),
    "multigrid": (square, {}, True, {"petsc_options": {"pc_type": "gamg"}}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_taylor_remainder_falls_as_the_square(case):
    space, stated, has_times, options = CASES[case]
    V = space()
    misfit = fd.Misfit(open_square(V, **stated), scattered(V, has_times), 11, **options)
    assert taylor_order(misfit) == pytest.approx(2, abs=0.05)


def test_the_value_is_half_the_sum_of_squares_over_the_noise():
    """The states are exact, so only the errors that were added are left."""
    rng, misses = np.random.default_rng(0), []
    x, t, sigma, errors = rng.random(50), rng.random(50), 0.1 + rng.random(50), rng.normal(size=50)
    for cells in 10, 20, 40:
        problem = general(line(cells), "conservative", ("value", "exchange"))
        misfit = fd.Misfit(problem, fd.Samples(x, density(x, t), times=t), steps=4 * cells)
        misses.append(misfit.value(lambda x: drift(x[0])) ** 0.5)
    assert np.all(orders(misses) > 2.7)
    data = [
        fd.Samples(x, density(x, t) + sigma * errors, sigma, times=t),
        fd.Samples(x, density(x) + sigma * errors, sigma),
        fd.Samples(np.r_[x, x], np.tile(density(x) + 0.1 * errors, 2), 0.1),
    ]
    value = fd.Misfit([problem] * 3, data).value(lambda x: drift(x[0]))
    assert value == pytest.approx(4 * errors @ errors / 2, rel=1e-4)


def test_fitted_values_and_the_total_take_their_best_size():
    x = np.linspace(0, 1, 30)
    misfit = fd.Misfit(borehole(line(30)), fd.Samples(x, 280 + np.exp(2 * x), 0.01))
    assert misfit.value(2) < 1e-3 < 100 < misfit.value(1.5)
    points = well_counts(10).points
    samples = fd.Samples(points, 50 * np.exp(-well(points.T)), 0.1)
    misfit = fd.Misfit(closed_box(square_space(12, comm=SELF)), samples)
    assert misfit.value(well_drift) < 2 < 1e3 < misfit.value([0, 0]) and taylor_order(
        misfit
    ) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(("taped", "checkpoints"), [(1, 2), (3, 4), (5, 100)])
def test_checkpoints_change_no_digit_and_bound_the_memory(taped, checkpoints, monkeypatch):
    V = square()
    problem, samples, size = open_square(V), scattered(V, True), V.dofmap.index_map.size_local
    expected = fd.Misfit(problem, samples, 23).gradient([1, 2]).x.array
    monkeypatch.setattr(adjoint, "STAGE_VALUES", 5 * taped * size)
    monkeypatch.setattr(adjoint, "CHECKPOINT_VALUES", checkpoints * size)
    misfit = fd.Misfit(problem, samples, 23)
    for _ in range(2):
        assert np.array_equal(misfit.gradient([1, 2]).x.array, expected)
    solver = misfit._terms[0]._adjoint
    assert len(solver._tape) == taped and len(solver._checkpoints) <= checkpoints


def test_the_gradient_by_the_initial_state():
    """The readings are linear in it, so any difference is exact."""
    model, rng = DiscreteModel(definition_of(open_square(square()))), np.random.default_rng(0)
    space, grid = model.space, TimeGrid(0.0, model.end, Stepping(None, 7, 0))
    readout = Readout(
        Probes.at(space, rng.random((5, 2))), np.arange(20) % 5, np.linspace(0, model.end, 20)
    )
    field = np.ones((2, space.quadrature.count))
    equation = Equation(model, field, None, model.fitted, np.empty((1, 0)), model.initial)
    solver = adjoint.Adjoint(model, grid, readout, None)
    change, slopes = rng.normal(size=space.layout.size), rng.normal(size=20)
    moved = solver.solve(equation._replace(initial=model.initial + change))
    difference = slopes @ (moved - solver.solve(equation))
    assert solver.gradient(slopes).initial @ change == pytest.approx(difference, rel=1e-10)


def test_unsound_input_is_refused():
    V = square()
    with pytest.raises(fd.InputError, match="varies only the drift"):
        fd.Misfit(open_square(V, initial="data"), scattered(V, True))
    with pytest.raises(fd.InputError, match="Samples"):
        fd.Misfit(open_square(V), np.zeros(3))
    misfit = fd.Misfit(open_square(V), scattered(V, False))
    q = fem.Function(misfit.space)
    q.x.array[0] = np.nan
    with pytest.raises(fd.InputError, match="not finite"):
        misfit.value(q)
