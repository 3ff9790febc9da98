"""From the parameters of a series to its state at all times, on a projection of the model.

The parameters are those of the drift's shape, each fitted boundary value, the corrections to the
initial profile, those to each logged boundary value at the knots, and the named unknowns.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.bayes.constants import Constants
from fem_drift.bayes.priors import BROAD
from fem_drift.bayes.series import nuisances
from fem_drift.bayes.series.grid import Grid
from fem_drift.bayes.series.tangents import Tangents
from fem_drift.bayes.shapes import Shape, VaryingInTime
from fem_drift.data.series import Series
from fem_drift.discrete.solver_options import Options
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.krylov import MARGIN, krylov_basis, peclet_samples
from fem_drift.forward.reduced import Projection, Steps, steady_state
from fem_drift.problem.definition import Definition

#: The basis serves unknowns within this many prior standard deviations of those it was built for.
_UNKNOWNS_MARGIN = 0.03
#: The sensors whose adjoint responses join the basis. More add nothing that these lack.
_MOST_ADJOINTS = 24


class _Stated(NamedTuple):
    """The problem for some values of its unknowns.

    Attributes:
        values, loads: Rows that span its boundary values and its loads.
        amounts: Of each of those rows, at the time of each stage.
    """

    model: DiscreteModel
    start: Floats
    values: Floats
    loads: Floats
    amounts: Floats


class History(NamedTuple):
    """``rows`` are those of ``Steps.march``, and ``states`` the coordinates in the frame."""

    projection: Projection
    steps: Steps
    rows: Floats
    states: Floats
    first_generator: Floats
    first_inputs: Floats


def _constants(problem: Definition) -> Constants:
    """A series fixes only the ratios of q, D and the capacity. One that is known sets the scale."""
    enter = Constants([problem]).enter
    return Constants([problem], scales_drift=enter(problem.diffusivity) and enter(problem.capacity))


class SeriesState:
    """Solves the model of a series.

    Args:
        probes: Rows that read the sensors to be fitted.

    Attributes:
        in_time: The numbers of the parameters at the knots: (knot, kind).
    """

    def __init__(
        self,
        shape: Shape,
        model: DiscreteModel,
        series: Series,
        grid: Grid,
        probes: sparse.csr_array,
        options: Options | None,
    ) -> None:
        self._shape, self._model, self._series, self._grid = shape, model, series, grid
        self._probes, self._options = probes, options
        sensors = nuisances.boundary_sensors(model, series)
        self._ends = [nuisances.LoggedEnd(sensor, grid.knots, series) for sensor in sensors]
        self.constants = _constants(model.problem)
        self._is_in_time = isinstance(shape, VaryingInTime)
        self.is_uniform = self._is_in_time or shape.size == 1
        self._starts_steady = model.problem.initial_from == "steady"
        self._start_modes = np.empty((0, model.space.layout.size))
        if model.problem.initial_from == "data":
            self._start_modes = nuisances.initial_modes(model, series)

        knots = len(grid.knots)
        sizes = shape.size, len(model.fitted), len(self._start_modes), len(self._ends) * knots
        ends = np.cumsum([0, *sizes])
        _, self._fitted, self._initial, self._logged = (slice(*p) for p in itertools.pairwise(ends))
        self.size = int(ends[-1]) + len(self.constants)
        self.in_time = np.r_[: knots * self._is_in_time, self._logged].reshape(-1, knots).T

        span, steps = grid.end - grid.begin, grid.stepping.steps
        self._stage_times = grid.begin + grid.stepping.scheme.times(span, steps)
        self._from_readings = [end.at(self._stage_times) for end in self._ends]
        for end in model.fitted @ model.space.layout.points[:, 0]:
            nearest = min(series.sensors, key=lambda sensor: abs(sensor.position - end))
            self._from_readings.append(np.full(len(self._stage_times), nearest.values.mean()))
        self._latest: dict[bytes, _Stated] = {}
        self._basis, self._basis_drift, self._basis_unknowns = np.empty((3, 0))

    def prior_rows(self) -> sparse.csr_array:
        """Rows with a standard normal prior, for all parameters but the drift's."""
        rows = [np.eye(len(self._model.fitted)) / BROAD, np.eye(len(self._start_modes))]
        rows += [end.prior_rows() for end in self._ends]
        rows += [np.eye(len(self.constants))]
        return sparse.block_diag([sparse.csr_array(each) for each in rows], "csr")

    def noisier(self, parameters: Floats) -> Floats:
        """The parameters with the noise of the logged ends once more, always by the same draw."""
        random, noisier = np.random.default_rng(0), parameters.copy()
        noisier[self._logged] += np.ravel([end.typical_error(random) for end in self._ends])
        return noisier

    def _stated(self, parameters: Floats) -> _Stated:
        """The logged and the fitted values come first, then the stated ones and the loads."""
        key, model = self.constants.own(parameters).tobytes(), self._model
        if key not in self._latest:
            with self.constants.at(parameters):
                model = DiscreteModel(model.problem, model.space) if len(self.constants) else model
                values, loads = model.values(self._stage_times), model.loads(self._stage_times)
                start = model.initial
            if model.problem.initial_from == "data":
                start = nuisances.initial_profile(model, self._series)
            modes = np.vstack([model.logged, model.fitted, values.modes])
            amounts = np.column_stack([*self._from_readings, values.weights, loads.weights])
            self._latest = {key: _Stated(model, start, modes, loads.modes, amounts)}
        return self._latest[key]

    def renew_basis(self, parameters: Floats, margin: float = MARGIN) -> bool:
        """Build a basis, unless the drift is within this Péclet number of the present one's."""
        shape, peclet = self._shape, self._shape.peclet(parameters)
        drift = np.array([peclet.min(), peclet.max()]) if self.is_uniform else peclet
        unknowns = self.constants.own(parameters)
        if (
            self._basis.size
            and np.all(np.abs(drift - self._basis_drift) <= margin)
            and np.all(np.abs(unknowns - self._basis_unknowns) <= _UNKNOWNS_MARGIN)
        ):
            return False
        # An unknown may change the shape of the start or of a load, or switch one on.
        shifts = np.eye(len(unknowns), self.size, self.size - len(unknowns)) * _UNKNOWNS_MARGIN
        around = [self._stated(each) for each in (*(parameters + shifts), parameters)]
        model, probes = around[-1].model, np.empty((0, self._probes.shape[1]))
        factor = self.constants.drift_factor(parameters)
        if self.is_uniform:
            unit = model.convection(factor * shape.unit_field)
            convections = [each * unit for each in peclet_samples(*drift)]
        else:
            convections = [model.convection(factor * shape.field(parameters))]
            probes = self._probes[:: -(-self._probes.shape[0] // _MOST_ADJOINTS)].toarray()
        self._basis = krylov_basis(
            model,
            convections,
            loads=np.vstack([each.loads for each in around]),
            values=np.vstack([each.values for each in around]),
            starts=np.vstack([each.start for each in around]),
            extra=self._start_modes,
            sensors=probes,
            step=self._grid.step,
            options=self._options,
        )
        self._basis_drift, self._basis_unknowns = drift, unknowns
        return True

    def march(self, parameters: Floats, more_diffusion: float = 0.0) -> History:
        """Solve on the present basis. D may be raised by a share."""
        shape, grid, spread = self._shape, self._grid, self._series.spread
        model, start, modes, loads, values = self._stated(parameters)
        projection = Projection(model, self._basis, modes, loads)
        generator, amounts = projection.generator, np.zeros(grid.stepping.steps)
        factor = self.constants.drift_factor(parameters)
        if more_diffusion:
            generator = generator + more_diffusion * projection.project(model.stiffness)
        if self._is_in_time:
            middles = grid.times[1:] - grid.step / 2
            amounts = np.interp(middles, grid.knots, shape.peclet(parameters))
        else:
            generator = generator + projection.convection(factor * shape.field(parameters))
        change = projection.convection(factor * shape.unit_field)
        steps = Steps(generator, change, amounts, grid.stepping.scheme, grid.step)

        values, logged = values.copy(), len(self._ends)
        for k, correction in enumerate(parameters[self._logged].reshape(logged, len(grid.knots))):
            values[:, k] += spread * np.interp(self._stage_times, grid.knots, correction)
        values[:, logged : logged + len(model.fitted)] += spread * parameters[self._fitted]
        start = projection.coordinates(start + parameters[self._initial] @ self._start_modes)
        first = generator + self._is_in_time * parameters[0] * change
        if self._starts_steady:
            start = steady_state(first, first[:, len(start) :] @ values[0])
        rows = steps.march(start, values)
        at_ends = values[:: grid.stepping.scheme.stages, : len(modes)]
        states = np.hstack([rows[:, : len(start)], at_ends])
        return History(projection, steps, rows, states, first, values[0].copy())

    def tangents(self, history: History, parameters: Floats) -> Tangents:
        """The derivatives by all parameters but the named unknowns."""
        projection, changes, size = history.projection, None, len(self._basis)
        factor = self.constants.drift_factor(parameters)
        if not self._is_in_time:
            changes = factor * projection.convections(self._shape.directions(parameters))
        starts, spread = projection.coordinates(self._start_modes), self._series.spread
        lifts = len(self._ends), len(self._model.fitted), len(projection.frame) - size
        grid = self._grid.remembering(history.steps.slowest_decay)
        tangents = Tangents(grid, history.steps, history.rows, changes, starts, lifts, spread)
        if self._starts_steady:
            if changes is None:
                changes = projection.convection(factor * self._shape.unit_field)[None]
            by_drift = changes @ np.r_[history.rows[0, :size], history.first_inputs]
            by_value = spread * history.first_generator[:, size : size + lifts[0] + lifts[1]]
            tangents.start_with(steady_state(history.first_generator, np.c_[by_drift.T, by_value]))
        return tangents
