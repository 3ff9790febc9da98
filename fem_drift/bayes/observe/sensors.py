"""Which sensors of a series give boundary values, and how values spread between sensors."""

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats, Mask
from fem_drift.data.series import Series
from fem_drift.discrete import geometry, parallel
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.readout import Probes

#: A sensor within this share of the domain from the boundary lies on it.
_ON_THE_BOUNDARY = 1e-4


def boundary_sensors(model: DiscreteModel, series: Series) -> dict[int, Floats]:
    """Find the sensors on the parts of the boundary whose value is "data".

    Returns:
        For the number of each such sensor, the boundary values when it alone reads one.

    Raises:
        InputError: If such a part has no sensor.
    """
    space, vectors = model.space, dict[int, Floats]()
    logs = np.array([len(sensor.times) > 1 for sensor in series.sensors])
    for part in _logged_parts(model):
        nodes = parallel.joined(space.layout.comm, space.layout.points[part])
        if space.dimension == 1:
            is_near = np.abs(series.positions - nodes)[:, 0] <= _ON_THE_BOUNDARY * space.length
            mend = f"Set interval = [{series.x.min():g}, {series.x.max():g}], from the first "
            mend += "sensor to the last"
        else:
            # The function that is one on the part falls to zero within half a cell.
            slope = 2 * space.degree * space.length / space.cell_size
            is_near = (
                Probes.at(space, series.positions)(part.astype(float))
                >= 1 - _ON_THE_BOUNDARY * slope
            )
            mend = "Let the mesh end at the outer sensors"
        if not len(found := np.flatnonzero(is_near & logs)):
            raise InputError(
                f"{series.origin.prefix}the boundary value at "
                f"{geometry.describe_point(nodes[len(nodes) // 2])} is to come from the data, but "
                f"no sensor logs there. {mend}, or check the sensors' positions and their unit."
                + "".join(
                    f" {each['count']:,} impossible reading(s) such as {each['value']:g} were set "
                    f"aside at x = {each['position'][0]:g}."
                    for each in series.origin.impossible
                )
            )
        weights = interpolation_weights(series.positions[found], space.layout.points)
        for sensor, own in zip(found.tolist(), weights * part * model.logged):
            vectors[sensor] = own + vectors.get(sensor, 0)
    # Where two parts meet, each has given the corner a whole share.
    totals = np.maximum(sum(vectors.values()), 1)
    return {sensor: vectors[sensor] / totals for sensor in sorted(vectors)}


def _logged_parts(model: DiscreteModel) -> list[Mask]:
    space = model.space
    if space.dimension == 1:
        return [np.arange(space.layout.size) == end for end in np.flatnonzero(model.logged)]
    facets = [part.facets for part in model.problem.parts if part.is_logged]
    dofs = [fem.locate_dofs_topological(space.V, space.dimension - 1, each) for each in facets]
    return [*map(space.layout.mask, dofs)]


def interpolation_weights(sensors: Floats, points: Floats) -> Floats:
    """Interpolate between sensors, with the distance as the radial basis function.

    Along a line this joins them by straight pieces, and is level beyond the outer ones.

    Returns:
        The weight of each sensor at each point: (sensor, point).
    """

    def basis(at: Floats) -> Floats:
        squares = sum((own[:, None] - other) ** 2 for own, other in zip(sensors.T, at.T))
        return np.vstack([np.sqrt(squares), np.ones(len(at))])

    system = np.column_stack([basis(sensors), np.r_[np.ones(len(sensors)), 0]])
    return np.linalg.solve(system, basis(points))[:-1]
