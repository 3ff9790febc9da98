"""From a method's estimate to the ``Result``, with its warnings and the facts for its report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_drift.bayes.estimate import BayesEstimate, Interval
from fem_drift.bayes.inference import ProfileEstimate
from fem_drift.bayes.series.inference import SeriesEstimate
from fem_drift.data.calendar import Calendar
from fem_drift.data.logged import Logged
from fem_drift.data.observations import Comparison
from fem_drift.data.samples import Origin
from fem_drift.data.series import Series
from fem_drift.diagnostics import assumptions, tables
from fem_drift.diagnostics import series as series_diagnostics
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.diagnostics.review import review
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.method import Estimate, Experiment, ExperimentFit, Settings
from fem_drift.monotone.reconstruction import MonotoneEstimate
from fem_drift.results.result import Details, Record, Result


def of_profiles(
    experiments: Sequence[Experiment],
    settings: Settings,
    estimate: BayesEstimate | MonotoneEstimate,
    is_single: bool,
    calendar: Calendar | None = None,
) -> Result:
    """The result of either method from final profiles, or from series in 2-D and 3-D."""
    if isinstance(estimate, ProfileEstimate):  # judge the fit by the samples that it rests on
        experiments = [
            Experiment(each.model, data) for each, data in zip(experiments, estimate.inliers)
        ]
    comparisons = [
        each.data.compare(fit.profile if fit.history is None else fit.history)
        for each, fit in zip(experiments, estimate.fits)
    ]
    records = [_record(*each, calendar) for each in zip(experiments, estimate.fits, comparisons)]
    findings = review(experiments, estimate, comparisons)
    models = [each.model for each in experiments]
    return _result(models, settings, estimate, records, findings, is_single, calendar)


def of_series(
    model: DiscreteModel,
    series: Series,
    settings: Settings,
    estimate: SeriesEstimate,
    is_single: bool,
) -> Result:
    """The result from readings at many times."""
    residual, count = (series.y - estimate.predicted)[estimate.inner], len(estimate.inliers.y)
    facts = _facts(model, series.origin, estimate.fits[0]) | {
        "samples": count,
        "dropped": series.origin.dropped,
        "independent": count,
        "correlation_length": estimate.errors.length,
        "weighted": isinstance(series.sigma, np.ndarray),
        "misfit_rms": _rms(residual),
        "sensors": [sensor.position for sensor in series.sensors],
        **_span(series.times, series.calendar),
    }
    table = np.column_stack(
        [series.times, series.x, series.y, estimate.predicted, np.ones_like(series.y)]
    )
    record = Record(table, False, series.origin, facts, has_times=True)
    findings = series_diagnostics.review(model, series, estimate)
    return _result([model], settings, estimate, [record], findings, is_single, series.calendar)


def _span(times: np.ndarray, calendar: Calendar | None) -> dict[str, Any]:
    start = calendar and str(calendar.dates(np.zeros(1))[0])
    return {"span": times[[0, -1]].tolist(), "start": start}


def _record(
    experiment: Experiment, fit: ExperimentFit, comparison: Comparison, calendar: Calendar | None
) -> Record:
    model, data = experiment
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
    if isinstance(data, Logged):
        facts |= {"sensors": data.sensors.tolist(), **_span(np.asarray(data.times), calendar)}
    table = data.table(fit.profile, comparison.predicted)
    return Record(table, is_spread, data.origin, facts, has_times=data.times is not None)


def _facts(model: DiscreteModel, origin: Origin, fit: ExperimentFit) -> dict[str, Any]:
    return {
        "data": str(origin.path) if origin.path else None,
        "columns": list(origin.labels),
        **{key: fact for key, fact in origin.facts.items() if key != "file"},
        "outliers": list(fit.outliers),
        "smoothing": fit.smoothing,
        "noise": fit.noise,
        "fitted_values": model.fitted_values(fit.profile).tolist(),
    }


def _result(
    models: Sequence[DiscreteModel],
    settings: Settings,
    estimate: Estimate,
    records: Sequence[Record],
    findings: Sequence[Finding],
    is_single: bool,
    calendar: Calendar | None = None,
) -> Result:
    space, fits, convergence = models[0].space, estimate.fits, estimate.convergence
    band = estimate.band if isinstance(estimate, BayesEstimate) else None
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
        outline=band.outline if band else None,
    )
    profiles = tuple(space.layout.function(fit.profile, "profile") for fit in fits)
    noises = [fit.noise for fit in fits if fit.noise is not None]
    independence, held = None, dict.fromkeys(assumptions.NAMES, False)
    if isinstance(estimate, MonotoneEstimate):
        independence = space.layout.function(estimate.derivatives.independence, "independence")
    if not isinstance(estimate, SeriesEstimate):
        held = assumptions.check(models, space.at_nodes(estimate.drift))
    return Result(
        drift=estimate.drift,
        fit=profiles[0] if is_single else profiles,
        lower=band.lower if band else None,
        upper=band.upper if band else None,
        mean_drift=band.mean._asdict() if band and band.mean else None,
        unknowns={
            name: Interval(each.value, each.lower, each.upper)._asdict()
            for name, each in (band.unknowns if band else {}).items()
        },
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
        "cells": space.mesh.topology.index_map(space.dimension).size_global,
        "degree": space.degree,
        "steps": None if is_steady else stepping.steps,
        "scheme": None if is_steady else stepping.scheme.name,
        "ranks": space.comm.size,
    }


def _rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
