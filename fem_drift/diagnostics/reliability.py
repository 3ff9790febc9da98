"""Where the data do not determine the drift."""

from collections.abc import Iterator, Sequence

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.fit import Inference
from fem_drift.data.observations import Observations
from fem_drift.diagnostics import places
from fem_drift.diagnostics.discretisation import COARSE_MESH
from fem_drift.errors import InputError
from fem_drift.estimate import Estimate
from fem_drift.layers import jumps_on_line
from fem_drift.model import Model
from fem_drift.mollifier import Profile
from fem_drift.projection import Derivatives

_FLAT, _DEPENDENT = 0.02, 0.1
#: Noise swamps the drift where one standard deviation exceeds this share of it.
_SWAMPED = 0.5
#: The shares of the drift that a false jump, and rounding, may reach.
_FALSE_JUMP, _ROUNDING = 0.1, 0.05


def require_slope(derivatives: Derivatives, prefix: str) -> None:
    """Refuse profiles for which K, which divides by their gradient, is undefined."""
    space = derivatives.space
    if space.dimension > 1:
        if space.mean(derivatives.independence < 0.1 * _DEPENDENT) > 0.5:
            raise InputError(
                "the experiments' gradients are parallel over most of the domain, so they show "
                "only part of the drift. Use experiments that rise in different directions."
            )
        return
    slopes = derivatives.gradients[:, 0, space.line.order] / derivatives.steepness[:, None]
    # With several experiments K is undefined only where all their slopes turn together.
    steep = np.flatnonzero(np.linalg.norm(slopes, axis=0) > 0.1 * _FLAT)
    turns = np.flatnonzero(np.all(slopes[:, steep[1:]] * slopes[:, steep[:-1]] <= 0, axis=0))
    if len(turns):
        x = space.line.nodes[steep[turns[0]]]
        advice = "Use --method bayes (method='bayes'), which needs no slope."
        if all(model.is_source_free for model in derivatives.models):
            advice += (
                " No drift gives a steady profile without a source a minimum or maximum inside, "
                "so this one is noise, or the model lacks something."
            )
        raise InputError(
            f"{prefix}the profile's slope changes sign near x = {places.position(space, x)}, and "
            f"the monotone method divides by it. {advice} If the samples do not turn there, check "
            "the boundary data."
        )


def of_monotone(
    estimate: Estimate,
    derivatives: Derivatives,
    profiles: Sequence[Profile],
    observed: Sequence[Observations],
    weights: Floats,
) -> Iterator[str]:
    """Warn of flat spots, of noise, and of a λ that the data could not choose."""
    space, speed = derivatives.space, derivatives.models[0].speed
    is_line = space.dimension == 1
    mend = "Use --method bayes for a drift with error bars." if is_line else "Take more samples."
    weak = derivatives.independence < (_FLAT if is_line else _DEPENDENT)
    if space.mean(weak) > 0 and is_line:
        yield (
            f"Flat profile: the slope is nearly zero {places.where(space, weak)}, so the drift "
            "there cannot be trusted. Use --method bayes, or add an experiment with a slope there."
        )
    elif space.mean(weak) > 0:
        yield (
            f"Dependent gradients: the experiments' gradients are nearly parallel or zero "
            f"{places.where(space, weak)}, so the drift there cannot be trusted. The field "
            "'independence' shows where. Add an experiment that rises in another direction there."
        )

    deviation = _deviation(derivatives, profiles, weights)
    magnitude = np.linalg.norm(space.at_nodes(estimate.drift), axis=0)
    # Weighted by its reliability, so that the swings themselves do not set the scale.
    trust = 1 / (deviation**2 + (0.01 * speed) ** 2)
    typical = max(np.sqrt(space.mean(trust * magnitude**2) / space.mean(trust)), 0.01 * speed)
    swamped = deviation > _SWAMPED * typical
    if space.mean(swamped) > 0.03:
        yield (
            f"Noise swamps the drift: {places.where(space, swamped)} it can move the drift by "
            f"{2 * np.sqrt(space.mean(swamped * deviation**2) / space.mean(swamped)):.2g}, "
            f"against a typical drift of {typical:.2g}. {mend}"
        )

    if any(profile.smoothing for profile in profiles) and is_line:
        yield from _false_jumps(derivatives.models[0], estimate, typical)
    yield from _rounding(derivatives, typical)

    limits = {profile.limit for profile in profiles}
    if "largest" in limits:
        yield (
            "Smoothing at its limit: the samples show no curvature beyond the noise, so the "
            f"shape of the drift comes from the problem and not from them. {mend}"
        )
    if "samples" in limits:
        yield (
            "Smoothing at its limit: the fit passes through nearly every sample, so the noise "
            f"could not be told from the profile. Give the noise if you know it (--noise). {mend}"
        )
    if "mesh" in limits:
        yield f"{COARSE_MESH}: the samples hold finer detail. Use more cells (--cells)."
    for model, profile, data in zip(derivatives.models, profiles, observed):
        if profile.smoothing == 0 and not data.is_clean:
            yield "Unsmoothed noise: its second derivative ruins the drift. Use --smoothing auto."
        if profile.guessed is not None:
            place = places.where(space, profile.guessed)
            yield (
                f"Beyond the samples: none lie around the nodes {place}, "
                "so the drift there is a guess from the boundary data. Sample up to the boundary."
            )
        if is_line and data.is_clean:
            yield from _boundary_mismatch(model, profile.values)


def _deviation(derivatives: Derivatives, profiles: Sequence[Profile], weights: Floats) -> Floats:
    """The standard deviation at each node that noise gives the least-squares drift."""
    gradients, dimension = derivatives.gradients, derivatives.space.dimension
    weights = weights / (weights @ derivatives.steepness**2)
    normal = np.einsum("k,kin,kjn->nij", weights, gradients, gradients) + 1e-12 * np.eye(dimension)
    pulls = np.transpose(
        gradients * np.array([w * p.spread for w, p in zip(weights, profiles)])[:, None]
    )
    responses = pulls / normal if dimension == 1 else np.linalg.solve(normal, pulls)
    return np.sqrt((responses**2).sum(axis=(1, 2)))


def _false_jumps(model: Model, estimate: Estimate, typical: float) -> Iterator[str]:
    """Smoothed data can show no jump of the drift, so one at a layer's edge is the mollifier's."""
    space, line = model.space, model.space.line
    for x in jumps_on_line(model)[0]:
        vertex = np.searchsorted(line.vertices, x)
        around = line.vertices[np.clip(vertex + np.array([-2, -1, 1, 2]), 0, len(line.widths))]
        q = line.evaluate(space.layout.values(estimate.drift), around)
        jump = (2 * q[2] - q[3]) - (2 * q[1] - q[0])
        if abs(jump) > _FALSE_JUMP * typical:
            yield (
                f"Jump at a layer: the drift jumps by {jump:.2g} with the diffusivity at x = "
                f"{places.position(space, x)}. That comes from the smoothing, not from the data. "
                "Use --method bayes."
            )
            return


def _rounding(derivatives: Derivatives, typical: float) -> Iterator[str]:
    """A second derivative divides the last bit of g by h², however exact the data."""
    space, diagonal = derivatives.space, derivatives.space.layout.diagonal
    gain = derivatives.models[0].stiffness[diagonal] / space.mass[diagonal]
    sizes = np.array([space.rms(g) for g in derivatives.profiles]) / derivatives.steepness
    lost = np.finfo(float).eps * sizes.max() * gain > _ROUNDING * typical
    if space.mean(lost) > 0:
        yield (
            f"Tiny cells: rounding errors swamp the drift {places.where(space, lost)}. Use larger "
            "cells there, or subtract a constant from u."
        )


def _boundary_mismatch(model: Model, profile: Floats) -> Iterator[str]:
    """A flux that exact data contradict puts a spike into the drift, and leaves no misfit."""
    space, line = model.space, model.space.line
    if len(line.nodes) < 4:
        return
    g = profile[line.order]
    diffusivity = space.layout.spread(model.problem._diffusivity(space.nodes))[line.order]
    slopes = np.diff(g) / np.diff(line.nodes)
    for side, outward, end, near, far in (("left", -1, 0, 0, 1), ("right", 1, -1, -1, -2)):
        stated = outward * model.final_flux[line.order[end]] / diffusivity[far]
        doubt = 2 * abs(slopes[near] - slopes[far]) + abs(
            slopes[near] * (diffusivity[end] / diffusivity[far] - 1)
        )
        if (
            not model.fixed[line.order[end]]
            and abs(stated - slopes[near]) > doubt + 1e-3 * np.abs(slopes).mean()
        ):
            yield (
                f"Boundary mismatch: at the {side} end the data's slope is {slopes[near]:.3g}, "
                f"but the problem says {stated + 0.0:.3g}. The drift near it is wrong. Check that "
                "condition and its sign."
            )


def of_band(inference: Inference, model: Model) -> Iterator[str]:
    """Warn where the band says that the data say little."""
    space = model.space
    drift, upper = (space.at_nodes(f)[0] for f in (inference.estimate.drift, inference.upper))
    half_width = upper - drift
    typical = max(space.rms(drift), 0.01 * model.speed)
    wide = half_width > min(typical, max(4 * half_width.min(), 0.5 * typical))
    if space.mean(wide) > 0.03:
        yield (
            f"Wide band: the data say little about the drift {places.where(space, wide)}, where "
            f"the band reaches ±{half_width.max():.2g} against a typical drift of {typical:.2g}. "
            "Quote the band there, not the curve."
        )
    if inference.hit_limit:
        yield (
            "Unexplained data: a closer fit would need a drift that swings implausibly, so the "
            "search stopped early. The model probably lacks something: check the problem."
        )
