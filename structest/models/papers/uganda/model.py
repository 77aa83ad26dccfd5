"""The Uganda model as estimators and users see it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.blocks.mixing import Mixing
from structest.core.dataset import Dataset
from structest.core.errors import DataError, SpecificationError
from structest.core.limits import check_sample_size
from structest.core.model import SHARE, Axes, Caution, ScenarioLike
from structest.core.parameters import Parameters, Params, require_values
from structest.core.privacy import count_units
from structest.core.scenario import Scenario
from structest.core.settings import Settings
from structest.data.table import Table
from structest.estimators.type_names import describe_by_stem
from structest.inference.hypotheses import delta_method
from structest.models.common.assumed import assumed_inputs
from structest.models.common.formulas import averaging_weights, group_labels
from structest.models.papers.uganda.histories import SURVEY_GROUPS, read_survey
from structest.models.papers.uganda.infection import (
    chances,
    log_negative_test,
    run_years,
    solve_mixing,
)
from structest.models.papers.uganda.outcomes import (
    decompose,
    scenario_prevalences,
    survey_prevalences,
)
from structest.models.papers.uganda.population import population
from structest.models.papers.uganda.settings import (
    CAUSES,
    GROUPS,
    PREGNANCY_AGES,
    Causes,
    UgandaSettings,
    uganda_parameters,
)
from structest.results.covariance import unit_weights
from structest.results.fit import Fit
from structest.runtime.devices import sum_over_processes

FEWEST_TESTED = 50
"""An assumption: a mixing group with fewer people in the survey keeps the paper's prevalence."""

_MEANINGS = {
    "risk_to_women": "multiple of the per-act risks to women",
    "risk_to_men": "multiple of the per-act risks to men",
    "risk_in_marriage": "multiple of the per-act risk from a spouse",
    "acts": "total sex acts of a group",
    "sti": "share with another infection, in a group",
    "prevalence": "HIV prevalence among partners",
    "assortativity": "tendency of like to mix with like",
    "false_positive": "chance of a false positive test",
    "seed_prevalence": "prevalence among sex workers at the start",
    "virginity_rise": "rise in the share of young virgins",
    "alpha_deaths": "share of high-risk men who die",
}


class Uganda(UgandaSettings):
    """HIV infection from sexual histories, mixing and per-act risks, after Alsan and Cutler (2012).

    Args:
        mixing_system: "paper" or "balanced".
        abstinence_cuts: Whether abstinence lowers every young woman's premarital "acts", or the
            number of "women" who have any.
        years: The length of a sexual history.
        survey_year: The year in which the yearly run ends.
        war_years: The years of war in the yearly run.
        women_risks: The risks per act to women, by age and partner, as in the paper's Table A3.
        men_risks: The same for men.
        yearly_exposure: Whether a step of the yearly run exposes the acts of that "year", or each
            person's whole "history".
    """

    _BOUNDS: ClassVar = {"*": SHARE}
    name: ClassVar[str] = "uganda"
    Policy: ClassVar[type[Settings]] = Causes
    compiled_outcomes: ClassVar[bool] = True

    def prepare(self, table: Table) -> Dataset:
        return read_survey(table, self.years)

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. Its tests set the prevalence among partners.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        parameters = uganda_parameters(self)
        return parameters if data is None else parameters.constrain(start=self._surveyed(data))

    def _surveyed(self, data: Dataset) -> dict[str, float]:
        """Prevalence in each mixing group that has enough tests, less false positives."""
        if not data.labels["tested"] or data.description is None:
            return {}
        people, weights = data.arrays, unit_weights(data.units)
        copies = weights if data.units.weight_type == "frequency" else weights > 0
        tested, size, positive = sum_over_processes(
            *(
                np.bincount(people.group_now, each, len(GROUPS))
                for each in (copies, weights, weights * people.positive)
            )
        )
        false = self.published()["false_positive"]
        return {
            f"prevalence_{name}": max((positive[k] / size[k] - false) / (1 - false), 0.0)
            for k, name in enumerate(GROUPS)
            if tested[k] >= FEWEST_TESTED
        }

    def _cautions(self, params: Params, fixed: Collection[str], data: Dataset) -> list[Caution]:
        starts = self.published()
        held = [name for name in fixed if params[name] == starts[name]]
        settings = ("survey_year", "war_years", "women_risks", "men_risks")
        source = "Alsan and Cutler (2012), for Uganda, or assumptions where they give no figure"
        return assumed_inputs(self, source, settings, held)

    def _meaning(self, name: str) -> str:
        return describe_by_stem(name, _MEANINGS)

    def published(self) -> dict[str, float]:
        """The paper's inputs, with this model's documented assumptions where it gives none.

        Returns:
            The values by name.
        """
        return {name: parameter.start for name, parameter in self.parameters().items()}

    def _values(self, params: Params) -> dict[str, Any]:
        """The values that the model uses, checked where they are plain numbers."""
        known = self.parameters()
        require_values(params, known)
        values = {name: params[name] for name in known}
        plain = {name: v for name, v in values.items() if isinstance(v, int | float)}
        # The mixing system has the better message for totals that it cannot meet.
        known.constrain(start=plain, bounds={"acts_alpha": (0, None)})
        return values | {name: float(value) for name, value in plain.items()}

    def mixing(self, params: Params, scenario: ScenarioLike = "baseline") -> Mixing:
        """Shares of acts: `women` (sex workers, λ, ω) with `men` (α, β, δ), and the reverse.

        Args:
            params: A value for each parameter, by name.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            Each group's shares of acts with the other sex's groups.
        """
        changed, _, policy = self._under(scenario, params)
        return solve_mixing(self, self._values(changed), _switches(policy))

    def _log_negative(self, params: Params, data: Dataset) -> Float[Array, "people"]:
        values = self._values(params)
        return log_negative_test(self, values, data.arrays, solve_mixing(self, values, None))

    def infection_probability(
        self, params: Params, data: Dataset, scenario: ScenarioLike = "baseline"
    ) -> Float[Array, "people"]:
        """Equations 5 and 6: each person's probability of being infected, if alive.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            The probabilities.
        """
        changed, data, policy = self._under(scenario, params, data)
        values, causes = self._values(changed), _switches(policy)
        chance = chances(self, values, data.arrays, solve_mixing(self, values, causes), causes)
        return chance.infected / chance.alive

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "people"]:
        """The log-probability of each person's test result.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        return _log_result(self._log_negative(params, data), _results(data))

    def moments(self, params: Params, data: Dataset) -> Float[Array, "people groups"]:
        """Observed less predicted test results, in each of Table 4's groups that the data hold.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        gap = _results(data) + jnp.expm1(self._log_negative(params, data))
        members = data.arrays.survey_group[:, None] == np.array(_present(data))[None]
        return gap[:, None] * members

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """One name for each moment.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        return [SURVEY_GROUPS[group] for group in _present(data)]

    def simulate(self, params: Params, size: int, *, seed: int = 0) -> pd.DataFrame:
        """A simulated survey of women and men aged 15 to 59, with a test result for each.

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.

        Returns:
            The survey, in the form that `read` takes.
        """
        check_sample_size(size)
        cells, random = population(), np.random.default_rng(seed)
        negative = np.exp(self._log_negative(params, self.read(cells)))
        drawn = random.choice(len(cells), size, p=cells.pop("share"))
        survey = cells.iloc[drawn].reset_index(drop=True)
        survey.insert(0, "person", np.arange(1, size + 1))
        return survey.assign(hiv=(random.random(size) >= negative[drawn]).astype(int))

    def scenarios(self) -> dict[str, Scenario]:
        """The scenarios that can be asked for by name.

        Returns:
            Each scenario by its name.
        """
        levers: dict[str, Any] = {"baseline": {}} | {cause: {cause: True} for cause in CAUSES}
        levers["all"] = dict.fromkeys(CAUSES, True)
        return {name: Scenario(name, **pulled) for name, pulled in levers.items()}

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        values, causes, weights = (
            self._values(params),
            _switches(policy),
            averaging_weights(observed, by),
        )
        chance = chances(self, values, data.arrays, solve_mixing(self, values, causes), causes)
        # People keep the groups that they were observed in, whatever a scenario changes.
        return scenario_prevalences(observed.arrays, chance, weights, _present(observed))

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        groups = group_labels(data, by)
        return dict.fromkeys(("prevalence", "prevalence_women", "prevalence_men"), groups) | {
            "group_prevalence": groups | {"survey_group": list(self.moment_names(data))},
            "pregnant_prevalence": groups | {"pregnant_age": list(PREGNANCY_AGES)},
        }

    def yearly_run(self, params: Params, data: Dataset) -> dict[str, Array]:
        """Grow the epidemic from sex workers alone, feeding each year's prevalence into the next.

        Gives prevalence at the survey, overall and by group, and its `path` in the mixing groups
        at the start of each year up to `survey_year`.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each array by name.
        """
        values, people, weights = self._values(params), data.arrays, averaging_weights(data)
        mixing = solve_mixing(self, values, None)
        if absent := [
            name for name, rows in _ROWS_OF_GROUP.items() if not rows & set(_present(data))
        ]:
            names = ", ".join(absent)
            cause = f"the yearly run needs people in every group, but has none in {names}."
            raise DataError(data.units.source, [cause])
        path, infected = run_years(self, values, people, mixing, weights)
        return survey_prevalences(people, infected, weights, _present(data)) | {"path": path}

    def decomposition(self, params: Params, data: Dataset) -> dict[str, Array]:
        """Changes in prevalence among pregnant women by age: `joint`, and by cause in two ways.

        `alone` is each cause by itself, as in Table 5. The `shapley` values add up to `joint`.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each array by name.
        """
        self.mixing(params, "all")  # compiled code gives NaN where this names the cause
        return decompose(self, self._values(params), data.arrays, averaging_weights(data))

    def decomposition_table(self, fit: Fit, level: float = 0.95) -> pd.DataFrame:
        """The `decomposition` at a fit's estimates, with delta-method intervals.

        Args:
            fit: A fit that converged.
            level: The confidence level of the intervals.

        Returns:
            A table of estimates, standard errors and intervals.
        """
        model, data = fit.require_model()
        if model != self:
            raise SpecificationError("This fit is of another model; use fit.model.")

        def stacked(params: Params) -> Array:
            parts = self.decomposition(params, data)
            return jnp.vstack([parts["alone"], parts["shapley"], parts["joint"]]).ravel()

        rows = [*((m, c) for m in ("alone", "shapley") for c in CAUSES), ("joint", "all")]
        index = pd.MultiIndex.from_tuples(
            [(*row, age) for row in rows for age in PREGNANCY_AGES],
            names=["method", "cause", "pregnant_age"],
        )
        return delta_method(fit, stacked, level=level).set_axis(index)

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Tables of observed against predicted values.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        people, weights = data.arrays, averaging_weights(data)
        rates = {
            "observed": _results(data),
            "predicted": -np.expm1(self._log_negative(params, data)),
        }

        def means(groups: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
            sums = (
                pd.DataFrame(rates).mul(weights, axis=0).assign(size=weights).groupby(groups).sum()
            )
            table = sums[list(rates)].div(sums["size"], axis=0)
            table["people"] = count_units(data.units, groups)
            return table.rename(index=dict(enumerate(names))).rename_axis("group")

        partners = means(people.group_now, GROUPS)[["observed", "people"]]
        partners["assumed"] = [float(params[f"prevalence_{name}"]) for name in partners.index]
        return {
            "Positive tests by group": means(people.survey_group, SURVEY_GROUPS),
            "Prevalence among partners": partners,
        }


_ROWS_OF_GROUP = {"lambda": {0, 1}, "omega": {2, 3}, "alpha": {5, 8}, "beta": {4, 6}, "delta": {7}}


@jax.jit
def _log_result(log_negative: Array, positive: Array) -> Array:
    log_positive = jnp.log(-jnp.expm1(jnp.where(positive, log_negative, -1.0)))
    return jnp.where(positive, log_positive, log_negative)


def _switches(causes: Causes) -> np.ndarray:
    return np.array([getattr(causes, name) for name in CAUSES], float)


def _present(data: Dataset) -> Any:
    return data.labels["survey_groups"]


def _results(data: Dataset) -> Any:
    if not data.labels["tested"]:
        raise SpecificationError('Estimation needs test results: add a column "hiv" of 0 and 1.')
    return data.arrays.positive
