"""The tangent linear model of a reduced system, a stretch of steps at a time.

It carries only the parameters that the state still remembers, which keeps its cost linear in the
length of the record.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats, Indices
from fem_drift.forward.equation import DriftShapes, InitialShapes, TimeCourse
from fem_drift.forward.interface import JacobianRows
from fem_drift.forward.readout import PANEL, Readout
from fem_drift.forward.reduced.system import ReducedSystem

#: A sensitivity below this is set to zero before it underflows, which would be slow.
_VANISHED = 1e-100
#: The state has forgotten a disturbance once this share of it is left.
FORGOTTEN = 1e-3
#: A drift or an unknown may lengthen the memory. It is followed over up to this many knots.
_LONGEST_MEMORY = 128
#: About the most knots, and the most steps, in a stretch. Fewer cost more calls, and more widen
#: the band of the normal equations.
_MOST_KNOTS, _MOST_STEPS = 8, 64
#: A knot this share of a step from the end of a stretch lies on it.
_ROUNDING = 1e-6


class _Force(NamedTuple):
    """What some parameters add to y in each step, as a linear map of y and the inputs.

    Attributes:
        coefficients: Of the rough interpolation: (term, entry of a row, coordinate × parameter).
        inputs: Further inputs, which follow the system's own in each row.
    """

    coefficients: Floats
    inputs: Floats | None


class Tangents:
    """The derivatives of y by the parameters. Add each variation, and then call ``jacobian``.

    Args:
        system: A solved system.
        count: The number of columns of the Jacobian.
    """

    def __init__(self, system: ReducedSystem, count: int) -> None:
        self._system, self._latest = system, np.zeros((system.size, count))
        self._courses: list[TimeCourse] = []
        self._forces: list[_Force] = []
        self._forced, self._unforced = list[int](), list[int]()

    def add(self, variation: DriftShapes | TimeCourse | InitialShapes) -> None:
        """Take parameters whose effect is known exactly."""
        system, nodes = self._system, self._system.steps.rough.nodes
        if isinstance(variation, InitialShapes):
            self.add_start(variation.columns, system.coordinates(variation.shapes).T)
            return
        columns = variation.columns
        if isinstance(variation, DriftShapes):
            changes = system.changes(variation.directions, np.r_[system.amplitudes[0], nodes])
            self._forced.extend(columns)
            self._forces.append(
                self._force(variation.scale * system.steps.derivatives(changes[1:]))
            )
            first = (changes[0] @ system.start).T
        else:
            self._courses.append(variation)
            if variation.addition is None:
                slopes = system.slopes(np.r_[system.amplitudes[0], nodes])
                self._by_amplitude = self._force(system.steps.derivatives(slopes[1:, None]))
                first = slopes[0] @ system.start
            else:
                first = system.first_generator[:, system.size + variation.addition]
            begin = system.grid.times[:1]
            first = first[:, None] * _hats(variation.knots, begin) * variation.modulation(begin)
        if system.starts_steady:
            self._latest[:, columns] = variation.scale * system.steady_response(first)

    def add_start(self, columns: Indices, changes: Floats) -> None:
        """Take parameters that change only the first y, each by a column of ``changes``."""
        self._unforced.extend(columns)
        self._latest[:, columns] = changes

    def add_nudged(self, column: int, nudged: ReducedSystem, step: float) -> None:
        """Take a parameter by the defect that the solution leaves in another system's steps."""
        system, size = self._system, self._system.size
        before, after = (
            system.steps.at(each.generators(system.steps.rough.nodes)) for each in (system, nudged)
        )
        if np.array_equal(nudged.inputs, system.inputs):
            force = self._force((after - before)[:, None] / step)
        else:  # each system is applied to its own inputs
            parts = [after[..., :size] - before[..., :size], -before[..., size:], after[..., size:]]
            force = self._force(np.dstack(parts)[:, None] / step, nudged.inputs)
        self._forced.append(column)
        self._forces.append(force)
        self._latest[:, column] = (nudged.start[:size] - system.start[:size]) / step

    def _force(self, matrices: Floats, inputs: Floats | None = None) -> _Force:
        """Interpolate matrices that are given as (node, parameter, coordinate, entry of a row)."""
        coefficients = self._system.steps.rough.coefficients(matrices).transpose(0, 3, 2, 1)
        return _Force(coefficients.reshape(*coefficients.shape[:2], -1).copy(), inputs)

    def _apply(self, forces: Sequence[_Force], steps: slice) -> Iterator[Floats]:
        """Evaluate each force in some steps, as (step, coordinate, parameter)."""
        polynomials, terms = self._system.steps.rough.polynomials(steps)
        own = self._system.rows[steps]

        def by_polynomials(rows: Floats) -> Floats:
            return (polynomials[:, :, None] * rows[:, None]).reshape(len(rows), -1)

        shared = by_polynomials(own)
        for coefficients, inputs in forces:
            products = shared if inputs is None else by_polynomials(np.hstack([own, inputs[steps]]))
            effects = products @ coefficients[terms].reshape(products.shape[1], -1)
            yield effects.reshape(len(own), self._system.size, -1)

    def jacobian(self, readout: Readout) -> Iterator[JacobianRows]:
        """Step through the record, and yield the derivatives of each stretch's readings."""
        system, grid, size = self._system, self._system.grid, self._system.size
        spacing = min((np.diff(each.knots[:2])[0] for each in self._courses), default=np.inf)
        stride = min(spacing / grid.step, _MOST_STEPS * PANEL)
        length = np.clip(_MOST_KNOTS * stride, 1, max(_MOST_STEPS, stride))
        decay = system.slowest_decay if self._courses else 0.0
        memory = np.log(1 / FORGOTTEN) / decay if decay > 0 else np.inf
        memory, slack = min(memory, _LONGEST_MEMORY * spacing), _ROUNDING * grid.step
        readers, times = readout.probes(system.frame).T, grid.times
        for stretch in readout.stretches(grid, max(round(length / PANEL), 1)):
            begin, end = times[stretch.steps.start], times[stretch.steps.stop]
            remembered, active, knots = [], [], []
            for course in self._courses:
                edges = np.searchsorted(course.knots, [begin - memory, begin + slack, end - slack])
                oldest, first, last = np.maximum(edges - [1, 1, -1], 0)
                remembered.append(course.columns[oldest:first])
                active.append(course.columns[first:last])
                knots.append(course.knots[first:last])
            columns = np.concatenate([*remembered, self._unforced, *active, self._forced])
            columns, responses = columns.astype(int), self._responses(stretch.steps, knots)
            seen = stretch.interpolate(readers[stretch.probes] @ responses)
            both = np.vstack([seen, responses[-1, :size]])
            # Only the response to the first y, and to what acts within the stretch, was stepped.
            rows = both[:, :size] @ self._latest[:, columns]
            rows[:, rows.shape[1] + size - both.shape[1] :] += both[:, size:]
            self._latest[:, columns] = rows[-size:] * (np.abs(rows[-size:]) > _VANISHED)
            yield JacobianRows(stretch.readings, columns, rows[:-size])

    def _responses(self, steps: slice, knots: Sequence[Floats]) -> Floats:
        """Step the response of (y, b) to the first y, to some knots, and to each force.

        Returns:
            An array as (time, coordinate, cause).
        """
        system, grid, size = self._system, self._system.grid, self._system.size
        matrices, scheme = system.steps.matrices(steps), grid.stepping.scheme
        count, begin = len(matrices), grid.begin + steps.start * grid.step
        causes = size + sum(map(len, knots)) + len(self._forced)
        responses, done = np.zeros((count + 1, len(system.frame), causes)), size
        responses[0, :size, :size], forced = np.eye(size), responses[1:, :size]
        stage_times = begin + scheme.times(count * grid.step, count)
        by_input = matrices[:, :, size:].reshape(count, size, scheme.stages, -1)
        for course, active in zip(self._courses, knots):
            own, done = slice(done, done + len(active)), done + len(active)
            if course.addition is None:
                middles = begin + (np.arange(count) + 0.5) * grid.step
                hats = _hats(active, middles) * course.modulation(middles)[:, None]
                (effect,) = self._apply([self._by_amplitude], steps)
                forced[:, :, own] = course.scale * effect * hats[:, None]
            else:
                hats = course.scale * _hats(active, stage_times)
                staged = scheme.stage_values(hats).reshape(count, scheme.stages, -1)
                forced[:, :, own] = by_input[..., course.addition] @ staged
                responses[:, size + course.addition, own] = hats[:: scheme.stages]
        responses[0, size:] *= steps.start > 0 or system.starts_steady  # or the state is given
        if self._forces:
            forced[:, :, done:] = np.dstack(list(self._apply(self._forces, steps)))
        for matrix, now, ahead in zip(matrices[:, :, :size], responses[:, :size], forced):
            ahead += matrix @ now
        return responses


def _hats(knots: Floats, times: Floats) -> Floats:
    """Evaluate the hat function of each knot: (time, knot)."""
    places = np.interp(times, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(places[:, None] - np.arange(len(knots))), 0)
