"""What the likelihood assumes of the samples' errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data.correlation import Candidate, CorrelatedErrors, WhiteErrors, find_errors
from fem_drift.data.observations import Observations

#: The fit is taken to leave at least this share of the degrees of freedom to the residual.
_LEAST_SPARE = 0.1


@dataclass(frozen=True)
class NoiseLevel:
    """What is known of the σ of whitened residuals.

    Attributes:
        sigma: Its value if ``is_known``, else the latest estimate.
        least: What rounding alone explains.
        count: The number of independent terms in the sum of squares.
    """

    sigma: float
    is_known: bool
    least: float
    count: int


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Each experiment's errors: how they are correlated, and their σ.

    The σ need only be right relative to each other, since their common level is fitted.
    """

    errors: Sequence[WhiteErrors]
    sigmas: Floats
    level: NoiseLevel

    @classmethod
    def of(
        cls, data: Sequence[Observations], errors: Sequence[WhiteErrors], estimates: Sequence[float]
    ) -> "NoiseModel":
        """A stated σ holds for white errors. Elsewhere the estimates stand in."""
        is_stated = [bool(each.sigma) and not kind.length for each, kind in zip(data, errors)]
        floors = np.where(is_stated, 0.0, [each.least_sigma for each in data])
        sigmas = np.where(is_stated, [each.sigma or 0 for each in data], estimates)
        sigmas, count = np.maximum(sigmas, floors), sum(kind.count for kind in errors)
        return cls(errors, sigmas, NoiseLevel(1.0, all(is_stated), (floors / sigmas).min(), count))

    @classmethod
    def white(cls, data: Sequence[Observations]) -> "NoiseModel":
        """Independent errors, as large as the samples' roughness shows them."""
        errors = [WhiteErrors(each.compressed.count, each.compressed.floor) for each in data]
        return cls.of(data, errors, [each.roughness.level for each in data])

    @property
    def is_correlated(self) -> bool:
        """Whether any experiment's errors are."""
        return any(isinstance(kind, CorrelatedErrors) for kind in self.errors)

    @property
    def floor(self) -> float:
        """The part of the whitened sum of squares that no drift changes."""
        return float(sum(kind.floor / sigma**2 for kind, sigma in zip(self.errors, self.sigmas)))

    def whiten(self, blocks: Sequence[Floats]) -> Floats:
        """Stack each experiment's compressed residual, or its Jacobian, in units of its noise."""
        parts = zip(self.errors, blocks, self.sigmas)
        return np.concatenate([kind.whiten(block) / sigma for kind, block, sigma in parts])

    def refitted(
        self, data: Sequence[Observations], residuals: Floats, freedom: Floats, best: int
    ) -> "NoiseModel":
        """The errors that some fits under this white model reveal.

        Args:
            residuals: The whitened residual of each fit, from stiff to flexible.
            freedom: The degrees of freedom of each.
            best: The fit from which to estimate σ.
        """
        edges = np.cumsum([len(each.compressed.target) for each in data])[:-1]
        errors, sigmas = list(self.errors), []
        for k, (each, own) in enumerate(zip(data, np.split(residuals, edges, axis=1))):
            shares = freedom * each.compressed.count / self.level.count
            fits = [*map(Candidate, self.sigmas[k] * own, shares)]
            if not each.is_clean and each.exact is None:
                errors[k] = find_errors(each, fits, each.least_sigma)
            white = errors[k].whiten(fits[best].residual)
            sigmas.append(
                scatter(float(white @ white) + errors[k].floor, errors[k].count, shares[best])
            )
        return NoiseModel.of(data, errors, sigmas)


def scatter(squares: float, count: int, freedom: float) -> float:
    """σ from the sum of squares that a fit leaves."""
    return float(np.sqrt(squares / max(count - freedom, _LEAST_SPARE * count)))
