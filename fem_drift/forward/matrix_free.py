"""A forward model for very many parameters: products with the Jacobian and with its transpose.

Both differentiate the discrete scheme, and reuse the factors of the solve itself.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete import geometry, parallel
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.forward.adjoint import Adjoint, Gradient
from fem_drift.forward.equation import Equation, LinearMap, Nudged, Variation
from fem_drift.forward.interface import ForwardModel, History, JacobianRows
from fem_drift.forward.readout import Readout


@dataclass(eq=False)
class MatrixFree(ForwardModel):
    """The plain solve, by sweeps if they serve. It keeps the stages of its latest equation.

    Attributes:
        readout: The readings that ``JacobianProducts`` differentiates. The default is the probes
            at the end.
    """

    readout: Readout | None = None
    _latest: tuple[History, Adjoint] | None = field(default=None, init=False)

    def solve(self, equation: Equation) -> History:
        return self.taped(equation)[0]

    def taped(self, equation: Equation) -> tuple[History, Adjoint]:
        """Return the solution of an equation with what differentiates it. The latest is kept."""
        if self._latest is None or self._latest[0].equation is not equation:
            last, self._latest = self._latest, None
            if last and last[0].equation.model is equation.model:
                adjoint = last[1]  # only the entries of its matrices change
            else:
                del last  # so that two sets of factors and stages are never held
                equation.model.space.layout.collect_garbage()
                readout, sweeps = self.readout or Readout(self.probes), not self.options
                adjoint = Adjoint(equation.model, self.grid, readout, self.options, sweeps)
            adjoint.states = np.empty((self.grid.steps + 1, len(equation.initial)))
            adjoint.solve(equation)
            self.solves[0] += 1
            self._latest = History(equation, self.grid, adjoint.states), adjoint
        return self._latest

    def release(self) -> None:
        """Let go of the factors and the stages, which are found again if they are needed."""
        self._latest = None

    def jacobian(
        self, history: History, variations: Sequence[Variation], readout: Readout
    ) -> Iterator[JacobianRows]:
        raise InputError(
            "a fit to a film gives no intervals for the state. Simulate with some of its draws."
        )

    def takes_short_cuts(self, equation: Equation) -> bool:
        return False

    def more_exact(self, equation: Equation) -> Self | None:
        return None


class JacobianProducts:
    """Multiplies by the derivatives of a model's readings by all parameters, without forming them.

    Args:
        forward, history: The model, and a solution by it.
        variations: How the parameters act. Each is a ``LinearMap``, or is ``Nudged``.
        size: The number of parameters.

    Attributes:
        formed: The Jacobian's column for each nudged parameter.
    """

    def __init__(
        self, forward: MatrixFree, history: History, variations: Sequence[Variation], size: int
    ) -> None:
        self._forward, self._equation, self._size = forward, history.equation, size
        self._maps = [each for each in variations if isinstance(each, LinearMap)]
        readout, self.formed = forward.readout or Readout(forward.probes), dict[int, Floats]()
        for each in variations:
            if isinstance(each, Nudged):
                nudged = replace(forward).solve(each.equation).read(readout)
                self.formed[each.column] = (nudged - history.read(readout)) / each.step

    def _adjoint(self) -> Adjoint:
        self._forward.solves[0] += 1
        return self._forward.taped(self._equation)[1]

    def times(self, step: Floats) -> Floats:
        """Return the change of the readings for a step in the parameters, by a tangent solve."""
        equation, model = self._equation, self._equation.model
        additions = np.zeros((len(equation.additions), model.fixed.sum()))
        change = Gradient(np.zeros_like(equation.field), np.zeros_like(equation.initial), additions)
        for each in self._maps:
            own = each.matrix @ step[each.columns]
            if each.target == "initial":
                change.initial[:] += own
            elif each.target == "boundary":
                additions[each.additions] += own.reshape(len(each.additions), -1)
            else:
                change.field[:] += at_quadrature(model.space, own)
        readings = self._adjoint().tangent(change)
        return readings + sum(step[column] * effect for column, effect in self.formed.items())

    def transposed(self, residual: Floats) -> Floats:
        """Return the gradient of the readings' product with a residual, by an adjoint solve."""
        by_parts, gradient = self._adjoint().gradient(residual), np.zeros(self._size)
        for each in self._maps:
            if each.target == "initial":
                slope = by_parts.initial
            elif each.target == "boundary":
                slope = by_parts.additions[each.additions].ravel()
            else:
                slope = _to_nodes(self._equation.model.space, by_parts.field)
            gradient[each.columns] = each.matrix.T @ slope
        gradient = parallel.total(self._equation.model.space.layout.comm, gradient)
        for column, effect in self.formed.items():
            gradient[column] = effect @ residual
        return gradient


def at_quadrature(space: Space, nodal: Floats) -> Floats:
    """Evaluate a vector field with its components in V, node by node, as (component, site)."""
    functions = map(space.layout.function, nodal.reshape(-1, space.dimension).T)
    components = np.array([each.x.array[space.V.dofmap.list] for each in functions])
    basis = geometry.basis(space.V, space.quadrature.reference)
    return (components @ basis.T).reshape(space.dimension, -1)


def _to_nodes(space: Space, at_sites: Floats) -> Floats:
    """Apply the transpose of ``at_quadrature``."""
    basis, dofs = geometry.basis(space.V, space.quadrature.reference), space.V.dofmap.list
    by_cell = at_sites.reshape(space.dimension, len(dofs), len(basis)) @ basis
    return np.transpose([space.layout.accumulate(dofs, each) for each in by_cell]).ravel()
