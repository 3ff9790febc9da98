"""Profiles from end to end: search, revise the noise and the steps, choose a prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fem_drift import limits
from fem_drift._typing import Floats
from fem_drift.bayes import checks, jumps, robust
from fem_drift.bayes.continuation import Found, search
from fem_drift.bayes.estimate import (
    BayesEstimate,
    BayesSettings,
    band_of,
    convergence_of,
    most_probable_prior,
    under_each_prior,
)
from fem_drift.bayes.gauss_newton import GaussNewton, Iterate
from fem_drift.bayes.misfit import ProfileMisfit
from fem_drift.bayes.noise import NoiseModel, scatter
from fem_drift.bayes.posterior import shares_of
from fem_drift.bayes.shapes import steady_shape
from fem_drift.data.observations import Observations
from fem_drift.errors import InputError
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.solver import Forward, Solution
from fem_drift.forward.time_error import resolve_time
from fem_drift.method import Experiment, ExperimentFit

#: Only u(T) matters here, and it needs fewer steps than u_t(T).
DEFAULT_STEPS = 20


@dataclass(frozen=True, kw_only=True)
class ProfileEstimate(BayesEstimate):
    """A drift from final profiles, with each experiment's samples less any outliers."""

    inliers: Sequence[Observations]


def reconstruct(experiments: Sequence[Experiment], settings: BayesSettings) -> ProfileEstimate:
    """Fit the drift to the samples through the forward model."""
    models, data = [each.model for each in experiments], [each.data for each in experiments]
    space = models[0].space
    if len(space.line.widths) > limits.BAYES_CELLS:
        raise InputError(f"the bayes method takes at most {limits.BAYES_CELLS:,} cells. Use fewer.")
    stepping = Stepping(settings.scheme, settings.steps, DEFAULT_STEPS)
    forward, shape = (
        Forward(models, stepping, settings.petsc_options),
        steady_shape(models[0], settings.varies, settings.constraints.closed),
    )
    misfit = ProfileMisfit(shape, forward, data, NoiseModel.white(data))
    solver = GaussNewton(misfit, settings)
    solver.announce(np.zeros(shape.size))

    found, time_error = search(solver), None
    if settings.robust:
        misfit, found = _without_outliers(solver, misfit, found)
    if found.iterate.converged and (noise := checks.revealed_noise(misfit, found.iterate)):
        solver.use(misfit := replace(misfit, noise=noise))
        found = search(solver)
    while found.iterate.converged:
        refined, time_error = resolve_time(
            misfit.forward,
            checks.dense(found.iterate).point.solutions,
            partial(_solve_with, misfit, found.iterate),
            partial(checks.effect_of_steps, misfit, found.iterate),
            checks.TIME_ERROR,
        )
        if refined is misfit.forward:
            break
        solver.misfit = misfit = misfit.with_forward(refined)
        found = search(solver)

    iterate, layers = found.iterate, []
    if iterate.converged and settings.prior == "blocky":
        layers = _with_jumps(solver, misfit, iterate)
    if layers:
        misfit, iterate = layers[0].misfit, layers[0].iterate
    elif iterate.converged:
        iterate = solver.finish(
            iterate if found.hit_limit else most_probable_prior(solver, iterate)
        )
    if settings.prior == "blocky" and solver.is_spent:  # more jumps may lie beyond the limit
        iterate = replace(iterate, converged=False)
    candidates = under_each_prior(solver, iterate)
    band, fits = band_of(solver, iterate, candidates, shares_of(candidates)), _fits(misfit, iterate)
    band = jumps.sharpened(band, layers) if layers else band
    for k, (whole, kept) in enumerate(zip(data, misfit.data)):
        fits[k] = fits[k]._replace(outliers=listed_outliers(whole, kept, fits[k].profile))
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


def _with_jumps(
    solver: GaussNewton, misfit: ProfileMisfit, smooth: Iterate
) -> list[jumps.Arrangement]:
    """The arrangements of jumps, the best first; or none, if the data favour the smooth drift."""
    noise = solver.noise
    best, *others = jumps.arrangements(solver, misfit, smooth)
    if len(best.shape.origins):
        return [jumps.settle(solver, best), *others]
    solver.misfit, solver.noise = misfit, noise
    return []


def _without_outliers(
    solver: GaussNewton, misfit: ProfileMisfit, found: Found
) -> tuple[ProfileMisfit, Found]:
    """Set aside the samples far from the fit and search again, until the two agree."""
    whole, previous = misfit.data, [np.zeros(len(each.everything.y), bool) for each in misfit.data]
    for round_ in range(robust.MOST_ROUNDS):
        # The first fit may have bent towards them, so begin with its stiffest stop.
        iterate, test = (
            (found.iterate, robust.is_outlier) if round_ else (found.stops[0], robust.is_lone)
        )
        marked = [
            test(each.standardised_residual(solution.profile), robust.least_sigma(each))
            for each, solution in zip(whole, checks.dense(iterate).point.solutions)
        ]
        if not all(map(np.array_equal, marked, previous)):
            inliers, previous = [*map(Observations.without, whole, marked)], marked
            solver.use(misfit := replace(misfit, data=inliers, noise=NoiseModel.white(inliers)))
            found = search(solver)
        elif round_:
            break
    return misfit, found


def listed_outliers(
    whole: Observations, kept: Observations, state: Floats
) -> tuple[dict[str, Any], ...]:
    """The report's entries for the samples that were set aside."""
    if kept.set_aside is None:
        return ()
    x, y, _ = whole.everything.take(kept.set_aside)
    columns = dict(zip("xyz", x.T), value=y, residual=y - whole.fit(state)[kept.set_aside])
    if whole.times is not None:
        columns = {"t": whole.times[kept.set_aside], **columns}
    return tuple(dict(zip(columns, row)) for row in np.transpose([*columns.values()]).tolist())


def _solve_with(misfit: ProfileMisfit, iterate: Iterate, forward: Forward) -> list[Solution]:
    return misfit.with_forward(forward).solve(iterate.parameters)


def _fits(misfit: ProfileMisfit, iterate: Iterate) -> list[ExperimentFit]:
    posterior, fits = checks.dense(iterate), []
    freedom = posterior.freedom(iterate.weight) + posterior.prior.fixed.shape[0]
    share = freedom / sum(each.compressed.count for each in misfit.data)
    for k, (data, solution) in enumerate(zip(misfit.data, posterior.point.solutions)):
        if len(misfit.data) == 1 and not misfit.noise.is_correlated:
            sigma = misfit.noise.sigmas[0] * posterior.sigma(iterate.weight)
        else:  # from its own share of the residual
            count = data.compressed.count
            squares = data.compressed.squares(data.compressed.residual(solution.profile))
            sigma = data.sigma or max(scatter(squares, count, share * count), data.least_sigma)
        mismatch = checks.contradicted_end(misfit, iterate, k) if iterate.converged else None
        fits.append(ExperimentFit(solution.profile, float(sigma), misfit.noise.errors[k], mismatch))
    return fits
