"""The arithmetic that a formula may hold. It is interpreted here and never run as Python."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import SpecificationError, check_choice
from structest.data.text import names_like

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
_MOST_NODES = 200
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Name, ast.Constant, ast.Load)


def parse_expression(text: str) -> ast.expr:
    """Parse one factor of a formula, refusing all but columns, constants and plain arithmetic."""
    try:
        tree = ast.parse(text, mode="eval").body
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
            column, other = _evaluate(left, frame), _evaluate(right, frame)
            if isinstance(other, str) and isinstance(column, pd.Series):
                levels = column.astype("category").cat.categories
                other = {str(level).lower(): level for level in levels}.get(other.lower(), other)
                check_choice(f"level of {ast.unparse(left)}", other, levels)
            return _OPERATORS[type(op)](column, other)
    raise TypeError(node)


def _number(node: ast.AST, frame: pd.DataFrame) -> np.ndarray:
    value = np.asarray(_evaluate(node, frame))
    if value.dtype.kind not in "biuf":
        raise TypeError(node)
    return value.astype(float)
