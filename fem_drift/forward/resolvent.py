"""Solves with σM + A + C(q) for a drift that changes less and less, on factors that are kept."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Operator, Solver, wrap
from fem_drift.discrete.solver_options import Options, resolvent_options
from fem_drift.errors import SolveError
from fem_drift.forward.assembly import DiscreteModel

#: Old factors serve while each correction gains at least this factor. A factorisation costs 30 to
#: 100 solves, and a projection takes about a dozen for each experiment.
_MOST_STALENESS = 3e-2
#: More corrections than this mean that the bound on their gain does not hold.
_MOST_CORRECTIONS = 8

#: Makes a first approximation to a solution, if one is needed.
Guess = Callable[[], Floats]


class Resolvent:
    """(σM + A + C(q))⁻¹. With the factors of another drift p, it sums a series in C(q − p).

    Attributes:
        shift: σ.
    """

    def __init__(self, model: DiscreteModel, options: Options | None) -> None:
        self.model, self._layout, self._options = model, model.space.layout, options
        self.shift, self._staleness = np.nan, 0.0
        self._solver: Solver | None = None
        self._drift: Floats | None = None

    @cached_property
    def inertia(self) -> Operator:
        """M."""
        return Operator(self._layout.comm, self._layout.matrix(self.model.inertia))

    @cached_property
    def _difference(self) -> Operator:
        """C(q − p), scaled as the factors are."""
        return Operator(self._layout.comm, self._layout.matrix(self.model.inertia))

    @cached_property
    def _resistance(self) -> Floats:
        return 1 / (self.model.capacity * self.model.diffusivity)

    def distance(self, drift: Floats, other: Floats) -> float:
        """About the most by which a solve for one drift differs from that for another."""
        change = drift - other
        squares = np.einsum("is,is,s->s", change, change, self._resistance).max(initial=0)
        return float(np.sqrt(parallel.largest(self.model.space.comm, squares) / self.shift)) / 2

    def prepare(self, drift: Floats, shift: float) -> None:
        """Take the drift at the quadrature points, and factorise if that pays."""
        if shift != self.shift:
            self.release()
        self.shift, model, layout = shift, self.model, self._layout
        if self._drift is not None and self.distance(drift, self._drift) == 0:
            return
        self._drift, free = drift.copy(), ~model.fixed[layout.rows]
        if self._solver and self._solver.is_direct:
            self._staleness = self.distance(drift, self._factorised)
            if self._staleness <= _MOST_STALENESS:
                change = model.convection(drift - self._factorised) * free
                self._difference.update(self._solver.scale * change)
                return
        entries = model.shifted(shift)
        if self._solver is None:
            options = resolvent_options(layout, self._options)
            self._solver = Solver(layout.comm, layout.matrix(entries), options)
        self._row_scales = self._solver.scale * np.where(model.fixed, entries[layout.diagonal], 1)
        self._factorised: Floats = self._drift
        self._staleness, self._is_verified = 0.0, False
        self._solver.factorise(entries + model.convection(drift) * free)

    def release(self) -> None:
        """Free the factors."""
        self._solver = self._drift = None

    def __call__(self, right_side: Floats, tolerance: float, guess: Guess | None = None) -> Floats:
        """Solve to a relative tolerance, for values on the fixed unknowns and loads elsewhere."""
        load = self._row_scales * right_side
        if self._staleness <= tolerance:
            return self._solve(load)
        guessed = guess() if guess else np.zeros(len(load))
        solution = self._solve(load - self._difference @ guessed)
        term = solution - guessed
        whole, size = self._norm(solution), self._norm(term)
        if size * self._staleness <= tolerance * whole:
            return solution
        for _ in range(_MOST_CORRECTIONS):
            term = self._solve(-(self._difference @ term))
            solution += term
            before, size = size, self._norm(term)
            if size == 0 or size * max(self._staleness, size / before) <= tolerance * whole:
                return solution
        raise SolveError("the corrections for a change of the drift do not converge.")

    def _solve(self, scaled_load: Floats) -> Floats:
        assert self._solver is not None
        solution = np.zeros(len(scaled_load))
        vectors = wrap(self._layout.comm, scaled_load), wrap(self._layout.comm, solution)
        self._solver.apply(*vectors)
        if not self._is_verified:
            self._solver.verify(*vectors)
            self._is_verified = True
        return solution

    def _norm(self, vector: Floats) -> float:
        return float(np.sqrt(self._layout.dot(vector, vector)))
