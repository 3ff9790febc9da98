"""The band of each component of a vector drift, at each vertex."""

from collections.abc import Sequence

import numpy as np

from fem_drift.bayes.estimate import Band, covariance_of, likely_ones
from fem_drift.bayes.fields.misfit import FieldMisfit
from fem_drift.bayes.gauss_newton import Iterate
from fem_drift.bayes.posterior import Posterior, mixed_half_width, shares_of

#: The unknowns whose band is found at once, which bounds the memory.
_BATCH = 4096


def band_of_field(misfit: FieldMisfit, iterate: Iterate, candidates: Sequence[Posterior]) -> Band:
    """The band under a mixture of priors."""
    shape, constants, posterior = misfit.shape, misfit.constants, iterate.posterior
    space, parameters = shape.space, iterate.parameters
    likely, shares = likely_ones(candidates, shares_of(candidates))
    drift, others = shape.values(parameters), misfit.size - shape.size
    # The drift is a factor times the shape's, and that factor may depend on the unknowns.
    (factor,), by_unknowns = constants.rescaled(np.ones(1), np.zeros((1, misfit.size)), parameters)
    variances = np.zeros((len(likely), len(drift)))
    for some in (slice(first, first + _BATCH) for first in range(0, len(drift), _BATCH)):
        rows = np.pad(factor * shape.modes[:, some].T, ((0, 0), (0, others)))
        rows += drift[some, None] * by_unknowns
        variances[:, some] = [each.mean_square(parameters, rows) for each in likely]
    # The data say nothing of the waves that are shorter than the modes, so those keep their prior.
    for variance, each in zip(variances, likely):
        walk_variance = (factor * each.sigma(each.best_weight)) ** 2 / each.best_weight
        variance += walk_variance * shape.left_out(candidates.index(each))
    reach = mixed_half_width(posterior.quantile * np.sqrt(variances), shares)
    drift *= factor

    # In place of a mean drift, the unknowns are held against the drift's strength.
    amounts = np.pad(parameters[: shape.size] + 1e-100, (0, others))
    strength = factor * amounts + amounts @ amounts * by_unknowns[0]
    own = np.eye(len(constants), misfit.size, misfit.size - len(constants))
    covariance = covariance_of(
        likely, shares, parameters, np.vstack([own, strength / np.linalg.norm(strength)])
    )
    varies = posterior.prior.walk.shape[0] > 0
    freedom = posterior.freedom(iterate.weight)
    return Band(
        space,
        space.drifts.function(drift, "drift"),
        space.drifts.function(drift - reach, "lower"),
        space.drifts.function(drift + reach, "upper"),
        None,
        constants.fitted(parameters, covariance, posterior.quantile),
        iterate.weight / (posterior.sigma(iterate.weight) * shape.speed) ** 2 if varies else None,
        (space.volume / (1 + freedom / shape.components)) ** (1 / space.dimension),
        saturation=freedom / shape.size,
    )
