import gc
import weakref

import numpy as np
import pytest

import fem_drift as fd
from fem_drift.discrete.space import Space
from on_ranks import check_kept_results_share_their_communicators
from support import borehole, line, nodes


def test_kept_results_share_their_communicators():
    check_kept_results_share_their_communicators()


def test_a_mesh_that_has_moved_is_measured_anew():
    V = line(20)
    first = borehole(V, 0, 1)
    fd.simulate(first, 1)
    V.mesh.geometry.x[:] *= 2
    second = borehole(V, 0, 1)
    x, u = nodes(fd.simulate(second, 1))
    assert u == pytest.approx(np.expm1(x) / np.expm1(2), abs=1e-5)


def test_a_space_is_freed_with_its_last_user():
    space = weakref.ref(Space(V := line()))
    gc.collect()
    assert space() is None and Space(V) is Space(V)
