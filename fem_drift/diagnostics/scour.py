"""Find the day on which the bed around the top sensor was scoured away or built up.

In a uniform bed the daily wave has one complex wavenumber at all depths, whatever the flux. The log
of the wave's ratio between two sensors is thus a multiple of the thickness of bed between them. So
the top pair's, over that of the next pair, changes only if the bed does.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_drift._typing import Floats
from fem_drift.data.noise import QUARTILE
from fem_drift.data.series import Sensor, Series
from fem_drift.data.times import describe_time
from fem_drift.diagnostics import catalogue
from fem_drift.diagnostics.catalogue import Finding

#: Each wave is measured over so many periods, from so many points in each, and so often in each.
_PERIODS, _POINTS, _WINDOWS = 2, 48, 4
#: A wave is measured well if it is this many times the noise, and has this many readings a period.
_STRONG_WAVE, _FEWEST_READINGS = 3.0, 6
#: A change of thickness counts from this share on, and from so many times its usual scatter.
_LEAST_CHANGE, _OVER_SCATTER = 0.15, 6.0
#: A step in a clock changes the imaginary part as much as the real one, and the bed does not.
_MOST_IMAGINARY = 0.6


def bed_moved(series: Series, period: float) -> Iterator[Finding]:
    """Warn of a lasting step in the thickness of bed between the two top sensors.

    Args:
        series: Readings on an interval.
        period: The length of a day, in the problem's unit of time.
    """
    sensors = series.sensors[
        :: 1 if series.sensors[0].values.std() > series.sensors[-1].values.std() else -1
    ][:3]
    if len(sensors) < 3 or min(len(each.times) for each in sensors) < _POINTS:
        return
    times = np.arange(series.times[0], series.times[-1], period / _POINTS)
    if len(times) < 3 * _PERIODS * _POINTS or series.pause > period / _FEWEST_READINGS:
        return
    top, middle, low = (_waves(each, times, period) for each in sensors)
    with np.errstate(all="ignore"):
        thickness = np.log(middle / top) / np.log(low / middle)
    is_known = np.isfinite(thickness)
    middles = (times[0] + period * (_PERIODS / 2 + np.arange(len(top)) / _WINDOWS))[is_known]
    if (step := _step(thickness[is_known])) is None:
        return
    split, before, after = step
    moment = (middles[split - 1] + middles[split]) / 2
    first, when, last = (_describe(series, moment + k * period / 2) for k in (-1, 0, 2))
    share, spacing = after / before - 1, abs(sensors[1].position - sensors[0].position)
    yield catalogue.BED_MOVED(
        when=when,
        top=sensors[0].position,
        next=sensors[1].position,
        change=f"{abs(share):.0%} " + ("less" if share < 0 else "more"),
        cause=f"scour of about {-share * spacing:.2g}" if share < 0 else "burial",
        # Without a space, a date is not split between two lines of the summary.
        before=first.replace(" ", "T"),
        after=last.replace(" ", "T"),
    )


def _describe(series: Series, time: float) -> str:
    if series.calendar is None:
        return f"{time:.6g}"
    return describe_time(series.calendar.dates(np.array([time]))[0].astype("datetime64[h]"))


def _waves(sensor: Sensor, times: Floats, period: float) -> np.ndarray:
    """Return the complex amplitude in each Hann window, or NaN where it cannot be measured."""
    after = np.clip(np.searchsorted(sensor.times, times), 1, len(sensor.times) - 1)
    values = np.interp(times, sensor.times, sensor.values, np.nan, np.nan)
    values[sensor.times[after] - sensor.times[after - 1] > period / 4] = np.nan
    windows = sliding_window_view(values, _PERIODS * _POINTS)[:: _POINTS // _WINDOWS]
    phase = np.linspace(-np.pi * _PERIODS, np.pi * _PERIODS, windows.shape[1], endpoint=False)
    taper = np.cos(phase / (2 * _PERIODS))
    design = np.column_stack([np.cos(phase), -np.sin(phase), np.vander(phase, 3)])
    waves = windows @ ((np.linalg.pinv(taper[:, None] * design) * taper)[:2].T @ [1, 1j])
    return np.where(np.abs(waves) > _STRONG_WAVE * sensor.noise, waves, np.nan)


def _step(values: np.ndarray) -> tuple[int, float, float] | None:
    """Find the clearest step in the real part. Return where it is, and the levels around it."""
    width = _PERIODS * _WINDOWS
    if len(values) < 2 * width:
        return None
    reach = min(2 * width, len(values) // 3)
    splits = np.arange(width, len(values) - width + 1)
    sides = [(values[max(k - reach, 0) : k], values[k : k + reach]) for k in splits]
    means = np.array([after.real.mean() - before.real.mean() for before, after in sides])
    split = int(splits[np.abs(means).argmax()])
    # Windows that straddle the step belong to neither side.
    parts = (
        values[: split - width // 2 + 1][-2 * reach :],
        values[split + width // 2 - 1 :][: 2 * reach],
    )
    # Medians ignore a flood, which passes.
    before, after = (np.median(each.real) + 1j * np.median(each.imag) for each in parts)
    scatter = np.median(np.abs(np.r_[parts[0] - before, parts[1] - after].real)) / QUARTILE
    change = (after - before) / before
    is_clear = abs(change.real) > max(_LEAST_CHANGE, _OVER_SCATTER * scatter / abs(before))
    is_bed = abs(change.imag) < _MOST_IMAGINARY * abs(change.real)
    return (split, float(before.real), float(after.real)) if is_clear and is_bed else None
