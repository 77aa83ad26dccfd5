"""How well each birth is dated, as a column of the panel, and copies with further slips."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from structest.core.errors import DataError
from structest.data.births.woman_years import SPAN, living_children
from structest.data.cohorts.reports import Slips
from structest.data.dates import YEAR

REPORTS_COLUMN = "birth_reports"
_TEXT = re.compile(r"slip=([01]\.\d+) longer=(0\.\d+) shift=([01]\.\d+)((?: \d+x\d+(?:d\d+)?)*)")


def describe_births(births: pd.DataFrame, slips: Slips, shift: np.ndarray) -> np.ndarray:
    """Text such as "slip=0.300 longer=0.00 shift=0.10 21x3 24x2d1" for each woman.

    She gave birth at 21 by 3 reports, and at 24 by 2, to a child who died aged 1. A second twin
    has x0. `shift` is the chance that all her births are a year off against her marriage.
    """
    births = births.dropna(subset="time").sort_values(["mother", "time", "twin"])
    numbers = births["time"] // YEAR, births["count"].mask(births["twin"], 0), births["lived"]
    age, count, lived = (each.astype("Int64").astype("str") for each in numbers)
    words = " " + age + "x" + count + ("d" + lived).fillna("")
    listed = words.groupby(births["mother"]).agg("".join).reindex(range(len(shift)), fill_value="")
    head = f"slip={slips.chance:.3f} longer={slips.longer:.2f} shift="
    return np.array([f"{head}{x:.2f}{text}" for x, text in zip(shift, listed, strict=True)])


def with_further_slips(
    panel: pd.DataFrame, source: str, draws: int
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Pairs of copies of the panel, in which the births have slipped once more, and twice more."""
    mother, texts = pd.factorize(panel["woman"], sort=True)[0], panel[REPORTS_COLUMN].astype("str")
    women = texts.groupby(mother).first().str.extract(f"^{_TEXT.pattern}$")
    births = women[3].str.extractall(r"(\d+)x(\d+)(?:d(\d+))?").astype(float)
    of, counts = births.index.get_level_values(0).to_numpy(), births[1].to_numpy(int)
    keys, elder = mother * SPAN + panel["age"].to_numpy(int), np.cumsum(counts > 0) - 1

    def columns(ages: np.ndarray) -> pd.DataFrame:
        born = of * SPAN + np.clip(ages, 0, SPAN - 2)
        moved = pd.DataFrame({"mother": of, "key": born, "lived": births[2].to_numpy()})
        rows = pd.DataFrame(living_children(moved.sort_values("key"), keys), panel.index)
        return rows.assign(pregnant=np.isin(keys + 1, born) * 1.0)[names].mask(panel[names].isna())

    names = [n for n in panel if re.fullmatch(r"pregnant|children|child_[0-3]", str(n))]
    settled = births[0].to_numpy(int)
    differs = (columns(settled) - panel[names].astype(float)).abs().max(axis=1) > 0
    if (wrong := differs.to_numpy() | women[0].isna().to_numpy()[mother]).any():
        cause = f"woman {panel['woman'].iloc[wrong.argmax()]}: her births are not those in"
        cure = "Convert the rounds again, or remove that column to take the dates as exact."
        raise DataError(source, [f"{cause} {REPORTS_COLUMN}. {cure}"])
    random, shift = np.random.default_rng(0), women[2].to_numpy(float)
    cohort = women.groupby([0, 1]).ngroup().to_numpy()[of][counts > 0]

    def slipped(ages: np.ndarray) -> np.ndarray:
        errors = np.zeros(len(cohort), int)
        for k, (slips, _) in enumerate(women.groupby([0, 1])):
            own = counts[counts > 0][cohort == k]
            errors[cohort == k] = Slips(*map(float, slips)).settled_errors(own, random)
        together = (random.random(len(shift)) < shift) * random.choice([-1, 1], len(shift))
        return ages + errors[elder] + together[of]

    for _ in range(draws):
        once = slipped(settled)
        yield panel.assign(**columns(once)), panel.assign(**columns(slipped(once)))
