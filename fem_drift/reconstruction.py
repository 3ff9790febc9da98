"""The main job: from problems and data to a checked drift."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from dolfinx import fem

from fem_drift import limits
from fem_drift._typing import Coefficient, Floats, Mask
from fem_drift.bayes import fit as bayes
from fem_drift.data.correlation import WhiteErrors
from fem_drift.data.observations import Observations
from fem_drift.data.samples import Samples
from fem_drift.diagnostics import assumptions, discretisation, measurements, reliability
from fem_drift.diagnostics.tables import spikes
from fem_drift.discrete.algebra import Options
from fem_drift.discrete.geometry import Sites
from fem_drift.errors import InputError, require_choice, require_count, require_positive
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.ends import Mismatch
from fem_drift.forward.experiments import pair_up
from fem_drift.forward.schemes import Stepping, default_steps
from fem_drift.forward.solver import Forward
from fem_drift.method import Callback, Controls, Estimate
from fem_drift.monotone import iteration as monotone
from fem_drift.monotone.mollifier import Smoothing, make_profile
from fem_drift.monotone.operator import Derivatives, Projection, require_determined
from fem_drift.problem.coefficients import vector_fields
from fem_drift.problem.statement import Problem
from fem_drift.result import Details, Record, Result

Data: TypeAlias = Samples | fem.Function


class _Outcome(NamedTuple):
    """A method's estimate; λ and σ of each experiment; its own warnings and fields of Result."""

    estimate: Estimate
    smoothings: Sequence[float | None]
    noises: Sequence[float | None]
    errors: Sequence[WhiteErrors | None]
    mismatches: Sequence[Mismatch | None]
    trusted: Mask
    warnings: list[str]
    fields: dict[str, Any]


def reconstruct(
    problem: Problem | Sequence[Problem],
    data: Data | Sequence[Data],
    *,
    method: str = "monotone",
    prior: str | None = None,
    smoothing: Smoothing = "auto",
    noise: float | None = None,
    guess: Coefficient = None,
    steps: int | None = None,
    scheme: str | None = None,
    accelerate: bool = True,
    tolerance: float = 1e-7,
    max_iterations: int = 500,
    callback: Callback | None = None,
    petsc_options: Options | None = None,
) -> Result:
    """Recover the drift q from measurements of u(·, T).

    Args:
        problem: The experiment, or a sequence of experiments on one space that share the drift.
        data: ``Samples``, or a ``Function`` that is taken as exact; one for each experiment.
        method: "monotone" is the paper's iteration. "bayes" fits the samples through the forward
            model and gives a band; it works on intervals.
        prior: For "bayes": "smooth" (the default), or "blocky" for layers and jumps.
        smoothing: For "monotone": the mollifier's λ, "auto" or "none". See ``mollify``.
        noise: The samples' standard deviation σ, if known.
        guess: The drift from which the search starts. By default "monotone" takes the paper's
            q₀, and "bayes" the constant that fits best.
        steps: Time steps. By default they are refined until they no longer affect the drift.
        scheme: "sdirk4" (the default), or "euler" for the paper's backward Euler.
        accelerate: Whether a slow monotone iteration may switch to Anderson acceleration.
        tolerance: The relative change of the drift at which to stop.
        max_iterations: The number of iterations after which to give up.
        callback: Called on every rank as ``callback(iteration, drift)``, from iteration 0.
        petsc_options: Options for the forward solver and the mollifier.

    Raises:
        InputError: If the input is unsound, or the method cannot work on it.
    """
    require_choice("method", method, ("monotone", "bayes"))
    require_choice("prior", "smooth" if prior is None else prior, ("smooth", "blocky"))
    if method == "monotone" and prior == "blocky":
        raise InputError("the blocky prior belongs to the bayes method. Add --method bayes.")
    if method == "bayes" and smoothing != "auto":
        raise InputError("the bayes method does not smooth the data. Leave out smoothing.")
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of (iteration, drift).")
    controls = Controls(
        require_positive("tolerance", tolerance, or_zero=True),
        require_count("max_iterations", max_iterations, limits.ITERATIONS, least=0),
        callback,
    )
    sigma = None if noise is None else require_positive("noise", noise, or_zero=True)
    models, datasets, is_single = pair_up(problem, data)
    space = models[0].space
    if method == "bayes" and space.dimension > 1:
        raise InputError("the bayes method works on intervals only. Use the monotone method.")
    require_determined(space, len(models))
    usual_steps = bayes.DEFAULT_STEPS if method == "bayes" else default_steps(space.dimension)
    stepping = Stepping(scheme, steps, usual_steps)

    settings: dict[str, Any] = {"method": method, "tolerance": controls.tolerance}
    settings["max_iterations"] = controls.max_iterations
    with space.layout.computing():
        observed = [Observations(space, each, sigma) for each in datasets]
        if guess is not None:
            controls = replace(controls, guess=_nodal_guess(models[0], guess))
        if method == "bayes":
            settings["prior"] = prior or "smooth"
            outcome = _bayes(models, observed, stepping, controls, petsc_options, prior == "blocky")
        else:
            settings["accelerate"] = bool(accelerate)
            outcome = _monotone(
                models, observed, stepping, controls, petsc_options, smoothing, accelerate
            )
        result = _result(models, observed, outcome, settings, is_single)
        del observed, outcome  # so that leaving the block frees their PETSc objects
    return result


def _nodal_guess(model: DiscreteModel, guess: Coefficient) -> Floats:
    """A guess as unknowns of the drift's space."""
    drifts = model.space.drifts
    fields = vector_fields("guess", guess, model.space.mesh, model.problem._clock)
    if any(field.varies for field in fields):
        raise InputError("guess must not depend on time. Remove t from it.")
    cell_dofs = drifts.V.dofmap.list
    sites = Sites(drifts.V.mesh, model.space.cells, drifts.V.ufl_element().basix_element.points)
    function = fem.Function(drifts.V)
    for axis, field in enumerate(fields):
        function.x.array[len(fields) * cell_dofs.ravel() + axis] = field(sites)
    return drifts.values(function)


def _monotone(
    models: list[DiscreteModel],
    observed: list[Observations],
    stepping: Stepping,
    controls: Controls,
    options: Options | None,
    smoothing: Smoothing,
    accelerate: bool,
) -> _Outcome:
    space = models[0].space
    profiles = [make_profile(*pair, smoothing, options) for pair in zip(models, observed)]
    derivatives = Derivatives(models, [profile.values for profile in profiles])
    # Whoever turns the smoothing off for noisy data wants to see what happens.
    if not any(p.smoothing == 0 and not each.is_clean for p, each in zip(profiles, observed)):
        reliability.require_slope(derivatives, observed)
    # Each experiment counts by the inverse variance of its q·∇g, to which the mesh adds a little.
    errors = np.array([space.rms(profile.spread) for profile in profiles])
    weights = 1 / (errors**2 + (1e-4 * models[0].speed * derivatives.steepness) ** 2)
    K = Projection(derivatives, weights)
    estimate = monotone.iterate(K, Forward(models, stepping, options), controls, accelerate)
    smoothings = [profile.smoothing for profile in profiles]
    fields = {
        "smoothing": max((each for each in smoothings if each is not None), default=None),
        "resolution": max(profile.resolution for profile in profiles),
        "independence": space.layout.function(derivatives.independence, "independence"),
    }
    found = reliability.of_monotone(estimate, derivatives, profiles, observed, weights)
    noise = [p.noise for p in profiles], [p.errors for p in profiles]
    mismatches = [
        reliability.mismatch_of_exact(model, p.values) if each.is_clean else p.mismatch
        for model, p, each in zip(models, profiles, observed)
    ]
    return _Outcome(estimate, smoothings, *noise, mismatches, *found, fields)


def _bayes(
    models: list[DiscreteModel],
    observed: list[Observations],
    stepping: Stepping,
    controls: Controls,
    options: Options | None,
    blocky: bool,
) -> _Outcome:
    found = bayes.infer(Forward(models, stepping, options), observed, controls, blocky)
    fields = {
        "lower": found.lower,
        "upper": found.upper,
        "prior_weight": found.prior_weight,
        "resolution": found.resolution,
    }
    doubts = reliability.of_band(found, models[0])
    noise = found.noises, found.errors, found.mismatches
    return _Outcome(found.estimate, [None] * len(models), *noise, *doubts, fields)


def _result(
    models: list[DiscreteModel],
    observed: list[Observations],
    outcome: _Outcome,
    settings: dict[str, Any],
    is_single: bool,
) -> Result:
    estimate, space = outcome.estimate, models[0].space
    fits = [space.layout.function(values, "profile") for values in estimate.fits]
    drift = space.at_nodes(estimate.drift)
    warnings = list(outcome.warnings)
    if estimate.converged:
        warnings += measurements.oscillation(observed, drift, outcome.trusted)
    warnings += measurements.coverage(observed, outcome.fields["resolution"])
    tables = [table for model in models for table in model.problem._tables]
    tables = [table for k, table in enumerate(tables) if table not in tables[:k]]
    warnings += measurements.gaps(tables)
    warnings += spikes([*tables, *(data.origin.facts for data in observed)])
    records = []
    for k, (model, data) in enumerate(zip(models, observed)):
        predicted = data.predicted(fits[k])
        misfit = data.misfit(estimate.fits[k], predicted)
        where = f" (experiment {k + 1})" if len(models) > 1 else ""
        if estimate.converged:
            doubts = [
                *measurements.boundary(outcome.mismatches[k], data),
                *measurements.agreement(model, data, predicted, misfit, outcome.errors[k]),
            ]
            warnings += [text + where for text in doubts]
        independent = data.count if data.used is data.kept else len(data.used.y)
        facts = {
            "data": str(data.origin.path) if data.origin.path else None,
            "columns": list(data.origin.labels),
            **{key: data.origin.facts[key] for key in ("columns_read", "footers", "spikes")},
            "samples": data.count,
            "dropped": data.dropped,
            "independent": independent,
            "correlation_length": getattr(outcome.errors[k], "length", 0.0) * independent,
            "weighted": data.kept.sigma is not None,
            "misfit_rms": misfit,
            "smoothing": outcome.smoothings[k],
            "noise": outcome.noises[k],
            "fitted_values": model.fitted_values(estimate.fits[k]).tolist(),
        }
        is_distributed = space.layout.comm.size > 1 and not data.is_complete and data.exact is None
        table = data.table(estimate.fits[k], predicted)
        records.append(Record(table, is_distributed, data.origin.labels, facts))

    # A smoothed drift, or a prior's, is as rough as the data make it and not as the mesh does.
    is_interpolated = "lower" not in outcome.fields and not any(outcome.smoothings)
    spacing = max(each.spacing for each in observed) if is_interpolated else None
    warnings = discretisation.check(models, estimate, drift, outcome.trusted, spacing, warnings)

    stepping, is_steady = estimate.forward.stepping, all(model.steady for model in models)
    settings |= {
        "diffusivity": models[0].typical_diffusivity,
        "cells": space.mesh.topology.index_map(space.dimension).size_global,
        "degree": space.degree,
        "steps": None if is_steady else stepping.steps,
        "scheme": None if is_steady else stepping.scheme.name,
        "ranks": space.comm.size,
    }
    inputs = [path for model in models for path in model.problem._files]
    inputs += [data.origin.path for data in observed if data.origin.path]
    noises = [noise for noise in outcome.noises if noise is not None]
    return Result(
        drift=estimate.drift,
        fit=fits[0] if is_single else tuple(fits),
        converged=bool(estimate.converged),
        stop_reason=estimate.stop_reason,
        forward_solves=estimate.forward.solves,
        misfit_rms=_rms([record.facts["misfit_rms"] for record in records]),
        noise=_rms(noises) if noises else None,
        history=tuple(estimate.history),
        accelerated_from=estimate.accelerated_from,
        warnings=tuple(warnings),
        assumptions=assumptions.check(models, drift),
        _details=Details(space, tuple(records), settings, tuple(inputs), tuple(tables)),
        **outcome.fields,
    )


def _rms(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
