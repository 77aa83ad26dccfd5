"""Passes over each unit's rows, given what shared lanes have solved."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from structest.core.parameters import Params
from structest.dynamic.declaration import Declaration, Inputs, Needs
from structest.dynamic.facts import Facts, local_parameters
from structest.dynamic.fitting.filter import Filtered, filter_rows, needs_of_rows
from structest.dynamic.fitting.panel import (
    Layout,
    Panel,
)
from structest.dynamic.rows import Rows
from structest.dynamic.worlds import each, in_case, true_inputs
from structest.runtime.lanes import Local, Moving

_STATES_AT_ONCE = 50_000  # units times rows times hidden states


def reads_trait(declaration: Declaration, needs: Needs) -> bool:
    return bool(declaration.model.trait and declaration.model.trait.name in needs.reads)


def local_of(
    layout: Layout, params: Params, facts: Facts, reads: Collection[str], units: int
) -> Local:
    model = layout.graphs.declaration.model
    return local_parameters(model, layout.equations, facts, params, reads, units)


def _following(rows: Rows) -> tuple[Array, Array]:
    return jnp.roll(rows.key, -1, axis=0), jnp.roll(rows.possible, -1, axis=0)


def local_of_rows(
    layout: Layout, params: Params, panel: Panel, needs: Needs | None = None
) -> Local:
    """The parameters that the filter reads, or a function with these `needs`."""
    needs = needs or needs_of_rows(layout.graphs.declaration)
    return local_of(layout, params, panel.facts, needs.reads, len(panel.rows.choice))


def over_rows(
    layout: Layout,
    local: Local,
    panel: Panel,
    needs: Needs,
    function: Callable[..., Any],
    *given: Array,
) -> Any:
    """[units, types, cases, ...]: `function(inputs_in, rows, *own)`, where `given` are [units,
    types].

    There is one case unless the function reads the trait.
    """

    def of_unit(who: Array) -> Any:
        lanes = jax.tree.map(lambda x: x[who], (local, given))
        return each(lambda lane: _in_cases(layout, panel, needs, function, who, *lane), lanes)

    return over_units(of_unit, panel)


def _in_cases(
    layout: Layout, panel: Panel, needs: Needs, function: Any, who: Array, local: Local, own: Any
) -> Any:
    declaration, rows = layout.graphs.declaration, jax.tree.map(lambda x: x[who], panel.rows)
    model, facts = declaration.model, panel.facts.of(who)
    inputs_of = partial(true_inputs, declaration, layout.equations, local, facts)
    inputs, cases = inputs_of(panel.spells.as_of[who] if declaration.reads_inputs(needs) else None)
    if not reads_trait(declaration, needs):
        cases = jax.tree.map(lambda x: x[:1], cases)

    def in_row(case: dict[str, Array], row: Array) -> Inputs:
        by_rows = model._current and not model.periods
        return in_case(inputs_of(row[None])[0] if by_rows else inputs, case)

    return each(lambda case: function(partial(in_row, case), rows, *own), cases)


def _filter(layout: Layout, keep: bool, inputs_in: Any, rows: Rows, logs: Array) -> Filtered:
    return filter_rows(layout.graphs.declaration, inputs_in, rows, _following(rows), logs, keep)


def filtered(layout: Layout, local: Local, panel: Panel, log_choices: Array) -> Filtered:
    """[units, types, cases, rows, ...]"""
    needs = needs_of_rows(layout.graphs.declaration)
    return over_rows(layout, local, panel, needs, partial(_filter, layout, True), log_choices)


def over_units(function: Callable[[Array], Any], panel: Panel) -> Any:
    """A few at a time on a CPU, so that their rows stay in its cache."""
    count, states = len(panel.rows.key), np.prod(panel.rows.key.shape[1:])
    most = max(_STATES_AT_ONCE // states, 1) if jax.default_backend() == "cpu" else count
    width = -(-count // -(-count // most))
    who = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    found = lax.map(jax.vmap(function), who)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


def loglik_of_unit(layout: Layout, panel: Panel, who: Array, local: Local, logs: Array) -> Array:
    """[types, cases]: the log-likelihood of her rows."""
    given = layout, panel, needs_of_rows(layout.graphs.declaration), partial(_filter, layout, False)
    return each(lambda x: _in_cases(*given, who, *x).terms().sum(axis=-1), (local, [logs]))


def _own(slot: Array, who: Array, local: Local, table: Array) -> tuple[Local, Array]:
    return {name: x[who] for name, x in local.items()}, table[:, slot[who]]


def _rows_total(layout: Layout, local: Local, table: Array, slot: Array, panel: Panel) -> Array:
    return over_units(
        lambda k: loglik_of_unit(layout, panel, k, *_own(slot, k, local, table)), panel
    )


_by_slopes = jax.custom_jvp(_rows_total, nondiff_argnums=(0,))


@_by_slopes.defjvp
def _slopes_of_rows(layout: Layout, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Units and types are independent, so one reverse pass serves all the parameters."""
    *point, slot, panel = primals

    def with_slopes(who: Array) -> Any:
        total, pull_back = jax.vjp(
            partial(loglik_of_unit, layout, panel, who), *_own(slot, who, *point)
        )
        return total, pull_back(jnp.ones_like(total))

    total, slopes = over_units(with_slopes, panel)

    def change(who: Array) -> Array:
        steps = _own(slot, who, *tangents[:2])
        terms = jax.tree.leaves(jax.tree.map(lambda x, step: x[who] * step, slopes, steps))
        return jnp.asarray(sum(x.reshape(len(x), 1, -1).sum(axis=-1) for x in terms))

    return total, over_units(change, panel)


def rows_loglik(
    layout: Layout, params: Params, table: Array, slot: Array, panel: Panel
) -> Float[Array, "units types #cases"]:
    """`table` [types, slots, choices] has the log-probabilities of the choices in each `slot`."""
    declaration = layout.graphs.declaration
    moving = isinstance(panel.facts.covariates, Moving)  # `_by_slopes` takes them as fixed
    joined = reads_trait(declaration, needs_of_rows(declaration))
    total = _rows_total if moving or joined else _by_slopes
    tables = panel._replace(sharing=None, solvers=None, further=None)
    return total(layout, local_of_rows(layout, params, panel), table, slot, tables)
