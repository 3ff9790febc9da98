"""From samples to a profile g that can be differentiated twice, with the choice of λ."""

import itertools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats, Mask
from fem_drift.data.compression import Compressed
from fem_drift.data.correlation import WhiteErrors
from fem_drift.data.interpolation import interpolate
from fem_drift.data.observations import Observations
from fem_drift.data.samples import Samples
from fem_drift.discrete.algebra import Options
from fem_drift.discrete.parallel import anywhere
from fem_drift.errors import InputError, require_choice, require_positive
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.ends import Mismatch, mismatch_of_exact, without_drift
from fem_drift.forward.layers import jumps_on_line
from fem_drift.monotone.cross_validation import Limit, choose, length_of, smoothing_for
from fem_drift.monotone.penalised_fit import PenalisedFit, needs_trend
from fem_drift.monotone.requirements import require_form
from fem_drift.problem.statement import Problem, definition_of

Smoothing = Literal["auto", "none"] | float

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
        spread: The standard deviation that the noise gives q·∇g, at each node. In the
            conservative form, here and below, that is q g.
        resolution: The width of the smallest feature that survives.
        limit: The end of its range at which the search for λ stopped, if any.
        guessed: Nodes beyond the reach of interpolation.
        bias: An estimate of what the smoothing took from q·∇g, at each node.
    """

    values: Floats
    smoothing: float | None
    noise: float | None
    spread: Floats
    resolution: float
    limit: Limit | None = None
    guessed: Mask | None = None
    bias: Floats | None = None
    errors: WhiteErrors | None = None
    mismatch: Mismatch | None = None


def mollify(problem: Problem, samples: Samples, *, smoothing: Smoothing = "auto") -> Mollified:
    """Turn samples into a profile g that meets the problem's boundary data.

    Args:
        problem: The experiment.
        samples: Its measurements.
        smoothing: λ in |g(xᵢ) − yᵢ|²/n + λ‖∇·(D∇g)‖². "auto" chooses it from the data, and
            interpolates noise-free samples. "none" always interpolates.

    Returns:
        The profile g, the λ that was used, and the samples' σ.

    Raises:
        InputError: If the samples are unsound, or the problem takes values from a series.
    """
    definition_of(problem).require_no_data("mollify")
    model = DiscreteModel(definition_of(problem))
    if not isinstance(samples, Samples):
        raise InputError(f"mollify takes Samples(points, values), not {type(samples).__name__}.")
    with model.space.layout.computing():
        found = make_profile(model, Observations(model.space, samples, None), smoothing, None)
    profile = model.space.layout.function(found.values, "profile")
    return Mollified(profile, found.smoothing or 0.0, found.noise or 0.0)


def make_profile(
    model: DiscreteModel, data: Observations, smoothing: Smoothing, options: Options | None
) -> Profile:
    """Mollify one experiment's data, or interpolate them."""
    space = model.space
    model.problem.require_no_data("the monotone method")
    require_form(model)
    model = without_drift(model)
    if isinstance(smoothing, str):
        require_choice("smoothing", smoothing, ("auto", "none"))
    else:
        smoothing = require_positive("smoothing", smoothing, or_zero=True) or "none"
    if data.exact is not None:
        if not isinstance(smoothing, str) or data.sigma:
            raise InputError("a Function is taken as exact. To smooth it, pass it as Samples.")
        spread, mismatch = np.zeros(space.layout.size), mismatch_of_exact(model, data.exact)
        return Profile(data.exact, None, None, spread, space.cell_size, mismatch=mismatch)
    if smoothing == "none" or (smoothing == "auto" and data.is_clean):
        return _interpolated(model, data, options)

    for degrees in _trend_degrees(model, data):
        kinds = itertools.product(degrees, _layerings(model))
        smoothers = [PenalisedFit(model, data.compressed, options, *kind) for kind in kinds]
        choice = choose(smoothers, model, data, None if isinstance(smoothing, str) else smoothing)
        if not _turns_beyond(data, choice.fit.profile):
            break
    fit, errors, limit = choice.fit, choice.errors, choice.limit
    if limit == "largest" and degrees[0] >= 0:
        limit = None  # the trend explains the samples, which is a sound fit too
    compressed = data.compressed
    scatter = np.sqrt(compressed.squares(fit.residual) / max(compressed.count - fit.freedom, 0.5))
    sigma = data.sigma or max(float(scatter), data.roughness.rounding)
    disturbing = np.sqrt(choice.squares / max(errors.count - fit.freedom, 0.5))
    disturbing = max(sigma, errors.gain(fit.freedom) * disturbing)
    # A wave of half this length keeps half of its amplitude.
    resolution = np.clip(np.pi * length_of(model, choice.smoothing), space.cell_size, space.length)
    return Profile(
        fit.profile,
        choice.smoothing,
        sigma,
        disturbing * fit.spread,
        float(resolution),
        limit=limit,
        bias=choice.smoother.bias(fit),
        errors=errors,
        mismatch=choice.mismatch,
    )


def _trend_degrees(model: DiscreteModel, data: Observations) -> list[list[int]]:
    """Return the degrees to try for the trend w̄, then lower ones to fall back on.

    Only fixed boundary values and exchanges call for a trend.
    """
    space = model.space
    if not needs_trend(model):
        return [[-1]]
    most = max((data.positions - len(model.fitted)) // 5**space.dimension - 1, 0)
    usual = sorted({min(degree, most) for degree in _TREND_DEGREES[space.dimension]})
    return [usual, *([degree] for degree in reversed(range(-1, usual[0])))]


def _turns_beyond(data: Observations, profile: Floats) -> bool:
    """Tell whether a profile on a line turns where no samples are, as a wild trend does."""
    if data.space.dimension > 1:
        return False
    slopes = np.diff(profile[data.space.line.order])
    turns = data.space.line.order[1:-1][slopes[1:] * slopes[:-1] < 0]
    return bool(np.any(~data.spanned[turns]))


def _layerings(model: DiscreteModel) -> list[bool]:
    """Choose whether to try a smooth D w, a smooth w, or both. Without sources w is all q g′."""
    if model.space.dimension > 1 or not len(jumps_on_line(model)[0]):
        return [False]
    return [True] if model.is_source_free else [True, False]


def _interpolated(model: DiscreteModel, data: Observations, options: Options | None) -> Profile:
    space = model.space
    kinks = jumps_on_line(model)[0] if space.dimension == 1 else np.empty(0)
    values, covered = interpolate(data, kinks)
    if not anywhere(space.comm, covered.any()):
        raise InputError(f"{data.origin.prefix}no node lies among the samples. Use more cells.")
    guessed = None
    if anywhere(space.comm, not covered.all()):
        # A local polynomial would run wild out there. Let w go on smoothly to the boundary data.
        nodal = Compressed.of_nodes(space, values, covered)
        length = space.cell_size * (1 if space.dimension == 1 else 0.01)
        tight, guessed = smoothing_for(model, length), ~covered
        for degree, *_ in _trend_degrees(model, data) if space.dimension == 1 else [[-1]]:
            values = PenalisedFit(model, nodal, options, degree)(tight, with_noise=False).profile
            if not _turns_beyond(data, values):
                break
    sigma = data.roughness.level if data.sigma is None else data.sigma
    spacing = data.spacing
    # A first or second difference of white noise, at the spacing of the nodes or of the samples.
    step = max(spacing, space.cell_size / space.degree)
    if model.problem.is_conservative:
        spread = np.sqrt(2) * sigma * model.typical_diffusivity / step
    else:
        spread = sigma * (np.sqrt(6) * model.typical_diffusivity / step**2 + model.sensitivity)
    resolution = max(spacing, space.cell_size)
    mismatch = mismatch_of_exact(model, values) if data.is_clean else None
    spreads = np.full(len(values), spread)
    return Profile(values, 0.0, sigma, spreads, resolution, guessed=guessed, mismatch=mismatch)
