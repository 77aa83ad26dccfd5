"""How well the probits fit: the answers given, beside those predicted."""

from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.core.privacy import count_units
from structest.models.papers.mortality.differentials import equations_of, weights_of
from structest.models.papers.mortality.settings import MortalitySettings
from structest.models.papers.mortality.survey import NOT_ASKED

_TITLES = {
    "partners": "number of partners",
    "condom": "share who used a condom",
    "knows": "share who know someone with AIDS",
    "spouse_only": "share whose one partner is their spouse",
}


def answer_tables(
    model: MortalitySettings, params: Params, data: Dataset
) -> dict[str, pd.DataFrame]:
    expected, weights, tables = _expected(model, dict(params), data.bare()), weights_of(data), {}
    for sex, equations in equations_of(model, data).items():
        own = data.arrays[sex]
        groups = data.frame["age_group"].iloc[own.rows].reset_index(drop=True)
        for key in [key for key in _TITLES if key in own.answers]:
            answer = own.answers[key]
            weight = pd.Series(weights[own.rows] * (answer != NOT_ASKED))
            both = pd.DataFrame({"observed": answer, "predicted": np.asarray(expected[sex][key])})
            sums = both.mul(weight, axis=0).groupby(groups, observed=True).sum()
            means = sums.div(weight.groupby(groups, observed=True).sum(), axis=0).dropna()
            asked = answer != NOT_ASKED
            means["people"] = count_units(data.units, groups[asked], own.rows[asked])
            binary = key == "partners" and not equations.ordered
            tables[f"{sex.title()}: {'share who had sex' if binary else _TITLES[key]}"] = means
    return tables


@partial(jax.jit, static_argnums=0)
def _expected(
    model: MortalitySettings, params: Params, data: Dataset
) -> dict[str, dict[str, Array]]:
    expected = {}
    for sex, equations in equations_of(model, data).items():
        own = data.arrays[sex]
        expected[sex] = {
            key: equations.at_least(params, own).sum(axis=1)
            if key == "partners"
            else ndtr(equations.index(key, params, own, own.answers["partners"]))
            for key in own.answers
        }
    return expected
