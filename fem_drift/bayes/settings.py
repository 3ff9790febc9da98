"""The choices that the Bayesian method takes from the user."""

from dataclasses import dataclass
from typing import Any

from fem_drift.method import Settings
from fem_drift.problem.flow import Constraints
from fem_drift.problem.known_drift import KnownDrift


@dataclass(frozen=True, kw_only=True)
class BayesSettings(Settings):
    """The arguments of ``reconstruct`` that belong to the Bayesian method, after their checks."""

    prior: str
    varies: str
    robust: bool
    constraints: Constraints
    along: KnownDrift | None = None

    @property
    def varies_in_time(self) -> bool:
        """Whether the drift does, through its factor or through its known part."""
        return self.varies == "t" or (self.along is not None and self.along.course is not None)

    def reported(self) -> dict[str, Any]:
        own: dict[str, Any] = {"prior": self.prior, "varies": self.varies, "robust": self.robust}
        if self.along is not None:
            own["along"] = self.along.name or True
        return {"method": "bayes", **super().reported(), **own, **self.constraints.reported()}
