"""Sensitivities on an interval after many steps, without taking them.

On a few smooth vectors the tangent equations decouple into modes. Each step multiplies a mode by
the same factor, so its final amount needs only one weighted average of the states.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from fem_drift._typing import Floats
from fem_drift.discrete.algebra import Solver, default_options
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.sensitivity import Directions
from fem_drift.forward.stepper import Run

#: The bases to try, until one agrees with the one before to this share of the sensitivities.
_SIZES, _AGREEMENT = (12, 18, 27, 40, 60), 1e-3
#: The full steps that follow number at least the first, and damp the modes that the basis lacks by
#: e to the power of the second. One step of SDIRK4 can leave a sixth of a fast mode.
_LEAST_FULL_STEPS, _DAMPING = 3, 6.0
#: A strong drift makes the modes all but dependent. A random change of this relative size parts
#: them (Davies), and is far below the agreement.
_PERTURBATION = 1e-9
#: A polynomial that adds less than this to those before it is one too many for the mesh.
_INDEPENDENT = 1e-10

#: Takes factors (row, step) for the first steps to the sums of each stage: (stage, row, unknown).
Averages = Callable[[Floats], Floats]


class SlowModes:
    """Nested bases for one model, which serve every drift and every length of step."""

    def __init__(self, model: DiscreteModel) -> None:
        self._model, self._layout = model, model.space.layout
        self._first_try = 0

    @cached_property
    def _basis(self) -> Floats:
        """Polynomials after one solve, which gives them the ends and the kinks of a state."""
        model, space, layout = self._model, self._model.space, self._layout
        x = 2 * (layout.points[:, 0] - space.lower[0]) / space.length - 1
        count = min(_SIZES[-1], layout.size // 2)
        inertia = layout.matrix(model.inertia)
        loads = (inertia @ legendre.legvander(x, count - 1)).T * ~model.fixed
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
    def _decay_rates(self) -> Floats:
        """Those of diffusion alone, rising. A basis holds about as many as half its size."""
        stiffness = self._layout.matrix(self._model.diffusion)
        return np.linalg.eigvalsh(self._basis @ (stiffness @ self._basis.T))

    def leap(
        self,
        run: Run,
        drift: Floats,
        directions: Directions,
        initial: Floats | None,
        averages: Averages,
    ) -> tuple[int, Floats] | None:
        """A number of steps and the sensitivities after them, or ``None`` if no basis will do."""
        model, basis, steps = self._model, self._basis, run.inputs.steps
        system = self._layout.matrix(model.operator + model.convection(drift))
        projected = basis @ (system @ basis.T)
        changes = [self._layout.matrix(model.convection(each)) for each in directions.sums]

        def on_basis(size: int, leapt: int) -> Floats:
            """The coordinates of the sensitivities: (direction, vector)."""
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
            for change, members in zip(changes, directions.members):
                np.subtract.at(amounts, members, tests * (change @ states))
            if initial is not None:
                amounts[:-1] += initial @ (left @ self._moments[:size]).T * factors[:, 0]
            return (amounts[:-1] @ right.T).real

        for level in range(self._first_try, len(_SIZES) - 1):
            small, large = _SIZES[level : level + 2]
            if large > len(basis):
                break
            per_step = self._decay_rates[large // 2] * model.end / steps
            leapt = steps - max(_LEAST_FULL_STEPS, int(np.ceil(_DAMPING / per_step)))
            if leapt < steps / 2:
                continue
            rough, fine = on_basis(small, leapt), on_basis(large, leapt)
            # The faster half is for the full steps to mend.
            error = np.linalg.norm((fine[:, :small] - rough)[:, : small // 2])
            if error <= _AGREEMENT * np.linalg.norm(fine) < np.inf:
                self._first_try = level
                return leapt, fine @ basis[:large]
        return None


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
