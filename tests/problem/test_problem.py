import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fem_drift as fd
from fem_drift import _compat
from support import SELF, borehole, line, nodes


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"diffusivity": 0}, "diffusivity must be positive"),
        ({"diffusivity": lambda x: x[0] - 0.5}, "diffusivity must be positive"),
        ({"reaction": np.nan}, "reaction is not finite"),
        ({"source": "x"}, "source must be a real number"),
        ({"source": 1j}, "source must be a real number"),
        ({"initial": None}, "needs initial"),
        ({"final_time": -1}, "final_time"),
        ({"final_time": np.inf}, "no unique solution"),
        ({"boundary": [fd.Value(0, "lft")]}, "Did you mean 'left'"),
        ({"boundary": [fd.Value(0, "top")]}, "unknown boundary"),
        ({"boundary": [fd.Value(0, "left"), fd.Flux(0, "left")]}, "overlaps"),
        ({"boundary": [fd.Value(0, lambda x: x[0] > 2)]}, "covers no facet"),
        ({"boundary": [fd.Flux("fit", "left")]}, "only a value"),
    ],
)
def test_unsound_problems_are_refused(change, words):
    with pytest.raises(fd.InputError, match=words):
        fd.Problem(line(), **{"initial": 0, "final_time": 1.0} | change)


def test_a_constant_in_the_forcing_must_be_declared():
    V = line()
    t = fem.Constant(V.mesh, 3.0)
    with pytest.raises(fd.InputError, match="time=t"):
        fd.Problem(V, source=2 * t, initial=0, final_time=1.0)
    for time, expected in (t, 1), (None, 6):
        problem = fd.Problem(V, source=2 * t, initial=0, time=time, final_time=1.0)
        assert nodes(fd.simulate(problem, 0))[1] == pytest.approx(expected)


@pytest.mark.parametrize("element", [("Lagrange", 3), ("DG", 1), ("Lagrange", 1, (2,))])
def test_other_elements_are_refused(element):
    V = fem.functionspace(mesh.create_unit_square(SELF, 2, 2), element)
    with pytest.raises(fd.InputError, match="degree 1 or 2"):
        fd.Problem(V, initial=0, final_time=1.0)


def test_a_coefficient_on_another_mesh_is_refused():
    with pytest.raises(fd.InputError, match="another mesh"):
        borehole(line(), 0, 1, source=ufl.SpatialCoordinate(line().mesh)[0])


def test_names_locators_and_facets_mean_the_same():
    V = line()
    right = mesh.locate_entities_boundary(V.mesh, 0, lambda x: x[0] > 0.5)
    for on in ("right", "all", right, lambda x: np.isclose(x[0], 1)):
        problem = fd.Problem(
            V, boundary=[fd.Gradient(2, on), fd.Value(1, "left")], final_time=np.inf
        )
        x, u = nodes(fd.simulate(problem, 0))
        assert u == pytest.approx(1 + 2 * x)


def test_a_complex_build_is_refused(monkeypatch):
    monkeypatch.setattr(_compat.PETSc, "ScalarType", np.complex128)
    with pytest.raises(fd.InputError, match="real"):
        borehole(line())
