"""Checks on a woman-year panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.data.table import Table

YOUNG_COLUMNS = ("child_0", "child_1", "child_2", "child_3")
TEST_RESULTS = ("negative", "positive")
MOST_CHILDREN = 30


@dataclass(frozen=True)
class PanelRules:
    """What a model needs of a panel."""

    first_age: int = 13
    last_choice_age: int = 44
    last_age: int = 60
    tests: bool = True
    beans: bool = True
    covariates: Sequence[str] = ()
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict)


def check_panel(table: Table, rules: PanelRules) -> Units:
    """Type and check a panel; its rows come back sorted by woman and age."""
    optional = ["hiv_test"] * rules.tests + ["beans"] * rules.beans
    steady = list(dict.fromkeys(["marriage_age", *rules.covariates]))
    table.require("woman", "age", "pregnant", "children", *YOUNG_COLUMNS, *optional, *steady)
    table.identifier("woman", "woman")
    table.number("age", rules.first_age, rules.last_age, whole=True)
    table.number("marriage_age", 0, rules.last_age, whole=True)
    table.flag("pregnant", optional=True)
    table.number("children", 0, MOST_CHILDREN, whole=True)
    for name in YOUNG_COLUMNS:
        table.flag(name)
    for name in steady[1:]:
        table.covariate(name, rules.categories.get(name))
    for name in steady:
        table.constant_within_units(name)
    if rules.beans:
        table.number("beans", 0, 10, whole=True, optional=True)
    if rules.tests:
        _check_tests(table)
    _check_years(table, rules)
    _check_children(table)
    return table.units(sort_within_by="age")


def _check_years(table: Table, rules: PanelRules) -> None:
    rows = table.frame
    age, married = rows["age"].to_numpy(), rows["marriage_age"].to_numpy()
    first_line = pd.Series(table.lines).groupby([rows["woman"], rows["age"]]).transform("first")
    table.complain(
        first_line.notna() & (first_line != table.lines),
        lambda row: (
            f"age {age[row]:g} is already on line {first_line[row]:.0f}. "
            "Keep one row for each woman and age."
        ),
    )
    table.complain(
        rows["pregnant"].notna() & (age < married),
        lambda row: (
            f"pregnant is filled in at {age[row]:g}, before her marriage at "
            f"{married[row]:g}. Choices start at marriage: leave it empty."
        ),
    )
    late = age > rules.last_choice_age
    table.complain(
        late & (rows["pregnant"] == 1),
        lambda row: (
            f"she is pregnant at {age[row]:g}, after the last age of choice, "
            f"{rules.last_choice_age}. Leave it empty, or raise last_choice_age."
        ),
    )
    table.note(
        late & (rows["pregnant"] == 0), "past the last age of choice, so no choice is scored"
    )


def _check_children(table: Table) -> None:
    rows = table.frame
    young = rows[list(YOUNG_COLUMNS)].sum(axis=1)
    table.complain(
        rows["children"] < young,
        lambda row: (
            f"children is {rows['children'][row]:g}, but child_0 to child_3 mark {young[row]:g}."
        ),
    )
    tracked = ["age", "pregnant", "children", *YOUNG_COLUMNS]
    before = rows.sort_values("age", kind="stable").groupby("woman")[tracked].shift().sort_index()
    follows = rows["age"] == before["age"] + 1
    for name, cause in zip(YOUNG_COLUMNS, ("pregnant", *YOUNG_COLUMNS), strict=False):
        table.complain(
            follows & (rows[name] == 1) & (before[cause] == 0),
            f"{name} is 1, but {cause} was 0 the year before.",
        )
    table.complain(
        follows & (rows["children"] > before["children"]) & (before["pregnant"] == 0),
        "children rises, but pregnant was 0 the year before.",
    )


def _check_tests(table: Table) -> None:
    as_words = {"0": "negative", "0.0": "negative", "1": "positive", "1.0": "positive"}
    table.frame["hiv_test"] = table.frame["hiv_test"].astype("str").replace(as_words)
    result = table.category("hiv_test", TEST_RESULTS, optional=True)
    seen = table.flag("test_seen", optional=True) if table.has("test_seen") else np.nan
    table.frame["test_seen"] = np.where(result.notna(), np.nan_to_num(seen, nan=1.0), np.nan)
    age = table.frame["age"]
    first_positive = age.where(result == "positive").groupby(table.frame["woman"]).transform("min")
    conflict = (result == "negative") & (age > first_positive)
    if table.on_conflict == "drop":
        table.drop(conflict, "a negative test follows a positive one", whole_units=True)
    else:
        table.complain(
            conflict,
            lambda row: (
                f"a negative test at {age[row]:g} follows a positive one at "
                f'{first_positive[row]:g}. Correct it, or set on_conflict = "drop".'
            ),
        )
