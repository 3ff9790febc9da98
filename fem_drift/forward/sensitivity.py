"""The exact derivative of the discrete state with respect to the drift.

Differentiating a stage gives  (M/γτ + A + C(q)) δU = M δz/γτ − C(δq) U:  the same matrix, with
a right side from the state. So the tangents ride along with the forward solve, on its factors.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.discrete.algebra import columns_of
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.stepper import Run

#: Sees the sensitivities at the start and after each step: (direction, unknown).
Watcher = Callable[[Floats], None]


class Directions(NamedTuple):
    """Changes δq of the drift. Those that share no node travel as one (Curtis, Powell and Reid).

    Attributes:
        sums: The sum of each group's members at the quadrature points: (group, component, site).
        members: The member of each group that each node feels, or -1: (group, unknown).
        size: The number of directions.
        signs: Of the drift at the quadrature points, where dispersion makes them matter.
    """

    sums: Floats
    members: Indices
    size: int
    signs: Floats | float = 0.0

    def convections(self, model: DiscreteModel) -> Iterator[Floats]:
        """Yield the entries of the change of C(q) along each group."""
        return (model.convection(each, self.signs * each[0]) for each in self.sums)


def changes_of(model: DiscreteModel, directions: Directions) -> sparse.csr_array:
    """Assemble C(δq) for each group, one below the other."""
    layout = model.space.layout
    return sparse.vstack([*map(layout.matrix, directions.convections(model))], "csr")


class Tangents:
    """Observes a forward solve, and solves the tangent linear model beside it.

    Attributes:
        latest: ∂u/∂θ at the end of the latest step, a row for each parameter θ.

    Args:
        initial: The same at time zero, if the initial profile depends on the parameters.
        changes: What ``changes_of`` gives, if that is at hand.
        watch: Sees ``latest`` at the start and after each step.
    """

    def __init__(
        self,
        run: Run,
        directions: Directions,
        initial: Floats | None = None,
        changes: sparse.csr_array | None = None,
        watch: Watcher | None = None,
    ) -> None:
        self._stepper, model = run.stepper, run.model
        layout = model.space.layout
        shape = directions.size, layout.size
        self._stages = np.zeros((self._stepper.scheme.stages, *shape))
        self._past, self._load = np.zeros((2, *shape))
        self._blocks = [columns_of(stage) for stage in self._stages]
        self._past_block, self._load_block = columns_of(self._past), columns_of(self._load)
        self._product = self._stepper.inertia.mat.matMult(self._past_block)
        self._acts = (directions.members >= 0) & ~model.fixed
        self._targets = (directions.members * layout.size + np.arange(layout.size))[self._acts]
        self._convections = changes_of(model, directions) if changes is None else changes
        self.latest = self._stages[0]
        if initial is not None:
            self.latest[:] = initial
        self._watch = watch or (lambda _: None)
        self._watch(self.latest)

    def __call__(self, stage: int, state: Floats) -> None:
        stepper, stages = self._stepper, self._stages
        earlier = stages[: stage + 1].reshape(stage + 1, -1)
        np.dot(stepper.scheme.memory[stage], earlier, self._past.reshape(-1))
        stepper.inertia.mat.matMult(self._past_block, self._product)
        self._load[:] = self._product.getDenseArray().T
        transports = (self._convections @ state)[self._acts.ravel()]
        self._load.reshape(-1)[self._targets] -= stepper.solver.scale * transports
        stepper.solver.ksp.matSolve(self._load_block, self._blocks[(stage + 1) % len(stages)])
        if stage + 1 == len(stages):
            self._watch(self.latest)
