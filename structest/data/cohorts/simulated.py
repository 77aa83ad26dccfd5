"""A simulated panel as the files that a field team would have brought back."""

from pathlib import Path

import numpy as np
import pandas as pd

from structest.core.errors import SpecificationError
from structest.core.files import PathLike, refuse_to_overwrite, write_atomically
from structest.data.births.panel import YOUNG_COLUMNS

_FIRST_YEAR, _YEARS_APART = 2004, 2
_OF_THE_MODEL = (
    "pregnant",
    "children",
    *YOUNG_COLUMNS,
    "birth_year",
    "last_alive_age",
    "dead_by_age",
)


def write_rounds(
    panel: pd.DataFrame,
    folder: PathLike,
    *,
    misreport: float = 0.0,
    dropout: float = 0.0,
    seed: int = 0,
    overwrite: bool = False,
) -> list[Path]:
    """Write a simulated fertility panel as a cohort's rounds, in every second year from 2004.

    A woman who has no test in the first round enters in the second. A panel does not date the
    children who were 4 or older in her first row, so convert with a `window` from 2004.

    Args:
        panel: What `st.Fertility.simulate` returns.
        folder: Where to write round_2004.csv and the others.
        misreport: The chance that an age, hers or a child's, is a year off in a round.
        dropout: The chance that she moves away before a round, and also that she is away in it.
        seed: The seed of the random draws.
        overwrite: Whether to replace what is already there.

    Returns:
        The files, in order.
    """
    if not (0 <= misreport <= 1 and 0 <= dropout <= 1):
        raise SpecificationError("misreport and dropout are chances, from 0 to 1.")
    random, children = np.random.default_rng(seed), _children(panel)
    first = panel.groupby("woman")["age"].min()
    years = panel["age"] - panel["woman"].map(first)
    rounds = range(0, years.max() + 1, _YEARS_APART)
    paths = [Path(folder) / f"round_{_FIRST_YEAR + year}.csv" for year in rounds]
    refuse_to_overwrite(paths, overwrite, [])

    def slipped(ages: pd.Series) -> pd.Series:
        slips = (random.random(len(ages)) < misreport) * random.choice([-1, 1], len(ages))
        return (ages + slips).clip(lower=0)

    outcome = pd.Series(None, first.index, "str")
    for year, path in zip(rounds, paths, strict=True):
        rows = (
            panel[years == year]
            .set_index("woman")
            .drop(columns=list(_OF_THE_MODEL), errors="ignore")
        )
        alive, known = first.index.isin(rows.index), outcome.notna().to_numpy()
        moves, away = known & (random.random((2, len(first))) < dropout)
        waits = (
            first.index.isin(rows.index[rows["hiv_test"].isna()]) if "hiv_test" in rows else False
        )
        states = [outcome == "moved", ~alive, moves, away]
        outcome[:] = np.select(states, ["moved", "dead", "moved", "away"], "interviewed")
        outcome = outcome.mask(~known & (~alive | (waits & (year == 0))))
        rows = rows.loc[outcome.index[outcome == "interviewed"]]
        listed = children.assign(age=children["woman"].map(rows["age"]) - children["born"])
        listed = listed[listed["age"] >= 0]
        died = listed["lived"].where(listed["lived"] < listed["age"])
        listed = listed.assign(age=slipped(listed["age"]), alive=died.isna() * 1, died=died)
        listed["place"] = listed.groupby("woman").cumcount() + 1
        roster = listed.pivot(index="woman", columns="place", values=["age", "alive", "died"])
        roster = roster.sort_index(axis=1, level="place")
        roster.columns = [f"child{place}_{name}" for name, place in roster.columns]
        rows = rows.assign(age=slipped(rows["age"]), interview_date=f"{_FIRST_YEAR + year}-06-15")
        table = outcome.dropna().to_frame("outcome").join([rows, roster])
        write_atomically(path, table.convert_dtypes().to_csv())
    return paths


def _children(panel: pd.DataFrame) -> pd.DataFrame:
    """Her age at each birth, and the child's at any death."""
    rows = panel.set_index(["woman", "age"])
    young = rows[list(YOUNG_COLUMNS)].set_axis(range(len(YOUNG_COLUMNS)), axis=1)
    older = rows["children"] - young.sum(axis=1)
    seen = young.stack().rename_axis(["woman", "age", "lived"]).loc[lambda has: has == 1]
    seen = seen.index.to_frame(index=False).eval("born = age - lived")
    last = seen.sort_values("age").drop_duplicates(["woman", "born"], keep="last")
    joined = (
        older.groupby("woman").diff(-1).reindex(pd.MultiIndex.from_frame(last[["woman", "age"]]))
    )
    last["lived"] = last["lived"].where(
        joined.notna().to_numpy() & ((last["lived"] < 3) | (joined == 0).to_numpy())
    )
    start = older.groupby("woman").head(1)
    earlier = start.index.repeat(start).to_frame(index=False)
    room = earlier["age"] - 4 - earlier["woman"].map(rows["marriage_age"].groupby("woman").first())
    step = (room // earlier.groupby("woman")["age"].transform("size")).clip(lower=1)
    earlier["born"] = earlier["age"] - 4 - step * earlier.groupby("woman").cumcount()
    return pd.concat([earlier, last], ignore_index=True).sort_values(["woman", "born"])
