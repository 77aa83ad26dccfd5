"""The fertility model as estimators and users see it."""

from collections.abc import Collection, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.blocks.mixtures import mixture_loglik
from structest.core.dataset import Dataset
from structest.core.model import Batch, Caution, Stage, TypeLabels
from structest.core.parameters import Params, as_arrays
from structest.core.scenario import Scenario
from structest.data.births.panel import PanelRules, check_panel
from structest.data.table import Table
from structest.engine.kernel import uses_kernel
from structest.models.common.types import type_labels
from structest.models.papers.fertility.base import FertilityBase
from structest.models.papers.fertility.extension import NO_EXTENSION
from structest.models.papers.fertility.lives.cautions import other_child_mortality, rejection
from structest.models.papers.fertility.panel.arrays import batches_of_women, build_dataset
from structest.models.papers.fertility.panel.diagnostics import (
    panel_diagnostics,
    specification_test,
)
from structest.models.papers.fertility.panel.likelihood import likelihood_parts
from structest.models.papers.fertility.panel.moments import panel_moments
from structest.models.papers.fertility.panel.predictions import (
    draw_answers,
    observed_answers,
    predicted_answers,
)
from structest.models.papers.fertility.panel.response import beliefs_are_stated, why_unmeasured
from structest.models.papers.fertility.panel.survey import simulate_survey
from structest.models.papers.fertility.parameters import fertility_stages


class Fertility(FertilityBase):
    """Life-cycle fertility under HIV risk and uncertain beliefs, after Shapira (2013).

    With no arguments it is the published specification.

    Args:
        types: The number of unobserved types, up to 32.
        hiv: Whether there is HIV. Without it there are no hazards, tests or beans.
        beliefs: Whether she has a perceived hazard of her own, and reports beans. If not, she knows
            the actual hazard and believes the results that she sees.
        child_deaths: Whether young children can die.
        consumption: Whether utility has a term in consumption. Without it, sigma_p is 1.
        survivors: Whether her HIV history is conditional on her being alive. The paper's is not.
        shocks: The distribution of the taste shocks, "normal" or "logit".
        spacing: For how many years after a birth, up to 4, another has a cost of its own. The cost
            goes by her youngest living child.
        sterility: Whether she can become sterile for good, at a hazard that rises with age. She
            does not foresee it, and the data do not show it.
        parity_tastes: How many of her first children, up to 6, have a utility of their own, as
            under a norm of two children. Each type has its own values.
        premarital: Whether she chooses from `first_age`, before her first union. The panel needs
            the column `union`.
        union_ends: Whether unions end and form again. The panel needs the column `union`.
        lambda2: A formula for the utility of each child. In formulas, `type` gives each type its
            own coefficient.
        lambda3: A formula for the utility of children squared.
        lambda4: A formula for the cost of a pregnancy.
        perceived: A formula for the hazard of infection that she believes. It may use `age`, `t`
            and `duration` of marriage.
        actual: A formula of the same kind for the true hazard.
        prior: A formula for the logit over types, on each unit's first row. Type 0 is the base.
        income: A formula for log income, which may hold `children` as a term of its own.
        child_hazard: A formula for the log relative hazard of a child's death, such as "1" or
            "urban". With it, the rates at ages 0 to 3 are estimated from the panel.
        categories: The levels of some categories, the base first. Those of others are inferred.
        first_age: The first age at risk of infection, at which `t` is 1.
        last_choice_age: The last age at which she can become pregnant.
        last_age: The last age of her life.
        cost_ages: The ages at which the cost of a pregnancy shifts.
        orphan_age: A child below this age whose mother dies is an orphan.
        consumption_unit: What income is divided by.
        survival_scale: The Weibull scale of survival in years, by the first age of each group of
            ages at infection.
        survival_shape: The Weibull shape of survival after infection.
        child_mortality: Deaths per 1,000 at ages 0 to 3, if the mother was not infected at the
            birth.
        child_mortality_hiv: The same if she was.
        extension: Further states, choices, utility and transitions of your own.

    Examples:
        >>> model = st.Fertility(types=2, lambda2="type + schooling")
        >>> model.parameters()["lambda2_schooling_primary"].free
        True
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
            statuses=self.statuses,
        )
        (self.extension or NO_EXTENSION)._type_columns(table)
        return self._checked(build_dataset(self, check_panel(table, rules)))

    def _unit_count(self, data: Dataset) -> int:
        return len(data.arrays.women.last_row)

    def _type_labels(self, names: Sequence[str]) -> TypeLabels:
        return type_labels(names, self.types, first="perceived")

    def _batches(self, data: Dataset) -> Sequence[Batch]:
        return batches_of_women(data)

    def _hessian_is_cheap(self, data: Dataset) -> bool:
        """It is where the kernel runs the whole likelihood. An extension may prevent that."""
        plain = self.extension is None and not self.sterility and data.arrays.sharing is None
        return plain and uses_kernel()

    def _is_the_papers(self, data: Dataset) -> bool:
        """The published settings, on data with beliefs, do no work that is not asked for."""
        return self == type(self)() and beliefs_are_stated(self, data)

    def _cautions(self, params: Params, fixed: Collection[str], data: Dataset) -> list[Caution]:
        asked = not self._is_the_papers(data)
        verdict = specification_test(self, as_arrays(params), data) if asked else None
        others = super()._cautions(params, fixed, data)
        return [*rejection(verdict), *others, *other_child_mortality(self, data)]

    def _why_unmeasured(self, params: Params, data: Dataset) -> str:
        return why_unmeasured(self, as_arrays(params), data)

    def _behaviour_held(self, scenario: Scenario, data: Dataset) -> Scenario | None:
        return None if self._is_the_papers(data) else super()._behaviour_held(scenario, data)

    def stages(self, data: Dataset) -> Sequence[Stage]:
        """Easier problems that lead to good starting values, in order.

        Args:
            data: What `model.read` returns.

        Returns:
            The stages, which `st.mle` runs before its search.
        """
        return fertility_stages(self, data)

    def loglik_parts(self, params: Params, data: Dataset) -> dict[str, Float[Array, "women types"]]:
        """log_prior, pregnancies, beans and hiv_history, for each woman and type.

        The settings `child_hazard`, `premarital` and `union_ends` add child_deaths and unions.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each part by name, as an array of women by types.
        """
        return likelihood_parts(self, as_arrays(params), data.bare())

    def type_logliks(self, params: Params, data: Dataset) -> Float[Array, "women types"]:
        """Log of prior times likelihood, for each woman and type.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array with a column for each type.
        """
        prior, *others = self.loglik_parts(params, data).values()
        return sum(others, prior)

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "women"]:
        """Each woman's log-likelihood, in order of first appearance.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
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

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.
            years: The length of the panel.
            women: The women's first ages, marriage ages and covariates, resampled if there are not
                `size` of them. By default they are drawn like the paper's sample.

        Returns:
            The survey, in the form that `read` takes.
        """
        return simulate_survey(self, params, size, seed, years, women)

    def moment_names(self, data: Dataset) -> list[str]:
        """One name for each moment.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        names: list[str] = []
        jax.eval_shape(lambda: names.extend(panel_moments(self, data, observed_answers(data))))
        return names

    def observed_moments(self, data: Dataset) -> Float[Array, "women moments"]:
        """Each unit's contribution to the moments of the data.

        Args:
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        return jnp.column_stack(list(panel_moments(self, data, observed_answers(data)).values()))

    def predicted_moments(
        self, params: Params, data: Dataset, key: Array | None = None
    ) -> Float[Array, "women moments"]:
        """The model's counterpart of the observed moments.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            key: A JAX random key for one simulated sample, or None for exact moments.

        Returns:
            An array with a column for each moment, and a row for each unit or one for all.
        """
        expected = predicted_answers(self, as_arrays(params), data.bare())
        answers = expected if key is None else draw_answers(expected, key)
        return jnp.column_stack(list(panel_moments(self, data, answers).values()))

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed against predicted births, beans and tests, and the types' profiles.

        Births are shown by age, parity and interval, with a test of the specification.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        return panel_diagnostics(self, as_arrays(params), data)
