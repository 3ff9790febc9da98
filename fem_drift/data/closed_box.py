"""The steady state in a closed box, whose total only the data can set.

In the conservative form with total fluxes all round, the equations at the nodes add up to zero. So
one of them may give way to a value of u at its node, and to fit that value is to fit the total.
"""

import copy

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats
from fem_drift.data.observations import nodal_values
from fem_drift.data.samples import Samples, Source
from fem_drift.discrete.space import Space
from fem_drift.problem.boundary import NodalValue
from fem_drift.problem.definition import Definition, Part

#: So many samples are enough to find where the density is high.
_MOST_SEARCHED = 20_000


def with_fitted_total(problem: Definition, data: Samples | fem.Function) -> Definition:
    """Return a closed problem with a value to be fitted at one node, and any other as it is.

    The node is the vertex where the data peak. Where u is small, the total would be
    exponential in the drift.
    """
    if not problem.is_closed or not isinstance(data, Samples | fem.Function):
        return problem
    space = problem.space
    if isinstance(data, Samples):
        x, values, _ = Source(data, space.comm, space.dimension).subset(_MOST_SEARCHED)
    else:
        x, values = space.layout.points, nodal_values(space, data)
    peak = _first_of_largest(space, x, np.abs(values))[1]
    # A vertex is a node of every degree. Each cell lists the unknowns at its vertices first.
    corners = space.V.dofmap.list[:, : space.linear.V.dofmap.list.shape[1]]
    vertices = np.unique(corners[corners < space.nodes.count])
    x = space.nodes.x[: space.dimension, vertices].T
    rank, _, nearest = _first_of_largest(space, x, -np.linalg.norm(x - peak, axis=1))
    dofs = vertices[[nearest] if rank == space.comm.rank else []]
    condition, other = NodalValue(space, "fit", dofs), copy.copy(problem)
    other.parts = [*problem.parts, Part(condition, dofs[:0], [])]
    other.fits_total = True
    return other


def _first_of_largest(space: Space, x: Floats, values: Floats) -> tuple[int, Floats, int]:
    """Return the rank, the position and the index of the largest of all ranks' values."""
    own = [(np.inf, [0.0] * space.dimension, space.comm.rank, 0)]
    for k in np.flatnonzero(values == values.max(initial=-np.inf)).tolist():
        own.append((-values[k], x[k].tolist(), space.comm.rank, k))
    _, point, rank, index = min(space.comm.allgather(min(own)))
    return rank, np.array(point), index
