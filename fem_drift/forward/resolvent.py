"""Solves with σM + A + C(q) for a drift that changes less and less, on factors that are kept."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Operator, Solver, free
from fem_drift.discrete.solver_options import Options, resolvent_options
from fem_drift.errors import SolveError
from fem_drift.forward.assembly import DiscreteModel

#: Old factors serve while a correction is sure to gain this factor. Near the first they double the
#: solves, which is still cheaper than PETSc's own LU. MUMPS factorises in the time of ten solves.
_MOST_STALENESS, _MOST_STALENESS_OF_MUMPS = 0.1, 0.01
#: Enough to gain sixteen digits, if that bound holds.
_MOST_CORRECTIONS = 16

#: Makes a first approximation to the solutions, if one is needed.
Guess = Callable[[], Floats]


class Resolvent:
    """(σM + A + C(q))⁻¹. With the factors of another drift p, it sums a series in C(q − p).

    Attributes:
        shift, drift: σ, and q at the quadrature points.
    """

    def __init__(self, model: DiscreteModel, options: Options | None) -> None:
        self.model, self._layout, self._options = model, model.space.layout, options
        self.shift, self._staleness = np.nan, 0.0
        self.drift = self._factorised = np.empty(0)
        self._solver: Solver | None = None

    @cached_property
    def inertia(self) -> Operator:
        """M."""
        return Operator(self._layout.comm, self._layout.as_rows(self.model.inertia))

    @cached_property
    def _difference(self) -> Operator:
        """C(q − p), scaled as the factors are."""
        return Operator(self._layout.comm, self._layout.as_rows(self.model.inertia))

    def distance(self, drift: Floats, other: Floats) -> float:
        """About the most by which a solve for one drift differs from that for another."""
        change = drift - other
        squares = np.einsum("is,is->s", change, self.model.over_diffusivity(change))
        squares = (squares / self.model.capacity).max(initial=0)
        return float(np.sqrt(parallel.largest(self.model.space.comm, squares) / self.shift)) / 2

    def prepare(self, drift: Floats, shift: float) -> None:
        """Take the drift at the quadrature points, and factorise if that pays."""
        if shift != self.shift:
            self.release()
        self.shift, model, layout = shift, self.model, self._layout
        self.drift, free = drift.copy(), ~model.fixed[layout.rows]
        if self._solver:
            self._staleness = self.distance(drift, self._factorised)
            if self._staleness == 0:
                return
            most = _MOST_STALENESS_OF_MUMPS if self._solver.is_mumps else _MOST_STALENESS
            if self._staleness <= most and self._solver.is_direct:
                change = model.convection(drift - self._factorised) * free
                self._difference.update(self._solver.scale * change)
                return
        entries = model.shifted(shift)
        if self._solver is None:
            options = resolvent_options(layout, self._options)
            self._solver = Solver(layout.comm, layout.as_rows(entries), options)
        self._row_scales = self._solver.scale * np.where(model.fixed, entries[layout.diagonal], 1)
        self._factorised, self._staleness = self.drift, 0.0
        self._solver.factorise(entries + model.convection(drift) * free)

    def release(self) -> None:
        """Free the factors."""
        if self._solver:
            free(self._solver.ksp)
        self._solver = None

    def __call__(self, right_sides: Floats, tolerance: float, guess: Guess | None) -> Floats:
        """Solve to a relative tolerance, for rows of fixed values, and loads elsewhere."""
        assert self._solver is not None
        solve, loads = self._solver.solve_scaled, self._row_scales * right_sides
        if self._staleness <= tolerance:
            return solve(loads)
        guessed = guess() if guess else np.zeros_like(loads)
        solutions = solve(loads - self._difference @ guessed)
        terms, gain = solutions - guessed, self._staleness
        goals, sizes = tolerance * self._norms(solutions), self._norms(terms)
        for _ in range(_MOST_CORRECTIONS):
            if np.all(gain * sizes <= goals):
                return solutions
            terms = solve(-(self._difference @ terms))
            solutions += terms
            before, sizes = sizes, self._norms(terms)
            gain = np.max(sizes / (before + np.finfo(float).tiny))
        raise SolveError("the corrections for a change of the drift do not converge.")

    def _norms(self, rows: Floats) -> Floats:
        return np.sqrt(parallel.total(self._layout.comm, np.einsum("in,in->i", rows, rows)))
