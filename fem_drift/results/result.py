"""What a reconstruction returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fem_drift import limits
from fem_drift._typing import Floats
from fem_drift.bayes.inference.summary import Mixture
from fem_drift.data.calendar import Calendar
from fem_drift.data.frames import Frames
from fem_drift.data.samples import Origin
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.discrete.layout import Layout
from fem_drift.discrete.locate import evaluate
from fem_drift.discrete.parallel import gathered, joined
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError, require_count
from fem_drift.problem.known_drift import KnownDrift
from fem_drift.problem.units import Units
from fem_drift.results.drift import Draw, as_points, draws_from, drift_at
from fem_drift.results.prediction import prediction

_FEWEST_ROWS = 1001  # of the table on an interval: a row for each thousandth of its length
_ROWS_FOR_JUMPS = 10_001  # precise data place a jump to better than a thousandth
_SORTING_DIGITS = 10  # vertices whose coordinates differ only by rounding sort as equal


@dataclass(frozen=True)
class Record:
    """One experiment's data beside its fit.

    Attributes:
        table: Position, data, fit and count in rows, after the time if it ``has_times``. Cell means
            of a mesh stay on their ranks.
        facts: Its entry in the report.
        frames: The film, if the data are one.
    """

    table: Floats
    is_distributed: bool
    origin: Origin
    facts: Mapping[str, Any]
    has_times: bool = False
    frames: Frames | None = None

    @property
    def is_series(self) -> bool:
        """Whether it is one. A profile beside a series ``has_times`` too."""
        return "span" in self.facts

    @property
    def labels(self) -> tuple[str, ...]:
        """The data file's headers, if any."""
        return self.origin.labels

    def rows(self, space: Space) -> Floats:
        """The whole table in order of time and position, at least on the first rank."""
        rows = gathered(space.comm, self.table) if self.is_distributed else self.table
        return rows[np.lexsort(rows.T[space.dimension + self.has_times - 1 :: -1])]


class Table(NamedTuple):
    """A table for a report: its columns by name, and what report.json says of it."""

    columns: dict[str, np.ndarray]
    facts: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Details:
    """What figures and result folders need beyond the public fields.

    Attributes:
        drift_space: Where the drift lives: ``space``, or a mesh of the time span.
        inputs: The files that were read.
        calendar: Turns times into dates, if the data had dates.
        outline: For a drift with jumps, rows of x, the drift and the ends of its band.
        flaw_effects: How far errors of the sensors that were not fitted would move the mean drift.
        mixture: The posterior. It is empty for the monotone method.
        along: What the drift is a factor of, if anything.
        factor_outline: As ``outline``, for such a factor that varies on an interval.
        extras: The tables that were asked for, by name: "totals" and "classical".
    """

    space: Space
    drift_space: Space
    records: tuple[Record, ...]
    settings: Mapping[str, Any]
    inputs: tuple[Path, ...]
    tables: tuple[Mapping[str, Any], ...]
    findings: tuple[Finding, ...]
    units: Units | None
    is_heat: bool
    calendar: Calendar | None
    outline: Floats | None
    flaw_effects: Mapping[str, Mapping[str, float]]
    mixture: Mixture
    along: KnownDrift | None
    factor_outline: Floats | None
    extras: dict[str, Table] = field(default_factory=dict)

    @property
    def varies_in_time(self) -> bool:
        """Whether the drift is a function of time."""
        return self.drift_space is not self.space

    @property
    def is_constant(self) -> bool:
        """Whether the drift is the same everywhere and at all times."""
        along = self.along
        is_plain = along is None or (along.is_uniform and along.course is None)
        return is_plain and self.settings.get("varies") == "none"

    @property
    def length_unit(self) -> str | None:
        """The name of the unit of length, if the problem gives one."""
        return self.units.length if self.units else None

    @property
    def time_unit(self) -> str | None:
        """The name of the unit of time, if the problem gives one."""
        return self.units.time if self.units else None

    @property
    def drift_unit(self) -> str | None:
        """The name of the drift's unit, such as m/day."""
        return self.length_unit and self.time_unit and f"{self.length_unit}/{self.time_unit}"

    @property
    def factor_unit(self) -> str | None:
        """That of the drift, over that of its known part."""
        if self.along is None or self.drift_unit is None:
            return None
        unit = self.along.unit
        if unit is None:  # a course in time that drives water through a bed is a head gradient
            unit = "" if self.is_heat and self.along.course is not None else "unit of along"
        return self.drift_unit + f" per {unit}" * bool(unit)

    @property
    def direction(self) -> str:
        """What the sign of a drift on an interval means."""
        return "positive is towards larger x" + ", so downward if x is depth" * self.is_heat


class _ResultFunction(fem.Function):
    """A Function that says what to do instead when it is called at a point, or pickled.

    It shares the values of ``function``, and keeps ``space`` in use for later problems to share.
    """

    def __init__(self, function: fem.Function, space: Space) -> None:
        super().__init__(function.function_space, function.x, function.name)
        self._space = space

    def __call__(self, arg: Any, mapping: Any = None, component: tuple = ()) -> Any:
        if isinstance(arg, str) or mapping:  # UFL's own uses, such as q("+") on a facet
            return super().__call__(arg, mapping, component)
        raise TypeError(
            "a DOLFINx Function cannot be called at a point. Use result.at(points) for the drift, "
            "or result.table() for the drift with its band."
        )

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a Result and its Functions cannot be pickled, so they cannot leave their process. "
            "Pass on the arrays of result.table() or result.at(points) instead."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A reconstructed drift. Read ``warnings`` before you use it.

    With several experiments ``misfit_rms`` and ``noise`` are root mean squares over them, and
    ``smoothing`` is the largest λ.

    Attributes:
        drift: q, in length/time: a scalar on an interval, else a P1 vector, or from a film one of
            the states' degree. If it varies in time, its mesh is one of the time span.
        fit: u(T) for that drift; a tuple where ``problem`` was a sequence.
        potential: With ``potential=True``, the φ in q = −∇φ. It lies in V, and has mean zero.
        lower, upper: The pointwise 95% band of the bayes method; for a vector, of each component.
        mean_drift: From that method on an interval, the drift's mean as ``value``, with the
            ``lower`` and ``upper`` end of its 95% interval.
        factor: The same for the factor of ``along``, or for its mean if it varies.
        factor_unit: Its unit, if the problem has units: that of the drift over that of ``along``.
        unknowns: The same for each of the problem's unknowns, by name; for a field, of its level.
        fields: For each unknown field, ``value``, ``lower`` and ``upper`` as ``Function``s.
        sensor_errors: For each sensor in order, its ``position``, and its ``offset``, ``shift`` and
            ``delay`` as far as they were fitted, each with ``value``, ``lower`` and ``upper``.
        jumps: From the blocky prior, each jump's ``position`` with its ``lower`` and ``upper`` end,
            and its ``size``. ``drift`` spreads one over a cell; ``at`` and ``table`` do not.
        converged: Whether the iteration met its tolerance.
        stop_reason: "tolerance", "steady" (K needs no iteration), "max_iterations", "diverged"
            or "stalled".
        forward_solves: How often an experiment was solved, checks of the time step included.
        misfit_rms: The samples against ``fit``.
        smoothing: The mollifier's λ. It is zero for interpolated samples, and ``None`` for a
            ``Function`` and for the bayes method.
        prior_weight: α of the bayes method.
        noise: σ, as given or else as estimated; ``None`` for a ``Function`` taken as exact.
        resolution: The width of the smallest feature of the drift that can show.
        history: The relative change of the drift in each iteration.
        accelerated_from: The iteration at which Anderson acceleration began, if it did.
        independence: For the monotone method, the smallest singular value of the experiments'
            gradients, each scaled to an RMS of one. The drift is unreliable where it nears zero.
        warnings: Reasons to doubt the result.
        assumptions: Which of the paper's assumptions hold. The method often works without them.
    """

    drift: fem.Function
    fit: fem.Function | tuple[fem.Function, ...]
    potential: fem.Function | None = None
    lower: fem.Function | None = None
    upper: fem.Function | None = None
    mean_drift: Mapping[str, float] | None = None
    factor: Mapping[str, float] | None = None
    factor_unit: str | None = None
    unknowns: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    fields: Mapping[str, Mapping[str, fem.Function]] = field(default_factory=dict)
    sensor_errors: tuple[Mapping[str, Any], ...] = ()
    jumps: tuple[Mapping[str, float], ...] = ()
    converged: bool
    stop_reason: str
    forward_solves: int
    misfit_rms: float
    smoothing: float | None = None
    prior_weight: float | None = None
    noise: float | None
    resolution: float
    history: tuple[float, ...]
    accelerated_from: int | None
    independence: fem.Function | None = None
    warnings: tuple[str, ...]
    assumptions: Mapping[str, bool]
    _details: Details = field(repr=False)

    def __post_init__(self) -> None:
        def guarded(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(guarded, value))
            is_plain = type(value) is fem.Function
            return _ResultFunction(value, self._details.space) if is_plain else value

        for name in ("drift", "fit", "potential", "lower", "upper", "independence"):
            object.__setattr__(self, name, guarded(getattr(self, name)))

    @property
    def totals(self) -> dict[str, np.ndarray] | None:
        """The columns of totals.csv by name, if ``reconstruct`` was given ``totals``."""
        table = self._details.extras.get("totals")
        return dict(table.columns) if table else None

    @property
    def classical(self) -> dict[str, np.ndarray] | None:
        """The columns of classical.csv by name, if ``reconstruct`` was given ``compare``."""
        table = self._details.extras.get("classical")
        return dict(table.columns) if table else None

    def at(self, points: ArrayLike) -> Floats:
        """Return the drift at some positions or times, and NaN at those outside its domain.

        Under MPI every rank must pass the same points, and every rank gets all the values.

        Args:
            points: On an interval, a number or a list of positions. Otherwise one point, or an
                array with the coordinates along its last axis. For a drift in time, times or dates.

        Returns:
            An array of the same shape as ``points``. In 2-D and 3-D its last axis holds the
            components of the drift.
        """
        details = self._details
        x = as_points(
            details.drift_space, points, details.calendar if details.varies_in_time else None
        )
        return drift_at(
            details.drift_space, self.drift if details.outline is None else details.outline, x
        )

    def draws(self, count: int, seed: int | None = None) -> Sequence[Draw]:
        """Draw drifts from the posterior, to carry its doubt into whatever you compute from them.

        Under MPI every rank must call it, and use the same draws.

        Args:
            count: How many.
            seed: The same number gives the same draws.

        Returns:
            Objects that each have ``drift``, ``unknowns`` and ``at(points)``, as this result has.

        Raises:
            InputError: For a result of the monotone method, which has no posterior.
        """
        count = require_count("count", count, limits.DRAWS)
        seed = None if seed is None else require_count("seed", seed, 2**128, least=0)
        return draws_from(self._mixture(), count, seed, self._details.calendar)

    def predict(
        self, points: ArrayLike, times: ArrayLike | None = None
    ) -> dict[str, Floats] | tuple[dict[str, Floats], ...]:
        """Predict the state u, without the sensors' noise and errors.

        Under MPI every rank must pass the same arguments, and every rank gets all the values.

        Args:
            points: Positions, as for ``at``.
            times: Numbers or dates that broadcast against the points: one for all, one for each, or
                ``times[:, None]`` for a table of time by point. The default is the final time.

        Returns:
            Arrays for ``value`` and for the ``lower`` and ``upper`` end of its 95% interval, with
            NaN outside the domain and the span of the fit. Like ``fit``, a tuple with one such
            dictionary for each experiment where ``problem`` was a sequence.

        Raises:
            InputError: For a result of the monotone method, or for unsound points or times.
        """
        posterior, experiments = self._mixture()[0][0], range(len(self._details.records))
        with self._details.space.layout.computing():
            predictions = tuple(prediction(posterior, k, points, times) for k in experiments)
        return predictions if isinstance(self.fit, tuple) else predictions[0]

    def _mixture(self) -> Mixture:
        if not self._details.mixture:
            raise InputError('the monotone method has no posterior. Use method="bayes".')
        return self._details.mixture

    def _evaluate(self, names: list[str], x: Floats) -> Floats:
        """The drift, and perhaps the ends of its band after it."""
        if (outline := self._details.outline) is None:
            return evaluate(self._details.drift_space, [getattr(self, name) for name in names], x)
        return np.transpose(
            [np.interp(x[:, 0], outline[0], y) for y in outline[1 : 1 + len(names)]]
        )

    def table(self) -> dict[str, np.ndarray]:
        """Return the columns of drift.csv by name, as arrays that pandas takes and pickle keeps.

        Under MPI every rank must call it, and every rank gets the whole table.
        """
        table, space = self._drift_table(), self._details.space
        if self.potential is not None:
            points = np.column_stack([table[axis] for axis in "xyz"[: space.dimension]])
            table["potential"] = evaluate(space, [self.potential], points)[:, 0]
        return table

    def _drift_table(self) -> dict[str, np.ndarray]:
        space, calendar = self._details.drift_space, self._details.calendar
        names = ["drift"] if self.lower is None else ["drift", "lower", "upper"]
        if space.dimension == 1:
            fewest = _FEWEST_ROWS if self._details.outline is None else _ROWS_FOR_JUMPS
            x = np.linspace(space.lower, space.upper, max(fewest, len(space.line.nodes)))
            values = self._evaluate(names, x)
            axis = "t" if self._details.varies_in_time else "x"
            columns = dict(zip([axis, *names], np.vstack([x.T, values.T])))
            if (factor := self._details.factor_outline) is not None:
                for name, row in zip(("factor", "factor_lower", "factor_upper"), factor[1:]):
                    columns[name] = np.interp(x[:, 0], factor[0], row)
            return columns | ({"date": calendar.dates(x[:, 0])} if calendar and axis == "t" else {})
        axes, layout = "xyz"[: space.dimension], Layout(self.drift.function_space)
        vectors = [layout.values(getattr(self, name)).reshape(-1, len(axes)) for name in names]
        rows = joined(space.comm, np.hstack([layout.points[:: space.dimension], *vectors]))
        ticks = np.round((rows[:, : space.dimension] - space.lower) / space.length, _SORTING_DIGITS)
        names = [*axes, *(f"{name}_{axis}" for name in names for axis in axes)]
        return dict(zip(names, rows[np.lexsort(ticks.T[::-1])].T.copy()))


def details_of(result: Result) -> Details:
    """The private part of what a user passed as a result."""
    if not isinstance(result, Result):
        raise InputError(f"expected the Result of reconstruct, not {type(result).__name__}.")
    return result._details
