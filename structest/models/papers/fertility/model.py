"""The fertility model as estimators and users see it."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.blocks.mixtures import mixture_loglik
from structest.core.dataset import Dataset
from structest.core.model import Batch, Stage
from structest.core.parameters import Params, as_arrays
from structest.data.births.panel import PanelRules, check_panel
from structest.data.table import Table
from structest.models.papers.fertility.base import FertilityBase
from structest.models.papers.fertility.panel.arrays import batches_of_women, build_dataset
from structest.models.papers.fertility.panel.diagnostics import panel_diagnostics
from structest.models.papers.fertility.panel.likelihood import likelihood_parts
from structest.models.papers.fertility.panel.moments import panel_moments
from structest.models.papers.fertility.panel.predictions import (
    draw_answers,
    observed_answers,
    predicted_answers,
)
from structest.models.papers.fertility.panel.survey import simulate_survey
from structest.models.papers.fertility.parameters import fertility_stages


class Fertility(FertilityBase):
    """Life-cycle fertility under HIV risk and uncertain beliefs, after Shapira (2013).

    With no arguments, the published specification. `types` counts the unobserved types. `hiv`,
    `beliefs`, `child_deaths` and `consumption` switch parts off. `lambda2`, `lambda3`, `lambda4`,
    `perceived`, `actual`, `prior` and `income` are formulas, in which `type` gives each type its
    own coefficient. Ages and mortality tables are settings too.
    """

    name: ClassVar[str] = "fertility"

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

    def _unit_count(self, data: Dataset) -> int:
        return len(data.arrays.women.last_row)

    def _batches(self, data: Dataset) -> Sequence[Batch]:
        return batches_of_women(data)

    def stages(self, data: Dataset) -> Sequence[Stage]:
        return fertility_stages(self, data)

    def loglik_parts(self, params: Params, data: Dataset) -> dict[str, Float[Array, "women types"]]:
        """log_prior, pregnancies, beans and hiv_history, for each woman and type."""
        return likelihood_parts(self, as_arrays(params), data.bare())

    def type_logliks(self, params: Params, data: Dataset) -> Float[Array, "women types"]:
        """Log of prior times likelihood, for each woman and type."""
        prior, *others = self.loglik_parts(params, data).values()
        return sum(others, prior)

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "women"]:
        """Each woman's log-likelihood, in order of first appearance."""
        return mixture_loglik(self.type_logliks(params, data))

    def simulate(
        self,
        params: Params,
        size: int,
        *,
        seed: int = 0,
        years: int = 5,
        women: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """A simulated panel of `size` women over `years`, with tests and beans every second year.

        `women` gives first ages, marriage ages and covariates, and is resampled if it is not of
        that size. By default they are drawn like the paper's sample.
        """
        return simulate_survey(self, params, size, seed, years, women)

    def moment_names(self, data: Dataset) -> list[str]:
        names: list[str] = []
        jax.eval_shape(lambda: names.extend(panel_moments(self, data, observed_answers(data))))
        return names

    def observed_moments(self, data: Dataset) -> Float[Array, "women moments"]:
        return jnp.column_stack(list(panel_moments(self, data, observed_answers(data)).values()))

    def predicted_moments(
        self, params: Params, data: Dataset, key: Array | None = None
    ) -> Float[Array, "women moments"]:
        expected = predicted_answers(self, as_arrays(params), data.bare())
        answers = expected if key is None else draw_answers(expected, key)
        return jnp.column_stack(list(panel_moments(self, data, answers).values()))

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed against predicted pregnancies and beans, and the types' profiles."""
        return panel_diagnostics(self, as_arrays(params), data)
