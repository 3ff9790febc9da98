import copy
import pickle

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from support import SELF, borehole, drift, line, noisy, steady_profile


@pytest.fixture(scope="module")
def on_line():
    return fd.reconstruct(borehole(line()), noisy(steady_profile(drift), 201, 0))


@pytest.fixture(scope="module")
def on_plane():
    """For q = (1 + y, x) and c = 1, each profile u = xₖ is steady with the source qₖ + xₖ."""
    V = fem.functionspace(mesh.create_unit_square(SELF, 4, 4), ("Lagrange", 2))
    problems, data = [], [fem.Function(V), fem.Function(V)]
    for k, source in enumerate([lambda x: 1 + x[1] + x[0], lambda x: x[0] + x[1]]):
        data[k].interpolate(lambda x, k=k: x[k])
        boundary = [fd.Gradient(np.eye(2)[k], "all")]
        problems.append(
            fd.Problem(V, reaction=1, source=source, boundary=boundary, final_time=np.inf)
        )
    return fd.reconstruct(problems, data)


def test_the_drift_at_positions_on_an_interval(on_line):
    x = np.array([0, 0.123, 1])
    assert on_line.at(x) == pytest.approx(drift(x), abs=0.01)
    assert on_line.at(x[:, None]).shape == (3, 1) and on_line.at([]).shape == (0,)
    assert float(on_line.at(0.5)) == pytest.approx(drift(0.5), abs=1e-3)
    assert np.isnan(on_line.at([-0.01, 1e300])).all()


def test_the_drift_at_points_of_a_plane(on_plane):
    assert on_plane.at([0.3, 0.9]) == pytest.approx([1.9, 0.3])
    inside, outside = on_plane.at([[1, 0], [2, 0.5]])
    assert inside == pytest.approx([1, 1]) and np.isnan(outside).all()
    assert on_plane.at(np.empty((0, 2))).shape == (0, 2)


@pytest.mark.parametrize("points", ["left", [[0.5, 0, 0]], [np.nan, 0.5], None])
def test_unsound_points_are_refused(on_line, on_plane, points):
    for result in (on_line, on_plane):
        with pytest.raises(fd.InputError, match="points must"):
            result.at(points)


def test_the_table_survives_pickling(on_line, on_plane):
    table = pickle.loads(pickle.dumps(on_line.table()))
    assert list(table) == ["x", "drift"]
    assert table["drift"] == pytest.approx(drift(table["x"]), abs=0.01)
    table = on_plane.table()
    assert list(table) == ["x", "y", "drift_x", "drift_y"]
    assert table["drift_x"] == pytest.approx(1 + table["y"])


def test_calling_and_pickling_point_to_the_arrays(on_line):
    with pytest.raises(TypeError, match=r"result\.at"):
        on_line.drift(0.5)
    with pytest.raises(TypeError, match=r"result\.table"):
        pickle.dumps(on_line)
    assert copy.copy(on_line).drift is on_line.drift


def test_the_drift_is_still_a_function(on_plane):
    form = fem.form(on_plane.drift("+")[0] * ufl.dS)
    assert fem.assemble_scalar(form) == pytest.approx(1.5 * (6 + 4 * np.sqrt(2)))
    other = on_plane.drift.copy()
    other.interpolate(on_plane.drift)
    assert other.x.array == pytest.approx(on_plane.drift.x.array)


def test_a_notebook_can_show_the_figure(on_line):
    assert fd.plot(on_line)._repr_png_().startswith(b"\x89PNG")
