"""Layers, from steady profiles in closed form."""

import numpy as np
import pytest

import fem_drift as fd
from support import borehole, drift, error, line, noisy, steady_profile

EDGES, LEVELS = np.array([0.3137, 0.6251]), np.array([1.0, 3.0, -1.0])


def layers(x):
    return LEVELS[np.searchsorted(EDGES, x)]


def profile(x, edges=EDGES, levels=LEVELS):
    """u′ = exp ∫q, which is an exponential in each layer."""
    starts, widths = np.r_[0, edges], np.diff(np.r_[0, edges, 1])
    slopes = np.exp(np.r_[0, np.cumsum(levels * widths)[:-1]])
    return (slopes * np.expm1(levels * np.clip(x[:, None] - starts, 0, widths)) / levels).sum(
        axis=1
    )


def test_jumps_inside_cells_are_found_and_stay_sharp():
    result = fd.reconstruct(borehole(line(50)), noisy(profile, 2000, 1e-4), prior="blocky")
    assert [jump["position"] for jump in result.jumps] == pytest.approx(EDGES, abs=1e-3)
    assert [jump["size"] for jump in result.jumps] == pytest.approx([2, -4], abs=0.02)
    assert all(jump["upper"] - jump["lower"] < 2e-3 for jump in result.jumps)
    assert result.at(np.add.outer(EDGES, [-0.002, 0.002]).ravel()) == pytest.approx(
        [1, 3, 3, -1], abs=0.02
    )
    x, _, lower, upper = result.table().values()
    assert np.mean((lower <= layers(x)) & (layers(x) <= upper)) > 0.9
    assert error(result, layers) < 0.04 and not result.warnings
    assert result.mean_drift["value"] == pytest.approx(
        np.diff(np.r_[0, EDGES, 1]) @ LEVELS, abs=5e-3
    )
    assert len(fd.plot(result).axes[0].lines[0].get_xdata()) > 51


@pytest.mark.parametrize(("count", "sigma"), [(3, 3e-6), (4, 1e-5), (6, 5e-5)])
def test_precise_data_show_every_one_of_many_jumps(count, sigma):
    random = np.random.default_rng(count)
    edges = (np.arange(1, count + 1) + random.uniform(-0.25, 0.25, count)) / (count + 1)
    sizes = (-1) ** np.arange(count) * random.uniform(1, 2, count)
    data = noisy(lambda x: profile(x, edges, np.cumsum(np.r_[1, sizes])), 5000, sigma)
    result = fd.reconstruct(borehole(line(100)), data, prior="blocky")
    assert [jump["position"] for jump in result.jumps] == pytest.approx(edges, abs=2e-3)
    assert [jump["size"] for jump in result.jumps] == pytest.approx(sizes, abs=0.05)
    assert not result.warnings


def test_a_search_for_jumps_that_is_cut_short_says_so():
    problem, data = borehole(line(50)), noisy(profile, 2000, 1e-4)
    needed = len(fd.reconstruct(problem, data, method="bayes").history)
    result = fd.reconstruct(problem, data, prior="blocky", max_iterations=needed + 2)
    assert result.stop_reason == "max_iterations"
    assert any(warning.startswith("Not converged") for warning in result.warnings)


def test_without_jumps_it_is_the_smooth_result():
    data = noisy(steady_profile(drift), 500, 1e-4)
    smooth, blocky = (
        fd.reconstruct(borehole(line(40)), data, method="bayes", prior=prior)
        for prior in ("smooth", "blocky")
    )
    assert blocky.jumps == ()
    assert blocky.table()["upper"] == pytest.approx(smooth.table()["upper"], rel=1e-4)
