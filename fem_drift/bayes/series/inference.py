"""A series from end to end: search, refine the steps, allow for model error, find the band."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.bayes import robust
from fem_drift.bayes.checks import BLUR, TIME_ERROR
from fem_drift.bayes.continuation import Found, follow, search
from fem_drift.bayes.estimate import (
    BayesEstimate,
    BayesSettings,
    band_of,
    convergence_of,
    most_probable_prior,
    under_each_prior,
)
from fem_drift.bayes.gauss_newton import GaussNewton, Iterate
from fem_drift.bayes.posterior import NORMAL_QUANTILE, shares_of
from fem_drift.bayes.series import nuisances, outliers
from fem_drift.bayes.series.banded import BandedPoint
from fem_drift.bayes.series.grid import MOST_STEPS, choose_grid
from fem_drift.bayes.series.misfit import SeriesMisfit
from fem_drift.bayes.series.model_error import Errors, Residuals
from fem_drift.bayes.series.second_opinions import SecondOpinions, second_opinions
from fem_drift.bayes.shapes import Shape, VaryingInTime, steady_shape
from fem_drift.data.series import Series
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.method import ExperimentFit

logger = logging.getLogger(__name__)

#: The change of Péclet number over which a sensitivity is taken.
_NUDGE = 1e-4
#: Noise below this share of the data's range is not worth more steps.
_FAINT_NOISE = 1e-3
#: The outliers have settled when a new fit changes this share of them: those right at the bar.
_BORDERLINE = 0.1
#: An effective σ that grows by less than this factor makes no visible change to the band.
_GROWN = 1.1
#: A larger share of feigned signal cannot be told from all of it.
_MOST_FEIGNED = 0.9


@dataclass(frozen=True, kw_only=True)
class SeriesEstimate(BayesEstimate):
    """A drift from a series.

    Attributes:
        predicted: The fit at each reading.
        inner: The readings that were fitted. The others gave boundary values, or are outliers.
        inliers: The series without those outliers.
        feigned: The share of the signal that may be noise in the logged ends.
    """

    predicted: Floats
    inner: Mask
    inliers: Series
    errors: Errors
    feigned: float
    opinions: SecondOpinions


def reconstruct(model: DiscreteModel, series: Series, settings: BayesSettings) -> SeriesEstimate:
    """Fit the drift to readings at many times."""
    grid = choose_grid(model, series, settings.scheme, settings.steps)
    in_time = settings.varies == "t"
    shape: Shape = (
        VaryingInTime(model, grid.knots) if in_time else steady_shape(model, settings.varies)
    )
    marked = outliers.spikes(series) if settings.robust else np.zeros(len(series.y), dtype=bool)
    misfit = SeriesMisfit(shape, model, series.without(marked), grid, settings.petsc_options)
    solver = GaussNewton(misfit, settings)
    solver.announce(np.zeros(shape.size))

    found, time_error = _search(solver), None
    if settings.robust:
        misfit, found, marked = _without_outliers(solver, misfit, found, series, marked)
    while found.iterate.converged:
        finer = replace(misfit, grid=misfit.grid.refined())
        time_error = _effect_of_steps(misfit, finer, found.iterate)
        steps = misfit.grid.stepping
        stages = grid.begin + steps.scheme.times(grid.end - grid.begin, steps.steps)
        time_error = max(time_error, model.overlooks(stages))
        is_ours = settings.steps is None and grid.stepping.scheme.stages > 1
        if time_error <= TIME_ERROR or not is_ours or finer.grid.stepping.steps > MOST_STEPS:
            break
        logger.info("Refining to %d time steps", finer.grid.stepping.steps)
        solver.use(misfit := finer)
        found = _search(solver)

    found, errors, sensitivity = _allow_for_model_error(solver, misfit, found)
    iterate = found.iterate
    if iterate.converged and not found.hit_limit:
        iterate = most_probable_prior(solver, iterate)
    candidates = under_each_prior(solver, iterate)
    shares = shares_of(candidates)
    lasting = np.sqrt(errors.lasting**2 - errors.passing**2) * in_time
    # Noise in a logged end passes for signal, so that part of the information is taken back.
    feigned = _feigned_share(misfit, iterate.parameters, sensitivity)
    widening = (errors.passing / errors.typical if in_time else 1.0) / (1 - feigned)
    common = NORMAL_QUANTILE * lasting / (np.linalg.norm(sensitivity) + 1e-300)
    opinions = second_opinions(misfit, iterate, errors)
    band = band_of(solver, iterate, candidates, shares, widening, max(common, opinions.doubt))
    if in_time and band.unknowns:  # they hold throughout, so they feel the errors that last
        widening *= errors.lasting / errors.passing
        band = replace(
            band, unknowns=band_of(solver, iterate, candidates, shares, widening).unknowns
        )

    predicted = misfit.fit(iterate.parameters, series)
    inner = nuisances.inner_readings(model, series) & ~marked
    scatter = np.sqrt(np.mean((series.y - predicted)[inner] ** 2))
    noise = series.sigma if isinstance(series.sigma, float) else float(scatter)
    listed = outliers.listed(series, predicted, marked)
    return SeriesEstimate(
        drift=band.drift,
        fits=[ExperimentFit(_point(iterate).profile, noise, None, None, outliers=listed)],
        convergence=convergence_of(
            solver, iterate, misfit.solves, misfit.grid.stepping, time_error
        ),
        resolution=band.resolution,
        band=band,
        hit_limit=found.hit_limit,
        predicted=predicted,
        inner=inner,
        inliers=misfit.series,
        errors=errors,
        feigned=feigned,
        opinions=opinions,
    )


def _search(solver: GaussNewton) -> Found:
    """A drift that chases model error may never settle. Its last stop then marks the limit."""
    found = search(solver)
    if found.iterate.converged or solver.is_spent or not found.stops[-1].converged:
        return found
    return Found(found.stops[-1], True, found.stops)


def _without_outliers(
    solver: GaussNewton, misfit: SeriesMisfit, found: Found, whole: Series, marked: Mask
) -> tuple[SeriesMisfit, Found, Mask]:
    """Set aside the inner readings far from the fit and search again, until the two agree."""
    inner = nuisances.inner_readings(misfit.model, whole)
    for _ in range(robust.MOST_ROUNDS):
        fit = misfit.fit(found.iterate.parameters, whole)
        far = np.where(inner, outliers.far_from(whole, fit, inner), marked)
        if np.sum(far != marked) <= _BORDERLINE * np.sum(far):
            break
        solver.use(misfit := replace(misfit, series=whole.without(far)))
        found, marked = _search(solver), far
    return misfit, found, marked


def _point(iterate: Iterate) -> BandedPoint:
    assert isinstance(iterate.posterior.point, BandedPoint)
    return iterate.posterior.point


def _effect_of_steps(misfit: SeriesMisfit, finer: SeriesMisfit, iterate: Iterate) -> float:
    """How far twice the steps move the fit, on the scale of a relative change of the drift."""
    residual = _point(iterate).residual
    change = residual - finer.residual(iterate.parameters)
    faint = _FAINT_NOISE * misfit.series.spread * np.linalg.norm(misfit.weights)
    blur = np.linalg.norm(change) / max(np.linalg.norm(residual), faint)
    sensitivity = _sensitivity(misfit, iterate.parameters)
    shift = np.zeros(misfit.size)
    shift[: misfit.shape.size] = change @ sensitivity / (sensitivity @ sensitivity + 1e-300)
    # A shift well within the band is no error to speak of, however small the drift.
    within_band = abs(change @ sensitivity) / (np.linalg.norm(sensitivity) + 1e-300)
    within_band /= max(np.sqrt(np.mean(residual**2)), 1e-300)
    moved = misfit.shape.relative(shift, iterate.parameters) * (within_band > BLUR)
    return max(float(moved), TIME_ERROR * min(float(blur), 1) / BLUR)


def _sensitivity(misfit: SeriesMisfit, parameters: Floats) -> Floats:
    """Of each weighted reading to the level of the drift."""
    nudged = parameters.copy()
    nudged[: misfit.shape.size] += _NUDGE
    return (misfit.residual(parameters) - misfit.residual(nudged)) / _NUDGE


def _feigned_share(misfit: SeriesMisfit, parameters: Floats, sensitivity: Floats) -> float:
    """How much of the squared sensitivity the noise of the logged ends would give by itself."""
    feigned = _sensitivity(misfit, misfit.noisier(parameters)) - _sensitivity(misfit, parameters)
    return min(float(feigned @ feigned / (sensitivity @ sensitivity + 1e-300)), _MOST_FEIGNED)


def _allow_for_model_error(
    solver: GaussNewton, misfit: SeriesMisfit, found: Found
) -> tuple[Found, Errors, Floats]:
    """Choose the prior's weight again under an effective σ; also that σ, and the sensitivity.

    The errors are read from the stop of the search that is most probable once they may be
    correlated. At its last stop the drift has absorbed them, and at its first they hold the drift.
    """
    residuals, iterate = Residuals(misfit), found.iterate
    if residuals.is_usable and iterate.converged and misfit.shape.size > 1:
        stops = [*found.stops, iterate]
        freedoms = [each.posterior.freedom(each.weight) for each in stops]
        deviances = map(residuals.deviance, (_point(each).residual for each in stops), freedoms)
        iterate = stops[int(np.argmin(list(deviances)))]
    sensitivity, posterior = _sensitivity(misfit, iterate.parameters), iterate.posterior
    # A stated σ is a floor. It is one in the units of the weighted readings.
    sigma = max(posterior.sigma(iterate.weight), float(misfit.series.sigma is not None))
    errors = residuals.errors(_point(iterate).residual, sensitivity, sigma)
    if not found.iterate.converged or (errors.lasting == posterior.sigma(iterate.weight)):
        return found, errors, sensitivity

    found = _follow_under(solver, misfit, iterate, errors)
    # That stop may itself have absorbed some. They are at least what the smoother fit leaves.
    sensitivity = _sensitivity(misfit, found.iterate.parameters)
    left = residuals.errors(_point(found.iterate).residual, sensitivity, sigma)
    if found.iterate.converged and left.typical > _GROWN * errors.typical:
        found, errors = _follow_under(solver, misfit, found.iterate, left), left
    return found, errors, sensitivity


def _follow_under(
    solver: GaussNewton, misfit: SeriesMisfit, iterate: Iterate, errors: Errors
) -> Found:
    # An offset hardly bends a drift in time, but may bend one in space.
    effective = errors.typical if isinstance(misfit.shape, VaryingInTime) else errors.lasting
    solver.noise = replace(solver.noise, sigma=effective, is_known=True)
    posterior = iterate.posterior.point.posterior(
        iterate.posterior.prior, solver.noise, iterate.weight
    )
    return follow(solver, Iterate(posterior, iterate.weight, True))
