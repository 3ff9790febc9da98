"""The exact gradient of any function of the readings, by one solve backwards in time.

A stage solves  K Uᵢ = B zᵢ + fᵢ,  with K = M/γτ + A + C(q). Its adjoint solves with Kᵀ on the same
factors, and gives λᵢ. The derivative by the drift is then −Σ λᵢ·C(δq) Uᵢ, which needs the states
only through the sum of the products λᵢ Uᵢᵀ on each cell.

Where the stages of a run do not fit in memory, only some states are kept, and each stretch between
them is solved again when the adjoint reaches it (multilevel checkpointing, after Griewank).
"""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Operator, Options, chosen_options, free
from fem_drift.discrete.products import CellProducts
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import Equation, StageInputs, TimeGrid
from fem_drift.forward.readout import Readout
from fem_drift.forward.stepper import Stepper

#: The values that a rank may hold for stages, 400 MB, and for each level of checkpoints, 100 MB.
STAGE_VALUES, CHECKPOINT_VALUES = 50_000_000, 12_500_000
#: An interpolation weight below this is rounding.
_NO_WEIGHT = 1e-11


class Gradient(NamedTuple):
    """The derivatives of one number by the parts of an ``Equation``, or a change of those parts.

    Attributes:
        field: By the drift's value at each quadrature point: (component, site). Like a form's
            contributions, those of the ranks add up, ghost cells included.
        initial: By each unknown of the initial state. It is zero if that is a steady state.
        additions: By the value of each addition on the fixed unknowns: (addition, unknown). What
            they do to a steady start is left out.
    """

    field: Floats
    initial: Floats
    additions: Floats


class Adjoint:
    """Solves the equations of one model with every stage, and differentiates their readings.

    Call ``solve``, and then ``gradient`` as often as need be. The drift must be steady.

    Args:
        model: That of every equation.
        grid: The time steps. A steady model takes one step of backward Euler.
        readout: What is read.
        options: For PETSc's solver.
        sweeps: Whether to try a ``SweepSolver`` first, whose derivatives are slightly inexact.

    Attributes:
        states: If it is an array, ``solve`` fills its rows with the state at each time of the grid.
    """

    states: Floats | None = None

    def __init__(
        self,
        model: DiscreteModel,
        grid: TimeGrid,
        readout: Readout,
        options: Options | None,
        sweeps: bool = False,
    ) -> None:
        self._model, self._grid, self._readout = model, grid, readout
        layout = model.space.layout
        options = chosen_options(layout, options)  # named in full, so that no stage is guessed
        own = model if model.steady else model.between(grid.begin, grid.end, None)
        self._stepper, self._start = Stepper(own, grid.stepping, options, sweeps), None
        if model.problem.initial_from == "steady":
            self._start = Stepper(model.at_start(), grid.stepping, options)
        size, stages = int(parallel.largest(layout.comm, layout.size)), self._stepper.scheme.stages
        length = min(max(STAGE_VALUES // (stages * size), 1), grid.steps)
        self._tape = np.empty((length, stages, layout.size))
        self._most_checkpoints = max(CHECKPOINT_VALUES // size, 2)
        self._taped = range(0)
        self._equation: Equation | None = None

    def solve(self, equation: Equation) -> Floats:
        """Return the readings of an equation, and keep what its gradient needs.

        Raises:
            SolveError: If a linear solve fails.
        """
        assert equation.model is self._model and equation.amplitudes is None
        inputs, state = self._take(equation), equation.initial
        if self._start is not None:
            scaled = self._start.scaled(inputs.values, inputs.loads)
            state = self._start.march(state, inputs.weights[:1], scaled, None)[0]
        self._modes = self._stepper.scaled(inputs.values, inputs.loads)
        self._at_weak = inputs.values[:, self._model.weak]
        self._weights = inputs.weights[1:].reshape(self._grid.steps, self._tape.shape[1], -1)
        self._readings = np.zeros(len(self._stencils[0]))
        self._record(0, state)
        self._checkpoints = self._sweep(range(self._grid.steps), state, is_read=True)
        self._equation = equation
        return self._readings

    def _take(self, equation: Equation) -> StageInputs:
        """Factorise and evaluate the inputs, as far as they differ from the last equation's."""
        last, self._equation = self._equation, None  # there is none, should the solve fail

        def is_new(*names: str) -> bool:
            same = (np.array_equal(getattr(equation, n), getattr(last, n, np.nan)) for n in names)
            return parallel.anywhere(self._model.space.comm, not all(same))

        if is_new("field"):
            convection = self._model.convection(equation.field)
            for stepper in filter(None, (self._start, self._stepper)):
                stepper.take_convection(convection)
        if is_new("additions", "weights"):
            self._inputs = equation.inputs(self._grid)
        return self._inputs

    def _sweep(self, steps: range, state: Floats, is_read: bool) -> list[tuple[range, Floats]]:
        """Take some steps, and tape the last ones. Return stretches, each with its first state."""
        length = len(self._tape)
        length *= -(-len(steps) // (length * self._most_checkpoints))
        edges = [steps.start, *range(steps.stop, steps.start, -length)[::-1]]
        self._taped, checkpoints = steps[-len(self._tape) :], []
        for stretch in itertools.starmap(range, itertools.pairwise(edges)):
            checkpoints.append((stretch, state))
            for step in stretch:
                tape = self._tape[step - self._taped.start] if step in self._taped else None
                observe = None if tape is None else tape.__setitem__
                weights, is_last = self._weights[step], step == stretch[-1]
                state = self._stepper.march(state, weights, self._modes, observe, is_last)[0]
                if is_read:
                    self._record(step + 1, state)
        return checkpoints

    @cached_property
    def _stencils(self) -> tuple[np.ndarray, dict[int, tuple[np.ndarray, Floats]]]:
        """Each reading's probe; and for each time that is used, its readings and their weights."""
        probe_of, first, weights = self._readout.stencils(self._grid)
        if self._readout.times is None:  # a rank may have no reading, but must still take part
            return probe_of, {self._grid.steps: (probe_of, weights[0])}
        # A reading at the end of a step needs that state alone.
        points, readings = np.nonzero(np.abs(weights) > _NO_WEIGHT)
        times = first[readings] + points
        order = np.argsort(times, kind="stable")
        used, starts = np.unique(times[order], return_index=True)
        parts = [
            (readings[own], weights[points[own], readings[own]])
            for own in np.split(order, starts[1:])
        ]
        return probe_of, dict(zip(used.tolist(), parts))

    def _record(self, time: int, state: Floats) -> None:
        self._read(time, state, self._readings)
        if self.states is not None:
            self.states[time] = state

    def _read(self, time: int, state: Floats, sums: Floats) -> None:
        probe_of, by_time = self._stencils
        if time in by_time:
            readings, weights = by_time[time]
            sums[readings] += weights * self._readout.probes(state)[probe_of[readings]]

    def _forcing(self, time: int, slopes: Floats) -> Floats | float:
        """Apply the transpose of ``_read``."""
        (probe_of, by_time), probes = self._stencils, self._readout.probes
        if time not in by_time:
            return 0.0
        readings, weights = by_time[time]
        count = probes.total or probes.rows.shape[0]
        sums = np.bincount(probe_of[readings], weights * slopes[readings], count)
        return probes.rows.transposed(sums if probes.places is None else sums[probes.places])

    def tangent(self, change: Gradient) -> Floats:
        """Differentiate the readings of the latest solve along a change of its equation.

        This is the transpose of ``gradient``, for a run that does not start from a steady state.

        Raises:
            SolveError: If a linear solve fails.
        """
        assert self._equation is not None and self._start is None
        model, stepper, layout = self._model, self._stepper, self._model.space.layout
        entries = -stepper.solver.scale * stepper.free_entries * model.convection(change.field)
        forcing = Operator(layout.comm, layout.as_rows(entries))
        values = np.empty((stepper.scheme.stages + 1, layout.size))
        values[-1], readings = change.initial, np.zeros(len(self._readings))
        self._read(0, values[-1], readings)
        for step, stages in self._replayed():
            values[0], loads = values[-1], forcing @ stages
            weights = self._weights[step, :, : len(change.additions)]
            loads[:, model.fixed] += stepper.pin[model.fixed] * (weights @ change.additions)
            loads[:, model.weak] += entries[layout.diagonal[model.weak]] * self._gaps(step, stages)
            for i, memory in enumerate(stepper.scheme.memory):
                load = loads[i] + stepper.inertia @ (memory @ values[: i + 1])
                values[i + 1] = stepper.solver.solve_scaled(load)
            self._read(step + 1, values[-1], readings)
        free(forcing.mat, *forcing.work)
        return readings

    def _gaps(self, step: int, stages: Floats) -> Floats:
        """Differentiate the weak values' penalties in each stage by the diagonal of C(q)."""
        weak = self._model.weak
        values = self._weights[step, :, : len(self._at_weak)] @ self._at_weak
        return self._stepper.inflow_slopes[weak] * (stages[:, weak] - values)

    def _replayed(self) -> Iterator[tuple[int, Floats]]:
        """Yield each step with its stages: from the tape, or solved again."""
        state, stages = self._checkpoints[0][1], np.empty_like(self._tape[0])
        for step in range(self._grid.steps):
            if step in self._taped:
                stages[:] = self._tape[step - self._taped.start]
            else:
                self._stepper.march(state, self._weights[step], self._modes, stages.__setitem__)
            state = stages[-1].copy()
            yield step, stages

    def gradient(self, slopes: Floats) -> Gradient:
        """Differentiate a function of the readings of the latest solve.

        Args:
            slopes: Its derivative by each reading.

        Raises:
            SolveError: If a linear solve fails.
        """
        assert self._equation is not None, "solve comes first"
        model, products = self._model, CellProducts(self._model.space)
        self._by_additions = np.zeros((len(self._equation.additions), model.fixed.sum()))
        self._by_diagonal = np.zeros(len(model.fixed))
        by_state = self._reverse(self._checkpoints, np.zeros(len(model.fixed)), slopes, products)
        by_state += self._forcing(0, slopes)
        if self._start is not None:
            multiplier = self._start.solver.solve_transposed(by_state)
            multiplier *= -self._start.solver.scale * ~model.fixed
            products.add(multiplier, self._checkpoints[0][1])
            by_state = np.zeros(len(by_state))
        products.add_to_diagonal(self._by_diagonal)
        by_field = model.convection_gradient(self._equation.field, products)
        return Gradient(by_field, by_state, self._by_additions)

    def _reverse(
        self,
        checkpoints: list[tuple[range, Floats]],
        by_state: Floats,
        slopes: Floats,
        products: CellProducts,
    ) -> Floats:
        """Carry the derivative by the state from the end of some stretches to their beginning."""
        for steps, state in reversed(checkpoints):
            if len(steps) > len(self._tape):
                inner = self._sweep(steps, state, is_read=False)
                by_state = self._reverse(inner, by_state, slopes, products)
                continue
            if steps != self._taped:
                self._sweep(steps, state, is_read=False)
            for step in reversed(steps):
                by_state = by_state + self._forcing(step + 1, slopes)
                by_state = self._step_back(step, by_state, products)
        return by_state

    def _step_back(self, step: int, by_end: Floats, products: CellProducts) -> Floats:
        """Transpose one step, whose stage i is made of its first state and its earlier stages."""
        stepper, fixed, weak = self._stepper, self._model.fixed, self._model.weak
        stages = self._tape[step - self._taped.start]
        weights = self._weights[step, :, : len(self._by_additions)]
        by_values = np.zeros((len(stages) + 1, len(by_end)))
        by_values[-1], to_load = by_end, -stepper.solver.scale * (~fixed | weak)
        gaps = -stepper.solver.scale * self._gaps(step, stages)
        for i in reversed(range(len(stages))):
            multiplier = stepper.solver.solve_transposed(by_values[i + 1])
            by_past = stepper.inertia.transposed(multiplier)
            by_values[: i + 1] += stepper.scheme.memory[i][:, None] * by_past
            products.add(to_load * multiplier, stages[i])
            self._by_diagonal[weak] += gaps[i] * multiplier[weak]
            self._by_additions += np.outer(weights[i], stepper.pin[fixed] * multiplier[fixed])
        return by_values[0]
