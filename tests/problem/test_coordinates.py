"""Cylindrical and spherical coordinates, against closed forms and manufactured solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_drift as fd
from support import (
    SELF,
    distance,
    error,
    line,
    nodes,
    orders,
    pipe,
    pipe_flow,
    pipe_state,
    square_space,
)

POWERS = {"cylindrical": 1, "spherical": 2}
round_ones = pytest.mark.parametrize("coordinates", POWERS)


def state(r, t=1.0, math=np):
    return 2 + (1 + t) * r**2 + math.cos(r)


def manufactured(V, coordinates, form, has_axis):
    """The problem that ``state`` solves for q = r, with a flux inside and an exchange outside."""
    r, t, power = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0), POWERS[coordinates]
    u, slope = state(r, t, ufl), 2 * (1 + t) * r - ufl.sin(r)
    is_total = form == "conservative"
    source = r**2 - (2 * (1 + t) - ufl.cos(r)) + r * slope + is_total * (1 + power) * u
    source -= power * (2 * (1 + t) - ufl.sin(r) / (r + 1e-30))
    boundary = [fd.Exchange(3, u + slope / 3, "right")]
    boundary += [fd.Flux(is_total * r * u - slope, "left")] * (not has_axis)
    known = {"source": source, "initial": u, "boundary": boundary, "form": form}
    return fd.Problem(V, **known, time=t, final_time=1.0, coordinates=coordinates)


@round_ones
@pytest.mark.parametrize("form", ["advective", "conservative"])
@pytest.mark.parametrize("inner", [0.0, 0.5])
def test_the_state_and_the_monotone_drift_converge(coordinates, form, inner):
    states, drifts = [], []
    for cells in 10, 20, 40:
        V = line(cells, ends=(inner, 1.5))
        problem, profile = manufactured(V, coordinates, form, inner == 0), fem.Function(V)
        r, u = nodes(fd.simulate(problem, lambda x: x[0], steps=4))
        states.append(distance(u, state(r)))
        profile.interpolate(lambda x: state(x[0]))
        result = fd.reconstruct(problem, profile, steps=4)
        drifts.append(error(result, lambda r: r))
    assert np.all(orders(states) > 2.8) and states[-1] < 1e-6
    assert np.all(orders(drifts) > 1.4) and drifts[-1] < 1e-3
    assert not any("Boundary" in warning for warning in result.warnings)


@round_ones
@pytest.mark.parametrize("method", ["monotone", "bayes"])
def test_noisy_samples_on_a_domain_with_the_axis(coordinates, method):
    r, problem = (
        np.linspace(0, 1.5, 400),
        manufactured(line(30, ends=(0, 1.5)), coordinates, "advective", True),
    )
    samples = fd.Samples(r, state(r) + np.random.default_rng(0).normal(0, 1e-4, len(r)))
    result = fd.reconstruct(problem, samples, method=method, steps=4)
    assert error(result, lambda r: r) < 0.03
    assert not any("Boundary" in warning for warning in result.warnings)


@round_ones
def test_an_incompressible_flow_from_a_well_falls_with_the_area(coordinates):
    r, power = np.linspace(1, 3, 40), POWERS[coordinates]
    values = r**2 if power == 1 else np.exp(-2 / r)
    ends = [fd.Value(values[0], "left"), fd.Value("fit", "right")]
    problem = fd.Problem(
        line(40, ends=(1, 3)), boundary=ends, final_time=np.inf, coordinates=coordinates
    )
    result = fd.reconstruct(problem, fd.Samples(r, values, 1e-4), incompressible=True)
    assert result.at(r) == pytest.approx(2 / r**power, rel=3e-3)
    with pytest.raises(fd.InputError, match="source on the axis"):
        problem = fd.Problem(line(5), reaction=1, final_time=np.inf, coordinates=coordinates)
        fd.reconstruct(problem, fd.Samples(r / 3, values), incompressible=True)


def test_the_state_in_a_pipe_converges():
    errors = []
    for cells in 4, 8, 16:
        x, u = nodes(fd.simulate(pipe(square_space(cells, comm=SELF)), pipe_flow))
        errors.append(distance(u, pipe_state(x.T)))
    assert np.all(orders(errors) > 2.8) and errors[-1] < 1e-4


def test_an_incompressible_flow_that_widens_is_found_and_keeps_off_the_axis():
    """In the plane, the divergence of ``pipe_flow`` would be as large as its gradient."""
    rng = np.random.default_rng(0)
    points = rng.random((600, 2))
    samples = fd.Samples(points, pipe_state(points.T) + rng.normal(0, 1e-4, len(points)))
    result = fd.reconstruct(
        pipe(square_space(12, comm=SELF)), samples, incompressible=True, walls="right"
    )
    assert error(result, pipe_flow) < 0.05
    assert result.at([[0, 0.3], [1, 0.3]])[:, 0] == pytest.approx(0, abs=1e-9)


def test_a_problem_file_names_its_coordinates(tmp_path):
    (tmp_path / "ball.toml").write_text(
        '[domain]\ninterval = [0, 2]\ncoordinates = "spherical"\n[equation]\nsource = 6\n'
        'final_time = "steady"\n[boundary]\nleft = { flux = 0 }\nall = { value = 0 }'
    )
    r, u = nodes(fd.simulate(fd.read_problem(tmp_path / "ball.toml", cells=4), 0))
    assert u == pytest.approx(4 - r**2, abs=1e-12)


def test_what_has_no_meaning_in_round_coordinates_is_refused():
    square, samples = square_space(3, comm=SELF), fd.Samples(np.linspace(0, 1, 9), np.arange(9))

    def problem(V, *boundary, coordinates="cylindrical"):
        return fd.Problem(
            V, reaction=1, boundary=boundary, final_time=np.inf, coordinates=coordinates
        )

    V = line(4)
    for attempt, message in [
        (lambda: problem(V, coordinates="polar"), "unknown coordinates"),
        (lambda: problem(square, coordinates="spherical"), "an interval of r, not a 2-D"),
        (lambda: problem(line(4, ends=(-1, 1))), "r ≥ 0"),
        (lambda: problem(V, fd.Value(0, "left")), "no area"),
        (lambda: problem(square, fd.Flux(1, "left")), "no area"),
        (lambda: fd.reconstruct(problem(square), samples, no_slip="left"), "sticks to the axis"),
        (
            lambda: fd.reconstruct(
                [problem(V), problem(V, coordinates="cartesian")], [samples] * 2
            ),
            "same coordinates",
        ),
    ]:
        with pytest.raises(fd.InputError, match=message):
            attempt()
