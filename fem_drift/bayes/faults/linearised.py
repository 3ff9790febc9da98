"""A fit linearised in its parameters and in many faults, so that any of those is cheap to free."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.observe.observation import Observation
from fem_drift.bayes.observe.series import SeriesObservation
from fem_drift.bayes.parameters.block import Block
from fem_drift.bayes.parameters.sensors import ErrorKind, SensorErrors
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.spline import FEWEST_READINGS

#: The faults of more sensors than this average out, and the residuals show what is left.
_MOST_SENSORS = 14
#: A drift in time with more freedom than this share of its knots would mimic any daily wave.
_MOST_FREEDOM = 1 / 6


class Column(NamedTuple):
    """A fault of one parameter, and the position of the sensor that has it, if any."""

    kind: Literal["diffusivity"] | ErrorKind
    positions: tuple[float, ...] = ()


class Solution(NamedTuple):
    """The optimum of a linearised problem with some faults free.

    Attributes:
        free: The numbers of their columns.
        excess: The objective in units of σ², less what noise alone would leave.
        mean, mean_variance: The mean Péclet number, and its variance.
        sizes: Of each column's fault. For the diffusivity, the log of a factor.
    """

    problem: "Linearised"
    free: tuple[int, ...]
    excess: float
    theta: Floats
    mean: float
    mean_variance: float
    sizes: Floats


class _DiffusionFactor(Block):
    """The log of a factor on D."""

    name, size = "factor on D", 1

    def apply(self, values: Floats, trial: Trial) -> None:
        trial.diffusion_factor *= float(np.exp(values[0]))


def sensor_noise(observation: Observation) -> float:
    """Return the σ of the weighted readings, as their sensors' own scatter shows it."""
    if not isinstance(observation, SeriesObservation):
        return observation.first_noise.sigma
    noises = np.array([each.noise for each in observation.whole.sensors])[observation.sensor_of]
    return max(
        float(np.sqrt(np.mean((observation.weights * noises) ** 2))), observation.first_noise.least
    )


class Linearised:
    """Sets D free by a factor of e, and the sensors of one series by as much as the data span.

    Args:
        fit: The problem without the faults.
        experiment: The number of the series.
        theta: Where to linearise.
        least_weight: The prior's weight is the one that the data favour, but no less than this.

    Attributes:
        columns: The faults. Whatever the fit has among its own unknowns is none.
        sensors: The positions of the sensors that are tested.
        sigma: The sensors' noise, in whose units the objective is.
    """

    def __init__(
        self, fit: InverseProblem, experiment: int, theta: Floats, least_weight: float
    ) -> None:
        observation = fit.observations[experiment]
        assert isinstance(observation, SeriesObservation)
        self.fit, self.experiment, self.theta, self.observation = (
            fit,
            experiment,
            theta,
            observation,
        )
        self.sigma, blocks = sensor_noise(observation), self._blocks()
        noises = [
            each.first_noise._replace(sigma=sensor_noise(each), is_known=True)
            for each in fit.observations
        ]
        problem = replace(fit.with_blocks(*blocks), noises=noises)
        parameters, shape = problem.parameters, problem.parameters.shape
        point = problem.linearise(parameters.carried(fit.parameters, theta))
        laplace = point.under(parameters.priors[0], problem.level, least_weight or None)
        self.residual, self.weight = (
            point.residuals[experiment],
            max(laplace.best_weight, least_weight),
        )
        if shape.times is not None and not least_weight:
            while laplace.freedom(self.weight) > _MOST_FREEDOM * shape.size:
                self.weight *= 4
        self._optimum = laplace.optimum(self.weight)
        self._least = point.predicted(self._optimum) + laplace.penalty(self.weight, self._optimum)
        self._least += problem.level.floor - problem.level.count
        self._units = np.concatenate([np.empty(0), *(b.transform(np.ones(b.size)) for b in blocks)])
        # The first row gives the mean drift, and the others the faults.
        rows = np.eye(1 + len(self.columns), parameters.size, len(theta) - 1)
        values = parameters.drift(theta)
        mean, rows[:1] = parameters.scaled(
            point.theta, np.array([shape.mean(values)]), shape.averaging(values)[None]
        )
        self._responses = laplace.solve(self.weight, rows.T)
        self._values, self._precision = rows @ self._optimum, np.linalg.inv(rows @ self._responses)
        self._values[0] += mean[0] - rows[0] @ point.theta

    def _blocks(self) -> list[Block]:
        series, model = self.observation.whole, self.observation.model
        blocks: list[Block] = (
            [] if model.problem.is_unknown(model.problem.diffusivity) else [_DiffusionFactor()]
        )
        self.columns, self.sensors = [Column("diffusivity")] * len(blocks), tuple[float, ...]()
        if (
            len(series.sensors) > _MOST_SENSORS
            or min(len(s.times) for s in series.sensors) < FEWEST_READINGS
        ):
            return blocks
        self.sensors = tuple(each.position for each in series.sensors)
        rate = max(
            np.abs(np.diff(each.values) / np.diff(each.times)).std() for each in series.sensors
        )
        sizes: dict[ErrorKind, float] = {
            "offset": series.spread,
            "shift": model.space.length / 2,
            "delay": min(series.spread / (rate + 1e-300), np.ptp(series.times)) / 4,
        }
        others = self.fit.parameters.acting_on(self.experiment)
        for block in (each for each in others if isinstance(each, SensorErrors)):
            del sizes[block.kind]
        for kind, size in sizes.items():
            blocks.append(SensorErrors(self.fit.parameters.context, self.experiment, kind, size))
            self.columns += [Column(kind, (x,)) for x in self.sensors]
        return blocks

    def effect(self, kind: ErrorKind) -> float | None:
        """Return how far a unit of an error in the worst sensor moves the mean Péclet number."""
        slopes = np.abs(self._precision[0, 1:] / self._precision[0, 0] / self._units)
        return max(
            (s for s, c in zip(slopes.tolist(), self.columns) if c.kind == kind), default=None
        )

    def solve(self, free: tuple[int, ...]) -> Solution:
        """Minimise the objective with some columns free, and the other faults held at zero."""
        kept = [0, *(1 + k for k in free)]
        covariance = np.linalg.inv(self._precision[np.ix_(kept, kept)])
        values = np.zeros(len(self._values))
        values[kept] = covariance @ (self._precision @ self._values)[kept]
        pull = self._precision @ (values - self._values)
        return Solution(
            problem=self,
            free=free,
            excess=float(self._least + pull @ (values - self._values)),
            theta=(self._optimum + self._responses @ pull)[: len(self.theta)],
            mean=values[0],
            mean_variance=covariance[0, 0],
            sizes=values[1:] * self._units,
        )
