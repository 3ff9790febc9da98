"""A film together with the engine's other parts."""

import json

import numpy as np
import pytest

import fem_drift as fd
from fem_drift.command import actions
from fem_drift.data.frames import as_frames
from fem_drift.data.shifts import long_shifts
from fem_drift.problem.statement import definition_of
from fem_drift.results.result import details_of
from filmed import KNOWN, OPEN, D, centres, stated, waves
from support import distance, kinds

POINTS, TIMES = centres(16, 16), range(4)
INNER = POINTS[3:-3, 3:-3].reshape(-1, 2)
SPREADING, STREAM = np.array([[0.04, 0.01], [0.01, 0.0]]), np.array([0.3, -0.5])


def test_a_gradient_flow_thins_a_conserved_dye(tmp_path):
    thinning = np.exp(-SPREADING.trace() * np.array(TIMES))[:, None, None]
    film = fd.Film(thinning * (3 + waves(POINTS, TIMES, SPREADING, STREAM)), 1)
    problem = stated(tmp_path, film, KNOWN.replace("initial", 'form = "conservative"\ninitial'))
    result = fd.reconstruct(problem, film, potential=True)
    assert distance(result.at(INNER), INNER @ SPREADING + STREAM) < 0.03
    assert not result.warnings


def test_the_factor_on_a_known_flow_is_found(tmp_path):
    film = fd.Film(waves(POINTS, TIMES, [[0, 0.06], [0, 0]]), 1)
    factor = fd.reconstruct(stated(tmp_path, film, KNOWN), film, along="y, 0", varies="none").factor
    assert factor["value"] == pytest.approx(0.06, rel=0.01)
    assert 1e-5 < factor["upper"] - factor["value"] < 1e-3


def test_a_curved_known_flow_counts_at_every_node(tmp_path):
    y = POINTS[..., 1, None] + (np.arange(8) - 3.5) / 8  # within each pixel
    moved = POINTS[..., 0, None] - np.multiply.outer(TIMES, 0.5 * y * (16 - y) / 64)
    frames = (np.sin(0.5 * moved) + np.cos(0.3 * moved)).mean(axis=-1)
    film = fd.Film(np.random.default_rng(0).normal(frames, 0.005), 1)
    problem = stated(tmp_path, film, KNOWN.replace(str(D), "1e-4"))
    factor = fd.reconstruct(problem, film, along="y*(16 - y)/64, 0", varies="none").factor
    assert factor["value"] == pytest.approx(0.5, rel=4e-3)


def test_a_source_acts_on_the_open_edges_too(tmp_path):
    film = fd.Film(waves(POINTS, TIMES, stream=STREAM) + 3.0 * np.c_[TIMES][..., None], 1)
    problem = stated(tmp_path, film, KNOWN.replace("initial", "source = 3\ninitial"))
    result = fd.reconstruct(problem, film, varies="none")
    assert result.noise == pytest.approx(0.02, rel=0.15) and not result.warnings


def test_stripes_are_named_with_their_direction(tmp_path):
    t = np.arange(3)[:, None, None]
    stripes = np.sin(0.5 * (POINTS.sum(axis=-1) - 0.4 * t)) * np.exp(-D * t / 2)
    film = fd.Film(np.random.default_rng(0).normal(stripes, 0.003), 1)
    result = fd.reconstruct(stated(tmp_path, film, KNOWN), film, varies="none")
    assert any(w.startswith("Stripes") and "0.71" in w and "-0.71" in w for w in result.warnings)
    assert result.at([8.0, 8.0]).sum() == pytest.approx(0.4, rel=0.01)


def test_the_next_degree_takes_the_bias_out_of_the_diffusivity(tmp_path):
    """Linear elements alone leave D about a tenth too low for waves this short."""
    film = fd.Film(waves(centres(24, 24), TIMES, stream=STREAM, noise=0.01, wavenumber=0.6), 1)
    result = fd.reconstruct(stated(tmp_path, film, OPEN, degree=1), film, varies="none")
    assert result.unknowns["D"]["value"] == pytest.approx(D, rel=0.03)
    assert result.unknowns["D"]["lower"] < D < result.unknowns["D"]["upper"]
    assert result.at([8.0, 8.0]) == pytest.approx(STREAM, rel=0.01)


def test_specks_are_named_or_set_aside(tmp_path):
    frames = waves(POINTS, TIMES, stream=STREAM)
    frames[:, 4, 9] += 4
    frames[2, 10, 5] -= 3
    film = fd.Film(frames, 1)
    problem = stated(tmp_path, film, KNOWN)
    assert "Outliers" in kinds(fd.reconstruct(problem, film, varies="none"))
    result = fd.reconstruct(problem, film, varies="none", robust=True)
    aside = {(o["t"], o["x"], o["y"]) for o in details_of(result).records[0].facts["outliers"]}
    assert {(2, 10.5, 5.5), *((t, 4.5, 9.5) for t in TIMES)} <= aside and len(aside) < 12
    assert result.noise == pytest.approx(0.02, rel=0.2) and not result.warnings


def test_a_guess_is_where_the_search_starts(tmp_path):
    film = fd.Film(waves(POINTS, [0, 1], stream=STREAM), 1)
    options = {"guess": lambda x: np.array([0.05 * x[1], 0 * x[1]]), "incompressible": True}
    result = fd.reconstruct(stated(tmp_path, film, KNOWN), film, max_iterations=0, **options)
    assert distance(result.at(INNER), INNER[:, ::-1] * [0.05, 0]) < 0.05


def test_correlation_finds_a_shift_of_several_wavelengths_and_leaves_short_ones(tmp_path):
    def found(stream):
        film = fd.Film(waves(centres(40, 24), TIMES, stream=stream, wavenumber=0.7), 1)
        problem = definition_of(stated(tmp_path, film, KNOWN))
        return long_shifts(as_frames(problem, film, None)[1])

    assert pytest.approx(np.tile([11, -3], (960, 1))) == found([11, -3])[0].reshape(2, -1).T
    assert not len(found([1, 0]))


def test_a_fast_stream_through_a_window_is_found_from_no_guess(tmp_path):
    film = fd.Film(waves(centres(24, 10), [0, 1], stream=[7, 0.5], wavenumber=0.5), 1)
    result = fd.reconstruct(stated(tmp_path, film, KNOWN), film, varies="none")
    assert result.at([8.0, 5.0]) == pytest.approx([7, 0.5], abs=0.03)


def test_two_films_of_stripes_give_both_components(command, tmp_path, monkeypatch):
    """Either alone shows only the motion across its stripes."""
    random, t = np.random.default_rng(0), np.arange(3)[:, None, None]
    for axis, name in enumerate("xy"):
        stripes = np.sin(0.7 * (POINTS[..., axis] - STREAM[axis] * t)) * np.exp(-D * 0.49 * t)
        np.save(f"{name}.npy", random.normal(stripes, 0.01))
    domain = "[domain]\nbox = [[0, 0], [16, 16]]\n"
    (tmp_path / "two.toml").write_text(domain + KNOWN + "[[experiment]]\n" * 2)
    monkeypatch.setattr(actions, "_FILM_PROGRESS", 0)
    status, _, log = command(
        "reconstruct", "two.toml", "x.npy", "y.npy", "--frames", 1, "--out", "o"
    )
    table = np.genfromtxt("o/drift.csv", delimiter=",", names=True)
    assert status == 0 and "s: Gauss-Newton step 1" in log
    assert [np.median(table[f"drift_{a}"]) for a in "xy"] == pytest.approx(STREAM, rel=0.02)
    report = json.loads((tmp_path / "o/report.json").read_text())
    assert [each["left_out"]["frame"] for each in report["experiments"]] == [3, 3]
    status, _, error = command("reconstruct", "two.toml", "x.npy", "--frames", 1, "--out", "o")
    assert status == 2 and "a whole film for each" in error


def test_a_span_of_too_many_intervals_is_refused_at_once(tmp_path):
    film = fd.Film(waves(POINTS, TIMES), [0, 1, 2, 3e6])
    with pytest.raises(fd.InputError, match="Check the times of --frames"):
        fd.reconstruct(stated(tmp_path, film), film)
