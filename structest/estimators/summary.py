"""A fit as plain text."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from structest.core.dataset import describe_flow

if TYPE_CHECKING:
    from structest.estimators.result import Fit

METHODS = {"mle": "Maximum likelihood", "gmm": "GMM", "msm": "Simulated moments"}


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


def text_table(frame: pd.DataFrame) -> str:
    """The index and text on the left, numbers on the right."""
    columns = []
    for name, values in frame.reset_index().items():
        numeric = pd.api.types.is_numeric_dtype(values)
        shown = values.map(format_number) if values.dtype.kind == "f" else values.map(str)
        cells = [str(name), *shown]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def headline(fit: "Fit", kind: str | None = None) -> dict[str, str]:
    """The facts above the table of estimates."""
    search = fit.convergence
    facts = {"Sample": f"{fit.sample.size:,} {fit.sample.plural}"}
    if fit.sample.weight_type:
        facts["Sample"] += f", with {fit.sample.weight_type} weights"
    if fit.loglik is None:
        facts["Objective"] = format_number(fit.objective, 6)
    else:
        facts["Log-likelihood"] = f"{fit.loglik:.4f}"
    for name, value in fit.statistics.items():
        label = name.upper() if len(name) <= 3 else name.replace("_", " ").capitalize()
        facts[label] = f"{value:.0f}" if float(value).is_integer() else format_number(value, 6)
    facts["Search"] = (
        f"{'converged' if fit.converged else 'NOT CONVERGED'} after {search.iterations} "
        f"iterations; largest scaled gradient {search.gradient_norm:.1e}"
    )
    if fit.identification:
        facts["Standard errors"] = kind or fit.covariance_kind
        if len(values := fit.identification.eigenvalues):
            facts["Hessian eigenvalues"] = f"{values[0]:.2g} to {values[-1]:.2g} (below 1 is flat)"
    return facts


def summarise(fit: "Fit", kind: str | None) -> Summary:
    title = f"{METHODS[fit.method]}: {fit.specification['name']} model"
    facts = "\n".join(f"{label:<21}{text}" for label, text in headline(fit, kind).items())
    table = fit.to_frame(kind).rename(columns={"lower": "2.5%", "upper": "97.5%", "status": ""})
    table["p"] = table["p"].map(lambda p: "" if np.isnan(p) else f"{p:.3f}")
    if not fit.converged:
        title += f"\nNOT CONVERGED. {fit.failure}"
        table = table[["estimate"]].rename(columns={"estimate": "last value"})
    notes = "\n".join(fit.identification.describe()) if fit.identification else ""
    parts = [
        title,
        describe_flow(fit.sample.flow, fit.sample.plural),
        facts,
        text_table(table),
        notes,
    ]
    return Summary("\n\n".join(part for part in parts if part))
