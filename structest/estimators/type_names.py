"""Unobserved types: the names of their parameters, their prior, and the likelihood over them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from structest.blocks.mixtures import log_type_prior
from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.model import TypeLabels
from structest.core.parameters import Params, require_values
from structest.data.formula import CONSTANT
from structest.data.table import Table


@runtime_checkable
class HasSelection(Protocol):
    """Units are seen only if they last through times when no one watches, which sifts types."""

    def _prepare_for_types(self, table: Table, unit: str | None) -> Dataset:
        """`prepare`, with those times kept. `unit` names a column that joins rows, if any does."""

    def _unseen_and_seen(
        self, params: Params, data: Dataset
    ) -> tuple[Float[Array, "units stretches"], Float[Array, "units stretches"]]:
        """The log chance of lasting until each stretch of observation, and its log-likelihood."""


def type_names(stem: str, types: int) -> list[str]:
    return [f"{stem}_type{k}" for k in range(types)]


def prior_names(column: str, types: int) -> list[str]:
    """The coefficients of one column in the logit over types, whose base is type 0."""
    return type_names("prior" if column == CONSTANT else f"prior_{column}", types)[1:]


def type_labels(names: Sequence[str], types: int, first: str = "") -> TypeLabels:
    """The sets of names by type, with the stem `first` in front if it has one."""
    stems = [name.removesuffix("_type1") for name in names if name.endswith("_type1")]
    sets = [type_names(stem, types) for stem in sorted(stems, key=lambda stem: stem != first)]
    sets = [each for each in sets if set(each[1:]) <= set(names)]
    return TypeLabels(
        [each for each in sets if each[0] in names],
        [each[1:] for each in sets if each[0] not in names and each[0].startswith("prior_")],
    )


def type_params(params: Params, kind: int, types: int) -> dict[str, Any]:
    """One type's parameters, under the names that they have without types."""
    if kind not in range(types):
        raise SpecificationError(f"The types are 0 to {types - 1}, not {kind}.")
    if types == 1:
        return {name.removesuffix("_type0"): value for name, value in params.items()}
    labels = type_labels(list(params), types)
    typed = {name for names in (*labels.own, *labels.odds) for name in names}
    shared = {name: value for name, value in params.items() if name not in typed}
    return shared | {names[0].removesuffix("_type0"): params[names[kind]] for names in labels.own}


def log_prior(
    params: Params, columns: Sequence[str], regressors: Any, types: int
) -> Float[Array, "units types"]:
    """Each unit's log-probability of each type. A coefficient may have a value for each unit."""
    index = jnp.zeros((len(regressors), types - 1))
    if types > 1 and len(columns):
        require_values(params, names := [n for name in columns for n in prior_names(name, types)])
        slopes = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(params[n], float) for n in names)))
        slopes = slopes.T.reshape(-1, len(columns), types - 1)
        index += (regressors[:, : len(columns), None] * slopes).sum(axis=1)
    return log_type_prior(index)


def describe_by_stem(name: str, stems: Mapping[str, str]) -> str:
    """The meaning of a name of the form stem_column_typeK, given what each stem means."""
    base, kind = re.fullmatch(r"(.*?)(?:_type(\d+))?", name).groups()  # type: ignore[union-attr]
    stem = max((s for s in stems if f"{base}_".startswith(f"{s}_")), key=len, default=None)
    if stem is None:
        return ""
    column = base[len(stem) + 1 :]
    return stems[stem] + (f": {column}" if column else "") + (f", type {kind}" if kind else "")
