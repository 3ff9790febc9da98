"""From samples to a profile g that can be differentiated twice, with the choice of λ."""

import itertools
import logging
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats, Mask
from fem_drift.data import polynomials
from fem_drift.data.interpolation import interpolate
from fem_drift.data.observations import Compressed, Observations
from fem_drift.data.samples import Samples
from fem_drift.discrete.algebra import Options
from fem_drift.errors import InputError, require_choice, require_positive
from fem_drift.layers import jumps_on_line
from fem_drift.model import Model
from fem_drift.parallel import anywhere
from fem_drift.problem import Problem
from fem_drift.smoother import Smoother

logger = logging.getLogger(__name__)

Smoothing = Literal["auto", "none"] | float

#: Cross-validation counts each degree of freedom this many times.
_FREEDOM_COST = 1.2
#: A smaller λ must beat a larger one by this many standard errors.
_GUARD = 1.0
#: The shortest smoothing length, in cells. Below it the fit follows the mesh's own error.
_SHORTEST = 0.3
#: By dimension. A low degree biases the drift at the boundary, and a high one adds noise there.
_TREND_DEGREES = {1: (3, 5), 2: (3,), 3: (2,)}


@dataclass(frozen=True)
class Mollified:
    """A profile made from samples.

    Attributes:
        profile: g, in the problem's space.
        smoothing: The λ used. Zero means that the samples were interpolated.
        noise: σ, as given or else as estimated.
    """

    profile: fem.Function
    smoothing: float
    noise: float


class Profile(NamedTuple):
    """g with what the diagnostics need to know of it.

    Attributes:
        spread: The standard deviation that the noise gives q·∇g, at each node.
        resolution: The width of the smallest feature that survives.
        limit: The end of its range at which the search for λ stopped, if any.
        guessed: Nodes beyond the reach of interpolation.
    """

    values: Floats
    smoothing: float | None
    noise: float | None
    spread: Floats
    resolution: float
    limit: Literal["largest", "mesh", "samples"] | None = None
    guessed: Mask | None = None


def mollify(problem: Problem, samples: Samples, *, smoothing: Smoothing = "auto") -> Mollified:
    """Turn samples into a profile g that meets the problem's boundary data.

    Args:
        problem: The experiment.
        samples: Its measurements.
        smoothing: λ in |g(xᵢ) − yᵢ|²/n + λ‖∇·(D∇g)‖². "auto" chooses it from the data, and
            interpolates noise-free samples. "none" always interpolates.
    """
    model = Model(problem)
    if not isinstance(samples, Samples):
        raise InputError(f"mollify takes Samples(points, values), not {type(samples).__name__}.")
    with model.space.layout.computing():
        found = make_profile(model, Observations(model.space, samples, None), smoothing, None)
    profile = model.space.layout.function(found.values, "profile")
    return Mollified(profile, found.smoothing or 0.0, found.noise or 0.0)


def make_profile(
    model: Model, data: Observations, smoothing: Smoothing, options: Options | None
) -> Profile:
    """Mollify one experiment's data, or interpolate them."""
    space = model.space
    if isinstance(smoothing, str):
        require_choice("smoothing", smoothing, ("auto", "none"))
    else:
        smoothing = require_positive("smoothing", smoothing, or_zero=True) or "none"
    if data.exact is not None:
        if not isinstance(smoothing, str) or data.sigma:
            raise InputError("a Function is taken as exact. To smooth it, pass it as Samples.")
        return Profile(data.exact, None, None, np.zeros(space.layout.size), space.cell_size)
    if smoothing == "none" or (smoothing == "auto" and data.is_clean):
        return _interpolated(model, data, options)

    degrees = _trend_degrees(model, data)
    kinds = itertools.product(degrees, _layerings(model))
    smoothers, limit = [Smoother(model, data.compressed, options, *kind) for kind in kinds], None
    if isinstance(smoothing, str):
        choices = [_choose(smoother, model, data) for smoother in smoothers]
        smoothing, limit, _ = choices[_best([choice.fit for choice in choices], data)]
        if limit == "largest" and degrees[0] >= 0:
            limit = None  # the trend explains the samples, which is a sound fit too
    fits = [smoother(smoothing) for smoother in smoothers]
    fit = fits[_best([(fit.squares, fit.freedom) for fit in fits], data)]
    estimate = np.sqrt(fit.squares / max(data.count - fit.freedom, 0.5))
    estimate = max(float(estimate), data.roughness.rounding)
    sigma = data.sigma or estimate
    # A wave of half this length keeps half of its amplitude.
    resolution = float(np.clip(np.pi * _length_of(model, smoothing), space.cell_size, space.length))
    return Profile(
        fit.profile, smoothing, sigma, max(sigma, estimate) * fit.spread, resolution, limit
    )


def _trend_degrees(model: Model, data: Observations) -> list[int]:
    """The degrees to try for the trend w̄, which only fixed boundary values call for."""
    if model.space.mean(model.fixed) == 0:
        return [-1]
    most = (data.positions - len(model.fitted)) // 5**model.space.dimension - 1
    return sorted({min(degree, most) for degree in _TREND_DEGREES[model.space.dimension]})


def _layerings(model: Model) -> list[bool]:
    """Whether to try a smooth D w, a smooth w, or both. Without sources w is all q g′."""
    if model.space.dimension > 1 or not len(jumps_on_line(model)[0]):
        return [False]
    return [True] if model.is_source_free else [True, False]


def _best(fits: list[tuple[float, float]], data: Observations) -> int:
    """Which of some (squares, freedom) has the best score."""
    squares, freedom = np.transpose(fits)
    return int(_score(squares, freedom, data).argmin())


def _smoothing_for(model: Model, length: float) -> float:
    return length**4 / (model.typical_diffusivity**2 * model.space.volume)


def _length_of(model: Model, smoothing: float) -> float:
    return float((smoothing / _smoothing_for(model, 1.0)) ** 0.25)


def _interpolated(model: Model, data: Observations, options: Options | None) -> Profile:
    space = model.space
    kinks = jumps_on_line(model)[0] if space.dimension == 1 else np.empty(0)
    values, covered = interpolate(data, kinks)
    if not anywhere(space.comm, covered.any()):
        raise InputError(f"{data.origin.prefix}no node lies among the samples. Use more cells.")
    guessed = None
    if anywhere(space.comm, not covered.all()):
        # A polynomial would run wild out there. Take the least curved way to the boundary data.
        smoother = Smoother(model, Compressed.of_nodes(space, values, covered), options)
        tight = _smoothing_for(model, 0.01 * space.cell_size)
        values, guessed = smoother(tight, with_noise=False).profile, ~covered
    sigma = data.roughness.level if data.sigma is None else data.sigma
    spacing = (space.volume / data.count) ** (1 / space.dimension)
    # A second difference of white noise, at the spacing of the nodes or of the samples.
    spread = np.sqrt(6) * sigma * model.typical_diffusivity
    spread /= max(spacing, space.cell_size / space.degree) ** 2
    spread += sigma * model.sensitivity
    resolution = max(spacing, space.cell_size)
    return Profile(values, 0.0, sigma, np.full(len(values), spread), resolution, None, guessed)


class _Choice(NamedTuple):
    smoothing: float
    limit: Literal["largest", "mesh", "samples"] | None
    fit: tuple[float, float]  # its squares and freedom


def _choose(smoother: Smoother, model: Model, data: Observations) -> _Choice:
    """Generalised cross-validation, guarded against a lucky run in the noise."""
    space, count = model.space, data.count
    is_line = space.dimension == 1
    top = np.log(_smoothing_for(model, space.length * (0.7 if is_line else 0.3)))
    bottom = min(np.log(_smoothing_for(model, _SHORTEST * space.cell_size)), top - 1)
    step = np.log(10) * (0.5 if is_line else 1)
    rows: list[tuple[float, float, float]] = []
    limit = "mesh"
    for exponent in np.linspace(top, bottom, int(np.ceil((top - bottom) / step)) + 1):
        logger.info("Choosing the smoothing: λ = %.2g", np.exp(exponent))
        fit = smoother(np.exp(exponent))
        is_spent = _FREEDOM_COST * fit.freedom >= count or fit.freedom > 0.98 * data.positions
        if rows and is_spent:
            limit = "samples"
            break
        rows.append((exponent, fit.squares, max(fit.freedom, 1e-12)))
        _, squares, freedom = np.transpose(rows)
        score = _score(squares, freedom, data)
        # Past the minimum by far more than chance allows, the score cannot come back.
        if (
            len(rows) > score.argmin() + 2
            and score[-1] - score.min() > 2 * np.sqrt(2 * fit.freedom) + 5
        ):
            break

    exponents, squares, freedom = np.transpose(rows[::-1])
    fine = np.linspace(exponents[0], exponents[-1], 10 * len(rows) - 9)
    # Only the part of the residual above that of the closest fit changes smoothly with λ.
    floor = min(data.compressed.floor, (1 - 1e-9) * squares.min())
    excess, freedom = (
        np.exp(polynomials.on_grid([exponents], np.log(y + 1e-300), fine[:, None], 3))
        for y in (squares - floor, freedom)
    )
    score = _score(excess + floor, freedom, data)
    best = int(score.argmin())
    error = np.sqrt(2 * np.maximum(freedom[best] - freedom, 0))
    chosen = np.flatnonzero(score - score[best] <= _GUARD * error)[-1]
    ends: dict = {0: limit, len(fine) - 1: "largest"}
    return _Choice(
        float(np.exp(fine[chosen])), ends.get(chosen), (excess[chosen] + floor, freedom[chosen])
    )


def _score(squares: Floats, freedom: Floats, data: Observations) -> Floats:
    """The expected error of prediction, in units in which a degree of freedom costs about two."""
    count = data.count
    spare = np.maximum(count - _FREEDOM_COST * freedom, 1e-9)
    validation = count * np.log(np.maximum(squares, 1e-300) / spare**2)
    best = validation.argmin()
    known = max(data.sigma or 0.0, data.roughness.rounding)
    if known**2 > squares[best] / (count - freedom[best]):  # the data flatter themselves
        return squares / known**2 + 2 * _FREEDOM_COST * freedom
    return validation
