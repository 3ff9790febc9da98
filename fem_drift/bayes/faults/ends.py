"""Test the stated data at the ends of an interval against a profile, by Wald's test."""

import numpy as np
from scipy import sparse

from fem_drift.bayes.inference.gauss_newton import Iterate
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.parameters.boundary import BoundaryConstant
from fem_drift.bayes.parameters.priors import BROAD
from fem_drift.forward.ends import Mismatch, stated_ends

#: A boundary datum this many 95% half-widths, or three σ, from the samples' is contradicted.
_CONTRADICTED = 1.5
#: The prior standard deviation of a datum that is held as stated.
_HELD = 1e-9


def contradicted_end(problem: InverseProblem, iterate: Iterate, experiment: int) -> Mismatch | None:
    """Set each stated end of an experiment free in turn, and return the one that moves most.

    Returns:
        ``None`` if the samples agree with both.
    """
    model, worst, most = problem.parameters.context.models[experiment], None, _CONTRADICTED
    unit, ends = 2 * problem.observations[experiment].spread / BROAD, stated_ends(model)
    units = [unit / (1 if end.is_value else model.space.length) for end in ends]
    blocks = [BoundaryConstant(experiment, end.load, 0.0, own) for end, own in zip(ends, units)]
    if not blocks:
        return None
    freed = problem.with_blocks(*blocks)
    point = freed.linearise(freed.parameters.carried(problem.parameters, iterate.theta))
    for k, (end, block) in enumerate(zip(ends, blocks)):
        rows = np.diag(np.where(np.arange(len(ends)) == k, 1 / BROAD, 1 / _HELD))
        prior = problem.parameters.priors[0].extended(sparse.csr_array(rows))
        laplace = point.under(prior, iterate.laplace.noise, iterate.weight)
        optimum, (column,) = laplace.optimum(laplace.best_weight), freed.parameters.columns[block]
        variance = laplace.mean_square(optimum, np.eye(1, len(optimum), column))[0]
        if (deviations := abs(optimum[column]) / laplace.quantile / np.sqrt(variance)) > most:
            worst, most = Mismatch(end, end.stated + units[k] * optimum[column]), deviations
    return worst
