import ast

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import structest as st
from structest.data.expressions import evaluate, slope
from structest.data.formula import parse_formula

ROWS = pd.DataFrame({"n": [0.0, 1, 2, 3], "urban": [1.0, 0, 1, 0], "g": pd.Categorical([*"1213"])})


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("n > 1 & urban", [0, 0, 1, 0]),
        ("n == 0 | n == 3 && urban == 0", [1, 0, 0, 1]),
        ("(n | urban) == 1", [1, 1, 1, 1]),
        ("2 * n^2", [0, 2, 8, 18]),
        ("g == 1 | 3 == g", [1, 0, 1, 1]),
        ("urban == 'Yes'", [1, 0, 1, 0]),
    ],
)
def test_a_term_means_what_it_does_in_stata_and_r(term, values):
    assert parse_formula(f"0 + I({term})").design(ROWS).matrix.ravel().tolist() == values


def test_a_code_that_is_no_level_is_refused():
    with pytest.raises(st.SpecificationError, match="level of g"):
        parse_formula("I(g == 4)").design(ROWS)


@pytest.mark.parametrize(
    "term", ["log1p(n) / (n + 1) - exp(-n)", "sqrt(n + 1) * abs(n - 2)", "maximum(n, 1)**2 + 2**n"]
)
def test_slopes_match_finite_differences(term):
    tree = ast.parse(term, mode="eval").body
    up, down = (evaluate(tree, ROWS.assign(n=ROWS.n + step)) for step in (1e-7, -1e-7))
    assert_allclose(slope(tree, ROWS, "n"), (up - down) / 2e-7, atol=1e-6)


@pytest.mark.parametrize(
    ("levels", "ordered", "refused"),
    [
        (["high", "low", "medium"], False, True),
        (["1", "10", "2"], False, True),
        (["low", "high", "Don't know"], True, True),
        (["low", "medium", "high"], False, False),
        (["a", "b", "c"], True, False),
    ],
)
def test_an_ordered_outcome_needs_an_order_that_was_chosen(levels, ordered, refused):
    model, codes = st.OrderedProbit("y ~ x"), [0, 1, 2, 2, 1, 0]
    rows = pd.DataFrame({"y": pd.Categorical.from_codes(codes, levels, ordered), "x": np.arange(6)})
    data = model.read(model.read(rows).frame)
    if refused:
        with pytest.raises(st.DataError, match="y"):
            model.parameters(data)
    else:
        assert "cut_2" in model.parameters(data) and data.arrays["outcome"].tolist() == codes
