"""The errors of a series' sensors: in their zeros, their positions and their clocks."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.observe.sensors import boundary_sensors
from fem_drift.bayes.parameters.block import Block, Context, kind
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.errors import InputError

ErrorKind = Literal["offset", "shift", "delay"]


#: A prior beyond this share of the sensors' least distance would let them change places. One beyond
#: this share of the record's length is no error of a clock. Both suggest another unit.
_MOST_SHIFT, _MOST_DELAY = 0.5, 0.1
#: Each error costs a tangent, and those of more sensors average out.
_MOST_SENSORS = 200


@kind
def sensor_errors(context: Context) -> Iterator[Block]:
    """Yield a block for each kind of error that the user has given a prior."""
    for k, series in context.series.items():
        if (given := context.models[k].problem.sensor_errors) is None:
            continue
        if given.position is not None and np.any(given.position) and series.space.dimension > 1:
            raise InputError("the sensors' positions are fitted on intervals only. Leave that out.")
        distance = np.diff(series.positions[:, 0]).min(initial=series.space.length)
        priors: list[tuple[str, ErrorKind, float]] = [
            ("offset", "offset", np.inf),
            ("position", "shift", _MOST_SHIFT * distance),
            ("delay", "delay", _MOST_DELAY * np.ptp(series.times)),
        ]
        for key, error, most in priors:
            if (sigmas := getattr(given, key)) is not None and np.any(sigmas):
                _require_fitting(key, np.array(sigmas), len(series.sensors), most)
                yield SensorErrors(context, k, error, np.array(sigmas), is_adaptive=True)


def _require_fitting(key: str, sigmas: Floats, count: int, most: float) -> None:
    if sigmas.ndim and len(sigmas) != count:
        raise InputError(
            f"the sensors' {key} lists {len(sigmas)} priors, but the data have {count} sensors. "
            "Give one number for all, or one for each in order of position."
        )
    if count > _MOST_SENSORS:
        raise InputError(
            f"the errors of at most {_MOST_SENSORS} sensors are fitted, and the data have "
            f"{count:,}. Those of so many act as noise, so leave out [sensors]."
        )
    if sigmas.max() > most:
        raise InputError(
            f"the prior of the sensors' {key} is {sigmas.max():g}, and these sensors allow at most "
            f"{most:.2g}. A bare number is in the problem's units; a problem file also takes "
            '"3 mm" or "5 min".'
        )


class SensorErrors(Block):
    """One kind of error in each sensor of a series, in standard deviations of its prior.

    Args:
        context, experiment: Which series.
        kind: A reading is the true value plus the offset. A sensor lies further in x by its shift,
            and logs late by its delay.
        sigmas: The prior standard deviation, for all sensors or for each.
        is_adaptive: See ``Block``.
    """

    experiment: int

    def __init__(
        self,
        context: Context,
        experiment: int,
        kind: ErrorKind,
        sigmas: Floats | float,
        is_adaptive: bool = False,
    ) -> None:
        model, series = context.models[experiment], context.series[experiment]
        self.name, self.kind, self.experiment = f"sensor {kind}s", kind, experiment
        self.size, self._sigmas, self.is_adaptive = len(series.sensors), sigmas, is_adaptive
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
