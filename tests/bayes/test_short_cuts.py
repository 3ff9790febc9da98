"""The reduced model where it is hard pressed, against closed forms."""

import numpy as np
import pytest
from scipy.special import erfc, erfcx

import fem_drift as fd
from beds import holds
from fem_drift.forward.reduced import model as reduced
from support import kinds, line


def breakthrough(peclet):
    """Ogata and Banks's step input, read at x = 0.6 for q = 1."""
    t, D = np.linspace(0.35, 0.85, 40), 0.6 / peclet
    before, after = ((0.6 + sign * t) / np.sqrt(4 * D * t) for sign in (-1, 1))
    exact = (erfc(before) + np.exp(-(before**2)) * erfcx(after)) / 2
    problem = fd.Problem(line(120), diffusivity=D, initial=0, boundary=[fd.Value(1, "left")])
    values = exact + np.random.default_rng(0).normal(0, 2e-3, 40)
    return fd.reconstruct(problem, fd.Samples(0.6 + 0 * t, values, times=t), varies="none")


@pytest.mark.parametrize("peclet", [60, 250])
def test_a_sharp_front_is_fitted_to_within_its_noise(peclet):
    result = breakthrough(peclet)
    assert holds(result.mean_drift, 1, 0.002) and result.misfit_rms < 2.5e-3
    assert not result.warnings


def test_a_short_cut_that_cannot_be_mended_is_told(monkeypatch):
    monkeypatch.setattr(reduced.Reduced, "more_exact", lambda *_: None)
    assert "Inexact solver" in kinds(breakthrough(250))


def test_histograms_in_time_converge():
    """An Ornstein–Uhlenbeck density stays Gaussian, for q = −2x and D = 1/2."""

    def density(x, t):
        mean, variance = 0.5 * np.exp(-2 * t), 0.25 - 0.16 * np.exp(-4 * t)
        return np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    x, t = np.tile(np.linspace(-2.45, 2.45, 50), 3), np.repeat([0.2, 0.5, 1], 50)
    counts = np.random.default_rng(0).poisson(1e4 * density(x, t))
    known = {"diffusivity": 0.5, "form": "conservative", "initial": lambda x: density(x[0], 0)}
    samples = fd.Samples(x, counts / 1e4, np.sqrt(counts + 1) / 1e4, times=t)
    result = fd.reconstruct(fd.Problem(line(40, ends=(-2.5, 2.5)), **known), samples)
    inside = np.linspace(-1, 1, 9)
    assert result.converged and len(result.history) < 30
    assert result.at(inside) == pytest.approx(-2 * inside, abs=0.1)
