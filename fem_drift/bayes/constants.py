"""The problem's named unknowns as parameters, each with a standard normal prior."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.errors import InputError, SolveError
from fem_drift.problem.definition import Definition
from fem_drift.problem.unknowns import Unknown

#: The step of their finite differences, in prior standard deviations. Far smaller than any posterior
#: one, and far above the rounding of a solve.
NUDGE = 1e-5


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
    """The unknowns of some experiments. Those that share a name are one."""

    def __init__(self, problems: Sequence[Definition]) -> None:
        self._problems, self._unknowns = problems, dict[str, Unknown]()
        for problem in problems:
            for name, unknown in problem.unknowns.items():
                first = self._unknowns.setdefault(name, unknown)
                if _prior(first) != _prior(unknown):
                    raise InputError(f"the experiments give {name!r} different priors. Use one.")
        self.names = list(self._unknowns)

    def __len__(self) -> int:
        return len(self.names)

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

    def fitted(
        self, parameters: Floats, covariance: Floats, quantile: float
    ) -> dict[str, FittedConstant]:
        """From the parameters, and the covariance of theirs and then of the mean drift."""
        parameters, deviations = self.own(parameters), np.sqrt(np.diag(covariance))
        correlations = covariance / np.outer(deviations, deviations)
        reach = quantile * deviations[: len(self)]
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
