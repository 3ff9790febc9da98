"""A drift that holds the time, and its separation into a few fields with amplitudes."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import linalg

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.geometry import Sites
from fem_drift.discrete.separation import Separated, separate, weights_at
from fem_drift.problem.coefficients import Field, Sampler

#: The fields span the drift to within the first share of it, and must match it within the second.
_NEGLIGIBLE, _ACCURACY = 1e-11, 1e-9
#: The sites on each rank at which the drift is evaluated at every stage, as many as for a pulse.
_WITNESSES = 200


class VaryingDrift:
    """Takes times to the drift at some sites: (time, component, site).

    Args:
        fields: Its components.
        sites: The quadrature points.
        has_dispersion: Whether |q| enters the equation too. It is then separated along with q, as
            a second component.
    """

    def __init__(self, fields: Sequence[Field], sites: Sites, has_dispersion: bool) -> None:
        self._has_dispersion = has_dispersion
        self.fields, self._sites, self._begin = fields, sites, 0.0
        self._samplers = [field.sampler(sites) for field in fields]

    def __call__(self, times: Floats) -> Floats:
        return np.stack([sample(self._begin + times) for sample in self._samplers], axis=1)

    def _rows(self, samplers: Sequence[Sampler], times: Floats) -> Floats:
        """Evaluate what is to be separated, in one row for each time."""
        parts = [sample(self._begin + times) for sample in samplers]
        return np.hstack([*parts, np.abs(parts[0])] if self._has_dispersion else parts)

    def since(self, begin: float) -> "VaryingDrift":
        """Return the same drift, with times that count from ``begin``."""
        other = copy.copy(self)
        other._begin = begin
        return other

    def separated(self, times: Floats, stride: int, most: int) -> Separated | None:
        """Write the drift as amplitudes times fields, which are (field, component, site).

        Args:
            times: When it is wanted.
            stride: It is evaluated everywhere only at times so far apart, if that shows all fields.
            most: The number of fields beyond which the answer is ``None``.
        """
        comm, shape = (
            self._sites.domain.comm,
            (len(self.fields) + self._has_dispersion, self._sites.count),
        )
        sample, size = partial(self._rows, self._samplers), shape[0] * shape[1]
        for some in times[::stride], times:
            weights, modes = separate(comm, sample, some, size, _NEGLIGIBLE, most + 1)
            if len(modes) > most:
                return None
            modes = modes.reshape(len(modes), *shape)
            if some is times:
                return Separated(weights, modes)
            if len(modes) and (amplitudes := self._amplitudes(modes, times)) is not None:
                return Separated(amplitudes, modes)
        return None

    def _amplitudes(self, modes: Floats, times: Floats) -> Floats | None:
        """Fit fields to the drift at a few sites (empirical interpolation), unless they miss it."""
        comm, count = self._sites.domain.comm, self._sites.count
        chosen = np.random.default_rng(comm.rank).permutation(count)[:_WITNESSES]
        if count:  # the pivots tell the fields apart, however small their supports
            pivots = linalg.qr(modes.reshape(len(modes), -1), mode="r", pivoting=True)[1]
            chosen = np.union1d(chosen, pivots[: len(modes)] % count)
        samplers = [field.sampler(self._sites.subset(chosen)) for field in self.fields]
        seen, squares = modes[..., chosen].reshape(len(modes), -1), np.zeros(2)
        fit = np.linalg.solve(parallel.total(comm, seen @ seen.T), seen)

        def checked(at: Floats) -> Floats:
            values = self._rows(samplers, at)
            misses = values - parallel.total(comm, values @ fit.T) @ seen
            squares[:] += np.vdot(misses, misses), np.vdot(values, values)
            return values

        amplitudes = weights_at(comm, checked, times, fit)
        missed, whole = parallel.total(comm, squares)
        return amplitudes if missed <= _ACCURACY**2 * whole else None
