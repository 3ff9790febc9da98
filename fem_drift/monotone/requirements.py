"""What K needs of the experiments and their profiles, and the refusals where it is lacking."""

from collections.abc import Sequence

import numpy as np

from fem_drift.data.observations import Observations
from fem_drift.discrete import places
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.monotone.derivatives import Derivatives
from fem_drift.problem.definition import Definition

#: Slopes, and singular values of the gradients, below these shares of their RMS magnify every error
#: fifty and ten times, and draw a warning. At a tenth of that they count as zero.
FLAT, DEPENDENT = 0.02, 0.1


def require_determined(space: Space, experiments: int) -> None:
    """Refuse what K cannot do in 2-D and 3-D.

    Args:
        space: The space of the states.
        experiments: Their number.

    Raises:
        InputError: If there are fewer experiments than dimensions, or the elements are not P2.
    """
    if experiments < space.dimension:
        raise InputError(
            f"a {space.dimension}-D drift needs at least {space.dimension} experiments, not "
            f"{experiments}: one profile shows only the part of the drift along its own gradient. "
            "Add experiments whose gradients point in other directions, or use --method bayes "
            "with what you know of the flow (--incompressible, --walls)."
        )
    if space.dimension > 1 and space.degree == 1:
        raise InputError(
            f"P1 states do not converge in {space.dimension}-D: their second derivatives stay "
            "wrong at the boundary and on uneven cells, however fine the mesh. Use degree 2, or "
            "--method bayes."
        )


def require_form(model: DiscreteModel) -> None:
    """Refuse the conservative form beyond an interval, where one profile does not give its flux."""
    if model.problem.is_conservative and model.space.dimension > 1:
        raise InputError(
            "the monotone method takes the conservative form on an interval only. If the drift has "
            "no divergence, the advective form is the same equation: use that, with D ∂u/∂n as "
            "each flux. Or use --method bayes (method='bayes')."
        )


def require_operator(models: Sequence[DiscreteModel]) -> None:
    """Refuse experiments for which there is no K."""
    if len({model.problem.is_conservative for model in models}) > 1:
        raise InputError(
            "the monotone method needs all experiments in one form, advective or conservative. "
            "Use --method bayes (method='bayes')."
        )
    for model in models:
        require_form(model)
        if model.dispersivity is not None:
            raise InputError("a dispersivity needs the bayes method. Use --method bayes.")
        if model.problem.is_conservative and not model.has_total_flux.any():
            raise InputError(
                "in the conservative form the monotone method needs the total flux at one end, or "
                "any multiple of 1/u could be added to the drift. Give a flux there, or use "
                "--method bayes (method='bayes')."
            )
    require_determined(models[0].space, len(models))


def has_operator(problems: Sequence[Definition]) -> bool:
    """Tell whether the problems admit a K: by their number, their elements and their form."""
    try:
        require_determined(problems[0].space, len(problems))
        if any(problem.is_conservative for problem in problems):
            require_operator([DiscreteModel(problem) for problem in problems])
    except InputError:
        return False
    return True


def require_slope(derivatives: Derivatives, observed: Sequence[Observations]) -> None:
    """Refuse profiles for which K, which divides by ∇g or by g, is undefined."""
    space = derivatives.space
    if space.dimension > 1:
        if space.mean(derivatives.independence < DEPENDENT / 10) > 0.5:
            raise InputError(
                "the experiments' gradients are parallel over most of the domain, so they show "
                "only part of the drift. Use experiments that rise in different directions, or "
                "--method bayes with what you know of the flow (--incompressible, --walls)."
            )
        return
    slopes, prefix = derivatives.leverage[:, space.line.order], observed[0].origin.prefix
    # With several experiments K is undefined only where all their slopes turn together.
    steep = np.flatnonzero(np.linalg.norm(slopes, axis=0) > FLAT / 10)
    turns = np.flatnonzero(np.all(slopes[:, steep[1:]] * slopes[:, steep[:-1]] <= 0, axis=0))
    if len(turns):
        x = space.line.nodes[steep[turns[0]]]
        if derivatives.is_conservative:
            raise InputError(
                f"{prefix}the profile changes sign near x = {places.position(space, x)}, and in "
                "the conservative form the monotone method divides by it. Use --method bayes "
                "(method='bayes')."
            )
        first, last = np.sort(np.vstack([each.used.x for each in observed])[:, 0])[[0, -1]]
        if not first <= x <= last:
            raise InputError(
                f"{prefix}the samples cover only x = {places.position(space, first)} to "
                f"{places.position(space, last)}, and beyond them the monotone method finds no "
                "slope to divide by. Shorten the domain to that range, or use --method bayes."
            )
        advice = "Use --method bayes (method='bayes'), which needs no slope."
        if all(model.is_source_free for model in derivatives.models):
            advice += (
                " No drift gives a steady profile without a source a minimum or maximum inside, "
                "so this one is noise, or the model lacks something."
            )
        raise InputError(
            f"{prefix}the profile's slope changes sign near x = {places.position(space, x)}, and "
            f"the monotone method divides by it. {advice} If the samples do not turn there, check "
            "the boundary data."
        )
