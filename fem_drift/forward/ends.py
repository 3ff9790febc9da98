"""The ends of an interval, whose stated data each method tests against the samples."""

import copy
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.problem.boundary import Flux, Value, find_facets
from fem_drift.problem.definition import Part


class End(NamedTuple):
    """An end with a stated value, flux or exchange.

    Attributes:
        unknown: The index of its node.
        is_value: Whether the datum has the units of u, and not those of a slope.
        stated: The datum at the time of the measurement.
        load: What raises that by one, as a boundary value or a flux on each unknown.
        datum: What it is called.
    """

    side: str
    unknown: int
    is_value: bool
    stated: float
    load: Floats
    datum: str


class Mismatch(NamedTuple):
    """A boundary datum that the samples contradict, and what they would have."""

    end: End
    found: float


def stated_ends(model: DiscreteModel) -> list[End]:
    """List the ends whose data are neither fitted nor logged. Only an interval has any."""
    space, ends = model.space, []
    if space.dimension > 1:
        return []
    unknowns = space.line.order[[0, -1]]
    signed = model.nodal_diffusivity[unknowns] * space.weight(space.line.nodes[[0, -1]]) * [-1, 1]
    sides = zip(("left", "right"), unknowns, signed, model.has_total_flux)
    for side, unknown, flux_per_slope, is_total in list(sides)[space.has_axis :]:
        unit = np.eye(1, space.layout.size, unknown)[0]
        flux, h = model.final_flux[unknown], model.transfer[unknown]
        if not model.fixed[unknown]:
            if h > 0:
                ends.append(End(side, unknown, True, flux / h, h * unit, "ambient value"))
            else:
                slope, datum = flux / flux_per_slope + 0.0, "u_x − q u/D" if is_total else "slope"
                ends.append(End(side, unknown, False, slope, flux_per_slope * unit, datum))
        elif not (model.fitted[:, unknown].any() or model.logged[unknown]):
            ends.append(End(side, unknown, True, model.final_values[unknown], unit, "value"))
    return ends


def without_drift(model: DiscreteModel) -> DiscreteModel:
    """Return the boundary's conditions that hold for any drift; a total flux is not one.

    Such an end becomes one whose value is to be fitted.
    """
    if not model.problem.is_conservative:
        return model
    problem = copy.copy(model.problem)
    problem.parts = [part for part in problem.parts if not isinstance(part.condition, Flux)]
    if problem.fits_total:  # its node is no boundary
        problem.parts, problem.fits_total = [], False
    for side, is_total in [*zip(("left", "right"), model.has_total_flux)][model.space.has_axis :]:
        if is_total:
            condition = Value("fit", side)
            problem.parts.append(Part(condition, find_facets(model.space, [condition])[0], []))
    return DiscreteModel(problem, model.space)


def mismatch_of_exact(model: DiscreteModel, profile: Floats) -> Mismatch | None:
    """Find a stated flux that exact data contradict. It spikes the drift, with no misfit."""
    if model.space.dimension > 1 or len(model.space.line.nodes) < 4:
        return None
    line = model.space.line
    slopes = np.diff(profile[line.order]) / np.diff(line.nodes)
    diffusivity = model.nodal_diffusivity[line.order]
    for end in stated_ends(model):
        near, far = (0, 1) if end.side == "left" else (-1, -2)
        tolerance = 2 * abs(slopes[near] - slopes[far])
        tolerance += 2 * abs(slopes[near] * (diffusivity[near] / diffusivity[far] - 1))
        if model.fixed[end.unknown] or model.has_total_flux[near]:
            continue  # the slope is free there, or depends on the drift
        found = slopes[near]
        if end.is_value:  # an exchange, in which a slope stands for a difference from the ambient
            area = model.space.weight(line.nodes[near])
            reach = diffusivity[near] * area / model.transfer[end.unknown]
            found = profile[end.unknown] + (-reach if end.side == "left" else reach) * found
            tolerance *= reach
        if abs(end.stated - found) > tolerance:
            return Mismatch(end, found)
    return None
