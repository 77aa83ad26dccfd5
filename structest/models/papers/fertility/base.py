"""What the fertility model offers whatever the form of the data: parameters and scenarios."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jax import Array

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.groups import group_names
from structest.core.model import Axes, Caution, ScenarioLike
from structest.core.parameters import Parameters, Params
from structest.core.scenario import Scenario
from structest.core.settings import Settings
from structest.data.births.panel import IN_UNION
from structest.data.reader import Source
from structest.engine.kernel import solver_name
from structest.models.papers.fertility.income import IncomeStep, estimate_income
from structest.models.papers.fertility.lives.cautions import malawi_inputs, unmeasured_response
from structest.models.papers.fertility.lives.histories import Lived, simulate_lives, split_effect
from structest.models.papers.fertility.lives.outcomes import outcome_axes, population_outcomes
from structest.models.papers.fertility.lives.scenarios import (
    BEHAVIOUR_HELD,
    SCENARIOS,
    FertilityPolicy,
    Levers,
    test_scenario,
)
from structest.models.papers.fertility.lives.totals import RESULT
from structest.models.papers.fertility.parameters import (
    fertility_parameters,
    parameter_meaning,
    published_table,
)
from structest.models.papers.fertility.problem import check_extension
from structest.models.papers.fertility.settings import ADDITIONS, FertilitySettings


class FertilityBase(FertilitySettings):
    Policy: ClassVar[type[Settings]] = FertilityPolicy
    compiled_outcomes: ClassVar[bool] = True
    smooth_draws: ClassVar[bool] = False

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        return fertility_parameters(self, data)

    def specification(self) -> dict[str, Any]:
        """The settings as plain data. An extension's functions appear by name.

        Returns:
            The model's name and settings.
        """
        # A checkpoint is tied to this, so settings that are off do not appear.
        off = set(ADDITIONS) - set(self.additions)
        settings = self.model_dump(mode="json", exclude={"extension", *off})
        if self.extension is None:
            return {"name": self.name, **settings}
        # Only a name from the catalog makes `load` try to rebuild the model.
        return {
            "name": f"extended {self.name}",
            **settings,
            "extension": self.extension._described(),
        }

    def _solver(self) -> str:
        return solver_name()

    def _program_key(self) -> str | None:
        if self.extension is not None or not type(self).__module__.startswith("structest."):
            return None
        return repr((self.specification(), self._solver()))

    def _checked(self, data: Dataset) -> Dataset:
        """The data, once any extension is seen to be valid for them at its starting values."""
        if self.extension:
            check_extension(self, data)
        return data

    def _meaning(self, name: str) -> str:
        return parameter_meaning(self, name)

    def _cautions(self, params: Params, fixed: Collection[str], data: Dataset) -> list[Caution]:
        cause = self._why_unmeasured(params, data) if self.hiv else ""
        response = unmeasured_response(self, params, cause) if cause else []
        return [*response, *malawi_inputs(self, params, fixed)]

    def _why_unmeasured(self, params: Params, data: Dataset) -> str:
        return "counts of children hold no beliefs or test results"

    def _behaviour_held(self, scenario: Scenario, data: Dataset) -> Scenario | None:
        if scenario.parameters or scenario.covariates or not scenario.levers:
            return None
        policy = FertilityPolicy(**scenario.levers)
        if not policy.respond:
            return None
        if Levers.of(policy).actual == Levers.of(FertilityPolicy()).actual:
            return SCENARIOS["baseline"]  # news alone changes nobody's death
        return Scenario(scenario.name, **scenario.levers | BEHAVIOUR_HELD.levers)

    def published(self) -> dict[str, float]:
        """The paper's estimates of this model's parameters.

        Returns:
            The values by name.
        """
        estimates, names = published_table()["estimate"], self.replace(extension=None).parameters()
        unpublished = [name for name in names if name not in estimates]
        if unpublished:
            raise SpecificationError(
                f"The paper has no estimate of {', '.join(unpublished)}: these settings depart "
                "from its specification. Fertility().published() gives the values that it has."
            )
        return {name: float(estimates[name]) for name in names}

    def estimate_income(self, source: Source, **options: Any) -> IncomeStep:
        """Regress log income on the `income` formula, in a table with income and her age.

        Args:
            source: A file or a DataFrame.
            **options: How to read the table: `encoding`, `separator`, `decimal`, `sheet`,
                `member`, `dictionary`, `header_line`, `skip_lines`, `rename`, `recode`, `missing`,
                `combine`, `belief_scale`, `weights`, `weight_type`, `cluster`, `strata`,
                `on_missing` and `on_conflict`. The manual's page on data describes each.

        Returns:
            The regression's `fit`, and its `values` to pass as `fixed`.
        """
        return estimate_income(self, source, **options)

    def scenarios(self) -> dict[str, Scenario]:
        """Besides these, "test_at_N" names a test at any age N.

        Returns:
            Each scenario by its name.
        """
        return dict(SCENARIOS) if self.hiv else super().scenarios()

    def scenario(self, scenario: ScenarioLike) -> Scenario:
        """Look a scenario up by its name.

        Args:
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            The `Scenario`.
        """
        test = test_scenario(scenario) if self.hiv and isinstance(scenario, str) else None
        held = BEHAVIOUR_HELD if scenario == BEHAVIOUR_HELD.name else None
        chosen = test or held or super().scenario(scenario)
        if chosen.levers and not self.hiv:
            raise SpecificationError(f'"{chosen.name}" acts on HIV, which this model leaves out.')
        return chosen

    def grouping(self, by: str | None, scenario: ScenarioLike) -> str | None:
        """Groups by test result are those of the scenario's first listed test."""
        tests = self.scenario(scenario).levers.get("tests")
        if not by or not tests:
            return by
        return "+".join(
            f"{RESULT}@{tests[0]}" if part == RESULT else part for part in group_names(by)
        )

    def changed_data(self, data: Dataset, scenario: Scenario) -> Dataset:
        if not scenario.covariates:
            return data
        if self.has_unions and {"union", *["marriage_age"] * self.premarital} & set(
            dict(scenario.covariates)
        ):
            raise SpecificationError(
                f'"{scenario.name}" sets her unions, which are outcomes here. Change their '
                'log odds instead, as in parameters={"marriage": lambda odds: odds - 0.5}.'
            )
        # Her observed choices play no part, and might precede a later marriage.
        units = replace(data.units, frame=data.frame.assign(pregnant=np.nan))
        if self.has_unions and not self.premarital:
            units = replace(units, frame=units.frame.assign(union=IN_UNION))
        changed = super().changed_data(replace(data, description=units), scenario)
        if changed.labels["equations"] != data.labels["equations"]:
            raise SpecificationError(
                f'"{scenario.name}" changes a set of levels. Declare them in `categories`.'
            )
        return changed

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        return population_outcomes(self, params, data, policy, by, observed)

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        return outcome_axes(self, data, by)

    def life_histories(
        self,
        params: Params,
        data: Dataset,
        scenario: ScenarioLike = "baseline",
        *,
        draws: int = 100,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Simulate `draws` lives for each woman. One seed gives the same luck in every scenario.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            draws: How many lives to simulate for each woman.
            seed: The seed of the random draws.

        Returns:
            A table with a row for each simulated life.
        """
        return self._lives(params, data, scenario, draws, seed)[0]

    def effect_on_births(
        self,
        params: Params,
        data: Dataset,
        scenario: ScenarioLike,
        *,
        draws: int = 100,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A scenario's effect on simulated lives: who has more births or fewer, and why.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            draws: How many lives to simulate for each woman.
            seed: The seed of the random draws.

        Returns:
            A table with a row for all women and one for each type.
        """
        table, baseline = self._lives(params, data, "baseline", draws, seed)
        return split_effect(table, baseline, self._lives(params, data, scenario, draws, seed)[1])

    def _lives(
        self, params: Params, data: Dataset, scenario: ScenarioLike, draws: int, seed: int
    ) -> tuple[pd.DataFrame, Lived]:
        return simulate_lives(self, *self._under(scenario, params, data), data, draws, seed)
