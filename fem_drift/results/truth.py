"""A result beside a known drift."""

import numpy as np

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.geometry import Sites
from fem_drift.discrete.parallel import total
from fem_drift.discrete.space import Space
from fem_drift.problem.coefficients import Field, Formula, vector_fields
from fem_drift.results.result import Result, details_of

_POINTS_PER_CELL = 200


def relative_error(result: Result, truth: Coefficient) -> float:
    """The L² error over the truth's norm, or the RMS error where the truth is zero."""
    space = details_of(result).drift_space
    if (outline := details_of(result).outline) is not None:
        return _error_of_outline(space, outline, *_fields(result, truth))
    exact = np.array([field(space.quadrature) for field in _fields(result, truth)])
    error, size = (
        float(total(space.layout.comm, space.load((each**2).sum(axis=0)).sum()))
        for each in (space.quadrature.values_of(result.drift) - exact, exact)
    )
    return (error / (size or space.volume)) ** 0.5


def _error_of_outline(space: Space, outline: Floats, truth: Field) -> float:
    """By the midpoint rule, since the quadrature points are too few to place a jump."""
    middles = (np.arange(_POINTS_PER_CELL)[:, None] + 0.5) / _POINTS_PER_CELL
    sites = Sites(space.mesh, space.cells[: space.owned_cells], middles)
    exact, widths = truth(sites), space.line.widths[space.line.locate(sites.x[0])[0]]
    sums = widths @ np.transpose([np.interp(sites.x[0], *outline[:2]) - exact, exact]) ** 2
    error, size = total(space.comm, sums / _POINTS_PER_CELL)
    return float(error / (size or space.volume)) ** 0.5


def truth_at_nodes(result: Result, truth: Coefficient) -> Floats:
    """A known drift at the nodes of V: (component, node)."""
    space = details_of(result).drift_space
    return np.array([space.layout.spread(field(space.nodes)) for field in _fields(result, truth)])


def _fields(result: Result, truth: Coefficient) -> list[Field]:
    """On a mesh of the time span, a formula's t is the coordinate."""
    details = details_of(result)
    if details.varies_in_time and isinstance(truth, list) and isinstance(truth[0], Formula):
        in_time = truth[0].along("t", details.space.lower)
        return vector_fields("truth", lambda x: in_time(x[0]), details.drift_space.mesh)
    return vector_fields("truth", truth, details.drift_space.mesh)
