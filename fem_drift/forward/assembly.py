"""A problem in numbers: the matrices and loads of  M u_t + (A + C(q)) u = F + b."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.discrete import parallel
from fem_drift.discrete.facets import FacetRule
from fem_drift.discrete.geometry import Sites
from fem_drift.discrete.layout import Layout
from fem_drift.discrete.products import CellProducts
from fem_drift.discrete.separation import Separated
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.forward.schemes import EULER, Scheme, Stepping
from fem_drift.forward.switches import at_stages
from fem_drift.forward.timeline import Timeline
from fem_drift.problem.boundary import Flux, Gradient, NodalValue, Value
from fem_drift.problem.coefficients import Field, Sampler
from fem_drift.problem.definition import Definition, Part
from fem_drift.problem.tensor import Tensor

#: A drift of this Péclet number changes a profile by about a thousandth.
_LEAST_PECLET = 0.01
#: Quadrature may leave this share of a closed box's sources unbalanced.
_IMBALANCE = 1e-3


class _Term:
    """One source or boundary datum: values at sites, and the linear map from them to a vector."""

    def __init__(
        self,
        sample: Sampler,
        fields: Sequence[Field],
        sites: Sites,
        end: float,
        assemble: Callable[[Floats], Floats],
    ) -> None:
        self.sample, self.count, self.assemble = sample, sites.count, assemble
        self.timeline, self._comm = Timeline(fields, sites, end), sites.domain.comm
        self.span, self.vector = end or 1.0, None
        if not any(field.varies for field in fields):
            self.vector = assemble(sample(np.zeros(1))[0])

    def at(self, time: float) -> Floats:
        if self.timeline.is_linear:
            return self.ramp[0] + time / self.span * self.ramp[1]
        return self.assemble(self.sample(np.array([time]))[0])

    @cached_property
    def ramp(self) -> tuple[Floats, Floats]:
        """If it is linear in time, its vector at time zero, and what that gains over ``span``."""
        first, last = self.sample(np.array([0, self.span]))
        return self.assemble(first), self.assemble(last - first)

    def separated(self, begin: float, times: Floats, scheme: Scheme) -> Separated:
        """Separate it in space and time, at times that count from ``begin``."""
        edges = np.empty(0) if scheme is EULER else self.timeline.edges - begin
        edges = edges[(edges >= 0) & (edges <= times[-1])]
        return at_stages(
            scheme, self._comm, lambda at: self.sample(begin + at), edges, times, self.count
        )


class DiscreteModel:
    """The equations M u_t + (A + C(q)) u = F + b of one experiment, with all but q assembled.

    Attributes:
        capacity, diffusivity, reaction: θ, D and c at the quadrature points.
        dispersivity: β there, or ``None``.
        tensor: D there if it is a matrix, or else ``None``. ``diffusivity`` then only gives scales.
        stiffness: The entries of S.
        exchange: The entries of E = ⟨h u, v⟩, or ``None``. Its ambient value is part of b.
        fixed: The unknowns that a ``Value`` prescribes.
        fitted: For each value to be fitted, a vector that is one on its unknowns.
        logged: The unknowns whose value is left to a series.
        weak: Those of them on a film's open edges, which keep their equation beside a penalty.
        begin: The problem's time at this model's time zero. See ``between``.
        end: The time at which the data are read: T, or zero in the steady state.
        speed: D/L, the drift at which advection equals diffusion.
        least_drift: Below this a drift counts as zero, in whatever is relative to it.
    """

    def __init__(self, problem: Definition, space: Space | None = None) -> None:
        self.space = space = space or problem.space
        self.problem, self.steady, layout = problem, problem.steady, space.layout
        self.final_time = problem.require_final_time()
        if problem.is_closed:
            raise problem.not_unique()
        self.begin, self.end = 0.0, 0.0 if self.steady else self.final_time
        self.capacity, self.diffusivity, self.reaction = problem.coefficients()
        D = problem.diffusivity
        self.tensor = D.matrices(space.quadrature) if isinstance(D, Tensor) else None
        self.stiffness = space.stiffness(self.diffusivity if self.tensor is None else self.tensor)
        typical, self.dispersivity = self.diffusivity, problem.dispersion()
        if self.dispersivity is not None:  # under a drift that crosses the domain in the time T
            typical = typical + self.dispersivity * self.capacity * space.length / self.final_time
        owned = typical[: space.owned_cells * len(space.quadrature.reference)]
        sums = parallel.total(space.comm, np.array([np.log(owned).sum(), len(owned)]))
        self.typical_diffusivity = float(np.exp(sums[0] / sums[1]))
        self.speed = self.typical_diffusivity / space.length
        self.least_drift = _LEAST_PECLET * self.speed

        self.source = problem.source.sampler(space.quadrature)
        self._sources = [
            _Term(self.source, [problem.source], space.quadrature, self.end, space.load)
        ]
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
            if isinstance(part.condition, NodalValue):
                dofs = part.condition.dofs_in(space)
            # A corner between two values belongs to the first.
            dofs = np.setdiff1d(dofs[dofs < space.V.dofmap.index_map.size_local], taken)
            taken = np.concatenate([taken, dofs])
            if part.fields:
                self._values.append(self._value(part, dofs))
            elif part.is_logged:
                logged |= layout.mask(dofs)
                if problem.is_filmed and problem.is_conservative:
                    self._open.append(self._rule(part))
            else:
                fitted.append(layout.mask(dofs))
        self.fixed = layout.mask(taken)
        self.fitted = np.array(fitted, dtype=float).reshape(len(fitted), layout.size)
        self.logged, self.weak = logged, logged & problem.is_filmed
        if problem.fits_total:
            self._require_balance()

    def _require_balance(self) -> None:
        load = self._at_end(self._sources + self._fluxes)
        net, gross = self.space.layout.dot(np.array([load, np.abs(load)]), np.ones(len(load)))
        if abs(net) > _IMBALANCE * gross:
            raise InputError(
                "this closed box has no steady state: its source and its fluxes add up to "
                f"{net * self.space.true_measure:.3g}, not to zero. Balance them, or give a "
                "reaction, an exchange or a value."
            )

    def _rule(self, part: Part) -> FacetRule:
        return self.space.kept(part.facets.tobytes(), partial(FacetRule, self.space, part.facets))

    def _add_flux(self, part: Part) -> None:
        rule = self._rule(part)
        factors = [np.ones(rule.sites.count)]
        if isinstance(part.condition, Gradient):
            D = self.problem.diffusivity
            if isinstance(D, Tensor):
                factors = list(np.einsum("sij,sj->is", D.matrices(rule.sites), rule.normals))
            else:
                factors = list(D(rule.sites) * rule.normals.T)
        if part.transfer:
            factors = [part.transfer(rule.sites)]
            self.exchange = rule.mass(factors[0]) + (0 if self.exchange is None else self.exchange)
        if self.problem.is_conservative and not isinstance(part.condition, Flux):
            self._open.append(rule)
        samplers = [field.sampler(rule.sites) for field in part.fields]

        def sample(times: Floats) -> Floats:
            return reduce(np.add, (factor * at(times) for factor, at in zip(factors, samplers)))

        self._fluxes.append(_Term(sample, part.fields, rule.sites, self.end, rule.load))

    def _value(self, part: Part, dofs: Indices) -> _Term:
        sites, assemble = self.space.nodes.subset(dofs), partial(self.space.layout.accumulate, dofs)
        return _Term(part.fields[0].sampler(sites), part.fields, sites, self.end, assemble)

    @cached_property
    def initial(self) -> Floats:
        """The interpolant of u(·, 0), or zero if that is "steady" or "data"."""
        return self.space.layout.spread(self.problem.initial(self.space.nodes))

    def between(self, begin: float, end: float, initial: Floats | None) -> "DiscreteModel":
        """Return the model of a stretch of time, whose own times count from ``begin``.

        Args:
            begin, end: In the problem's time.
            initial: The state at ``begin``, or ``None`` for the problem's initial profile.
        """
        other = copy.copy(self)
        other.begin, other.end, other.final_time = begin, end - begin, end - begin
        if initial is not None:
            other.problem, other.initial = copy.copy(self.problem), initial
            other.problem.initial_from = None
        return other

    def at_start(self) -> "DiscreteModel":
        """Return the steady model that has this one's source and boundary data of time zero."""
        return DiscreteModel(self.problem.at_start(), self.space)

    @cached_property
    def nodal_diffusivity(self) -> Floats:
        """D at the nodes."""
        return self.space.layout.spread(self.problem.diffusivity(self.space.nodes))

    def over_diffusivity(self, drift: Floats) -> Floats:
        """Return D⁻¹q at the quadrature points, from q as (component, site)."""
        if self.tensor is None:
            return drift / self.diffusivity
        return np.einsum("sij,js->is", self._inverse_tensor, drift)

    @cached_property
    def _inverse_tensor(self) -> Floats:
        return np.linalg.inv(np.asarray(self.tensor))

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

    def convection(self, drift: Floats, magnitude: Floats | None = None) -> Floats:
        """Assemble the entries of C(q), which include the dispersion (β|q| u′, v′).

        Args:
            drift: q, as (component, site).
            magnitude: What stands for |q|. C is linear in the two, which gives its derivatives.
        """
        space = self.space
        entries = (space.divergence if self.problem.is_conservative else space.convection)(drift)
        for rule in self._open:
            entries += rule.mass(rule.normal_part(drift))
        if self.dispersivity is None:
            return entries
        magnitude = np.abs(drift[0]) if magnitude is None else magnitude
        return entries + space.stiffness(self.dispersivity * magnitude)

    def convection_gradient(self, drift: Floats, products: CellProducts) -> Floats:
        """Differentiate Σ λ·C(q) u over some pairs by q, which is (component, site)."""
        slopes = products.by_drift(differentiates_test=self.problem.is_conservative)
        if self.problem.is_conservative:
            slopes = sum((rule.by_drift(products.sums) for rule in self._open), -slopes)
        if self.dispersivity is None:
            return slopes
        return slopes + self.dispersivity * np.sign(drift) * products.by_diffusivity()

    def shifted(self, shift: float) -> Floats:
        """Return the entries of shift·M + A, with only a diagonal in the fixed unknowns' rows."""
        layout = self.space.layout
        entries = (shift * self.inertia + self.operator) * ~self.fixed[layout.rows]
        entries[layout.diagonal[self.fixed]] = self.stiffness[layout.diagonal[self.fixed]]
        return entries

    def has_matrices_of(self, other: "DiscreteModel") -> bool:
        """Tell whether an experiment has the same M, A, C(q), fixed unknowns and final time."""
        if other is self:
            return True
        mine, theirs = ([rule.facets.tolist() for rule in model._open] for model in (self, other))
        inertias, operators = (self.inertia, other.inertia), (self.operator, other.operator)
        same = (
            self.final_time == other.final_time
            and self.problem.is_conservative == other.problem.is_conservative
            and mine == theirs
            and np.array_equal(self.dispersivity, other.dispersivity)  # type: ignore[arg-type]
            and np.array_equal(self.fixed, other.fixed)
            and np.array_equal(*inertias)
            and np.array_equal(*operators)
        )
        return not parallel.anywhere(self.space.comm, not same)

    @cached_property
    def transfer(self) -> Floats:
        """E times a vector of ones. On an interval that is h times the end's weight."""
        layout = self.space.layout
        if self.exchange is None:
            return np.zeros(layout.size)
        return np.bincount(layout.rows, self.exchange, layout.size)

    @cached_property
    def has_total_flux(self) -> Mask:
        """On an interval, which of its two ends state D ∂u/∂n − (q·n) u."""
        space = self.space
        loads = (rule.load(1 / space.weight(rule.sites.x[0])) for rule in self._open)
        is_open = sum(loads, self.fixed & (not self.problem.fits_total))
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

    def is_overlooked_by(self, stepping: Stepping) -> bool:
        """Tell whether a pulse or a wave in a load or a boundary value falls between the stages."""
        terms, scheme = self._sources + self._fluxes + self._values, stepping.scheme
        timelines = [term.timeline for term in terms if term.vector is None]
        times = self.begin + scheme.times(self.end, stepping.steps)
        return any(each.overlooks(times, scheme is not EULER) for each in timelines)

    def loads(self, times: Floats, scheme: Scheme = EULER) -> Separated:
        """Return F + b at many times.

        Args:
            times: Any times, or with a scheme time zero and then the time of every stage.
            scheme: The scheme whose stage values are wanted in place of the plain ones.
        """
        return self._separate(self._sources + self._fluxes, times, scheme)

    def values(self, times: Floats, scheme: Scheme = EULER) -> Separated:
        """Return the known boundary values, zero elsewhere, for the arguments of ``loads``."""
        return self._separate(self._values, times, scheme)

    def fluxes(self, times: Floats) -> Separated:
        """Return b at many times: ⟨D ∂u/∂n, v⟩, or ⟨h ambient, v⟩ for an exchange."""
        return self._separate(self._fluxes, times, EULER)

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

    def _separate(self, terms: list[_Term], times: Floats, scheme: Scheme) -> Separated:
        constant = np.zeros(self.space.layout.size)
        weights, modes = [np.ones((len(times), 1))], [constant]
        for term in terms:
            if term.vector is not None:
                constant += term.vector
            elif term.timeline.is_linear:  # its own values are the stage values of every scheme
                constant += term.ramp[0]
                weights.append((self.begin + times[:, None]) / term.span)
                modes.append(term.ramp[1])
            else:
                part = term.separated(self.begin, times, scheme)
                weights.append(part.weights)
                modes.extend(term.assemble(mode) for mode in part.modes)
        return Separated(np.hstack(weights), np.array(modes))

    def fixed_in(self, layout: Layout) -> Mask:
        """Mark the unknowns of V, or of a P1 space, that lie where a ``Value`` holds."""
        if layout is self.space.layout:
            return self.fixed
        corners = layout.V.dofmap.list  # P2 lists the unknowns at a cell's vertices first
        marks = self.space.layout.function(self.fixed.astype(float)).x.array
        return layout.mask(corners[marks[self.space.V.dofmap.list[:, : corners.shape[1]]] > 0])

    def total(self, profile: Floats) -> float:
        """Return the integral of u over the body."""
        space = self.space
        return float(space.layout.dot(space.load(1.0), profile)) * space.true_measure

    def fitted_values(self, profile: Floats) -> Floats:
        """Return the constants that a profile takes on the boundary parts to be fitted."""
        dot = self.space.layout.dot
        return dot(self.fitted, profile) / np.maximum(dot(self.fitted, np.ones(len(profile))), 1)
