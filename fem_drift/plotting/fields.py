"""The figure in 2-D, and in 3-D on three slices through the middle."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.locate import evaluate
from fem_drift.plotting import panels
from fem_drift.results.result import Result, details_of
from fem_drift.results.truth import relative_error, truth_at_nodes

_PIXELS = {2: 200, 3: 70}
_MOST_MARKERS = 3000
#: A slice shows the sensors within this share of the domain on either side.
_SLAB = 0.1
#: Without its palest end, on which white streamlines would vanish.
_SPEEDS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.75, 256)))


class _Plane(NamedTuple):
    """A raster along two axes. Its values are (row, column, component), and NaN outside.

    Attributes:
        reliability: The band's larger half-width, or else the gradients' independence.
    """

    axes: tuple[int, int]
    ticks: list[Floats]
    caption: str
    labels: list[str]
    drift: Floats
    reliability: Floats
    error: Floats | None


def draw(result: Result, truth: Coefficient) -> Figure:
    """Draw the field, its error, how far to trust it, the residuals and the convergence."""
    if panels.is_one_value(result, truth):
        figure = lower = panels.NotebookFigure(figsize=(8.4, 3.8), layout="constrained")
        panels.state_value(figure, result, truth)
    else:
        figure, lower = _with_maps(result, truth)
    figure.get_layout_engine().set(rect=(0, 0.025, 1, 0.975))  # type: ignore[union-attr, call-arg]
    residuals, convergence = lower.subplots(1, 2)
    _residuals(residuals, result)
    panels.convergence(convergence, result, "Convergence")
    return figure


def _with_maps(result: Result, truth: Coefficient) -> tuple[panels.NotebookFigure, Any]:
    """Return a figure with the maps drawn, and the empty subfigure below them."""
    is_flat = details_of(result).space.dimension == 2
    planes = _planes(result, truth)
    maps = 2 + (truth is not None)
    rows, columns = (2, maps) if is_flat else (maps + 1, 3)
    figure = panels.NotebookFigure(figsize=(4.2 * columns, 3.4 * rows), layout="constrained")
    halves = figure.add_gridspec(2, height_ratios=[rows - 1, 1])
    upper, lower = (figure.add_subfigure(halves[i]) for i in range(2))
    grid = upper.subplots(rows - 1, columns).reshape(maps, len(planes))

    sizes = [np.linalg.norm(plane.drift, axis=-1) for plane in planes]
    _maps(grid[0], planes, sizes, "Drift", "|q|", _SPEEDS)
    for axes, plane in zip(grid[0], planes):
        _flow(axes, plane, is_flat)
    if truth is not None:
        title = f"Error ({relative_error(result, truth):.2g})"
        errors = [np.linalg.norm(np.asarray(plane.error), axis=-1) for plane in planes]
        _maps(grid[1], planes, errors, title, "|q − true q|", "magma")
    reliability = [plane.reliability for plane in planes]
    if result.upper is None:
        _maps(grid[-1], planes, reliability, "Independence", "smallest singular value", "cividis")
    else:
        title = "95% band and sensors" if is_flat else "95% band"
        _maps(grid[-1], planes, reliability, title, "± of the less certain component", "YlOrRd")
        _sensors(grid[-1], planes, result)
    return figure, lower


def _planes(result: Result, truth: Coefficient) -> list[_Plane]:
    space, planes = details_of(result).space, []
    second = result.independence if result.upper is None else result.upper
    functions, pixels = [result.drift, second], _PIXELS[space.dimension]
    if truth is not None:
        functions += map(space.layout.function, truth_at_nodes(result, truth))
    middle = (space.lower + space.upper) / 2
    for axes in [(0, 1), (0, 2), (1, 2)][: 1 if space.dimension == 2 else 3]:
        ticks = [np.linspace(space.lower[i], space.upper[i], pixels) for i in axes]
        points = np.tile(middle, (pixels**2, 1))
        points[:, axes] = np.column_stack([x.ravel() for x in np.meshgrid(*ticks)])
        values = evaluate(space, functions, points, slack=0).reshape(pixels, pixels, -1)
        drift, exact = values[..., : space.dimension], values[..., -space.dimension :]
        reliability = values[..., space.dimension]
        if result.upper is not None:
            reliability = (values[..., space.dimension : 2 * space.dimension] - drift).max(axis=-1)
        across = 3 - sum(axes)
        caption = f" at {'xyz'[across]} = {middle[across]:.4g}" if space.dimension == 3 else ""
        error = None if truth is None else drift - exact
        labels = [("rz" if space.power else "xyz")[i] for i in axes]
        planes.append(_Plane(axes, ticks, caption, labels, drift, reliability, error))
    return planes


def _maps(
    row: np.ndarray, planes: list[_Plane], values: list[Floats], title: str, name: str, colours: Any
) -> None:
    top = max(np.nan_to_num(each).max() for each in values) or 1
    for axes, plane, each in zip(row, planes, values):
        x, y = plane.ticks
        aspect = "equal" if 0.2 < np.ptp(x) / np.ptp(y) < 5 else "auto"
        extent = x[0], x[-1], y[0], y[-1]
        image = axes.imshow(each, colours, vmin=0, vmax=top, origin="lower", extent=extent)
        axes.set_aspect(aspect)
        panels.label(axes, title + plane.caption, *plane.labels)
        if aspect == "equal" and np.ptp(x) < 0.7 * np.ptp(y):  # a pipe has no room for more
            axes.locator_params("x", nbins=2)
    axes.figure.colorbar(image, ax=list(row), label=name, shrink=0.85)


def _flow(axes: Axes, plane: _Plane, as_streamlines: bool) -> None:
    (x, y), (u, v) = plane.ticks, (np.ma.masked_invalid(plane.drift[..., i]) for i in plane.axes)
    if not np.ma.filled(np.hypot(u, v), 0).any():
        return
    if as_streamlines:
        axes.streamplot(x, y, u, v, color="white", linewidth=0.6, density=0.9, arrowsize=0.7)
    else:  # a slice's own streamlines are not the flow's
        some = slice(3, None, 7)
        axes.quiver(x[some], y[some], u[some, some], v[some, some], color="white", angles="xy")
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))


def _sensors(row: np.ndarray, planes: list[_Plane], result: Result) -> None:
    """Mark the sensors, in 3-D those near each slice, unless they would hide the map."""
    details = details_of(result)
    space, positions = details.space, []
    for record in details.records:
        positions.append(record.rows(space)[:, int(record.has_times) : -3])
    points = np.unique(np.vstack(positions), axis=0)
    offsets = np.abs(points - (space.lower + space.upper) / 2) / (space.upper - space.lower)
    for axes, plane in zip(row, planes):
        near = points[np.all(np.delete(offsets, plane.axes, axis=1) < _SLAB, axis=1)]
        if 0 < len(near) <= _MOST_MARKERS:
            size = np.clip(60 / np.sqrt(len(near)), 1.5, 7)
            axes.plot(
                *near[:, plane.axes].T, "k.", markersize=size, mew=0, scalex=False, scaley=False
            )


def _residuals(axes: Axes, result: Result) -> None:
    details = details_of(result)
    panels.label(axes, "Residuals", "fit", "data − fit")
    for k, record in enumerate(details.records):
        rows = record.rows(details.space)
        data, fit, count = rows[:: 1 + len(rows) // _MOST_MARKERS, -3:].T
        name = f"experiment {k + 1}" + ", cell means" * bool(count.max(initial=0) > 1)
        axes.plot(fit, data - fit, label=name, **panels.dots(k, 2))
    axes.legend(frameon=False, markerscale=3, fontsize=8, loc="upper right")
