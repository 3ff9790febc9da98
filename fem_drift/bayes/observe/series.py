"""Readings of sensors at any times, in any dimension."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from fem_drift._typing import Floats, Mask
from fem_drift.bayes.noise import outliers
from fem_drift.bayes.noise.model import Noise
from fem_drift.bayes.noise.serial import Spectra
from fem_drift.bayes.observe.observation import Observation, as_entries
from fem_drift.bayes.observe.sensors import boundary_sensors
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.correlation import Candidate, WhiteErrors
from fem_drift.data.series import Series
from fem_drift.data.spline import FEWEST_READINGS
from fem_drift.errors import InputError, about
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.interface import History
from fem_drift.forward.readout import Probes, Readout

#: A constant drift fits a record with logged ends, as from the field, this many times worse than
#: one from the laboratory before it is worth a scan for another basin.
_FIELD_ALLOWANCE = 10.0
#: So many sensors are enough to judge the noise.
_MOST_ASSESSED = 50


class SeriesObservation(Observation):
    """A series. Every rank holds all of it.

    Args:
        model: The experiment, which says where sensors give boundary values.
        whole: All the readings.
        set_aside: Which of them to leave out.

    Attributes:
        is_inner: Which readings give no boundary value.
        is_fitted: Which of those are not set aside either.

    Raises:
        InputError: If no reading is left to show the drift, or a sensor lies outside the mesh.
    """

    def __init__(self, model: DiscreteModel, whole: Series, set_aside: Mask | None = None) -> None:
        self.model, self.whole, self.set_aside, self.comm = model, whole, set_aside, MPI.COMM_SELF
        with about(whole.origin.prefix[:-2] or None):
            self.probes = Probes.at(model.space, whole.positions)
        self.is_inner = ~np.isin(whole.sensor_of, list(boundary_sensors(model, whole)))
        self.is_fitted = fitted = self.is_inner & (True if set_aside is None else ~set_aside)
        self._require_readings()
        self.sensor_of, self.times = whole.sensor_of[fitted], whole.times[fitted]
        self.measured, self.spread = whole.y[fitted], whole.spread
        self._readout = Readout(self.probes, self.sensor_of, self.times)

        self.weights, least = np.ones(len(self.times)), whole.least_sigma
        if whole.sigma is not None:  # a floor for σ, since no real record fits to within it
            sigmas = np.maximum(np.broadcast_to(whole.sigma, len(fitted))[fitted], least)
            least = float(np.mean(sigmas**-2) ** -0.5)
            self.weights = least / sigmas
        elif fitted.sum() < FEWEST_READINGS <= np.sum(~fitted):
            least = max(whole.sensors[0].noise, least)  # so few could be fitted exactly
        liveliest = sorted(whole.sensors, key=lambda each: -len(each.times))[:_MOST_ASSESSED]
        rough = np.median([each.noise for each in liveliest]) * (whole.sigma is None)
        self.first_noise = Noise(WhiteErrors(len(self.times), 0.0), max(rough, least), least)
        self.signal = float(np.sum((self.weights * (self.measured - self.measured.mean())) ** 2))
        self.signal *= 1 if self.is_inner.all() else _FIELD_ALLOWANCE

    def _require_readings(self) -> None:
        whole, prefix = self.whole, self.whole.origin.prefix
        if not self.is_fitted.any():
            raise InputError(
                f"{prefix}all sensors give boundary values, so none is left to show the drift. At "
                "least one must lie between them."
            )
        is_early = whole.times[self.is_fitted][-1] <= whole.start_ends < self.model.end
        if self.model.problem.initial_from == "data" and is_early:
            raise InputError(
                f"{prefix}the sensors between the ends have readings at the start alone, which "
                "give the initial profile and show no drift. Check their columns."
            )

    def _probes(self, trial: Trial) -> Probes:
        if not trial.shifts.any():
            return self.probes
        points = trial.on_mesh(self.whole.positions + trial.shifts[:, None])
        return Probes.at(self.model.space, points)

    def readout(self, trial: Trial) -> Readout:
        if trial.delays.any():
            times = self.times - trial.delays[self.sensor_of]
            return Readout(self._probes(trial), self.sensor_of, times)
        return self._readout.through(self._probes(trial))

    def response(self, trial: Trial) -> tuple[Floats, Floats]:
        return trial.gains[self.sensor_of], trial.offsets[self.sensor_of]

    def predict_all(self, history: History, trial: Trial) -> Floats:
        """Predict every reading. On a logged boundary that is its value with the correction."""
        sensor_of = self.whole.sensor_of
        readout = Readout(
            self._probes(trial), sensor_of, self.whole.times - trial.delays[sensor_of]
        )
        return trial.gains[sensor_of] * history.read(readout) + trial.offsets[sensor_of]

    @cached_property
    def _spectra(self) -> Spectra:
        return Spectra(self.times, self.sensor_of, self.whole.pause)

    def deviance(self, fit: Candidate) -> float:
        return self._spectra.deviance(fit)

    def noise(self, fits: Sequence[Candidate], best: int, sensitivity: Floats) -> Noise:
        """Look for errors that last, and give them the σ of white ones that do as much harm."""
        white = Noise.of_residual(self.first_noise.errors, fits[best], self.first_noise.least)
        return self._spectra.effective(white, fits[best].residual, sensitivity)

    def outliers(self, history: History, trial: Trial, is_rough: bool) -> Mask | None:
        if is_rough:  # each sensor's own spikes were set aside before the first fit
            return None
        far = outliers.far_from(self.whole, self.predict_all(history, trial), self.is_inner)
        return far if self.set_aside is None else np.where(self.is_inner, far, self.set_aside)

    def without(self, marked: Mask) -> Self:
        return type(self)(self.model, self.whole, marked)

    def listed_outliers(self, history: History, trial: Trial) -> tuple[dict[str, Any], ...]:
        whole, marked = self.whole, self.set_aside
        if marked is None:
            return ()
        columns = {"t": whole.times, **dict(zip("xyz", whole.points.T)), "value": whole.y}
        columns["residual"] = whole.y - self.predict_all(history, trial)
        if whole.calendar is not None:
            columns["date"] = whole.calendar.dates(whole.times).astype(str)
        return as_entries({name: column[marked] for name, column in columns.items()})
