"""One experiment as some values of the parameters make it."""

from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from fem_drift._typing import Floats
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import Equation, TimeGrid
from fem_drift.problem.adjustment import adjusted
from fem_drift.problem.unknowns import Variation

#: A function of time, which takes and returns arrays.
InTime = Callable[[Floats], Floats]


class Trial:
    """What the blocks fill in. The functions among these are called after all blocks have acted.

    Args:
        stated: The experiment as the user stated it.
        sensors: The number of its sensors, if it is a series.
        models: The models in use for other values of the unknowns, which trials share.

    Attributes:
        unknowns: The values of the problem's named unknowns.
        variations: How those that are fields vary about them.
        field, amplitude, drift_factor: The drift is their product. The field holds its values at
            the quadrature points, and a steady drift has no amplitude.
        diffusion_factor: A factor on D.
        additions: For each owner, a vector of boundary values and loads, with its weight.
        initial: Returns the initial state, in place of the stated one.
        offsets, gains: Each sensor reads its gain times the true value, plus its offset.
        shifts, delays: How much further in x each sensor lies, and how late it logs.
        end_shifts: How much further in x the two ends of an interval lie.
    """

    def __init__(
        self, stated: DiscreteModel, sensors: int, models: WeakValueDictionary[Any, DiscreteModel]
    ) -> None:
        self.stated, self._models = stated, models
        self.unknowns: dict[str, float] = {}
        self.variations: dict[str, Variation] = {}
        self.field: Floats = np.empty((0, 0))
        self.amplitude: InTime | None = None
        self.drift_factor = self.diffusion_factor = 1.0
        self.additions: dict[object, tuple[Floats, float | InTime]] = {}
        self.initial: Callable[[], Floats] | None = None
        self.offsets, self.shifts, self.delays = np.zeros((3, sensors))
        self.gains, self.end_shifts = np.ones(sensors), np.zeros(2)

    @property
    def stretch(self) -> float:
        """The true length of the domain over that of the mesh."""
        return 1 + float(self.end_shifts[1] - self.end_shifts[0]) / self.stated.space.length

    def on_mesh(self, points: Floats) -> Floats:
        """Map true positions to the mesh, whose ends stand for the true ends."""
        lower = self.stated.space.lower
        return lower + (points - lower - self.end_shifts[0]) / self.stretch

    def reads_like(self, other: "Trial") -> bool:
        """Tell whether the sensors of two trials would read the same from the same state."""
        names = "offsets", "gains", "shifts", "delays", "end_shifts"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def model(self) -> DiscreteModel:
        """Assemble the model, unless another trial with the same coefficients still holds it."""
        key = self.stretch, self.diffusion_factor, *self.unknowns.items(), *self.variations.items()
        if key == (1, 1):
            return self.stated
        if (model := self._models.get(key)) is None:
            problem = adjusted(
                self.stated.problem,
                self.unknowns,
                self.variations,
                self.stretch,
                self.diffusion_factor,
            )
            model = self._models[key] = DiscreteModel(problem, self.stated.space)
        return model

    def equation(self, grid: TimeGrid) -> Equation:
        """Evaluate everything for a forward model with these time steps."""
        model, weights = self.model(), [weight for _, weight in self.additions.values()]
        times = grid.stage_times if any(map(callable, weights)) else np.zeros(1)
        sampled = [each(times) if callable(each) else each + 0 * times for each in weights]
        vectors = [vector for vector, _ in self.additions.values()]
        return Equation(
            model,
            self.drift_factor / self.stretch * self.field,
            self.amplitude(grid.drift_times) if self.amplitude else None,
            np.reshape(vectors, (len(vectors), model.space.layout.size)),
            np.reshape(sampled, (len(weights), len(times))).T,
            self.initial() if self.initial else model.initial,
        )
