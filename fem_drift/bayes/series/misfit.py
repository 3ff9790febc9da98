"""The misfit of a series as a function of the parameters, and its normal equations.

The parameters are those of the drift's shape, each fitted boundary value, the corrections to the
initial profile, and those to each logged boundary value at the knots.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.bayes.constants import Constants
from fem_drift.bayes.noise import NoiseLevel
from fem_drift.bayes.priors import BROAD, Prior
from fem_drift.bayes.series import nuisances
from fem_drift.bayes.series.arrow import Arrow, BandAssembler
from fem_drift.bayes.series.banded import BandedPoint
from fem_drift.bayes.series.grid import Grid
from fem_drift.bayes.series.tangents import Tangents
from fem_drift.bayes.shapes import Shape, VaryingInTime
from fem_drift.data.polynomials import interpolation_matrix
from fem_drift.data.series import Series
from fem_drift.discrete.solver_options import Options
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.krylov import krylov_basis
from fem_drift.forward.reduced import Projection, Steps, steady_state

#: The basis serves drifts within this Péclet number of those that it was built for.
_MARGIN = 10.0
#: The sensors whose adjoint responses join the basis. More add nothing that these lack.
_MOST_ADJOINTS = 24


class _Inputs(NamedTuple):
    """What the problem states: rows that span its boundary values and loads, and their amounts."""

    values: Floats
    loads: Floats
    amounts: Floats


class _Solution(NamedTuple):
    """``rows`` are those of ``Steps.march``, and ``states`` the coordinates in the frame."""

    projection: Projection
    steps: Steps
    rows: Floats
    states: Floats
    first_generator: Floats
    first_inputs: Floats


def _reader(space: Space, x: Floats) -> sparse.csr_array:
    """Takes the unknowns on an interval to the values at some positions."""
    cells, local = space.line.locate(x)
    basis = np.vander(local, space.degree + 1, increasing=True) @ space.line.to_nodal.T
    starts = np.arange(0, basis.size + 1, space.degree + 1)
    entries = basis.ravel(), space.line.cell_dofs[cells].ravel(), starts
    return sparse.csr_array(entries, shape=(len(x), space.layout.size))


@dataclass(eq=False)
class SeriesMisfit:
    """The readings inside the domain less their fit, on a projection of the forward model.

    Attributes:
        inner: Which readings those are. The others give boundary values.
        weights: Of each inner reading, in the units of the sum of squares.
        solves: The forward solves so far.
    """

    shape: Shape
    model: DiscreteModel
    series: Series
    grid: Grid
    options: Options | None
    solves: int = 0

    def __post_init__(self) -> None:
        model, series, grid = self.model, self.series, self.grid
        self._logging = nuisances.boundary_sensors(model, series)
        self.inner = ~np.isin(series.x, [sensor.position for sensor in self._logging])
        if not self.inner.any():
            raise InputError(
                f"{series.origin.prefix}all sensors give boundary values, so none is left to show "
                "the drift. At least one must lie between them."
            )
        sigma = np.broadcast_to(series.sigma if series.sigma is not None else 1.0, len(series.y))
        self.weights = 1 / np.maximum(sigma[self.inner], series.least_sigma)
        least = 0.0 if series.sigma is not None else series.least_sigma
        first = 1.0 if series.sigma is not None else max(series.sensors[0].noise, least)
        self.level = NoiseLevel(first, False, least, int(self.inner.sum()))

        self._is_in_time = isinstance(self.shape, VaryingInTime)
        self._is_uniform = self._is_in_time or self.shape.size == 1
        self._starts_steady = model.problem.initial_from == "steady"
        self._start = np.zeros(model.space.layout.size) if self._starts_steady else model.initial
        self._start_modes = np.empty((0, model.space.layout.size))
        if model.problem.initial_from == "data":
            self._start = nuisances.initial_profile(model, series)
            self._start_modes = nuisances.initial_modes(model, series)
        sizes = self.shape.size, len(model.fitted), len(self._start_modes)
        ends = np.cumsum([0, *sizes, len(self._logging) * len(grid.knots)])
        self.size, self.constants = int(ends[-1]), Constants([])
        _, self._fitted, self._initial, self._logged = (slice(*p) for p in itertools.pairwise(ends))

        self._stage_times = grid.begin + grid.stepping.scheme.times(
            grid.end - grid.begin, grid.stepping.steps
        )
        self._inputs = self._stated_inputs(model)
        positions, self._sensor_of = np.unique(series.x[self.inner], return_inverse=True)
        self._probes = _reader(model.space, positions)
        self._to_readings = interpolation_matrix(grid.times, series.times[self.inner], 3)
        self._latest: dict[tuple[bytes, float], _Solution] = {}
        self._basis, self._basis_drift = np.empty(0), np.full(self.shape.size, np.inf)

    @property
    def signal(self) -> float:
        """The sum of squares that a constant profile would leave. Logged ends leave one basin."""
        y = self.series.y[self.inner]
        return np.inf if self._logging else float(np.sum((self.weights * (y - y.mean())) ** 2))

    def whole_prior(self, prior: Prior) -> Prior:
        """A prior on the drift, extended to all parameters."""
        rows = [np.eye(len(self.model.fitted)) / BROAD, np.eye(len(self._start_modes))]
        rows += [nuisances.boundary_prior(s, self.grid.knots, self.series) for s in self._logging]
        return prior.extended(sparse.block_diag([sparse.csr_array(each) for each in rows], "csr"))

    def _stated_inputs(self, model: DiscreteModel) -> _Inputs:
        """The logged and the fitted values come first, then the stated ones and the loads."""
        times, x = self._stage_times, model.space.layout.points[:, 0]
        values, loads = model.values(times), model.loads(times)
        amounts = [sensor.at(times) for sensor in self._logging]
        for end in model.fitted @ x:
            nearest = min(self.series.sensors, key=lambda sensor: abs(sensor.position - end))
            amounts.append(np.full(len(times), nearest.values.mean()))
        modes = np.vstack([model.logged, model.fitted, values.modes])
        return _Inputs(
            modes, loads.modes, np.column_stack([*amounts, values.weights, loads.weights])
        )

    def _renew_basis(self, parameters: Floats, margin: float) -> None:
        """Unless the drift is within this Péclet number of the one that it was built for."""
        shape, model, peclet = self.shape, self.model, self.shape.peclet(parameters)
        is_uniform = self._is_uniform
        drift = np.array([peclet.min(), peclet.max()]) if is_uniform else peclet
        if self._basis.size and np.abs(drift - self._basis_drift).max() <= margin:
            return
        if is_uniform:
            # Closer together near zero, where the responses change the fastest.
            low, high = np.arcsinh(drift / _MARGIN + [-1, 1])
            samples = _MARGIN * np.sinh(np.linspace(low, high, 3))
            convections = [each * model.convection(shape.unit_field) for each in samples]
        else:
            convections = [model.convection(shape.field(parameters))]
        probes = self._probes[:: -(-self._probes.shape[0] // _MOST_ADJOINTS)].toarray()
        self._latest = {}
        self._basis_drift, self._basis = (
            drift,
            krylov_basis(
                model,
                convections,
                loads=self._inputs.loads,
                values=self._inputs.values,
                start=self._start,
                extra=self._start_modes,
                sensors=probes[: 0 if is_uniform else None],
                step=self.grid.step,
                options=self.options,
            ),
        )

    def _solve(self, parameters: Floats, more_diffusion: float = 0.0) -> _Solution:
        """The latest is kept, since a line search's last trial is where the search goes on."""
        self._renew_basis(parameters, _MARGIN)
        key = parameters.tobytes(), more_diffusion
        if key not in self._latest:
            self._latest = {key: self._march(parameters, more_diffusion)}
        return self._latest[key]

    def _march(self, parameters: Floats, more_diffusion: float) -> _Solution:
        self.solves += 1
        shape, grid, inputs, spread = self.shape, self.grid, self._inputs, self.series.spread
        projection = Projection(self.model, self._basis, inputs.values, inputs.loads)
        generator, amounts = projection.generator, np.zeros(grid.stepping.steps)
        if more_diffusion:
            generator = generator + more_diffusion * projection.project(self.model.stiffness)
        if self._is_in_time:
            amounts = np.interp(
                grid.times[1:] - grid.step / 2, grid.knots, shape.peclet(parameters)
            )
        else:
            generator = generator + projection.convection(shape.field(parameters))
        change = projection.convection(shape.unit_field)
        steps = Steps(generator, change, amounts, grid.stepping.scheme, grid.step)

        values, logged = inputs.amounts.copy(), len(self._logging)
        for k, correction in enumerate(parameters[self._logged].reshape(logged, len(grid.knots))):
            values[:, k] += spread * np.interp(self._stage_times, grid.knots, correction)
        values[:, logged : logged + len(self.model.fitted)] += spread * parameters[self._fitted]
        start = projection.coordinates(self._start + parameters[self._initial] @ self._start_modes)
        first = generator + self._is_in_time * parameters[0] * change
        if self._starts_steady:
            start = steady_state(first, first[:, len(start) :] @ values[0])
        by_step = grid.stepping.scheme.stage_values(values).reshape(steps.count, -1)
        rows = steps.march(start, by_step)
        at_ends = values[:: grid.stepping.scheme.stages, : len(inputs.values)]
        states = np.hstack([rows[:, : len(start)], at_ends])
        return _Solution(projection, steps, rows, states, first, values[0])

    def _residual(self, solution: _Solution) -> Floats:
        readers, fits = self._probes @ solution.projection.frame.T, np.empty(len(self.weights))
        for first in range(0, len(fits), 1 << 15):  # a part at a time, to spare memory
            part = slice(first, first + (1 << 15))
            states = self._to_readings[part] @ solution.states
            fits[part] = np.einsum("rc,rc->r", states, readers[self._sensor_of[part]])
        return self.weights * (self.series.y[self.inner] - fits)

    def residual(self, parameters: Floats, more_diffusion: float = 0.0) -> Floats:
        """Each inner reading less its fit, weighted. D may be raised by a share."""
        return self._residual(self._solve(parameters, more_diffusion))

    def fit(self, point: BandedPoint) -> Floats:
        """The fit at every reading. At a logged end it is the reading with its correction."""
        fit, series, knots = self.series.y.copy(), self.series, self.grid.knots
        fit[self.inner] -= point.residual / self.weights
        corrections = point.parameters[self._logged].reshape(-1, len(knots))
        for sensor, correction in zip(self._logging, corrections):
            own = series.x == sensor.position
            fit[own] = sensor.at(series.times[own])
            fit[own] += series.spread * np.interp(series.times[own], knots, correction)
        return fit

    def _tangents(self, solution: _Solution, parameters: Floats) -> Tangents:
        projection, changes = solution.projection, None
        if not self._is_in_time:
            changes = projection.convections(self.shape.directions(parameters))
        starts = projection.coordinates(self._start_modes)
        lifts = len(self._logging), len(self.model.fitted), len(self._inputs.values)
        spread, size = self.series.spread, len(self._basis)
        tangents = Tangents(
            self.grid, solution.steps, solution.rows, changes, starts, lifts, spread
        )
        if self._starts_steady:
            if changes is None:
                changes = projection.convection(self.shape.unit_field)[None]
            by_drift = changes @ np.r_[solution.rows[0, :size], solution.first_inputs]
            by_value = spread * solution.first_generator[:, size : size + lifts[0] + lifts[1]]
            tangents.start_with(steady_state(solution.first_generator, np.c_[by_drift.T, by_value]))
        return tangents

    def squares(self, parameters: Floats) -> float:
        """Their sum of squares."""
        with np.errstate(over="ignore", invalid="ignore"):  # the solver's own check raises
            return float(np.sum(self.residual(parameters) ** 2))

    def linearise(self, parameters: Floats, column: Floats | None = None) -> BandedPoint:
        """Sum the normal equations over the intervals between knots.

        Args:
            column: The Jacobian of one more parameter, which is then appended with the value zero.
        """
        self._renew_basis(parameters, _MARGIN if self._is_uniform else 0)
        solution, grid = self._solve(parameters), self.grid
        residual, tangents = self._residual(solution), self._tangents(solution, parameters)
        last = np.column_stack([residual] if column is None else [column, residual])
        parameters = parameters if column is None else np.r_[parameters, 0]
        per_knot, window = tangents.per_knot, tangents.window
        padding, knots = per_knot * grid.memory, len(grid.knots)
        band = BandAssembler(padding + per_knot * knots, window)
        border = np.zeros((padding + per_knot * knots, tangents.lasting + last.shape[1]))
        corner = np.zeros((border.shape[1], border.shape[1]))
        readers = self._probes @ solution.projection.frame.T
        place = (self.series.times[self.inner] - grid.begin) / grid.step
        step = np.minimum(place.astype(int), grid.stepping.steps - 1)
        edges = np.searchsorted(step, grid.stride * np.arange(knots))
        for interval, (start, stop) in enumerate(itertools.pairwise(edges)):
            own = slice(start, stop)
            sensors, which = np.unique(self._sensor_of[own], return_inverse=True)
            seen, before = (
                tangents.advance(interval, readers[sensors]),
                step[own] - grid.stride * interval,
            )
            share = (place[own] - step[own])[:, None]
            jacobian = (1 - share) * seen[before, which] + share * seen[before + 1, which]
            rows = np.column_stack([self.weights[own, None] * jacobian, last[own]])
            gram, first = rows.T @ rows, per_knot * interval
            band.add(first, gram[:window, :window])
            border[first : first + window] += gram[:window, window:]
            corner += gram[window:, window:]

        numbers = np.arange(len(parameters))
        in_time = [numbers[: self.shape.size]] * self._is_in_time
        in_time += [*numbers[self._logged].reshape(len(self._logging), knots)]
        order = np.ravel(in_time, order="F").astype(int)
        order = np.r_[order, np.setdiff1d(numbers, order)]
        border = border[padding:]
        normal = Arrow(band.band(padding), border[:, :-1], corner[:-1, :-1])
        profile = solution.states[-1] @ solution.projection.frame
        gradient = np.r_[border[:, -1], corner[:-1, -1]]
        return BandedPoint(parameters, order, normal, gradient, residual, profile)
