"""Data files from a simulated profile, written in blocks so that their size costs no memory."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.locate import evaluate
from fem_drift.discrete.space import Space
from fem_drift.io.csv_output import csv_lines

_BLOCK = 1 << 18
_LINE_SAMPLES = 1001


def write_samples(
    path: Path,
    space: Space,
    profile: fem.Function,
    count: int | None,
    noise: float,
    seed: list[int],
) -> None:
    """Write even samples where the domain and their number allow, and random ones otherwise.

    Args:
        count: By default 1001 on an interval, and else the vertices of the mesh.
    """
    placing, disturbing = np.random.default_rng(seed).spawn(2)
    if count is None and space.dimension > 1:
        vertices = parallel.joined(space.comm, space.linear.points)
        count, blocks = len(vertices), iter([vertices[np.lexsort(vertices.T[::-1])]])
    else:
        count = count or _LINE_SAMPLES
        blocks = _positions(space, count, placing)
    is_root, is_array = space.comm.rank == 0, path.suffix.lower() == ".npy"
    with contextlib.ExitStack() as files:
        with parallel.collectively(space.comm):
            file = files.enter_context(path.open("wb")) if is_root else None
            if file and is_array:
                header = {
                    "descr": "<f8",
                    "fortran_order": False,
                    "shape": (count, space.dimension + 1),
                }
                np.lib.format.write_array_header_1_0(file, header)
            elif file:
                file.write(",".join([*"xyz"[: space.dimension], "u\n"]).encode())
        while count > 0:
            x = next(blocks)
            values = evaluate(space, [profile], x, slack=0)
            rows = np.hstack([x, values])[~np.isnan(values[:, 0])][:count]
            rows[:, -1] += noise * disturbing.standard_normal(len(rows))
            count -= len(rows)
            with parallel.collectively(space.comm):
                if file:
                    file.write(
                        rows.astype("<f8").tobytes() if is_array else csv_lines(rows).encode()
                    )
                    file.flush()


def _positions(space: Space, count: int, random: np.random.Generator) -> Iterator[Floats]:
    """Yield points of the bounding box. Random ones never end, since some may miss the mesh."""
    side, span = round(count ** (1 / space.dimension)), space.upper - space.lower
    is_box = abs(space.volume / span.prod() - 1) < 1e-6
    if space.dimension == 1 or (is_box and side**space.dimension == count):
        for start in range(0, count, _BLOCK):
            numbers = np.arange(start, min(start + _BLOCK, count))
            shares = np.transpose(np.unravel_index(numbers, [side] * space.dimension)) / (side - 1)
            yield (1 - shares) * space.lower + shares * space.upper
    while True:
        yield space.lower + span * random.random((min(count, _BLOCK), space.dimension))
