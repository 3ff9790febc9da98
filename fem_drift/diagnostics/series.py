"""Whether a series determines its drift."""

from collections.abc import Iterator, Sequence

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.estimate import BayesEstimate
from fem_drift.data.series import Series
from fem_drift.data.stretches import Stretch
from fem_drift.diagnostics import catalogue, causes
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.diagnostics.causes import SeriesFit
from fem_drift.diagnostics.determinacy import Determinacy
from fem_drift.discrete import places

#: At this Péclet number between two sensors, 5% of a disturbance gets through against the flow.
_STRONG = 3.0
#: A strong drift counts as unresolved where the band's half-width is this share of it.
_LOOSE = 0.2
#: Against the flow the signal fades as exp(−Pe). With a band of this Péclet number, what is left of
#: it is under 5 σ, so that any stronger drift may fit as well.
_FADED = 0.4
#: A band that is wider than the drift, and than this Péclet number, is of no use.
_USELESS = 0.5
#: With this share of noise in it, a signal is too weak for the band to be more than a guess.
_MOSTLY_NOISE = 0.4
#: A stretch counts from this share of the record on, and is wide at this many times the usual band.
_STRETCH, _FAR_WIDER = 0.03, 4
#: Fewer missing readings in a row than this hide nothing that their neighbours would not show.
_LONG_GAP = 10


def of_band(fits: Sequence[SeriesFit]) -> Determinacy:
    """Find where some series on an interval leave their drift open, or outrun the mesh."""
    model, estimate = fits[0].model, fits[0].estimate
    band, findings = estimate.band, list[Finding]()
    drift, upper = (band.space.at_nodes(each)[0] for each in (band.drift, band.upper))
    is_known, order = upper - drift < np.abs(drift), band.space.line.order
    if not estimate.convergence.converged:
        return Determinacy(is_known, [])
    findings += _of_width(fits, drift[order], (upper - drift)[order])
    if estimate.hit_limit:
        findings.append(catalogue.IMPLAUSIBLE_DRIFT())
    if band.space is not model.space:
        findings += _of_gaps(fits) if band.prior_weight is not None else ()
        spacing = model.space.line.widths.max() / model.space.degree
        peclet = np.max(np.abs(drift) * is_known) * spacing / model.nodal_diffusivity.min() / 2
        if peclet > 1:
            findings.append(catalogue.HIGH_CELL_PECLET(peclet=peclet))
    return Determinacy(is_known, findings)


def _of_width(fits: Sequence[SeriesFit], drift: Floats, half_width: Floats) -> Iterator[Finding]:
    model, series, estimate = fits[0].model, fits[0].series, fits[0].estimate
    space, inner = model.space, np.concatenate([each.series.x[each.inner] for each in fits])
    # Against the flow, the signal of an end gets only as far as diffusion carries it.
    distance = np.where(drift < 0, inner.min() - space.lower, space.upper - inner.max())
    peclet = np.abs(drift) * distance / model.typical_diffusivity
    is_noise = estimate.spurious > _MOSTLY_NOISE
    is_loose = (half_width > _LOOSE * np.abs(drift)) | is_noise
    driven_end = np.sign(series.sensors[0].values.std() - series.sensors[-1].values.std())
    is_loose |= (drift * driven_end < 0) & (
        half_width * distance > _FADED * model.typical_diffusivity
    )
    is_strong = (peclet > _STRONG) & is_loose
    typical = max(np.sqrt(np.mean(drift**2)), model.least_drift)
    is_weak = half_width > max(typical, _USELESS * model.speed)
    is_weak &= not any(each.faults for each in fits)  # or else that is why the band is wide
    is_wide = half_width > max(_FAR_WIDER * np.median(half_width), typical / 2)
    if is_strong.mean() > _STRETCH:
        yield catalogue.STRONG_FLUX(
            where=_where(series, estimate, is_strong),
            peclet=peclet[is_strong].max(),
            distance=distance[is_strong].max(),
        )
    elif is_noise or is_weak.mean() > 0.5:
        yield catalogue.WEAK_SIGNAL(half_width=np.median(half_width), typical=typical)
    elif (is_weak | is_wide).mean() > _STRETCH:
        where = _where(series, estimate, is_weak | is_wide)
        yield catalogue.WIDE_BAND(where=where, half_width=half_width.max(), typical=typical)


def _of_gaps(fits: Sequence[SeriesFit]) -> Iterator[Finding]:
    """Warn of times at which no inner sensor shows a drift that varies in time."""
    series, estimate = fits[0].series, fits[0].estimate
    knots = estimate.band.space.line.nodes
    times = np.unique(
        np.hstack([knots[[0, -1]], *(each.series.times[each.inner] for each in fits)])
    )
    longest = max(min(estimate.resolution, _STRETCH * np.ptp(knots)), _LONG_GAP * series.pause)
    before = np.clip(np.searchsorted(times, knots) - 1, 0, len(times) - 2)
    if (is_unseen := np.diff(times)[before] > longest).any():
        yield catalogue.GAP_IN_A_SERIES(where=_where(series, estimate, is_unseen))


def _where(series: Series, estimate: BayesEstimate, marked: Mask) -> str:
    space = estimate.band.space
    if marked.all():
        return "throughout"
    if space is series.space:
        return places.where(space, marked[np.argsort(space.line.order)])
    edges = np.flatnonzero(np.diff(np.r_[0, marked, 0])).reshape(-1, 2) - [0, 1]
    return causes.during(series, [Stretch(*span) for span in space.line.nodes[edges]])
