"""The readings of sensors that log in 2-D or 3-D."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem_drift import limits
from fem_drift._typing import Floats, Mask
from fem_drift.data import noise
from fem_drift.data.compression import Timed
from fem_drift.data.observations import Comparison, Observations
from fem_drift.data.samples import Block, Samples, Source, origin_of, with_origin
from fem_drift.discrete import geometry, parallel
from fem_drift.discrete.algebra import Operator
from fem_drift.discrete.locate import Locator
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError

#: Fewer readings than this, in all or of one sensor, show nothing of the noise.
_FEWEST = 9
#: So many sensors are enough to judge the noise.
_MOST_ASSESSED = 50


class Logged(Observations):
    """Observations of a history. Its methods take states at even times where others take a profile.

    Args:
        samples: Sorted by time, and whole on every rank.
        end: The last of those even times.
    """

    def __init__(self, space: Space, samples: Samples, end: float) -> None:
        self.space, self.origin, self._end = space, origin_of(samples), end
        if not _FEWEST <= len(samples) <= limits.FIELD_READINGS:
            raise InputError(
                f"{self.origin.prefix}a series in {space.dimension}-D needs from {_FEWEST} to "
                f"{limits.FIELD_READINGS:,} readings, not {len(samples):,}. Average very many over "
                "time, or keep a part with --window."
            )
        self.source, self.times = Source(samples, space.comm, space.dimension), samples.times
        self.kept = self.used = self.source.subset(len(samples))
        self._sigma = samples.noise if isinstance(samples.noise, float) else None
        self.exact, self.set_aside, self.is_complete, self.is_thinned = None, None, True, False
        self.sensors, sensor_of = np.unique(self.kept.x, axis=0, return_inverse=True)
        self._sensor_of, self.positions = sensor_of.ravel(), len(self.sensors)
        self.offset, self.spread = float(self.kept.y.mean()), float(np.ptp(self.kept.y))

        self._found = found = Locator(space)(self.sensors, slack=0.25)
        if found.lost.any():
            raise InputError(
                f"{self.origin.prefix}{found.lost.sum():,} sensor(s) lie outside the mesh, such as "
                f"the one at {geometry.describe_point(self.sensors[found.lost][0])}. Check the "
                "units, or leave them out with --crop."
            )
        self._mine = np.flatnonzero(np.isin(self._sensor_of, found.points))

    @cached_property
    def roughness(self) -> noise.Roughness:
        """The noise level, judged from each sensor's record, or else from one time's readings."""
        times, (x, y, _), levels = np.asarray(self.times), self.kept, []
        for sensor in np.argsort(-np.bincount(self._sensor_of), kind="stable")[:_MOST_ASSESSED]:
            own = self._sensor_of == sensor
            if own.sum() >= _FEWEST:
                block = Block(times[own, None], y[own], None)
                levels.append(noise.assess(block, self._end, 0).level)
        if not levels:
            moments, counts = np.unique(times, return_counts=True)
            own, space = times == moments[counts.argmax()], self.space
            block = Block(x[own], y[own], None)
            is_enough = own.sum() >= _FEWEST * space.dimension
            levels = [noise.assess(block, space.length, 0).level if is_enough else self.spread]
        rounding = noise.rounding_of(self.kept)
        return noise.Roughness(max(float(np.median(levels)), rounding), rounding, False)

    @cached_property
    def compressed(self) -> Timed:
        """The readings as weighted rows of a least-squares problem, each on its sensor's rank."""
        space, found, mine, (_, y, sigmas) = self.space, self._found, self._mine, self.kept
        dofs = space.V.dofmap.list[found.cells]
        entries = (
            geometry.basis(space.V, found.reference).ravel(),
            space.V.dofmap.index_map.local_to_global(dofs.ravel()),
            np.arange(len(dofs) + 1) * dofs.shape[1],
        )
        rows = sparse.csr_array(entries, shape=(len(dofs), space.layout.global_size))
        row_of = np.zeros(self.positions, dtype=np.intp)
        row_of[found.points] = np.arange(len(found.points))
        sigma = None if sigmas is None else float(np.mean(sigmas**-2) ** -0.5)
        roots = np.ones(len(mine)) if sigmas is None else (sigma or 1) / sigmas[mine]
        return Timed(
            rows=Operator(space.layout.comm, rows, space.layout.size),
            target=roots * (y[mine] - self.offset),
            offset=self.offset,
            floor=0.0,
            count=len(y),
            names=mine,
            cells=self._sensor_of[mine],
            sigma=sigma,
            sensors=row_of[self._sensor_of[mine]],
            shares=np.asarray(self.times)[mine] / self._end,
            roots=roots,
        )

    def standardised_residual(self, profile: Floats) -> Floats:
        residual = np.zeros(self.count)
        residual[self._mine] = self.compressed.residual(profile)
        return parallel.total(self.space.comm, residual)

    def without(self, marked: Mask) -> "Logged":
        if not marked.any():
            return self
        x, y, sigmas = self.kept.take(~marked)
        known, times = self._sigma if sigmas is None else sigmas, np.asarray(self.times)[~marked]
        samples = with_origin(Samples(x, y, known, times=times), self.origin)
        others = Logged(self.space, samples, self._end)
        others.set_aside = marked
        return others

    def compare(self, profile: Floats) -> Comparison:
        scales = 1 if self.kept.sigma is None else self.kept.sigma / (self.sigma or 1)
        residual = self.standardised_residual(profile) * scales
        return Comparison(self.kept.y - residual, float(np.sqrt(np.mean(residual**2))))

    def fit(self, profile: Floats) -> Floats:
        return self.compare(profile).predicted

    def table(self, profile: Floats, predicted: Floats) -> Floats:
        return np.column_stack([np.asarray(self.times), super().table(profile, predicted)])
