"""The main job: from problems and data to a checked drift."""

from collections.abc import Sequence
from typing import TypeAlias

from dolfinx import fem

from fem_drift import limits
from fem_drift._typing import Coefficient, Floats
from fem_drift.bayes.inference import driver
from fem_drift.bayes.inference.setup import beginning
from fem_drift.bayes.parameters import radial
from fem_drift.bayes.settings import BayesSettings
from fem_drift.data import placement
from fem_drift.data.closed_box import with_fitted_total
from fem_drift.data.film import Film
from fem_drift.data.frames import Frames, as_frames
from fem_drift.data.impossible import without_impossible
from fem_drift.data.observations import Observations
from fem_drift.data.samples import Samples
from fem_drift.data.series import Series
from fem_drift.data.window import Window, within
from fem_drift.discrete.geometry import Sites
from fem_drift.discrete.solver_options import Options
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError, require_choice, require_count, require_positive
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.io.along import Along, read_along
from fem_drift.method import Callback, Experiment, Settings
from fem_drift.monotone import reconstruction as monotone
from fem_drift.monotone.mollifier import Smoothing
from fem_drift.monotone.requirements import has_operator, require_determined
from fem_drift.problem.coefficients import vector_fields
from fem_drift.problem.definition import Definition
from fem_drift.problem.experiments import pair_up
from fem_drift.problem.flow import Constraints, Sides
from fem_drift.problem.known_drift import KnownDrift
from fem_drift.problem.statement import Problem
from fem_drift.results import comparison, exchange
from fem_drift.results.assembly import result_of
from fem_drift.results.periods import PERIODS
from fem_drift.results.result import Result, details_of

Data: TypeAlias = Samples | Film | fem.Function


def reconstruct(
    problem: Problem | Sequence[Problem],
    data: Data | Sequence[Data],
    *,
    method: str | None = None,
    varies: str | None = None,
    prior: str | None = None,
    robust: bool = False,
    potential: bool = False,
    incompressible: bool = False,
    walls: Sides = None,
    no_slip: Sides = None,
    along: Along = None,
    totals: str | None = None,
    compare: bool = False,
    smoothing: Smoothing = "auto",
    noise: float | None = None,
    window: Window | None = None,
    crop: bool = False,
    guess: Coefficient = None,
    steps: int | None = None,
    scheme: str | None = None,
    accelerate: bool = True,
    tolerance: float = 1e-7,
    max_iterations: int = 500,
    callback: Callback | None = None,
    petsc_options: Options | None = None,
) -> Result:
    """Recover the drift q from measurements of u(·, T), or of u at any times.

    Args:
        problem: The experiment, or a sequence of experiments on one space that share the drift.
        data: ``Samples``, a ``Film`` or a ``Function`` taken as exact; one for each experiment.
        method: "monotone" is the paper's iteration. "bayes" fits the samples through the forward
            model and gives a band. The default is "monotone" wherever that can do what is asked.
        varies: The drift varies in "x" (the default), in "t" alone, or in "none" of them.
        prior: For "bayes": "smooth" (the default), or "blocky" for layers and jumps.
        robust: For "bayes": whether outliers lose their weight. The report lists them.
        potential: Whether q = −∇φ, with φ in the result. In 2-D and 3-D it needs "bayes".
        incompressible: For "bayes": whether ∇·q = 0.
        walls: For "bayes": where q·n = 0. Sides or a mesh file's tags with commas between, "all",
            a locator, an array of facets, a measure such as ``ds(2)``, or a list of such.
        no_slip: The same, for where q = 0.
        along: Something known, of which the drift is a multiple: a coefficient, an expression as
            text, or the path of a table in time or space. ``varies`` then speaks of the factor,
            and is "none" by default if ``along`` varies in time.
        totals: For a series on an interval: "day", "week", "month" or "year". ``Result.totals``
            then has the drift's integral over each such period.
        compare: For such a series: whether ``Result.classical`` is to have the estimates of the
            classical methods for the daily wave.
        smoothing: For "monotone": the mollifier's λ, "auto" or "none". See ``mollify``.
        noise: The samples' standard deviation σ, if known.
        window: The first and last time of a series to keep. Either may be ``None``.
        crop: Whether to leave out samples outside the domain, which are otherwise refused.
        guess: The drift from which the search starts. By default "monotone" takes the paper's
            q₀, and "bayes" the constant that fits best.
        steps: Time steps. By default they are refined until they no longer affect the drift.
        scheme: "sdirk4" (the default), or "euler" for the paper's backward Euler.
        accelerate: Whether a slow monotone iteration may switch to Anderson acceleration.
        tolerance: The relative change of the drift at which to stop.
        max_iterations: The number of iterations after which to give up.
        callback: Called on every rank as ``callback(iteration, drift)``, from iteration 0.
        petsc_options: Options for the forward solver and the mollifier.

    Raises:
        InputError: If the input is unsound, or the method cannot work on it.
    """
    has_varies = varies is not None
    varies, prior = "x" if varies is None else varies, "smooth" if prior is None else prior
    require_choice("varies", varies, ("x", "t", "none"))
    require_choice("prior", prior, ("smooth", "blocky"))
    if totals is not None:
        require_choice("period of totals", totals, PERIODS)
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of (iteration, drift).")
    sigma = None if noise is None else require_positive("noise", noise, or_zero=True)
    problems, datasets, is_single = pair_up(problem, data)
    datasets = [_placed(*pair, window, crop) for pair in zip(problems, datasets)]
    is_series, space = any(map(_is_series, datasets)), problems[0].space
    constraints = Constraints.of(problems[0], incompressible, walls, no_slip, potential)
    problems = [*map(with_fitted_total, problems, datasets)]
    only_bayes = {
        "a series": is_series,
        "a film": (is_film := any(isinstance(each, Film) for each in datasets)),
        f"varies={varies!r}": varies != "x",
        "robust": robust,
        "along": along is not None,
        "a problem with unknowns": any(problem.unknowns for problem in problems),
        "a dispersivity": any(problem.dispersivity for problem in problems),
        **constraints.reported(),
    }
    only_bayes["potential"] &= space.dimension > 1 or method is None
    need = next((name for name, is_asked in only_bayes.items() if is_asked), None)
    method = _choose_method(method, problems, need, prior, smoothing)
    if along is not None and (prior == "blocky" or any(constraints.reported().values())):
        raise InputError(
            "along goes with neither the blocky prior nor constraints on the flow. Leave out "
            "--prior, --potential, --incompressible, --walls and --no-slip, and build the walls "
            "into --along."
        )
    if space.dimension == 1:
        varies = _variation_on_line(space, varies, prior, constraints)
    _require_supported(problems, is_series, varies, prior)
    if is_film:
        given = {"window": window is not None, "--compare": compare, "--totals": totals is not None}
        if along is not None and varies != "none":
            raise InputError("a film gives one factor on --along. Add --varies none.")
        given["--potential beside --incompressible"] = potential and incompressible
        _require_supported_for_film(problems, datasets, given)

    with space.layout.computing():
        shared = Settings(
            tolerance=require_positive("tolerance", tolerance, or_zero=True),
            max_iterations=require_count("max_iterations", max_iterations, limits.ITERATIONS, 0),
            callback=callback,
            guess=None if guess is None else _nodal_guess(problems[0], guess),
            steps=steps,
            scheme=scheme,
            petsc_options=petsc_options,
            potential=constraints.potential,
        )
        models, observed = _experiments(problems, datasets, sigma, varies)
        known, tabular = None, [each for each in observed if not isinstance(each, Frames)]
        if along is not None:
            known, models = _known_part(along, models, observed)
            varies = varies if has_varies or known.course is None else "none"
            _require_one_variable(known, varies)
        if varies == "t" or (known and known.course is not None):
            _require_one_clock(problems, tabular)
        if totals is not None:
            in_space = varies == "x" or not (known is None or known.is_uniform)
            exchange.require_summable(totals, models, tabular, in_space)
        if compare:
            comparison.require_comparable(models, tabular)
        if method == "bayes":
            settings = BayesSettings(
                **vars(shared),
                prior=prior,
                varies=varies,
                robust=bool(robust),
                constraints=constraints,
                along=known,
            )
            estimate = driver.reconstruct(models, observed, settings)
            result = result_of(models, observed, settings, estimate, is_single)
            if totals is not None:
                details_of(result).extras["totals"] = exchange.totals(result, totals)
            if compare:
                details_of(result).extras["classical"] = comparison.compare(estimate.mixture[0][0])
            return result
        own = monotone.MonotoneSettings(
            **vars(shared), smoothing=smoothing, accelerate=bool(accelerate)
        )
        profiles = [
            Experiment(m, each)
            for m, each in zip(models, observed)
            if isinstance(each, Observations)
        ]
        return result_of(models, observed, own, monotone.reconstruct(profiles, own), is_single)


def _choose_method(
    method: str | None,
    problems: Sequence[Definition],
    need: str | None,
    prior: str,
    smoothing: Smoothing,
) -> str:
    """The paper's, unless it cannot work or there is a ``need`` that only "bayes" meets."""
    if method is None:
        method = "bayes" if need or prior == "blocky" or not has_operator(problems) else "monotone"
    require_choice("method", method, ("monotone", "bayes"))
    if method == "monotone" and prior == "blocky":
        raise InputError("the blocky prior belongs to the bayes method. Add --method bayes.")
    if method == "monotone" and need:
        raise InputError(f"{need} needs the bayes method. Leave out --method, or say bayes.")
    if method == "bayes" and smoothing != "auto":
        raise InputError("the bayes method does not smooth the data. Leave out smoothing.")
    if method == "monotone":
        require_determined(problems[0].space, len(problems))
    return method


def _variation_on_line(space: Space, varies: str, prior: str, constraints: Constraints) -> str:
    """How a drift on an interval may still vary under its constraints."""
    if constraints.closed is not None and (constraints.incompressible or varies != "x"):
        raise InputError(
            "on an interval, a drift that is incompressible or does not vary in x is the same "
            "everywhere, so a wall would make it zero. Leave out the walls, or the other option."
        )
    if constraints.incompressible and prior == "blocky":
        raise InputError(
            "an incompressible drift on an interval is constant, so it has no jumps. Leave out "
            "--incompressible or --prior."
        )
    if constraints.potential and varies == "t":
        raise InputError("a potential does not vary in time. Leave out --potential or --varies.")
    if constraints.incompressible and space.power:
        radial.require_outflow(space, varies)
        return varies
    return "none" if constraints.incompressible and varies == "x" else varies


def _require_supported(
    problems: Sequence[Definition], is_series: bool, varies: str, prior: str
) -> None:
    """Refuse a kind of drift that such experiments cannot show. The manual's limits say why."""
    if problems[0].space.dimension > 1 and (prior == "blocky" or varies == "t"):
        raise InputError(
            "the blocky prior and a drift that varies in time work on intervals only. Leave out "
            "--prior and --varies."
        )
    if any(problem.sensor_errors for problem in problems) and not is_series:
        raise InputError(
            "the sensors' errors can be fitted only to a series: in one profile they are noise. "
            "Name the column of times with --time, or leave out [sensors]."
        )
    if prior == "blocky" and varies != "x":
        raise InputError("the blocky prior is for a drift that varies in x. Leave out --prior.")
    if varies == "t" and not is_series:
        raise InputError(
            "a drift that varies in time needs a series. Name the column of times with --time, or "
            "pass Samples(..., times=...)."
        )


def _require_supported_for_film(
    problems: Sequence[Definition], datasets: Sequence[Data], options: dict[str, bool]
) -> None:
    """Refuse what the fit to a film cannot do, given which of some options are in use."""
    space = problems[0].space
    shapes = {each.values.shape[1:] if isinstance(each, Film) else None for each in datasets}
    lacks = options | {
        "other data, or a film of another size": len(shapes) > 1,
        f"{space.coordinates} coordinates": bool(space.power),
        'initial = "steady"': any(each.initial_from == "steady" for each in problems),
    }
    if lack := next((name for name, is_used in lacks.items() if is_used), None):
        raise InputError(f"a film cannot be fitted with {lack}. Leave that out.")


def _is_series(data: Data) -> bool:
    return isinstance(data, Samples) and data.times is not None


def _placed(problem: Definition, data: Data, window: Window | None, crop: bool) -> Data:
    """Samples in the problem's units, without those that the user wants left out."""
    if not isinstance(data, Samples):
        return data
    data = within(data, window)
    data = placement.in_units(without_impossible(data) if problem.is_heat else data, problem.units)
    return placement.cropped(problem.space, data) if crop else data


def _experiments(
    problems: Sequence[Definition], datasets: Sequence[Data], sigma: float | None, varies: str
) -> tuple[list[DiscreteModel], list[Observations | Series | Frames]]:
    """Assemble each problem, and reduce its data to a profile, a series or frames."""
    space, models, observed = problems[0].space, [], list[Observations | Series | Frames]()
    for problem, data in zip(problems, datasets):
        if isinstance(data, Film):
            problem, frames = as_frames(problem, data, sigma)
            models.append(DiscreteModel(problem, space))
            observed.append(frames)
            continue
        if isinstance(data, Samples) and data.times is not None:
            problem, series = placement.as_series(problem, data, sigma)
            if problem.uses_data:
                series.require_signal()
            models.append(DiscreteModel(problem, space))
            observed.append(series)
            continue
        problem.require_no_data("a single profile")
        models.append(DiscreteModel(problem, space))
        unknowns = space.dimension + len(models[-1].fitted) if varies == "none" else None
        observed.append(Observations(space, data, sigma, unknowns))
    return models, observed


def _require_one_clock(
    problems: Sequence[Definition], observed: Sequence[Observations | Series]
) -> None:
    """Refuse experiments that cannot share a drift that varies in time."""
    if any(each.steady for each in problems):
        raise InputError(
            "a steady experiment cannot share a drift that varies in time. Leave it out."
        )
    if len({each.calendar for each in observed if isinstance(each, Series)}) > 1:
        raise InputError(
            "series that share a drift in time need one time zero, but these begin on different "
            "dates. Give the problem a start that is no later than the first reading."
        )


def _known_part(
    along: Along, models: list[DiscreteModel], observed: Sequence[Observations | Series | Frames]
) -> tuple[KnownDrift, list[DiscreteModel]]:
    """Read ``along`` on the clock of the first series, whose model then lists any table."""
    series = {k: each for k, each in enumerate(observed) if isinstance(each, Series)}
    span = min(map(beginning, models, observed)), max(model.end for model in models)
    k = min(series, default=0)
    known, problem = read_along(along, models[k].problem, series.get(k), span)
    if problem is not models[k].problem:
        models = [*models[:k], DiscreteModel(problem, problem.space), *models[k + 1 :]]
    return known, models


def _require_one_variable(known: KnownDrift, varies: str) -> None:
    """Refuse a factor and a known part whose product would vary in both space and time."""
    if (varies == "x" and known.course is not None) or (varies == "t" and not known.is_uniform):
        other = "t" if varies == "x" else "x"
        raise InputError(
            f"along varies in {other} and its factor in {varies}, but a drift cannot vary in both "
            f"space and time. Use --varies none or --varies {other}."
        )


def _nodal_guess(problem: Definition, guess: Coefficient) -> Floats:
    """A guess as unknowns of the drift's space."""
    drifts = problem.space.drifts
    fields = vector_fields("guess", guess, problem.space.mesh, problem.clock)
    if any(field.varies for field in fields):
        raise InputError("guess must not depend on time. Remove t from it.")
    cell_dofs = drifts.V.dofmap.list
    sites = Sites(drifts.V.mesh, problem.space.cells, drifts.V.ufl_element().basix_element.points)
    function = fem.Function(drifts.V)
    for axis, field in enumerate(fields):
        function.x.array[len(fields) * cell_dofs.ravel() + axis] = field(sites)
    return drifts.values(function)
