"""Where the data do not determine the drift."""

from collections.abc import Iterator, Sequence

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.fit import Inference
from fem_drift.data.observations import Observations
from fem_drift.diagnostics import places
from fem_drift.diagnostics.discretisation import COARSE_MESH
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.ends import Mismatch, stated_ends
from fem_drift.forward.layers import jumps_on_line
from fem_drift.method import Estimate
from fem_drift.monotone.mollifier import Profile
from fem_drift.monotone.operator import Derivatives

_FLAT, _DEPENDENT = 0.02, 0.1
#: Noise swamps the drift where one standard deviation exceeds this share of it.
_SWAMPED = 0.5
#: Over the whole domain, a deviation of this share of the drift often means an error of 30%.
_NOISY = 0.18
#: Smoothing twice shows about half of the bias, so this share of the drift means 30%.
_BIASED = 0.15
#: The shares of the drift that a false jump, and rounding, may reach.
_FALSE_JUMP, _ROUNDING = 0.1, 0.05


def require_slope(derivatives: Derivatives, observed: Sequence[Observations]) -> None:
    """Refuse profiles for which K, which divides by their gradient, is undefined."""
    space = derivatives.space
    if space.dimension > 1:
        if space.mean(derivatives.independence < 0.1 * _DEPENDENT) > 0.5:
            raise InputError(
                "the experiments' gradients are parallel over most of the domain, so they show "
                "only part of the drift. Use experiments that rise in different directions."
            )
        return
    slopes, prefix = _fluxes(derivatives)[:, space.line.order], observed[0].origin.prefix
    # With several experiments K is undefined only where all their slopes turn together.
    steep = np.flatnonzero(np.linalg.norm(slopes, axis=0) > 0.1 * _FLAT)
    turns = np.flatnonzero(np.all(slopes[:, steep[1:]] * slopes[:, steep[:-1]] <= 0, axis=0))
    if len(turns):
        x = space.line.nodes[steep[turns[0]]]
        first, last = np.sort(np.vstack([each.used.x for each in observed])[:, 0])[[0, -1]]
        if not first <= x <= last:
            raise InputError(
                f"{prefix}the samples cover only x = {places.position(space, first)} to "
                f"{places.position(space, last)}, and beyond them the monotone method finds no "
                "slope to divide by. Shorten the domain to that range, or use --method bayes."
            )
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


def _slopes(derivatives: Derivatives) -> Floats:
    """On a line, each profile's secants at the nodes. A projection would ring at a layer."""
    line, profiles = derivatives.space.line, np.array(derivatives.profiles)
    slopes = np.empty(profiles.shape)
    slopes[:, line.order] = np.gradient(profiles[:, line.order], line.nodes, axis=1)
    return slopes


def _fluxes(derivatives: Derivatives) -> Floats:
    """D g′ over its RMS. A small slope in a layer that conducts well is no flat spot."""
    fluxes = _slopes(derivatives) * [model.nodal_diffusivity for model in derivatives.models]
    return fluxes / [[derivatives.space.rms(f)] for f in fluxes]


def of_monotone(
    estimate: Estimate,
    derivatives: Derivatives,
    profiles: Sequence[Profile],
    observed: Sequence[Observations],
    weights: Floats,
) -> tuple[Mask, list[str]]:
    """The nodes at which the data determine the drift, and warnings of what they leave open."""
    space, speed = derivatives.space, derivatives.models[0].speed
    weak = derivatives.independence < _DEPENDENT
    if space.dimension == 1:
        weak = np.linalg.norm(_fluxes(derivatives), axis=0) < _FLAT
    responses = _responses(derivatives, weights)
    deviation = np.linalg.norm(
        responses * np.transpose([p.spread for p in profiles])[:, None], axis=(1, 2)
    )
    biases = np.transpose([0 * p.spread if p.bias is None else p.bias for p in profiles])
    bias = np.linalg.norm(np.einsum("nik,nk->ni", responses, biases), axis=1)
    magnitude = np.linalg.norm(space.at_nodes(estimate.drift), axis=0)
    # Weighted by its reliability, so that the swings themselves do not set the scale.
    trust = 1 / (deviation**2 + (0.01 * speed) ** 2)
    typical = max(np.sqrt(space.mean(trust * magnitude**2) / space.mean(trust)), 0.01 * speed)
    warnings = [
        *_of_profiles(derivatives, weak, deviation, bias * ~weak, typical),
        *_of_smoothing(estimate, derivatives, profiles, observed, typical),
    ]
    spanned = np.any([each.spanned for each in observed], axis=0)
    return spanned & ~weak & (deviation <= _SWAMPED * typical), warnings


def _of_profiles(
    derivatives: Derivatives, weak: Mask, deviation: Floats, bias: Floats, typical: float
) -> Iterator[str]:
    space = derivatives.space
    is_line = space.dimension == 1
    mend = "Use --method bayes for a drift with error bars." if is_line else "Take more samples."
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

    swamped = deviation > _SWAMPED * typical
    if space.mean(swamped) <= 0.03 and space.rms(np.minimum(deviation, typical)) > _NOISY * typical:
        swamped = deviation > _NOISY * typical
    if space.mean(swamped) > 0.03:
        yield (
            f"Noise swamps the drift: {places.where(space, swamped)} it can move the drift by "
            f"{2 * np.sqrt(space.mean(swamped * deviation**2) / space.mean(swamped)):.2g}, "
            f"against a typical drift of {typical:.2g}. {mend}"
        )
    if space.rms(np.minimum(bias, typical)) > _BIASED * typical:
        yield (
            f"Smoothing bias: the drift may be off by {space.rms(bias) / typical:.0%} or more, "
            f"most of all {places.where(space, bias > space.rms(bias) * 1.5)}. The smoothing that "
            f"the noise calls for takes away much of it. {mend}"
        )


def _of_smoothing(
    estimate: Estimate,
    derivatives: Derivatives,
    profiles: Sequence[Profile],
    observed: Sequence[Observations],
    typical: float,
) -> Iterator[str]:
    space = derivatives.space
    is_line = space.dimension == 1
    mend = "Use --method bayes for a drift with error bars." if is_line else "Take more samples."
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
    for profile, data in zip(profiles, observed):
        if profile.smoothing == 0 and not data.is_clean:
            yield "Unsmoothed noise: its second derivative ruins the drift. Use --smoothing auto."
        if profile.guessed is not None:
            place = places.where(space, profile.guessed)
            yield (
                f"Beyond the samples: none lie around the nodes {place}, "
                "so the drift there is a guess from the boundary data. Sample up to the boundary."
            )


def _responses(derivatives: Derivatives, weights: Floats) -> Floats:
    """How the least-squares drift follows an error in each q·∇g: (node, axis, experiment)."""
    dimension = derivatives.space.dimension
    gradients = derivatives.gradients if dimension > 1 else _slopes(derivatives)[:, None]
    weights = weights / (weights @ derivatives.steepness**2)
    normal = np.einsum("k,kin,kjn->nij", weights, gradients, gradients) + 1e-12 * np.eye(dimension)
    weighted = np.transpose(gradients) * weights
    return weighted / normal if dimension == 1 else np.linalg.solve(normal, weighted)


def _false_jumps(model: DiscreteModel, estimate: Estimate, typical: float) -> Iterator[str]:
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


def mismatch_of_exact(model: DiscreteModel, profile: Floats) -> Mismatch | None:
    """A flux that exact data contradict puts a spike into the drift, and leaves no misfit."""
    if model.space.dimension > 1 or len(model.space.line.nodes) < 4:
        return None
    line = model.space.line
    slopes = np.diff(profile[line.order]) / np.diff(line.nodes)
    diffusivity = model.nodal_diffusivity[line.order]
    for end in stated_ends(model):
        near, far = (0, 1) if end.side == "left" else (-1, -2)
        doubt = 2 * abs(slopes[near] - slopes[far])
        doubt += 2 * abs(slopes[near] * (diffusivity[near] / diffusivity[far] - 1))
        if not end.is_value and abs(end.stated - slopes[near]) > doubt:
            return Mismatch(end, slopes[near])
    return None


def of_band(inference: Inference, model: DiscreteModel) -> tuple[Mask, list[str]]:
    """The nodes at which the band is narrow, and warnings where it is not."""
    space = model.space
    drift, upper = (space.at_nodes(f)[0] for f in (inference.estimate.drift, inference.upper))
    half_width = upper - drift
    typical = max(space.rms(drift), 0.01 * model.speed)
    wide = half_width > min(typical, max(4 * half_width.min(), 0.5 * typical))
    warnings = []
    if space.mean(wide) > 0.03:
        warnings.append(
            f"Wide band: the data say little about the drift {places.where(space, wide)}, where "
            f"the band reaches ±{half_width.max():.2g} against a typical drift of {typical:.2g}. "
            "Quote the band there, not the curve."
        )
    if inference.hit_limit:
        warnings.append(
            "Unexplained data: a closer fit would need a drift that swings implausibly, so the "
            "search stopped early. The model probably lacks something: check the problem, or "
            "start from another drift (--guess)."
        )
    return ~wide, warnings
