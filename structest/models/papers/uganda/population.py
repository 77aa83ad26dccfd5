"""A made-up population like that of the 1987 survey, whose microdata are not public."""

import numpy as np
import pandas as pd

from structest.models.papers.uganda.settings import MARITAL

# Assumptions, but for the married shares of women at 17 and 22, which are Table 6's for 1988.
_AGES = np.arange(15, 60)
_YEARLY_THINNING = 0.045
_KNOTS = (14, 17, 22, 27, 35, 59)
_MARRIED = {"female": (0, 0.187, 0.451, 0.68, 0.72, 0.5), "male": (0, 0.02, 0.3, 0.62, 0.76, 0.76)}
_FORMERLY = {"female": (0, 0.02, 0.1, 0.15, 0.22, 0.48), "male": (0, 0, 0.04, 0.1, 0.14, 0.2)}


def population() -> pd.DataFrame:
    """Every sex, age and marital state that occurs, with its `share` of the population."""
    parts = []
    for sex in _MARRIED:
        married, formerly = (np.interp(_AGES, _KNOTS, x[sex]) for x in (_MARRIED, _FORMERLY))
        for state, share in zip(MARITAL, (1 - married - formerly, married, formerly), strict=True):
            size = share * np.exp(-_YEARLY_THINNING * _AGES)
            parts.append(pd.DataFrame({"sex": sex, "age": _AGES, "marital": state, "share": size}))
    cells = pd.concat(parts).query("share > 0").reset_index(drop=True)
    return cells.assign(share=cells["share"] / cells["share"].sum())
