"""Bring a user's samples to the problem: into its units, its domain and its span of time."""

from dataclasses import replace

import numpy as np

from fem_drift import limits
from fem_drift._typing import Floats, Mask
from fem_drift.data.calendar import Calendar
from fem_drift.data.samples import Samples, Source, origin_of, with_origin
from fem_drift.data.series import Series
from fem_drift.data.times import describe_time
from fem_drift.data.window import parse_moment
from fem_drift.discrete.locate import Locator
from fem_drift.discrete.parallel import joined, total
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.problem.definition import Definition
from fem_drift.problem.units import SECONDS, Units

#: A position or a time this share of its range beyond an end is on it, as six digits print it.
_SLACK = 1e-6
#: Positions in centimetres on a domain in metres leave about this share inside it, or less.
_FEWEST_INSIDE = 0.02


def cropped(space: Space, samples: Samples) -> Samples:
    """Keep the samples inside the domain. Their origin counts the others."""
    Source(samples, space.comm, space.dimension)  # checks their shape
    points = samples.points.reshape(len(samples), -1)[:, : space.dimension]
    slack = _SLACK * space.length + space.rounding
    inside = np.all((points >= space.lower - slack) & (points <= space.upper + slack), axis=1)
    if space.dimension > 1:
        inside = _in_mesh(space, points, samples.distributed)
    if not samples.distributed and len(samples) and inside.mean() < _FEWEST_INSIDE:
        raise InputError(
            f"{origin_of(samples).prefix}--crop would keep {inside.sum()} of {len(samples):,} "
            f"samples: they reach from {points.min(axis=0)} to {points.max(axis=0)}, and the "
            f"domain from {space.lower} to {space.upper}. Check that both use the same units."
        )
    noise = samples.noise[inside] if isinstance(samples.noise, np.ndarray) else samples.noise
    times = None if samples.times is None else samples.times[inside]
    kept = Samples(
        points[inside], samples.values[inside], noise, times=times, distributed=samples.distributed
    )
    count = total(space.comm, np.sum(~inside)) if samples.distributed else np.sum(~inside)
    return with_origin(kept, replace(origin_of(samples), outside_domain=int(count)))


def _in_mesh(space: Space, points: Floats, distributed: bool) -> Mask:
    counts = space.comm.allgather(len(points)) if distributed else [len(points)]
    everyone = joined(space.comm, points) if distributed else points
    inside = ~Locator(space)(np.asarray(everyone, dtype=float), slack=0.25).lost
    return np.split(inside, np.cumsum(counts)[:-1])[space.comm.rank * distributed]


def in_units(samples: Samples, units: Units | None) -> Samples:
    """With positions that came with a unit converted to the problem's."""
    origin = origin_of(samples)
    if origin.length_unit is None:
        return samples
    if units is None or units.metres is None:
        raise InputError(
            f"{origin.prefix}the sensors' positions have units, but the problem has none. Add "
            '[units] with, say, length = "m", or give plain numbers with --sensors.'
        )
    converted = Samples(
        samples.points / units.metres, samples.values, samples.noise, times=samples.times
    )
    return with_origin(converted, replace(origin, length_unit=None))


def as_series(
    problem: Definition, samples: Samples, sigma: float | None
) -> tuple[Definition, Series]:
    """Bring readings at many times to a problem.

    Args:
        problem, samples: The experiment.
        sigma: The σ that the user gave beside the samples, if any.

    Returns:
        The problem over the span of the readings, and those in its time, sorted and on every rank.

    Raises:
        InputError: If they are too few or too many, or lie outside the problem's domain or span.
    """
    space, source = problem.space, Source(samples, problem.space.comm, problem.space.dimension)
    origin, prefix = source.origin, source.origin.prefix
    fewest, most = (2, limits.READINGS) if space.dimension == 1 else (9, limits.FIELD_READINGS)
    if not fewest <= source.rows <= most:
        raise InputError(
            f"{prefix}a series in {space.dimension}-D needs from {fewest} to {most:,} readings, "
            f"not {source.rows:,}. Average very many over time, or keep a part with --window."
        )
    (x, y, sigmas), times = source.subset(source.rows), np.asarray(samples.times)
    times = joined(space.comm, times) if samples.distributed else times
    if sigma is not None and sigmas is not None:
        raise InputError(f"{prefix}each sample has its own σ. Leave out noise.")
    if sigma is None and isinstance(samples.noise, float):
        sigma = samples.noise
    slack = _SLACK * space.length + space.rounding
    is_beyond = x.min() < space.lower[0] - slack or x.max() > space.upper[0] + slack
    if space.dimension == 1 and is_beyond:
        raise InputError(
            f"{prefix}the sensors span [{x.min():.10g}, {x.max():.10g}], but the domain is "
            f"[{space.lower[0]:.10g}, {space.upper[0]:.10g}]. Set the problem's interval to "
            "their span, give their positions in its unit with --sensors, or leave out those "
            "beyond it with --crop."
        )

    calendar = None
    if times.dtype.kind == "M":
        calendar = _calendar(problem, times, source)
        times = calendar.times(times)
        if origin.outside_window and problem.start is None and problem.initial_from is None:
            note = (
                f"The stated initial profile was taken to hold at {describe_time(calendar.start)}, "
                "the first reading in the window. For another time, give the problem a start."
            )
            origin = replace(origin, notes=(*origin.notes, note))
    elif origin.time_unit and problem.units and problem.units.seconds:
        times = times * SECONDS[origin.time_unit] / problem.units.seconds
    end = float(times.max()) if problem.final_time is None else problem.final_time
    if not problem.steady and (times.min() < 0 or times.max() > end * (1 + _SLACK)):
        raise InputError(
            f"{prefix}the readings run from t = {times.min():.10g} to {times.max():.10g}, but the "
            f"problem from 0 to {end:.10g}. Keep that span with --window, or change its start or "
            "final_time."
        )
    if np.ptp(times) == 0 and problem.uses_data:
        raise InputError(f"{prefix}all readings have one time, so they give no 'data' over time.")
    problem = problem.over(end, calendar.start if calendar else None, origin.utc_offset)
    order = np.lexsort([y, *x.T[::-1], times])
    known = (sigma or None) if sigmas is None else sigmas[order]
    return problem, Series(space, times[order], x[order], y[order], known, origin, calendar)


def _calendar(problem: Definition, dates: np.ndarray, source: Source) -> Calendar:
    if problem.units is None or problem.units.seconds is None:
        raise InputError(
            f"{source.origin.prefix}the readings have dates, but the problem has no unit of time. "
            'Add [units] with, say, time = "day". In Python, pass the times as numbers.'
        )
    start = dates.min()
    if problem.start is not None:
        start = parse_moment(problem.start, source.origin.utc_offset)
    return Calendar(start, problem.units.seconds)
