"""The one driver of the Bayesian method: search, revise, choose a prior, and sum up."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fem_drift.bayes.estimate import BayesEstimate, experiment_fits
from fem_drift.bayes.faults.series import diagnose
from fem_drift.bayes.inference import jumps, revisions
from fem_drift.bayes.inference.adaptation import AdaptivePriors
from fem_drift.bayes.inference.continuation import (
    Found,
    most_probable_prior,
    resume,
    search,
    under_each_prior,
)
from fem_drift.bayes.inference.film import MoreFrames
from fem_drift.bayes.inference.film_mesh import MeshCorrection
from fem_drift.bayes.inference.gauss_newton import GaussNewton, Iterate
from fem_drift.bayes.inference.laplace import NORMAL_QUANTILE
from fem_drift.bayes.inference.mesh_error import MeshError, mesh_error
from fem_drift.bayes.inference.posterior import Allowance, Posterior
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.inference.setup import inverse_problem
from fem_drift.bayes.inference.summary import band_of
from fem_drift.bayes.parameters.vector import NUDGE
from fem_drift.bayes.settings import BayesSettings
from fem_drift.data.frames import Frames
from fem_drift.data.observations import Observations
from fem_drift.data.series import Series
from fem_drift.errors import InputError, SolveError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.method import Convergence

#: Relative changes of the misfit over one standard deviation: one that is rounding, and a real one.
_LEVEL, _FELT = 1e-9, 1e-4
#: A number of jumps with smaller odds than this against the best changes no digit of the band.
_LEAST_ODDS = 0.01
#: A larger share of noise in the signal cannot be told from all of it.
_MOST_SPURIOUS = 0.9


def reconstruct(
    models: Sequence[DiscreteModel],
    data: Sequence[Observations | Series | Frames],
    settings: BayesSettings,
) -> BayesEstimate:
    """Fit the drift, and whatever else is unknown, to the data through the forward model.

    Args:
        models, data: Of each experiment. All share one space.
        settings: What the user asked for.

    Returns:
        The most probable drift, with its posterior.

    Raises:
        InputError: If the data cannot show the drift, or an unknown cannot be fitted.
    """
    solver = GaussNewton(inverse_problem(models, data, settings))
    solver.announce(np.zeros(solver.problem.parameters.size))
    _require_gradual(solver.problem)
    steps, short_cuts = revisions.TimeSteps(), revisions.ShortCuts()
    outliers, more_frames, adaptive = revisions.Outliers(), MoreFrames(), AdaptivePriors()
    correction = MeshCorrection()
    questions = (
        outliers,
        short_cuts,
        steps,
        more_frames,
        correction,
        revisions.refit_noise,
        adaptive,
    )
    found = search(solver)
    while revised := next(filter(None, (ask(solver.problem, found) for ask in questions)), None):
        carry = partial(revised.problem.parameters.carried, solver.problem.parameters)
        solver.use(revised.problem)
        # A flexible drift may have bent towards the fault, but in 2-D and 3-D a new search is dear.
        is_kept = solver.problem.is_field or solver.problem.parameters.shape.size == 1
        start = revised.start or (found.iterate if is_kept and found.iterate.converged else None)
        found = resume(solver, start, carry(start.theta)) if start else search(solver)

    iterate, layers = _choose_prior(solver, found)
    problem, spurious = solver.problem, _spurious_share(solver.problem, iterate)
    diagnoses = {k: diagnose(problem, iterate, k) for k in problem.parameters.context.series}
    doubt = max((each.doubt for each in diagnoses.values()), default=0.0)
    is_film = bool(problem.parameters.context.films)
    mesh = correction.error(problem, iterate.theta) if is_film else mesh_error(problem, iterate)
    allowance = _allowance(problem, iterate, spurious, doubt, mesh)
    candidates = [iterate.laplace] if iterate.laplace.is_dear else under_each_prior(solver, iterate)
    mixture = [(Posterior(problem, iterate, candidates, allowance), 1.0)]
    for other in layers[1:]:
        if (odds := np.exp(other.evidence - layers[0].evidence)) > _LEAST_ODDS:
            mixture.append(
                (Posterior(other.problem, other.iterate, other.candidates, allowance), odds)
            )
    band, fits = band_of(mixture), experiment_fits(problem, iterate)
    reason = (
        "tolerance" if iterate.converged else "max_iterations" if solver.is_spent else "stalled"
    )
    stepping = max((each.grid.stepping for each in problem.forwards), key=lambda each: each.steps)
    work = problem.forwards[0].solves[0], stepping, steps.error
    return BayesEstimate(
        drift=band.drift,
        fits=fits,
        convergence=Convergence(reason, solver.history, *work, short_cut_error=short_cuts.error),
        resolution=band.resolution,
        band=band,
        mixture=mixture,
        hit_limit=found.hit_limit,
        spurious=spurious,
        diagnoses=diagnoses,
        left_out=more_frames.left_out,
        unresolved=correction.unresolved,
    )


def _require_gradual(problem: InverseProblem) -> None:
    """Refuse a named unknown that changes the misfit, but gives it no slope to follow."""
    parameters, zero = problem.parameters, np.zeros(problem.parameters.size)
    named = [pair for b in parameters.others for pair in zip(b.labels, parameters.columns[b])]
    now = problem.squares(zero) if named else 0.0
    for name, column in named:
        unit = np.eye(1, len(zero), column)[0]
        slope = abs(problem.squares(NUDGE * unit) - now) / NUDGE
        with suppress(SolveError):
            if slope < _LEVEL * now and abs(problem.squares(unit) - now) > _FELT * now:
                raise InputError(
                    f"the unknown {name!r} acts only in a step, as inside a comparison, so it "
                    "cannot be fitted. Smooth the step over a cell or two: write "
                    f"(1 + tanh((x - {name})/width))/2 for x > {name}."
                )


def _choose_prior(solver: GaussNewton, found: Found) -> tuple[Iterate, list[jumps.Arrangement]]:
    """Return the fit under the prior that the data favour, and any arrangements of jumps."""
    iterate, layers, is_blocky = found.iterate, [], solver.settings.prior == "blocky"
    if iterate.converged and is_blocky:
        layers = jumps.arrangements(solver, iterate)
    if layers:
        iterate = layers[0].iterate
    elif iterate.converged:
        iterate = solver.finish(
            iterate if found.hit_limit else most_probable_prior(solver, iterate)
        )
    if is_blocky and solver.is_spent:  # more jumps may lie beyond the limit
        iterate = replace(iterate, converged=False)
    return iterate, layers


def _spurious_share(problem: InverseProblem, iterate: Iterate) -> float:
    """Estimate how much of the squared sensitivity the noise of logged boundaries alone gives."""
    random = np.random.default_rng(0)
    noise = np.concatenate([block.typical_noise(random) for block in problem.parameters.blocks])
    if not noise.any():
        return 0.0
    noisier, felt = (problem.sensitivities(each) for each in (iterate.theta + noise, iterate.theta))
    spurious = problem.norm([*map(np.subtract, noisier, felt)])
    return min(spurious**2 / (problem.norm(felt) ** 2 + 1e-300), _MOST_SPURIOUS)


def _allowance(
    problem: InverseProblem, iterate: Iterate, spurious: float, doubt: float, mesh: MeshError
) -> Allowance:
    """Allow for errors that last, spurious signal, the doubt that faults leave, and the mesh."""
    noises, level = problem.noises, 0.0
    passing = max(1.0, *(each.passing / each.sigma for each in noises))
    lasting = max(1.0, *(each.lasting / each.sigma for each in noises))
    if lasting > passing:
        felt = problem.sensitivities(iterate.theta)
        excess = [np.sqrt(each.lasting**2 - each.passing**2) / each.sigma for each in noises]
        level = problem.norm([*map(np.multiply, excess, felt)]) / (problem.norm(felt) ** 2 + 1e-300)
    level = max(level, doubt / NORMAL_QUANTILE)
    return Allowance(passing / (1 - spurious), lasting / (1 - spurious), level, mesh)
