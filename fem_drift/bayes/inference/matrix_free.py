"""Linearisations and Laplace's approximation for a film, where no Hessian can be formed.

Steps come from conjugate gradients with exact products. The sparse stand-in of ``optical_flow``
preconditions them and gives the evidence. Scaled to match a few exact draws, it gives the band.
"""

import copy
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats
from fem_drift.bayes.inference.krylov import RecycledKrylov
from fem_drift.bayes.inference.laplace import Functionals, Laplace, Linearisation
from fem_drift.bayes.inference.optical_flow import BandedCholesky, upper_band
from fem_drift.bayes.noise.model import NoiseLevel
from fem_drift.bayes.parameters.film import Covariance, Exposure, FilmBlock
from fem_drift.bayes.parameters.priors import Prior
from fem_drift.bayes.parameters.vector import Parameters
from fem_drift.forward.matrix_free import JacobianProducts

logger = logging.getLogger(__name__)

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
#: The draws by exact solves, and those of the stand-in that match it to them and give the band.
#: The last leave the band's width a scatter of 4%.
_EXACT_DRAWS, _MATCHING_DRAWS, _BAND_DRAWS = 2, 16, 300
#: The rounds of that matching. The variance goes about as the stand-in's weight to this power.
_MATCHING_ROUNDS, _VARIANCE_POWER = 3, -0.6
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


@dataclass(frozen=True, eq=False)
class MatrixFreeLinearisation(Linearisation):
    """A linearisation that knows its Jacobian only by products.

    Attributes:
        products: With the Jacobian of the readings, in the units of u.
        information: Returns the stand-in for the drift's block of JᵀJ, in those units too.
        exposure: For the other blocks' stand-ins. Its noise is that which whitens the residuals.
    """

    parameters: Parameters
    products: JacobianProducts
    information: Callable[[], sparse.coo_array]
    exposure: Exposure

    @cached_property
    def gradient(self) -> Floats:
        """Jᵀr, whitened."""
        return self.products.transposed(self.residuals[0]) / self.exposure.noise**2

    @cached_property
    def krylov(self) -> RecycledKrylov:
        """The solver for JᵀJ plus any prior."""
        products, variance = self.products, self.exposure.noise**2
        return RecycledKrylov(
            lambda step: products.transposed(products.times(step)) / variance, len(self.theta)
        )

    @cached_property
    def optima(self) -> list[_Optimum]:
        """Those that have been solved for, under any prior."""
        return []

    def predicted(self, theta: Floats) -> float:
        for known in self.optima:
            if np.allclose(theta, known.theta, rtol=0, atol=1e-12):
                return known.squares
        left = self.residuals[0] - self.products.times(theta - self.theta)
        return float(left @ left) / self.exposure.noise**2

    def under(self, prior: Prior, noise: NoiseLevel, near: float | None = None) -> Laplace:
        return MatrixFreeLaplace(self, prior, noise, near)


class _Precision:
    """A prior's precision in the forms that every linearisation needs."""

    def __init__(self, prior: Prior) -> None:
        self.fixed, self.scaled = (
            sparse.csr_array(rows.T @ rows) for rows in (prior.fixed, prior.scaled)
        )
        size = (prior.of_drift or prior).scaled.shape[1]
        self.band = upper_band(self.scaled[:size, :size])
        factor = BandedCholesky((1.0, self.band))
        self.log_determinant = factor.log_determinant
        self.draws = factor.draw(_MATCHING_DRAWS, np.random.default_rng(0))


_PRECISIONS = WeakKeyDictionary[Prior, _Precision]()


class MatrixFreeLaplace(Laplace):
    """Laplace's approximation by conjugate gradients and a sparse stand-in for the Hessian."""

    linearisation: MatrixFreeLinearisation
    shortest_stride, is_dear = 0.5, True

    def __init__(
        self, point: MatrixFreeLinearisation, prior: Prior, noise: NoiseLevel, near: float | None
    ) -> None:
        self._parameters, self._drift = point.parameters, slice(point.parameters.shape.size)
        if prior not in _PRECISIONS:
            _PRECISIONS[prior] = _Precision(prior)
        self._precision = _PRECISIONS[prior]
        exposure = point.exposure._replace(noise=noise.sigma * point.exposure.noise)
        self._covariances: dict[FilmBlock, Covariance] = {
            block: block.covariance(exposure)
            for block in self._parameters.others
            if isinstance(block, FilmBlock)
        }
        taken = sum(each.freedom for each in self._covariances.values())
        penalty = np.sum((prior.fixed @ point.theta) ** 2)
        self._taken = float(min(taken, _FREEDOM_PER_PENALTY * penalty, _MOST_TAKEN * noise.count))
        super().__init__(point, prior, noise, noise.count)
        self._near, self._optima = near or self.stiffest, dict[float, Floats]()
        self._rungs: dict[float, tuple[float, float]] = {}

    @cached_property
    def _information(self) -> sparse.coo_array:
        return self.linearisation.information() / self.linearisation.exposure.noise**2

    @cached_property
    def _information_band(self) -> Floats:
        return upper_band(self._information)

    @cached_property
    def _factor(self) -> Callable[[float], BandedCholesky]:
        """Factorises the drift's stand-in plus its prior, for a weight."""
        information, prior = self._information_band, self._precision.band
        return lru_cache(2)(lambda weight: BandedCholesky((1.0, information), (weight, prior)))

    def release(self) -> None:
        for name in "_information", "_information_band", "_factor":
            vars(self).pop(name, None)
        self.linearisation.krylov.forget()

    @cached_property
    def stiffest(self) -> float:
        draws = self._precision.draws
        trace = np.sum(draws * (self._information @ draws)) / draws.shape[1]
        return max(float(trace), 1.0) / _STIFFEST_FREEDOM

    def _prior_matrix(self, weight: float) -> sparse.csr_array:
        return self.noise.sigma**2 * self._precision.fixed + weight * self._precision.scaled

    @cached_property
    def _diagonal(self) -> Floats:
        """Half the Hessian's diagonal, for the few parameters whose derivatives are formed."""
        point = self.linearisation
        diagonal = self.noise.sigma**2 * self._precision.fixed.diagonal()
        for column, effect in point.products.formed.items():
            diagonal[column] += effect @ effect / point.exposure.noise**2
        return diagonal + (diagonal == 0)

    def _precondition(self, weight: float, load: Floats) -> Floats:
        result = load / self._diagonal
        result[self._drift] = self._factor(weight).solve(load[self._drift])
        for block, covariance in self._covariances.items():
            own = self._parameters.columns[block]
            result[own] = covariance.times(load[own]) / self.noise.sigma**2
        return result

    def _solve(
        self, krylov: RecycledKrylov, weight: float, load: Floats, *tolerances: float
    ) -> tuple[Floats, Floats]:
        return krylov.solve(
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
            step, product = self._solve(point.krylov, weight, load, _STEP_SHARE, enough)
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
            draws = self._factor(weight).draw(_MATCHING_DRAWS, np.random.default_rng(0))
            self._freedoms[weight] = np.sum(draws * (self._information @ draws)) / _MATCHING_DRAWS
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

    def solve(self, weight: float, columns: Floats) -> Floats:
        """Solve exactly for the other blocks' columns, and by the stand-in for the drift's."""
        loads = columns.reshape(len(columns), -1).T
        is_exact = loads[:, self._drift.stop :].any(axis=1)
        solutions = np.zeros_like(loads)
        for load, solution in zip(loads, solutions):
            if load[self._drift.stop :].any():
                krylov = self.linearisation.krylov
                solution[:] = self._solve(krylov, weight, load, _VARIANCE_SHARE)[0]
            else:
                solution[self._drift] = self._matched.solve(load[self._drift])
        # The exact solutions also hold the covariances of their parameters with the drift.
        exact = loads[is_exact]
        solutions[~is_exact] += loads[~is_exact] @ solutions[is_exact].T @ np.linalg.pinv(exact.T)
        return solutions.T.reshape(columns.shape)

    def _exact_draw(self, seed: int) -> Floats:
        """Draw the drift's error for σ = 1, by fitting noise under a perturbed prior."""
        point, weight, random = self.linearisation, self.best_weight, np.random.default_rng(seed)
        noise = random.standard_normal(len(point.residuals[0])) / point.exposure.noise
        load = point.products.transposed(noise)
        for scale, rows in (self.noise.sigma, self.prior.fixed), (weight**0.5, self.prior.scaled):
            load += scale * (random.standard_normal(rows.shape[0]) @ rows)
        # On a copy, so that no draw depends on the others that its rank makes.
        return self._solve(copy.copy(point.krylov), weight, load, _VARIANCE_SHARE)[0][self._drift]

    @cached_property
    def _matched(self) -> BandedCholesky:
        """The stand-in, with the weight on the data that gives it the variance of exact draws."""
        shape, team = self._parameters.shape, self._parameters.context.films[0].team
        logger.info("Drawing from the posterior, for the band")
        own = {seed: self._exact_draw(seed) for seed in range(team.rank, _EXACT_DRAWS, team.size)}
        draws = {seed: draw for part in team.allgather(own) for seed, draw in part.items()}
        rows = shape.rows(shape.points(np.zeros(shape.size)), np.zeros(shape.size))
        exact = np.mean([(rows @ draws[seed]) ** 2 for seed in sorted(draws)], axis=0)
        trust, prior = 1.0, (self.best_weight, self._precision.band)
        for _ in range(_MATCHING_ROUNDS):
            factor = BandedCholesky((trust, self._information_band), prior)
            variances = np.mean(
                (rows @ factor.draw(_MATCHING_DRAWS, np.random.default_rng(0))) ** 2, 1
            )
            # A few points without contrast must not outweigh the rest.
            weights = 1 / (variances + np.median(variances))
            ratio = (weights @ exact) / (weights @ variances) * (1 + 1 / _MATCHING_DRAWS) ** -1
            trust *= float(np.clip(ratio, 0.1, 10)) ** (1 / _VARIANCE_POWER)
        logger.info("The stand-in for the Hessian is scaled by %.2g", trust)
        return BandedCholesky((trust, self._information_band), prior)

    @cached_property
    def _errors(self) -> Floats:
        """Draws of the drift's error for σ = 1, as columns."""
        return np.ascontiguousarray(self._matched.draw(_BAND_DRAWS, np.random.default_rng(1)))

    def mean_square(self, centre: Floats, functionals: Functionals) -> Floats:
        """Return the variances, and the bias that another prior's optimum adds."""
        weight = self.best_weight
        if sparse.issparse(functionals):  # the drift at many points
            variances = np.mean((functionals[:, self._drift] @ self._errors) ** 2, axis=1)
        else:
            variances = np.einsum("fp,pf->f", functionals, self.solve(weight, functionals.T))
        return self.sigma(weight) ** 2 * variances + (functionals @ (self._centre - centre)) ** 2

    @cached_property
    def _centre(self) -> Floats:
        return self.outlook(self.best_weight)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Draw the drift and the named unknowns. The first state and the edges stay as fitted."""
        named, weight = self._parameters.nonlinear, self.best_weight
        errors = np.zeros((count, self._parameters.size))
        errors[:, self._drift] = self._matched.draw(count, random).T
        if len(named):
            units = np.equal.outer(np.arange(self._parameters.size), named).astype(float)
            covariance = self.solve(weight, units)[named]
            errors[:, named] = random.multivariate_normal(
                np.zeros(len(named)), (covariance + covariance.T) / 2, count
            )
        return self._centre + self.sigma(weight) * errors
