"""The mollifier's λ by generalised cross-validation (Craven and Wahba), with two safeguards.

The score allows for errors that neighbouring samples share, and of the λ that score about equally
well the largest is taken.
"""

import logging
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data import polynomials
from fem_drift.data.correlation import Candidate, WhiteErrors, find_errors
from fem_drift.data.observations import Observations
from fem_drift.discrete import parallel
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.ends import Mismatch
from fem_drift.monotone.penalised_fit import Fit, PenalisedFit

logger = logging.getLogger(__name__)

#: What ended the search for λ: the top of its range, the cells, or the number of samples.
Limit = Literal["largest", "mesh", "samples"]

#: Each degree of freedom counts this many times, against undersmoothing.
_FREEDOM_COST = 1.2
#: A smaller λ must beat a larger one by this many standard errors.
_GUARD = 1.0
#: The shortest smoothing length, in cells. Below it the fit follows the mesh's own error.
_SHORTEST = 0.3
#: A fit with this share of a degree of freedom for each position passes through them all.
_INTERPOLATING = 0.98
#: What chance may add to the score even of a fit with little freedom: about two σ of χ².
_MARGIN = 5.0
#: With fewer degrees of freedom left over, the estimate of σ can collapse.
_FEWEST_SPARE = 2.0
#: Freeing a boundary datum contradicts it if the score falls by this: three standard errors.
_CONTRADICTED = 7.0


class Choice(NamedTuple):
    """The best fit. The smoother is left at its λ.

    Attributes:
        squares: The fit's sum of squares under ``errors``.
    """

    smoother: PenalisedFit
    smoothing: float
    fit: Fit
    errors: WhiteErrors
    squares: float
    limit: Limit | None
    mismatch: Mismatch | None


class _Scan(NamedTuple):
    """One smoother's fits, from the largest λ down."""

    smoother: PenalisedFit
    exponents: list[float]
    fits: list[Fit]
    limit: Limit


def smoothing_for(model: DiscreteModel, length: float) -> float:
    """Return the λ that smooths over this length."""
    return length**4 / (model.typical_diffusivity**2 * model.space.volume)


def length_of(model: DiscreteModel, smoothing: float) -> float:
    """Return the length over which this λ smooths."""
    return float((smoothing / smoothing_for(model, 1.0)) ** 0.25)


def choose(
    smoothers: Sequence[PenalisedFit],
    model: DiscreteModel,
    data: Observations,
    smoothing: float | None,
) -> Choice:
    """Choose the best of some smoothers, at the best λ or at a given one."""
    judge, limit, mismatch = _Judge(data), None, None
    if smoothing is None:
        scans = [_scan(smoother, model, judge) for smoother in smoothers]
        if model.space.dimension == 1:
            fits = [Candidate(fit.residual, fit.freedom) for scan in scans for fit in scan.fits]
            judge.errors = find_errors(data, fits, data.roughness.rounding)
            mismatch = _contradicted_end(scans, judge)
        smoothings, limits, squares, freedom = zip(*(_minimum(scan, judge) for scan in scans))
        best = int(judge.score(np.array(squares), np.array(freedom)).argmin())
        smoothing, limit = float(smoothings[best]), limits[best]
    final = [smoother(smoothing) for smoother in smoothers]
    best = int(judge.score(*judge.measure(final)).argmin())
    fit = final[best]
    return Choice(
        smoothers[best], smoothing, fit, judge.errors, judge.squares(fit), limit, mismatch
    )


class _Judge:
    """Scores fits by their expected error of prediction. A degree of freedom costs about two."""

    def __init__(self, data: Observations) -> None:
        self.data = data
        self.errors = WhiteErrors(data.compressed.count, data.compressed.floor)

    def squares(self, fit: Fit) -> float:
        white = self.errors.whiten(fit.residual)
        return float(parallel.total(self.data.space.layout.comm, white @ white)) + self.errors.floor

    def measure(self, fits: Sequence[Fit]) -> tuple[Floats, Floats]:
        """Return the sum of squared residuals and the degrees of freedom of each fit."""
        freedom = np.maximum([fit.freedom for fit in fits], 1e-12)
        return np.array([self.squares(fit) for fit in fits]), freedom

    def score(self, squares: Floats, freedom: Floats) -> Floats:
        spare = np.maximum(self.errors.count - _FREEDOM_COST * freedom, 1e-9)
        validation = self.errors.count * np.log(np.maximum(squares, 1e-300) / spare**2)
        best = validation.argmin()
        known = max(self.data.sigma or 0.0, self.data.roughness.rounding)
        if not self.errors.length and known**2 > squares[best] / (
            self.errors.count - freedom[best]
        ):
            # The data flatter themselves, so hold them to their known σ (Mallows).
            return squares / known**2 + 2 * _FREEDOM_COST * freedom
        return validation


def _scan(smoother: PenalisedFit, model: DiscreteModel, judge: _Judge) -> _Scan:
    space, data = model.space, judge.data
    is_line = space.dimension == 1
    top = np.log(smoothing_for(model, space.length * (0.7 if is_line else 0.3)))
    bottom = min(np.log(smoothing_for(model, _SHORTEST * space.cell_size)), top - 1)
    step = np.log(10) * (0.5 if is_line else 1)
    scan = _Scan(smoother, [], [], "mesh")
    for exponent in np.linspace(top, bottom, int(np.ceil((top - bottom) / step)) + 1):
        logger.info("Choosing the smoothing: λ = %.2g", np.exp(exponent))
        fit = smoother(np.exp(exponent))
        spare = data.compressed.count - fit.freedom
        is_spent = _FREEDOM_COST * fit.freedom >= data.compressed.count
        is_spent |= spare < _FEWEST_SPARE and not data.sigma
        if scan.fits and (is_spent or fit.freedom > _INTERPOLATING * data.positions):
            return scan._replace(limit="samples")
        scan.exponents.append(exponent)
        scan.fits.append(fit)
        score = judge.score(*judge.measure(scan.fits))
        # Past the minimum by far more than chance allows, the score cannot come back.
        is_hopeless = score[-1] - score.min() > 2 * np.sqrt(2 * fit.freedom) + _MARGIN
        if is_hopeless and len(score) > score.argmin() + 2:
            break
    return scan


def _minimum(scan: _Scan, judge: _Judge) -> tuple[float, Limit | None, float, float]:
    """Return a scan's guarded best λ, any limit that it met, and its squares and freedom."""
    exponents = np.array(scan.exponents[::-1])
    squares, freedom = judge.measure(scan.fits[::-1])
    fine = np.linspace(exponents[0], exponents[-1], 10 * len(exponents) - 9)
    # Only the part of the residual above that of the closest fit changes smoothly with λ.
    floor = min(judge.errors.floor, (1 - 1e-9) * squares.min())
    excess, freedom = (
        np.exp(polynomials.on_grid([exponents], np.log(y + 1e-300), fine[:, None], 3))
        for y in (squares - floor, freedom)
    )
    score = judge.score(excess + floor, freedom)
    best = int(score.argmin())
    error = np.sqrt(2 * np.maximum(freedom[best] - freedom, 0))
    chosen = np.flatnonzero(score - score[best] <= _GUARD * error)[-1]
    limits: dict[int, Limit] = {0: scan.limit, len(fine) - 1: "largest"}
    return np.exp(fine[chosen]), limits.get(chosen), excess[chosen] + floor, freedom[chosen]


def _contradicted_end(scans: Sequence[_Scan], judge: _Judge) -> Mismatch | None:
    """Return the end, if any, whose datum the samples would rather choose for themselves."""
    fits = [fit for scan in scans for fit in scan.fits]
    squares, freedom = judge.measure(fits)
    residuals = np.array([judge.errors.whiten(fit.residual) for fit in fits])
    found, most = None, _CONTRADICTED
    for k, end in enumerate(scans[0].smoother.ends):
        responses = np.array([judge.errors.whiten(fit.end_responses[k]) for fit in fits])
        overlaps = (residuals * responses).sum(axis=1)
        changes = overlaps / ((responses**2).sum(axis=1) + 1e-300)
        both = np.r_[squares, squares - changes * overlaps], np.r_[freedom, freedom + 1]
        stated, freed = judge.score(*both).reshape(2, -1)
        if stated.min() - freed.min() > most:
            found = Mismatch(end, end.stated + changes[freed.argmin()])
            most = stated.min() - freed.min()
    return found
