"""A solver for the stages of short time steps, whose cost is linear in the unknowns.

Their matrix is dominated by the mass, so its inverse hardly reaches beyond a few cells. An
incomplete factorisation of each rank's part, with some overlap, then all but inverts it.
"""

from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.algebra import Options, Solver, each_row
from fem_drift.discrete.layout import Rows
from fem_drift.discrete.space import Space

#: The relative error of a solve: for the states, and for their derivatives. Each step of the time
#: scheme adds about four times this to the solution.
_FOR_STATES, _FOR_DERIVATIVES = 1e-7, 3e-4


class _Tuning(NamedTuple):
    """Levels of fill, nodes of overlap, and the sweeps that cost as much as a plain solve."""

    fill: int
    overlap: int
    most_sweeps: int


_BY_DIMENSION = {2: _Tuning(2, 8, 7), 3: _Tuning(0, 2, 40)}


class SweepSolver(Solver):
    """Solves by a fixed number of sweeps of Richardson's iteration, which needs no inner product.

    The number comes from a trial on each matrix. If it is too large, this is a plain ``Solver``.
    ``apply`` is for states. ``solve`` and ``solve_transposed`` take fewer sweeps, and are linear
    maps that are each other's exact transposes, as conjugate gradients need.

    Args:
        space: That of the unknowns.
        rows, options: As for ``Solver``.

    Attributes:
        sweeps: Their number for states and for derivatives, or ``None`` for the plain solve.
    """

    sweeps: tuple[int, int] | None = None

    def __init__(self, space: Space, rows: Rows, options: Options) -> None:
        super().__init__(space.layout.comm, rows, options)
        self._tuning, mat = _BY_DIMENSION[space.dimension], self._system.mat
        self._left, self._correction = mat.createVecs()
        self._factors = incomplete = PETSc.PC().create(self.comm)
        self._factors.setOperators(mat)
        if self.comm.size > 1:
            self._factors.setType("asm")
            self._factors.setASMOverlap(self._tuning.overlap // space.degree)
            self._factors.setUp()
            incomplete = self._factors.getASMSubKSP()[0].getPC()
        incomplete.setType("ilu")
        incomplete.setFactorLevels(self._tuning.fill)
        incomplete.setFactorOrdering("rcm")  # half the fill of DOLFINx's order, for the same error

    def _set_up(self) -> None:
        self._factors.setUp()
        self._factors.setUpOnBlocks()
        self.sweeps = self._count_sweeps()
        if self.sweeps is None:
            super()._set_up()

    def _count_sweeps(self) -> tuple[int, int] | None:
        """Follow the error of a solution that has both a level and noise."""
        error, image = self._system.work
        error.array[:] = 1 + np.random.default_rng(self.comm.rank).standard_normal(error.local_size)
        first, rough = error.norm(), 1
        for count in range(1, self._tuning.most_sweeps + 1):
            self._system.mat.mult(error, image)
            self._factors.apply(image, self._correction)
            error.axpy(-1, self._correction)
            share = error.norm() / first
            rough += share > _FOR_DERIVATIVES
            if share < _FOR_STATES:
                return count, rough
            if not share < 1:
                break
        return None

    def _sweep(self, count: int, transposed: bool, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        mat, factors = self._system.mat, self._factors
        multiply = mat.multTranspose if transposed else mat.mult
        invert = factors.applyTranspose if transposed else factors.apply
        invert(load, solution)
        for _ in range(count - 1):
            multiply(solution, self._left)
            self._left.aypx(-1, load)
            invert(self._left, self._correction)
            solution.axpy(1, self._correction)

    def apply(self, scaled_load: PETSc.Vec, solution: PETSc.Vec) -> None:
        if self.sweeps is None:
            super().apply(scaled_load, solution)
        else:
            self._sweep(self.sweeps[0], False, scaled_load, solution)

    def solve_scaled(self, load: Floats) -> Floats:
        if self.sweeps is None:
            return super().solve_scaled(load)
        return each_row(partial(self._sweep, self.sweeps[1], False), load, *self._system.work)

    def solve_transposed(self, load: Floats) -> Floats:
        if self.sweeps is None:
            return super().solve_transposed(load)
        return each_row(partial(self._sweep, self.sweeps[1], True), load, *self._system.work)
