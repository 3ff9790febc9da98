"""Formulas in text. Python's parser reads them, but only the operations listed here can run.

All arithmetic is in floating point, so that no formula can hang, as 9**9**9 would in integers.
"""

import ast
import functools
import keyword
import operator
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_drift import limits
from fem_drift._typing import Floats
from fem_drift.errors import InputError, require_choice
from fem_drift.problem.coefficients import Formula
from fem_drift.problem.landmarks import sign_changes
from fem_drift.problem.unknowns import Unknown, value_at


def _erf(x: Floats) -> Floats:
    from scipy.special import erf  # slow to import, and seldom needed

    return erf(x)


#: Each function, and its number of arguments; ``None`` stands for two or more.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{
        name: (getattr(np, name), 1)
        for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs", "floor")
    },
    "erf": (_erf, 1),
    "min": (lambda *terms: functools.reduce(np.minimum, terms), None),
    "max": (lambda *terms: functools.reduce(np.maximum, terms), None),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: operator.pow,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.And: lambda *terms: 1.0 * functools.reduce(np.logical_and, terms),
    ast.Or: lambda *terms: 1.0 * functools.reduce(np.logical_or, terms),
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_SPELLINGS = str.maketrans(
    {"^": "**", "−": "-", "×": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">="}
)
_ALLOWED = f"Use numbers, + - * / ^, comparisons, and the functions {', '.join(_FUNCTIONS)}."


class _Step(NamedTuple):
    operation: Callable[..., Any]
    arity: int


#: A formula in postfix order: steps, values, and the names of variables.
_Program = list[Any]


class Expression(Formula):
    """One scalar formula. ``parse`` makes them."""

    def __init__(self, program: _Program, unknowns: Mapping[str, Unknown]) -> None:
        self._program = program
        names = frozenset(item for item in program if isinstance(item, str))
        self._unknowns = {name: each for name, each in unknowns.items() if name in names}
        self.variables = names.difference(unknowns)
        self.constants = tuple(each.constant for each in self._unknowns.values())

    def at(self, x: Floats) -> Callable[[Floats], Floats]:
        """Return the formula at these positions as a function of time, with the rest worked out."""
        known = {name: value_at(each, x.T) for name, each in self._unknowns.items()}
        rest = _substitute(self._program, known | dict(zip("xyz", x)))
        return lambda times: _substitute(rest, {"t": times})[0]

    def landmarks(self, end: float) -> Floats:
        """Return the times at which a part in t alone changes its sign or its floor."""
        known = {name: each.constant.value[()] for name, each in self._unknowns.items()}

        def parts(times: Floats) -> list[Floats]:
            results: list[tuple[_Step, Any]] = []
            _substitute(self._program, known | {"t": times}, results)
            in_time = [(step, value) for step, value in results if np.ndim(value)]
            return [value % 2 if step.operation is np.floor else value for step, value in in_time]

        return sign_changes(parts, end)


def _substitute(
    program: _Program, known: dict[str, Floats], results: list[tuple[_Step, Any]] | None = None
) -> _Program:
    """Do every step with known operands, note it in ``results``, and return what is left."""
    rest: _Program = []
    for item in program:
        if isinstance(item, str):
            rest.append(known.get(item, item))
        elif isinstance(item, _Step) and not any(
            isinstance(operand, str | _Step) for operand in rest[-item.arity :]
        ):
            rest[-item.arity :] = [item.operation(*rest[-item.arity :])]
            if results is not None:
                results.append((item, rest[-1]))
        else:
            rest.append(item)
    return rest


def is_readable(name: str) -> bool:
    """Tell whether a name in a formula stays that name, unlike ``lambda`` or π."""
    spelled = unicodedata.normalize("NFKC", name.translate(_SPELLINGS))
    return spelled == name and not keyword.iskeyword(name)


def parse(
    text: str,
    variables: Collection[str],
    components: int = 1,
    unknowns: Mapping[str, Unknown] | None = None,
) -> list[Expression]:
    """Read a formula, or a vector of them between commas.

    Args:
        text: What the user wrote.
        variables: Those of x, y, z and t that it may hold.
        components: How many formulas are expected.
        unknowns: Further names that it may hold.

    Returns:
        One expression for each component.

    Raises:
        InputError: If the text is no such formula.
    """
    unknowns = unknowns or {}
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters, above the limit of "
            f"{limits.EXPRESSION_LENGTH:,}. Use a table."
        )
    if "#" in text:
        raise InputError("an expression cannot hold '#'. Put the comment outside the quotes.")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.translate(_SPELLINGS).split()), mode="eval").body
    except (SyntaxError, ValueError):
        raise InputError(
            f"cannot read the expression {text[:80]!r}. Check its brackets, and write every "
            "product with *, as in 2*x."
        ) from None
    except (RecursionError, MemoryError):
        raise InputError("the expression is nested too deeply. Simplify it.") from None
    parts = tree.elts if isinstance(tree, ast.Tuple | ast.List) else [tree]
    if len(parts) != components:
        raise InputError(
            f"{text[:80]!r} has {len(parts)} part(s) between commas, and needs {components}. "
            "Write decimals with a point."
        )
    return [Expression(_postfix(part, (*variables, *unknowns)), unknowns) for part in parts]


def _postfix(tree: ast.expr, variables: Collection[str]) -> _Program:
    program, pending = [], [tree]
    while pending:  # not recursive, since a long sum is a deep tree
        item, operands = _translate(pending.pop(), variables)
        program.append(item)
        pending += operands
    return program[::-1]


def _translate(node: ast.expr, variables: Collection[str]) -> tuple[Any, list[ast.expr]]:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return np.float64(number if abs(number) <= 1e308 else np.inf), []
        case ast.Name(id=name):
            require_choice("variable", name, (*variables, "pi"))
            return (np.float64(np.pi) if name == "pi" else name), []
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _Step(_OPERATORS[type(op)], 1), [operand]
        case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
            return _Step(_OPERATORS[type(op)], 2), [left, right]
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            raise InputError("join comparisons with 'and' or 'or', or write 0.2 < x < 0.5.")
        case ast.BoolOp(op=op, values=operands):
            return _Step(_OPERATORS[type(op)], len(operands)), operands
        case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
            chain = functools.partial(_compare, [_OPERATORS[type(op)] for op in ops])
            return _Step(chain, len(ops) + 1), [node.left, *node.comparators]
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]):
            require_choice("function", name, _FUNCTIONS)
            function, arity = _FUNCTIONS[name]
            if len(operands) != (arity or max(len(operands), 2)):
                raise InputError(f"{name} takes {arity or 'two or more'} argument(s).")
            return _Step(function, len(operands)), operands
    raise InputError(f"the expression holds something other than arithmetic. {_ALLOWED}")


def _compare(tests: list[Callable[..., Any]], *terms: Floats) -> Floats:
    outcomes = (test(left, right) for test, left, right in zip(tests, terms, terms[1:]))
    return 1.0 * functools.reduce(np.logical_and, outcomes)
