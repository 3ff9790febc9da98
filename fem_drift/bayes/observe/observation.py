"""What the inference asks of an experiment's readings, whatever their kind."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

from mpi4py import MPI

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.noise.model import Noise
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.correlation import Candidate
from fem_drift.forward.interface import History
from fem_drift.forward.readout import Probes, Readout


class Instrument(ABC):
    """Reads the states of an experiment.

    Attributes:
        probes: Where it reads if its sensors are flawless.
    """

    probes: Probes

    @abstractmethod
    def readout(self, trial: Trial) -> Readout:
        """Return where and when the states are read."""

    def response(self, trial: Trial) -> tuple[Floats | float, Floats | float]:
        """Return the gain and the offset that turn the state into each reading."""
        return 1.0, 0.0

    def predict(self, history: History, trial: Trial) -> Floats:
        """Return the readings that a solution would give."""
        gain, offset = self.response(trial)
        return gain * history.read(self.readout(trial)) + offset


class Observation(Instrument):
    """An instrument together with what it measured.

    Attributes:
        measured: The readings that are fitted.
        weights: Factors on their residuals, which give them all the same σ.
        comm: The ranks over which they are spread.
        spread: The range of the data.
        signal: The weighted sum of squares that a constant state would leave.
        first_noise: The noise as the readings alone show it, taken to be white.
        set_aside: Which of all the readings are left out as outliers.
    """

    measured: Floats
    weights: Floats
    comm: MPI.Comm
    spread: float
    signal: float
    first_noise: Noise
    set_aside: Mask | None

    def residual(self, history: History, trial: Trial) -> Floats:
        """Return the weighted residuals, in the units of u."""
        return self.weights * (self.measured - self.predict(history, trial))

    @abstractmethod
    def noise(self, fits: Sequence[Candidate], best: int, sensitivity: Floats) -> Noise:
        """Infer the noise from the residuals of some fits.

        Args:
            fits: From a stiff drift to a flexible one.
            best: The fit that shows σ best.
            sensitivity: How the weighted readings change with the drift's level.
        """

    def deviance(self, fit: Candidate) -> float:
        """Score a fit under the correlation in time that suits it best. Lower is better."""
        return 0.0

    @abstractmethod
    def outliers(self, history: History, trial: Trial, is_rough: bool) -> Mask | None:
        """Mark the outliers among all the readings.

        Args:
            history, trial: A fit.
            is_rough: Whether that is a first, stiff fit, which the outliers have not yet bent.

        Returns:
            ``None`` if such a fit cannot tell.
        """

    @abstractmethod
    def without(self, marked: Mask) -> Self:
        """Return the observation of all the readings but the marked ones."""

    @abstractmethod
    def listed_outliers(self, history: History, trial: Trial) -> tuple[dict[str, Any], ...]:
        """Return the report's entry for each reading that was set aside."""


def as_entries(columns: dict[str, Any]) -> tuple[dict[str, Any], ...]:
    """Turn a table of arrays into a dictionary for each row."""
    rows = zip(*(column.tolist() for column in columns.values()))
    return tuple(dict(zip(columns, row)) for row in rows)
