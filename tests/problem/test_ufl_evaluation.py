import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from fem_drift.discrete.geometry import Sites
from fem_drift.problem import ufl_evaluation
from fem_drift.problem.coefficients import Field
from support import SELF

DOMAIN = mesh.create_unit_square(SELF, 3, 2)
X, T = ufl.SpatialCoordinate(DOMAIN), fem.Constant(DOMAIN, 0.25)
PAIR = fem.Constant(DOMAIN, np.array([2.0, -3.0]))
SITES = Sites(DOMAIN, np.arange(12, dtype=np.int32), np.array([[0.2, 0.3], [0.6, 0.1]]))


def test_every_operator_agrees_with_the_form_compiler():
    a, b = X[0] + T, PAIR[1] * X[1]
    functions = ufl.sqrt, ufl.exp, ufl.ln, ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh
    tests = [compare(a, 0.7) for compare in (ufl.lt, ufl.le, ufl.gt, ufl.ge)]
    tests += [ufl.And(tests[0], b < -1), ufl.Or(tests[0], ufl.Not(b < -1))]
    parts = [function(a) for function in functions] + [ufl.conditional(c, b, 0) for c in tests]
    parts += [a / b, b**-3, 2**b, abs(b), ufl.atan(b), ufl.min_value(a, -b), ufl.max_value(a, -b)]
    compiled = fem.Expression(ufl.as_vector(parts), SITES.reference, comm=SELF)
    for time in 0.1, 0.25:
        T.value = time
        theirs = compiled.eval(DOMAIN, SITES.cells).reshape(SITES.count, -1).T
        assert all(map(ufl_evaluation.is_elementary, parts))
        ours = [ufl_evaluation.evaluate(part, SITES.x, None, np.empty(0)) for part in parts]
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


@pytest.mark.parametrize("is_elementary", [True, False])
def test_either_route_follows_the_time_and_leaves_it_as_it_was(is_elementary):
    expression = T * (X[0] ** 2 + X[1] ** 2 if is_elementary else X[ufl.i] * X[ufl.i])
    assert ufl_evaluation.is_elementary(expression) == is_elementary
    times = np.array([1.0, 3.0])
    values = Field("source", expression, DOMAIN, T).sampler(SITES)(times)
    np.testing.assert_allclose(values, np.outer(times, (SITES.x**2).sum(axis=0)))
    assert T.value == 0.25


def test_only_a_true_ramp_counts_as_linear_in_time():
    x, t = X[0], T
    ramps = [1 + t, ufl.sin(x) * (2 - t) / (1 + x) + 3 * t]
    others = [t * t, x / (1 + t), abs(t - 1), t * ufl.conditional(t < 1, 1, 0), ufl.exp(t), t**2]
    assert all(Field("f", each, DOMAIN, t).is_linear for each in ramps)
    assert not any(Field("f", each, DOMAIN, t).is_linear for each in others)
    assert not Field("f", lambda x: t.value + x[0], DOMAIN, t).is_linear
