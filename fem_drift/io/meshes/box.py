"""Meshes of intervals and boxes, with vertices on the edges of layers."""

import itertools
import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from fem_drift import limits
from fem_drift._typing import Floats
from fem_drift.errors import InputError, require_choice, require_count
from fem_drift.forward.layers import jumps_of
from fem_drift.problem.coefficients import Formula

DEFAULT_CELLS = {1: 100, 2: 32, 3: 8}
_CELL_TYPES = {1: ("interval",), 2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}
_FEWEST_IN_A_LAYER = 3  # so that one cell of each layer touches neither of its edges
# Where lines that look for jumps cross the other axes: irregular, to miss a formula's own edges.
_PROBE_SHARES = (0.13, 0.31, 0.47, 0.53, 0.71, 0.89)
_SAME_EDGE = 1e-7  # of an axis: jumps closer than this are one jump, found twice


def create_box(
    comm: MPI.Comm, corners: Floats, cells: int, cell_type: str | None, layered: Sequence[Formula]
) -> mesh.Mesh:
    """Mesh a box with about ``cells`` cells a side, even between the jumps of ``layered``."""
    dimension = corners.shape[1]
    most = limits.INTERVAL_CELLS if dimension == 1 else int(limits.BOX_CELLS ** (1 / dimension))
    cells = require_count("cells", cells, most, least=2)
    cell_type = _CELL_TYPES[dimension][0] if cell_type is None else cell_type
    require_choice("cell_type", cell_type, _CELL_TYPES[dimension])
    ticks = [_ticks(_edges(corners, axis, layered), cells) for axis in range(dimension)]
    counts = [len(each) - 1 for each in ticks]
    if math.prod(counts) > most**dimension or min(np.diff(each).min() for each in ticks) <= 0:
        raise InputError(
            "the layers or cells are too thin to mesh. Use fewer, or shift the origin."
        )

    # On whole numbers first, so that each coordinate is an index into the ticks.
    span = np.array([[0] * dimension, counts], dtype=float)
    if dimension == 1:
        domain = mesh.create_interval(comm, counts[0], span.ravel())
    else:
        create = mesh.create_rectangle if dimension == 2 else mesh.create_box
        domain = create(comm, span, counts, getattr(mesh.CellType, cell_type))
    for x, each in zip(domain.geometry.x.T, ticks):
        x[:] = each[x.round().astype(int)]
    return domain


def _edges(corners: Floats, axis: int, layered: Sequence[Formula]) -> Floats:
    """Return the ends of an axis, and between them the jumps that parallel lines agree on."""
    start, stop = corners[:, axis]
    edges = [start, stop]
    shares = (0.5,) if corners.shape[1] == 1 else _PROBE_SHARES
    for formula in layered:
        if "xyz"[axis] in formula.variables:
            origins = corners[0] + np.outer(shares, corners[1] - corners[0])
            found = [jumps_of(formula.along("xyz"[axis], at), start, stop) for at in origins]
            positions, votes = np.unique(np.concatenate(found), return_counts=True)
            edges += list(positions[votes >= min(2, len(shares))])
    edges.sort()
    return np.array(edges)[np.diff(edges, prepend=-np.inf) > _SAME_EDGE * (stop - start)]


def _ticks(edges: Floats, cells: int) -> Floats:
    ends = np.round(cells * (edges - edges[0]) / (edges[-1] - edges[0])).astype(int)
    counts = np.maximum(np.diff(ends), min(cells, _FEWEST_IN_A_LAYER))
    layers = zip(itertools.pairwise(edges), counts)
    return np.concatenate(
        [*(np.linspace(*ends, n, endpoint=False) for ends, n in layers), edges[-1:]]
    )
