"""States at many times on an interval, for a drift a(t) φ(x), from a projection of the model.

On the whole mesh such a drift needs a new factorisation at every stage.
"""

from collections.abc import Iterator

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data.polynomials import interpolation_matrix
from fem_drift.discrete.separation import Separated, separate
from fem_drift.discrete.solver_options import Options
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import Equation, TimeGrid
from fem_drift.forward.interface import ForwardModel
from fem_drift.forward.plain import verified
from fem_drift.forward.readout import Probes, Readout
from fem_drift.forward.reduced.model import Reduced
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.timeline import Timeline
from fem_drift.problem.coefficients import Sampler

#: Fewer times are quick enough on the whole mesh. More steps would take hundreds of megabytes.
_FEWEST_TIMES, _MOST_STEPS = 200, 400_000
#: The times at which a drift is first tried for that form, which is dear to refute at all times.
_PROBES = 50
#: The projection is held against the plain solve at so many positions, and may miss it by this
#: share of the state's range.
_CHECKED, _ACCURACY = 12, 1e-5


def refinements(
    model: DiscreteModel, drift: Sampler, timeline: Timeline, times: Floats, options: Options | None
) -> Iterator[Floats]:
    """Yield u at the times with ever more steps, for as long as this way suits the problem."""
    space = model.space
    if space.dimension > 1 or len(times) < _FEWEST_TIMES:
        return
    if len(_separated(model, drift, np.linspace(0, model.end, _PROBES)).modes) > 1:
        return
    probes = Probes.at(space, np.linspace(space.lower, space.upper, _CHECKED))
    readout = Readout(probes, np.arange(len(times)) % _CHECKED, times)
    grid, none = (
        TimeGrid(0.0, model.end, Stepping(None, len(times), 0)),
        np.empty((0, space.layout.size)),
    )
    forward: ForwardModel = Reduced(grid, probes, options)
    is_checked = False
    while (grid := forward.grid).steps <= _MOST_STEPS:
        amplitudes, field = _separated(model, drift, grid.drift_times)
        if len(field) != 1:
            return
        misses_drift = timeline.overlooks(
            np.r_[grid.drift_times, model.end], follows_switches=False
        )
        if not (misses_drift or model.is_overlooked_by(grid.stepping)):
            equation = Equation(
                model, field, amplitudes[:, 0], none, np.empty((1, 0)), model.initial
            )
            if not is_checked:  # finer steps only add vectors to the basis
                forward, error = verified(
                    forward, forward.solve(equation), readout, _error, _ACCURACY
                )
                if not (is_checked := error <= _ACCURACY):
                    return
            history = forward.solve(equation)
            states = interpolation_matrix(grid.times, times, 3) @ history.states @ history.frame
            if model.problem.initial_from is None:
                states[times == 0] = model.initial
            yield states
        # Nested grids could both miss a periodic load, and so agree.
        forward = forward.restepped(Stepping(None, 2 * grid.steps + 1, 0))


def _separated(model: DiscreteModel, drift: Sampler, times: Floats) -> Separated:
    space = model.space
    return separate(space.layout.comm, lambda t: drift(t)[:, 0], times, space.quadrature.count)


def _error(one: Floats, other: Floats) -> float:
    return float(np.sqrt(np.mean((one - other) ** 2)) / (np.ptp(other) or 1))
