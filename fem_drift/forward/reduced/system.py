"""An equation projected on a basis.

The state is u = yᵀ basis + bᵀ lifts, where b are the weights of the boundary values. The lifts are
orthogonal to the basis, so that  y′ = G (y, b, w)  holds no b′. The w are the weights of the loads.
"""

from functools import cached_property

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.algebra import product
from fem_drift.forward.equation import Equation, StageInputs, TimeGrid, VectorModes
from fem_drift.forward.reduced.steps import Steps
from fem_drift.forward.sensitivity import Directions

#: The amplitudes at which the slowest decay is sought. It is a smooth function of them.
_DECAY_PROBES = 9


class ReducedSystem:
    """The Galerkin projection of an equation.

    Attributes:
        size: The number of coordinates y.
        frame: The basis, made orthonormal under the inertia, and then the lifts, as rows.
        amplitudes: The drift's, at the beginning and in each step.
        inputs: b and w for all stages of each step, as a row.
        lifted: b at each time of the grid.
    """

    def __init__(
        self, equation: Equation, inputs: StageInputs, basis: Floats, grid: TimeGrid
    ) -> None:
        self.equation, self.grid, self.size = equation, grid, len(basis)
        model, self._layout = equation.model, equation.model.space.layout
        moments = product(self._layout, model.inertia, basis)
        scaling = np.linalg.inv(np.linalg.cholesky(self._layout.dot(basis, moments.T)))
        self._basis, self._moments = scaling @ basis, scaling @ moments
        lifts = inputs.values - self.coordinates(inputs.values) @ self._basis
        self.frame, self._loads = np.vstack([self._basis, lifts]), len(inputs.loads)
        self._at_rest = self._project(model.operator)
        self._at_rest[:, len(self.frame) :] = self._layout.dot(self._basis, inputs.loads.T)
        self._forwards = self._project(model.convection(equation.field))
        self._backwards, self._has_kink = -self._forwards, model.dispersivity is not None
        if self._has_kink:
            self._backwards = self._project(model.convection(-equation.field))
        self.amplitudes = np.ones(grid.steps + 1)
        if equation.amplitudes is not None:
            self.amplitudes = equation.amplitudes
        self._first_inputs = inputs.weights[0]
        self.inputs = inputs.weights[1:].reshape(grid.steps, -1)
        self.lifted = inputs.weights[:: grid.stepping.scheme.stages, : len(lifts)]

    def coordinates(self, profiles: Floats) -> Floats:
        """Return y for a profile, or for each row of an array."""
        return self._layout.dot(profiles, self._moments.T)

    def _project(self, entries: Floats) -> Floats:
        """Return what a matrix on the left side of the equations adds to G."""
        projected = -self._layout.dot(self._basis, product(self._layout, entries, self.frame).T)
        return np.pad(projected, ((0, 0), (0, self._loads)))

    def slopes(self, amplitudes: Floats) -> Floats:
        """Differentiate G by the amplitude, at each of some amplitudes."""
        return np.where(amplitudes[:, None, None] < 0, -self._backwards, self._forwards)

    def generators(self, amplitudes: Floats) -> Floats:
        """Return G for each of some amplitudes."""
        return self._at_rest + amplitudes[:, None, None] * self.slopes(amplitudes)

    def changes(self, directions: Directions | VectorModes, amplitudes: Floats) -> Floats:
        """Differentiate G by changes of the drift's field: (amplitude, direction, row, column)."""
        forwards = self._changes(directions, 1)
        backwards = self._changes(directions, -1) if self._has_kink else forwards
        amplitudes = amplitudes[:, None, None, None]
        return amplitudes * np.where(amplitudes < 0, backwards, forwards)

    def _changes(self, directions: Directions | VectorModes, sign: int) -> Floats:
        """Differentiate G for each unit of amplitude, among the amplitudes of one sign."""
        model, space = self.equation.model, self.equation.model.space
        if isinstance(directions, VectorModes):
            fields = map(space.quadrature.values_of, map(space.drifts.function, directions.vectors))
            return np.array([self._project(model.convection(each)) for each in fields])
        matrices = np.zeros((directions.size, *self._at_rest.shape))
        directions = directions._replace(signs=sign * np.sign(self.equation.field[0]))
        for entries, members in zip(directions.convections(model), directions.members):
            images = product(self._layout, entries, self.frame).T
            for member in np.unique(members[members >= 0]):
                nodes = members == member
                matrices[member, :, : len(self.frame)] = -self._basis[:, nodes] @ images[nodes]
        return matrices

    @property
    def starts_steady(self) -> bool:
        """Whether the first state is in balance with the first inputs."""
        return self.equation.model.problem.initial_from == "steady"

    @cached_property
    def first_generator(self) -> Floats:
        """G at the beginning."""
        return self.generators(self.amplitudes[:1])[0]

    def steady_response(self, forcing: Floats) -> Floats:
        """Return the y at which the first G balances a forcing, or each column of one."""
        return -np.linalg.solve(self.first_generator[:, : self.size], forcing)

    @cached_property
    def start(self) -> Floats:
        """y at the beginning, followed by the inputs there."""
        start = self.coordinates(self.equation.initial)
        if self.starts_steady:
            start = self.steady_response(self.first_generator[:, self.size :] @ self._first_inputs)
        return np.r_[start, self._first_inputs]

    @cached_property
    def steps(self) -> Steps:
        """The matrices of the time steps."""
        scheme, step = self.grid.stepping.scheme, self.grid.step
        return Steps(self.generators, self.amplitudes[1:], self._has_kink, scheme, step)

    @cached_property
    def rows(self) -> Floats:
        """The solution, as ``Steps.march`` gives it."""
        return self.steps.march(self.start[: self.size], self.inputs)

    @property
    def slowest_decay(self) -> float:
        """The least rate at which a disturbance fades, for any amplitude of the drift."""
        probes = np.unique(np.linspace(self.amplitudes.min(), self.amplitudes.max(), _DECAY_PROBES))
        return -float(np.linalg.eigvals(self.generators(probes)[..., : self.size]).real.max())
