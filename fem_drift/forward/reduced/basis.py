"""A few vectors that hold the whole history of a state.

They span the responses of (s M + A + C(q))⁻¹ to every input, at shifts s from the slowest decay to
the time step: a rational Krylov space (Ruhe). With the adjoint responses of the sensors in it too,
the sensitivities at the sensors are as accurate as the states.
"""

from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Options, chosen_options, product
from fem_drift.discrete.blocks import BlockSolver, triangular_factor
from fem_drift.discrete.layout import Layout
from fem_drift.forward.assembly import DiscreteModel

#: Two solves at each of shifts this far apart interpolate a diffusive resolvent to about 1e-6.
_SHIFT_RATIO = 4.0
#: Directions that hold less than this share of any response are dropped.
NEGLIGIBLE = 1e-5
#: Arnoldi's method has run out of directions once a solve adds less than this share.
_EXHAUSTED = 1e-10
#: Vectors that must be held to rounding, and not just to that share, weigh this much more.
_EMPHASIS = 1e4


class Sources(NamedTuple):
    """What a basis has to answer to. Each attribute holds vectors as rows.

    Attributes:
        inputs: Boundary values on the fixed unknowns, and loads elsewhere.
        starts: Initial states.
        held: Further states that the basis must hold, though not their histories.
        sensors: Functionals that read a state.
    """

    inputs: Floats
    starts: Floats
    held: Floats
    sensors: Floats


def krylov_basis(
    model: DiscreteModel,
    drifts: list[Floats],
    sources: Sources,
    step: float,
    level: int,
    options: Options | None,
) -> Floats:
    """Build a basis for the histories of a model.

    Args:
        model: The matrices.
        drifts: Drifts around those to be solved for, at the quadrature points.
        sources: What drives the state, and what reads it.
        step: The length of a time step, which sets the largest shift.
        level: Zero at first. Each higher level doubles a rational Arnoldi chain, for sharp fronts.
        options: For PETSc's solver.

    Returns:
        Orthonormal rows that are zero where the boundary fixes u.
    """
    layout, free = model.space.layout, ~model.fixed
    slowest = model.speed / (model.space.length * model.mean_capacity)
    count = max(int(np.log(_SHIFT_RATIO / (step * slowest)) / np.log(_SHIFT_RATIO)), 0) + 2
    inputs = np.where(model.fixed, model.stiffness[layout.diagonal], 1) * sources.inputs
    loads = np.vstack([inputs, product(layout, model.inertia, sources.starts) * free])
    options = chosen_options(layout, options, in_blocks=model.space.dimension > 1)
    solver = BlockSolver(layout.comm, layout.matrix(model.shifted(slowest)), options)
    shifts, responses = slowest * _SHIFT_RATIO ** np.arange(count), []
    for convection in map(model.convection, drifts):
        for shift in shifts:
            solver.factorise(model.shifted(shift) + convection * free[layout.rows])
            for sides, transposed in (loads, False), (sources.sensors * free, True):
                for _ in range(2 if len(sides) else 0):
                    responses.append(normalised(layout, solver.solve(sides, transposed) * free))
                    sides = product(layout, model.inertia, responses[-1]) * free
    # A sharp front is an ill-conditioned sum of those, so its solves must be orthogonalised.
    chain, sides = np.empty((0, layout.size)), loads
    convection = model.convection(drifts[len(drifts) // 2]) * free[layout.rows]
    for shift in shifts if level else ():
        solver.factorise(model.shifted(shift) + convection)
        for _ in range(1 << level):
            if len(block := _new_directions(layout, chain, solver.solve(sides) * free)):
                chain, sides = (
                    np.vstack([chain, block]),
                    product(layout, model.inertia, block) * free,
                )
    exact = np.vstack([np.ones(layout.size), sources.starts, sources.held]) * free
    rows = np.vstack([_EMPHASIS * normalised(layout, exact), *responses, chain])
    return orthonormal(layout, rows, NEGLIGIBLE)


def _new_directions(layout: Layout, known: Floats, rows: Floats) -> Floats:
    """Return orthonormal rows for what some rows add to others, by Gram-Schmidt twice."""
    for least in _EXHAUSTED, NEGLIGIBLE:
        rows = normalised(layout, rows)
        rows = orthonormal(layout, rows - layout.dot(rows, known.T) @ known, least)
    return rows


def normalised(layout: Layout, rows: Floats) -> Floats:
    """Scale each row that is not zero to a length of one."""
    squares = parallel.total(layout.comm, np.einsum("rn,rn->r", rows, rows))
    return rows / (np.sqrt(squares)[:, None] + np.finfo(float).tiny)


def orthonormal(layout: Layout, rows: Floats, least: float) -> Floats:
    """Return the principal components of some rows whose singular values exceed ``least``."""
    if not len(rows):
        return rows
    _, sizes, axes = np.linalg.svd(triangular_factor(layout.comm, rows.T), full_matrices=False)
    return axes[sizes > least] / sizes[sizes > least, None] @ rows
