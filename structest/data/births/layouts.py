"""One row for each birth, from births in wide columns or from a table of pregnancies."""

from copy import deepcopy

import numpy as np
import pandas as pd

from structest.core.errors import DataError, did_you_mean
from structest.core.settings import Settings
from structest.data.codes import means_no_answer, means_not_asked
from structest.data.io.cells import Code, Codebook
from structest.data.recoding import matches
from structest.data.table import Table
from structest.data.text import map_distinct, spell, word_key

_MOST_BABIES = 8


class BirthLayout(Settings):
    """The keys of the births' dictionary that say how its rows hold births."""

    only: dict[str, tuple[Code, ...]] = {}
    wide: dict[str, str | tuple[str, ...]] = {}
    babies: str | None = None


def unknown_answers(table: Table, name: str, book: Codebook, empty: np.ndarray) -> np.ndarray:
    """The rows whose missing code says that something happened, at a time that is not known.

    Other codes stand for no event. Their label says so; or it is the commonest code that no label
    calls unknown, if it is commoner than the empty cell.
    """
    codes = {
        c: rows for c, rows in book.blanked.items() if not means_not_asked(book.labels.get(c, ""))
    }
    coded = np.any([np.zeros(len(empty), bool), *book.blanked.values()], axis=0)
    bare = [code for code in codes if not means_no_answer(book.labels.get(code, ""))]
    usual = max(bare, key=lambda code: codes[code].sum(), default=None)
    if usual and len(codes) == len(book.blanked) and codes[usual].sum() > np.sum(empty & ~coded):
        meaning = "the child counts as alive" if name.startswith("death") else "there is none"
        table.note(codes.pop(usual), f"{name} has the code {usual} for an empty cell, so {meaning}")
    return np.any([np.zeros(len(empty), bool), *codes.values()], axis=0)


def one_row_for_each_birth(table: Table, layout: BirthLayout) -> Table:
    if not (layout.only or layout.wide or layout.babies):
        if table.has("outcome") and table.frame["outcome"].nunique() > 1:
            reason = "there is a column outcome, yet every row counts as a live birth; see only"
            table.note(np.ones(len(table.frame)), reason)
        return table
    table.require("woman", *layout.only, *filter(None, [layout.babies]))
    kept = _chosen_rows(table, layout)
    slots = wide_columns(table, layout)
    if layout.babies:
        rows, slot = _each_baby(table, layout.babies, kept)
        shared = [name for name in table.frame if name not in slots]
    elif slots:
        count = len(next(iter(slots.values())))
        rows, slot = np.nonzero(np.repeat(kept[:, None], count, axis=1))
        shared = ["woman"]
    else:
        rows, slot, shared = np.flatnonzero(kept), np.zeros(kept.sum(), int), list(table.frame)
    births = _take(table, rows, shared)
    for name, columns in slots.items():
        births.frame[name], births.codebooks[name] = _stack(table, columns, rows, slot)
    if layout.babies:
        beyond = slot >= min(map(len, slots.values()), default=_MOST_BABIES)
        births.note(beyond, "babies past the wide columns count as alive")
    elif slots:
        births = _take(births, np.flatnonzero(_listed(births, list(slots))), list(births.frame))
    births.note(np.ones(len(births.frame)), "live births in the rows that are left")
    return births


def _chosen_rows(table: Table, layout: BirthLayout) -> np.ndarray:
    kept = np.ones(len(table.frame), bool)
    for name, values in layout.only.items():
        keys = list(map(word_key, values))
        code, label = (map_distinct(table.text(name, said), word_key) for said in (False, True))
        chosen = (code.isin(keys) | label.isin(keys)).to_numpy()
        if not chosen.any():
            hint = did_you_mean("", label.dropna().unique())
            raise DataError(table.source, [f"no row has the {name} that only asks for. {hint}"])
        listed = " or ".join(map(spell, values))
        table.leave_out(kept & code.isna(), f"rows in which {name} is empty")
        table.leave_out(kept & code.notna() & ~chosen, f"rows in which {name} is not {listed}")
        kept &= chosen
    return kept


def wide_columns(table: Table, layout: BirthLayout) -> dict[str, list[str]]:
    """For each new column, the old ones in the order of the births. "" stands for a gap."""
    numbered: dict[str, dict[int, str]] = {}
    for name, given in layout.wide.items():
        if isinstance(given, tuple):
            table.require(*given)
            numbered[name] = dict(enumerate(given, 1))
        else:
            found = [(matches(given, c), c) for c in table.frame] if given.count("*") == 1 else []
            numbered[name] = {int(match[1]): column for match, column in found if match}
        if not numbered[name]:
            cure = 'Write * for the number, as in "born_*", or list the columns.'
            raise DataError(table.source, [f'no column is like "{given}", as wide asks. {cure}'])
    numbers = sorted(set().union(*numbered.values()))
    return {name: [each.get(k, "") for k in numbers] for name, each in numbered.items()}


def _each_baby(table: Table, name: str, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pregnancies = _take(table, np.flatnonzero(kept), [name])
    babies = pregnancies.number(name, 0, _MOST_BABIES, whole=True, optional=True)
    pregnancies.check()
    table.flow = pregnancies.flow
    table.note(np.isnan(babies), f"{name} is missing, and is taken as one baby")
    table.leave_out(babies == 0, f"rows in which {name} is 0")
    rows, slot = np.nonzero(np.arange(_MOST_BABIES) < np.nan_to_num(babies, nan=1)[:, None])
    return np.flatnonzero(kept)[rows], slot


def _take(table: Table, rows: np.ndarray, names: list[str]) -> Table:
    part = Table(table.frame[names].iloc[rows], table.source, table.lines[rows])
    part.on_conflict = table.on_conflict
    part.flow = list(table.flow)
    for name in names:
        book = part.codebooks[name] = deepcopy(table.codebooks[name])
        book.blanked = {code: each[rows] for code, each in book.blanked.items() if each[rows].any()}
    return part


def _stack(
    table: Table, columns: list[str], rows: np.ndarray, slot: np.ndarray
) -> tuple[pd.Series, Codebook]:
    values, book = np.full(len(rows), None, object), Codebook()
    for k, name in enumerate(columns):
        if not name:
            continue
        own, here = table.codebooks[name], slot == k
        values[here] = table.text(name, labelled=False).to_numpy(object, na_value=None)[rows[here]]
        for code, label in own.labels.items():
            if word_key(book.labels.setdefault(code, label)) != word_key(label):
                cause = f"{name} labels the code {code} unlike the columns before it. Recode it."
                raise DataError(table.source, [cause])
        for code, marked in own.blanked.items():
            book.blanked[code] = (marked[rows] & here) | book.blanked.get(code, False)
        book.stated |= own.stated
        book.exact |= own.exact
        book.doubtful |= own.doubtful
        book.date_unit = book.date_unit or own.date_unit
    column = pd.Series(values, dtype="str")
    numeric = all(pd.api.types.is_numeric_dtype(table.frame[name]) for name in columns if name)
    return column.replace({"True": "1", "False": "0"}).astype(float) if numeric else column, book


def _listed(births: Table, names: list[str]) -> np.ndarray:
    """The slots that hold a birth: those with an answer, or with a time that is not known."""
    listed = np.zeros(len(births.frame), bool)
    for name in names:
        births.blank_unanswered(name, means_not_asked)
        births.blank_unanswered(name)
        empty = births.frame[name].isna().to_numpy()
        listed |= ~empty
        if name in ("birth_date", "birth_cmc", "birth_year", "mother_age"):
            listed |= unknown_answers(births, name, births.codebooks[name], empty)
    return listed
