"""Time integration on the whole space, with one factorisation for all stages."""

from collections.abc import Callable
from functools import cached_property
from itertools import cycle

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.discrete.algebra import Operator, Solver, rows_of, wrap
from fem_drift.discrete.solver_options import Options, chosen_options, stepping_options
from fem_drift.discrete.sweeps import SweepSolver
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.inputs import Inputs
from fem_drift.forward.schemes import EULER, Scheme, Stepping
from fem_drift.problem.coefficients import Sampler

#: Rows whose sizes differ by more than this, or steps shorter than L²/D over the other, let the
#: error of a solve far exceed its residual. Both come from trials with layered D.
_MOST_CONTRAST, _MOST_SHIFT = 300, 2000
#: The penalty on a weak boundary value, in multiples of the stiffness's diagonal, and of the
#: convection's where the drift enters. The second makes it about the upwind flux.
_DIFFUSIVE_PENALTY, _INFLOW_PENALTY = 2.0, 4.0

#: Sees the index and the values of each stage as it is solved, up to a constant.
Observer = Callable[[int, Floats], None]


def steps_of(model: DiscreteModel, stepping: Stepping) -> tuple[Scheme, int]:
    """Return the scheme and the number of steps that a model takes."""
    return (EULER, 1) if model.steady else (stepping.scheme, stepping.steps)


class Stepper:
    """Solves M u_t + (A + C(q)) u = F by a singly diagonally implicit Runge-Kutta scheme.

    All stages share the matrix M/γτ + A + C(q). The steady state is a single step of infinite
    length. With ``sweeps`` the steps are taken to be short, for a ``SweepSolver``.

    The model's ``weak`` values hold by a penalty, which is strong only where the drift enters or
    diffusion dominates. A value held fast where it leaves would send ripples upstream.
    """

    def __init__(
        self,
        model: DiscreteModel,
        stepping: Stepping,
        options: Options | None,
        sweeps: bool = False,
    ) -> None:
        self.model, layout = model, model.space.layout
        self.scheme, self.steps = steps_of(model, stepping)
        self._shift = self.steps / (self.scheme.diagonal * model.final_time)
        self.free_entries = (~model.fixed | model.weak)[layout.rows]
        inertia = self._shift * model.inertia * self.free_entries
        self._base = model.shifted(self._shift)
        self._penalty = self._base[layout.diagonal] * model.fixed
        if model.weak.any():
            own = model.weak[layout.rows]
            self._base[own] = (self._shift * model.inertia + model.operator)[own]
            self._penalty[model.weak] *= _DIFFUSIVE_PENALTY
            self._base[layout.diagonal] += self._penalty * model.weak
        if model.steady:
            options = chosen_options(layout, options)
        else:
            options = stepping_options(layout, options, self._is_even)
        rows = layout.as_rows(self._base)
        self.solver = (
            SweepSolver(model.space, rows, options)
            if sweeps
            else Solver(layout.comm, rows, options)
        )
        self.inertia = Operator(layout.comm, layout.as_rows(self.solver.scale * inertia))
        self._scale_rows(self._penalty)
        #: The derivative of each weak value's penalty by the diagonal of C(q).
        self.inflow_slopes = np.zeros(layout.size)

        self._stages = np.zeros((self.scheme.stages, layout.size))
        self._work = np.zeros((3, layout.size))
        self._vectors = [wrap(layout.comm, row) for row in self._work]
        # The last stage overwrites row 0, where the next step looks for its u.
        targets = [*range(1, self.scheme.stages), 0]
        self._plan = [
            (
                i,
                memory,
                self._stages[: i + 1],
                self._stages[row],
                wrap(layout.comm, self._stages[row]),
            )
            for i, (memory, row) in enumerate(zip(self.scheme.memory, targets))
        ]

    def _scale_rows(self, penalty: Floats) -> None:
        #: Turns a boundary value into the right side of its row.
        self.pin = self.solver.scale * penalty
        #: Does the same for a mode of the inputs, which holds loads too.
        self.row_scales = np.where(self.model.fixed, self.pin, self.solver.scale)

    def scaled(self, values: Floats, loads: Floats) -> Floats:
        """Turn rows of boundary values, and rows of loads, into the ``modes`` of ``march``."""
        return np.vstack([self.pin * values, self.solver.scale * loads])

    @cached_property
    def inertia_rows(self) -> sparse.csr_array:
        """The matrix ``inertia`` in SciPy's format."""
        return rows_of(self.inertia.mat)

    def _is_even(self) -> bool:
        """Graded cells and contrasts in D hide errors from a residual; short steps magnify them."""
        space, layout = self.model.space, self.model.space.layout
        diagonals = np.abs(self._base[layout.diagonal]), self.model.inertia[layout.diagonal]
        spreads = [layout.max(each) * layout.max(1 / each) for each in diagonals]
        is_short = (
            self._shift * self.model.mean_capacity * space.length > _MOST_SHIFT * self.model.speed
        )
        return max(spreads) <= _MOST_CONTRAST and not is_short

    def factorise(self, drift: Floats) -> None:
        """Take the drift at the quadrature points."""
        self.take_convection(self.model.convection(drift))

    def take_convection(self, entries: Floats) -> None:
        """Take the entries of C(q)."""
        matrix, diagonal = (
            self._base + entries * self.free_entries,
            self.model.space.layout.diagonal,
        )
        if self.model.weak.any():
            self.inflow_slopes = -_INFLOW_PENALTY * (self.model.weak & (entries[diagonal] < 0))
            inflow = self.inflow_slopes * entries[diagonal]
            matrix[diagonal] += inflow
            self._scale_rows(self._penalty + inflow)
        self.solver.factorise(matrix)

    def march(
        self,
        start: Floats,
        weights: Floats,
        modes: Floats,
        observe: Observer | None,
        verify: bool = True,
    ) -> tuple[Floats, Floats]:
        """Step to u(T) and u_t(T), with ``weights[k] @ modes`` as stage k's scaled load.

        With the weights of fewer steps, it ends sooner.
        """
        past, load, _ = self._work
        past_vector, load_vector, right_side = self._vectors
        add_inertia, solve = self.inertia.mat.multAdd, self.solver.apply
        self._stages[0] = start
        for (i, memory, earlier, stage, unknown), weight in zip(cycle(self._plan), weights):
            memory.dot(earlier, past)
            weight.dot(modes, load)
            add_inertia(past_vector, load_vector, right_side)
            solve(right_side, unknown)
            if observe:
                observe(i, stage)
        if verify:
            self.solver.verify(right_side, unknown)
        return stage.copy(), self._shift * (stage - past)


class Run:
    """One experiment on a stepper. It solves for u less the ``level`` of its inputs."""

    def __init__(
        self, model: DiscreteModel, stepper: Stepper, inputs: Inputs | None = None
    ) -> None:
        self.model, self.stepper = model, stepper
        self.inputs = inputs or Inputs(model, stepper.scheme, stepper.steps)
        self.level, self.times = self.inputs.level, self.inputs.times

    def __call__(
        self, added: Floats, observe: Observer | None, initial: Floats
    ) -> tuple[Floats, Floats]:
        """Return u(T) and u_t(T) for the stepper's current drift.

        Args:
            added: Added at all times to the boundary values, and elsewhere to the load.
            observe: Sees each stage.
            initial: u at time zero.
        """
        start, modes = initial - self.level, self.stepper.row_scales * self.inputs.modes(added)
        profile, rate = self.stepper.march(start, self.inputs.weights, modes, observe)
        return profile + self.level, rate

    def following(self, drift: Sampler) -> Observer:
        """Factorise for the first stage, and return an observer that does so for each next one."""
        times = iter(self.times[1:, None])

        def prepare(*_: object) -> None:
            if (time := next(times, None)) is not None:
                self.stepper.factorise(drift(time)[0])

        prepare()
        return prepare
