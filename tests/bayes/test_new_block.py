"""The manual's recipe for a new kind of unknown, run as it stands."""

import re

import numpy as np
import pytest

from beds import DEPTHS, fit, grid, holds, noise, periodic
from fem_drift.bayes.parameters import block
from support import ROOT


def test_one_file_gives_each_sensor_a_gain():
    (source,) = re.findall(
        r'```python title="gains.py"\n(.*?)```', (ROOT / "docs/engine.md").read_text(), re.S
    )
    x, t = grid()
    gains, before = np.array([1, 1.01, 0.985, 1]), list(block.KINDS)
    try:
        exec(source, {"__name__": "gains"})
        result = fit(x, t, np.tile(gains, len(t) // 4) * periodic(0.2, x, t) + noise(len(x)))
    finally:
        block.KINDS[:] = before
    found = np.array([result.unknowns[f"gain at {depth:g}"]["value"] for depth in DEPTHS])
    assert found / found[0] == pytest.approx(gains, abs=0.003)  # only their ratios can show
    assert holds(result.mean_drift, 0.2, 0.01) and result.misfit_rms < 0.021
