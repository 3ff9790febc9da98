"""Time integration for long series on an interval: the same schemes, on a Galerkin projection.

With a few dozen unknowns a whole step is one small matrix, so a year of readings takes a fraction
of a second, and the drift may change with every step.

The state is u = yᵀ basis + bᵀ lifts, where b are the amounts of each boundary value. The lifts are
orthogonal to the basis, so that  y′ = G (y, b, w)  holds no b′. The w weigh the modes of the load.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from fem_drift._typing import Floats
from fem_drift.errors import SolveError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Scheme
from fem_drift.forward.sensitivity import Directions

#: The steps whose matrices are formed at once, which then still fit in the processor's cache.
_CHUNK = 128
#: A step's matrix is interpolated in the drift to this accuracy, with at most so many terms.
_ACCURACY, _MOST_TERMS = 1e-10, 128
#: The step of complex differentiation (Squire and Trapp), which no rounding limits.
_IMAGINARY = 1e-30
#: The amounts at which the slowest decay is sought. It is a smooth function of them.
_DECAY_PROBES = 9


class Projection:
    """A model's matrices on a basis.

    Args:
        values, loads: Rows that span the boundary values and the loads.

    Attributes:
        frame: The basis, made orthonormal under the inertia, and then the lifts, as rows.
        generator: G without the drift.
    """

    def __init__(self, model: DiscreteModel, basis: Floats, values: Floats, loads: Floats) -> None:
        moments = (model.space.layout.matrix(model.inertia) @ basis.T).T
        scaling = np.linalg.inv(np.linalg.cholesky(basis @ moments.T))
        basis, self._moments = scaling @ basis, scaling @ moments
        self._model, self._basis, self._load_count = model, basis, len(loads)
        self.frame = np.vstack([basis, values - self.coordinates(values) @ basis])
        self.generator = self.project(model.operator)
        self.generator[:, len(self.frame) :] = basis @ loads.T

    def coordinates(self, profiles: Floats) -> Floats:
        """y for a profile, or for each row of an array."""
        return profiles @ self._moments.T

    def convection(self, drift: Floats) -> Floats:
        """What a drift at the quadrature points adds to G."""
        return self.project(self._model.convection(drift))

    def convections(self, directions: Directions) -> Floats:
        """The same for each of many directions."""
        matrices = np.zeros((directions.size, *self.generator.shape))
        for drift, members in zip(directions.sums, directions.members):
            images = self._model.space.layout.matrix(self._model.convection(drift)) @ self.frame.T
            for member in np.unique(members[members >= 0]):
                nodes = members == member
                matrices[member, :, : len(self.frame)] = -self._basis[:, nodes] @ images[nodes]
        return matrices

    def project(self, entries: Floats) -> Floats:
        """What a matrix on the left side of the equations adds to G."""
        projected = -self._basis @ (self._model.space.layout.matrix(entries) @ self.frame.T)
        return np.pad(projected, ((0, 0), (0, self._load_count)))


def steady_state(generator: Floats, forcing: Floats) -> Floats:
    """The y at which G balances a forcing, or each column of one."""
    return -np.linalg.solve(generator[:, : len(generator)], forcing)


def step_matrices(generators: Floats, scheme: Scheme, step: float) -> Floats:
    """For each G, the matrix that takes y and each stage's (b, w) to the next y."""
    size, inputs = generators.shape[-2], generators.shape[-1] - generators.shape[-2]
    shift = 1 / (scheme.diagonal * step)
    inverse = np.linalg.inv(shift * np.eye(size) - generators[..., :size])
    stages = [np.eye(size, size + scheme.stages * inputs)]
    for i, memory in enumerate(scheme.memory):
        stage = inverse @ (shift * sum(weight * each for weight, each in zip(memory, stages)))
        stage[..., size + i * inputs : size + (i + 1) * inputs] += inverse @ generators[..., size:]
        stages.append(stage)
    return stages[-1]


class Steps:
    """The matrix of each step, for the generator G + aₖ C with an amount aₖ for each step."""

    def __init__(
        self, generator: Floats, change: Floats, amounts: Floats, scheme: Scheme, step: float
    ) -> None:
        self._scheme, self._step, self.count = scheme, step, len(amounts)
        middle, self._radius = (amounts.max() + amounts.min()) / 2, np.ptp(amounts) / 2
        self._generator, self._change = generator + middle * change, change
        self._places = (amounts - middle) / (self._radius or 1)
        self._nodes, self._coefficients = self._interpolate(1 if self._radius == 0 else 8)

    def _interpolate(self, terms: int) -> tuple[Floats, Floats]:
        """Chebyshev's interpolant in the amount."""
        nodes = chebyshev.chebpts1(terms)
        coefficients = self._fit(nodes, self._generator)
        if terms == 1 or np.abs(coefficients[-2:]).max() <= _ACCURACY * np.abs(coefficients).max():
            return nodes, coefficients
        if terms >= _MOST_TERMS:
            raise SolveError("the drift varies too much for the time steps. Use more steps.")
        return self._interpolate(2 * terms)

    def _fit(self, nodes: Floats, generator: np.ndarray) -> Floats:
        generators = generator + self._radius * nodes[:, None, None] * self._change
        matrices = step_matrices(generators, self._scheme, self._step)
        return np.tensordot(np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)), matrices, 1)

    @cached_property
    def _polynomials(self) -> Floats:
        return np.asarray(chebyshev.chebvander(self._places, len(self._nodes) - 1), dtype=float)

    @cached_property
    def _slopes(self) -> Floats:
        nudged = self._generator + 1j * _IMAGINARY * self._change
        return np.ascontiguousarray(self._fit(self._nodes, nudged).imag / _IMAGINARY)

    @property
    def slowest_decay(self) -> float:
        """The least rate at which a disturbance fades, for any of the amounts."""
        amounts = np.unique(self._radius * np.linspace(-1, 1, _DECAY_PROBES))
        generators = self._generator + amounts[:, None, None] * self._change
        return -float(np.linalg.eigvals(generators[..., : len(self._change)]).real.max())

    def matrices(self, steps: slice) -> Floats:
        """Those of some steps."""
        polynomials, (terms, *shape) = self._polynomials[steps], self._coefficients.shape
        if terms == 1:
            return np.broadcast_to(self._coefficients, (len(polynomials), *shape))
        return (polynomials @ self._coefficients.reshape(terms, -1)).reshape(-1, *shape)

    def march(self, start: Floats, inputs: Floats) -> Floats:
        """Rows of y and then its stages' (b, w), for each step and for the end of the last.

        Args:
            inputs: (b, w) at the scheme's ``times``.
        """
        size, inputs = len(start), self._scheme.stage_values(inputs).reshape(self.count, -1)
        rows = np.zeros((self.count + 1, size + inputs.shape[1]))
        rows[0, :size], rows[:-1, size:] = start, inputs
        for steps in self._chunks():
            for matrix, row, ahead in zip(
                self.matrices(steps), rows[steps], rows[1:][steps, :size]
            ):
                np.dot(matrix, row, ahead)
        if not np.isfinite(rows[-1]).all():
            raise SolveError("the state grows without bound. Check the units of the coefficients.")
        return rows

    def by_amount(self, rows: Floats) -> Floats:
        """The derivative of each next y by its step's amount, from the rows of ``march``."""
        terms, size, width = self._slopes.shape
        slopes, parts = self._slopes.reshape(-1, width).T, []
        for steps in self._chunks():
            each = (rows[:-1][steps] @ slopes).reshape(-1, terms, size)
            parts.append(np.einsum("kt,kty->ky", self._polynomials[steps], each))
        return np.vstack(parts)

    def by_directions(self, changes: Floats) -> Floats:
        """The derivative of the matrix by each of some changes of G, if the amounts are equal."""
        nudged = self._generator + 1j * _IMAGINARY * changes
        return step_matrices(nudged, self._scheme, self._step).imag / _IMAGINARY

    def _chunks(self) -> Iterator[slice]:
        return (slice(first, first + _CHUNK) for first in range(0, self.count, _CHUNK))
