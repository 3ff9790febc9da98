import numpy as np
import pytest

import fem_drift as fd
from support import borehole, distance, drift, error, kinds, line, manufactured, nodes, noisy, state


@pytest.fixture(scope="module")
def problem():
    return manufactured(line(50))


@pytest.mark.parametrize(
    ("count", "sigma"), [(10, 1e-3), (200, 1e-3), (30_000, 0.01), (10**6, 0.03)]
)
def test_noise_is_estimated_and_removed(problem, count, sigma):
    mollified = fd.mollify(problem, noisy(state, count, sigma))
    x, g = nodes(mollified.profile)
    assert mollified.smoothing > 0
    assert mollified.noise == pytest.approx(sigma, rel=2 / np.sqrt(count))
    assert np.std(g - state(x)) < 5 * sigma / np.sqrt(count)


def test_a_cosine_is_damped_as_the_penalty_says():
    problem = fd.Problem(line(100), initial=0, final_time=1.0)
    x = (np.arange(5000) + 0.5) / 5000
    at, g = nodes(fd.mollify(problem, fd.Samples(x, np.cos(3 * np.pi * x)), smoothing=1e-4).profile)
    assert g == pytest.approx(np.cos(3 * np.pi * at) / (1 + 1e-4 * (3 * np.pi) ** 4), abs=1e-5)


def test_clean_uneven_samples_are_interpolated(problem):
    x = np.r_[0, np.random.default_rng(1).random(150), 1]
    mollified = fd.mollify(problem, fd.Samples(x, state(x)))
    at, g = nodes(mollified.profile)
    assert mollified.smoothing == 0 and g == pytest.approx(state(at), abs=1e-9)


def test_clean_samples_are_never_extrapolated(problem):
    result = fd.reconstruct(problem, noisy(state, 200, 0, ends=(0.05, 0.95)))
    assert "Beyond the samples" in kinds(result) and error(result, drift) < 0.05


def test_few_decimals_count_as_noise(problem):
    x = np.linspace(0, 1, 201)
    result = fd.reconstruct(problem, fd.Samples(x, state(x).round(4)))
    assert (
        result.noise == pytest.approx(1e-4 / np.sqrt(12), rel=0.25) and error(result, drift) < 0.01
    )


def test_no_noise_draw_ruins_the_choice(problem):
    results = [
        fd.reconstruct(problem, noisy(state, 200, 1e-3, seed), steps=8) for seed in range(25)
    ]
    assert max(error(result, drift) for result in results) < 0.08
    assert not any(result.warnings for result in results)


@pytest.mark.parametrize("seed", range(4))
def test_without_smoothing_noise_ruins_the_drift_and_it_says_so(problem, seed):
    result = fd.reconstruct(problem, noisy(state, 1000, 0.03, seed), smoothing="none", steps=10)
    assert error(result, drift) > 5 and "Unsmoothed noise" in kinds(result)


def test_order_does_not_matter(problem):
    data, order = noisy(state, 50_000, 0.01), np.random.default_rng(0).permutation(50_000)
    shuffled = fd.Samples(data.points[order], data.values[order])
    plain, mixed = (nodes(fd.mollify(problem, each).profile)[1] for each in (data, shuffled))
    assert distance(mixed, plain) < 1e-10


def test_a_sample_of_half_the_sigma_counts_four_times(problem):
    data, repeats = noisy(state, 60, 0.01), np.tile([1, 4], 30)
    weighted = fd.Samples(data.points, data.values, 0.01 / np.sqrt(repeats))
    scatter = np.tile([0, -0.02, -0.01, 0.01, 0.02], 30)  # exact copies would count once
    repeated = fd.Samples(np.repeat(data.points, repeats), data.values.repeat(repeats) + scatter)
    one, other = (
        nodes(fd.mollify(problem, s, smoothing=1e-6).profile)[1] for s in (weighted, repeated)
    )
    assert distance(one, other) < 1e-10


def test_fixed_ends_do_not_bias_the_drift():
    draws = [noisy(lambda x: np.expm1(2 * x) / np.expm1(2), 300, 1e-4, seed) for seed in range(9)]
    drifts = [nodes(fd.reconstruct(borehole(line()), data).drift)[1] for data in draws]
    assert np.median(drifts, axis=0) == pytest.approx(2, abs=0.15)  # natural ends would give 0


def test_samples_outside_by_rounding_are_kept(problem):
    x = np.linspace(0, 1, 101)
    x[[0, -1]] += -1e-16, 4e-16
    assert error(fd.reconstruct(problem, fd.Samples(x, state(x))), drift) < 1e-3


@pytest.mark.parametrize(
    ("points", "values", "words"),
    [
        (np.linspace(0, 100, 50), np.ones(50), r"\[0, 100\].*\[0, 1\].*units"),
        (np.linspace(0, 100, 30_000), np.ones(30_000), r"\[0, 100\].*\[0, 1\].*units"),
        ([0, 0.5, 1] * 4, [0, 1, 2] * 4, "too few samples"),
        ([], [], "too few samples"),
        (np.linspace(0, 1, 9), [0, 1, 2, np.nan, 4, 5, 6, 7, 8], "index 3 is not finite"),
        (np.ones((9, 2)), np.ones(9), "2 coordinate"),
        (np.ones(9), np.ones(8), "do not match"),
        (["a"], ["b"], "real numbers"),
    ],
)
def test_bad_samples_are_refused(problem, points, values, words):
    with pytest.raises(fd.InputError, match=words):
        fd.mollify(problem, fd.Samples(points, values))
