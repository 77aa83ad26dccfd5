"""Identifiers, which spreadsheets pad, strip of zeros, or turn into 1.0 and 1.2E+11."""

import re

import pandas as pd

from structest.data.text import SPREADSHEET_ERRORS, map_distinct, spell

_AS_FLOAT = re.compile(r"\d+\.0+|\d(\.\d+)?[eE]\+\d{1,2}")


def plain_identifiers(text: pd.Series) -> pd.Series:
    """Integers if every one is; otherwise text, with any leading zeros."""
    if text.str.contains("[.+]").any():
        text = map_distinct(text, lambda x: spell(float(x)) if _AS_FLOAT.fullmatch(x) else x)
    whole = text.str.fullmatch(r"0|[1-9]\d{0,17}").all() and text.notna().all()
    return text.astype("int64[pyarrow]").astype("int64") if whole else text


def joined_identifiers(parts: pd.DataFrame) -> pd.Series:
    """Several columns as one identifier, such as 12-3-2. It is empty if any part is."""

    def plain(value: object) -> str:
        # A dash within a part is escaped, so that different parts never join alike.
        text = re.sub(r"^0*(\d+)(\.0+)?$", r"\1", spell(value))
        return text.replace("\\", "\\\\").replace("-", "\\-")

    first, *others = (map_distinct(column, plain) for _, column in parts.items())
    for other in others:
        first = first + "-" + other
    return first


def damaged_identifiers(text: pd.Series) -> dict[str, pd.Series]:
    """The rows whose identifier would silently make or merge units, for each cause."""
    digits = text.str.fullmatch(r"\d+")
    if digits.all():
        return {}
    mostly_numbers = digits.sum() > 0.9 * text.count()
    wordy = text.notna() & ~text.str.fullmatch(r"[\w./+-]*\d[\w./+-]*")
    return {
        "which has lost digits. Export it as text": map_distinct(text, _is_rounded, float) == 1,
        "which is no identifier": text.isin(SPREADSHEET_ERRORS) | (wordy & mostly_numbers),
    }


def _is_rounded(text: str) -> bool:
    """Whether a spreadsheet has cut off digits, as it does from twelve on."""
    found = re.fullmatch(r"\d\.?(\d*)[eE]\+(\d+)", text)
    return found is not None and int(found[2]) > max(len(found[1]), 10)


def identifier_keys(ids: pd.Series) -> pd.Series:
    """Equal for identifiers that differ only in leading zeros or letter case."""
    return ids.astype("str").str.lower().str.replace(r"^0+(.)", r"\1", regex=True)
