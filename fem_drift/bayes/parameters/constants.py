"""The problem's named unknowns, which may enter any coefficient."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.parameters.block import Block, Context, kind
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.discrete import parallel
from fem_drift.errors import InputError
from fem_drift.problem.adjustment import adjusted
from fem_drift.problem.definition import Definition
from fem_drift.problem.unknowns import Unknown, departed, frozen, is_field


@kind
def named_unknowns(context: Context) -> Iterator[Block]:
    """Yield the block of all experiments' unknowns."""
    problems = [model.problem for model in context.models]
    # A series fixes the ratios of q, D and the capacity, so a known capacity sets the scale.
    has_scale = any(not problems[k].is_unknown(problems[k].capacity) for k in context.series)
    has_scale |= bool(context.films)
    yield Constants(problems, problems[0].is_unknown(problems[0].diffusivity) and not has_scale)


class Constants(Block):
    """The unknowns of some experiments, in standard deviations of their priors.

    Unknowns that share a name are one.

    Args:
        problems: The experiments.
        scales_drift: Whether the drift's parameters are Péclet numbers for the D being tried. A
            steady profile fixes only q/D, so a prior on q itself would pull both down to zero.

    Raises:
        InputError: If two experiments give one name different priors.
    """

    name = "unknowns"

    def __init__(self, problems: Sequence[Definition], scales_drift: bool) -> None:
        self._problem, self._scales_drift = problems[0], scales_drift
        unknowns: dict[str, Unknown] = {}
        for problem in problems:
            for name, unknown in problem.unknowns.items():
                if _prior(unknowns.setdefault(name, unknown)) != _prior(unknown):
                    raise InputError(f"the experiments give {name!r} different priors. Use one.")
        self.labels, self.size = list(unknowns), len(unknowns)
        self._priors = [*map(frozen, unknowns.values())]
        self._log_diffusivity = lru_cache(maxsize=4)(self._mean_log_diffusivity)

    def transform(self, values: Floats) -> Floats:
        """Return each in its own units. A positive one has its stated value as the median."""
        return np.array([departed(u, u.value, value) for u, value in zip(self._priors, values)])

    def apply(self, values: Floats, trial: Trial) -> None:
        trial.unknowns |= self._named(values, trial.stated.problem)

    def _named(self, values: Floats, problem: Definition) -> dict[str, float]:
        named = dict(zip(self.labels, self.transform(values).tolist()))
        return {name: named[name] for name in problem.unknowns}

    def drift_factor(self, values: Floats) -> float:
        if not self._scales_drift:
            return 1.0
        return float(np.exp(self._log_diffusivity(*values) - self._log_diffusivity(*0 * values)))

    def _mean_log_diffusivity(self, *values: float) -> float:
        problem = adjusted(self._problem, self._named(np.array(values), self._problem))
        logs = np.log(problem.coefficients()[1])
        total, count = parallel.total(problem.space.comm, np.array([logs.sum(), len(logs)]))
        return float(total / count)


def _prior(unknown: Unknown) -> tuple[float, float, bool, bool]:
    return unknown.value, unknown.sigma, unknown.positive, is_field(unknown)
