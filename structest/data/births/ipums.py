"""IPUMS-DHS extracts, put into the names and codes of the DHS recodes."""

import re

import pandas as pd

from structest.data.io.cells import Codebook
from structest.data.recoding import without_codes
from structest.data.table import Table
from structest.data.text import map_distinct, name_key, word_key

WEIGHT_UNIT = 1e6
_NO_MONTH = range(9996, 10000)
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


def _split(name: str) -> tuple[str, str]:
    found = re.fullmatch(r"(kid\w+?)(_\d+)", name_key(name))
    return (found[1], found[2]) if found else (name_key(name), "")


def is_ipums_name(name: str) -> bool:
    return _split(name)[0] in _VARIABLES or name_key(name) == "sample"


def as_recode(table: Table) -> Table:
    """Add the recode's columns to an extract. Any other table stays as it is."""
    stems = {_split(name)[0] for name in table.frame}
    if stems.isdisjoint({"intdatecmc", "kiddobcmc"}) or table.has("v008") or table.has("b3"):
        return table
    added = {}
    for name in filter(is_ipums_name, table.frame.columns):
        stem, suffix = _split(name)
        new, codes = _VARIABLES.get(stem, ("", range(0)))
        if not new or (new != "caseid" and table.has(new + suffix)):
            continue
        book = Codebook(dict(table.codebooks[name].labels))
        column = without_codes(table.frame[name], set(map(str, codes)), Codebook())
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
