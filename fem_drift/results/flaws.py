"""The sensors' errors and the unknown fields, as a ``Result`` holds them."""

from typing import Any

import numpy as np
from dolfinx import fem

from fem_drift.bayes.estimate import BayesEstimate
from fem_drift.bayes.inference.posterior import Posterior
from fem_drift.bayes.inference.summary import Interval, block_intervals
from fem_drift.bayes.parameters.fields import FieldVariation
from fem_drift.bayes.parameters.sensors import SensorErrors
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.problem.unknowns import departed

#: The usual errors of a streambed probe, in kelvins and in metres.
_OFFSET, _SHIFT = 0.1, 0.01
#: For other problems, these shares of the readings' range and of the interval.
_OFFSET_SHARE, _SHIFT_SHARE = 0.01, 0.01


def effects(estimate: BayesEstimate, model: DiscreteModel) -> dict[str, dict[str, float]]:
    """For the errors that were not fitted, give a usual ``size`` and its ``effect``.

    That is on the mean drift, or on the factor if the drift is one times something known.
    """
    unit = model.speed / (estimate.mixture[0][0].parameters.shape.strength or 1)
    problem, found = model.problem, dict[str, dict[str, float]]()
    metres = problem.is_heat and problem.units and problem.units.metres
    for k, diagnosis in estimate.diagnoses.items():
        offset = _OFFSET if metres else _OFFSET_SHARE * estimate.observations[k].spread
        shift = _SHIFT / metres if metres else _SHIFT_SHARE * model.space.length
        kinds = ("offset", offset, diagnosis.per_offset), ("shift", shift, diagnosis.per_shift)
        for kind, size, slope in kinds:
            if slope and (effect := size * slope * unit) > found.get(kind, {}).get("effect", 0):
                found[kind] = {"size": size, "effect": effect}
    return found


def sensor_errors(posterior: Posterior) -> tuple[dict[str, Any], ...]:
    """List each sensor's position and fitted errors, in order of experiment and of position."""
    context, entries = posterior.parameters.context, dict[tuple[int, int], dict[str, Any]]()
    for block, columns in posterior.parameters.columns.items():
        if isinstance(block, SensorErrors):
            deviations = np.sqrt(np.diag(posterior.covariance(posterior.unit_rows(columns))))
            intervals = block_intervals(posterior, block, deviations).tolist()
            for k, point in enumerate(context.series[block.experiment].positions.tolist()):
                place = {"experiment": block.experiment + 1} if len(context.models) > 1 else {}
                entry = entries.setdefault((block.experiment, k), place)
                entry["position"] = point if len(point) > 1 else point[0]
                entry[block.kind] = Interval(*intervals[k])._asdict()
    return tuple(entries.values())


def unknown_fields(posterior: Posterior) -> dict[str, dict[str, fem.Function]]:
    """Return each unknown field with its pointwise 95% band, by name."""
    parameters, fields = posterior.parameters, dict[str, dict[str, fem.Function]]()
    unknowns = {
        n: u for model in parameters.context.models for n, u in model.problem.unknowns.items()
    }
    levels = {n: k for block, own in parameters.columns.items() for n, k in zip(block.labels, own)}
    for block in parameters.others:
        if isinstance(block, FieldVariation):
            unknown, columns = (
                unknowns[block.unknown],
                np.r_[levels[block.unknown], parameters.columns[block]],
            )
            V, centre = parameters.shape.space.V, unknown.value
            if isinstance(unknown.constant, fem.Function):
                V, centre = unknown.constant.function_space, unknown.constant.x.array
            rows = np.insert(block.modes(V.tabulate_dof_coordinates()), 0, 1, axis=1)
            covariance = posterior.covariance(posterior.unit_rows(columns))
            half_width = posterior.quantile * np.sqrt(np.sum(rows @ covariance * rows, axis=1))
            fields[block.unknown] = {}
            for part, side in zip(Interval._fields, (0, -1, 1)):
                function = fields[block.unknown][part] = fem.Function(
                    V, name=f"{block.unknown}_{part}"
                )
                departure = rows @ posterior.theta[columns] + side * half_width
                function.x.array[:] = departed(unknown, centre, departure)
    return fields
