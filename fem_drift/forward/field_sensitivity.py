"""How readings in 2-D and 3-D change with each of several hundred changes δq of the drift.

The change w of the state solves  M w′ + (A + C(q)) w = g,  with  g = −C(δq) u.  With a shift s and
K = s M + A + C(q), that is

    w = K⁻¹ (g + M (s w − w′)).

In the steady state s = 0, and this is exact. Otherwise the last term comes from a Galerkin model on
smooth functions, whose time steps are small dense products. What those functions miss decays fast
and follows g closely, so the solve restores it (Williams' mode acceleration).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.data.polynomials import interpolation_matrix
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Operator
from fem_drift.discrete.blocks import BlockSolver, blocks, principal_axes
from fem_drift.discrete.solver_options import Options, chosen_options
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Scheme
from fem_drift.problem.boundary import Flux, Value

#: Shapes with less than this share of the states' variance are left out of g.
_FAINT = 1e-7
#: The same for the Galerkin model's functions, where it only removes dependent ones.
_DEPENDENT = 1e-12
#: Up to this many sensors may each get an adjoint solve, and a vector to keep.
_MOST_ADJOINTS = 500


def advective_form(q: Any, v: Any, u: Any, axis: Any, dx: ufl.Measure) -> ufl.Form:
    return q * ufl.dot(axis, ufl.grad(u)) * v * dx


def conservative_form(q: Any, v: Any, u: Any, axis: Any, marks: Any, dx: ufl.Measure) -> ufl.Form:
    """Return the form of ∇·(q u). ``marks`` is one on the facets through which q carries u."""
    domain = dx.ufl_domain()
    crossing = ufl.conditional(marks > 1 - 1e-9, ufl.dot(axis, ufl.FacetNormal(domain)), 0)
    ds = ufl.ds(domain, metadata=dx.metadata())
    return -q * u * ufl.dot(axis, ufl.grad(v)) * dx + q * crossing * u * v * ds


class Transport:
    """C(q) u as a matrix that acts on the unknowns of q. It is assembled for each axis in turn."""

    def __init__(self, model: DiscreteModel) -> None:
        self._space = space = model.space
        self._state = space.layout.function(np.zeros(space.layout.size))
        self._axis = space.drifts.function(np.zeros(space.drifts.size))
        spaces = [space.V, space.linear.V]
        if model.problem.is_conservative:
            parts = [p for p in model.problem.parts if not isinstance(p.condition, Flux | Value)]
            facets = np.concatenate([np.empty(0, np.int32), *(part.facets for part in parts)])
            dofs = fem.locate_dofs_topological(space.V, space.dimension - 1, facets)
            marks = space.layout.function(space.layout.mask(dofs).astype(float))
            self._form = space.bind(conservative_form, spaces, self._state, self._axis, marks)
        else:
            self._form = space.bind(advective_form, spaces, self._state, self._axis)
        self._assembled = fem.create_matrix(self._form)

    def of(self, state: Floats) -> Operator:
        """Assemble the matrix for one state u."""
        space, assembled = self._space, self._assembled
        space.layout.assign(self._state, state)
        starts = assembled.indptr[: space.layout.size + 1]
        entries = np.empty((starts[-1], 1, space.dimension))
        for axis, unit in enumerate(np.eye(space.dimension)):
            self._axis.x.array.reshape(-1, space.dimension)[:] = unit
            assembled.data[:] = 0
            fem.assemble_matrix(assembled, self._form)
            assembled.scatter_reverse()
            entries[:, 0, axis] = assembled.data[: starts[-1]]
        columns = assembled.index_map(1).local_to_global(assembled.indices[: starts[-1]])
        shape = space.layout.size, space.drifts.global_size
        rows = sparse.bsr_array((entries, columns, starts), shape=shape).tocsr()
        return Operator(space.layout.comm, rows, space.drifts.size)


class FieldTangents:
    """The tangent linear model of one experiment.

    Args:
        changes: The δq, as rows of unknowns of the drift's space.
        smooth: Smooth functions in V, as rows, from which the Galerkin model is made.
        sensors: The rows that read a state.
    """

    def __init__(
        self,
        model: DiscreteModel,
        changes: Floats,
        smooth: Floats,
        sensors: Operator,
        scheme: Scheme,
        options: Options | None,
    ) -> None:
        self.model, self._changes, self._smooth = model, changes, smooth
        self.sensors, self._scheme = sensors, scheme
        self._layout = layout = model.space.layout
        self._transport, self._free = Transport(model), ~model.fixed
        self._shift = 0.0 if model.steady else 1 / model.final_time
        self._inertia = Operator(layout.comm, layout.matrix(model.inertia))
        self._solver = BlockSolver(
            layout.comm,
            layout.matrix(model.stiffness),
            chosen_options(layout, options, in_blocks=True),
        )
        self._adjoints: Floats | None = None

    def at(self, drift: Floats, states: Floats, wanted: np.ndarray) -> Iterator[Floats]:
        """Yield the changes at the sensors, as (change, sensor), for some states in turn.

        Args:
            drift: At the quadrature points.
            states: u at even times from zero to the end, or the steady u alone.
            wanted: The numbers of those states, rising.
        """
        model, layout = self.model, self._layout
        entries = self._shift * model.inertia + model.operator + model.convection(drift)
        entries *= self._free[layout.rows]
        entries[layout.diagonal[model.fixed]] = model.stiffness[layout.diagonal[model.fixed]]
        self._solver.factorise(entries)
        amounts, shapes = self._separated(states[wanted])
        self._choose_adjoints(len(shapes) * len(self._changes))
        direct = np.reshape(
            [self._response(shape) for shape in shapes],
            (len(shapes), len(self._changes), self.sensors.shape[0]),
        )
        if model.steady:
            yield np.tensordot(amounts[0], direct, 1)
            return
        basis = self._basis()
        of_basis = self._read(self._inertia @ basis)
        operator = layout.dot(Operator(layout.comm, layout.matrix(entries)) @ basis, basis.T)
        remainders = self._remainders(operator - self._shift * np.eye(len(basis)), basis, states)
        own = dict(zip(wanted.tolist(), amounts))
        for number, remainder in enumerate(remainders):
            if number in own:
                yield np.tensordot(own[number], direct, 1) + remainder @ of_basis

    def _separated(self, states: Floats) -> tuple[Floats, Floats]:
        """The amounts of a few shapes that make the states, as far as the drift acts on them."""
        model, layout = self.model, self._layout
        if len(states) == 1:
            return np.ones((1, 1)), states
        entries = model.stiffness
        if model.problem.is_conservative:
            entries = entries + model.speed / model.space.length * model.space.mass
        else:
            states = states - layout.dot(states, model.space.node_weights)[:, None]
        gram = layout.dot(states, (Operator(layout.comm, layout.matrix(entries)) @ states).T)
        axes = principal_axes(layout.comm, gram, _FAINT)[1]
        return axes.T, axes @ states

    def _choose_adjoints(self, solves: int) -> None:
        """Solve for each sensor, if that is less work than so many forward solves."""
        counts, comm = self._layout.comm.allgather(self.sensors.shape[0]), self._layout.comm
        self._adjoints, first = None, sum(counts[: comm.rank])
        self._own = slice(first, first + counts[comm.rank])
        if sum(counts) <= min(solves, _MOST_ADJOINTS) and self._solver.is_direct:
            rows = self.sensors.transposed(np.eye(sum(counts))[:, self._own])
            self._adjoints = self._solver.solve(rows, transposed=True) * self._free

    def _read(self, loads: Floats) -> Floats:
        """K⁻¹ times each load, at the sensors."""
        if self._adjoints is not None:
            return self._layout.dot(loads, self._adjoints.T)[:, self._own]
        return self.sensors @ self._solver.solve(loads * self._free)

    def _response(self, state: Floats) -> Floats:
        """K⁻¹ g at the sensors, for each δq."""
        if self._adjoints is not None:
            return self._tested(state, self._adjoints)[:, self._own]
        transport, changes = self._transport.of(state), self._changes
        return -np.vstack([self._read(transport @ changes[some]) for some in blocks(len(changes))])

    def _tested(self, state: Floats, tests: Floats) -> Floats:
        """The products of g with some vectors: (change, vector)."""
        products = self._changes @ self._transport.of(state).transposed(tests).T
        return -parallel.total(self._layout.comm, products)

    def _basis(self) -> Floats:
        """Orthonormal under M. A solve gives the smooth functions the model's boundary layers."""
        layout = self._layout
        rows = self._solver.solve((self._inertia @ self._smooth) * self._free) * self._free
        gram = layout.dot(rows, (self._inertia @ rows).T)
        scales = 1 / np.sqrt(np.diag(gram))
        sizes, axes = principal_axes(layout.comm, gram * np.outer(scales, scales), _DEPENDENT)
        return (axes * scales / np.sqrt(sizes)[:, None]) @ rows

    def _remainders(self, operator: Floats, basis: Floats, states: Floats) -> Iterator[Floats]:
        """s w − w′ at the time of each state, as (change, function of the basis)."""
        scheme, steps, end = self._scheme, len(states) - 1, self.model.end
        amounts, shapes = self._separated(states)
        loads = np.reshape(
            [self._tested(shape, basis) for shape in shapes],
            (len(shapes), len(self._changes), len(basis)),
        )
        times = np.linspace(0, end, steps + 1)
        amounts = interpolation_matrix(times, scheme.times(end, steps), 3) @ amounts
        stages = np.zeros((scheme.stages + 1, len(self._changes), len(basis)))
        first = np.tensordot(amounts[0], loads, 1)
        if self.model.problem.initial_from == "steady":
            stages[0] = np.linalg.solve(operator.T, first.T).T
        yield self._shift * stages[0] - (first - stages[0] @ operator)

        rate = steps / (scheme.diagonal * end)
        inverse = np.linalg.inv(rate * np.eye(len(basis)) + operator)
        for step in amounts[1:].reshape(steps, scheme.stages, len(shapes)):
            for i, (memory, amount) in enumerate(zip(scheme.memory, step)):
                past = np.tensordot(memory, stages[: i + 1], 1)
                stages[i + 1] = (rate * past + np.tensordot(amount, loads, 1)) @ inverse
            stages[0] = stages[-1]
            yield self._shift * stages[0] - rate * (stages[0] - past)
