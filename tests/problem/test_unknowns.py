from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_drift as fd
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.schemes import Stepping
from fem_drift.forward.solver import Forward
from fem_drift.io import expressions
from fem_drift.problem import coefficients, unknowns
from fem_drift.problem.adjustment import adjusted
from fem_drift.problem.statement import definition_of
from support import line

FILE = """
units = { length = "m", time = "day" }
domain.interval = [0, 1]
heat = { conductivity = "K*(1 + x)", heat_capacity = "K*1e6" }
equation = { reaction = "K", source = "K*t", initial = "K*x", final_time = 1 }
boundary = { left = { exchange = "K", ambient = "K*t" }, right.value = "K" }
"""
PRIOR = "unknowns.k = { value = 2, sigma = 0.5 }"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "p.toml").write_text(text)
        return fd.read_problem(tmp_path / "p.toml", cells=10)

    return read


def final_state(definition):
    model = DiscreteModel(definition)
    drift = np.full((1, model.space.quadrature.count), 0.1)
    return Forward([model], Stepping(None, 5, 5), None).solve(drift)[0].profile


def test_a_setting_is_as_if_the_file_held_that_number(read):
    definition = definition_of(read(FILE.replace("K", "k") + PRIOR))
    expected = {k: final_state(definition_of(read(FILE.replace("K", str(k))))) for k in (2, 1.3)}
    for stated in definition, definition.over(1, None):
        assert final_state(adjusted(stated, {"k": 1.3})) == pytest.approx(expected[1.3], rel=1e-12)
    assert definition.unknowns["k"].value == 2
    with pytest.raises(fd.InputError, match="positive"):
        DiscreteModel(adjusted(definition, {"k": -1}))
    assert final_state(definition) == pytest.approx(expected[2], rel=1e-12)


def test_constants_in_every_kind_of_coefficient_follow_without_compiling(monkeypatch):
    V = line(10)
    k, x = fem.Constant(V.mesh, 2.0), ufl.SpatialCoordinate(V.mesh)[0]
    known = {"diffusivity": k, "source": (k * x**2).dx(0), "initial": lambda x: k.value * x[0]}
    known |= {"boundary": [fd.Value(k, "left")], "final_time": 0.1}
    plain = definition_of(fd.Problem(V, **known, time=None))
    definition = definition_of(fd.Problem(V, **known, unknowns={"k": fd.Unknown(k, 1)}))
    k.value = 3
    expected, k.value = final_state(plain), 2.5
    assert final_state(definition) != pytest.approx(expected)
    monkeypatch.delattr(coefficients, "compile_expression")
    assert final_state(adjusted(definition, {"k": 3})) == pytest.approx(expected, rel=1e-12)
    assert k.value == 2.5


def test_python_refusals():
    V = line(4)
    k, other = fem.Constant(V.mesh, 2.0), fem.Constant(V.mesh, 0.0)
    prior, site = fd.Unknown(k, 1), SimpleNamespace(k=k)

    def state(names=("k",), **known):
        return fd.Problem(V, initial=0, final_time=1, unknowns=dict.fromkeys(names, prior), **known)

    assert definition_of(state(source=lambda x: site.k.value * x[0])).unknowns == {"k": prior}
    for words, call in {
        "unused": lambda: state(source=lambda x: x[0]),
        "shadow": lambda: state(["t"], source=k),
        "also stands for 'k'": lambda: state(["k", "m"], source=k),
        "also stands for the time": lambda: state(source=k, time=k),
        "holds a Constant": lambda: state(source=k * other),
        "scalar fem.Constant": lambda: fd.Unknown(2.0, 1),
        "above zero": lambda: fd.Unknown(other, 1, positive=True),
    }.items():
        with pytest.raises(fd.InputError, match=words):
            call()


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("m = { value = 1, sigma = 1 }", "'m' is unused"),
        ("x = { value = 1, sigma = 1 }", "shadow"),
        ("exp = { value = 1, sigma = 1 }", "shadow"),
        ("lambda = { value = 1, sigma = 1 }", "Rename"),
        ("fit = { value = 1, sigma = 1 }", "Rename"),
        ("k-2 = { value = 1, sigma = 1 }", "cannot name"),
        ("m = 1", "unknowns.m must be a table"),
        ("m = { value = 1 }", "both a value and a sigma"),
        ("m = { value = 1, sigma = 0 }", "unknowns.m: sigma must be a positive"),
        ("m = { value = inf, sigma = 1 }", "must be finite"),
        ("m = { value = -1, sigma = 1, positive = true }", "above zero"),
        ('m = { value = 1, sigma = 1, positive = "no" }', "true or false"),
    ],
)
def test_file_refusals(read, entry, words):
    with pytest.raises(fd.InputError, match=words):
        read(f"{FILE.replace('K', 'k')}{PRIOR}\nunknowns.{entry}")


def test_one_experiment_may_use_an_unknown_alone(read):
    text = f'{FILE.replace("K", "2")}{PRIOR}\n[[experiment]]\n[[experiment]]\nsource = "k"'
    first, second = map(definition_of, read(text))
    assert first.unknowns == second.unknowns and list(first.unknowns) == ["k"]


def test_every_function_of_an_expression_is_reserved():
    assert set(unknowns.RESERVED) == {*"xyzt", "pi", *expressions._FUNCTIONS}
