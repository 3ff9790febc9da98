"""What a reconstruction returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fem_drift._typing import Floats
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.parallel import gathered


@dataclass(frozen=True)
class Record:
    """One experiment's data beside its fit.

    Attributes:
        table: Position, data, fit and count in rows. Cell means of a mesh stay on their ranks.
        labels: The data file's headers, if any.
        facts: Its entry in the report.
    """

    table: Floats
    is_distributed: bool
    labels: tuple[str, ...]
    facts: Mapping[str, Any]

    def rows(self, space: Space) -> Floats:
        """The whole table in order of position, at least on the first rank."""
        rows = gathered(space.comm, self.table) if self.is_distributed else self.table
        return rows[np.lexsort(rows.T[space.dimension - 1 :: -1])]


@dataclass(frozen=True)
class Details:
    """What figures and result folders need beyond the public fields."""

    space: Space
    records: tuple[Record, ...]
    settings: Mapping[str, Any]
    inputs: tuple[Path, ...]
    tables: tuple[Mapping[str, Any], ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A reconstructed drift. Read ``warnings`` before you use it.

    With several experiments ``misfit_rms`` and ``noise`` are root mean squares over them, and
    ``smoothing`` is the largest λ.

    Attributes:
        drift: q, in length/time: a scalar on an interval, else a P1 vector.
        fit: u(T) for that drift; a tuple where ``problem`` was a sequence.
        lower, upper: The pointwise 95% band of the bayes method.
        converged: Whether the iteration met its tolerance.
        stop_reason: "tolerance", "steady" (K needs no iteration), "max_iterations", "diverged"
            or "stalled".
        forward_solves: How often an experiment was solved, checks of the time step included.
        misfit_rms: The samples against ``fit``.
        smoothing: The mollifier's λ. It is zero for interpolated samples, and ``None`` for a
            ``Function`` and for the bayes method.
        prior_weight: α of the bayes method.
        noise: σ, as given or else as estimated; ``None`` for a ``Function`` taken as exact.
        resolution: The width of the smallest feature of the drift that can show.
        history: The relative change of the drift in each iteration.
        accelerated_from: The iteration at which Anderson acceleration began, if it did.
        independence: For the monotone method, the smallest singular value of the experiments'
            gradients, each scaled to an RMS of one. The drift is unreliable where it nears zero.
        warnings: Reasons to doubt the result.
        assumptions: Which of the paper's assumptions hold. The method often works without them.
    """

    drift: fem.Function
    fit: fem.Function | tuple[fem.Function, ...]
    lower: fem.Function | None = None
    upper: fem.Function | None = None
    converged: bool
    stop_reason: str
    forward_solves: int
    misfit_rms: float
    smoothing: float | None = None
    prior_weight: float | None = None
    noise: float | None
    resolution: float
    history: tuple[float, ...]
    accelerated_from: int | None
    independence: fem.Function | None = None
    warnings: tuple[str, ...]
    assumptions: Mapping[str, bool]
    _details: Details = field(repr=False)


def details_of(result: Result) -> Details:
    """The private part of what a user passed as a result."""
    if not isinstance(result, Result):
        raise InputError(f"expected the Result of reconstruct, not {type(result).__name__}.")
    return result._details
