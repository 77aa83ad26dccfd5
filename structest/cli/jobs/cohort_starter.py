"""For `structest init`: guess the [panel] section of a cohort, from one of its files."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from structest.data.cohorts.files import YEAR_IN_NAME, files_named
from structest.data.cohorts.visits import OUTCOME_OF
from structest.data.reader import read_table
from structest.data.table import Table
from structest.data.text import name_key, word_key

_ROUND_MARKS = {
    "*{}": r".+?(?P<mark>_?(19|20)\d\d|_([rw]|round|wave)\d)",
    "{}*": r"(?P<mark>([rw]|round|wave)\d_?).+",
}
_OF_HERS = {
    "woman": r"(case|resp|respondent|woman|person|p)?_?id",
    "round": r"wave",
    "interview_date": r"(int(erview)?|visit)?_?date|doi",
    "age": r"(resp|woman|her)_?age",
    "birth_date": r"dob|birthdate|date_of_birth",
    "marriage_age": r"(?=.*age)(?=.*(mar|union|wed)).*",
    "hiv_test": r"test|hiv_?(result|status)?",
    "test_seen": r"(test|result)?_?(seen|collected|received)",
    "beans": r"bean",
}
_OF_CHILDREN = {
    "death_age": r"(?=.*(died|death))(?!.*(year|date)).*",
    "death_year": r"(?=.*(died|death)).*year.*",
    "death_date": r".*(died|death).*",
    "child_age": r"(?!.*marriage).*age.*",
    "birth_year": r".*(year|yob).*",
    "birth_date": r".*(dob|date).*",
    "alive": r".*(alive|living).*",
    "sex": r".*sex.*",
}
_SCALES = {"hiv_test": (0, 2), "test_seen": (0, 2), "beans": (0, 10)}
_MOST_CODES = 3


def guess_cohort(file: Path, table: Table) -> dict[str, dict[str, Any]] | None:
    """The `rounds` and `rosters` of `panel_from_rounds`, with the files by their names alone."""
    rounds: dict[str, Any] = {"file": [file.name]}
    rounds["columns"], names = _rounds_side_by_side(list(table.frame))
    slots = Counter(re.sub(r"\d+", "*", name) for name in set(names.values()))
    wide = _assigned(
        sorted(x for x, n in slots.items() if n > 1 and x.count("*") == 1), _OF_CHILDREN
    )
    if not {"child_age", "birth_year", "birth_date"} & set(wide):
        return None
    files = [file] if rounds["columns"] else _files_like(file)
    tables = [table if each == file else read_table(each) for each in files]
    rounds["file"], answers = [each.name for each in files], dict[str, set[str]]()
    for each in tables:
        for name in each.frame:
            said = map(word_key, each.text(name).dropna().unique())
            answers.setdefault(names.get(name, name), set()).update(said)
    wide = (
        _assigned(
            [x for n in answers if (x := re.sub(r"\d+", "*", n)).count("*") == 1], _OF_CHILDREN
        )
        | wide
    )
    own = _assigned([name for name in answers if not re.search(r"\d", name)], _OF_HERS)
    if "woman" not in own or not (files[1:] or rounds["columns"] or "round" in own):
        return None
    for name, words in answers.items():
        if "seen" in map(OUTCOME_OF.get, words) and len(words & set(OUTCOME_OF)) > 1:
            own["outcome"] = name
    rounds["rename"], rounds["missing"] = {old: new for new, old in own.items() if old != new}, {}
    for name in filter(own.__contains__, _SCALES):
        values = pd.to_numeric(pd.Series(sorted(answers[own[name]])), errors="coerce").dropna()
        if 0 < len(codes := values[~values.between(*_SCALES[name])]) <= _MOST_CODES:
            rounds["missing"][name] = list(map(int, codes))
    return {"rounds": {key: x for key, x in rounds.items() if x}, "rosters": {"wide": wide}}


def _rounds_side_by_side(columns: list[str]) -> tuple[list[str], dict[str, str]]:
    """A pattern for each round of a wide file, and each column's name without its round."""
    for form, pattern in _ROUND_MARKS.items():
        marks = {name: x["mark"] for name in columns if (x := re.fullmatch(pattern, name, re.I))}
        common = sorted(mark for mark, count in Counter(marks.values()).items() if count > 2)
        if len(common) > 1:
            names = {name: name.replace(marks.get(name, ""), "") for name in columns}
            return list(map(form.format, common)), names
    return [], {name: name for name in columns}


def _files_like(file: Path) -> list[Path]:
    """Those beside it whose names differ only in their year, or else in their last digit."""
    number = YEAR_IN_NAME if YEAR_IN_NAME.search(file.name) else re.compile(r"\d(?=\D*$)")
    like = number.sub("*", file.name)
    return [
        each for each in files_named(file.with_name(like)) if number.sub("*", each.name) == like
    ]


def _assigned(names: list[str], meanings: dict[str, str]) -> dict[str, str]:
    """For each meaning, the column of that name, or the first that fits it and no earlier one."""
    found: dict[str, str] = {}
    for meaning, pattern in meanings.items():
        free = [name for name in names if name not in found.values()]
        fitting = [
            n for form in (meaning, pattern) for n in free if re.fullmatch(form, name_key(n))
        ]
        if fitting:
            found[meaning] = fitting[0]
    return found
