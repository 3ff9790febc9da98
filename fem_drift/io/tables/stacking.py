"""Notice a table that holds several runs, which would be pooled as if they were one."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats, Indices

_NAMES_A_RUN = re.compile(
    r"(?i)\d+ \((?:run|exp(?:eriment)?|trial|test|case|scenario|treatment|rep(?:licate)?|site"
    r"|station|borehole|profile|cast|versuch|essai)(?:[ _]?(?:id|no|nr|number|name))?\.?\)"
)
#: A run has this many different positions or times. Rows in no order seldom rise for so long.
_SHORTEST_RUN = 4
#: No more runs than this are compared with the first.
_MOST_COMPARED = 50
#: Replicates differ by noise, whose RMS is 0.7 of that of its steps. A smooth difference has more.
_SMOOTHNESS = 1.7
#: Interpolation alone leaves a smooth difference, but below this share of the readings' range.
_NEGLIGIBLE = 0.005


class Runs(NamedTuple):
    """Several runs in one table.

    Attributes:
        evidence: What shows them, as a clause.
        are_replicates: Whether they were compared, and differ only by noise.
    """

    evidence: str
    are_replicates: bool

    @property
    def note(self) -> str:
        """The sentence for the summary, where the runs are replicates."""
        return f"Several runs agree within their noise, and were pooled: {self.evidence}."


def may_label_runs(cells: Iterable[object]) -> bool:
    """Tell from some cells of a column whether it has as few different ones as runs would."""
    cells = list(cells)
    return len(set(cells)) <= len(cells) / 2


def find_runs(
    x: Floats,
    values: Floats,
    lines_of: Callable[[Indices], Indices],
    unread: Mapping[str, np.ndarray],
    what: str,
) -> Runs | None:
    """Look for a column that labels runs, or else for an abscissa that starts again.

    Args:
        x: The position or time of each row, in the order of the file.
        values: The reading of each row.
        lines_of: Gives the lines of some rows.
        unread: The cells of the other columns, by the number and header of each.
        what: What ``x`` holds, in the plural.
    """
    if len(x) < 2 * _SHORTEST_RUN:
        return None
    has_repeats = bool(unread) and len(np.unique(x)) < len(x)
    for column, cells in unread.items():
        is_named = _NAMES_A_RUN.fullmatch(column)
        if not is_named and not has_repeats:
            continue
        labels, which = np.unique(cells, return_inverse=True)
        runs = [np.flatnonzero(which == k) for k in range(min(len(labels), _MOST_COMPARED))]
        if len(runs) < 2 or any(len(np.unique(x[run])) < _SHORTEST_RUN for run in runs):
            continue
        if is_named or np.isin(x[runs[1]], x[runs[0]]).mean() > 1 / 2:
            differences = _differences(x, values, runs)
            evidence = f"column {column} holds {str(labels[0])!r} and {str(labels[1])!r}"
            return Runs(evidence, bool(differences) and _are_noise(differences, np.ptp(values)))
    steps = np.diff(x)
    starts = 1 + np.flatnonzero(steps * np.sign(np.sum(np.sign(steps))) < 0)
    if not len(starts) or np.median(np.diff(np.r_[0, starts, len(x)])) < _SHORTEST_RUN:
        return None
    differences = _differences(x, values, np.split(np.arange(len(x)), starts)[:_MOST_COMPARED])
    if not any(each.any() for each in differences):
        return None  # parts of one run, or copies of it
    evidence = f"the {what} start again on line {lines_of(starts[:1])[0]}"
    return Runs(evidence, _are_noise(differences, np.ptp(values)))


def _differences(x: Floats, values: Floats, runs: Sequence[Indices]) -> list[Floats]:
    """Subtract the longest run from each other one, where they overlap."""
    longest, *others = (
        run[np.argsort(x[run], kind="stable")] for run in sorted(runs, key=len, reverse=True)
    )
    overlaps = (run[(x[run] >= x[longest[0]]) & (x[run] <= x[longest[-1]])] for run in others)
    return [
        values[rows] - np.interp(x[rows], x[longest], values[longest])
        for rows in overlaps
        if len(rows) >= _SHORTEST_RUN
    ]


def _are_noise(differences: list[Floats], spread: float) -> bool:
    return all(
        _rms(each) <= max(_SMOOTHNESS * _rms(np.diff(each)), _NEGLIGIBLE * spread)
        for each in differences
    )


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
