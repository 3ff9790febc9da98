"""Whether the iteration, the time steps and the mesh were good enough for the drift found."""

from collections.abc import Iterator, Sequence

import basix
import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.diagnostics.places import position
from fem_drift.discrete import geometry, parallel
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.layers import jumps_in_cells
from fem_drift.method import Estimate

#: The command refines a mesh of its own choosing on a warning that starts so.
COARSE_MESH = "Coarse mesh"
_TIME_ERROR = 0.01
_UNRESOLVED = 0.02
_OTHER_CAUSES = (
    *("Boundary mismatch", "Outliers", "Unsmoothed noise", "Oscillating drift", "Tiny cells"),
    *("Unexplained data", "Patterned residuals", "Spike in a table"),
)


def check(
    models: Sequence[DiscreteModel],
    estimate: Estimate,
    drift: Floats,
    trusted: Mask,
    spacing: float | None,
    others: list[str],
) -> list[str]:
    """Add warnings of errors that more work would remove to the others.

    Args:
        drift: At the nodes of V.
        trusted: The nodes at which the data determine it.
        spacing: That of the samples, if they were interpolated.
    """
    warnings = [*_of_solution(models, estimate)]
    # Whatever else makes a drift wild would only make it wilder on a finer mesh.
    if any(warning.startswith(_OTHER_CAUSES) for warning in others):
        return warnings + [warning for warning in others if not warning.startswith(COARSE_MESH)]
    if estimate.converged:
        warnings += _of_mesh(models, estimate, drift, trusted, spacing)
    return warnings + others


def _of_solution(models: Sequence[DiscreteModel], estimate: Estimate) -> Iterator[str]:
    space = models[0].space
    if not estimate.converged:
        yield (
            f"Not converged: the iteration stopped ({estimate.stop_reason}) after "
            f"{len(estimate.history)} steps, so this drift does not explain the data. Check the "
            "problem against the experiment, then try more smoothing or more iterations."
        )
    if estimate.time_error is not None and estimate.time_error > _TIME_ERROR:
        yield (
            f"Coarse time steps: with {estimate.forward.stepping.steps} steps the drift may be off "
            f"by {estimate.time_error:.0%}. Use more (--steps)."
        )
    for points in map(jumps_in_cells, models):
        if len(points):
            place = ", ".join(position(space, x) for x in points[0])
            yield (
                f"Layer inside a cell: the diffusivity jumps near ({place}), where the mesh has no "
                "vertex, and the drift is wrong there. Put vertices on the layer's edge."
            )
            break


def _of_mesh(
    models: Sequence[DiscreteModel],
    estimate: Estimate,
    drift: Floats,
    trusted: Mask,
    spacing: float | None,
) -> Iterator[str]:
    space = models[0].space
    cells = space.layout.function(trusted.astype(float)).x.array[space.V.dofmap.list].all(axis=1)
    at_sites = space.quadrature.values_of(estimate.drift)
    at_sites = at_sites * np.repeat(cells, len(space.quadrature.reference))
    peclet = max(_cell_peclet(model, at_sites) for model in models)
    defect = 0.0 if spacing is None else _unresolved(models[0], estimate, drift, trusted, cells)
    is_rough = defect > _UNRESOLVED * (1 if space.dimension == 1 else 2.5)
    if peclet > 1:
        yield (
            f"{COARSE_MESH}: the drift outruns diffusion within a cell (cell Péclet number "
            f"{peclet:.2g}), so the solution may oscillate. Use more cells (--cells)."
        )
    elif is_rough and spacing and spacing > space.cell_size:
        yield (
            f"Sparse samples: {defect:.0%} of the drift varies from one node to the next, and the "
            "samples lie further apart than the cells. Take more samples, or use --method bayes."
        )
    elif is_rough:
        blocky = " For jumps, try --method bayes --prior blocky." if space.dimension == 1 else ""
        yield (
            f"{COARSE_MESH}: {defect:.0%} of the drift varies from one node to the next. Use more "
            f"cells (--cells).{blocky}"
        )


def _cell_peclet(model: DiscreteModel, drift: Floats) -> float:
    """The largest |q| h/(2 D), with h the spacing of the nodes along the flow."""
    space = model.space
    ratios = (drift / model.diffusivity).reshape(
        space.dimension, len(space.cells), len(space.quadrature.reference)
    )
    nodes = geometry.cell_nodes(space.mesh, space.cells)
    along = np.einsum("ic,cni->nc", ratios.mean(axis=2), nodes - nodes[:, :1])
    largest = np.ptp(along, axis=0).max(initial=0) / (2 * space.degree)
    return float(parallel.largest(space.comm, largest))


def _unresolved(
    model: DiscreteModel, estimate: Estimate, drift: Floats, nodes: Mask, cells: Mask
) -> float:
    """The relative size of the drift at the scale of the mesh, in some nodes and their cells."""
    space = model.space
    size = max(space.rms(drift * nodes), 0.01 * model.speed)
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
    counted, Q = cells[: space.owned_cells], estimate.drift.function_space
    owned = space.cells[: space.owned_cells]
    centre = basix.geometry(space.mesh.basix_cell()).mean(axis=0, keepdims=True)
    J = geometry.jacobians(space.mesh, owned, centre)[:, 0]
    slopes = Q.ufl_element().basix_element.tabulate(1, centre)[1:, 0, :, 0]
    corners, linear = space.linear.V.dofmap.list[owned], space.linear

    def vertex_sums(values: Floats) -> Floats:
        sums = linear.accumulate(corners, np.repeat(values, corners.shape[1]))
        return linear.function(sums).x.array[corners]

    nodal = estimate.drift.x.array.reshape(-1, space.dimension)[Q.dofmap.list[owned]]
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
