"""Test which faults of the sensors or of the problem would explain the misfit of a series.

Each fault is set free in the linearised problem, and the fall of the objective is its score
(Rao's score test). Faults are then picked one at a time, by forward selection. Least squares turns
much of a fault into drift, so the drifts with and without it are compared too (Hausman's test).
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_drift.bayes.faults.linearised import Linearised, Solution, sensor_noise
from fem_drift.bayes.inference.gauss_newton import Iterate
from fem_drift.bayes.inference.laplace import NORMAL_QUANTILE
from fem_drift.bayes.inference.problem import InverseProblem
from fem_drift.bayes.inference.setup import drift_shape
from fem_drift.bayes.noise.model import Noise
from fem_drift.bayes.parameters.radial import Outflow
from fem_drift.bayes.parameters.vector import Parameters, blocks_for
from fem_drift.data.spline import FEWEST_READINGS
from fem_drift.data.stretches import Stretch, worst_stretch
from fem_drift.errors import InputError, SolveError
from fem_drift.forward.reduced.model import Reduced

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

FaultKind = Literal["offset", "shift", "delay", "diffusivity", "varying drift", "episode"]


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


class Diagnosis(NamedTuple):
    """What the test of a series has found.

    Attributes:
        faults: In the order in which they were freed.
        per_offset, per_shift: How far a unit of that error in the worst sensor would move the mean
            Péclet number, or ``None`` if it is fitted or was not tested.
    """

    faults: tuple[Fault, ...] = ()
    per_offset: float | None = None
    per_shift: float | None = None

    @property
    def doubt(self) -> float:
        """The half-width that holds the mean drift without the faults, as a Péclet number."""
        return max((abs(f.shift) + f.half_width for f in self.faults if f.widens_band), default=0.0)


class _Candidate(NamedTuple):
    fault: Fault
    solution: Solution


def diagnose(problem: InverseProblem, iterate: Iterate, experiment: int) -> Diagnosis:
    """Find the faults that explain what a fit leaves unexplained of a series on an interval.

    Args:
        problem, iterate: The fit. If it has not converged, the test starts from zero.
        experiment: The number of the series.

    Returns:
        No faults if the fit is sound, or if it is too far astray for a linearised test.
    """
    parameters, theta, laplace = problem.parameters, iterate.theta, iterate.laplace
    scale, shape = laplace.sigma(iterate.weight) / np.sqrt(iterate.weight), parameters.shape
    if problem.is_field:
        return Diagnosis()
    if not iterate.converged:
        theta, scale = np.zeros(parameters.size), np.inf
    noise = problem.noises[experiment]
    if not noise.lasting:
        sigma = noise.sigma * laplace.sigma(iterate.weight)
        noise = noise._replace(passing=sigma, lasting=sigma)
    # The faults are weighed against the sensors' own noise, under the prior of the fit.
    scale /= (
        noise.sigma * laplace.sigma(iterate.weight) / sensor_noise(problem.observations[experiment])
    )
    with contextlib.suppress(SolveError, np.linalg.LinAlgError):
        for _ in range(_MOST_LINEARISATIONS):
            plain = Linearised(problem, experiment, theta, scale**-2).solve(())
            best = _best_candidate(plain)
            ahead = best.solution.theta
            if best.fault.kind == "varying drift":  # a wild drift in x may be all that it mends
                ahead, values = theta.copy(), parameters.drift(theta)
                ahead[parameters.columns[shape]] = shape.mean(values) * shape.level(values)
            step = (ahead - theta)[np.r_[parameters.columns[shape], parameters.nonlinear]]
            is_done = best.fault.kind == "diffusivity" or not _is_material(plain, best)
            if is_done or np.abs(step).max() < _NONLINEAR:
                break
            theta = ahead
        fitted = parameters.drift_factor(iterate.theta) * shape.mean(
            parameters.drift(iterate.theta)
        )
        effects = plain.problem.effect("offset"), plain.problem.effect("shift")
        return Diagnosis(tuple(_select(plain, best, fitted, noise)), *effects)
    return Diagnosis()


def _select(plain: Solution, best: _Candidate, fitted: float, errors: Noise) -> Iterator[Fault]:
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
    plain: Solution, before: Solution, candidate: _Candidate, fitted: float, errors: Noise
) -> Fault | None:
    """Complete a fault with its share and its effect on the drift, unless neither matters.

    Args:
        plain, before: The solutions with no fault free, and with those that were found so far.
        fitted: The fit's own mean Péclet number.
    """
    fault, after = candidate
    if (score := before.excess - after.excess) < _SIGNIFICANT_SCORE**2:
        return None
    share = score / max(plain.excess, plain.excess - after.excess)
    # A fault is no part of the errors against which it is tested.
    left = np.clip(after.excess / max(plain.excess, 1), 0, 1)
    passing, lasting = (
        np.sqrt(1 + left * max((sigma / plain.problem.sigma) ** 2 - 1, 0))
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


def _visible(problem: Linearised) -> float:
    """Return the objective from which a misfit shows beside the noise and the mesh's error."""
    weights, spread = problem.observation.weights / problem.sigma, problem.observation.spread
    return max(len(weights) / 4, float(weights @ weights) * (_NEGLIGIBLE_MISFIT * spread) ** 2)


def _is_material(before: Solution, candidate: _Candidate) -> bool:
    """Tell whether a fault is large enough to be worth a word, whatever it does to the drift."""
    if candidate.fault.kind == "diffusivity":
        return abs(candidate.fault.sizes[0]) > _MATERIAL
    return before.excess - candidate.solution.excess > _visible(before.problem)


def _best_candidate(before: Solution, episodes: bool = True) -> _Candidate:
    """Pick the fault that explains most, with those that explain as much as its rivals.

    A fault with many parameters can mimic one with few, so it has to do clearly better.
    """
    levels = [list(_single_faults(before)), list(_shared_faults(before))]
    stretch, sensors = None, before.problem.sensors
    if before.excess > _visible(before.problem):
        stretch = _lasting_stretch(before.problem)
        levels.append(list(_varying_drift(before, stretch)))
        if stretch and episodes:
            levels.append(list(_episodes(before, stretch, [(x,) for x in sensors])))
    chance = _SIGNIFICANT**2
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
        peers = peers + levels[-2]
        if np.ptp(before.problem.observation.sensor_of) == 0:  # any fault goes with its one witness
            bar = before.excess - score / 2
    tied = [each for each in peers if each is not best and each.solution.excess < bar]
    rivals = tuple(each.fault for each in sorted(tied, key=lambda each: each.solution.excess))
    return best._replace(fault=best.fault._replace(rivals=rivals))


def _single_faults(before: Solution) -> Iterator[_Candidate]:
    """Free each column by itself."""
    for k, (kind, positions) in enumerate(before.problem.columns):
        if k not in before.free:
            solution = before.problem.solve((*before.free, k))
            yield _Candidate(Fault(kind, positions, (solution.sizes[k],)), solution)


def _shared_faults(before: Solution) -> Iterator[_Candidate]:
    """Free one kind of fault in all inner sensors at once."""
    problem, columns = before.problem, before.problem.columns
    inner = {(x,) for x in np.unique(problem.observation.whole.x[problem.observation.is_fitted])}
    for kind in ("offset", "shift", "delay"):
        own = [k for k, each in enumerate(columns) if each.kind == kind and each.positions in inner]
        if len(own := [k for k in own if k not in before.free]) > 1:
            solution = problem.solve((*before.free, *own))
            positions = tuple(columns[k].positions[0] for k in own)
            yield _Candidate(Fault(kind, positions, tuple(solution.sizes[own])), solution)


def _lasting_stretch(problem: Linearised) -> Stretch | None:
    """Find the stretch that holds most of the misfit, once a running median has removed spikes."""
    observation, width, residual = problem.observation, _SHORTEST_EPISODE, problem.residual.copy()
    for sensor in range(len(problem.sensors)):
        if (own := observation.sensor_of == sensor).any():
            padded = np.pad(residual[own], width // 2, mode="reflect")
            residual[own] = np.median(sliding_window_view(padded, width), axis=1)
    stretch = worst_stretch(observation.times, residual)
    is_lasting = stretch and stretch.stop - stretch.start >= width * observation.whole.pause
    return stretch if is_lasting else None


def _episodes(
    before: Solution, stretch: Stretch, groups: list[tuple[float, ...]]
) -> Iterator[_Candidate]:
    """Leave out each group of sensors during the stretch. At a logged end that frees its value."""
    problem, k, observation = (
        before.problem.fit,
        before.problem.experiment,
        before.problem.observation,
    )
    series, context = observation.whole, problem.parameters.context
    # The inner sensors feel an end's fault late, and a fault may begin gently.
    margin = (stretch.stop - stretch.start) / 10
    is_during = Stretch(stretch.start - margin, stretch.stop + margin).holds(series.times)
    for positions in filter(None, groups):
        is_own = np.isin(series.x, positions)
        if np.sum(is_own & ~is_during) < FEWEST_READINGS * len(positions):
            continue
        marked = is_own & is_during | (
            False if observation.set_aside is None else observation.set_aside
        )
        with contextlib.suppress(InputError):  # the other readings may not make a problem
            data, observations = list(context.data), list(problem.observations)
            data[k], observations[k] = series.without(marked), observation.without(marked)
            rest = context._replace(data=data)
            old = problem.parameters
            # The linear blocks are those made of the readings.
            blocks = [b if b.is_linear else own for own, b in zip(old.others, blocks_for(rest))]
            parameters = Parameters(rest, old.shape, blocks, old.scales)
            without = replace(problem, parameters=parameters, observations=observations)
            solution = Linearised(without, k, before.problem.theta, before.problem.weight).solve(
                before.free
            )
            yield _Candidate(Fault("episode", positions, stretch=stretch), solution)


def _varying_drift(before: Solution, stretch: Stretch | None) -> Iterator[_Candidate]:
    """Let a drift that was held steady vary in time."""
    problem, theta = before.problem.fit, before.problem.theta
    parameters, context = problem.parameters, problem.parameters.context
    if parameters.shape.times is not None or not all(
        isinstance(f, Reduced) for f in problem.forwards
    ):
        return
    along = context.settings.along
    if isinstance(parameters.shape, Outflow) or (along and not along.is_uniform):
        return  # the drift would vary in both space and time
    shape = drift_shape(context, problem.forwards, "t")
    varying = problem.with_blocks(shape=shape)
    start = varying.parameters.carried(parameters, theta)
    start[varying.parameters.columns[shape]] = parameters.shape.mean(parameters.drift(theta))
    solution = Linearised(varying, before.problem.experiment, start, 0.0).solve(before.free)
    values = varying.parameters.drift(solution.theta)
    drift = shape.rows(shape.points(values), values) @ values / shape.speed
    yield _Candidate(Fault("varying drift", (), (drift.min(), drift.max()), stretch), solution)
