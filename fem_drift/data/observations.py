"""Check the samples of one experiment, and reduce them to what every method works from."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats, Mask
from fem_drift.data import noise, redundancy
from fem_drift.data.compression import Compressed, compress, total_weight
from fem_drift.data.moments import MESH_BLOCK, Moments, require_inside, take_moments
from fem_drift.data.polynomials import nearest
from fem_drift.data.samples import Block, Origin, Samples, Source, concatenate, with_origin
from fem_drift.discrete import parallel
from fem_drift.discrete.locate import evaluate
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError

#: Samples kept for noise estimates, outliers and figures.
_MOST_KEPT = 20_000
_FEWEST = {1: 5, 2: 20, 3: 50}


class Comparison(NamedTuple):
    """A fit at the kept samples, and its unweighted RMS difference from all samples."""

    predicted: Floats
    misfit: float


class Observations:
    """One experiment's data on a mesh.

    Args:
        unknowns: How many numbers they must determine, if that is only a few.

    Attributes:
        kept: All samples, or an even share of very many; on a line, sorted.
        used: Those of them that are measurements in their own right.
        is_thinned: Whether they were inferred from the others, and not just freed of copies.
        positions: The number of distinct positions in use.
        set_aside: Which samples of the whole set are not among these, if any.
        exact: The nodal values of data that came as a ``Function``.
    """

    def __init__(
        self,
        space: Space,
        data: Samples | fem.Function,
        sigma: float | None,
        unknowns: int | None = None,
    ) -> None:
        self.space, self.origin, self._sigma = space, Origin(), sigma
        self.exact: Floats | None = None
        self._unknowns = unknowns
        self.set_aside: Mask | None = None
        if isinstance(data, fem.Function):
            self.exact = nodal_values(space, data)
            data = Samples(space.layout.points, self.exact, distributed=space.layout.comm.size > 1)
        elif not isinstance(data, Samples):
            raise InputError(
                f"data must be Samples(points, values) or a Function, not {type(data).__name__}."
            )
        self.source = Source(data, space.comm, space.dimension)
        self.origin, kept = self.source.origin, self.source.subset(_MOST_KEPT)
        if sigma is None and isinstance(data.noise, float):
            self._sigma = data.noise
        if sigma is not None and kept.sigma is not None:
            raise InputError(f"{self.origin.prefix}each sample has its own σ. Leave out noise.")
        self.is_complete = self.source.rows <= _MOST_KEPT
        self.kept = kept = _in_order(kept)
        self.used, self.is_thinned = kept, False
        if self.exact is None and len(kept.y):
            self._find_used()
        self.positions = int(np.any(np.diff(self.used.x, axis=0), axis=1).sum()) + bool(len(kept.y))
        fewest, unless = _FEWEST[space.dimension], ""
        if unknowns is not None and (self._sigma or kept.sigma is not None):
            fewest = min(fewest, max(unknowns, 2))
        elif unknowns is not None and unknowns < fewest:
            unless = f" With their noise given (--noise), {max(unknowns, 2)} will do."
        if self.exact is None and self.positions < fewest:
            raise InputError(
                f"{self.origin.prefix}too few samples: {self.positions} distinct position(s). "
                f"At least {fewest} are needed.{unless}"
            )
        self.offset, self.spread = float(kept.y.mean()), float(np.ptp(kept.y))
        if self.exact is None and (space.dimension > 1 or not self.is_complete):
            self._moments  # noqa: B018 (the pass also checks every sample)
        elif self.exact is None:
            require_inside(space, self.source, kept.x[0], kept.x[-1])

    def _find_used(self) -> None:
        distinct = redundancy.without_copies(self.kept)
        is_doubted = self.space.dimension == 1 and self._sigma != 0
        if sensors := is_doubted and redundancy.thinned(distinct):
            self.used, self.is_thinned = sensors, True
        elif self.is_complete:
            self.used = distinct

    @cached_property
    def _moments(self) -> Moments:
        return self._moments_of(self.source)

    def _moments_of(self, source: Source) -> Moments:
        return take_moments(self.space, source, self.offset, self.kept.sigma is not None)

    @cached_property
    def count(self) -> int:
        """The number of samples read."""
        if self.exact is not None or self.is_complete:
            return len(self.kept.y) if self.is_complete else self.source.rows
        return round(total_weight(self.space, self._moments.sums[0]))

    @property
    def dropped(self) -> int:
        """The number of rows left out for a missing value."""
        return self.origin.dropped + self.source.rows - self.count

    @cached_property
    def roughness(self) -> noise.Roughness:
        """The noise as the samples alone show it."""
        if self.exact is not None:
            return noise.Roughness(0.0, 0.0, True)
        return noise.assess(self.used, self.space.length, self.space.cell_size)

    @property
    def sigma(self) -> float | None:
        """The σ that the user gave; of a sample of weight one, if each has its own."""
        return self._sigma if self.kept.sigma is None else self.compressed.sigma

    @cached_property
    def spanned(self) -> Mask:
        """The nodes within the box of the samples, or nearly."""
        points, margin = self.space.layout.points, max(self.spacing, self.space.cell_size)
        lower, upper = self.used.x.min(axis=0) - margin, self.used.x.max(axis=0) + margin
        return np.all((points >= lower) & (points <= upper), axis=1)

    @property
    def spacing(self) -> float:
        """The mean distance between the positions; zero for a ``Function``."""
        count = self.positions if self.is_complete or self.is_thinned else self.count
        return (self.space.volume / count) ** (1 / self.space.dimension) * (self.exact is None)

    @cached_property
    def rounding(self) -> float:
        """The σ of the rounding in the rows as they were given."""
        return max(self.roughness.rounding, noise.rounding_of(self.kept) if self.is_thinned else 0)

    @property
    def least_sigma(self) -> float:
        """No fit is truer than the printed digits, or than the discrete model."""
        return max(self.roughness.rounding, 1e-6 * self.spread, 1e-12 * abs(self.offset), 1e-100)

    @property
    def is_clean(self) -> bool:
        """Whether the data are to be taken as exact."""
        return self.roughness.is_clean if self.sigma is None else self.sigma == 0

    @cached_property
    def compressed(self) -> Compressed:
        """The weighted least-squares problem of the independent samples."""
        if self.exact is not None:
            return Compressed.of_nodes(self.space, self.exact, np.ones(len(self.exact), dtype=bool))
        if self.used is self.kept:
            return self._compress(self._moments, -1)
        source = Source(Samples(*self.used), self.space.comm, self.space.dimension)
        return self._compress(self._moments_of(source), -1)

    def _compress(self, moments: Moments, weighting: int) -> Compressed:
        return compress(self.space, moments, weighting, self.offset, self.roughness.level)

    @cached_property
    def everything(self) -> Block:
        """All samples in order, on every rank."""
        if self.is_complete:
            return self.used if self.is_thinned else self.kept
        return _in_order(concatenate([*self.source.everything(MESH_BLOCK)]))

    def nearest_values(self, points: Floats) -> Floats:
        """Return the value of the sample that is nearest to each of some points."""
        return nearest(self.kept.x, self.kept.y, points)

    def fit(self, profile: Floats) -> Floats:
        """Evaluate a profile, given by its unknowns, at the position of every sample."""
        return evaluate(self.space, [self.space.layout.function(profile)], self.everything.x)[:, 0]

    def standardised_residual(self, profile: Floats) -> Floats:
        """Return the residual of every sample, scaled as if all had the same σ."""
        _, y, sigmas = self.everything
        return (y - self.fit(profile)) * (1 if sigmas is None else (self.sigma or 1) / sigmas)

    def without(self, marked: Mask) -> "Observations":
        """Return new observations that lack the samples which are marked in ``everything``."""
        if not marked.any():
            return self
        samples = with_origin(
            Samples(*self.everything.take(~marked)),
            replace(self.origin, missing=None, dropped=self.dropped),
        )
        others = Observations(self.space, samples, self._sigma, self._unknowns)
        others.set_aside = marked
        return others

    def compare(self, profile: Floats) -> Comparison:
        """Hold the samples against a profile's unknowns."""
        predicted = self._predicted(profile)
        return Comparison(predicted, self._misfit(profile, predicted))

    def _predicted(self, profile: Floats) -> Floats:
        if self.space.dimension == 1:
            return self.space.line.evaluate(profile, self.kept.x[:, 0])
        if self.exact is not None:
            at_nodes = Samples(self.space.layout.points, profile, distributed=self.source.is_spread)
            source = Source(at_nodes, self.space.comm, self.space.dimension)
            return _in_order(source.subset(_MOST_KEPT)).y
        return evaluate(self.space, [self.space.layout.function(profile)], self.kept.x)[:, 0]

    def _misfit(self, profile: Floats, predicted: Floats) -> float:
        if self.is_complete:
            return float(np.sqrt(np.mean((self.kept.y - predicted) ** 2)))
        is_plain = self.kept.sigma is None and self.used is self.kept
        plain = self.compressed if is_plain else self._compress(self._moments, 0)
        return float(np.sqrt(plain.squares(plain.residual(profile)) / self.count))

    def table(self, profile: Floats, predicted: Floats) -> Floats:
        """Tabulate position, data, fit and count, by sample or, for very many, by cell."""
        if self.is_complete or self.exact is not None:
            return np.column_stack([self.kept.x, self.kept.y, predicted, np.ones(len(predicted))])
        layout, sums = self.space.layout, self._moments.sums[0]
        totals = sums[:, :, :-1].sum(axis=2)
        counts = totals[:, :-1].sum(axis=1).round()
        means, dofs = totals[counts > 0] / counts[counts > 0, None], self._moments.dofs[counts > 0]
        *x, fit = (
            (means[:, :-1] * layout.fetch(nodal, dofs.ravel()).reshape(dofs.shape)).sum(axis=1)
            for nodal in (*layout.points.T, profile)
        )
        return np.column_stack([*x, means[:, -1] + self.offset, fit, counts[counts > 0]])


def _in_order(block: Block) -> Block:
    if block.x.shape[1] == 1 and np.all(block.x[1:] > block.x[:-1]):
        return block
    return block.take(np.lexsort([block.y, *block.x.T[::-1]]))


def nodal_values(space: Space, profile: fem.Function) -> Floats:
    """Return the unknowns in V of a profile that the user gave as a function."""
    if not isinstance(profile, fem.Function):
        raise InputError(f"expected a Function, not {type(profile).__name__}. See mollify().")
    element = profile.ufl_element()
    if profile.function_space.mesh is not space.mesh:
        raise InputError(
            "the profile lives on another mesh than the problem. Pass its nodal values as Samples."
        )
    if element.reference_value_shape or element.family_name != "P" or element.degree < space.degree:
        raise InputError(
            f"the profile must be a scalar Lagrange function of degree {space.degree} or more, or "
            "its second derivative would be wrong. Pass its nodal values as Samples."
        )
    is_same = element == space.V.ufl_element() and profile.function_space == space.V
    values = space.layout.values(profile) if is_same else space.at_nodes(profile)[0]
    if parallel.anywhere(space.comm, not np.isfinite(values).all()):
        raise InputError("the profile has values that are not finite.")
    return values
