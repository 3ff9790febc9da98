"""Every node of a space on every rank, for parameters that belong to nodes."""

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.discrete import parallel
from fem_drift.discrete.space import Space

#: Coordinates are compared in this share of a cell. No even grid puts a node between two multiples.
_GRAIN = 1e-4 * np.pi


class AllNodes:
    """The nodes in order of their coordinates, so that no number of ranks changes a result.

    Attributes:
        points: Their positions: (node, axis).
        numbers: The place in that order of each global unknown.
        own: Those of this rank's unknowns.
    """

    def __init__(self, space: Space) -> None:
        self._layout = layout = space.layout
        points = parallel.joined(layout.comm, layout.points)
        self._order = np.lexsort(np.round((points - space.lower) / (_GRAIN * space.cell_size)).T)
        self.points: Floats = points[self._order]
        self.numbers: Indices = np.argsort(self._order)
        self.own = self.numbers[layout.first : layout.first + layout.size]

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Turn each rank's rows for its own unknowns into rows for all nodes."""
        return parallel.joined(self._layout.comm, values)[self._order]

    def matrix(self, entries: Floats) -> sparse.csr_array:
        """Return the whole of a matrix, from each rank's entries on the layout's pattern."""
        parts = self._layout.comm.allgather(self._layout.matrix(entries))
        return sparse.csr_array(sparse.vstack(parts))[self._order][:, self._order]

    def selection(self) -> sparse.csr_array:
        """Return the matrix that takes values at all nodes to this rank's unknowns."""
        return sparse.eye_array(len(self.points), format="csr")[self.own]
