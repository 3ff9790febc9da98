"""What is read from the states: linear functionals, at the final time or at any times."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.discrete import geometry, parallel
from fem_drift.discrete.algebra import Operator
from fem_drift.discrete.layout import Layout
from fem_drift.discrete.locate import Locator
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.forward.equation import TimeGrid

#: No interpolation reaches across a multiple of this many steps. A long record can thus be worked
#: through in stretches, with the same result as in one go.
PANEL = 8
#: Cubics keep the order of the fourth-order scheme.
_STENCIL = 4


class Probes(NamedTuple):
    """Linear functionals of a state.

    Attributes:
        rows: Those that this rank applies.
        places: Their numbers among all ``total``, which every rank then learns. If ``None``, each
            rank keeps its own readings.
    """

    rows: Operator
    places: Indices | None = None
    total: int = 0

    @classmethod
    def at(cls, space: Space, points: Floats) -> "Probes":
        """Make the probes that read a state at some points, which every rank passes.

        Raises:
            InputError: If a point lies outside a 2-D or 3-D mesh.
        """
        places: Indices
        if space.dimension == 1:
            places, (cells, local) = np.arange(len(points)), space.line.locate(points[:, 0])
            basis = np.vander(local, space.degree + 1, increasing=True) @ space.line.to_nodal.T
            columns = space.line.cell_dofs[cells]
        else:
            places, cells, reference, lost = Locator(space)(points, slack=0.25)
            if lost.any():
                raise InputError(
                    f"{lost.sum():,} sensor(s) lie outside the mesh, such as the one at "
                    f"{geometry.describe_point(points[lost][0])}. Check the units, or leave them "
                    "out with --crop."
                )
            basis = geometry.basis(space.V, reference)
            columns = space.V.dofmap.index_map.local_to_global(space.V.dofmap.list[cells].ravel())
        entries = basis.ravel(), columns.ravel(), np.arange(len(basis) + 1) * basis.shape[1]
        rows = sparse.csr_array(entries, shape=(len(basis), space.layout.global_size))
        return cls(Operator(space.layout.comm, rows, space.layout.size), places, len(points))

    @classmethod
    def of(cls, layout: Layout, rows: sparse.csr_array) -> "Probes":
        """Share out some functionals of the global unknowns, which every rank passes."""
        if layout.comm.size == 1:
            return cls(Operator(layout.comm, rows, layout.size))
        unknown = rows.indices[rows.indptr[:-1]] - layout.first
        places = np.flatnonzero((unknown >= 0) & (unknown < layout.size))
        return cls(Operator(layout.comm, rows[places], layout.size), places, rows.shape[0])

    def __call__(self, states: Floats) -> Floats:
        """Apply the probes to a state, or to each row of an array."""
        return self.shared(self.rows @ states)

    def shared(self, own: Floats) -> Floats:
        """Complete an array whose last axis runs over this rank's probes."""
        if self.places is None:
            return own
        everything = np.zeros((*own.shape[:-1], self.total))
        everything[..., self.places] = own
        return parallel.total(self.rows.comm, everything)


class Stretch(NamedTuple):
    """The readings within some steps, and how to interpolate them from the ends of those steps.

    Attributes:
        readings, probes: The numbers of the readings, and of the probes that they use.
        cells, weights: For each point of each reading's stencil, its place in a flattened table
            of time by probe, and its weight: (point, reading).
    """

    steps: slice
    readings: Indices
    probes: Indices
    cells: Indices
    weights: Floats

    def interpolate(self, table: Floats) -> Floats:
        """Turn values as (time, probe, column) into values as (reading, column)."""
        flat = table.reshape(-1, table.shape[2])
        return np.einsum("pr,prc->rc", self.weights, flat[self.cells])


@dataclass(frozen=True, eq=False)
class Readout:
    """Readings of the states.

    Attributes:
        probe_of, times: The probe and the time of each reading. Without them, each probe is read
            once, at the end.
    """

    probes: Probes
    probe_of: Indices | None = None
    times: Floats | None = None
    _stencils: dict[tuple[float, float, int], tuple[Indices, Floats]] = field(default_factory=dict)

    def through(self, probes: Probes) -> "Readout":
        """Return the same readings by other probes."""
        return Readout(probes, self.probe_of, self.times, self._stencils)

    def stencils(self, grid: TimeGrid) -> tuple[Indices, Indices, Floats]:
        """Find how to interpolate each reading in time.

        Returns:
            Each reading's probe, the first time of the grid that it uses, and the weights of that
            time and the following ones, as (point, reading).
        """
        if self.times is None or self.probe_of is None:
            count = self.probes.total or self.probes.rows.shape[0]
            return np.arange(count), np.full(count, grid.steps), np.ones((1, count))
        if (key := (grid.begin, grid.end, grid.steps)) not in self._stencils:
            self._stencils[key] = lagrange((self.times - grid.begin) / grid.step, grid.steps)
        return self.probe_of, *self._stencils[key]

    def stretches(self, grid: TimeGrid, panels: int) -> list[Stretch]:
        """Divide the readings among stretches of so many panels of steps."""
        probe_of, first, weights = self.stencils(grid)
        # A last panel that is shorter than a stencil joins the stretch before it.
        edges = np.r_[0 : max(grid.steps + 2 - _STENCIL, 1) : panels * PANEL, grid.steps]
        order = np.argsort(first, kind="stable")
        parts, stretches = np.split(order, np.searchsorted(first[order], edges[1:-1])), []
        for begin, end, own in zip(edges.tolist(), edges[1:].tolist(), parts):
            probes, which = np.unique(probe_of[own], return_inverse=True)
            times = first[own] - begin + np.arange(len(weights))[:, None]
            cells = times * len(probes) + which
            stretches.append(Stretch(slice(begin, end), own, probes, cells, weights[:, own]))
        return stretches


def lagrange(places: Floats, steps: int) -> tuple[Indices, Floats]:
    """Return the first point and the weights of each place's stencil. Places count in steps."""
    places, width = np.clip(places, -1, steps + 1), min(_STENCIL, steps + 1)
    step = np.clip(places.astype(int), 0, steps - 1)
    panel = step - step % PANEL
    first = np.minimum(np.maximum(step - 1, panel), np.minimum(panel + PANEL, steps) + 1 - width)
    powers = np.cumprod([np.ones(len(places)), *[places - first] * (width - 1)], axis=0)
    return first, np.linalg.inv(np.vander(np.arange(width), increasing=True)).T @ powers
