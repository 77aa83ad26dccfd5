"""Any likelihood, wrapped in unobserved types."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int
from pydantic import Field, field_validator, model_validator

from structest.blocks.mixtures import mixture_loglik, selected_type_logliks
from structest.core.dataset import Dataset, FlowStep, Units
from structest.core.errors import DataError, SpecificationError
from structest.core.limits import TypeCount
from structest.core.model import HasLikelihood, HasSimulator, ScenarioLike, Stage, TypeLabels
from structest.core.parameters import Parameter, Parameters, Params, require_values
from structest.core.scenario import Scenario
from structest.data.formula import CONSTANT, column_scales, parse_formula
from structest.data.reader import TableModel
from structest.data.table import Table
from structest.dynamic.model import DynamicChoice
from structest.dynamic.parts import Types
from structest.estimators.type_names import (
    HasSelection,
    log_prior,
    prior_names,
    type_labels,
    type_names,
    type_params,
)
from structest.estimators.user_model import UnitModel
from structest.models.catalog import MODELS, build_model
from structest.results.validation import HasExpectedOutcomes
from structest.runtime.programs import KeptProgram


class _Arrays(NamedTuple):
    """The wrapped model's data, the prior's regressors, and the unit of each of its units."""

    inner: Dataset
    regressors: Float[Array, "units columns"]
    owner: Int[Array, "members"] | None


@dataclass(frozen=True, eq=False)
class _Groups(Units):
    """Units that each hold several of the wrapped model's, its `members`."""

    members: Units | None = None


class Mixture(UnitModel):
    """`model`, for a population of unobserved types. Each unit has one type for good.

    The parameters in `varying` (by default all the free ones) take a value for each type, named
    `name_type0`, `name_type1`, ... `prior` is the formula of a logit over types, with type 0 as
    the base. Where the model takes each row for a unit, as a regression does, `unit` names the
    column that says which rows share a type.

    Args:
        model: A model with a likelihood.
        types: The number of unobserved types, up to 32.
        varying: The parameters that differ by type. The default is all the free ones.
        prior: A formula for the logit over types, on each unit's first row. Type 0 is the base.
        unit: The column that says which rows belong to one unit.
    """

    name: ClassVar[str] = "mixture"

    model: TableModel
    types: TypeCount = 2
    varying: tuple[str, ...] | None = Field(None, min_length=1)
    prior: str = "1"
    unit: str | None = None

    def __new__(cls, model: Any = None, types: int = 2, **settings: Any) -> Any:
        """A dynamic model has types of its own, so this gives that model with them."""
        if isinstance(model, DynamicChoice) and not (model.types or settings.get("unit")):
            settings.pop("unit", None)
            return model.replace(types=Types(types, **settings))
        return super().__new__(cls)

    def __init__(self, model: Any, types: int = 2, **settings: Any) -> None:
        super().__init__(**{"model": model, "types": types} | settings)

    @field_validator("model", mode="before")
    @classmethod
    def _has_likelihood(cls, model: Any) -> Any:
        model = build_model(model) if isinstance(model, Mapping) else model
        if not isinstance(model, HasLikelihood):
            raise ValueError(
                "give a model with a likelihood. For a plain function, that is "
                "st.Likelihood(function, start)."
            )
        return model

    @field_validator("varying", mode="before")
    @classmethod
    def _one_or_many(cls, names: Any) -> Any:
        return (names,) if isinstance(names, str) else names

    @model_validator(mode="after")
    def _prior_parses(self) -> Self:
        parse_formula(self.prior)
        return self

    def _solver(self) -> str:
        return self.model._solver()

    def _type_labels(self, names: Sequence[str]) -> TypeLabels:
        return type_labels(names, self.types)

    def specification(self) -> dict[str, Any]:
        """The settings as plain data, from which the model can be built again.

        Returns:
            The model's name and settings.
        """
        inner = self.model.specification()
        return {
            # Only a name from the catalog makes `load` try to rebuild the model.
            "name": self.name if inner["name"] in MODELS else f"{self.name} of a {inner['name']}",
            "model": inner,
            **self.model_dump(mode="json", exclude={"model"}),
        }

    def prepare(self, table: Table) -> Dataset:
        formula = parse_formula(self.prior)
        table.require(*formula.variables, *filter(None, [self.unit]))
        for name in formula.variables:
            table.covariate(name)
        if isinstance(self.model, HasSelection):
            inner = self.model._prepare_for_types(table, self.unit)
        else:
            inner = self.model.prepare(table)
        units, owner = _grouped(inner.units, self.unit) if self.unit else (inner.units, None)
        for name in formula.variables:
            units.column(name)  # refuses one that changes within a unit
        design = formula.design(units.frame.iloc[units.first_rows].reset_index(drop=True))
        arrays = _Arrays(inner.bare(), *jax.device_put((design.matrix, owner)))
        named = tuple(self.model.parameters(inner).constrain().values())
        labels = {"prior": design.names, "varying": self._varying(Parameters(named))}
        return Dataset(arrays, labels | {"names": tuple(p.name for p in named)}, units)

    def _varying(self, inner: Parameters) -> tuple[str, ...]:
        """The names that differ by type. A parameter that is tied to one of them differs too."""
        chosen = inner.match(self.varying or inner.layout.free)
        return tuple(name for name, p in inner.items() if name in chosen or p.tied_to in chosen)

    def _inner(self, data: Dataset) -> Dataset:
        if not isinstance(data.arrays, _Arrays):
            raise SpecificationError(
                "These data were read by another model. Read them again: model.read(data.frame)."
            )
        units, inner = data.description, data.arrays.inner
        members = units.members if isinstance(units, _Groups) else units
        return replace(inner, description=members)

    def _by_type(self, name: str, varying: Sequence[str]) -> list[str]:
        return type_names(name, self.types) if name in varying else [name] * self.types

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        inner = self.model.parameters(None if data is None else self._inner(data)).constrain()
        varying = self._varying(inner)
        listed = [each for p in inner.values() for each in self._split(p, varying)]
        if data is None:
            formula = parse_formula(self.prior)
            columns: Any = formula.design(pd.DataFrame(2.0, [0], formula.variables)).names
        else:
            columns = data.labels["prior"]
        scales = np.ones(len(columns))
        if data is not None and not isinstance(data.arrays.regressors, jax.core.Tracer):
            scales = column_scales(np.asarray(data.arrays.regressors))
        listed += [
            Parameter(name, scale=float(scale), spread=float(column == CONSTANT))
            for column, scale in zip(columns, scales, strict=True)
            for name in prior_names(column, self.types)
        ]
        return Parameters(listed).constrain()

    def _split(self, parameter: Parameter, varying: Sequence[str]) -> list[Parameter]:
        if parameter.name not in varying:
            return [parameter]
        return [
            replace(
                parameter,
                name=name,
                spread=parameter.spread or 1.0,
                tied_to=parameter.tied_to and self._by_type(parameter.tied_to, varying)[k],
            )
            for k, name in enumerate(self._by_type(parameter.name, varying))
        ]

    def stages(self, data: Dataset) -> Sequence[Stage]:
        """The wrapped model's, with the types moving together. `st.mle` then parts them.

        Args:
            data: What `model.read` returns.

        Returns:
            The stages, which `st.mle` runs before its search.
        """
        labels: Any = data.labels
        inner = self._inner(data)

        def together(names: Sequence[str]) -> list[str]:
            return [each for name in names for each in self._by_type(name, labels["varying"])]

        return [
            replace(
                stage,
                data=replace(data, arrays=data.arrays._replace(inner=stage.data.bare())),
                moves=[together(move) for move in stage.moves],
            )
            for stage in self.model.stages(inner)
        ]

    def type_params(self, params: Params, type: int) -> dict[str, Any]:
        """One type's parameters, under the names that the wrapped model knows.

        Args:
            params: A value for each parameter, by name.
            type: The number of the type, from 0.

        Returns:
            The values by name.
        """
        return type_params(params, type, self.types)

    def type_probabilities(self, params: Params, data: Dataset) -> Float[Array, "units types"]:
        """Each unit's prior over types, given its covariates alone.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array with a column for each type.
        """
        return jnp.exp(self._log_prior(params, data))

    def _log_prior(self, params: Params, data: Dataset) -> Float[Array, "units types"]:
        return log_prior(params, data.labels["prior"], data.arrays.regressors, self.types)

    def _for_each_type(self, function: Any, params: Params, data: Dataset) -> Any:
        """A per-unit result of the wrapped model, with types along a new last axis."""
        labels: Any = data.labels
        names = {name: self._by_type(name, labels["varying"]) for name in labels["names"]}
        require_values(params, dict.fromkeys(each for row in names.values() for each in row))
        shared = {name: params[name] for name in names if name not in labels["varying"]}
        own = {n: jnp.array([params[each] for each in names[n]], float) for n in labels["varying"]}
        results = jax.vmap(lambda own: function(shared | own), out_axes=1, axis_size=self.types)(
            own
        )
        _, regressors, owner = data.arrays
        if owner is None:
            return results
        return jax.tree.map(lambda each: jax.ops.segment_sum(each, owner, len(regressors)), results)

    def type_logliks(self, params: Params, data: Dataset) -> Float[Array, "units types"]:
        """Log of prior times likelihood, for each unit and type.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array with a column for each type.
        """
        return _type_logliks(self, dict(params), data.bare())

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "units"]:
        """Each unit's log-likelihood, in order of first appearance.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        return mixture_loglik(self.type_logliks(params, data))

    def scenario(self, scenario: ScenarioLike) -> Scenario:
        """Look a scenario up by its name.

        Args:
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            The `Scenario`.
        """
        if not isinstance(self.model, UnitModel) or isinstance(self.model, DynamicChoice):
            # Its outcomes may be ratios, which do not average over types.
            raise SpecificationError(
                f"A mixture of {self.model.name} models has no outcomes of its own. Run the "
                "wrapped model's for each type, with mixture.type_params(fit.params, type)."
            )
        return self.model.scenario(scenario)

    def unit_outcomes(
        self, params: Params, data: Dataset, observed: Dataset
    ) -> dict[str, Float[Array, "units"]]:
        """Averaged over the prior of the observed data: a scenario does not change one's type."""
        self.scenario("baseline")
        model: Any = self.model
        each = self._for_each_type(
            partial(model.unit_outcomes, data=self._inner(data), observed=self._inner(observed)),
            params,
            data,
        )
        prior = self.type_probabilities(params, observed)
        return {name: (prior * values).sum(axis=1) for name, values in each.items()}

    def _expected_outcomes(self, params: Params, data: Dataset) -> dict[str, tuple[Array, Array]]:
        """The wrapped model's, averaged over the prior: the posterior has seen the outcome."""
        if not isinstance(self.model, HasExpectedOutcomes):
            return {}
        expect = partial(self.model._expected_outcomes, data=self._inner(data))
        each, prior = (
            self._for_each_type(expect, params, data),
            self.type_probabilities(params, data),
        )
        return {
            name: (seen[:, 0], (prior * mean).sum(axis=1)) for name, (seen, mean) in each.items()
        }

    def simulate(self, params: Params, size: int, *, seed: int = 0) -> pd.DataFrame:
        """The wrapped model's simulated survey, with each unit's type in `true_type`.

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.

        Returns:
            The survey, in the form that `read` takes.
        """
        if not isinstance(self.model, HasSimulator):
            raise SpecificationError(f"The {self.model.name} model has no simulator.")
        # One seed gives every type the same people; each then lives the life of the type drawn.
        lives = [
            self.read(self.model.simulate(self.type_params(params, k), size, seed=seed))
            for k in range(self.types)
        ]
        first = lives[0]
        if not all(
            np.array_equal(life.units.ids, first.units.ids)
            and np.array_equal(life.arrays.regressors, first.arrays.regressors)
            for life in lives
        ):
            raise SpecificationError(
                "This mixture cannot be simulated: who is sampled, or a variable in the prior, "
                "depends on the type."
            )
        limits = np.asarray(self.type_probabilities(params, first)).cumsum(axis=1)[:, :-1]
        drawn = (np.random.default_rng([seed, 1]).random((len(first), 1)) > limits).sum(axis=1)
        rows = pd.concat(
            life.frame.assign(true_type=k).set_axis(life.units.of_row)[
                drawn[life.units.of_row] == k
            ]
            for k, life in enumerate(lives)
        )
        return rows.sort_index(kind="stable").reset_index(drop=True)


@KeptProgram
def _type_logliks(mixture: Mixture, params: Params, data: Dataset) -> Float[Array, "units types"]:
    model: Any = mixture.model
    inner, prior = mixture._inner(data), mixture._log_prior(params, data)
    if isinstance(model, HasSelection):
        parts = mixture._for_each_type(partial(model._unseen_and_seen, data=inner), params, data)
        return selected_type_logliks(prior, *(part.swapaxes(1, 2) for part in parts))
    return mixture._for_each_type(partial(model.loglik, data=inner), params, data) + prior


def _grouped(members: Units, column: str) -> tuple[Units, np.ndarray]:
    """The units that a column makes of the wrapped model's, and the one that each belongs to."""
    if members.weights is not None or members.clusters is not None:
        cause = f"the wrapped model sets weights or clusters by row; give them by {column} instead."
        raise DataError(members.source, [cause])
    owner, ids = pd.factorize(members.column(column))
    used = FlowStep("used", "", len(members.frame), len(ids))
    return _Groups(
        ids=np.asarray(ids),
        frame=members.frame,
        of_row=owner[members.of_row],
        lines=members.lines,
        source=members.source,
        noun=column,
        flow=(*(replace(step, units=None) for step in members.flow[:-1]), used),
        members=members,
    ), owner
