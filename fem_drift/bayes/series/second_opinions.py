"""Test which faults of the sensors or of the problem would explain the misfit of a series.

Each fault is set free in the linearised problem, and the fall of the objective is its score
(Rao's score test). Faults are then picked one at a time, by forward selection. Least squares turns
much of a fault into drift, so the drifts with and without it are compared too (Hausman's test).
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_drift._typing import Floats
from fem_drift.bayes.constants import NUDGE
from fem_drift.bayes.gauss_newton import Iterate
from fem_drift.bayes.posterior import NORMAL_QUANTILE
from fem_drift.bayes.series import nuisances
from fem_drift.bayes.series.banded import BandedPosterior
from fem_drift.bayes.series.misfit import SeriesMisfit
from fem_drift.bayes.series.model_error import Errors
from fem_drift.bayes.shapes import VaryingInTime
from fem_drift.data.course import FEWEST_READINGS
from fem_drift.data.stretches import Stretch, worst_stretch
from fem_drift.errors import InputError, SolveError

#: The faults of more sensors than this average out, and the residuals show what is left.
_MOST_SENSORS = 14
#: Each further fault is tested on what the linearisation leaves of the others, and so is less sure.
_MOST_FAULTS = 2
#: Fewer readings in a row than this are outliers, and no episode.
_SHORTEST_EPISODE = 5
#: A change counts from this many standard deviations on. A score needs more, as the best of many.
_SIGNIFICANT, _SIGNIFICANT_SCORE = 3.0, 5.0
#: A change of the drift below this Péclet number, or a misfit below this share of the readings'
#: range, is the discrete model's own error.
_NEGLIGIBLE_DRIFT, _NEGLIGIBLE_MISFIT = 0.005, 0.002
#: The share of the mean drift, or of D, from which an error in it matters at a site.
_MATERIAL = 0.05
#: A fault that leaves the drift alone is named if it explains this share of the misfit.
_LEAST_SHARE = 0.2
#: Two faults are rivals if their scores differ by less than this share of what neither explains,
#: or by less than the second share of the score, which the linearisation may be off by.
_TIED, _INEXACT = 0.2, 0.02
#: The problem is linearised anew, so many times, while a fault moves the Péclet number by this.
_MOST_LINEARISATIONS, _NONLINEAR = 5, 1.0
#: A drift in time with more freedom than this share of its knots would mimic any daily wave.
_MOST_FREEDOM = 1 / 6

FaultKind = Literal["offset", "position", "clock", "diffusivity", "varying drift", "episode"]


class Fault(NamedTuple):
    """A fault that would explain part of the misfit.

    Attributes:
        positions: Of the sensors that have it.
        sizes: How much too high each reads, how much further in x it lies, or how late it logs.
            For the diffusivity, the log of a factor. For a varying drift, its least and its largest
            Péclet number.
        stretch: When an episode lasts, or when a varying drift shows most.
        share: Of the squared misfit beyond the noise, the part that freeing the fault removes.
        shift, half_width: How the mean drift changes without this fault and those before it, and
            the 95% half-width of that drift, as Péclet numbers.
        moves_drift: Whether the fault's own part of that change is material.
        rivals: Other faults that the readings cannot tell from this one.
    """

    kind: FaultKind
    positions: tuple[float, ...] = ()
    sizes: tuple[float, ...] = ()
    stretch: Stretch | None = None
    share: float = 0.0
    shift: float = 0.0
    half_width: float = 0.0
    moves_drift: bool = False
    rivals: tuple["Fault", ...] = ()

    @property
    def widens_band(self) -> bool:
        """Whether the band must also hold the drift without this fault of the sensors."""
        return self.moves_drift and bool(self.positions)


class SecondOpinions(NamedTuple):
    """The faults that the readings show, in the order in which they were freed."""

    faults: tuple[Fault, ...] = ()

    @property
    def doubt(self) -> float:
        """The half-width that holds the mean drift without the faults, as a Péclet number."""
        widths = [abs(each.shift) + each.half_width for each in self.faults if each.widens_band]
        return max(widths, default=0.0)


class _Columns(NamedTuple):
    """Faults of one parameter each. That of the diffusivity is first, and has no ``effects``.

    Attributes:
        faults: Each at the size that is its prior's standard deviation.
        effects: Of those sizes on the inner readings: (reading, fault).
    """

    faults: list[Fault]
    effects: Floats

    @property
    def sensors(self) -> tuple[float, ...]:
        """The positions of the sensors that are tested."""
        return tuple(sorted({x for fault in self.faults for x in fault.positions}))


@dataclass(eq=False)
class _Linearised:
    """A misfit linearised in its parameters and in the faults, so that any subset is cheap to free.

    Attributes:
        least_weight: The prior's weight is the one that the data favour, but no less than this.
    """

    misfit: SeriesMisfit
    parameters: Floats
    columns: _Columns
    least_weight: float

    def __post_init__(self) -> None:
        misfit, count = self.misfit, len(self.columns.faults)
        point = misfit.linearise(self.parameters, True, self.columns.effects)
        prior = misfit.whole_prior(misfit.shape.priors[0]).extended(np.eye(count))
        noise = replace(misfit.level, sigma=np.sqrt(self.variance), is_known=True)
        posterior = BandedPosterior(point, prior, noise, self.least_weight or None)
        self.weight = self._weight(posterior)
        self._optimum = posterior.optimum(self.weight)
        self._least = point.predicted(self._optimum) + posterior.penalty(self.weight, self._optimum)
        # The first row gives the mean drift, and the others the faults.
        rows = np.eye(1 + count, len(point.parameters), len(self.parameters) - 1)
        rows[0] = misfit.shape.averaging(point.parameters)
        self._responses = posterior.responses(self.weight, rows)
        self._values = rows @ self._optimum
        self._precision = np.linalg.inv(rows @ self._responses)

    @cached_property
    def variance(self) -> float:
        """The mean square of the weighted readings' noise."""
        series = self.misfit.series
        noises = np.array([max(each.noise, series.least_sigma) for each in series.sensors])
        weighted = self.misfit.weights * noises[series.sensor_of[self.misfit.inner]]
        return max(float(np.mean(weighted**2)), float(series.sigma is not None))

    def _weight(self, posterior: BandedPosterior) -> float:
        weight, shape = max(posterior.best_weight, self.least_weight), self.misfit.shape
        if isinstance(shape, VaryingInTime) and not self.least_weight:
            while posterior.freedom(weight) > _MOST_FREEDOM * shape.size:
                weight *= 4
        return weight

    def solve(self, free: tuple[int, ...]) -> "_Solution":
        """Minimise the objective with some columns free, and the other faults held at zero."""
        kept = [0, *(1 + k for k in free)]
        covariance = np.linalg.inv(self._precision[np.ix_(kept, kept)])
        values = np.zeros(len(self._values))
        values[kept] = covariance @ (self._precision @ self._values)[kept]
        pull = self._precision @ (values - self._values)
        objective = self._least + pull @ (values - self._values)
        return _Solution(
            problem=self,
            free=free,
            excess=float(objective - self.variance * len(self.misfit.weights)),
            parameters=(self._optimum + self._responses @ pull)[: len(self.parameters)],
            mean=values[0],
            mean_variance=covariance[0, 0],
            sizes=values[1:] * [each.sizes[0] for each in self.columns.faults],
        )


class _Solution(NamedTuple):
    """The optimum of a linearised problem with some faults free.

    Attributes:
        excess: The objective, less what noise alone would leave.
        mean, mean_variance: The mean Péclet number, and its variance under errors of size one.
        sizes: Of each column's fault.
    """

    problem: _Linearised
    free: tuple[int, ...]
    excess: float
    parameters: Floats
    mean: float
    mean_variance: float
    sizes: Floats


class _Candidate(NamedTuple):
    fault: Fault
    solution: _Solution


def second_opinions(misfit: SeriesMisfit, iterate: Iterate, errors: Errors) -> SecondOpinions:
    """Find the faults that explain what a fit leaves unexplained.

    Args:
        iterate: The fit. If it has not converged, the test starts from the problem as stated.
        errors: The effective σ of that fit, against which a change of the drift is judged.

    Returns:
        No faults if the fit is sound, or if it is too far astray for a linearised test.
    """
    parameters, weight = iterate.parameters, iterate.weight
    if not iterate.converged:
        parameters, weight = np.zeros(misfit.size), 0.0
    with contextlib.suppress(SolveError, np.linalg.LinAlgError):
        for _ in range(_MOST_LINEARISATIONS):
            plain = _Linearised(misfit, parameters, _columns(misfit, parameters), weight).solve(())
            best = _best_candidate(plain)
            ahead = best.solution.parameters
            if best.fault.kind == "varying drift":  # a wild drift in x may be all that it mends
                ahead = parameters.copy()
                ahead[: misfit.shape.size] = misfit.shape.mean(parameters)
            is_done = best.fault.kind == "diffusivity" or not _is_material(plain, best)
            if is_done or _distance(misfit, ahead - parameters) < _NONLINEAR:
                break
            parameters = ahead
        fitted = misfit.shape.mean(iterate.parameters)
        return SecondOpinions(tuple(_select(plain, best, fitted, errors)))
    return SecondOpinions()


def _distance(misfit: SeriesMisfit, step: Floats) -> float:
    """Measure a step by the largest change of a Péclet number or of an unknown."""
    return float(np.abs(np.r_[step[: misfit.shape.size], misfit.constants.own(step)]).max())


def _select(plain: _Solution, best: _Candidate, fitted: float, errors: Errors) -> Iterator[Fault]:
    """Free the best fault, then the best of the rest, for as long as they matter."""
    before = plain
    for count in range(1, _MOST_FAULTS + 1):
        if (fault := _judged(plain, before, best, fitted, errors)) is None:
            break
        yield fault
        before = best.solution
        if before.excess < _MATERIAL * plain.excess:
            return
        if count < _MOST_FAULTS:
            best = _best_candidate(before, episodes=fault.kind != "episode")
    # Small offsets of all sensors pass for a slow drift, even where they explain little.
    for candidate in _shared_faults(before):
        fault = _judged(plain, before, candidate, fitted, errors)
        if fault and fault.kind == "offset" and fault.moves_drift:
            yield fault


def _judged(
    plain: _Solution, before: _Solution, candidate: _Candidate, fitted: float, errors: Errors
) -> Fault | None:
    """Complete a fault with its share and its effect on the drift, unless neither matters.

    Args:
        plain, before: The solutions with no fault free, and with those that were found so far.
        fitted: The fit's own mean Péclet number.
    """
    fault, after = candidate
    score, variance = before.excess - after.excess, before.problem.variance
    if score < _SIGNIFICANT_SCORE**2 * variance:
        return None
    share = score / max(plain.excess, plain.excess - after.excess)
    # A fault is no part of the errors against which it is tested.
    left = np.clip(after.excess / max(plain.excess, variance), 0, 1)
    passing, lasting = (
        np.sqrt(variance + left * max(sigma**2 - variance, 0))
        for sigma in (errors.passing, errors.lasting)
    )
    change = abs(after.mean - before.mean)
    moves_drift = change > max(_MATERIAL * abs(fitted), _NEGLIGIBLE_DRIFT)
    is_beyond_chance = change > passing * max(
        _SIGNIFICANT * np.sqrt(max(after.mean_variance - before.mean_variance, 0)),
        NORMAL_QUANTILE * np.sqrt(before.mean_variance),
    )
    is_telling = share > _LEAST_SHARE and _is_material(before, candidate)
    if not (is_telling or (moves_drift and is_beyond_chance and share > _MATERIAL)):
        return None
    # With all offsets free, no error that lasts is left.
    sigma = passing if fault.kind == "offset" and len(fault.positions) > 1 else lasting
    return fault._replace(
        share=share,
        shift=after.mean - fitted,
        half_width=NORMAL_QUANTILE * sigma * np.sqrt(after.mean_variance),
        moves_drift=bool(moves_drift),
    )


def _visible(problem: _Linearised) -> float:
    """The part of the objective from which a misfit shows beside the noise and the mesh's error."""
    weights, spread = problem.misfit.weights, problem.misfit.series.spread
    negligible = float(weights @ weights) * (_NEGLIGIBLE_MISFIT * spread) ** 2
    return max(len(weights) * problem.variance / 4, negligible)


def _is_material(before: _Solution, candidate: _Candidate) -> bool:
    """Tell whether a fault is large enough to be worth a word, whatever it does to the drift."""
    if candidate.fault.kind == "diffusivity":
        return abs(candidate.fault.sizes[0]) > _MATERIAL
    return before.excess - candidate.solution.excess > _visible(before.problem)


def _best_candidate(before: _Solution, episodes: bool = True) -> _Candidate:
    """Pick the fault that explains most, with those that explain as much as its rivals.

    A fault with many parameters can mimic one with few, so it has to do clearly better.
    """
    levels = [list(_single_faults(before)), list(_shared_faults(before))]
    stretch, sensors = None, before.problem.columns.sensors
    if before.excess > _visible(before.problem):
        stretch = _lasting_stretch(before.problem)
        levels.append(list(_varying_drift(before, stretch)))
        if stretch and episodes:
            levels.append(list(_episodes(before, stretch, [(x,) for x in sensors])))
    chance = _SIGNIFICANT**2 * before.problem.variance
    best, peers = _Candidate(Fault("offset"), before), list[_Candidate]()
    for level in filter(None, levels):
        leader = min(level, key=lambda each: each.solution.excess)
        left, score = best.solution.excess, before.excess - best.solution.excess
        gain = left - leader.solution.excess
        needed = max(min(left, score) / 2, _MATERIAL * score, _SIGNIFICANT * chance)
        if not peers or gain > needed:
            best, peers = leader, level
    left, score = best.solution.excess, before.excess - best.solution.excess
    # Leaving out the whole probe explains any stretch, so it comes last.
    if stretch and episodes and left > _LEAST_SHARE * before.excess:
        for whole in _episodes(before, stretch, [sensors]):
            if whole.solution.excess < left / 2:
                return whole
    bar = left + min(max(chance, _TIED * left, _INEXACT * score), _TIED * score)
    if best.fault.kind == "episode":
        peers, misfit = peers + levels[-2], before.problem.misfit
        if np.ptp(misfit.series.x[misfit.inner]) == 0:  # without its one witness, any fault is gone
            bar = before.excess - score / 2
    tied = [each for each in peers if each is not best and each.solution.excess < bar]
    rivals = tuple(each.fault for each in sorted(tied, key=lambda each: each.solution.excess))
    return best._replace(fault=best.fault._replace(rivals=rivals))


def _single_faults(before: _Solution) -> Iterator[_Candidate]:
    """Free each column by itself. D is no fault if the problem has it as an unknown."""
    problem, misfit = before.problem, before.problem.misfit
    first = int(misfit.constants.enter(misfit.model.problem.diffusivity))
    for k, fault in enumerate(problem.columns.faults):
        if k >= first and k not in before.free:
            solution = problem.solve((*before.free, k))
            yield _Candidate(fault._replace(sizes=(solution.sizes[k],)), solution)


def _shared_faults(before: _Solution) -> Iterator[_Candidate]:
    """Free one kind of fault in all inner sensors at once."""
    problem, faults = before.problem, before.problem.columns.faults
    inner = set(np.unique(problem.misfit.series.x[problem.misfit.inner]))
    for kind in ("offset", "position", "clock"):
        own = [k for k, f in enumerate(faults) if f.kind == kind and f.positions[0] in inner]
        own = [k for k in own if k not in before.free]
        if len(own) > 1:
            solution = problem.solve((*before.free, *own))
            positions = tuple(faults[k].positions[0] for k in own)
            yield _Candidate(Fault(kind, positions, tuple(solution.sizes[own])), solution)


def _lasting_stretch(problem: _Linearised) -> Stretch | None:
    """Find the stretch that holds most of the misfit, once a running median has removed spikes."""
    misfit, width = problem.misfit, _SHORTEST_EPISODE
    residual, x = misfit.residual(problem.parameters), misfit.series.x[misfit.inner]
    for position in problem.columns.sensors:
        if (own := x == position).any():
            padded = np.pad(residual[own], width // 2, mode="reflect")
            residual[own] = np.median(sliding_window_view(padded, width), axis=1)
    stretch = worst_stretch(misfit.series.times[misfit.inner], residual)
    is_lasting = stretch and stretch.stop - stretch.start >= width * misfit.series.pause
    return stretch if is_lasting else None


def _episodes(
    before: _Solution, stretch: Stretch, groups: list[tuple[float, ...]]
) -> Iterator[_Candidate]:
    """Leave out each group of sensors during the stretch. At a logged end that frees its value."""
    problem, misfit, series = before.problem, before.problem.misfit, before.problem.misfit.series
    # The inner sensors feel an end's fault late, and a fault may begin gently.
    margin = (stretch.stop - stretch.start) / 10
    is_during = Stretch(stretch.start - margin, stretch.stop + margin).holds(series.times)
    for positions in filter(None, groups):
        is_own = np.isin(series.x, positions)
        if np.sum(is_own & ~is_during) < FEWEST_READINGS * len(positions):
            continue
        marked = is_own & is_during
        columns = problem.columns._replace(effects=problem.columns.effects[~marked[misfit.inner]])
        with contextlib.suppress(InputError):  # the other readings may not make a problem
            rest = replace(misfit, series=series.without(marked))
            without = _Linearised(rest, problem.parameters, columns, problem.weight)
            fault = Fault("episode", positions, stretch=stretch)
            yield _Candidate(fault, without.solve(before.free))


def _varying_drift(before: _Solution, stretch: Stretch | None) -> Iterator[_Candidate]:
    """Let a drift that was held steady vary in time."""
    problem, misfit = before.problem, before.problem.misfit
    if isinstance(misfit.shape, VaryingInTime):
        return
    shape = VaryingInTime(misfit.model, misfit.grid.knots)
    level = misfit.shape.mean(problem.parameters)
    parameters = np.r_[np.full(shape.size, level), problem.parameters[misfit.shape.size :]]
    varying = _Linearised(replace(misfit, shape=shape), parameters, problem.columns, 0.0)
    solution = varying.solve(before.free)
    drift = solution.parameters[: shape.size]
    yield _Candidate(Fault("varying drift", (), (drift.min(), drift.max()), stretch), solution)


def _columns(misfit: SeriesMisfit, parameters: Floats) -> _Columns:
    """Differentiate the inner readings by each sensor's offset, position and clock.

    On an inner sensor a fault acts through 1, u_x or u_t there. On a logged end it changes the
    boundary value by as much, and so reaches all the others.
    """
    series, knots, space = misfit.series, misfit.grid.knots, misfit.model.space
    faults, effects = [Fault("diffusivity", sizes=(1.0,))], []
    fewest = min(len(sensor.times) for sensor in series.sensors)
    if len(series.sensors) > _MOST_SENSORS or fewest < FEWEST_READINGS:
        return _Columns(faults, np.empty((len(misfit.weights), 0)))
    x, times = series.x[misfit.inner], series.times[misfit.inner]
    ends = [sensor.position for sensor in nuisances.boundary_sensors(misfit.model, series)]
    all_x, all_times = (
        np.r_[x, np.repeat(ends, len(knots))],
        np.r_[times, np.tile(knots, len(ends))],
    )

    def fit(x: Floats, times: Floats) -> Floats:
        return misfit.fit(parameters, replace(series, x=x, times=times))

    inward = NUDGE * space.length * np.where(all_x < space.lower + space.length / 2, 1, -1)
    slopes = (fit(all_x + inward, all_times) - fit(all_x, all_times)) / inward
    later, earlier = (
        np.clip(all_times + step, knots[0], knots[-1])
        for step in (misfit.grid.step, -misfit.grid.step)
    )
    rates = (fit(all_x, later) - fit(all_x, earlier)) / np.maximum(later - earlier, 1e-300)
    changes: dict[FaultKind, Floats] = {
        "offset": np.ones(len(all_x)),
        "position": slopes,
        "clock": -rates,
    }
    residual = misfit.residual(parameters)
    for kind, change in changes.items():
        size = series.spread / (np.abs(change).max() + 1e-300)
        for position in np.unique(x):
            faults.append(Fault(kind, (position,), (size,)))
            effects.append(size * change[: len(x)] * (x == position))
        at_ends = change[len(x) :].reshape(len(ends), len(knots))
        for position, corrections, own in zip(ends, misfit.end_corrections, at_ends):
            moved = parameters.copy()
            moved[corrections] -= size * own / series.spread
            faults.append(Fault(kind, (position,), (size,)))
            effects.append((residual - misfit.residual(moved)) / misfit.weights)
    return _Columns(faults, np.column_stack(effects))
