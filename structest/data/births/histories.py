"""Woman-year panels from a table of women and a table of births, or from birth intervals."""

import re
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import DataError, SpecificationError
from structest.data.births.exposure import (
    EXPOSURE_COLUMNS,
    end_at_death,
    enter_late,
    optional_age,
    read_unions,
)
from structest.data.births.layouts import BirthLayout, one_row_for_each_birth, unknown_answers
from structest.data.births.linking import (
    MICS_DESIGN,
    Input,
    any_of_hers,
    assume_death_ages,
    carried_columns,
    carry_design,
    check_birth_counts,
    check_birth_times,
    check_marriages,
    design_names,
    drop_conflicts,
    find_women,
    no_rounds,
    of_mother,
    open_table,
    refuse_or_drop,
    settings_of,
    steps_of,
    unique_women,
)
from structest.data.births.panel import NEVER_CODE
from structest.data.births.times import Born, age_at, calendar_time, dates_of_birth
from structest.data.births.woman_years import OLDEST, Histories, PanelOptions, build_panel
from structest.data.codes import means_not_asked, months_spanned
from structest.data.cohorts.files import Inputs, Stack, open_rounds
from structest.data.cohorts.visits import add_visits, read_visits
from structest.data.dates import YEAR, age_ticks, is_year_alone
from structest.data.io.cells import Codebook
from structest.data.limits import MOST_CHILDREN
from structest.data.table import Table
from structest.data.text import name_key, parse_number

_DEATH_COLUMNS = ("death_date", "death_cmc", "death_year", "death_age", "death_months")
_ORDER_COLUMN = re.compile(r"bidx|bord|bhln|pregordr|parity|(birth|child)_?(order|id|line|number)")
_CHILD_COLUMN = re.compile(r"bidx|bord|bhln|(birth|child)_?(order|id|number)")
_READ_OF_WOMEN = re.compile(
    rf"woman|remarried|children_born|(birth|marriage|interview)_\w+|{EXPOSURE_COLUMNS}"
)
_WOMENS_COLUMNS = {
    *(f"{e}_{c}" for e in ("birth", "marriage", "interview") for c in ("date", "cmc", "age")),
    "children_born",
    "children_at_entry",
}


def panel_from_births(
    women: Input, births: Input, rounds: Inputs | None = None, **options: Any
) -> pd.DataFrame:
    """A panel that `model.read` takes, with the conversion's sample flow attached.

    `women` has woman, her birth, her first marriage and her last interview; `births` has woman,
    the birth and any death; `rounds` has woman, the interview, and hiv_test, test_seen or beans.
    A time is a column such as marriage_date, marriage_cmc, marriage_year or marriage_age; a
    birth's age is mother_age and a death's is death_age. The women may also have the times
    marriage_end, marriage2, marriage2_end and so on, entry into observation, and their own death.

    Args:
        women: A table with each woman's identifier, birth, first marriage and last interview.
        births: A table with the mother's identifier, the birth and any death. As a dictionary, it
            may have `only`, `wide` and `babies`; with no `file`, the women's is read.
        rounds: A table with her identifier, the interview, and hiv_test, test_seen, beans or
            outcome; or one for each round, as in `panel_from_rounds`.
        **options: The rules of the conversion, such as `covariates` and `last_years`. The manual's
            page on birth histories describes each.

    Returns:
        A table with a row for each woman and year of age.
    """
    chosen = PanelOptions(**options)
    design = chain(*MICS_DESIGN.values(), *design_names(chosen).values())
    asked = set(map(name_key, (*(chosen.covariates or ()), *design)))

    def wanted(name: str) -> bool:
        return name_key(name) in asked or bool(_READ_OF_WOMEN.fullmatch(name_key(name)))

    table = open_table(women, "women", chosen, None if chosen.covariates is None else wanted)
    if "file" not in settings_of(births):
        _number_women(table)
    table.require("woman")
    ids = unique_women(table, "woman")
    born = dates_of_birth(table, chosen)
    marriage = age_at(table, "marriage", "marriage_age", born, chosen)
    codings = ("date", "cmc", "age", *(["year"] if rounds is None else []))
    interviewed = any(table.has(f"interview_{coding}") for coding in codings)
    end = np.full(len(ids), np.nan)
    if interviewed or rounds is None:
        end = age_at(table, "interview", "interview_age", born, chosen)
    unions = read_unions(table, marriage, born, chosen)
    entry, death = (optional_age(table, event, born, chosen) for event in ("entry", "death"))
    remarried = table.flag("remarried", optional=True) if table.has("remarried") else None
    exact = np.full(len(ids), np.nan) if born is None else born.ticks
    birth_year = exact // YEAR
    if table.has("birth_year") and "birth_year" not in table.typed:
        given = table.number("birth_year", 1000, 3000, whole=True, optional=True)
        birth_year = np.where(np.isnan(birth_year), given, birth_year)
    table.check()

    used = {*_WOMENS_COLUMNS, *table.typed} - {"birth_month", "birth_day"}
    spare = [name for name in table.frame if name not in used and not name.startswith("(column")]
    traits = carried_columns(table, chosen, spare)
    if not np.isnan(birth_year).all():
        traits.insert(0, "birth_year", pd.array(birth_year, dtype="Int64"))
    histories = Histories(
        design=carry_design(table, traits, chosen),
        source=table.source,
        ids=ids,
        born=np.where(np.isnan(exact) | is_year_alone(exact), (birth_year + 0.5) * YEAR, exact),
        marriage=marriage,
        end=end,
        traits=traits,
        births=pd.DataFrame(),
        rounds=no_rounds(),
        flow=steps_of(table, "women", len(ids)),
        unions=unions,
    )
    if rounds is not None:
        _add_rounds(histories, open_rounds(rounds, "rounds", chosen), born, chosen)
    end_at_death(histories, death)
    unplaced = histories.dropped["no time of interview"] = np.isnan(histories.end)
    if interviewed:
        refuse_or_drop(table, unplaced, "the time of her interview or birth", chosen)
    table.conflict(histories.end > OLDEST * YEAR, f"she is over {OLDEST} at her interview")
    check_marriages(table, marriage, histories.end)
    table.check()
    counted = table.has("children_born")
    _add_births(histories, _open_births(births, women, counted, chosen), born, chosen)
    check_birth_counts(table, "children_born", histories.births["mother"].to_numpy())
    enter_late(histories, table, entry)
    drop_conflicts(histories, table)
    if remarried is not None:
        histories.dropped["remarried, but no time of marriage"] = (remarried == 1) & np.isnan(
            marriage
        )
        dated = unions is not None and chosen.remarried != "drop" and ~np.isnan(unions[:, 0, 1])
        histories.mark_remarried(
            (remarried == 1) & ~np.asarray(dated), "married more than once", chosen
        )
    return build_panel(histories, chosen)


def _number_women(table: Table) -> None:
    """A file that holds the women with their births needs no identifiers."""
    if not table.has("woman"):
        numbers = pd.DataFrame({"woman": np.arange(len(table.frame)) + 1})
        table.frame = pd.concat([numbers, table.frame], axis=1)
        table.codebooks["woman"] = Codebook()


def _open_births(births: Input, women: Input, counted: bool, options: PanelOptions) -> Table:
    settings = settings_of(births)
    layout = BirthLayout(**{k: settings.pop(k) for k in BirthLayout.model_fields if k in settings})
    beside_women = bool(layout.wide) and "file" not in settings
    table = open_table((settings_of(women) if beside_women else {}) | settings, "births", options)
    if beside_women:
        _number_women(table)
    if not layout.wide or layout.babies:
        _check_repeated_rows(table, counted, bool(layout.babies))
    return one_row_for_each_birth(table, layout)


def _check_repeated_rows(table: Table, counted: bool, pregnancies: bool) -> None:
    """Equal rows are twins, unless twins would differ, or there are too many to believe."""
    repeated = table.frame.duplicated().to_numpy()
    order = [name for name in table.frame if _ORDER_COLUMN.fullmatch(name_key(name))]
    # Some tables give every birth her final parity, which twins do share.
    order = [n for n in order if table.has("woman") and _varies_within_women(table, n)]
    if order or pregnancies:
        same = f", even in {order[0]}" if order else ""
        table.complain(repeated, f"the row repeats an earlier one{same}. Remove it.")
    elif not counted and repeated.sum() >= max(20, 0.45 * len(repeated)):
        cause = f"{repeated.sum():,} rows repeat an earlier one, which is too many for twins."
        cure = "Remove them, or confirm them with the women's children_born."
        raise DataError(table.source, [f"{cause} {cure}"])
    elif not counted:
        reason = "a row repeats an earlier one, and counts as a twin; children_born would check it"
        table.note(repeated, reason)
    table.check()


def _varies_within_women(table: Table, name: str) -> bool:
    return name_key(name) != "parity" or table.frame.groupby("woman")[name].nunique().max() > 1


def panel_from_intervals(intervals: Input, **options: Any) -> pd.DataFrame:
    """A panel from one row for each interval between her marriage, her births and her exit.

    The columns are woman (or id), parity (0 from marriage), age and optionally year at the start,
    interval (or next.ivl) in years, and event: 1 if a birth ends it. No child dies.

    Args:
        intervals: A file or DataFrame with one row for each interval.
        **options: The rules of the conversion, such as `covariates` and `last_years`. The manual's
            page on birth histories describes each.

    Returns:
        A table with a row for each woman and year of age.
    """
    chosen = PanelOptions(**options)
    if chosen.premarital:
        raise SpecificationError("Birth intervals start at marriage, so premarital cannot be set.")
    table = open_table(intervals, "intervals", chosen)
    woman, length = (
        alias if not table.has(name) and table.has(alias) else name
        for name, alias in (("woman", "id"), ("interval", "next.ivl"))
    )
    table.expect(woman, "parity", "age", length, "event")
    ids = table.identifier(woman, "woman")
    parity = table.number("parity", 0, MOST_CHILDREN, whole=True, optional=True)
    age = table.number("age", 0, OLDEST, optional=True)
    year = table.number("year", 1000, 3000, optional=True) if table.has("year") else age * np.nan
    years, event = table.number(length, 0, 60, optional=True), table.flag("event", optional=True)
    table.conflict((age < 1) & (parity == 0), "she marries at 0", f"she marries at 0. {NEVER_CODE}")
    repeated = table.frame.duplicated([woman, "parity"]) & ~np.isnan(parity) & ids.notna()
    table.conflict(repeated, "a parity has two rows", "this parity has an earlier row.")
    table.check()
    empty = np.isnan(parity + years + event) | (np.isnan(age) & (parity == 0))
    refuse_or_drop(table, empty, f"parity, age, {length} or event", chosen)

    mother, unique = pd.factorize(ids)
    rows = pd.DataFrame({"mother": mother, "parity": parity, "years": years, "event": event})
    rows = rows.sort_values(["mother", "parity"])
    groups = rows.groupby("mother")
    first = groups.head(1).index.to_numpy()
    start = age_ticks(age[first])
    rows["time"] = (start[rows["mother"]] / YEAR + groups["years"].cumsum()).round(9) * YEAR
    end = rows.groupby("mother")["time"].last().to_numpy()
    table.conflict((rows["time"] > OLDEST * YEAR).sort_index(), f"her intervals pass age {OLDEST}")
    time = rows["time"].where(rows["event"] == 1)
    check_birth_times(table, time.sort_index().to_numpy(), end[mother])
    table.check()

    def any_row(marked: Any) -> np.ndarray:
        return np.bincount(rows["mother"], marked, len(unique)) > 0

    birth_year = np.floor(year[first]) - np.floor(age[first])
    traits, design = _steady_columns(table, chosen)
    traits = traits.iloc[first].reset_index(drop=True)
    if not np.isnan(birth_year).all():
        traits.insert(0, "birth_year", pd.array(birth_year, dtype="Int64"))
    still_open = (rows["event"] == 0) & (groups.cumcount(ascending=False) > 0)
    histories = Histories(
        source=table.source,
        ids=pd.Series(unique),
        born=(np.floor(year[first]) + 0.5) * YEAR - start,
        marriage=start,
        end=end,
        traits=traits,
        births=rows.loc[time.notna(), ["mother", "time"]].assign(lived=np.nan, dated=True),
        rounds=no_rounds(),
        flow=steps_of(table, "birth intervals", len(unique)),
        dropped={
            "an interval has a missing value": any_row(empty[rows.index]),
            "gaps in parity": any_row(rows["parity"] != groups.cumcount()),
            "an interval that no birth ends is not her last": any_row(still_open),
        },
        design=design,
    )
    drop_conflicts(histories, table, mother)
    return build_panel(histories, chosen)


def _steady_columns(table: Table, options: PanelOptions) -> tuple[pd.DataFrame, dict[str, str]]:
    """The listed covariates, or else every column that never changes for a woman; the design."""
    others = table.frame.drop(columns=table.typed)
    steady = others.groupby(table.frame[table.id_column]).nunique(dropna=False).max() <= 1
    named = [name for name in others if steady[name] and not name.startswith("(column")]
    traits = carried_columns(table, options, named)
    design = carry_design(table, traits, options)
    for name in filter(table.has, traits):
        table.constant_within_units(name)
    table.check()
    return traits, design


def _link(histories: Histories, table: Table) -> np.ndarray:
    table.require("woman")
    if table.frame.empty:
        raise DataError(table.source, ["it has no rows."])
    ids = table.frame["woman"] if table.id_column else table.identifier("woman", "woman")
    return find_women(table, ids, histories.ids, histories.source)


def _add_births(
    histories: Histories, table: Table, born: Born | None, options: PanelOptions
) -> None:
    mother = _link(histories, table)
    mother_born = None if born is None else born.of_mothers(mother)
    time = age_at(table, "birth", "mother_age", mother_born, options)
    end = of_mother(histories.end, mother)
    check_birth_times(table, time, end)
    _check_reported_once(table, mother, time)
    # Completed years cannot tell twins from two close births, nor date a child's birth.
    dated = np.ones(len(time), bool)
    if table.has("mother_age") and not (table.frame["mother_age"] % 1).any():
        dated = time != age_ticks(table.frame["mother_age"].to_numpy())
    child_born = np.where(
        dated & bool(born), time + (mother_born.ticks if mother_born else 0), np.nan
    )
    dated &= ~is_year_alone(child_born)
    lived = years_lived(table, child_born, options)
    table.conflict(lived < 0, "the child dies before it is born")
    table.conflict(time // YEAR + lived > end // YEAR + 1, "the child dies after her interview")
    unknown = refuse_or_drop(table, np.isnan(time), "the time of the birth", options)
    lived, lacking = unknown_deaths(table, lived, options)
    unknown = unknown | lacking
    table.check()
    histories.births = pd.DataFrame(
        {"mother": mother, "time": time, "lived": lived, "dated": dated}
    )[mother >= 0]
    drop_conflicts(histories, table, mother)
    histories.dropped["a birth or child death has no time"] = any_of_hers(
        histories, mother, unknown
    )
    histories.flow += steps_of(table, "births")


def _check_reported_once(table: Table, mother: np.ndarray, time: np.ndarray) -> None:
    """A child whom two rounds report would count as two. Twins may share an order and a time."""
    cure = "If several rounds report her children, convert them as rosters, with panel_from_rounds."
    for name in table.frame:
        key, values = name_key(name), table.frame[name]
        if _CHILD_COLUMN.fullmatch(key):
            rows = pd.DataFrame({"mother": mother, "child": values, "time": time})
            again = rows.duplicated(["mother", "child"]) & values.notna() & (mother >= 0)
            again &= ~(rows.duplicated() & ("order" in key or "number" in key))
            cause = f"{name} is that of an earlier row, so the child is listed twice. {cure}"
            table.conflict(again, "a child is listed twice", cause)
        elif key in ("round", "wave"):
            rows = pd.DataFrame({"mother": mother, "time": time, "round": pd.factorize(values)[0]})
            step = rows.sort_values(["mother", "time"]).groupby("mother").diff().sort_index()
            if ((step["time"] < YEAR / 2) & (step["round"] != 0)).any():
                raise DataError(table.source, [f"two values of {name} list one birth. {cure}"])


def unknown_deaths(
    table: Table, lived: np.ndarray, options: PanelOptions
) -> tuple[np.ndarray, np.ndarray]:
    """`lived` with any assumed ages, and the children of whom a death is possible but undated."""
    timeless = np.isnan(lived)
    if table.has("alive"):
        alive = table.flag("alive", optional=True)
        table.conflict((alive == 1) & (lived >= 0), "the child is alive, but has a time of death")
        dead, unsure = (alive == 0) & timeless, np.isnan(alive) & timeless
    else:
        dead = unsure = np.zeros(len(lived), bool)
        names = [name for name in _DEATH_COLUMNS if name in table.as_read]
        for name in names:
            empty = table.frame[name].isna().to_numpy()
            dead = dead | (timeless & unknown_answers(table, name, table.as_read[name], empty))
        if not names:
            table.note(timeless, "no column of child deaths, so every child counts as alive")
        elif not timeless.any():
            reason = "every child has a time of death; list any code for the living under missing"
            if len(lived) >= 10 and np.mean(lived == 0) > 0.8:
                raise DataError(table.source, [f"{reason}, or add the column alive."])
            table.note(~timeless, reason)
    lived = assume_death_ages(table, lived, dead, options)
    dead = dead & np.isnan(lived)
    if options.on_missing == "error":
        table.complain(
            dead & ~table.faulty,
            "the child died, but the time of death is empty or a missing code. Set "
            'unknown_death_age, or on_missing = "drop". If the code marks the living, recode it '
            'to "".',
        )
    return lived, dead | refuse_or_drop(table, unsure, "alive or the time of death", options)


def years_lived(table: Table, born: np.ndarray, options: PanelOptions) -> np.ndarray:
    """A child's completed years at death, from the first coding that is filled in."""
    lived = np.full(len(born), np.nan)
    for name, per_year in (("death_age", 1), ("death_months", 12)):
        if table.has(name):
            table.blank_unanswered(name, means_not_asked)
            _refuse_classes(table, name, 12 / per_year)
            given = table.number(name, 0, 80 * per_year, optional=True)
            # Deaths heap on whole years, and 96 months is one.
            table.refuse_far_codes(name, given, table.as_read[name].stated | {"96"})
            lived = np.where(np.isnan(given), lived, given // per_year)
    aged = any(map(table.has, ("death_age", "death_months")))
    died = calendar_time(table, "death", options, parts=not aged)
    if died is not None:
        table.complain(
            ~np.isnan(died) & np.isnan(born) & np.isnan(lived) & ~table.faulty,
            "the death has a date, but the birth has none. Give death_age instead.",
        )
        # A month or year alone stands for its middle, which may put the death before the birth.
        slack = np.where(is_year_alone(died) | is_year_alone(born), YEAR / 2, YEAR / 12)
        span = np.where((died < born) & (died >= born - slack), 0, died - born)
        lived = np.where(np.isnan(span), lived, span // YEAR)
    return lived


def _refuse_classes(table: Table, name: str, months: float) -> None:
    """The code of a class such as 6 = "2-4 years" is no age."""
    book = table.codebooks[name]
    for code, label in book.labels.items():
        span = months_spanned(label)
        if span and not span[0] - months < parse_number(code) * months < span[1]:
            rows = table.text(name, labelled=False) == code
            cause = f"{name} is {book.shown(code)}, a class. Give each class an age with recode."
            table.complain(rows & (rows.cumsum() == 1), cause)


def _add_rounds(
    histories: Histories, stack: Stack, born: Born | None, options: PanelOptions
) -> None:
    visits, first = read_visits(stack, options), stack.tables[0]
    if not {"hiv_test", "beans"} & set(visits) and not first.has("outcome"):
        first.require("hiv_test", "beans")
    if visits["age"].isna().all() and (born is None or visits["date"].isna().all()):
        needed = 'age", or "interview_date" and in the women "birth_date" or "birth_year'
        raise DataError(
            first.source, [f'to place a round in her life, give the column "{needed}".']
        )
    mother = visits["mother"] = np.concatenate([_link(histories, table) for table in stack.tables])
    visits["time"] = visits["age"]
    if born is not None:
        dated = (visits["date"] - born.of_mothers(mother).ticks).where(visits["dated"])
        rough = is_year_alone(visits["date"].to_numpy()) | born.from_parts
        visits["time"] = dated.mask(dated.isna() | (rough & visits["age"].notna()), visits["age"])
    add_visits(histories, stack, visits, options)
