import numpy as np
import pytest

import fem_drift as fd
from support import SELF, line, square_space


def test_a_long_record_shows_whole_ranges_and_its_worst_days():
    """A daily wave of amplitude one at the surface, under a constant flux, and one bad day."""
    D, q, depths = 0.06, 0.2, [0, 0.05, 0.1, 0.2]
    t, x = (each.ravel() for each in np.meshgrid(np.arange(0, 90, 1 / 12), depths, indexing="ij"))
    u = np.exp(2j * np.pi * t + x * (q - np.sqrt(q**2 + 8j * np.pi * D)) / (2 * D)).real
    u += np.random.default_rng(0).normal(0, 0.01, len(u)) + 0.05 * ((t // 1 == 60) & (x == 0.1))
    ends = [fd.Value("data", "left"), fd.Value("data", "right")]
    problem = fd.Problem(line(10, ends=(0, 0.2)), diffusivity=D, initial="data", boundary=ends)
    figure = fd.plot(fd.reconstruct(problem, fd.Samples(x, u, times=t), varies="none"))
    readings, close_up, _ = figure.axes
    assert float(figure.get_suptitle().split()[3]) == pytest.approx(q, abs=0.02)
    outline = readings.collections[0].get_paths()[0].vertices[:, 1]
    assert np.abs(outline).min() == pytest.approx(1, abs=0.2)
    first, last = close_up.get_xlim()
    assert first < 60.5 < last < first + 10


def test_a_constant_flow_needs_no_maps():
    ends = [fd.Value(lambda x: np.exp(x[0]) + np.exp(2 * x[1]), "all")]
    problem = fd.Problem(square_space(8, comm=SELF), boundary=ends, final_time=np.inf)
    points = np.random.default_rng(0).random((100, 2))
    samples = fd.Samples(points, np.exp(points * [1, 2]).sum(axis=1), 1e-3)
    figure = fd.plot(fd.reconstruct(problem, samples, varies="none"), truth=[1, 2])
    words = figure.get_suptitle().split()
    assert [float(words[3]), float(words[6])] == pytest.approx([1, 2], abs=0.02)
    assert len(figure.axes) == 2
