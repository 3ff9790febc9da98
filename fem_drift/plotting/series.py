"""The figure of a series: the drift with its band, each sensor with its fit, and the residuals."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_drift._typing import Coefficient, Floats
from fem_drift.plotting import panels
from fem_drift.results.result import Details, Record, Result, details_of

#: A sensor with more readings is drawn as a line through an even share of them.
_MOST_MARKERS, _MOST_POINTS = 150, 6000
#: The sensors that a legend can name.
_MOST_SENSORS = 12
#: A panel resolves this many waves. A longer record is drawn as ranges, each over whole waves.
_MOST_WAVES, _MOST_RANGES = 70, 130
#: The close-up of such a record holds this many waves, and at least this many readings.
_CLOSE_WAVES, _CLOSE_READINGS = 7, 100
#: The colour and the marker of each classical method.
_CLASSICAL = {"amplitude": ("#D55E00", "o"), "phase": ("#009E73", "^"), "combined": ("k", "s")}


class _Sensor(NamedTuple):
    """The readings at one position, and how they are drawn."""

    name: str
    colour: Any
    times: Floats
    data: Floats
    fit: Floats


def draw(result: Result, truth: Coefficient) -> Figure:
    """Draw the drift, the sensors with their fit, any close-up, and the residuals."""
    details = details_of(result)
    records = [each for each in details.records if each.is_series]
    record, sensors = records[0], [s for each in records for s in _sensors(details, each)]
    is_one_value, period = panels.is_one_value(result, truth), _crowded_period(sensors)
    count = 2 + (not is_one_value) + bool(period)
    figure = panels.NotebookFigure(figsize=(10, 1.2 + 2.4 * count))
    below, above = np.array([0.75, 0.85 if is_one_value else 0.45]) / figure.get_figheight()
    margins = {"left": 0.1, "right": 0.85, "bottom": below, "top": 1 - above, "hspace": 0.5}
    column = list(figure.subplots(count, gridspec_kw=margins))
    time = "" if details.calendar else panels.with_unit("t", details.time_unit)
    value = record.labels[1] if len(record.labels) > 1 else "u"
    value = "temperature" if value == "u" and details.is_heat else value
    whole = min(each.times[0] for each in sensors), max(each.times[-1] for each in sensors)

    def panel(index: int, title: str, name: str, span: tuple[float, float]) -> Axes:
        panels.label(column[index], f"({'abcd'[index]}) {title}", time, name)
        _span(column[index], details, np.array(span))
        return column[index]

    if is_one_value:
        panels.state_value(figure, result, truth)
    elif details.varies_in_time:
        panels.drift_on_line(column[0], result, truth, time)
        _span(column[0], details, np.array(whole))
    else:
        panels.drift_on_line(column[0], result, truth, panels.with_unit("x", details.length_unit))
    if result.classical is not None:
        _classical(column[0], details, result.classical)
    fitted, ranged = ", and its fit in black", ": mean and range" * bool(period)
    readings = panel(int(not is_one_value), f"Each sensor{ranged or fitted}", value, whole)
    title = (
        "Residuals" + ", less outliers" * any(each.facts["outliers"] for each in records) + ranged
    )
    residuals = panel(count - 1, title, "data − fit", whole)
    residuals.axhline(0, color="k", linewidth=0.8)
    width = period * np.ceil(np.ptp(whole) / period / _MOST_RANGES) if period else 0.0
    for sensor in sensors:
        _course(readings, details, sensor, sensor.data, width)
        _course(residuals, details, sensor, sensor.data - sensor.fit, width, weight=0.8)
    if period:
        span = _worst_stretch(sensors, period)
        readings.axvspan(*panels.abscissa(details, np.array(span)), color="0.8", zorder=0)
        close_up = panel(count - 2, f"The grey stretch, which fits worst{fitted}", value, span)
        sensors = [_within(sensor, *span) for sensor in sensors]
        for sensor in sensors:
            _course(close_up, details, sensor, sensor.data)
    for sensor in sensors:
        outline = sensor._replace(name="", colour="k")
        _course(column[-2], details, outline, sensor.fit, weight=0.5, has_markers=False)
    readings.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), title="sensor at")
    return figure


def _classical(axes: Axes, details: Details, table: dict[str, np.ndarray]) -> None:
    """Draw the classical estimates over the drift: by day, or else at the middle of their pair."""
    middles, low, high = (table["x1"] + table["x2"]) / 2, *axes.get_ylim()
    size = 4 if len(middles) < _MOST_MARKERS else 2
    for k, (name, (colour, marker)) in enumerate(_CLASSICAL.items()):
        # Side by side, so that no method hides another.
        at = middles + 0.01 * (k - 1) * details.space.length
        at = panels.abscissa(details, table["t"]) if details.varies_in_time else at
        axes.plot(at, table[name], marker, color=colour, ms=size, mfc="none", mew=0.7, label=name)
    values = np.concatenate([table[name] for name in _CLASSICAL])
    if len(values := values[np.isfinite(values)]):
        # A few wild estimates must not flatten the curve.
        least, most = np.quantile(values, [0.05, 0.95])
        low, high = min(low, least), max(high, most)
        low, high = low - 0.1 * (high - low), high + 0.1 * (high - low)
        axes.set_ylim(low, high)
    hidden = np.sum((values < low) | (values > high))
    title = f"{hidden} off the scale" if hidden else None
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), title=title)


def _sensors(details: Details, record: Record) -> list[_Sensor]:
    """Split the readings that were kept by position. Colours darken with it, in print too."""
    number = [each is record for each in details.records].index(True) + 1
    sensors, experiment = [], f"({number}) " * (len(details.records) > 1)
    set_aside = {(each["t"], each["x"]) for each in record.facts["outliers"]}
    is_shown = [pair not in set_aside for pair in map(tuple, record.table[:, :2].tolist())]
    t, x, data, fit, _ = record.table[is_shown].T
    positions = np.unique(x)
    groups = np.array_split(positions, min(len(positions), _MOST_SENSORS))
    for group, colour in zip(groups, colormaps["plasma"](np.linspace(0.85, 0.22, len(groups)))):
        name = f"{experiment}{group[0]:g} {details.length_unit or ''}" + " …" * (len(group) > 1)
        for position in group[:: -(-len(group) // _MOST_SENSORS)]:
            own = x == position
            sensors.append(
                _Sensor(name * int(position == group[0]), colour, t[own], data[own], fit[own])
            )
    return sensors


def _crowded_period(sensors: list[_Sensor]) -> float:
    """Return the period of the main wave if a panel cannot resolve it, and otherwise zero."""
    _, _, times, _, fit = max(sensors, key=lambda each: np.abs(np.diff(each.fit)).sum())
    if len(times) < _MOST_WAVES * _CLOSE_WAVES or not np.ptp(times):
        return 0.0
    # Differences keep a season or a trend from hiding the daily wave.
    changes = np.diff(np.interp(np.linspace(times[0], times[-1], len(times)), times, fit))
    waves = np.abs(np.fft.rfft(changes, 4 * len(changes))).argmax() / 4
    return float(np.ptp(times) / waves) if waves > _MOST_WAVES else 0.0


def _worst_stretch(sensors: list[_Sensor], period: float) -> tuple[float, float]:
    """Return the few waves over which the squared residuals add up to most."""
    times = np.concatenate([each.times for each in sensors])
    squares = np.concatenate([(each.data - each.fit) ** 2 for each in sensors])
    pause = np.ptp(times) / max(len(each.times) for each in sensors)
    count = max(int(np.ptp(times) / max(_CLOSE_WAVES * period, _CLOSE_READINGS * pause)), 1)
    sums, edges = np.histogram(times, count, weights=squares)
    return edges[sums.argmax()], edges[sums.argmax() + 1]


def _within(sensor: _Sensor, first: float, last: float) -> _Sensor:
    kept = (first <= sensor.times) & (sensor.times <= last)
    return sensor._replace(times=sensor.times[kept], data=sensor.data[kept], fit=sensor.fit[kept])


def _course(
    axes: Axes,
    details: Details,
    sensor: _Sensor,
    values: Floats,
    width: float = 0.0,
    weight: float = 2.0,
    has_markers: bool = True,
) -> None:
    """Draw values at a sensor's times, or their mean and range over stretches of some width."""
    times, rows = sensor.times, [values]
    if width:
        starts = np.unique((times - times[0]) // width, return_index=True)[1]
        counts = np.diff(starts, append=len(times))
        times, means = (np.add.reduceat(each, starts) / counts for each in (times, values))
        rows = [means, np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)]
    some = slice(None, None, 1 + len(times) // _MOST_POINTS)
    marker = "." if has_markers and not width and len(times) < _MOST_MARKERS else "-"
    times, line, *extremes = _with_breaks(times[some], *(row[some] for row in rows))
    when = panels.abscissa(details, times)
    axes.plot(when, line, marker, color=sensor.colour, lw=weight, label=sensor.name)
    if extremes:
        axes.fill_between(
            when, extremes[0], extremes[1], color=sensor.colour, alpha=weight / 8, lw=0
        )


def _with_breaks(times: Floats, *rows: Floats) -> list[Floats]:
    """Return the times and the rows with NaN in each gap, which no line then bridges."""
    pauses = np.diff(times)
    gaps = 1 + np.flatnonzero(pauses > 5 * np.median(pauses)) if len(pauses) else np.empty(0, int)
    return [np.insert(times, gaps, times[gaps]), *(np.insert(row, gaps, np.nan) for row in rows)]


def _span(axes: Axes, details: Details, times: Floats) -> None:
    if np.ptp(times):
        margin = 0.01 * np.ptp(times)
        axes.set_xlim(*panels.abscissa(details, times[[0, -1]] + [-margin, margin]))
    if details.calendar is not None:
        locator = dates.AutoDateLocator()
        axes.xaxis.set_major_locator(locator)
        formatter = dates.ConciseDateFormatter(locator)
        # The last tick's month would seem to be that of all days.
        formatter.offset_formats[2] = "%Y"
        formatter.zero_formats[2] = formatter.formats[2] = "%d %b"
        axes.xaxis.set_major_formatter(formatter)
