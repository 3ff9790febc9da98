"""What every kind of unknown has in common, and how a new kind joins the fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.bayes.settings import BayesSettings
from fem_drift.data.frames import Frames
from fem_drift.data.observations import Observations
from fem_drift.data.series import Series
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.equation import Variation


class Block(ABC):
    """A named group of dimensionless parameters, with their prior and their effect.

    A subclass needs only ``name``, ``size`` and ``apply``. Its parameters then have a standard
    normal prior, and finite differences give their derivatives.

    Attributes:
        name: What the log calls it.
        size: The number of parameters.
        experiment: The one experiment that it acts on, or ``None`` for all.
        labels: A name for each parameter, if ``Result.unknowns`` is to list them.
        times: The knots, if the parameters are values in time that the state soon forgets.
        is_linear: Whether the readings are linear in the parameters.
        is_adaptive: Whether the data may narrow its standard normal prior, if they have no use
            for that much freedom.
    """

    name: str
    size: int
    experiment: int | None = None
    labels: Sequence[str] = ()
    times: Floats | None = None
    is_linear = is_adaptive = False

    @abstractmethod
    def apply(self, values: Floats, trial: Trial) -> None:
        """Enter the effect of these values of the parameters into a trial."""

    def prior_rows(self) -> sparse.csr_array:
        """Return the matrix whose product with the parameters is standard normal."""
        return sparse.csr_array(np.eye(self.size))

    def transform(self, values: Floats) -> Floats:
        """Turn each parameter into the quantity that it stands for, by a rising function."""
        return values

    def drift_factor(self, values: Floats) -> float:
        """Return the factor that these values put on the drift of all experiments."""
        return 1.0

    def variation(self, values: Floats, trial: Trial, columns: Indices) -> Variation | None:
        """Describe the effect exactly, for tangents that cost less than finite differences.

        Args:
            values: Those of the parameters.
            trial: As all blocks have filled it in.
            columns: The places of the parameters in the Jacobian.
        """
        return None

    def enlarged(self, determined: float) -> "Block | None":
        """Return a namesake with more parameters, if the data determine nearly all of these."""
        return None

    def typical_noise(self, random: np.random.Generator) -> Floats:
        """Draw values that the noise of readings which drive the model would give by itself."""
        return np.zeros(self.size)


class Context(NamedTuple):
    """What a kind of block may look at, to decide which blocks a fit needs.

    Attributes:
        models, data: Of each experiment.
        knots: For each series, the times at which whatever varies in time has its parameters.
    """

    models: Sequence[DiscreteModel]
    data: Sequence[Observations | Series | Frames]
    knots: dict[int, Floats]
    settings: BayesSettings

    @property
    def series(self) -> dict[int, Series]:
        """The experiments that are series, by their number."""
        return {k: each for k, each in enumerate(self.data) if isinstance(each, Series)}

    @property
    def films(self) -> dict[int, Frames]:
        """The experiments that are films, by their number."""
        return {k: each for k, each in enumerate(self.data) if isinstance(each, Frames)}


Kind = Callable[[Context], Iterable[Block]]
#: Each module of this package adds its own.
KINDS: list[Kind] = []


def kind(function: Kind) -> Kind:
    """Register a function that yields the blocks of one kind, for any fit that needs them."""
    KINDS.append(function)
    return function
