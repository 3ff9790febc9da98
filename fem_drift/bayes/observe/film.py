"""The pixels of a film's frames."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.noise.model import Noise
from fem_drift.bayes.observe.observation import Observation
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.correlation import Candidate, WhiteErrors
from fem_drift.data.frames import Frames
from fem_drift.discrete.algebra import Operator
from fem_drift.forward.interface import History
from fem_drift.forward.readout import Probes, Readout


class FilmObservation(Observation):
    """The first frames of a film, without their missing pixels.

    Args:
        frames: The whole film.
        count: How many of its frames are fitted.
        sigma: A guess at the noise.

    Attributes:
        is_seen: Which of their pixels have values: (frame, pixel).
        pixel_readout: Reads those.
    """

    set_aside = None

    def __init__(self, frames: Frames, count: int, sigma: float) -> None:
        self.frames, self.count, layout = frames, count, frames.space.layout
        self.is_seen: Mask = np.isfinite(frames.values[:count])
        self.measured, self.comm = frames.values[:count][self.is_seen], layout.comm
        self.probes = Probes(Operator(layout.comm, frames.means, layout.size))
        frame_of, pixel_of = np.nonzero(self.is_seen)
        self.pixel_readout = Readout(self.probes, pixel_of, frames.times[frame_of])
        self.weights, self.spread = np.ones(len(self.measured)), frames.spread
        self.signal = float(len(self.measured) * self.measured.var())
        errors = WhiteErrors(len(self.measured), 0.0)
        self.first_noise = Noise(errors, sigma, frames.least_sigma)
        if frames.sigma:
            self.first_noise = Noise(errors, frames.sigma, frames.sigma, is_known=True)

    def readout(self, trial: Trial) -> Readout:
        return self.pixel_readout

    def whole_frames(self, history: History, times: Floats) -> Floats:
        """Predict every pixel of the domain at some times: (time, pixel)."""
        pixels = self.is_seen.shape[1]
        pixel_of = np.tile(np.arange(pixels), len(times))
        return history.read(Readout(self.probes, pixel_of, times.repeat(pixels))).reshape(
            -1, pixels
        )

    def noise(self, fits: Sequence[Candidate], best: int, sensitivity: Floats) -> Noise:
        return self.first_noise

    def outliers(self, history: History, trial: Trial, is_rough: bool) -> Mask | None:
        return None

    def without(self, marked: Mask) -> Self:
        return self

    def listed_outliers(self, history: History, trial: Trial) -> tuple[dict[str, Any], ...]:
        return ()
