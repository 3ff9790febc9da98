"""Sensitivities on an interval after many steps, without taking them.

On a few smooth vectors the tangent equations decouple into modes. Each step multiplies a mode by
the same factor, so its final amount needs only one weighted average of the states.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Solver, default_options
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.layers import jumps_on_line
from fem_drift.forward.sensitivity import Directions, changes_of
from fem_drift.forward.stepper import Run

#: The bases to try, until one agrees with the one before to this share of the sensitivities.
_SIZES, _AGREEMENT = (12, 18, 27, 40, 60), 2e-4
#: That holds for other drifts within this Péclet number.
_NEARBY = 1.0
#: The full steps that follow damp the modes that the basis lacks by e to this power.
_DAMPING = 8.0
#: One step of SDIRK4 can leave a sixth of a fast mode, so one in so many is full, within a range.
_FULL_SHARE, _FULL_STEPS = 8, (3, 8)
#: A strong drift makes the modes all but dependent. A random change of this relative size parts
#: them (Davies), and is far below the agreement.
_PERTURBATION = 1e-9
#: A polynomial that adds less than this to those before it is one too many for the mesh.
_INDEPENDENT = 1e-10

#: Takes factors (row, step) for the first steps to the sums of each stage: (stage, row, unknown).
Averages = Callable[[Floats], Floats]


class SlowModes:
    """Nested bases for one model, which serve every drift and every length of step.

    Attributes:
        failed_steps: The numbers of steps for which none would do, and which are not tried again.
    """

    def __init__(self, model: DiscreteModel) -> None:
        self._model, self._layout = model, model.space.layout
        self.failed_steps: set[int] = set()
        self._changes: tuple[Floats, sparse.csr_array] | None = None
        # The basis that last agreed with the one before it, and for which steps and drift.
        self._level, self._checked = 1, (0, np.empty(0))

    def changes(self, directions: Directions) -> sparse.csr_array:
        """Return ``changes_of`` some directions, which a search asks for again and again."""
        key = np.append(directions.sums, directions.signs)
        is_new = self._changes is None or not np.array_equal(self._changes[0], key)
        if parallel.anywhere(self._model.space.comm, is_new) or self._changes is None:
            self._changes = key, changes_of(self._model, directions)
        return self._changes[1]

    @cached_property
    def _basis(self) -> Floats:
        """The responses to polynomial fluxes, which have a state's kinks where D jumps."""
        model, space, layout = self._model, self._model.space, self._layout
        x = 2 * (layout.points[:, 0] - space.lower[0]) / space.length - 1
        count = min(_SIZES[-1], layout.size // 2) + 1
        inertia = layout.matrix(model.inertia)
        polynomials = legendre.legvander(x, count)
        slope = layout.matrix(space.convection(np.ones((1, 1))))
        # Where D or θ jumps, the flux has a kink and then a jump in its curvature.
        jumps = np.union1d(jumps_on_line(model)[0], jumps_on_line(model, of_capacity=True)[0])
        beyond = np.maximum(layout.points - jumps, 0) / space.length
        fluxes = np.hstack([polynomials[:, :3], beyond, beyond**2, polynomials[:, 3:]])[:, :count]
        loads = (slope.T @ fluxes).T
        # Each fixed end takes away one freedom: first the level, then the constant flux.
        loads = np.vstack([inertia @ polynomials[:, 0], loads])[model.fixed.sum() :] * ~model.fixed
        slowest = model.speed / (space.length * model.mean_capacity)
        entries = model.shifted(slowest + np.abs(model.reaction / model.capacity).max())
        solver = Solver.of(layout.comm, layout.matrix(entries), default_options(layout))
        vectors, triangle = np.linalg.qr(solver.solve(loads).T)
        is_new = np.abs(np.diag(triangle)) > _INDEPENDENT * np.linalg.norm(triangle, axis=0)
        vectors = vectors[:, np.logical_and.accumulate(is_new)].T * ~model.fixed
        return np.linalg.solve(np.linalg.cholesky(vectors @ (inertia @ vectors.T)), vectors)

    @cached_property
    def _moments(self) -> Floats:
        return (self._layout.matrix(self._model.inertia) @ self._basis.T).T

    @cached_property
    def _least_rate(self) -> float:
        """The decay rate of half a wave on the interval, where that is slowest."""
        model, space = self._model, self._model.space
        least = np.min(model.diffusivity / model.capacity, initial=np.inf)
        return float(parallel.smallest(space.comm, least)) * (np.pi / space.length) ** 2

    def leap(
        self,
        run: Run,
        drift: Floats,
        directions: Directions,
        initial: Floats | None,
        averages: Averages,
    ) -> tuple[int, Floats] | None:
        """Return a number of steps and the sensitivities after them, if a basis will do."""
        model, basis, steps = self._model, self._basis, run.inputs.steps
        system = self._layout.matrix(model.operator + model.convection(drift))
        projected = basis @ (system @ basis.T)
        changes = self.changes(directions)

        def on_basis(size: int, leapt: int) -> Floats:
            """Find the coordinates of the sensitivities: (direction, vector)."""
            rates, right = np.linalg.eig(_perturbed(projected[:size, :size]))
            left = np.linalg.inv(right)
            growth, by_stage = _responses(run, rates)
            factors = np.vander(growth, leapt + 1)
            parts = [factors[:, 1:].real, factors[rates.imag != 0, 1:].imag]
            sums = averages(np.vstack(parts))
            stages = sums[:, :size].astype(rates.dtype)
            if np.iscomplexobj(rates):
                stages[:, rates.imag != 0] += 1j * sums[:, size:]
            states, tests = np.einsum("im,imn->nm", by_stage, stages), (left @ basis[:size]).T
            amounts = np.zeros((directions.size + 1, size), rates.dtype)  # the last is for -1
            pushes = tests * (changes @ states).reshape(-1, *states.shape)
            np.subtract.at(amounts, directions.members, pushes)
            if initial is not None:
                amounts[:-1] += initial @ (left @ self._moments[:size]).T * factors[:, 0]
            return (amounts[:-1] @ right.T).real

        is_checked = self._is_checked(steps, drift)
        for level in range(self._level if steps == self._checked[0] else 1, len(_SIZES)):
            small, large = _SIZES[level - 1 : level + 1]
            if large > len(basis):
                break
            # A basis holds about half as many half-waves as it has vectors.
            per_step = self._least_rate * (large / 2) ** 2 * model.end / steps
            usual = np.clip(steps // _FULL_SHARE, *_FULL_STEPS)
            leapt = steps - int(max(usual, np.ceil(_DAMPING / per_step)))
            if leapt < steps / 2:
                continue
            fine = on_basis(large, leapt)
            if not np.isfinite(fine).all():
                break
            if not is_checked:
                # The faster half is for the full steps to mend.
                error = (fine[:, :small] - on_basis(small, leapt))[:, : small // 2]
                if not np.linalg.norm(error) <= _AGREEMENT * np.linalg.norm(fine):
                    continue
                self._level, self._checked = level, (steps, drift.copy())
            return leapt, fine @ basis[:large]
        self.failed_steps.add(steps)
        return None

    def _is_checked(self, steps: int, drift: Floats) -> bool:
        checked_steps, checked_drift = self._checked
        if steps != checked_steps:
            return False
        change = np.abs(drift - checked_drift) / self._model.diffusivity * self._model.space.length
        return bool(parallel.largest(self._model.space.comm, change.max(initial=0)) <= _NEARBY)


def _perturbed(matrix: Floats) -> Floats:
    noise = np.random.default_rng(0).standard_normal(matrix.shape)
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    return matrix + _PERTURBATION * sizes[:, None] * noise * sizes


def _responses(run: Run, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What one step makes of a mode of each decay rate, and of a unit load in each stage."""
    scheme = run.inputs.scheme
    shift = run.inputs.steps / (scheme.diagonal * run.model.end)
    unit = np.eye(1 + scheme.stages)[:, :, None] * np.ones(len(rates))
    end = scheme.step(unit[0], lambda i, past: (shift * past + unit[1 + i]) / (shift + rates))[-1]
    return end[0], end[1:]
