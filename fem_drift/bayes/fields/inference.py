"""A flow from end to end: search, revise the noise and the steps, choose a prior, add the band."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes import checks, robust
from fem_drift.bayes.continuation import Found, follow, search
from fem_drift.bayes.estimate import (
    BayesSettings,
    convergence_of,
    most_probable_prior,
    under_each_prior,
)
from fem_drift.bayes.fields.band import band_of_field
from fem_drift.bayes.fields.misfit import FieldMisfit
from fem_drift.bayes.fields.shape import VectorField
from fem_drift.bayes.gauss_newton import ROUGHLY_SETTLED, GaussNewton, Iterate, Precision
from fem_drift.bayes.inference import DEFAULT_STEPS, ProfileEstimate, listed_outliers
from fem_drift.bayes.misfit import state_for
from fem_drift.bayes.noise import NoiseModel, scatter
from fem_drift.discrete import parallel
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.solver import Forward, Solution
from fem_drift.forward.time_error import resolve_time
from fem_drift.method import Experiment, ExperimentFit

#: A step that promises less than this many σ² moves one of the dozens of directions that the data
#: determine by a third of its standard deviation, and costs hundreds of solves.
_SETTLED = 0.1
#: On the way to the best weight, a stop need not gain the last such share of the objective.
_ROUGH = 0.1
#: The relative error of sensitivities through time, from trials against finite differences.
_INEXACT = 0.03
#: Experiments are weighed anew if their σ are further apart than assumed by this factor.
_MISJUDGED = 1.3


def reconstruct(experiments: Sequence[Experiment], settings: BayesSettings) -> ProfileEstimate:
    """Fit a vector drift to final profiles or to series, through the forward model."""
    models, data = [each.model for each in experiments], [each.data for each in experiments]
    stepping = Stepping(settings.scheme, settings.steps, DEFAULT_STEPS)
    forward = Forward(models, stepping, settings.petsc_options)
    shape = VectorField(models[0], settings.constraints, settings.varies)
    misfit = FieldMisfit(shape, forward, data, NoiseModel.white(data), settings.petsc_options)
    precision = Precision(_SETTLED, _ROUGH, 0.0 if forward.is_steady else _INEXACT)
    solver = GaussNewton(misfit, settings, precision)
    solver.announce(np.zeros(shape.size))

    found, time_error = search(solver), None
    if settings.robust:
        misfit, found = _without_outliers(solver, misfit, found)
    if found.iterate.converged and len(data) > 1 and not misfit.level.is_known:
        noise = NoiseModel.of(misfit.data, misfit.noise.errors, _sigmas(misfit, found.iterate))
        if np.ptp(np.log(noise.sigmas / misfit.noise.sigmas)) > np.log(_MISJUDGED):
            found = _resumed(solver, misfit := replace(misfit, noise=noise), found)
    while found.iterate.converged:
        refined, time_error = resolve_time(
            misfit.forward,
            misfit.solve(found.iterate.parameters),
            partial(_solve_with, misfit, found.iterate),
            partial(_effect_of_steps, misfit, found.iterate),
            checks.TIME_ERROR,
        )
        if refined is misfit.forward:
            break
        found = _resumed(solver, misfit := misfit.with_forward(refined), found)

    iterate = found.iterate
    if iterate.converged and not found.hit_limit:
        iterate = most_probable_prior(solver, iterate)
    band = band_of_field(misfit, iterate, under_each_prior(solver, iterate))
    parts = zip(data, misfit.data, misfit.solve(iterate.parameters), _sigmas(misfit, iterate))
    fits = [
        ExperimentFit(
            solution.profile,
            sigma,
            None,
            None,
            outliers=listed_outliers(whole, kept, state_for(whole, solution)),
            history=None if whole.times is None else solution.snapshots,
        )
        for whole, kept, solution, sigma in parts
    ]
    work = misfit.forward.solves, misfit.forward.stepping, time_error
    return ProfileEstimate(
        drift=band.drift,
        fits=fits,
        convergence=convergence_of(solver, iterate, *work),
        resolution=band.resolution,
        band=band,
        hit_limit=found.hit_limit,
        inliers=misfit.data,
    )


def _resumed(solver: GaussNewton, misfit: FieldMisfit, found: Found) -> Found:
    """Go on from a drift with a slightly different misfit, since a new search would be dear."""
    before, posterior = found.iterate, found.iterate.posterior
    walk_variance = posterior.sigma(before.weight) ** 2 / before.weight
    solver.use(misfit)
    iterate = solver.at(before.parameters, posterior.prior, misfit.level.sigma**2 / walk_variance)
    iterate = replace(iterate, weight=solver.noise.sigma**2 / walk_variance)
    return follow(solver, solver.descend(iterate, ROUGHLY_SETTLED))


def _without_outliers(
    solver: GaussNewton, misfit: FieldMisfit, found: Found
) -> tuple[FieldMisfit, Found]:
    """Set aside the samples far from the fit and go on, until the two agree."""
    whole, previous = misfit.data, [np.zeros(len(each.everything.y), bool) for each in misfit.data]
    for _ in range(robust.MOST_ROUNDS):
        marked = [
            robust.is_outlier(
                each.standardised_residual(state_for(each, solution)),
                robust.least_sigma(each),
            )
            for each, solution in zip(whole, misfit.solve(found.iterate.parameters))
        ]
        if all(map(np.array_equal, marked, previous)):
            break
        inliers, previous = [each.without(own) for each, own in zip(whole, marked)], marked
        misfit = replace(misfit, data=inliers, noise=NoiseModel.white(inliers))
        found = _resumed(solver, misfit, found)
    return misfit, found


def _sigmas(misfit: FieldMisfit, iterate: Iterate) -> list[float]:
    """Each experiment's σ: as given, or from its own share of the residual."""
    share = _freedom(iterate) / misfit.level.count
    residuals, sigmas = misfit.raw_residuals(misfit.solve(iterate.parameters)), []
    for data, residual in zip(misfit.data, residuals):
        squares, count = data.compressed.squares(residual), data.compressed.count
        sigmas.append(data.sigma or max(scatter(squares, count, share * count), data.least_sigma))
    return sigmas


def _freedom(iterate: Iterate) -> float:
    return iterate.posterior.freedom(iterate.weight) + iterate.posterior.prior.fixed.shape[0]


def _solve_with(misfit: FieldMisfit, iterate: Iterate, forward: Forward) -> list[Solution]:
    return misfit.with_forward(forward).solve(iterate.parameters)


def _effect_of_steps(
    misfit: FieldMisfit, iterate: Iterate, one: Sequence[Solution], other: Sequence[Solution]
) -> float:
    """How far one set of states moves the fit from another, on the scale of a relative change.

    The noise moves the fit by σ for each degree of freedom, and the steps may add a share of that.
    """
    change: Floats = misfit.residual(one) - misfit.residual(other)
    moved = float(np.sqrt(parallel.total(misfit.forward.space.layout.comm, change @ change)))
    point = checks.dense(iterate).point
    signal = np.linalg.norm(
        point.jacobian[:, : misfit.shape.size] @ point.parameters[: misfit.shape.size]
    )
    blur = moved / checks.harmless_sigma(misfit, iterate) / np.sqrt(1 + _freedom(iterate))
    relative = moved / (float(signal) + 1e-300) * (blur > checks.BLUR)
    return max(min(relative, 1.0), checks.TIME_ERROR * min(blur, 1) / checks.BLUR)
