"""Evaluate elementary UFL expressions of x and ``Constant``s with NumPy.

DOLFINx would call the C compiler whenever a number in them changes, and take one time per call.
Anything else, such as a ``Function`` or a derivative, is left to ``fem.Expression``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from fem_drift._typing import Floats

_OPERATORS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Atan: np.arctan,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
    classes.Indexed: lambda tensor, index: tensor[index],
}


def _is_supported(node: ufl.core.expr.Expr) -> bool:
    if isinstance(node, classes.MultiIndex):
        return all(isinstance(index, classes.FixedIndex) for index in node)
    if isinstance(node, fem.Constant | classes.SpatialCoordinate):
        return True
    is_known = type(node) in _OPERATORS or isinstance(node, classes.RealValue | classes.Zero)
    return is_known and (isinstance(node, classes.Condition) or not node.ufl_shape)


def is_elementary(expression: ufl.core.expr.Expr) -> bool:
    """Tell whether NumPy can evaluate a whole expression."""
    return all(map(_is_supported, unique_post_traversal(expression)))


def degree_in(expression: ufl.core.expr.Expr, clock: fem.Constant | None) -> float:
    """Bound the degree of an expression as a polynomial in t. It is infinite if that is none."""
    degrees: dict[ufl.core.expr.Expr, float] = {}
    for node in unique_post_traversal(expression):
        own = [degrees[each] for each in node.ufl_operands]
        if isinstance(node, classes.Product):
            degrees[node] = sum(own)
        elif isinstance(node, classes.Sum) or (isinstance(node, classes.Division) and not own[1]):
            degrees[node] = max(own)
        else:
            degrees[node] = np.inf if any(own) else float(node is clock)
    return degrees[expression]


def evaluate(
    expression: ufl.core.expr.Expr, x: Floats, clock: fem.Constant | None, times: Floats
) -> Floats:
    """Return the values at positions (3, site), with a column of times in place of ``clock``."""
    return _nodes(expression, x, clock, times)[expression]


def parts_in_time(expression: ufl.core.expr.Expr, clock: fem.Constant, times: Floats) -> list:
    """Return, at some times, each elementary part of any expression that depends on t alone."""
    values = _nodes(expression, None, clock, times[:, None, None]).values()
    return [each.ravel() for each in values if np.shape(each) == (len(times), 1, 1)]


def _nodes(
    expression: ufl.core.expr.Expr, x: Floats | None, clock: fem.Constant | None, times: Floats
) -> dict[ufl.core.expr.Expr, Any]:
    """Evaluate every node that is elementary, and that needs no positions if none are given."""
    values: dict[ufl.core.expr.Expr, Any] = {}
    for node in unique_post_traversal(expression):
        if not (_is_supported(node) and all(each in values for each in node.ufl_operands)):
            continue
        if isinstance(node, fem.Constant):
            values[node] = times if node is clock else node.value
        elif isinstance(node, classes.SpatialCoordinate):
            values |= {} if x is None else {node: x}
        elif isinstance(node, classes.MultiIndex):
            values[node] = tuple(map(int, node))
        elif node.ufl_operands:
            values[node] = _OPERATORS[type(node)](*(values[each] for each in node.ufl_operands))
        else:
            values[node] = float(node)
    return values
