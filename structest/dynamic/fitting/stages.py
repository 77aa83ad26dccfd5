"""Easier likelihoods that lead to good starts, and the same likelihood under other draws."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.blocks.mixtures import mixture_loglik
from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.model import Stage
from structest.core.parameters import Parameters, Params
from structest.dynamic.fitting.likelihood import likelihood_parts, solved_by_type
from structest.dynamic.fitting.panel import equations_of, layout_of, with_layout, with_parts
from structest.dynamic.indices import log_type_shares, plain_parameters
from structest.dynamic.methods.choosing import method_of
from structest.dynamic.methods.correlated import Correlated
from structest.dynamic.settings import PRIOR, DynamicSettings
from structest.results.covariance import unit_weights
from structest.runtime.programs import KeptProgram


def stages_of(model: DynamicSettings, data: Dataset, parameters: Parameters) -> Sequence[Stage]:
    """With wages, a regression of them comes first: one far from the data makes choices
    impossible."""
    layout, stages = layout_of(data), []
    method = method_of(layout.graphs.declaration)
    if isinstance(method, Correlated) and not np.isnan(data.arrays.further.log_wages).all():
        # A parameter moves together with the other types' values of it.
        moves = {name: [own] for name, own in plain_parameters(model).items()}
        moves |= {
            e.name: list(map(e.names, e.columns)) for e in equations_of(data) if e.name != PRIOR
        }
        part, wages = method.part, method.wage_reads()
        alone = with_layout(data, wages_alone=True)
        for name, own, moved in (
            ("mean wages", alone, wages),
            ("wages", alone, {*wages, *(part.sd[choice] for choice in part.log_wage)}),
            ("given the shocks", data, set(moves) - set(sum(part._named.values(), []))),
        ):
            stages.append(
                Stage(name, own, [move for n in moves if n in moved for move in moves[n]])
            )
    for parts, patterns in model.staging:
        moves_singly = [[name] for name in parameters.match(patterns)]
        stages.append(Stage(" and ".join(parts), with_parts(data, parts), moves_singly))
    return stages


@KeptProgram
def loglik_and_value(model: DynamicSettings, params: Params, data: Dataset) -> tuple[Array, Array]:
    """Each unit's, with E max in the first of the states that it may start in."""
    layout, panel = layout_of(data), data.arrays
    solved = solved_by_type(layout, params, panel)
    parts = likelihood_parts.function(model, params, data)
    prior = jnp.exp(
        log_type_shares(layout.equations, panel.facts.regressors, params, len(solved.slot))
    )
    return mixture_loglik(jnp.asarray(sum(parts.values()))), (
        prior * solved.found[:, solved.slot[:, 0, 0], 0].T
    ).sum(axis=1)


def with_seed(data: Dataset, seed: int) -> Dataset:
    """The data of a model with correlated shocks, with other points and draws for the same code."""
    graphs, panel = layout_of(data).graphs, data.arrays
    method = Correlated(graphs.declaration)
    rows = type(panel.rows)(*map(np.asarray, panel.rows[:5]), {}, {})
    further = method.arranged(data.units, rows, np.asarray(panel.sharing.slot), seed)
    return replace(
        data, arrays=panel._replace(solvers=method.solvers(graphs, 0, seed), further=further)
    )


def integration_error(
    model: DynamicSettings, params: Params, data: Dataset, repeats: int
) -> pd.DataFrame:
    if not model._correlated:
        raise SpecificationError(
            "This model integrates its shocks exactly, so it has no such error."
        )
    if not isinstance(repeats, int) or repeats < 2:
        raise SpecificationError(f"repeats is {repeats!r}; give a whole number, 2 or more.")
    weights = unit_weights(data.units)

    def totals(seed: int) -> Sequence[float]:
        logliks, values = loglik_and_value(model, params, with_seed(data, seed).bare())
        return weights @ np.asarray(logliks), np.average(values, weights=weights)

    own, *others = (totals(model._correlated.seed + k) for k in range(1 + repeats))
    columns = {"result": own, "mean": np.mean(others, 0), "sd": np.std(others, 0, ddof=1)}
    return pd.DataFrame(columns, ["loglik", "value"])
