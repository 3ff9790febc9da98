"""Where the data do not determine the drift, as each method shows it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.estimate import BayesEstimate
from fem_drift.diagnostics import catalogue
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.discrete import places
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.layers import jumps_on_line
from fem_drift.method import Experiment
from fem_drift.monotone.reconstruction import MonotoneEstimate
from fem_drift.monotone.requirements import DEPENDENT, FLAT

#: Noise swamps the drift where one standard deviation exceeds this share of it.
_SWAMPED = 0.5
#: Over the whole domain, a deviation of this share of the drift often means an error of 30%.
_NOISY = 0.18
#: Smoothing twice shows about half of the bias, so this share of the drift means 30%.
_BIASED = 0.15
#: The shares of the drift that a false jump, and rounding, may reach.
_FALSE_JUMP, _ROUNDING = 0.1, 0.05
#: Every estimate is poor in a sliver at the boundary. More than this share of the domain counts.
_SLIVER = 0.03
#: A band is wide where it is this many times its narrowest, and half the drift.
_FAR_WIDER = 4
#: Data that determine this share of a flow's modes would also show some that were left out.
_SATURATED = 0.8


class Determinacy(NamedTuple):
    """The nodes of V at which the data determine the drift, and warnings about the others."""

    trusted: Mask
    findings: list[Finding]


def of_band(estimate: BayesEstimate, model: DiscreteModel) -> Determinacy:
    """Trust the drift where its band is narrow, and warn of the rest."""
    space, findings = model.space, []
    drift, upper = (space.at_nodes(f) for f in (estimate.drift, estimate.band.upper))
    half_width, typical = (upper - drift).max(axis=0), max(space.rms(drift), model.least_drift)
    narrowest = -space.layout.max(drift - upper)
    wide = half_width > min(typical, max(_FAR_WIDER * narrowest, typical / 2))
    if space.mean(wide) > _SLIVER:
        where = places.where(space, wide)
        if space.dimension > 1 and estimate.band.prior_weight is None:  # one vector for all places
            where = "along " + "xyz"[np.argmax([*map(space.mean, upper - drift)])]
        widest = space.layout.max(half_width)
        findings.append(catalogue.WIDE_BAND(where=where, half_width=widest, typical=typical))
    if estimate.band.saturation > _SATURATED:
        findings.append(catalogue.FINER_THAN_THE_MODES(share=estimate.band.saturation))
    if estimate.hit_limit:
        findings.append(catalogue.IMPLAUSIBLE_DRIFT())
    return Determinacy(~wide, findings)


def of_monotone(estimate: MonotoneEstimate, experiments: Sequence[Experiment]) -> Determinacy:
    """Trust the drift where the profiles have a slope and no noise or smoothing swamps it."""
    derivatives, profiles, model = estimate.derivatives, estimate.profiles, experiments[0].model
    space, is_line = model.space, model.space.dimension == 1
    mend = catalogue.USE_BAYES
    responses, spreads = _responses(estimate), np.transpose([p.spread for p in profiles])
    deviation = np.linalg.norm(responses * spreads[:, None], axis=(1, 2))
    magnitude = np.linalg.norm(space.at_nodes(estimate.drift), axis=0)
    # Weighted by its reliability, so that the swings themselves do not set the scale.
    trust = 1 / (deviation**2 + model.least_drift**2)
    typical = max(np.sqrt(space.mean(trust * magnitude**2) / space.mean(trust)), model.least_drift)
    findings = []

    weak = derivatives.independence < DEPENDENT
    if is_line:
        weak = np.linalg.norm(derivatives.leverage, axis=0) < FLAT
    if space.mean(weak) > 0:
        kind = catalogue.FLAT_PROFILE if is_line else catalogue.DEPENDENT_GRADIENTS
        kind = catalogue.FAINT_PROFILE if derivatives.is_conservative else kind
        findings.append(kind(where=places.where(space, weak)))

    swamped = deviation > _SWAMPED * typical
    trusted = ~weak & ~swamped & np.any([each.data.spanned for each in experiments], axis=0)
    is_noisy = space.rms(np.minimum(deviation, typical)) > _NOISY * typical
    if space.mean(swamped) <= _SLIVER and is_noisy:
        swamped = deviation > _NOISY * typical
    if space.mean(swamped) > _SLIVER:
        where = places.where(space, swamped)
        half_width = 2 * np.sqrt(space.mean(swamped * deviation**2) / space.mean(swamped))
        findings.append(
            catalogue.NOISE_SWAMPS(where=where, half_width=half_width, typical=typical, mend=mend)
        )

    biases = np.transpose([0 * p.spread if p.bias is None else p.bias for p in profiles])
    bias = np.linalg.norm(np.einsum("nik,nk->ni", responses, biases), axis=1) * ~weak
    if space.rms(np.minimum(bias, typical)) > _BIASED * typical:
        where, share = places.where(space, bias >= space.rms(bias)), space.rms(bias) / typical
        findings.append(catalogue.SMOOTHING_BIAS(share=share, where=where, mend=mend))

    if is_line and any(profile.smoothing for profile in profiles):
        findings += _false_jumps(estimate, typical)
    if not derivatives.is_conservative:
        findings += _rounding(estimate, typical)
    findings += _of_mollifier(estimate, experiments, mend)
    return Determinacy(trusted, findings)


def _responses(estimate: MonotoneEstimate) -> Floats:
    """How the least-squares drift follows an error in each q·∇g: (node, axis, experiment)."""
    derivatives, dimension = estimate.derivatives, estimate.derivatives.space.dimension
    gradients = derivatives.gradients if dimension > 1 else derivatives.factors[:, None]
    weights = estimate.weights / (estimate.weights @ derivatives.strength**2)
    normal = np.einsum("k,kin,kjn->nij", weights, gradients, gradients) + 1e-12 * np.eye(dimension)
    weighted = np.transpose(gradients) * weights
    return weighted / normal if dimension == 1 else np.linalg.solve(normal, weighted)


def _of_mollifier(
    estimate: MonotoneEstimate, experiments: Sequence[Experiment], mend: str
) -> Iterator[Finding]:
    limits = {profile.limit for profile in estimate.profiles}
    if "largest" in limits:
        yield catalogue.NO_CURVATURE(mend=mend)
    if "samples" in limits:
        yield catalogue.THROUGH_EVERY_SAMPLE(mend=mend)
    if "mesh" in limits:
        yield catalogue.UNRESOLVED_SAMPLES()
    for profile, (model, data) in zip(estimate.profiles, experiments):
        if profile.smoothing == 0 and not data.is_clean:
            yield catalogue.UNSMOOTHED_NOISE()
        if profile.guessed is not None:
            yield catalogue.BEYOND_THE_SAMPLES(where=places.where(model.space, profile.guessed))


def _false_jumps(estimate: MonotoneEstimate, typical: float) -> Iterator[Finding]:
    """Smoothed data can show no jump of the drift, so one at a layer's edge is the mollifier's."""
    model = estimate.derivatives.models[0]
    space, line = model.space, model.space.line
    for x in np.union1d(jumps_on_line(model)[0], jumps_on_line(model, of_capacity=True)[0]):
        vertex = np.searchsorted(line.vertices, x)
        around = line.vertices[np.clip(vertex + np.array([-2, -1, 1, 2]), 0, len(line.widths))]
        q = line.evaluate(space.layout.values(estimate.drift), around)
        jump = (2 * q[2] - q[3]) - (2 * q[1] - q[0])
        if abs(jump) > _FALSE_JUMP * typical:
            yield catalogue.JUMP_AT_A_LAYER(size=jump, position=places.position(space, x))
            return


def _rounding(estimate: MonotoneEstimate, typical: float) -> Iterator[Finding]:
    """A second derivative divides the last bit of g by h², however exact the data."""
    derivatives = estimate.derivatives
    space, diagonal = derivatives.space, derivatives.space.layout.diagonal
    gain = derivatives.models[0].stiffness[diagonal] / space.mass[diagonal]
    sizes = np.array([space.rms(g) for g in derivatives.profiles]) / derivatives.strength
    lost = np.finfo(float).eps * sizes.max() * gain > _ROUNDING * typical
    if space.mean(lost) > 0:
        yield catalogue.TINY_CELLS(where=places.where(space, lost))
