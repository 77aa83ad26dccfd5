"""What the conversions share: opening their tables, and joining births and rounds to women."""

import re
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from structest.core.dataset import FlowStep
from structest.core.errors import SpecificationError
from structest.data.births.panel import NEVER_CODE
from structest.data.births.woman_years import PANEL_COLUMNS, Histories, PanelOptions
from structest.data.dates import YEAR
from structest.data.identifiers import identifier_keys, joined_identifiers
from structest.data.io.cells import FileOptions, Wanted
from structest.data.limits import MOST_CHILDREN
from structest.data.reader import ReadOptions, Source, read_table
from structest.data.recoding import matches
from structest.data.table import Table
from structest.data.text import map_distinct, name_key, names_like, word_key

Input: TypeAlias = Source | Mapping[str, Any]
"""A file or a DataFrame, or a dictionary that holds it as `file`, with options to read it."""

_MOTHERS_AGES = (5, 70)
_YOUNG_BRIDE = 8
MICS_DESIGN = {"weights": ("wmweight",), "cluster": ("psu", "hh1", "wm1"), "strata": ("stratum",)}
_LIKE_WEIGHTS = re.compile(r".*(weight|wgt)s?|p?wt|peso|poids")


def settings_of(given: Input) -> dict[str, Any]:
    return dict(given) if isinstance(given, Mapping) else {"file": given}


def open_table(given: Input, role: str, rules: PanelOptions, wanted: Wanted | None = None) -> Table:
    """The role, such as "births", stands in messages for a DataFrame's name."""
    settings = settings_of(given)
    if "file" not in settings:
        raise SpecificationError(f'The options for the {role} name no "file".')
    source = settings.pop("file")
    options = ReadOptions(**dict(FileOptions(**settings)), on_conflict=rules.on_conflict)
    named = [*options.rename, *options.recode, *chain(*options.combine.values())]
    named += options.missing if isinstance(options.missing, dict) else []
    unread: list[str] = []

    def is_used(name: str) -> bool:
        if wanted is None or wanted(name) or any(matches(each, name) for each in named):
            return True
        unread.append(name)
        return False

    table = read_table(source, options, wanted and is_used)
    table.unread = unread
    if isinstance(source, pd.DataFrame):
        table.source = f"the DataFrame of {role}"
    return table


def steps_of(table: Table, what: str, women: int | None = None) -> list[FlowStep]:
    return [
        FlowStep("read", f"{what} in {table.source}", table.flow[0].rows, women),
        *table.flow[1:],
    ]


def unique_women(table: Table, name: str) -> pd.Series:
    ids = table.identifier(name, "woman")
    again = ids.duplicated(keep=False if table.on_conflict == "drop" else "first") & ids.notna()
    table.conflict(
        again, "she has several rows", "she has an earlier row. Keep one for each woman."
    )
    return ids


def find_women(table: Table, ids: pd.Series, known: pd.Series, source: str) -> np.ndarray:
    """Each row's position among the women, or -1. Lost leading zeros do not prevent a match."""
    known = known.reset_index(drop=True).astype("str").drop_duplicates()
    found = np.append(known.index, -1)[pd.Index(known).get_indexer(ids.astype("str"))]
    if (found < 0).any():
        keys = identifier_keys(known).drop_duplicates(keep=False)
        loose = identifier_keys(ids).map(pd.Series(keys.index, keys)).fillna(-1).to_numpy(int)
        found = np.where(found < 0, loose, found)
    strangers, cause = (found < 0) & ids.notna().to_numpy(), f"she is not in {source}."
    # Where most rows match nobody, the key is wrong, and not a record.
    if table.on_conflict == "drop" and strangers.mean() <= 0.5:
        table.faulty |= strangers
        table.leave_out(strangers, f"rows of {table.source} whose woman is not in {source}")
    elif strangers.mean() > 0.5:
        table.complain(strangers, cause)
    else:
        table.conflict(strangers, cause, cause)
    return found


def drop_conflicts(histories: Histories, table: Table, mother: np.ndarray | None = None) -> None:
    """Leave out the women whose rows the table has marked. Its rows are theirs, or `mother`'s."""
    for reason, rows, _ in table.drops:
        marked = rows if mother is None else any_of_hers(histories, mother, rows)
        histories.dropped[reason] = marked | histories.dropped.get(reason, False)


def any_of_hers(histories: Histories, mother: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The women who have one of these rows."""
    return np.isin(np.arange(len(histories.ids)), mother[rows])


def of_mother(values: np.ndarray, mother: np.ndarray) -> np.ndarray:
    """A woman's value in each of her rows; NaN in a row that matches no woman."""
    return np.append(values, [np.nan])[mother]


def refuse_or_drop(table: Table, empty: np.ndarray, what: str, options: PanelOptions) -> np.ndarray:
    """The rows that lack something needed, which are faults unless missing values are dropped."""
    if options.on_missing == "error":
        cure = 'Fill it in, or set on_missing = "drop" to leave the woman out.'
        table.complain(empty & ~table.faulty, f"{what} is empty. {cure}")
    return empty


def check_marriages(table: Table, marriage: np.ndarray, end: np.ndarray) -> None:
    table.conflict(end < 0, "she is interviewed before she is born")
    for rows, reason in (
        (marriage < 0, "she marries before she is born"),
        (marriage // YEAR == 0, "she marries at 0"),
    ):
        table.conflict(rows, reason, f"{reason}. {NEVER_CODE}")
    table.note(marriage < _YOUNG_BRIDE * YEAR, f"married before {_YOUNG_BRIDE}; check the codes")
    table.conflict(
        marriage // YEAR > end // YEAR,
        "she marries after her interview",
        lambda row: (
            f"she marries at {marriage[row] // YEAR:.0f}, after her interview at "
            f"{end[row] // YEAR:.0f}. {NEVER_CODE}"
        ),
    )


def check_birth_times(table: Table, time: np.ndarray, end: np.ndarray) -> None:
    age = time // YEAR
    odd = (age < _MOTHERS_AGES[0]) | (age > _MOTHERS_AGES[1])
    table.conflict(
        odd,
        "a birth at an impossible age",
        lambda row: f"she would be {age[row]:.0f} at this birth.",
    )
    table.conflict(
        ~odd & (age > end // YEAR),
        "a birth comes after her interview",
        lambda row: (
            f"a birth at {age[row]:.0f} comes after her interview at {end[row] // YEAR:.0f}."
        ),
    )


def assume_death_ages(
    table: Table, lived: np.ndarray, undated: np.ndarray, options: PanelOptions
) -> np.ndarray:
    """Fill in the age of the children who died at an unknown time, if the options give one."""
    if options.unknown_death_age is None:
        return lived
    table.note(undated, f"a child's age at death is unknown; taken as {options.unknown_death_age}")
    return np.where(undated, options.unknown_death_age, lived)


def check_birth_counts(women: Table, name: str, mother: np.ndarray) -> None:
    """Compare the births listed with the number that she reported, if the column is there."""
    listed = np.bincount(mother, minlength=len(women.frame))
    women.conflict(
        listed > MOST_CHILDREN,
        f"she has more than {MOST_CHILDREN} births",
        lambda row: f"she has {listed[row]} births, and the limit is {MOST_CHILDREN}.",
    )
    if women.has(name):
        reported = women.number(name, 0, whole=True, optional=True)
        women.conflict(
            np.abs(reported - listed) > 0,
            f"{name} is not the number of births listed",
            lambda row: f"{name} is {reported[row]:g}, but {listed[row]} births are listed.",
        )
    women.check()


def carried_columns(table: Table, options: PanelOptions, unasked: Iterable[str]) -> pd.DataFrame:
    """The covariates that the options list, or else `unasked`, as they are to enter the panel."""
    names = unasked if options.covariates is None else options.covariates
    taken = {*PANEL_COLUMNS, "hiv_test", "test_seen", "beans", "birth_year"}
    taken |= {"union"} if options.premarital or options.union_ends else set()
    names = [name for name in names if name_key(name) not in taken]
    table.require(*names)
    columns = {name: _carried(table, name) for name in names}
    table.check()
    return pd.DataFrame(columns, index=table.frame.index)


def _carried(table: Table, name: str) -> pd.Series:
    """A covariate that a model reads from the panel as it would from the table itself."""
    book = table.codebooks[name]
    if book.labels and not table.is_numeric(name):
        return table.ordered_levels(name)
    if unclear := table.unclear_codes(name):
        # As words among numbers, these stop a model that uses the column, and no other.
        shown = ", ".join(map(book.shown, sorted(unclear)))
        rows = map_distinct(table.frame[name], word_key).isin(unclear)
        table.note(rows, f"{name} has {shown}, which may be no quantity and is kept as text")
        return table.written(name)
    if name not in table.typed and (book.labels or (book.doubtful and table.is_numeric(name))):
        table.number(name, optional=True)
    elif name not in table.typed:
        table.note_blanked(name)
    return table.finished(name)


def design_names(options: PanelOptions) -> dict[str, tuple[str, ...]]:
    """The columns that the options name for each part of the design. "" names none."""
    given = {role: getattr(options, role) for role in MICS_DESIGN}
    return {
        role: tuple(filter(None, [names] if isinstance(names, str) else names))
        for role, names in given.items()
        if names is not None
    }


def carry_design(table: Table, traits: pd.DataFrame, options: PanelOptions) -> dict[str, str]:
    """Add to the traits the design that the options name, or that of MICS, and name its columns."""
    chosen = design_names(options)
    if table.has("wmweight"):
        usual = {
            role: [n for n in names if table.has(n)][:1] for role, names in MICS_DESIGN.items()
        }
        chosen = {role: chosen.get(role, tuple(names)) for role, names in usual.items()}
    if "weights" not in chosen:
        for name in (*table.frame, *table.unread):
            if _LIKE_WEIGHTS.fullmatch(name_key(name)):
                reason = f"{name} is not used as sampling weights, unless weights names it"
                table.note(np.ones(len(table.frame)), reason)
    design = {}
    for role, names in chosen.items():
        if names:
            table.require(*names)
            # A covariate may have been carried under another spelling of the name.
            name = design[role] = (names_like("_".join(names), traits) or ["_".join(names)])[0]
            if role == "weights":
                traits[name] = table.number(names[0], 0, optional=True)
            elif name not in traits:
                parts = table.frame[list(names)]
                traits[name] = joined_identifiers(parts) if names[1:] else table.finished(names[0])
            table.note(np.ones(len(traits)), f"the design takes its {role} from {name}")
    table.check()
    return design


def no_rounds() -> pd.DataFrame:
    return pd.DataFrame({"mother": np.zeros(0, int), "time": np.zeros(0)})
