"""Linearisations and Laplace's approximation for a film, where no Hessian can be formed.

Steps come from conjugate gradients, with tangent and adjoint solves. The sparse stand-in of
``optical_flow`` preconditions them and gives the evidence. ``film_covariance`` gives the band.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes.inference.film_covariance import FilmCovariance
from fem_drift.bayes.inference.krylov import RecycledKrylov
from fem_drift.bayes.inference.laplace import Functionals, Laplace, Linearisation
from fem_drift.bayes.noise.model import NoiseLevel
from fem_drift.bayes.parameters.film import Covariance, Exposure, FilmBlock
from fem_drift.bayes.parameters.priors import Prior
from fem_drift.bayes.parameters.vector import Parameters
from fem_drift.discrete.band_cholesky import BandCholesky
from fem_drift.errors import SolveError
from fem_drift.forward.matrix_free import JacobianProducts

#: The shares of its gain that a solve may leave: for a step, which the next one mends, and for a
#: draw or a variance.
_STEP_SHARE, _VARIANCE_SHARE = 0.02, 0.003
#: A step that promises less than this for each determined parameter, in σ², moves each by less
#: than a fifth of its standard deviation. The second is for the first state and the edges.
_NEGLIGIBLE, _NEGLIGIBLE_ELSEWHERE = 0.04, 0.004
#: The stiffest prior leaves the data this many parameters at most.
_STIFFEST_FREEDOM = 100.0
#: The evidence is found at three weights this far apart in log μ. The search for them takes so
#: many updates at most, none longer than this.
_RUNG, _MOST_UPDATES, _LONGEST_UPDATE = 1.0, 8, 3.0
#: The random vectors that estimate a trace.
_PROBES = 16
#: The first state and the edges are taken to use up no more than this share of the readings.
_MOST_TAKEN = 0.7
#: Under a prior of the right width, a block's penalty equals its freedom. Those of a film's first
#: state and edges are up to this much looser. Their own estimates count some pixels twice.
_FREEDOM_PER_PENALTY = 2.2


class _Optimum(NamedTuple):
    """The minimum of a linearised objective.

    Attributes:
        squares: The misfit there.
        pull: Half the misfit's downhill slope in the drift, which the prior balances.
    """

    theta: Floats
    squares: float
    pull: Floats


class Differentiated(NamedTuple):
    """One film at some parameters.

    Attributes:
        products: With the Jacobian of its readings, in the units of u.
        exposure: For the blocks' stand-ins. Its noise is that which whitens the residuals.
        information: Returns the stand-in for the drift's block of JᵀJ, in the units of u.
    """

    products: JacobianProducts
    exposure: Exposure
    information: Callable[[], sparse.csr_array]


@dataclass(frozen=True, eq=False)
class MatrixFreeLinearisation(Linearisation):
    """A linearisation that knows its Jacobian only by products."""

    parameters: Parameters
    films: list[Differentiated]

    def times(self, step: Floats) -> list[Floats]:
        """Return the change of each film's readings for a step in the parameters."""
        return [film.products.times(step) for film in self.films]

    def transposed(self, changes: Iterable[Floats]) -> Floats:
        """Apply Jᵀ to some changes of each film's readings, with both whitened."""
        parts = zip(self.films, changes)
        return np.sum([f.products.transposed(own) / f.exposure.noise**2 for f, own in parts], 0)

    @cached_property
    def gradient(self) -> Floats:
        """Jᵀr."""
        return self.transposed(self.residuals)

    @cached_property
    def krylov(self) -> RecycledKrylov:
        """The solver for JᵀJ plus any prior."""
        return RecycledKrylov(lambda step: self.transposed(self.times(step)), len(self.theta))

    @cached_property
    def information(self) -> sparse.csr_array:
        """The stand-in for the drift's block of JᵀJ."""
        return sum(film.information() / film.exposure.noise**2 for film in self.films)

    @cached_property
    def optima(self) -> list[_Optimum]:
        """Those that have been solved for, under any prior."""
        return []

    def predicted(self, theta: Floats) -> float:
        for known in self.optima:
            if np.allclose(theta, known.theta, rtol=0, atol=1e-12):
                return known.squares
        parts = zip(self.films, self.residuals, self.times(theta - self.theta))
        return sum(np.sum((own - change) ** 2) / f.exposure.noise**2 for f, own, change in parts)

    def under(self, prior: Prior, noise: NoiseLevel, near: float | None = None) -> Laplace:
        return MatrixFreeLaplace(self, prior, noise, near)


def _factorised(comm: MPI.Comm, matrix: sparse.csr_array) -> BandCholesky:
    try:
        return BandCholesky(comm, matrix)
    except np.linalg.LinAlgError:
        raise SolveError("the flow's prior cannot be factorised. Check the film.") from None


class _Precision:
    """A prior's precision in the forms that every linearisation needs."""

    def __init__(self, comm: MPI.Comm, prior: Prior) -> None:
        self.fixed, self.scaled = (
            sparse.csr_array(rows.T @ rows) for rows in (prior.fixed, prior.scaled)
        )
        size = (prior.of_drift or prior).scaled.shape[1]
        self.of_drift = self.scaled[:size, :size]
        factor = _factorised(comm, self.of_drift)
        self.log_determinant = factor.log_determinant
        self.draws = factor.draw(_PROBES, np.random.default_rng(0))


_PRECISIONS = WeakKeyDictionary[Prior, _Precision]()


class MatrixFreeLaplace(Laplace):
    """Laplace's approximation by conjugate gradients and a sparse stand-in for the Hessian."""

    linearisation: MatrixFreeLinearisation
    shortest_stride, is_dear = 0.5, True

    def __init__(
        self, point: MatrixFreeLinearisation, prior: Prior, noise: NoiseLevel, near: float | None
    ) -> None:
        self._parameters, self._drift = point.parameters, slice(point.parameters.shape.size)
        self._comm = point.parameters.shape.space.layout.comm
        if prior not in _PRECISIONS:
            _PRECISIONS[prior] = _Precision(self._comm, prior)
        self._precision = _PRECISIONS[prior]
        exposures = [f.exposure._replace(noise=noise.sigma * f.exposure.noise) for f in point.films]
        self._covariances: dict[FilmBlock, Covariance] = {
            block: block.covariance(exposures[block.experiment])
            for block in self._parameters.others
            if isinstance(block, FilmBlock)
        }
        taken = sum(each.freedom for each in self._covariances.values())
        penalty = np.sum((prior.fixed @ point.theta) ** 2)
        self._taken = float(min(taken, _FREEDOM_PER_PENALTY * penalty, _MOST_TAKEN * noise.count))
        super().__init__(point, prior, noise, noise.count)
        self._near, self._optima = near or self.stiffest, dict[float, Floats]()
        self._rungs: dict[float, tuple[float, float]] = {}

    @property
    def _information(self) -> sparse.csr_array:
        return self.linearisation.information

    @cached_property
    def _factor(self) -> Callable[[float], BandCholesky]:
        """Factorises the drift's stand-in plus its prior, for a weight."""
        comm, information, prior = self._comm, self._information, self._precision.of_drift
        return lru_cache(2)(lambda weight: _factorised(comm, information + weight * prior))

    def release(self) -> None:
        vars(self).pop("_factor", None)
        vars(self.linearisation).pop("information", None)
        self.linearisation.krylov.forget()

    @cached_property
    def stiffest(self) -> float:
        draws = self._precision.draws
        trace = np.sum(draws * (self._information @ draws)) / draws.shape[1]
        return max(float(trace), 1.0) / _STIFFEST_FREEDOM

    def _prior_matrix(self, weight: float) -> sparse.csr_array:
        return self.noise.sigma**2 * self._precision.fixed + weight * self._precision.scaled

    @cached_property
    def _formed(self) -> tuple[Indices, Floats]:
        """The few parameters whose derivatives are formed, and their covariance by themselves."""
        others = [block for block in self._parameters.others if block not in self._covariances]
        few = self._parameters.columns_of(others)
        hessian = self.noise.sigma**2 * self._precision.fixed[few][:, few].toarray()
        for film in self.linearisation.films:
            if formed := film.products.formed:
                own, effects = np.searchsorted(few, [*formed]), np.array([*formed.values()])
                hessian[np.ix_(own, own)] += effects @ effects.T / film.exposure.noise**2
        return few, np.linalg.inv(hessian)

    def _precondition(self, weight: float, load: Floats) -> Floats:
        (few, covariance_of_few), result = self._formed, np.empty(len(load))
        result[few] = covariance_of_few @ load[few]
        result[self._drift] = self._factor(weight).solve(load[self._drift])
        for block, covariance in self._covariances.items():
            own = self._parameters.columns[block]
            result[own] = covariance.times(load[own]) / self.noise.sigma**2
        return result

    def _solve(self, weight: float, load: Floats, *tolerances: float) -> tuple[Floats, Floats]:
        return self.linearisation.krylov.solve(
            self._prior_matrix(weight),
            load,
            lambda residual: self._precondition(weight, residual),
            *tolerances,
        )

    def optimum(self, weight: float) -> Floats:
        if weight not in self._optima:
            point = self.linearisation
            load = point.gradient - self._prior_matrix(weight) @ point.theta
            enough = self.negligible(weight) * self.noise.sigma**2 / 4
            step, product = self._solve(weight, load, _STEP_SHARE, enough)
            self._optima[weight] = theta = point.theta + step
            squares = point.squares + float(step @ (product - 2 * point.gradient))
            point.optima.append(_Optimum(theta, squares, weight * (self._precision.scaled @ theta)))
        return self._optima[weight]

    @cached_property
    def _anchor(self) -> _Optimum:
        """The latest optimum under any prior, about which the stand-in models the misfit."""
        if not self.linearisation.optima:
            self.optimum(self._near)
        return self.linearisation.optima[-1]

    def outlook(self, weight: float) -> Floats:
        theta = self._anchor.theta.copy()
        load = self._anchor.pull - weight * (self._precision.scaled @ theta)
        theta[self._drift] += self._factor(weight).solve(load[self._drift])
        return theta

    def negligible(self, weight: float) -> float:
        return _NEGLIGIBLE * self.freedom(weight) + _NEGLIGIBLE_ELSEWHERE * self._taken

    def total_freedom(self, weight: float) -> float:
        return self.freedom(weight) + self._taken

    def freedom(self, weight: float) -> float:
        """Estimate tr(N (N + μR)⁻¹) by Hutchinson's method, where N is the stand-in."""
        if weight not in self._freedoms:
            draws = self._factor(weight).draw(_PROBES, np.random.default_rng(0))
            self._freedoms[weight] = np.sum(draws * (self._information @ draws)) / _PROBES
        return float(self._freedoms[weight])

    @cached_property
    def _freedoms(self) -> dict[float, float]:
        return {}

    def _rung(self, weight: float) -> tuple[float, float]:
        """Return the least objective and Occam's factor at one weight.

        In place of the other blocks' penalty it holds the noise that they have absorbed. As in the
        EM algorithm that is reckoned with the last σ, since σ would otherwise swing back and forth.
        """
        if weight not in self._rungs:
            anchor, precision, theta = self._anchor, self._precision, self.outlook(weight)
            step = (theta - anchor.theta)[self._drift]
            squares = anchor.squares + step @ (
                self._information @ step - 2 * anchor.pull[self._drift]
            )
            least = max(squares, anchor.squares / 10) + weight * theta @ (precision.scaled @ theta)
            least += self.noise.sigma**2 * self._taken
            prior = precision.log_determinant + self._parameters.shape.size * np.log(weight)
            occam = (prior - self._factor(weight).log_determinant) / 2
            self._rungs[weight] = max(least, 1e-300), occam
        return self._rungs[weight]

    @cached_property
    def _ladder(self) -> Floats:
        """Three weights around that with the most evidence, which MacKay's iteration finds."""
        weight = self._near
        for _ in range(_MOST_UPDATES):
            theta = self.outlook(weight)
            roughness = theta @ (self._precision.scaled @ theta) + 1e-300
            wanted = self.sigma(weight) ** 2 * self.freedom(weight) / roughness
            if abs(change := np.log(wanted / weight + 1e-300)) < _RUNG / 4:
                break
            weight *= float(np.exp(np.clip(change, -_LONGEST_UPDATE, _LONGEST_UPDATE)))
            weight = min(weight, self.stiffest * _STIFFEST_FREEDOM**2)  # that leaves no flow at all
        return weight * np.exp([-_RUNG, 0, _RUNG])

    def _plausible_weights(self) -> Floats:
        return np.geomspace(self._ladder[0], self._ladder[-1], 41)

    def _terms(self, weights: Floats) -> tuple[Floats, Floats]:
        if len(weights) == 1:
            squares, occam = np.array(self._rung(float(weights[0])))[:, None]
            return squares, occam
        table = np.array([*map(self._rung, self._ladder.tolist())])
        table[:, 0] = np.log(table[:, 0])
        parabolas = np.polynomial.polynomial.polyfit(np.log(self._ladder / self._near), table, 2)
        logs, occam = np.polynomial.polynomial.polyval(np.log(weights / self._near), parabolas)
        return np.exp(logs), occam

    @cached_property
    def _covariance(self) -> FilmCovariance:
        parameters, weight, comm = self._parameters, self.best_weight, self._comm
        information, prior = self._information, weight * self._precision.of_drift
        return FilmCovariance(
            parameters.shape,
            parameters.size,
            self._formed[0],
            lambda load: self._solve(weight, load, _VARIANCE_SHARE)[0],
            self._perturbation,
            lambda trust: _factorised(comm, trust * information + prior),
        )

    def _perturbation(self, random: np.random.Generator) -> Floats:
        """Draw the load of a fit to noise under a perturbed prior. Its solution is a draw."""
        point, weight = self.linearisation, self.best_weight
        parts = zip(point.films, point.residuals)
        load = point.transposed(random.normal(0, f.exposure.noise, len(own)) for f, own in parts)
        for scale, rows in (self.noise.sigma, self.prior.fixed), (weight**0.5, self.prior.scaled):
            load += scale * (random.standard_normal(rows.shape[0]) @ rows)
        return load

    def solve(self, weight: float, columns: Floats) -> Floats:
        """Apply the covariance at the best weight, which leaves out the first state and edges."""
        return self._covariance.times(columns)

    def mean_square(self, centre: Floats, functionals: Functionals) -> Floats:
        """Return the variances, and the bias that another prior's optimum adds."""
        weight = self.best_weight
        if sparse.issparse(functionals):  # the drift at many points
            variances = np.mean(
                (functionals[:, self._drift] @ self._covariance.drift_errors) ** 2, axis=1
            )
        else:
            variances = np.einsum("fp,pf->f", functionals, self.solve(weight, functionals.T))
        return self.sigma(weight) ** 2 * variances + (functionals @ (self._centre - centre)) ** 2

    @cached_property
    def _centre(self) -> Floats:
        return self.outlook(self.best_weight)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        return self._centre + self.sigma(self.best_weight) * self._covariance.draw(count, random)
