"""One record of three sensors, and a writer of it in any layout."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from fem_drift.data.samples import origin_of

HOUR = timedelta(hours=1)
DEPTHS = [0, 0.05, 0.35]
COUNT = 150
PHASE = np.arange(COUNT)[:, None] * np.pi / 24
U = np.round(14 + np.array([3, 2, 1]) * np.sin(PHASE - np.array([0, 0.5, 1])) + PHASE / 50, 3)


def clock(start=datetime(2024, 6, 1), step=HOUR / 2):
    return [start + k * step for k in range(COUNT)]


TIMES = clock()


def table(header="time,0,0.05,0.35", row="{t},{0},{1},{2}", times=TIMES, values=U):
    rows = [row.format(*u, t=t, k=k + 1) for k, (t, u) in enumerate(zip(times, values))]
    return "\n".join([header, *rows]) + "\n"


def assert_whole(samples, times=TIMES):
    assert samples.times.tolist() == [t for t in times for _ in DEPTHS]
    assert samples.points.tolist() == DEPTHS * COUNT
    assert samples.values == pytest.approx(U.ravel(), abs=1e-9)


def notes(samples):
    return " ".join(origin_of(samples).notes)
