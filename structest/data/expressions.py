"""The arithmetic that a formula may hold. It is interpreted here and never run as Python."""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from inspect import Parameter, Signature
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from structest.core.errors import SpecificationError, check_choice
from structest.data.text import FLAGS, names_like, spell, word_key

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("log", "log1p", "exp", "sqrt", "abs", "floor", "minimum", "maximum")
}
_ARITY = {"I": 1, "C": 1} | {name: function.nin for name, function in _FUNCTIONS.items()}
_SLOPES: dict[type | str, Callable[..., tuple[np.ndarray | float, ...]]] = {
    ast.Add: lambda a, b: (1, 1),
    ast.Sub: lambda a, b: (1, -1),
    ast.Mult: lambda a, b: (b, a),
    ast.Div: lambda a, b: (1 / b, -a / b**2),
    ast.Pow: lambda a, b: (b * a ** (b - 1), a**b * np.log(a)),
    ast.USub: lambda a: (-1,),
    ast.UAdd: lambda a: (1,),
    "I": lambda a: (1,),
    "log": lambda a: (1 / a,),
    "log1p": lambda a: (1 / (1 + a),),
    "exp": lambda a: (np.exp(a),),
    "sqrt": lambda a: (0.5 / np.sqrt(a),),
    "abs": lambda a: (np.sign(a),),
    "minimum": lambda a, b: (np.heaviside(b - a, 0.5), np.heaviside(a - b, 0.5)),
    "maximum": lambda a, b: (np.heaviside(a - b, 0.5), np.heaviside(b - a, 0.5)),
}
_MOST_NODES = 200
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Name, ast.Constant, ast.Load)
_STATA_OPERATORS = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|&&?|\|\|?|\^""")
_SPELLINGS = {"&": " and ", "|": " or ", "^": "**"}


class _Pairs(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        join = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, join, b), map(self.visit, node.values))


def in_python_spelling(text: str) -> str:
    """As in Stata and R, `&` and `|` bind after a comparison, and `^` is a power."""
    return _STATA_OPERATORS.sub(lambda found: _SPELLINGS.get(found[0][0], found[0]), text)


def parse_expression(text: str) -> ast.expr:
    """Parse one factor of a formula, refusing all but columns, constants and plain arithmetic."""
    try:
        tree = _Pairs().visit(ast.parse(in_python_spelling(text).strip(), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise SpecificationError(f'"{text}" in a formula cannot be parsed.') from None
    if sum(1 for _ in ast.walk(tree)) > _MOST_NODES:
        raise SpecificationError(f'"{text[:40]}..." is too long for one term. Make it a column.')
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            name = getattr(node.func, "id", "")
            allowed = _ARITY.get(name) == len(node.args) and not node.keywords
        elif isinstance(node, ast.Compare):
            allowed = len(node.ops) == 1
        elif isinstance(node, ast.Constant):
            allowed = isinstance(node.value, str | int | float)
        else:
            allowed = isinstance(node, _SYNTAX) or type(node) in _OPERATORS
        if not allowed:
            raise SpecificationError(
                f'"{text}" is not allowed in a formula. Use columns, numbers, arithmetic, single '
                f"comparisons and the functions {', '.join(_ARITY)}."
            )
    return tree


def variables_in(tree: ast.expr) -> list[str]:
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in functions]


def as_function(text: str) -> Callable[..., Any]:
    """An expression as the change of a `Scenario`: of columns or of parameters, and of `old`."""
    tree = parse_expression(text)

    def function(**values: Any) -> Any:
        if any(isinstance(value, pd.Series) for value in values.values()):
            return evaluate(tree, pd.DataFrame(values))
        return _traced(tree, values)

    names = dict.fromkeys(["old", *variables_in(tree)])
    function.__signature__ = Signature([Parameter(n, Parameter.KEYWORD_ONLY) for n in names])  # type: ignore[attr-defined]
    return function


def _traced(node: ast.expr, values: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return number
        case ast.Name(id=name):
            return values[name]
        case ast.Call(func=ast.Name(id=name), args=parts) if name in _FUNCTIONS:
            function = _FUNCTIONS[name]
        case ast.BinOp(left=a, op=op, right=b) | ast.Compare(left=a, ops=[op], comparators=[b]):
            function, parts = _OPERATORS[type(op)], [a, b]
        case ast.UnaryOp(op=op, operand=inner):
            function, parts = _OPERATORS[type(op)], [inner]
        case _:
            raise SpecificationError(f'"{ast.unparse(node)}" is no arithmetic on parameters.')
    return getattr(jnp, function.__name__, function)(*(_traced(part, values) for part in parts))


def label(tree: ast.expr) -> str:
    """A short name for parameters: t2 for I(t**2), year for I(year - 1965), log_x for log(x)."""
    match tree:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="I" | "C"), args=[inner]):
            return label(inner)
        case ast.BinOp(left=inner, op=ast.Add() | ast.Sub(), right=ast.Constant()):
            return label(inner)
        case ast.BinOp(left=inner, op=ast.Pow(), right=ast.Constant(value=int(power))):
            return f"{label(inner)}{power}"
    text = ast.unparse(tree)
    for symbol, word in zip(
        ("**", "*", "/", ">=", "<=", ">", "<", "!=", "+", "-"),
        ("pow", "x", "per", "from", "to", "over", "under", "not", "plus", "minus"),
        strict=True,
    ):
        text = text.replace(symbol, f" {word} ")
    return re.sub(r"[^\w.]+", "_", text).strip("_")


def evaluate(tree: ast.expr, frame: pd.DataFrame) -> pd.Series:
    """The factor's value in each row: numbers, or categories."""
    with np.errstate(all="ignore"):
        try:
            return pd.Series(_evaluate(tree, frame), index=frame.index)
        except (TypeError, OverflowError):
            raise SpecificationError(
                f'"{ast.unparse(tree)}" in a formula does arithmetic on what is no number.'
            ) from None


def _evaluate(node: ast.AST, frame: pd.DataFrame) -> Any:
    match node:
        case ast.Constant(value=str(text)):
            return text
        case ast.Constant(value=int(number) | float(number)):
            return np.float64(number)
        case ast.Name(id=name):
            found = next(iter(names_like(name, frame.columns)), name)
            check_choice("variable", found, frame.columns)
            return frame[found]
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _evaluate(inner, frame)
        case ast.Call(func=ast.Name(id="C"), args=[inner]):
            return pd.Series(_evaluate(inner, frame), index=frame.index).astype("category")
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return _FUNCTIONS[name](*(_number(argument, frame) for argument in arguments))
        case ast.UnaryOp(op=op, operand=inner):
            return _OPERATORS[type(op)](_number(inner, frame))
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_number(left, frame), _number(right, frame))
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            one, other = _evaluate(left, frame), _evaluate(right, frame)
            return _OPERATORS[type(op)](_as_in(one, other, right), _as_in(other, one, left))
    raise TypeError(node)


def _as_in(value: Any, column: Any, tree: ast.expr) -> Any:
    """A constant as the column that it is compared with spells it. No match would be all zeros."""
    if not isinstance(column, pd.Series) or np.ndim(value):
        return value
    number = FLAGS.get(word_key(value)) if isinstance(value, str) else value
    if pd.api.types.is_numeric_dtype(column) and number is not None:
        return number
    levels = column.astype("category").cat.categories
    if value not in levels:
        value = {word_key(level): level for level in levels}.get(word_key(value), spell(value))
    check_choice(f"level of {ast.unparse(tree)}", value, levels)
    return value


def slope(tree: ast.expr, frame: pd.DataFrame, variable: str) -> np.ndarray | float:
    """The factor's exact derivative in each row. At a kink it is the mean of the two sides."""
    if word_key(variable) not in map(word_key, variables_in(tree)):
        return 0.0
    match tree:
        case ast.Name():
            return 1.0
        case ast.Call(func=ast.Name(id=name), args=parts):
            rule = _SLOPES[name]
        case ast.BinOp(left=left, op=op, right=right):
            rule, parts = _SLOPES[type(op)], [left, right]
        case ast.UnaryOp(op=op, operand=inner):
            rule, parts = _SLOPES[type(op)], [inner]
        case _:
            raise TypeError(tree)
    with np.errstate(all="ignore"):
        outer = rule(*(_number(part, frame) for part in parts))
        inners = [slope(part, frame, variable) for part in parts]
        return sum(np.where(b == 0, 0.0, a * b) for a, b in zip(outer, inners, strict=True))


def is_step(node: ast.AST) -> bool:
    """Whether this is a step function, whose slope says nothing."""
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", "") not in _SLOPES
    if isinstance(node, ast.BinOp):
        return type(node.op) not in _SLOPES
    return isinstance(node, ast.Compare)


def _number(node: ast.AST, frame: pd.DataFrame) -> np.ndarray:
    value = np.asarray(_evaluate(node, frame))
    if value.dtype.kind not in "biuf":
        raise TypeError(node)
    return value.astype(float)
