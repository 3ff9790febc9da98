"""A coefficient from a table, linear between its rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data.noise import merge_replicates
from fem_drift.data.samples import Block, Origin
from fem_drift.data.spikes import FEWEST_TO_SHOW_A_SPIKE
from fem_drift.errors import InputError, require_choice
from fem_drift.io.tables.columns import is_position, is_time
from fem_drift.io.tables.reader import Table
from fem_drift.io.tables.series.reader import FEWEST_IN_A_LOG
from fem_drift.problem.coefficients import Formula

#: The range over which each variable runs.
Ranges = Mapping[str, tuple[float, float]]
#: With fewer steps, a table has no usual spacing for a gap to stand out from.
_FEWEST_IN_A_SERIES = 6
#: A gap is this many times wider than the steps beside it, and covers this share of the range.
_GAP_WIDTH, _GAP_SHARE = 5, 0.05
#: The share of the range by which a table may stop short, for ends rounded to six digits.
_SLACK = 1e-6


class Tabulated(Formula):
    """A function of one variable.

    Attributes:
        origin: The file, and what was found in it.
        gaps: The stretches over which a straight line stands in for absent rows.

    Args:
        ranges: The variables that it may depend on. It is never extrapolated.
        variable: The one that it does depend on, if the user said.
        is_measured: Whether rows at one position are replicates. Otherwise two make a jump.
        clock: Turns a table's dates, in seconds since 1970, into the problem's time.
    """

    def __init__(
        self,
        table: Table,
        ranges: Ranges,
        variable: str | None,
        is_measured: bool,
        clock: Callable[[Floats, Origin], Floats] | None = None,
    ) -> None:
        if table.values.shape[1] != 2:
            raise InputError("columns must name two columns: the variable, then the value.")
        table = table.complete()
        rows = table.values
        if len(rows) < 2 or not np.isfinite(rows).all():
            raise InputError("the table needs two rows or more, all finite.")
        if table.origin.is_dated:
            if "t" not in ranges or variable not in (None, "t"):
                raise InputError("the table runs over dates, but a function of position is needed.")
            if clock is None:
                raise InputError(
                    "the table runs over dates, but the problem has no date for t = 0. Give "
                    "[equation] start and [units] time, or write the times as numbers."
                )
            rows, variable = np.column_stack([clock(rows[:, 0], table.origin), rows[:, 1]]), "t"
        self._knots, self._values = _in_order(rows.astype(float), is_measured)
        self._variable = variable or self._guess_variable(table.origin.labels[0], ranges)
        require_choice("variable", self._variable, ranges)
        self.variables = frozenset(self._variable)
        start, stop = ranges[self._variable]
        if not self._covers(start, stop):
            raise InputError(
                f"the table spans {self._variable} = {self._knots[0]:.10g} to "
                f"{self._knots[-1]:.10g}, but is needed from {start:.10g} to {stop:.10g}. Check "
                "its units and columns, or add rows that reach both ends."
            )

        fewest = FEWEST_TO_SHOW_A_SPIKE if is_measured else FEWEST_IN_A_LOG
        spikes = table.spikes(fewest, at_ends=self._variable == "t")
        self.origin = replace(table.origin, spikes=spikes)
        self.gaps = self._gaps(start, stop)

    @property
    def logged_times(self) -> Floats:
        """The times of the rows, if there are so many that a logger must have written them."""
        is_log = self._variable == "t" and len(self._knots) >= FEWEST_IN_A_LOG
        return self._knots if is_log else np.empty(0)

    def _gaps(self, start: float, stop: float) -> list[tuple[float, float]]:
        """Find long stretches in an otherwise close series. A level one is taken to be meant."""
        wide = np.flatnonzero(np.diff(self._knots) > 0)
        if len(wide) < _FEWEST_IN_A_SERIES:
            return []
        left, right = self._knots[wide], self._knots[wide + 1]
        widths = np.pad(right - left, 1)
        is_gap = (widths[1:-1] > _GAP_WIDTH * np.maximum(widths[:-2], widths[2:])) & (
            np.minimum(right, stop) - np.maximum(left, start) > _GAP_SHARE * (stop - start)
        )
        is_gap &= np.diff(self._values)[wide] != 0
        return list(zip(left[is_gap].tolist(), right[is_gap].tolist()))

    def _covers(self, start: float, stop: float) -> bool:
        slack = _SLACK * (stop - start)
        return self._knots[0] <= start + slack and self._knots[-1] >= stop - slack

    def _guess_variable(self, label: str, ranges: Ranges) -> str:
        axes = [name for name in ranges if name != "t"]
        if label.strip().lower() in ranges:
            return label.strip().lower()
        if is_time(label) and "t" in ranges:
            return "t"
        candidates = axes if is_position(label) and axes else list(ranges)
        candidates = [name for name in candidates if self._covers(*ranges[name])] or candidates[:1]
        if len(candidates) > 1:
            raise InputError(
                f"the table could be a function of {' or of '.join(candidates)}. "
                f'Say which, as in variable = "{candidates[-1]}".'
            )
        return candidates[0]

    def landmarks(self, end: float) -> Floats:
        """Return the rows' times up to ``end``, and the times just around each jump."""
        knots = self._knots[(self._knots > 0) & (self._knots <= end) & (self._variable == "t")]
        widths = 1e-13 * end * (np.diff(knots, append=np.inf) == 0)
        return np.column_stack([knots - widths, knots])

    def at(self, x: Floats) -> Callable[[Floats], Floats]:
        """Interpolate in space now, or in time later."""
        if self._variable == "t":
            return lambda times: np.interp(times, self._knots, self._values)
        values = np.interp(x["xyz".index(self._variable)], self._knots, self._values)
        return lambda times: values


def _in_order(rows: Floats, is_measured: bool) -> tuple[Floats, Floats]:
    if rows[0, 0] > rows[-1, 0]:
        rows = rows[::-1]
    was_sorted = np.all(np.diff(rows[:, 0]) >= 0)
    knots, values = rows[np.argsort(rows[:, 0], kind="stable")].T
    if is_measured:
        return merge_replicates(Block(knots[:, None], values, None))[:2]
    jumps = np.flatnonzero((np.diff(knots) == 0) & (np.diff(values) != 0))
    if len(jumps) and (not was_sorted or len(np.unique(knots[jumps])) < len(jumps)):
        raise InputError(
            f"the table has several values at {knots[jumps[0]]:.10g}. For a jump, sort the rows "
            "and give that position twice: the value before it, then the value after."
        )
    return knots, values
