"""The reduced forward model, and the rule by which it renews its basis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.forward.equation import (
    DriftShapes,
    Equation,
    InitialShapes,
    LinearMap,
    Nudged,
    StageInputs,
    Variation,
)
from fem_drift.forward.interface import ForwardModel, History, JacobianRows
from fem_drift.forward.readout import Readout
from fem_drift.forward.reduced import basis as bases
from fem_drift.forward.reduced.system import ReducedSystem
from fem_drift.forward.reduced.tangents import Tangents

#: A basis serves drifts within this Péclet number of those that it was built for.
_MARGIN = 10.0
#: To be differentiated, a drift of many shapes must lie within this one, and the logarithms of D
#: and θ within the second number. Each renewal jolts the misfit, so the last steps need none.
_CLOSE_DRIFT, _CLOSE_COEFFICIENTS = 1.0, 0.01
#: The sensors whose adjoint responses join the basis. More would cost as much as the whole space.
MOST_ADJOINTS = 24
#: At this level the basis is the whole space, if that has at most so many unknowns.
_WHOLE_LEVEL, _MOST_WHOLE = 4, 900


class _Basis(NamedTuple):
    """A basis, with what it was built for.

    Attributes:
        drifts: The least and the largest Péclet number at each site.
        coefficients: The logarithms of D and θ.
        span: Orthonormal rows that span the inputs and the initial states.
    """

    vectors: Floats
    drifts: Floats
    coefficients: Floats
    span: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class _ReducedHistory(History):
    system: ReducedSystem


@dataclass(eq=False)
class Reduced(ForwardModel):
    """Takes the same time steps as the plain solve, on a few dozen vectors.

    It handles every kind of variation, and a drift or boundary values that change in time.
    """

    def __post_init__(self) -> None:
        self._basis: _Basis | None = None
        self._inputs, self._held = list[Floats](), list[Floats]()
        self._has_many_shapes = False

    def solve(self, equation: Equation) -> History:
        self.solves[0] += 1
        inputs = equation.inputs(self.grid)
        self._renew(equation, inputs, closely=False)
        system = self._system(equation, inputs)
        return self._history(system, system.rows)

    def _system(self, equation: Equation, inputs: StageInputs) -> ReducedSystem:
        assert self._basis is not None
        return ReducedSystem(equation, inputs, self._basis.vectors, self.grid)

    def _history(self, system: ReducedSystem, rows: Floats) -> History:
        # One more coordinate restores an initial state that does not meet its boundary values.
        states = np.hstack([rows[:, : system.size], system.lifted, np.eye(len(rows), 1)])
        first = system.start[: len(system.frame)] @ system.frame
        frame = np.vstack(
            [system.frame, (system.equation.initial - first) * (not system.starts_steady)]
        )
        return _ReducedHistory(system.equation, self.grid, states, frame, system=system)

    def prepare(self, equation: Equation, variations: Sequence[Variation]) -> bool:
        had_many_shapes, self._inputs, self._held = self._has_many_shapes, [], []
        inputs, layout = equation.inputs(self.grid), equation.model.space.layout
        own = bases.normalised(layout, np.vstack([inputs.values, inputs.loads]))
        own = bases.orthonormal(layout, own, bases.NEGLIGIBLE)
        for each in variations:
            if isinstance(each, DriftShapes):
                self._has_many_shapes = len(each.columns) > 1
            elif isinstance(each, InitialShapes):
                self._held.append(each.shapes)
            elif isinstance(each, Nudged):
                self._held.append((each.equation.initial - equation.initial)[None])
                if each.equation.model is not equation.model:
                    # An unknown may change the shape of a load, or switch one on.
                    other = np.vstack(each.equation.inputs(self.grid)[:2])
                    self._inputs.append(self._beyond(own, other, each.step * bases.NEGLIGIBLE))
        if had_many_shapes != self._has_many_shapes:
            self._basis = None
        return self._renew(equation, inputs, closely=True)

    def _beyond(self, span: Floats, rows: Floats, least: float) -> Floats:
        """Return the parts of some rows outside a span that exceed this share of them."""
        comm, tiny = self.probes.rows.comm, np.finfo(float).tiny
        rest = rows - parallel.total(comm, rows @ span.T) @ span
        left, whole = parallel.total(comm, np.array([(rest**2).sum(1), (rows**2).sum(1)]))
        return rest[left > least**2 * whole + tiny]

    def _renew(self, equation: Equation, inputs: StageInputs, closely: bool) -> bool:
        """Build a basis, unless the present one serves an equation. Tell whether it did."""
        model, space, old = equation.model, equation.model.space, self._basis
        amplitudes = np.ones(1) if equation.amplitudes is None else equation.amplitudes
        extremes = np.array([amplitudes.min(), amplitudes.max()])
        drifts = extremes[:, None, None] * equation.field / model.speed
        coefficients = np.log([model.diffusivity, model.capacity])
        driving = np.vstack([inputs.values, inputs.loads, *self._inputs])
        held = np.vstack([np.ones(space.layout.size), *self._held])
        rows = np.vstack([driving, equation.initial, held])
        if old is not None:
            margin = _CLOSE_DRIFT if closely and self._has_many_shapes else _MARGIN
            is_far = np.abs(drifts - old.drifts).max(initial=0) > margin
            change = np.abs(coefficients - old.coefficients).max(initial=0)
            is_far |= change > (_CLOSE_COEFFICIENTS if closely else 1)
            is_far |= len(self._beyond(old.span, rows, 10 * bases.NEGLIGIBLE)) > 0
            if self.level == _WHOLE_LEVEL or not parallel.anywhere(space.comm, is_far):
                return False
        sources = bases.Sources(driving, equation.initial[None], held, self._sensors())
        if self.level == _WHOLE_LEVEL:
            vectors = np.eye(space.layout.size)[~model.fixed]
        else:
            samples, step = self._samples(equation, extremes), self.grid.step
            vectors = bases.krylov_basis(model, samples, sources, step, self.level, self.options)
        span = bases.orthonormal(
            space.layout, bases.normalised(space.layout, rows), bases.NEGLIGIBLE
        )
        self._basis = _Basis(vectors, drifts, coefficients, span)
        return True

    def _samples(self, equation: Equation, extremes: Floats) -> list[Floats]:
        """Choose the drifts to build a basis for; closer near zero, where responses vary most."""
        model, field = equation.model, equation.field
        if self._has_many_shapes and equation.amplitudes is None:
            return [field]
        peclet = parallel.largest(model.space.comm, np.abs(field).max(initial=0)) / model.speed
        unit = field / peclet if peclet else np.full(field.shape, model.speed)
        low, high = np.arcsinh(peclet * extremes / _MARGIN + [-1, 1])
        return [each * unit for each in _MARGIN * np.sinh(np.linspace(low, high, 3))]

    def _sensors(self) -> Floats:
        """Return some of the probes as vectors, if the drift's shapes call for adjoints."""
        rows = self.probes.rows
        counts = rows.comm.allgather(rows.shape[0])
        wanted = np.arange(0, sum(counts) * self._has_many_shapes, -(-sum(counts) // MOST_ADJOINTS))
        own = self.probes.places
        own = sum(counts[: rows.comm.rank]) + np.arange(rows.shape[0]) if own is None else own
        return rows.transposed(np.equal.outer(wanted, own).astype(float))

    def jacobian(
        self, history: History, variations: Sequence[Variation], readout: Readout
    ) -> Iterator[JacobianRows]:
        assert isinstance(history, _ReducedHistory)
        count = 1 + max(np.max(each[0]) for each in variations)
        system, readings = history.system, history.read(readout)
        tangents, direct = Tangents(system, count), dict[int, Floats]()
        for each in variations:
            assert not isinstance(each, LinearMap)
            if not isinstance(each, Nudged):
                tangents.add(each)
            elif each.equation.has_dynamics_of(history.equation):
                change = (each.equation.initial - history.equation.initial) / each.step
                tangents.add_start(np.array([each.column]), system.coordinates(change[None]).T)
            else:
                nudged = self._system(each.equation, each.equation.inputs(self.grid))
                tangents.add_nudged(each.column, nudged, each.step)
                # The same y makes another state there, with other lifts or boundary values.
                moved = self._history(nudged, system.rows).read(readout)
                direct[each.column] = (moved - readings) / each.step
        return (rows.plus(direct) for rows in tangents.jacobian(readout))

    def takes_short_cuts(self, equation: Equation) -> bool:
        return self.level < _WHOLE_LEVEL

    def more_exact(self, equation: Equation) -> Self | None:
        layout = equation.model.space.layout
        is_small = layout.comm.size == 1 and layout.size <= _MOST_WHOLE
        return (
            replace(self, level=self.level + 1)
            if self.level + 1 < _WHOLE_LEVEL + is_small
            else None
        )
