import numpy as np
import pytest

import fem_drift as fd
from support import (
    borehole,
    drift,
    error,
    kinds,
    line,
    manufactured,
    nodes,
    noisy,
    state,
    steady_profile,
)


def bayes(problem, data, **options):
    return fd.reconstruct(problem, data, method="bayes", **options)


def band(result):
    return nodes(result.lower)[0], nodes(result.lower)[1], nodes(result.upper)[1]


def cover(result, truth):
    x, lower, upper = band(result)
    return np.mean((lower <= truth(x)) & (truth(x) <= upper))


def test_the_band_holds_the_truth_and_narrows_with_the_noise():
    problem = manufactured(line())
    loud, quiet = (bayes(problem, noisy(state, 300, sigma)) for sigma in (1e-2, 1e-4))
    assert min(cover(loud, drift), cover(quiet, drift)) > 0.9
    assert error(quiet, drift) < 0.01 and quiet.noise == pytest.approx(1e-4, rel=0.1)
    assert np.mean(np.diff(band(quiet)[1:], axis=0)) < np.mean(np.diff(band(loud)[1:], axis=0)) / 5
    assert quiet.prior_weight > 0 and quiet.smoothing is None and not quiet.warnings


def test_the_band_is_calibrated_on_rough_drifts():
    problem, covers = borehole(line(40)), []
    for seed in range(30):
        walk = np.cumsum(np.random.default_rng([1, seed]).normal(0, 0.25, 101))

        def truth(x, walk=walk):
            return np.interp(x, np.linspace(0, 1, 101), walk)

        covers.append(cover(bayes(problem, noisy(steady_profile(truth), 200, 2e-4, seed)), truth))
    assert 0.88 < np.mean(covers) < 0.99


def test_it_works_where_the_slope_changes_sign():
    problem = borehole(line(), source=lambda x: 2 * drift(x[0]) * (x[0] - 0.5) - 2)
    result = bayes(problem, noisy(lambda x: (x - 0.5) ** 2, 500, 1e-4))
    assert error(result, drift) < 0.06 and cover(result, drift) > 0.9


def test_the_band_widens_where_the_data_say_nothing():
    exact = steady_profile(lambda x: 3 + np.sin(8 * x))
    result = bayes(borehole(line()), noisy(exact, 200, 1e-5, ends=(0, 0.5)))
    x, lower, upper = band(result)
    assert (upper - lower)[x > 0.9].min() > 5 * (upper - lower)[(x > 0.1) & (x < 0.4)].max()
    assert {"Wide band", "No samples"} <= kinds(result)


def test_five_samples_give_the_mean():
    result = bayes(borehole(line()), noisy(steady_profile(lambda x: 2 + 0 * x), 5, 1e-3))
    assert result.converged and "Few samples" in kinds(result)
    assert (
        nodes(result.drift)[1].mean() == pytest.approx(2, abs=0.2)
        and cover(result, lambda x: 2) == 1
    )


def test_each_sample_counts_by_its_own_sigma():
    x, sigma = np.linspace(0, 1, 200), np.tile([1e-4, 0.05], 100)
    y = steady_profile(drift)(x) + sigma * np.random.default_rng(0).standard_normal(200)
    result = bayes(borehole(line()), fd.Samples(x, y, sigma))
    assert error(result, drift) < 0.06 and not result.warnings


def test_clean_data_and_functions_are_fitted_closely():
    problem = manufactured(line())
    for data in (noisy(state, 201, 0), fd.mollify(problem, noisy(state, 201, 0)).profile):
        result = bayes(problem, data)
        assert result.converged and error(result, drift) < 2e-3


@pytest.mark.parametrize("seed", range(40))
def test_sparse_rounded_profiles_that_break_the_model(seed):
    random = np.random.default_rng(seed)
    count, decimals, depth = random.integers(12, 41), random.integers(1, 4), random.uniform(50, 800)
    x = np.r_[0, np.sort(random.random(count - 2)), 1]
    peclet, warming = random.uniform(-3, 8), random.choice([0.1, 0.5, 3.0])
    rise, sigma = random.uniform(2, 10), random.choice([0.003, 0.03])
    model = -25 + rise * steady_profile(lambda x: peclet * (1 - x))(x)
    y = (model + warming * np.exp(-8 * x) + sigma * random.standard_normal(count)).round(decimals)
    problem = borehole(line(60, ends=(0, depth)), diffusivity=35)
    result = bayes(problem, fd.Samples(depth * x, y))
    noise = np.hypot(sigma, 10.0**-decimals / np.sqrt(12))
    assert result.converged
    assert noise / 3 < result.noise < 2 * noise + warming * np.sqrt(np.mean(np.exp(-16 * x)))
    if result.misfit_rms > 5 * noise:
        assert kinds(result) & {
            "Unexplained data",
            "Large misfit",
            "Patterned residuals",
            "Outliers",
        }
