"""The fertility model as estimators and users see it."""

from collections.abc import Sequence
from typing import ClassVar

from jax import Array
from jaxtyping import Float

from structest.blocks.mixtures import mixture_loglik
from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.model import Stage
from structest.core.parameters import Parameters, Params
from structest.data.panel import PanelRules, check_panel
from structest.data.table import Table
from structest.models.fertility.arrays import build_dataset, with_padded_women
from structest.models.fertility.likelihood import likelihood_parts
from structest.models.fertility.parameters import (
    fertility_parameters,
    fertility_stages,
    published_table,
)
from structest.models.fertility.settings import FertilitySettings


class Fertility(FertilitySettings):
    """Life-cycle fertility under HIV risk and uncertain beliefs, after Shapira (2013).

    With no arguments, the published specification. `types` counts the unobserved types. `hiv`,
    `beliefs`, `child_deaths` and `consumption` switch parts off. `lambda2`, `lambda3`, `lambda4`,
    `perceived`, `actual`, `prior` and `income` are formulas, in which `type` gives each type its
    own coefficient. Ages and mortality tables are settings too.
    """

    name: ClassVar[str] = "fertility"
    unitwise_parameters: ClassVar[bool] = True

    def prepare(self, table: Table) -> Dataset:
        rules = PanelRules(
            self.first_age,
            self.last_choice_age,
            self.last_age,
            tests=self.hiv,
            beans=self.has_beliefs,
            covariates=self.covariates,
            categories=self.categories,
        )
        return build_dataset(self, check_panel(table, rules))

    def padded(self, data: Dataset) -> Dataset:
        return with_padded_women(data)

    def parameters(self, data: Dataset | None = None) -> Parameters:
        return fertility_parameters(self, data)

    def stages(self, data: Dataset) -> Sequence[Stage]:
        return fertility_stages(self, data)

    def published(self) -> dict[str, float]:
        """The paper's estimates of this model's parameters."""
        estimates, names = published_table()["estimate"], self.parameters()
        unpublished = [name for name in names if name not in estimates]
        if unpublished:
            raise SpecificationError(
                f"The paper has no estimate of {', '.join(unpublished)}: these settings depart "
                "from its specification. Fertility().published() gives the values that it has."
            )
        return {name: float(estimates[name]) for name in names}

    def loglik_parts(self, params: Params, data: Dataset) -> dict[str, Float[Array, "women types"]]:
        """log_prior, pregnancies, beans and hiv_history, for each woman and type."""
        return likelihood_parts(self, dict(params), data.bare())

    def type_logliks(self, params: Params, data: Dataset) -> Float[Array, "women types"]:
        """Log of prior times likelihood, for each woman and type."""
        prior, *others = self.loglik_parts(params, data).values()
        return sum(others, prior)

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "women"]:
        """Each woman's log-likelihood, in order of first appearance."""
        return mixture_loglik(self.type_logliks(params, data))
