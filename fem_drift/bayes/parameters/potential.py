"""Drifts that are gradients, q = −∇φ, and the potential φ of such a drift.

Both come from Helmholtz's projection, which solves (∇φ, ∇v) = −(q, ∇v) with P2 elements. Unlike a
constraint on the curl, that also rules out a circulation round a hole.
"""

import numpy as np
from dolfinx import fem
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.parameters.constraints import make_tangent
from fem_drift.discrete import geometry, parallel
from fem_drift.discrete.algebra import Operator, Solver, default_options
from fem_drift.discrete.blocks import BlockSolver, blocks
from fem_drift.discrete.facets import FacetRule
from fem_drift.discrete.space import Space
from fem_drift.problem.boundary import exterior_facets
from fem_drift.problem.flow import Constraints

#: A trace of a reaction, relative to 1/L², which sets the level of φ and changes nothing else.
_REACTION = 1e-8


def potential_of(space: Space, drift: fem.Function) -> fem.Function:
    """Return the φ in V, with mean zero, whose gradient is nearest to −q."""
    layout, ones = space.layout, np.ones(space.layout.size)
    entries = space.divergence(space.quadrature.values_of(drift))
    load = np.bincount(layout.rows, entries, layout.size)
    solver = Solver.of(layout.comm, _laplacian(space), default_options(layout))
    potential = solver.solve(load)
    volumes = Operator(layout.comm, layout.matrix(space.mass)) @ ones
    return layout.function(potential - layout.dot(volumes, potential) / space.volume, "potential")


def project_on_gradients(space: Space, constraints: Constraints, fields: Floats) -> None:
    """Replace P1 fields by gradients that meet the constraints, in place.

    A gradient keeps the field's divergence and its flux through the boundary, except where the
    constraints make those zero. Whatever then does not add up is spread evenly over the rest.

    Args:
        space: That of the states.
        constraints: They have no ``no_slip``.
        fields: As (field, vertex, component).
    """
    linear = Space(space.linear.V, space.coordinates)
    if space.degree == 1:
        space = Space(fem.functionspace(space.mesh, ("Lagrange", 2)), space.coordinates)
    layout, axes = space.layout, np.eye(space.dimension)[:, :, None]
    walls = np.empty(0, dtype=np.int32) if constraints.walls is None else constraints.walls
    if constraints.incompressible:
        rule = FacetRule(space, np.setdiff1d(exterior_facets(space), walls))
        spread = rule.load(np.ones(rule.sites.count))
        entries = [-rule.mass(normal) for normal in rule.normals.T]
    else:
        rule, spread = FacetRule(space, walls), space.load(1.0)
        entries = [space.divergence(e) + rule.mass(n) for e, n in zip(axes, rule.normals.T)]
    spread /= parallel.total(layout.comm, spread.sum()) or 1
    loads = [Operator(layout.comm, layout.matrix(each)) for each in entries]
    slopes = [Operator(layout.comm, layout.matrix(space.convection(axis))) for axis in axes]
    embedding = _embedding(linear, space)
    poisson = _solver(space, _laplacian(space))
    mass = _solver(linear, linear.layout.matrix(linear.mass))

    for block in blocks(len(fields)):
        components = np.moveaxis(fields[block], 2, 0)
        load = np.sum([part @ (embedding @ q) for part, q in zip(loads, components)], axis=0)
        load -= np.outer(parallel.total(layout.comm, load.sum(axis=1)), spread)
        potentials = poisson.solve(load)
        for slope, q in zip(slopes, components):
            q[:] = -mass.solve(embedding.transposed(slope @ potentials))
    make_tangent(linear, constraints, fields)


def _laplacian(space: Space) -> sparse.csr_array:
    stiffness = space.stiffness(np.ones(space.quadrature.count))
    return space.layout.matrix(stiffness + _REACTION / space.length**2 * space.mass)


def _solver(space: Space, rows: sparse.csr_array) -> BlockSolver:
    solver = BlockSolver(space.layout.comm, rows, default_options(space.layout, in_blocks=True))
    solver.factorise(rows.data)
    return solver


def _embedding(linear: Space, quadratic: Space) -> Operator:
    """Return the matrix that takes the unknowns of a P1 function to those of P2."""
    nodes, dofmap = quadratic.nodes, linear.V.dofmap
    cells, points = np.divmod(np.asarray(nodes.pick), len(nodes.reference))
    weights = geometry.basis(linear.V, nodes.reference)[points]
    columns: Indices = dofmap.index_map.local_to_global(dofmap.list[cells].ravel())
    entries = weights.ravel(), columns, np.arange(len(weights) + 1) * weights.shape[1]
    rows = sparse.csr_array(entries, shape=(len(weights), linear.layout.global_size))
    return Operator(linear.layout.comm, rows, linear.layout.size)
