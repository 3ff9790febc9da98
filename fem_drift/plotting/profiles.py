"""The figure on an interval."""

from matplotlib.figure import Figure

from fem_drift._typing import Coefficient
from fem_drift.plotting import panels
from fem_drift.results.result import Result, details_of

_MOST_MARKERS = 2000


def draw(result: Result, truth: Coefficient) -> Figure:
    """Draw the drift, the data with their fit, the residuals and the convergence."""
    details = details_of(result)
    space, labels = details.space, details.records[0].labels or ("", "")
    x_name, u_name = labels[0] or panels.with_unit("x", details.length_unit), labels[1] or "u(x, T)"
    figure = panels.NotebookFigure(figsize=(9, 6.4))
    margins = {"left": 0.1, "right": 0.975, "bottom": 0.105, "top": 0.93}
    is_one_value = panels.is_one_value(result, truth)
    margins["top"] -= 0.06 * is_one_value
    mosaic, letters = ("PP;RC", "abc") if is_one_value else ("DP;RC", "bcd")
    grid = figure.subplot_mosaic(mosaic, gridspec_kw=margins | {"wspace": 0.3, "hspace": 0.42})
    profile, residuals = grid["P"], grid["R"]
    if is_one_value:
        panels.state_value(figure, result, truth)
    else:
        panels.drift_on_line(grid["D"], result, truth, x_name)
    panels.label(profile, f"({letters[0]}) Data and fit", x_name, u_name)
    panels.label(residuals, f"({letters[1]}) Residuals", x_name, "data − fit")
    fits = result.fit if isinstance(result.fit, tuple) else (result.fit,)
    for k, (record, fit) in enumerate(zip(details.records, fits)):
        x, data, fitted, count = record.table[:: 1 + len(record.table) // _MOST_MARKERS].T
        name = ("cell means" if count.max() > 1 else "data") + f" {k + 1}" * (len(fits) > 1)
        dots = panels.dots(k, 4 if len(x) < 150 else 1.6)
        profile.plot(x, data, label=name, **dots)
        curve = space.layout.values(fit)[space.line.order]
        profile.plot(space.line.nodes, curve, "k", lw=0.8, label="fit" * (k == len(fits) - 1))
        residuals.plot(x, data - fitted, **dots)
    residuals.axhline(0, color="k", linewidth=0.8)
    profile.legend(frameon=False, loc="upper left" if data[-1] > data[0] else "upper right")
    panels.convergence(grid["C"], result, f"({letters[2]}) Convergence")
    return figure
