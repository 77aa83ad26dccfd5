import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.data.formula import parse_formula
from structest.data.reader import read_table

FRAME = pd.DataFrame(
    {"x": [1.0, 2, 3, 4], "Group": list("abca"), "type": [0, 1, 1, 0], "my x": [2.0, 2, 5, 7]}
)


def test_terms_become_named_columns():
    design = parse_formula("group + I(x**2) + log(X) + `my x` + I(group == 'B'):x").design(FRAME)
    expected = {
        "const": [1, 1, 1, 1],
        "group_b": [0, 1, 0, 0],
        "group_c": [0, 0, 1, 0],
        "x2": [1, 4, 9, 16],
        "log_X": np.log([1, 2, 3, 4]),
        "my x": [2, 2, 5, 7],
        "group_B_x_x": [0, 2, 0, 0],
    }
    assert design.names == tuple(expected)
    np.testing.assert_allclose(design.matrix.T, list(expected.values()))


def test_two_spellings_of_one_column_both_work():
    table = read_table(FRAME)
    table.require("X", "x")
    assert table.number("X").tolist() == table.number("x").tolist() == [1, 2, 3, 4]


def test_a_column_named_type_is_not_the_unobserved_type():
    design = parse_formula("Type + I(type)", types=True).design(FRAME)
    assert [(c.name, c.by_type) for c in design.columns] == [("const", True), ("type", False)]


@pytest.mark.parametrize(
    "term",
    [
        "open('{path}', 'w')",
        "I(__import__('pathlib').Path('{path}').touch())",
        "{{open('{path}', 'w')}}",
        "C(x, open('{path}', 'w'))",
        "I(x.to_csv('{path}'))",
        "I([open('{path}', 'w') for _ in x])",
        "I((lambda: 1)())",
        "I(x[0])",
    ],
)
def test_a_formula_cannot_run_python(term, tmp_path):
    path = tmp_path / "touched"
    with pytest.raises(st.SpecificationError):
        parse_formula(term.format(path=path)).design(FRAME)
    assert not path.exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "limit of 5,000 terms"),
        ("(a + b + c)**999999999", "limit of 5,000 terms"),
        ("x + " * 2000 + "x", "5,000 characters"),
        ("I(" + "x + " * 200 + "x)", "too long"),
        ("I(9**9**9**9)", "not finite"),
        ("C(x)", "2,000 categories"),
        ("C(x % 100):C(x % 101)", "10,101 columns"),
        ("log(x)", "not finite in 1 of the rows, first where x is 0"),
    ],
)
def test_a_formula_past_the_limits_is_refused(text, cause):
    with pytest.raises(st.SpecificationError, match=cause):
        parse_formula(text).design(pd.DataFrame({"x": np.arange(2000)}))


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("x + x**2", "I(x**2)"),
        ("log(x)^3", "I(log(x)**3)"),
        ("x + x*x", "I(x**2)"),
        ("x + x:X", "I(X**2)"),
        ("x - type", "I(x - type)"),
        ("x/type", "I(x / type)"),
        ("x/100", "I(x / 100)"),
    ],
)
def test_arithmetic_outside_i_is_not_dropped(text, meant):
    with pytest.raises(st.SpecificationError) as refused:
        parse_formula(text).design(FRAME)
    assert meant in str(refused.value)


def test_the_operators_of_terms_still_work():
    assert parse_formula("(x + type)**2 - type:x - 1").design(FRAME).names == ("x", "type")
    assert len(parse_formula("Group/x").design(FRAME).names) == 6
