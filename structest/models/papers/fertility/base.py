"""What the fertility model offers whatever the form of the data: parameters and scenarios."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jax import Array

from structest.core.dataset import Dataset, Units
from structest.core.errors import SpecificationError
from structest.core.groups import group_names
from structest.core.model import POSITIVE, SHARE, Axes, Caution, ScenarioLike
from structest.core.parameters import Parameters, Params, is_traced
from structest.core.scenario import Scenario
from structest.data.reader import Source
from structest.dynamic.indices import declared_equations
from structest.dynamic.lives.policies import BEHAVIOUR_HELD
from structest.estimators.mle.likelihood import unit_scores
from structest.models.papers.fertility.income import IncomeStep, estimate_income
from structest.models.papers.fertility.lives.cautions import malawi_inputs, unmeasured_response
from structest.models.papers.fertility.lives.histories import simulate_lives, split_effect
from structest.models.papers.fertility.lives.outcomes import (
    BY_AGE,
    ON_REQUEST,
    RESULT,
    outcome_axes,
    population_outcomes,
)
from structest.models.papers.fertility.lives.scenarios import (
    SCENARIOS,
    FertilityPolicy,
    test_scenario,
)
from structest.models.papers.fertility.panel.columns import child_fates
from structest.models.papers.fertility.parameters import (
    fertility_parameters,
    parameter_meaning,
    published_table,
)
from structest.models.papers.fertility.problem import TOTALS, declared
from structest.models.papers.fertility.settings import FertilitySettings


class FertilityBase(FertilitySettings):
    """Its data have the labels "model" and "declared", and those of the latter in
    `arrays.declared`."""

    compiled_outcomes: ClassVar[bool] = True
    smooth_draws: ClassVar[bool] = False

    def _arranged(self, units: Units) -> Dataset:
        raise NotImplementedError

    def _women(self, data: Dataset) -> Dataset:
        """The data as a panel."""
        return self._own(data)

    def _own(self, data: Dataset) -> Dataset:
        """The data as this model reads them, if another with the same columns read them."""
        reader = data.labels.get("model")
        if reader == self:
            return data
        if type(reader) is type(self) and data.description and reader._columns == self._columns:
            return self._arranged(data.units)
        raise SpecificationError(
            "These data were read by a model with other formulas, ages or switches. "
            "Read them again: model.read(panel.frame)."
        )

    @property
    def _columns(self) -> tuple[Any, ...]:
        formulas, extension = (
            {name: formula.text for name, formula in self.formulas.items()},
            self.extended,
        )
        ages = self.first_age, self.last_choice_age, self.last_age
        return (
            ages,
            formulas,
            list(self.expectations),
            extension.states,
            extension.choices,
            extension.covariates,
        )

    def _designs(self, data: Dataset) -> dict[str, Any]:
        data = self._own(data)
        return data.labels["declared"].regressors(data.arrays.declared)

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        if data is None:
            return fertility_parameters(
                self, {e.name: (e, None) for e in declared_equations(declared(self))}, None
            )
        designs = self._designs(data)
        if is_traced(data):
            return fertility_parameters(
                self, {name: (e, None) for name, (e, _) in designs.items()}, None
            )
        counted = self.child_hazard is not None and data.description
        return fertility_parameters(
            self, designs, child_fates(self, data.units).sum(axis=0) if counted else None
        )

    def specification(self) -> dict[str, Any]:
        """The settings as plain data. An extension's functions appear by name.

        Returns:
            The model's name and settings.
        """
        settings = self.model_dump(mode="json", exclude={"extension"}, fallback=repr)
        if self.extension is None and not self.reforms:
            return {"name": self.name, **settings}
        # Only a name from the catalog makes `load` try to rebuild the model.
        return {
            "name": f"extended {self.name}",
            **settings,
            "extension": self.extension and self.extension._described(),
        }

    def _solver(self) -> str:
        return declared(self)._solver()

    def _with_free_payoffs(
        self, params: Params, data: Dataset
    ) -> tuple["FertilityBase", Dataset, Sequence[str]]:
        return self, data, ()

    def _values_and_scores(
        self, parameters: Parameters, data: Dataset, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return unit_scores(self, parameters, data, x)

    def _meaning(self, name: str) -> str:
        return parameter_meaning(self, name)

    def _cautions(self, params: Params, fixed: Collection[str], data: Dataset) -> list[Caution]:
        cause = self._why_unmeasured(params, data) if self.hiv else ""
        response = unmeasured_response(self, params, cause) if cause else []
        return [*response, *malawi_inputs(self, params, fixed)]

    def _why_unmeasured(self, params: Params, data: Dataset) -> str:
        return "counts of children hold no beliefs or test results"

    def _behaviour_held(self, scenario: Scenario, data: Dataset) -> Scenario | None:
        policy = FertilityPolicy(**scenario.levers)
        if not (policy.respond and scenario.changes_anything):
            return None
        fatal = not policy.hiv or policy.prevention or policy.survival != 1
        if not (
            fatal or scenario.parameters or scenario.covariates or scenario.dated or self.reforms
        ):
            return SCENARIOS["baseline"]  # news alone changes nobody's death
        return scenario + BEHAVIOUR_HELD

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
        if set(chosen.levers) - {"respond", "reforms"} and not self.hiv:
            raise SpecificationError(f'"{chosen.name}" acts on HIV, which this model leaves out.')
        return chosen

    def grouping(self, by: str | None, scenario: ScenarioLike) -> str | None:
        """Groups by test result are those of the scenario's first listed test."""
        tests = (chosen := self.scenario(scenario)).levers.get("tests")
        by = declared(self).grouping(by, chosen)
        if not by or not tests:
            return by
        return "+".join(
            f"{RESULT}@{tests[0]}" if part == RESULT else part for part in group_names(by)
        )

    def outcomes(
        self,
        params: Params,
        data: Dataset,
        scenario: ScenarioLike = "baseline",
        by: str | None = None,
        outcomes: Sequence[str] | None = None,
    ) -> dict[str, Array]:
        """Means over women, each followed from her marriage.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            by: What to group by: "type", "age", "year", "since_reform", "test_result" and columns
                that are constant for a woman, joined by "+".
            outcomes: The outcomes to compute. Beyond the default ones, there are "welfare",
                "total_fertility", "mean_age_at_birth", "childless" and "progression_1" to
                "progression_5".

        Returns:
            Each outcome by name, with an axis for each grouping.
        """
        chosen = self.scenario(scenario)
        return population_outcomes(
            self, params, self._women(data), chosen, self.grouping(by, chosen), outcomes
        )

    def _periods_late(self, outcome: str) -> int:
        return int(outcome in TOTALS)

    def _outcome_bounds(self, outcome: str, axes: Axes) -> tuple[float, float]:
        if outcome in (*BY_AGE, "childless") or outcome.startswith("progression"):
            return SHARE
        return super()._outcome_bounds(outcome, axes) if outcome == "welfare" else POSITIVE

    def _outcomes_on_request(self) -> tuple[str, ...]:
        return ON_REQUEST

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        return outcome_axes(self, self._women(data), by)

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
        return simulate_lives(
            self, params, self._women(data), self.scenario(scenario), draws, seed
        )[0]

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
        (table, baseline), (_, changed) = (
            simulate_lives(self, params, self._women(data), self.scenario(each), draws, seed)
            for each in ("baseline", scenario)
        )
        return split_effect(table, baseline, changed)
