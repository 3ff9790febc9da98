"""What the figures of all dimensions share."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_drift._typing import Coefficient, Floats
from fem_drift.results.result import Details, Result, details_of
from fem_drift.results.truth import relative_error, truth_at_nodes

#: Of Okabe and Ito's palette, which colour-blind readers can tell apart. Markers do so in print.
BLUE = "#0072B2"
_EXPERIMENTS = ("#D55E00", "o"), ("#56B4E9", "^"), ("#000000", "s"), ("#E69F00", "v"), (BLUE, "D")
_LONGEST_LABEL = 48
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class NotebookFigure(Figure):
    """A figure that a notebook can show. A plain one shows only after pyplot has drawn another."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def label(axes: Axes, title: str, x: str, y: str) -> None:
    """Name a panel and its axes. A user's header stays text, whatever signs it holds."""
    # With a position given, Matplotlib skips a costly search for one.
    axes.set_title(title, loc="left", size=11, y=1.06, parse_math=False)
    for axis, text in ((axes.xaxis, x), (axes.yaxis, y)):
        printable = "".join(c if c.isprintable() else " " for c in text)
        is_long = len(printable) > _LONGEST_LABEL
        axis.set_label_text(printable[:_LONGEST_LABEL] + "…" * is_long, parse_math=False)
        axis.get_major_locator().set_params(nbins=5)  # type: ignore[call-arg]
    axes.ticklabel_format(scilimits=(-3, 5))


def dots(experiment: int, size: float) -> dict[str, Any]:
    """Return the keywords that draw the samples of an experiment, counted from zero."""
    colour, marker = _EXPERIMENTS[experiment % len(_EXPERIMENTS)]
    return {"color": colour, "marker": marker, "markersize": size, "mew": 0, "linestyle": ""}


def is_one_value(result: Result, truth: Coefficient) -> bool:
    """Tell whether the drift and any truth are constants, which need no panel."""
    details = details_of(result)
    if not details.is_constant or result.classical is not None:
        return False
    exact = () if truth is None else truth_at_nodes(result, truth)
    layout = details.drift_space.layout
    return all(
        layout.max(each) + layout.max(-each) <= 1e-9 * layout.max(abs(each)) for each in exact
    )


def state_value(figure: Figure, result: Result, truth: Coefficient) -> None:
    """Write a constant drift and its 95% interval above the panels."""
    details = details_of(result)
    space, name = details.space, "Darcy flux" if details.is_heat else "Drift"
    drift, upper = ([*map(space.mean, space.at_nodes(f))] for f in (result.drift, result.upper))
    values = ", ".join(f"{q:.3g} ± {top - q:.2g}" for q, top in zip(drift, upper))
    text = f"{name} q = {values} {details.drift_unit or ''}".rstrip() + " (95%)"
    text += f"; {details.direction}" * (space.dimension == 1)
    text += "" if truth is None else f"; error {relative_error(result, truth):.2g}"
    figure.suptitle(text, size=12, weight="bold", parse_math=False, wrap=True)


def with_unit(name: str, unit: str | None) -> str:
    """Return an axis label with its unit, if that is known."""
    return f"{name} [{unit}]" if unit else name


def abscissa(details: Details, times: Floats) -> Floats:
    """Convert times to Matplotlib's coordinates, which for dates are days."""
    return times if details.calendar is None else date2num(details.calendar.dates(times))


def drift_on_line(axes: Axes, result: Result, truth: Coefficient, along: str) -> None:
    """Draw the drift against position or time, with its band and the truth if there are any."""
    details = details_of(result)
    space, order = details.drift_space, details.drift_space.line.order
    title = "Darcy flux, positive towards larger x" if details.is_heat else "Drift"
    error = "" if truth is None else f", error {relative_error(result, truth):.2g}"
    if factor := result.factor:
        title += f"; factor {factor['value']:.3g} ± {factor['upper'] - factor['value']:.2g}"
        title += f" {result.factor_unit}" * bool(result.factor_unit)
    name = with_unit("flux q" if details.is_heat else "drift q", details.drift_unit)
    label(axes, f"(a) {title}{error}", along, name)
    x = abscissa(details, space.line.nodes) if details.varies_in_time else space.line.nodes
    functions = filter(lambda each: each is not None, (result.drift, result.lower, result.upper))
    nodal = [x, *(space.at_nodes(each)[0, order] for each in functions)]
    at, drift, *band = nodal if details.outline is None else details.outline
    axes.plot(at, drift, color=BLUE, label="recovered")
    if band:
        axes.fill_between(at, band[0], band[1], color=BLUE, alpha=0.25, lw=0, label="95% band")
    if truth is not None:
        axes.plot(x, truth_at_nodes(result, truth)[0, order], "k--", linewidth=1, label="true")
    if result.lower is not None or truth is not None:
        axes.legend(frameon=False)


def convergence(axes: Axes, result: Result, title: str) -> None:
    """Draw the change of the drift in each iteration."""
    label(axes, title, "iteration", "relative change of the drift")
    if not result.history:
        words = "steady state: no iteration needed" if result.converged else "no iteration made"
        axes.text(0.5, 0.5, words, ha="center", transform=axes.transAxes, color="0.4")
        axes.set(xticks=[], yticks=[])
        return
    # Powers of ten in plain text, since a logarithmic axis would load the slow math parser.
    exponents = np.log10(np.clip(result.history, 1e-16, 1e16))
    axes.plot(np.arange(len(exponents)) + 1, exponents, "o-", color=BLUE, markersize=3, lw=1)
    axes.set_ylim(np.floor(exponents.min()) - 0.2, np.ceil(exponents.max()) + 0.2)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(lambda y, _: "10" + f"{round(y)}".translate(_SUPERSCRIPTS))
    if result.accelerated_from is not None:
        axes.axvline(result.accelerated_from, color="0.5", ls=":", label="acceleration starts")
        axes.legend(frameon=False, loc="upper right")
