"""States between the time steps, by interpolation of the steps' ends."""

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.data.polynomials import interpolation_matrix
from fem_drift.forward.inputs import Inputs
from fem_drift.forward.stepper import Run

#: Cubics keep the order of the fourth-order scheme.
_DEGREE = 3


def between_steps(inputs: Inputs, times: Floats) -> sparse.csr_array:
    """Return the matrix that interpolates from time zero and the steps' ends to some times."""
    ends = np.linspace(0, inputs.model.end, inputs.steps + 1)
    return interpolation_matrix(ends, times, _DEGREE)


class DenseOutput:
    """Observes a solve, and adds each step's share to the snapshots.

    Attributes:
        snapshots: As in a ``Solution``, once the solve has ended.
    """

    def __init__(self, run: Run, times: Floats, initial: Floats) -> None:
        self._run, self._step = run, 0
        self._weights = between_steps(run.inputs, times).tocsc()
        self.snapshots = np.zeros((len(times), run.model.space.layout.size))
        self._add(initial)

    def __call__(self, stage: int, values: Floats) -> None:
        if stage == self._run.stepper.scheme.stages - 1:
            self._step += 1
            self._add(values + self._run.level)

    def _add(self, state: Floats) -> None:
        entries = slice(*self._weights.indptr[self._step : self._step + 2])
        for time, weight in zip(self._weights.indices[entries], self._weights.data[entries]):
            self.snapshots[time] += weight * state
