"""Name what keeps the model from explaining a series, the most telling cause first."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.estimate import BayesEstimate
from fem_drift.bayes.faults.series import Fault
from fem_drift.bayes.observe.series import SeriesObservation
from fem_drift.data.noise import QUARTILE
from fem_drift.data.series import Sensor, Series
from fem_drift.data.stretches import Stretch, worst_stretch
from fem_drift.data.times import describe_time
from fem_drift.diagnostics import catalogue, scour
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.discrete import places
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.problem.units import SECONDS

#: A misfit counts from this many times the sensors' noise, and this share of the readings' range.
_MISFIT_OVER_NOISE, _MISFIT_OVER_RANGE = 3.0, 0.01
#: A reading is an outlier this many σ from the fit, which real residuals' heavy tails seldom reach.
_OUTLYING = 10.0
#: Faults that explain this share of a large misfit leave no need for a warning of its own. Those
#: that explain less than the second share follow that warning.
_EXPLAINED, _TELLING = 0.75, 0.25
#: Beside a fault, outliers are named if they hold this share of the misfit.
_OUTLIERS_SHARE = 0.1
#: Beyond this share of noise in the signal, the readings favour any fault that damps the noise.
_NOISY_SIGNAL = 0.05
#: The surface swings at least this many times as much as the deepest sensor, in any flow.
_DAMPING = 1.05
#: Positions count from the surface if the nearest is within this many of their spans from zero.
_NEAR_THE_SURFACE = 3.0
#: With fewer readings in a period than this, a spline through them loses the wave.
_FEWEST_IN_A_PERIOD = 5
#: The daily wave has died out after this many damping depths.
_DAMPING_DEPTHS = 4.0
#: This many outliers of a sensor, each within so many readings of the last, make a stretch.
_RUN, _RUN_SPACING = 10, 4
#: A sensor is stuck or exposed if its swing changes by this factor against the others'.
_CHANGED_SWING = 1.5
_MOST_NAMED = 3

_SENSOR_FAULTS = {
    "offset": (catalogue.SENSOR_OFFSET, "an offset"),
    "shift": (catalogue.SENSOR_POSITION, "a wrong depth"),
    "delay": (catalogue.SENSOR_CLOCK, "a wrong clock"),
    "episode": (catalogue.SENSOR_EPISODE, "an episode"),
}


class SeriesFit(NamedTuple):
    """One series beside its fit.

    Attributes:
        series: All readings, with those that a robust fit set aside.
        inner: Those that were fitted.
        predicted: The fit at each reading.
        outliers: The report's entries for those set aside.
        faults: Those that would improve the fit.
    """

    model: DiscreteModel
    series: Series
    inner: Mask
    predicted: Floats
    outliers: Sequence[dict[str, Any]]
    faults: Sequence[Fault]
    estimate: BayesEstimate


def series_fits(estimate: BayesEstimate) -> dict[int, SeriesFit]:
    """Pick out the experiments that are series, by their number."""
    return {
        k: SeriesFit(
            each.model,
            each.whole,
            each.is_fitted,
            fit.predicted,
            fit.outliers,
            estimate.diagnoses[k].faults,
            estimate,
        )
        for k, (each, fit) in enumerate(zip(estimate.observations, estimate.fits))
        if isinstance(each, SeriesObservation) and fit.predicted is not None
    }


def review(fit: SeriesFit) -> list[Finding]:
    """Warn of the causes of a misfit, in the order of how much of it they explain.

    Returns:
        First what spoils the whole fit, then the faults, and the misfit if they leave much of it.
    """
    model, series, faults, is_line = (
        fit.model,
        fit.series,
        fit.faults,
        fit.model.space.dimension == 1,
    )
    residual = (series.y - fit.predicted)[fit.inner]
    misfit = float(np.sqrt(np.mean(residual**2)))
    noise = float(np.median([sensor.noise for sensor in series.sensors]))
    noise = max(noise if series.sigma is None else np.mean(series.sigma), series.least_sigma)
    least = _MISFIT_OVER_RANGE * np.ptp(fit.predicted)
    is_large = misfit > max(_MISFIT_OVER_NOISE * noise, least)
    if fit.estimate.spurious > _NOISY_SIGNAL and not is_large:
        faults = tuple(each for each in faults if each.kind != "diffusivity")

    findings = [*_reversed(model, series), *_stretches_set_aside(fit)] if is_line else []
    if is_line and model.problem.is_heat and (unit := _seconds(model)):
        findings = [*scour.bed_moved(series, SECONDS["day"] / unit), *findings]
    if is_line and (faults or misfit > least):
        # Any fault would only be a symptom of these.
        overriding = [*_sparse_readings(model, series)] or [*_unresolved_sensors(model, series)]
        if overriding:
            return findings + overriding
    # Each fault's share is of what those before it leave, so they keep their order.
    ranks = np.minimum.accumulate([each.share for each in faults])
    ranked = list(zip(ranks, (_of_fault(fit, each) for each in faults)))
    unexplained = 1 - sum(each.share for each in faults)
    if fit.estimate.convergence.converged:
        if not any(each.kind == "episode" for each in faults):
            for share, finding in _outliers(fit, residual, noise, least):
                # A fault leaves outliers of its own, which hold little of the misfit.
                if share > _OUTLIERS_SHARE or not faults:
                    rank = share if finding.facts["count"] < _RUN else min(share, _TELLING / 2)
                    ranked.append((rank, finding))
                    unexplained -= rank
        if is_large and unexplained > 1 - _EXPLAINED:
            where = _where_misfit(fit, residual)
            finding = catalogue.SERIES_MISFIT(misfit=misfit, noise=noise, where=where)
            ranked.append((_TELLING, finding))
    return findings + [finding for _, finding in sorted(ranked, key=lambda each: -each[0])]


def during(series: Series, stretches: Sequence[Stretch]) -> str:
    """Put the longest few stretches into words, with dates if the series has them."""
    longest = sorted(sorted(stretches, key=lambda each: each.start - each.stop)[:_MOST_NAMED])
    spans = [f"from {_moment(series, start)} to {_moment(series, stop)}" for start, stop in longest]
    more = len(stretches) - _MOST_NAMED
    return " and ".join(spans) + f" and {more} more times" * (more > 0)


def _place(series: Series, point: Floats) -> str:
    return f"x = {point[0]:g}" if len(point) == 1 else f"({places.point(series.space, point)})"


def _moment(series: Series, time: float) -> str:
    if series.calendar is None:
        return f"t = {time:.4g}"
    return describe_time(series.calendar.dates(np.array([time]))[0].astype("datetime64[m]"))


def _seconds(model: DiscreteModel) -> float | None:
    """Give the problem's unit of time in seconds, if it has one."""
    return model.problem.units.seconds if model.problem.units else None


def _duration(model: DiscreteModel, time: float, sign: str = "") -> str:
    if (unit := _seconds(model)) is None:
        return f"{time:{sign}.2g}"
    minutes = time * unit / 60
    return f"{minutes:{sign}.2g} min" if abs(minutes) < 90 else f"{minutes / 60:{sign}.3g} h"


def _reversed(model: DiscreteModel, series: Series) -> Iterator[Finding]:
    """Warn if the heat comes from the end that the positions put deepest.

    A probe fits as well upside down, so only the positions can say where the surface is: at zero,
    with depths above it and elevations below. Those from a far datum say nothing.
    """
    sensors = sorted(series.sensors, key=lambda each: abs(each.position))
    shallow, deep = sensors[0], sensors[-1]
    if not model.problem.is_heat or len(sensors) < 3 or min(len(s.times) for s in sensors) < _RUN:
        return
    span = abs(deep.position - shallow.position)
    small, beside, large = (each.values.std() for each in (shallow, sensors[-2], deep))
    is_driven = large > max(_DAMPING * small, _MISFIT_OVER_NOISE * deep.noise) and beside > small
    is_from_surface = abs(shallow.position) <= _NEAR_THE_SURFACE * span
    if is_from_surface and is_driven and _leads(deep, sensors[-2]):
        yield catalogue.SENSORS_REVERSED(
            deep=deep.position,
            shallow=shallow.position,
            large=large,
            small=small,
            axis="depth" if deep.position > 0 else "elevation",
        )


def _leads(sensor: Sensor, other: Sensor) -> bool:
    """Tell whether the other sensor warms while this one is the warmer, and so follows it."""
    difference = np.interp(other.times, sensor.times, sensor.values) - other.values
    difference = (difference[1:] + difference[:-1]) / 2
    return bool((difference - difference.mean()) @ np.diff(other.values) > 0)


def _sparse_readings(model: DiscreteModel, series: Series) -> Iterator[Finding]:
    """Warn if a logged end is read too seldom for its own swings, or for the daily wave."""
    if not model.logged.any() or len(series.sensors) < 3:
        return
    end, beside = max(series.sensors[:2], series.sensors[:-3:-1], key=lambda s: s[0].values.std())
    if len(end.times) < _RUN:
        return
    facts = {"pause": _duration(model, end.pause), "position": end.position}
    if model.problem.is_heat and (unit := _seconds(model)):
        day = SECONDS["day"] / unit
        damping_depth = np.sqrt(model.typical_diffusivity * day / np.pi)
        depth = max(abs(beside.position - end.position), min(abs(end.position), model.space.length))
        if end.pause > day / _FEWEST_IN_A_PERIOD and depth < _DAMPING_DEPTHS * damping_depth:
            yield catalogue.SPARSE_READINGS(wave="the daily wave", **facts)
            return
    # Unlike noise, swings that are too fast for the readings also show in the next sensor.
    bends = np.diff([end.values, np.interp(end.times, beside.times, beside.values)], 2)
    gain = 2 - 2 * np.cos(2 * np.pi / _FEWEST_IN_A_PERIOD)
    is_fast = np.median(np.abs(bends[0])) > gain * np.median(np.abs(end.values - end.values.mean()))
    if is_fast and bends[0] @ bends[1] > np.prod(np.linalg.norm(bends, axis=1)) / 2:
        yield catalogue.SPARSE_READINGS(wave="the swings", **facts)


def _unresolved_sensors(model: DiscreteModel, series: Series) -> Iterator[Finding]:
    """Warn if the sensors crowd into a few cells, as when the domain reaches far beyond them."""
    line, positions = model.space.line, np.array([each.position for each in series.sensors])
    if len(positions) < 2:
        return
    width, distance = line.widths[line.locate(positions)[0]].max(), np.median(np.diff(positions))
    if width > max(distance / 2, np.ptp(positions) / _RUN):
        yield catalogue.UNRESOLVED_SENSORS(width=width, distance=distance)


def _stretches_set_aside(fit: SeriesFit) -> Iterator[Finding]:
    """Warn of outliers in runs, which are an event that the fit has left out."""
    series, outliers = fit.series, np.array([(each["t"], each["x"]) for each in fit.outliers])
    in_runs = []
    for sensor in series.sensors if len(outliers) else ():
        own = outliers[outliers[:, 1] == sensor.position]
        in_runs += [run for run in _runs(own, _RUN_SPACING * sensor.pause) if len(run) >= _RUN]
    if not in_runs:
        return
    rows = np.array(sorted(map(tuple, np.vstack(in_runs))))
    stretches = [Stretch(run[0, 0], run[-1, 0]) for run in _runs(rows, _RUN * series.pause)]
    positions = np.unique(rows[:, 1])
    mend = "Check whether a sensor lay in air, or was scoured free or frozen."
    if fit.estimate.mixture[0][0].parameters.shape.times is None:
        mend = f"A flood looks like that: use --varies t. {mend}"
    yield catalogue.STRETCH_SET_ASIDE(
        count=len(rows),
        when=during(series, stretches),
        positions=", ".join(f"{x:g}" for x in positions),
        mend=mend,
    )


def _runs(rows: Floats, longest_pause: float) -> list[Floats]:
    """Split rows, whose first entries are times in order, at every longer pause."""
    return np.split(rows, np.flatnonzero(np.diff(rows[:, 0]) > longest_pause) + 1)


def _of_fault(fit: SeriesFit, fault: Fault) -> Finding:
    model, series, evidence = fit.model, fit.series, _evidence(fit, fault)
    when = during(series, [fault.stretch]) if fault.stretch else ""
    if fault.kind == "diffusivity":
        factor = np.exp(fault.sizes[0])
        return catalogue.WRONG_CONDUCTIVITY(
            name=_name_of_d(model), factor=factor, evidence=evidence
        )
    if fault.kind == "varying drift":
        least, largest = model.speed * np.array(fault.sizes)
        when = when and f", above all {when}"
        return catalogue.VARYING_FLUX(least=least, largest=largest, when=when, evidence=evidence)
    if fault.kind == "episode" and len(fault.positions) > 1:
        return catalogue.PROBE_EPISODE(when=when, evidence=evidence)
    if fault.kind == "episode":
        behaviour = _behaviour(series, fault)
        return catalogue.SENSOR_EPISODE(
            position=fault.positions[0], when=when, behaviour=behaviour, evidence=evidence
        )
    sizes = [
        f"{_duration(model, size, '+') if fault.kind == 'delay' else f'{size:+.2g}'} at x = {x:g}"
        for size, x in zip(fault.sizes, fault.positions)
    ]
    against = ", against the outer sensors" * (len(sizes) > 1)
    return _SENSOR_FAULTS[fault.kind][0](sizes=", ".join(sizes) + against, evidence=evidence)


def _name_of_d(model: DiscreteModel) -> str:
    return "conductivity" if model.problem.is_heat else "diffusivity"


def _evidence(fit: SeriesFit, fault: Fault) -> str:
    """Say how much a fault explains, what it does to the drift, and what else would do as well."""
    model, estimate = fit.model, fit.estimate
    words = f"That explains {fault.share:.0%} of the misfit."
    if fault.widens_band and estimate.band.mean and estimate.convergence.converged:
        band, strength = estimate.band, estimate.mixture[0][0].parameters.shape.strength
        name, unit = "factor" if band.factor else "mean drift", model.speed / (strength or 1)
        value = (band.factor or estimate.band.mean).value + fault.shift * unit
        which = "it" if fault is fit.faults[0] else "it and the faults above"
        words += (
            f" Without {which} the {name} is {value:.3g} ± "
            f"{fault.half_width * unit:.2g}, and the band was widened to hold that."
        )
    rivals = [_named(model, each) for each in fault.rivals[:_MOST_NAMED]]
    return words + f" The data cannot tell it from {', or '.join(rivals)}." * bool(rivals)


def _named(model: DiscreteModel, fault: Fault) -> str:
    if fault.kind == "diffusivity":
        return f"a wrong {_name_of_d(model)}"
    if fault.kind == "varying drift":
        return "a flux that varies in time"
    positions = ", ".join(f"{x:g}" for x in fault.positions)
    return f"{_SENSOR_FAULTS[fault.kind][1]} of the sensor at x = {positions}"


def _behaviour(series: Series, fault: Fault) -> str:
    """Say whether the sensor swings more or less in its episode than the others would suggest."""
    assert fault.stretch is not None
    ratios: dict[float, float] = {}
    for sensor in series.sensors:
        is_during = fault.stretch.holds(sensor.times)
        inside, outside = sensor.values[is_during], sensor.values[~is_during]
        if min(len(inside), len(outside)) > 1:
            ratios[sensor.position] = inside.std() / max(outside.std(), series.least_sigma)
    own, usual = ratios.pop(fault.positions[0], 1.0), np.median([*ratios.values()] or [1.0])
    if own > _CHANGED_SWING * usual:
        return "It swings more then, as in air or after scour."
    if _CHANGED_SWING * own < usual:
        return "It swings less then, as if frozen, buried or stuck."
    return "It may have lain in air, or scour or a deposit may have changed its depth."


def _where_misfit(fit: SeriesFit, residual: Floats) -> str:
    """Say which sensor and which stretch of time hold most of the squared misfit."""
    series = fit.series
    times, shares = series.times[fit.inner], residual**2 / (residual @ residual)
    by_sensor = np.bincount(series.sensor_of[fit.inner], shares)
    position = _place(series, series.positions[by_sensor.argmax()])
    words = f"The sensor at {position} holds {by_sensor.max():.0%} of it"
    if (stretch := worst_stretch(times, residual)) is None:
        return f"{words}, and it is spread over the whole record."
    return (
        f"{words}, and {shares[stretch.holds(times)].sum():.0%} lies {during(series, [stretch])}."
    )


def _outliers(
    fit: SeriesFit, residual: Floats, noise: float, least: float
) -> Iterator[tuple[float, Finding]]:
    """Warn of readings far from the fit, with their share of the squared misfit."""
    sigma = max(np.median(np.abs(residual)) / QUARTILE, noise)
    is_far = np.abs(residual) > max(_OUTLYING * sigma, least)
    if is_far.any():
        worst = np.abs(residual).argmax()
        x, time = fit.series.points[fit.inner][worst], fit.series.times[fit.inner][worst]
        position = f"{_place(fit.series, x)}, {_moment(fit.series, time)}"
        finding = catalogue.OUTLIERS(count=is_far.sum(), position=position, size=residual[worst])
        yield float(residual[is_far] @ residual[is_far] / (residual @ residual)), finding
