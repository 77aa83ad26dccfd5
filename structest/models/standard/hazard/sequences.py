"""How a unit's rows follow one another in time, whatever their order in the file."""

from typing import NamedTuple

import numpy as np
import pandas as pd

ROUNDING = 1e-5
"""Times that differ by less than this share are the same. It covers ages stored as float32."""

_ENOUGH_UNITS = 10


class Sequences(NamedTuple):
    """Each row is in the data because it lasted from `since` until its entry, unwatched.

    `stretch` counts the gaps in observation up to it. A row is `doubtful` if it is taken for a new
    spell, though it could be a return to an earlier one. `recurrent` events share one clock.
    """

    since: np.ndarray
    stretch: np.ndarray
    doubtful: np.ndarray
    recurrent: bool = False


def link_rows(
    group: np.ndarray, entry: np.ndarray, until: np.ndarray, event: np.ndarray
) -> Sequences:
    """`group` numbers the units, or their spells if those are named."""
    rows = pd.DataFrame({"group": group, "entry": entry, "until": until, "event": event})
    rows = rows[until > entry].sort_values(["group", "entry", "until"])
    by_group, slack = rows.groupby("group"), ROUNDING * rows["entry"]
    last = by_group["until"].shift(fill_value=0.0)
    since, stretch, doubtful = entry.copy(), np.zeros(len(entry), int), np.zeros(len(entry), bool)
    if (last > rows["entry"] + slack).any():
        # Spells that each start their own clock. A row may take up where one of them paused.
        pauses, starts = rows[~rows["event"]].sort_values("until"), rows.sort_values("entry")
        continues = _meets(starts, "entry", pauses, "until")
        left = pauses[~_meets(pauses, "until", starts, "entry")].groupby("group")["until"].min()
        since[starts.index[~continues]] = 0.0
        doubtful[starts.index] = ~continues & (starts["group"].map(left) < starts["entry"])
    elif by_group["event"].shift(fill_value=False).any():
        return Sequences(since, stretch, doubtful, recurrent=True)
    else:
        gap = rows["entry"] - last > slack
        since[rows.index[gap]] = last[gap]
        stretch[rows.index] = (gap & (last > 0)).groupby(rows["group"]).cumsum()
    return Sequences(since, stretch, doubtful)


def _meets(rows: pd.DataFrame, time: str, others: pd.DataFrame, other_time: str) -> np.ndarray:
    """Whether some other row of its group has this row's time. Both are sorted by their times."""
    right = others[["group"]].assign(other=others[other_time])
    nearest = pd.merge_asof(
        rows, right, left_on=time, right_on="other", by="group", direction="nearest"
    )
    return ((nearest["other"] - nearest[time]).abs() <= ROUNDING * nearest[time]).to_numpy()


def looks_like_one_spell(group: np.ndarray, until: np.ndarray, event: np.ndarray) -> bool:
    """Whether each unit's rows are the successive periods of one spell, which its event ends."""
    rows = pd.DataFrame({"group": group, "until": until})
    times = rows.groupby("group")["until"]
    ends_several = event & (times.transform("size") > 1)
    return bool(
        ends_several.sum() >= _ENOUGH_UNITS
        and not rows.duplicated().any()
        and (until == times.transform("max"))[event].all()
    )


def snapped(times: np.ndarray, marks: np.ndarray | float) -> np.ndarray:
    """The times, with those that only rounding sets apart from their mark put on it."""
    return np.where(np.abs(times - marks) <= ROUNDING * np.abs(marks), marks, times)
