"""The pixels of a film's frames."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.noise import outliers
from fem_drift.bayes.noise.model import Noise
from fem_drift.bayes.observe.observation import Observation, as_entries
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.correlation import Candidate, WhiteErrors
from fem_drift.data.frames import Frames
from fem_drift.forward.interface import History
from fem_drift.forward.readout import Probes, Readout


@dataclass(eq=False)
class FilmObservation(Observation):
    """The first frames of a film, without their missing pixels. Every rank holds all readings.

    Attributes:
        frames, probes: The whole film, and the means over its pixels.
        count: How many of its frames are fitted.
        sigma: A guess at the noise.
        set_aside: The outliers of the whole film: (frame, pixel).
        correction: What a finer mesh adds to the predicted frames, once that is known.
        is_seen: Which pixels of the first frames are fitted.
        pixel_readout: Reads those.
    """

    frames: Frames
    probes: Probes
    count: int
    sigma: float
    set_aside: Mask | None = None
    correction: Floats | float = 0.0

    def __post_init__(self) -> None:
        frames, values = self.frames, self.frames.values[: self.count]
        self.is_seen: Mask = np.isfinite(values)
        if self.set_aside is not None:
            self.is_seen &= ~self.set_aside[: self.count]
        self.measured, self.comm = values[self.is_seen], MPI.COMM_SELF
        frame_of, pixel_of = np.nonzero(self.is_seen)
        self.pixel_readout = Readout(self.probes, pixel_of, frames.times[frame_of])
        self.weights, self.spread = np.ones(len(self.measured)), frames.spread
        self.signal = float(len(self.measured) * self.measured.var())
        errors = WhiteErrors(len(self.measured), 0.0)
        self.first_noise = Noise(errors, self.sigma, frames.least_sigma)
        if frames.sigma:
            self.first_noise = Noise(errors, frames.sigma, frames.sigma, is_known=True)

    @classmethod
    def at_first(cls, frames: Frames, set_aside: Mask | None) -> Self:
        """Begin with the frames over which the dye moves little, as a start from rest needs."""
        count = max(min(frames.count_alike(), len(frames.times) - 1), 2)
        probes = Probes.of(frames.space.layout, frames.means[:, frames.nodes.numbers])
        return cls(frames, probes, count, frames.white_noise, set_aside)

    @property
    def is_whole(self) -> bool:
        """Whether all frames are fitted."""
        return self.count == len(self.frames.times)

    def readout(self, trial: Trial) -> Readout:
        return self.pixel_readout

    def whole_frames(self, history: History) -> Floats:
        """Predict every pixel of the domain in the fitted frames: (frame, pixel)."""
        means = self.probes(np.array([*map(history.at, self.frames.times[: self.count])]))
        return means + self.correction

    def predict(self, history: History, trial: Trial) -> Floats:
        return self.whole_frames(history)[self.is_seen]

    def noise(self, fits: Sequence[Candidate], best: int, sensitivity: Floats) -> Noise:
        first = self.first_noise
        return first if first.is_known else Noise.of_residual(first.errors, fits[best], first.least)

    def outliers(self, history: History, trial: Trial, is_rough: bool) -> Mask | None:
        if is_rough or not self.is_whole:  # specks were set aside before the first fit
            return None
        residuals = self.frames.values - self.whole_frames(history)
        marked = np.isfinite(residuals)
        # The first state and the edges absorb much of the noise, so the residuals understate it.
        least = min(self.sigma, self.frames.white_noise)
        marked[marked.copy()] = outliers.is_outlier(residuals[marked], least)
        return marked

    def without(self, marked: Mask) -> Self:
        return replace(self, set_aside=marked)

    def listed_outliers(self, history: History, trial: Trial) -> tuple[dict[str, Any], ...]:
        if self.set_aside is None:
            return ()
        frames, (frame_of, pixel_of) = self.frames, np.nonzero(self.set_aside[: self.count])
        points = frames.pixels.positions(np.argwhere(frames.inside)[pixel_of])
        values = frames.values[frame_of, pixel_of]
        columns = {"t": frames.times[frame_of], **dict(zip("xyz", points.T)), "value": values}
        columns["residual"] = values - self.whole_frames(history)[frame_of, pixel_of]
        return as_entries(columns)
