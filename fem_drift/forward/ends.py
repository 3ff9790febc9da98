"""The ends of an interval, whose stated data each method tests against the samples."""

from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.forward.assembly import DiscreteModel


class End(NamedTuple):
    """An end with a stated value or flux.

    Attributes:
        unknown: The index of its node.
        stated: The value u, or else the slope u_x, at the time of the measurement.
        load: What raises that by one, as a boundary value or a flux on each unknown.
    """

    side: str
    unknown: int
    is_value: bool
    stated: float
    load: Floats


class Mismatch(NamedTuple):
    """A boundary datum that the samples contradict, and what they would have."""

    end: End
    found: float


def stated_ends(model: DiscreteModel) -> list[End]:
    """The ends whose data are neither fitted nor logged. In 2-D and 3-D there are none."""
    space, ends = model.space, []
    if space.dimension > 1:
        return []
    unknowns = space.line.order[[0, -1]]
    sides = zip(("left", "right"), unknowns, model.nodal_diffusivity[unknowns] * [-1, 1])
    for side, unknown, flux_per_slope in sides:
        unit = np.eye(1, space.layout.size, unknown)[0]
        if not model.fixed[unknown]:
            slope = model.final_flux[unknown] / flux_per_slope
            ends.append(End(side, unknown, False, slope + 0.0, flux_per_slope * unit))
        elif not (model.fitted[:, unknown].any() or model.logged[:, unknown].any()):
            ends.append(End(side, unknown, True, model.final_values[unknown], unit))
    return ends


def mismatch_of_exact(model: DiscreteModel, profile: Floats) -> Mismatch | None:
    """A flux that exact data contradict puts a spike into the drift, and leaves no misfit."""
    if model.space.dimension > 1 or len(model.space.line.nodes) < 4:
        return None
    line = model.space.line
    slopes = np.diff(profile[line.order]) / np.diff(line.nodes)
    diffusivity = model.nodal_diffusivity[line.order]
    for end in stated_ends(model):
        near, far = (0, 1) if end.side == "left" else (-1, -2)
        tolerance = 2 * abs(slopes[near] - slopes[far])
        tolerance += 2 * abs(slopes[near] * (diffusivity[near] / diffusivity[far] - 1))
        if not end.is_value and abs(end.stated - slopes[near]) > tolerance:
            return Mismatch(end, slopes[near])
    return None
