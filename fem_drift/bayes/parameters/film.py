"""What the blocks with many parameters have in common, and a film's first state."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.bayes.parameters.block import Block, Context, kind
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.frames import Frames
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Options, Solver
from fem_drift.discrete.solver_options import DIRECT
from fem_drift.forward.equation import LinearMap

#: The first state starts as its frame under a blur of so many pixels, which leaves no noise.
_FIRST_BLUR = 3.0
#: Its prior allows this many times the squared slope that the blurred frame shows nearby, and
#: where that shows none, this share of the noise's variance.
_SLOPE_ALLOWANCE, _FLAT = 4.0, 0.02
#: The random vectors that estimate a trace. With thousands of nodes, few do.
_TRACE_PROBES = 4
#: For the first state's covariance, by dimension.
_SOLVERS: dict[int, Options] = {
    2: DIRECT,
    3: {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-8},
}


class Exposure(NamedTuple):
    """What a block needs to know of a linearisation to approximate its own part of the Hessian.

    Attributes:
        is_seen: Which values are fitted: (frame, pixel).
        noise: σ, in the units of u.
        diffusivity: Its typical value.
        drift: At all nodes, as rows.
    """

    is_seen: Mask
    noise: float
    diffusivity: float
    drift: Floats


class Covariance(NamedTuple):
    """A rough posterior covariance of one block, and how many parameters the data determine."""

    times: Callable[[Floats], Floats]
    freedom: float


class FilmBlock(Block):
    """A block with too many parameters for their derivatives to be formed."""

    experiment: int
    is_linear = True

    @abstractmethod
    def covariance(self, exposure: Exposure) -> Covariance:
        """Approximate the posterior covariance, with all other blocks held fixed."""


@kind
def first_frames(context: Context) -> Iterator[Block]:
    """Yield a block for each film whose first state is "data"."""
    for k, frames in context.films.items():
        if context.models[k].problem.initial_from == "data":
            yield FirstFrame(k, frames)


class FirstFrame(FilmBlock):
    """The first state at every node, under a random walk that is as rough as the frame is nearby.

    Where the frame is flat the prior is stiff. Otherwise the state would take up the noise, whose
    slopes would then seem to show the flow.
    """

    name = "first frame"

    def __init__(self, experiment: int, frames: Frames) -> None:
        self.experiment, self.size, self._frames = experiment, len(frames.nodes.points), frames
        self._guess = frames.at_nodes(frames.smoothed(0, _FIRST_BLUR))
        self._latest: tuple[Floats, Covariance] | None = None

    def apply(self, values: Floats, trial: Trial) -> None:
        trial.initial = lambda: (self._guess + self._frames.spread * values)[self._frames.nodes.own]

    def variation(self, values: Floats, trial: Trial, columns: Indices) -> LinearMap:
        return LinearMap(columns, "initial", self._frames.spread * self._frames.nodes.selection())

    def prior_rows(self) -> sparse.csr_array:
        return self._differences

    @cached_property
    def _differences(self) -> sparse.csr_array:
        """Differences between the nodes of each cell, of which the nearest weigh by far most."""
        frames = self._frames
        pairs = sparse.triu(frames.nodes.matrix(frames.space.mass * 0 + 1), 1, "coo")
        places = frames.pixels.indices(frames.nodes.points)
        distances = np.linalg.norm(places[pairs.row] - places[pairs.col], axis=1)
        weights = distances**-8
        weights *= frames.space.dimension * frames.inside.sum() / (weights @ distances**2)
        slopes = frames.at_nodes(_SLOPE_ALLOWANCE * frames.contrast(0) + frames.roughness(0))
        slopes += _FLAT * frames.white_noise**2
        scales = frames.spread * np.sqrt(2 * weights / (slopes[pairs.row] + slopes[pairs.col]))
        nodes = sparse.eye_array(self.size, format="csr")
        steps = sparse.diags_array(scales) @ (nodes[pairs.row] - nodes[pairs.col])
        return sparse.csr_array(sparse.vstack([steps, nodes / np.sqrt(self.size)]))

    def covariance(self, exposure: Exposure) -> Covariance:
        """Take long waves to be seen in all frames, and those that diffuse fast in only one."""
        # Its factorisations are dear, and serve while σ² and D stay within a factor of two.
        key = np.r_[np.log([exposure.noise**2, exposure.diffusivity]), len(exposure.is_seen)]
        if self._latest is None or np.abs(key - self._latest[0]).max() > np.log(2):
            self._latest = key, self._covariance(exposure)
        return self._latest[1]

    def _covariance(self, exposure: Exposure) -> Covariance:
        frames, space, count = self._frames, self._frames.space, len(exposure.is_seen)
        means, weight = frames.means, (frames.spread / exposure.noise) ** 2
        seen = weight * means.T @ sparse.diags_array(exposure.is_seen.mean(axis=0) + 1e-3) @ means
        prior, stiffness = self._differences.T @ self._differences, frames.stiffness
        decay = (
            weight * 2 * exposure.diffusivity * frames.pause / frames.pixels.size**space.dimension
        )
        terms = [(1.0, 0.0), (1 / count - 1, decay)]
        solvers = [
            (factor, Solver.of(MPI.COMM_SELF, sparse.csr_array(matrix), _SOLVERS[space.dimension]))
            for factor, rate in parallel.own_share(space.layout.comm, terms)
            for matrix in [seen + prior + rate * stiffness]
        ]

        def times(load: Floats) -> Floats:
            own = sum((factor * solver.solve(load) for factor, solver in solvers), 0 * load)
            return parallel.total(space.layout.comm, own)

        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_TRACE_PROBES, self.size))
        left = np.mean([probe @ times(prior @ probe) for probe in probes])
        return Covariance(times, min(self.size - left, means.shape[0]))
