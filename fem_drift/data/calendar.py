"""Convert between dates and the problem's time."""

from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats


class Calendar(NamedTuple):
    """The date of time zero, and the unit of time in seconds."""

    start: np.datetime64
    seconds: float

    def times(self, dates: np.ndarray) -> Floats:
        """Convert dates to the problem's time."""
        return (dates - self.start) / np.timedelta64(1, "s") / self.seconds

    def dates(self, times: Floats) -> np.ndarray:
        """Convert the problem's times to dates, rounded to the second."""
        seconds = np.round(np.multiply(times, self.seconds)).astype("timedelta64[s]")
        return self.start.astype("datetime64[s]") + seconds
