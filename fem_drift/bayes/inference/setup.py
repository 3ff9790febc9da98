"""Choose the time steps, the forward models, the observations and the blocks for a fit."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import eigsh

from fem_drift import limits
from fem_drift._typing import Floats
from fem_drift.bayes.inference.film import FilmProblem, first_step, time_grid
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.noise import outliers
from fem_drift.bayes.observe.film import FilmObservation
from fem_drift.bayes.observe.observation import Observation
from fem_drift.bayes.observe.profile import ProfileObservation
from fem_drift.bayes.observe.series import SeriesObservation
from fem_drift.bayes.parameters.along import AlongField, AlongLine
from fem_drift.bayes.parameters.block import Context
from fem_drift.bayes.parameters.film_flow import KnownShapes
from fem_drift.bayes.parameters.radial import Outflow
from fem_drift.bayes.parameters.shapes import Constant, PiecewiseLinear, Shape, VaryingInTime
from fem_drift.bayes.parameters.spline_field import SplineField
from fem_drift.bayes.parameters.vector import Parameters, blocks_for
from fem_drift.bayes.parameters.vector_field import VectorField
from fem_drift.bayes.settings import BayesSettings
from fem_drift.data.frames import Frames
from fem_drift.data.observations import Observations
from fem_drift.data.series import Series
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import TimeGrid
from fem_drift.forward.full_space import FullSpace
from fem_drift.forward.interface import ForwardModel
from fem_drift.forward.matrix_free import MatrixFree
from fem_drift.forward.reduced.model import MOST_ADJOINTS, Reduced
from fem_drift.forward.reduced.tangents import FORGOTTEN
from fem_drift.forward.schemes import NestedStepping, Stepping

#: A final profile needs fewer steps than the paper's u_t(T) does.
_DEFAULT_STEPS = 20
#: A record starts with the steps of its readings, but with no fewer than this.
FEWEST_STEPS = 100
#: Up to so many steps, a few dense profiles are solved as fast on the whole space, and exactly.
_MOST_FULL_STEPS = 1000
#: A knot for every so many readings, which leaves most of the noise to be seen in the residuals.
_READINGS_PER_KNOT = 4
#: Bounds on the knots: in all, and within the state's memory, where their cost grows as a cube.
_FEWEST_KNOTS, _MOST_KNOTS, _MOST_REMEMBERED = 20, 3000, 32


def inverse_problem(
    models: Sequence[DiscreteModel],
    data: Sequence[Observations | Series | Frames],
    settings: BayesSettings,
) -> InverseProblem:
    """Put the parts of a fit together.

    Args:
        models, data: Of each experiment.
        settings: What the user asked for.

    Raises:
        InputError: If the mesh is too fine, or the data cannot show the drift.
    """
    space, options = models[0].space, settings.petsc_options
    if space.dimension == 1 and len(space.line.widths) > limits.BAYES_CELLS:
        raise InputError(f"the bayes method takes at most {limits.BAYES_CELLS:,} cells. Use fewer.")
    forwards, observations, knots = list[ForwardModel](), list[Observation](), dict[int, Floats]()
    screened, solves = list(data), [0]
    for k, (model, own) in enumerate(zip(models, data)):
        if isinstance(own, Frames):
            spikes = outliers.specks(own) if settings.robust else None
            observations.append(film := FilmObservation.at_first(own, spikes))
            screened[k] = own if spikes is None else own.without(spikes)
            grid = time_grid(film, settings, beginning(model, own), first_step(own))
            forwards.append(MatrixFree(grid, film.probes, options, 0, solves, film.pixel_readout))
            continue
        grid = TimeGrid(0.0, model.end, Stepping(settings.scheme, settings.steps, _DEFAULT_STEPS))
        # Only the reduced model follows what varies in time. On an interval it is also the faster.
        is_reduced = settings.varies_in_time or model.problem.uses_data
        if isinstance(own, Series):
            spikes = outliers.spikes(own) if settings.robust else None
            observations.append(SeriesObservation(model, own, spikes))
            screened[k] = own if spikes is None else own.without(spikes)
            fine, knots[k] = _steps_and_knots(model, own, settings)
            grid = fine if is_reduced or space.dimension == 1 else grid
            is_snapshots = len(own.sensors) > MOST_ADJOINTS and grid.steps <= _MOST_FULL_STEPS
            is_reduced |= space.dimension == 1 and not is_snapshots
        else:
            observations.append(ProfileObservation(own))
        solver = Reduced if is_reduced else FullSpace
        forwards.append(solver(grid, observations[-1].probes, options, solves=solves))
    context = Context(models, screened, knots, settings)
    shape = drift_shape(context, forwards, settings.varies)
    parameters = Parameters(context, shape, blocks_for(context))
    noises = [each.first_noise for each in observations]
    return (FilmProblem if context.films else InverseProblem)(
        parameters, forwards, observations, noises
    )


def drift_shape(context: Context, forwards: Sequence[ForwardModel], varies: str) -> Shape:
    """Make the drift's block, for a drift or a factor that varies in "x", in "t" or in "none"."""
    model, constraints, along = (
        context.models[0],
        context.settings.constraints,
        context.settings.along,
    )
    if context.films and varies == "x":
        return SplineField(model, context.films[0], constraints)
    if model.space.dimension > 1:
        modes = (
            AlongField(model, varies, along) if along else VectorField(model, constraints, varies)
        )
        return KnownShapes(model, context.films[0], modes, along) if context.films else modes
    shape: Shape
    if varies == "t":
        shape = VaryingInTime(model, _drift_knots(context, forwards))
    elif varies == "none":
        shape = Constant(model)
    elif constraints.incompressible:  # only in round coordinates does such a drift vary in x
        shape = Outflow(model)
    else:
        shape = PiecewiseLinear(model, constraints.closed)
    return AlongLine(model, shape, along) if along else shape


def _drift_knots(context: Context, forwards: Sequence[ForwardModel]) -> Floats:
    """Return knots that span all experiments, as close as those of the densest series."""
    begin, end = min(each.grid.begin for each in forwards), max(each.grid.end for each in forwards)
    densest = min(context.knots.values(), key=lambda each: each[1] - each[0])
    if (densest[0], densest[-1]) == (begin, end):
        return densest
    count = min(round((end - begin) / (densest[1] - densest[0])), _MOST_KNOTS)
    return np.linspace(begin, end, count + 1)


def beginning(model: DiscreteModel, data: Observations | Series | Frames) -> float:
    """Return the time from which an experiment is solved."""
    if isinstance(data, Series | Frames) and model.problem.initial_from == "data":
        return float(data.times[0])
    return 0.0


def _steps_and_knots(
    model: DiscreteModel, series: Series, settings: BayesSettings
) -> tuple[TimeGrid, Floats]:
    """Choose steps that end on the readings if those are even, and knots that they can resolve."""
    begin = beginning(model, series)
    span = model.end - begin
    readings = max(round(span / series.pause), 1)
    default = readings * -(-FEWEST_STEPS // readings)
    grid = TimeGrid(begin, model.end, NestedStepping(settings.scheme, settings.steps, default))
    decay = _decay_at_rest(model, span)
    memory = min(np.log(1 / FORGOTTEN) / decay, span) if decay > 0 else span
    spacing = max(_READINGS_PER_KNOT * series.pause, span / _MOST_KNOTS, memory / _MOST_REMEMBERED)
    stride = max(round(min(spacing / span, 1 / _FEWEST_KNOTS) * grid.steps), 1)
    return grid, np.r_[grid.times[:-1:stride], grid.end]


def _decay_at_rest(model: DiscreteModel, span: float) -> float:
    """Find the rate of the slowest mode without a drift; in 2-D and 3-D, roughly."""
    free, rate = (
        np.flatnonzero(~model.fixed),
        model.speed / model.space.length / model.mean_capacity,
    )
    if model.space.dimension > 1 or len(free) < 2:
        return np.pi**2 * rate
    A, M = (model.space.layout.matrix(e)[free][:, free] for e in (model.operator, model.inertia))
    shift = -max(1 / span, rate)  # A alone may be singular
    return float(eigsh(A.tocsc(), 1, M.tocsc(), sigma=shift, v0=np.ones(len(free)))[0][0])
