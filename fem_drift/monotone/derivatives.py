"""The paper's g′ and g″ as finite element functions."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.algebra import Operator, Solver
from fem_drift.discrete.continuation import continued
from fem_drift.discrete.solver_options import default_options
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.ends import without_drift

#: A profile that varies by less than this share of its size holds only rounding errors.
_CONSTANT = 1e-13

_Built = TypeVar("_Built")


def _mass_solver(space: Space) -> Solver:
    layout = space.layout
    return Solver.of(layout.comm, layout.as_rows(space.mass), default_options(layout, True))


def _slopes(space: Space) -> list[Operator]:
    """Return the matrices (∂u/∂xᵢ, v)."""
    entries = (space.convection(axis[:, None]) for axis in np.eye(space.dimension))
    return [Operator(space.layout.comm, space.layout.as_rows(each)) for each in entries]


class Derivatives:
    """∇g and ∇·(D∇g) of each experiment's profile, as unknowns of V.

    Attributes:
        gradients: The L² projections of ∇g: (experiment, axis, node).
        strength: The RMS of what the drift multiplies: ∇g, or g in the conservative form.
    """

    def __init__(self, models: Sequence[DiscreteModel], profiles: Sequence[Floats]) -> None:
        self.models, self.profiles, self.space = models, profiles, models[0].space
        space, layout = self.space, self.space.layout
        self.is_conservative = models[0].problem.is_conservative
        self._options = default_options(layout, mass_like=True)

        def kept(build: Callable[[Space], _Built]) -> _Built:
            """On an interval only: elsewhere its memory counts for more than its time."""
            return (
                space.kept(build, partial(build, space)) if space.dimension == 1 else build(space)
            )

        self._mass = kept(_mass_solver)
        # Derivatives ignore a constant, and a large one would cost them digits.
        self._centred = np.array([g - space.mean(g) for g in profiles])
        moments = [slope @ self._centred for slope in kept(_slopes)]
        self.gradients = np.stack([self._mass.solve(moment) for moment in moments], axis=1)
        self._multiplied = np.array(profiles)[:, None] if self.is_conservative else self.gradients
        self.strength = np.array([space.rms(each) for each in self._multiplied])
        for g, strength in zip(profiles, self.strength):
            if strength <= (0 if self.is_conservative else _CONSTANT * space.rms(g) / space.length):
                raise InputError(
                    "the profile is constant, so K is undefined. If it was not constant earlier, "
                    "--method bayes (method='bayes') can still bound the drift."
                )

    @cached_property
    def laplacians(self) -> list[Floats]:
        """The solutions of M w = b − (S + E) g, continued linearly to where the flux is unknown."""
        layout, results = self.space.layout, []
        for model, g, centred in zip(map(without_drift, self.models), self.profiles, self._centred):
            load = model.final_flux - self.space.mean(g) * model.transfer
            load -= Operator(layout.comm, layout.as_rows(model.diffusion)) @ centred
            solver = self._mass
            if self.space.mean(model.fixed) > 0:
                rows = continued(layout, self.space.mass, model.fixed)
                solver = Solver.of(layout.comm, rows, self._options)
            results.append(solver.solve(load * ~model.fixed))
        return results

    @cached_property
    def independence(self) -> Floats:
        """At each node, the smallest singular value of the gradients, each scaled to RMS one."""
        scaled = self._multiplied / self.strength[:, None, None]
        if self.space.dimension == 1:
            return np.linalg.norm(scaled[:, 0], axis=0)
        gram = np.einsum("kin,kjn->nij", scaled, scaled)
        return np.sqrt(np.maximum(np.linalg.eigvalsh(gram)[:, 0], 0))

    @cached_property
    def factors(self) -> Floats:
        """On a line, what the drift multiplies at the nodes: g′, or g in the conservative form."""
        profiles = np.array(self.profiles)
        return profiles if self.is_conservative else self.space.line.secants(profiles)

    @cached_property
    def leverage(self) -> Floats:
        """On a line, D g′ or g over its RMS. A small slope where D is large is no flat spot."""
        scaled = self.factors
        if not self.is_conservative:
            scaled = scaled * [model.nodal_diffusivity for model in self.models]
        return scaled / [[self.space.rms(each)] for each in scaled]
