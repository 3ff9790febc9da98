"""Readings at many times, sorted by time and by sensor."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.data import noise
from fem_drift.data.calendar import Calendar
from fem_drift.data.polynomials import nearest
from fem_drift.data.samples import Block, Origin
from fem_drift.data.times import usual_pause
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError

#: No sensor is truer than this share of the record's range.
_LEAST_NOISE = 1e-5
#: Fewer readings of a sensor cannot show that they are noise and nothing else.
_FEWEST_FOR_NOISE = 30
#: White noise stays within this many standard errors in all but one test of 100,000 or so.
_CHANCE = 4.5


@dataclass(frozen=True, eq=False)
class Sensor:
    """One position's readings, at distinct times in order."""

    point: Floats
    times: Floats
    values: Floats

    @property
    def position(self) -> float:
        """The sensor's first coordinate, which on an interval is all."""
        return float(self.point[0])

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
        points: The position of each reading: (reading, axis).
        sigma: The σ that the user gave, for all readings or for each.
        calendar: Turns times back into dates, if they were dates.
    """

    space: Space
    times: Floats
    points: Floats
    y: Floats
    sigma: float | Floats | None
    origin: Origin
    calendar: Calendar | None

    @property
    def x(self) -> Floats:
        """The first coordinate of each reading."""
        return self.points[:, 0]

    @cached_property
    def positions(self) -> Floats:
        """The position of each sensor: (sensor, axis)."""
        return np.array([sensor.point for sensor in self.sensors])

    @property
    def start_ends(self) -> float:
        """The time until which a sensor's first reading counts for the initial state."""
        return float(self.times[0] + 2 * self.pause)

    def nearest_values(self, points: Floats) -> Floats:
        """Return the mean reading of the sensor that is nearest to each of some points."""
        return nearest(self.positions, np.array([s.values.mean() for s in self.sensors]), points)

    @cached_property
    def sensor_of(self) -> Indices:
        """The number of each reading's sensor, from left to right."""
        order = np.lexsort(self.points.T[::-1])
        is_new = np.diff(self.points[order], axis=0).any(axis=1)
        return np.r_[0, np.cumsum(is_new)][np.argsort(order)]

    @cached_property
    def readings_of(self) -> list[Indices]:
        """The numbers of each sensor's readings, in order of time."""
        order = np.argsort(self.sensor_of, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.sensor_of))[:-1])

    @cached_property
    def sensors(self) -> list[Sensor]:
        """The sensors from left to right. Replicates are averaged."""
        sensors = []
        for own in self.readings_of:
            merged = noise.merge_replicates(Block(self.times[own, None], self.y[own], None))
            sensors.append(Sensor(self.points[own[0]], *merged[:2]))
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

    def require_signal(self) -> None:
        """Refuse readings that vary neither in time nor between the sensors, beyond their noise.

        Raises:
            InputError: If they are constant, or white noise about one value.
        """
        if len(self.sensors) < 3:  # stated boundary values may still make a profile with them
            return
        mend = "so they say nothing of the drift. Check the columns, and that the sensors worked."
        if np.ptp(self.y) == 0:
            raise InputError(
                f"{self.origin.prefix}the readings are constant: all are {self.y[0]:g}, {mend}"
            )
        if min(len(sensor.times) for sensor in self.sensors) < _FEWEST_FOR_NOISE:
            return
        means = np.array([sensor.values.mean() for sensor in self.sensors])
        scatter = self.y - means[self.sensor_of]
        # In the order of all readings, neighbours are adjacent sensors at one time.
        records = [scatter, *(sensor.values for sensor in self.sensors)]
        if np.ptp(means) <= scatter.std() and all(map(_is_white, records)):
            raise InputError(
                f"{self.origin.prefix}the readings are only noise of {scatter.std():.2g} about "
                f"{means.mean():.4g}. They do not vary with time or position beyond that, {mend}"
            )

    def without(self, marked: Mask) -> "Series":
        """Leave out the marked readings."""
        kept = ~marked
        sigma = self.sigma[kept] if isinstance(self.sigma, np.ndarray) else self.sigma
        return replace(
            self, times=self.times[kept], points=self.points[kept], y=self.y[kept], sigma=sigma
        )


def _is_white(values: Floats) -> bool:
    """Test for a correlation of neighbours, and for a peak in the periodogram (Fisher's test)."""
    scatter = values - values.mean()
    power = np.abs(np.fft.rfft(scatter)[1:]) ** 2
    chance = _CHANCE * (scatter @ scatter) / np.sqrt(len(scatter))
    highest = (np.log(len(power)) + _CHANCE**2 / 2) * power.mean()
    return bool(abs(scatter[1:] @ scatter[:-1]) <= chance and power.max() <= highest)
