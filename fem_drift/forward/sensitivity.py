"""The exact derivative of the discrete u(T) with respect to the drift and fitted values.

Differentiating a stage gives  (M/γτ + A) δU = M δz/γτ − C(δq) U:  the same matrix, with a right
side from the state. So the tangents ride along with the forward solve, on its factorisation.
"""

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.algebra import Operator, columns_of
from fem_drift.discrete.space import Space
from fem_drift.forward.solver import Run

_MOST_CELLS = 200


class Knots:
    """A piecewise linear drift on the mesh's vertices; on a fine mesh, on every so-manyth."""

    def __init__(self, space: Space) -> None:
        vertices, layout = space.line.vertices, space.layout
        count = min(len(vertices), _MOST_CELLS + 1)
        self.x = vertices[np.linspace(0, len(vertices) - 1, count).round().astype(int)]
        self._space = space
        # No node feels two knots that are three apart, so three matrices hold all C(δq).
        colours = np.arange(count) % 3 == np.arange(3)[:, None]
        entries = [space.convection(self.at_quadrature(colour)) for colour in colours]
        self.convections = [Operator(layout.comm, layout.matrix(each)).mat for each in entries]
        nearest = np.interp(layout.points[:, 0], self.x, np.arange(count)).round().astype(int)
        #: The knot of each colour that each node feels; -1 or ``count`` where there is none.
        self.felt = nearest - 1 + (np.arange(3)[:, None] - nearest + 1) % 3

    def at_quadrature(self, drift: Floats) -> Floats:
        """Values at the knots as the forward solver takes them."""
        return np.interp(self._space.quadrature.x[:1], self.x, drift)


class Tangents:
    """Observes a forward solve. Then ``result`` holds ∂u(T)/∂θ, a row for each parameter θ."""

    def __init__(self, run: Run, knots: Knots) -> None:
        self._stepper, self._knots, model = run.stepper, knots, run.model
        scheme, size = self._stepper.scheme, model.space.layout.size
        shape = len(knots.x) + len(model.fitted), size
        self._stages, (self._past, self._load) = (
            np.zeros((scheme.stages, *shape)),
            np.zeros((2, *shape)),
        )
        self._blocks = [columns_of(stage) for stage in self._stages]
        self._past_block, self._load_block = columns_of(self._past), columns_of(self._load)
        self._product = self._stepper.inertia.mat.matMult(self._past_block)
        self._pinned = self._stepper.pin * model.fitted
        self._acts = (knots.felt >= 0) & (knots.felt < len(knots.x)) & ~model.fixed
        self._targets = (knots.felt * size + np.arange(size))[self._acts]
        self._state, self._pushed = knots.convections[0].createVecs()
        self._pushes = np.empty((3, size))
        self.result = self._stages[0]

    def __call__(self, stage: int, state: Floats) -> None:
        stepper, stages = self._stepper, self._stages
        earlier = stages[: stage + 1].reshape(stage + 1, -1)
        np.dot(stepper.scheme.memory[stage], earlier, self._past.reshape(-1))
        stepper.inertia.mat.matMult(self._past_block, self._product)
        self._load[:] = self._product.getDenseArray().T
        self._state.array[:] = state
        for push, convection in zip(self._pushes, self._knots.convections):
            convection.mult(self._state, self._pushed)
            push[:] = self._pushed.array_r
        self._load.reshape(-1)[self._targets] -= stepper.solver.scale * self._pushes[self._acts]
        self._load[len(self._knots.x) :] += self._pinned
        stepper.solver.ksp.matSolve(self._load_block, self._blocks[(stage + 1) % len(stages)])
