"""The classical methods for the daily wave, applied to the record of a fit."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fem_drift import classical
from fem_drift.bayes.inference.posterior import Posterior
from fem_drift.bayes.observe.series import SeriesObservation
from fem_drift.data.observations import Observations
from fem_drift.data.series import Series
from fem_drift.discrete import parallel
from fem_drift.errors import InputError
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.problem.units import SECONDS
from fem_drift.results.periods import periods_of, require_one_series
from fem_drift.results.result import Table

METHODS = ("amplitude", "phase", "combined")


def require_comparable(
    models: Sequence[DiscreteModel], data: Sequence[Observations | Series]
) -> None:
    """Refuse, before the fit, experiments to which the classical methods do not apply."""
    series, model = require_one_series("--compare", models, data), models[0]
    periods_of("--compare", "day", series, model.problem.units)
    if len(series.sensors) < 2:
        raise InputError("--compare needs two sensors or more. Leave it out.")
    if model.space.power:
        raise InputError("the classical methods know only plane waves. Leave out --compare.")
    if parallel.anywhere(model.space.comm, model.problem.coefficients()[2].any()):
        raise InputError(
            "the classical methods know no reaction, and this problem has one. Leave out --compare."
        )


def compare(posterior: Posterior) -> Table:
    """Estimate the flux for each day and each pair of neighbouring sensors.

    The methods get the readings that the fit kept, and its coefficients with their fitted unknowns.
    They take the sensors to be flawless.
    """
    (observation,), trial = posterior.problem.observations, posterior.parameters.trial
    assert isinstance(observation, SeriesObservation)
    series, units = observation.whole, observation.model.problem.units
    assert units is not None and units.seconds is not None
    days, day = periods_of("--compare", "day", series, units), SECONDS["day"] / units.seconds
    if observation.set_aside is not None:
        series = series.without(observation.set_aside)
    fitted = trial(posterior.theta, 0)
    bed = partial(_bed_between, _coefficients(fitted.model(), fitted.stretch), day)
    noons = (days.edges[:-1] + days.edges[1:]) / 2
    pairs = classical.estimate(series.x, series.times / day, series.y, noons / day, bed)

    def column(name: str) -> np.ndarray:
        return np.ravel([getattr(each, name) for each in pairs.values()], order="F")

    first, second = np.tile(np.transpose(list(pairs)), len(noons))
    columns = {"day": days.names.repeat(len(pairs)), "x1": first, "x2": second}
    columns |= {name: column(name) / day for name in (*METHODS, "diffusivity")}
    columns |= {"t": noons.repeat(len(pairs)), "reason": column("reason")}
    return Table(columns, _facts(columns))


def _coefficients(model: DiscreteModel, stretch: float) -> np.ndarray:
    """Return the position, D, θ and β at the quadrature points of all ranks, as rows in order."""
    space = model.space
    diffusivity = model.diffusivity * stretch**2
    dispersivity = 0 * diffusivity if model.dispersivity is None else model.dispersivity * stretch
    own = np.column_stack([space.quadrature.x[0], diffusivity, model.capacity, dispersivity])
    return np.unique(parallel.joined(space.comm, own), axis=0).T


def _bed_between(coefficients: np.ndarray, day: float, start: float, stop: float) -> classical.Bed:
    """Average the coefficients between two sensors, as for layers in series."""
    x, between = coefficients[0], np.linspace(start, stop, 201)
    diffusivity, capacity, beta = (np.interp(between, x, each) for each in coefficients[1:])
    return classical.Bed(day / np.mean(1 / diffusivity), capacity.mean(), beta.mean())


def _facts(columns: dict[str, np.ndarray]) -> dict[str, Any]:
    """Give each method's median, and count its empty cells by their reason."""
    facts: dict[str, Any] = {}
    for name in METHODS:
        is_empty = np.isnan(columns[name])
        facts[name] = {
            "median": None if is_empty.all() else float(np.nanmedian(columns[name])),
            "answers": int(np.sum(~is_empty)),
            "empty": dict(Counter(columns["reason"][is_empty].tolist()).most_common()),
        }
    return facts
