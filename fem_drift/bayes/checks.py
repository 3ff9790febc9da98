"""Questions to a converged fit: about its errors, its time steps and its boundary data."""

from collections.abc import Sequence

import numpy as np

from fem_drift.bayes.dense import DensePosterior
from fem_drift.bayes.gauss_newton import Iterate
from fem_drift.bayes.misfit import ExperimentsMisfit, ProfileMisfit
from fem_drift.bayes.noise import NoiseModel
from fem_drift.bayes.posterior import half_width
from fem_drift.bayes.priors import BROAD
from fem_drift.forward.ends import Mismatch, stated_ends
from fem_drift.forward.solver import Solution

#: The relative change of the drift that the time steps may cause.
TIME_ERROR = 1e-3
#: They may also move the fit by this share of the noise, which adds 2% to the band.
BLUR = 0.2
#: Noise below this share of the data's range is not worth more steps.
_FAINT_NOISE = 2e-4
#: A boundary datum this many 95% half-widths, or three σ, from the samples' is contradicted.
_CONTRADICTED = 1.5


def dense(iterate: Iterate) -> DensePosterior:
    """The posterior of a search on profiles."""
    assert isinstance(iterate.posterior, DensePosterior)
    return iterate.posterior


def revealed_noise(misfit: ProfileMisfit, iterate: Iterate) -> NoiseModel | None:
    """A better model of the errors than the white one in use, if the residuals show one."""
    posterior = dense(iterate)
    weights = np.r_[np.geomspace(posterior.stiffest, iterate.weight / 10, 25), iterate.weight]
    steps = posterior.optimum(weights[:, None]) - iterate.parameters
    residuals = posterior.point.residual - steps @ posterior.point.jacobian.T
    freedom = (
        np.array([posterior.freedom(weight) for weight in weights]) + posterior.prior.fixed.shape[0]
    )
    noise = misfit.noise.refitted(misfit.data, residuals, freedom, best=-1)
    needs_weights = len(misfit.data) > 1 and not noise.level.is_known
    return noise if noise.is_correlated or needs_weights else None


def harmless_sigma(misfit: ExperimentsMisfit, iterate: Iterate) -> float:
    """The whitened σ against which an error of the time steps is held."""
    units = zip(misfit.data, misfit.noise.sigmas)
    faint = max(_FAINT_NOISE * each.spread / unit for each, unit in units)
    return max(iterate.posterior.noise.sigma, faint)


def effect_of_steps(
    misfit: ProfileMisfit, iterate: Iterate, one: Sequence[Solution], other: Sequence[Solution]
) -> float:
    """The relative change in the drift when one set of states replaces another."""
    posterior = dense(iterate)
    residuals = misfit.residual(one), misfit.residual(other)
    first, second = (
        posterior.point._replace(residual=each).posterior(posterior.prior, posterior.noise)
        for each in residuals
    )
    change = first.optimum(iterate.weight) - second.optimum(iterate.weight)
    # An error that leaves the drift alone would still pass for noise, and widen the band.
    sigma = harmless_sigma(misfit, iterate)
    blur = np.linalg.norm(residuals[0] - residuals[1]) / np.sqrt(posterior.noise.count) / sigma
    return max(misfit.shape.relative(change, iterate.parameters), TIME_ERROR * min(blur, 1) / BLUR)


def contradicted_end(misfit: ProfileMisfit, iterate: Iterate, experiment: int) -> Mismatch | None:
    """An end whose datum the samples would choose otherwise, by Wald's test."""
    point, noise = dense(iterate).point, iterate.posterior.noise
    prior = misfit.whole_prior(misfit.shape.priors[0]).extended(np.eye(1) / BROAD)
    worst, most = None, _CONTRADICTED
    for end in stated_ends(misfit.forward.models[experiment]):
        unit = 2 * misfit.data[experiment].spread / BROAD
        unit /= 1 if end.is_value else misfit.shape.space.length
        nudges = [unit * end.load * (k == experiment) for k in range(len(misfit.data))]
        nudged = misfit.residual(misfit.solve(iterate.parameters, nudges=nudges))
        freed = point._replace(
            parameters=np.r_[point.parameters, 0],
            jacobian=np.column_stack([point.jacobian, point.residual - nudged]),
        )
        posterior = freed.posterior(prior, noise)
        optimum = posterior.optimum(posterior.best_weight)
        last = np.eye(1, len(optimum), len(optimum) - 1)
        deviations = abs(optimum[-1]) / half_width([posterior], np.ones(1), optimum, last)[0]
        if deviations > most:
            worst, most = Mismatch(end, end.stated + unit * optimum[-1]), deviations
    return worst
