"""Bad input gets one error that lists each fault with its line and woman."""

import numpy as np
import pandas as pd
import pytest

import structest as st


@pytest.fixture
def frame(reference):
    return pd.read_csv(reference / "small_panel.csv")


@pytest.fixture
def faulty(frame, tmp_path):
    """Row k of the frame is on line k + 4, below a title and an empty line."""
    frame.loc[1, "schooling"] = "primry"
    frame.loc[6, "hiv_test"] = "negative"
    frame.loc[8, "age"] = 32
    frame.loc[11, "children"] = 0
    path = tmp_path / "panel.csv"
    path.write_text("My survey\n\n" + frame.drop(columns="land_high").to_csv(index=False))
    return path


FAULTS = [
    'there is no column "land_high".',
    'line 5, woman 1: schooling is "primry". Did you mean "primary"?',
    "line 10, woman 2: a negative test at 19 follows a positive one at 17.",
    "line 12, woman 3: age 32 is already on line 11.",
    "line 15, woman 3: children is 0, but child_0 to child_3 mark 1.",
]


def test_one_error_lists_every_fault_in_order(faulty):
    with pytest.raises(st.DataError) as caught:
        st.Fertility().read(faulty)
    assert [p[: len(f)] for p, f in zip(caught.value.problems, FAULTS, strict=True)] == FAULTS


@pytest.mark.parametrize("verb", ["fit", "check"])
def test_the_command_lists_them_and_fails(verb, faulty, command, tmp_path):
    spec, out = tmp_path / "spec.toml", tmp_path / "run"
    spec.write_text('[model]\nname = "fertility"\n')
    arguments = (
        [spec, "--data", faulty, "--out", out] if verb == "fit" else [faulty, "--spec", spec]
    )
    status, printed = command(verb, *arguments)
    assert status != 0 and "Traceback" not in printed
    assert "panel.csv has 5 problems" in printed
    assert all(fault in printed for fault in FAULTS)
    assert not (out / "result.json").exists()


def test_a_likelihood_that_is_not_finite_at_the_start_names_the_woman(command, tmp_path):
    (tmp_path / "counts.csv").write_text("Title\ny,x\n1,0\n2,1\n0,1000\n3,0\n")
    (tmp_path / "spec.toml").write_text(
        '[model]\nname = "poisson"\nformula = "y ~ x"\n'
        '[data]\nfile = "counts.csv"\n[parameters]\nstart = { x = 5.0 }\n'
    )
    status, printed = command("fit", tmp_path / "spec.toml", "--out", tmp_path / "run")
    assert status != 0 and "line 5" in printed and "finite" in printed


@pytest.mark.parametrize(
    ("row", "column", "value", "fault"),
    [
        (0, "age", 7, 'line 2, woman 1: age is "7"; it must be a whole number from 13 to 60'),
        (0, "children", 31, "from 0 to 30"),
        (0, "beans", 88, "from 0 to 10"),
        (1, "child_0", 1, "line 3, woman 1: child_0 is 1, but pregnant was 0"),
        (1, "children", 4, "children rises, but pregnant was 0"),
        (1, "birth_year", 1980, "must be constant for each woman"),
        (3, "age", 15, "before her marriage at 16"),
        (2, "region", None, 'region is empty. Fill it in, or set on_missing = "drop"'),
    ],
)
def test_impossible_values(frame, row, column, value, fault):
    frame.loc[row, column] = value
    with pytest.raises(st.DataError, match=fault):
        st.Fertility().read(frame)


def test_every_missing_column_is_listed(frame):
    with pytest.raises(st.DataError) as caught:
        st.Fertility().read(frame.drop(columns=["woman", "age", "hiv_test", "region"]))
    assert len(caught.value.problems) == 4


def test_drops_take_whole_women_and_leave_the_design_in_place(frame):
    frame = frame.assign(weight=frame["woman"] / 10, village=frame["woman"] % 5)
    frame.loc[1, "region"] = None
    frame.loc[6, "hiv_test"] = "negative"
    frame.loc[8, "weight"] = None
    units = (
        st.Fertility()
        .read(
            frame.sample(frac=1, random_state=0),
            weights="weight",
            cluster="village",
            on_missing="drop",
            on_conflict="drop",
        )
        .units
    )
    assert sorted(units.ids) == list(range(4, 25))
    np.testing.assert_array_equal(units.weights, units.ids / 10)
    np.testing.assert_array_equal(units.clusters, units.ids % 5)
    assert [(step.kind, step.rows, step.units) for step in units.flow] == [
        ("read", 105, 24),
        ("dropped", 5, 1),
        ("dropped", 3, 1),
        ("dropped", 4, 1),
        ("used", 93, 21),
    ]
