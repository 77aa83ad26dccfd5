"""IPUMS-DHS extracts, put into the names and codes of the DHS recodes."""

import re

import pandas as pd

from structest.data.births.dhs_design import CALENDAR_OF
from structest.data.dates import months_to_gregorian
from structest.data.io.cells import Codebook
from structest.data.recoding import without_codes
from structest.data.table import Table
from structest.data.text import map_distinct, name_key, word_key

WEIGHT_UNIT = 1e6
_NO_MONTH = range(9996, 10000)
_MONTH_LABELS = {"9996": "inconsistent", "9997": "don't know", "9998": "missing", "9999": "NIU"}
# Each name in a recode, and the codes of IPUMS for no answer or for not being asked.
_VARIABLES: dict[str, tuple[str, range]] = {
    "idhspid": ("caseid", range(0)),
    "clusterno": ("v001", range(0)),
    "hhnum": ("v002", range(0)),
    "lineno": ("v003", range(0)),
    "perweight": ("v005", range(0)),
    "intdatecmc": ("v008", _NO_MONTH),
    "dobcmc": ("v011", _NO_MONTH),
    "idhspsu": ("v021", range(0)),
    "idhsstrata": ("v022", range(0)),
    "urban": ("v025", range(8, 10)),
    "educlvl": ("v106", range(6, 10)),
    "wealthq": ("v190", range(8, 10)),
    "cheb": ("v201", range(97, 100)),
    "marstat": ("v501", range(97, 100)),
    "mar1stcmc": ("v509", _NO_MONTH),
    "kiddobcmc": ("b3", _NO_MONTH),
    "kidalive": ("b5", range(7, 10)),
    "kidagediedimp": ("b7", range(996, 1000)),
}
_MARITAL = {"1": "never married", "2": "married", "3": "not living together"}
"""By the first digit of marstat, whose second digit gives detail."""


def _split(name: str) -> tuple[str, str, str]:
    """As KIDDOBCMC_NP_01 has a stem, the country whose calendar it is in, and a birth's number."""
    found = re.fullmatch(r"([a-z0-9]+)(?:_(et|np|af))?(_\d+)?", name_key(name))
    return (found[1], (found[2] or "").upper(), found[3] or "") if found else ("", "", "")


def is_ipums_name(name: str) -> bool:
    return _split(name)[0] in _VARIABLES or name_key(name) == "sample"


def as_recode(table: Table, calendar: str | None) -> Table:
    """Add the recode's columns to an extract. Any other table stays as it is.

    Dates in a country's own calendar fill the gaps in the Gregorian ones. They are converted,
    unless the user has set `calendar` for that.
    """
    stems = {_split(name)[0] for name in table.frame}
    if stems.isdisjoint({"intdatecmc", "kiddobcmc"}) or table.has("v008") or table.has("b3"):
        return table
    added: dict[str, pd.Series] = {}
    for name in sorted(filter(is_ipums_name, table.frame.columns), key=lambda n: _split(n)[1]):
        stem, country, suffix = _split(name)
        new, codes = _VARIABLES.get(stem, ("", range(0)))
        if not new or (new != "caseid" and table.has(new + suffix)):
            continue
        own = table.codebooks[name]
        book = Codebook(own.labels | _MONTH_LABELS if codes == _NO_MONTH else dict(own.labels))
        book.blanked = dict(own.blanked)
        column = without_codes(table.frame[name], set(map(str, codes)), book)
        if country:
            column = _in_gregorian(column, "gregorian" if calendar else CALENDAR_OF[country])
            if new + suffix in added:
                column = pd.to_numeric(added[new + suffix], errors="coerce").fillna(column)
                for code, rows in table.codebooks[new + suffix].blanked.items():
                    book.blanked[code] = rows | book.blanked.get(code, False)
        book.blanked = book.blanked if stem == "mar1stcmc" else {}
        if stem == "marstat":
            column = map_distinct(column, lambda x: _MARITAL.get(word_key(x)[:-1], word_key(x)))
        elif stem == "perweight":
            column = pd.Series(table.number(name, 0) * WEIGHT_UNIT)
        added[new + suffix], table.codebooks[new + suffix] = column, book
    if table.has("sample"):
        added["v000"], table.codebooks["v000"] = table.text("sample", False), Codebook()
    kept = [name for name in table.frame if name_key(name) not in added]
    table.frame = pd.concat([table.frame[kept], pd.DataFrame(added)], axis=1)
    reason = "the names are those of IPUMS-DHS; its dates count as Gregorian unless calendar is set"
    table.note(pd.Series(True, table.frame.index), reason)
    return table


def _in_gregorian(column: pd.Series, calendar: str) -> pd.Series:
    months = pd.to_numeric(column, errors="coerce")
    return map_distinct(months, lambda month: month + months_to_gregorian(calendar, month), float)
