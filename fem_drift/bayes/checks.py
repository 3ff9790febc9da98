"""Questions to a converged fit: about its errors, its time steps and its boundary data."""

from collections.abc import Sequence

import numpy as np

from fem_drift.bayes.gauss_newton import GaussNewton, Iterate
from fem_drift.bayes.noise import NoiseModel
from fem_drift.bayes.posterior import Posterior, half_width
from fem_drift.bayes.priors import BROAD
from fem_drift.forward.ends import Mismatch, stated_ends
from fem_drift.forward.solver import Solution

#: The relative change of the drift that the time steps may cause.
TIME_ERROR = 1e-3
#: They may also move the fit by this share of the noise, which adds 2% to the band.
_BLUR = 0.2
#: Noise below this share of the data's range is not worth more steps.
_FAINT_NOISE = 1e-3
#: A boundary datum this many 95% half-widths, or three σ, from the samples' is contradicted.
_CONTRADICTED = 1.5


def revealed_noise(solver: GaussNewton, iterate: Iterate) -> NoiseModel | None:
    """A better model of the errors than the white one in use, if the residuals show one."""
    misfit, posterior = solver.misfit, iterate.posterior
    weights = np.r_[np.geomspace(posterior.stiffest, iterate.weight / 10, 25), iterate.weight]
    steps = posterior.optimum(weights[:, None]) - iterate.parameters
    residuals = posterior.point.residual - steps @ posterior.point.jacobian.T
    freedom = np.array([posterior.freedom(weight) for weight in weights])
    noise = misfit.noise.refitted(misfit.data, residuals, freedom, best=-1)
    needs_weights = len(misfit.data) > 1 and not noise.level.is_known
    return noise if noise.is_correlated or needs_weights else None


def effect_of_steps(
    solver: GaussNewton, iterate: Iterate, one: Sequence[Solution], other: Sequence[Solution]
) -> float:
    """The relative change in the drift when one set of states replaces another."""
    misfit, posterior = solver.misfit, iterate.posterior
    residuals = misfit.residual(one), misfit.residual(other)
    first, second = (
        Posterior(posterior.point._replace(residual=each), posterior.prior, posterior.noise)
        for each in residuals
    )
    change = first.optimum(iterate.weight) - second.optimum(iterate.weight)
    # An error that leaves the drift alone would still pass for noise, and widen the band.
    units = zip(misfit.data, misfit.noise.sigmas)
    sigma = max(solver.noise.sigma, *(_FAINT_NOISE * each.spread / unit for each, unit in units))
    blur = np.linalg.norm(residuals[0] - residuals[1]) / np.sqrt(solver.noise.count) / sigma
    return max(misfit.shape.relative(change, iterate.parameters), TIME_ERROR * min(blur, 1) / _BLUR)


def contradicted_end(solver: GaussNewton, iterate: Iterate, experiment: int) -> Mismatch | None:
    """An end whose datum the samples would choose otherwise, by Wald's test."""
    misfit, point = solver.misfit, iterate.posterior.point
    prior = misfit.whole_prior(misfit.shape.priors[0]).extended(np.full(1, BROAD))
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
        posterior = Posterior(freed, prior, solver.noise)
        optimum = posterior.optimum(posterior.best_weight)
        deviations = abs(optimum[-1]) / half_width([posterior], np.ones(1), optimum)[-1]
        if deviations > most:
            worst, most = Mismatch(end, end.stated + unit * optimum[-1]), deviations
    return worst
