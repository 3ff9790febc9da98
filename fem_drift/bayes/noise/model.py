"""What the likelihood assumes of the readings' errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data.correlation import Candidate, WhiteErrors
from fem_drift.discrete import parallel

#: The fit is taken to leave at least this share of the degrees of freedom to the residual.
_LEAST_SPARE = 0.1


class Noise(NamedTuple):
    """The errors of one experiment, in the units of u.

    Attributes:
        errors: How they are whitened.
        sigma: Their σ after that.
        least: A floor for σ.
        is_known: Whether σ is settled, and not just relative to that of the other experiments.
        passing, lasting: For errors that are correlated in time, which are not whitened: the σ of
            white errors that would disturb a drift in time as much, and its level as much.
    """

    errors: WhiteErrors
    sigma: float
    least: float
    is_known: bool = False
    passing: float = 0.0
    lasting: float = 0.0

    @classmethod
    def of_residual(
        cls, errors: WhiteErrors, fit: Candidate, least: float, comm: MPI.Comm = MPI.COMM_SELF
    ) -> "Noise":
        """Estimate σ from what a fit leaves, with its rows spread over some ranks."""
        white = errors.whiten(fit.residual)
        squares = parallel.total(comm, white @ white) + errors.floor
        spare = max(errors.count - fit.freedom, _LEAST_SPARE * errors.count)
        return cls(errors, max(float(np.sqrt(squares / spare)), least), least)

    def whiten(self, rows: Floats) -> Floats:
        """Make the errors of a weighted residual, or of its Jacobian, independent with σ = 1."""
        return self.errors.whiten(rows) / self.sigma


@dataclass(frozen=True)
class NoiseLevel:
    """What is known of the σ that the whitened residuals of all experiments have in common.

    Attributes:
        sigma: Its value if ``is_known``, else the latest estimate.
        least: A floor for it.
        count: The number of independent terms in the sum of squares.
        floor: The part of that sum which no parameter changes.
    """

    sigma: float
    is_known: bool
    least: float
    count: int
    floor: float = 0.0

    @classmethod
    def of(cls, noises: Sequence[Noise]) -> "NoiseLevel":
        """Start at one, with a floor that lowers no experiment's σ below its own."""
        is_known = all(each.is_known for each in noises)
        return cls(
            sigma=1.0,
            is_known=is_known,
            least=0.0 if is_known else max(each.least / each.sigma for each in noises),
            count=sum(each.errors.count for each in noises),
            floor=sum(each.errors.floor / each.sigma**2 for each in noises),
        )
