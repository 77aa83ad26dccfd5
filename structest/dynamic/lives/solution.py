"""The solution in every declared state, as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from structest.core.errors import SpecificationError, check_choice, check_limit
from structest.core.parameters import Params
from structest.dynamic.declaration import Inputs, declaration_of
from structest.dynamic.graphs import Graphs, LaneInputs, graphs_from
from structest.dynamic.lives.simulation import initial_facts
from structest.dynamic.methods.choosing import method_of
from structest.dynamic.methods.discrete import Solvers
from structest.dynamic.methods.saving import EndogenousGrid
from structest.dynamic.reforms import values_at_baseline
from structest.dynamic.settings import DynamicSettings
from structest.dynamic.worlds import lane_inputs
from structest.engine.graph import MOST_STATES
from structest.runtime.programs import KeptProgram


@KeptProgram
def _solution(model: DynamicSettings, solvers: Solvers, inputs: Inputs) -> Any:
    return method_of(declaration_of(model)).solution(solvers, inputs, np.s_[:])[0]


def every_state(
    model: DynamicSettings, params: Params, given: Mapping[str, Any]
) -> tuple[Graphs, LaneInputs]:
    """The graphs of all the declared states, and a lane for each type with these covariates."""
    declaration = declaration_of(model)
    for name in set(given) & {model.period, *model.states}:
        check_choice("covariate", name, model.covariates)
    count = declaration.actual.grid.size * len(model.periods or [0])
    check_limit("The number of states to list", count, MOST_STATES)
    paths = {n: np.atleast_2d(x) if np.ndim(x) else x for n, x in given.items()}
    _, equations, facts = initial_facts(model, paths, 1, [])
    first = np.zeros(1, int)
    inputs = lane_inputs(
        declaration,
        equations,
        values_at_baseline(model, equations, params),
        facts,
        first,
        first,
    )
    return graphs_from(declaration, np.arange(count), inputs, followed=True, exact=True), inputs


def solution_table(
    model: DynamicSettings, params: Params, given: Mapping[str, Any], cash: Sequence[float] | None
) -> pd.DataFrame:
    """What she knows in the first period holds throughout."""
    method = method_of(declaration_of(model))
    if cash is not None and not model._saving:
        raise SpecificationError("cash is for a model with saving.")
    graphs, inputs = every_state(model, params, given)
    method.require_valid(graphs, inputs, "these parameters")
    solvers, lanes = graphs.built(method.solvers, 0), inputs(False)
    levels: dict[str, Any] = ({model.period: model.periods} if model.periods else {}) | model.states
    if isinstance(method, EndogenousGrid):
        each = [
            method.table(solvers, jax.tree.map(lambda x, k=k: x[..., k, None], lanes), cash)
            for k in range(model._type_count)
        ]
        levels[method.part.cash] = each[0][0]
        table = {name: np.stack([own[name] for _, own in each]) for name in each[0][1]}
    else:
        method.require_finite(found := np.asarray(_solution(model, solvers, lanes)))
        table = dict(
            zip(["value", *model.choice_names], found[graphs.known].transpose(1, 2, 0), strict=True)
        )
    levels = ({"type": range(model._type_count)} if model.types else {}) | levels
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    columns = {name: values.ravel() for name, values in table.items()}
    return pd.DataFrame(columns, index if len(levels) > 1 else index.get_level_values(0))
