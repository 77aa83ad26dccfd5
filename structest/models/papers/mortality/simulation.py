"""Simulated surveys: the stand-in population, with answers drawn from the probits."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.limits import check_sample_size
from structest.core.parameters import Params
from structest.models.papers.mortality.differentials import equations_of, in_row_order
from structest.models.papers.mortality.population import draw_people
from structest.models.papers.mortality.settings import CATEGORIES, MortalitySettings
from structest.models.papers.mortality.survey import build_arrays


def simulate_survey(model: MortalitySettings, params: Params, size: int, seed: int) -> pd.DataFrame:
    check_sample_size(size)
    rng = np.random.default_rng(seed)
    people = draw_people(model, size, rng)
    for name in [*model.men.variables, *model.women.variables]:
        if name not in [*people, "age_group"] or model.categories.get(name) != CATEGORIES.get(name):
            raise SpecificationError(
                f"The simulated population has only the paper's covariates and levels, not this "
                f'model\'s "{name}".'
            )
    data = Dataset(*build_arrays(model, people, answered=False))
    answers = _answers(model, dict(params), data, rng.standard_normal((4, size)))
    if not model.knows_someone:
        del answers["knows_someone"]
    order = ["partners", "spouse_only", "used_condom", "knows_someone"]
    columns = {name: np.asarray(answers[name]) for name in order if name in answers}
    return people.assign(**{n: pd.array(v, dtype="Int64") for n, v in columns.items()})


@partial(jax.jit, static_argnums=0)
def _answers(
    model: MortalitySettings, params: Params, data: Dataset, shocks: Array
) -> dict[str, Array]:
    """Each column of answers, NaN where the question does not apply."""
    drawn: dict[str, dict[str, Array]] = {"partners": {}}
    columns = {"condom": "used_condom", "knows": "knows_someone", "spouse_only": "spouse_only"}
    for sex, equations in equations_of(model, data).items():
        own = data.arrays[sex]
        first, *others = shocks[:, own.rows]
        score = equations.index("partners", params, own) + first
        partners = drawn["partners"][sex] = (score[:, None] > equations.cuts(params)).sum(axis=1)
        asked = {"condom": partners > 0, "spouse_only": (partners == 1) & (own.married == 1)}
        for (key, column), shock in zip(columns.items(), others, strict=True):
            answer = jnp.full(len(partners), jnp.nan)
            if key in equations.names:
                yes = equations.index(key, params, own, partners) + shock > 0
                answer = jnp.where(asked.get(key, True), yes, answer)
            drawn.setdefault(column, {})[sex] = answer
    return {column: in_row_order(data, by_sex) for column, by_sex in drawn.items()}
