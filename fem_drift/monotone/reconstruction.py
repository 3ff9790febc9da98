"""The paper's method from end to end: mollify, differentiate, and iterate K."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_drift._typing import Floats
from fem_drift.forward.schemes import Stepping, default_steps
from fem_drift.forward.solver import Forward
from fem_drift.method import Estimate, Experiment, ExperimentFit, Settings
from fem_drift.monotone.derivatives import Derivatives
from fem_drift.monotone.iteration import iterate
from fem_drift.monotone.mollifier import Profile, Smoothing, make_profile
from fem_drift.monotone.operator import map_for
from fem_drift.monotone.requirements import require_operator, require_slope

#: The default mesh leaves about this share of D/L in the drift, however exact the data.
_MESH_ERROR = 1e-4


@dataclass(frozen=True, kw_only=True)
class MonotoneSettings(Settings):
    """As the arguments of ``reconstruct``."""

    smoothing: Smoothing
    accelerate: bool

    def reported(self) -> dict[str, Any]:
        return {"method": "monotone", **super().reported(), "accelerate": self.accelerate}


@dataclass(frozen=True, kw_only=True)
class MonotoneEstimate(Estimate):
    """The fixed point of K, with the profiles that define K.

    Attributes:
        weights: Each experiment's share in K's least squares.
    """

    profiles: list[Profile]
    derivatives: Derivatives
    weights: Floats


def reconstruct(experiments: Sequence[Experiment], settings: MonotoneSettings) -> MonotoneEstimate:
    """Find the drift as the fixed point of K.

    Args:
        experiments: The models and their data, which share the drift.
        settings: The smoothing, the time steps, and when to stop.

    Returns:
        The drift, with the smoothed profiles and the course of the iteration.

    Raises:
        InputError: If the experiments admit no K, or their profiles are flat.
    """
    models, observed = [each.model for each in experiments], [each.data for each in experiments]
    space, options = models[0].space, settings.petsc_options
    require_operator(models)
    stepping = Stepping(settings.scheme, settings.steps, default_steps(space.dimension))

    profiles = [make_profile(*each, settings.smoothing, options) for each in experiments]
    derivatives = Derivatives(models, [profile.values for profile in profiles])
    # Whoever turns the smoothing off for noisy data wants to see what happens.
    if not any(p.smoothing == 0 and not data.is_clean for p, data in zip(profiles, observed)):
        require_slope(derivatives, observed)
    # Each experiment counts by the inverse variance of its q·∇g.
    deviations = np.array([space.rms(profile.spread) for profile in profiles])
    weights = 1 / (deviations**2 + (_MESH_ERROR * models[0].speed * derivatives.strength) ** 2)
    K = map_for(derivatives, weights)
    forward = Forward(models, stepping, options)
    drift, states, convergence = iterate(K, forward, settings, settings.accelerate)

    return MonotoneEstimate(
        drift=space.drifts.function(drift, "drift"),
        fits=[
            ExperimentFit(u, g.noise, g.errors, g.mismatch, g.smoothing)
            for u, g in zip(states, profiles)
        ],
        convergence=convergence,
        resolution=max(profile.resolution for profile in profiles),
        profiles=profiles,
        derivatives=derivatives,
        weights=weights,
    )
