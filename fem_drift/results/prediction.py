"""From the points and times that a user passes to predictions of the state."""

import numpy as np
from numpy.typing import ArrayLike

from fem_drift._typing import Floats
from fem_drift.bayes.inference.posterior import Posterior
from fem_drift.bayes.inference.prediction import predict
from fem_drift.data.series import Series
from fem_drift.data.times import as_times
from fem_drift.discrete.locate import Locator
from fem_drift.errors import InputError
from fem_drift.results.drift import as_points, in_box

#: A time this share of the span beyond an end is on it, as six digits print it.
_SLACK = 1e-6


def prediction(
    posterior: Posterior, experiment: int, points: ArrayLike, times: ArrayLike | None
) -> dict[str, Floats]:
    """Predict one experiment, with the arguments and the result of ``Result.predict``."""
    model = posterior.parameters.context.models[experiment]
    space, grid = model.space, posterior.problem.forwards[experiment].grid
    x = as_points(space, points)
    x = x.reshape(*x.shape[:1], 1) if space.dimension == 1 else x
    t = grid.end if times is None else _checked_times(posterior, experiment, times)
    try:
        shape = np.broadcast_shapes(x.shape[:-1], np.shape(t))
    except ValueError:
        raise InputError(
            f"points of shape {x.shape[:-1]} do not match times of shape {np.shape(t)}. Pass a "
            "time for each point, or times[:, None] for a table of time by point."
        ) from None
    rows = np.broadcast_to(x, (*shape, space.dimension)).reshape(-1, space.dimension)
    t, slack = np.broadcast_to(t, shape).ravel(), _SLACK * (grid.end - grid.begin)
    inside = in_box(space, rows) & (grid.begin - slack <= t) & (t <= grid.end + slack)
    if space.dimension > 1:
        inside &= ~Locator(space)(rows, slack=0.25).lost
    table = np.full((3, len(rows)), np.nan)
    if inside.any():
        own = None if times is None else t[inside]
        values, half_widths = predict(posterior, experiment, rows[inside], own)
        table[:, inside] = values + np.outer([0, -1, 1], half_widths)
    return {name: row.reshape(shape) for name, row in zip(("value", "lower", "upper"), table)}


def _checked_times(posterior: Posterior, experiment: int, times: ArrayLike) -> Floats:
    context = posterior.parameters.context
    data, moments = context.data[experiment], as_times(np.ravel(times))[0]
    if context.models[experiment].steady:
        raise InputError("a steady problem has no times. Leave them out.")
    if moments.dtype.kind == "M":
        if not isinstance(data, Series) or data.calendar is None:
            raise InputError("the data had no dates, so pass the times as numbers.")
        moments = data.calendar.times(moments)
    return moments.reshape(np.shape(times))
