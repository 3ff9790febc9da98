"""Run every check on an estimate, and put the warnings in order."""

from collections.abc import Sequence

from fem_drift.bayes.estimate import BayesEstimate
from fem_drift.data.observations import Comparison
from fem_drift.diagnostics import determinacy, discretisation, measurements, tables, unknowns
from fem_drift.diagnostics.catalogue import COARSE_MESH, OSCILLATING_DRIFT, Finding
from fem_drift.method import Experiment
from fem_drift.monotone.reconstruction import MonotoneEstimate


def review(
    experiments: Sequence[Experiment],
    estimate: MonotoneEstimate | BayesEstimate,
    comparisons: Sequence[Comparison],
) -> list[Finding]:
    """Every reason to doubt a drift: those of the computation first, then those of the data."""
    models, observed = [each.model for each in experiments], [each.data for each in experiments]
    converged, spacing = estimate.convergence.converged, None
    if isinstance(estimate, BayesEstimate):
        trusted, findings = determinacy.of_band(estimate, experiments)
        findings += unknowns.review(estimate.band.unknowns)
    else:
        trusted, findings = determinacy.of_monotone(estimate, experiments)
        # A smoothed drift is as rough as the data make it, and not as the mesh does.
        if not any(fit.smoothing for fit in estimate.fits):
            spacing = max(data.spacing for data in observed)

    if converged:
        findings += measurements.oscillation(observed, estimate.drift, trusted)
    has_band = isinstance(estimate, BayesEstimate)
    # A constant drift needs samples nowhere in particular.
    if isinstance(estimate, BayesEstimate) and estimate.band.prior_weight is None:
        findings += measurements.too_few_to_test(observed)
    else:
        findings += measurements.coverage(observed, estimate.resolution, has_band)
    logged = tables.of_problems(models)
    findings += tables.gaps(logged)
    findings += tables.faults([*logged, *(data.origin.facts for data in observed)])
    findings += tables.spikes([*logged, *(data.origin.facts for data in observed)])
    for k, (model, data) in enumerate(experiments if converged else ()):
        own = [
            *measurements.set_aside(data),
            *measurements.stated_noise(data),
            *measurements.boundary(estimate.fits[k].mismatch, data),
            *measurements.agreement(model, data, comparisons[k], estimate.fits[k].errors),
        ]
        findings += [each.of_experiment(k + 1) for each in own] if len(models) > 1 else own

    of_computation = [*discretisation.of_solution(models, estimate.convergence)]
    causes = {each.kind for each in findings if each.kind.mimics_coarse_mesh}
    if all(data.is_clean for data in observed):  # their swings may be true, and want resolving
        causes.discard(OSCILLATING_DRIFT)
    if causes:
        findings = [each for each in findings if each.kind.name != COARSE_MESH]
    elif converged:
        of_computation += discretisation.of_mesh(models, estimate.drift, trusted, spacing)
    return of_computation + findings
