import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fem_drift import InputError
from fem_drift.io.expressions import parse

X, T = 0.3, 2.0


def value(text):
    (formula,) = parse(text, "xt")
    with np.errstate(all="ignore"):
        return float(np.ravel(formula.at(np.array([[X], [0], [0]]))(np.array([[T]])))[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 1", 0.91),
        ("2^3^2", 512),
        ("2 * 3**-1 * t", 4 / 3),
        ("1 − 2×π", 1 - 2 * math.pi),
        ("where(0.2 < x <= 0.3, t, 5)", 2),
        ("where(x > 1 or t > 1 and x < 0, 1, 7)", 7),
        ("(x < 1) + (t > 1) - (x == 2)", 2),
        ("min(3, t, 5) * max(x, 0)", 0.6),
        ("erf(x) + floor(-x)", math.erf(0.3) - 1),
        ("sqrt(abs(log(exp(-4))))\n + tan(0) + tanh(0) + cos(0)", 3),
        ("9**9**9", math.inf),
        ("1" + "0" * 400, math.inf),
        ("+".join(["x"] * 1000), 300),
    ],
    ids=lambda item: str(item)[:20],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "__import__('os').getcwd()",
            "x.real",
            "[x][0]",
            "(lambda: 1)()",
            "(y := 1)",
            "'a'",
            "1j",
        ),
        *(
            "y",
            "sinn(x)",
            "sin",
            "sin(x, 1)",
            "sin(x=1)",
            "min(1)",
            "sin(*x)",
            "True",
            "x if t else 1",
        ),
        *("", "2x", "0,5", "x > 0 & x < 1", "1 # + x", "1 << 9", "x\0"),
        *("(" * 4000 + "1" + ")" * 4000, "-" * 9000 + "1" + "x", "1+" * 6000 + "1"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError):
        parse(text, "xt")


LEAVES = st.sampled_from([("x", X), ("t", T), ("pi", math.pi)]) | st.floats(0, 9).map(
    lambda v: (repr(v), v)
)


def combine(parts):
    (a, u), (b, v), k = parts
    return [
        (f"({a} + {b})", u + v),
        (f"({a} - {b})", u - v),
        (f"({a} * {b})", u * v),
        (f"({a} / (1 + ({b})^2))", u / (1 + v**2)),
        (f"-sin({a})", -math.sin(u)),
        (f"max({a}, {b})", max(u, v)),
        (f"where(x < t, {a}, {b})", u),
    ][k]


@given(
    st.recursive(
        LEAVES, lambda inner: st.tuples(inner, inner, st.integers(0, 6)).map(combine), max_leaves=12
    )
)
def test_random_formulas_have_their_value(formula):
    assert value(formula[0]) == pytest.approx(formula[1], abs=1e-6)


@given(st.text("xt019.e+-*/^()<=,[] _sinmaxwher'", max_size=14) | st.text(max_size=8))
def test_any_text_gives_a_number_or_a_clear_refusal(text):
    try:
        assert isinstance(value(text), float)
    except InputError as refusal:
        assert str(refusal).endswith(".")
