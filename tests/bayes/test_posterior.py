"""Draws and predictions, against the band and against closed forms."""

import numpy as np
import pytest
from dolfinx import fem

import fem_drift as fd
from beds import D, bed, dates, fit, flooded, grid, noise, periodic
from fem_drift.bayes.parameters import modes
from support import (
    borehole,
    drift,
    eddy_problem,
    eddy_samples,
    line,
    manufactured,
    noisy,
    square_space,
    state,
    steady_profile,
)

X, T = grid()


def spread(values):
    return np.diff(np.quantile(values, [0.025, 0.975], axis=0), axis=0)[0]


def width(interval):
    return interval["upper"] - interval["lower"]


@pytest.fixture(scope="module")
def flood():
    V = line(20, ends=(0, 0.2))
    k = fem.Constant(V.mesh, 0.8)
    problem = bed(V=V, diffusivity=k * D, unknowns={"k": fd.Unknown(k, 0.3, positive=True)})
    return fit(X, T, flooded().ravel() + noise(len(X)), "t", problem)


def test_draws_of_a_drift_in_time_give_its_band_its_mean_and_its_unknown(flood):
    table, draws = flood.table(), flood.draws(600, seed=0)
    values = np.array([each.at(table["t"]) for each in draws])
    assert np.median(spread(values) / width(table)) == pytest.approx(1, abs=0.1)
    assert spread(values.mean(axis=1)) == pytest.approx(width(flood.mean_drift), rel=0.15)
    conductivities = [each.unknowns["k"]["value"] for each in draws]
    assert spread(conductivities) == pytest.approx(width(flood.unknowns["k"]), rel=0.15)
    assert np.array_equal(flood.draws(600, seed=0)[5].at(table["t"]), values[5])
    assert draws[0].drift.function_space == flood.drift.function_space


def test_draws_of_a_flow_give_its_band_and_keep_its_walls(monkeypatch):
    monkeypatch.setattr(modes, "RANK", 40)
    problem = eddy_problem(square_space(10))
    result = fd.reconstruct(problem, eddy_samples(), incompressible=True, walls="all")
    draws = result.draws(300, seed=0)
    band = result.upper.x.array - result.lower.x.array
    ratios = spread([each.drift.x.array for each in draws])[band > 1e-6] / band[band > 1e-6]
    assert np.median(ratios) == pytest.approx(1, abs=0.15)
    assert abs(draws[0].at([0, 0.4])[0]) < 1e-6


def test_a_left_out_sensor_is_predicted_within_its_interval():
    kept = X != 0.05
    result = fit(X[kept], T[kept], (periodic(0.2, X, T) + noise(len(X)))[kept])
    times = np.linspace(1, 6, 40)
    found, exact = result.predict([0.05, 0.3], times[:, None]), periodic(0.2, 0.05, times)
    assert found["value"].shape == (40, 2) and np.isnan(found["value"][:, 1]).all()
    assert np.mean((found["lower"][:, 0] < exact) & (exact < found["upper"][:, 0])) > 0.8
    assert width(found)[:, 0].max() < 0.04


def test_a_final_profile_predicts_earlier_states():
    result = fd.reconstruct(manufactured(line(30)), noisy(state, 200, 1e-3), method="bayes")
    x = np.linspace(0.05, 0.95, 7)
    for time, found in (1.0, result.predict(x)), (0.4, result.predict(x, 0.4)):
        assert np.all(np.abs(found["value"] - state(x, time)) < width(found))
        assert width(found).max() < 2e-3


def test_exact_values_with_a_stated_noise_give_the_band_of_noisy_ones():
    exact, x = steady_profile(drift), np.linspace(0, 1, 60)
    planned, real = (
        fd.reconstruct(borehole(line(40)), fd.Samples(x, values, 1e-3), method="bayes")
        for values in (exact(x), noisy(exact, 60, 1e-3).values)
    )
    assert planned.noise == 1e-3
    assert np.median(width(planned.table())) > 0.5 * np.median(width(real.table()))


def test_unsound_requests_are_refused(flood):
    steady = borehole(line(10)), noisy(steady_profile(drift), 30, 1e-4)
    requests = {
        "no posterior": lambda: fd.reconstruct(*steady).draws(3),
        "no times": lambda: fd.reconstruct(*steady, method="bayes").predict(0.5, 1.0),
        "count must be": lambda: flood.draws(0),
        "do not match": lambda: flood.predict([0.1, 0.15], [1, 2, 3]),
        "no dates": lambda: flood.predict(0.1, dates([1.0])),
    }
    for words, request in requests.items():
        with pytest.raises(fd.InputError, match=words):
            request()
