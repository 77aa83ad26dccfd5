"""Tables for papers and spreadsheets. Whatever a label holds, it stays text."""

import csv
import html
import io
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import SpecificationError, check_choice
from structest.core.files import PathLike, refuse_to_overwrite, write_atomically
from structest.core.parameters import Names, Parameter, Parameters
from structest.core.privacy import withhold_small_cells
from structest.core.status import RowStatus, Status
from structest.reports.latex import latex_table
from structest.results.appraisal import ESTIMATES
from structest.results.counterfactual import (
    ASSUMING_FORM,
    JOINT,
    MEASURES,
    PARTS,
    measures_in,
    row_name,
)
from structest.results.fit import Fit
from structest.results.prior import FROM_PRIOR
from structest.results.summary import (
    METHODS,
    align,
    as_columns,
    cells_of,
    format_cell,
    html_table,
    statistic_label,
)

_FORMATS = {".tex": "latex", ".md": "markdown", ".csv": "csv", ".xlsx": "excel", ".html": "html"}
_STARS = (0.1, 0.05, 0.01)
_CONTROL = re.compile(r"[\x00-\x1f\x7f\ufffe\uffff]+")


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """`frame` holds the numbers in full, for CSV and Excel; `rows` is the table as it is read.

    The last `foot` rows describe the fits, and `inputs` are their data files.
    """

    frame: pd.DataFrame
    rows: list[list[str]]
    numeric: list[bool]
    foot: int = 0
    note: str = ""
    inputs: tuple[Path, ...] = ()

    def _escaped(self, escape: Any) -> list[list[str]]:
        rows = [[escape(_CONTROL.sub(" ", cell)) for cell in row] for row in self.rows]
        return align(rows, self.numeric)

    def latex(self) -> str:
        """A table that fits the page. It needs booktabs and, to break over pages, longtable."""
        rows = [[_CONTROL.sub(" ", cell) for cell in row] for row in self.rows]
        return latex_table(rows, self.numeric, self.foot, _CONTROL.sub(" ", self.note))

    def markdown(self) -> str:
        def escape(cell: str) -> str:
            cell = re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", cell)
            return cell.replace("&", "&amp;").replace("<", "&lt;").ljust(3 * (not cell))

        rows = self._escaped(escape)
        rule = [
            "-" * max(len(cell) - 1, 2) + (":" if right else "-")
            for cell, right in zip(rows[0], self.numeric, strict=True)
        ]
        lines = [f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:])]
        return "\n".join(lines + ["", escape(self.note)] * bool(self.note)) + "\n"

    def html(self) -> str:
        note = f"\n<p>{html.escape(self.note)}</p>" if self.note else ""
        return html_table(self.rows, self.numeric, self.foot) + note

    def _values(self) -> list[list[Any]]:
        def plain(value: Any) -> Any:
            value = value.item() if isinstance(value, np.generic) else value
            if isinstance(value, int) or (isinstance(value, float) and np.isfinite(value)):
                return value
            return _CONTROL.sub(" ", format_cell(value)) or None

        rows = [self.frame.columns, *self.frame.itertuples(index=False, name=None)]
        return [[plain(value) for value in row] for row in rows]

    def csv(self) -> str:
        """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            [f"'{v}" if isinstance(v, str) and re.match(r"\s*[=+\-@]", v) else v for v in row]
            for row in self._values()
        )
        return text.getvalue()

    def excel(self) -> bytes:
        """The content of an .xlsx file."""
        from openpyxl import Workbook
        from openpyxl.styles import Font

        book, content = Workbook(), io.BytesIO()
        sheet: Any = book.active
        for row in self._values():
            sheet.append(row)
        for column in sheet.columns:
            texts = [cell for cell in column if isinstance(cell.value, str)]
            for cell in texts:
                cell.data_type, cell.quotePrefix = "s", True
            column[0].font = Font(bold=True)
            width = max([10, *(len(cell.value) for cell in texts)])
            sheet.column_dimensions[column[0].column_letter].width = min(width + 2, 60)
        sheet.freeze_panes = "B2"
        book.save(content)
        return content.getvalue()

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the format that the name ends in: .tex, .md, .csv, .xlsx or .html."""
        file = Path(path)
        write_atomically(file, getattr(self, check_destination(file, overwrite, self.inputs))())
        return file

    def __repr__(self) -> str:
        lines = ["  ".join(row).rstrip() for row in self._escaped(str)]
        return "\n".join(lines + [self.note] * bool(self.note))

    def _repr_html_(self) -> str:
        return self.html()


def check_destination(path: Path, overwrite: bool, inputs: Sequence[PathLike | None] = ()) -> str:
    """The format of a table's file, if it may be written."""
    check_choice("kind of file for a table", path.suffix.lower(), _FORMATS)
    refuse_to_overwrite(path, overwrite, inputs)
    return _FORMATS[path.suffix.lower()]


def table(
    results: Fit
    | Sequence[Fit]
    | Mapping[str, Fit]
    | pd.DataFrame
    | Sequence[pd.DataFrame]
    | Mapping[str, pd.DataFrame],
    *,
    parameters: Names | None = None,
    labels: Mapping[str, str] | None = None,
    kind: str | None = None,
    digits: int = 3,
    stars: bool = False,
) -> Table:
    """A table of one fit, of several side by side (by heading, if a mapping), or of any DataFrame.

    Args:
        results: A fit, a list of fits, a mapping from headings to fits, or any DataFrame. A list or
            mapping of what `fit.counterfactual` returns gives the effects side by side. One such
            result is shown compactly, and is whole in CSV and Excel.
        parameters: The parameters to show, in order. In names, `*` is a wildcard.
        labels: New names for parameters, or for a DataFrame's columns and text.
        kind: The kind of covariance, such as "sandwich". The default is the fit's own.
        digits: The number of significant figures.
        stars: Whether to mark p-values below 0.1, 0.05 and 0.01.

    Returns:
        The table, which prints, and saves as LaTeX, Markdown, CSV, Excel or HTML.
    """
    labels = labels or {}
    if not isinstance(digits, int) or digits < 1:
        raise SpecificationError(f"digits is {digits!r}; give a whole number, 1 or more.")
    if isinstance(results, pd.DataFrame):
        shown, withheld = withhold_small_cells(results)
        if withheld:  # CSV and Excel have no place for the note
            warnings.warn(f"{withheld} STRUCTEST_SMALLEST_CELL sets that limit.", stacklevel=2)
        frame = as_columns(shown).rename(columns=labels)
        frame = frame.astype(object).replace(dict(labels)).infer_objects() if labels else frame
        if _holds_effects(shown) or {"scenario", "quantity", *ESTIMATES} <= set(shown):
            rows, numeric, note = _compact(shown, labels, digits)
            return Table(frame, rows, numeric, note=f"{note} {withheld}".strip())
        return Table(frame, *cells_of(frame, digits), note=withheld)
    fits: Any = {"estimate": results} if isinstance(results, Fit) else results
    if isinstance(fits, list | tuple):
        fits = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    if fits and isinstance(fits, Mapping) and all(map(_holds_effects, fits.values())):
        return _effects_side_by_side(fits, labels, digits)
    if not (fits and isinstance(fits, Mapping) and all(isinstance(f, Fit) for f in fits.values())):
        raise SpecificationError(
            "st.table takes a fit, a DataFrame, or a list or dictionary of fits or of effects."
        )
    known = Parameters(map(Parameter, dict.fromkeys(n for f in fits.values() for n in f.params)))
    names = known.match("*" if parameters is None else parameters)
    for name in labels:
        check_choice("parameter in labels", name, known)
    return _side_by_side(
        fits, {name: labels.get(name, name) for name in names}, kind, digits, stars
    )


def _holds_effects(result: object) -> bool:
    return isinstance(result, pd.DataFrame) and set(MEASURES) <= set(result)


def _side_by_side(
    fits: Mapping[str, Fit], labels: dict[str, str], kind: str | None, digits: int, stars: bool
) -> Table:
    described = [_description(fit, kind) for fit in fits.values()]
    order = ["Method", "Observations", *(label for facts in described for label in facts)]
    foot = sorted(dict.fromkeys(order), key="Standard errors".__eq__)
    shown = [["", *(text for label in labels.values() for text in (str(label), "")), *foot]]
    numbers = [pd.Series([*labels.values(), *foot], name="parameter", dtype=object)]
    for (heading, fit), facts in zip(fits.items(), described, strict=True):
        rows = fit.to_frame(kind).reindex(list(labels))
        if not fit.converged:
            rows["estimate"] = np.nan
        rows["status"] = rows["status"].fillna("").str.replace(r"^= ", "tied to ", regex=True)
        cells = [cell for row in rows.itertuples() for cell in _two_cells(row, digits, stars)]
        ends = [facts.get(label) for label in foot]
        shown.append([str(heading), *cells, *(format_cell(end, digits + 3) for end in ends)])
        prefix = f"{heading} " if len(fits) > 1 else ""
        numbers.append(pd.Series([*rows["estimate"], *ends], name=str(heading), dtype=object))
        numbers += [
            pd.Series(rows[part].to_numpy(), name=prefix + part) for part in ("se", "status")
        ]
    # A label of the user's own needs no explaining.
    known = {name: text for fit in fits.values() for name, text in fit.meanings.items()}
    meanings = [known.get(name, "") if label == name else "" for name, label in labels.items()]
    if any(meanings):
        shown[0][2 : 2 * len(labels) + 1 : 2] = meanings
        numbers.append(pd.Series(meanings, name="meaning"))
    note = "Standard errors in parentheses."
    if stars:
        note += "".join(f" {'*' * k} p < {p}." for k, p in enumerate(_STARS, 1))
    if any(FROM_PRIOR in fit.status.values() for fit in fits.values()):
        note += f" † It {FROM_PRIOR}."
    lines = [list(row) for row in zip(*shown, strict=True)]
    inputs = tuple(file for fit in fits.values() for file in fit._input_files)
    numeric = [False, *[True] * len(fits)]
    return Table(pd.concat(numbers, axis=1), lines, numeric, len(foot), note, inputs)


def _two_cells(row: Any, digits: int, stars: bool) -> tuple[str, str]:
    if np.isnan(row.estimate):
        return "", ""
    marks = "*" * sum(row.p < p for p in _STARS) if stars else ""
    marks += "†" * (row.status == FROM_PRIOR)
    below = row.status if np.isnan(row.se) else format_cell(row.se, digits)
    return format_cell(row.estimate, digits) + marks, f"({below or 'no error'})"


def _description(fit: Fit, kind: str | None) -> dict[str, Any]:
    facts: dict[str, Any] = {"Method": METHODS[fit.method], "Observations": fit.sample.size}
    if not fit.converged:
        return facts | {"Standard errors": "NOT CONVERGED"}
    if fit.loglik is not None:
        facts["Log-likelihood"] = fit.loglik
    facts |= {statistic_label(name): value for name, value in fit.statistics.items()}
    return facts | {"Standard errors": kind or fit.covariance_kind}


def _effects_side_by_side(
    tables: Mapping[str, pd.DataFrame], labels: Mapping[str, str], digits: int
) -> Table:
    """Each effect in a row with its error beneath, and each specification in a column."""
    stacked = pd.concat(tables.values(), keys=range(len(tables)))
    groups = list(stacked.columns.drop(measures_in(stacked)))
    stacked, withheld = withhold_small_cells(stacked)
    if withheld:
        warnings.warn(f"{withheld} STRUCTEST_SMALLEST_CELL sets that limit.", stacklevel=3)
    names = np.array([row_name(row, labels) for row in stacked[groups].to_numpy()])
    order, notes = list(dict.fromkeys(names.tolist())), dict[Any, Any]()
    shown = [["", *(text for name in order for text in (name, ""))]]
    numbers = [pd.Series(order, name="effect")]
    for k, heading in enumerate(tables):
        own = stacked.index.get_level_values(0) == k
        rows = stacked[own].set_axis(names[own])
        if rows.index.has_duplicates:
            raise SpecificationError(f'"{heading}" has two scenarios of one name. Rename one.')
        rows, cells = rows.reindex(order), [str(heading)]
        for row in rows.itertuples():
            mark = ""
            if words := RowStatus.read(row.status).words():
                mark = f" [{notes.setdefault(words, len(notes) + 1)}]"
            below = f"({format_cell(row.difference_se, digits) or 'no error'})"
            cells += [format_cell(row.difference, digits) + mark, below * pd.notna(row.difference)]
        shown.append(cells)
        kept = rows.filter(regex="^(difference|status)").reset_index(drop=True)
        numbers.append(kept.add_prefix(f"{heading} "))
    note = "Differences from the baseline, with standard errors in parentheses."
    note += _listed(notes)
    lines = [list(row) for row in zip(*shown, strict=True)]
    numeric = [False, *[True] * len(tables)]
    return Table(pd.concat(numbers, axis=1), lines, numeric, note=f"{note} {withheld}".strip())


def _listed(notes: Mapping[str, int]) -> str:
    return "".join(f" [{k}] {words[0].upper()}{words[1:]}." for words, k in notes.items())


def _intervals(limits: pd.DataFrame, digits: int = 3) -> list[str]:
    return [
        ""
        if np.isnan(low) or low == high
        else f"[{format_cell(low, digits)}, {format_cell(high, digits)}]"
        for low, high in limits.to_numpy(float)
    ]


def _compact(
    effects: pd.DataFrame, labels: Mapping[str, str], digits: int
) -> tuple[list[list[str]], list[bool], str]:
    """Each effect with its interval, and its status as numbered notes."""
    whole, level = _holds_effects(effects), effects.attrs.get("level")
    groups = effects.drop(columns=measures_in(effects) if whole else list(ESTIMATES))
    names = [
        [labels.get(text, text) for text in row]
        for row in cells_of(groups.reset_index(drop=True), 6)[0]
    ]
    # A name is left out where it and all before it are those of the row above.
    rows = [
        [text * (row[: k + 1] != above[: k + 1]) for k, text in enumerate(row)]
        for above, row in zip([[], [], *names[1:]], names, strict=False)
    ]
    interval, prefix = f"{100 * level:g}% interval" if level else "interval", "difference_" * whole
    columns = {
        name: [format_cell(value, digits) for value in effects[name]]
        for name in (("baseline", "difference") if whole else ("estimate",))
    }
    columns[interval] = _intervals(effects[[f"{prefix}lower", f"{prefix}upper"]], digits)
    if JOINT[0] in effects:
        columns["joint band"] = _intervals(effects[JOINT], digits)
    flags, notes = list(map(RowStatus.read, effects["status"])), dict[str, int]()
    if "mechanical" in effects and any(row.has(Status.RESPONSE_FROM_FORM) for row in flags):
        columns["mechanical part"] = [format_cell(x, digits) for x in effects["mechanical"]]
        columns["its interval"] = _intervals(
            effects[["mechanical_lower", "mechanical_upper"]], digits
        )
    columns[""] = [
        "".join(f"[{notes.setdefault(x, len(notes) + 1)}]" for x in row.words().split("; ") if x)
        for row in flags
    ]
    shown = [[labels.get(name, name), *cells] for name, cells in columns.items() if any(cells)]
    rows = [[*row, *cells] for row, *cells in zip(rows, *shown, strict=True)]
    return rows, [False] * groups.shape[1] + [True] * len(shown), _listed(notes).strip()


def readable_effects(effects: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
    """What `fit.counterfactual` gives, with each interval in one cell."""

    def interval(prefix: str, suffix: str = "") -> list[str]:
        return _intervals(effects[[f"{prefix}lower{suffix}", f"{prefix}upper{suffix}"]])

    assuming = []
    if ASSUMING_FORM[0] in effects:
        cells = pd.Series(interval("difference_", "_assuming_form"), effects.index)
        assuming = [cells.mask(cells == interval("difference_"), "").rename("assuming the form")]
    columns = [
        effects.drop(columns=measures_in(effects)),
        effects[["baseline", "level"]],
        pd.Series(interval(""), effects.index, name=f"{100 * level:g}% interval"),
        effects["difference"],
        pd.Series(interval("difference_"), effects.index, name=f"{100 * level:g}% interval"),
        *(column for column in assuming if column.any()),
        *(
            [pd.Series(interval("difference_joint_"), effects.index, name="joint band")]
            if JOINT[0] in effects
            else []
        ),
        *(
            column
            for part in PARTS
            if part in effects
            for column in (
                effects[part],
                pd.Series(interval(f"{part}_"), effects.index, name=f"{100 * level:g}% interval"),
            )
        ),
        effects.filter(["difference_simulation_se"]).rename(columns=lambda _: "simulation error"),
        effects["status"].rename(""),
    ]
    return pd.concat(columns, axis=1).reset_index(drop=True)
