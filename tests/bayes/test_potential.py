"""Drifts that are gradients, and stationary densities in a closed box: u = C exp(−φ/D)."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_drift as fd
from support import (
    SELF,
    closed_box,
    distance,
    error,
    line,
    nodes,
    orders,
    square_space,
    well,
    well_counts,
    well_drift,
)


def relative_miss(result, potential):
    x, found = nodes(result.potential)
    return np.std(found - potential(x.T)) / np.std(potential(x.T))


def test_counts_give_the_potential_its_band_and_the_total(tmp_path):
    samples = well_counts(24)
    result = fd.reconstruct(closed_box(square_space(12, comm=SELF)), samples, potential=True)
    assert error(result, well_drift) < 0.06 and relative_miss(result, well) < 0.02
    x, lower = nodes(result.lower)
    truth = well_drift(x.T).T
    assert np.mean((lower <= truth) & (truth <= nodes(result.upper)[1])) > 0.85
    assert abs(fem.assemble_scalar(fem.form(result.potential * ufl.dx))) < 1e-10
    fd.write_result(result, tmp_path)
    (experiment,) = json.loads((tmp_path / "report.json").read_text())["experiments"]
    assert experiment["total"] == pytest.approx(samples.values.mean(), rel=3e-3)
    assert result.table()["potential"][0] == pytest.approx(nodes(result.potential)[1][0])


def test_the_potential_converges_with_the_mesh():
    misses = []
    for cells in 4, 8:
        V = square_space(cells, comm=SELF)
        points = np.random.default_rng(0).random((500, 2))
        samples = fd.Samples(
            points, np.exp(-well(points.T)), 0.5 / cells**3
        )  # about the mesh's error
        misses.append(relative_miss(fd.reconstruct(closed_box(V), samples, potential=True), well))
    assert orders(misses)[0] > 2 and misses[-1] < 3e-3


@pytest.mark.parametrize(("coordinates", "total"), [("cartesian", 0.4410), ("spherical", 0.6641)])
def test_both_methods_find_a_harmonic_well_on_an_interval(coordinates, total):
    def potential(x):
        return 4 * x**2

    x, misses = np.linspace(0, 1, 400), []
    samples = fd.Samples(x, np.exp(-potential(x)))
    for cells in 10, 20, 40:
        problem = closed_box(line(cells), coordinates=coordinates)
        misses.append(
            relative_miss(
                fd.reconstruct(problem, samples, potential=True, method="monotone"), potential
            )
        )
    assert np.all(orders(misses) > 2) and misses[-1] < 1e-4
    result = fd.reconstruct(problem, fd.Samples(x, samples.values, 1e-4), potential=True)
    assert relative_miss(result, potential) < 1e-3 and result.lower is not None
    assert result._details.records[0].facts["total"] == pytest.approx(total, abs=1e-3)


def test_a_potential_flow_into_a_corner():
    """q = (x, −y) has no divergence and two walls, and carries u = x + y with the source x − y."""
    V, points = square_space(6, comm=SELF), np.random.default_rng(0).random((200, 2))
    ends = [fd.Value(lambda x: x[0] + x[1], "all")]
    problem = fd.Problem(V, source=lambda x: x[0] - x[1], boundary=ends, final_time=np.inf)
    samples = fd.Samples(points, points.sum(axis=1), 1e-5)
    result = fd.reconstruct(
        problem, samples, potential=True, incompressible=True, walls="left,bottom"
    )
    assert error(result, lambda x: np.array([x[0], -x[1]])) < 0.02
    assert relative_miss(result, lambda x: (x[1] ** 2 - x[0] ** 2) / 2) < 0.02


def test_the_command_takes_a_potential(command, tmp_path):
    (tmp_path / "box.toml").write_text(
        '[domain]\ninterval = [0, 1]\n[equation]\nform = "conservative"\nfinal_time = "steady"'
    )
    x = np.linspace(0, 1, 50)
    np.savetxt("density.csv", np.c_[x, 7 * np.exp(-2 * x)], delimiter=",")
    assert (
        command(
            "reconstruct", "box.toml", "density.csv", "--potential", "--cells", 20, "--out", "out"
        )[0]
        == 0
    )
    table = np.genfromtxt("out/drift.csv", delimiter=",", names=True)
    assert distance(table["potential"], 2 * table["x"] - 1) < 1e-3


def test_what_a_potential_or_a_closed_box_cannot_do_is_refused():
    V, samples = square_space(3, comm=SELF), well_counts(6)
    for options, message in [
        ({"no_slip": "all"}, "no_slip would set two"),
        ({"walls": "all", "incompressible": True}, "is zero"),
        ({"method": "monotone"}, "potential needs the bayes method"),
    ]:
        with pytest.raises(fd.InputError, match=message):
            fd.reconstruct(closed_box(V), samples, potential=True, **options)
    with pytest.raises(fd.InputError, match="add up to 2, not to zero"):
        fd.reconstruct(closed_box(V, source=2), samples, potential=True)
    with pytest.raises(fd.InputError, match="nothing sets the total"):
        fd.simulate(closed_box(V), [0, 0])
