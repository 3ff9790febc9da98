from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

from fem_drift.discrete.band_cholesky import BandCholesky


@pytest.mark.parametrize(("size", "width"), [(1, 0), (2, 0), (2, 1), (7, 5), (23, 4), (20, 4)])
def test_the_factor_agrees_with_dense_algebra(size, width):
    random = np.random.default_rng(0)
    root = np.triu(np.tril(random.standard_normal((size, size)), width)) + 4 * np.eye(size)
    matrix, loads = root.T @ root, random.standard_normal((size, 3))
    factor = BandCholesky(MPI.COMM_SELF, sparse.csr_array(matrix))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert matrix @ factor.solve(loads) == pytest.approx(loads)
    assert matrix @ factor.solve(loads[:, 0]) == pytest.approx(loads[:, 0])
    draws = factor.draw(40_000, random)
    assert matrix @ draws @ draws.T / 40_000 == pytest.approx(np.eye(size), abs=0.06)
