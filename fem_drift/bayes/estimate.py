"""What the Bayesian method returns."""

from dataclasses import dataclass

import numpy as np

from fem_drift.bayes.faults.ends import contradicted_end
from fem_drift.bayes.faults.series import Diagnosis
from fem_drift.bayes.inference.film import LeftOut
from fem_drift.bayes.inference.gauss_newton import Iterate
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.inference.summary import Band, Mixture
from fem_drift.bayes.noise.model import Noise
from fem_drift.bayes.observe.film import FilmObservation
from fem_drift.bayes.observe.observation import Observation
from fem_drift.bayes.observe.series import SeriesObservation
from fem_drift.data.correlation import Candidate
from fem_drift.method import Estimate, ExperimentFit


@dataclass(frozen=True, kw_only=True)
class BayesEstimate(Estimate):
    """The most probable drift, with its posterior and its band.

    Attributes:
        hit_limit: Whether the search stopped because the data ask for an implausible drift.
        spurious: The share of the signal that may be noise in logged boundary values.
        diagnoses: For each series, the faults that would explain its misfit.
        left_out: For each film, how well its other frames predict the last.
        unresolved: For films, the mesh's error over their spread, if that is too large to correct.
    """

    band: Band
    mixture: Mixture
    hit_limit: bool
    spurious: float
    diagnoses: dict[int, Diagnosis]
    left_out: dict[int, LeftOut]
    unresolved: float

    @property
    def observations(self) -> list[Observation]:
        """Each experiment's readings, as they were fitted in the end."""
        return list(self.mixture[0][0].problem.observations)


def experiment_fits(problem: InverseProblem, iterate: Iterate) -> list[ExperimentFit]:
    """Describe how each experiment is fitted."""
    laplace, fits, states = iterate.laplace, [], problem.states(iterate.theta)
    share = laplace.total_freedom(iterate.weight) / laplace.noise.count
    for k, (observation, noise, state) in enumerate(
        zip(problem.observations, problem.noises, states)
    ):
        white, predicted, mismatch = observation.first_noise, None, None
        fit = Candidate(observation.residual(*state), share * white.errors.count)
        sigma = Noise.of_residual(white.errors, fit, white.least, observation.comm).sigma
        if isinstance(observation, SeriesObservation):
            predicted = observation.predict_all(*state)
            scatter = np.sqrt(
                np.mean((observation.whole.y - predicted)[observation.is_fitted] ** 2)
            )
            sigma = stated if isinstance(stated := observation.whole.sigma, float) else scatter
        elif isinstance(observation, FilmObservation):
            predicted = observation.whole_frames(state.history)
        elif iterate.converged:
            mismatch = contradicted_end(problem, iterate, k)
        fits.append(
            ExperimentFit(
                profile=state.history.profile,
                noise=white.sigma if white.is_known else float(sigma),
                errors=noise.errors,
                mismatch=mismatch,
                outliers=observation.listed_outliers(*state),
                predicted=predicted,
            )
        )
    return fits
