"""`structest panel`."""

from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from structest.cli.specification import PANEL_TABLES, read_specification
from structest.core.dataset import describe_flow
from structest.core.errors import SpecificationError
from structest.data.births.dhs import panel_from_dhs
from structest.data.births.histories import panel_from_births, panel_from_intervals
from structest.data.cohorts.attrition import OUTCOMES_COLUMN, attrition_table
from structest.data.cohorts.conversion import panel_from_rounds
from structest.data.cohorts.files import files_named
from structest.data.record import KEY, check_destination, recorded_flow, write_panel
from structest.results.summary import text_table

# Each conversion, the tables that it needs, and those that it can also take.
_ROUTES: list[tuple[Callable[..., pd.DataFrame], tuple[str, ...], tuple[str, ...]]] = [
    (panel_from_births, ("women", "births"), ("rounds",)),
    (panel_from_rounds, ("rounds", "rosters"), ("women",)),
    (panel_from_rounds, ("rounds", "births"), ()),
    (panel_from_intervals, ("intervals",), ()),
    (panel_from_dhs, ("dhs",), ("births", "hiv")),
]


def run_panel(
    files: dict[str, Path | list[Path] | None],
    changes: dict[str, Any],
    path: Path | None,
    out: Path,
    overwrite: bool,
) -> None:
    """Files and options on the command line replace those in the specification's [panel]."""
    spec = read_specification(path)
    # The file under [data] is the panel that this makes.
    named = chain(*(each if isinstance(each, list) else [each] for each in files.values()))
    inputs = chain(*map(files_named, filter(None, [path, *named, *spec.replace(data={}).files])))
    check_destination(out, overwrite, list(inputs))
    options = spec.panel | {k: v for k, v in changes.items() if v is not None}
    tables = {}
    for name in PANEL_TABLES:
        given = options.pop(name, {})
        given = given if isinstance(given, dict) else {"file": given}
        if given := given | ({"file": files[name]} if files[name] else {}):
            tables[name] = given
    for convert, needed, optional in _ROUTES:
        if set(needed) <= set(tables) <= {*needed, *optional}:
            panel = convert(*(tables.get(name) for name in needed + optional), **options)
            break
    else:
        raise SpecificationError(
            "Give --women and --births (and --rounds if any), or --rounds and --rosters "
            "(and --women if any), or --intervals, or --dhs (and --births and --hiv if any)."
        )
    write_panel(panel, out)
    record = panel.attrs[KEY]
    print(describe_flow(recorded_flow(record), "women"))
    if "total_fertility_rate" in record:
        print("\nBirths per 1,000 of all women in the three years before the survey, weighted")
        print("  ".join(f"{age}: {1000 * rate:.0f}" for age, rate in record["birth_rates"].items()))
        print(f"Total fertility rate: {record['total_fertility_rate']:.2f}")
    if OUTCOMES_COLUMN in panel:
        print(f"\nAttrition\n{text_table(attrition_table(panel))}")
    if "warning" in record:
        print(f"Warning: {record['warning']}")
    print(f"\nSaved as {out}, with this record in {out.name}.json")
