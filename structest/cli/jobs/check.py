"""`structest check`. Values go to standard output, and remarks on the file to standard error."""

import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

from structest.cli.jobs.codebook import list_codes
from structest.cli.specification import Specification, read_specification
from structest.core.dataset import Dataset, Units, describe_flow
from structest.data.births.panel import YOUNG_COLUMNS, PanelRules, check_panel
from structest.data.births.rates import panel_rates
from structest.data.births.woman_years import OLDEST
from structest.data.identifiers import identifier_keys
from structest.data.reader import ReadOptions, read_table
from structest.data.table import Table
from structest.data.text import word_key

PUBLISHED_COVARIATES = ("region", "schooling", "polygamous", "land_high", "birth_year")
_MOST_LISTED = 8


def run_check(file: Path, path: Path | None) -> None:
    spec = read_specification(path)
    table = read_table(file, ReadOptions(**spec.read_options))
    print(f"{file.name}: {', '.join(table.form)}", file=sys.stderr)
    if codes := list_codes(table)[0]:
        print("Labelled and suspicious codes, with their rows:", file=sys.stderr)
        print("\n".join(f"  {line}" for line in codes), file=sys.stderr)
    units = _read_for_model(table, spec) if path else _read_unaided(table)
    checked = list(dict.fromkeys([*table.typed, *table.design.values()]))
    others = [name for name in table.frame if name not in checked]
    if others:
        print(f"Columns not used: {_listed(others, 40)}", file=sys.stderr)
    frame = units.frame[[name for name in checked if name in units.frame]]
    flow = tuple(replace(s, reason="") if s.reason == table.source else s for s in units.flow)
    print(describe_flow(flow, units.plural), end="\n\n")
    if table.design:
        print("; ".join(f"{role}: {name}" for role, name in table.design.items()), end="\n\n")
    width = max(map(len, frame.columns), default=0)
    for name, column in frame.items():
        told = f"{len(units):,} {units.plural}" if name == table.id_column else describe(column)
        print(f"{name:<{width}}  {told}")
    if {"age", "pregnant"} <= set(frame) and is_panel(table):
        print(f"\n{_rates_table(units)}")
    if table.id_column:
        frame[table.id_column] = identifier_keys(frame[table.id_column])
    print(f"\ndigest {replace(units, frame=frame).digest}")


def is_panel(table: Table) -> bool:
    return sum(map(table.has, ("woman", "pregnant", "marriage_age", *YOUNG_COLUMNS))) > 2


def describe(column: pd.Series) -> str:
    """A typed column in one line."""
    empty = f"; {column.isna().sum():,} empty" if column.isna().any() else ""
    if not column.count():
        return "all empty"
    if pd.api.types.is_numeric_dtype(column):
        return f"{column.min():g} to {column.max():g}, mean {column.mean():.4g}{empty}"
    counts = column.value_counts(sort=False)
    return _listed([f"{level} ({count:,})" for level, count in counts.items()]) + empty


def _listed(items: list[str], most: int = _MOST_LISTED) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def _read_for_model(table: Table, spec: Specification) -> Units:
    from structest.models.catalog import build_model

    model = build_model(spec.model)
    data = model.read(table, **spec.read_options)
    choices = spec.parameters.model_dump(exclude={"start"})
    layout = model.parameters(data).constrain(**choices).layout
    print(f"model {model.name}: {len(layout.free)} free parameters, {len(layout.fixed)} fixed\n")
    return data.units


def _read_unaided(table: Table) -> Units:
    if is_panel(table):
        units = check_panel(table, _rules_for(table))
    else:
        print("It is no woman-year panel, so each column is checked alone.", file=sys.stderr)
        for name in table.frame.columns[table.frame.notna().any()]:
            # No model has asked for a number, so an unclear code is no fault yet.
            (table.category if table.unclear_codes(name) else table.covariate)(name, optional=True)
        units = table.units()
    return Dataset(None, {}, units).with_design(**table.design).units


def _rules_for(table: Table) -> PanelRules:
    """The published model's rules for a panel like its own, and the widest for any other."""
    from structest.models.papers.fertility.settings import FertilitySettings

    levels = FertilitySettings.model_fields["categories"].default
    lacking = [name for name in ("hiv_test", "beans", *PUBLISHED_COVARIATES) if not table.has(name)]
    if not lacking and all(
        table.text(name).dropna().map(word_key).isin(list(map(word_key, known))).mean() > 0.5
        for name, known in levels.items()
    ):
        print("Checked for the published model; --spec checks for another.", file=sys.stderr)
        return PanelRules(covariates=PUBLISHED_COVARIATES, categories=levels)
    if lacking:
        print(f"The published model would also need: {', '.join(lacking)}", file=sys.stderr)
    for name in PUBLISHED_COVARIATES:
        if name not in lacking:
            table.covariate(name, optional=True)
    return PanelRules(8, 59, OLDEST, "hiv_test" not in lacking, "beans" not in lacking)


def _rates_table(units: Units) -> str:
    weighted = "" if units.weights is None else ", weighted"
    lines = [
        f"Birth rates by age at the birth{weighted}",
        "age       births  woman-years  per 1,000",
    ]
    return "\n".join(
        lines
        + [
            f"{age:<6}{births:>10,.0f}{years:>13,.0f}{1000 * rate:>11.0f}"
            for age, births, years, rate in panel_rates(units).itertuples()
        ]
    )
