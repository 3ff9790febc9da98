"""The classical estimates of a flux from the daily wave at two sensors, on plain arrays.

In a uniform bed with a steady flux, θ u_t + q u_x = D u_xx carries a wave of angular frequency ω as
exp(iωt − γx), where Dγ² + qγ = iωθ (Stallman 1965). The real part of γ is the damping per length,
and its imaginary part the phase lag per length. Each method solves this relation for q:

- amplitude: from the damping, given D and θ (Hatch and others 2006; Keery and others 2007);
- phase: from the lag, given D and θ (Hatch and others 2006);
- combined: from both, given θ alone, which also yields D/θ (McCallum and others 2012; Luce and
  others 2013, whose formulas are the same but for their notation).

Times are in days, and lengths in any one unit.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_drift._typing import Floats

_OMEGA = 2 * np.pi
#: The days of readings that give one day's wave. Under a taper, two did best on synthetic floods.
_WINDOW = 2.0
#: The degree of the trend, and the most harmonics, that are fitted beside the daily wave.
_TREND, _HARMONICS = 2, 3
#: A day with a longer pause between readings, in days, does not show its wave.
_LONGEST_PAUSE = 0.26
#: A wave must exceed this many of its standard errors, which noise does on one day in a hundred.
_SIGNIFICANT = 3.0
#: Fluxes over √(ωθD), between which Stallman's relation is interpolated to six digits.
_FLUXES = np.sinh(np.linspace(0, 8, 8001))

GAP = "the readings do not cover the day"
NO_WAVE = "a sensor has no daily wave above its noise"
NOT_DAMPED = "no flux gives this ratio of amplitudes"
NOT_LATE = "the deeper wave does not lag"
TOO_LATE = "the lag is longer than any flux allows"


class Bed(NamedTuple):
    """The coefficients between two sensors, with the day as the unit of time.

    Attributes:
        diffusivity, capacity: D and θ. For heat these are k/C_w and C/C_w.
        dispersivity: β, which makes the diffusivity D + β|q|.
    """

    diffusivity: float
    capacity: float
    dispersivity: float = 0.0

    def wavenumber(self, flux: Floats) -> np.ndarray:
        """Return Stallman's γ for each flux, which is positive the way that the wave travels."""
        diffusivity = self.diffusivity + self.dispersivity * np.abs(flux)
        root = np.sqrt(flux**2 + 4j * _OMEGA * self.capacity * diffusivity)
        return (root - flux) / (2 * diffusivity)


class Estimates(NamedTuple):
    """What the methods make of one pair of sensors on each day, with NaN where they fail.

    Attributes:
        amplitude, phase, combined: The flux q, positive towards larger x. The lag gives only its
            size, so ``phase`` takes the sign of ``amplitude``.
        diffusivity: D/θ, the effective thermal diffusivity of the combined method.
        reason: Why some of a day's values are missing, or an empty text.
    """

    amplitude: Floats
    phase: Floats
    combined: Floats
    diffusivity: Floats
    reason: np.ndarray


def estimate(
    positions: ArrayLike,
    times: ArrayLike,
    readings: ArrayLike,
    noons: Floats,
    bed: Bed | Callable[[float, float], Bed],
    all_pairs: bool = False,
) -> dict[tuple[float, float], Estimates]:
    """Apply the amplitude, phase and combined methods to a record.

    Args:
        positions, times, readings: Arrays that broadcast against each other, such as ``depths``,
            ``days[:, None]`` and a table of time by depth.
        noons: The middle of each day for which estimates are wanted.
        bed: The coefficients, or a function that gives them between two positions.
        all_pairs: Whether to take every two sensors, and not only the neighbours.

    Returns:
        The estimates, by the smaller and the larger position of each pair.
    """
    x, t, u = map(np.ravel, np.broadcast_arrays(positions, times, readings))
    sensors: list[float] = np.unique(x).tolist()
    waves = {each: daily_waves(t[x == each], u[x == each], noons) for each in sensors}
    # The wave travels away from the end at which it is larger.
    first, last = (np.abs(waves[each][np.isfinite(waves[each])]) for each in (x.min(), x.max()))
    sense = -1 if len(first) and len(last) and np.median(last) > np.median(first) else 1
    pairs: Iterable[tuple[float, float]] = (
        itertools.combinations(sensors, 2) if all_pairs else itertools.pairwise(sensors)
    )
    found = {}
    for pair in pairs:
        near, far = pair[::sense]
        between = bed if isinstance(bed, Bed) else bed(*pair)
        found[pair] = _of_pair(waves[near], waves[far], far - near, between)
    return found


def daily_waves(times: Floats, readings: Floats, noons: Floats) -> np.ndarray:
    """Find one sensor's daily wave around each noon, by local harmonic regression.

    Returns:
        Each complex amplitude c of Re(c exp(iωt)). It is zero where the wave is lost in the noise,
        and NaN where the readings do not cover the day.
    """
    order = np.argsort(times, kind="stable")
    times, readings = times[order], readings[order]
    waves = np.full(len(noons), np.nan, dtype=complex)
    for k, noon in enumerate(noons):
        start, stop = np.searchsorted(times, [noon - 0.5, noon + 0.5])
        pause = np.diff(np.r_[noon - 0.5, times[start:stop], noon + 0.5]).max()
        if pause <= _LONGEST_PAUSE:
            # At the ends of the record the window moves inwards, to keep its length.
            begin = max(min(noon - _WINDOW / 2, times[-1] - _WINDOW), times[0])
            own = slice(*np.searchsorted(times, [begin, begin + _WINDOW]))
            harmonics = int(np.clip(0.4 / pause, 1, _HARMONICS))  # below Nyquist's frequency
            waves[k] = _fitted_wave(times[own], readings[own], begin, harmonics)
    return waves


def _fitted_wave(times: Floats, readings: Floats, begin: float, harmonics: int) -> complex:
    """Fit a trend and harmonics under a taper, and return the daily one if it is significant."""
    share = (times - begin) / _WINDOW
    phases = _OMEGA * np.outer(times, np.arange(1, harmonics + 1))
    design = np.hstack([np.cos(phases), np.sin(phases), np.vander(share - 0.5, _TREND + 1)])
    if (spare := len(times) - design.shape[1]) < 2:
        return np.nan
    root_weights = np.sqrt(np.sin(np.pi * share).clip(0))
    solver = np.linalg.pinv(root_weights[:, None] * design) * root_weights
    swings = readings - readings[0]  # a stuck sensor then has no wave of rounding errors
    coefficients = solver @ swings
    residuals = root_weights * (swings - design @ coefficients)
    variance = residuals @ residuals / np.mean(root_weights**2) / spare
    error = np.sqrt(variance * np.sum(solver[[0, harmonics]] ** 2) / 2)
    wave = complex(coefficients[0], -coefficients[harmonics])
    return wave if abs(wave) > _SIGNIFICANT * error else 0.0


def _of_pair(near: np.ndarray, far: np.ndarray, distance: float, bed: Bed) -> Estimates:
    """Solve Stallman's relation, for waves that travel a signed distance from near to far."""
    is_faint, length = (near == 0) | (far == 0), abs(distance)
    with np.errstate(all="ignore"):
        measured = np.log(np.where(is_faint, np.nan, near / far)) / length
    damping = measured.real
    speeds = _FLUXES * np.sqrt(_OMEGA * bed.capacity * bed.diffusivity)
    fluxes = np.r_[-speeds[:0:-1], speeds]
    amplitude = _inverse(damping, fluxes, bed.wavenumber(fluxes).real)

    # A lag is known but for whole turns. Take the one nearest to what the damping leads to expect.
    expected, turn = bed.wavenumber(np.nan_to_num(amplitude)).imag, 2 * np.pi / length
    lag = measured.imag + turn * np.round((expected - measured.imag) / turn)
    phase = np.sign(amplitude) * _inverse(lag, speeds, bed.wavenumber(speeds).imag)

    with np.errstate(all="ignore"):
        scale = np.where((damping > 0) & (lag > 0), _OMEGA / lag / (damping**2 + lag**2), np.nan)
    combined = bed.capacity * scale * (lag**2 - damping**2)
    failures = {
        GAP: np.isnan(near) | np.isnan(far),
        NO_WAVE: is_faint,
        NOT_DAMPED: np.isnan(amplitude),
        NOT_LATE: lag < bed.wavenumber(speeds[-1:]).imag,
        TOO_LATE: np.isnan(phase),
    }
    reason = np.select(list(failures.values()), list(failures), "")
    sign = np.sign(distance)
    return Estimates(sign * amplitude, sign * phase, sign * combined, scale * damping, reason)


def _inverse(wanted: Floats, arguments: Floats, values: Floats) -> Floats:
    """Invert a tabulated function, from its largest value on, as far as it falls."""
    falling = slice(int(values.argmax()), None)
    values = np.minimum.accumulate(values[falling])
    return np.interp(-wanted, -values, arguments[falling], left=np.nan, right=np.nan)
