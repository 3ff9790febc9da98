"""The main job: from problems and data to a checked drift."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem

from fem_drift import limits
from fem_drift._typing import Coefficient, Floats
from fem_drift.bayes import inference as bayes
from fem_drift.data.observations import Comparison, Observations
from fem_drift.data.samples import Samples
from fem_drift.diagnostics import assumptions, tables
from fem_drift.diagnostics.review import review
from fem_drift.discrete.geometry import Sites
from fem_drift.discrete.solver_options import Options
from fem_drift.errors import InputError, require_choice, require_count, require_positive
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.experiments import pair_up
from fem_drift.method import Callback, Estimate, Experiment, ExperimentFit, Settings
from fem_drift.monotone import reconstruction as monotone
from fem_drift.monotone.mollifier import Smoothing
from fem_drift.monotone.requirements import require_determined
from fem_drift.problem.coefficients import vector_fields
from fem_drift.problem.statement import Problem
from fem_drift.result import Details, Record, Result

Data: TypeAlias = Samples | fem.Function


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
    sigma = None if noise is None else require_positive("noise", noise, or_zero=True)
    models, datasets, is_single = pair_up(problem, data)
    space = models[0].space
    if method == "bayes" and space.dimension > 1:
        raise InputError("the bayes method works on intervals only. Use the monotone method.")
    require_determined(space, len(models))

    with space.layout.computing():
        shared = Settings(
            tolerance=require_positive("tolerance", tolerance, or_zero=True),
            max_iterations=require_count("max_iterations", max_iterations, limits.ITERATIONS, 0),
            callback=callback,
            guess=None if guess is None else _nodal_guess(models[0], guess),
            steps=steps,
            scheme=scheme,
            petsc_options=petsc_options,
        )
        experiments = [
            Experiment(model, Observations(space, each, sigma))
            for model, each in zip(models, datasets)
        ]
        estimate: bayes.BayesEstimate | monotone.MonotoneEstimate
        settings: Settings
        if method == "bayes":
            settings = bayes.BayesSettings(**vars(shared), prior=prior or "smooth")
            estimate = bayes.reconstruct(experiments, settings)
        else:
            settings = monotone.MonotoneSettings(
                **vars(shared), smoothing=smoothing, accelerate=bool(accelerate)
            )
            estimate = monotone.reconstruct(experiments, settings)
        result = _result(experiments, settings, estimate, is_single)
        del experiments, estimate  # so that leaving the block frees their PETSc objects
    return result


def _nodal_guess(model: DiscreteModel, guess: Coefficient) -> Floats:
    """A guess as unknowns of the drift's space."""
    drifts = model.space.drifts
    fields = vector_fields("guess", guess, model.space.mesh, model.problem.clock)
    if any(field.varies for field in fields):
        raise InputError("guess must not depend on time. Remove t from it.")
    cell_dofs = drifts.V.dofmap.list
    sites = Sites(drifts.V.mesh, model.space.cells, drifts.V.ufl_element().basix_element.points)
    function = fem.Function(drifts.V)
    for axis, field in enumerate(fields):
        function.x.array[len(fields) * cell_dofs.ravel() + axis] = field(sites)
    return drifts.values(function)


def _result(
    experiments: Sequence[Experiment],
    settings: Settings,
    estimate: bayes.BayesEstimate | monotone.MonotoneEstimate,
    is_single: bool,
) -> Result:
    models, convergence = [each.model for each in experiments], estimate.convergence
    space, fits = models[0].space, estimate.fits
    comparisons = [each.data.compare(fit.profile) for each, fit in zip(experiments, fits)]
    findings = review(experiments, estimate, comparisons)
    inputs = [path for model in models for path in model.problem.files]
    inputs += [each.data.origin.path for each in experiments if each.data.origin.path]
    details = Details(
        space,
        tuple(map(_record, experiments, fits, comparisons)),
        settings.reported() | _discretisation(models, estimate),
        tuple(inputs),
        tuple(tables.of_problems(models)),
        tuple(findings),
    )
    profiles = tuple(space.layout.function(fit.profile, "profile") for fit in fits)
    noises = [fit.noise for fit in fits if fit.noise is not None]
    band = estimate if isinstance(estimate, bayes.BayesEstimate) else None
    independence = None
    if isinstance(estimate, monotone.MonotoneEstimate):
        independence = space.layout.function(estimate.derivatives.independence, "independence")
    return Result(
        drift=estimate.drift,
        fit=profiles[0] if is_single else profiles,
        lower=band.lower if band else None,
        upper=band.upper if band else None,
        converged=convergence.converged,
        stop_reason=convergence.stop_reason,
        forward_solves=convergence.forward_solves,
        misfit_rms=_rms([comparison.misfit for comparison in comparisons]),
        smoothing=max((fit.smoothing for fit in fits if fit.smoothing is not None), default=None),
        prior_weight=band.prior_weight if band else None,
        noise=_rms(noises) if noises else None,
        resolution=estimate.resolution,
        history=tuple(convergence.history),
        accelerated_from=convergence.accelerated_from,
        independence=independence,
        warnings=tuple(map(str, findings)),
        assumptions=assumptions.check(models, space.at_nodes(estimate.drift)),
        _details=details,
    )


def _record(experiment: Experiment, fit: ExperimentFit, comparison: Comparison) -> Record:
    model, data = experiment
    independent = data.count if data.used is data.kept else len(data.used.y)
    facts = {
        "data": str(data.origin.path) if data.origin.path else None,
        "columns": list(data.origin.labels),
        **{key: data.origin.facts[key] for key in ("columns_read", "footers", "spikes")},
        "samples": data.count,
        "dropped": data.dropped,
        "independent": independent,
        "correlation_length": fit.errors.length * independent if fit.errors else 0.0,
        "weighted": data.kept.sigma is not None,
        "misfit_rms": comparison.misfit,
        "smoothing": fit.smoothing,
        "noise": fit.noise,
        "fitted_values": model.fitted_values(fit.profile).tolist(),
    }
    is_spread = model.space.layout.comm.size > 1 and not data.is_complete and data.exact is None
    return Record(
        data.table(fit.profile, comparison.predicted), is_spread, data.origin.labels, facts
    )


def _discretisation(models: Sequence[DiscreteModel], estimate: Estimate) -> dict[str, Any]:
    space, stepping = models[0].space, estimate.convergence.stepping
    is_steady = all(model.steady for model in models)
    return {
        "diffusivity": models[0].typical_diffusivity,
        "cells": space.mesh.topology.index_map(space.dimension).size_global,
        "degree": space.degree,
        "steps": None if is_steady else stepping.steps,
        "scheme": None if is_steady else stepping.scheme.name,
        "ranks": space.comm.size,
    }


def _rms(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
