"""Let the data choose how much of each freedom to use.

A block such as the sensors' offsets has the prior that the user gave, or one narrower by some
factor. The linearised problem gives the evidence of each factor in closed form. The variances are
averaged over it, so a freedom that the data cannot rule out stays in the band.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.inference.continuation import Found
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.inference.revisions import Revised
from fem_drift.bayes.parameters.vector import Parameters

#: The factors on a prior's standard deviation, and their odds. The user's own is the likeliest.
_FACTORS, _ODDS = np.array([1, 0.5, 0.25, 0.1, 0.04]), np.array([4, 2, 1, 1, 1])
#: Each block's factor is chosen given the others', so many times in turn.
_SWEEPS = 4
#: A smaller change of a factor is not worth a new fit.
_CHANGED = 1.5
_MOST_ROUNDS = 3


class AdaptivePriors:
    """Narrows the priors of the adaptive blocks, and enlarges the blocks that are too small."""

    def __init__(self) -> None:
        self._rounds = 0

    def __call__(self, problem: InverseProblem, found: Found) -> Revised | None:
        parameters, iterate = problem.parameters, found.iterate
        blocks = [block for block in parameters.others if block.is_adaptive]
        if not (blocks and iterate.converged) or self._rounds == _MOST_ROUNDS:
            return None
        columns, sizes = parameters.columns_of(blocks), [block.size for block in blocks]
        laplace, units = iterate.laplace, np.equal.outer(np.arange(parameters.size), columns)
        covariance = laplace.solve(iterate.weight, 1.0 * units)[columns]
        covariance *= laplace.sigma(iterate.weight) ** 2
        before = np.array([parameters.scales.get(block, 1.0) for block in blocks])
        places = np.split(np.arange(len(columns)), np.cumsum(sizes)[:-1])
        after = chosen_scales(iterate.theta[columns], covariance, places, before)

        determined = 1 - np.diag(covariance) / np.repeat(before, sizes) ** 2
        new = {old: old.enlarged(determined[own].sum()) or old for old, own in zip(blocks, places)}
        is_alike = np.abs(np.log(after / before)).max() < np.log(_CHANGED)
        if is_alike and blocks == list(new.values()):
            return None
        self._rounds += 1
        others = [new.get(block, block) for block in parameters.others]
        scales = dict(zip(new.values(), after.tolist()))
        parameters = Parameters(parameters.context, parameters.shape, others, scales)
        return Revised(replace(problem, parameters=parameters), iterate)


def chosen_scales(
    mean: Floats, covariance: Floats, places: Sequence[Indices], scales: Floats
) -> Floats:
    """Return the root mean square factor of each block's prior, given the data.

    Args:
        mean, covariance: The posterior of the blocks' parameters.
        places: Which of them belong to each block.
        scales: The standard deviation of each block's prior in that posterior.
    """
    precision, scales = np.linalg.inv(covariance), scales.copy()
    pull, sizes = precision @ mean, [len(own) for own in places]
    of_data = precision - np.diag(np.repeat(scales, sizes) ** -2.0)

    def evidence(block: int, factor: float) -> float:
        sigmas = np.repeat(np.where(np.arange(len(scales)) == block, factor, scales), sizes)
        matrix = np.eye(len(mean)) + of_data * np.outer(sigmas, sigmas)
        gain = (sigmas * pull) @ np.linalg.solve(matrix, sigmas * pull)
        return float(gain - np.linalg.slogdet(matrix)[1]) / 2

    for block in list(range(len(places))) * _SWEEPS:
        evidences = np.array([evidence(block, factor) for factor in _FACTORS])
        chances = _ODDS * np.exp(evidences - evidences.max())
        scales[block] = np.sqrt(np.average(_FACTORS**2, weights=chances))
    return scales
