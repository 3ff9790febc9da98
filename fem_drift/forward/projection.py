"""Time integration in 2-D and 3-D: the same steps, on a shift-and-invert Krylov space.

With P = σM + A + C(q) and B = P⁻¹M, the change w = u − u(0) obeys

    B (w_t − σ w) + w = Σ aᵢ(t) xᵢ,

where the xᵢ are what P⁻¹ makes of the few modes of the loads and boundary values. Arnoldi's method
projects B onto the span of the Bᵏ xᵢ, and a dozen solves for each xᵢ then stand in for those of all
stages (van den Eshof and Hochbruck). Nothing in that space depends on the time steps.
"""

import logging
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.errors import SolveError
from fem_drift.forward.dense_output import between_steps
from fem_drift.forward.inputs import Inputs
from fem_drift.forward.resolvent import Resolvent

logger = logging.getLogger(__name__)

#: The default for ``Forward.accuracy``: far below the error of any mesh, and above a solve's own.
ACCURACY = 1e-9

#: σT. Between 5 and 20 the number of solves hardly changes.
_SHIFT = 10.0
#: With fewer unknowns a solve costs less than the calls around it.
_LEAST_UNKNOWNS = 2000
#: No mode has settled in fewer solves than the first. Beyond the second, orthogonalising costs more
#: than solving.
_LEAST_SOLVES, _MOST_VECTORS = 10, 160
#: The error falls in fits, so the change before the last must be within this factor of the goal.
_SLACK = 30.0
#: A share of a vector that is no more than the rounding of its orthogonalisation.
_ROUNDING = 1e-13
#: A state that has decayed to less than this share of its start is lost in the sum u(0) + w.
_LEAST_REMAINDER = 1e-4


def is_worth_projecting(inputs: Inputs) -> bool:
    """Whether a projection may cost less than steps on the whole space."""
    space = inputs.model.space
    is_large = space.dimension > 1 and space.layout.global_size >= _LEAST_UNKNOWNS
    return is_large and len(inputs.weights) > 2 * _LEAST_SOLVES


class State(NamedTuple):
    """As in a ``Solution``."""

    profile: Floats
    rate: Floats
    snapshots: Floats


class _Task(NamedTuple):
    """What a solve is asked for, apart from the drift.

    Attributes:
        weights, modes: Those of the inputs, with no more modes than they need.
        wanted: Takes the ends of the steps to the snapshots, and last to the final time.
    """

    inputs: Inputs
    weights: Floats
    modes: Floats
    initial: Floats
    wanted: sparse.csr_array
    shift: float

    @property
    def budget(self) -> int:
        """The number of vectors beyond which steps on the whole space are cheaper."""
        return min(len(self.weights), _MOST_VECTORS)

    def march(self, matrix: Floats, responses: Floats) -> Floats:
        """The coordinates of w at each time that is wanted, and last those of T w_t(T)."""
        scheme, steps, (size, count) = self.inputs.scheme, self.inputs.steps, responses.shape
        rate = steps / (scheme.diagonal * self.inputs.model.end)
        inverse = np.linalg.inv(np.eye(size) + (rate - self.shift) * matrix)
        carried, forced = rate * inverse @ matrix, inverse @ responses
        # Each stage as a matrix on the step's start and on the weights of all its stages.
        unit = np.eye(size + scheme.stages * count)
        own = unit[size:].reshape(scheme.stages, count, -1)
        stages = scheme.step(unit[:size], lambda i, past: carried @ past + forced @ own[i])
        rows = np.zeros((steps + 1, len(unit)))
        rows[:-1, size:] = self.weights.reshape(steps, -1)
        for row, ahead in zip(rows, rows[1:, :size]):
            np.dot(stages[-1], row, ahead)
        past = np.tensordot(scheme.memory[-1], [unit[:size], *stages[:-1]], 1)
        final_rate = steps / scheme.diagonal * (stages[-1] - past) @ rows[-2]
        return np.vstack([self.wanted @ rows[:, :size], final_rate])


class _Arnoldi:
    """A basis that is orthonormal under M, with B's matrix on it.

    B has not yet been applied to the newest vectors. Their columns are zero, which makes the
    projected state meet the boundary values exactly.

    Attributes:
        tolerance: That of the solves for the xᵢ.
        sizes: The number of vectors after each round, from zero.

    Args:
        previous: The basis for the drift before, from which each solve starts.
    """

    def __init__(
        self,
        resolvent: Resolvent,
        drift: Floats,
        task: _Task,
        tolerance: float,
        previous: "_Arnoldi | None",
    ) -> None:
        self._resolvent, self._model = resolvent, resolvent.model
        self.drift, self.task, self.tolerance = drift.copy(), task, tolerance
        self._vectors = np.empty((task.budget, len(task.initial)))
        self._matrix = np.zeros((task.budget, task.budget))
        self._size, start = 0, task.initial - task.inputs.level
        self.previous = (
            previous if previous and len(previous.task.modes) == len(task.modes) else None
        )
        responses = []
        for k, mode in enumerate(task.modes):
            offset = start * (k == 0)
            guess = self.previous and partial(self.previous.response, k, offset)
            load = mode + task.shift * (resolvent.inertia @ offset) * ~self._model.fixed
            responses.append(self._add(resolvent(load, tolerance, guess) - offset))
        self._responses = np.column_stack(responses)
        self.sizes = [0, self._size]

    @property
    def vectors(self) -> Floats:
        return self._vectors[: self._size]

    @property
    def can_grow(self) -> bool:
        return 2 * self.sizes[-1] - self.sizes[-2] <= len(self._vectors)

    def grow(self, tolerance: float) -> None:
        """Apply B to the newest vectors."""
        for column in range(*self.sizes[-2:]):
            moments = self._resolvent.inertia @ self._vectors[column]
            guess = self.previous and partial(self.previous.image, moments)
            image = self._resolvent(moments * ~self._model.fixed, tolerance, guess)
            self._matrix[:, column] = self._add(image)
        self.sizes.append(self._size)

    def outputs(self, task: _Task, rounds_ago: int = 0) -> Floats:
        """March on the basis as it is, or as it was."""
        applied, size = self.sizes[-2 - rounds_ago], self.sizes[-1 - rounds_ago]
        matrix = self._matrix[:size, :size] * (np.arange(size) < applied)
        return task.march(matrix, self._responses[:size])

    def response(self, mode: int, offset: Floats) -> Floats:
        """One of the xᵢ, plus an offset."""
        return self._responses[: self._size, mode] @ self.vectors + offset

    def image(self, moments: Floats) -> Floats:
        """B v as far as this basis knows it, from M v."""
        coordinates = self._model.space.layout.dot(self.vectors, moments)
        return self._matrix[: self._size, : self._size] @ coordinates @ self.vectors

    def _add(self, vector: Floats) -> Floats:
        """Take in what is new in a vector, by Gram-Schmidt twice, and return its coordinates."""
        coordinates, dot = np.zeros(len(self._vectors)), self._model.space.layout.dot
        for _ in range(2):
            moments = self._resolvent.inertia @ vector
            shares = dot(self.vectors, moments)
            rest = dot(vector, moments) - shares @ shares
            vector -= shares @ self.vectors
            coordinates[: self._size] += shares
        if not np.isfinite(rest):
            raise SolveError("the Krylov space is not finite.")
        if rest > _ROUNDING**2 * (coordinates @ coordinates):
            coordinates[self._size] = np.sqrt(rest)
            np.divide(vector, np.sqrt(rest), out=self._vectors[self._size])
            self._size += 1
        return coordinates


class KrylovProjection:
    """Solves one experiment, and keeps its basis for other steps with the same drift."""

    def __init__(self, resolvent: Resolvent) -> None:
        self._resolvent, self._model = resolvent, resolvent.model
        self._basis: _Arnoldi | None = None
        self._failed_budget = 0
        # How much the latest state varied, and what share that was of its start and its change.
        self._scale, self._remainder = 0.0, 1.0

    def __call__(
        self,
        drift: Floats,
        inputs: Inputs,
        modes: Floats,
        initial: Floats,
        times: Floats | None,
        accuracy: float,
    ) -> State | None:
        """The state, or ``None`` if steps on the whole space are cheaper or safer."""
        wanted = between_steps(inputs, np.r_[[] if times is None else times, self._model.end])
        weights, modes = _independent(inputs.weights, modes)
        task = _Task(inputs, weights, modes, initial, wanted, _shift_for(inputs, times))
        if not accuracy or task.budget <= max(self._failed_budget, _LEAST_SOLVES * len(modes)):
            return None
        try:
            state = self._on_kept_basis(drift, task, accuracy)
            state = state or self._on_new_basis(drift, task, accuracy)
        except (SolveError, np.linalg.LinAlgError):
            state = None  # the full steps say what is wrong, if anything is
        if state is None:
            logger.debug("The Krylov projection has not settled, so stepping the whole system")
            self._basis, self._failed_budget = None, task.budget
            self._resolvent.release()
        return state

    def _on_kept_basis(self, drift: Floats, task: _Task, accuracy: float) -> State | None:
        """The state, if the basis was made for these inputs and for a drift as good as this."""
        basis = self._basis
        if basis is None or task.shift != basis.task.shift:
            return None
        pairs = (task.initial, basis.task.initial), (task.modes, basis.task.modes)
        is_same = all(np.array_equal(*pair) for pair in pairs)
        # A change of the drift acts for the time T, and in a solve only for 1/σ.
        distance = self._resolvent.distance(drift, basis.drift)
        error = max(distance * np.sqrt(task.shift * self._model.end), basis.tolerance)
        if parallel.anywhere(self._model.space.comm, not is_same) or not error <= accuracy:
            return None
        outputs = [basis.outputs(task, rounds_ago) for rounds_ago in (2, 1, 0)]
        if not _error(outputs) <= accuracy * self._scale:
            return None
        return self._state(basis, task, outputs[-1])

    def _on_new_basis(self, drift: Floats, task: _Task, accuracy: float) -> State | None:
        tolerance = accuracy * self._remainder
        self._resolvent.prepare(drift, task.shift)
        basis = _Arnoldi(self._resolvent, drift, task, tolerance, self._basis)
        outputs, error = [basis.outputs(task)], np.inf
        extent = self._variation(task.initial) + np.linalg.norm(outputs[0][:-1], axis=1).max()
        scale = extent  # until the state is known well enough to tell
        while basis.can_grow:
            # Later vectors carry less of the state, so their solves may be looser.
            basis.grow(tolerance * max(1, scale / error if error else 1))
            outputs = [*outputs[-2:], basis.outputs(task)]
            error = _error(outputs) if len(outputs) == 3 else np.inf
            if error <= accuracy * scale:
                state = self._state(basis, task, outputs[-1])
                scale = self._variation(state.profile, state.snapshots)
                if scale < _LEAST_REMAINDER * extent:
                    return None
                if error <= accuracy * scale:
                    self._basis, self._scale, basis.previous = basis, scale, None
                    self._remainder = scale / extent if scale < extent else 1.0
                    return state
        return None

    def _state(self, basis: _Arnoldi, task: _Task, outputs: Floats) -> State:
        rows = outputs @ basis.vectors
        rows[:-1] += task.initial
        snapshots = rows[:-2] if len(rows) > 2 else rows[:1]
        return State(rows[-2], rows[-1] / self._model.end, snapshots)

    def _variation(self, *profiles: Floats) -> float:
        """The most by which any of them differs from its mean, in about the norm of M."""
        space, rows = self._model.space, np.vstack(profiles)
        rows -= space.layout.dot(rows, space.node_weights)[:, None]
        squares = space.layout.dot(rows**2, space.node_weights).max()
        return float(np.sqrt(squares * self._model.mean_capacity * space.volume))


def _shift_for(inputs: Inputs, times: Floats | None) -> float:
    """σ, between what suits the final time and what suits the earliest snapshot."""
    end = inputs.model.end
    earliest = end if times is None else times[times > 0].min(initial=end)
    return _SHIFT / float(np.sqrt(end * max(earliest, end / inputs.steps)))


def _independent(weights: Floats, modes: Floats) -> tuple[Floats, Floats]:
    """The same inputs, with modes merged wherever their weights depend on each other."""
    sizes = np.linalg.norm(weights, axis=0) + np.finfo(float).tiny
    varying = weights[:, 1:] / sizes[1:]
    if not varying.size:
        return weights, modes
    triangle, order = linalg.qr(varying - varying.mean(axis=0), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _ROUNDING)
    kept = np.r_[0, 1 + order[:rank]]
    if len(kept) == len(modes):
        return weights, modes
    mixing = np.linalg.lstsq(weights[:, kept] / sizes[kept], weights, rcond=0)[0]
    return weights[:, kept], mixing / sizes[kept, None] @ modes


def _error(outputs: list[Floats]) -> float:
    """An estimate of the error in the last of the outputs of three rounds."""
    first, second, third = outputs
    return float(np.maximum(_change(third, second), _change(second, first) / _SLACK))


def _change(outputs: Floats, before: Floats) -> float:
    """The largest norm of the difference from the outputs on a smaller basis."""
    change = outputs.copy()
    change[:, : before.shape[1]] -= before
    return float(np.linalg.norm(change, axis=1).max())
