"""A row of panels for the unknown fields, below any figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_drift.discrete.locate import evaluate
from fem_drift.plotting import panels
from fem_drift.results.result import Result, details_of

#: Inches: of a field's row, and of the parts of that which its title and its axis take.
_ROW, _ABOVE, _BELOW = 2.7, 0.45, 0.75
_PIXELS = 120


def append(figure: Figure, result: Result) -> None:
    """Lengthen a figure by a row for each unknown field: a curve with its band, or two maps."""
    before = figure.get_figheight()
    height = before + _ROW * len(result.fields)
    share = 1 - before / height
    figure.set_figheight(height)
    if (engine := figure.get_layout_engine()) is not None:
        engine.set(rect=(0, share, 1, 1 - share))  # type: ignore[call-arg]
    else:
        for axes in figure.axes:
            left, bottom, width, tall = axes.get_position().bounds
            axes.set_position((left, share + bottom * (1 - share), width, tall * (1 - share)))
    draw = _curve if details_of(result).space.dimension == 1 else _maps
    for row, name in enumerate(reversed(list(result.fields))):
        bottom, tall = (row * _ROW + _BELOW) / height, (_ROW - _ABOVE - _BELOW) / height
        draw(figure, bottom, tall, result, name)


def _curve(figure: Figure, bottom: float, tall: float, result: Result, name: str) -> None:
    details, axes = details_of(result), figure.add_axes((0.1, bottom, 0.75, tall))
    line = details.space.line
    value, lower, upper = (
        details.space.at_nodes(f)[0, line.order] for f in result.fields[name].values()
    )
    axes.plot(line.nodes, value, color=panels.BLUE)
    axes.fill_between(line.nodes, lower, upper, color=panels.BLUE, alpha=0.25, lw=0)
    along = panels.with_unit("x", details.length_unit)
    panels.label(axes, f"The unknown {name}, with its 95% band", along, name)


def _maps(figure: Figure, bottom: float, tall: float, result: Result, name: str) -> None:
    space = details_of(result).space
    points = np.tile((space.lower + space.upper) / 2, (_PIXELS**2, 1))
    grid = np.meshgrid(*np.linspace(space.lower, space.upper, _PIXELS).T[:2])
    points[:, :2] = np.column_stack([each.ravel() for each in grid])
    value, lower, upper = evaluate(space, list(result.fields[name].values()), points, slack=0).T
    caption = f" at z = {points[0, 2]:.4g}" if space.dimension == 3 else ""
    maps = (
        (f"The unknown {name}", value, "viridis"),
        ("± of its 95% band", (upper - lower) / 2, "YlOrRd"),
    )
    for left, (title, values, colours) in zip((0.08, 0.57), maps):
        axes: Axes = figure.add_axes((left, bottom, 0.31, tall))
        extent = space.lower[0], space.upper[0], space.lower[1], space.upper[1]
        image = axes.imshow(values.reshape(_PIXELS, -1), colours, origin="lower", extent=extent)
        panels.label(axes, title + caption, "x", "y")
        figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
