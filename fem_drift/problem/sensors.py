"""What the user knows of the sensors' own errors."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from fem_drift.errors import InputError, require_positive

#: A standard deviation for all sensors, one for each in order of position, or no error at all.
Deviation: TypeAlias = float | Sequence[float] | None


@dataclass(frozen=True)
class SensorErrors:
    """How far each sensor of a series may be off. The errors are fitted with the drift.

    Each argument is the standard deviation of a Gaussian prior, in the problem's units: one number
    for all sensors, or a list with one for each, in order of position. Zero marks an exact sensor.

    Args:
        offset: Of a constant that the sensor adds to the true value.
        position: Of its place on an interval.
        delay: Of its clock, or of the time that it takes to respond.

    Raises:
        InputError: If a standard deviation is negative, or is no number.
    """

    offset: Deviation = None
    position: Deviation = None
    delay: Deviation = None

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            given = getattr(self, name)
            if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
                given = tuple(require_positive(name, each, or_zero=True) for each in given)
                if not given:
                    raise InputError(f"{name} names no sensor. Give a number, or one for each.")
            elif given is not None:
                given = require_positive(name, given, or_zero=True)
            object.__setattr__(self, name, given)
