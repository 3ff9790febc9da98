"""A few vectors that hold the whole history of a state on an interval.

They span the responses of (s M + A + C(q))⁻¹ to every input, at shifts s from the slowest decay to
the time step: a rational Krylov space (Ruhe). With the adjoint responses of the sensors in it too,
the sensitivities at the sensors are as accurate as the states.
"""

from collections.abc import Sequence

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.algebra import Operator, Solver
from fem_drift.discrete.solver_options import Options, chosen_options
from fem_drift.forward.assembly import DiscreteModel

#: Two solves at each of shifts this far apart interpolate the resolvent to about 1e-6.
_SHIFT_RATIO = 4.0
#: Directions that hold less than this share of any response are dropped.
_NEGLIGIBLE = 1e-5
#: Vectors that must be held to rounding, and not just to that share, weigh this much more.
_EMPHASIS = 1e4
#: A basis serves drifts within this Péclet number of those that it was built for.
MARGIN = 10.0


def peclet_samples(least: float, most: float) -> Floats:
    """Drifts for a basis that is to serve a range; closer near zero, where responses vary most."""
    low, high = np.arcsinh([least / MARGIN - 1, most / MARGIN + 1])
    return MARGIN * np.sinh(np.linspace(low, high, 3))


def krylov_basis(
    model: DiscreteModel,
    convections: Sequence[Floats],
    *,
    loads: Floats,
    values: Floats,
    starts: Floats,
    extra: Floats,
    sensors: Floats,
    step: float,
    options: Options | None,
) -> Floats:
    """Orthonormal rows that are zero where the boundary fixes u.

    Args:
        convections: The entries of C(q) for drifts around those to be solved for.
        loads, values, starts: Rows that span the loads, the boundary values and the first state.
        extra: Further rows that the basis must hold, though not their histories.
        sensors: Rows that read a state.
    """
    layout, free = model.space.layout, ~model.fixed
    inertia = Operator(layout.comm, layout.matrix(model.inertia))
    slowest = model.typical_diffusivity / (model.space.length * model.inertia.sum())
    count = max(int(np.log(_SHIFT_RATIO / (step * slowest)) / np.log(_SHIFT_RATIO)), 0) + 2
    sides = np.vstack([loads * free, values, (inertia @ starts) * free])
    responses = []
    for convection in convections:
        for shift in slowest * _SHIFT_RATIO ** np.arange(count):
            entries = shift * model.inertia + model.operator + convection
            pivots = entries[layout.diagonal] * model.fixed
            entries = entries * free[layout.rows]
            entries[layout.diagonal] += pivots
            matrix = layout.matrix(entries)
            systems = [(matrix, np.where(model.fixed, pivots * sides, sides))]
            systems += [(matrix.T.tocsr(), sensors * free)] * bool(len(sensors))
            for rows, right_sides in systems:
                solver = Solver.of(layout.comm, rows, chosen_options(layout, options))
                responses.append(first := solver.solve(right_sides) * free)
                responses.append(solver.solve((inertia @ first) * free) * free)

    exact = np.vstack([np.ones(layout.size), starts, extra]) * free
    rows = np.vstack([_EMPHASIS * _normalised(exact), _normalised(np.vstack(responses))])
    sizes, vectors = np.linalg.svd(np.linalg.qr(rows, mode="r"), full_matrices=False)[1:]
    return vectors[sizes > _NEGLIGIBLE] * free


def _normalised(rows: Floats) -> Floats:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + np.finfo(float).tiny)
