"""Correct a film's predictions for its mesh, which follows the pixels and is not refined.

One solve with the degree raised by one shows what the mesh does to the frames. That is added to
the predictions, and the fit goes on (defect correction). It gives nearly the accuracy of the higher
degree, for a few of its solves.
"""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.inference.continuation import Found
from fem_drift.bayes.inference.film import FilmProblem
from fem_drift.bayes.inference.mesh_error import MeshError, enriched
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.inference.revisions import Revised
from fem_drift.bayes.parameters.film_flow import FilmFlow
from fem_drift.bayes.parameters.vector import Parameters
from fem_drift.data.frames import pixel_means
from fem_drift.forward.readout import Probes

logger = logging.getLogger(__name__)

#: The solve of the higher degree may assemble so many entries, which bounds the memory.
_MOST_ENTRIES = 2.5e7
#: In σ, the root mean square of a change that is worth a new fit, and of one that is so large that
#: the new fit will ask for another.
_WORTH_A_FIT, _LARGE, _MOST_ROUNDS = 0.05, 0.5, 2
#: A change of this share of the frames' spread shows detail that neither degree follows.
_UNRESOLVED = 0.15
#: The higher degree is taken to leave this share of the error.
_LEFT = 0.25
#: The higher degree would resolve the flow over a mask's steps, which the true wall lacks. So the
#: correction fades within about so many pixels of them.
_FADE = 2.5


class MeshCorrection:
    """The question that corrects the predicted frames, once all are fitted.

    Attributes:
        unresolved: The change that the higher degree makes, over the spread of the frames, if it is
            too large to be trusted. Otherwise zero.
    """

    unresolved = 0.0

    def __init__(self) -> None:
        self._rounds, self._squares = _MOST_ROUNDS, np.inf
        self._uncorrected: tuple[Parameters, Floats] | None = None

    def __call__(self, problem: InverseProblem, found: Found) -> Revised | None:
        space, iterate = problem.parameters.shape.space, found.iterate
        cells = space.mesh.topology.index_map(space.dimension).size_global
        is_affordable = cells * (space.degree + 2) ** (2 * space.dimension) <= _MOST_ENTRIES
        is_due = self._rounds and iterate.converged and is_affordable
        if not (isinstance(problem, FilmProblem) and is_due):
            return None
        # Where nothing damps the fitted noise, each round would only stir up more of it.
        squares = float(sum(own @ own for own in problem.residuals(iterate.theta)))
        if squares > self._squares:
            return None
        self._squares = squares
        logger.info("Solving with the next degree, to correct the mesh")
        observations, changes = [], []
        for k, before in enumerate(problem.observations):
            correction = _correction(problem, k, iterate.theta)
            observations.append(replace(before, correction=correction))
            changes.append((correction - before.correction)[before.is_seen])
        share = max(np.std(each.correction) / each.spread for each in observations)
        if share > _UNRESOLVED:
            self._rounds, self.unresolved = 0, float(share)
            return None
        size = problem.norm(changes) / np.sqrt(problem.level.count)
        size /= iterate.laplace.sigma(iterate.weight)
        self._rounds = self._rounds - 1 if size > _LARGE else 0
        if size < _WORTH_A_FIT:
            return None
        self._uncorrected = self._uncorrected or (problem.parameters, iterate.theta)
        return Revised(replace(problem, observations=observations), iterate)

    def error(self, problem: InverseProblem, theta: Floats) -> MeshError:
        """Return what the mesh may still do to the parameters at which the fit has ended."""
        if self._uncorrected is None:
            return MeshError()
        return MeshError(_LEFT * (theta - problem.parameters.carried(*self._uncorrected)))


def _correction(problem: FilmProblem, k: int, theta: Floats) -> Floats:
    """Return what the higher degree adds to the frames of a film: (frame, pixel)."""
    (history, trial), forward = problem.states(theta)[k], problem.forwards[k]
    shape, frames = problem.parameters.shape, problem.observations[k].frames
    drift = problem.parameters.drift(theta)
    assert isinstance(shape, FilmFlow)
    equation = enriched(history.equation, partial(shape.field_in, values=drift), trial)
    rich = equation.model.space
    probes = Probes.of(rich.layout, pixel_means(rich, frames.pixels)[1])
    finer = replace(forward, probes=probes, readout=None).solve(equation)
    changes = [probes(finer.at(t)) - forward.probes(history.at(t)) for t in frames.times]
    steps = (
        shape.space.on_boundary & ~history.equation.model.fixed & (frames.pixels.mask is not None)
    )
    return np.array(changes) * frames.fading(frames.nodes.gathered(steps), _FADE)[frames.inside]
