"""A drift that can be evaluated at points, and draws of it from the posterior."""

import zlib
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fem_drift._typing import Floats
from fem_drift.bayes.inference.posterior import Posterior
from fem_drift.bayes.inference.summary import Mixture
from fem_drift.data.calendar import Calendar
from fem_drift.data.times import as_times
from fem_drift.discrete.locate import evaluate
from fem_drift.discrete.parallel import collectively
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError

#: Of the domain's length: a position on its edge, written with six digits.
_MARGIN = 1e-6


def as_points(space: Space, points: ArrayLike, calendar: Calendar | None = None) -> Floats:
    """Check the points that a user passes on every rank. Dates become times if there is a calendar.

    Raises:
        InputError: If they are no finite positions in this dimension, or differ between ranks.
    """
    with collectively(space.comm):
        if calendar and np.asarray(points).dtype.kind in "MO":
            points = calendar.times(as_times(np.ravel(points))[0]).reshape(np.shape(points))
        try:
            x = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            raise InputError("points must be a number or an array of numbers.") from None
        # On an interval, rows such as DOLFINx's (x, 0, 0) must not pass for three positions.
        if (space.dimension > 1 or x.ndim > 1) and x.shape[-1:] != (space.dimension,):
            wanted = "(n,)" if space.dimension == 1 else f"(n, {space.dimension})"
            raise InputError(f"points must have the shape {wanted} on this mesh, not {x.shape}.")
        if not np.isfinite(x).all():
            raise InputError("points must be finite. Leave out those that are missing.")
    if len(set(space.comm.allgather(zlib.crc32(x.tobytes())))) > 1:
        raise InputError("the ranks passed different points. Pass the same ones on each.")
    return x


def in_box(space: Space, rows: Floats) -> np.ndarray:
    """Mark the points, given as rows, that lie in the bounding box of a mesh."""
    margin = _MARGIN * space.length + space.rounding
    return np.all((space.lower - margin <= rows) & (rows <= space.upper + margin), axis=1)


def drift_at(space: Space, drift: fem.Function | Floats, x: Floats) -> Floats:
    """Evaluate a drift at checked points, with NaN outside its domain.

    Args:
        space: Where it lives.
        drift: A ``Function``, or on an interval rows of positions and of the values there.
        x: From ``as_points``.
    """
    rows = x.reshape(-1, space.dimension)
    values, inside = np.full(rows.shape, np.nan), in_box(space, rows)
    if isinstance(drift, np.ndarray):
        values[inside, 0] = np.interp(rows[inside, 0], drift[0], drift[1])
    else:
        values[inside] = evaluate(space, [drift], rows[inside])
    return values.reshape(x.shape)


class Draw:
    """One drift from the posterior, with the unknowns that go with it. See ``Result.draws``."""

    def __init__(
        self, posterior: Posterior, theta: Floats, prior: int, seed: int, calendar: Calendar | None
    ) -> None:
        self._posterior, self._theta, self._prior, self._seed = posterior, theta, prior, seed
        self._shape = posterior.parameters.shape
        self._calendar = calendar if self._shape.drift_space is not self._shape.space else None

    @cached_property
    def _outline(self) -> tuple[np.ndarray, Floats]:
        shape, values = self._shape, self._posterior.parameters.drift(self._theta)
        points, factor = shape.points(values), self._posterior.parameters.drift_factor(self._theta)
        rows = self._posterior.drift_rows if shape.is_linear else shape.rows(points, values)
        drift = factor * (rows @ values)
        if shape.drift_space.dimension > 1:  # the waves that are too short for the modes
            random = np.random.default_rng([self._seed, shape.space.comm.rank])
            drift += random.normal(0, self._posterior.truncated_variance(self._prior) ** 0.5)
        return points, drift

    @cached_property
    def drift(self) -> fem.Function:
        """The drift, on the same space as ``Result.drift``."""
        return self._shape.function(*self._outline)

    @property
    def unknowns(self) -> Mapping[str, Mapping[str, float]]:
        """Each unknown by name, as in a ``Result``. ``lower`` and ``upper`` equal its ``value``."""
        parameters = self._posterior.parameters
        return {
            label: dict.fromkeys(("value", "lower", "upper"), float(value))
            for block, own in parameters.columns.items()
            for label, value in zip(block.labels, block.transform(self._theta[own]))
        }

    def at(self, points: ArrayLike) -> Floats:
        """Return the drift at some positions or times, as ``Result.at`` does."""
        space = self._shape.drift_space
        drift = np.array(self._outline) if space.dimension == 1 else self.drift
        return drift_at(space, drift, as_points(space, points, self._calendar))


def draws_from(
    mixture: Mixture, count: int, seed: int | None, calendar: Calendar | None
) -> Sequence[Draw]:
    """Draw from a mixture of posteriors, alike on all ranks."""
    comm = mixture[0][0].parameters.shape.space.comm
    random = np.random.default_rng(comm.bcast(np.random.SeedSequence(seed).entropy))
    odds = np.array([each for _, each in mixture])
    draws = [
        Draw(posterior, theta, prior, int(random.integers(1 << 62)), calendar)
        for (posterior, _), own in zip(mixture, random.multinomial(count, odds / odds.sum()))
        for theta, prior in zip(*posterior.draw(own, random))
    ]
    return tuple(draws[k] for k in random.permutation(count))
