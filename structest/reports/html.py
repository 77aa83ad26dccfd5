"""The report: one HTML file with no scripts and nothing to fetch."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from structest.core.dataset import describe_flow
from structest.core.errors import IdentificationWarning, StructestError
from structest.core.files import PathLike, refuse_to_overwrite, write_atomically
from structest.core.model import ScenarioLike
from structest.core.privacy import smallest_cell, withhold_small_cells
from structest.core.scenario import Scenario
from structest.core.status import RowStatus, Status
from structest.data.cohorts.attrition import OUTCOMES_COLUMN, attrition_table
from structest.reports import plots
from structest.reports.tables import readable_effects
from structest.reports.tables import table as as_table
from structest.results.effects.form import WHY_UNMEASURED
from structest.results.effects.misfit import WHY_REJECTED
from structest.results.fit import Fit
from structest.results.summary import (
    cells_of,
    estimate_cells,
    headline,
    html_table,
    remarks,
    title_of,
)
from structest.results.validation import MAIN_TABLE, Validation

Scenarios: TypeAlias = ScenarioLike | Sequence[ScenarioLike] | pd.DataFrame | None
_MOST_PLOTTED_ROWS = 300


class _Block(NamedTuple):
    """A piece of the page. Only a table's content is markup, and its cells are escaped."""

    kind: str
    content: str
    title: str = ""
    folded: bool = False


def _table(frame: pd.DataFrame, title: str = "", folded: bool = False) -> _Block:
    shown, withheld = withhold_small_cells(frame)
    note = f"<p><small>{withheld}</small></p>" if withheld else ""
    return _Block("table", html_table(*cells_of(shown)) + note, title, folded)


def _image(figure: Figure, description: str) -> _Block:
    content = io.BytesIO()
    figure.savefig(content, format="svg", metadata={"Date": None})
    return _Block("image", base64.b64encode(content.getvalue()).decode(), description)


def report(
    fit: Fit,
    path: PathLike,
    *,
    scenarios: Scenarios = None,
    by: str | None = None,
    title: str | None = None,
    note: str = "",
    validation: Validation | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a fit's policy effects, estimates, goodness of fit and convergence as one page.

    Args:
        fit: A fit that converged.
        path: The HTML file to write.
        scenarios: The scenarios to run, or the result of `fit.counterfactual` with 95% intervals.
            The default is all that the model names, and `[]` runs none.
        by: What to group by, such as a column's name.
        title: The page's heading.
        note: A remark under the heading.
        validation: What `fit.validate` returns, for a section on the held-out data.
        overwrite: Whether to replace what is already there.

    Returns:
        The path that was written.
    """
    refuse_to_overwrite(Path(path), overwrite, fit._input_files)
    write_atomically(Path(path), Report(fit, scenarios, by, title, note, validation).html())
    return Path(path)


@dataclass
class Report:
    fit: Fit
    scenarios: Scenarios = None
    by: str | None = None
    title: str | None = None
    note: str = ""
    validation: Validation | None = None

    def __post_init__(self) -> None:
        self._effects_failure: Exception | None = None
        model, chosen = self.fit.model, self.scenarios
        if isinstance(chosen, pd.DataFrame):
            return
        if chosen is None:
            chosen = [name for name in (model.scenarios() if model else ()) if name != "baseline"]
        chosen = [chosen] if isinstance(chosen, str | Scenario) else list(chosen)
        self.scenarios = [model.scenario(scenario) for scenario in chosen] if model else chosen

    @cached_property
    def effects(self) -> pd.DataFrame | None:
        if isinstance(self.scenarios, pd.DataFrame):
            return self.scenarios
        if not (self.scenarios and self.fit.converged):
            return None
        try:
            # The table marks what is not identified.
            with warnings.catch_warnings(action="ignore", category=IdentificationWarning):
                return self.fit.counterfactual(self.scenarios, by=self.by)
        except Exception as error:
            self._effects_failure = error
            return None

    def html(self) -> str:
        fit = self.fit
        parts = {"Policies": self._policies, "Estimates": self._estimates, "Fit": self._fit}
        parts |= {"Validation": self._validation}
        parts = parts if fit.converged else {"Last values": self._last_values}
        parts |= {"Search": self._search, "Data and settings": self._provenance}
        sections = {name: _collect(name, part) for name, part in parts.items()}
        template = (files("structest.reports") / "report.html").read_text(encoding="utf-8")
        return jinja2.Template(template, autoescape=True, trim_blocks=True).render(
            title=self.title or title_of(fit),
            subtitle=title_of(fit) if self.title else "",
            note=self.note,
            failure=fit.failure,
            facts=headline(fit),
            sections={name: blocks for name, blocks in sections.items() if blocks},
        )

    def _last_values(self) -> Iterator[_Block]:
        yield _Block("table", html_table(*estimate_cells(self.fit)))

    def _estimates(self) -> Iterator[_Block]:
        if lines := remarks(self.fit):
            lacking = bool(self.fit.require_result().describe())
            heading = ["Some parameters have no standard error."] * lacking
            yield _Block("warning", "\n".join([*heading, *lines]))
        rows, numeric = estimate_cells(self.fit)
        long = len(rows) > 30
        yield _Block("table", html_table(rows, numeric), "The table of estimates" * long, long)
        if len(self.fit.free_vector) <= _MOST_PLOTTED_ROWS:
            yield _image(plots.estimates_figure(self.fit), "Estimates with 95% intervals")

    def _fit(self) -> Iterator[_Block]:
        fit = self.fit
        if "moments" in fit.tables:
            yield from self._moments()
        model, data = fit.require_model()
        tables = model.diagnostics(fit.params, data)
        if "published" in fit.options and fit.loglik is not None:
            yield _table(fit.tables["published"], "Published figures")
        if not tables and "moments" not in fit.tables:
            yield _Block(
                "warning",
                "This model has no table of fit, so nothing here shows how well it matches its own "
                "data. fit.validate tests its predictions on other data.",
            )
        if drawn := plots.comparable(tables):
            yield _image(plots.fit_figure(drawn), "Observed against predicted")
        yield from (_table(tables[title], title, True) for title in drawn)
        yield from (_table(table, title) for title, table in tables.items() if title not in drawn)

    def _validation(self) -> Iterator[_Block]:
        if (found := self.validation) is None:
            return
        yield _Block("warning" if found.p < 1 - found.level else "text", " ".join(found._lines()))
        drawn = plots.comparable(found.tables)
        if (main := drawn.pop(MAIN_TABLE, None)) is not None:
            moments = main.index.unique(0)
            if len(moments) == 1:  # several moments have units of their own, and share no axis
                groups = main.droplevel(0) if main.index.nlevels > 1 else main
                drawn = {f"{moments[0]}, held out": groups} | drawn
        if drawn and found.level == 0.95:  # as the plot's legend says
            yield _image(plots.fit_figure(drawn), "Held-out data against predictions")
        yield from (
            _table(table, title, title != MAIN_TABLE) for title, table in found.tables.items()
        )

    def _moments(self) -> Iterator[_Block]:
        fit, moments = self.fit, self.fit.tables["moments"]
        shown = withhold_small_cells(moments)[0]
        if len(fit.free_vector) < len(shown) <= _MOST_PLOTTED_ROWS:
            yield _image(plots.moments_figure(fit), "Each moment's gap in standard errors")
        yield _table(moments, "Moments", True)
        sensitivity = fit.tables["sensitivity"][shown.index]
        shifts = (sensitivity * shown.get("moment_se", shown["se"])).div(
            fit.standard_errors()[sensitivity.index], axis=0
        )
        title = "Sensitivity: each estimate's shift, in standard errors, if a moment rises by one"
        cells = shifts.T.map(lambda shift: "" if pd.isna(shift) else f"{shift:.2f}")
        rows = cells_of(cells.rename_axis("moment"))[0]
        yield _Block("table", html_table(rows, [False, *[True] * len(shifts)]), title, True)

    def _policies(self) -> Iterator[_Block]:
        effects = self.effects
        if self._effects_failure:
            raise self._effects_failure
        if effects is None:
            return
        effects, withheld = withhold_small_cells(effects)
        if withheld:
            yield _Block("small", withheld)
        flags = list(map(RowStatus.read, effects["status"]))
        if any(row.has(Status.NOT_IDENTIFIED) for row in flags):
            text = "The data do not determine the rows marked “not identified”: other parameter "
            yield _Block("warning", text + "values fit as well, and give other results.")
        if any(row.assumes_form for row in flags):
            yield _Block("warning", f"Some effects rest on functional form alone. {WHY_UNMEASURED}")
        if any(row.misfit for row in flags):
            yield _Block("warning", f"The fit misses its data. {WHY_REJECTED}")
        for caution in self.fit._cautions:
            if caution.status and any(row.has(caution.status) for row in flags):
                yield _Block("warning", caution.text)
        compact, long = as_table(effects), len(effects) > 40
        yield _Block("table", compact.html(), "Differences from the baseline" * long, long)
        if (effects["scenario"] != "baseline").any():
            yield _image(plots.effects_figure(effects), "Differences from the baseline")
        yield _table(readable_effects(effects), "Levels, differences and their parts", True)

    def _search(self) -> Iterator[_Block]:
        if self.fit.convergence.iterations > 1:
            yield _image(plots.convergence_figure(self.fit), "The objective by iteration")
        if "starts" in self.fit.tables:
            yield _table(self.fit.tables["starts"], "Starting points", True)

    def _provenance(self) -> Iterator[_Block]:
        fit, sample = self.fit, self.fit.sample
        yield _Block("code", describe_flow(sample.flow, sample.plural) or sample.source)
        if fit.data is not None and {"woman", OUTCOMES_COLUMN} <= set(fit.data.frame):
            left = attrition_table(fit.data.frame)
            yield _table(left[left["women"] >= smallest_cell()], "Attrition")
        settings: dict[str, Any] = {"model": fit.specification, "estimator": fit.options}
        lines = (
            f"{part}.{name} = {json.dumps(value, ensure_ascii=False, default=str)}"
            for part, values in settings.items()
            for name, value in values.items()
        )
        yield _Block("code", "\n".join(lines), "Settings", True)
        if fixed := list(fit.parameters.layout.fixed):
            yield _table(
                fit.to_frame().loc[fixed, "estimate"].to_frame("value"), "Fixed values", True
            )
        versions = ", ".join(f"{name} {version}" for name, version in fit.versions.items())
        yield _Block("small", f"Data digest {sample.digest}\n{versions}; on {fit.devices}")


def _collect(name: str, part: Callable[[], Iterator[_Block]]) -> list[_Block]:
    """A section's blocks up to any fault, which a model of the user's may raise, and its kind."""
    blocks: list[_Block] = []
    try:
        for block in part():
            blocks.append(block)
    except Exception as error:
        cause = error if isinstance(error, StructestError) else f"{type(error).__name__}: {error}"
        # A message may name a unit and its values, so it goes to the screen alone.
        text = f"This part is incomplete ({type(error).__name__}). A warning gave the cause."
        blocks.append(_Block("warning", text))
        warnings.warn(f'The report\'s part "{name}" is incomplete. {cause}', stacklevel=5)
    return blocks
