"""K for the conservative form on an interval.

The total flux J = D g′ − q g has the derivative θ u_t + c g − f, and is known at an end. So Kψ is
the q for which, for all p,

    Σₖ (q gₖ, p gₖ) = Σₖ (D gₖ′ − Jₖ(ψ), p gₖ).

That takes one derivative of the data, and divides by g in place of g′.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.discrete.algebra import Solver, default_options
from fem_drift.discrete.line import Line
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.solver import Solution
from fem_drift.monotone.derivatives import Derivatives

#: Takes the drift to zero where g is below a millionth of its peak, and holds little but errors.
_RIDGE = 1e-12


class _Balance:
    """One experiment's side of the equation above."""

    def __init__(self, model: DiscreteModel, profile: Floats) -> None:
        space, layout = model.space, model.space.layout
        g = space.quadrature.values_of(layout.function(profile))
        self.weight = layout.matrix(space.weighted_mass(g[0] ** 2))
        self._against = layout.matrix(space.convection(g))
        self._diffusive = layout.matrix(space.convection(model.diffusivity * g)) @ profile
        self._inertia = layout.matrix(model.inertia)
        self._supply = model.final_flux + space.load(model.source(np.array([model.end]))[0])
        self._supply -= layout.matrix(model.reaction_mass) @ profile
        # Between two stated fluxes, whatever does not add up is taken from where the mass is.
        shares = self._inertia @ np.abs(profile)
        self._shares = shares / shares.sum() * model.has_total_flux.all()

        # J is the slope of a potential, which is pinned where the flux is not needed.
        self._pinned = space.line.order[-1 if model.has_total_flux[0] else 0]
        entries = space.stiffness(np.ones(space.quadrature.count)).copy()
        entries[(layout.rows == self._pinned) & (layout.columns != self._pinned)] = 0
        self._potential = Solver.of(layout.comm, layout.matrix(entries), default_options(layout))

    def __call__(self, rate: Floats) -> Floats:
        """Return the pair (D g′ − J, p g) for this u_t."""
        load = self._supply - self._inertia @ rate
        load -= load.sum() * self._shares
        load[self._pinned] = 0
        return self._diffusive - self._against @ self._potential.solve(load)


class ConservativeMap:
    """K on the unknowns of V, with the interface of ``FixedPointMap``."""

    def __init__(self, derivatives: Derivatives, weights: Floats) -> None:
        self.space = space = derivatives.space
        experiments = list(zip(derivatives.models, derivatives.profiles))
        self.fitted = [model.fitted_values(g) @ model.fitted for model, g in experiments]
        self._weights = weights / weights.max()
        self._balances = [_Balance(model, g) for model, g in experiments]
        self._splines = _splines(space.line)
        matrix = sum(weight * each.weight for weight, each in zip(self._weights, self._balances))
        peak = max(w * np.max(g**2) for w, g in zip(self._weights, derivatives.profiles))
        matrix = matrix + _RIDGE * peak * space.layout.matrix(space.mass)
        rows = sparse.csr_array(self._splines.T @ matrix @ self._splines)
        self._solver = Solver.of(space.layout.comm, rows, default_options(space.layout))
        self._drift = fem.Function(space.V)

    def __call__(self, states: Sequence[Solution] | None = None) -> Floats:
        """Return Kψ from the states of ψ, or without states q₀, for which u_t = 0."""
        load = np.zeros(self.space.layout.size)
        for k, (weight, balance) in enumerate(zip(self._weights, self._balances)):
            load += weight * balance(states[k].rate if states else np.zeros(len(load)))
        return self._splines @ self._solver.solve(self._splines.T @ load)

    def at_quadrature(self, drift: Floats) -> Floats:
        """Evaluate a drift's unknowns at the quadrature points, for the forward solver."""
        self.space.layout.assign(self._drift, drift)
        return self.space.quadrature.values_of(self._drift)


def _splines(line: Line) -> sparse.csr_array:
    """Return the B-splines in V as columns. All of P2 would copy the error of g′ in each cell."""
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    knots = np.pad(line.vertices, line.degree, mode="edge")
    at_nodes = sparse.csr_array(BSpline.design_matrix(line.nodes, knots, line.degree))
    return at_nodes[np.argsort(line.order)]
