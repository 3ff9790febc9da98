import numpy as np
import pytest
from dolfinx import fem, mesh

import fem_drift as fd
from support import SELF


@pytest.mark.parametrize("method", ["monotone", "bayes"])
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_submesh_serves_as_any_mesh(dimension, method, tmp_path):
    """With u = x at first and ∇u held, each experiment's state is x − q t."""
    whole = mesh.create_unit_interval(SELF, 20)
    if dimension == 2:
        whole = mesh.create_unit_square(SELF, 8, 4)
    cells = mesh.locate_entities(whole, dimension, lambda x: x[0] > 0.5 - 1e-9)
    V = fem.functionspace(mesh.create_submesh(whole, dimension, cells)[0], ("Lagrange", 2))
    drift, random = [0.5, 0.3][:dimension], np.random.default_rng(0)
    points = random.uniform([0.5, 0][:dimension], 1, (400, dimension))
    problems, data = [], []
    for k, slope in enumerate(np.eye(dimension)):
        known = {"initial": lambda x, k=k: x[k], "boundary": [fd.Gradient(slope, "all")]}
        problems.append(fd.Problem(V, **known, final_time=0.5))
        data.append(fd.Samples(points, points[:, k] - drift[k] / 2 + random.normal(0, 1e-6, 400)))
    exact = V.tabulate_dof_coordinates()[:, 0] - 0.25
    assert fd.simulate(problems[0], drift).x.array == pytest.approx(exact, abs=1e-6)
    result = fd.reconstruct(problems, data, method=method, steps=5)
    fd.write_result(result, tmp_path)
    table = np.loadtxt(tmp_path / "drift.csv", delimiter=",", skiprows=1)
    assert table[:, 0].min() == pytest.approx(0.5)
    assert table[:, dimension : 2 * dimension] - drift == pytest.approx(0, abs=0.02)
