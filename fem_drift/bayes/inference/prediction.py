"""The state at any points and times, with the interval that the posterior gives it."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.bayes.inference.posterior import Posterior
from fem_drift.bayes.inference.setup import FEWEST_STEPS
from fem_drift.bayes.observe.observation import Instrument
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.discrete.space import Space
from fem_drift.forward.plain import verified
from fem_drift.forward.readout import Probes, Readout
from fem_drift.forward.schemes import Stepping

#: A short cut may miss a prediction by this share of the data's range.
_ACCURACY = 1e-4
#: The predictions whose intervals are found at once, which bounds the memory.
_BATCH = 512


class _Flawless(Instrument):
    """Reads the true state at some points, each at its time or else at the end."""

    def __init__(self, space: Space, points: Floats, times: Floats | None) -> None:
        self._space, self._times = space, times
        self._points, self._probe_of = points, np.arange(len(points))
        if times is not None:
            self._points, self._probe_of = np.unique(points, axis=0, return_inverse=True)
        self.probes = Probes.at(space, self._points)

    def readout(self, trial: Trial) -> Readout:
        probes = self.probes
        if trial.end_shifts.any():
            probes = Probes.at(self._space, trial.on_mesh(self._points))
        return Readout(probes, self._probe_of.ravel(), self._times)


def predict(
    posterior: Posterior, experiment: int, points: Floats, times: Floats | None
) -> tuple[Floats, Floats]:
    """Predict the state of an experiment, by linearising it about the most probable parameters.

    Args:
        posterior, experiment: The fit, and which of its experiments.
        points: Positions in the domain: (point, axis).
        times: That of each point, or ``None`` for the final time.

    Returns:
        The values, and the half-widths of their 95% intervals.
    """
    problem, theta = posterior.problem, posterior.theta
    instrument = _Flawless(problem.parameters.shape.space, points, times)
    forward = replace(problem.forwards[experiment], probes=instrument.probes, solves=[0])
    if times is not None and forward.grid.steps < FEWEST_STEPS:
        forward = forward.restepped(Stepping(forward.grid.stepping.scheme.name, FEWEST_STEPS, 0))
    history, trial = problem.state(theta, experiment, forward)
    error = partial(_largest_difference, problem.observations[experiment].spread)
    forward = verified(forward, history, instrument.readout(trial), error, _ACCURACY)[0]

    state, jacobian = problem.differentiate(theta, experiment, forward, instrument)
    readings, parts = [], []
    for rows in jacobian:
        readings.append(np.arange(len(points))[rows.readings])
        spread = sparse.eye_array(len(theta), format="csr")[rows.columns]
        parts.append(sparse.csr_array(rows.values) @ spread)
    functionals = sparse.csr_array(sparse.vstack(parts))[np.argsort(np.concatenate(readings))]
    batches = (functionals[first : first + _BATCH] for first in range(0, len(points), _BATCH))
    return instrument.predict(*state), np.concatenate([*map(posterior.half_widths, batches)])


def _largest_difference(unit: float, one: Floats, other: Floats) -> float:
    return float(np.abs(one - other).max() / (unit or 1))
