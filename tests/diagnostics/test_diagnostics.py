import re

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_drift as fd
from fem_drift.diagnostics import catalogue
from support import (
    ROOT,
    borehole,
    drift,
    error,
    kinds,
    line,
    manufactured,
    noisy,
    state,
    steady_profile,
)


@pytest.fixture(scope="module")
def problem():
    return manufactured(line(50))


def test_noise_that_swamps_the_drift_points_to_bayes():
    result = fd.reconstruct(borehole(line()), noisy(steady_profile(lambda x: 1 - x), 60, 1e-2))
    assert any(re.match("Noise swamps.*--method bayes", warning) for warning in result.warnings)


def test_a_flat_stretch_is_located():
    problem = borehole(line(200), 0, 1)
    result = fd.reconstruct(problem, noisy(lambda x: np.expm1(10 * x) / np.expm1(10), 801, 0))
    assert any(
        re.match("Flat profile.*from x = 0 to 0.[45]", warning) for warning in result.warnings
    )


def test_a_minimum_in_a_steady_profile_is_unexplained():
    data = noisy(lambda x: (x - 0.3) ** 2, 30, 1e-3)
    assert "Unexplained data" in kinds(fd.reconstruct(borehole(line()), data, method="bayes"))


def test_a_gap_is_located(problem):
    data = noisy(state, 400, 1e-4)
    kept = np.abs(data.points - 0.5) > 0.15
    result = fd.reconstruct(problem, fd.Samples(data.points[kept], data.values[kept]))
    assert any(re.match("No samples.*0.3[45].* to 0.65", warning) for warning in result.warnings)


@pytest.mark.parametrize("method", ["monotone", "bayes"])
def test_an_outlier_is_located(problem, method):
    data = noisy(state, 101, 1e-3)
    data.values[40] += 0.03
    result = fd.reconstruct(problem, data, method=method)
    assert any(re.match(r"Outliers.*\(0.4\)", warning) for warning in result.warnings)


def test_a_misfit_above_the_stated_noise(problem):
    assert "Large misfit" in kinds(fd.reconstruct(problem, noisy(state, 200, 3e-3), noise=3e-4))


def test_the_resolution_follows_the_noise(problem):
    fine, coarse = (fd.reconstruct(problem, noisy(state, 500, s)).resolution for s in (1e-6, 1e-3))
    assert 0.02 <= fine < coarse / 2 < 0.5


def test_smoothing_at_its_limit():
    problem = fd.Problem(line(), reaction=1, boundary=[fd.Gradient(1, "all")], final_time=np.inf)
    x = np.linspace(0, 1, 30)
    data = fd.Samples(x, x + 0.01 * (-1) ** np.arange(30))
    assert "Smoothing at its limit" in kinds(fd.reconstruct(problem, data))


def test_a_coarse_mesh():
    data = noisy(steady_profile(lambda x: np.sin(40 * x)), 2001, 0)
    assert "Coarse mesh" in kinds(fd.reconstruct(borehole(line(12)), data))
    assert not fd.reconstruct(borehole(line(250)), data, noise=0).warnings


def test_time_steps_are_refined_unless_they_are_fixed():
    V = line(40)
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)[0]
    ends = [fd.Gradient(1, "all")]
    source = 150 * ufl.cos(150 * t) + 1 + x  # u = x + sin 150t for q = 1 + x
    problem = fd.Problem(
        V,
        reaction=2,
        source=source + 2 * (x + ufl.sin(150 * t)),
        initial=x,
        boundary=ends,
        time=t,
        final_time=1.0,
    )
    data = noisy(lambda x: x + np.sin(150), 81, 0)
    assert "Coarse time steps" in kinds(fd.reconstruct(problem, data, steps=50))
    result = fd.reconstruct(problem, data)
    assert not result.warnings and error(result, lambda x: 1 + x) < 1e-3


def test_a_layer_inside_a_cell():
    data = noisy(lambda x: np.interp(x, [0, 0.4, 1], [0, 2 / 3, 1]), 201, 0)
    for cells, expected in (16, True), (20, False):
        problem = borehole(line(cells), 0, 1, diffusivity=lambda x: np.where(x[0] < 0.4, 1, 3))
        assert ("Layer inside a cell" in kinds(fd.reconstruct(problem, data))) == expected


def test_a_boundary_slope_that_the_data_contradict():
    problem = fd.Problem(
        line(), boundary=[fd.Value(0, "left"), fd.Gradient(1, "right")], final_time=np.inf
    )
    assert "Boundary mismatch" in kinds(
        fd.reconstruct(problem, noisy(steady_profile(lambda x: 2 + x), 201, 0))
    )


def test_broken_assumptions_are_no_warning(problem):
    result = fd.reconstruct(problem, noisy(state, 201, 0))
    assert not result.assumptions["paper_model"] and not result.warnings
    assert error(result, drift) < 1e-3


def test_noise_swamps_a_very_short_experiment():
    # u = x − t, for q = 1
    V = line()
    t = fem.Constant(V.mesh, 0.0)
    ends = [fd.Value(-t, "left"), fd.Value(1 - t, "right")]
    problem = fd.Problem(V, initial=lambda x: x[0], boundary=ends, time=t, final_time=1e-3)
    result = fd.reconstruct(problem, noisy(lambda x: x - 1e-3, 400, 0.01))
    assert "Noise swamps the drift" in kinds(result)


def test_rounding_in_tiny_cells():
    V = line(100)
    V.mesh.geometry.x[:, 0] **= 4
    profile = fem.Function(V)
    profile.interpolate(lambda x: np.exp(x[0]))
    assert "Tiny cells" in kinds(fd.reconstruct(borehole(V), profile))


def layered(x):
    return np.where(x[0] < 0.3, 1.0, 2.0)


def test_smoothing_puts_no_jump_into_the_drift_at_a_layer():
    def profile(x):  # for q = 2, exp ∫q/D solves (D u′)′ = q u′
        return np.exp(np.where(x < 0.3, 2 * x, 0.3 + x))

    result = fd.reconstruct(borehole(line(), diffusivity=layered), noisy(profile, 500, 3e-4))
    assert error(result, lambda x: 2 + 0 * x) < 0.03 and not result.warnings


def test_a_jump_that_the_smoothing_leaves_at_a_layer_is_named():
    def profile(x):  # for q = f = 1, where neither w nor D w is smooth
        edge = 2 * np.exp(0.3)
        return x + np.where(x < 0.3, 2 * np.exp(x), edge + (edge - 1) * np.expm1((x - 0.3) / 2))

    problem = borehole(line(), diffusivity=layered, source=1)
    result = fd.reconstruct(problem, noisy(profile, 500, 1e-4))
    assert "Jump at a layer" in kinds(result)


def test_the_manual_explains_every_warning():
    names = {kind.name for kind in vars(catalogue).values() if isinstance(kind, catalogue.Kind)}
    rows = re.findall(r"(?m)^\| ([A-Z][^|]*) \|", (ROOT / "docs/warnings.md").read_text())
    assert names == set(rows) - {"Name"}
