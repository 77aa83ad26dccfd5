"""Woman-year panels from the recode files of the Demographic and Health Surveys."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from copy import copy, deepcopy
from typing import Any, Literal

import numpy as np
import pandas as pd

from structest.core.dataset import FlowStep
from structest.core.errors import DataError, SpecificationError
from structest.data.births.dhs_design import Surveys, design_columns, find_surveys
from structest.data.births.ipums import WEIGHT_UNIT, as_recode, is_ipums_name
from structest.data.births.linking import (
    Input,
    any_of_hers,
    assume_death_ages,
    carried_columns,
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
    steps_of,
    unique_women,
)
from structest.data.births.panel import ENDED, IN_UNION, SINGLE
from structest.data.births.rates import all_women_factors, doubt_about, recent_rates
from structest.data.births.times import drop_unknown_times
from structest.data.births.woman_years import Histories, PanelOptions, build_panel, is_ever_married
from structest.data.codes import means_no_answer
from structest.data.dates import MONTH, YEAR, month_ticks
from structest.data.record import KEY
from structest.data.table import Table
from structest.data.text import TEST_WORDS, map_distinct, name_key, word_key

_PLACE = ("v001", "v002", "v003")
_HIV_PLACE = ("hivclust", "hivnumb", "hivline")
_READ = re.compile(
    r"caseid|v0(0[012358]|11|2[0-5])|v10[126]|v190|v201|v50[1359]|awfactt|bidx|b[357]([_$]\d+)?|hiv.*"
)
_LAST_MONTH = 2400


def _answers(*meanings: tuple[Any, ...]) -> dict[str, Any]:
    """From (value, DHS code, labels...) to a value for each code and label."""
    return {str(key): value for value, *keys in meanings for key in keys} | {"missing": None}


_URBAN = _answers((1, 1, "urban"), (0, 2, "rural"))
_SCHOOLING = _answers(
    ("none", 0, "no education", "none", "no education, preschool"),
    ("primary", 1, "primary"),
    ("secondary", 2, "secondary"),
    ("higher", 3, "higher", "higher education", "more than secondary"),
    (None, 8, 9, "don't know"),
)
_WEALTH = _answers(
    (1, 1, "poorest", "lowest"),
    (2, 2, "poorer", "second"),
    (3, 3, "middle"),
    (4, 4, "richer", "fourth"),
    (5, 5, "richest", "highest"),
)
_STATUS = _answers(
    (SINGLE, 0, "never in union", "never married"),
    (IN_UNION, 1, 2, "married", "currently married", "living with partner", "living together"),
    (ENDED, 3, 4, 5, "widowed", "divorced", "separated", "deserted", "not living together"),
    (ENDED, "no longer living together/separated", "no longer living together"),
    (None, 9),
)
_REMARRIED = _answers((0, 1, "once", "only once"), (1, 2, "more than once"), (None, 9))
_EVER_MARRIED = _answers((0, 0, "all woman sample"), (1, 1, "ever married sample"))
_POLYGAMOUS = _answers(
    (0, 0, "no other wives"), (1, *range(1, 97)), (None, 97, 98, 99, "don't know", "dk")
)


class DHSOptions(PanelOptions):
    """A survey with HIV results keeps the tested women under hiv05, unless `weights` is "women"."""

    weights: Literal["women", "hiv"] | None = None
    cluster: None = None


def panel_from_dhs(
    women: Input, births: Input | None = None, hiv: Input | None = None, **options: Any
) -> pd.DataFrame:
    """A panel that `model.read` takes, with its sample flow, weights, clusters and strata.

    `women` is the individual recode. Births come from its columns b3_01, b5_01, b7_01, ..., or
    from the births recode. HIV results come from `hiv`, or from hiv03 if it is merged already.
    `attrs["conversion"]` of the result holds the three-year `total_fertility_rate` of all women.

    Args:
        women: The individual recode, or an IPUMS-DHS extract of women.
        births: The births recode, if the women's file lacks the birth history.
        hiv: The HIV recode, if the results are not merged already.
        **options: The rules of the conversion, such as `covariates` and `last_years`. The manual's
            page on birth histories describes each.

    Returns:
        A table with a row for each woman and year of age.
    """
    chosen = DHSOptions(**options)
    strata = design_names(chosen).get("strata") or None
    asked = set(map(name_key, (*(chosen.covariates or ()), *(strata or ()))))

    def wanted(name: str) -> bool:
        return (
            name_key(name) in asked or bool(_READ.fullmatch(name_key(name))) or is_ipums_name(name)
        )

    table = as_recode(open_table(women, "women", chosen, wanted), chosen.calendar)
    if table.has("bidx"):
        cause = "it is a births file, which lacks the childless women. Give the women's file first."
        raise DataError(table.source, [cause])
    table.require(*(() if table.has("caseid") else _PLACE), "v005", "v008", "v011", "v509")
    if not table.has("v021"):
        table.require("v001")
    extra = carried_columns(_copy(table), chosen, ())
    own_ids = _identify(table)
    surveys = find_surveys(table, own_ids, _century_months(table, "v008"), chosen.calendar)
    if surveys.appended:
        table.frame["caseid"] = surveys.qualified(own_ids)
    ids = unique_women(table, "caseid")
    born, interview, married = (_month(table, name) for name in ("v011", "v008", "v509"))
    drop_unknown_times(table, ["v509"], np.isnan(married), "marriage")
    weight = table.number("v005", 0) / WEIGHT_UNIT
    # The recodes impute some dates of marriage, and a few of those fall in her first year.
    infant = (married - born) // YEAR == 0
    married = np.where(infant, np.nan, married)
    unplaced = refuse_or_drop(table, np.isnan(interview - born), "v008 or v011", chosen)
    check_marriages(table, married - born, interview - born)
    status, again = _decode(table, "v501", _STATUS), _decode(table, "v503", _REMARRIED)
    factor = all_women_factors(table)
    if chosen.premarital and ((factor > 1) | (_decode(table, "v020", _EVER_MARRIED) == 1)).any():
        cause = "v020 or awfactt marks a sample of ever-married women, which has no single ones."
        raise DataError(table.source, [f"{cause} Leave premarital off."])
    traits = _covariates(table, born + surveys.shift * MONTH, status, surveys)
    traits = traits.join(extra.drop(columns=["weight", *traits], errors="ignore"))
    traits = traits.assign(weight=weight, **design_columns(table, surveys, strata))
    table.check()
    histories = Histories(
        source=table.source,
        ids=ids,
        born=born,
        marriage=married - born,
        end=interview - born,
        traits=traits,
        births=pd.DataFrame(),
        rounds=no_rounds(),
        flow=steps_of(table, "women", len(ids)),
        dropped={"no date of birth or interview": unplaced, "married at age 0": infant},
        design={"weights": "weight", "cluster": "cluster"}
        | ({"strata": "stratum"} if "stratum" in traits else {}),
        gregorian=True,
    )
    if chosen.premarital:
        undated = np.isnan(married) & np.asarray((status > SINGLE) | again.notna())
        histories.dropped["has been in a union, but v509 is empty"] = undated
    listed = None
    if births is not None:
        listed = as_recode(open_table(births, "births", chosen, wanted), chosen.calendar)
    _add_births(histories, table, listed, surveys, own_ids, chosen)
    drop_conflicts(histories, table)
    tests = None if hiv is None else open_table(hiv, "HIV results", chosen, wanted)
    _add_tests(histories, table, tests, surveys, chosen)
    histories.born = born + surveys.shift * MONTH
    histories.mark_remarried(np.asarray(again == 1), "married more than once", chosen)
    histories.mark_remarried(np.asarray(status == ENDED), "widowed, divorced or separated", chosen)
    panel = build_panel(histories, chosen)
    panel.attrs[KEY] |= _recent_fertility(histories, weight * ~table.faulty, factor)
    return panel


def _copy(table: Table) -> Table:
    """The same table and flow with its own columns, so that typing them leaves the codes here."""
    other = copy(table)
    other.frame, other.codebooks = table.frame.copy(), deepcopy(table.codebooks)
    other.typed = list(table.typed)
    return other


def _century_months(table: Table, name: str) -> np.ndarray:
    return table.number(name, 1, _LAST_MONTH, whole=True, optional=True)


def _month(table: Table, name: str) -> np.ndarray:
    return month_ticks(_century_months(table, name))


def _places(table: Table, columns: tuple[str, ...]) -> pd.Series:
    """Cluster, household and line as one identifier, such as 12-3-2."""
    table.require(*columns)
    for name in columns:
        table.number(name, 0, whole=True)
    cluster, household, line = (table.text(name) for name in columns)
    return cluster + "-" + household + "-" + line


def _identify(table: Table) -> pd.Series:
    """The column caseid, made if need be of her cluster, household and line."""
    if not table.has("caseid"):
        table.frame["caseid"] = _places(table, _PLACE)
    return table.text("caseid", labelled=False)


def _within_surveys(
    ids: pd.Series, known: pd.Series, table: Table, surveys: Surveys
) -> tuple[pd.Series, pd.Series]:
    """Identifiers of another recode and of the women, which match within a survey only."""
    if not surveys.appended:
        return ids, known
    if (survey := surveys.of_rows(table)) is not None:
        return survey + " " + ids.astype("str"), surveys.qualified(known)
    if known.duplicated().any():
        cause = "the women are of several surveys that reuse their numbers. Add v000 and v008."
        raise DataError(table.source, [cause])
    return ids, known


def _plain_label(label: str) -> str:
    """Without a remark in brackets, or the code that Stata's numlabel and R put before it."""
    return re.sub(r"^(\[\d+\]|\d+\.) | ?[\[(].*", "", label) or label


def _decode(table: Table, name: str, answers: Mapping[str, Any]) -> pd.Series:
    """Each row's meaning, by its label if that is a standard one and else by its code."""
    if not table.has(name):
        return pd.Series(np.nan, table.frame.index)
    label, code = (map_distinct(table.text(name, said), word_key) for said in (True, False))
    label = map_distinct(label, _plain_label)
    key = label.where(label.isin(answers), map_distinct(code, _plain_label))
    key = key.mask(~key.isin(answers) & (map_distinct(label, means_no_answer, float) == 1))
    table.complain(
        key.notna() & ~key.isin(answers),
        lambda row: f'{name} is "{label[row]}", which is no standard DHS answer. Recode it.',
    )
    return key.map(answers)


def _covariates(
    table: Table, born: np.ndarray, status: pd.Series, surveys: Surveys
) -> pd.DataFrame:
    def regions(name: str) -> pd.Series:
        levels = table.ordered_levels(name)
        names = {x: f"region {x}" if x.isdigit() else x.lower() for x in levels.cat.categories}
        return _in_order(levels.astype("str").map(names), names.values())

    def schooling(name: str) -> pd.Series:
        return _in_order(_decode(table, name, _SCHOOLING), _SCHOOLING.values())

    makers: dict[str, tuple[str, Callable[[str], pd.Series]]] = {
        "region": ("v024", regions),
        "urban": ("v025", lambda name: _decode(table, name, _URBAN).astype("Int64")),
        "schooling": ("v106", schooling),
        "wealth": ("v190", lambda name: _decode(table, name, _WEALTH).astype("Int64")),
        # Only women in a union are asked about other wives.
        "polygamous": (
            "v505",
            lambda name: _decode(table, name, _POLYGAMOUS).mask(status == ENDED, 0).astype("Int64"),
        ),
    }
    made = {new: make(name) for new, (name, make) in makers.items() if table.has(name)}
    if surveys.appended:
        made["survey"] = surveys.name
        if "region" in made:
            made["region"] = surveys.qualified(made["region"])
    return pd.DataFrame({"birth_year": pd.Series(born // YEAR).astype("Int64"), **made})


def _in_order(text: pd.Series, levels: Iterable[str | None]) -> pd.Series:
    return text.astype(pd.CategoricalDtype(list(dict.fromkeys(filter(None, levels)))))


def _children(
    table: Table, suffix: str, mother: np.ndarray, histories: Histories, options: PanelOptions
) -> pd.DataFrame:
    """The births in the columns b3, b5 and b7 with this suffix."""
    names = [f"{stem}{suffix}" for stem in ("b3", "b5", "b7")]
    table.require(*names)
    date, alive = _month(table, names[0]), table.flag(names[1], optional=True)
    months = table.number(names[2], 0, 720, optional=True)
    time = date - of_mother(histories.born, mother)
    check_birth_times(table, time, of_mother(histories.end, mother))
    listed = ~(np.isnan(date) & np.isnan(alive)) | (not suffix)
    lived = np.where(alive == 0, months // 12, np.nan)
    lived = assume_death_ages(table, lived, (alive == 0) & np.isnan(months), options)
    lacking = np.isnan(date + alive) | ((alive == 0) & np.isnan(lived))
    unknown = refuse_or_drop(table, listed & lacking, " or ".join(names), options)
    columns = {"mother": mother, "time": time, "lived": lived, "dated": True, "unknown": unknown}
    return pd.DataFrame(columns)[listed & (mother >= 0)]


def _add_births(
    histories: Histories,
    women: Table,
    table: Table | None,
    surveys: Surveys,
    own_ids: pd.Series,
    options: PanelOptions,
) -> None:
    if table is not None:
        by_case = table.has("caseid") or not all(map(table.has, _PLACE))
        table.require("caseid" if by_case else "v001")
        _identify(table)
        ids = table.identifier("caseid", "woman")
        known = own_ids if surveys.appended else histories.ids
        known = known if by_case else _unique_places(women, surveys.name)
        mother = find_women(table, *_within_surveys(ids, known, table, surveys), women.source)
        if table.has("bidx"):
            index = table.frame["bidx"]
            repeated = pd.DataFrame({"mother": mother, "index": index}).duplicated() & index.notna()
            table.conflict(
                repeated & (mother >= 0), "a birth has two rows", "this bidx has an earlier row."
            )
        parts = [_children(table, "", mother, histories, options)]
        table.check()
        drop_conflicts(histories, table, mother)
        women.faulty |= any_of_hers(histories, mother, table.faulty)
        histories.flow += steps_of(table, "births")
    else:
        suffixes = [name[2:] for name in women.frame if re.fullmatch(r"b3[_$]\d+", name_key(name))]
        if not suffixes:
            cause = "it has no birth columns b3_01, b3_02, ... Give the births file as well."
            raise DataError(women.source, [cause])
        everyone, noted = np.arange(len(histories.ids)), len(women.flow)
        parts = [_children(women, suffix, everyone, histories, options) for suffix in suffixes]
        histories.flow.append(FlowStep("read", f"births in {women.source}", sum(map(len, parts))))
        histories.flow += women.flow[noted:]
    births = histories.births = pd.concat(parts, ignore_index=True)
    check_birth_counts(women, "v201", births["mother"].to_numpy())
    lacking = np.bincount(births["mother"], births["unknown"], len(histories.ids)) > 0
    histories.dropped["a birth or child death has no time"] = lacking


def _unique_places(
    table: Table, survey: pd.Series | None, columns: tuple[str, ...] = _PLACE
) -> pd.Series:
    places = _places(table, columns)
    repeated = pd.DataFrame({"survey": survey, "place": places}).duplicated() & places.notna()
    table.complain(
        repeated, f"{', '.join(columns)} repeat an earlier row, so no merge is possible."
    )
    table.check()
    return places


def _test_result(text: str) -> str | None:
    """Codes 1 to 3 are HIV-1, HIV-2 and both; those above stand for tests that gave no result."""
    word = word_key(text)
    if word in TEST_WORDS:
        return "positive" if TEST_WORDS[word] else "negative"
    if word == "0" or word.endswith("negative"):
        return "negative"
    return "positive" if word in ("1", "2", "3") or word.endswith("positive") else None


def _add_tests(
    histories: Histories, women: Table, table: Table | None, surveys: Surveys, options: DHSOptions
) -> None:
    """The survey's test is anonymous, so she never sees its result."""
    if table is None and not women.has("hiv03"):
        if options.weights == "hiv":
            raise SpecificationError('weights = "hiv" needs the HIV file.')
        return
    tests = table or women
    tests.require("hiv03", "hiv05")
    tests.blank_unanswered("hiv03")
    written = tests.text("hiv03")
    tests.complain(
        written.notna()
        & map_distinct(written, _test_result).isna()
        & ~written.str.lower().str.contains(r"^[4-9]$|error|indeterm|inconcl|not enough|missing"),
        lambda row: f'hiv03 is "{written[row]}", which is no standard DHS answer. Recode it.',
    )
    found = pd.DataFrame({"written": written, "weight": tests.number("hiv05", 0, optional=True)})
    tests.check()
    if table is not None:
        tested_at = _unique_places(table, surveys.of_rows(table), _HIV_PLACE)
        places = _unique_places(women, surveys.name)
        tested_at, places = _within_surveys(tested_at, places, table, surveys)
        found = found.set_axis(tested_at)
        strangers = int((~found.index.isin(places)).sum())
        if strangers == len(found):
            cause = f"no cluster, household and line match a woman in {women.source}."
            raise DataError(table.source, [cause])
        found = found.reindex(places).reset_index(drop=True)
        histories.flow += steps_of(table, "HIV results")
        if strangers:
            reason = "HIV results of men, and of others who are not in the women's file"
            histories.flow.append(FlowStep("dropped", reason, strangers))
    result = map_distinct(found["written"], _test_result)
    tested = result.notna().to_numpy()
    rounds = {"mother": np.arange(len(result)), "time": histories.end, "hiv_test": result}
    histories.rounds = pd.DataFrame(rounds | {"test_seen": pd.array([0] * len(result))})[tested]
    histories.noted["an HIV test without a clear result"] = found["written"].notna() & ~tested
    if options.weights == "women":
        histories.noted["an HIV result, under the women's weight v005"] = tested
        return
    # hiv05 makes the tested women stand for all. A survey that tested nobody keeps v005.
    testing = pd.Series(tested).groupby(surveys.name).transform("any").to_numpy()
    untested = ~tested | ~(found["weight"] > 0).to_numpy()
    reason = 'no HIV result with a weight hiv05; weights = "women" keeps them'
    histories.dropped[reason] = untested & (testing | (options.weights == "hiv"))
    weight = histories.traits["weight"]
    histories.traits["weight"] = weight.mask(testing, found["weight"] / WEIGHT_UNIT)


def _recent_fertility(
    histories: Histories, weight: np.ndarray, factor: np.ndarray
) -> dict[str, Any]:
    """The record's rates. `factor` inflates the years of ever-married women to all women's."""
    births = histories.births
    mother, time = births["mother"].to_numpy(), births["time"].to_numpy()
    rates = recent_rates(histories.end / MONTH, mother, time / MONTH, weight, weight * factor)[
        "rate"
    ]
    record = {
        "birth_rates": rates.dropna().to_dict(),
        "total_fertility_rate": float(5 * rates.sum()),
    }
    if doubt := doubt_about(rates, is_ever_married(histories) and not (factor > 1).any()):
        warnings.warn(doubt, stacklevel=3)
        record["warning"] = doubt
    return record
