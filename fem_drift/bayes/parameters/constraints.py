"""The nearest vector field that meets the constraints on the drift.

Nearest is meant in H¹, so what is taken from a field is a Stokes–Brinkman flow: a uniform stream
becomes the creeping flow round each obstacle. Holes need no care, and 3-D is the same as 2-D.
"""

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.discrete import geometry
from fem_drift.discrete.algebra import Operator
from fem_drift.discrete.blocks import BlockSolver, blocks
from fem_drift.discrete.facets import FacetRule
from fem_drift.discrete.space import Space
from fem_drift.problem.flow import Constraints

#: A wall is felt over this share of the domain.
_REACH = 0.3
#: Walls that meet at over 35° form a corner, where the drift is tangent to both: tan²(35°/2).
_CORNER = 0.1
#: The penalty on crossing a wall, relative to the other entries of its row.
_PENALTY = 1e8
#: Brezzi and Pitkäranta's factor on h², which lets velocity and pressure both be P1. A tenth of the
#: usual one, since only the velocity matters.
_STABILISATION = 0.01
#: A trace of compressibility, which sets the pressure's level in a closed domain.
_COMPRESSIBILITY = 1e-8


def wall_tensors(linear: Space, constraints: Constraints) -> Floats:
    """Return a matrix for each vertex, whose range holds the directions that walls forbid."""
    dimension = linear.dimension
    tensors = np.zeros((linear.layout.size, dimension, dimension))
    for facets, slips in (constraints.walls, True), (constraints.no_slip, False):
        if facets is not None:
            rule = FacetRule(linear, facets)
            for i, j in np.ndindex(dimension, dimension):
                products = rule.normals[:, i] * rule.normals[:, j]
                tensors[:, i, j] += rule.load(products if slips else 0 * products + (i == j))
    # The rule's points lie just inside their cells, so a trace of the load reaches other vertices.
    sizes = np.trace(tensors, axis1=1, axis2=2)
    around = np.bincount(linear.layout.rows, linear.mass, linear.layout.size) ** (1 - 1 / dimension)
    return tensors * (sizes > 1e-6 * around)[:, None, None]


def forbidden_directions(linear: Space, constraints: Constraints) -> Floats:
    """Return, for each vertex, the projector on the directions that walls forbid."""
    cartesian = Space(linear.V)  # the weight r would hide the axis
    sizes, axes = np.linalg.eigh(wall_tensors(cartesian, constraints))
    return np.einsum("vik,vk,vjk->vij", axes, sizes > _CORNER * sizes[:, -1:], axes)


def project(linear: Space, constraints: Constraints, fields: Floats) -> None:
    """Make P1 fields meet the constraints, in place. They are (field, vertex, component)."""
    layout, dimension = linear.layout, linear.dimension
    width = dimension + constraints.incompressible  # unknowns at a vertex, with the pressure last
    length = linear.volume ** (1 / dimension)
    ones = np.ones(linear.quadrature.count)
    energy = linear.stiffness(ones) + linear.mass / (_REACH * length) ** 2
    forbidden = forbidden_directions(linear, constraints)

    entries = np.zeros((len(energy), width, width))
    entries[:, range(dimension), range(dimension)] = energy[:, None]
    norm = Operator(layout.comm, _blocked(linear, entries))
    penalties = _PENALTY * energy[layout.diagonal, None, None] * forbidden
    entries[layout.diagonal, :dimension, :dimension] += penalties
    if constraints.incompressible:
        unit = linear.cell_size  # of the pressure, so that all entries are of like size
        for axis, along in enumerate(np.eye(dimension)[:, :, None] * ones):
            entries[:, axis, -1] = linear.divergence(along) / unit
            entries[:, -1, axis] = -linear.convection(along) / unit
        if linear.power:  # ∇·q has the term q_r/r
            widening = linear.weighted_mass(linear.power / linear.quadrature.x[0]) / unit
            entries[:, 0, -1] -= widening
            entries[:, -1, 0] -= widening
        softness = linear.stiffness(_STABILISATION * _cell_sizes(linear) ** 2)
        entries[:, -1, -1] = -(softness + _COMPRESSIBILITY * linear.mass) / unit**2
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    matrix = _blocked(linear, entries)
    solver = BlockSolver(layout.comm, matrix, options)
    solver.factorise(matrix.data)

    for block in blocks(len(fields)):
        padded = np.pad(fields[block], ((0, 0), (0, 0), (0, width - dimension)))
        solved = solver.solve(norm @ padded.reshape(len(padded), -1))
        fields[block] = solved.reshape(padded.shape)[..., :dimension]
    make_tangent(linear, constraints, fields)


def make_tangent(linear: Space, constraints: Constraints, fields: Floats) -> None:
    """Remove from such fields, in place, what little they still have across the walls."""
    forbidden = forbidden_directions(linear, constraints)
    on_wall = np.flatnonzero(forbidden.any(axis=(1, 2)))
    fields[:, on_wall] -= np.einsum("vij,fvj->fvi", forbidden[on_wall], fields[:, on_wall])


def _blocked(linear: Space, entries: Floats) -> sparse.csr_array:
    layout, width = linear.layout, entries.shape[1]
    shape = width * layout.size, width * layout.global_size
    return sparse.bsr_array((entries, layout.columns, layout.starts), shape=shape).tocsr()


def _cell_sizes(space: Space) -> Floats:
    """Return the size h of the cell at each quadrature point."""
    jacobians = geometry.jacobians(space.mesh, space.cells, space.quadrature.reference)
    return np.abs(np.linalg.det(jacobians)).ravel() ** (1 / space.dimension)
