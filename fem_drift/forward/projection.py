"""Time integration in 2-D and 3-D: the same steps, on a shift-and-invert Krylov space.

With P = σM + A + C(q) and B = P⁻¹M, the change w = u − u(0) obeys

    B (w_t − σ w) + w = Σ aᵢ(t) xᵢ,

where the xᵢ are what P⁻¹ makes of the few modes of the loads and boundary values. Projected onto
the span of the Bᵏ xᵢ, a dozen solves for each xᵢ stand in for those of all stages (van den Eshof
and Hochbruck). Nothing in that space depends on the time steps, and w meets the boundary values.
"""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.errors import SolveError
from fem_drift.forward.arnoldi import Arnoldi
from fem_drift.forward.dense_output import between_steps
from fem_drift.forward.inputs import Inputs
from fem_drift.forward.resolvent import Resolvent

logger = logging.getLogger(__name__)

#: The default for ``Forward.accuracy``: far below the error of any mesh, and above a solve's own.
ACCURACY = 1e-9

#: σT, as van den Eshof and Hochbruck advise for errors near 1e-8.
_SHIFT = 10.0
#: With fewer unknowns a solve costs less than the calls around it.
_LEAST_UNKNOWNS = 2000
#: A mode seldom settles in fewer solves than the first. With more vectors than the second,
#: orthogonalising costs more than solving.
_LEAST_SOLVES, _MOST_VECTORS = 10, 160
#: The error falls in fits, so the change before the last must be within this factor of the goal.
_SLACK = 30.0
#: A share of a mode's weights that is no more than their rounding.
_ROUNDING = 1e-13
#: A state that has decayed to less than this share of its start is lost in the sum u(0) + w.
_LEAST_REMAINDER = 1e-4


def is_worth_projecting(inputs: Inputs) -> bool:
    """Tell whether a projection may cost less than steps on the whole space."""
    space = inputs.model.space
    is_large = space.dimension > 1 and space.layout.global_size >= _LEAST_UNKNOWNS
    return is_large and len(inputs.weights) > 2 * _LEAST_SOLVES


class State(NamedTuple):
    """As in a ``Solution``."""

    profile: Floats
    rate: Floats
    snapshots: Floats


class Task:
    """What one experiment asks of a solve, apart from the drift."""

    def __init__(
        self, inputs: Inputs, modes: Floats, initial: Floats, times: Floats | None
    ) -> None:
        self.inputs, self.initial, end = inputs, initial, inputs.model.end
        self.weights, self.modes = _independent(inputs.weights, modes)
        times = np.empty(0) if times is None else times
        self._wanted = between_steps(inputs, np.r_[times, end])
        # Between what suits the final time and what suits the earliest snapshot.
        earliest = max(times[times > 0].min(initial=end), end / inputs.steps)
        self.shift = _SHIFT / float(np.sqrt(end * earliest))

    def march(self, matrix: Floats, responses: Floats) -> Floats:
        """Return the coordinates of w at each snapshot and at T, and last those of T w_t(T).

        Args:
            matrix, responses: B on some basis, and the xᵢ as columns.
        """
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
        last = scheme.memory[-1] @ [each @ rows[-2] for each in (unit[:size], *stages[:-1])]
        final_rate = steps / scheme.diagonal * (rows[-1, :size] - last)
        return np.vstack([self._wanted @ rows[:, :size], final_rate])

    def state(self, outputs: Floats, vectors: Floats) -> State:
        """From what ``march`` gives, and the basis."""
        rows = outputs @ vectors
        rows[:-1] += self.initial
        snapshots = rows[:-2] if len(rows) > 2 else rows[:1]
        return State(rows[-2], rows[-1] / self.inputs.model.end, snapshots)

    def has_space_of(self, other: "Task") -> bool:
        """Tell whether, on this rank, two tasks differ only in their steps."""
        pairs = (self.shift, other.shift), (self.initial, other.initial), (self.modes, other.modes)
        return all(np.array_equal(*pair) for pair in pairs)


class _Kept(NamedTuple):
    """A basis with what it was made for.

    Attributes:
        scales: How much each experiment's state varied.
        remainder: The least share that this was of its start and its change.
    """

    basis: Arnoldi
    drift: Floats
    tasks: Sequence[Task]
    accuracy: float
    scales: Floats
    remainder: float


class KrylovProjection:
    """Solves experiments with the same matrices on one basis, and keeps that for the next solve."""

    def __init__(self, resolvent: Resolvent) -> None:
        self._resolvent, self._model = resolvent, resolvent.model
        self._kept: _Kept | None = None
        self._failed_budget = 0

    def __call__(self, drift: Floats, tasks: Sequence[Task], accuracy: float) -> list[State] | None:
        """The states, or ``None`` if steps on the whole space are cheaper or safer."""
        budget = min(sum(len(task.weights) for task in tasks), _MOST_VECTORS)
        least = _LEAST_SOLVES * sum(len(task.modes) for task in tasks)
        if not accuracy or budget <= self._failed_budget:
            return None
        try:
            states = self._on_kept_basis(drift, tasks, accuracy)
            if states is None and least < budget:
                states = self._on_new_basis(drift, tasks, accuracy, budget)
        except (SolveError, np.linalg.LinAlgError):
            states = None  # the full steps say what is wrong, if anything is
        if states is None:
            logger.debug("Stepping the whole system, since no small Krylov space holds the state")
            self._kept, self._failed_budget = None, budget
            self._resolvent.release()
        return states

    def _on_kept_basis(
        self, drift: Floats, tasks: Sequence[Task], accuracy: float
    ) -> list[State] | None:
        """The states, if the basis was made for these inputs and for a drift as good as this."""
        if (kept := self._kept) is None or kept.accuracy > accuracy:
            return None
        is_same = all(map(Task.has_space_of, tasks, kept.tasks))
        # A change of the drift acts for the time T, and in a solve only for 1/σ.
        effect = self._resolvent.distance(drift, kept.drift)
        effect *= np.sqrt(self._resolvent.shift * self._model.end)
        if parallel.anywhere(self._model.space.comm, not is_same) or not effect <= accuracy:
            return None
        rounds = [_outputs(kept.basis, tasks, rounds_ago) for rounds_ago in (2, 1, 0)]
        if not np.all(_errors(rounds) <= accuracy * kept.scales):
            return None
        return [task.state(each, kept.basis.vectors) for task, each in zip(tasks, rounds[-1])]

    def _on_new_basis(
        self, drift: Floats, tasks: Sequence[Task], accuracy: float, budget: int
    ) -> list[State] | None:
        tolerance = accuracy * (self._kept.remainder if self._kept else 1)
        basis = self._begin(drift, tasks, tolerance, budget)
        rounds, errors = [_outputs(basis, tasks)], np.full(len(tasks), np.inf)
        extents = np.array([self._variation(task.initial) for task in tasks])
        extents += [np.linalg.norm(each[:-1], axis=1).max() for each in rounds[0]]
        scales = extents = extents + np.finfo(float).tiny  # until the states are known
        while basis.can_grow:
            # Later vectors carry less of the states, so their solves may be looser.
            basis.grow(tolerance / np.clip(np.max(errors / scales), accuracy, 1))
            rounds = [*rounds[-2:], _outputs(basis, tasks)]
            if len(rounds) < 3 or not np.all((errors := _errors(rounds)) <= accuracy * scales):
                continue
            states = [task.state(each, basis.vectors) for task, each in zip(tasks, rounds[-1])]
            scales = np.array([self._variation(each.profile, each.snapshots) for each in states])
            scales += np.finfo(float).tiny
            if (remainder := float(np.min(scales / extents, initial=1))) < _LEAST_REMAINDER:
                return None
            if np.all(errors <= accuracy * scales):
                basis.previous = None  # or each basis would keep all before it alive
                self._kept = _Kept(basis, self._resolvent.drift, tasks, accuracy, scales, remainder)
                return states
        return None

    def _begin(
        self, drift: Floats, tasks: Sequence[Task], tolerance: float, budget: int
    ) -> Arnoldi:
        """The basis of the xᵢ. That of the constant mode is P⁻¹(F + σM u(0)) − u(0)."""
        resolvent, shift = self._resolvent, tasks[0].shift
        resolvent.prepare(drift, shift)
        right_sides = np.vstack([task.modes for task in tasks])
        offsets = np.zeros_like(right_sides)
        for task, own in zip(tasks, _shares(tasks)):
            offsets[own.start] = start = task.initial - task.inputs.level
            right_sides[own.start] += shift * (resolvent.inertia @ start) * ~self._model.fixed
        previous = self._kept.basis if self._kept else None
        return Arnoldi(resolvent, right_sides, offsets, tolerance, budget, previous)

    def _variation(self, *profiles: Floats) -> float:
        """The most by which any of them differs from its mean, in about the norm of M."""
        space, rows = self._model.space, np.vstack(profiles)
        rows -= space.layout.dot(rows, space.node_weights)[:, None]
        squares = space.layout.dot(rows**2, space.node_weights).max()
        return float(np.sqrt(squares * self._model.mean_capacity * space.volume))


def _independent(weights: Floats, modes: Floats) -> tuple[Floats, Floats]:
    """Merge the modes of some inputs wherever their weights depend on each other."""
    if len(modes) == 1:
        return weights, modes
    sizes = np.linalg.norm(weights, axis=0) + np.finfo(float).tiny
    varying = (weights - weights.mean(axis=0))[:, 1:] / sizes[1:]
    _, triangle, order = linalg.qr(varying, mode="economic", pivoting=True)
    kept = np.r_[0, 1 + order[: np.count_nonzero(np.abs(np.diag(triangle)) > _ROUNDING)]]
    if len(kept) == len(modes):
        return weights, modes
    mixing = np.linalg.lstsq(weights[:, kept] / sizes[kept], weights, rcond=0)[0]
    return weights[:, kept], mixing / sizes[kept, None] @ modes


def _shares(tasks: Sequence[Task]) -> list[slice]:
    """Where each task's modes lie among those of all."""
    ends = np.cumsum([len(task.modes) for task in tasks])
    return [slice(end - len(task.modes), end) for task, end in zip(tasks, ends)]


def _outputs(basis: Arnoldi, tasks: Sequence[Task], rounds_ago: int = 0) -> list[Floats]:
    matrix = basis.matrix(rounds_ago)
    responses = basis.responses[:, : len(matrix)]
    return [task.march(matrix, responses[own].T) for task, own in zip(tasks, _shares(tasks))]


def _errors(rounds: Sequence[list[Floats]]) -> Floats:
    """Estimate each task's error from the outputs of the last three rounds."""
    changes = [[_change(b, a) / _SLACK, _change(c, b)] for a, b, c in zip(*rounds)]
    return np.max(changes, axis=1)


def _change(outputs: Floats, before: Floats) -> float:
    """The largest norm of the difference from the outputs on a smaller basis."""
    change = outputs.copy()
    change[:, : before.shape[1]] -= before
    return float(np.linalg.norm(change, axis=1).max())
