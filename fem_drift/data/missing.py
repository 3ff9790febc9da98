"""Tell the codes that loggers write for "no reading" from true values that happen to equal one."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from fem_drift._typing import Floats, Mask

USUAL_CODES = (
    *(-99, -99.9, -99.99, -999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99),
    *(-99999, -999999, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999),
    *(-999.25, -9999.25),  # well logs
    *(-6999, 6999, -7999, 7999),  # Campbell Scientific loggers
    -888.88,  # HOBO loggers
    *(-32768, -32767, 32767, 65535),  # the ends of 16-bit integers
    *(1e20, 1e30, -1e30, -1e34, 1e35, 9.96921e36, -3.4028235e38),  # fill values of gridded data
)
#: Readings that a code is compared with, for each coordinate: two to either side.
_NEIGHBOURS = 4
#: Level or coarsely rounded neighbours have no spread, so this share of a value is always near.
_ALWAYS_NEAR = 0.02
#: A position is no position if it lies this many times the span of the others outside them.
_SPANS_OUTSIDE = 3
#: Neighbours are sought among this many evenly strided rows, which bounds the time and memory.
_MOST_REFERENCE_ROWS = 100_000


class MissingValues:
    """Finds the rows of a table that lack a reading.

    A usual code is a true value where it lies among its neighbours, as -999 does in a column of
    elevations. The verdict on a row does not depend on which others are asked about with it.

    Args:
        columns: The whole table: the coordinates, then the readings. They may be memory maps.
        dimension: The number of coordinates.
        declared: The file's own codes. One that is not a usual code is never a true value.
    """

    def __init__(
        self, columns: Sequence[Floats], dimension: int, declared: Collection[float] = ()
    ) -> None:
        self._columns, self._dimension = columns, dimension
        self._certain = [code for code in declared if code not in USUAL_CODES]
        # People end a table at 9999 to mean "for ever", so that is no code in a coordinate.
        in_coordinates = [code for code in USUAL_CODES if code < 0 or code in declared]
        self._codes = [in_coordinates] * dimension + [USUAL_CODES] * (len(columns) - dimension)

    def among(self, columns: Sequence[Floats]) -> Mask:
        """Mark the rows that lack a reading.

        Args:
            columns: Some rows of the table, as columns in its order.
        """
        missing = self._surely_missing(columns)
        for k, column in enumerate(columns):
            suspects = np.flatnonzero(_equals_any(column, self._codes[k]) & ~missing)
            if not len(suspects):
                continue
            values = column[suspects].astype(float)
            if k < self._dimension:
                missing[suspects] = self._is_far_outside(k, values)
            else:
                points = np.column_stack([x[suspects] for x in columns[: self._dimension]])
                missing[suspects] = self._is_far_from_neighbours(k, points, values)
        return missing

    def _surely_missing(self, columns: Sequence[Floats]) -> Mask:
        return np.any([np.isnan(c) | _equals_any(c, self._certain) for c in columns], axis=0)

    @cached_property
    def _reference(self) -> Floats:
        """Evenly strided rows of the table, with NaN for whatever may be a code."""
        stride = 1 + len(self._columns[0]) // _MOST_REFERENCE_ROWS
        rows = np.column_stack([column[::stride] for column in self._columns]).astype(float)
        for column, codes in zip(rows.T, self._codes):
            column[_equals_any(column, [*codes, *self._certain]) | np.isinf(column)] = np.nan
        return rows

    def _is_far_outside(self, k: int, positions: Floats) -> Mask:
        others = self._reference[~np.isnan(self._reference[:, k]), k]
        if not len(others) or np.ptp(others) == 0:
            return np.zeros(len(positions), dtype=bool)
        reach = _SPANS_OUTSIDE * np.ptp(others)
        return (positions < others.min() - reach) | (positions > others.max() + reach)

    def _is_far_from_neighbours(self, k: int, points: Floats, values: Floats) -> Mask:
        from scipy.spatial import KDTree  # slow to import, and most tables hold no code

        rows = self._reference[:, [*range(self._dimension), k]]
        rows = rows[~np.isnan(rows).any(axis=1)]
        wanted = _NEIGHBOURS * self._dimension
        # With little to compare, a negative code is likelier a code, and a positive one a value.
        may_be_code = (values < 0) | (len(rows) >= wanted)
        if not len(rows):
            return may_be_code
        ranks = range(1, min(wanted, len(rows)) + 1)
        _, nearest = KDTree(rows[:, :-1]).query(np.nan_to_num(points, posinf=0, neginf=0), ranks)
        lowest, highest = rows[nearest, -1].min(axis=1), rows[nearest, -1].max(axis=1)
        reach = highest - lowest + _ALWAYS_NEAR * np.abs(values)
        return may_be_code & ((values < lowest - reach) | (values > highest + reach))


def _equals_any(column: Floats, codes: Collection[float]) -> Mask:
    """Mark where a column holds one of the codes, in double or in single precision."""
    found = np.zeros(len(column), dtype=bool)
    if len(codes) and len(column):
        lowest, highest = float(np.fmin.reduce(column)), float(np.fmax.reduce(column))
        with np.errstate(over="ignore"):
            spellings = {*codes, *np.array(list(codes), dtype=np.float32).tolist()}
        for code in spellings:
            if lowest <= code <= highest:
                found |= column == code
    return found
