"""Survey rounds: their tests and beliefs, and what stands when a year of age holds several."""

import numpy as np
import pandas as pd


def tests_in_conflict(rounds: pd.DataFrame, years: np.ndarray) -> np.ndarray:
    """The negative tests that follow a positive one in the same year of age.

    The panel keeps one test a year, so its own check could not find these.
    """
    positive = rounds["time"].where(rounds["hiv_test"] == "positive")
    first = positive.groupby([rounds["mother"], years]).transform("min")
    return ((rounds["hiv_test"] == "negative") & (rounds["time"] >= first)).to_numpy()


def merge_rounds(answers: pd.DataFrame, keys: np.ndarray) -> tuple[pd.DataFrame, int]:
    """One row for each key, from rounds in order of time, and the number of beliefs left out.

    The year's test is its last, and is seen if she saw that result in any round. The model takes
    beans as stated before the year's test, so those stated after she saw it cannot stand.
    """
    late = 0
    if "hiv_test" in answers:
        result = answers["hiv_test"]
        stands = result == result.groupby(keys).transform("last")
        seen = (stands & (answers["test_seen"].fillna(0) == 1)).astype(int)
        ever = seen.groupby(keys).transform("max").astype("Int64")
        answers = answers.assign(test_seen=ever.where(stands))
        if "beans" in answers:
            after = seen.groupby(keys).cumsum() > seen
            late = int((after & answers["beans"].notna()).sum())
            answers = answers.assign(beans=answers["beans"].mask(after))
    return answers.groupby(keys).last(), late
