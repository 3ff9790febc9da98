from petsc4py import PETSc

import numpy as np
import pytest
from dolfinx import fem, mesh

import fem_drift as fd
from support import SELF, nodes

tells_unread_options = pytest.mark.skipif(
    not hasattr(PETSc.Options, "used"), reason="this petsc4py cannot tell"
)


@pytest.fixture(scope="module")
def miss():
    """The largest error of a solve whose solution is u = x − t/2."""
    V = fem.functionspace(mesh.create_unit_square(SELF, 8, 8), ("Lagrange", 2))
    boundary = [fd.Gradient([1, 0], "all")]
    problem = fd.Problem(V, initial=lambda x: x[0], boundary=boundary, final_time=1.0)

    def solve(**options):
        x, u = nodes(fd.simulate(problem, [0.5, 0.3], steps=10, petsc_options=options))
        return np.abs(u - x[:, 0] + 0.5).max()

    return solve


@pytest.mark.parametrize("pc", ["gamg", "ilu"])
@pytest.mark.parametrize("method", ["gmres", "fgmres", "lgmres", "bcgs", "bicg", "tfqmr", "gcr"])
def test_other_krylov_methods_give_the_solution(miss, method, pc):
    assert miss(ksp_type=method, pc_type=pc) < 1e-7


def test_a_method_that_stops_early_is_caught(miss):
    with pytest.raises(fd.InputError, match="does not satisfy"):
        miss(ksp_type="richardson", pc_type="sor", ksp_norm_type="none", ksp_max_it=3)


def test_asking_petsc_to_raise_gives_the_usual_error(miss):
    with pytest.raises(fd.InputError, match="DIVERGED_"):
        miss(pc_type="none", ksp_max_it=2, ksp_error_if_not_converged=True)


@tells_unread_options
@pytest.mark.parametrize("key", ["pc_tpye", "ksp_gmres_restrat", "mg_levels_pc_tpye", "pc type"])
def test_a_misspelt_option_is_refused(miss, key):
    with pytest.raises(fd.InputError, match=key):
        miss(pc_type="gamg", **{key: 1})


@tells_unread_options
def test_an_option_for_another_solver_draws_a_notice(miss, caplog):
    assert miss(pc_gamg_threshold=0.1) < 1e-7
    assert "'pc_gamg_threshold' has no effect" in caplog.text


def test_options_of_inner_solvers_are_accepted(miss, caplog):
    assert miss(pc_type="bjacobi", sub_pc_type="lu") < 1e-7
    assert miss(pc_type="gamg", mg_levels_pc_sor_omega=0.9, mg_coarse_sub_pc_type="lu") < 1e-7
    assert "no effect" not in caplog.text
