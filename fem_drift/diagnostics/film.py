"""Whether a flow explains its film, and whether the film could tell the flow."""

from collections.abc import Iterator, Sequence

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.estimate import BayesEstimate
from fem_drift.bayes.observe.film import FilmObservation
from fem_drift.bayes.parameters.spline_field import SplineField
from fem_drift.data.frames import Frames
from fem_drift.data.noise import QUARTILE
from fem_drift.diagnostics import catalogue, determinacy, discretisation, tables, unknowns
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.discrete.geometry import describe_point
from fem_drift.forward.assembly import DiscreteModel

#: Residuals whose neighbours correlate by more than this come from the model, and not from noise.
#: About this share of their variance is then systematic.
_PATCHY = 0.2
#: Frames that correlate less than this with the next have moved by more than their features' size.
_UNLIKE = 0.5
#: A flow that leaves more than this share of what the noise does not was not found.
_UNEXPLAINED = 0.1
#: Pixels that lie so many σ from the fit are named, if they hold this share of the misfit.
_FAR, _OUTLYING = 6.0, 0.2
#: Over that of noise, the squared slope along stripes and across them. Pixels leave oblique stripes
#: the last share of a slope.
_FLAT, _STRIPED, _ROUNDED = 2.0, 20.0, 1e-4


def review(models: Sequence[DiscreteModel], estimate: BayesEstimate) -> list[Finding]:
    """List every reason to doubt the flow from some films, the misfit's cause first."""
    of_band, misfits = determinacy.of_band(estimate, models[0]).findings, []
    for k, (observation, fit) in enumerate(zip(estimate.observations, estimate.fits), 1):
        assert isinstance(observation, FilmObservation) and fit.predicted is not None
        for finding in _misfit(observation.frames.without(~observation.is_seen), fit.predicted):
            misfits.append(finding.of_experiment(k) if len(models) > 1 else finding)
    return [
        *misfits,
        *discretisation.of_solution(models, estimate.convergence),
        *(each for each in of_band if each.kind is not catalogue.FINER_THAN_THE_MODES),
        *_stripes(estimate),
        *_resolution(estimate),
        *unknowns.review(estimate.band.unknowns),
        *tables.gaps(tables.of_problems(models)),
    ]


def _stripes(estimate: BayesEstimate) -> Iterator[Finding]:
    """Warn if only noise varies along some direction, since the fit takes that for a pattern."""
    context = estimate.mixture[0][0].parameters.context
    if context.settings.along or context.settings.constraints.closed is not None:
        return  # either may settle the flow along it
    tensor = np.mean([frames.slope_tensor() for frames in context.films.values()], axis=0)
    sizes, axes = np.linalg.eigh(tensor)
    if sizes[0] < _FLAT + _ROUNDED * sizes[-1] and sizes[-1] > _STRIPED:
        direction = context.films[0].pixels.steps @ axes[:, 0]
        direction /= np.linalg.norm(direction) * np.sign(direction[np.abs(direction).argmax()])
        yield catalogue.STRIPES(direction=describe_point(direction.round(2) + 0.0))


def _resolution(estimate: BayesEstimate) -> Iterator[Finding]:
    if estimate.unresolved:
        yield catalogue.FINER_THAN_THE_PIXELS(share=estimate.unresolved)
    shape = estimate.mixture[0][0].parameters.shape
    if (
        isinstance(shape, SplineField)
        and shape.is_coarsened
        and estimate.resolution < shape.spacing
    ):
        yield catalogue.FINER_THAN_THE_KNOTS(spacing=shape.spacing)


def _misfit(frames: Frames, predicted: Floats) -> Iterator[Finding]:
    residuals = frames.pictures(frames.values - predicted)
    turned = (np.moveaxis(residuals, axis, 0) for axis in range(1, residuals.ndim))
    patchiness = max(_correlation(each[1:], each[:-1]) for each in turned)
    changes = frames.values - np.nanmean(frames.values, axis=1, keepdims=True)
    noise = min(frames.white_noise, frames.noise_in(frames.values - predicted))
    misfit = float(np.sqrt(np.nanmean(residuals**2)))
    variance = float(np.nanmean(changes**2))
    signal = max(variance - noise**2, noise**2)
    likeness = _correlation(changes[1:], changes[:-1]) * variance / signal
    is_lost = misfit**2 - noise**2 > _UNEXPLAINED * signal
    if likeness < _UNLIKE and is_lost:
        yield catalogue.FRAMES_TOO_FAR_APART(correlation=likeness)
    elif patchiness > _PATCHY and misfit > frames.least_sigma:
        yield catalogue.FILM_NOT_EXPLAINED(misfit=misfit, noise=noise)
    squares = np.nan_to_num(residuals) ** 2
    is_far = squares > _FAR**2 * max(np.nanmedian(residuals**2) / QUARTILE**2, noise**2)
    if squares[is_far].sum() > _OUTLYING * squares.sum():
        yield catalogue.SPECKS(count=is_far.sum(), share=squares[is_far].sum() / squares.sum())


def _correlation(one: Floats, other: Floats) -> float:
    """Return the cosine between two arrays, where both have values."""
    both = np.isfinite(one + other)
    one, other = one[both], other[both]
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300))
