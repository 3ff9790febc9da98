"""The Bayesian method from end to end: search, revise the noise and the steps, choose a prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from fem_drift import limits
from fem_drift.bayes import checks
from fem_drift.bayes.continuation import Found, search
from fem_drift.bayes.gauss_newton import GaussNewton, Iterate
from fem_drift.bayes.misfit import Misfit
from fem_drift.bayes.noise import NoiseModel, scatter
from fem_drift.bayes.posterior import Posterior, half_width, shares_of
from fem_drift.bayes.priors import total_variation
from fem_drift.bayes.shapes import PiecewiseLinear
from fem_drift.errors import InputError
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.solver import Forward
from fem_drift.forward.time_error import resolve_time
from fem_drift.method import Convergence, Estimate, Experiment, ExperimentFit, Settings

#: Only u(T) matters here, and it needs fewer steps than u_t(T).
_DEFAULT_STEPS = 20
#: The smooth prior's share in the blocky band.
_SMOOTH_SHARE = 0.25


@dataclass(frozen=True, kw_only=True)
class BayesSettings(Settings):
    """As the arguments of ``reconstruct``."""

    prior: str

    def reported(self) -> dict[str, Any]:
        return {"method": "bayes", **super().reported(), "prior": self.prior}


@dataclass(frozen=True, kw_only=True)
class BayesEstimate(Estimate):
    """The most probable drift, with its 95% band.

    Attributes:
        hit_limit: Whether the search stopped because the data ask for an implausible drift.
    """

    lower: fem.Function
    upper: fem.Function
    prior_weight: float
    hit_limit: bool


def reconstruct(experiments: Sequence[Experiment], settings: BayesSettings) -> BayesEstimate:
    """Fit the drift to the samples through the forward model."""
    models, data = [each.model for each in experiments], [each.data for each in experiments]
    space = models[0].space
    if len(space.line.widths) > limits.BAYES_CELLS:
        raise InputError(f"the bayes method takes at most {limits.BAYES_CELLS:,} cells. Use fewer.")
    stepping = Stepping(settings.scheme, settings.steps, _DEFAULT_STEPS)
    forward, shape = Forward(models, stepping, settings.petsc_options), PiecewiseLinear(models[0])
    solver = GaussNewton(Misfit(shape, forward, data, NoiseModel.white(data)), settings)
    solver.announce(np.zeros(shape.size))

    found = search(solver)
    if found.iterate.converged and (noise := checks.revealed_noise(solver, found.iterate)):
        solver.use(replace(solver.misfit, noise=noise))
        found = search(solver)
    (iterate, hit_limit), time_error = _refine_steps(solver, found)
    if iterate.converged and settings.prior == "blocky":
        iterate = _sharpen(solver, iterate, shape)
    elif iterate.converged and not hit_limit:
        iterate = _most_probable_prior(solver, iterate)
    if iterate.converged:
        iterate = solver.finish(iterate)

    posterior, parameters = iterate.posterior, iterate.parameters
    candidates = _under_each_prior(solver, iterate)
    shares = shares_of(candidates)
    if settings.prior == "blocky":  # fitted to the data, it alone would be too sure of each edge
        candidates = [posterior, *candidates]
        shares = np.r_[1 - _SMOOTH_SHARE, _SMOOTH_SHARE * shares]
    reach = half_width(candidates, shares, parameters)
    walk_variance = (posterior.sigma(iterate.weight) * shape.speed) ** 2 / iterate.weight
    features = posterior.freedom(iterate.weight) - (solver.misfit.size - shape.size)
    fits, forward = _fits(solver, iterate), solver.misfit.forward
    reason = "max_iterations" if solver.is_spent else "stalled"
    reason = "tolerance" if iterate.converged else reason
    return BayesEstimate(
        drift=shape.function(parameters),
        fits=fits,
        convergence=Convergence(
            reason, solver.history, forward.solves, forward.stepping, time_error
        ),
        resolution=space.length / features,
        lower=shape.function(parameters - reach, "lower"),
        upper=shape.function(parameters + reach, "upper"),
        prior_weight=space.length / walk_variance,
        hit_limit=hit_limit,
    )


def _refine_steps(solver: GaussNewton, found: Found) -> tuple[Found, float | None]:
    """Search again with more time steps until they no longer matter; and their error."""
    time_error = None
    while found.iterate.converged:
        misfit, iterate = solver.misfit, found.iterate
        refined, time_error = resolve_time(
            misfit.forward,
            iterate.posterior.point.solutions,
            partial(_solve_with, misfit, iterate),
            partial(checks.effect_of_steps, solver, iterate),
            checks.TIME_ERROR,
        )
        if refined is misfit.forward:
            break
        solver.misfit = misfit.with_forward(refined)
        found = search(solver)
    return found, time_error


def _solve_with(misfit: Misfit, iterate: Iterate, forward: Forward) -> list:
    return misfit.with_forward(forward).solve(iterate.parameters)


def _under_each_prior(solver: GaussNewton, iterate: Iterate) -> list[Posterior]:
    """The linearised problem under each of the shape's candidate priors."""
    priors = map(solver.misfit.whole_prior, solver.misfit.shape.priors)
    return [Posterior(iterate.posterior.point, prior, solver.noise) for prior in priors]


def _most_probable_prior(solver: GaussNewton, iterate: Iterate) -> Iterate:
    """Move to the candidate prior that the data favour, if Gauss-Newton converges there."""
    candidates = _under_each_prior(solver, iterate)
    best = candidates[int(shares_of(candidates).argmax())]
    if best is candidates[0]:
        return iterate
    moved = solver.descend(Iterate(best, best.best_weight))
    return moved if moved.converged else iterate


def _sharpen(solver: GaussNewton, iterate: Iterate, shape: PiecewiseLinear) -> Iterate:
    """Reweight towards total variation. Most rounds need only the linearised problem."""
    for _ in range(8):
        posterior, parameters = iterate.posterior, iterate.parameters
        for _ in range(20):
            prior = solver.misfit.whole_prior(
                total_variation(shape.knots, shape.peclet(parameters))
            )
            posterior = Posterior(posterior.point, prior, solver.noise)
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


def _fits(solver: GaussNewton, iterate: Iterate) -> list[ExperimentFit]:
    misfit, posterior, fits = solver.misfit, iterate.posterior, []
    share = posterior.freedom(iterate.weight) / sum(each.compressed.count for each in misfit.data)
    for k, (data, solution) in enumerate(zip(misfit.data, posterior.point.solutions)):
        if len(misfit.data) == 1 and not misfit.noise.is_correlated:
            sigma = misfit.noise.sigmas[0] * posterior.sigma(iterate.weight)
        else:  # from its own share of the residual
            count = data.compressed.count
            squares = data.compressed.squares(data.compressed.residual(solution.profile))
            sigma = data.sigma or max(scatter(squares, count, share * count), data.least_sigma)
        mismatch = checks.contradicted_end(solver, iterate, k) if iterate.converged else None
        fits.append(ExperimentFit(solution.profile, float(sigma), misfit.noise.errors[k], mismatch))
    return fits
