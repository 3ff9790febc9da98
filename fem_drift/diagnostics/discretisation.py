"""Whether the iteration, the time steps and the mesh were good enough for the drift found."""

from collections.abc import Iterator, Sequence

import basix
import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.estimate import BayesEstimate
from fem_drift.diagnostics import catalogue
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.discrete import geometry, parallel, places
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.layers import jumps_in_cells
from fem_drift.forward.simulation import Simulation
from fem_drift.method import Convergence

#: The share of the drift by which the time steps may move it without a warning.
_TIME_ERROR = 0.01
#: That for a short cut, whose error counts as this much once it is half the noise.
_SHORT_CUT_ERROR = 0.0025
#: The same for the part that varies from node to node, on an interval and on coarser 2-D meshes.
_UNRESOLVED_ON_LINE, _UNRESOLVED = 0.02, 0.05


def of_solution(models: Sequence[DiscreteModel], convergence: Convergence) -> Iterator[Finding]:
    """Warn of an iteration that gave up, of coarse steps, and of a mesh that misses a layer."""
    if not convergence.converged:
        yield catalogue.NOT_CONVERGED(
            reason=convergence.stop_reason, count=len(convergence.history)
        )
    if convergence.time_error is not None and convergence.time_error > _TIME_ERROR:
        yield catalogue.COARSE_TIME_STEPS(
            steps=convergence.stepping.steps, share=convergence.time_error
        )
    if convergence.short_cut_error > _SHORT_CUT_ERROR:
        yield catalogue.INEXACT_SHORT_CUT()
    for points in map(jumps_in_cells, models):
        if len(points):
            yield catalogue.LAYER_INSIDE_A_CELL(position=places.point(models[0].space, points[0]))
            break


def of_mesh(
    models: Sequence[DiscreteModel], drift: fem.Function, trusted: Mask, spacing: float | None
) -> Iterator[Finding]:
    """Warn of a mesh that is too coarse for the drift, where the data determine that.

    Args:
        trusted: The nodes at which they do.
        spacing: That of the samples, if they were interpolated.
    """
    space, is_line = models[0].space, models[0].space.dimension == 1
    cells = space.layout.function(trusted.astype(float)).x.array[space.V.dofmap.list].all(axis=1)
    at_sites = space.quadrature.values_of(drift) * np.repeat(cells, len(space.quadrature.reference))
    peclet = max(_cell_peclet(model, at_sites) for model in models)
    share = 0.0 if spacing is None else _unresolved(models[0], drift, trusted, cells)
    is_rough = share > (_UNRESOLVED_ON_LINE if is_line else _UNRESOLVED)
    if peclet > 1:
        yield catalogue.HIGH_CELL_PECLET(peclet=peclet)
    elif is_rough and spacing and spacing > space.cell_size:
        yield catalogue.SPARSE_SAMPLES(share=share)
    elif is_rough:
        jumps = " For jumps, try --method bayes --prior blocky." * is_line
        yield catalogue.UNRESOLVED_DRIFT(share=share, jumps=jumps)


def of_band(estimate: BayesEstimate, model: DiscreteModel) -> Iterator[Finding]:
    """Warn of a mesh whose error is over half of the band's variance, and matters to the drift."""
    posterior, band, space = estimate.mixture[0][0], estimate.band, estimate.band.space
    drift, error = space.at_nodes(band.drift), posterior.mesh_error.size
    deviation = space.rms(space.at_nodes(band.upper) - drift) / posterior.quantile
    share = error / max(space.rms(drift), model.least_drift)
    if share > _UNRESOLVED and error**2 > deviation**2 / 2:
        yield catalogue.MESH_DOMINATES(share=share)


def of_simulation(simulation: Simulation) -> Iterator[Finding]:
    """Warn of a mesh that the drift outruns, and of given time steps that miss a pulse."""
    peclet = max(_cell_peclet(each, q) for each in simulation.models for q in simulation.drifts)
    if peclet > 1:
        yield catalogue.HIGH_CELL_PECLET(peclet=peclet)
    if simulation.coarse_steps:
        yield catalogue.MISSED_PULSE(steps=simulation.coarse_steps)


def _cell_peclet(model: DiscreteModel, drift: Floats) -> float:
    """The largest |q| h/(2 D), with h the spacing of the nodes along the flow."""
    space = model.space
    ratios = model.over_diffusivity(drift)
    if model.dispersivity is not None:
        ratios = drift / (model.diffusivity + model.dispersivity * np.abs(drift[0]))
    ratios = ratios.reshape(space.dimension, len(space.cells), len(space.quadrature.reference))
    nodes = geometry.cell_nodes(space.mesh, space.cells)
    along = np.einsum("ic,cni->nc", ratios.mean(axis=2), nodes - nodes[:, :1])
    largest = np.ptp(along, axis=0).max(initial=0) / (2 * space.degree)
    return float(parallel.largest(space.comm, largest))


def _unresolved(model: DiscreteModel, function: fem.Function, nodes: Mask, cells: Mask) -> float:
    """The relative size of the drift at the scale of the mesh, in some nodes and their cells."""
    space, drift = model.space, model.space.at_nodes(function)
    size = max(space.rms(drift * nodes), model.least_drift)
    if space.dimension == 1:
        x, q = space.line.nodes, drift[0, space.line.order]
        bends = (
            np.diff(np.diff(q) / np.diff(x)) * np.diff(x)[1:] * np.diff(x)[:-1] / (x[2:] - x[:-2])
        )
        bends *= np.convolve(nodes[space.line.order], np.ones(3), "valid") == 3
        # P2 is judged by its midpoints, so that a kink on a vertex passes.
        bends = bends[::2] if space.degree == 2 else np.r_[bends / 4, 0]
        return float(np.sqrt(bends**2 @ space.line.widths / space.length)) / size

    # Compare each cell's gradient with the means at its vertices (Zienkiewicz and Zhu).
    counted, Q = cells[: space.owned_cells], function.function_space
    owned = space.cells[: space.owned_cells]
    centre = basix.geometry(space.mesh.basix_cell()).mean(axis=0, keepdims=True)
    J = geometry.jacobians(space.mesh, owned, centre)[:, 0]
    slopes = Q.ufl_element().basix_element.tabulate(1, centre)[1:, 0, :, 0]
    corners, linear = space.linear.V.dofmap.list[owned], space.linear

    def vertex_sums(values: Floats) -> Floats:
        sums = linear.accumulate(corners, np.repeat(values, corners.shape[1]))
        return linear.function(sums).x.array[corners]

    nodal = function.x.array.reshape(-1, space.dimension)[Q.dofmap.list[owned]]
    gradients = np.einsum("cnk,jn,cji->kic", nodal, slopes, np.linalg.inv(J), optimize=True)
    volumes = np.abs(np.linalg.det(J))
    around = vertex_sums(volumes)
    vertices = geometry.cell_nodes(space.mesh, owned)[:, : corners.shape[1]]
    arms, squares = np.moveaxis(vertices - vertices.mean(axis=1, keepdims=True), 2, 0), 0.0
    for gradient in gradients:
        misses = [
            (vertex_sums(volumes * g) / around - g[:, None]) * arm for g, arm in zip(gradient, arms)
        ]
        squares += (np.sum(misses, axis=0) ** 2).mean(axis=1) @ (counted * volumes) / 4
    sums = parallel.total(space.comm, np.array([squares, volumes.sum()]))
    return float(np.sqrt(sums[0] / sums[1])) / size
