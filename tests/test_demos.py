import re

import pytest

from support import ROOT, run

#: For each demo, a pattern for the numbers that it prints, and the range of each in turn.
EXPECTED = {
    "band": (r"error (\S+)", [(0, 0.15), (0, 0.06), (0, 0.1), (0, 0.25), (0, 0.22), (0, 0.17)]),
    "borehole": (
        r"error (\S+),|surface (\S+)|to (\S+)",
        [(0, 0.15), (0, 0.06), (0.2, 0.3), (0.3, 0.4)],
    ),
    "convergence": (r"order (\S+)", [(0.9, 1.1), (1.4, 1.7), (1.9, 2.2)]),
    "film": (r"error (\S+),|covers (\d+)|(\d+) warnings", [(0, 0.06), (85, 100), (0, 0)]),
    "hole": (r"error (\S+),|(\d+) warnings", [(0, 0.02), (0, 0)]),
    "optimiser": (r"error (\S+),", [(0, 0.12)]),
    "pipe": (r"error (\S+),|(\d+) warnings", [(0, 0.02), (0, 0)]),
    "potential": (r"error (\S+),|(\d+) warnings", [(0, 0.05), (0, 0)]),
    "own_mesh": (r"error (\S+),|(\d+) warnings", [(0, 5e-3), (0, 0)]),
    "paper": (r"error (\S+)|(\d+) without", [(0, 3e-4)] * 4 + [(0, 0.22), (2, 100)] * 4),
    "cylinder": (r"error (\S+),|(\d+) warnings", [(0, 0.05), (0, 0)]),
    "tracer": (r"(?:velocity|dispersivity) (\S+)", [(2.47, 2.53), (0.54, 0.66)] * 2),
    "streambed": (
        r"error (\S+),|covers (\d+)|conductivity (\d\S+)|offset is (\S+)",
        [(0, 0.04), (88, 100), (0, 0.04), (88, 100), (1.47, 1.53)]
        + [(offset - 0.015, offset + 0.015) for offset in (0.04, -0.06, 0.08, -0.05)],
    ),
}


#: These run on two ranks. The others would only repeat the checks of on_ranks.py, slowly.
PARALLEL = ("demo_borehole", "demo_hole", "demo_own_mesh")


@pytest.mark.parametrize("demo", sorted((ROOT / "demos").glob("demo_*.py")), ids=lambda p: p.stem)
def test_a_demo_finds_its_drift_and_draws_it(demo, tmp_path):
    done = run(demo, tmp_path, ranks=2 if demo.stem in PARALLEL else 1)
    assert done.returncode == 0, done.stderr
    pattern, ranges = EXPECTED[demo.stem.removeprefix("demo_")]
    numbers = [float(match[match.lastindex]) for match in re.finditer(pattern, done.stdout)]
    for number, (least, most) in zip(numbers, ranges, strict=True):
        assert least <= number <= most, done.stdout
    figures = re.findall(r"Figure: (.*)", done.stdout)
    assert figures and sorted(figures) == sorted(map(str, tmp_path.glob("*.png")))
