"""A model's posterior density, for a sampler such as BlackJAX."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy import stats
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy.special import logit

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.files import PathLike
from structest.core.model import HasLikelihood, Model, ScenarioLike
from structest.core.parameters import Bounds, Names, Params
from structest.estimators.function_models import model_and_data
from structest.estimators.mle.likelihood import require_likelihood
from structest.estimators.redated import is_misdated
from structest.estimators.starts import read_start
from structest.results.covariance import unit_weights

Prior: TypeAlias = Sequence[float] | Callable[[Array], Array]

_START_RANGE = 2.0  # each way, in scales


class Posterior:
    """The log density of the parameters given the data, at positions that have no bounds.

    A position has a number for each free parameter. One with a bound is on a log scale, and one
    with two is on a logit scale.

    Args:
        model: A model with a likelihood, or a JAX function `f(params, row)`.
        data: A file, a DataFrame, or the result of `model.read`.
        priors: For each free parameter, (mean, standard deviation) for a normal prior, or a JAX
            function that gives the log density of a value. A prior is cut at the bounds. In names,
            `*` is a wildcard, and a later entry replaces an earlier one.
        start: Values by name around which the chains start. They name a function's parameters.
        fixed: Values to hold parameters at, or names to hold at their starts.
        free: Parameters to sample although the model fixes them.
        bounds: A pair (lower, upper) for some parameters. None keeps that end as it is.
        tied: For some parameters, the name of another that they must equal.
    """

    def __init__(
        self,
        model: Model | Callable[..., Array],
        data: Dataset | pd.DataFrame | PathLike,
        priors: Mapping[str, Prior],
        *,
        start: Params | None = None,
        fixed: Params | Names | None = None,
        free: Names | None = None,
        bounds: Bounds | None = None,
        tied: Mapping[str, str] | None = None,
    ) -> None:
        given = read_start(start)
        self._model, self._data = model_and_data(model, data, given, "likelihood")
        require_likelihood(self._model)
        units = self._data.units
        if units.clusters is not None or (
            units.weights is not None and units.weight_type == "sampling"
        ):
            raise SpecificationError(
                f"{units.source} has sampling weights or clusters. A posterior takes the units as "
                "independent and equally likely, so it would be too narrow. Use st.mle."
            )
        if is_misdated(self._model, self._data):
            raise SpecificationError(
                f"The births in {units.source} are misdated, and a posterior would take their "
                "dates as exact. Use st.mle, which corrects for it."
            )
        self._parameters = chosen = self._model.parameters(self._data).constrain(
            start=given, fixed=fixed, free=free, bounds=bounds, tied=tied
        )
        self._priors = {
            name: _log_density(pattern, prior)
            for pattern, prior in priors.items()
            for name in chosen.match(pattern)
        }
        if lacking := [name for name in chosen.layout.free if name not in self._priors]:
            raise SpecificationError(
                f"There is no prior for {', '.join(lacking[:10])}. Give each free parameter one, "
                'as in priors={"*": (0, 5)}.'
            )

    def _values(self, position: Array) -> tuple[dict[str, Array], Array]:
        """Every parameter's value, and the log of the change of variables' Jacobian."""
        lower, upper = self._parameters.vector("lower"), self._parameters.vector("upper")
        low, high = np.isfinite(lower), np.isfinite(upper)
        origin = np.where(low, lower, np.where(high, upper, 0.0))
        width = np.where(low & high, upper - lower, np.where(high, -1.0, 1.0))
        up, down = jax.nn.log_sigmoid(position), jax.nn.log_sigmoid(-position)
        logs = jnp.where(low & high, up, jnp.where(low | high, position, 0.0))
        values = jnp.where(low | high, origin + width * jnp.exp(logs), position)
        jacobian = jnp.sum(logs + jnp.where(low & high, down, 0.0) + np.log(np.abs(width)))
        return self._parameters.layout.unpack(
            values, jnp.asarray(self._parameters.fixed_vector)
        ), jacobian

    def log_density(self, position: Float[Array, " free"]) -> Array:
        """The log-likelihood plus the log priors, up to a constant. JAX can differentiate it.

        Args:
            position: A number for each free parameter.

        Returns:
            The log density of that position.
        """
        params, total = self._values(position)
        for name in self._parameters.layout.free:
            total += self._priors[name](params[name])
        weights = unit_weights(self._data.units)
        each = cast(HasLikelihood, self._model).loglik(params, self._data.bare())
        return total + weights @ jnp.where(weights > 0, each, 0.0)

    def starts(self, chains: int = 4, seed: int = 0) -> np.ndarray:
        """Positions that lie far apart, so that chains which agree have not just stayed together.

        Args:
            chains: How many positions to draw.
            seed: The seed of the random draws.

        Returns:
            An array of chains by free parameters, within two scales of the starting values.
        """
        start, lower, upper, scale = map(
            self._parameters.vector, ("start", "lower", "upper", "scale")
        )
        low, high = np.isfinite(lower), np.isfinite(upper)
        with np.errstate(divide="ignore", invalid="ignore"):
            inside = logit((start - lower) / (upper - lower))
            beyond = np.log(np.where(low, start - lower, upper - start))
        centre = np.select([low & high, low | high], [inside, beyond], start)
        spread = _START_RANGE * np.where(low | high, 1.0, np.nan_to_num(scale, nan=1.0))
        draws = np.random.default_rng(seed).uniform(-1, 1, (chains, len(start)))
        return np.where(np.isfinite(centre), centre, 0.0) + spread * draws

    def draws(self, positions: Float[ArrayLike, "... free"]) -> pd.DataFrame:
        """The parameters at each position, on their own scales.

        Args:
            positions: An array of draws by free parameters, or of chains by draws by those.

        Returns:
            A table with a column for each parameter, indexed by chain and draw.
        """
        chains = jnp.reshape(jnp.asarray(positions), (-1, *np.shape(positions)[-2:]))
        values = jax.vmap(jax.vmap(self._values))(chains)[0]
        index = pd.MultiIndex.from_product(map(range, chains.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame({name: np.ravel(values[name]) for name in self._parameters}, index)

    def effects(
        self, draws: pd.DataFrame, scenario: ScenarioLike, by: str | None = None
    ) -> pd.DataFrame:
        """A policy's effect at each draw.

        Args:
            draws: Rows of what `draws` returns. Each solves the model twice.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            by: What to group by, such as a column's name.

        Returns:
            A table with a row for each draw, and each outcome's difference from the baseline.
        """
        model, data = self._model, self._data
        by = model.grouping(by, scenario)

        def differences(params: Params) -> dict[str, Array]:
            new, old = (model.outcomes(params, data, s, by) for s in (scenario, "baseline"))
            return {name: new[name] - old[name] for name in old}

        fused = model.differentiable and not model.compiled_outcomes
        rows = list(map(jax.jit(differences) if fused else differences, draws.to_dict("records")))
        axes, columns = model.outcome_axes(data, by), {}
        for name in rows[0]:
            values = np.reshape([row[name] for row in rows], (len(rows), -1))
            for labels, column in zip(product(*axes.get(name, {}).values()), values.T, strict=True):
                columns[", ".join(map(str, (name, *labels)))] = column
        return pd.DataFrame(columns, draws.index)


def _log_density(pattern: str, prior: Prior) -> Callable[[Array], Array]:
    if callable(prior):
        return prior
    if isinstance(prior, str) or np.shape(prior) != (2,) or not prior[1] > 0:
        raise SpecificationError(
            f'The prior of "{pattern}" is {prior!r}. Give (mean, standard deviation), or a '
            "function that returns the log density of a value."
        )
    return lambda value: stats.norm.logpdf(value, *prior)
