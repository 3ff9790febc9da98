"""Profiles from end to end: search, revise the noise and the steps, choose a prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fem_drift import limits
from fem_drift._typing import Floats
from fem_drift.bayes import checks, robust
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
from fem_drift.bayes.priors import total_variation
from fem_drift.bayes.shapes import steady_shape
from fem_drift.data.observations import Observations
from fem_drift.errors import InputError
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.solver import Forward, Solution
from fem_drift.forward.time_error import resolve_time
from fem_drift.method import Experiment, ExperimentFit

#: Only u(T) matters here, and it needs fewer steps than u_t(T).
_DEFAULT_STEPS = 20
#: The smooth prior's share in the blocky band.
_SMOOTH_SHARE = 0.25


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
    stepping = Stepping(settings.scheme, settings.steps, _DEFAULT_STEPS)
    forward, shape = (
        Forward(models, stepping, settings.petsc_options),
        steady_shape(models[0], settings.varies),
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

    iterate = found.iterate
    if iterate.converged and settings.prior == "blocky":
        iterate = _sharpen(solver, iterate)
    elif iterate.converged and not found.hit_limit:
        iterate = most_probable_prior(solver, iterate)
    if iterate.converged:
        iterate = solver.finish(iterate)
    candidates = under_each_prior(solver, iterate)
    shares = shares_of(candidates)
    if settings.prior == "blocky":  # fitted to the data, it alone would be too sure of each edge
        candidates = [iterate.posterior, *candidates]
        shares = np.r_[1 - _SMOOTH_SHARE, _SMOOTH_SHARE * shares]
    band, fits = band_of(solver, iterate, candidates, shares), _fits(misfit, iterate)
    for k, (whole, kept) in enumerate(zip(data, misfit.data)):
        fits[k] = fits[k]._replace(outliers=_listed(whole, kept, fits[k].profile))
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
            test(each.standardised_residual(solution.profile), each.sigma or each.least_sigma)
            for each, solution in zip(whole, checks.dense(iterate).point.solutions)
        ]
        if not all(map(np.array_equal, marked, previous)):
            inliers, previous = [*map(Observations.without, whole, marked)], marked
            solver.use(misfit := replace(misfit, data=inliers, noise=NoiseModel.white(inliers)))
            found = search(solver)
        elif round_:
            break
    return misfit, found


def _listed(whole: Observations, kept: Observations, profile: Floats) -> tuple[dict[str, Any], ...]:
    """The report's entries for the samples that were set aside."""
    if kept.set_aside is None:
        return ()
    x, y, _ = whole.everything.take(kept.set_aside)
    residuals = y - whole.at(profile, x)
    return tuple(
        {**dict(zip("xyz", point)), "value": value, "residual": residual}
        for point, value, residual in zip(x.tolist(), y.tolist(), residuals.tolist())
    )


def _solve_with(misfit: ProfileMisfit, iterate: Iterate, forward: Forward) -> list[Solution]:
    return misfit.with_forward(forward).solve(iterate.parameters)


def _sharpen(solver: GaussNewton, iterate: Iterate) -> Iterate:
    """Reweight towards total variation. Most rounds need only the linearised problem."""
    shape = solver.misfit.shape
    for _ in range(8):
        posterior, parameters = iterate.posterior, iterate.parameters
        for _ in range(20):
            prior = solver.misfit.whole_prior(
                total_variation(shape.knots, shape.peclet(parameters))
            )
            posterior = posterior.point.posterior(prior, solver.noise)
            before, parameters = parameters, posterior.optimum(posterior.best_weight)
            if shape.relative(parameters - before, parameters) < 1e-3:
                break
        sharper = solver.descend(Iterate(posterior, posterior.best_weight))
        if not sharper.converged:
            return sharper if solver.is_spent else iterate
        change = shape.relative(sharper.parameters - iterate.parameters, parameters)
        iterate = sharper
        if change < 1e-2:
            break
    return iterate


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
