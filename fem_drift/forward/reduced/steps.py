"""The time steps of a small system  y′ = G(a) (y, inputs),  each as one dense matrix.

The drift's amplitude a may change with every step. The matrix of a step is then interpolated in a,
so that a year of readings takes a fraction of a second.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from fem_drift._typing import Floats
from fem_drift.errors import SolveError
from fem_drift.forward.schemes import Scheme

#: The steps whose matrices are formed at once, which then still fit in the processor's cache.
_CHUNK = 128
#: A step's matrix is interpolated to this accuracy, with between so many terms.
_ACCURACY, _FEWEST_TERMS, _MOST_TERMS = 1e-10, 8, 128
#: Its derivatives take this share of the terms, which leaves them good to about four digits.
_ROUGH_SHARE = 3 / 8


def stage_matrices(generators: Floats, scheme: Scheme, step: float) -> list[Floats]:
    """Return the matrices that make each stage from y and from the inputs of all stages."""
    size, inputs = generators.shape[-2], generators.shape[-1] - generators.shape[-2]
    shift = 1 / (scheme.diagonal * step)
    inverse = np.linalg.inv(shift * np.eye(size) - generators[..., :size])
    forced = inverse @ generators[..., size:]

    def solve(stage: int, past: Floats) -> Floats:
        matrix = shift * inverse @ past
        matrix[..., size + stage * inputs : size + (stage + 1) * inputs] += forced
        return matrix

    return scheme.step(np.eye(size, size + scheme.stages * inputs), solve)


class Interpolation:
    """Chebyshev interpolation in the amplitude, evaluated for each step.

    Args:
        amplitudes: That of each step.
        terms: The number of polynomials.
        has_kink: Whether to interpolate on either side of zero, as a term in |a| requires.

    Attributes:
        nodes: The amplitudes at which a function must be given.
        highest: The numbers of the last coefficients, which show the error.
    """

    def __init__(self, amplitudes: Floats, terms: int, has_kink: bool) -> None:
        self.terms, self.highest = terms, list[int]()
        nodes, polynomials, inverses = list[float](), [], []
        is_negative = (amplitudes < 0) & has_kink
        for own in filter(np.any, (is_negative, ~is_negative)):
            radius = np.ptp(amplitudes[own]) / 2
            middle, points = (
                amplitudes[own].min() + radius,
                chebyshev.chebpts1(terms if radius else 1),
            )
            places = own * (amplitudes - middle) / (radius or 1)
            nodes.extend(middle + radius * points)
            polynomials.append(own[:, None] * chebyshev.chebvander(places, len(points) - 1))
            inverses.append(np.linalg.inv(chebyshev.chebvander(points, len(points) - 1)))
            self.highest += [len(nodes) - 2, len(nodes) - 1] if radius else []
        self.nodes, self._polynomials = np.array(nodes), np.hstack(polynomials, dtype=float)
        self._to_coefficients = linalg.block_diag(*inverses)

    def coefficients(self, values: Floats) -> Floats:
        """Fit values that are given at the nodes, along their first axis."""
        return np.tensordot(self._to_coefficients, values, 1)

    def polynomials(self, steps: slice) -> tuple[np.ndarray, slice]:
        """Return the polynomials that are not zero in some steps, and which they are."""
        used = np.flatnonzero(self._polynomials[steps].any(axis=0))
        terms = slice(used[0], used[-1] + 1)
        return self._polynomials[steps, terms], terms


class Steps:
    """The matrix of each step.

    Args:
        generators: Returns G for each of some amplitudes.
        amplitudes: That of each step.
        has_kink: Whether G has a kink where the amplitude is zero.

    Raises:
        SolveError: If the amplitudes span so wide a range that the steps are far too long.
    """

    def __init__(
        self,
        generators: Callable[[Floats], Floats],
        amplitudes: Floats,
        has_kink: bool,
        scheme: Scheme,
        step: float,
    ) -> None:
        self._generators, self._scheme, self._step = generators, scheme, step
        self._amplitudes, self._has_kink, terms = amplitudes, has_kink, _FEWEST_TERMS
        while True:
            self._exact = exact = Interpolation(amplitudes, terms, has_kink)
            self._coefficients = exact.coefficients(self.at(generators(exact.nodes)))
            sizes = np.abs(self._coefficients).max(axis=(1, 2))
            if sizes[exact.highest].max(initial=0) <= _ACCURACY * sizes.max():
                break
            if (terms := 2 * terms) > _MOST_TERMS:
                raise SolveError("the drift varies too much for the time steps. Use more steps.")

    @cached_property
    def rough(self) -> Interpolation:
        """The interpolation for derivatives."""
        terms = round(_ROUGH_SHARE * self._exact.terms)
        return Interpolation(self._amplitudes, terms, self._has_kink)

    def at(self, generators: Floats) -> Floats:
        """Return the matrix of a step for each of some generators."""
        return stage_matrices(generators, self._scheme, self._step)[-1]

    def matrices(self, steps: slice) -> Floats:
        """Return the matrices of some steps."""
        polynomials, terms = self._exact.polynomials(steps)
        coefficients = self._coefficients[terms]
        if len(coefficients) == 1:
            return np.broadcast_to(coefficients, (len(polynomials), *coefficients.shape[1:]))
        return np.tensordot(polynomials, coefficients, 1)

    def march(self, start: Floats, inputs: Floats) -> Floats:
        """Take every step.

        Args:
            start: The first y.
            inputs: Those of all stages, in a row for each step.

        Returns:
            Rows of y followed by the inputs, for each step and for the end of the last.

        Raises:
            SolveError: If the state overflows.
        """
        size = len(start)
        rows = np.zeros((len(inputs) + 1, size + inputs.shape[1]))
        rows[0, :size], rows[:-1, size:] = start, inputs
        for first in range(0, len(inputs), _CHUNK):
            own = slice(first, first + _CHUNK)
            for matrix, row, ahead in zip(self.matrices(own), rows[own], rows[1:][own, :size]):
                np.dot(matrix, row, ahead)
        if not np.isfinite(rows[-1]).all():
            raise SolveError("the state grows without bound. Check the units of the coefficients.")
        return rows

    def derivatives(self, changes: Floats) -> Floats:
        """Differentiate the matrix of a step at the rough nodes.

        Args:
            changes: The changes of G, as (node, change, row, column).
        """
        generators, scheme = self._generators(self.rough.nodes), self._scheme
        nodes, size, width = generators.shape
        stages = stage_matrices(generators, scheme, self._step)
        # What a step makes of a force that acts in each stage alone.
        forced = np.dstack([generators[..., :size], np.tile(np.eye(size), (nodes, 1, 1))])
        responses = np.split(self.at(forced)[..., size:], scheme.stages, axis=2)
        derivatives = np.zeros((nodes, changes.shape[1], size, stages[0].shape[2]))
        for i, (response, stage) in enumerate(zip(responses, stages)):
            effects = response[:, None] @ changes
            derivatives += effects[..., :size] @ stage[:, None]
            own = slice(size + i * (width - size), size + (i + 1) * (width - size))
            derivatives[..., own] += effects[..., size:]
        return derivatives
