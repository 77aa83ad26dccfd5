"""Indirect inference: the moments are the coefficients of an auxiliary model of the choices.

The model's coefficients are one Newton step from the data's, along the scores that it expects of
each row given those before it. That is exact in large samples, and smooth in the parameters.
"""

from dataclasses import replace
from typing import Any, ClassVar, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.model import Model
from structest.core.parameters import Parameters, Params
from structest.estimators.mle.estimate import mle
from structest.estimators.mle.likelihood import scores
from structest.results.covariance import unit_weights
from structest.results.estimates import Estimator
from structest.results.fit import Fit
from structest.runtime.random import draw_index

CHECK = "predicted_sums"
"""The option by which a saved fit is seen to predict what it did."""


@runtime_checkable
class PredictsRows(Protocol):
    def _row_choices(self, data: Dataset) -> tuple[str, tuple[Any, ...], np.ndarray]:
        """The column that is predicted, its values, and each row's place in `_row_chances` or
        -1."""

    def _row_chances(self, params: Params, data: Dataset) -> Float[Array, "rows values"]:
        """Each value's probability in each row, given the unit's earlier ones."""


class Indirect(Model):
    """Its data hold the model's, the coefficients, and each row's owner, choice and influence."""

    name: ClassVar[str] = "indirect inference"
    smooth_draws: ClassVar[bool] = False
    model: Any

    def parameters(self, data: Dataset | None = None) -> Parameters:
        return self.model.parameters(data and replace(data.arrays[0], description=data.description))

    def moment_names(self, data: Dataset) -> list[str]:
        return list(data.labels["names"])

    def _coefficients(self, data: Dataset, shares: Array) -> Float[Array, "units moments"]:
        _, estimates, (rows, owner, _, influence) = data.arrays
        steps = jnp.einsum("rv,rvk->rk", shares, influence)
        return estimates + jax.ops.segment_sum(steps, owner, data.labels["units"])

    def observed_moments(self, data: Dataset) -> Float[Array, "units moments"]:
        *_, made, influence = data.arrays[2]
        return self._coefficients(data, jax.nn.one_hot(made, influence.shape[1]))

    def predicted_moments(
        self, params: Params, data: Dataset, key: Array | None
    ) -> Float[Array, "units moments"]:
        shares = self.model._row_chances(params, data.arrays[0])[data.arrays[2][0]]
        if key is not None:
            drawn = draw_index(shares, jax.random.uniform(key, (len(shares),)))
            shares = jax.nn.one_hot(drawn, shares.shape[1])
        return self._coefficients(data, shares)


def with_auxiliary(model: Any, data: Dataset, auxiliary: Any) -> tuple[Indirect, Dataset]:
    if not isinstance(model, PredictsRows):
        raise SpecificationError(
            f"{type(model).__name__} has no choices for an auxiliary model. Give the coefficients "
            "as the moments of st.SimulatedMoments."
        )
    (column, values, places), units = model._row_choices(data), data.units
    shown = np.flatnonzero(places >= 0)
    rows, owner = data.frame.iloc[shown].reset_index(drop=True), units.of_row[shown]
    made, weights = rows[column].map(values.index).to_numpy(int), unit_weights(units)
    own = auxiliary.read(rows.assign(**{column: np.array(values)[made]}))
    if len(own) != len(rows):
        raise SpecificationError(
            "The auxiliary model must take each row as a unit, as st.Logit does."
        )
    fit = mle(auxiliary, own, weights=weights[owner], covariance="hessian", progress=False)
    if fit.require_result().flat.size:
        raise SpecificationError("These data do not identify the auxiliary model. Use fewer terms.")
    # In turn each row is given each value, in a way that keeps some of each in the sample.
    each = np.zeros((len(rows), len(values), len(fit.free_vector)))
    for shift in range(len(values)):
        given = (made + shift) % len(values)
        changed = auxiliary.read(rows.assign(**{column: np.array(values)[given]}))
        each[np.arange(len(rows)), given] = scores(auxiliary, fit.params, changed)
    if np.allclose(each, each[:, :1]):
        raise SpecificationError(f'The auxiliary model must explain "{column}".')
    influence = each @ fit.free_covariance("hessian") * weights.sum() / weights[owner].mean()
    arrays = data.bare(), fit.free_vector, (places[shown], owner, made, influence)
    labels = {"names": tuple(fit.parameters.layout.free), "units": len(units)}
    return Indirect(model=model), Dataset(jax.device_put(arrays), labels, units)


def of_structural_model(fit: Fit, model: Any, data: Dataset) -> Fit:
    """The fit of an `Indirect`, as that of its model. The auxiliary one is not saved with it."""
    options = {**fit.options, CHECK: predicted_sums(model, fit.params, data).tolist()}
    return replace(fit, model=model, data=data, estimator=Estimator(), options=options)


def predicted_sums(model: PredictsRows, params: Params, data: Dataset) -> np.ndarray:
    """The predicted count of each choice, and the sum of its squared chances."""
    places = model._row_choices(data)[2]
    chances = np.asarray(model._row_chances(params, data))[places[places >= 0]]
    return np.concatenate([chances.sum(axis=0), (chances**2).sum(axis=0)])
