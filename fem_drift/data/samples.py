"""Measurements, and how they are dealt out to ranks in blocks."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from fem_drift import limits
from fem_drift._typing import Floats, Indices, Mask
from fem_drift.data.missing import MissingValues
from fem_drift.data.times import as_times
from fem_drift.discrete.geometry import describe_point
from fem_drift.discrete.parallel import collectively
from fem_drift.errors import InputError, require_positive


@dataclass(frozen=True)
class Origin:
    """The file that samples came from.

    Attributes:
        labels: The headers of the coordinates and the value, where the file has them.
        dropped: Rows left out for a missing value; in a series, readings.
        missing: Finds such rows, if they are still in the arrays, as in a memory map.
        columns_read: The number and header of each column that was read.
        footers: The lines left out as summaries of the others.
        spikes: The line, the value and the neighbours' value of each lone spike. In a series,
            also its file and position.
        paths: All the files of a series. ``path`` is the first.
        length_unit: "m" if the positions came with units, and so were converted to metres.
        time_unit: The unit that the header of times in numbers names: s, min, h, day or yr.
        is_dated: Whether the times, or a table's first column, were dates.
        utc_offset: That of the clock on which the dates are given, if it is known.
        notes: What was mended or left out, in sentences for the summary.
        outside_window: Readings left out for their time.
        outside_domain: Samples left out for their position.
        impossible: For each sensor, the readings set aside because the medium cannot have them.
        stacked: What shows that unlike runs were pooled, as a clause.
        is_temperature: Whether the headers show the readings to be temperatures.
        lines: In a series, each reading's index in ``paths`` and its line, as two rows.
    """

    path: Path | None = None
    labels: tuple[str, ...] = ()
    dropped: int = 0
    missing: MissingValues | None = None
    columns_read: tuple[str, ...] = ()
    footers: tuple[int, ...] = ()
    spikes: tuple[dict[str, Any], ...] = ()
    paths: tuple[Path, ...] = ()
    length_unit: str | None = None
    time_unit: str | None = None
    is_dated: bool = False
    utc_offset: timedelta | None = None
    notes: tuple[str, ...] = ()
    outside_window: int = 0
    outside_domain: int = 0
    impossible: tuple[dict[str, Any], ...] = ()
    stacked: str | None = None
    is_temperature: bool = False
    lines: Indices | None = field(default=None, compare=False, repr=False)

    @property
    def facts(self) -> dict[str, Any]:
        """What the report says of the file."""
        facts = {
            "file": str(self.path),
            "dropped": self.dropped,
            "columns_read": list(self.columns_read),
            "footers": list(self.footers),
            "spikes": list(self.spikes),
        }
        of_a_series = {
            "files": list(map(str, self.paths)),
            "notes": list(self.notes),
            "outside_window": self.outside_window,
            "outside_domain": self.outside_domain,
            "impossible": list(self.impossible),
            "stacked": self.stacked,
        }
        return facts | {key: fact for key, fact in of_a_series.items() if fact}

    @property
    def prefix(self) -> str:
        """The start of a message about these samples."""
        files = ", ".join(map(str, self.paths)) or self.path
        return f"{files}: " if files else ""


class Samples:
    """Measurements of u(·, T), or of u at any times, in any order.

    Repeated positions are replicates. The arrays are neither copied nor changed, so a memory map
    will do.

    Args:
        points: Positions, of shape (n,) or (n, dimension).
        values: The n measured values.
        noise: A known standard deviation σ, one for all or one each. Zero means exact.
        times: For a series, the time of each value: numbers, or dates of Python, NumPy or pandas.
            Dates are kept as ``datetime64[us]``, on the clock of the first if they have zones.
        distributed: Under MPI, whether each rank passes a different part. By default every rank
            passes the whole set and works on its share.
    """

    def __init__(
        self,
        points: npt.ArrayLike,
        values: npt.ArrayLike,
        noise: npt.ArrayLike | None = None,
        *,
        times: npt.ArrayLike | Sequence[date] | None = None,
        distributed: bool = False,
    ) -> None:
        self.distributed = distributed
        self._origin = Origin()
        self._fault: InputError | None = None
        self.times: np.ndarray | None = None
        try:
            self._accept(points, values, noise)
            if times is not None:
                self._accept_times(times)
        except InputError as fault:
            # Other ranks may hold sound parts. They must all learn of this together, later.
            if not distributed:
                raise
            self._fault = fault

    def _accept(
        self, points: npt.ArrayLike, values: npt.ArrayLike, noise: npt.ArrayLike | None
    ) -> None:
        self.points, self.values = _numbers("points", points), _numbers("values", values)
        count = self.values.size
        if self.values.ndim != 1 or self.points.ndim not in (1, 2) or len(self.points) != count:
            raise InputError(
                f"points of shape {self.points.shape} do not match values of shape "
                f"{self.values.shape}. Pass points as (n,) or (n, dimension), and values as (n,)."
            )
        if count > limits.SAMPLES:
            raise InputError(f"{count:,} samples exceed the limit of {limits.SAMPLES:,}. Bin them.")
        self.noise: float | Floats | None = None
        if noise is not None:
            sigma = _numbers("noise", noise)
            if sigma.ndim and sigma.shape != self.values.shape:
                raise InputError(f"noise must be one number or {count}, not {sigma.shape}.")
            self.noise = sigma if sigma.ndim else require_positive("noise", float(sigma), True)

    def _accept_times(self, times: object) -> None:
        self.times, utc_offset = as_times(times)
        if self.times.shape != self.values.shape:
            raise InputError(
                f"times of shape {self.times.shape} do not match values of shape "
                f"{self.values.shape}. Pass one time for each value."
            )
        self._origin = Origin(is_dated=self.times.dtype.kind == "M", utc_offset=utc_offset)

    def __len__(self) -> int:
        return len(self.values)


def origin_of(samples: Samples) -> Origin:
    """Tell where samples came from, and what was found while they were read."""
    return samples._origin


def with_origin(samples: Samples, origin: Origin) -> Samples:
    """Return samples that share these arrays, but have another origin."""
    twin = copy.copy(samples)
    twin._origin = origin
    return twin


def subset_of(samples: Samples, kept: Mask) -> Samples:
    """Keep the marked readings, with their noise, times and origin."""
    origin, noise = origin_of(samples), samples.noise
    subset = Samples(
        samples.points[kept],
        samples.values[kept],
        noise[kept] if isinstance(noise, np.ndarray) else noise,
        times=None if samples.times is None else samples.times[kept],
        distributed=samples.distributed,
    )
    lines = None if origin.lines is None else origin.lines[:, kept]
    return with_origin(subset, replace(origin, lines=lines))


def fault_of(samples: Samples) -> InputError | None:
    """Return the fault in this rank's part of distributed samples, for all ranks to raise."""
    return samples._fault


def _numbers(name: str, given: npt.ArrayLike) -> np.ndarray:
    if np.ma.is_masked(given):
        raise InputError(f"{name} has masked entries. Drop those samples first.")
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of real numbers.") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be real numbers, not {array.dtype}.")
    return array


class Block(NamedTuple):
    """Some checked samples: positions (n, dimension), values, and σ where each has its own."""

    x: Floats
    y: Floats
    sigma: Floats | None

    def take(self, index: Indices | Mask) -> "Block":
        """Select some of these samples."""
        return Block(
            self.x[index], self.y[index], None if self.sigma is None else self.sigma[index]
        )


def concatenate(blocks: list[Block]) -> Block:
    """Join the samples of several blocks into one."""
    sigmas = [block.sigma for block in blocks if block.sigma is not None]
    x, y = np.concatenate([b.x for b in blocks]), np.concatenate([b.y for b in blocks])
    return Block(x, y, np.concatenate(sigmas) if sigmas else None)


class Source:
    """Reads samples for the ranks of a mesh, so that each counts once.

    Attributes:
        rows: The number of samples on all ranks, before missing values are dropped.
    """

    def __init__(self, samples: Samples, comm: MPI.Comm, dimension: int) -> None:
        self._samples, self._comm, self._dimension = samples, comm, dimension
        self.origin, self.is_spread = origin_of(samples), samples.distributed
        with collectively(comm):
            if fault := fault_of(samples):
                raise fault
            self._points = self._columns(samples.points)
        self._has_sigmas = isinstance(samples.noise, np.ndarray)
        noise = "each" if self._has_sigmas else samples.noise
        ends = samples.values[:: max(1, len(samples) // 16)].tobytes()
        everyone = comm.allgather((len(samples), ends, noise, samples.distributed))
        if len({rank[2:] for rank in everyone}) > 1:
            raise InputError("every rank must pass the same kind of noise, and of distribution.")
        if not samples.distributed and len(set(everyone)) > 1:
            raise InputError(
                "the ranks passed different samples. Give each the whole set, or say "
                "Samples(..., distributed=True)."
            )
        self._counts = [rank[0] for rank in everyone]
        self.rows = sum(self._counts) if samples.distributed else len(samples)

    def _columns(self, points: np.ndarray) -> np.ndarray:
        if len(points) == 0:
            return np.empty((0, self._dimension))
        points = points.reshape(len(points), -1)
        # DOLFINx pads coordinates to three with zeros.
        is_padded = points.shape[1] == 3 and not points[:, self._dimension :].any()
        if points.shape[1] != self._dimension and not is_padded:
            raise InputError(
                f"{self.origin.prefix}the samples have {points.shape[1]} coordinate(s), "
                f"but the mesh is {self._dimension}-D."
            )
        return points[:, : self._dimension]

    def _read(self, index: slice | Indices) -> Block:
        x = np.ascontiguousarray(self._points[index], dtype=float)
        y = np.ascontiguousarray(self._samples.values[index], dtype=float)
        sigma = None
        if self._has_sigmas:
            sigma = np.ascontiguousarray(np.asarray(self._samples.noise)[index], dtype=float)
        block = Block(x, y, sigma)
        columns = [column for column in block if column is not None and column.size]
        gaps = np.zeros(len(y), dtype=bool)
        if self.origin.missing:
            gaps = self.origin.missing.among(self._as_in_file(index))
        is_finite = all(column.min() > -np.inf and column.max() < np.inf for column in columns)
        if gaps.any() or not is_finite:
            block = self._screen(block, index, gaps)
        if block.sigma is not None and np.any(block.sigma <= 0):
            worst = block.sigma.argmin()
            raise InputError(
                f"{self.origin.prefix}each σ must be positive, but the sample at "
                f"{describe_point(block.x[worst])} has {block.sigma[worst]:g}. Mend it, or drop it."
            )
        return block

    def _as_in_file(self, index: slice | Indices) -> list[Floats]:
        """Return some rows as the columns that were read from the file."""
        samples = self._samples
        points = samples.points[index]
        coordinates = [points] if points.ndim == 1 else list(points.T)
        sigmas = [np.asarray(samples.noise)[index]] if self._has_sigmas else []
        return [*coordinates, samples.values[index], *sigmas]

    def _screen(self, block: Block, index: slice | Indices, gaps: Mask) -> Block:
        table = np.column_stack([column for column in block if column is not None])
        bad = np.flatnonzero(~np.isfinite(table).all(axis=1) & ~gaps)
        if len(bad):
            row = index.start + bad[0] if isinstance(index, slice) else index[bad[0]]
            raise InputError(
                f"{self.origin.prefix}the sample at index {row} is not finite: "
                f"{table[bad[0]].tolist()}. Drop it, or mend it."
            )
        return block.take(~gaps)

    def subset(self, most: int) -> Block:
        """Up to ``most`` samples, evenly strided, the same on every rank."""
        index = np.linspace(0, self.rows - 1, min(self.rows, most)).round().astype(np.int64)
        if not self._samples.distributed:
            return self._read(index)
        index -= sum(self._counts[: self._comm.rank])
        with collectively(self._comm):
            mine = self._read(index[(index >= 0) & (index < len(self._samples))])
        return concatenate(self._comm.allgather(mine))

    def share(self, size: int) -> Iterator[Block]:
        """Yield this rank's share of the samples in blocks, without communication."""
        start, stop = 0, len(self._samples)
        if not self._samples.distributed:
            start, stop = (stop * (self._comm.rank + i) // self._comm.size for i in (0, 1))
        for first in range(start, stop, size):
            yield self._read(slice(first, min(first + size, stop)))

    def everything(self, size: int) -> Iterator[Block]:
        """Yield all samples on every rank, one block at a time."""
        distributed = self._samples.distributed
        for owner, count in enumerate(self._counts if distributed else self._counts[:1]):
            for first in range(0, count, size):
                with collectively(self._comm):
                    reads = not distributed or owner == self._comm.rank
                    block = self._read(slice(first, first + size * reads))
                yield self._comm.bcast(block, root=owner) if distributed else block
