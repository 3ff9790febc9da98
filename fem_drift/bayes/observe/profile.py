"""Samples of the final state, compressed to a few rows for each cell."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.noise import outliers
from fem_drift.bayes.noise.model import Noise
from fem_drift.bayes.observe.observation import Observation, as_entries
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.correlation import Candidate, WhiteErrors, find_errors
from fem_drift.data.observations import Observations
from fem_drift.forward.interface import History
from fem_drift.forward.readout import Probes, Readout

#: The default meshes miss a profile by less than this share of its range.
_MESH_ERROR = 3e-4


class ProfileObservation(Observation):
    """A final profile.

    Args:
        whole: All its samples.
        set_aside: Which of them to leave out.

    Attributes:
        data: The others.
    """

    def __init__(self, whole: Observations, set_aside: Mask | None = None) -> None:
        self.whole, self.set_aside = whole, set_aside
        self.data = data = whole if set_aside is None else whole.without(set_aside)
        compressed, layout = data.compressed, data.space.layout
        self.probes, self.comm, self.spread = Probes(compressed.rows), layout.comm, data.spread
        self._readout, self.weights = Readout(self.probes), np.ones(len(compressed.target))
        self.measured = compressed.residual(np.zeros(layout.size))
        self.signal = float(layout.dot(compressed.target, compressed.target))
        errors = WhiteErrors(compressed.count, compressed.floor)
        self.first_noise = Noise(
            errors, max(data.roughness.level, data.least_sigma), data.least_sigma
        )
        if data.sigma:
            self.first_noise = Noise(errors, data.sigma, data.sigma, is_known=True)

    def readout(self, trial: Trial) -> Readout:
        return self._readout

    def noise(self, fits: Sequence[Candidate], best: int, sensitivity: Floats) -> Noise:
        """Look for errors that neighbours on an interval share. No stated σ is ever lowered."""
        data, errors = self.data, self.first_noise.errors
        if data.space.dimension == 1 and not data.is_clean and data.exact is None:
            errors = find_errors(data, fits, data.least_sigma)
        noise = Noise.of_residual(errors, fits[best], data.least_sigma, self.comm)
        if not data.sigma:
            return noise
        floored = errors.at_least(data.sigma / noise.sigma)
        return noise._replace(errors=floored, least=noise.sigma) if floored else self.first_noise

    def outliers(self, history: History, trial: Trial, is_rough: bool) -> Mask | None:
        whole = self.whole
        if is_rough and whole.space.dimension > 1:  # the samples have no order there
            return None
        # What noise-free samples leave is the mesh's error, and no outlier.
        least = max(whole.sigma or whole.least_sigma, _MESH_ERROR * whole.spread * whole.is_clean)
        test = outliers.is_lone if is_rough else outliers.is_outlier
        return test(whole.standardised_residual(history.profile), least)

    def without(self, marked: Mask) -> Self:
        return type(self)(self.whole, marked)

    def listed_outliers(self, history: History, trial: Trial) -> tuple[dict[str, Any], ...]:
        if self.set_aside is None:
            return ()
        x, y, _ = self.whole.everything.take(self.set_aside)
        residual = y - self.whole.fit(history.profile)[self.set_aside]
        return as_entries(dict(zip("xyz", x.T), value=y, residual=residual))
