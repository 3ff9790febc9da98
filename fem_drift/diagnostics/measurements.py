"""Whether the samples cover the domain, and whether the model explains them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.data.correlation import WhiteErrors
from fem_drift.data.noise import merge_replicates
from fem_drift.data.observations import Observations
from fem_drift.diagnostics import places
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.ends import Mismatch

_FEW = {1: 10, 2: 100, 3: 500}
#: A misfit below this share of the data's range is the mesh's, and harmless.
_NEGLIGIBLE = 2e-4
#: Errors that are alike over this share of the samples cannot be told from a faulty model.
_LONG_CORRELATION = 0.08
#: The paper's roughest drift, its sawtooth, turns nine times.
_MOST_SWINGS = 10


def coverage(observed: Sequence[Observations], resolution: float) -> Iterator[str]:
    """Warn of too few samples, and of stretches that no experiment sampled."""
    space = observed[0].space
    if any(each.exact is not None for each in observed):
        return
    count = max(each.positions for each in observed)
    if count < _FEW[space.dimension]:
        yield (
            f"Few samples: {count} positions say little about the noise or about how the drift "
            "varies. Trust its mean at most, or measure at more positions."
        )
    points = np.concatenate([each.used.x for each in observed])
    if space.dimension == 1:
        x = np.r_[space.lower, np.unique(points), space.upper]
        gaps = np.diff(x)
        usual = np.sort(gaps[1:-1])[len(gaps) // 2 - 1]
        # An end has samples on one side only, so a gap there counts double.
        gaps[[0, -1]] *= 2
        widest = max(4 * usual, np.clip(resolution, 0.05 * space.length, 0.09 * space.length))
        spans = [(x[i], x[i + 1]) for i in np.flatnonzero(gaps > widest)]
        place = places.stretches(space, spans) if spans else None
    else:
        from scipy.spatial import KDTree  # slow to import, and only 2-D and 3-D need it

        reach = max(0.05 * space.length, 2.5 * (space.volume / count) ** (1 / space.dimension))
        far = np.isinf(KDTree(points).query(space.layout.points, distance_upper_bound=reach)[0])
        place = places.where(space, far) if space.mean(far) > 0 else None
    if place:
        yield (
            f"No samples: {place} the drift is a guess from the samples around. "
            "Measure there, or leave that part out of your conclusions."
        )


def gaps(tables: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    """Warn of a logged coefficient with a long outage."""
    for table in tables:
        if spans := " and ".join(f"from {a:g} to {b:g}" for a, b in table["gaps"][:3]):
            yield (
                f"Gap in a table: {table['file']} has no rows {spans}, so {table['key']} is a "
                "straight line there. If it was not, the drift is wrong. Fill in your best guess."
            )


def oscillation(observed: Sequence[Observations], drift: Floats, trusted: Mask) -> Iterator[str]:
    """Warn of a drift that swings as smoothed noise would make it, which no residual shows."""
    space = observed[0].space
    if space.dimension > 1 or all(each.exact is not None or each.sigma == 0 for each in observed):
        return
    q = drift[0, space.line.order][trusted[space.line.order]]
    turns = q[1:-1][np.diff(q)[1:] * np.diff(q)[:-1] < 0]
    swings = np.sum(np.abs(np.diff(turns)) > 0.3 * np.sqrt(np.mean(q**2))) if len(turns) else 0
    if swings > _MOST_SWINGS:
        yield (
            f"Oscillating drift: it swings up and down {swings} times. Noise that was smoothed or "
            "interpolated looks like that. Use the raw readings. For exact data, say --noise 0."
        )


def boundary(mismatch: Mismatch | None, data: Observations) -> Iterator[str]:
    """Warn of a boundary datum that the samples contradict. It puts a spike into the drift."""
    if mismatch is None or not data.spanned[mismatch.end.unknown]:
        return
    end, error = mismatch.end, abs(mismatch.found - mismatch.end.stated)
    if error * (1 if end.is_value else 0.2 * data.space.length) > _NEGLIGIBLE * data.spread:
        digits = max(3, 2 + int(np.log10(abs(end.stated) / error + 1)))
        yield (
            f"Boundary mismatch: at the {end.side} end the data's "
            f"{'value' if end.is_value else 'slope'} is {mismatch.found:.{digits}g}, but the "
            f"problem says {end.stated:.{digits}g}. The drift near it is wrong. Check that "
            "condition and its sign."
        )


def agreement(
    model: DiscreteModel,
    data: Observations,
    predicted: Floats,
    misfit: float,
    errors: WhiteErrors | None,
) -> Iterator[str]:
    """Warn of data that the fit, or any fit, leaves unexplained."""
    space, kept = model.space, data.kept
    if data.is_thinned:  # judge the readings, and not the curve that was drawn through them
        kept, predicted = data.used, np.interp(data.used.x[:, 0], kept.x[:, 0], predicted)
        misfit = float(np.sqrt(np.mean((kept.y - predicted) ** 2)))
    noise = max(data.sigma or data.roughness.level, data.roughness.rounding)
    length = errors.length if errors else 0.0
    if 0 < length < _LONG_CORRELATION and not data.sigma:
        noise = max(noise, misfit)  # differences of neighbours hide the errors that they share
    harmless = _NEGLIGIBLE * data.spread
    residual = kept.y - predicted
    if kept.sigma is not None:
        residual = residual * noise / kept.sigma
        misfit = float(np.sqrt(np.mean(residual**2)))
    count = len(residual)

    if space.dimension == 1 and model.is_source_free:
        y = kept.y if kept.sigma is None else predicted + residual
        turn = min((np.maximum.accumulate(y) - y).max(), (y - np.minimum.accumulate(y)).max())
        if turn > max((2 * np.sqrt(2 * np.log(count)) + 1) * noise, harmless):
            yield (
                "Unexplained data: the profile has a minimum or maximum inside, which no drift "
                "can make in a steady state without a source. The site may be warming or cooling: "
                "model it as transient, add the source, or keep only the monotone part."
            )

    # The median of few residuals is unsure, so the bar is higher for them.
    scatter = max(
        np.sort(np.abs(residual))[count // 2] / 0.6745, data.sigma or 0, data.roughness.rounding
    )
    bar = max(
        scatter * (np.sqrt(2 * np.log(count)) + 1.3 + 30 / count), 5 * harmless * data.is_clean
    )
    outliers = np.flatnonzero(np.abs(residual) > max(bar, harmless))
    if 0 < len(outliers) <= max(3, count // 20):
        worst = outliers[np.abs(residual[outliers]).argmax()]
        place = ", ".join(places.position(space, x) for x in kept.x[worst])
        yield (
            f"Outliers: {len(outliers)} sample(s) lie far from the fit, the worst at ({place}) by "
            f"{kept.y[worst] - predicted[worst]:.2g}. Check them, and remove those that are wrong."
        )

    allowance = (1.5 if data.sigma else 2.0) + 4 / np.sqrt(count)
    if misfit > max(allowance * noise, harmless):
        yield (
            f"Large misfit: the fit misses the samples by {misfit:.2g} (RMS), but "
            f"{'their stated noise is' if data.sigma else 'they scatter by'} only {noise:.2g}. The "
            "model does not explain the data: check the coefficients, the boundary conditions and "
            "that the data belong to this problem, and look at the residuals in the figure."
        )
    elif space.dimension == 1 and misfit > max(harmless, 1.5 * data.roughness.rounding):
        # Replicates share the fit's own error at their position, which is no pattern.
        means = merge_replicates(kept._replace(y=residual))[1]
        correlation = means[1:] @ means[:-1] / (means @ means + 1e-300)
        is_unmodelled = not length and correlation > max(0.2, 3 / np.sqrt(len(means)))
        if is_unmodelled or length >= _LONG_CORRELATION:
            yield (
                "Patterned residuals: neighbouring samples miss the fit on the same side "
                f"(correlation {correlation:.2f}). Either the model lacks something, or the errors "
                "reach far; in both cases the drift is less certain than it looks."
            )
