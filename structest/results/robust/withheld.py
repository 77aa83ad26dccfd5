"""The functions of the parameters whose default interval would cover too seldom."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from structest.core.status import Status
from structest.results.identification import Identification
from structest.results.prior import SHARES, depends_on_types

MOST_SHARE = {
    Status.ONE_CLUSTER: 0.2,
    Status.WEAK_INSTRUMENTS: 0.05,
    Status.NOISY_WEIGHTS: 0.2,
    Status.MISDATED: 0.0,
}
"""How much of a variance may come from the directions in doubt. Weak instruments get less, because
their own errors can be several times too small."""

_MOST_FROM_TYPES = 0.9
_WIDEST_ERROR = 0.5  # in scales: an interval that wide holds quite other types

EXPLANATIONS = {
    Status.ONE_CLUSTER: "Each is estimated from a single cluster or unit, so the data cannot show "
    "how much it would vary between samples.",
    Status.WEAK_INSTRUMENTS: "The instruments are weak, so the usual standard errors would be far "
    "too small. Any interval shown is Anderson and Rubin's, which allows for that, or is "
    "unbounded.",
    Status.NOISY_WEIGHTS: "The sample is too small to estimate the weights of so many moments, "
    'which biases the estimates. Use fewer moments, or weighting="one-step" with '
    'weight_matrix="identity".',
    Status.MISDATED: "The rounds disagree on the dates of births, which biases these moments. Use "
    "st.mle, which corrects for it.",
    Status.UNDETERMINED_TYPES: "These describe types that the data do not determine, since very "
    "different types fit as well. Use fewer types, or fewer parameters that differ by type.",
}


def withheld_table(
    names: Sequence[str], doubts: Mapping[Status, np.ndarray]
) -> dict[str, pd.DataFrame]:
    """A row for each direction in doubt. `doubts` holds orthogonal parts of the error axes."""
    reasons = [str(reason) for reason, part in doubts.items() for _ in part.T]
    if not reasons:
        return {}
    rows = np.hstack(list(doubts.values())).T
    return {"withheld": pd.DataFrame(rows, pd.Index(reasons, name="reason"), list(names))}


def moving(axes: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The part of the error axes that moves the `chosen` parameters."""
    return axes @ np.linalg.qr(axes[chosen].T)[0]


def undetermined_types(
    found: Identification, names: Sequence[str], scale: np.ndarray
) -> dict[str, pd.DataFrame]:
    """Each free parameter's set of types, if most of their shares or most of the rest are vague."""
    stems = [re.sub(r"_type\d+$", "", name) for name in found.names]
    sets = np.array(
        [
            "no" if stem == name else stem if f"{stem}_type0" in names else SHARES
            for stem, name in zip(stems, found.names, strict=True)
        ]
    )
    # What moves all the types alike, as a flat direction may, leaves them as distinct as they were.
    gaps = np.eye(len(sets))
    for stem in set(sets) - {"no", SHARES}:
        own = sets == stem
        count = sum(re.sub(r"_type\d+$", "", name) == stem for name in names)
        if own.sum() == count > 1:
            gaps[np.ix_(own, own)] = (np.eye(count) - 1 / count) * np.sqrt(count / (count - 1))
    vague = np.linalg.norm(gaps @ found.identified, axis=1) > _WIDEST_ERROR * scale
    vague |= found.undetermined(gaps)
    if not any(2 * vague[part].sum() > part.sum() for part in (sets == SHARES, sets != "no")):
        return {}
    index = pd.Index(found.names, name="parameter")
    return {"undetermined_types": pd.DataFrame({"by_type": sets}, index)}


def withheld(
    tables: Mapping[str, pd.DataFrame], found: Identification, slopes: np.ndarray
) -> np.ndarray:
    """Why each function with these `slopes` has no default error, or ""."""

    def variance(rows: pd.DataFrame) -> np.ndarray:
        # After two steps, the fit has more parameters than its tables.
        parts = rows.reindex(columns=list(found.names), fill_value=0.0).to_numpy()
        return np.sum((slopes @ parts.T) ** 2, axis=1)

    reasons = np.full(len(slopes), "")
    if "undetermined_types" in tables:
        sets = tables["undetermined_types"]["by_type"].reindex(found.names, fill_value="no")
        lost = depends_on_types(sets, found.identified, slopes, _MOST_FROM_TYPES)
        reasons = np.where(lost, Status.UNDETERMINED_TYPES, reasons)
    if "withheld" in tables:
        whole = variance(tables["error_axes"])
        for reason, rows in tables["withheld"].groupby(level=0, sort=False):
            lost = variance(rows) > MOST_SHARE[Status(reason)] * whole
            reasons = np.where(lost, reason, reasons)
    return reasons


def inverted_test(p_values: pd.Series, level: float) -> tuple[float, float, float]:
    """The p-value of zero, and the extreme values that a test does not reject.

    `p_values` is indexed by rising values. An empty one rejects nothing.
    """
    values, excess = p_values.index.to_numpy(), p_values.fillna(1.0).to_numpy() - (1 - level)

    def limit(inside: int, outside: int) -> float:
        if not 0 <= outside < len(values):
            return np.inf * (outside - inside)
        return float(np.interp(0.0, excess[[outside, inside]], values[[outside, inside]]))

    first, last = np.flatnonzero(excess >= 0)[[0, -1]]
    return p_values[0.0], limit(first, first - 1), limit(last, last + 1)
