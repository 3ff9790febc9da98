"""A problem in numbers: the matrices and loads of  M u_t + (A + C(q)) u = F + b."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.discrete import parallel
from fem_drift.discrete.facets import FacetRule
from fem_drift.discrete.layout import Layout
from fem_drift.discrete.separation import Separated, separate
from fem_drift.discrete.space import Space
from fem_drift.problem.boundary import Flux, Gradient, Value
from fem_drift.problem.coefficients import Sampler
from fem_drift.problem.definition import Definition, Part

#: A drift of this Péclet number changes a profile by about a thousandth.
_LEAST_PECLET = 0.01
#: The times at which a load is probed for pulses, and the values that this may cost.
_MOST_PROBES, _MOST_PROBED_VALUES = 2000, 1 << 19
_GOLDEN = (5**0.5 - 1) / 2

#: ``separate``, or a function that works as it does.
Separator = Callable[[MPI.Comm, Sampler, Floats, int], Separated]


class _Term:
    """One source or boundary datum: values at sites, and the linear map from them to a vector."""

    def __init__(
        self, sample: Sampler, count: int, varies: bool, assemble: Callable[[Floats], Floats]
    ) -> None:
        self.sample, self.count, self.assemble = sample, count, assemble
        self.vector = None if varies else self.at(0.0)

    def at(self, time: float) -> Floats:
        return self.assemble(self.sample(np.array([time]))[0])

    def overlooks(self, comm: MPI.Comm, times: Floats) -> bool:
        probes = min(_MOST_PROBES, _MOST_PROBED_VALUES // parallel.total(comm, self.count))
        if probes <= len(times):
            return False
        # Steps of the golden ratio fall in with no period.
        seen, between = self.sample(times), self.sample(np.arange(probes) * _GOLDEN % 1 * times[-1])
        beyond = np.maximum(between - seen.max(axis=0), seen.min(axis=0) - between)
        sizes = [each.max(initial=0) for each in (beyond, np.ptp(seen, axis=0), np.abs(seen))]
        excursion, variation, size = parallel.largest(comm, np.array(sizes))
        return bool(excursion > variation + 1e-9 * size)


class DiscreteModel:
    """The equations M u_t + (A + C(q)) u = F + b of one experiment, with all but q assembled.

    Attributes:
        capacity, diffusivity, reaction: θ, D and c at the quadrature points.
        stiffness: The entries of S.
        exchange: Those of E = ⟨h u, v⟩, or ``None``. Its ambient value is part of b.
        fixed: The unknowns that a ``Value`` prescribes.
        fitted: For each value to be fitted, a vector that is one on its unknowns.
        logged: The same for each end whose value is left to a series, from left to right.
        end: The time at which the data are read: T, or zero in the steady state.
        speed: D/L, the drift at which advection equals diffusion.
        least_drift: Below this a drift counts as zero, in whatever is relative to it.
    """

    def __init__(self, problem: Definition, space: Space | None = None) -> None:
        self.space = space = space or problem.space
        self.problem, self.steady, layout = problem, problem.steady, space.layout
        self.final_time = problem.require_final_time()
        self.end = 0.0 if self.steady else self.final_time
        self.capacity, self.diffusivity, self.reaction = problem.coefficients()
        self.stiffness = space.stiffness(self.diffusivity)
        owned = self.diffusivity[: space.owned_cells * len(space.quadrature.reference)]
        sums = parallel.total(space.comm, np.array([np.log(owned).sum(), len(owned)]))
        self.typical_diffusivity = float(np.exp(sums[0] / sums[1]))
        self.speed = self.typical_diffusivity / space.length
        self.least_drift = _LEAST_PECLET * self.speed

        self.source = problem.source.sampler(space.quadrature)
        count, varies = space.quadrature.count, problem.source.varies
        self._sources = [_Term(self.source, count, varies, space.load)]
        self._fluxes: list[_Term] = []
        self._values: list[_Term] = []
        self.exchange: Floats | None = None
        # Where the conservative form is given the diffusive flux, the drift carries u across too.
        self._open: list[FacetRule] = []
        fitted, logged, taken = [], np.zeros(layout.size, dtype=bool), np.empty(0, dtype=np.int32)
        for part in problem.parts:
            if not isinstance(part.condition, Value):
                self._add_flux(part)
                continue
            dofs = fem.locate_dofs_topological(space.V, space.dimension - 1, part.facets)
            # A corner between two values belongs to the first.
            dofs = np.setdiff1d(dofs[dofs < space.V.dofmap.index_map.size_local], taken)
            taken = np.concatenate([taken, dofs])
            if part.fields:
                self._values.append(self._value(part, dofs))
            elif part.is_logged:
                logged |= layout.mask(dofs)
            else:
                fitted.append(layout.mask(dofs))
        self.fixed = layout.mask(taken)
        self.fitted = np.array(fitted, dtype=float).reshape(len(fitted), layout.size)
        ends = sorted(np.flatnonzero(logged), key=lambda unknown: layout.points[unknown, 0])
        self.logged = np.equal.outer(ends, np.arange(layout.size)).astype(float)

    def _add_flux(self, part: Part) -> None:
        rule = FacetRule(self.space, part.facets)
        factors = [np.ones(rule.sites.count)]
        if isinstance(part.condition, Gradient):
            factors = list(self.problem.diffusivity(rule.sites) * rule.normals.T)
        if part.transfer:
            factors = [part.transfer(rule.sites)]
            self.exchange = rule.mass(factors[0]) + (0 if self.exchange is None else self.exchange)
        if self.problem.is_conservative and not isinstance(part.condition, Flux):
            self._open.append(rule)
        samplers = [field.sampler(rule.sites) for field in part.fields]

        def sample(times: Floats) -> Floats:
            return np.sum([factor * at(times) for factor, at in zip(factors, samplers)], axis=0)

        varies = any(field.varies for field in part.fields)
        self._fluxes.append(_Term(sample, rule.sites.count, varies, rule.load))

    def _value(self, part: Part, dofs: Indices) -> _Term:
        (field,), layout = part.fields, self.space.layout
        sample = field.sampler(self.space.sites_of(dofs))
        return _Term(sample, len(dofs), field.varies, lambda at: layout.accumulate(dofs, at))

    @cached_property
    def initial(self) -> Floats:
        """The interpolant of u(·, 0), or zero if that is "steady" or "data"."""
        return self.space.layout.spread(self.problem.initial(self.space.nodes))

    def at_start(self) -> "DiscreteModel":
        """The steady model that has this one's source and boundary data of time zero."""
        return DiscreteModel(self.problem.at_start(), self.space)

    @cached_property
    def nodal_diffusivity(self) -> Floats:
        """D at the nodes."""
        return self.space.layout.spread(self.problem.diffusivity(self.space.nodes))

    @cached_property
    def inertia(self) -> Floats:
        """The entries of M = (θ u, v)."""
        return self.space.weighted_mass(self.capacity)

    @cached_property
    def operator(self) -> Floats:
        """The entries of A = S + E + R, which is all that does not depend on the drift."""
        return self.diffusion + self.reaction_mass if self.reaction_mass.any() else self.diffusion

    @cached_property
    def diffusion(self) -> Floats:
        """The entries of S + E, so that b − (S + E) u is the weak form of ∇·(D∇u)."""
        return self.stiffness if self.exchange is None else self.stiffness + self.exchange

    def convection(self, drift: Floats) -> Floats:
        """The entries of C(q), which is linear in q. That is given as (component, site)."""
        if not self.problem.is_conservative:
            return self.space.convection(drift)
        entries = self.space.divergence(drift)
        for rule in self._open:
            entries += rule.mass(rule.normal_part(drift))
        return entries

    def shifted(self, shift: float) -> Floats:
        """The entries of shift·M + A, with only a diagonal in the rows of the fixed unknowns."""
        layout = self.space.layout
        entries = (shift * self.inertia + self.operator) * ~self.fixed[layout.rows]
        entries[layout.diagonal[self.fixed]] = self.stiffness[layout.diagonal[self.fixed]]
        return entries

    def has_matrices_of(self, other: "DiscreteModel") -> bool:
        """Whether another experiment has the same M, A, C(q), fixed unknowns and final time."""
        if other is self:
            return True
        mine, theirs = ([rule.facets.tolist() for rule in model._open] for model in (self, other))
        inertias, operators = (self.inertia, other.inertia), (self.operator, other.operator)
        same = (
            self.final_time == other.final_time
            and self.problem.is_conservative == other.problem.is_conservative
            and mine == theirs
            and np.array_equal(self.fixed, other.fixed)
            and np.array_equal(*inertias)
            and np.array_equal(*operators)
        )
        return not parallel.anywhere(self.space.comm, not same)

    @cached_property
    def transfer(self) -> Floats:
        """E times a vector of ones. On an interval that is h at each end with an exchange."""
        layout = self.space.layout
        if self.exchange is None:
            return np.zeros(layout.size)
        return np.bincount(layout.rows, self.exchange, layout.size)

    @cached_property
    def has_total_flux(self) -> Mask:
        """On an interval, which of its two ends state D ∂u/∂n − (q·n) u."""
        space = self.space
        is_open = sum((rule.load(np.ones(rule.sites.count)) for rule in self._open), self.fixed)
        # The rule's points lie just inside their cells, so a trace of the load reaches other nodes.
        return (is_open[space.line.order[[0, -1]]] < 0.5) & self.problem.is_conservative

    @cached_property
    def decay(self) -> Floats:
        """A times a vector of ones, free of the rounding in S."""
        layout = self.space.layout
        return np.bincount(layout.rows, self.reaction_mass, layout.size) + self.transfer

    @cached_property
    def mean_capacity(self) -> float:
        """The mean of θ over Ω."""
        return float(parallel.total(self.space.layout.comm, self.inertia.sum())) / self.space.volume

    @cached_property
    def reaction_mass(self) -> Floats:
        """The entries of R = (c u, v)."""
        return self.space.weighted_mass(self.reaction)

    @cached_property
    def is_source_free(self) -> bool:
        """Whether the equation is just ∇·(D∇u) = q·∇u, which forbids an inner extremum."""
        problem = self.problem
        is_forced = not self.steady or self.source(np.zeros(1)).any() or self.reaction.any()
        for each in problem.unknowns.values():  # its prior may be centred on zero
            if problem.source.holds(each.constant) or problem.reaction.holds(each.constant):
                return False
        return not (parallel.anywhere(self.space.comm, is_forced) or problem.is_conservative)

    @cached_property
    def sensitivity(self) -> float:
        """About c + θ/T: how strongly an error in g itself, and not in g″, enters q·∇g."""
        reaction = parallel.total(self.space.layout.comm, self.reaction_mass.sum())
        return abs(reaction) / self.space.volume + self.mean_capacity / self.final_time

    def overlooks(self, times: Floats) -> bool:
        """Whether the source or the boundary data do something between these times unseen."""
        terms = self._sources + self._fluxes + self._values
        return any(term.overlooks(self.space.comm, times) for term in terms if term.vector is None)

    def loads(self, times: Floats, how: Separator = separate) -> Separated:
        """F + b at many times."""
        return self._separate(self._sources + self._fluxes, times, how)

    def values(self, times: Floats, how: Separator = separate) -> Separated:
        """The known boundary values at many times; zero on all other unknowns."""
        return self._separate(self._values, times, how)

    def fluxes(self, times: Floats) -> Separated:
        """b at many times: ⟨D ∂u/∂n, v⟩, or ⟨h ambient, v⟩ for an exchange."""
        return self._separate(self._fluxes, times, separate)

    @cached_property
    def final_flux(self) -> Floats:
        """b at the time of the measurement."""
        return self._at_end(self._fluxes)

    @cached_property
    def final_values(self) -> Floats:
        """The known boundary values at the time of the measurement."""
        return self._at_end(self._values)

    def _at_end(self, terms: list[_Term]) -> Floats:
        vector = np.zeros(self.space.layout.size)
        for term in terms:
            vector += term.at(self.end) if term.vector is None else term.vector
        return vector

    def _separate(self, terms: list[_Term], times: Floats, how: Separator) -> Separated:
        constant = np.zeros(self.space.layout.size)
        weights, modes = [np.ones((len(times), 1))], [constant]
        for term in terms:
            if term.vector is not None:
                constant += term.vector
            else:
                part = how(self.space.comm, term.sample, times, term.count)
                weights.append(part.weights)
                modes.extend(term.assemble(mode) for mode in part.modes)
        return Separated(np.hstack(weights), np.array(modes))

    def fixed_in(self, layout: Layout) -> Mask:
        """The unknowns of another space that lie where a ``Value`` holds."""
        if layout is self.space.layout:
            return self.fixed
        parts = [part.facets for part in self.problem.parts if isinstance(part.condition, Value)]
        facets = np.concatenate([np.empty(0, dtype=np.int32), *parts])
        return layout.mask(fem.locate_dofs_topological(layout.V, self.space.dimension - 1, facets))

    def fitted_values(self, profile: Floats) -> Floats:
        """The constants that a profile takes on the boundary parts to be fitted."""
        dot = self.space.layout.dot
        return dot(self.fitted, profile) / np.maximum(dot(self.fitted, np.ones(len(profile))), 1)
