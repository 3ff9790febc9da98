"""The plain solve, against which every short cut is checked: each stage on the whole space."""

import logging
from collections.abc import Callable

import numpy as np

from fem_drift._typing import Floats
from fem_drift.discrete.algebra import Options
from fem_drift.forward.equation import Equation, TimeGrid
from fem_drift.forward.interface import ForwardModel, History
from fem_drift.forward.readout import Readout
from fem_drift.forward.stepper import Stepper

logger = logging.getLogger(__name__)

#: The panels of steps whose states are held at once.
_PANELS = 16


def verified(
    forward: ForwardModel,
    history: History,
    readout: Readout,
    error_of: Callable[[Floats, Floats], float],
    target: float,
) -> tuple[ForwardModel, float]:
    """Compare a forward model with the plain solve, and refine it until the two agree.

    Args:
        forward, history: The model, and a solution by it.
        readout: The readings to compare.
        error_of: Measures the difference of two sets of readings.
        target: The error that will do.

    Returns:
        The given model if it will do, or else a more exact one; and its error. That exceeds the
        target only if no more exact model is within reach.
    """
    equation, plain = history.equation, None
    while forward.takes_short_cuts(equation):
        if plain is None:
            plain = plain_readings(equation, forward.grid, readout, forward.options)
        error = error_of(history.read(readout), plain)
        if error <= target or (finer := forward.more_exact(equation)) is None:
            return forward, error
        logger.info("Refining a short cut of the forward solve")
        forward, history = finer, finer.solve(equation)
    return forward, 0.0


def plain_readings(
    equation: Equation, grid: TimeGrid, readout: Readout, options: Options | None
) -> Floats:
    """Solve a transient equation without any short cut, and read its states.

    Args:
        equation: What to solve. A drift in time takes a new factorisation in each step.
        grid: The time steps.
        readout: What to read.
        options: For PETSc's solver.

    Returns:
        The value of each reading.
    """
    model, stages, inputs = equation.model, grid.stepping.scheme.stages, equation.inputs(grid)
    state = equation.initial
    amplitudes = np.ones(grid.steps + 1) if equation.amplitudes is None else equation.amplitudes
    forwards, backwards = (model.convection(sign * equation.field) for sign in (1, -1))

    def convection(step: int) -> Floats:
        return abs(amplitudes[step]) * (forwards if amplitudes[step] >= 0 else backwards)

    if model.problem.initial_from == "steady":
        steady = Stepper(model.at_start(), grid.stepping, options)
        steady.take_convection(convection(0))
        modes = steady.scaled(inputs.values, inputs.loads)
        state = steady.march(state, inputs.weights[:1], modes, None)[0]
    stepper = Stepper(model.between(grid.begin, grid.end, None), grid.stepping, options)
    modes = stepper.scaled(inputs.values, inputs.loads)
    weights = inputs.weights[1:].reshape(grid.steps, stages, -1)
    stretches = readout.stretches(grid, _PANELS)
    readings = np.empty(sum(len(each.readings) for each in stretches))

    for stretch in stretches:
        states = [state]
        for step in range(stretch.steps.start, stretch.steps.stop):
            if step == 0 or amplitudes[step + 1] != amplitudes[step]:
                stepper.take_convection(convection(step + 1))
            is_last = step + 1 == stretch.steps.stop
            states.append(stepper.march(states[-1], weights[step], modes, None, is_last)[0])
        state = states[-1]
        if readout.times is not None:
            table = readout.probes(np.array(states))[:, stretch.probes, None]
            readings[stretch.readings] = stretch.interpolate(table)[:, 0]
    return readout.probes(state) if readout.times is None else readings
