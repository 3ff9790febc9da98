"""Flows from films, against waves that a rigid motion carries and diffusion damps."""

import json

import nibabel
import numpy as np
import pytest

import fem_drift as fd
from fem_drift.bayes.inference.krylov import RecycledKrylov
from fem_drift.bayes.inference.setup import inverse_problem
from fem_drift.bayes.parameters.splines import SplineGrid
from fem_drift.bayes.settings import BayesSettings
from fem_drift.data.frames import as_frames
from fem_drift.forward import adjoint
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.problem.flow import Constraints
from fem_drift.problem.statement import definition_of
from filmed import OPEN, D, centres, stated, waves
from support import SELF, distance, kinds


def linearised(folder, shape, options, text=OPEN):
    film = fd.Film(waves(centres(*shape), [0, 1]), 1)
    definition, frames = as_frames(definition_of(stated(folder, film, text)), film, None)
    plain = {"callback": None, "guess": None, "scheme": None, "petsc_options": options, "steps": 3}
    own = {"prior": "smooth", "varies": "x", "robust": False, "constraints": Constraints(True)}
    settings = BayesSettings(tolerance=0, max_iterations=0, **plain, **own)
    problem = inverse_problem([DiscreteModel(definition)], [frames], settings)
    theta, step = 0.1 * np.random.default_rng(1).standard_normal((2, problem.parameters.size))
    point = problem.linearise(theta)
    products, residual = point.films[0].products, point.residuals[0]
    change = products.times(step)
    assert products.transposed(residual) @ step == pytest.approx(residual @ change, rel=1e-9)
    return problem, theta, step, residual, change


@pytest.mark.parametrize(("shape", "tape"), [((9, 8), 10**6), ((9, 8), 1), ((5, 4, 4), 10**6)])
def test_the_products_pass_a_taylor_test_and_an_adjoint_test(tmp_path, monkeypatch, shape, tape):
    monkeypatch.setattr(adjoint, "STAGE_VALUES", tape)
    problem, theta, step, residual, change = linearised(tmp_path, shape, {"pc_type": "lu"})
    left = [
        np.linalg.norm(residual - h * change - problem.residuals(theta + h * step)[0])
        for h in (0.01, 0.001)
    ]
    assert left[0] / left[1] == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize(
    ("shape", "diffusivity", "are_used"),
    [((24, 20), 0.1, True), ((8, 7, 6), 0.1, True), ((40, 40), 1e4, False)],
)
def test_sweeps_agree_with_a_factorisation_or_give_way(tmp_path, shape, diffusivity, are_used):
    text = OPEN.replace("value = 0.1, sigma = 0.1", f"value = {diffusivity}, sigma = {diffusivity}")
    problem, theta, _, residual, change = linearised(tmp_path, shape, None, text)
    exact_residual, exact_change = linearised(tmp_path, shape, {"pc_type": "lu"}, text)[3:]
    assert distance(residual, exact_residual) < 1e-5 and distance(change, exact_change) < 3e-3
    solver = problem.forwards[0].taped(problem.states(theta)[0].history.equation)[1]._stepper.solver
    assert (solver.sweeps is not None) == are_used


def test_a_rotation_comes_from_oblique_scans_with_a_mask_and_dead_pixels(tmp_path):
    affine, times = np.eye(4), [0, 1, 2.5, 4]
    affine[:2, :2] = np.array([[0.8, 0.6], [0.6, -0.8]]) * [1, 0.8]  # mirrored, too
    affine[:2, 3] = -affine[:2, :2] @ [11, 13]
    points = (centres(23, 27) - 0.5) @ affine[:2, :2].T + affine[:2, 3]
    scans, mask = waves(points, times, [[0, -0.1], [0.1, 0]]), np.linalg.norm(points, axis=-1) < 10
    scans[:, 5, 12] = scans[2, 8:11, 9:12] = np.nan
    for name, values in ("scans", np.moveaxis(scans, 0, -1)[:, :, None]), ("mask", 1.0 * mask):
        nibabel.save(nibabel.Nifti1Image(values, affine), tmp_path / f"{name}.nii")
    (tmp_path / "scans.toml").write_text(f'[domain]\nmask = "mask.nii"\n{OPEN}')
    film = fd.read_samples(tmp_path / "scans.nii", frames=times)
    problem = fd.read_problem(tmp_path / "scans.toml", film=film, comm=SELF)
    result = fd.reconstruct(problem, film, incompressible=True)
    fd.write_result(result, tmp_path / "out")

    images = [nibabel.load(tmp_path / f"out/{name}.nii.gz") for name in ("drift", "upper")]
    drift, upper = (each.get_fdata()[:, :, 0, 0] for each in images)
    truth = 0.1 * points[mask][:, ::-1] * [-1, 1]
    assert np.allclose(images[0].affine, affine) and np.isnan(drift[~mask]).all()
    assert distance(drift[mask], truth) < 0.02
    assert np.mean(np.abs(drift[mask] - truth) < (upper - drift)[mask]) > 0.8
    assert result.unknowns["D"]["value"] == pytest.approx(D, rel=0.1)
    left_out = json.loads((tmp_path / "out/report.json").read_text())["experiments"][0]["left_out"]
    assert left_out["frame"] == 4 and left_out["error"] < left_out["error_without_flow"] / 4
    spread = np.std([draw.at([3.0, 2.0]) for draw in result.draws(50, seed=0)], axis=0)
    half_width = (upper - drift)[np.linalg.norm(points - [3, 2], axis=-1) < 1].mean(axis=0)
    assert 1.96 * spread == pytest.approx(half_width, rel=0.4)


def test_a_film_of_unrelated_frames_is_told_to_be_too_far_apart(tmp_path):
    film = fd.Film([waves(centres(20, 20) + 100 * k, [0])[0] for k in range(3)], 1)
    problem = stated(tmp_path, film, f'[equation]\ndiffusivity = {D}\ninitial = "data"')
    result = fd.reconstruct(problem, film, incompressible=True, walls="all", max_iterations=8)
    assert result.warnings[0].startswith("Frames too far apart"), kinds(result)


@pytest.mark.parametrize("option", [{"along": [1, 0]}, {"totals": "day"}, {"method": "monotone"}])
def test_what_a_film_cannot_do_is_refused(tmp_path, option):
    film = fd.Film(waves(centres(6, 6), [0, 1]), 1)
    with pytest.raises(fd.InputError, match="film"):
        fd.reconstruct(stated(tmp_path, film), film, **option)


def test_the_sums_over_a_grid_are_those_of_the_splines_at_its_points():
    ticks = np.linspace(0, 3, 5), np.linspace(0, 4, 6)
    points = np.reshape(np.meshgrid(*ticks, indexing="ij"), (2, -1)).T
    grid, weights = SplineGrid(points, (3, 4), 0), np.random.default_rng(0).random(30)
    expected = (grid.rows(points, [1]).toarray().T * weights) @ grid.rows(points, [0]).toarray()
    (left, right), sums = grid.pairs(), grid.gram(ticks, weights, [1], [0])
    assert sums[right >= 0] == pytest.approx(expected[left, right][right >= 0])


def test_recycled_directions_solve_another_system_without_further_products():
    random, calls = np.random.default_rng(0), []
    root, load = random.standard_normal((8, 8)), random.standard_normal(8)
    krylov = RecycledKrylov(lambda x: calls.append(x) or root @ root.T @ x, 8)
    for weight in 1, 5:
        solution = krylov.solve(weight * np.eye(8), load, np.copy, 1e-20)[0]
        assert solution == pytest.approx(np.linalg.solve(root @ root.T + weight * np.eye(8), load))
    assert len(calls) == 8
