"""The choices that the Bayesian method takes from the user."""

from dataclasses import dataclass
from typing import Any

from fem_drift.method import Settings
from fem_drift.problem.flow import Constraints


@dataclass(frozen=True, kw_only=True)
class BayesSettings(Settings):
    """The arguments of ``reconstruct`` that belong to the Bayesian method, after their checks."""

    prior: str
    varies: str
    robust: bool
    constraints: Constraints

    def reported(self) -> dict[str, Any]:
        own = {"prior": self.prior, "varies": self.varies, "robust": self.robust}
        return {"method": "bayes", **super().reported(), **own, **self.constraints.reported()}
