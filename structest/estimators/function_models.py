"""Models made of a plain JAX function for one unit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from structest.core.dataset import Dataset, Units
from structest.core.errors import SpecificationError
from structest.core.model import Model, ReadsData
from structest.core.parameters import Params
from structest.data.table import Table
from structest.estimators.published.figures import FigureFunction
from structest.estimators.user_model import (
    UserModel,
    entries_of,
    function_name,
    trace,
    variables_of,
)
from structest.runtime.programs import KeptProgram

UnitFunction = Callable[..., Any]
"""f(params, unit): both are dictionaries, of parameters and of one unit's variables."""

_VECTOR = "(vector)"  # moments that come as one array are traced as one, however many they are


class _Block(NamedTuple):
    """Arguments of one shape, stacked for vmap, and the unit that each belongs to."""

    variables: dict[str, Array]
    owner: Int[Array, "calls"]


@jax.tree_util.register_pytree_node_class
class _Watched(Mapping[str, Any]):
    """Variables that note which of them are read, so that other columns may hold anything."""

    def __init__(self, variables: dict[str, Any], note: Callable[[str], None]) -> None:
        self._variables, self._note = variables, note

    def __getitem__(self, name: str) -> Any:
        value = self._variables[name]
        self._note(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)

    def tree_flatten(self) -> tuple[tuple[Any], Any]:
        return (self._variables,), self._note

    @classmethod
    def tree_unflatten(cls, note: Any, children: tuple[Any]) -> "_Watched":
        return cls(children[0], note)


class _FunctionModel(UserModel):
    function: UnitFunction
    unit: str | None = None
    by_row: bool = False
    optional: tuple[str, ...] = ()
    outcome: UnitFunction | None = None

    @property
    def _together(self) -> bool:
        """Whether one call gets all the rows of a unit."""
        return self.unit is not None and not self.by_row

    def _terms(self, params: Params, unit: Mapping[str, Any]) -> dict[str, Array]:
        """The function's result for one call, as numbers by name."""
        raise NotImplementedError

    def _outcomes(self, params: Params, unit: Mapping[str, Any]) -> dict[str, Array]:
        if self.outcome is None:
            raise SpecificationError(
                "This model has no outcomes. Give it `outcome`, a function of (params, unit) "
                "that returns numbers by name."
            )
        return self._totals(named_outcomes(self.outcome(params, unit)), unit)

    def _totals(self, results: Mapping[str, Any], unit: Mapping[str, Any]) -> dict[str, Array]:
        """Each result as one number. Where a call gets several rows, theirs are summed."""
        rows = jax.tree.leaves(unit)[0].shape[:1] if self._together else ()
        for name, result in results.items():
            if result is None or np.shape(result) not in ((), rows):
                found = "None" if result is None else f"of shape {np.shape(result)}"
                raise SpecificationError(
                    f"{function_name(self.function)}: {name} is {found}; it must be one number"
                    + (f", or one for each of the {self.unit}'s rows." if rows else " for one row.")
                )
        return {name: jnp.sum(jnp.asarray(result, float)) for name, result in results.items()}

    def prepare(self, table: Table) -> Dataset:
        table.require(*self.optional, *filter(None, [self.unit]))
        lengths = [1]
        if self.unit:
            lengths = table.identifier(self.unit, self.unit).value_counts().unique().tolist()
        shapes = variables_of(table.frame.columns)
        used = {name: shapes[name] for name in self._rehearse(shapes, lengths or [1])[0]}
        if not used:
            raise SpecificationError(f"{function_name(self.function)} reads no column of the data.")
        for name, shape in used.items():
            table.require(*entries_of(name, shape))
            for column in entries_of(name, shape):
                table.number(column, optional=name in self.optional)
        if self.unit in used:
            table.identifier(self.unit, self.unit)
        units = table.units()
        names = self._rehearse(used, np.unique(np.bincount(units.of_row)).tolist())[1]
        labels = {"units": len(units), "terms": names, "grouping": (self.unit, self.by_row)}
        return Dataset(self._blocks(units, used), labels, units)

    def _rehearse(
        self, shapes: dict[str, tuple[int, ...]], lengths: list[int]
    ) -> tuple[list[str], tuple[str, ...]]:
        """Call the functions on shapes alone, for the variables that they read and the terms."""
        used: list[str] = []
        terms: set[tuple[str, ...]] = set()
        params = self.starting_values()

        def call(params: Params, unit: _Watched) -> None:
            found = self._terms(params, unit)
            terms.add(_numbered(len(found[_VECTOR])) if _VECTOR in found else tuple(found))
            if self.outcome:
                self._outcomes(params, unit)

        for rows in [(length,) for length in lengths] if self._together else [()]:
            blank = {name: jax.ShapeDtypeStruct(rows + s, float) for name, s in shapes.items()}
            unit = _Watched(blank, used.append)
            trace(function_name(self.function), [*params, *shapes], call, params, unit)
        if len(terms) > 1:
            raise SpecificationError(
                f"{function_name(self.function)} returns more moments for some units than for "
                "others. Sum over each unit's rows."
            )
        return list(dict.fromkeys(used)), terms.pop()

    def _blocks(self, units: Units, shapes: dict[str, tuple[int, ...]]) -> tuple[_Block, ...]:
        variables = {
            name: units.frame[list(entries_of(name, shape))].to_numpy(float).reshape(-1, *shape)
            for name, shape in shapes.items()
        }
        calls: Any = [(np.arange(len(units.of_row)), units.of_row)]
        if self._together:
            # Units of each length are stacked apart, since padding would change a sum or a mean.
            lengths = np.bincount(units.of_row)
            owners = {n: np.flatnonzero(lengths == n) for n in np.unique(lengths)}
            calls = [(units.first_rows[who, None] + np.arange(n), who) for n, who in owners.items()]
        return jax.device_put(
            tuple(
                _Block({name: values[rows] for name, values in variables.items()}, owner)
                for rows, owner in calls
            )
        )

    def _for_each_unit(
        self, method: str, params: Params, data: Dataset, *key: Array
    ) -> dict[str, Array]:
        if data.labels.get("grouping") != (self.unit, self.by_row):
            raise SpecificationError(
                "These data were read by another model. Read them again: model.read(data.frame)."
            )
        return _for_each_unit(self, method, self.values_in(params), data.bare(), *key)

    def unit_outcomes(
        self, params: Params, data: Dataset, observed: Dataset
    ) -> dict[str, Float[Array, "units"]]:
        return self._for_each_unit("_outcomes", params, data)


@partial(KeptProgram, statics=2)
def _for_each_unit(
    model: _FunctionModel, method: str, params: Params, data: Dataset, *key: Array
) -> dict[str, Array]:
    call = jax.vmap(partial(getattr(model, method), params))
    results = [
        call(
            block.variables,
            *(jax.random.split(jax.random.fold_in(k, number), len(block.owner)) for k in key),
        )
        for number, block in enumerate(data.arrays)
    ]
    if model.unit is None:
        return results[0]
    owner = jnp.concatenate([block.owner for block in data.arrays])
    count: Any = data.labels["units"]
    return jax.tree.map(
        lambda *parts: jax.ops.segment_sum(jnp.concatenate(parts), owner, count), *results
    )


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"moment{k}" for k in range(count))


def named_outcomes(result: Any) -> Mapping[str, Any]:
    return result if isinstance(result, Mapping) else {"outcome": result}


class Likelihood(_FunctionModel):
    """A model from `function(params, unit)`, the log-likelihood of one unit.

    Args:
        function: A function of (params, unit) that returns the unit's log-likelihood.
        start: Each parameter's starting value by name, or a list of `st.Parameter`.
        unit: A column that groups rows. The function then gets all of a unit's rows, in the table's
            order.
        by_row: Whether the function gets a unit's rows one at a time, and their terms are summed.
        optional: The columns that may be empty. Empty cells arrive as NaN.
        outcome: A function of (params, unit) that returns numbers by name. Their means are the
            counterfactual outcomes.

    Examples:
        >>> women = pd.DataFrame({"births": [1, 0, 4, 2, 3, 1], "urban": [1, 1, 0, 0, 0, 1]})
        >>> model = st.Likelihood(lambda p, row: -((row["births"] - p["mean"]) ** 2), {"mean": 0})
        >>> round(st.mle(model, women).params["mean"], 3)
        1.833
    """

    name: ClassVar[str] = "custom likelihood"

    def __init__(self, function: UnitFunction, start: Any, **settings: Any) -> None:
        super().__init__(function=function, start=start, **settings)

    def _terms(self, params: Params, unit: Mapping[str, Any]) -> dict[str, Array]:
        return self._totals({"the log-likelihood": self.function(params, unit)}, unit)

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "units"]:
        """Each unit's log-likelihood, in order of first appearance.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        (values,) = self._for_each_unit("_terms", params, data).values()
        return values

    def _expected_outcomes(self, params: Params, data: Dataset) -> dict[str, tuple[Array, Array]]:
        """An outcome of a row that has a column's name is that column's expected value."""
        if self.outcome is None or self._together:
            return {}
        frame, of_row = data.units.frame.select_dtypes(["number", "bool"]), data.units.of_row
        return {
            name: (jnp.asarray(np.bincount(of_row, frame[name].to_numpy(float))), expected)
            for name, expected in self.unit_outcomes(params, data, data).items()
            if name in frame and frame[name].notna().all()
        }


class Moments(_FunctionModel):
    """A model from `function(params, unit)`, one unit's moment conditions.

    Args:
        function: A function of (params, unit) that returns a vector, or numbers by name, whose mean
            is zero at the true parameters.
        start: Each parameter's starting value by name, or a list of `st.Parameter`.
        unit: A column that groups rows. The function then gets all of a unit's rows, in the table's
            order.
        by_row: Whether the function gets a unit's rows one at a time, and their terms are summed.
        optional: The columns that may be empty. Empty cells arrive as NaN.
        outcome: A function of (params, unit) that returns numbers by name. Their means are the
            counterfactual outcomes.
    """

    name: ClassVar[str] = "custom moments"

    def __init__(self, function: UnitFunction, start: Any, **settings: Any) -> None:
        super().__init__(function=function, start=start, **settings)

    def _terms(self, params: Params, unit: Mapping[str, Any]) -> dict[str, Array]:
        result = self.function(params, unit)
        if isinstance(result, list | tuple):
            result = dict(zip(_numbered(len(result)), result, strict=True))
        elif result is None:
            result = {"the result": None}
        elif not isinstance(result, Mapping):
            if np.ndim(result) > 1:
                raise SpecificationError(
                    f"{function_name(self.function)} returns an array of shape {result.shape}; "
                    "it must be a vector of one unit's moments, or numbers by name."
                )
            return {_VECTOR: jnp.atleast_1d(jnp.asarray(result, float))}
        return self._totals(result, unit)

    def moments(self, params: Params, data: Dataset) -> Float[Array, "units moments"]:
        """Each unit's moment conditions, in order of first appearance.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        terms = self._for_each_unit("_terms", params, data)
        if _VECTOR in terms:
            return terms[_VECTOR]
        return jnp.stack([terms[name] for name in self.moment_names(data)], axis=1)

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """One name for each column of `moments`.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        return data.labels["terms"]


class SimulatedMoments(_FunctionModel):
    """A model for `st.msm`, from a simulator of one unit and the statistics that it should match.

    Args:
        function: A function of (params, unit, JAX key) that simulates the unit once, and returns
            its statistics by name.
        start: Each parameter's starting value by name, or a list of `st.Parameter`.
        observed: A function of the unit alone that returns the same statistics from the data.
        smooth: Whether the simulated statistics are differentiable in the parameters. Leave it
            False if they count events, which makes them jump; the search then uses no derivatives.
        unit: A column that groups rows. The functions then get all of a unit's rows.
        by_row: Whether the functions get a unit's rows one at a time, and their terms are summed.
        optional: The columns that may be empty. Empty cells arrive as NaN.
        outcome: A function of (params, unit) that returns numbers by name. Their means are the
            counterfactual outcomes.
    """

    name: ClassVar[str] = "custom simulated moments"
    observed: UnitFunction
    smooth: bool = False

    def __init__(self, function: UnitFunction, start: Any, **settings: Any) -> None:
        super().__init__(function=function, start=start, **settings)

    @property
    def smooth_draws(self) -> bool:  # type: ignore[override]
        return self.smooth

    def _observed(self, params: Params, unit: Mapping[str, Any]) -> dict[str, Array]:
        return self._totals(named_outcomes(self.observed(unit)), unit)

    def _simulated(self, params: Params, unit: Mapping[str, Any], key: Array) -> dict[str, Array]:
        return self._totals(named_outcomes(self.function(params, unit, key)), unit)

    def _terms(self, params: Params, unit: Mapping[str, Any]) -> dict[str, Array]:
        observed, simulated = (
            self._observed(params, unit),
            self._simulated(params, unit, jax.random.key(0)),
        )
        if differing := sorted(observed.keys() ^ simulated.keys()):
            raise SpecificationError(
                f"{function_name(self.function)} and `observed` must return the same statistics, "
                f"but only one of them has {', '.join(differing)}."
            )
        return observed

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """One name for each moment.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        return data.labels["terms"]

    def observed_moments(self, data: Dataset) -> Float[Array, "units moments"]:
        """Each unit's observed statistics.

        Args:
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        terms = self._for_each_unit("_observed", self.starting_values(), data)
        return jnp.stack([terms[name] for name in self.moment_names(data)], axis=1)

    def predicted_moments(
        self, params: Params, data: Dataset, key: Array | None
    ) -> Float[Array, "units moments"]:
        """Each unit's statistics in one simulation.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            key: A JAX random key, from which each unit gets one of its own.

        Returns:
            An array of units by moments.
        """
        if key is None:
            raise SpecificationError(
                "This model has no exact moments. Use st.msm with draws of 1 or more."
            )
        terms = self._for_each_unit("_simulated", params, data, key)
        return jnp.stack([terms[name] for name in self.moment_names(data)], axis=1)


def model_and_data(
    model: Any, data: Any, start: Params, kind: Literal["likelihood", "moments"]
) -> tuple[Model, Dataset]:
    """Make a model of a plain function, and read the data if they are not read yet."""
    if isinstance(model, type):
        raise SpecificationError(f"Pass a model, not its class: {model.__name__}(...).")
    if callable(model) and not isinstance(model, Model):
        if not start:
            raise SpecificationError(
                'A plain function needs `start` to name its parameters, as in start={"a": 0.0}.'
            )
        model = (Likelihood if kind == "likelihood" else Moments)(model, start)
        if isinstance(data, Dataset):
            raise SpecificationError(
                "These data were read by another model. Give a plain function their table: "
                "data.frame."
            )
    elif not isinstance(model, ReadsData):
        raise SpecificationError(
            f"The first argument must be a model or a function, not a {type(model).__name__}."
        )
    return model, data if isinstance(data, Dataset) else model.read(data)


def model_for_saved(given: Any, specification: Mapping[str, Any]) -> Any:
    """What `load` was given as the model; a plain function gets its saved settings back."""
    if isinstance(given, Model) or not callable(given):
        return given
    if specification["name"] == FigureFunction.name:
        return FigureFunction(function=given, start=specification["start"])
    kinds = {kind.name: kind for kind in (Likelihood, Moments)}
    if specification["name"] not in kinds:
        raise SpecificationError(
            f"This is a fit of a {specification['name']} model. Pass that model, not a function."
        )
    settings = {name: specification[name] for name in ("start", "unit", "by_row", "optional")}
    return kinds[specification["name"]](given, **settings)
