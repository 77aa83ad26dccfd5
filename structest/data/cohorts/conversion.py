"""A woman-year panel from the rounds of a cohort, each of which reports her and her children."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from structest.core.dataset import FlowStep
from structest.core.errors import DataError
from structest.data.births.exposure import end_at_death, optional_age, read_unions
from structest.data.births.layouts import BirthLayout, one_row_for_each_birth, wide_columns
from structest.data.births.linking import (
    Input,
    carried_columns,
    carry_design,
    check_marriages,
    design_names,
    drop_conflicts,
    find_women,
    no_rounds,
    of_mother,
    open_table,
    refuse_or_drop,
    steps_of,
    unique_women,
)
from structest.data.births.times import Born, calendar_time
from structest.data.births.woman_years import Histories, PanelOptions, build_panel, window_ages
from structest.data.cohorts.files import Inputs, Stack, has_column, open_rounds, settings_of_files
from structest.data.cohorts.misdating import DRAWS_COLUMN, describe_draws, sum_of_errors
from structest.data.cohorts.reports import OFFSETS, disagreements, estimate_slips, settle
from structest.data.cohorts.rosters import match_children, read_reports, settle_children
from structest.data.cohorts.visits import add_visits, read_visits
from structest.data.dates import YEAR, is_year_alone
from structest.data.identifiers import identifier_keys, plain_identifiers
from structest.data.io.cells import Codebook
from structest.data.table import Table
from structest.data.text import name_key

_NEGLIGIBLE_SLIPS = 0.005  # the share of settled dates that are wrong


class CohortOptions(PanelOptions):
    correct_misdating: bool = True


@dataclass
class Sources(Stack):
    """The women's table, if any, and the rounds. `mother` is by row, and `order` sorts by time."""

    ids: pd.Series
    mother: np.ndarray
    order: np.ndarray

    @property
    def of(self) -> np.ndarray:
        """The woman whom each of the `reports` is about."""
        return self.mother[self.order]

    def reports(self, by_table: list[np.ndarray]) -> pd.Series:
        return pd.Series(np.concatenate(by_table)[self.order], self.order)

    def each(self, by_woman: pd.Series) -> np.ndarray:
        return by_woman.reindex(range(len(self.ids))).to_numpy(float)

    def settled(self, reports: pd.Series) -> np.ndarray:
        return self.each(settle(reports, self.of))

    def with_births(self, born: np.ndarray) -> list[tuple[Table, Born]]:
        return [
            (table, Born(own, False)) for table, own in self.split(of_mother(born, self.mother))
        ]


def panel_from_rounds(
    rounds: Inputs, rosters: Inputs, women: Input | None = None, **options: Any
) -> pd.DataFrame:
    """A panel from a cohort's rounds, whose reports are matched and settled on one date each.

    Args:
        rounds: A table for each round, or one long or wide table. A round has woman, the
            interview, and any of outcome, her age or birth, her marriage, hiv_test, test_seen and
            beans. As a dictionary, its `file` may be a list or a pattern, and it may have `years`
            and, for a wide table, `columns`.
        rosters: Each round's children, in the same forms, with child_age or the birth, and any of
            alive, the death, sex, birth_order and an identifier `child`. A dictionary with `wide`
            and no `file` takes them from the rounds' own columns.
        women: A table of what was asked only once, such as her birth, marriage and covariates.
        **options: The rules of the conversion, such as `covariates` and `correct_misdating`. The
            manual's page on cohorts describes each.

    Returns:
        A table with a row for each woman and year of age.
    """
    chosen = CohortOptions(**options)
    stack = open_rounds(rounds, "rounds", chosen)
    visits = read_visits(stack, chosen)
    cause = "the interview has no date. Give it one, or name the rounds with years."
    stack.mark((visits["outcome"] == "seen") & visits["date"].isna(), Table.complain, cause)
    stack.check()
    sources = _sources(stack, visits, women, chosen)
    birthdays, coarse = _own_births(sources, visits, chosen)
    born = sources.settled(birthdays)
    histories = Histories(
        source=sources.tables[0].source,
        ids=sources.ids,
        born=born,
        marriage=np.zeros(0),
        end=np.zeros(0),
        traits=pd.DataFrame({"birth_year": pd.array(np.ceil(born) // YEAR, dtype="Int64")}),
        births=pd.DataFrame(),
        rounds=no_rounds(),
        flow=[],
    )
    listings, reports, taken = _read_rosters(rosters, stack, visits, histories, coarse, chosen)
    _end_at_last_interview(histories, stack, visits, reports, chosen)
    weddings = _add_unions(histories, sources, chosen)
    death, histories.entry = (
        sources.settled(_ages_at(event, sources, born, chosen)) for event in ("death", "entry")
    )
    _add_traits(histories, sources, taken, chosen)
    if women is not None:
        histories.flow += steps_of(sources.tables[0], "women", len(born))
        drop_conflicts(histories, sources.tables[0])
    add_visits(histories, stack, visits, chosen)
    end_at_death(histories, death)

    matched = reports[reports["mother"] >= 0].sort_values(["mother", "asked"], kind="stable")
    matched["child"] = match_children(matched)
    histories.births = settle_children(histories, listings, matched, chosen)
    for table, own in listings.split(reports["mother"]):
        drop_conflicts(histories, table, own)
    histories.flow += listings.steps("reports of children")
    of_births = _evidence(histories, "children's births", matched["time"], matched["child"])
    of_hers, of_marriages = (
        _evidence(histories, what, each, sources.of)
        .reindex(range(len(born)), fill_value=0)
        .to_numpy()
        for what, each in (("women's own births", birthdays), ("marriages", weddings))
    )
    # Her own age matters where it ties the calendar of her births to her age at marriage.
    married_by_age, born_by_age = (
        any(table.has(name) for table in each.tables)
        for each, name in ((sources, "marriage_age"), (listings, "mother_age"))
    )
    if married_by_age != born_by_age:
        of_marriages = sum_of_errors(of_marriages, of_hers[:, :: 1 if married_by_age else -1])
    fixed = np.isnan(histories.marriage + born) | chosen.premarital
    of_marriages = np.where(fixed[:, None], np.where(OFFSETS, -np.inf, 0.0), of_marriages)
    right = np.exp(np.append(of_births[len(OFFSETS) // 2], of_marriages[:, OFFSETS == 0]))
    if chosen.correct_misdating and 1 - right.mean() >= _NEGLIGIBLE_SLIPS:
        opens = window_ages(histories, chosen)[0]
        histories.traits[DRAWS_COLUMN] = describe_draws(histories, of_births, of_marriages, opens)
    return build_panel(histories, chosen)


def _sources(
    stack: Stack, visits: pd.DataFrame, women: Input | None, options: PanelOptions
) -> Sources:
    """Find each visit's woman. Without a table of women, they are all whom some round lists."""
    once = [] if women is None else [open_table(women, "women", options)]
    if once:
        once[0].require("woman")
        ids = unique_women(once[0], "woman")
    else:
        ids, *later = (table.frame["woman"].astype("str") for table in stack.tables)
        for listed in later:
            ids = pd.concat([ids, listed[~identifier_keys(listed).isin(identifier_keys(ids))]])
        ids = plain_identifiers(ids.drop_duplicates().reset_index(drop=True))
    tables = [*once, *stack.tables]
    found = [find_women(t, t.frame["woman"], ids, tables[0].source) for t in stack.tables]
    visits["mother"], own = np.concatenate(found), np.arange(len(ids) * len(once))
    mother = np.append(own, visits["mother"])
    order = np.argsort(np.append(np.zeros(len(own)), visits["date"]), kind="stable")
    sources = Sources(tables, ids, mother, order[mother[order] >= 0])
    sources.check()
    return sources


def _own_births(
    sources: Sources, visits: pd.DataFrame, options: PanelOptions
) -> tuple[pd.Series, np.ndarray]:
    """The reports of her birth, and who has no date of it. Dates outrank ages, and those years."""
    dates = [(table, calendar_time(table, "birth", options)) for table in sources.tables]
    stated = sources.reports([np.full(len(t.frame), np.nan) if x is None else x for t, x in dates])
    unasked = np.full(len(sources.mother) - len(visits), np.nan)
    implied = sources.reports([unasked, (visits["date"] - visits["age"]).to_numpy()])
    sources.check()
    exact = stated.mask(is_year_alone(stated.to_numpy()))
    coarse = np.isnan(sources.settled(exact))
    aged = implied.notna().groupby(sources.of).transform("any")
    birthdays = exact.mask(coarse[sources.of], implied.where(aged, stated))
    if birthdays.isna().all():
        cause = 'there is no column "age", "birth_date", "birth_cmc" or "birth_year". Rename it.'
        raise DataError(sources.tables[0].source, [cause])
    return birthdays, coarse


def _ages_at(event: str, sources: Sources, born: np.ndarray, options: PanelOptions) -> pd.Series:
    tables = sources.with_births(born)
    return sources.reports([optional_age(table, event, own, options) for table, own in tables])


def _read_rosters(
    given: Inputs,
    stack: Stack,
    visits: pd.DataFrame,
    histories: Histories,
    coarse: np.ndarray,
    options: PanelOptions,
) -> tuple[Stack, pd.DataFrame, set[str]]:
    """Tables with a row for each report of a child, those reports, and the rounds' columns used."""
    settings = settings_of_files(given)
    layout = BirthLayout(**{k: settings.pop(k) for k in BirthLayout.model_fields if k in settings})
    if layout.wide and not settings:
        files, visit = stack, np.arange(len(visits))
    else:
        files = open_rounds(settings, "rosters", options)
        visit = _visit_of_each_row(files, visits, histories)
    listings, reports, taken, unmatched = [], [], set[str](), set(layout.wide)
    for table, own in files.split(visit):
        # A round in which no child had died may have no column for it.
        wide = {name: x for name, x in layout.wide.items() if has_column(x, list(table.frame))}
        unmatched -= set(wide)
        if layout.wide and not wide:
            continue
        if files is stack:
            taken.update(*wide_columns(table, layout.replace(wide=wide)).values())
        earlier = len(table.flow) if files is stack else 0
        listing = one_row_for_each_birth(table, layout.replace(wide=wide))
        listing.noun, listing.id_column = "woman", "woman"
        if earlier:
            listing.flow = [FlowStep("read", "", len(listing.frame)), *listing.flow[earlier:-1]]
        at = own[pd.Index(table.lines).get_indexer(listing.lines)]
        mother, date = (of_mother(visits[name].to_numpy(), at) for name in ("mother", "date"))
        mother = np.nan_to_num(mother, nan=-1).astype(int)
        hers = of_mother(histories.born, mother), coarse[mother]
        reports.append(read_reports(listing, date, *hers, options).assign(mother=mother))
        listings.append(listing)
    if unmatched:  # so that it names the pattern that no round has
        wide_columns(files.tables[0], layout.replace(wide={n: layout.wide[n] for n in unmatched}))
    Stack(listings).check()
    return Stack(listings), pd.concat(reports, ignore_index=True), taken


def _visit_of_each_row(files: Stack, visits: pd.DataFrame, histories: Histories) -> np.ndarray:
    """The visit of her `round`, or in a table with no rounds her last interview. -1 for nobody."""
    seen = visits[visits["outcome"] == "seen"].sort_values("date")
    found = []
    for table in files.tables:
        table.require("woman")
        ids = table.identifier("woman", "woman")
        rows = pd.DataFrame({"mother": find_women(table, ids, histories.ids, histories.source)})
        if table.has("round"):
            rows["round"] = table.written("round")
            if not rows["round"].isin(visits["round"]).any():
                names = ", ".join(visits["round"].dropna().unique()) or "not named"
                cause = f"its round is none of the rounds, which are {names}. Give both the same"
                raise DataError(table.source, [f"{cause} years, or the column round."])
        keyed = seen.drop_duplicates(list(rows), keep="last").reset_index(names="visit")
        found.append(rows.merge(keyed, "left")["visit"].fillna(-1).to_numpy(int))
        unmet = (found[-1] < 0) & (rows["mother"] >= 0)
        table.conflict(unmet, "her children are listed in a round in which she was not seen")
        drop_conflicts(histories, table, rows["mother"].to_numpy())
        table.drops = []
    files.check()
    return np.concatenate(found)


def _end_at_last_interview(
    histories: Histories,
    stack: Stack,
    visits: pd.DataFrame,
    reports: pd.DataFrame,
    options: PanelOptions,
) -> None:
    mother, women = visits["mother"].to_numpy(), np.arange(len(histories.ids))
    time = visits["time"] = visits["date"] - of_mother(histories.born, mother)
    seen = (visits["outcome"] == "seen") & (mother >= 0)
    for table, ageless in stack.split(seen & time.isna()):
        refuse_or_drop(table, ageless, "in every round, her age", options)
    stack.check()
    histories.dropped["no round gives her age"] = np.isin(women, mother[seen & time.isna()])
    times = pd.concat([time[seen], reports["asked"]])
    latest = times.groupby(np.append(mother[seen], reports["mother"])).max()
    histories.end = latest.reindex(women).to_numpy()
    histories.dropped["never interviewed"] = np.isnan(histories.end)


def _add_unions(histories: Histories, sources: Sources, options: PanelOptions) -> pd.Series:
    """Settle her first marriage, take later unions from her last report, and give the reports."""
    weddings = _ages_at("marriage", sources, histories.born, options)
    if weddings.isna().all():
        sources.tables[0].require("marriage_age")
    marriage, end = sources.settled(weddings), histories.end
    slipped = marriage // YEAR == end // YEAR + 1
    histories.noted["married a year after her age at her last interview; taken as then"] = slipped
    histories.marriage = np.where(slipped, end, marriage)
    first = (
        weddings.index[weddings.notna()].to_series().groupby(sources.of[weddings.notna()]).first()
    )
    reporting = np.where(np.isin(np.arange(len(sources.mother)), first), sources.mother, -1)
    for table, own in sources.split(reporting):
        check_marriages(table, of_mother(histories.marriage, own), of_mother(end, own))
    unions, remarried = [], []
    for (table, born), (_, own) in zip(
        sources.with_births(histories.born), sources.split(sources.mother), strict=True
    ):
        found = read_unions(table, of_mother(histories.marriage, own), born, options)
        unions.append(pd.DataFrame([] if found is None else found.reshape(len(own), -1), own * 0))
        remarried.append(table.flag("remarried", True) if table.has("remarried") else own * np.nan)
    sources.check()
    dated = np.zeros(len(end), bool)
    if not (times := pd.concat(unions).iloc[sources.order]).empty:
        last = times.groupby(sources.of).last().reindex(range(len(end))).to_numpy(float, copy=True)
        last[:, 0] = histories.marriage
        histories.unions = last.reshape(len(end), -1, 2)
        dated = ~np.isnan(last[:, 1]) & (options.remarried != "drop")
    again = sources.each(sources.reports(remarried).groupby(sources.of).max()) == 1
    histories.mark_remarried(again & ~dated, "married more than once", options)
    return weddings


def _add_traits(
    histories: Histories, sources: Sources, taken: set[str], options: PanelOptions
) -> None:
    """Each covariate as she first reported it, and the design."""
    asked = [*(options.covariates or ()), *chain(*design_names(options).values())]
    for name in asked:
        if not any(table.has(name) for table in sources.tables):
            sources.tables[0].require(name)
    parts, spelled = [], {name_key(name): name for name in asked}
    for table in sources.tables:
        used = {*table.typed, *taken, "round", "outcome"}
        spare = [n for n in table.frame if n not in used and not n.startswith("(column")]
        names = list(filter(table.has, asked)) + spare * (options.covariates is None)
        part = carried_columns(table, options.replace(covariates=None), dict.fromkeys(names))
        # Rounds may write one name in different cases.
        same = {name: spelled.get(name_key(name), name) for name in part}
        parts.append(part.rename(columns={a: b for a, b in same.items() if b not in part}))
        spelled = {name_key(name): name for name in part} | spelled
    rows = pd.concat(parts, ignore_index=True).iloc[sources.order]
    for name in rows:
        kinds = [part[name].dtype for part in parts if name in part]
        if all(isinstance(kind, pd.CategoricalDtype) for kind in kinds):
            levels = dict.fromkeys(chain(*(kind.categories for kind in kinds)))
            rows[name] = rows[name].astype(pd.CategoricalDtype(list(levels)))
    groups, women = rows.groupby(sources.of), range(len(sources.ids))
    traits = groups.first().reindex(women)
    for name in rows:
        changes = groups[name].nunique().reindex(women) > 1
        histories.noted[f"{name} changes between rounds; her first answer stands"] = (
            changes.to_numpy()
        )
    table = Table(traits, histories.source, np.arange(len(traits)))
    table.codebooks = {name: Codebook() for name in traits}
    histories.design = carry_design(table, traits, options)
    sources.tables[0].flow += table.flow[1:]
    histories.traits = pd.concat([histories.traits, traits], axis=1)


def _evidence(
    histories: Histories, what: str, reports: pd.Series, of: np.ndarray | pd.Series
) -> pd.DataFrame:
    """Count the dates on which the rounds disagree, and give what the reports say of each."""
    (apart, repeated), slips = disagreements(reports, of), estimate_slips(reports, of)
    if apart:
        reason = f"{what} on which rounds differ by a year or more, of {repeated:,} reported again"
        rate = f"; about {slips.chance:.0%} of reports are off" if slips.chance else ""
        histories.flow.append(FlowStep("noted", reason + rate, apart))
    return slips.evidence(reports, of)
