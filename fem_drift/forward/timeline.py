"""A close look at a load or a drift over time, which shows what the time steps would miss.

Comparing two numbers of steps cannot reveal a pulse that both of them step over.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.geometry import Sites
from fem_drift.discrete.separation import weights_at
from fem_drift.forward.switches import find_switches
from fem_drift.problem.coefficients import Field, Sampler

#: The times that are probed and the sites on each rank, whose product costs about one solve. A
#: callable has no landmarks, and so is probed at most T/3000 apart.
_PROBES_AND_WITNESSES, _FOR_A_CALLABLE = (2000, 200), (5000, 1000)
#: Random sums over the sites stand for the field. Several are unlikely to cancel at once.
_SIGNALS = 4
#: An unseen rise and fall counts if it exceeds this share of the field, this multiple of its median
#: bend (noise, which a comparison of steps does show), and may add this share to its integral.
_ROUNDING, _NOISY, _FAINT = 1e-9, 10, 1e-4
#: Among this many jumps, only those of the given share of the range count. A moving front makes a
#: small one at each site.
_MANY_JUMPS, _LARGE_JUMP = 250, 0.25
#: Times closer than this share of the final time are one time, whatever rounding does to them.
_INSTANT = 1e-14
_GOLDEN = (5**0.5 - 1) / 2


class Timeline:
    """The course in time of some fields, from zero to a final time.

    Args:
        fields: The components of a load or a drift.
        sites: Where they act.
        end: The final time.

    Attributes:
        is_linear: Whether all are known to be linear in time, so that any steps follow them.
    """

    def __init__(self, fields: Sequence[Field], sites: Sites, end: float) -> None:
        self._fields = [field for field in fields if field.varies]
        self._sites, self._end = sites, end
        self.is_linear = all(field.is_linear for field in fields)
        has_callable = any(field.is_callable for field in self._fields)
        self._times, self._places = _FOR_A_CALLABLE if has_callable else _PROBES_AND_WITNESSES

    @cached_property
    def _landmarks(self) -> Floats:
        marks = np.vstack([field.landmarks(self._end) for field in self._fields])
        margins = _INSTANT * self._end * (np.diff(marks) > 0) * [-1, 1]
        return np.clip(marks + margins, 0, self._end)

    @property
    def edges(self) -> Floats:
        """The times just before and after each switch that a formula may have: (switch, 2)."""
        return self._landmarks[self._landmarks[:, 0] < self._landmarks[:, 1]]

    @cached_property
    def _witnesses(self) -> tuple[list[Sampler], Floats]:
        random = np.random.default_rng(self._sites.domain.comm.rank)
        sites = self._sites.subset(random.permutation(self._sites.count)[: self._places])
        mixtures = random.standard_normal((len(self._fields), _SIGNALS, sites.count))
        return [field.sampler(sites) for field in self._fields], mixtures

    def signals(self, times: Floats) -> Floats:
        """Return a few numbers that follow the fields, alike on all ranks: (time, signal)."""
        comm = self._sites.domain.comm
        return np.hstack([weights_at(comm, at, times, mix) for at, mix in zip(*self._witnesses)])

    @cached_property
    def probes(self) -> tuple[Floats, Floats]:
        """Many rising times, with every landmark of a formula among them, and the signals there."""
        count, marks = np.arange(self._times), np.unique(self._landmarks)
        uneven = (count + count * _GOLDEN % 1) / len(count) * self._end  # in step with no period
        times = np.unique(np.r_[uneven, marks, (marks[1:] + marks[:-1]) / 2, self._end])
        return times, self.signals(times)

    def switches(self) -> Floats:
        """Find the times just before and after each jump of the fields, in order: (switch, 2)."""
        brackets, jumps = find_switches(self.signals, *self.probes)
        least = _LARGE_JUMP * min(len(jumps) / _MANY_JUMPS, 1) * np.ptp(self.probes[1], axis=0)
        return brackets[np.linalg.norm(jumps, axis=1) > np.linalg.norm(least)]

    def overlooks(self, times: Floats, follows_switches: bool) -> bool:
        """Tell whether the fields rise and fall again unseen, between two neighbouring times.

        Args:
            times: Those at which a solver samples the fields, in any order.
            follows_switches: Whether the solver allows for the jumps at ``edges``.
        """
        if self.is_linear:
            return False
        probes, probed = self.probes
        rounding = _ROUNDING * np.abs(probed).max(axis=0)
        if follows_switches:
            sides = probed[np.searchsorted(probes, self.edges)]
            times = np.append(times, self.edges[(np.ptp(sides, axis=1) > rounding).any(axis=1)])
        times = np.unique(times)
        seen, is_within = self.signals(times), (times[0] < probes) & (probes < times[-1])
        order = np.argsort(np.r_[times, probes[is_within]], kind="stable")
        changes = np.diff(np.vstack([seen, probed[is_within]])[order], axis=0)
        starts = np.flatnonzero(order < len(times) - 1)
        rises, falls = (np.maximum.reduceat(sign * changes, starts) for sign in (1, -1))

        # A smooth peak between two times has flanks on both sides.
        flanks = np.pad(np.abs(np.diff(seen, axis=0)), [(1, 1), (0, 0)], "reflect")
        allowed = rounding + 2 * np.minimum(flanks[:-2], flanks[2:])
        integral = np.gradient(probes) @ np.abs(probed - np.median(probed, axis=0))
        allowed += _FAINT * integral / np.diff(times)[:, None]
        if len(times) > _NOISY:
            allowed += _NOISY * np.median(np.abs(np.diff(seen, 2, axis=0)), axis=0)
        return bool(np.any(np.minimum(rises, falls) > allowed))
