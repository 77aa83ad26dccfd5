"""The one way in for data: a file or a DataFrame, with options, to a model's Dataset."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset, FlowStep, Origin, WeightType
from structest.core.errors import DataError, SpecificationError
from structest.core.files import PathLike
from structest.core.model import Model
from structest.data.io.cells import FileOptions, Wanted, from_frame
from structest.data.io.formats import load_file
from structest.data.limits import check_size
from structest.data.recoding import tidy
from structest.data.record import KEY, read_record, recorded_flow, take_record
from structest.data.table import CHECKED, Table
from structest.data.text import map_distinct, spell
from structest.runtime.xla import check_arithmetic, entry_point

Source: TypeAlias = PathLike | pd.DataFrame | Table
_DESIGN = ("weights", "cluster", "strata")


class ReadOptions(FileOptions):
    """The keywords of `model.read`, and the keys of a specification's [data] section.

    A converted panel brings its own `weights`, `cluster` and `strata`; "" turns one off.
    """

    weights: str | None = None
    weight_type: WeightType = "sampling"
    cluster: str | None = None
    strata: str | None = None
    on_missing: Literal["error", "drop"] = "error"
    on_conflict: Literal["error", "drop"] = "error"
    far_codes: Literal["error", "keep"] = "error"


def read_table(
    source: Source, options: ReadOptions | None = None, wanted: Wanted | None = None
) -> Table:
    """Read a file or a DataFrame, whose rows count as lines 2, 3, ... under a header."""
    # Rows to predict for, and a checked frame, may have fewer columns than their panel had.
    whole = options is not None and not _is_checked(source)
    options = options or ReadOptions()
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        name, record = "the DataFrame", source.attrs.get(KEY, {})
        chosen = source.loc[:, [wanted(str(c)) for c in source.columns]] if wanted else source
        check_size(name, *chosen.shape)
        cells = from_frame(chosen, "a DataFrame")
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        name, cells = path.name, load_file(path, options, wanted)
        record = read_record(path, len(cells.frame))
    else:
        raise SpecificationError(
            f"Data must be a path or a DataFrame, not {type(source).__name__}."
        )
    cells.frame.attrs = {}
    design = take_record(cells, record)
    tidy(cells, options, name)
    table = Table(cells.frame, name, cells.lines, options.on_missing, options.on_conflict)
    table.codebooks, table.form, table.history = cells.codebooks, cells.form, recorded_flow(record)
    if cells.skipped:
        table.flow.append(FlowStep("noted", "not read, as skip_lines asks", cells.skipped))
    if options.belief_scale is not None:
        to_beans(table, options.belief_scale)
    for role in _DESIGN:
        column = getattr(options, role)
        if column is None and role in design:
            column = options.rename.get(design[role], design[role])
            if whole:
                _check_recorded(table, role, column, design)
            elif not table.has(column):
                continue
        if column:
            table.design_column(role, column)
    return table


def _is_checked(source: Source) -> bool:
    return isinstance(source, pd.DataFrame) and CHECKED in source.attrs


def _check_recorded(table: Table, role: str, column: str, design: dict[str, Any]) -> None:
    """A merge may have renamed a column of the design, or another may have taken its name."""
    cure = f'Name their column, as in {role} = "{column}", or set {role} = "" to use none.'
    if not table.has(column):
        cause = f'the conversion gave the {role} in "{column}", which is gone.'
        raise DataError(table.source, [f"{cause} {cure}"])
    if role == "weights" and "least" in design:
        values = table.number(column, optional=True)
        if ((values < 0.99 * design["least"]) | (values > 1.01 * design["most"])).any():
            cause = f'"{column}" no longer holds the weights that the conversion gave it.'
            raise DataError(table.source, [f"{cause} {cure}"])


def to_beans(table: Table, scale: float | tuple[float, float]) -> None:
    """Put beliefs on the scale of ten beans. A half rounds up."""
    low, high = scale if isinstance(scale, tuple) else (0, scale)
    if not np.isfinite(high - low) or low == high:
        raise SpecificationError("belief_scale is [the answer for no chance, that for certainty].")
    table.require("beans")
    if (low, high) == (0, 100):
        table.frame["beans"] = map_distinct(table.frame["beans"], lambda x: spell(x).rstrip(" %"))
    table.state_scale("beans", low, high)
    given = table.number("beans", min(low, high), max(low, high), optional=True)
    beans = np.round(10 * (given - low) / (high - low), 9)
    table.frame["beans"] = np.floor(beans + 0.5)
    table.note(beans % 1 > 0, f"a belief from {low:g} to {high:g} is rounded to whole beans")


class TableModel(Model):
    """A model whose data are one table."""

    @entry_point
    def read(self, source: Source, **options: Any) -> Dataset:
        """Check a table, and turn it into arrays.

        Args:
            source: A file or a DataFrame.
            **options: How to read the table: `encoding`, `separator`, `decimal`, `sheet`,
                `member`, `dictionary`, `header_line`, `skip_lines`, `rename`, `recode`, `missing`,
                `combine`, `belief_scale`, `weights`, `weight_type`, `cluster`, `strata`,
                `on_missing`, `on_conflict` and `far_codes`. The manual's page on data describes
                each.

        Returns:
            The checked data, for the estimators and for this model's methods.
        """
        check_arithmetic()
        chosen = ReadOptions(**options)
        table = read_table(source, chosen)
        if not _is_checked(source):
            table.far_codes = chosen.far_codes
        data = self.prepare(table).with_design(**table.design, weight_type=chosen.weight_type)
        if brought := {r: c for r, c in table.design.items() if getattr(chosen, r) is None}:
            data.units.frame.attrs[KEY] = {"design": brought}
        named = {"data": source, "dictionary": chosen.dictionary}
        files = {
            role: Path(file).expanduser().resolve()
            for role, file in named.items()
            if isinstance(file, str | os.PathLike) and Path(file).expanduser().exists()
        }
        given = chosen.model_dump(mode="json", exclude_unset=True, exclude=set(files))
        origin = Origin(files, given, table.asked_for)
        # A DataFrame's rows count as lines from 2.
        labels = source.index[data.units.lines - 2] if isinstance(source, pd.DataFrame) else None
        return replace(data, description=replace(data.units, origin=origin, row_labels=labels))

    def prepare(self, table: Table) -> Dataset:
        """Type and check the columns that the model uses, and build its arrays."""
        raise NotImplementedError
