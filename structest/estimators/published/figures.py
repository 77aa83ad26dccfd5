"""Published figures with their covariance, and a model's predictions of them, matched by name."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import ClassVar, Protocol, TypeAlias, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from structest.core.dataset import Dataset
from structest.core.errors import DataError, SpecificationError, check_limit, did_you_mean
from structest.core.files import PathLike
from structest.core.limits import MOST_DRAWS
from structest.core.model import Axes, HasMatchedMoments, Model
from structest.core.parameters import Layout, Parameters, Params, is_traced
from structest.data.reader import read_table
from structest.data.table import Table
from structest.estimators.user_model import (
    DeclaredParameters,
    UserModel,
    explaining_slips,
    function_name,
)
from structest.optimize.differences import DEFAULT_STEP, central_differences, step_sizes
from structest.results.covariance import unit_weights
from structest.results.estimates import Estimates
from structest.results.validation import Gaps
from structest.runtime.programs import KeptProgram

Predict: TypeAlias = Callable[[Params], Mapping[str, ArrayLike] | pd.Series] | Model
Observed: TypeAlias = pd.Series | Mapping[str, float] | pd.DataFrame | PathLike | Dataset
Errors: TypeAlias = pd.Series | Mapping[str, float] | Sequence[float] | np.ndarray | str
Matrix: TypeAlias = pd.DataFrame | np.ndarray | Sequence[Sequence[float]] | PathLike

_FEWEST_DRAWS = 10
_SMOOTH_STEP = 1e-5


@runtime_checkable
class ReadsFigures(Protocol):
    """A model whose data may be a published table, with a figure in each row."""

    def _observed_figures(self, data: Dataset) -> pd.DataFrame:
        """The column "value" and perhaps "se", indexed by the figures' names."""

    def _predicted_figures(self, params: Params, data: Dataset) -> Float[Array, "rows"]:
        """The model's counterpart of each."""


def figure_name(key: object) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


class FigureFunction(UserModel):
    """A model from `function(params)`. Each number that it returns by name is also an outcome."""

    name: ClassVar[str] = "custom figures"
    function: Callable[[Params], Mapping[str, ArrayLike] | pd.Series]
    start: DeclaredParameters = ()

    def prepare(self, table: Table) -> Dataset:
        table.require("name", "value")
        names = table.identifier("name", "figure")
        table.complain(names.notna() & names.duplicated(), "it is given twice.")
        for column in filter(table.has, ("value", "se")):
            table.number(column)
        units = table.units()
        return Dataset({}, {"figures": tuple(map(str, units.ids))}, units)

    def _observed_figures(self, data: Dataset) -> pd.DataFrame:
        return data.frame.filter(["value", "se"]).set_axis(list(data.labels["figures"]))

    def _numbers(self, params: Params) -> dict[str, Array]:
        found = self.function(params)
        if not isinstance(found, Mapping | pd.Series) or any(np.ndim(v) for _, v in found.items()):
            raise SpecificationError(
                f"{function_name(self.function)} must return one number for each figure, by "
                'name, as in {"women 15-19": 0.04}.'
            )
        return {figure_name(key): jnp.asarray(value, float) for key, value in found.items()}

    def _predicted_figures(self, params: Params, data: Dataset) -> Float[Array, "rows"]:
        found, names = self._numbers(params), data.labels["figures"]
        _positions(names, list(found), f"what {function_name(self.function)} returns")
        return jnp.array([found[name] for name in names])

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: object, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        if by is not None or data is not observed:
            raise SpecificationError(
                "This model has no people to group or to change. Let a scenario change a "
                "parameter, and return each group's outcome under a name of its own."
            )
        return self._numbers(params)

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        return {}


class Published:
    """Published figures, their sampling errors, and what predicts them.

    Give it to an estimator as `published=` to join it to microdata, or to `fit.validate`. The
    figures must come from other people than the microdata.

    Args:
        predict: A function of the parameters that returns numbers by name, or a model that reads
            a published table or predicts moments.
        observed: The figures by name, as a Series, or a table or file with the columns `name`,
            `value` and perhaps `se`. For a model that reads its own table, that table.
        se: The standard errors of independent figures, by name, or the name of their column.
        covariance: The figures' covariance, as a table or file labelled by name on both sides.
        data: For a model that predicts moments, the people over whom to average them.
        draws: For such a model, how many simulations to average. With 0 the moments are exact.
        seed: The seed of those simulations.
    """

    def __init__(
        self,
        predict: Predict,
        observed: Observed,
        *,
        se: Errors | None = None,
        covariance: Matrix | None = None,
        data: Dataset | pd.DataFrame | PathLike | None = None,
        draws: int = 0,
        seed: int = 0,
    ) -> None:
        model = predict if isinstance(predict, Model) else FigureFunction(function=predict)
        reader = model if isinstance(model, ReadsFigures) and data is None else _PLAIN_READER
        figures = read_figures(reader, observed)
        table = cast(ReadsFigures, reader)._observed_figures(figures)
        if table.empty:
            raise DataError(figures.units.source, ["it holds microdata, not published figures."])
        self.model, self.data = model, figures if data is None else read_figures(model, data)
        self.names, self.values = list(table.index), table["value"].to_numpy(float)
        if isinstance(se, str):
            se = pd.to_numeric(figures.units.column(se), errors="coerce")
        elif se is None and covariance is None:
            se = table.get("se")
        self.covariance = _covariance(self.names, se, covariance, figures.units.source)
        if isinstance(model, ReadsFigures):
            offered = list(model._observed_figures(self.data).index)
        elif isinstance(model, HasMatchedMoments) and data is not None:
            offered = list(model.moment_names(self.data))
        else:
            raise SpecificationError(
                f"The {model.name} model cannot predict these figures. A model with observed and "
                "predicted moments needs `data`, the people to average over. For any other, give "
                "a function of the parameters that returns numbers by name."
            )
        self._rows = _positions(self.names, offered, "the model's moments")
        check_limit("draws", draws, MOST_DRAWS)
        if draws and (draws < _FEWEST_DRAWS or isinstance(model, ReadsFigures)):
            raise SpecificationError(
                f"draws is {draws}. It must be 0, or for a model of simulated moments at least "
                f"{_FEWEST_DRAWS}, since the draws' spread measures the simulation's error."
            )
        self._keys = jax.random.split(jax.random.key(seed), draws) if draws else None
        self._weights = unit_weights(self.data.units)
        self._traceable = model.differentiable

    def _each_draw(self, params: Params) -> Float[Array, "draws figures"]:
        """The predictions of each simulation, or in one row if they are exact."""
        return _each_draw(self.model, params, self.data, self._weights, self._keys)[:, self._rows]

    def _check(self, parameters: Parameters) -> None:
        """Call the model with plain numbers, at which it can name what is wrong."""
        with explaining_slips("The prediction of the published figures", parameters):
            found = np.asarray(self._each_draw(parameters.named(parameters.vector("start"))))
        if bad := np.array(self.names)[~np.isfinite(found).all(axis=0)].tolist():
            raise SpecificationError(
                f"The prediction of {', '.join(bad[:8])} is not finite at the starting values."
            )

    def _linearised(
        self, parameters: Parameters, x: np.ndarray, step: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The predictions and their slopes, by finite differences if there is a `step`."""
        if step is None and self._traceable:
            arguments = x, parameters.fixed_vector, self.data.bare(), self._weights, self._keys
            try:
                slopes, values = _fast_slopes(self.model, parameters.layout, *arguments)
                return np.asarray(values)[self._rows], np.asarray(slopes)[self._rows]
            except (TypeError, ValueError, IndexError):  # written with NumPy or pandas, say
                self._traceable = False
        predict = partial(self._predicted, parameters)
        steps = step_sizes(parameters, x, step or _SMOOTH_STEP)
        return predict(x), central_differences(predict, x, parameters, steps)

    def _predicted(self, parameters: Parameters, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._each_draw(parameters.named(x))).mean(axis=0)

    def _variance(self, params: Params) -> np.ndarray:
        """Of observed less predicted: the figures' own, and that of any simulation."""
        if self._keys is None:
            return self.covariance
        return self.covariance + np.cov(self._each_draw(params), rowvar=False) / len(self._keys)

    def _table(self, predicted: np.ndarray) -> pd.DataFrame:
        columns = {"observed": self.values, "predicted": predicted, "gap": self.values - predicted}
        return pd.DataFrame(columns, pd.Index(self.names, name="figure"))

    def _gaps(self, fit: Estimates) -> Gaps:
        """From the predictions of a fit that has not seen these figures."""
        self._check(fit.parameters)
        step = fit.estimator.step or (None if self.model.differentiable else DEFAULT_STEP)
        predicted, slopes = self._linearised(fit.parameters, fit.free_vector, step)
        return Gaps(self._table(predicted), self._variance(fit.params), -slopes)


_PLAIN_READER = FigureFunction(function=dict)


def _each_draw(
    model: Model, params: Params, data: Dataset, weights: np.ndarray, keys: Array | None
) -> Array:
    if isinstance(model, ReadsFigures):
        return model._predicted_figures(params, data)[None]

    def mean(key: Array | None) -> Array:
        each = jnp.atleast_2d(cast(HasMatchedMoments, model).predicted_moments(params, data, key))
        return each[0] if len(each) == 1 else weights @ each / weights.sum()

    if keys is not None and is_traced(list(params.values())):
        return jax.lax.map(mean, keys)
    return jnp.stack([mean(key) for key in ([None] if keys is None else keys)])


@partial(KeptProgram, statics=2)
def _fast_slopes(
    model: Model,
    layout: Layout,
    free: Array,
    fixed: Array,
    data: Dataset,
    weights: np.ndarray,
    keys: Array | None,
) -> tuple[Array, Array]:
    def twice(free: Array) -> tuple[Array, Array]:
        values = _each_draw(model, layout.unpack(free, fixed), data, weights, keys).mean(axis=0)
        return values, values

    return jax.jacfwd(twice, has_aux=True)(free)


def read_figures(model: Model, source: Observed) -> Dataset:
    if isinstance(source, Mapping | pd.Series):
        pairs = [(figure_name(key), value) for key, value in source.items()]
        source = pd.DataFrame(pairs, columns=["name", "value"])
    elif isinstance(source, pd.DataFrame) and "value" in source and "name" not in source:
        source = source.assign(name=list(map(figure_name, source.index)))
    return source if isinstance(source, Dataset) else model.read(source)


def _positions(names: Sequence[str], offered: Sequence[object], what: str) -> np.ndarray:
    """Where each figure stands among the `offered` names."""
    labels = pd.Index(list(map(figure_name, offered)))
    if labels.has_duplicates:
        raise SpecificationError(f'"{labels[labels.duplicated()][0]}" is twice in {what}.')
    found = labels.get_indexer(pd.Index(names))
    for name in np.array(names)[found < 0]:
        raise SpecificationError(f'"{name}" is not in {what}. {did_you_mean(name, labels)}')
    return found


def matrix_by_name(names: Sequence[str], given: Matrix, what: str) -> np.ndarray:
    """A labelled matrix in the order of `names`. One without labels must be in that order."""
    if not isinstance(given, pd.DataFrame | np.ndarray | list | tuple):
        table = read_table(cast(PathLike, given))
        labels, *columns = table.frame
        numbers = {column: table.number(column) for column in columns}
        given = pd.DataFrame(numbers, table.text(labels))
        table.check()
    if isinstance(given, pd.DataFrame):
        sides = (_positions(names, list(side), f"the labels of {what}") for side in given.axes)
        return given.to_numpy(float)[np.ix_(*sides)]
    if np.shape(given) != (len(names),) * 2:
        raise SpecificationError(f"{what} has shape {np.shape(given)}, for {len(names)} figures.")
    return np.asarray(given, float)


def _covariance(
    names: list[str], se: Errors | None, given: Matrix | None, source: str
) -> np.ndarray:
    if (se is None) == (given is None):
        raise SpecificationError(
            'Give the figures\' sampling errors once: as `se`, a column "se", or `covariance`.'
        )
    if given is None:
        errors = pd.Series(se, dtype=float)
        if isinstance(se, Mapping | pd.Series):
            errors = errors.iloc[_positions(names, list(errors.index), "se")]
        given = np.diag(np.sign(errors) * errors**2)
    matrix = matrix_by_name(names, given, "the covariance")
    variances = np.diag(matrix)
    if bad := np.array(names)[~(variances > 0) | np.isinf(variances)].tolist():
        raise DataError(source, [f"figure {name}: its error must be above 0." for name in bad])
    correlation = matrix / np.sqrt(np.outer(variances, variances))
    if not np.allclose(correlation, correlation.T, atol=1e-6):
        raise DataError(source, ["the covariance must be finite and symmetric."])
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < 1e-10:
        involved = ", ".join(np.array(names)[np.abs(vectors[:, 0]) > 0.01][:8])
        cause = f"the covariance gives no variance to a combination of {involved}."
        raise DataError(source, [f"{cause} Leave out any figure that follows from the others."])
    return (matrix + matrix.T) / 2
