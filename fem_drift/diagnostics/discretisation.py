"""Whether the iteration, the time steps and the mesh were good enough for the drift found."""

from collections.abc import Iterator, Sequence

import basix
import numpy as np

from fem_drift import parallel
from fem_drift._typing import Floats
from fem_drift.diagnostics.places import position
from fem_drift.discrete import geometry
from fem_drift.estimate import Estimate
from fem_drift.layers import jumps_in_cells
from fem_drift.model import Model

#: The command refines a mesh of its own choosing on a warning that starts so.
COARSE_MESH = "Coarse mesh"
_TIME_ERROR = 0.01
_UNRESOLVED = 0.02


def check(
    models: Sequence[Model], estimate: Estimate, drift: Floats, has_band: bool
) -> Iterator[str]:
    """Warn of errors that more work would remove. ``drift`` is given at the nodes of V."""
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
    if not estimate.converged:
        return
    peclet = max(
        _cell_peclet(model, space.quadrature.values_of(estimate.drift)) for model in models
    )
    # A band's prior, not the mesh, sets how rough its drift is.
    defect = 0.0 if has_band else _unresolved(models[0], estimate, drift)
    if peclet > 1:
        yield (
            f"{COARSE_MESH}: the drift outruns diffusion within a cell (cell Péclet number "
            f"{peclet:.2g}), so the solution may oscillate. Use more cells (--cells)."
        )
    elif defect > _UNRESOLVED * (1 if space.dimension == 1 else 2.5):
        blocky = " For jumps, try --method bayes --prior blocky." if space.dimension == 1 else ""
        yield (
            f"{COARSE_MESH}: {defect:.0%} of the drift varies from one node to the next. Use more "
            f"cells (--cells).{blocky}"
        )


def _cell_peclet(model: Model, drift: Floats) -> float:
    """The largest |q| h/(2 D), with h the spacing of the nodes along the flow."""
    space = model.space
    ratios = (drift / model.diffusivity).reshape(
        space.dimension, len(space.cells), len(space.quadrature.reference)
    )
    nodes = geometry.cell_nodes(space.mesh, space.cells)
    along = np.einsum("ic,cni->nc", ratios.mean(axis=2), nodes - nodes[:, :1])
    largest = np.ptp(along, axis=0).max(initial=0) / (2 * space.degree)
    return float(parallel.largest(space.comm, largest))


def _unresolved(model: Model, estimate: Estimate, drift: Floats) -> float:
    """The relative size of the part of the drift at the scale of the mesh."""
    space = model.space
    size = max(space.rms(drift), 0.01 * model.speed)
    if space.dimension == 1:
        x, q = space.line.nodes, drift[0, space.line.order]
        bends = (
            np.diff(np.diff(q) / np.diff(x)) * np.diff(x)[1:] * np.diff(x)[:-1] / (x[2:] - x[:-2])
        )
        # P2 is judged by its midpoints, so that a kink on a vertex passes.
        bends = bends[::2] if space.degree == 2 else np.r_[bends / 4, 0]
        return float(np.sqrt(bends**2 @ space.line.widths / space.length)) / size

    # Compare each cell's gradient with the means at its vertices (Zienkiewicz and Zhu).
    Q, cells = estimate.drift.function_space, space.cells[: space.owned_cells]
    centre = basix.geometry(space.mesh.basix_cell()).mean(axis=0, keepdims=True)
    J = geometry.jacobians(space.mesh, cells, centre)[:, 0]
    slopes = Q.ufl_element().basix_element.tabulate(1, centre)[1:, 0, :, 0]
    corners, linear = space.linear.V.dofmap.list[cells], space.linear

    def vertex_sums(values: Floats) -> Floats:
        sums = linear.accumulate(corners, np.repeat(values, corners.shape[1]))
        return linear.function(sums).x.array[corners]

    nodal = estimate.drift.x.array.reshape(-1, space.dimension)[Q.dofmap.list[cells]]
    gradients = np.einsum("cnk,jn,cji->kic", nodal, slopes, np.linalg.inv(J), optimize=True)
    volumes = np.abs(np.linalg.det(J))
    around = vertex_sums(volumes)
    nodes = geometry.cell_nodes(space.mesh, cells)[:, : corners.shape[1]]
    arms, squares = np.moveaxis(nodes - nodes.mean(axis=1, keepdims=True), 2, 0), 0.0
    for gradient in gradients:
        misses = [
            (vertex_sums(volumes * g) / around - g[:, None]) * arm for g, arm in zip(gradient, arms)
        ]
        squares += (np.sum(misses, axis=0) ** 2).mean(axis=1) @ volumes / 4
    sums = parallel.total(space.comm, np.array([squares, volumes.sum()]))
    return float(np.sqrt(sums[0] / sums[1])) / size
