"""Formulas to design matrices. formulaic parses the terms and codes the categories."""

import ast
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from structest.core.errors import SpecificationError
from structest.data.expressions import (
    evaluate,
    in_python_spelling,
    label,
    parse_expression,
    variables_in,
)
from structest.data.limits import MOST_CELLS, MOST_FORMULA_CHARACTERS, MOST_LEVELS, MOST_TERMS
from structest.data.text import name_key, spell

CONSTANT = "const"
TYPE = "type"
"""The word that makes coefficients differ by unobserved type: `type` alone, or `type:x`.

A column of that name is written `C(type)` or `I(type)`.
"""


class Column(NamedTuple):
    """One column of a design matrix.

    It is the product of its `parts`: a factor's number, with its level if it is a category.
    """

    name: str
    variables: frozenset[str]
    by_type: bool = False
    parts: tuple[tuple[int, Hashable | None], ...] = ()


class Design(NamedTuple):
    matrix: np.ndarray
    columns: tuple[Column, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)


@dataclass(frozen=True)
class Formula:
    """The right-hand side of a formula. A term is a tuple of factors; the constant's is empty."""

    text: str
    factors: tuple[ast.expr, ...]
    terms: tuple[tuple[int, ...], ...]
    by_type: tuple[bool, ...]
    nested: tuple[tuple[str, str], ...] = ()

    @property
    def variables(self) -> list[str]:
        """The columns that the formula reads, in order."""
        return list(dict.fromkeys(name for tree in self.factors for name in variables_in(tree)))

    def design(self, frame: pd.DataFrame) -> Design:
        """Evaluate on typed columns. No row is dropped: see `Table.covariate` for missing ones."""
        import formulaic

        values = [evaluate(tree, frame) for tree in self.factors]
        for outer, inner in self.nested:
            if pd.api.types.is_numeric_dtype(evaluate(ast.Name(outer), frame)):
                raise SpecificationError(
                    f'"{outer}/{inner}" in a formula is no ratio. Write I({outer} / {inner}) for '
                    f"one, or {outer} + {outer}:{inner} for an interaction."
                )
        levels: dict[int, list[str]] = {}
        raw: dict[int, pd.Index] = {}
        plain: dict[str, Any] = {"rows": np.zeros(len(frame))}
        for k, value in enumerate(values):
            if pd.api.types.is_numeric_dtype(value):
                plain[f"f{k}"] = self._finite(k, value.to_numpy(dtype=float), frame)
                continue
            categories = value.astype("category").cat
            levels[k], raw[k] = _level_names(categories.categories), categories.categories
            plain[f"f{k}"] = pd.Categorical.from_codes(categories.codes, range(len(levels[k])))
        self._check_size(levels, len(frame))
        # formulaic sees only names made here, so it evaluates nothing that a user wrote.
        terms = [":".join(f"f{k}" for k in term) or "1" for term in self.terms]
        coded = formulaic.Formula(" + ".join(["0", *terms]), _ordering="none").get_model_matrix(
            pd.DataFrame(plain), output="numpy", na_action="raise"
        )
        columns = [
            Column(
                self._name(coded_name, levels),
                frozenset(name for k in term for name in variables_in(self.factors[k])),
                by_type,
                tuple((k, None if n is None else raw[k][n]) for k, n in _parts(coded_name)),
            )
            for term, by_type, structure in zip(
                self.terms, self.by_type, coded.model_spec.structure, strict=True
            )
            for coded_name in structure.columns
        ]
        design = Design(np.asarray(coded, float).reshape(len(frame), len(columns)), tuple(columns))
        for name in (name for name, count in Counter(design.names).items() if count > 1):
            raise SpecificationError(
                f'Two terms of "{self.text}" are both named "{name}". Drop one.'
            )
        return design

    def _check_size(self, levels: dict[int, list[str]], rows: int) -> None:
        for k, names in levels.items():
            if len(names) > MOST_LEVELS:
                raise SpecificationError(
                    f'"{ast.unparse(self.factors[k])}" has {len(names):,} categories, and the '
                    f"limit in a formula is {MOST_LEVELS:,}. Group them, or use it as a number."
                )
        sizes = {k: len(names) for k, names in levels.items()}
        columns = sum(math.prod(sizes.get(k, 1) for k in term) for term in self.terms)
        if columns > MOST_TERMS or rows * columns > MOST_CELLS:
            raise SpecificationError(
                f'"{self.text}" makes up to {columns:,} columns of {rows:,} rows; the limits are '
                f"{MOST_TERMS:,} columns and {MOST_CELLS:,} cells. Use fewer terms or categories."
            )

    def _finite(self, factor: int, values: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            tree = self.factors[factor]
            where = ", ".join(
                f"{name} is {evaluate(ast.Name(name), frame).iloc[bad[0]]}"
                for name in variables_in(tree)
            )
            raise SpecificationError(
                f'"{ast.unparse(tree)}" is not finite in {len(bad):,} of the rows, '
                f"first where {where}."
            )
        return values

    def _name(self, coded_name: str, levels: dict[int, list[str]]) -> str:
        parts = [
            label(self.factors[k]) + ("" if level is None else f"_{levels[k][level]}")
            for k, level in _parts(coded_name)
        ]
        return "_x_".join(parts) or CONSTANT


def _parts(coded_name: str) -> list[tuple[int, int | None]]:
    found = re.findall(r"f(\d+)(?:\[(?:T\.)?(\d+)\])?", coded_name)
    return [(int(k), int(level) if level else None) for k, level in found]


def _level_names(levels: pd.Index) -> list[str]:
    """Numbers are named by six digits, as in saved results, unless that makes two alike."""
    short = [f"{x:g}" if isinstance(x, float) else str(x) for x in levels]
    return short if len(set(short)) == len(short) else list(map(spell, levels))


@lru_cache(maxsize=256)
def parse_formula(text: str, types: bool = False) -> Formula:
    """Parse a right-hand side. With `types`, the word `type` stands for the unobserved type."""
    import formulaic

    if len(text) > MOST_FORMULA_CHARACTERS:
        raise SpecificationError(
            f"A formula may have up to {MOST_FORMULA_CHARACTERS:,} characters."
        )
    try:
        tree = formulaic.parser.DefaultFormulaParser().get_ast(in_python_spelling(text))
        if _most_terms(tree) > MOST_TERMS:
            raise ValueError(f"it expands past the limit of {MOST_TERMS:,} terms.")
        nested = tuple(_check_operators(tree))
        parsed: Any = formulaic.Formula(in_python_spelling(text), _ordering="none")
    except SpecificationError:
        raise
    except Exception as error:  # formulaic fails on odd text in ways of its own
        cause = (str(error).splitlines() or ["it is malformed."])[0]
        raise SpecificationError(f'The formula "{text}" cannot be parsed: {cause}') from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise SpecificationError(f'"{text}" must be a right-hand side only, such as "x + z".')
    factors: dict[str, ast.expr] = {}
    terms: dict[tuple[int, ...], bool] = {}
    for term in parsed:
        latent = [f for f in term.factors if types and f.expr.lower() == TYPE]
        own = [f for f in term.factors if f.expr != "1" and f not in latent]
        for factor in own:
            looked_up = factor.eval_method.value == "lookup"
            factors[factor.expr] = (
                ast.Name(factor.expr) if looked_up else parse_expression(factor.expr)
            )
        key = tuple(sorted(list(factors).index(factor.expr) for factor in own))
        terms[key] = terms.get(key, False) or bool(latent)
    # Lower orders come first, so that each category loses its base level to the right term.
    ordered = sorted(terms, key=len)
    by_type = tuple(terms[k] for k in ordered)
    return Formula(text, tuple(factors.values()), tuple(ordered), by_type, nested)


def _check_operators(node: Any) -> Iterator[tuple[str, str]]:
    """Refuse arithmetic that a formula would ignore. Yields the two sides of each `a/b`."""
    if not hasattr(node, "operator"):
        return
    for argument in node.args:
        yield from _check_operators(argument)
    symbol = node.operator.symbol
    if len(node.args) != 2 or symbol not in ("**", "^", "*", ":", "-", "/"):
        return
    left, right = ([str(term) for term in argument.to_terms()] for argument in node.args)
    if len(right) != 1:
        return
    number, x, z = right[0][:1].isdigit(), left[-1] if left else "1", right[0]
    if symbol in ("**", "^") and len(left) == 1 and z != "1":
        meant = f"I({x}**{z}) for a power"
    elif symbol in "*:" and len(left) == 1 and name_key(z) in map(name_key, x.split(":")):
        meant = f"I({z}**2) for a square"
    elif symbol in "*/" and len(left) == 1 and (number or x[:1].isdigit()) and "1" not in (x, z):
        meant = f"I({x} {symbol} {z})"
    elif symbol == "-" and not number and {*z.split(":")} not in [{*t.split(":")} for t in left]:
        meant = f"I({x} - {z}) for a difference; a minus only removes a term that is there"
    else:
        if symbol == "/" and len(left) == 1 and x.isidentifier() and x.lower() != TYPE:
            yield x, z
        return
    raise SpecificationError(f'"{x}{symbol}{z}" in a formula is not arithmetic. Write {meant}.')


def _most_terms(node: Any) -> int:
    """A bound on the terms that formulaic will list, found before it starts to."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_most_terms(argument) for argument in node.args]
    match node.operator.symbol:
        case "*":
            count = math.prod(sizes) + sum(sizes)
        case ":":
            count = math.prod(sizes)
        case "**" | "^":
            power = re.search(r"\d+", str(node.args[1]))
            count = max(sizes[0], 2) ** min(int(power[0]) if power else 1, 20)
        case _:
            count = sum(sizes)
    return min(count, MOST_TERMS + 1)


def column_scales(matrix: np.ndarray, counts: Any = 1) -> np.ndarray:
    """A `Parameter.scale` for each column's coefficient: one over its typical nonzero size.

    Each row stands for `counts` [rows, 1] of its kind.
    """
    nonzero = (counts * (matrix != 0)).sum(axis=0)
    size = np.sqrt((counts * matrix**2).sum(axis=0) / np.maximum(nonzero, 1))
    return 1 / np.where(size > 0, size, 1.0)
