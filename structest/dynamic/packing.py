"""A model and its parameters' values as compiled code takes them.

That code sees no formula. It takes the steady columns of an index as one matrix, filled up with
zeros, and their coefficients as another. So a new term finds the code that is already there.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.core.parameters import Params, require_values
from structest.dynamic.indices import Equation, plain_parameters
from structest.dynamic.settings import DynamicSettings
from structest.runtime.lanes import Local


@lru_cache(maxsize=32)
def without_formulas(model: DynamicSettings) -> DynamicSettings:
    """The model that compiled code sees. Of each formula it keeps what changes over time."""
    if not model._formulas:
        return model
    changing, indices = {model.period, *model.expectations}, {}
    for reform in (each for scenario in model.reforms for each in scenario.dated):
        changing.update(dict(reform.change.covariates))
    for name in model.indices:
        read = sorted(changing & model._columns_of(model._formulas[name].variables))
        indices[name] = " + ".join(["1", *(f"`{column}`" for column in read)])
    types = model.types and model.types.replace(varying=model._varying, prior="1")
    return model.model_copy(update={"indices": indices, "types": types, "categories": {}})


def without_columns(equations: Sequence[Equation]) -> tuple[Equation, ...]:
    return tuple(each._replace(steady=(), packed=True) for each in equations)


def _names_needed(model: DynamicSettings, equations: Sequence[Equation]) -> list[str]:
    names = [name for each in plain_parameters(model).values() for name in each]
    names += [name for each in equations for column in each.columns for name in each.names(column)]
    return names + [each.matrix for each in equations if each.packed]


def values_needed(model: DynamicSettings, equations: Sequence[Equation], params: Params) -> Local:
    """The model's parameters as floats, without any others, so that calls share compiled code."""
    require_values(params, names := _names_needed(model, equations))
    return as_floats({name: params[name] for name in names})


def packed_names(model: DynamicSettings, equations: Sequence[Equation]) -> dict[str, np.ndarray]:
    """The parameters in each of the values that `packed` gives."""
    names = {
        name: np.array(name, object) for name in _names_needed(model, without_columns(equations))
    }
    return names | {each.matrix: each.matrix_names() for each in equations}


def packed(equations: Sequence[Equation], values: Params, suffixes: Sequence[str] = ()) -> Local:
    """With each index's steady coefficients as its `matrix`, and so for those with these suffixes.

    A value for each unit adds a last axis.
    """
    found = dict(values)
    for equation in (each for each in equations if not each.packed):
        names = equation.matrix_names()
        listed = [name for name in dict.fromkeys(names.flat) if name]
        require_values(values, listed)
        for suffix in ("", *(s for s in suffixes if any(n + s in values for n in listed))):
            own = {name: found.pop(name + suffix, values[name]) for name in listed}
            own[""] = np.zeros(())
            library: Any = jnp if any(isinstance(x, Array) for x in own.values()) else np
            if any(map(np.ndim, own.values())):
                own = dict(zip(own, library.broadcast_arrays(*own.values()), strict=True))
            matrix = library.stack([own[name] for name in names.flat], dtype=float)
            found[equation.matrix + suffix] = matrix.reshape(*names.shape, *matrix.shape[1:])
    return found


def as_floats(values: Params) -> Local:
    def converted(x: Any) -> Any:
        if not isinstance(x, Array):
            return np.asarray(x, float)
        return x if x.dtype == float and not x.weak_type else jnp.asarray(x, float)

    return {name: converted(x) for name, x in values.items()}
