"""Draws of the true dates of births as a column of the panel, and the panels that they give."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from structest.core.errors import DataError
from structest.data.births.woman_years import SPAN, Histories, living_children
from structest.data.cohorts.reports import OFFSETS
from structest.data.cohorts.true_dates import DRAWS, Chains, draw_true_ages
from structest.data.dates import YEAR

DRAWS_COLUMN = "birth_draws"
_LIFE = r"\d+(?: \d+(?:d\d+)?)*"


def describe_draws(
    histories: Histories, of_births: pd.DataFrame, of_marriages: np.ndarray, opens: np.ndarray
) -> np.ndarray:
    """Text such as "18 21 24d1|18 22 24d1|..." for each woman: as settled, and then each draw.

    She married at 18, and gave birth at 21 and at 24, to a child who died aged 1. The arguments
    are the evidence on each date, and her age in ticks when her window opens.
    """
    births = histories.births.dropna(subset="time").sort_values(["mother", "time", "twin"])
    women = np.arange(len(histories.ids))
    married = np.nan_to_num(np.fmin(histories.marriage, histories.end + 9 * YEAR))
    weddings = pd.DataFrame({"mother": women, "time": married, "twin": False})
    events = pd.concat([weddings, births], ignore_index=True).sort_values("mother", kind="stable")
    evidence = np.vstack([of_marriages, of_births.loc[births.index]])[events.index]
    ages, first = (events["time"] // YEAR).to_numpy(int), ~events["twin"].to_numpy(bool)
    mother = events["mother"].to_numpy()
    parts = (
        mother,
        ages,
        evidence,
        (events["lived"] < 2).to_numpy(),
        ages < np.ceil(opens[mother] / YEAR) - 1,
        (np.nan_to_num(histories.end) // YEAR).astype(int)[mother],
    )
    drawn = draw_true_ages(Chains(*(each[first] for each in parts)))[:, np.cumsum(first) - 1]
    fate = ("d" + events["lived"].astype("Int64").astype("str")).fillna("").to_numpy()
    lives = [
        (pd.Series(each).astype("str") + fate).groupby(mother).agg(" ".join)
        for each in (ages, *drawn)
    ]
    return lives[0].str.cat(lives[1:], "|").to_numpy()


def sum_of_errors(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The evidence [dates, offsets] on the sum of two independent errors."""
    sums = OFFSETS[:, None] + OFFSETS == OFFSETS[:, None, None]
    return np.log(np.einsum("di,dj,kij->dk", np.exp(first), np.exp(second), sums))


def redated(panel: pd.DataFrame, source: str) -> Iterator[pd.DataFrame]:
    """A copy of the panel for each draw. Years before a later marriage have no choice."""
    mother, texts = pd.factorize(panel["woman"], sort=True)[0], panel[DRAWS_COLUMN].astype("str")
    texts = texts.groupby(mother).first().reindex(range(mother.max() + 1))
    names = [n for n in panel if re.fullmatch(r"pregnant|children|child_[0-3]", str(n))]
    age, stated = panel["age"].to_numpy(int), panel[names].astype(float)

    def refuse(rows: np.ndarray) -> None:
        if rows.any():
            cause = f"woman {panel['woman'].iloc[rows.argmax()]}: her births are not those in"
            cure = "Convert the rounds again, or remove that column to take the dates as exact."
            raise DataError(source, [f"{cause} {DRAWS_COLUMN}. {cure}"])

    def columns(lives: pd.Series) -> tuple[pd.DataFrame, np.ndarray]:
        events = lives.str.split().explode().str.partition("d")[[0, 2]].replace("", np.nan)
        events = events.astype(float).set_axis(["age", "lived"], axis=1).reset_index(names="mother")
        events["key"] = events["mother"] * SPAN + events["age"].astype(int)
        born = events["mother"].duplicated()
        births, keys = events[born].sort_values("key"), mother * SPAN + age
        rows = pd.DataFrame(living_children(births, keys), panel.index)
        rows = rows.assign(pregnant=np.isin(keys + 1, births["key"]) * 1.0)[names]
        return rows.mask(stated.isna()), events["age"][~born].to_numpy()[mother]

    refuse(~texts.str.fullmatch(rf"{_LIFE}(?:\|{_LIFE}){{{DRAWS}}}").to_numpy(bool)[mother])
    (settled, married), *draws = (columns(x) for _, x in texts.str.split("|", expand=True).items())
    refuse((settled - stated).abs().max(axis=1).to_numpy() > 0)
    for rows, wedding in draws:
        rows.loc[(age >= married) & (age < wedding), rows.columns == "pregnant"] = np.nan
        yield panel.assign(**rows)
