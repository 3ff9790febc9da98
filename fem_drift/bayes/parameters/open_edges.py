"""The values on a film's open edges, where dye enters from outside the picture."""

from collections.abc import Iterator
from functools import cache, cached_property, partial

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.parameters.block import Block, Context, kind
from fem_drift.bayes.parameters.film import Covariance, Exposure, FilmBlock
from fem_drift.bayes.parameters.splines import OVERLAP, cubics
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.frames import Frames
from fem_drift.data.shifts import longest_shift
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Solver
from fem_drift.discrete.solver_options import DIRECT
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import LinearMap

#: The splines' cells in time for each frame. There are more if the dye would move by over so many
#: pixels in one, and fewer in a long, slow film, since each adds to the cost of every time step.
_CELLS, _MOVE, _MOST_CELLS = 2, 1.5, 400
#: Their prior's width over the frames' change from one to the next, and its correlation from knot
#: to knot. The edge lies half a pixel beyond what the frames show, which is a lasting error.
_ALLOWANCE, _MEMORY = 2.0, 0.8
#: Where the dye leaves, an edge holds it to its value with about this many times D over a pixel.
_HOLD = 2.7
#: The share of a pixel's mean that a node on the edge makes up, squared and summed over pixels.
_SHARE = 0.15
#: The preconditioner takes this share of what the frames seem to show of an edge. To overstate that
#: costs conjugate gradients far more than to understate it.
_TRUST = 0.15


@kind
def open_edges(context: Context) -> Iterator[Block]:
    """Yield a block for each film with a boundary value that is "data"."""
    for k, frames in context.films.items():
        if parallel.anywhere(frames.space.comm, context.models[k].logged.any()):
            yield OpenEdges(k, context.models[k], frames)


class OpenEdges(FilmBlock):
    """The value at each node of the open edges, as a cubic spline in time.

    The prior is centred on the frames, and allows as much as they change nearby.

    Raises:
        InputError: If the film is too long for the splines to follow it.
    """

    name = "open edges"

    def __init__(self, experiment: int, model: DiscreteModel, frames: Frames) -> None:
        self.experiment, self._frames, self._fixed = experiment, frames, model.fixed
        self._nodes = np.flatnonzero(frames.nodes.gathered(model.logged))
        self._to_unknowns = frames.nodes.selection()[:, self._nodes]
        self._begin = frames.times[0] if model.problem.initial_from == "data" else 0.0
        self._cells = _count_cells(frames, frames.times[-1] - self._begin)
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
        numbers, values = cubics((times - self._begin) / self._step, self._cells)
        return np.sum(values, axis=1, where=numbers == number)

    def prior_rows(self) -> sparse.csr_array:
        nodes = sparse.eye_array(len(self._nodes))
        return sparse.kron(sparse.csr_array(self._in_time), nodes, "csr")

    @cached_property
    def _in_time(self) -> Floats:
        """The prior's rows for one node: a first-order autoregression from knot to knot."""
        count, innovation = len(self._knots), np.sqrt(1 - _MEMORY**2)
        rows = (np.eye(count) - _MEMORY * np.eye(count, k=-1)) / innovation
        rows[0, 0] = 1
        return rows / _ALLOWANCE

    def apply(self, values: Floats, trial: Trial) -> None:
        for k, own in enumerate(self._guess + self._unit * values.reshape(self._guess.shape)):
            trial.additions[self, k] = self._to_unknowns @ own, partial(self._spline, k)

    def variation(self, values: Floats, trial: Trial, columns: Indices) -> LinearMap:
        own = [*trial.additions].index((self, 0)) + np.arange(len(self._knots))
        among_fixed = self._to_unknowns[self._fixed]
        matrix = sparse.kron(sparse.eye_array(len(own)), among_fixed * self._unit, "csr")
        return LinearMap(columns, "boundary", matrix, own)

    def covariance(self, exposure: Exposure) -> Covariance:
        """Take a value to be seen in two ways: in the pixels beside it, and in what flows in there.

        Each way is a product of matrices in time and in space. In modes that suit both of those in
        time, each mode has its own sparse matrix in space.
        """
        in_time, (beside, carried) = self._seen_in_time(exposure), self._seen_in_space(exposure)
        # Pixels hardly see values that alternate along the edge.
        means, comm = self._frames.means[:, self._nodes], self._frames.space.layout.comm
        overlaps = means.T @ means
        factors = map(np.sqrt, (beside, carried / abs(overlaps).sum(axis=1).clip(1e-3)))
        in_space = [sparse.diags_array(own) @ overlaps @ sparse.diags_array(own) for own in factors]
        typical = sum(space.sum() * time for space, time in zip(in_space, in_time))
        modes = linalg.eigh(typical, self._in_time.T @ self._in_time)[1]
        shares = np.array([np.sum(modes * (each @ modes), axis=0) for each in in_time]).T

        @cache
        def solver(mode: int) -> Solver:
            seen = sum(_TRUST * share * own for share, own in zip(shares[mode], in_space))
            matrix = sparse.csr_array(seen + sparse.eye_array(len(self._nodes)))
            return Solver.of(MPI.COMM_SELF, matrix, DIRECT)

        def times(load: Floats) -> Floats:
            loads, solutions = modes.T @ load.reshape(self._guess.shape), 0 * self._guess
            for mode in parallel.own_share(comm, range(len(modes))):
                solutions[mode] = solver(mode).solve(loads[mode])
            return (modes @ parallel.total(comm, solutions)).ravel()

        seen = shares @ [_SHARE * beside, carried]
        return Covariance(times, float(np.sum(seen / (1 + seen))))

    def _seen_in_time(self, exposure: Exposure) -> tuple[Floats, Floats]:
        """Sum the splines' products over the frames, and over the cells between them."""
        times = self._frames.times[: len(exposure.is_seen)]
        fine = np.arange(self._begin + self._step / 8, times[-1], self._step / 4)
        at_frames, between = self._splines(times), self._splines(fine)
        later = np.sqrt(np.sum(times > fine[:, None], axis=1))  # the frames that still show it
        return at_frames.T @ at_frames, later * between.T @ between / 4

    def _seen_in_space(self, exposure: Exposure) -> tuple[Floats, Floats]:
        """Return each node's weight over the noise, beside it and in the pixels that it fills."""
        frames, space = self._frames, self._frames.space
        # The stiffness of a coordinate is the integral of the outward normal against each node.
        normals = frames.stiffness[self._nodes] @ (frames.nodes.points - space.lower)
        flow = np.einsum("na,na->n", normals, exposure.drift[self._nodes])
        diffusion = np.linalg.norm(normals, axis=1) * exposure.diffusivity / frames.pixels.size
        held = 1 - np.maximum(flow, 0) / (_HOLD * diffusion + np.maximum(flow, 0) + 1e-300)
        volumes = (np.maximum(-flow, 0) + diffusion / 2) * self._step
        weights = (self._unit / exposure.noise) ** 2
        return weights * held**2, weights * volumes / frames.pixels.size**space.dimension


def _count_cells(frames: Frames, span: float) -> int:
    cells = max(_CELLS, round(longest_shift(frames) / _MOVE)) * round(span / frames.pause)
    if cells > _MOST_CELLS * frames.count_alike():
        raise InputError(
            f"the dye on the open edges changes too often over this film: it needs {cells:,} knots "
            f"in time, and the limit is {_MOST_CELLS}. Keep fewer frames."
        )
    return min(cells, _MOST_CELLS)
