"""The paper's operator K, in weak form.

With w = ∇·(D∇g), Kψ is the q for which, for all p,

    Σₖ (q·∇gₖ, pₖ) = Σₖ (fₖ − θ ∂ₜuₖ(T; ψ) − c gₖ + wₖ, pₖ).

For one experiment on an interval pₖ = p, so that a fixed point solves the discrete equation at T.
Otherwise pₖ = p·∇gₖ, which makes K a least-squares solution.

Without a reaction, an exchange or a fixed boundary value that equation cannot see a constant in g,
and K would have a whole family of fixed points. There K also gets the term θ mean(uₖ(T; ψ) − gₖ)/T,
which vanishes only for the drift that fits the data.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_drift._typing import Coefficient, Floats
from fem_drift.data.observations import nodal_values
from fem_drift.discrete.algebra import Options, Solver, default_options
from fem_drift.discrete.continuation import continued
from fem_drift.discrete.parallel import anywhere, total
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping, default_steps
from fem_drift.forward.solver import Forward, Solution, sample_drift
from fem_drift.monotone.conservative import ConservativeMap
from fem_drift.monotone.derivatives import Derivatives
from fem_drift.monotone.requirements import require_operator
from fem_drift.problem.experiments import pair_up
from fem_drift.problem.statement import Problem

#: Keeps the matrix regular where every gradient vanishes, and is lost in rounding elsewhere.
_RIDGE = 1e-15
#: With c T/θ below this, K contracts a constant in g too slowly to find it.
_FAINT_DECAY = 0.01


def _along(q: Any, g: Any) -> Any:
    return ufl.dot(q, ufl.grad(g)) if q.ufl_shape else q * g.dx(0)


def transport_form(q: Any, p: Any, g: Any, dx: ufl.Measure, least_squares: bool) -> ufl.Form:
    return _along(q, g) * (_along(p, g) if least_squares else p) * dx


def balance_form(p: Any, g: Any, f: Any, dx: ufl.Measure) -> ufl.Form:
    return f * _along(p, g) * dx


class FixedPointMap:
    """K on the unknowns of the drift's space. Only the right side changes between calls.

    Args:
        weights: Each experiment's share in the least squares.
    """

    def __init__(self, derivatives: Derivatives, weights: Floats) -> None:
        self.space = space = derivatives.space
        models, layout, drifts = derivatives.models, space.layout, space.drifts
        self.fitted = [m.fitted_values(g) @ m.fitted for m, g in zip(models, derivatives.profiles)]
        least_squares = len(models) > 1
        self._weights, self._profile = weights / weights.max(), fem.Function(space.V)
        # One pair of forms serves every experiment, with its g and its side of the equation.
        spaces, self._balance = [drifts.V] * 2, None
        transport = space.bind(transport_form, spaces, self._profile, least_squares=least_squares)
        if least_squares:
            self._side = space.quadrature_function(0.0)
            self._balance = space.bind(balance_form, [drifts.V], self._profile, self._side)
        self._capacities = [model.capacity for model in models]
        self._supplies, transports = [], []
        for model, g, w in zip(models, derivatives.profiles, derivatives.laplacians):
            f = model.source(np.array([model.end]))[0]
            self._supplies.append(f - model.reaction * self._sampled(g) + self._sampled(w))
            layout.assign(self._profile, g)
            transports.append(drifts.entries(transport))
        entries = self._weights @ np.array(transports)
        entries[drifts.diagonal] += _RIDGE * drifts.max(np.abs(entries))

        self._unknown_flux = np.any([model.fixed_in(drifts) for model in models], axis=0)
        rows = continued(drifts, entries, self._unknown_flux)
        self._solver = Solver.of(drifts.comm, rows, default_options(drifts, mass_like=True))
        self._drift = self._profile if drifts is layout else fem.Function(drifts.V)
        self._profiles = derivatives.profiles
        self._level_rates = [1 / model.end if _has_free_level(model) else 0 for model in models]

    def __call__(self, states: Sequence[Solution] | None = None) -> Floats:
        """Return Kψ from the states of ψ, or without states q₀, for which u_t = 0."""
        load = np.zeros(self.space.drifts.size)
        for k, (weight, side) in enumerate(zip(self._weights, self._supplies)):
            if states:
                rate = states[k].rate
                if self._level_rates[k]:
                    offset = self.space.mean(states[k].profile - self._profiles[k])
                    rate = rate - self._level_rates[k] * offset
                side = side - self._capacities[k] * self._sampled(rate)
            load += weight * self._tested(side, self._profiles[k])
        return self._solver.solve(load * ~self._unknown_flux)

    def _tested(self, side: Floats, g: Floats) -> Floats:
        """Assemble the vector (side, pₖ), from values at the quadrature points."""
        if self._balance is None:
            return self.space.load(side)
        self.space.layout.assign(self._profile, g)
        self.space.fill(self._side, side)
        return self.space.drifts.vector(self._balance)

    def _sampled(self, values: Floats) -> Floats:
        """Evaluate unknowns of V at the quadrature points."""
        self.space.layout.assign(self._profile, values)
        return self.space.quadrature.values_of(self._profile)[0]

    def at_quadrature(self, drift: Floats) -> Floats:
        """Evaluate a drift's unknowns at the quadrature points, for the forward solver."""
        self.space.drifts.assign(self._drift, drift)
        return self.space.quadrature.values_of(self._drift)


#: K for either form of the equation.
AnyMap = FixedPointMap | ConservativeMap


def map_for(derivatives: Derivatives, weights: Floats) -> AnyMap:
    """Build K for these profiles, with each experiment's share in the least squares."""
    kind = ConservativeMap if derivatives.is_conservative else FixedPointMap
    return kind(derivatives, weights)


def _has_free_level(model: DiscreteModel) -> bool:
    """Tell whether nothing to speak of ties the level of u to the equation at T."""
    space = model.space
    decay = np.abs(model.reaction / model.capacity).max(initial=0) * model.end
    conductance = total(space.layout.comm, model.transfer.sum())
    decay += conductance * model.end / (model.mean_capacity * space.volume)
    return not model.steady and not anywhere(space.comm, decay > _FAINT_DECAY or model.fixed.any())


class DriftOperator:
    """The paper's operator K for an exact profile g. Call it on a drift ψ to get Kψ.

    Args:
        problem: The experiment, or a sequence of experiments that share the drift.
        g: u(T) as a ``Function``, or one for each experiment. ``mollify`` makes one from samples.
        steps: Time steps of each forward solve.
        scheme: "sdirk4" (the default), or "euler" for the paper's backward Euler.
        petsc_options: Options for the forward solver.

    Raises:
        InputError: If the experiments admit no K, or a profile is not a function on their mesh.
    """

    def __init__(
        self,
        problem: Problem | Sequence[Problem],
        g: fem.Function | Sequence[fem.Function],
        *,
        steps: int | None = None,
        scheme: str | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        problems, profiles, self._is_single = pair_up(problem, g)
        models = [DiscreteModel(each, problems[0].space) for each in problems]
        for model in models:
            model.problem.require_no_data("DriftOperator")
        self._space = space = models[0].space
        require_operator(models)
        stepping = Stepping(scheme, steps, default_steps(space.dimension))
        with space.layout.computing():
            self._derivatives = Derivatives(models, [nodal_values(space, g) for g in profiles])
            self._map = map_for(self._derivatives, self._derivatives.strength**-2)
            self._forward = Forward(models, stepping, petsc_options)

    def _each(self, functions: list[fem.Function]) -> fem.Function | tuple[fem.Function, ...]:
        return functions[0] if self._is_single else tuple(functions)

    @cached_property
    def gradient(self) -> fem.Function | tuple[fem.Function, ...]:
        """The L² projection of ∇g, which is g′ on an interval; a tuple for several experiments."""
        space = self._space
        shape = (space.dimension,) if space.dimension > 1 else None
        vectors = fem.functionspace(space.mesh, ("Lagrange", space.degree, shape))
        functions = [fem.Function(vectors, name="gradient") for _ in self._derivatives.gradients]
        for function, gradient in zip(functions, self._derivatives.gradients):
            for axis, component in enumerate(gradient):
                nodal = space.layout.function(component).x.array[space.V.dofmap.list]
                function.x.array[space.dimension * vectors.dofmap.list + axis] = nodal
            function.x.scatter_forward()
        return self._each(functions)

    @cached_property
    def laplacian(self) -> fem.Function | tuple[fem.Function, ...]:
        """∇·(D∇g), the paper's g″; a tuple for several experiments."""
        layout = self._space.layout
        return self._each([layout.function(w, "laplacian") for w in self._derivatives.laplacians])

    @property
    def initial_guess(self) -> fem.Function:
        """q₀, from which the iterates fall."""
        return self._space.drifts.function(self._map(), "drift")

    def __call__(self, drift: Coefficient) -> fem.Function:
        """Apply K, at the cost of one forward solve for each experiment.

        Args:
            drift: ψ, in any form that a coefficient may have. It must not hold the time.

        Returns:
            The function Kψ.

        Raises:
            InputError: If the drift is unsound, or a solve fails.
        """
        model = self._derivatives.models[0]
        with self._space.layout.computing():
            states = self._forward.solve(sample_drift(model, drift), self._map.fitted)
            return self._space.drifts.function(self._map(states), "drift")
