"""Every kind of data with every dimension, prior, noise and unknown, on one manufactured state."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.signal import lfilter

import fem_drift as fd
from fem_drift.bayes.parameters import modes
from support import ROOT, SELF, error, line

SIGMA, WIDTH, END = 2e-4, 0.25, 0.5
KINDS = "profile", "series", "logged", "two series", "profile and series"
FACTORS = KINDS, (1, 2), ("smooth", "blocky"), ("white", "correlated", "spikes"), (False, True)


def drift(x, math=np):
    return 2 + math.sin(3 * x)


def state(x, t, phase, math=np):
    return x + 0.15 * math.sin(2 * x + 9 * t + phase)


def experiment(V, kind, phase, has_unknown, noise, random):
    """A problem that ``state`` solves, and readings of it. The unknown is the reaction, 1."""
    is_line, is_logged = V.mesh.geometry.dim == 1, kind == "logged"
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    u, c = state(x, t, phase, ufl), fem.Constant(V.mesh, 1.3 if has_unknown else 1.0)
    u_t = 1.35 * ufl.cos(2 * x + 9 * t + phase)
    problem = fd.Problem(
        V,
        reaction=c,
        source=u_t - u.dx(0).dx(0) + drift(x, ufl) * u.dx(0) + u,
        initial="data" if is_logged else u,
        boundary=[fd.Value("data" if is_logged else u, side) for side in ("left", "right")],
        time=t,
        final_time=END,
        unknowns={"c": fd.Unknown(c, 0.5)} if has_unknown else None,
    )
    sensors, moments = (200, 1) if kind == "profile" else (7, 41)
    places, times = np.linspace(0, 1, sensors), np.linspace(END * (moments == 1), END, moments)
    errors = random.standard_normal((moments, sensors))
    if noise == "correlated":  # along the profile, or in each sensor's record
        errors = lfilter([0.6], [1, -0.8], errors, axis=int(kind == "profile"))
    if noise == "spikes":
        errors.flat[[101, 150]] += 200
    values = state(places, times[:, None], phase) + SIGMA * errors
    points = np.tile(np.c_[places, WIDTH * random.random(sensors)][:, : 2 - is_line], (moments, 1))
    times = None if kind == "profile" else np.repeat(times, sensors)
    return problem, fd.Samples(points, values.ravel(), times=times)


def covering_cells():
    """A seeded choice of cells in which every pair of levels of two factors occurs."""

    def pairs(cell):
        return set(itertools.combinations(enumerate(cell), 2))

    cells = [cell for cell in itertools.product(*FACTORS) if cell[1:3] != (2, "blocky")]
    cells = [cells[k] for k in np.random.default_rng(0).permutation(len(cells))]
    left = set().union(*map(pairs, cells))
    while left:
        yield (best := max(cells, key=lambda cell: len(pairs(cell) & left)))
        left -= pairs(best)


def reconstruct(kind, dimension, prior, noise, has_unknown):
    V, random = line(16), np.random.default_rng(1)
    if dimension == 2:
        strip = mesh.create_rectangle(SELF, [[0, 0], [1, WIDTH]], [8, 2])
        V = fem.functionspace(strip, ("Lagrange", 2))
    kinds = {"two series": ["series"] * 2, "profile and series": ["profile", "series"]}
    parts = enumerate(kinds.get(kind, [kind]))
    problems, data = zip(
        *(experiment(V, own, 2 * k, has_unknown, noise, random) for k, own in parts)
    )
    walls = "top,bottom" if dimension == 2 else None
    return fd.reconstruct(
        problems, data, method="bayes", prior=prior, steps=40, robust=noise == "spikes", walls=walls
    )


@pytest.mark.parametrize("cell", list(covering_cells()), ids=str)
def test_each_cell_recovers_the_drift(cell, monkeypatch, tmp_path):
    monkeypatch.setattr(modes, "RANK", 16)
    result, is_line = reconstruct(*cell), cell[1] == 1
    table, suffix = result.table(), "" if is_line else "_x"
    exact = drift(table["x"])
    assert result.converged and not result.jumps
    most = 0.25 if cell[:2] == ("logged", 2) else 0.12  # five sensors must then tell everything
    assert np.linalg.norm(table[f"drift{suffix}"] - exact) < most * np.linalg.norm(exact)
    assert np.mean((table[f"lower{suffix}"] <= exact) & (exact <= table[f"upper{suffix}"])) > 0.7
    if cell[-1]:
        found = result.unknowns["c"]
        assert abs(found["value"] - 1) < 0.8 * (found["upper"] - found["lower"])
    if cell[0] == "profile and series":
        fd.write_result(result, tmp_path)
        assert (tmp_path / "fit.csv").read_text().startswith("t,x,")


def test_jumps_in_a_plane_are_refused_for_a_reason_that_the_manual_gives():
    with pytest.raises(fd.InputError, match="intervals only"):
        reconstruct("series", 2, "blocky", "white", False)
    assert "a jump is a curve" in (ROOT / "docs/limits.md").read_text()


def test_a_wall_holds_a_blocky_drift_from_a_series():
    """q is 3 up to x = 0.6, and 0 beyond, so u′ grows exponentially and then stays level."""

    def exact(x):
        return np.expm1(3 * np.minimum(x, 0.6)) / 3 + np.exp(1.8) * np.maximum(x - 0.6, 0)

    x, t = np.tile(np.linspace(0, 1, 60), 2), np.repeat([0.1, 0.2], 60)
    ends = [fd.Value(0, "left"), fd.Value(float(exact(1)), "right")]
    problem = fd.Problem(line(25), initial=lambda x: exact(x[0]), boundary=ends)
    values = exact(x) + np.random.default_rng(0).normal(0, 1e-3, 120)
    result = fd.reconstruct(problem, fd.Samples(x, values, times=t), prior="blocky", walls="right")
    assert [each["position"] for each in result.jumps] == pytest.approx([0.6], abs=0.01)
    assert abs(result.at(1.0)) < 1e-6 and error(result, lambda x: 3.0 * (x < 0.6)) < 0.08
