"""The misfit of experiments in 2-D and 3-D, whose residuals are spread over the ranks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_drift._typing import Floats
from fem_drift.bayes.constants import NUDGE
from fem_drift.bayes.dense import DensePoint
from fem_drift.bayes.fields.shape import VectorField
from fem_drift.bayes.misfit import ExperimentsMisfit
from fem_drift.data.observations import Observations
from fem_drift.discrete import parallel
from fem_drift.discrete.blocks import triangular_factor
from fem_drift.discrete.solver_options import Options
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.field_sensitivity import FieldTangents
from fem_drift.forward.solver import Forward, Solution

#: A final profile's sensitivities need its history at no more times than this.
_MOST_SNAPSHOTS = 65


@dataclass(eq=False)
class FieldMisfit(ExperimentsMisfit):
    """Its solutions hold snapshots at even times. Its points hold none, to save memory."""

    shape: VectorField
    options: Options | None

    def __post_init__(self) -> None:
        super().__post_init__()
        models, self._latest = self.forward.models, (np.empty(0), list[Solution]())
        if self.size > self.shape.size:  # a projection's error would swamp the finite differences
            self.forward.accuracy = 0.0
        # Experiments that end together share their snapshots' times, and perhaps a matrix.
        ends = sorted({model.end for model in models})
        self._groups = [[k for k, each in enumerate(models) if each.end == end] for end in ends]
        self._forwards = self._grouped(models)
        self._tangents: list[FieldTangents] = []

    def _grouped(self, models: Sequence[DiscreteModel]) -> list[Forward]:
        return [self.forward.with_models([models[k] for k in group]) for group in self._groups]

    def _models(self) -> list[DiscreteModel]:
        """For the values that the unknowns have now."""
        return [DiscreteModel(each.problem, self.forward.space) for each in self.forward.models]

    def _rough_profile(self, data: Observations) -> Floats:
        from scipy.spatial import KDTree  # slow to import, and only 2-D and 3-D need it

        return data.kept.y[KDTree(data.kept.x).query(self.forward.space.layout.points)[1]]

    def _drift(self, parameters: Floats) -> Floats:
        return self.constants.drift_factor(parameters) * self.shape.field(parameters)

    def solve(self, parameters: Floats) -> list[Solution]:
        """The states of all experiments. The line search has often found them just before."""
        if np.array_equal(parameters, self._latest[0]):
            return self._latest[1]
        drift, fitted = self._drift(parameters), self._fitted_values(parameters)
        solutions: dict[int, Solution] = {}
        with self.constants.at(parameters):
            forwards = self._grouped(self._models()) if len(self.constants) else self._forwards
            for group, forward in zip(self._groups, forwards):
                count, model = forward.stepping.steps + 1, forward.models[0]
                if all(self.data[k].times is None for k in group):
                    count = min(count, _MOST_SNAPSHOTS)
                times = None if model.steady else np.linspace(0, model.end, count)
                own = forward.solve(drift, [fitted[k] for k in group], times=times)
                solutions.update(zip(group, own))
        self._latest = parameters.copy(), [solutions[k] for k in sorted(solutions)]
        return self._latest[1]

    def linearise(self, parameters: Floats) -> DensePoint:
        """The residual and its Jacobian, rotated so that they have a row for each parameter."""
        solutions, count = self.solve(parameters), self.shape.size
        drift, factor = self._drift(parameters), self.constants.drift_factor(parameters)
        with self.constants.at(parameters):
            if len(self.constants) or not self._tangents:
                models = self._models() if len(self.constants) else self.forward.models
                self._tangents = [*map(self._tangents_of, models, self.data)]
            parts = zip(self._tangents, self.data, solutions)
            blocks = [factor * self._by_drift(drift, *part) for part in parts]
        residual = self.residual(solutions)
        system = np.empty((len(residual), self.size + 1))
        system[:, :count], system[:, -1] = self.noise.whiten(blocks), residual
        del blocks
        for k in range(count, self.size):
            nudged = self.solve(parameters + NUDGE * np.eye(1, self.size, k)[0])
            system[:, k] = (residual - self.residual(nudged)) / NUDGE
        R = triangular_factor(self.forward.space.layout.comm, system)
        return DensePoint(parameters, R[:, -1], R[:, :-1], self.noise.floor, [])

    def _tangents_of(self, model: DiscreteModel, data: Observations) -> FieldTangents:
        smooth = np.empty(0) if model.steady else self.shape.smooth
        rows, scheme = data.compressed.rows, self.forward.stepping.scheme
        return FieldTangents(model, self.shape.modes, smooth, rows, scheme, self.options)

    def _by_drift(
        self, drift: Floats, tangents: FieldTangents, data: Observations, solution: Solution
    ) -> Floats:
        states, sensors = solution.snapshots, data.compressed.rows.shape[0]
        sampling = data.compressed.sampling(len(states))
        is_read = np.diff(sampling.indptr).reshape(len(states), sensors).any(axis=1)
        wanted = np.flatnonzero(parallel.total(self.forward.space.comm, is_read.astype(int)))
        jacobian = np.zeros((sampling.shape[0], self.shape.size))
        for number, changes in zip(wanted, tangents.at(drift, states, wanted), strict=True):
            weights = sampling[:, number * sensors : (number + 1) * sensors].tocsr()
            rows = np.flatnonzero(np.diff(weights.indptr))
            jacobian[rows] += weights[rows] @ changes.T
        return jacobian
