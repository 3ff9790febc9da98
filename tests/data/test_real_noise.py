"""Data that break the assumption of white noise on a known model."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.signal import lfilter

import fem_drift as fd
from support import SELF, borehole, error, kinds, line, nodes, noisy

BOTH = pytest.mark.parametrize("method", ["monotone", "bayes"])


def two(x):
    return 2 + 0 * x


def rising(x):
    """The steady profile for q = 2."""
    return np.expm1(2 * x) / np.expm1(2)


def ramp(left=1.0):
    """For q = 2 and left = 1 its final profile is x − 1."""
    ends = [fd.Gradient(left, "left"), fd.Gradient(1, "right")]
    return fd.Problem(line(), initial=lambda x: x[0], boundary=ends, final_time=0.5)


def cover(result, truth):
    (x, lower), (_, upper) = nodes(result.lower), nodes(result.upper)
    return np.mean((lower <= truth(x)) & (truth(x) <= upper))


def normal(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


@BOTH
@pytest.mark.parametrize(("count", "rho"), [(150, 0.6), (2000, 0.9), (100_000, 0.99)])
def test_correlated_noise_is_not_followed(method, count, rho):
    x = np.linspace(0, 1, count)
    noise = 5e-4 * lfilter([np.sqrt(1 - rho**2)], [1, -rho], normal(count + 999))[999:]
    result = fd.reconstruct(borehole(line(), 0, 1), fd.Samples(x, rising(x) + noise), method=method)
    assert error(result, two) < 0.1 and not result.warnings
    assert result.noise == pytest.approx(5e-4, rel=0.3)


@BOTH
@pytest.mark.parametrize("phase", [0.0, 1.0])
def test_a_faint_ripple_of_the_drift_is_not_taken_for_noise(method, phase):
    def ripple(x):
        return np.cos(9 * np.pi * x + phase)

    x = np.linspace(0, 1, 8001)
    profile = cumulative_trapezoid(np.exp(cumulative_trapezoid(ripple(x), x, initial=0)), x)
    data = fd.Samples(x[1:], profile / profile[-1] + 0.006 * normal(8000))
    assert error(fd.reconstruct(borehole(line(), 0, 1), data, method=method), ripple) < 0.6


@BOTH
@pytest.mark.parametrize("curve", [CubicSpline, PchipInterpolator, None])
def test_resampled_sensors_give_the_drift_of_the_sensors(method, curve):
    sensors, x = noisy(rising, 24, 3e-4), np.linspace(0, 1, 777)
    readings = sensors.points, sensors.values
    y = curve(*readings)(x) if curve else np.interp(x, *readings)
    result = fd.reconstruct(borehole(line(), 0, 1), fd.Samples(x, y), method=method)
    assert error(result, two) < 0.1 and result.noise == pytest.approx(3e-4, rel=0.5)
    assert method == "monotone" or cover(result, two) > 0.9


def test_filtered_noise_is_named():
    x, kernel = np.linspace(0, 1, 1000), np.exp(-(np.linspace(-6, 6, 201) ** 2) / 2)
    noise = 1e-4 * np.convolve(normal(1200), kernel / np.linalg.norm(kernel), "valid")
    assert "Oscillating drift" in kinds(fd.reconstruct(ramp(), fd.Samples(x, x - 1 + noise)))


@BOTH
def test_rows_given_twice_count_once(method):
    once = noisy(rising, 120, 1e-3)
    twice = fd.Samples(np.tile(once.points, 2), np.tile(once.values, 2))
    results = [fd.reconstruct(borehole(line()), data, method=method) for data in (once, twice)]
    assert results[1].table()["drift"] == pytest.approx(results[0].table()["drift"], rel=1e-6)


@BOTH
@pytest.mark.parametrize(("levels", "count"), [(255, 20_001), (60, 3000), (4095, 700)])
def test_readings_in_steps_are_noisy(method, levels, count):
    x = np.linspace(0, 1, count)
    data = fd.Samples(x, np.round(levels * rising(x)) / levels)
    result = fd.reconstruct(borehole(line(), 0, 1), data, method=method)
    assert error(result, two) < 0.05 and result.smoothing != 0


def test_six_sensors_keep_a_fair_sigma_and_band():
    results = [
        fd.reconstruct(borehole(line(20)), noisy(rising, 6, 1e-3, seed), method="bayes")
        for seed in range(20)
    ]
    assert min(result.noise for result in results) > 1e-4
    assert np.mean([cover(result, two) for result in results]) > 0.9


def test_replicates_are_no_pattern():
    x = np.repeat(np.linspace(0, 1, 20), 10)
    draws = [fd.Samples(x, rising(x) + 1e-3 * normal(200, seed)) for seed in range(6)]
    assert not any(fd.reconstruct(borehole(line(40)), d, method="bayes").warnings for d in draws)


def test_sensors_with_offsets_of_their_own():
    x = np.repeat(np.linspace(0, 1, 30), 20)
    y = rising(x) + 1e-3 * np.repeat(normal(30), 20) + 1e-4 * normal(600, 1)
    result = fd.reconstruct(borehole(line()), fd.Samples(x, y), method="bayes")
    assert error(result, two) < 0.1 and cover(result, two) > 0.9


@BOTH
def test_a_wrong_gradient_is_named_with_the_right_one(method):
    result = fd.reconstruct(ramp(1.2), noisy(lambda x: x - 1, 1000, 1e-3), method=method)
    (found,) = re.findall(
        r"Boundary mismatch: at the left .* slope is (\S+),", str(result.warnings)
    )
    assert float(found) == pytest.approx(1, abs=0.06) and "Coarse mesh" not in kinds(result)


@BOTH
def test_a_wrong_value_is_named(method):
    result = fd.reconstruct(borehole(line(), 0, 1.01), noisy(rising, 500, 1e-3), method=method)
    assert re.search("Boundary mismatch: at the right end the data's value", str(result.warnings))


def test_the_bias_of_smoothing_between_fixed_walls_is_located():
    V = fem.functionspace(mesh.create_unit_square(SELF, 20, 20), ("Lagrange", 2))
    x = ufl.SpatialCoordinate(V.mesh)
    a, b = 2 * ufl.pi * x[0], 2 * ufl.pi * x[1]
    q = ufl.as_vector([ufl.sin(a) * ufl.cos(b), -ufl.cos(a) * ufl.sin(b)])
    problems = [fd.Problem(V, boundary=[fd.Value(x[k], "all")], final_time=np.inf) for k in (0, 1)]
    points = V.tabulate_dof_coordinates()
    data = [
        fd.Samples(points, fd.simulate(problem, q).x.array + 1.5e-3 * normal(len(points), k))
        for k, problem in enumerate(problems)
    ]
    text = str(fd.reconstruct(problems, data).warnings)
    assert re.search(r"Smoothing bias.*of the domain, (mostly along|most densely around)", text)


def test_exact_data_over_a_strong_layer():
    x = np.linspace(0, 1, 400)
    resistance = np.minimum(x, 0.4) + np.maximum(x - 0.4, 0) / 80
    problem = borehole(line(), diffusivity=lambda x: np.where(x[0] < 0.4, 1.0, 80.0))
    result = fd.reconstruct(problem, fd.Samples(x, np.exp(2 * resistance)))
    assert error(result, two) < 0.02 and not result.warnings


@pytest.mark.parametrize("sigma", [0, 1e-5])
@pytest.mark.parametrize("span", [(0, 0.5), (0.3, 0.7), (0.5, 1)])
def test_samples_that_cover_part_of_the_domain(span, sigma):
    result = fd.reconstruct(borehole(line()), noisy(rising, 200, sigma, ends=span))
    assert result.at(np.linspace(*span, 9)[1:-1]) == pytest.approx(2, rel=0.03)
    assert "No samples" in kinds(result) and "Coarse mesh" not in kinds(result)


def test_few_exact_samples_are_not_blamed_on_the_mesh():
    def kinked(x):  # q jumps from 1 to 3
        return np.where(x < 0.47, np.exp(x), np.exp(0.47) * (2 + np.exp(3 * (x - 0.47))) / 3)

    assert kinds(fd.reconstruct(borehole(line(40)), noisy(kinked, 401, 0))) == {"Coarse mesh"}
    result = fd.reconstruct(borehole(line(400)), noisy(kinked, 21, 0), noise=0)
    assert "Coarse mesh" not in kinds(result)


def pulse(x, t, speed):
    """A tracer with D = 0.005, from a place at which it then ends up at 0.5."""
    spread = 0.0016 + 0.02 * t
    return 0.04 / np.sqrt(spread) * np.exp(-((x - 0.5 - speed * (t - 0.2)) ** 2) / spread)


@pytest.mark.parametrize(("speed", "guess"), [(1.6, None), (-1.3, None), (1.6, 1.5)])
def test_a_tracer_pulse_is_found_far_from_its_start(speed, guess):
    problem = fd.Problem(
        line(120), diffusivity=0.005, initial=lambda x: pulse(x[0], 0, speed), final_time=0.2
    )
    data = noisy(lambda x: pulse(x, 0.2, speed), 200, 1e-3)
    result = fd.reconstruct(problem, data, method="bayes", guess=guess)
    assert result.at([0.5 - 0.1 * speed]) == pytest.approx(speed, rel=0.01)
    assert result.misfit_rms < 1.2e-3


def test_the_monotone_iteration_starts_from_a_guess():
    first = []
    result = fd.reconstruct(
        ramp(), noisy(lambda x: x - 1, 50, 0), noise=0, guess=lambda x: 3 * x[0],
        callback=lambda _, q: first.append(q),
    )  # fmt: skip
    x, q = nodes(first[0])
    assert q == pytest.approx(3 * x) and error(result, two) < 1e-5


def test_a_drift_that_holds_the_time():
    V = line(10)
    t = fem.Constant(V.mesh, 0.0)
    ends = [fd.Gradient(1, "all")]
    problem = fd.Problem(V, initial=lambda x: x[0], boundary=ends, time=t, final_time=1.0)
    g = fd.simulate(problem, ufl.cos(3 * t))
    x, u = nodes(g)
    assert u == pytest.approx(x - np.sin(3) / 3, abs=1e-6)
    with pytest.raises(fd.InputError, match="holds the time"):
        fd.DriftOperator(problem, g)(1 + t)
