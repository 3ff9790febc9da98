"""Run every check on an estimate, and put the warnings in order."""

from collections.abc import Iterable, Sequence

from fem_drift.bayes.estimate import BayesEstimate
from fem_drift.data.frames import Frames
from fem_drift.data.observations import Comparison, Observations
from fem_drift.data.series import Series
from fem_drift.diagnostics import causes, determinacy, discretisation, measurements, series, tables
from fem_drift.diagnostics import film as films
from fem_drift.diagnostics import unknowns as named_unknowns
from fem_drift.diagnostics.catalogue import COARSE_MESH, OSCILLATING_DRIFT, Finding
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.method import Experiment
from fem_drift.monotone.reconstruction import MonotoneEstimate


def review(
    models: Sequence[DiscreteModel],
    data: Sequence[Observations | Series | Frames],
    estimate: MonotoneEstimate | BayesEstimate,
    comparisons: dict[int, Comparison],
) -> list[Finding]:
    """List every reason to doubt a drift.

    Args:
        models, data: Of each experiment. A profile holds only the samples that were fitted.
        estimate: What a method made of them.
        comparisons: Each profile beside its fit, by the number of its experiment.

    Returns:
        The causes of a series' misfit, then the doubts about the computation, then the others.
    """
    if isinstance(data[0], Frames) and isinstance(estimate, BayesEstimate):
        return films.review(models, estimate)

    def of_experiment(k: int, findings: Iterable[Finding]) -> list[Finding]:
        return [each.of_experiment(k + 1) if len(models) > 1 else each for each in findings]

    profiles = {k: each for k, each in enumerate(data) if isinstance(each, Observations)}
    observed, converged = list(profiles.values()), estimate.convergence.converged
    first, spacing = list[Finding](), None
    if isinstance(estimate, BayesEstimate):
        fits = causes.series_fits(estimate)
        first = [each for k, fit in fits.items() for each in of_experiment(k, causes.review(fit))]
        if fits and models[0].space.dimension == 1:
            trusted, findings = series.of_band(list(fits.values()))
        else:
            trusted, findings = determinacy.of_band(estimate, models[0])
        findings += named_unknowns.review(estimate.band.unknowns)
        findings += named_unknowns.of_sensors(estimate.mixture[0][0])
    else:
        trusted, findings = determinacy.of_monotone(estimate, [*map(Experiment, models, observed)])
        # A smoothed drift is as rough as the data make it, and not as the mesh does.
        if not any(fit.smoothing for fit in estimate.fits):
            spacing = max(each.spacing for each in observed)

    if len(observed) == len(data):
        has_band = isinstance(estimate, BayesEstimate)
        findings += measurements.oscillation(observed, estimate.drift, trusted) if converged else ()
        # A constant drift needs samples nowhere in particular.
        if isinstance(estimate, BayesEstimate) and estimate.band.prior_weight is None:
            findings += measurements.too_few_to_test(observed)
        else:
            findings += measurements.coverage(observed, estimate.resolution, has_band)
    logged, files = tables.of_problems(models), [each.origin.facts for each in data]
    # A robust fit has set the spikes of a series aside.
    kept = [each for k, each in enumerate(files) if k in profiles or not estimate.fits[k].outliers]
    findings += [
        *tables.faults(logged + files),
        *tables.gaps(logged),
        *tables.spikes(logged + kept),
    ]
    for k, own in profiles.items() if converged else ():
        checks = [
            *measurements.set_aside(own),
            *measurements.stated_noise(own),
            *measurements.boundary(estimate.fits[k].mismatch, own),
            *measurements.agreement(models[k], own, comparisons[k], estimate.fits[k].errors),
        ]
        findings += of_experiment(k, checks)

    of_computation = [*discretisation.of_solution(models, estimate.convergence)]
    mimics = {each.kind for each in first + findings if each.kind.mimics_coarse_mesh}
    if all(each.is_clean for each in observed):  # their swings may be true, and want resolving
        mimics.discard(OSCILLATING_DRIFT)
    if mimics:
        findings = [each for each in findings if each.kind.name != COARSE_MESH]
    elif converged and estimate.drift.function_space.mesh is models[0].space.mesh:
        of_computation += discretisation.of_mesh(models, estimate.drift, trusted, spacing)
    is_told = any(each.kind.name == COARSE_MESH for each in of_computation)
    if isinstance(estimate, BayesEstimate) and not is_told:  # measured, so nothing mimics it
        of_computation += discretisation.of_band(estimate, models[0])
    return first + of_computation + findings
