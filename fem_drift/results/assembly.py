"""From a method's estimate to the ``Result``, with its warnings and the facts for its report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_drift.bayes.estimate import BayesEstimate
from fem_drift.bayes.inference.film import LeftOut
from fem_drift.bayes.inference.summary import Interval
from fem_drift.bayes.observe.film import FilmObservation
from fem_drift.bayes.observe.profile import ProfileObservation
from fem_drift.bayes.observe.series import SeriesObservation
from fem_drift.bayes.parameters.potential import potential_of
from fem_drift.bayes.settings import BayesSettings
from fem_drift.data.calendar import Calendar
from fem_drift.data.frames import Frames
from fem_drift.data.observations import Comparison, Observations
from fem_drift.data.samples import Origin
from fem_drift.data.series import Series
from fem_drift.diagnostics import assumptions, tables
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.diagnostics.review import review
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.method import Estimate, ExperimentFit, Settings
from fem_drift.monotone.reconstruction import MonotoneEstimate
from fem_drift.results import flaws
from fem_drift.results.result import Details, Record, Result


def result_of(
    models: Sequence[DiscreteModel],
    data: Sequence[Observations | Series | Frames],
    settings: Settings,
    estimate: BayesEstimate | MonotoneEstimate,
    is_single: bool,
) -> Result:
    """Review an estimate of either method, and put its result together.

    Args:
        models, data: Of each experiment.
        settings, estimate: What the method took and returned.
        is_single: Whether the user passed one problem, and not a sequence.
    """
    data, records, comparisons = list(data), [], {}
    observations = estimate.observations if isinstance(estimate, BayesEstimate) else data
    has_series = any(isinstance(each, Series) for each in data)
    for k, (model, observed, fit) in enumerate(zip(models, observations, estimate.fits)):
        if isinstance(observed, SeriesObservation):
            records.append(_series_record(observed, fit))
            continue
        if isinstance(observed, FilmObservation) and isinstance(estimate, BayesEstimate):
            records.append(_film_record(model, observed, fit, estimate.left_out.get(k)))
            continue
        # The fit is judged by the samples that it rests on.
        own = observed.data if isinstance(observed, ProfileObservation) else observed
        assert isinstance(own, Observations)
        data[k], comparisons[k] = own, own.compare(fit.profile)
        records.append(_profile_record(model, own, fit, comparisons[k], has_series))
    findings = review(models, data, estimate, comparisons)
    calendars = {each.calendar for each in data if isinstance(each, Series)}
    calendar = calendars.pop() if len(calendars) == 1 else None
    return _result(models, settings, estimate, records, findings, is_single, calendar)


def _series_record(observation: SeriesObservation, fit: ExperimentFit) -> Record:
    series, aside, calendar = observation.whole, observation.set_aside, observation.whole.calendar
    assert fit.errors is not None and fit.predicted is not None
    count = len(series.y) - (0 if aside is None else int(aside.sum()))
    positions = series.positions if series.space.dimension > 1 else series.positions[:, 0]
    facts = _facts(observation.model, series.origin, fit) | {
        "samples": count,
        "dropped": series.origin.dropped,
        "independent": count,
        "correlation_length": fit.errors.length * fit.errors.count,
        "weighted": isinstance(series.sigma, np.ndarray),
        "misfit_rms": _rms((series.y - fit.predicted)[observation.is_fitted]),
        "sensors": positions.tolist(),
        "span": series.times[[0, -1]].tolist(),
        "start": calendar and str(calendar.dates(np.zeros(1))[0]),
    }
    columns = series.times, series.points, series.y, fit.predicted, np.ones_like(series.y)
    return Record(np.column_stack(columns), False, series.origin, facts, has_times=True)


def _film_record(
    model: DiscreteModel, observation: FilmObservation, fit: ExperimentFit, left_out: LeftOut | None
) -> Record:
    """Describe a film. Its table holds the last frame."""
    frames, is_seen = observation.frames, observation.is_seen
    assert fit.predicted is not None
    facts = _facts(model, frames.origin, fit) | {
        "samples": int(is_seen.sum()),
        "dropped": int(np.isnan(frames.values).sum()),
        "independent": int(is_seen.sum()),
        "correlation_length": 0.0,
        "weighted": False,
        "misfit_rms": _rms((frames.values - fit.predicted)[is_seen]),
        "pixels": list(frames.pixels.shape),
        "frames": frames.times.tolist(),
        "span": frames.times[[0, -1]].tolist(),
        "left_out": left_out and left_out._asdict(),
    }
    points, ones = frames.pixels.positions(np.argwhere(frames.inside)), np.ones(is_seen.shape[1])
    columns = frames.times[-1] * ones, points, frames.values[-1], fit.predicted[-1], ones
    table = np.column_stack(columns)[is_seen[-1]]
    return Record(table, False, frames.origin, facts, has_times=True, frames=frames)


def _profile_record(
    model: DiscreteModel,
    data: Observations,
    fit: ExperimentFit,
    comparison: Comparison,
    timed: bool,
) -> Record:
    """Describe a profile. Beside a series it is ``timed``, so that all tables have like columns."""
    independent = data.count if data.used is data.kept else len(data.used.y)
    facts = _facts(model, data.origin, fit) | {
        "samples": data.count,
        "dropped": data.dropped,
        "independent": independent,
        "correlation_length": fit.errors.length * independent if fit.errors else 0.0,
        "weighted": data.kept.sigma is not None,
        "misfit_rms": comparison.misfit,
    }
    is_spread = model.space.layout.comm.size > 1 and not data.is_complete and data.exact is None
    table = data.table(fit.profile, comparison.predicted)
    table = np.insert(table, 0, model.end, axis=1) if timed else table
    return Record(table, is_spread, data.origin, facts, has_times=timed)


def _facts(model: DiscreteModel, origin: Origin, fit: ExperimentFit) -> dict[str, Any]:
    is_closed = model.problem.fits_total
    return {
        "data": str(origin.path) if origin.path else None,
        "columns": list(origin.labels),
        **{key: fact for key, fact in origin.facts.items() if key != "file"},
        "outliers": list(fit.outliers),
        "smoothing": fit.smoothing,
        "noise": fit.noise,
        "fitted_values": [] if is_closed else model.fitted_values(fit.profile).tolist(),
        **({"total": model.total(fit.profile)} if is_closed else {}),
    }


def _result(
    models: Sequence[DiscreteModel],
    settings: Settings,
    estimate: Estimate,
    records: Sequence[Record],
    findings: Sequence[Finding],
    is_single: bool,
    calendar: Calendar | None,
) -> Result:
    space, fits, convergence = models[0].space, estimate.fits, estimate.convergence
    band = estimate.band if isinstance(estimate, BayesEstimate) else None
    along = settings.along if isinstance(settings, BayesSettings) else None
    inputs = [path for model in models for path in model.problem.files]
    for record in records:
        inputs += filter(None, [record.origin.path, *record.origin.paths])
    details = Details(
        space=space,
        drift_space=band.space if band else space,
        records=tuple(records),
        settings=settings.reported() | _discretisation(models, estimate),
        inputs=tuple(inputs),
        tables=tuple(tables.of_problems(models)),
        findings=tuple(findings),
        units=models[0].problem.units,
        is_heat=models[0].problem.is_heat,
        calendar=calendar,
        mixture=estimate.mixture if isinstance(estimate, BayesEstimate) else (),
        flaw_effects=flaws.effects(estimate, models[0])
        if isinstance(estimate, BayesEstimate)
        else {},
        outline=band.outline if band else None,
        along=along,
        factor_outline=band.factor_outline if band else None,
    )
    profiles = tuple(space.layout.function(fit.profile, "profile") for fit in fits)
    noises = [fit.noise for fit in fits if fit.noise is not None]
    independence, held = None, dict.fromkeys(assumptions.NAMES, False)
    if isinstance(estimate, MonotoneEstimate):
        independence = space.layout.function(estimate.derivatives.independence, "independence")
    if not any(record.has_times for record in records):
        held = assumptions.check(models, space.at_nodes(estimate.drift))
    return Result(
        drift=estimate.drift,
        fit=profiles[0] if is_single else profiles,
        potential=potential_of(space, estimate.drift) if settings.potential else None,
        lower=band.lower if band else None,
        upper=band.upper if band else None,
        mean_drift=band.mean._asdict() if band and band.mean else None,
        factor=band.factor._asdict() if band and band.factor else None,
        factor_unit=details.factor_unit,
        unknowns={
            name: Interval(each.value, each.lower, each.upper)._asdict()
            for name, each in (band.unknowns if band else {}).items()
        },
        fields=flaws.unknown_fields(details.mixture[0][0]) if band else {},
        sensor_errors=flaws.sensor_errors(details.mixture[0][0]) if band else (),
        jumps=tuple(jump._asdict() for jump in band.jumps) if band else (),
        converged=convergence.converged,
        stop_reason=convergence.stop_reason,
        forward_solves=convergence.forward_solves,
        misfit_rms=_rms([record.facts["misfit_rms"] for record in records]),
        smoothing=max((fit.smoothing for fit in fits if fit.smoothing is not None), default=None),
        prior_weight=band.prior_weight if band else None,
        noise=_rms(noises) if noises else None,
        resolution=estimate.resolution,
        history=tuple(convergence.history),
        accelerated_from=convergence.accelerated_from,
        independence=independence,
        warnings=tuple(map(str, findings)),
        assumptions=held,
        _details=details,
    )


def _discretisation(models: Sequence[DiscreteModel], estimate: Estimate) -> dict[str, Any]:
    space, stepping = models[0].space, estimate.convergence.stepping
    is_steady = all(model.steady for model in models)
    return {
        "diffusivity": models[0].typical_diffusivity,
        "coordinates": space.coordinates,
        "cells": space.mesh.topology.index_map(space.dimension).size_global,
        "degree": space.degree,
        "steps": None if is_steady else stepping.steps,
        "scheme": None if is_steady else stepping.scheme.name,
        "ranks": space.comm.size,
    }


def _rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
