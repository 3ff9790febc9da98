"""Whether a series determines its drift, and whether the model explains it."""

from collections.abc import Iterator

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.series.inference import SeriesEstimate
from fem_drift.data.noise import QUARTILE
from fem_drift.data.series import Series
from fem_drift.data.times import describe_time
from fem_drift.diagnostics import catalogue, discretisation, tables, unknowns
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.discrete import places
from fem_drift.forward.assembly import DiscreteModel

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
_FEIGNED = 0.4
#: A stretch counts from this share of the record on, and is wide at this many times the usual band.
_STRETCH, _FAR_WIDER = 0.03, 4
#: A misfit counts from this many times the sensors' noise, and this share of the readings' range.
_MISFIT_OVER_NOISE, _MISFIT_OVER_RANGE = 3.0, 0.01
#: D counts as wrong beyond this many 95% half-widths, and by a share that a site's maps could tell.
_CONTRADICTED, _WRONG_BY = 1.5, 0.05
#: A reading is an outlier this many σ from the fit, which real residuals' heavy tails seldom reach.
_OUTLYING = 10.0
_MOST_NAMED = 3
#: The ground's surface swings at least this many times as much as the deepest sensor.
_LIVELIER = 2.0
#: Fewer missing readings in a row than this hide nothing that their neighbours would not show.
_LONG_GAP = 10


def review(model: DiscreteModel, series: Series, estimate: SeriesEstimate) -> list[Finding]:
    """Every reason to doubt a drift from a series."""
    band, logged = estimate.band, tables.of_problems([model])
    findings = [*discretisation.of_solution([model], estimate.convergence)]
    own = [] if estimate.fits[0].outliers else [series.origin.facts]  # or else they are set aside
    findings += tables.faults([*logged, series.origin.facts])
    findings += [*tables.gaps(logged), *tables.spikes([*logged, *own])]
    if not estimate.convergence.converged:
        return findings
    order = band.space.line.order
    drift, upper = (band.space.at_nodes(each)[0, order] for each in (band.drift, band.upper))
    findings += _of_band(model, series, estimate, drift, upper - drift)
    if band.space is not series.space:
        findings += _of_gaps(series, estimate)
    findings += unknowns.review(band.unknowns)
    if estimate.hit_limit:
        findings.append(catalogue.IMPLAUSIBLE_DRIFT())
    findings += [*_of_fit(model, series, estimate), *_of_sensors(model, series, estimate)]
    spacing = model.space.line.widths.max() / model.space.degree
    peclet = (
        np.max(np.abs(drift) * (upper - drift < np.abs(drift)))
        * spacing
        / model.nodal_diffusivity.min()
        / 2
    )
    if peclet > 1 and not any(each.kind.mimics_coarse_mesh for each in findings):
        findings.append(catalogue.HIGH_CELL_PECLET(peclet=peclet))
    # A poor fit is often the cause of the others.
    return sorted(findings, key=lambda each: each.kind is not catalogue.ROUGH_FIT)


def _of_band(
    model: DiscreteModel, series: Series, estimate: SeriesEstimate, drift: Floats, reach: Floats
) -> Iterator[Finding]:
    space, inner = model.space, series.x[estimate.inner]
    # Against the flow, word of an end gets only as far as diffusion carries it.
    distance = np.where(drift < 0, inner.min() - space.lower, space.upper - inner.max())
    peclet = np.abs(drift) * distance / model.typical_diffusivity
    is_feigned = estimate.feigned > _FEIGNED
    is_loose = (reach > _LOOSE * np.abs(drift)) | is_feigned
    liveliest = np.sign(series.sensors[0].values.std() - series.sensors[-1].values.std())
    is_loose |= (drift * liveliest < 0) & (reach * distance > _FADED * model.typical_diffusivity)
    is_strong = (peclet > _STRONG) & is_loose
    typical = max(np.sqrt(np.mean(drift**2)), model.least_drift)
    is_weak = reach > max(typical, _USELESS * model.speed)
    is_weak &= estimate.opinions.fault is None  # or else that is why the band is wide
    is_wide = reach > max(_FAR_WIDER * np.median(reach), typical / 2)
    if is_strong.mean() > _STRETCH:
        yield catalogue.STRONG_FLUX(
            where=_where(series, estimate, is_strong),
            peclet=peclet[is_strong].max(),
            distance=distance[is_strong].max(),
        )
    elif is_feigned or is_weak.mean() > 0.5:
        yield catalogue.WEAK_SIGNAL(reach=np.median(reach), typical=typical)
    elif (is_weak | is_wide).mean() > _STRETCH:
        where = _where(series, estimate, is_weak | is_wide)
        yield catalogue.WIDE_BAND(where=where, reach=reach.max(), typical=typical)


def _of_gaps(series: Series, estimate: SeriesEstimate) -> Iterator[Finding]:
    """For a drift in time."""
    knots = estimate.band.space.line.nodes
    times = np.r_[knots[0], series.times[estimate.inner], knots[-1]]
    longest = max(min(estimate.resolution, _STRETCH * np.ptp(knots)), _LONG_GAP * series.pause)
    before = np.clip(np.searchsorted(times, knots) - 1, 0, len(times) - 2)
    if (is_unseen := np.diff(times)[before] > longest).any():
        yield catalogue.GAP_IN_A_SERIES(where=_where(series, estimate, is_unseen))


def _where(series: Series, estimate: SeriesEstimate, marked: Mask) -> str:
    space = estimate.band.space
    if marked.all():
        return "throughout"
    if space is series.space:
        return places.where(space, marked[np.argsort(space.line.order)])
    edges = np.flatnonzero(np.diff(np.r_[0, marked, 0])).reshape(-1, 2) - [0, 1]
    longest = np.sort(np.argsort(-np.diff(edges)[:, 0], kind="stable")[:_MOST_NAMED])
    spans = [[_moment(series, t) for t in span] for span in space.line.nodes[edges[longest]]]
    words = " and ".join(f"from {start} to {stop}" for start, stop in spans)
    return words + f" and {len(edges) - _MOST_NAMED} more times" * (len(edges) > _MOST_NAMED)


def _moment(series: Series, time: float) -> str:
    if series.calendar is None:
        return f"t = {time:.4g}"
    return describe_time(series.calendar.dates(np.array([time]))[0].astype("datetime64[m]"))


def _of_sensors(
    model: DiscreteModel, series: Series, estimate: SeriesEstimate
) -> Iterator[Finding]:
    first, last = (np.std(series.sensors[end].values) for end in (0, -1))
    if model.problem.is_heat and last > _LIVELIER * first and estimate.feigned < _FEIGNED:
        yield catalogue.SENSORS_REVERSED(first=first, last=last)
    fault, mean = estimate.opinions.fault, estimate.band.mean
    if fault and mean and abs(fault.shift) * model.speed > _WRONG_BY * abs(mean.value):
        pairs = zip(fault.sizes, fault.positions)
        yield (catalogue.SENSOR_DELAYS if fault.is_delay else catalogue.SENSOR_OFFSETS)(
            sizes=", ".join(f"{size:+.2g} at x = {x:g}" for size, x in pairs),
            drift=mean.value + fault.shift * model.speed,
            reach=fault.reach * model.speed,
        )


def _of_fit(model: DiscreteModel, series: Series, estimate: SeriesEstimate) -> Iterator[Finding]:
    residual = (series.y - estimate.predicted)[estimate.inner]
    misfit = float(np.sqrt(np.mean(residual**2)))
    # Noise that passes for signal favours a D that damps it.
    if estimate.opinions.diffusivity is not None and estimate.feigned < _WRONG_BY:
        change, reach = estimate.opinions.diffusivity
        if abs(change) > max(_CONTRADICTED * reach, _WRONG_BY):
            name = "conductivity" if model.problem.is_heat else "diffusivity"
            yield catalogue.WRONG_CONDUCTIVITY(name=name, factor=np.exp(change))

    noise = float(np.median([sensor.noise for sensor in series.sensors]))
    least = _MISFIT_OVER_RANGE * estimate.inliers.spread
    noise = max(noise if series.sigma is None else np.mean(series.sigma), series.least_sigma)
    if misfit > max(_MISFIT_OVER_NOISE * noise, least):
        yield catalogue.ROUGH_FIT(misfit=misfit, noise=noise)
    sigma = max(np.median(np.abs(residual)) / QUARTILE, noise)
    outliers = np.abs(residual) > max(_OUTLYING * sigma, least)
    if outliers.any():
        worst = np.abs(residual).argmax()
        x, time = series.x[estimate.inner][worst], series.times[estimate.inner][worst]
        position = f"x = {x:g}, {_moment(series, time)}"
        yield catalogue.OUTLIERS(count=outliers.sum(), position=position, size=residual[worst])
