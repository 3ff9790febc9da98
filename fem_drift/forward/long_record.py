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
from fem_drift.forward.krylov import krylov_basis, peclet_samples
from fem_drift.forward.reduced import Projection, Steps, steady_state
from fem_drift.forward.schemes import SDIRK4
from fem_drift.forward.timeline import Timeline
from fem_drift.problem.coefficients import Sampler

#: Fewer times are quick enough on the whole mesh. More steps would take hundreds of megabytes.
_FEWEST_TIMES, _MOST_STEPS = 200, 400_000
#: The times at which a drift is first tried for that form, which is dear to refute at all times.
_PROBES = 50


def refinements(
    model: DiscreteModel, drift: Sampler, timeline: Timeline, times: Floats, options: Options | None
) -> Iterator[Floats]:
    """u at the times with ever more steps, for as long as this way suits the problem."""
    if model.space.dimension > 1 or len(times) < _FEWEST_TIMES:
        return
    if len(_separated(model, drift, np.linspace(0, model.end, _PROBES)).modes) > 1:
        return
    count = len(times)
    while count <= _MOST_STEPS:
        middles = (np.arange(count) + 0.5) * model.end / count
        parts = _separated(model, drift, np.r_[0, middles])
        if len(parts.modes) != 1:
            return
        misses_drift = timeline.overlooks(np.r_[0, middles, model.end], follows_switches=False)
        if not (misses_drift or model.overlooks(SDIRK4.times(model.end, count))):
            yield _states(model, parts, times, options)
        count = 2 * count + 1  # nested grids could both miss a periodic load, and so agree


def _separated(model: DiscreteModel, drift: Sampler, times: Floats) -> Separated:
    space = model.space
    return separate(space.layout.comm, lambda t: drift(t)[:, 0], times, space.quadrature.count)


def _states(
    model: DiscreteModel, drift: Separated, times: Floats, options: Options | None
) -> Floats:
    """For a drift that is given at time zero, and then in the middle of each step."""
    size = np.abs(drift.modes).max() / model.speed
    unit, peclet = drift.modes / size, drift.weights[:, 0] * size
    count, none = len(peclet) - 1, np.empty((0, model.space.layout.size))
    stages, step = SDIRK4.times(model.end, count), model.end / count
    values, loads = model.values(stages), model.loads(stages)
    basis = krylov_basis(
        model,
        [model.convection(each * unit) for each in peclet_samples(peclet.min(), peclet.max())],
        loads=loads.modes,
        values=values.modes,
        starts=model.initial[None],
        extra=none,
        sensors=none,
        step=step,
        options=options,
    )
    projection = Projection(model, basis, values.modes, loads.modes)
    generator, change = projection.generator, projection.convection(unit)
    inputs, start = (
        np.hstack([values.weights, loads.weights]),
        projection.coordinates(model.initial),
    )
    if model.problem.initial_from == "steady":
        first = generator + peclet[0] * change
        start = steady_state(first, first[:, len(start) :] @ inputs[0])
    rows = Steps(generator, change, peclet[1:], SDIRK4, step).march(start, inputs)
    coordinates = np.hstack([rows[:, : len(start)], values.weights[:: SDIRK4.stages]])
    to_times = interpolation_matrix(np.linspace(0, model.end, count + 1), times, 3)
    states = to_times @ coordinates @ projection.frame
    if model.problem.initial_from is None:
        states[times == 0] = model.initial
    return states
