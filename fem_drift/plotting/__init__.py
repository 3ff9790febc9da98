"""The figure of a result."""

import warnings
from pathlib import Path

from matplotlib.figure import Figure

from fem_drift._typing import Coefficient
from fem_drift.plotting import fields, film, profiles, series, unknown_fields
from fem_drift.results.result import Result, details_of


def plot(result: Result, *, truth: Coefficient = None) -> Figure:
    """Draw the drift, the data with their fit, the residuals and the convergence.

    Under MPI every rank must call it. A notebook shows the figure as the value of a cell. It
    belongs to no window: elsewhere use its ``savefig``, or ``pyplot.figure(figure)`` to show it.

    Args:
        result: From ``reconstruct``.
        truth: A known drift, to be drawn beside it.

    Returns:
        The figure.

    Raises:
        InputError: If the truth has the wrong number of components, or is not finite.
    """
    details = details_of(result)
    on_line = series.draw if details.records[0].has_times else profiles.draw
    draw = on_line if details.space.dimension == 1 else fields.draw
    draw = film.draw if details.records[0].frames else draw
    figure = draw(result, truth)
    if result.fields:
        unknown_fields.append(figure, result)
    if result.warnings:
        kinds = dict.fromkeys(finding.kind.name for finding in details.findings)
        note = "Warnings: " + "; ".join(kinds).lower() + "."
        figure.text(0.01, 0.008, note, color="firebrick", size=8, parse_math=False)
    return figure


def save_png(figure: Figure, path: Path) -> None:
    """Write a figure at print resolution."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # from a header in another script
        figure.savefig(path, dpi=150, pil_kwargs={"compress_level": 1})
