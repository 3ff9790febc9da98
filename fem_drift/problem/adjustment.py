"""A problem with other values for its unknowns, or on a stretched interval."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from fem_drift.problem.boundary import Flux, Gradient
from fem_drift.problem.definition import Definition
from fem_drift.problem.unknowns import Variation, trying


def adjusted(
    problem: Definition,
    unknowns: Mapping[str, float],
    variations: Mapping[str, Variation] | None = None,
    stretch: float = 1.0,
    diffusion: float = 1.0,
) -> Definition:
    """Return a copy of a problem whose coefficients take other values whenever they are read.

    Args:
        problem: As the user stated it. It is left as it is.
        unknowns: Values for some of its unknowns.
        variations: How those that are fields vary about these values.
        stretch: The true length of an interval over that of its mesh. The copy is the true problem,
            mapped to the mesh, but for the drift, which is to be divided by this.
        diffusion: A factor on D.
    """

    @contextmanager
    def setting() -> Iterator[None]:
        with ExitStack() as trials:
            for name, value in unknowns.items():
                variation = (variations or {}).get(name)
                trials.enter_context(trying(problem.unknowns[name], value, variation))
            yield

    other = copy.copy(problem)
    for name in "capacity", "reaction", "source", "initial":
        setattr(other, name, getattr(problem, name).within(setting))
    other.diffusivity = problem.diffusivity.within(setting, diffusion / stretch**2)
    if problem.dispersivity:
        other.dispersivity = problem.dispersivity.within(setting, 1 / stretch)
    other.parts = []
    for part in problem.parts:
        power = isinstance(part.condition, Gradient) - isinstance(part.condition, Flux)
        fields = [field.within(setting, stretch**power) for field in part.fields]
        transfer = part.transfer and part.transfer.within(setting, 1 / stretch)
        other.parts.append(part._replace(fields=fields, transfer=transfer))
    return other
