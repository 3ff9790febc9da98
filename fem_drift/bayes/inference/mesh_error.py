"""Estimate how far the mesh moves a drift in 2-D or 3-D, for the posterior to allow for.

The states' error is what one more solve, with the degree raised by one, changes in the readings.
The linearised fit turns that into a bias of the parameters. The P1 drift also misses the true one
within each cell, which its recovered gradient shows (Zienkiewicz and Zhu).
"""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.inference.gauss_newton import Iterate
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Solver, product
from fem_drift.discrete.solver_options import default_options
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import Equation
from fem_drift.forward.interface import History
from fem_drift.forward.readout import Probes

#: An error of the readings with a norm of this many σ moves nothing by more of its own deviation.
_NEGLIGIBLE = 0.5


class MeshError(NamedTuple):
    """What the mesh may have done to a fit.

    Attributes:
        bias: How far the error of the states has moved each parameter.
        variance: The P1 drift's mean square error around each unknown of its space.
        size: The root mean square over the domain of both errors of the drift.
    """

    bias: Floats | float = 0.0
    variance: Floats | float = 0.0
    size: float = 0.0


def mesh_error(problem: InverseProblem, iterate: Iterate) -> MeshError:
    """Estimate the mesh's error in a fit. It is taken as zero on an interval, or if unconverged."""
    if not (problem.is_field and iterate.converged):
        return MeshError()
    parameters, shape, theta = problem.parameters, problem.parameters.shape, iterate.theta
    linear, values = Space(shape.space.linear.V), parameters.drift(theta)
    rows, factor = shape.rows(shape.points(values), values), parameters.drift_factor(theta)
    drift, gradient = factor * (rows @ values), np.zeros(len(theta))
    for k, (observation, noise) in enumerate(zip(problem.observations, problem.noises)):
        guess = _guessed_error(linear, problem.states(theta)[k].history, observation.spread)
        sigma = iterate.laplace.sigma(iterate.weight) * noise.sigma
        if guess * np.sqrt(noise.errors.count) > _NEGLIGIBLE * sigma:
            with suppress(InputError):  # a fit is not lost because the higher degree fails
                change = observation.weights * _error_of_readings(problem, theta, k, drift)
                gradient += parallel.total(observation.comm, _adjoint(problem, iterate, k, change))
    bias = iterate.laplace.solve(iterate.weight, gradient)
    variance = _interpolation_variance(linear, drift.reshape(-1, linear.dimension).T).T.ravel()
    variance *= shape.truncated_variance(0) > 0  # what a wall holds at zero is exact
    errors = np.sqrt(variance + (factor * (rows @ parameters.drift(bias))) ** 2)
    return MeshError(bias, variance, linear.rms(errors.reshape(-1, linear.dimension).T))


def _interpolation_variance(linear: Space, rows: Floats) -> Floats:
    """Estimate the squared error of some P1 interpolants, as a mean around each vertex.

    With the gradient gᵢ at each vertex, the error for a quadratic is ½ Σ φᵢ(x) gᵢ·(x − xᵢ).
    """
    layout, sites = linear.layout, linear.quadrature
    volumes, errors = linear.load(np.ones(sites.count)), np.zeros((len(rows), sites.count))
    for axis, unit in enumerate(np.eye(linear.dimension)):
        for error, slope in zip(errors, product(layout, linear.convection(unit), rows) / volumes):
            error += sites.x[axis] * sites.values_of(layout.function(slope))[0]
            error -= sites.values_of(layout.function(slope * layout.points[:, axis]))[0]
    # A gradient on the boundary is one-sided, and shows half of the error.
    shares = np.where(linear.on_boundary, 1, 1 / 4)
    return shares * np.array([linear.load(error**2) for error in errors]) / volumes


def _guessed_error(linear: Space, history: History, spread: float) -> float:
    """Guess the states' RMS error without a solve, from the first, the middle and the last one."""
    space, last = history.equation.model.space, len(history.states) - 1
    states = history.states[sorted({0, last // 2, last})]
    states = states if history.frame is None else states @ history.frame
    at_vertices = np.vstack([linear.at_nodes(space.layout.function(each)) for each in states])
    squares = _interpolation_variance(linear, at_vertices).max(axis=0) / (spread**2 or 1)
    # Relative to the range, their P1 interpolants miss by about h², and they themselves by hᵖ⁺¹.
    return spread * linear.rms(squares ** ((space.degree + 1) / 4))


def _error_of_readings(problem: InverseProblem, theta: Floats, k: int, drift: Floats) -> Floats:
    """Solve an experiment with the degree raised by one, and return the change of its readings."""
    observation, (history, trial) = problem.observations[k], problem.states(theta)[k]
    space, readout = history.equation.model.space, observation.readout(trial)
    function = space.drifts.function(drift)
    equation = enriched(history.equation, lambda rich: rich.quadrature.values_of(function), trial)
    rich, forward = equation.model.space, replace(problem.forwards[k], solves=[0])
    if series := problem.parameters.context.series.get(k):
        forward.probes = Probes.at(rich, series.positions)
        readings = forward.solve(equation).read(readout.through(forward.probes))
        return observation.response(trial)[0] * (readings - history.read(readout))
    # A profile's samples are compressed for V, so they read the error's L² projection on that.
    layout, sites = space.layout, space.quadrature
    error = sites.values_of(rich.layout.function(forward.solve(equation).profile))[0]
    error -= sites.values_of(layout.function(history.profile))[0]
    mass = Solver.of(layout.comm, layout.as_rows(space.mass), default_options(layout, True))
    return readout.probes(mass.solve(space.load(error)))


def enriched(equation: Equation, field_in: Callable[[Space], Floats], trial: Trial) -> Equation:
    """State an equation in the space of the next degree, given a way to evaluate its drift."""
    old, definition = equation.model, copy.copy(equation.model.problem)
    definition.space = rich = old.space.enriched()
    model = DiscreteModel(definition)

    def lifted(vector: Floats) -> Floats:
        return rich.at_nodes(old.space.layout.function(vector))[0]

    # Boundary values from the data keep their size up to a corner where a stated one takes over.
    shares = np.maximum(lifted(old.fitted.sum(axis=0) + old.logged), 1e-3)
    scale = (model.fitted.any(axis=0) | model.logged) / shares
    additions = [scale * lifted(each) for each in equation.additions]
    return equation._replace(
        model=model,
        field=field_in(rich),
        additions=np.reshape(additions, (len(additions), rich.layout.size)),
        initial=lifted(equation.initial) if trial.initial else model.initial,
    )


def _adjoint(problem: InverseProblem, iterate: Iterate, k: int, change: Floats) -> Floats:
    """Apply an experiment's transposed Jacobian to a change of its residuals, both whitened."""
    observation, noise = problem.observations[k], problem.noises[k]
    if (jacobians := iterate.laplace.linearisation.jacobians) is not None:
        return noise.whiten(change) @ jacobians[k]
    theta, weighted = iterate.theta, observation.weights * change / noise.sigma**2
    gradient, history = np.zeros(len(theta)), problem.states(theta)[k].history
    for rows in problem.differentiate(theta, k, problem.forwards[k], observation, history)[1]:
        gradient[rows.columns] += weighted[rows.readings] @ rows.values
    return gradient
