"""A replication's figures beside a paper's, the rule for their tolerances, and their score."""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

Role = Literal["calibrated", "predicted"]
Kind = Literal["figure", "claim", "check", "default reading", "other reading"]

# The share of a published figure that is allowed for the inputs that a paper does not give.
COUNT_SHARE = 0.05
"""For a mean per person, such as births or sex acts."""
RATE_SHARE = 0.10
"""For a rate, or a moment of its distribution."""
CELL_SHARE = 0.25
"""For a rate in a group, or a standard error, where the paper's sample had to be made up."""
EFFECT_SHARE = 0.25
"""For a difference from a baseline."""

_FLOAT_SLACK = 1e-9  # 7.07 - 7.06 must count as 0.01


class Comparison(NamedTuple):
    """One row of comparison.csv.

    `role` is "calibrated" if the published figure was used to set an input. `kind` tells the
    paper's figures from its claims in words, from checks against another calculation, and from
    figures under a reading that the headline does not use. A row without a tolerance or a
    published value is only shown. `mechanism_off` is what the model gives without the mechanism
    that the paper is about. The rows with a `subject` bear on that alone, and lead the headline.
    """

    table: str
    quantity: str
    published: float
    computed: float
    tolerance: float = math.nan
    role: Role = "predicted"
    kind: Kind = "figure"
    mechanism_off: float = math.nan
    subject: str = ""


def beside_mechanism_off(rows: Iterable[Comparison], off: Iterable[Comparison]) -> list[Comparison]:
    """Each row with its value in `off`. One that `off` lacks does not depend on the mechanism."""
    values = {(row.table, row.quantity): row.computed for row in off}
    return [r._replace(mechanism_off=values.get((r.table, r.quantity), r.computed)) for r in rows]


def tolerance(
    published: float, share: float = 0.0, rounding: float = 0.0, error: float = 0.0
) -> float:
    """The larger of `share` of the figure, and its rounding plus two standard errors.

    `rounding` is half the last printed unit for a level, and a whole one for a difference.
    """
    return float(max(share * abs(published), rounding + 2 * error))


def score(rows: Iterable[Comparison]) -> pd.DataFrame:
    """The rows with a `verdict`: "met", "missed", "zero passes" or "shown".

    Every miss counts. A figure that is met earns nothing if an answer of zero would meet it too.
    """
    table = pd.DataFrame(rows)
    return table.assign(verdict=_verdicts(table, table["computed"]))


def _verdicts(table: pd.DataFrame, computed: pd.Series) -> np.ndarray:
    allowed = table["tolerance"] + _FLOAT_SLACK
    verdicts = {
        "shown": (table["published"] + allowed).isna(),
        "missed": ~((computed - table["published"]).abs() <= allowed),
        "zero passes": table["published"].abs() <= allowed,
    }
    return np.select(list(verdicts.values()), list(verdicts), "met")


def without_mechanism(scored: pd.DataFrame) -> pd.DataFrame:
    """The same rows, with the verdicts of the model whose mechanism is off."""
    return scored.assign(verdict=_verdicts(scored, scored["mechanism_off"]))


def tally(
    scored: pd.DataFrame, role: Role | None = "predicted", kind: Kind = "figure"
) -> tuple[int, int]:
    """How many rows are met, and how many can fail. A `role` of None takes both roles."""
    chosen = scored[scored["kind"] == kind]
    verdicts = chosen["verdict"] if role is None else chosen.loc[chosen["role"] == role, "verdict"]
    return int((verdicts == "met").sum()), int(verdicts.isin(["met", "missed"]).sum())


def headline(scored: pd.DataFrame) -> str:
    """The predicted figures that are met, then a line for each count that is kept apart."""

    def count(rows: pd.DataFrame, what: str) -> str:
        met, counted = tally(rows)
        if not counted:
            return "The paper has no predicted figures to meet."
        line = f"{met} of {counted} {what} are met ({met / counted:.1%})."
        if rows["mechanism_off"].notna().any():
            line += " With the mechanism off, {} of {} are.".format(*tally(without_mechanism(rows)))
        return line

    subjects = scored[scored["subject"] != ""].groupby("subject", sort=False)
    lines = [count(rows, str(subject)) for subject, rows in subjects]
    lines.append(count(scored, "predicted figures"))
    others = {
        "Predicted figures under the default reading": tally(scored, kind="default reading"),
        "Calibrated figures": tally(scored, "calibrated"),
        "Qualitative claims": tally(scored, "predicted", "claim"),
        "Qualitative claims that were calibrated": tally(scored, "calibrated", "claim"),
        "Checks that are not the paper's": tally(scored, None, "check"),
        "Figures under other readings": tally(scored, None, "other reading"),
    }
    lines += [f"{name}: {met} of {total} met." for name, (met, total) in others.items() if total]
    if uncounted := (scored["verdict"] == "zero passes").sum():
        lines.append(f"Met but not counted, because zero would pass too: {uncounted}.")
    return "\n".join(lines)
