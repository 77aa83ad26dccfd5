"""For `structest init`: guess the [panel] of a file of women with births in wide columns."""

import re
from typing import Any

import numpy as np
import pandas as pd

from structest.data.codes import months_spanned, outlying_codes
from structest.data.recoding import matches
from structest.data.table import Table
from structest.data.text import name_key, word_key

_TIME = r"(?=.*(date|cmc|century|year|\bage\b|dob|doi|dom))"
_BIRTH = r"(?!.*(death|died))(?=.*(date|cmc|century|year|dob)).*(birth|born|dob)"
_EVENTS = {
    "interview": _TIME + r".*(interview|survey|doi\b)",
    "marriage": _TIME + r"(?!.*(end|dissol)).*(union|marri|wed|dom\b)",
    "birth": _BIRTH,
}
_MOST_LEVELS = 12


def guess_conversion(table: Table) -> dict[str, Any] | None:
    """The keywords of `panel_from_births` that names and descriptions suggest, less the file."""
    words = {
        name: re.sub(r"[\W_]+", " ", f"{name} {table.codebooks[name].description}").lower()
        for name in table.frame
    }
    births = _numbered(words, _BIRTH)
    if births is None:
        return None
    deaths = _numbered(words, _TIME + r".*(death|died)")
    slots = {births[0]: births[1], **dict([deaths] if deaths else [])}
    own = {n: text for n, text in words.items() if not any(n in each for each in slots.values())}
    rename, missing = {}, {}
    for event, pattern in _EVENTS.items():
        name = next((name for name, text in own.items() if re.match(pattern, text)), None)
        if name is None:
            return None
        rename[name] = f"{event}_{_coding(table, [name], own[name])}"
        missing[rename[name]] = _bare_codes(table, [name])
    for name in [n for n in own if re.fullmatch(r"woman|(case|resp|woman)?_?id", name_key(n))][:1]:
        rename[name] = "woman"
    layout: dict[str, Any] = {"wide": {f"birth_{_coding(table, births[1], '')}": births[0]}}
    if deaths:
        coding = _coding(table, deaths[1], words[deaths[1][0]])
        classes = _class_months(table, deaths[1][0])
        coding = (
            "months" if classes or (coding == "age" and "month" in words[deaths[1][0]]) else coding
        )
        layout["wide"][f"death_{coding}"] = deaths[0]
        layout |= {"recode": {deaths[0]: classes}} if classes else {}
    unused = {key: codes for key, names in slots.items() if (codes := _bare_codes(table, names))}
    missing = {name: codes for name, codes in missing.items() if codes}
    weights = [n for n, text in own.items() if re.search(r"sampl\w* weight|wgt|wmweight", text)]
    return {
        "women": {"rename": {old: new for old, new in rename.items() if old != new}}
        | ({"missing": missing} if missing else {}),
        "births": layout | ({"missing": unused} if unused else {}),
        "covariates": [
            name
            for name, text in own.items()
            if name not in rename
            and not re.search(r"birth|child\b|not used|weight", text)
            and 1 < table.frame[name].nunique() <= _MOST_LEVELS
        ],
    } | ({"weights": weights[0]} if weights else {})


def _numbered(words: dict[str, str], meaning: str) -> tuple[str, list[str]] | None:
    """A pattern such as born_* or b*2 whose first two columns both have this meaning."""
    fitting = {name for name, text in words.items() if re.match(meaning, text)}
    for name in filter(fitting.__contains__, words):
        for digits in re.finditer(r"\d+", name):
            for end in range(digits.end(), max(digits.start(), digits.end() - 2), -1):
                pattern = f"{name[: digits.start()]}*{name[end:]}"
                found = [(int(m[1]), other) for other in words if (m := matches(pattern, other))]
                names = [other for _, other in found]
                if [k for k, _ in found[:2]] == [1, 2] and fitting.issuperset(names[:2]):
                    return pattern, names
    return None


def _values(table: Table, names: list[str]) -> np.ndarray:
    pooled = pd.to_numeric(pd.concat(table.frame[name] for name in names), errors="coerce")
    return pooled.dropna().to_numpy(float)


def _coding(table: Table, names: list[str], words: str) -> str:
    if not pd.api.types.is_numeric_dtype(table.frame[names[0]]):
        return "date"
    if table.codebooks[names[0]].date_unit:
        return "date"
    if re.search(r"\bage\b", words):
        return "age"
    values = np.unique(_values(table, names))
    usual = np.median(values) if len(values) else 0
    return "date" if usual > 3000 else "year" if usual > 1800 else "cmc" if usual > 100 else "age"


def _bare_codes(table: Table, names: list[str]) -> list[int | float]:
    labels = table.codebooks[names[0]].labels
    codes = [float(code) for code in outlying_codes(_values(table, names)) if code not in labels]
    return [int(code) if code.is_integer() else code for code in codes]


def _class_months(table: Table, name: str) -> dict[str, float]:
    """The middle of each labelled class of ages, or the start of an open one."""
    spans = {
        word_key(c): months_spanned(label) for c, label in table.codebooks[name].labels.items()
    }
    known = {code: span for code, span in spans.items() if span}
    middles = {c: low if np.isinf(high) else (low + high) / 2 for c, (low, high) in known.items()}
    return {code: round(months, 1) for code, months in middles.items()} if len(known) > 2 else {}
