"""The fertility model as estimators and users see it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from pydantic import InstanceOf

from structest.blocks.mixtures import mixture_loglik
from structest.core.dataset import Dataset, Units
from structest.core.model import Batch, Caution, Effort, Packed, Stage, TypeLabels
from structest.core.parameters import Params
from structest.data.births.panel import YOUNG_COLUMNS, PanelRules, check_panel
from structest.data.limits import MOST_CHILDREN
from structest.data.table import Table
from structest.estimators.type_names import type_labels
from structest.models.papers.fertility.base import FertilityBase
from structest.models.papers.fertility.extension import NO_EXTENSION
from structest.models.papers.fertility.lives.cautions import other_child_mortality, rejection
from structest.models.papers.fertility.panel.columns import arranged
from structest.models.papers.fertility.panel.diagnostics import (
    panel_diagnostics,
    specification_test,
    tables_of_fit,
)
from structest.models.papers.fertility.panel.moments import (
    Answers,
    Panel,
    draw_answers,
    observed_answers,
    panel_moments,
    predicted_answers,
    with_answers,
)
from structest.models.papers.fertility.panel.response import why_unmeasured
from structest.models.papers.fertility.panel.survey import simulate_survey
from structest.models.papers.fertility.parameters import staging
from structest.models.papers.fertility.problem import declared, lives_of
from structest.results.effects.payoff_terms import PayoffTerms, payoff_terms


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
        survivors: By default her HIV history is conditional on her being alive when she entered the
            survey, and a recorded death is scored. True is for a sample that holds only those alive
            in their last row. False is the paper's form, which is not conditional.
        other_mortality: Deaths a year per 1,000 women from causes other than HIV.
        most_children: The number of living children at which she can have no more, if any.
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
        union_years: With either of those two, how many of the first years of a union, up to 5, have
            a cost of pregnancy of their own.
        lambda2: A formula for the utility of each child. In formulas, `type` gives each type its
            own coefficient. She foresees `age`, `t`, the `duration` of her marriage and the `year`,
            which is the column birth_year plus her age.
        lambda3: A formula for the utility of children squared.
        lambda4: A formula for the cost of a pregnancy.
        perceived: A formula for the hazard of infection that she believes.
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
        expectations: For each numeric covariate that changes over time, what she expects of it:
            "constant" if she takes today's value to last, or "foreseen" if she knows its path.
        reforms: Scenarios with `during` that happened in the data.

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
            covariates=[name for name in self.covariates if name not in self.expectations],
            categories=self.categories,
            statuses=self.statuses,
        )
        (self.extension or NO_EXTENSION)._type_columns(table)
        table.require(*self.expectations)
        for name in self.expectations:
            table.number(name)
        if table.has("year") and any("year" in each.variables for each in self.formulas.values()):
            table.require("birth_year", "age")
            other = table.number("year") - table.number("birth_year") - table.number("age")
            table.complain(abs(other) > 1, "year is not birth_year plus age. Rename that column.")
        return self._arranged(check_panel(table, rules))

    def _arranged(self, units: Units) -> Dataset:
        panel = with_answers(self, arranged(self, declared(self), units))
        return Dataset(panel, {"model": self, "declared": declared(self)}, units)

    def _declared(self, data: Dataset) -> tuple[Any, Dataset]:
        """The declared model, and the data as it reads them."""
        data = self._own(data)
        return data.labels["declared"], data.arrays.declared

    def _effort(self, data: Dataset) -> Effort:
        own, rows = self._declared(data)
        return own._effort(rows)

    def _why_slower(self, data: Dataset) -> str:
        own, rows = self._declared(data)
        return own._why_slower(rows).replace("_sterile", "sterility")

    def _batches(self, data: Dataset) -> Sequence[Batch]:
        own, rows = self._declared(data := self._own(data))
        return [
            each._replace(data=Dataset(Panel(each.data), data.labels))
            for each in own._batches(rows)
        ]

    def _packed(self, data: Dataset) -> Packed | None:
        own, rows = self._declared(data)
        return own._packed(rows) if type(self).__module__ == __name__ else None

    def _row_choices(self, data: Dataset) -> tuple[str, tuple[Any, ...], np.ndarray]:
        seen, rows = jax.device_get(self._own(data).arrays.rows), data.frame
        woman, row = np.nonzero(~np.isnan(seen["pregnant"]))
        scored = pd.MultiIndex.from_arrays([woman, seen["year"][woman, row] + self.first_age])
        found = scored.get_indexer(pd.MultiIndex.from_arrays([data.units.of_row, rows["age"]]))
        return "pregnant", (0, 1), np.append(woman * seen["year"].shape[1] + row, -1)[found]

    def _row_chances(self, params: Params, data: Dataset) -> Array:
        own, rows = self._declared(data)
        chances = own.predict(params, rows, lives_of(self).conception).ravel()
        return jnp.column_stack([1 - chances, chances])

    def _type_labels(self, names: Sequence[str]) -> TypeLabels:
        return type_labels(names, self.types, first="perceived")

    def _cautions(self, params: Params, fixed: Collection[str], data: Dataset) -> list[Caution]:
        verdict = specification_test(self, params, data := self._own(data))
        return [
            *rejection(verdict),
            *super()._cautions(params, fixed, data),
            *other_child_mortality(self, data),
        ]

    def _with_free_payoffs(
        self, params: Params, data: Dataset
    ) -> tuple["Fertility", Dataset, Sequence[str]]:
        units, extension = arranged(self, declared(self), data.units).units, self.extended
        chosen = units.frame[["_choice", "_pregnant"]].notna().any(axis=1).to_numpy()
        states = {"children": range(MOST_CHILDREN + 1)} | dict.fromkeys(YOUNG_COLUMNS, (0, 1))
        terms = payoff_terms(
            units.frame[chosen],
            units.of_row[chosen],
            states | extension.states,
            len(extension.choices or (0, 1)),
            "age",
            self.ages.tolist(),
            ending=None,
        )
        freed = _Freed(**{name: getattr(self, name) for name in self.model_fields_set}, terms=terms)
        return freed, freed._arranged(data.units), terms.names

    def _why_unmeasured(self, params: Params, data: Dataset) -> str:
        return why_unmeasured(self, params, data)

    def stages(self, data: Dataset) -> Sequence[Stage]:
        """Easier problems that lead to good starting values, in order.

        Args:
            data: What `model.read` returns.

        Returns:
            The stages, which `st.mle` runs before its search.
        """
        own, rows = self._declared(data := self._own(data))

        def without(parts: list[str]) -> Dataset:
            counted = own.only(
                rows, [name for name in ("choices", *own.measures) if name not in parts]
            )
            return replace(data, arrays=data.arrays._replace(declared=counted)) if parts else data

        listed = staging(self, self._designs(data), list(self.parameters(data)))
        return [
            Stage(name, without(parts), moves, prior_sd=sd) for name, parts, moves, sd in listed
        ]

    def loglik_parts(self, params: Params, data: Dataset) -> dict[str, Float[Array, "women types"]]:
        """log_prior, pregnancies, beans and hiv_history, for each woman and type.

        The settings `child_hazard`, `premarital` and `union_ends` add child_deaths and unions.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each part by name, as an array of women by types.
        """
        own, rows = self._declared(data)
        parts = own.loglik_parts(params, rows)
        nothing = dict.fromkeys(["beans", "hiv_history"], jnp.zeros_like(parts["choices"]))
        return (
            {"log_prior": parts["log_prior"], "pregnancies": parts.pop("choices")} | nothing | parts
        )

    def type_logliks(self, params: Params, data: Dataset) -> Float[Array, "women types"]:
        """Log of prior times likelihood, for each woman and type.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array with a column for each type.
        """
        own, rows = self._declared(data)
        return own.type_logliks(params, rows)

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

    def _moments(self, data: Dataset, answers: Answers | None = None) -> dict[str, Array]:
        panel = self._own(data).arrays
        return panel_moments(self, self._designs(data), panel, answers or observed_answers(panel))

    def moment_names(self, data: Dataset) -> list[str]:
        """One name for each moment.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        names: list[str] = []
        jax.eval_shape(lambda: names.extend(self._moments(data)))
        return names

    def observed_moments(self, data: Dataset) -> Float[Array, "women moments"]:
        """Each unit's contribution to the moments of the data.

        Args:
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        return jnp.column_stack(list(self._moments(data).values()))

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
        data = self._own(data)
        expected = predicted_answers(self, data.labels["declared"], params, data.arrays)
        answers = expected if key is None else draw_answers(expected, key)
        return jnp.column_stack(list(self._moments(data, answers).values()))

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed against predicted births, beans and tests, and the types' profiles.

        Births are shown by age, parity and interval, with a test of the specification.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        return panel_diagnostics(self, params, self._own(data))

    def _tables_to_test(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        return tables_of_fit(self, params, self._own(data))


class _Freed(Fertility):
    terms: InstanceOf[PayoffTerms]

    @property
    def _free_payoffs(self) -> PayoffTerms:
        return self.terms
