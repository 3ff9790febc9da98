"""One experiment's loads and boundary values at every stage of a time scheme."""

import numpy as np

from fem_drift._typing import Floats
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Scheme


class Inputs:
    """Stage k takes ``weights[k] @ modes``: a value on the fixed unknowns, and a load elsewhere.

    They are those of u less its initial mean, or rounding would swamp a millikelvin on 273 K. In
    the conservative form the drift acts on a constant too, so there they are those of u itself.

    Attributes:
        level: What is taken from u.
        times: Time zero, then the time of every stage.
    """

    def __init__(self, model: DiscreteModel, scheme: Scheme, steps: int) -> None:
        self.model, self.scheme, self.steps = model, scheme, steps
        self.level = 0.0 if model.problem.is_conservative else model.space.mean(model.initial)
        self.times = times = scheme.times(model.end, steps)
        loads, values = model.loads(times, scheme), model.values(times, scheme)
        self._modes = np.vstack([loads.modes * ~model.fixed, values.modes[1:]])
        self._modes[0] += values.modes[0] - self.level * np.where(model.fixed, 1, model.decay)
        self.weights = np.hstack([loads.weights, values.weights[:, 1:]])[1:]

    def modes(self, added: Floats) -> Floats:
        """Return the modes, with boundary values and loads added to the constant one."""
        return np.vstack([self._modes[0] + added, self._modes[1:]])
