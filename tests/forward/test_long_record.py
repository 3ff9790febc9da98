"""Many states under a drift that changes in time, against a manufactured solution."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_drift as fd
from fem_drift.forward.solver import Forward
from support import line, nodes


@pytest.mark.parametrize("start", ["stated", "steady"])
def test_a_long_record_needs_no_step_on_the_whole_mesh(start, monkeypatch):
    V = line(60)
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    u, q = 2 + ufl.cos(3 * t) * ufl.sin(2 * x + 1), (1 + 4 * ufl.sin(2 * t)) * (1 + x)
    u_t = -3 * ufl.sin(3 * t) * ufl.sin(2 * x + 1)
    problem = fd.Problem(
        V,
        capacity=0.7,
        source=0.7 * u_t - u.dx(0).dx(0) + q * u.dx(0),
        initial=u if start == "stated" else start,
        boundary=[fd.Value(u, "left"), fd.Gradient(u.dx(0), "right")],
        time=t,
    )
    monkeypatch.delattr(Forward, "solve")
    times = np.r_[0, np.random.default_rng(0).uniform(0, 3, 250)]
    for time, state in zip(times[::25], fd.simulate(problem, q, times=times)[::25]):
        at, values = nodes(state)
        assert values == pytest.approx(2 + np.cos(3 * time) * np.sin(2 * at + 1), abs=2e-5)
