"""What the drift would be if D, or the sensors' zeros, or their clocks, were not as stated.

Least squares turns most of such a fault into drift, and leaves little of it in the residuals. So
each is set free in the linearised problem, and the two drifts are compared (Hausman's test).
"""

from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.gauss_newton import GaussNewton, Iterate
from fem_drift.bayes.posterior import NORMAL_QUANTILE
from fem_drift.bayes.series.misfit import SeriesMisfit
from fem_drift.bayes.series.model_error import Errors
from fem_drift.data.course import FEWEST_READINGS

#: The faults of more inner sensors than this average out, and the residuals show what is left.
_MOST_SENSORS = 12
#: A change of the drift counts from this many standard deviations on.
_SIGNIFICANT = 3.0
#: One below this Péclet number is the discrete model's own error.
_NEGLIGIBLE = 0.005
#: The prior standard deviation of a fault that is held at zero. That of a free one is one.
_HELD = 1e-9


class SensorFault(NamedTuple):
    """A fault of the inner sensors that would change the mean drift by more than chance.

    Attributes:
        is_delay: Whether their readings come too late, or else are too high.
        positions, sizes: Of each of them, and its fault against the outer ones.
        shift, reach: That change and its 95% half-width, as Péclet numbers.
    """

    is_delay: bool
    positions: Floats
    sizes: Floats
    shift: float
    reach: float


class SecondOpinions(NamedTuple):
    """What the readings say against the problem.

    Attributes:
        diffusivity: By how much they would change log D, with its 95% half-width.
        fault: The kind that explains the readings best, if it matters.
    """

    diffusivity: tuple[float, float] | None = None
    fault: SensorFault | None = None

    @property
    def doubt(self) -> float:
        """The half-width that the mean drift needs to hold that fault's, as a Péclet number."""
        return abs(self.fault.shift) + self.fault.reach if self.fault else 0.0


class _Freed(NamedTuple):
    """The mean drift as a Péclet number, and then each fault; and the misfit that is left."""

    values: Floats
    variances: Floats
    squares: float


def second_opinions(
    solver: GaussNewton, misfit: SeriesMisfit, iterate: Iterate, errors: Errors
) -> SecondOpinions:
    """Of a converged fit. D is set free by a factor of e either way, unless it is an unknown."""
    problem, parameters, series = misfit.model.problem, iterate.parameters, misfit.series
    is_stated = not misfit.constants.enter(problem.diffusivity)
    positions, readings = np.unique(series.x[misfit.inner], return_counts=True)
    if len(positions) > _MOST_SENSORS or readings.min() < FEWEST_READINGS:
        positions = positions[:0]
    by_sensor = series.x[misfit.inner, None] == positions
    rates = misfit.rates(parameters)
    longest_delay = series.spread / (np.abs(rates).max() + 1e-300)
    columns = np.hstack([series.spread * by_sensor, -longest_delay * rates[:, None] * by_sensor])
    point = misfit.linearise(parameters, free_diffusivity=True, columns=columns)
    kinds = np.repeat(["diffusivity", "offsets", "delays"], [1, len(positions), len(positions)])
    sums = np.eye(1 + len(kinds), len(point.parameters), len(parameters) - 1)
    sums[0] = misfit.shape.averaging(point.parameters)

    def freed(kind: str) -> _Freed:
        is_free = np.where(kinds == "diffusivity", is_stated, kinds == kind)
        prior = iterate.posterior.prior.extended(np.diag(np.where(is_free, 1, 1 / _HELD)))
        posterior = point.posterior(prior, solver.noise, iterate.weight)
        optimum = posterior.optimum(posterior.best_weight)
        return _Freed(
            sums @ optimum, posterior.mean_square(optimum, sums), point.predicted(optimum)
        )

    plain = best = freed("diffusivity")
    fault = None
    if len(positions):
        kind, other = min(
            ((k, freed(k)) for k in ("offsets", "delays")), key=lambda e: e[1].squares
        )
        # A fault is no part of the errors against which it is tested.
        scale = errors.passing / iterate.posterior.sigma(iterate.weight)
        before, after = scale**2 * plain.variances[0], scale**2 * other.variances[0]
        shift, chance = other.values[0] - plain.values[0], np.sqrt(max(after - before, 0))
        if abs(shift) > max(_SIGNIFICANT * chance, NORMAL_QUANTILE * before**0.5, _NEGLIGIBLE):
            is_delay, sizes = kind == "delays", other.values[1:][kinds == kind]
            sizes = sizes * (longest_delay if is_delay else series.spread)
            fault = SensorFault(is_delay, positions, sizes, shift, NORMAL_QUANTILE * after**0.5)
            best = other
    diffusivity = best.values[1], iterate.posterior.quantile * np.sqrt(best.variances[1])
    return SecondOpinions(diffusivity if is_stated else None, fault)
