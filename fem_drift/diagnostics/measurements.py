"""Whether the samples cover the domain, and whether the model explains them."""

from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats, Mask
from fem_drift.data.correlation import WhiteErrors
from fem_drift.data.noise import QUARTILE, merge_replicates
from fem_drift.data.observations import Comparison, Observations
from fem_drift.data.samples import Block
from fem_drift.diagnostics import catalogue
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.discrete import places
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.ends import Mismatch

#: By dimension: about ten positions along each axis.
_FEW = {1: 10, 2: 100, 3: 500}
#: From this many positions on, the band of the bayes method holds its share of the truth.
_FEW_FOR_A_BAND = 8
#: Chance seldom puts this many outliers in a row.
_RUN = 3
#: From this many positions on, the samples' differences show their noise and not their curve.
_ENOUGH_FOR_SCATTER = 60
#: A gap counts from this many usual spacings on, and from a share of the domain that follows the
#: resolution between these bounds. Random positions seldom leave one so wide.
_GAP_SPACINGS, _GAP_SHARES = 4, (0.05, 0.09)
#: In 2-D and 3-D, the distance to the nearest sample that counts, in mean spacings.
_REMOTE = 2.5
#: A misfit below this share of the data's range is the mesh's, and harmless.
_NEGLIGIBLE = 2e-4
#: A wrong boundary slope shifts the profile over about this share of the domain.
_BOUNDARY_LAYER = 0.2
#: The misfit may be this many times a stated σ, or an estimated one, which is less sure.
_STATED_ALLOWANCE, _ESTIMATED_ALLOWANCE = 1.5, 2.0
#: A misfit of this share of the data's standard deviation is more than most sensors' noise.
_POOR_FIT = 0.2
#: A correlation of neighbouring residuals below this widens the band by under a quarter.
_FAINT_CORRELATION = 0.2
#: Errors that are alike over this share of the samples cannot be told from a faulty model.
_LONG_CORRELATION = 0.08
#: The paper's roughest drift, its sawtooth, turns nine times. A swing is this share of the drift.
_MOST_SWINGS, _SWING = 10, 0.3


def coverage(
    observed: Sequence[Observations], resolution: float, has_band: bool
) -> Iterator[Finding]:
    """Warn of too few samples, and of stretches that no experiment sampled."""
    space = observed[0].space
    if any(each.exact is not None for each in observed):
        return
    count = max(each.positions for each in observed)
    if count < (_FEW_FOR_A_BAND if has_band else _FEW[space.dimension]):
        yield catalogue.FEW_SAMPLES(count=count)
    points = np.concatenate([each.used.x for each in observed])
    if space.dimension == 1:
        x = np.r_[space.lower, np.unique(points), space.upper]
        gaps = np.diff(x)
        usual = np.sort(gaps[1:-1])[len(gaps) // 2 - 1]
        # An end has samples on one side only, so a gap there counts double.
        gaps[[0, -1]] *= 2
        widest = np.clip(resolution, *np.multiply(_GAP_SHARES, space.length))
        wide = np.flatnonzero(gaps > max(_GAP_SPACINGS * usual, widest))
        place = places.stretches(space, [(x[i], x[i + 1]) for i in wide])
    else:
        from scipy.spatial import KDTree  # slow to import, and only 2-D and 3-D need it

        spacing = (space.volume / count) ** (1 / space.dimension)
        reach = max(_GAP_SHARES[0] * space.length, _REMOTE * spacing)
        far = np.isinf(KDTree(points).query(space.layout.points, distance_upper_bound=reach)[0])
        place = places.where(space, far) if space.mean(far) > 0 else ""
    if place:
        yield catalogue.NO_SAMPLES(where=place)


def oscillation(
    observed: Sequence[Observations], drift: fem.Function, trusted: Mask
) -> Iterator[Finding]:
    """Warn of a drift that swings as smoothed noise would make it, which no residual shows."""
    space = observed[0].space
    if space.dimension > 1 or all(each.exact is not None or each.sigma == 0 for each in observed):
        return
    q = space.at_nodes(drift)[0, space.line.order][trusted[space.line.order]]
    turns = q[1:-1][np.diff(q)[1:] * np.diff(q)[:-1] < 0]
    swings = np.sum(np.abs(np.diff(turns)) > _SWING * np.sqrt(np.mean(q**2))) if len(turns) else 0
    if swings > _MOST_SWINGS:
        yield catalogue.OSCILLATING_DRIFT(count=swings)


def set_aside(data: Observations) -> Iterator[Finding]:
    """Warn of samples that a robust fit left out, and that a real feature could explain too."""
    if data.set_aside is None or data.space.dimension > 1:
        return
    runs = np.flatnonzero(np.diff(np.r_[0, data.set_aside, 0])).reshape(-1, 2)
    x = np.r_[data.space.lower, data.everything.x[:, 0], data.space.upper]
    before = np.r_[0, np.cumsum(~data.set_aside)]
    spans = [
        (x[before[start]], x[before[start] + 1])
        for start, stop in runs
        if start == 0 or stop == len(data.set_aside) or stop - start >= _RUN
    ]
    if spans:
        yield catalogue.SET_ASIDE(where=places.stretches(data.space, spans))


def stated_noise(data: Observations) -> Iterator[Finding]:
    """Warn of a σ far below the samples' own scatter. A flexible fit would leave no misfit."""
    is_telling = data.sigma and data.kept.sigma is None and data.positions >= _ENOUGH_FOR_SCATTER
    found = data.roughness.level if is_telling and data.space.dimension == 1 else 0.0
    if data.sigma and found > _ESTIMATED_ALLOWANCE * data.sigma:
        yield catalogue.UNDERSTATED_NOISE(found=found, stated=data.sigma)


def too_few_to_test(observed: Sequence[Observations]) -> Iterator[Finding]:
    """Warn where a misfit of a constant drift would pass for noise, as nothing else shows σ."""
    count = max(each.positions for each in observed)
    if count < _FEW[1] and not any(each.sigma for each in observed):
        yield catalogue.FEW_SAMPLES(count=count)


def boundary(mismatch: Mismatch | None, data: Observations) -> Iterator[Finding]:
    """Warn of a boundary datum that the samples contradict. It puts a spike into the drift."""
    if mismatch is None or not data.spanned[mismatch.end.unknown]:
        return
    end, error = mismatch.end, abs(mismatch.found - mismatch.end.stated)
    shift = error * (1 if end.is_value else _BOUNDARY_LAYER * data.space.length)
    if shift > _NEGLIGIBLE * data.spread:
        yield catalogue.BOUNDARY_MISMATCH(
            side=end.side,
            datum=end.datum,
            found=mismatch.found,
            stated=end.stated,
            digits=max(3, 2 + int(np.log10(abs(end.stated) / error + 1))),
        )


def agreement(
    model: DiscreteModel, data: Observations, comparison: Comparison, errors: WhiteErrors | None
) -> Iterator[Finding]:
    """Warn of data that the fit, or any fit, leaves unexplained."""
    is_line, kept, (predicted, misfit) = model.space.dimension == 1, data.kept, comparison
    if data.is_thinned:  # judge the readings, and not the curve that was drawn through them
        kept, predicted = data.used, np.interp(data.used.x[:, 0], kept.x[:, 0], predicted)
        misfit = float(np.sqrt(np.mean((kept.y - predicted) ** 2)))
    noise = max(data.sigma or data.roughness.level, data.rounding)
    length = errors.length if errors else 0.0
    if 0 < length < _LONG_CORRELATION and not data.sigma:
        noise = max(noise, misfit)  # differences of neighbours hide the errors that they share
    harmless, residual = _NEGLIGIBLE * data.spread, kept.y - predicted
    if kept.sigma is not None:
        residual = residual * noise / kept.sigma
        misfit = float(np.sqrt(np.mean(residual**2)))

    if is_line and model.is_source_free:
        y = predicted + residual
        turn = min((np.maximum.accumulate(y) - y).max(), (y - np.minimum.accumulate(y)).max())
        if turn > max((2 * _largest_of(len(y)) + 1) * noise, harmless):
            yield catalogue.EXTREMUM_INSIDE()
    yield from _outliers(data, kept, predicted, residual)

    allowance = _STATED_ALLOWANCE if data.sigma else _ESTIMATED_ALLOWANCE
    if misfit > max((allowance + 4 / np.sqrt(len(residual))) * noise, harmless):
        source = "their stated noise is" if data.sigma else "they scatter by"
        yield catalogue.LARGE_MISFIT(misfit=misfit, source=source, noise=noise)
    elif _hides_misfit(data) and misfit > _POOR_FIT * kept.y.std():
        yield catalogue.POOR_FIT(share=misfit / kept.y.std(), count=data.positions)
    elif is_line and misfit > max(harmless, _STATED_ALLOWANCE * data.rounding):
        # Replicates share the fit's own error at their position, which is no pattern.
        means = merge_replicates(kept._replace(y=residual))[1]
        correlation = means[1:] @ means[:-1] / (means @ means + 1e-300)
        is_significant = correlation > max(_FAINT_CORRELATION, 3 / np.sqrt(len(means)))
        if length >= _LONG_CORRELATION or (is_significant and not length):
            yield catalogue.PATTERNED_RESIDUALS(correlation=correlation)


def _hides_misfit(data: Observations) -> bool:
    """Whether samples in 2-D or 3-D are so sparse that their scatter is no measure of the noise."""
    is_sparse = data.space.dimension > 1 and data.positions < _FEW[data.space.dimension]
    return is_sparse and not data.sigma and data.exact is None


def _largest_of(count: int) -> float:
    """About the largest of so many Gaussian errors, in σ."""
    return float(np.sqrt(2 * np.log(count)))


def _outliers(
    data: Observations, kept: Block, predicted: Floats, residual: Floats
) -> Iterator[Finding]:
    count, harmless = len(residual), _NEGLIGIBLE * data.spread
    sigma = np.sort(np.abs(residual))[count // 2] / QUARTILE
    sigma = max(sigma, data.sigma or 0, data.rounding)
    # The margin makes false alarms rare. The median of few residuals is unsure, so it grows.
    bar = max(sigma * (_largest_of(count) + 1.3 + 30 / count), harmless * (1 + 4 * data.is_clean))
    outliers = np.flatnonzero(np.abs(residual) > bar)
    if 0 < len(outliers) <= max(3, count // 20):
        worst = outliers[np.abs(residual[outliers]).argmax()]
        position, size = places.point(data.space, kept.x[worst]), kept.y[worst] - predicted[worst]
        yield catalogue.OUTLIERS(count=len(outliers), position=position, size=size)
