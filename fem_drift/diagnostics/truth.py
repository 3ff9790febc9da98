"""A result beside a known drift."""

import numpy as np

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.parallel import total
from fem_drift.problem.coefficients import vector_fields
from fem_drift.result import Result, details_of


def relative_error(result: Result, truth: Coefficient) -> float:
    """The L² error over the truth's norm, or the RMS error where the truth is zero."""
    space = details_of(result).space
    exact = np.array([f(space.quadrature) for f in vector_fields("truth", truth, space.mesh)])
    error, size = (
        float(total(space.layout.comm, space.load((each**2).sum(axis=0)).sum()))
        for each in (space.quadrature.values_of(result.drift) - exact, exact)
    )
    return (error / (size or space.volume)) ** 0.5


def truth_at_nodes(result: Result, truth: Coefficient) -> Floats:
    """A known drift at the nodes of V: (component, node)."""
    space = details_of(result).space
    nodes, fields = space.nodes, vector_fields("truth", truth, space.mesh)
    return np.array([space.layout.spread(field(nodes)) for field in fields])
