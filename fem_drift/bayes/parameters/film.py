"""What a film leaves open beside the drift: the first state, and the values on its open edges."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from fem_drift._typing import Floats, Indices, Mask
from fem_drift.bayes.parameters.block import Block, Context, kind
from fem_drift.bayes.parameters.splines import OVERLAP, cubics
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.frames import Frames
from fem_drift.data.shifts import longest_shift
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Options, Solver
from fem_drift.discrete.solver_options import DIRECT
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import LinearMap

#: The first state starts as its frame under a blur of so many pixels, which leaves no noise.
_FIRST_BLUR = 3.0
#: Its prior allows this many times the squared slope that the blurred frame shows nearby, and
#: where that shows none, this share of the noise's variance.
_SLOPE_ALLOWANCE, _FLAT = 4.0, 0.02
#: The fewest cells in time, for each frame, of the splines on an open edge. There are more if the
#: dye would move by over so many pixels in one.
_EDGE_CELLS, _EDGE_MOVE = 2, 1.5
#: Their prior's width over the frames' change from one to the next, and its correlation from knot
#: to knot. The edge lies half a pixel beyond what the frames show, which is a lasting error.
_EDGE_ALLOWANCE, _EDGE_MEMORY = 2.0, 0.8
#: The share of a pixel's mean that a node on the edge makes up, squared and summed over pixels.
_EDGE_SHARE = 0.15
#: Where the dye leaves, an edge holds it to its value with about this many times D over a pixel.
_HOLD = 2.7
#: The preconditioner takes this share of what the frames seem to show of an edge. To overstate that
#: costs conjugate gradients far more than to understate it.
_EDGE_TRUST = 0.15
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
def film_states(context: Context) -> Iterator[Block]:
    """Yield the blocks of each film whose first state or edges are "data"."""
    for k, frames in context.films.items():
        model = context.models[k]
        if model.problem.initial_from == "data":
            yield FirstFrame(k, frames)
        if model.logged.any():
            yield OpenEdges(k, model, frames)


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


class OpenEdges(FilmBlock):
    """The value at each node of the open edges, as a cubic spline in time.

    The prior is centred on the frames, and allows as much as they change nearby.
    """

    name = "open edges"

    def __init__(self, experiment: int, model: DiscreteModel, frames: Frames) -> None:
        self.experiment, self._frames, self._fixed = experiment, frames, model.fixed
        self._nodes = np.flatnonzero(frames.nodes.gathered(model.logged))
        self._to_unknowns = frames.nodes.selection()[:, self._nodes]
        self._begin = frames.times[0] if model.problem.initial_from == "data" else 0.0
        per_frame = max(_EDGE_CELLS, round(longest_shift(frames) / _EDGE_MOVE))
        self._cells = per_frame * round((frames.times[-1] - self._begin) / frames.pause)
        self._step = (frames.times[-1] - self._begin) / self._cells
        self._knots = self._begin + self._step * np.arange(-1, self._cells + 2)
        self.size = len(self._knots) * len(self._nodes)
        pictures = (frames.smoothed(k, 0.5) for k in range(len(frames.times)))
        seen = np.array([frames.at_nodes(picture, self._nodes) for picture in pictures])
        self._guess = np.transpose([np.interp(self._knots, frames.times, own) for own in seen.T])
        changes = np.mean(np.diff(seen, axis=0) ** 2, axis=0) + frames.white_noise**2
        changes += frames.at_nodes(frames.roughness(0), self._nodes)
        self._unit = np.sqrt((changes + np.median(changes)) / 2)

    def _splines(self, times: Floats) -> Floats:
        """Evaluate every spline: (time, spline)."""
        table = np.zeros((len(times), self._cells + OVERLAP))
        np.put_along_axis(table, *cubics((times - self._begin) / self._step, self._cells), axis=1)
        return table

    def _spline(self, number: int, times: Floats) -> Floats:
        return self._splines(times)[:, number]

    def prior_rows(self) -> sparse.csr_array:
        return sparse.kron(
            sparse.csr_array(self._in_time), sparse.eye_array(len(self._nodes)), "csr"
        )

    @cached_property
    def _in_time(self) -> Floats:
        """The prior's rows for one node: a first-order autoregression from knot to knot."""
        count, innovation = len(self._knots), np.sqrt(1 - _EDGE_MEMORY**2)
        rows = (np.eye(count) - _EDGE_MEMORY * np.eye(count, k=-1)) / innovation
        rows[0, 0] = 1
        return rows / _EDGE_ALLOWANCE

    def apply(self, values: Floats, trial: Trial) -> None:
        for k, own in enumerate(self._guess + self._unit * values.reshape(self._guess.shape)):
            trial.additions[self, k] = self._to_unknowns @ own, partial(self._spline, k)

    def variation(self, values: Floats, trial: Trial, columns: Indices) -> LinearMap:
        own = [*trial.additions].index((self, 0)) + np.arange(len(self._knots))
        among_fixed = self._to_unknowns[self._fixed]
        matrix = sparse.kron(sparse.eye_array(len(own)), among_fixed * self._unit, "csr")
        return LinearMap(columns, "boundary", matrix, own)

    def covariance(self, exposure: Exposure) -> Covariance:
        """Take each node to be seen in the pixels beside it, and in what flows in there."""
        frames, space = self._frames, self._frames.space
        times = frames.times[: len(exposure.is_seen)]
        fine = np.arange(self._begin + self._step / 8, times[-1], self._step / 4)
        at_frames, between = self._splines(times), self._splines(fine)
        later = np.sqrt(np.sum(times > fine[:, None], axis=1))  # the frames that still show it
        # The stiffness of a coordinate is the integral of the outward normal against each node.
        normals = frames.stiffness[self._nodes] @ (frames.nodes.points - space.lower)
        outflow = np.einsum("na,na->n", normals, exposure.drift[self._nodes])
        diffusion = np.linalg.norm(normals, axis=1) * exposure.diffusivity / frames.pixels.size
        inflow = np.maximum(-outflow, 0) + diffusion / 2
        pixels = inflow * self._step / 4 / frames.pixels.size**space.dimension
        in_time = at_frames.T @ at_frames, later * between.T @ between
        scales, prior = self._unit / exposure.noise, self._in_time.T @ self._in_time
        seen = _EDGE_SHARE * in_time[0] + pixels[:, None, None] * in_time[1]
        inverses = np.linalg.inv(scales[:, None, None] ** 2 * seen + prior)
        freedom = self.size - float(np.einsum("nij,ji->", inverses, prior))

        # Pixels hardly see values that alternate along the edge, which a preconditioner must know.
        means = frames.means[:, self._nodes]
        overlaps = means.T @ means
        held = _HOLD * diffusion / (_HOLD * diffusion + np.maximum(outflow, 0) + 1e-300)
        factors = (
            scales * np.where(outflow > 0, held, 1),
            scales * np.sqrt(pixels / abs(overlaps).sum(axis=1).clip(1e-3)),
        )
        in_space = [sparse.diags_array(own) @ overlaps @ sparse.diags_array(own) for own in factors]
        modes = linalg.eigh(sum(s.sum() * t for s, t in zip(in_space, in_time)), prior)[1]
        shares = [_EDGE_TRUST * np.diag(modes.T @ each @ modes) for each in in_time]
        identity = sparse.eye_array(len(self._nodes))

        @cache
        def solver(mode: int) -> Solver:
            matrix = sum((share[mode] * own for share, own in zip(shares, in_space)), identity)
            return Solver.of(MPI.COMM_SELF, sparse.csr_array(matrix), DIRECT)

        def apply(load: Floats) -> Floats:
            loads, solutions = modes.T @ load.reshape(self._guess.shape), 0 * self._guess
            for mode in parallel.own_share(space.layout.comm, range(len(modes))):
                solutions[mode] = solver(mode).solve(loads[mode])
            return (modes @ parallel.total(space.layout.comm, solutions)).ravel()

        return Covariance(apply, freedom)
