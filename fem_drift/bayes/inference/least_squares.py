"""From rows of the Jacobian to a linearisation: dense, or banded for knots in time."""

from collections.abc import Iterator

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.inference.arrow import Arrow, ArrowAssembler
from fem_drift.bayes.inference.banded import BandedLinearisation
from fem_drift.bayes.inference.dense import DenseLinearisation
from fem_drift.bayes.noise.model import Noise
from fem_drift.bayes.observe.observation import Observation
from fem_drift.bayes.parameters.vector import Parameters
from fem_drift.discrete import parallel
from fem_drift.discrete.blocks import triangular_factor
from fem_drift.forward.interface import JacobianRows

#: Rows with more entries than this are reduced by QR as they come, and are not kept: 32 MB.
_MOST_ENTRIES = 4_000_000


def least_squares(parameters: Parameters) -> "_Dense | _Banded":
    """Start the sums for one linearisation."""
    return _Banded(parameters) if parameters.by_time[1] else _Dense(parameters)


class _Dense:
    """Reduces each experiment's rows to a triangle."""

    def __init__(self, parameters: Parameters) -> None:
        self._size, self._triangles = parameters.size, list[Floats]()
        self._jacobians: list[Floats] | None = []

    def add(
        self,
        jacobian: Iterator[JacobianRows],
        residual: Floats,
        observed: Observation,
        noise: Noise,
    ) -> None:
        """Take an experiment's derivatives of its readings, and its weighted residuals."""
        count = parallel.total(observed.comm, len(residual))
        is_small, pending, places = count * self._size <= _MOST_ENTRIES, [], []
        for readings, columns, values in jacobian:
            rows = np.zeros((len(values), self._size + 1))
            rows[:, columns] = observed.weights[readings, None] * values
            rows[:, -1] = residual[readings]
            pending.append(noise.whiten(rows))
            places.append(np.arange(len(residual))[readings] if is_small else np.arange(0))
            if len(pending) > 1 and not is_small and sum(map(np.size, pending)) > _MOST_ENTRIES:
                pending = [triangular_factor(observed.comm, np.vstack(pending))]
        rows = np.vstack(pending) if len(pending) > 1 else pending[0]
        if is_small and self._jacobians is not None:
            order = np.argsort(np.concatenate(places)) if len(places) > 1 else slice(None)
            self._jacobians.append(rows[order, :-1])
        else:
            self._jacobians = None
        self._triangles.append(triangular_factor(observed.comm, rows))

    def linearisation(
        self, theta: Floats, residuals: list[Floats], squares: float
    ) -> DenseLinearisation:
        """Finish the sums."""
        rows = np.vstack(self._triangles)
        return DenseLinearisation(
            theta, residuals, squares, self._jacobians, rows[:, -1], rows[:, :-1]
        )


class _Banded:
    """Sums the normal equations. A reading feels only the recent knots, so those form a band."""

    def __init__(self, parameters: Parameters) -> None:
        self._order, self._knots = parameters.by_time
        self._places = np.argsort(self._order)
        # The residual is the last full row, whose products give the gradient.
        self._sums = ArrowAssembler(self._knots, parameters.size - self._knots + 1)

    def add(
        self,
        jacobian: Iterator[JacobianRows],
        residual: Floats,
        observed: Observation,
        noise: Noise,
    ) -> None:
        """Take an experiment's derivatives of its readings, and its weighted residuals."""
        for readings, columns, values in jacobian:
            places = self._places[columns]
            if not parallel.anywhere(observed.comm, len(values)):
                continue
            at_knots = places[places < self._knots]
            first, width = (at_knots.min(), np.ptp(at_knots) + 1) if len(at_knots) else (0, 0)
            places = np.where(places < self._knots, places - first, places - self._knots + width)
            rows = np.zeros((len(values), width + len(self._sums.corner)))
            rows[:, places] = observed.weights[readings, None] * values
            rows[:, -1] = residual[readings]
            rows = noise.whiten(rows)
            self._sums.add(int(first), parallel.total(observed.comm, rows.T @ rows))

    def linearisation(
        self, theta: Floats, residuals: list[Floats], squares: float
    ) -> BandedLinearisation:
        """Finish the sums."""
        border, corner = self._sums.border, self._sums.corner
        normal = Arrow(self._sums.band, border[:, :-1], corner[:-1, :-1])
        gradient = np.r_[border[:, -1], corner[:-1, -1]]
        return BandedLinearisation(theta, residuals, squares, None, self._order, normal, gradient)
