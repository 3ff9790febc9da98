"""Which parts of the paper's Assumption 1 hold, with the drift found standing for the true one.

They suffice for its theorem but are not needed: its own examples break (e) and (f).
"""

from collections.abc import Sequence

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.parallel import anywhere
from fem_drift.forward.assembly import DiscreteModel

#: A drift that covers this share of its range between two nodes has a jump.
_JUMP = 0.2
#: Relative differences below this are rounding errors.
_ROUNDING = 1e-12

NAMES = (
    "paper_model",
    "a_smooth_drift",
    "b_reaction_exceeds_drift",
    "c_left_gradient_positive",
    "d_right_gradient_positive_and_rising",
    "e_initial_rising",
    "f_source_large_and_rising",
)


def check(models: Sequence[DiscreteModel], drift: Floats) -> dict[str, bool]:
    """Test each assumption in units in which the interval and the diffusivity are one."""
    model, space = models[0], models[0].space
    if space.dimension > 1 or len(models) > 1 or len(space.line.nodes) < 4:
        return dict.fromkeys(NAMES, False)
    if model.problem.is_conservative or model.exchange is not None or space.power:
        return dict.fromkeys(NAMES, False)
    line, problem = space.line, model.problem
    dx, rate = np.diff(line.nodes) / space.length, model.speed / space.length

    def norms(values: Floats, order: int) -> float:
        largest, widths = np.abs(values).max(), dx
        for _ in range(order):
            values, widths = np.diff(values) / widths, (widths[1:] + widths[:-1]) / 2
            largest = max(largest, np.abs(values).max())
        return float(largest)

    q, initial = drift[0, line.order] / model.speed, model.initial[line.order]
    bound, initial_bound = norms(q, 1), norms(initial, 3)
    nodes = space.nodes
    reaction = space.layout.spread(problem.reaction(nodes)) / rate
    source = space.layout.spread(problem.source(nodes, model.end))[line.order] / rate
    fluxes = model.fluxes(np.linspace(0, model.end, 21)[1:])
    left, right = (fluxes.weights @ fluxes.modes[:, line.order[[0, -1]]] * [-1, 1]).T
    is_uniform = np.ptp(reaction) == 0 and np.ptp(model.nodal_diffusivity) == 0
    is_uniform &= not anywhere(space.comm, np.any(model.capacity != 1))
    is_stated = problem.initial_from is None
    holds = (
        is_uniform and not (model.steady or model.fixed.any() or problem.source.varies),
        np.abs(np.diff(q)).max() <= _JUMP * max(np.ptp(q), model.least_drift / model.speed),
        reaction.min() > bound,
        left.min() > 0 and np.ptp(left) <= _ROUNDING * left.max(),
        right.min() > 0 and np.diff(right).min() > 0,
        is_stated and not model.steady and np.diff(initial).min() >= -_ROUNDING * initial_bound,
        is_stated
        and source.min() >= (1 + bound + reaction.max()) * initial_bound
        and (np.diff(source) / dx).min() >= (1 + 2 * bound + reaction.max()) * initial_bound,
    )
    return dict(zip(NAMES, map(bool, holds)))
