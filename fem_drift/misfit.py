"""The misfit of a drift and its gradient, for an optimiser or a sampler of the user's own."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fem_drift._typing import Coefficient, Floats
from fem_drift.data import placement
from fem_drift.data.closed_box import with_fitted_total
from fem_drift.data.compression import Compressed, compress
from fem_drift.data.moments import take_moments
from fem_drift.data.observations import nodal_values
from fem_drift.data.samples import Samples, Source
from fem_drift.data.series import Series
from fem_drift.discrete import geometry, parallel
from fem_drift.discrete.solver_options import Options
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.forward.adjoint import Adjoint
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import Equation, TimeGrid
from fem_drift.forward.readout import Probes, Readout
from fem_drift.forward.schemes import Stepping, default_steps
from fem_drift.forward.solver import sample_drift
from fem_drift.problem.definition import Definition
from fem_drift.problem.experiments import pair_up
from fem_drift.problem.statement import Problem

#: So many samples of a profile are enough for their mean, which only guards against rounding.
_FOR_THE_MEAN = 1000


class Misfit:
    """J(q) = ½ Σ ((u(xᵢ, tᵢ) − yᵢ)/σᵢ)², where u solves the problem with the steady drift q.

    A boundary value of "fit", and the total in a closed box, take the values that make J least for
    each q. Unknowns keep their stated values. The problem is assembled once, so make a new misfit
    after changing any of its coefficients. Under MPI every rank must make every call.

    Args:
        problem: The experiment, or a sequence of experiments on one space that share the drift.
        data: For each experiment, ``Samples`` of the final profile or with times, or a ``Function``
            whose nodes count as samples. Where they state no noise, σ is one.
        steps: Time steps, which are the same for every drift. The default is 50 on an interval and
            20 otherwise, or as many as it takes to follow a series and the problem's pulses.
        scheme: "sdirk4" (the default), or "euler" for backward Euler.
        petsc_options: Options for the linear solver.

    Attributes:
        space: The space of the drift: the problem's V on an interval, and else P1 vectors.

    Raises:
        InputError: If the input is unsound, or the problem takes values from a series ("data")
            or has ``sensor_errors``.
    """

    def __init__(
        self,
        problem: Problem | Sequence[Problem],
        data: Samples | fem.Function | Sequence[Samples | fem.Function],
        steps: int | None = None,
        *,
        scheme: str | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        problems, datasets, _ = pair_up(problem, data)
        self._space = space = problems[0].space
        self.space: fem.FunctionSpace = space.drifts.V
        with space.layout.computing():
            self._terms = [
                _Term(space, *pair, steps, scheme, petsc_options)
                for pair in zip(problems, datasets)
            ]
        self._field: Floats | None = None
        self._value = np.nan

    def value(self, q: Coefficient) -> float:
        """Return J(q), at the cost of one solve of each experiment.

        Args:
            q: A ``Function`` in ``space``, or any other steady drift that ``simulate`` takes.

        Raises:
            InputError: If the drift is unsound, or a solve fails.
        """
        with self._space.layout.computing():
            field = self._sampled(q)
            is_known = self._field is not None and np.array_equal(field, self._field)
            if parallel.anywhere(self._space.comm, not is_known):
                self._field = None
                self._value = sum(term.value(field) for term in self._terms)
                self._field = field
        return self._value

    def gradient(self, q: Coefficient) -> fem.Function:
        """Return the exact derivative of ``value``, by one adjoint solve of each experiment.

        It reuses the solve of ``value`` if that was last called with the same drift.

        Args:
            q: As for ``value``.

        Returns:
            A new function in ``space``, whose entries are the derivatives of J by the entries of
            q. To get the gradient in L², solve with the mass matrix.

        Raises:
            InputError: If the drift is unsound, or a solve fails.
        """
        self.value(q)
        space, drifts = self._space, self._space.drifts
        with space.layout.computing():
            by_site = np.sum([term.gradient() for term in self._terms], axis=0)
        basis = geometry.basis(drifts.V, space.quadrature.reference)
        by_cell = by_site.reshape(space.dimension, len(space.cells), len(basis)) @ basis
        dofs = space.dimension * drifts.V.dofmap.list + np.arange(space.dimension)[:, None, None]
        return drifts.function(drifts.accumulate(dofs, by_cell), "gradient")

    def _sampled(self, q: Coefficient) -> Floats:
        space = self._space
        if not (isinstance(q, fem.Function) and q.function_space == self.space):
            return sample_drift(self._terms[0].model, q)
        values = space.drifts.values(q)  # an optimiser may have left its ghosts behind
        if parallel.anywhere(space.comm, not np.isfinite(values).all()):
            raise InputError("the drift has entries that are not finite.")
        return space.quadrature.values_of(space.drifts.function(values))


class _Term:
    """One experiment's part of J, as ½ (|weights · (readings − measured)|² + floor)."""

    def __init__(
        self,
        space: Space,
        problem: Definition,
        data: Samples | fem.Function,
        steps: int | None,
        scheme: str | None,
        options: Options | None,
    ) -> None:
        if problem.uses_data or problem.sensor_errors:
            raise InputError(
                "Misfit varies only the drift, so it can fit neither values that are 'data' nor "
                "sensor_errors. State those values and leave out the errors, or use reconstruct."
            )
        if isinstance(data, Samples):
            data = placement.in_units(data, problem.units)
        problem, fewest = with_fitted_total(problem, data), default_steps(space.dimension)
        if isinstance(data, Samples) and data.times is not None:
            problem, series = placement.as_series(problem, data, None)
            readout = self._of_series(space, series)
            pause = np.median([sensor.pause for sensor in series.sensors])
            fewest = max(fewest, round(problem.require_final_time() / pause))
        else:
            readout = self._of_profile(space, data)
        self.model = model = DiscreteModel(problem, space)
        stepping = Stepping("euler", 1, 1) if model.steady else Stepping(scheme, steps, fewest)
        while stepping.can_refine and model.is_overlooked_by(stepping):
            stepping = stepping.refined()
        self._adjoint = Adjoint(model, TimeGrid(0.0, model.end, stepping), readout, options)

    def _of_series(self, space: Space, series: Series) -> Readout:
        self._measured, self._floor = series.y, 0.0
        self._comm: MPI.Comm = MPI.COMM_SELF
        self._weights = 1.0 if series.sigma is None else 1 / series.sigma
        return Readout(Probes.at(space, series.positions), series.sensor_of, series.times)

    def _of_profile(self, space: Space, data: Samples | fem.Function) -> Readout:
        if isinstance(data, Samples):
            source = Source(data, space.comm, space.dimension)
            some, has_sigmas = source.subset(_FOR_THE_MEAN), isinstance(data.noise, np.ndarray)
            if not len(some.y):
                raise InputError(f"{source.origin.prefix}there are no samples.")
            mean = float(some.y.mean())
            compressed = compress(space, take_moments(space, source, mean, has_sigmas), -1, mean, 0)
            sigma = compressed.sigma if has_sigmas else data.noise
        elif not isinstance(data, fem.Function):
            raise InputError(f"data must be Samples or a Function, not {type(data).__name__}.")
        else:
            values = nodal_values(space, data)
            compressed, sigma = Compressed.of_nodes(space, values, np.isfinite(values)), None
        self._measured = compressed.residual(np.zeros(space.layout.size))
        sigma, self._comm = float(sigma or 1), space.layout.comm
        self._weights, self._floor = 1 / sigma, compressed.floor / sigma**2
        return Readout(Probes(compressed.rows))

    def _residual(self, field: Floats, constants: Floats) -> Floats:
        model = self.model
        equation = Equation(model, field, None, model.fitted, constants[None], model.initial)
        return self._weights * (self._adjoint.solve(equation) - self._measured)

    def value(self, field: Floats) -> float:
        """Solve for a drift at the quadrature points, and return this part of J."""
        count = len(self.model.fitted)
        residual = self._residual(field, np.zeros(count))
        if count:  # J is least in these constants, so their change adds nothing to its gradient
            size = parallel.largest(self._comm, np.abs(self._measured).max(initial=0))
            units = np.eye(count) * (size or 1)
            effects = np.array([self._residual(field, each) - residual for each in units])
            normal = parallel.total(self._comm, effects @ np.vstack([effects, -residual]).T)
            amounts = np.linalg.lstsq(normal[:, :-1], normal[:, -1], rcond=None)[0]
            residual = self._residual(field, amounts @ units)
        self._slopes = self._weights * residual
        return float(parallel.total(self._comm, residual @ residual) + self._floor) / 2

    def gradient(self) -> Floats:
        """Differentiate the latest ``value`` by the drift at the quadrature points."""
        return self._adjoint.gradient(self._slopes).field
