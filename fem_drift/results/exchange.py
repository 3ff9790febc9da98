"""The drift's integral over each calendar period: net, and in either direction."""

from collections.abc import Sequence

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.observe.series import SeriesObservation
from fem_drift.data.observations import Observations
from fem_drift.data.series import Series
from fem_drift.data.times import usual_pause
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.results.drift import Draw
from fem_drift.results.periods import ROUNDING, periods_of, require_one_series
from fem_drift.results.result import Result, Table, details_of

#: 2,000 draws place the ends of an interval to 3% of its half-width. Batches bound the memory.
_BATCHES, _DRAWS = 10, 200
#: A pause of more than this many usual ones is a gap. One or two lost readings hide nothing.
_GAP = 3.5


def require_summable(
    period: str,
    models: Sequence[DiscreteModel],
    data: Sequence[Observations | Series],
    varies_in_space: bool,
) -> None:
    """Refuse, before the fit, a drift or a record that has no totals for such periods."""
    series = require_one_series("--totals", models, data)
    if varies_in_space:
        raise InputError(
            "a drift that varies in space has another total at each position. For --totals use "
            "--varies t or --varies none, and no --along that depends on x."
        )
    periods_of("--totals", period, series, models[0].problem.units)


def totals(result: Result, period: str) -> Table:
    """Integrate a drift, and draws of it, over the part of each period that the record spans."""
    details = details_of(result)
    (observation,) = details.mixture[0][0].problem.observations
    assert isinstance(observation, SeriesObservation)
    series = observation.whole
    periods = periods_of("--totals", period, series, details.units)
    edges = periods.edges.clip(series.times[0], series.times[-1])
    knots = details.drift_space.line.nodes if details.varies_in_time else edges
    times = np.union1d(edges, knots.clip(edges[0], edges[-1]))
    points = times if details.varies_in_time else np.full(len(times), details.space.lower[0])

    def integrals(drift: Result | Draw) -> Floats:
        return _integrals(times, drift.at(points), edges)

    best = integrals(result)
    drawn = [integrals(each) for seed in range(_BATCHES) for each in result.draws(_DRAWS, seed)]
    lower, upper = np.quantile(drawn, [0.025, 0.975], axis=0)
    # Around a drift of zero every draw has more exchange in both directions than the best fit.
    lower, upper = np.minimum(lower, best), np.maximum(upper, best)
    columns = {period: periods.names}
    for name, *rows in zip(("net", "positive", "negative"), best, lower, upper):
        columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), rows))

    lengths = np.diff(periods.edges)
    covered = np.diff(edges) / lengths
    heads = [details.along.logged] if details.along and len(details.along.logged) else []
    gap = _time_in_gaps([observation.times, *heads], edges) / lengths
    is_part, has_gap = covered < 1 - ROUNDING, gap > ROUNDING
    ends = details.calendar.dates(edges) if details.calendar else edges
    columns |= {"from": ends[:-1], "to": ends[1:], "covered": covered.round(6), "gap": gap.round(6)}
    columns["note"] = np.array(["", "part", "gap", "part and gap"])[is_part + 2 * has_gap]
    facts = {
        "period": period,
        "periods": len(lengths),
        "part": periods.names[is_part].tolist(),
        "gap": periods.names[has_gap].tolist(),
    }
    return Table(columns, facts)


def _integrals(times: Floats, drift: Floats, edges: Floats) -> Floats:
    """Integrate a piecewise linear drift, and its positive and negative parts, between edges."""
    before, after = drift[:-1], drift[1:]
    sizes = np.abs(before) + np.abs(after) + np.finfo(float).tiny
    parts = []
    for sign in 1, -1:
        heights = np.maximum(sign * before, 0) + np.maximum(sign * after, 0)
        # Where the sign changes, the part is a triangle over its share of the step.
        areas = sign * np.diff(times) * heights / 2 * (heights / sizes)
        parts.append(np.add.reduceat(areas, np.searchsorted(times, edges[:-1])) + 0.0)
    return np.array([parts[0] + parts[1], *parts])


def _time_in_gaps(records: Sequence[Floats], edges: Floats) -> Floats:
    """Add up, between each two edges, the time in which any of some records has a gap."""
    times = np.unique(np.concatenate([edges, *records]).clip(edges[0], edges[-1]))
    middles, is_unseen = (times[1:] + times[:-1]) / 2, np.zeros(len(times) - 1, dtype=bool)
    for record in map(np.unique, records):
        bounded = np.r_[min(edges[0], record[0]), record, max(edges[-1], record[-1])]
        longest = _GAP * usual_pause(record) if len(record) > 1 else 0.0
        is_unseen |= np.diff(bounded)[np.searchsorted(bounded, middles) - 1] > longest
    return np.histogram(middles, edges, weights=np.diff(times) * is_unseen)[0]
