"""The settings and the estimate of the Bayesian method, and its band from a converged search."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats
from fem_drift.bayes.constants import FittedConstant
from fem_drift.bayes.gauss_newton import GaussNewton, Iterate
from fem_drift.bayes.posterior import Posterior, half_width, shares_of
from fem_drift.discrete.space import Space
from fem_drift.forward.schemes import Stepping
from fem_drift.method import Convergence, Estimate, Settings
from fem_drift.problem.flow import Constraints

logger = logging.getLogger(__name__)

#: A candidate prior with a smaller share changes no digit of the band.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True, kw_only=True)
class BayesSettings(Settings):
    """As the arguments of ``reconstruct``."""

    prior: str
    varies: str
    robust: bool
    constraints: Constraints

    def reported(self) -> dict[str, Any]:
        own = {"prior": self.prior, "varies": self.varies, "robust": self.robust}
        return {"method": "bayes", **super().reported(), **own, **self.constraints.reported()}


class Interval(NamedTuple):
    """A value with its 95% interval."""

    value: float
    lower: float
    upper: float


class Jump(NamedTuple):
    """Where the drift jumps, with the 95% interval of that, and by how much towards larger x."""

    position: float
    lower: float
    upper: float
    size: float


@dataclass(frozen=True)
class Band:
    """A drift with its pointwise 95% band.

    Attributes:
        space: Where they live: on the problem's mesh, or on one of the time span.
        mean: On an interval, that of the drift.
        prior_weight: α, for a drift that varies.
        resolution: The width of the smallest feature that can show.
        outline: With jumps, which no ``Function`` keeps sharp: rows of x, the drift and the ends of
            the band, linear between their entries.
        saturation: In 2-D and 3-D, the share of the drift's modes that the data determine.
    """

    space: Space
    drift: fem.Function
    lower: fem.Function
    upper: fem.Function
    mean: Interval | None
    unknowns: dict[str, FittedConstant]
    prior_weight: float | None
    resolution: float
    jumps: tuple[Jump, ...] = ()
    outline: Floats | None = None
    saturation: float = 0.0


@dataclass(frozen=True, kw_only=True)
class BayesEstimate(Estimate):
    """The most probable drift, with its band.

    Attributes:
        hit_limit: Whether the search stopped because the data ask for an implausible drift.
    """

    band: Band
    hit_limit: bool


def under_each_prior(solver: GaussNewton, iterate: Iterate) -> list[Posterior]:
    """The linearised problem under each of the shape's candidate priors."""
    priors, point = (
        map(solver.misfit.whole_prior, solver.misfit.shape.priors),
        iterate.posterior.point,
    )
    return [point.posterior(prior, solver.noise, iterate.weight) for prior in priors]


def most_probable_prior(solver: GaussNewton, iterate: Iterate) -> Iterate:
    """Move to the candidate prior that the data favour, if Gauss-Newton converges there."""
    candidates = under_each_prior(solver, iterate)
    shares = shares_of(candidates)
    logger.info("Shares of the candidate priors: %s", shares.round(3))
    best = candidates[int(shares.argmax())]
    if best is candidates[0]:
        return iterate
    moved = solver.descend(Iterate(best, best.best_weight))
    return moved if moved.converged else iterate


def band_of(
    solver: GaussNewton,
    iterate: Iterate,
    candidates: Sequence[Posterior],
    shares: Floats,
    widening: float = 1.0,
    common: float = 0.0,
) -> Band:
    """The band under a mixture of priors.

    Args:
        widening: A factor on the half-width, for errors that the likelihood leaves out.
        common: A further half-width that all the drift shares, as a Péclet number.
    """
    shape, posterior, parameters = solver.misfit.shape, iterate.posterior, iterate.parameters
    likely, shares = likely_ones(candidates, shares)
    constants, drift, rows = solver.misfit.constants, parameters[: shape.size], None
    if constants.scale_drift:
        drift, rows = constants.rescaled(drift, np.eye(shape.size, len(parameters)), parameters)
    reach = np.hypot(widening * half_width(likely, shares, parameters, rows)[: shape.size], common)
    level, averaging = np.array([shape.mean(parameters)]), shape.averaging(parameters)[None]
    level, averaging = constants.rescaled(level, averaging, parameters)
    own = np.eye(len(constants), len(parameters), len(parameters) - len(constants))
    sums = np.vstack([own, averaging])
    covariance = widening**2 * covariance_of(likely, shares, parameters, sums)
    covariance[-1, -1] += (common / posterior.quantile) ** 2
    mean_reach = posterior.quantile * np.sqrt(covariance[-1, -1])
    mean = shape.speed * (level + np.array([0, -mean_reach, mean_reach]))
    walk_variance = (posterior.sigma(iterate.weight) * shape.speed) ** 2 / iterate.weight
    return Band(
        shape.drift_space,
        shape.function(drift),
        shape.function(drift - reach, "lower"),
        shape.function(drift + reach, "upper"),
        Interval(*mean.tolist()),
        constants.fitted(parameters, covariance, posterior.quantile),
        shape.drift_space.length / walk_variance if shape.size > 1 else None,
        shape.drift_space.length / (1 + posterior.freedom(iterate.weight)),
    )


def likely_ones(candidates: Sequence[Posterior], shares: Floats) -> tuple[list[Posterior], Floats]:
    """The candidates that matter to a band, and their shares."""
    likely = [each for each, share in zip(candidates, shares) if share > _LEAST_SHARE]
    return likely, shares[shares > _LEAST_SHARE]


def covariance_of(
    posteriors: Sequence[Posterior], shares: Floats, centre: Floats, sums: Floats
) -> Floats:
    """Of some sums of the parameters, from the mean squares of their pairs."""
    pairs = (sums[:, None] + sums).reshape(-1, len(centre))
    squares = shares @ [each.mean_square(centre, pairs) for each in posteriors]
    squares = squares.reshape(len(sums), len(sums))
    return (squares - (np.diag(squares)[:, None] + np.diag(squares)) / 4) / 2


def convergence_of(
    solver: GaussNewton, iterate: Iterate, solves: int, stepping: Stepping, time_error: float | None
) -> Convergence:
    """How the search went."""
    reason = "max_iterations" if solver.is_spent else "stalled"
    reason = "tolerance" if iterate.converged else reason
    return Convergence(reason, solver.history, solves, stepping, time_error)
