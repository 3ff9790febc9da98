"""The file that a logger would have written of a simulated experiment."""

import re
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.geometry import describe_point
from fem_drift.discrete.locate import evaluate
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.io.csv_output import csv_lines
from fem_drift.problem.definition import Definition


def parse_sensors(text: str, space: Space) -> Floats:
    """Read positions in the domain from numbers with commas or semicolons: (sensor, axis)."""
    groups = [re.split(r"[,\s]+", group.strip()) for group in text.strip("; ").split(";")]
    try:
        if len(groups) > 1 and any(len(group) != space.dimension for group in groups):
            raise ValueError(text)
        sensors = np.array(groups, dtype=float).reshape(-1, space.dimension)
    except ValueError:
        example = ["0,0.1,0.2", "0,0.5; 1,0.5", "0,0.5,0.5; 1,0.5,0.5"][space.dimension - 1]
        raise InputError(
            f"give {space.dimension} number(s) for each sensor, in the problem's unit of length, "
            f'as in "{example}".'
        ) from None
    slack = space.rounding
    inside = np.all((sensors >= space.lower - slack) & (sensors <= space.upper + slack), axis=1)
    if inside.all():
        inside = ~np.isnan(_readings(space, np.zeros((1, space.layout.size)), sensors)[0])
    if not inside.all():
        raise InputError(f"{describe_point(sensors[inside.argmin()])} lies outside the domain.")
    return sensors


def write_series(
    path: Path,
    problem: Definition,
    sensors: Floats,
    times: Floats,
    states: Floats,
    offsets: Sequence[float],
    noise: float,
    seed: list[int],
) -> None:
    """Write a column for each sensor on an interval, and else a row for each reading."""
    space = problem.space
    readings = _readings(space, states, sensors) + offsets
    readings += noise * np.random.default_rng(seed).standard_normal(readings.shape)
    with parallel.collectively(space.comm):
        label, stamps = _stamps(problem, times)
        if space.dimension == 1:
            header, rows = csv_lines(sensors.T).replace(".0,", ","), readings
        else:
            header = ",".join([*"xyz"[: space.dimension], "u\n"])
            rows = np.column_stack([np.tile(sensors, (len(times), 1)), readings.ravel()])
            stamps = [stamp for stamp in stamps for _ in sensors]
        if space.comm.rank == 0:
            lines = map("{},{}\n".format, stamps, csv_lines(rows).splitlines())
            path.write_text(f"{label},{header}" + "".join(lines), newline="\n")


def _readings(space: Space, states: Floats, sensors: Floats) -> Floats:
    """Evaluate the states at the sensors: (time, sensor)."""
    if space.dimension == 1:
        return np.array([space.line.evaluate(state, sensors[:, 0]) for state in states])
    return evaluate(space, [space.layout.function(state) for state in states], sensors).T


def _stamps(problem: Definition, times: Floats) -> tuple[str, list[str]]:
    """Return the first column's header and cells, which are dates if the problem has a start."""
    if problem.start is None or problem.units is None or problem.units.seconds is None:
        return "t", csv_lines(times[:, None]).splitlines()
    seconds = times * problem.units.seconds
    is_whole = np.allclose(seconds, seconds.round(), rtol=1e-12, atol=0)
    digits = "seconds" if is_whole and not problem.start.microsecond else "microseconds"
    try:
        dates = [problem.start + timedelta(seconds=s) for s in seconds.round(0 if is_whole else 6)]
    except OverflowError:
        raise InputError("the dates would pass the year 9999. Leave out start.") from None
    return "date", [each.isoformat(" ", digits) for each in dates]
