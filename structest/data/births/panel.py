"""Checks on a woman-year panel."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.core.errors import DataError
from structest.data.codes import means_no_answer
from structest.data.cohorts.attrition import OUTCOMES_COLUMN
from structest.data.cohorts.follow_up import type_follow_up
from structest.data.limits import MOST_CHILDREN
from structest.data.table import Table
from structest.data.text import TEST_WORDS, map_distinct, word_key

YOUNG_COLUMNS = ("child_0", "child_1", "child_2", "child_3")
TEST_RESULTS = ("negative", "positive")
SINGLE, IN_UNION, ENDED = 0, 1, 2
"""The values of `union`: before her first union, in one, and after one has ended."""
_RESULT_OF = {
    word: result
    for result, words in (("negative", "0 no false neg -"), ("positive", "1 yes true pos +"))
    for word in (result, f"hiv {result}", *words.split())
} | {word: TEST_RESULTS[int(value)] for word, value in TEST_WORDS.items()}
_NO_RESULT = re.compile(r"(hiv )?(indetermin(ate|ant)|inconclusive|not tested|no result)")
NEVER_CODE = "If that is a code for never, list it under missing."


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
    statuses: tuple[int, ...] = (IN_UNION,)


def check_panel(table: Table, rules: PanelRules) -> Units:
    """Type and check a panel; its rows come back sorted by woman and age."""
    premarital = SINGLE in rules.statuses
    optional = ["hiv_test"] * rules.tests + ["beans"] * rules.beans
    steady = list(dict.fromkeys(["marriage_age", *rules.covariates]))
    if len(rules.statuses) > 1 and not table.has("union"):
        cause = 'there is no column "union". Convert the histories with the same premarital and '
        raise DataError(table.source, [f"{cause}union_ends as the model has."])
    table.expect("woman", "age", "pregnant", "children", *YOUNG_COLUMNS, *optional, *steady)
    table.identifier("woman", "woman")
    table.has(OUTCOMES_COLUMN)  # so that a saved copy of the rows keeps it for the report
    answers = table.frame[["pregnant", "children", *YOUNG_COLUMNS, *optional]]
    table.skip(answers.isna().all(axis=1), "the row has no answers, as in a round that she missed")
    table.number("age", rules.first_age, rules.last_age, whole=True)
    married = table.number("marriage_age", 0, rules.last_age, whole=True, optional=premarital)
    table.complain(married == 0, f"marriage_age is 0. {NEVER_CODE}")
    table.flag("pregnant", optional=True)
    table.number("children", 0, MOST_CHILDREN, whole=True)
    for name in YOUNG_COLUMNS:
        table.flag(name)
    for name in steady[1:]:
        table.covariate(name, rules.categories.get(name))
    for name in steady[premarital:]:
        table.constant_within_units(name)
    if rules.beans:
        type_beans(table)
    if rules.tests:
        _check_tests(table)
        type_follow_up(table, table.frame["age"].to_numpy())
    _check_years(table, rules)
    _check_children(table)
    _check_unions(table, rules)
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
        rows["pregnant"].notna() & (age < married) & (SINGLE not in rules.statuses),
        lambda row: (
            f"pregnant is filled in at {age[row]:g}, before her marriage at "
            f"{married[row]:g}. Choices start at marriage: leave it empty, or set premarital."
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


def _check_unions(table: Table, rules: PanelRules) -> None:
    rows = table.frame
    if len(rules.statuses) == 1:
        if "union" in rows and "union" not in table.typed:
            ended = (pd.to_numeric(rows["union"], errors="coerce") == ENDED) & rows[
                "pregnant"
            ].notna()
            table.note(ended, "union is 2, but without union_ends she is taken to be in one")
        return
    union = table.number("union", SINGLE, ENDED, whole=True)
    table.complain(
        (union == ENDED) & (ENDED not in rules.statuses),
        "union is 2, for one that has ended. Set union_ends.",
    )
    table.complain(
        (union == SINGLE) & (SINGLE not in rules.statuses),
        "union is 0, for a year before her first. Set premarital, or leave such rows out.",
    )
    by_age = rows[["woman", "age", "union"]].sort_values("age", kind="stable")
    before = by_age.groupby("woman").shift().sort_index()
    table.conflict(
        (union == SINGLE) & (before["union"] > SINGLE),
        "she is single after a union",
        "union is 0 after she has been in one. A union that has ended is 2.",
    )
    table.complain(
        (union == ENDED) & (before["union"] == SINGLE) & (rows["age"] == before["age"] + 1),
        "union goes from 0 to 2. Mark the year in which a union starts as 1.",
    )


def _check_children(table: Table) -> None:
    rows = table.frame
    young = rows[list(YOUNG_COLUMNS)].sum(axis=1)
    reason = "her counts of children do not fit together"
    table.conflict(
        rows["children"] < young,
        reason,
        lambda row: (
            f"children is {rows['children'][row]:g}, but child_0 to child_3 mark {young[row]:g}."
        ),
    )
    tracked = ["age", "pregnant", "children", *YOUNG_COLUMNS]
    by_age = rows[["woman", *tracked]].sort_values("age", kind="stable")
    before = by_age.groupby("woman").shift().sort_index()
    follows = rows["age"] == before["age"] + 1
    for name, cause in zip(YOUNG_COLUMNS, ("pregnant", *YOUNG_COLUMNS), strict=False):
        table.conflict(
            follows & (rows[name] == 1) & (before[cause] == 0),
            reason,
            f"{name} is 1, but {cause} was 0 the year before.",
        )
    table.conflict(
        follows & (rows["children"] > before["children"]) & (before["pregnant"] == 0),
        reason,
        "children rises, but pregnant was 0 the year before.",
    )


def type_beans(table: Table) -> np.ndarray:
    table.state_scale("beans", 0, 10)
    return table.number("beans", 0, 10, whole=True, optional=True)


def type_tests(table: Table) -> pd.Series:
    """Type `hiv_test`, and fill in `test_seen` wherever there is a result."""
    table.blank_unanswered("hiv_test")
    written = table.text("hiv_test")
    known = map_distinct(written, lambda x: _RESULT_OF.get(word_key(x)))
    unclear = map_distinct(written, lambda x: _is_no_result(word_key(x)), float) == 1
    table.note(unclear, "hiv_test has no clear result, and counts as empty")
    # The nearest word is no guide here: it could be the opposite result.
    table.complain(
        written.notna() & known.isna() & ~unclear,
        lambda row: f'hiv_test is "{written[row]}". Choose from negative, positive, or recode it.',
    )
    table.frame["hiv_test"] = known
    result = table.category("hiv_test", TEST_RESULTS, optional=True)
    if not table.has("test_seen"):
        table.frame["test_seen"] = np.nan
    seen = table.flag("test_seen", optional=True)
    table.frame["test_seen"] = np.where(result.notna(), np.nan_to_num(seen, nan=1.0), np.nan)
    return result


def _is_no_result(word: str) -> bool:
    return bool(_NO_RESULT.fullmatch(word)) or means_no_answer(word)


def _check_tests(table: Table) -> None:
    result = type_tests(table)
    check_test_order(table, "woman", table.frame["age"], result == "positive", result == "negative")


def check_test_order(table: Table, unit: str, age: Any, positive: Any, negative: Any) -> None:
    """Refuse, or on request drop, anyone whose negative test is not before her positive ones."""
    age = pd.Series(age, table.frame.index)
    first_positive = age.where(positive).groupby(table.frame[unit]).transform("min")
    table.conflict(
        negative & (age >= first_positive),
        "a negative test follows a positive one",
        lambda row: (
            f"a negative test at {age[row]:g} follows a positive one at {first_positive[row]:g}."
        ),
    )
