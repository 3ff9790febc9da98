"""The classical methods against Stallman's closed form, and against the papers' own equations."""

import numpy as np
import pytest

from fem_drift import classical

D, THETA = 0.031, 0.69
BED = classical.Bed(D, THETA)
DEPTHS, TIMES, NOONS = np.array([0, 0.06, 0.15]), np.arange(5 * 48) / 48, np.arange(5) + 0.5


def stallman(q, diffusivity=D, depths=DEPTHS, times=TIMES):
    """A daily wave with an overtone, as Stallman wrote it in real numbers, on a warming trend."""
    u, half = 12 + 0.3 * times[:, None] - 9 * depths, q / (2 * diffusivity)
    for cycles, amplitude in (1, 3), (2, 0.8):
        root = np.sqrt((np.pi * cycles * THETA / diffusivity) ** 2 + half**4 / 4)
        a, b = np.sqrt(root + half**2 / 2) - half, np.sqrt(root - half**2 / 2)
        u = u + amplitude * np.exp(-a * depths) * np.sin(
            2 * np.pi * cycles * times[:, None] - b * depths
        )
    return u


def estimate(table, depths=DEPTHS, times=TIMES, bed=BED):
    return classical.estimate(depths, times[:, None], table, NOONS, bed)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("q", [-0.8, -0.1, 0.05, 0.4, 3])
def test_every_method_is_exact_for_a_steady_flux(q, sense):
    pairs = estimate(stallman(q), sense * DEPTHS)
    assert len(pairs) == 2
    for each in pairs.values():
        assert np.array(each[:3]) == pytest.approx(sense * q, rel=1e-4)
        assert each.diffusivity == pytest.approx(D / THETA) and not any(each.reason)


def test_dispersion_and_a_lag_of_more_than_half_a_day():
    depths = np.array([0, 0.6])
    table = stallman(0.3, D + 0.02 * 0.3, depths)
    (found,) = estimate(table, depths, bed=BED._replace(dispersivity=0.02)).values()
    assert np.array(found[:3]) == pytest.approx(0.3, rel=1e-4)


def test_with_a_wrong_conductivity_each_still_solves_its_own_equation():
    wave, kappa = 2 * np.pi, D / THETA
    (found,) = estimate(stallman(0.5, 0.9 * D)[:, :2], DEPTHS[:2]).values()
    near, far = (classical.daily_waves(TIMES, u, NOONS) for u in stallman(0.5, 0.9 * D).T[:2])
    log_ratio, lag, dz = np.log(abs(far / near)), np.angle(near / far) / wave, DEPTHS[1]
    v = found.amplitude / THETA  # Hatch's two equations for the thermal front's velocity
    alpha = np.sqrt(v**4 + (4 * wave * kappa) ** 2)
    assert v == pytest.approx(2 * kappa / dz * log_ratio + np.sqrt((alpha + v**2) / 2), rel=1e-5)
    v = found.phase / THETA
    alpha = np.sqrt(v**4 + (4 * wave * kappa) ** 2)
    assert v**2 == pytest.approx(alpha - 2 * (lag * 2 * wave * kappa / dz) ** 2, rel=1e-4)
    assert found.combined == pytest.approx(0.5) and found.diffusivity == pytest.approx(0.9 * kappa)


def test_a_method_without_an_answer_says_why():
    noise = 0.02 * np.random.default_rng(0).standard_normal(len(TIMES))
    for deepest, reason, missing in (
        (11.3 + 0 * noise, classical.NO_WAVE, 3),
        (11.3 + noise, classical.NO_WAVE, 3),
        (stallman(0.1)[:, 1] * 1.1, classical.NOT_DAMPED, 3),
        (np.roll(stallman(0.1)[:, 1] - 0.3 * TIMES, -1) / 2, classical.NOT_LATE, 2),
        (stallman(0.0, D / 2)[:, 2], classical.TOO_LATE, 1),
    ):
        found = estimate(np.column_stack([stallman(0.1)[:, :2], deepest]))[0.06, 0.15]
        assert found.reason[2] == reason and np.isnan(found[:3])[:, 2].sum() == missing
    kept = np.abs(TIMES - 2.5) > 0.2
    found = estimate(stallman(0.1)[kept], times=TIMES[kept])[0, 0.06]
    assert found.reason.tolist() == ["", "", classical.GAP, "", ""]
    assert np.delete(found.amplitude, 2) == pytest.approx(0.1, rel=1e-4)
