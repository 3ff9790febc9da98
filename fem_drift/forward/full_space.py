"""The forward model for a steady drift and constant additions, on the whole space."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_drift._typing import Floats
from fem_drift.forward.equation import DriftShapes, Equation, Nudged, Variation, VectorModes
from fem_drift.forward.field_sensitivity import FieldTangents
from fem_drift.forward.interface import ForwardModel, History, JacobianRows
from fem_drift.forward.readout import Probes, Readout
from fem_drift.forward.sensitivity import Directions
from fem_drift.forward.solver import Forward, Solution

#: A final profile's sensitivities in 2-D and 3-D need its history at no more times than this.
_MOST_SNAPSHOTS = 65
#: The relative error of those sensitivities through time, from trials against finite differences.
_TRANSIENT_FIELD_ERROR = 0.03


@dataclass(eq=False)
class FullSpace(ForwardModel):
    """Wraps ``Forward``, whose leaps and Krylov projections are on at level zero alone.

    It has tangents for the drift, and takes finite differences for all other parameters.
    """

    def __post_init__(self) -> None:
        self._forward: Forward | None = None
        self._tangents: FieldTangents | None = None

    def _forward_for(self, equation: Equation) -> Forward:
        if self._forward is None or self._forward.models[0] is not equation.model:
            self._forward = Forward([equation.model], self.grid.stepping, self.options)
            self._forward.accuracy *= self.level == 0
        return self._forward

    def _solution(self, equation: Equation, **wanted: Any) -> Solution:
        self.solves[0] += 1
        added = [equation.weights[0] @ equation.additions]
        return self._forward_for(equation).solve(equation.field, added, **wanted)[0]

    def solve(self, equation: Equation) -> History:
        model, is_field = equation.model, equation.model.space.dimension > 1
        times = None if model.steady or self.probes.places is None else self.grid.times
        if is_field and not model.steady:
            self.jacobian_error = _TRANSIENT_FIELD_ERROR
            if times is None:
                times = np.linspace(0, model.end, min(self.grid.steps + 1, _MOST_SNAPSHOTS))
        return History(equation, self.grid, self._solution(equation, times=times).snapshots)

    def prepare(self, equation: Equation, variations: Sequence[Variation]) -> bool:
        has_differences = any(isinstance(each, Nudged) for each in variations)
        if self.level or not (has_differences and self._forward_for(equation).heeds_accuracy):
            return False
        self.level, self._forward = 1, None  # a projection's error would swamp the differences
        return True

    def jacobian(
        self, history: History, variations: Sequence[Variation], readout: Readout
    ) -> Iterator[JacobianRows]:
        columns, blocks, readings = list[int](), [], history.read(readout)
        for each in variations:
            if isinstance(each, DriftShapes):
                columns.extend(each.columns)
                blocks.append(each.scale * self._by_drift(history, each, readout))
            else:
                assert isinstance(each, Nudged), "the other kinds need the reduced model"
                columns.append(each.column)
                blocks.append((self.solve(each.equation).read(readout) - readings) / each.step)
        yield JacobianRows(slice(None), np.array(columns), np.column_stack(blocks))

    def _by_drift(self, history: History, variation: DriftShapes, readout: Readout) -> Floats:
        equation, probes, directions = history.equation, readout.probes, variation.directions
        if isinstance(directions, Directions) and equation.model.dispersivity is not None:
            directions = directions._replace(signs=np.sign(equation.field[0]))
        probe_of, first, weights = readout.stencils(self.grid)
        times = first + np.arange(len(weights))[:, None]
        wanted = (
            np.unique(times) if readout.times is not None else np.array([len(history.states) - 1])
        )
        if isinstance(directions, VectorModes):
            tangents = self._field_tangents(equation, directions, probes)
            seen: Iterable[Floats] = map(
                probes.shared, tangents.at(equation.field, history.states, wanted)
            )
        elif readout.times is None:
            seen = [
                probes(np.asarray(self._solution(equation, directions=directions).sensitivities))
            ]
        else:
            steps, kept = itertools.count(), list[Floats]()

            def watch(sensitivities: Floats) -> None:
                if next(steps) in wanted:
                    kept.append(probes(sensitivities))

            self._solution(equation, times=np.zeros(1), directions=directions, watch=watch)
            seen = kept
        if readout.times is None:
            return next(iter(seen)).T
        jacobian = np.zeros((len(first), len(variation.columns)))
        for time, changes in zip(wanted, seen):
            point, reading = np.nonzero(times == time)
            jacobian[reading] += weights[point, reading, None] * changes.T[probe_of[reading]]
        return jacobian

    def _field_tangents(
        self, equation: Equation, modes: VectorModes, probes: Probes
    ) -> FieldTangents:
        model, known = equation.model, self._tangents
        if known is None or known.model is not model or known.sensors is not probes.rows:
            smooth, scheme = (
                np.empty(0) if model.steady else modes.smooth(),
                self.grid.stepping.scheme,
            )
            known = FieldTangents(model, modes.vectors, smooth, probes.rows, scheme, self.options)
        self._tangents = known
        return known

    def takes_short_cuts(self, equation: Equation) -> bool:
        return self.level == 0 and self._forward_for(equation).takes_short_cuts

    def more_exact(self, equation: Equation) -> Self:
        return replace(self, level=1)
