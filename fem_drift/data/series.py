"""Readings at many times on an interval, sorted by time and by sensor."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.data import noise
from fem_drift.data.calendar import Calendar
from fem_drift.data.samples import Block, Origin
from fem_drift.data.times import usual_pause
from fem_drift.discrete.space import Space

#: No sensor is truer than this share of the record's range.
_LEAST_NOISE = 1e-5


@dataclass(frozen=True, eq=False)
class Sensor:
    """One position's readings, at distinct times in order."""

    position: float
    times: Floats
    values: Floats

    @cached_property
    def pause(self) -> float:
        """The usual time between its readings."""
        return usual_pause(self.times) if len(self.times) > 1 else np.inf

    @cached_property
    def noise(self) -> float:
        """σ as the roughness of its readings shows it."""
        block = Block(self.times[:, None], self.values, None)
        return noise.assess(block, np.ptp(self.times) or 1, 0).level


@dataclass(frozen=True, eq=False)
class Series:
    """One experiment's readings, in the problem's units and in order of time.

    Attributes:
        sigma: The σ that the user gave, for all readings or for each.
        calendar: Turns times back into dates, if they were dates.
    """

    space: Space
    times: Floats
    x: Floats
    y: Floats
    sigma: float | Floats | None
    origin: Origin
    calendar: Calendar | None

    @cached_property
    def sensor_of(self) -> Indices:
        """The number of each reading's sensor, from left to right."""
        return np.unique(self.x, return_inverse=True)[1]

    @cached_property
    def readings_of(self) -> list[Indices]:
        """The numbers of each sensor's readings, in order of time."""
        order = np.argsort(self.sensor_of, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.sensor_of))[:-1])

    @cached_property
    def sensors(self) -> list[Sensor]:
        """From left to right. Replicates are averaged."""
        sensors = []
        for own in self.readings_of:
            merged = noise.merge_replicates(Block(self.times[own, None], self.y[own], None))
            sensors.append(Sensor(float(self.x[own[0]]), *merged[:2]))
        return sensors

    @cached_property
    def pause(self) -> float:
        """The usual time between two readings of a sensor; or, if none has two, between any."""
        pauses = [sensor.pause for sensor in self.sensors if len(sensor.times) > 1]
        return float(np.median(pauses or np.diff(np.unique(np.r_[0, self.times]))))

    @cached_property
    def spread(self) -> float:
        """The range of the readings."""
        return float(np.ptp(self.y)) or float(abs(self.y[0])) or 1.0

    @cached_property
    def least_sigma(self) -> float:
        """No fit is truer than the printed digits, or than the discrete model."""
        rounding = noise.rounding_of(Block(self.times[:, None], self.y, None))
        return max(rounding, _LEAST_NOISE * self.spread)

    def without(self, marked: Mask) -> "Series":
        """The other readings."""
        kept = ~marked
        sigma = self.sigma[kept] if isinstance(self.sigma, np.ndarray) else self.sigma
        return replace(self, times=self.times[kept], x=self.x[kept], y=self.y[kept], sigma=sigma)
