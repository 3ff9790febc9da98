"""The misfit of a series as a function of the parameters, and its normal equations."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.bayes.constants import NUDGE
from fem_drift.bayes.noise import NoiseLevel
from fem_drift.bayes.priors import Prior
from fem_drift.bayes.series import nuisances
from fem_drift.bayes.series.arrow import Arrow, BandAssembler
from fem_drift.bayes.series.banded import BandedPoint
from fem_drift.bayes.series.grid import Grid
from fem_drift.bayes.series.state import History, SeriesState
from fem_drift.bayes.series.tangents import Tangents
from fem_drift.bayes.shapes import Shape, VaryingInTime
from fem_drift.data.course import FEWEST_READINGS
from fem_drift.data.polynomials import interpolation_matrix
from fem_drift.data.series import Series
from fem_drift.discrete.solver_options import Options
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel

#: The readings whose states are held at once, to spare memory.
_READINGS_AT_ONCE = 1 << 15
#: A constant drift fits a record with logged ends, as from the field, this many times worse than
#: one from the laboratory before it is worth a scan for another basin.
_FIELD_ALLOWANCE = 10.0


class _Readings:
    """Where and when some readings were taken.

    Attributes:
        probes: For each sensor, a row that takes the unknowns of the mesh to its value.
    """

    def __init__(self, space: Space, grid: Grid, x: Floats, times: Floats) -> None:
        positions, self.sensor_of = np.unique(x, return_inverse=True)
        cells, local = space.line.locate(positions)
        basis = np.vander(local, space.degree + 1, increasing=True) @ space.line.to_nodal.T
        starts = np.arange(0, basis.size + 1, space.degree + 1)
        entries = basis.ravel(), space.line.cell_dofs[cells].ravel(), starts
        self.probes = sparse.csr_array(entries, shape=(len(positions), space.layout.size))
        self._from_steps = interpolation_matrix(grid.times, times, 3)

    def of(self, history: History) -> Floats:
        """What they would be."""
        readers, fits = self.probes @ history.projection.frame.T, np.empty(len(self.sensor_of))
        for first in range(0, len(fits), _READINGS_AT_ONCE):
            part = slice(first, first + _READINGS_AT_ONCE)
            states = self._from_steps[part] @ history.states
            fits[part] = np.einsum("rc,rc->r", states, readers[self.sensor_of[part]])
        return fits


@dataclass(eq=False)
class SeriesMisfit:
    """The readings inside the domain less their fit. ``SeriesState`` lists the parameters.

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
        self.inner = nuisances.inner_readings(model, series)
        if not self.inner.any():
            raise InputError(
                f"{series.origin.prefix}all sensors give boundary values, so none is left to show "
                "the drift. At least one must lie between them."
            )
        last = series.times[self.inner][-1]
        if model.problem.initial_from == "data" and last <= nuisances.start_ends(series) < grid.end:
            raise InputError(
                f"{series.origin.prefix}the sensors between the ends have readings at the start "
                "alone, which give the initial profile and show no drift. Check their columns."
            )
        sigma = np.broadcast_to(series.sigma if series.sigma is not None else 1.0, len(series.y))
        self.weights = 1 / np.maximum(sigma[self.inner], series.least_sigma)
        least = 0.0 if series.sigma is not None else series.least_sigma
        first = 1.0 if series.sigma is not None else max(series.sensors[0].noise, least)
        if series.sigma is None and self.inner.sum() < FEWEST_READINGS <= np.sum(~self.inner):
            least = first  # so few could be fitted exactly, so they take the logged end's σ
        self.level = NoiseLevel(first, False, least, int(self.inner.sum()))

        self._readings = _Readings(
            model.space, grid, series.x[self.inner], series.times[self.inner]
        )
        probes = self._readings.probes
        self._state = SeriesState(self.shape, model, series, grid, probes, self.options)
        self.size, self.constants = self._state.size, self._state.constants
        self.noisier = self._state.noisier
        # For each logged end, the numbers of the parameters that correct it at the knots.
        self.end_corrections = self._state.in_time.T[int(isinstance(self.shape, VaryingInTime)) :]
        self._latest: dict[bytes, History] = {}

    @property
    def signal(self) -> float:
        """The sum of squares that a constant profile would leave."""
        y = self.series.y[self.inner]
        squares = float(np.sum((self.weights * (y - y.mean())) ** 2))
        return squares if self.inner.all() else _FIELD_ALLOWANCE * squares

    def whole_prior(self, prior: Prior) -> Prior:
        """A prior on the drift, extended to all parameters."""
        return prior.extended(self._state.prior_rows())

    def _solve(self, parameters: Floats) -> History:
        """The latest is kept, since a line search's last trial is where the search goes on."""
        key = parameters.tobytes()
        if self._state.renew_basis(parameters) or key not in self._latest:
            self._latest = {key: self._march(parameters)}
        return self._latest[key]

    def _march(self, parameters: Floats, more_diffusion: float = 0.0) -> History:
        self.solves += 1
        return self._state.march(parameters, more_diffusion)

    def _residual(self, history: History) -> Floats:
        return self.weights * (self.series.y[self.inner] - self._readings.of(history))

    def residual(self, parameters: Floats) -> Floats:
        """Each inner reading less its fit, weighted."""
        return self._residual(self._solve(parameters))

    def fit(self, parameters: Floats, series: Series) -> Floats:
        """The fit at any readings. At a logged end it is the boundary value with its correction."""
        readings = _Readings(self.model.space, self.grid, series.x, series.times)
        return readings.of(self._solve(parameters))

    def squares(self, parameters: Floats) -> float:
        """The sum of squares."""
        with np.errstate(over="ignore", invalid="ignore"):  # the solver's own check raises
            return float(np.sum(self.residual(parameters) ** 2))

    def linearise(
        self, parameters: Floats, free_diffusivity: bool = False, columns: Floats | None = None
    ) -> BandedPoint:
        """The normal equations: exact, but for the unknowns, which may enter anywhere.

        Args:
            free_diffusivity: Whether to append the log of a factor on D to the parameters.
            columns: For parameters to append after that, their effects on the inner readings.
        """
        if not self._state.is_uniform and self._state.renew_basis(parameters, margin=0):
            self._latest = {}
        history = self._solve(parameters)
        residual, tangents = self._residual(history), self._state.tangents(history, parameters)
        shifts = NUDGE * np.eye(len(self.constants), self.size, self.size - len(self.constants))
        nudges = [(parameters + each, 0.0) for each in shifts]
        nudges += [(parameters, NUDGE)] * free_diffusivity
        effects = [(residual - self._residual(self._march(*each))) / NUDGE for each in nudges]
        effects += [] if columns is None else [*(self.weights * columns.T)]
        band, border, corner = self._gram(history, tangents, np.column_stack([*effects, residual]))

        parameters = np.pad(parameters, (0, len(effects) - len(self.constants)))
        order = self._state.in_time.ravel()
        order = np.r_[order, np.setdiff1d(np.arange(len(parameters)), order)]
        normal = Arrow(band, border[:, :-1], corner[:-1, :-1])
        gradient = np.r_[border[:, -1], corner[:-1, -1]]
        profile = history.states[-1] @ history.projection.frame
        return BandedPoint(parameters, order, normal, gradient, residual, profile)

    def _gram(
        self, history: History, tangents: Tangents, columns: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Of the Jacobian with some more columns, as the band, border and corner of an arrow."""
        grid, window, count = self.grid, tangents.window, self.grid.stepping.steps
        # With room for the knots before the first and after the last, which stay empty.
        real = slice(tangents.remembered, tangents.remembered + self._state.in_time.size)
        band = BandAssembler(real.stop + window, window)
        border = np.zeros((real.stop + window, tangents.lasting + columns.shape[1]))
        corner = np.zeros((border.shape[1], border.shape[1]))
        readers = self._readings.probes @ history.projection.frame.T
        place = (self.series.times[self.inner] - grid.begin) / grid.step
        step = np.minimum(place.astype(int), count - 1)
        for begin, end in itertools.pairwise(
            [*range(0, count, grid.stride * tangents.intervals), count]
        ):
            own = slice(*np.searchsorted(step, [begin, end]))
            sensors, which = np.unique(self._readings.sensor_of[own], return_inverse=True)
            seen = tangents.advance(slice(begin, end), readers[sensors])
            before, share = step[own] - begin, (place[own] - step[own])[:, None]
            jacobian = (1 - share) * seen[before, which] + share * seen[before + 1, which]
            rows = np.column_stack([self.weights[own, None] * jacobian, columns[own]])
            gram, first = rows.T @ rows, tangents.per_knot * (begin // grid.stride)
            band.add(first, gram[:window, :window])
            border[first : first + window] += gram[:window, window:]
            corner += gram[window:, window:]
        return band.band(real), border[real], corner
