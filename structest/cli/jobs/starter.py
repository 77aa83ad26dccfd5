"""`structest init`: a commented specification that runs on a file as it stands."""

import json
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd

from structest.cli.jobs.check import is_panel
from structest.cli.jobs.codebook import list_codes
from structest.cli.jobs.cohort_starter import guess_cohort
from structest.cli.jobs.history_starter import guess_conversion
from structest.cli.specification import FORMAT_VERSION
from structest.core.errors import DataError
from structest.core.files import refuse_to_overwrite, relative_path, write_atomically
from structest.data.births.histories import panel_from_births
from structest.data.births.panel import ENDED, SINGLE
from structest.data.births.woman_years import PANEL_COLUMNS
from structest.data.cohorts.attrition import OUTCOMES_COLUMN
from structest.data.cohorts.conversion import panel_from_rounds
from structest.data.cohorts.follow_up import SURVIVAL_COLUMNS
from structest.data.cohorts.misdating import DRAWS_COLUMN
from structest.data.reader import read_table
from structest.data.table import Table
from structest.data.text import name_key

_DESIGN_NAMES = {
    "weights": ("weight", "weights", "wt", "sampling_weight"),
    "cluster": ("cluster", "psu", "village"),
    "strata": ("stratum", "strata"),
}
_MOST_COVARIATES = 3
_MOST_DESCRIBED = 100


def run_init(file: Path, out: Path | None, overwrite: bool) -> None:
    out = out or Path(f"{file.name.partition('.')[0]}.toml")
    refuse_to_overwrite(out, overwrite, [file])
    table = read_table(file)
    data, steps, conversion = relative_path(file, out.parent), list[str](), list[str]()
    if not is_panel(table) and (cohort := guess_cohort(file, table)):
        table, conversion = _converted_cohort(file.parent, out.parent, **cohort)
    elif not is_panel(table) and (guess := guess_conversion(table)):
        table, conversion = _converted(file, data, guess)
    if conversion:
        made = out.with_name(f"{out.stem}_panel.csv")
        steps = [f"#   structest panel --spec {_quoted(out)} --out {_quoted(made)}"]
        data = made.name
    panel = bool(conversion) or is_panel(table)
    for name in (*PANEL_COLUMNS, "hiv_test", "test_seen", "beans", "union") if panel else ():
        table.has(name)
    codes, suspects = list_codes(table, ordinary=False)
    for name in table.frame:
        table.covariate(name, optional=True)
    frame = table.frame
    lines = [
        f"# A starter for {_quoted(file.name)}. Edit it, then run:",
        *steps,
        f"#   structest check {_quoted(made if steps else file)} --spec {_quoted(out)}",
        f"#   structest fit {_quoted(out)} --out DIR",
        "#",
        "# The columns, whose values `structest check` shows:",
        *(f"#   {name}: {_kind(frame[name])}" for name in frame.columns[:_MOST_DESCRIBED]),
        *(["#", "# Suspicious codes, with their rows:"] if codes else []),
        *(f"#   {line}" for line in codes),
        f"format_version = {FORMAT_VERSION}",
        "",
        *conversion,
        "[model]",
        *(_fertility(table) if panel else _regression(table)),
        "",
        "[data]",
        f"file = {_quoted(data)}",
        *_data_options(table, panel, suspects),
        "",
        "[parameters]",
        "# fixed = { name = 1.0 }",
        "# bounds = { name = [0.0, 1.0] }",
    ]
    write_atomically(out, "".join(re.sub(r"[\0-\x1f\x7f]", " ", line) + "\n" for line in lines))
    print(f"Saved as {out}")


def _kind(column: pd.Series) -> str:
    """No value is given: a level or a maximum may be one person's, and the file gets shared."""
    kind = "numbers" if pd.api.types.is_numeric_dtype(column) else "categories"
    empty = f"; {column.isna().sum():,} empty" if column.isna().any() else ""
    return f"{kind}, {column.nunique():,} distinct{empty}"


def _converted(file: Path, shown: str, guess: dict[str, Any]) -> tuple[Table, list[str]]:
    """The panel that a guessed conversion gives, and the [panel] section that makes it."""
    women, births = guess.pop("women"), guess.pop("births")
    rules = guess | {"unknown_death_age": 0, "on_conflict": "drop"}
    for premarital in (True, False):  # an ever-married sample refuses the first
        rules["premarital"] = premarital
        try:
            panel = panel_from_births(women | {"file": file}, births, **rules)
            break
        except DataError as error:
            fault = error
    else:
        print(f"The guesses under [panel] need correcting. {fault}")
        panel = pd.DataFrame(columns=PANEL_COLUMNS, dtype=float)
    sections = {"": rules, ".women": {"file": shown} | women, ".births": births}
    return read_table(panel), _panel_sections(sections)


def _converted_cohort(
    folder: Path, own_folder: Path, rounds: dict[str, Any], rosters: dict[str, Any]
) -> tuple[Table, list[str]]:
    files = [folder / name for name in rounds["file"]]
    rules = {"unknown_death_age": 0, "on_conflict": "drop"}
    try:
        panel = panel_from_rounds(rounds | {"file": files}, rosters, None, **rules)
    except DataError as fault:
        print(f"The guesses under [panel] need correcting. {fault}")
        panel = pd.DataFrame(columns=PANEL_COLUMNS, dtype=float)
    shown = {"file": [relative_path(file, own_folder) for file in files]}
    sections = {"": rules, ".rounds": rounds | shown, ".rosters": rosters}
    return read_table(panel), _panel_sections(sections)


def _panel_sections(sections: dict[str, dict[str, Any]]) -> list[str]:
    remarks = {
        "unknown_death_age": "  # assumed for a child who died at an unknown age",
        "on_conflict": "  # leave out and count a woman whose dates cannot be true",
        "premarital": "  # whether to keep the years before marriage",
        "recode": "  # each class is taken at its middle",
        "missing": "  # these look like codes for none",
    }
    lines = ["# Guessed from the columns' names, descriptions and labels. Check each line."]
    for title, keys in sections.items():
        entries = (f"{key} = {_toml(value)}{remarks.get(key, '')}" for key, value in keys.items())
        lines += [f"[panel{title}]", *entries, ""]
    return lines


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return (
            f"{{ {', '.join(f'{_quoted(key)} = {_toml(each)}' for key, each in value.items())} }}"
        )
    return json.dumps(value, ensure_ascii=False)


def _quoted(text: object) -> str:
    return json.dumps(str(text), ensure_ascii=False)


def _term(name: str) -> str:
    return "C(type)" if name == "type" else name if name.isidentifier() else f"`{name}`"


def _usable(table: Table) -> list[str]:
    """Columns that are complete, vary, and are neither identifiers nor part of the design."""
    design = {name for names in _DESIGN_NAMES.values() for name in names}
    return [
        name
        for name, column in table.frame.items()
        if column.notna().all()
        and column.nunique() > 1
        and (pd.api.types.is_numeric_dtype(column) or column.nunique() <= 12)
        and name_key(name) not in design
        and not re.fullmatch(r"(.*_|case)?id|\(column.*", name_key(name))
    ]


def _fertility(table: Table) -> list[str]:
    frame = table.frame.sort_values("age") if "age" in table.frame else table.frame
    fixed = {*PANEL_COLUMNS, "hiv_test", "test_seen", "beans", "union", "test_scored"}
    fixed |= {*SURVIVAL_COLUMNS, OUTCOMES_COLUMN, DRAWS_COLUMN}
    women = frame.groupby("woman" if "woman" in frame else frame.columns[0], observed=True)
    steady = [n for n in _usable(table) if n not in fixed and women[n].nunique().max() == 1]
    few_valued = [name for name in steady if frame[name].nunique() <= 12][:_MOST_COVARIATES]
    hiv, beans = (name in frame and frame[name].notna().any() for name in ("hiv_test", "beans"))
    deaths = "children" in frame and (women["children"].diff() < 0).any()
    statuses = set(pd.to_numeric(frame["union"], errors="coerce")) if "union" in frame else set()
    lines = [
        'name = "fertility"',
        "types = 1  # unobserved types; with more, add `type` to the formulas and set `prior`",
        f"hiv = {json.dumps(bool(hiv))}  # needs hiv_test",
        f"beliefs = {json.dumps(bool(hiv and beans))}  # needs beans",
        f"child_deaths = {json.dumps(bool(deaths))}  # whether she expects to lose children",
        *(
            ['child_hazard = "1"  # estimate child mortality; covariates may shift it']
            * bool(deaths)
        ),
        "spacing = 3  # a cost of pregnancy for each of this many years after a birth, up to 4",
        "sterility = true  # a hidden loss of fecundity, whose hazard rises with age",
        f"premarital = {json.dumps(SINGLE in statuses)}  # needs years in which union is 0",
        f"union_ends = {json.dumps(ENDED in statuses)}  # needs years in which union is 2",
        "consumption = false  # needs an income equation",
        f"# Covariates that are constant for each woman: {', '.join(steady) or 'none'}",
        f"lambda2 = {_quoted(' + '.join(map(_term, few_valued)) or '1')}  # the taste for children",
        'lambda3 = "1"  # its curvature',
    ]
    lines += ['actual = "t + I(t**2)"  # the HIV hazard; t is age - 12'] if hiv else []
    lines += ['perceived = "t + I(t**2)"  # the hazard that she believes'] if hiv and beans else []
    return [*lines, 'categories = {}  # to choose a base level: { name = ["base", "other"] }']


def _regression(table: Table) -> list[str]:
    usable = _usable(table)
    numeric = [name for name in usable if pd.api.types.is_numeric_dtype(table.frame[name])]
    if not numeric:
        cause = "it is no woman-year panel, and has no complete column of numbers to explain."
        raise DataError(
            table.source, [f"{cause} For birth histories, run `structest panel` first."]
        )
    covariates = [name for name in usable if name != numeric[0]][:_MOST_COVARIATES]
    formula = f"{_term(numeric[0])} ~ {' + '.join(map(_term, covariates)) or '1'}"
    return [
        "# This is no woman-year panel. `structest panel` makes one from birth histories.",
        'name = "linear"  # or logit, probit, ordered_probit, poisson, negative_binomial',
        f"formula = {_quoted(formula)}  # a guess from the order of the columns",
    ]


def _data_options(table: Table, panel: bool, codes: dict[str, list[str]]) -> list[str]:
    frame, lines = table.frame, []
    for role, names in _DESIGN_NAMES.items():
        found = [name for name in frame if name_key(name) in names]
        column = _quoted(table.design.get(role) or (found or ["column"])[0])
        lines.append(f"{'' if role in table.design else '# '}{role} = {column}")
    spare = [name for name in frame if name not in PANEL_COLUMNS]
    guesses = {
        name: next(iter(get_close_matches(name, spare, 1, 0.5)), f"your {name}")
        for name in PANEL_COLUMNS
        if panel and name not in frame
    }
    renames = [f"{_quoted(old)} = {_quoted(new)}" for new, old in guesses.items()]
    if renames:
        lines.append("# The model needs columns that are not there. Correct these, and uncomment:")
    suspects = [f"{_quoted(name)} = [{', '.join(each)}]" for name, each in codes.items()]
    if suspects:
        lines.append(
            "# `missing` lists the codes that look like no answer. Confirm, and uncomment."
        )
    return [
        *lines,
        f"# rename = {{ {', '.join(renames or ['old = ' + _quoted('new')])} }}",
        f"# missing = {{ {', '.join(suspects or ['column = [88, 99]'])} }}",
        '# recode = { column = { 1 = "yes", 2 = "no" } }',
        '# on_missing = "drop"  # and count, instead of stopping at an empty value',
    ]
