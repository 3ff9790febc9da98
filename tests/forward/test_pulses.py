"""No pulse is lost, however it is written and wherever it acts."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_drift as fd
from support import SELF, line, nodes, square_space

STARTS = 0.0, 0.3712, 0.7451


def train(time, width=0.002):
    return float(any(start <= time < start + width for start in STARTS))


def between(t, on, off):
    return ufl.conditional(ufl.And(t > on, t < off), 1, 0)


class Pump:
    def __init__(self, clock):
        self.clock = clock

    def __call__(self, x):
        return np.full(x.shape[1], float(0.5 < float(self.clock) < 0.506))

    def level(self, x):
        return 1 + 0 * x[0]


@pytest.mark.parametrize(
    "wrap",
    [
        Pump,
        lambda t: Pump(t).__call__,
        lambda t: partial(lambda clocks, x: Pump(clocks["t"])(x), {"t": t}),
    ],
    ids=["object", "method", "partial"],
)
def test_any_callable_may_hold_a_pulse(wrap):
    V = line(4)
    t = fem.Constant(V.mesh, 0.0)
    known = {"diffusivity": Pump(t).level, "initial": 0, "time": t, "final_time": 1}
    u = fd.simulate(fd.Problem(V, source=wrap(t), **known), 0)
    assert u.x.array == pytest.approx(0.006, rel=1e-5) and type(t) is fem.Constant
    with pytest.raises(fd.InputError, match="reaction cannot depend on time"):
        fd.Problem(V, reaction=wrap(t), **known)


@pytest.mark.parametrize("where", ["source", "flux"])
def test_every_pulse_of_a_train_arrives_in_two_dimensions(where):
    V = square_space(3, comm=SELF)
    t = fem.Constant(V.mesh, 0.0)

    def load(x):
        return train(t.value) * 2 * x[1]

    given = {"source": load} if where == "source" else {"boundary": [fd.Flux(load, "left")]}
    u = fd.simulate(fd.Problem(V, **given, initial=0, time=t, final_time=1), [0, 0])
    assert fem.assemble_scalar(fem.form(u * ufl.dx)) == pytest.approx(0.006, rel=1e-4)


def test_a_switch_in_ufl_is_found_however_brief():
    V = line(4)
    t, one = fem.Constant(V.mesh, 0.0), fem.Function(V)
    one.x.array[:] = 1
    source = one * (between(t, -1, 0.2) + 1e6 * between(t, 0.6133, 0.6133 + 1e-6))
    u = fd.simulate(fd.Problem(V, source=source, initial=0, time=t, final_time=1), 0)
    assert u.x.array == pytest.approx(1.2, rel=1e-5)


@pytest.mark.parametrize(
    ("source", "total"),
    [
        ('"where(7*t - floor(7*t) < 1e-5, 1e5, 0)"', 1),
        ('"1 + where(t > 0.411 and t < 0.413, 1e3 * sin(500*pi*(t - 0.411))^2, 0)"', 2),
        ('{ file = "doses.csv", variable = "t" }', 0.3),
    ],
)
def test_pulses_in_a_problem_file(tmp_path, source, total):
    rows = "0,1\n0.2,1\n0.2,0\n0.71,0\n0.71,1e4\n0.71001,1e4\n0.71001,0\n1,0\n"
    (tmp_path / "doses.csv").write_text("t,f\n" + rows)
    equation = f"[equation]\ninitial = 0\nfinal_time = 1\nsource = {source}\n"
    (tmp_path / "p.toml").write_text("domain.interval = [0, 1]\n" + equation)
    problem = fd.read_problem(tmp_path / "p.toml", cells=4)
    assert fd.simulate(problem, 0).x.array == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize("is_ufl", [True, False])
def test_pulses_in_the_drift_move_the_profile(is_ufl):
    """u = x − ∫(q − f) dt."""
    V = line(4)
    t = fem.Constant(V.mesh, 0.0)
    given = {"initial": lambda x: x[0], "boundary": [fd.Gradient(1, "all")]}
    problem = fd.Problem(V, **given, source=between(t, 0.3712, 0.5), time=t, final_time=1)
    drift = sum(between(t, start, start + 0.002) for start in STARTS) + between(t, 1 - 1e-15, 2)
    drift = drift if is_ufl else lambda x: train(t.value) + 0 * x[0]
    states = fd.simulate(problem, drift, times=[1, 0, 0.2, 0.3722])
    for u, shift in zip(states, [0.1288 - 0.006, 0, -0.002, -0.002]):
        assert nodes(u)[1] == pytest.approx(nodes(u)[0] + shift, abs=1e-6)
    x, u = nodes(fd.simulate(problem, drift))
    assert u == pytest.approx(x + 0.1228, abs=1e-6)


def test_given_steps_that_miss_a_pulse_draw_a_warning():
    V = line(4)
    t = fem.Constant(V.mesh, 0.0)
    problem = fd.Problem(V, source=Pump(t), initial=0, time=t, final_time=1)
    with pytest.warns(UserWarning, match="Coarse time steps"):
        fd.simulate(problem, 0, steps=7)


@pytest.mark.parametrize("options", [{"method": "monotone"}, {"varies": "none"}])
def test_a_reconstruction_sees_a_second_pulse(options):
    """u = x + ∫(f − q) dt, so a lost pulse would pass for a smaller drift."""
    V = line(10)
    t = fem.Constant(V.mesh, 0.0)

    def source(x):
        return 0 * x[0] + 10 * (t.value < 0.02) + 50 * (0.7461 < t.value < 0.7471)

    given = {"initial": lambda x: x[0], "boundary": [fd.Gradient(1, "all")]}
    problem = fd.Problem(V, **given, source=source, time=t, final_time=1)
    x = np.linspace(0, 1, 60)
    samples = fd.Samples(x, x - 0.75 + np.random.default_rng(0).normal(0, 1e-4, 60))
    assert fd.reconstruct(problem, samples, **options).at(0.5) == pytest.approx(1, abs=0.01)


def test_a_series_follows_a_pulse_between_its_steps():
    V = line(10)
    t = fem.Constant(V.mesh, 0.0)
    given = {"initial": lambda x: x[0], "boundary": [fd.Gradient(1, "all")], "time": t}
    problem = fd.Problem(V, **given, source=50 * between(t, 0.7461, 0.7471))
    x, times = np.tile(np.linspace(0, 1, 10), 3), np.repeat([0.8, 0.9, 1.0], 10)
    values = x + 0.05 - times + np.random.default_rng(0).normal(0, 1e-4, 30)
    result = fd.reconstruct(problem, fd.Samples(x, values, times=times), varies="none", steps=20)
    assert result.mean_drift["value"] == pytest.approx(1, abs=0.001) and not result.warnings


def test_a_drift_that_outruns_the_mesh_draws_a_warning(command, tmp_path, recwarn):
    ends = "boundary = { left.value = 0, right.value = 1 }"
    text = f'domain.interval = [0, 1]\nequation.final_time = "steady"\n{ends}'
    (tmp_path / "p.toml").write_text(text)
    problem = fd.read_problem("p.toml", cells=10)
    fd.simulate(problem, 30)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"Coarse mesh.*number 2\.5"):
        fd.simulate(problem, 100)
    status, _, said = command("simulate", "p.toml", "--drift", 100, "--cells", 10, "--out", "u.csv")
    assert status == 0 and "Coarse mesh" in said
