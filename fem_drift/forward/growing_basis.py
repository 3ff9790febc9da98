"""Time integration for a drift Σ aₘ(t) φₘ(x): the same steps, on a basis that grows as need be.

On the whole space each stage would need its own factorisation. Here each is a small Galerkin
system. Where its residual r is too large, K₀⁻¹r joins the basis, with the factors of the mean
drift. A few random projections estimate that vector without forming it (Balabanov and Nouy's
sketch), so most stages cost nothing that grows with the mesh.
"""

import numpy as np
from scipy.linalg import lapack

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Operator, Solver, wrap
from fem_drift.discrete.separation import Separated
from fem_drift.discrete.solver_options import Options, chosen_options
from fem_drift.errors import SolveError
from fem_drift.forward.dense_output import between_steps
from fem_drift.forward.inputs import Inputs
from fem_drift.forward.projection import State
from fem_drift.forward.varying_drift import VaryingDrift

#: The error of a stage, relative to how much its state varies, and to the size of that state.
_ACCURACY, _ROUNDING = 1e-7, 1e-12
#: K₀ has the geometric mean of a stage's shift and this one over T, which suits the whole run. In
#: trials that took the fewest vectors.
_RUN_SHIFT = 10.0
#: Random projections. With so many, their norm is under a third of the truth once in 200 times.
_SKETCH = 6
#: A full basis shrinks to the span of the latest steps.
_MOST_VECTORS, _KEPT_STEPS = 80, 24
#: The most fields of the drift, and the most entries of their matrices on a rank: 600 MB.
_MOST_FIELDS, _MOST_ENTRIES = 40, 50_000_000
#: By dimension, the new vectors that cost about as much as a factorisation. The start takes more.
_VECTORS_PER_STAGE, _FIRST_VECTORS = {1: 1, 2: 3, 3: 12}, 60


def follow(
    inputs: Inputs,
    modes: Floats,
    initial: Floats,
    drift: VaryingDrift,
    times: Floats | None,
    options: Options | None,
) -> State | None:
    """Solve one experiment, unless a factorisation at each stage is cheaper or safer.

    Args:
        inputs, modes: The experiment's loads and boundary values, and their vectors.
        initial: u at time zero.
        drift: It counts time as the model does.
        times: When to take snapshots.
        options: For PETSc's solver.
    """
    layout = inputs.model.space.layout
    entries = int(parallel.largest(layout.comm, len(layout.rows)))
    most = min(_MOST_FIELDS, _MOST_ENTRIES // entries)
    if (separated := drift.separated(inputs.times, inputs.scheme.stages, most)) is None:
        return None
    try:
        return _March(inputs, modes, initial, separated, times, options).run()
    except SolveError:
        return None  # the full steps say what is wrong, if anything is


class _Galerkin:
    """The matrices of the stages, projected on a basis that can grow and shrink.

    A state's coordinates are those of the first state, of each mode of the inputs, and of the
    basis. The test vectors are those of the sketch, and the basis.

    Attributes:
        known: The number of coordinates before those of the basis.
        vectors: What the coordinates multiply, as rows. The first ``size`` are in use.
        inertia, terms: M/γτ; and, flattened, M/γτ + A less the loads, and C(φₘ) for each field.
    """

    def __init__(
        self,
        inputs: Inputs,
        modes: Floats,
        start: Floats,
        drift: Separated,
        options: Options | None,
    ) -> None:
        model, layout = inputs.model, inputs.model.space.layout
        self._dot, self._free, self._loads = layout.dot, ~model.fixed, modes * ~model.fixed
        shift, is_free = (
            inputs.steps / (inputs.scheme.diagonal * model.end),
            self._free[layout.rows],
        )
        axes = model.space.dimension
        convections = [model.convection(f[:axes], f[-1]) * is_free for f in drift.modes]
        entries = [shift * model.inertia * is_free, model.shifted(shift), *convections]
        self._matrices = [Operator(layout.comm, layout.as_rows(each)).mat for each in entries]
        self._work = np.zeros((1 + 2 * len(entries), layout.size))
        self._source, *self._targets = (wrap(layout.comm, row) for row in self._work)

        mean = model.shifted(np.sqrt(shift * _RUN_SHIFT / model.end))
        mean = sum(map(np.multiply, drift.weights.mean(axis=0), convections), mean)
        self._solver = Solver.of(layout.comm, layout.as_rows(mean), chosen_options(layout, options))
        random = np.random.default_rng(layout.comm.rank).standard_normal((_SKETCH, layout.size))
        self._tests = np.array([self._solver.solve_transposed(each) for each in random])
        self._tests *= self._solver.scale * self._free
        means = layout.dot(random, np.ones(layout.size)) / layout.global_size
        self._random = np.vstack([random - means[:, None], random])

        self.known = self.size = 1 + len(modes)
        self.vectors = np.empty((self.known + _MOST_VECTORS, layout.size))
        self.vectors[: self.known] = np.vstack([start, modes * model.fixed])
        self._sketches = np.zeros((2 * _SKETCH, len(self.vectors)))
        self._projected = np.zeros((len(entries), _SKETCH + _MOST_VECTORS, len(self.vectors)))
        for column in range(self.known):
            self._project(column)
        self._pack()

    def _images(self, vector: Floats, which: slice = slice(None)) -> Floats:
        """Apply some of the matrices to a vector. The next call overwrites the result."""
        self._source.array[:] = vector
        for matrix, target in zip(self._matrices[which], self._targets):
            matrix.mult(self._source, target)
        return self._work[1 : 1 + len(self._matrices[which])]

    def _project(self, column: int) -> None:
        """Fill in one column of the matrices, and for a vector of the basis its row too."""
        vector, count = self.vectors[column], len(self._matrices)
        images = self._images(vector)
        if 0 < column < self.known:
            images[1] -= self._loads[column - 1]
        self._projected[:, :_SKETCH, column] = self._dot(images, self._tests.T)
        self._sketches[:, column] = self._dot(self._random, vector)
        if column >= self.known:
            for matrix, target in zip(self._matrices, self._targets[count:]):
                matrix.multTranspose(self._source, target)
            products = self._dot(self._work[1:], self.vectors[: self.size].T)
            row = _SKETCH + column - self.known
            self._projected[:, _SKETCH : row + 1, column] = products[:count, self.known :]
            self._projected[:, row, : self.size] = products[count:]
            self._projected[1, row, 1 : self.known] -= self._dot(self._loads, vector)

    def _pack(self) -> None:
        used = self._projected[:, : _SKETCH + self.size - self.known, : self.size]
        self.inertia, self.terms = used[0].copy(), used[1:].reshape(len(used) - 1, -1).copy()

    def tolerance(self, state: Floats) -> float:
        """Return the squared sketch of the error that a state with these coordinates may have."""
        varying, whole = (self._sketches @ state).reshape(2, -1)
        return _ACCURACY**2 * varying.dot(varying) + _ROUNDING**2 * whole.dot(whole)

    def grow(self, amounts: Floats, past: Floats, stage: Floats) -> None:
        """Add what a stage lacks, given the amounts of the terms and the coordinates of z and U."""
        vectors, dot = self.vectors[: self.size], self._dot
        before, now = np.array([past[: self.size], stage[: self.size]]) @ vectors
        residual = self._images(before, slice(1))[0] + stage[1 : self.known] @ self._loads
        residual -= amounts @ self._images(now, slice(1, None))
        new, basis = self._solver.solve(residual * self._free) * self._free, vectors[self.known :]
        for _ in range(2):  # Gram-Schmidt, twice for the rounding
            new -= dot(basis, new) @ basis
            if not 0 < (length := np.sqrt(dot(new, new))) < np.inf:
                raise SolveError("the basis cannot grow.")
            new /= length
        self.vectors[self.size] = new
        self.size += 1
        self._project(self.size - 1)
        self._pack()

    def shrink(self, kept: Floats) -> Floats:
        """Cut the basis down to the span of some states, and return their new coordinates."""
        known, size = self.known, self.size
        rotation = np.linalg.qr(kept[:, known:size].T)[0]
        self.size = end = known + rotation.shape[1]
        self.vectors[known:end] = rotation.T @ self.vectors[known:size]
        tested = self._projected[:, _SKETCH:]
        tested[:, : end - known], kept = rotation.T @ tested, kept.copy()
        for array in self._projected, self._sketches, kept:
            array[..., known:end] = array[..., known:size] @ rotation
            array[..., end:] = 0
        self._pack()
        return kept


class _March:
    """One run through the steps. The arguments are those of ``follow``."""

    def __init__(
        self,
        inputs: Inputs,
        modes: Floats,
        initial: Floats,
        drift: Separated,
        times: Floats | None,
        options: Options | None,
    ) -> None:
        self._inputs, model = inputs, inputs.model
        self._system = _Galerkin(inputs, modes, initial - inputs.level, drift, options)
        self._amounts = np.column_stack([np.ones(len(inputs.weights)), drift.weights[1:]])
        self._given = np.column_stack([np.zeros(len(inputs.weights)), inputs.weights])
        times = np.array([model.end]) if times is None else times
        self._wanted = between_steps(inputs, times).tocsc()
        self._snapshots = np.full((len(times), len(initial)), inputs.level)
        #: The coordinates at the start of the current step, and of its stages.
        self._stages = np.eye(inputs.scheme.stages + 1, len(self._system.vectors))
        self._ends, self._delivered = [self._stages[0].copy()], 0
        self._allowance = _FIRST_VECTORS

    def run(self) -> State:
        """Take every step, or raise a SolveError if that takes too many vectors."""
        inputs, system, stages = self._inputs, self._system, self._stages
        scheme, model, number = inputs.scheme, inputs.model, 0
        for _ in range(inputs.steps):
            stages[0] = self._ends[-1]
            self._allowance += scheme.stages * _VECTORS_PER_STAGE[model.space.dimension]
            self._tolerance = system.tolerance(stages[0])
            for i, memory in enumerate(scheme.memory):
                while not self._solve(number, past := memory.dot(stages[: i + 1]), stages[i + 1]):
                    self._improve(number, past, stages[i + 1])
                number += 1
            self._ends.append(stages[-1].copy())
        self._deliver()
        shift = inputs.steps / (scheme.diagonal * model.end)
        last = np.array([stages[-1], shift * (stages[-1] - past)])[:, : system.size]
        profile, rate = last @ system.vectors[: system.size]
        return State(profile + inputs.level, rate, self._snapshots)

    def _solve(self, number: int, past: Floats, stage: Floats) -> bool:
        """Fill in the coordinates of a stage, and tell whether it is accurate."""
        system = self._system
        known, size, inertia = system.known, system.size, system.inertia
        matrix = self._amounts[number].dot(system.terms).reshape(inertia.shape)
        stage[:known] = given = self._given[number]
        load = inertia.dot(past[:size]) - matrix[:, :known].dot(given)
        if size > known:
            stage[known:size] = lapack.dgesv(matrix[_SKETCH:, known:], load[_SKETCH:])[2]
        error = load[:_SKETCH] - matrix[:_SKETCH, known:].dot(stage[known:size])
        squares = error.dot(error)
        return bool(squares <= self._tolerance or squares <= system.tolerance(stage))

    def _improve(self, number: int, past: Floats, stage: Floats) -> None:
        """Add a vector for a stage that is not accurate, or else make room for one."""
        system = self._system
        self._allowance -= 1
        if self._allowance < 0:
            raise SolveError("no small basis holds the state.")
        if system.size < len(system.vectors):
            system.grow(self._amounts[number], past, stage)
            return
        self._deliver()
        kept = system.shrink(np.vstack([self._stages, *self._ends[-_KEPT_STEPS:]]))
        self._stages[:], self._ends[-_KEPT_STEPS:] = np.split(kept, [len(self._stages)])

    def _deliver(self) -> None:
        """Add the share of the steps so far to the snapshots, while their basis still stands."""
        system, ends = self._system, self._ends[self._delivered :]
        if ends:
            weights = self._wanted[:, self._delivered : len(self._ends)]
            rows = np.unique(weights.indices)
            coordinates = (weights @ np.array(ends))[rows, : system.size]
            self._snapshots[rows] += coordinates @ system.vectors[: system.size]
        self._delivered = len(self._ends)
