"""The figure of a series: the drift with its band, each sensor with its fit, and the residuals."""

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_drift._typing import Coefficient, Floats
from fem_drift.plotting import panels
from fem_drift.results.result import Details, Result, details_of

#: A sensor with more readings is drawn as a line through an even share of them.
_MOST_MARKERS, _MOST_POINTS = 150, 6000
#: The sensors that a legend can name.
_MOST_SENSORS = 12


def draw(result: Result, truth: Coefficient) -> Figure:
    """Three panels, one above the other."""
    details = details_of(result)
    (record,) = details.records
    figure = panels.NotebookFigure(figsize=(10, 8.4))
    margins = {"left": 0.1, "right": 0.85, "bottom": 0.09, "top": 0.95, "hspace": 0.45}
    drift, readings, residuals = figure.subplots(3, gridspec_kw=margins)
    time = "" if details.calendar else panels.with_unit("t", details.time_unit)
    value = record.labels[1] if len(record.labels) > 1 else "u"
    value = "temperature" if value == "u" and details.is_heat else value

    along = time if details.varies_in_time else panels.with_unit("x", details.length_unit)
    panels.drift_on_line(drift, result, truth, along)
    panels.label(readings, "(b) Each sensor, and its fit in black", time, value)
    panels.label(
        residuals,
        "(c) Residuals" + ", less outliers" * bool(record.facts["outliers"]),
        time,
        "data − fit",
    )
    set_aside = {(each["t"], each["x"]) for each in record.facts["outliers"]}
    is_shown = [pair not in set_aside for pair in map(tuple, record.table[:, :2].tolist())]
    t, x, data, fit, _ = record.table[is_shown].T
    positions = np.unique(x)
    groups = np.array_split(positions, min(len(positions), _MOST_SENSORS))
    for group, colour in zip(groups, colormaps["turbo"](np.linspace(0.08, 0.92, len(groups)))):
        name = f"{group[0]:g} {details.length_unit or ''}" + " …" * (len(group) > 1)
        for position in group[:: -(-len(group) // _MOST_SENSORS)]:
            own = np.flatnonzero(x == position)
            own = own[:: 1 + len(own) // _MOST_POINTS]
            when, *rows = _with_breaks(t[own], data[own], fit[own])
            when, marker = panels.abscissa(details, when), "." if len(own) < _MOST_MARKERS else "-"
            readings.plot(when, rows[0], marker, color=colour, lw=1.8, label=name)
            readings.plot(when, rows[1], "k", lw=0.4)
            residuals.plot(when, rows[0] - rows[1], marker, color=colour, lw=0.6, alpha=0.7)
            name = ""
    readings.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), title="sensor at")
    residuals.axhline(0, color="k", linewidth=0.8)
    for axes in [drift] * details.varies_in_time + [readings, residuals]:
        _span(axes, details, t)
    return figure


def _with_breaks(times: Floats, *rows: Floats) -> list[Floats]:
    """With NaN in each gap, which no line then bridges."""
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
        formatter.offset_formats[2] = (
            "%Y"  # the last tick's month would seem to be that of all days
        )
        formatter.zero_formats[2] = formatter.formats[2] = "%d %b"
        axes.xaxis.set_major_formatter(formatter)
