"""The figure of a campaign: each site's mean drift, and any factor, with its interval."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_drift.plotting import panels

#: With more sites only some are named, and the figure grows no taller.
_MOST_NAMED = 120
_LONGEST_NAME = 28
#: The look of the sites with no warning, and of the others.
_KINDS: dict[bool, dict[str, Any]] = {
    False: {"color": "#0072B2", "marker": "o", "label": "no warning"},
    True: {"color": "#D55E00", "marker": "s", "mfc": "white", "label": "with warnings"},
}


def draw_sites(columns: Mapping[str, Sequence[Any]], is_heat: bool) -> Figure:
    """Draw the columns of sites.csv, with the sites from top to bottom in its order."""
    count = len(columns["site"])
    mean = "Mean Darcy flux, positive towards larger x" if is_heat else "Mean drift"
    quantities = [("mean", "unit", mean), ("factor", "factor_unit", "Factor")]
    quantities = [each for each in quantities if each[0] in columns]
    size = 3.5 + 3.5 * len(quantities), 2 + 0.2 * min(count, _MOST_NAMED)
    figure = panels.NotebookFigure(figsize=size, layout="constrained")
    (row,) = figure.subplots(1, len(quantities), sharey=True, squeeze=False)
    for axes, (name, unit, title) in zip(row, quantities):
        units = next(filter(None, columns[unit]), None)
        panels.label(axes, "", panels.with_unit(f"{name}, with its 95% interval", units), "")
        axes.set_title(title, loc="left", size=11, y=1)
        _intervals(axes, columns, name)
    named = range(0, count, -(-count // _MOST_NAMED))
    labels = [_label(columns["site"][k], columns["status"][k]) for k in named]
    row[0].set_yticks(named, labels, parse_math=False, size=9)
    row[0].set_ylim(count - 0.5, -0.5)
    if any(columns["warnings"]):
        handles = row[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _intervals(axes: Axes, columns: Mapping[str, Sequence[Any]], name: str) -> None:
    value, lower, upper = (
        np.array(columns[name + end], dtype=float) for end in ("", "_lower", "_upper")
    )
    has_warnings = np.array([bool(each) for each in columns["warnings"]])
    axes.axvline(0, color="k", linewidth=0.8)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    for kind, look in _KINDS.items():
        own = np.flatnonzero((has_warnings == kind) & np.isfinite(value))
        axes.hlines(own, lower[own], upper[own], color=look["color"])
        axes.plot(value[own], own, linestyle="", markersize=4, **look)


def _label(site: str, status: str) -> str:
    name = "".join(sign if sign.isprintable() else " " for sign in site)
    name = name[:_LONGEST_NAME] + "…" * (len(name) > _LONGEST_NAME)
    return name if status == "done" else f"{name} ({status})"
