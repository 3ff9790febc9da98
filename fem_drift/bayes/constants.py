"""The problem's named unknowns as parameters, each with a standard normal prior."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.posterior import NORMAL_QUANTILE
from fem_drift.discrete import parallel
from fem_drift.errors import InputError, SolveError
from fem_drift.problem.coefficients import Field
from fem_drift.problem.definition import Definition
from fem_drift.problem.unknowns import Unknown

#: The step of their finite differences, in prior standard deviations. It is far smaller than
#: any posterior one, and far above the rounding of a solve.
NUDGE = 1e-5
#: Relative changes of the misfit over one standard deviation: one that is rounding, and a real one.
_LEVEL, _FELT = 1e-9, 1e-4


class FittedConstant(NamedTuple):
    """An unknown after the fit.

    Attributes:
        lower, upper: The ends of its 95% interval.
        stated: The centre of its prior.
        distance: How far it has moved from there, in the prior's standard deviations.
        left: Its standard deviation as a share of the prior's.
        correlations: With each unknown, and last with the mean drift.
    """

    value: float
    lower: float
    upper: float
    stated: float
    distance: float
    left: float
    correlations: Floats


class Constants:
    """The unknowns of some experiments. Those that share a name are one.

    Args:
        scales_drift: Whether the drift's parameters are Péclet numbers for the D being tried. A
            steady profile fixes only q/D, so a prior on q itself would pull both down to zero.
    """

    def __init__(self, problems: Sequence[Definition], scales_drift: bool = False) -> None:
        self._problems, self._unknowns = problems, dict[str, Unknown]()
        for problem in problems:
            for name, unknown in problem.unknowns.items():
                first = self._unknowns.setdefault(name, unknown)
                if _prior(first) != _prior(unknown):
                    raise InputError(f"the experiments give {name!r} different priors. Use one.")
        self.names = list(self._unknowns)
        self._stated = self._log_diffusivity() if scales_drift and self.names else None

    def __len__(self) -> int:
        return len(self.names)

    def enter(self, coefficient: Field) -> bool:
        """Whether a coefficient holds any of them."""
        return any(coefficient.holds(each.constant) for each in self._unknowns.values())

    def own(self, parameters: Floats) -> Floats:
        """Theirs among all the parameters, of which they are the last."""
        return parameters[len(parameters) - len(self) :]

    def values(self, parameters: Floats) -> dict[str, float]:
        """Each in its own units. A positive one has its stated value as the median."""
        values = {}
        for (name, unknown), parameter in zip(self._unknowns.items(), self.own(parameters)):
            values[name] = float(unknown.value + unknown.sigma * parameter)
            if unknown.positive:
                spread = np.sqrt(np.log1p((unknown.sigma / unknown.value) ** 2))
                values[name] = float(unknown.value * np.exp(spread * parameter))
        return values

    @contextmanager
    def at(self, parameters: Floats) -> Iterator[None]:
        """Give the constants these values. Models for them must be made and used in the block."""
        values = self.values(parameters)
        with ExitStack() as trials:
            for problem in self._problems:
                trials.enter_context(
                    problem.setting({name: values[name] for name in problem.unknowns})
                )
            try:
                yield
            except InputError as error:
                if isinstance(error, SolveError) or not self.own(parameters).any():
                    raise
                # Such as a negative D. The search then tries a shorter step.
                raise SolveError(f"with {values}, {error} Try positive = true.") from error

    def require_gradual(self, squares: Callable[[Floats], float], parameters: Floats) -> None:
        """Refuse an unknown that changes the misfit, but gives it no slope to follow."""
        now = squares(parameters) if len(self) else 0.0
        for name, unit in zip(
            self.names, np.eye(len(self), len(parameters), len(parameters) - len(self))
        ):
            slope = abs(squares(parameters + NUDGE * unit) - now) / NUDGE
            with suppress(SolveError):
                if slope < _LEVEL * now and abs(squares(parameters + unit) - now) > _FELT * now:
                    raise InputError(
                        f"the unknown {name!r} acts only in a step, as inside a comparison, so it "
                        "cannot be fitted. Smooth the step over a cell or two: write "
                        f"(1 + tanh((x - {name})/width))/2 for x > {name}."
                    )

    def _log_diffusivity(self) -> float:
        problem = self._problems[0]
        logs = np.log(problem.coefficients()[1])
        total, count = parallel.total(problem.space.comm, np.array([logs.sum(), len(logs)]))
        return float(total / count)

    def drift_factor(self, parameters: Floats) -> float:
        """What the shape's drift is to be multiplied by."""
        if self._stated is None:
            return 1.0
        with self.at(parameters):
            return float(np.exp(self._log_diffusivity() - self._stated))

    def rescaled(self, drift: Floats, rows: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Values of the shape's drift, and their derivatives by the parameters, times that."""
        factor = self.drift_factor(parameters)
        rows = factor * rows
        for k in range(len(parameters) - len(self), len(parameters)):
            nudged = self.drift_factor(parameters + NUDGE * np.eye(1, len(parameters), k)[0])
            rows[:, k] += drift * (nudged - factor) / NUDGE
        return factor * drift, rows

    @property
    def scale_drift(self) -> bool:
        """Whether there is such a factor."""
        return self._stated is not None

    def fitted(
        self, parameters: Floats, covariance: Floats, quantile: float
    ) -> dict[str, FittedConstant]:
        """From the parameters, and the covariance of theirs and then of the mean drift."""
        parameters, deviations = self.own(parameters), np.sqrt(np.diag(covariance))
        correlations = covariance / np.outer(deviations, deviations)
        # The doubt about σ must not widen an interval beyond the prior's own.
        reach = np.minimum(quantile * deviations[: len(self)], NORMAL_QUANTILE)
        ends = [self.values(parameters + side * reach) for side in (0, -1, 1)]
        return {
            name: FittedConstant(
                ends[0][name],
                ends[1][name],
                ends[2][name],
                self._unknowns[name].value,
                float(parameters[k]),
                float(deviations[k]),
                correlations[k],
            )
            for k, name in enumerate(self.names)
        }


def _prior(unknown: Unknown) -> tuple[float, float, bool]:
    return unknown.value, unknown.sigma, unknown.positive
