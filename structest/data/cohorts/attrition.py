"""Who left a cohort: the outcome of each round as a column of the panel, and its table."""

import numpy as np
import pandas as pd

from structest.core.errors import DataError

OUTCOMES_COLUMN = "round_outcomes"
SEEN = ("negative", "positive", "seen")
_OUTCOMES = ("seen", "away", "moved", "dead", "missed")


def describe_visits(visits: pd.DataFrame, women: int) -> np.ndarray:
    """Text such as "2004=negative; 2006=away" for each woman, with any result for "seen"."""
    visits = visits[visits["mother"] >= 0].dropna(subset="round")
    order = visits.groupby("round", sort=False)[["date", "time"]].median()
    order = order.sort_values("date" if order["date"].notna().all() else "time", kind="stable")
    state = visits.get("hiv_test", visits["outcome"]).fillna(visits["outcome"])
    states = state.groupby([visits["mother"], visits["round"]]).first().unstack()
    states = states.reindex(range(women)).fillna("missed")
    parts = (f"{name.replace(';', ',')}=" + states[name] for name in order.index)
    return pd.concat(parts, axis=1).agg("; ".join, axis=1).to_numpy()


def revisits(outcomes: pd.Series) -> pd.DataFrame:
    """A row for each woman and round after her first interview, until she is found dead.

    `woman` is her position, `before` the previous round's outcome, and `last_result` her latest.
    She `leaves` in the first round from which she is neither seen again nor found dead.
    """
    cells = outcomes.reset_index(drop=True).astype("str").str.split("; ").explode()
    rows = cells.str.extract(r"^(?P<round>.*)=(?P<state>\w+)$")
    if not rows["state"].isin([*SEEN, *_OUTCOMES]).all():
        raise DataError("the panel", [f"{OUTCOMES_COLUMN} is not as the conversion wrote it."])
    rows = rows.reset_index(names="woman")
    rows["round"] = pd.Categorical(rows["round"], rows["round"].unique())
    woman, seen, dead = rows["woman"], rows["state"].isin(SEEN), rows["state"] == "dead"
    result = rows["state"].where(rows["state"].isin(SEEN[:2]))
    rows["last_result"] = result.groupby(woman).ffill().groupby(woman).shift().fillna("untested")
    rows["outcome"] = rows["state"].mask(seen, "seen")
    rows["before"] = rows["outcome"].groupby(woman).shift()
    entered, died = (each.groupby(woman).cumsum() > each for each in (seen, dead))
    gone = (seen | dead)[::-1].groupby(woman).cumsum()[::-1] == 0
    rows["leaves"] = gone & (gone.groupby(woman).cumsum() == 1)
    rows["followed"] = ~gone | rows["leaves"]
    return rows[entered & ~died].drop(columns="state")


def attrition_table(panel: pd.DataFrame) -> pd.DataFrame:
    """What became of a cohort's women in each round, by their last test result before it.

    A round counts the women who had been interviewed, and had not moved or died by the one before.

    Args:
        panel: A panel that was converted from several rounds, or a fit's `data.frame`.

    Returns:
        The number of `women`, how many were seen, away, moved, dead or missed for no known reason,
            and the share `not seen`.
    """
    if OUTCOMES_COLUMN not in panel:
        cause = f'there is no column "{OUTCOMES_COLUMN}". Convert it from several named rounds.'
        raise DataError("the panel", [cause])
    rows = revisits(panel.groupby("woman", observed=True)[OUTCOMES_COLUMN].first())
    rows = rows[(rows["before"] != "moved") | (rows["outcome"] == "seen")]
    table = rows.groupby(["round", "last_result", "outcome"], observed=True).size()
    table = table.unstack(fill_value=0).reindex(columns=_OUTCOMES, fill_value=0)
    table.insert(0, "women", table.sum(axis=1))
    table["not seen"] = 1 - table["seen"] / table["women"]
    return table.rename_axis(index=["round", "last result"], columns=None)
