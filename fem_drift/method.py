"""What every method takes and returns: experiments and settings in, one estimate out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from dolfinx import fem

from fem_drift._typing import Floats
from fem_drift.data.correlation import WhiteErrors
from fem_drift.data.observations import Observations
from fem_drift.discrete.parallel import collectively
from fem_drift.discrete.solver_options import Options
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.ends import Mismatch
from fem_drift.forward.schemes import Stepping

Callback = Callable[[int, fem.Function], object]


class Experiment(NamedTuple):
    """A problem and its measurements, on the space that all experiments share."""

    model: DiscreteModel
    data: Observations


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices that every method obeys. Each method's subclass adds its own.

    Attributes:
        guess: The first drift, as unknowns of the drift's space.
        steps, scheme: As the user gave them, if at all.
        potential: Whether the result is to hold the potential of the drift.
    """

    tolerance: float
    max_iterations: int
    callback: Callback | None
    guess: Floats | None
    steps: int | None
    scheme: str | None
    petsc_options: Options | None
    potential: bool = False

    def announce(self, iteration: int, make_drift: Callable[[], fem.Function]) -> None:
        """Hand the user's callback a drift of its own."""
        if self.callback is not None:
            drift = make_drift()
            with collectively(drift.function_space.mesh.comm):
                self.callback(iteration, drift)

    def reported(self) -> dict[str, Any]:
        """Return the method's part of the report's settings."""
        return {"tolerance": self.tolerance, "max_iterations": self.max_iterations}


class ExperimentFit(NamedTuple):
    """What a method made of one experiment.

    Attributes:
        profile: u(T) for the drift found.
        noise: σ, as given or else as estimated.
        errors: How the samples' errors are correlated, if that was looked into.
        mismatch: A boundary datum that the samples contradict.
        smoothing: The mollifier's λ.
        outliers: The report's entry for each reading that was given no weight.
        predicted: For a series, the fit at each reading. For a film, at each (frame, pixel).
    """

    profile: Floats
    noise: float | None
    errors: WhiteErrors | None
    mismatch: Mismatch | None
    smoothing: float | None = None
    outliers: tuple[dict[str, Any], ...] = ()
    predicted: Floats | None = None


class Convergence(NamedTuple):
    """How a drift was reached.

    Attributes:
        history: The relative change of the drift in each iteration.
        stepping: The time steps in the end.
        time_error: The relative change in the drift that finer steps would bring, if estimated.
        short_cut_error: The same for a solve without short cuts.
    """

    stop_reason: str
    history: list[float]
    forward_solves: int
    stepping: Stepping
    time_error: float | None
    accelerated_from: int | None = None
    short_cut_error: float = 0.0

    @property
    def converged(self) -> bool:
        """Whether the drift is the one that the method seeks."""
        return self.stop_reason in ("tolerance", "steady")


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A drift, with what every method can say of it. Each method's subclass adds its own.

    Attributes:
        resolution: The width of the smallest feature that can show.
    """

    drift: fem.Function
    fits: list[ExperimentFit]
    convergence: Convergence
    resolution: float
