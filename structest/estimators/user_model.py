"""What the models made of a user's own functions have in common."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from pydantic import BeforeValidator

from structest.core.dataset import Dataset
from structest.core.errors import DataError, SpecificationError, did_you_mean
from structest.core.groups import group_units
from structest.core.model import Axes
from structest.core.parameters import Parameter, Parameters, Params, require_values
from structest.core.settings import Settings
from structest.data.reader import TableModel

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class UnitModel(TableModel):
    """A model that also reads a dictionary of arrays, and whose outcomes are means over units."""

    def read(self, source: Any, **options: Any) -> Dataset:
        """Check a file, a DataFrame or a dictionary of arrays, and turn it into arrays.

        Args:
            source: A file or a DataFrame.
            **options: How to read the table: `encoding`, `separator`, `decimal`, `sheet`,
                `member`, `dictionary`, `header_line`, `skip_lines`, `rename`, `recode`, `missing`,
                `combine`, `belief_scale`, `weights`, `weight_type`, `cluster`, `strata`,
                `on_missing` and `on_conflict`. The manual's page on data describes each.

        Returns:
            The checked data, for the estimators and for this model's methods.
        """
        return super().read(frame_of(source) if isinstance(source, Mapping) else source, **options)

    def unit_outcomes(
        self, params: Params, data: Dataset, observed: Dataset
    ) -> dict[str, Float[Array, "units"]]:
        """Each unit's outcomes. `observed` is the data before a scenario changed them."""
        raise NotImplementedError

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        units = observed.units
        groups = group_units(units, by)
        weights = np.ones(len(units)) if units.weights is None else units.weights
        means = _means(
            self.unit_outcomes(params, data.bare(), observed.bare()),
            weights,
            groups.cell,
            np.bincount(groups.cell, weights, groups.count),
        )
        return {name: mean.reshape(groups.shape) for name, mean in means.items()}

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        if by is None:
            return {}
        params = {name: parameter.start for name, parameter in self.parameters(data).items()}
        names = jax.eval_shape(lambda: self.unit_outcomes(params, data.bare(), data.bare()))
        return dict.fromkeys(names, group_units(data.units, by).axes)


@jax.jit
def _means(each: dict[str, Array], weights: Array, group: Array, totals: Array) -> dict[str, Array]:
    return {
        name: jax.ops.segment_sum(jnp.where(weights > 0, weights * values, 0), group, len(totals))
        / totals
        for name, values in each.items()
    }


def _declared(given: Any) -> tuple[Parameter, ...]:
    if not isinstance(given, Mapping | pd.Series):
        if not isinstance(given, list | tuple) or {type(p) for p in given} - {Parameter}:
            raise ValueError('give values by name, as {"a": 0.0}, or a list of st.Parameter.')
        return tuple(Parameters(given).constrain().values())
    if arrays := [name for name, value in given.items() if np.ndim(value)]:
        raise ValueError(f'"{arrays[0]}" is an array. Give each of its entries a name.')
    named = Parameters(Parameter(name) for name in dict(given))
    return tuple(named.constrain(start=dict(given)).values())


DeclaredParameters = Annotated[tuple[Parameter, ...], BeforeValidator(_declared)]


class Declared(Settings):
    """Settings that hold a user's functions."""


class UserModel(UnitModel, Declared):
    """`start` maps each parameter's name to its starting value, or lists `Parameter`s."""

    start: DeclaredParameters

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        return Parameters(self.start)

    def starting_values(self) -> dict[str, float]:
        """Each parameter's start, in the form that `loglik` and `simulate` take."""
        return {parameter.name: parameter.start for parameter in self.start}

    def values_in(self, params: Params) -> dict[str, Any]:
        """This model's parameters as floats, without any others that `params` holds."""
        names = self.starting_values()
        require_values(params, names)
        # One type for every value, however it was given, so that calls share compiled code.
        return {
            name: (jnp if isinstance(params[name], Array) else np).asarray(params[name], float)
            for name in names
        }

    def specification(self) -> dict[str, Any]:
        """The settings as plain data. Functions appear by name, so this cannot rebuild them.

        Returns:
            The model's name and settings.
        """
        settings = self.model_dump(mode="json", fallback=function_name, exclude={"start"})
        return {"name": self.name, **settings, "start": self.starting_values()}


def function_name(function: Any) -> str:
    return getattr(function, "__name__", type(function).__name__)


@contextmanager
def explaining_slips(
    what: str, known: Iterable[str], withheld: Mapping[str, str] | None = None
) -> Iterator[None]:
    """While a user's functions are traced, put the usual slips in plain words.

    `withheld` says why some of the `known` names are not given to every function.
    """
    try:
        yield
    except KeyError as error:
        name = error.args[0]
        if withheld and name in withheld:
            raise SpecificationError(
                f'{what} asks for "{name}", which {withheld[name]}.'
            ) from error
        raise SpecificationError(
            f'{what} asks for "{name}", which is neither a parameter with a start nor a known '
            f"variable. {did_you_mean(name, known)}"
        ) from error
    except _NOT_TRACEABLE as error:
        raise SpecificationError(
            f"{what} is not a JAX function: it uses `if`, `min`, `max`, math or numpy on a "
            "parameter or a variable. Use jax.numpy, with jnp.where in place of `if`."
        ) from error


def trace(what: str, known: Iterable[str], function: Callable[..., Any], *arguments: Any) -> Any:
    """The shapes of a function's result."""
    with explaining_slips(what, known):
        return jax.eval_shape(lambda *given: function(*given), *arguments)


def frame_of(arrays: Mapping[str, Any]) -> pd.DataFrame:
    """Arrays with rows on their first axis, as a table. A matrix "x" becomes "x[0]", "x[1]"..."""
    columns = {}
    lengths = {name: np.shape(values)[:1] for name, values in arrays.items()}
    if len(set(lengths.values())) != 1 or () in lengths.values():
        found = ", ".join(f"{name} {np.shape(values)}" for name, values in arrays.items())
        cause = f"the arrays need one length along their first axis. Their shapes: {found}."
        raise DataError("the dictionary", [cause])
    for name, values in arrays.items():
        array: Any = np.asarray(values)
        for column, index in entries_of(name, array.shape[1:]).items():
            columns[column] = array[:, *index]
    return pd.DataFrame(columns)


def entries_of(name: str, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """The column that holds each entry of a variable, and that entry's index."""
    return {f"{name}{list(index)}" if shape else name: index for index in np.ndindex(shape)}


def variables_of(columns: Iterable[Any]) -> dict[str, tuple[int, ...]]:
    """Each variable's shape in one row: the inverse of `entries_of`."""
    shapes: dict[str, tuple[int, ...]] = {}
    for column in map(str, columns):
        entry = re.fullmatch(r"(.+)\[(\d+(?:, \d+)*)\]", column)
        name, index = (entry[1], entry[2].split(",")) if entry else (column, [])
        shape = tuple(int(position) + 1 for position in index)
        shapes[name] = max(shape, shapes.get(name, ()))
    return shapes
