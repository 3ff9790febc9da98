"""The errors of a series' sensors: in their zeros, their positions and their clocks."""

from typing import Literal

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.observe.sensors import boundary_sensors
from fem_drift.bayes.parameters.block import Block, Context
from fem_drift.bayes.parameters.trial import Trial

ErrorKind = Literal["offset", "shift", "delay"]


class SensorErrors(Block):
    """One kind of error in each sensor of a series, in standard deviations of its prior.

    Args:
        context, experiment: Which series.
        kind: A reading is the true value plus the offset. A sensor lies further in x by its shift,
            and logs late by its delay.
        sigmas: The prior standard deviation, for all sensors or for each.
    """

    def __init__(
        self, context: Context, experiment: int, kind: ErrorKind, sigmas: Floats | float
    ) -> None:
        model, series = context.models[experiment], context.series[experiment]
        self.name, self.kind, self.experiment = f"sensor {kind}s", kind, experiment
        self.size, self._sigmas = len(series.sensors), sigmas
        # The sensor that gives an end its value takes that end with it.
        middle, ends = (
            (model.space.lower + model.space.upper)[0] / 2,
            boundary_sensors(model, series),
        )
        self._to_ends, self._length = np.zeros((2, self.size)), model.space.length
        for sensor in ends:
            self._to_ends[int(series.sensors[sensor].position > middle), sensor] = 1

    def transform(self, values: Floats) -> Floats:
        return self._sigmas * values

    def drift_factor(self, values: Floats) -> float:
        """Keep the drift's parameters those on the mesh, which a stretch could else shrink."""
        stretch = np.diff(self._to_ends @ self.transform(values))[0] / self._length
        return 1 + float(stretch) * (self.kind == "shift")

    def apply(self, values: Floats, trial: Trial) -> None:
        errors = {"offset": trial.offsets, "shift": trial.shifts, "delay": trial.delays}
        errors[self.kind] += self.transform(values)
        if self.kind == "shift":
            trial.end_shifts += self._to_ends @ self.transform(values)
