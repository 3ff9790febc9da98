"""The figure of a flow from a film; in 3-D on three slices through the middle of the domain."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_drift._typing import Coefficient, Floats
from fem_drift.data.frames import Frames
from fem_drift.plotting import panels
from fem_drift.results.film import at_pixels
from fem_drift.results.result import Result, details_of
from fem_drift.results.truth import relative_error, truth_at_nodes

#: The arrows along the longer side of a slice.
_ARROWS = 14
#: The colours span all but this percentage of the pixels, so that no few set the scale.
_CLIPPED = 0.5


class _Map(NamedTuple):
    """One picture on the film's grid, with its title, the name of its values and its colours."""

    title: str
    name: str
    values: Floats
    colours: str
    limits: tuple[float, float]


class _Slice(NamedTuple):
    """A plane of the grid.

    Attributes:
        axes: The two axes of the array that span it.
        cut: Takes it out of a picture.
        ticks, names: The coordinates of the pixels' centres along those axes, and their names.
    """

    axes: tuple[int, int]
    cut: tuple[Any, ...]
    ticks: list[Floats]
    names: list[str]
    caption: str


def draw(result: Result, truth: Coefficient) -> Figure:
    """Draw the flow over the last frame, the speed, the band's width and that frame's residual."""
    frames = details_of(result).records[0].frames
    assert frames is not None
    drift, slices = at_pixels(frames, result.drift), _slices(frames)
    maps = _maps(result, truth, frames, drift)
    rows, columns = (2, -(-len(maps) // 2)) if len(slices) == 1 else (len(maps), len(slices))
    figure = panels.NotebookFigure(figsize=(4.4 * columns, 3.5 * rows), layout="constrained")
    figure.get_layout_engine().set(rect=(0, 0.025, 1, 0.975))  # type: ignore[union-attr, call-arg]
    grid = figure.subplots(rows, columns).reshape(-1, len(slices))
    for row, each in zip(grid, maps):
        for axes, plane in zip(row, slices):
            shown = {"cmap": each.colours, "vmin": each.limits[0], "vmax": each.limits[1]}
            image = axes.pcolormesh(
                *plane.ticks, each.values[plane.cut].T, rasterized=True, **shown
            )
            axes.set_aspect("equal")
            panels.label(axes, each.title + plane.caption, *plane.names)
        figure.colorbar(image, ax=list(row), label=each.name, shrink=0.85)
    for axes in grid[len(maps) :].flat:
        axes.remove()
    per_index = np.einsum("ia,a...->i...", np.linalg.inv(frames.pixels.steps), drift)
    for axes, plane in zip(grid[0], slices):
        _flow(axes, plane, per_index, as_streamlines=len(slices) == 1)
    return figure


def _maps(result: Result, truth: Coefficient, frames: Frames, drift: Floats) -> list[_Map]:
    def size(title: str, name: str, values: Floats, colours: str) -> _Map:
        return _Map(
            title, name, values, colours, (0, np.nanpercentile(values, 100 - _CLIPPED) or 1)
        )

    last = frames.pictures(frames.values[-1])
    # The record has the fit with the mesh's correction, and without outliers.
    _, *points, data, fit, _ = details_of(result).records[0].rows(frames.space).T
    residual = np.full(last.shape, np.nan)
    residual[tuple(frames.pixels.indices(np.transpose(points)).round().astype(int).T)] = data - fit
    reach = np.nanpercentile(np.abs(residual), 100 - _CLIPPED) or 1
    low, high = np.nanpercentile(last, [_CLIPPED, 100 - _CLIPPED])
    half_width = (at_pixels(frames, result.upper) - drift).max(axis=0)
    maps = [
        _Map("Flow over the last frame", "u", last, "gray", (low, high)),
        size("Speed", "|q|", np.linalg.norm(drift, axis=0), "viridis"),
        size("95% band", "± of the less certain component", half_width, "YlOrRd"),
        _Map("Residual of the last frame", "data − fit", residual, "RdBu_r", (-reach, reach)),
    ]
    if truth is not None:
        exact = frames.as_pictures(truth_at_nodes(result, truth))
        error = np.linalg.norm(drift - exact, axis=0).reshape(frames.pixels.shape)
        title = f"Error ({relative_error(result, truth):.2g})"
        maps.append(size(title, "|q − true q|", error, "magma"))
    return maps


def _slices(frames: Frames) -> list[_Slice]:
    pixels, kept = frames.pixels, np.argwhere(frames.inside)
    spans = [np.arange(along.min(), along.max() + 1) for along in kept.T]
    middle, ticks, names = np.median(kept, axis=0).astype(int), [], []
    for axis, (span, step) in enumerate(zip(spans, pixels.steps.T)):
        nearest = int(np.abs(step).argmax())
        if np.isclose(abs(step[nearest]), pixels.sizes[axis]):
            ticks.append(pixels.first[nearest] + span * step[nearest])
            names.append("xyz"[nearest])
        else:  # an oblique scan
            ticks.append(span * pixels.sizes[axis])
            names.append(f"along axis {'ijk'[axis]}")
    slices = []
    for axes in [(0, 1), (0, 2), (1, 2)][: 1 if len(spans) == 2 else 3]:
        cut = tuple(
            slice(span[0], span[-1] + 1) if axis in axes else middle[axis]
            for axis, span in enumerate(spans)
        )
        caption = "".join(
            f"\n{names[axis]} = {ticks[axis][middle[axis] - span[0]]:.4g}"
            for axis, span in enumerate(spans)
            if axis not in axes
        )
        slices.append(
            _Slice(axes, cut, [ticks[i] for i in axes], [names[i] for i in axes], caption)
        )
    return slices


def _flow(axes: Axes, plane: _Slice, per_index: Floats, as_streamlines: bool) -> None:
    """Draw a flow that is given in pixels per time along the axes of the array."""
    if min(map(len, plane.ticks)) < 2:
        return
    steps = [ticks[1] - ticks[0] for ticks in plane.ticks]
    rising = tuple(slice(None, None, int(np.sign(step))) for step in steps)
    x, y = (ticks[own] for ticks, own in zip(plane.ticks, rising))
    u, v = (
        np.ma.masked_invalid(step * per_index[axis][plane.cut][rising].T)
        for axis, step in zip(plane.axes, steps)
    )
    if not np.ma.filled(np.hypot(u, v), 0).any():
        return
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    if as_streamlines:
        axes.streamplot(x, y, u, v, color="darkorange", linewidth=0.8, density=1.1, arrowsize=0.8)
    else:  # a slice's own streamlines are not the flow's
        some = slice(None, None, max(len(x), len(y)) // _ARROWS + 1)
        axes.quiver(x[some], y[some], u[some, some], v[some, some], color="darkorange", angles="xy")
    axes.set(**limits)
