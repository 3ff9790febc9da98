import dataclasses
import gc
import itertools

from petsc4py import PETSc

import numpy as np
import pytest
from dolfinx import fem

import fem_drift as fd
from support import (
    borehole,
    distance,
    drift,
    error,
    kinds,
    line,
    manufactured,
    nodes,
    noisy,
    orders,
    state,
    steady_profile,
)


@pytest.fixture(scope="module")
def lawful():
    """A problem that meets all of the paper's assumptions, its profile, and K."""
    V = line(40)
    t = fem.Constant(V.mesh, 0.0)
    problem = fd.Problem(
        V,
        reaction=3,
        source=lambda x: 10 + 10 * x[0],
        initial=lambda x: x[0],
        boundary=[fd.Gradient(1, "left"), fd.Gradient(1 + t, "right")],
        time=t,
        final_time=0.5,
    )
    g = fd.simulate(problem, lambda x: np.sin(x[0]), steps=50)
    return problem, g, fd.DriftOperator(problem, g, steps=50)


def test_the_lawful_problem_meets_the_assumptions(lawful):
    result = fd.reconstruct(*lawful[:2])
    assert all(result.assumptions.values()) and not result.warnings


@pytest.mark.parametrize("seed", range(4))
def test_K_is_monotone(lawful, seed):
    a, b, c = np.random.default_rng(seed).uniform(0.1, 0.8, 3)
    low = nodes(lawful[2](lambda x: a * np.cos(3 * x[0]) - b))[1]
    high = nodes(lawful[2](lambda x: a * np.cos(3 * x[0]) - b + c * x[0] ** 2))[1]
    assert np.all(high > low)


def test_the_iterates_fall_from_the_initial_guess_onto_the_truth(lawful):
    problem, g, K = lawful
    seen = {}
    result = fd.reconstruct(problem, g, accelerate=False, steps=50, callback=seen.__setitem__)
    iterates = [nodes(seen[k])[1] for k in range(len(result.history) + 1)]
    assert iterates[0] == pytest.approx(nodes(K.initial_guess)[1])
    assert iterates[1] == pytest.approx(nodes(K(K.initial_guess))[1])
    assert all(np.all(later < earlier + 1e-9) for earlier, later in itertools.pairwise(iterates))
    assert result.stop_reason == "tolerance" and error(result, np.sin) < 1e-5


def test_the_fixed_point_fits_the_data(lawful):
    problem, g, K = lawful
    result = fd.reconstruct(problem, g, tolerance=1e-11, steps=50)
    assert distance(nodes(K(result.drift))[1], nodes(result.drift)[1]) < 1e-9
    assert nodes(fd.simulate(problem, result.drift, steps=50))[1] == pytest.approx(
        nodes(g)[1], 1e-10
    )


def test_derivatives_match_the_closed_form():
    problem = manufactured(line(200))
    K = fd.DriftOperator(problem, fd.mollify(problem, noisy(state, 401, 0)).profile)
    x, slope = nodes(K.gradient)
    exact = 2 + np.sin(2) + np.cos(2 * x + 1) / (2 * np.e)
    assert slope == pytest.approx(exact, abs=1e-5)
    curvature = exact / 2 - (1 + x / 2) * np.sin(2 * x + 1) / np.e
    assert nodes(K.laplacian)[1] == pytest.approx(curvature, abs=1e-4)


@pytest.mark.parametrize("kind", [fd.Gradient, fd.Flux, fd.Value])
@pytest.mark.parametrize(("degree", "least"), [(1, 1.4), (2, 1.9)])
def test_rates(degree, least, kind):
    data = noisy(state, 641, 0)
    results = [
        fd.reconstruct(manufactured(line(n, degree), kind), data, steps=100) for n in (20, 40, 80)
    ]
    errors = [error(result, drift) for result in results]
    assert orders(errors).min() > least and errors[-1] < 1e-3
    assert not results[-1].warnings


def in_units(metre=1.0, second=1.0, kelvin=1.0, origin=0.0, zero=0.0, sigma=0.0, **options):
    """One experiment in any units, with its drift brought back to the first ones."""
    V = line(40, ends=(origin, origin + metre))
    t = fem.Constant(V.mesh, 0.0)
    problem = fd.Problem(
        V,
        diffusivity=metre**2 / second,
        source=lambda x: (2.5 + 2 * (x[0] - origin) / metre) * kelvin / second,
        initial=lambda x: zero + kelvin * (x[0] - origin) / metre,
        boundary=[
            fd.Value(zero + 2 * kelvin * t / second, "left"),
            fd.Gradient(kelvin / metre, "right"),
        ],
        time=t,
        final_time=second,
    )
    data = noisy(lambda x: 2 + x, 161, sigma)  # u = x + 2t for q = 0.5 + 2x
    samples = fd.Samples(origin + metre * data.points, zero + kelvin * data.values)
    result = fd.reconstruct(problem, samples, **options)
    return nodes(result.drift)[1] * second / metre, kinds(result)


@pytest.mark.parametrize(
    "options",
    [{}, {"sigma": 1e-4}, {"sigma": 1e-4, "method": "bayes"}],
    ids=["clean", "noisy", "bayes"],
)
@pytest.mark.parametrize(
    "units",
    [
        {"metre": 1e-3, "second": 1e3, "kelvin": 1e-9},
        {"metre": 3e3, "second": 3e10, "kelvin": -40},
        {"origin": 1e6},
        {"zero": 273.15, "kelvin": 1e-3},
    ],
)
def test_units_change_no_digits(units, options):
    (plain, warnings), (other, other_warnings) = in_units(**options), in_units(**units, **options)
    assert distance(plain, np.linspace(0.5, 2.5, len(plain))) < 0.02
    assert distance(other, plain) < (1e-5 if {"origin", "zero"} & set(units) else 1e-8)
    assert warnings == other_warnings


@pytest.mark.parametrize("reaction", [0, 1e-6])
def test_without_reaction_or_fixed_values_the_level_of_the_data_counts(reaction):
    problem = fd.Problem(
        line(),
        reaction=reaction,
        source=lambda x: drift(x[0]) - 2,  # u = x − 2t
        initial=lambda x: x[0],
        boundary=[fd.Gradient(1, "all")],
        final_time=0.5,
    )
    result = fd.reconstruct(problem, noisy(lambda x: x - 1, 98, 0))
    assert error(result, drift) < 1e-4 and not result.warnings


def test_a_falling_steady_profile_with_fitted_ends():
    exact = steady_profile(lambda x: 2 - 3 * x)
    data = noisy(lambda x: 5 - 2 * exact(x), 401, 0)
    result = fd.reconstruct(borehole(line(100)), data)
    assert error(result, lambda x: 2 - 3 * x) < 1e-3
    assert result.stop_reason == "steady" and result.forward_solves == 1


def test_short_experiments_are_accelerated_unless_told_not_to():
    problem, data = manufactured(line(40), final_time=0.03), noisy(lambda x: state(x, 0.03), 161, 0)
    fast, plain = (fd.reconstruct(problem, data, steps=8, accelerate=a) for a in (True, False))
    assert fast.accelerated_from and plain.accelerated_from is None
    assert fast.forward_solves < 30 < 90 < plain.forward_solves
    assert max(error(fast, drift), error(plain, drift)) < 2e-3


def humps(V):
    """Two steady experiments with q = 1 + x, whose profiles (x − top)² each have a flat spot."""
    tops = 0.3, 0.7
    sources = [lambda x, a=a: 2 * (1 + x[0]) * (x[0] - a) - 2 for a in tops]
    problems = [borehole(V, a**2, (1 - a) ** 2, source=f) for a, f in zip(tops, sources)]
    return problems, [lambda x, a=a: (x - a) ** 2 for a in tops]


@pytest.mark.parametrize(
    ("method", "sigma"), [("monotone", 0), ("monotone", 1e-5), ("bayes", 1e-4)]
)
def test_one_experiment_covers_the_flat_spot_of_another(method, sigma):
    problems, profiles = humps(line())
    data = [noisy(profile, 501, sigma, seed) for seed, profile in enumerate(profiles)]
    with pytest.raises(fd.InputError, match=r"changes sign near x = 0\.(29|3).*bayes"):
        fd.reconstruct(problems[0], data[0])
    result = fd.reconstruct(problems, data, method=method)
    assert error(result, lambda x: 1 + x) < 0.01 and len(result.fit) == 2 and not result.warnings


def test_running_out_of_iterations_is_reported(lawful):
    result = fd.reconstruct(*lawful[:2], max_iterations=2)
    assert not result.converged and result.stop_reason == "max_iterations"
    assert "Not converged" in kinds(result)


def test_the_library_is_quiet_and_changes_nothing(lawful, capfd):
    problem, g, _ = lawful
    before, options = g.x.array.copy(), PETSc.Options().getAll()
    result = fd.reconstruct(problem, g, petsc_options={"pc_factor_mat_ordering_type": "rcm"})
    assert np.array_equal(g.x.array, before) and PETSc.Options().getAll() == options
    assert capfd.readouterr() == ("", "")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = False


def test_a_loop_leaves_nothing_behind():
    def alive():
        fd.reconstruct(borehole(line(10), 0, 1), noisy(steady_profile(drift), 50, 1e-4))
        gc.collect()
        return len(gc.get_objects())

    counts = [alive() for _ in range(12)]
    assert counts[-1] - counts[2] < 9


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "bays"}, "Did you mean 'bayes'"),
        ({"prior": "blocky", "method": "monotone"}, "--method bayes"),
        ({"method": "bayes", "smoothing": 1e-3}, "does not smooth"),
        ({"smoothing": -1}, "smoothing"),
        ({"steps": 10**9}, "limit"),
        ({"scheme": "crank"}, "sdirk4"),
        ({"noise": np.nan}, "noise"),
    ],
)
def test_bad_options_are_refused(lawful, options, words):
    with pytest.raises(fd.InputError, match=words):
        fd.reconstruct(lawful[0], noisy(state, 50, 0.01), **options)
