"""A fit as plain text, and as HTML for a notebook."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from structest.core.dataset import describe_flow
from structest.results.estimates import Estimates
from structest.results.prior import FROM_PRIOR, MOST_SHARE, MOST_SHIFT, types_rest_on_prior

METHODS = {
    "mle": "Maximum likelihood",
    "gmm": "GMM",
    "msm": "Simulated moments",
    "minimum_distance": "Minimum distance",
}
_MOST_FIXED = 20
_MISDATING = (
    "The rounds disagree on the dates of births. The estimates and their standard errors are "
    "corrected for that, but the tables of fit are not, so they miss at short birth intervals even "
    "if the model is right."
)
_FEW_DEGREES, _NEARLY_NORMAL = 10, 100
_LABELS = {
    "j": "Hansen's J",
    "j_df": "J degrees of freedom",
    "j_p": "J p-value",
    "design_df": "Design degrees of freedom",
    "bootstrap_df": "Bootstrap's degrees of freedom",
    "r_squared": "R²",
    "first_stage_f": "First-stage F",
}


class Summary(str):
    """Text that shows as itself at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def format_number(value: float, digits: int = 4) -> str:
    """About `digits` significant figures, without an exponent for everyday sizes. NaN is blank."""
    if np.isnan(value):
        return ""
    if value == 0 or not 1e-5 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}g}"
    return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"


def format_cell(value: Any, digits: int = 4) -> str:
    """Any value of a table as text. Whole numbers have no decimals, and a missing one is blank."""
    if isinstance(value, float | np.floating):
        number = float(value) + 0.0  # so that zero has no sign
        whole = number.is_integer() and abs(number) < 1e9
        return f"{number:.0f}" if whole else format_number(number, digits)
    return "" if value is None or value is pd.NA else str(value)


def as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The index as leading columns, unless it only counts the rows; and flat names."""
    index = frame.index
    counts = list(index.names) == [None] and pd.api.types.is_integer_dtype(index)
    labels = [] if counts else [index.to_frame(index=False).set_axis(index.names, axis=1)]
    flat = pd.concat([*labels, frame.reset_index(drop=True)], axis=1)
    names = [*(() if counts else index.names), *frame.columns]
    parts = (name if isinstance(name, tuple) else (name,) for name in names)
    return flat.set_axis([" ".join(map(format_cell, name)) for name in parts], axis=1)


def cells_of(frame: pd.DataFrame, digits: int = 4) -> tuple[list[list[str]], list[bool]]:
    """The heading and rows as text, and whether each column holds numbers."""
    flat = as_columns(frame)
    rows = [
        [format_cell(v, digits) for v in row] for row in flat.itertuples(index=False, name=None)
    ]
    return [list(flat.columns), *rows], [pd.api.types.is_numeric_dtype(t) for t in flat.dtypes]


def align(rows: Sequence[Sequence[str]], numeric: Sequence[bool]) -> list[list[str]]:
    """Cells padded to their column's width: text on the left, numbers on the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.rjust if right else str.ljust for right in numeric]
    return [[f(c, w) for f, c, w in zip(pads, row, widths, strict=True)] for row in rows]


def text_table(frame: pd.DataFrame) -> str:
    return "\n".join("  ".join(row).rstrip() for row in align(*cells_of(frame)))


def html_table(rows: Sequence[Sequence[str]], numeric: Sequence[bool], foot: int = 0) -> str:
    """A heading and rows, the last `foot` of them set apart. Markup and dollar signs stay text."""

    def line(row: Sequence[str], tag: str) -> str:
        sides = ("right" if right else "left" for right in numeric)
        cells = (
            f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
            for cell, side in zip(row, sides, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>\n"

    split = len(rows) - foot
    body, end = ("".join(line(row, "td") for row in part) for part in (rows[1:split], rows[split:]))
    return (
        f'<table class="tex2jax_ignore mathjax_ignore">\n<thead>{line(rows[0], "th")}</thead>\n'
        f"<tbody>{body}</tbody>{end and f'<tfoot>{end}</tfoot>'}</table>"
    )


def statistic_label(name: str) -> str:
    spelt = name.upper() if len(name) <= 3 else name.replace("_", " ").capitalize()
    return _LABELS.get(name, spelt)


def title_of(fit: Estimates) -> str:
    name = fit.specification["name"].replace("_", " ")
    method = METHODS[fit.method] if fit.penalty is None else "Penalised maximum likelihood"
    return method + ("" if name == "model" else f": {name} model")


def headline(fit: Estimates, kind: str | None = None) -> dict[str, str]:
    """The facts above the table of estimates."""
    search = fit.convergence
    facts = {"Sample": f"{fit.sample.size:,} {fit.sample.plural}"}
    if fit.sample.weight_type:
        facts["Sample"] += f", with {fit.sample.weight_type} weights"
    if joined := fit.options.get("published"):
        facts["Sample"] += f", and {len(joined)} published figure{'s' * (len(joined) != 1)}"
    if fit.loglik is None:
        facts["Weighting"] = fit.options.get("weighting", "")
        if fit.options.get("automatic") and facts["Weighting"] == "one-step":
            equal = ", with equal weights" * (fit.options["first_weights"] == "identity")
            facts["Weighting"] += f"{equal}: the sample is too small to estimate efficient ones"
    else:
        facts["Log-likelihood"] = f"{fit.loglik:.4f}"
    statistics = dict(fit.statistics)
    if "j" in statistics:
        j, freedom, p = (statistics.pop(name) for name in ("j", "j_df", "j_p"))
        degrees = f"{freedom:.0f} degree{'s' * (freedom != 1)} of freedom"
        facts[_LABELS["j"]] = f"{format_number(j)} on {degrees}, p = {p:.3g}"
    facts |= {statistic_label(name): format_cell(value, 6) for name, value in statistics.items()}
    if unlisted := _unlisted(fit):
        facts["Fixed parameters"] = f"{len(unlisted)}, which the estimates below leave out"
    verdict = search.message if fit.converged else "NOT CONVERGED"
    facts["Search"] = (
        f"{verdict if 'converged' in verdict.lower() else 'converged'} after {search.iterations} "
        f"iterations; largest scaled gradient {search.gradient_norm:.1e}"
    )
    if solver := fit.devices.partition("solver: ")[2]:
        facts["Solver"] = solver
    if fit.identification:
        facts["Standard errors"] = kind or fit.covariance_kind
        if len(values := fit.identification.eigenvalues):
            facts["Hessian eigenvalues"] = f"{values[0]:.2g} to {values[-1]:.2g} (below 1 is flat)"
    return facts


def estimate_cells(fit: Estimates, kind: str | None = None) -> tuple[list[list[str]], list[bool]]:
    """The table of estimates as `cells_of` gives it; for a failed fit, its last values alone."""
    table = fit.to_frame(kind).rename(columns={"lower": "2.5%", "upper": "97.5%", "status": ""})
    table = table.drop(_unlisted(fit))
    if not fit.converged:
        return cells_of(table[["estimate"]].rename(columns={"estimate": "last value"}))
    table["z"] = table["z"].map(lambda z: "" if np.isnan(z) else f"{z:.2f}")
    table["p"] = table["p"].map(lambda p: "" if np.isnan(p) else f"{p:.3f}")
    if np.isfinite(fit._freedom(kind)) or _freedoms(fit, kind).min() < _NEARLY_NORMAL:
        table = table.rename(columns={"z": "t"})
    if meanings := fit.meanings:
        table["meaning"] = [meanings.get(name, "") for name in table.index]
    return cells_of(table)[0], [False, *[True] * 6, False, *[False] * bool(meanings)]


def _freedoms(fit: Estimates, kind: str | None = None) -> pd.Series:
    """The degrees of freedom of each parameter that has an error."""
    names = list(fit.standard_errors(kind).dropna().index)
    return pd.Series(fit._freedom_of(fit._slopes(names), kind), names)


def _on_few_degrees(fit: Estimates) -> list[str]:
    few = _freedoms(fit).loc[lambda freedom: freedom < min(_FEW_DEGREES, fit._freedom())]
    listed = ", ".join(f"{name} {freedom:.1f}" for name, freedom in few.nsmallest(8).items())
    text = (
        "Some estimates depend on only a few clusters or units, so their intervals are wider. "
        f"Their degrees of freedom are: {listed}"
    )
    return [text + (", ..." if len(few) > 8 else ".")] * bool(listed)


def _unlisted(fit: Estimates) -> list[str]:
    """The fixed parameters, if there are so many that they would bury the estimates."""
    fixed = list(fit.parameters.layout.fixed)
    return fixed if len(fixed) > _MOST_FIXED else []


def remarks(fit: Estimates) -> list[str]:
    """What a reader must know before using the estimates."""
    if not fit.converged:
        return [f"NOT CONVERGED. {fit.failure}"]
    notes = [
        *fit.require_result().describe(),
        *fit._on_withheld(),
        *fit._advice(),
        *_on_the_penalty(fit),
    ]
    notes += filter(None, [fit._fewer_types()])
    notes += _on_few_degrees(fit)
    notes += [_MISDATING] * fit._corrects_dates
    notes += filter(None, [fit._coarse_integration(), fit._few_clusters()])
    return [*notes, *(c.text for c in fit._cautions)]


def _on_the_penalty(fit: Estimates) -> list[str]:
    if fit.penalty is None:
        return []
    marked = sum(status == FROM_PRIOR for status in fit.status.values())
    free = len(fit.free_vector)
    counted = (
        f'Estimates marked "{FROM_PRIOR}": {marked} of {free}. The mark means that the prior '
        f"supplies over {MOST_SHARE:.0%} of an estimate's variance, or moves it by over "
        f"{MOST_SHIFT:g} standard errors, so its interval is not evidence from the data."
    )
    notes = [
        "The estimates maximise the log-likelihood less a penalty, which comes from the prior. "
        "Standard errors and Wald tests include the prior's information.",
        counted if marked else "No estimate comes largely from the prior.",
        "AIC and BIC use the log-likelihood alone, and count every free parameter.",
    ]
    if fit.identification and types_rest_on_prior(fit.tables, fit.identification.identified):
        notes[1] += (
            " The division into types itself rests on the prior. So the mark also goes to every "
            "estimate that describes one type, or that owes over "
            f"{MOST_SHARE:.0%} of its variance to the types' shares."
        )
    if "posterior_types" in fit.tables:
        notes.append(
            "The likelihood may have other maxima, which divide the units into other types. The "
            "intervals do not allow for them."
        )
    order = fit.options.get("type_order")
    return notes + [f"The types are numbered so that {order} rises from each to the next."] * bool(
        order
    )


def summarise(fit: Estimates, kind: str | None) -> Summary:
    facts, notes = headline(fit, kind), "\n".join(remarks(fit))
    width = max(map(len, facts)) + 2
    parts = [
        title_of(fit) if fit.converged else f"{title_of(fit)}\n{notes}",
        describe_flow(fit.sample.flow, fit.sample.plural),
        "\n".join(f"{label:<{width}}{text}" for label, text in facts.items()),
        "\n".join("  ".join(row).rstrip() for row in align(*estimate_cells(fit, kind))),
        notes if fit.converged else "",
    ]
    return Summary("\n\n".join(part for part in parts if part))


def summary_html(fit: Estimates) -> str:
    facts = html_table([[title_of(fit), ""], *headline(fit).items()], [False, False])
    notes = "".join(f"<p><strong>{escape(line)}</strong></p>" for line in remarks(fit))
    content = facts + notes + html_table(*estimate_cells(fit))
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
