"""What a drift is known to be, but for a factor: a field in space, or a course in time."""

from dataclasses import dataclass, field

import numpy as np

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete import parallel
from fem_drift.errors import InputError
from fem_drift.problem.coefficients import Field, vector_fields
from fem_drift.problem.definition import Definition

#: The fewest even pieces of a course in time, which follow twenty waves to a part in 2,000.
_FEWEST_PIECES = 2000
#: The times that are evaluated at once, which bounds the memory.
_BATCH = 4096
#: Of the span: times that are closer are one, and a jump is spread over ten times this.
_SAME_TIME = 1e-8
#: Values that differ by this share of the largest differ by rounding alone.
_SAME_VALUE = 1e-12


@dataclass(frozen=True, eq=False)
class KnownDrift:
    """The w of a drift q = factor × w. Either ``fields`` or ``course`` is set.

    Attributes:
        fields: The components of a w that is steady.
        course: Rows of times and of the values then, for a w that varies in time alone. It is
            linear between them.
        is_uniform: Whether it is the same everywhere on an interval.
        name: What the user called it, if it was an expression or a file.
        unit: That of w, if a table's header gives one. It is empty for a pure number.
        logged: The times of the rows of a logger's table.
    """

    fields: list[Field]
    course: Floats | None
    is_uniform: bool
    name: str | None = None
    unit: str | None = None
    logged: Floats = field(default_factory=lambda: np.empty(0))


def known_drift(problem: Definition, along: Coefficient, times: Floats | None) -> KnownDrift:
    """Evaluate what a user gave as ``along``.

    Args:
        problem: The experiment whose mesh and time it refers to.
        along: A coefficient with a component for each axis.
        times: Even times from the beginning of the fit to its end, if there is a series.

    Raises:
        InputError: If it is zero, holds an unknown, or varies in a way that no drift can.
    """
    space, fields = problem.space, vector_fields("along", along, problem.space.mesh, problem.clock)
    if any(map(problem.is_unknown, fields)):
        raise InputError("along must be known, but holds one of the unknowns. Remove that from it.")
    if problem.clock is None and not problem.steady and any(each.constants for each in fields):
        raise InputError(
            "along holds a Constant. If that is the time, give it to the Problem as time=t; "
            "otherwise write its value."
        )
    if not any(each.varies for each in fields):
        values = np.array([each(space.quadrature) for each in fields])
        least, most = _extremes(problem, values)
        return KnownDrift(fields, None, space.dimension == 1 and _is_uniform(least, most))
    if times is None or space.dimension > 1:
        raise InputError(
            "along varies in time, which needs a series on an interval. Remove t from it."
        )
    times, sample = _with_landmarks(times, fields[0]), fields[0].sampler(space.quadrature)
    batches = np.array_split(times, 1 + len(times) // _BATCH)
    least, most = np.hstack([_extremes(problem, sample(each)) for each in batches])
    if not _is_uniform(least, most):
        raise InputError(
            "along varies in both space and time, which a drift cannot. Remove x or t from it."
        )
    return KnownDrift([], np.array([times, most]), True)


def _extremes(problem: Definition, rows: Floats) -> Floats:
    """Return the least and the largest entry of each row, over all ranks."""
    comm = problem.space.comm
    least = parallel.smallest(comm, rows.min(axis=1, initial=np.inf))
    return np.array([least, parallel.largest(comm, rows.max(axis=1, initial=-np.inf))])


def _is_uniform(least: Floats, most: Floats) -> bool:
    return bool(np.all(most - least <= _SAME_VALUE * np.abs([least, most]).max()))


def _with_landmarks(times: Floats, course: Field) -> Floats:
    """Refine some even times, and add those at which a course has a row or a jump."""
    begin, end = times[0], times[-1]
    pieces = (len(times) - 1) * -(-_FEWEST_PIECES // (len(times) - 1))
    marks, margin = course.landmarks(end), 5 * _SAME_TIME * (end - begin)
    # Both sides of each switch are kept, far enough apart to be vertices of a mesh.
    marks = marks + np.outer(marks[:, 0] < marks[:, 1], [-margin, margin])
    return distinct_times(
        np.r_[np.linspace(begin, end, pieces + 1), marks.ravel().clip(begin, end)]
    )


def distinct_times(times: Floats) -> Floats:
    """Sort some times, and drop those that differ from the one before by rounding alone."""
    times = np.sort(times)
    kept = times[np.diff(times, prepend=-np.inf) > _SAME_TIME * np.ptp(times)]
    return np.r_[kept[:-1], times[-1]]
