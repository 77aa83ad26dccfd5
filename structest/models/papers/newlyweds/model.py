"""The newly-weds microsimulation as estimators and users see it."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from pydantic import Field

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.limits import MOST_SIMULATED, check_sample_size
from structest.core.model import SHARE, Axes, ScenarioLike
from structest.core.parameters import Parameters, Params
from structest.core.privacy import count_units
from structest.core.scenario import Scenario
from structest.core.settings import Settings
from structest.data.reader import TableModel
from structest.data.table import Table
from structest.models.papers.newlyweds.infections import OTHER_INFECTIONS
from structest.models.papers.newlyweds.outcomes import (
    estimates,
    history_table,
    outcome_ages,
    outcome_table,
    weddings,
)
from structest.models.papers.newlyweds.parameters import (
    NewlywedsPolicy,
    Region,
    checked_inputs,
    input_table,
    newlyweds_parameters,
)
from structest.models.papers.newlyweds.reproduction import FIRST_AGE, LAST_AGE
from structest.models.papers.newlyweds.simulation import Lives, simulate_lives
from structest.runtime.xla import check_arithmetic

_AGES, _TESTS = ("bride_age", "groom_age"), ("bride_hiv", "groom_hiv")
_TYPICAL_AGE = 20
_SPARE_WOMEN = (1.1, 1.5, 10.0)  # for each couple wanted, since some die before the wedding


def _moments(couples: Mapping[str, Any]) -> dict[str, np.ndarray]:
    her_age, his_age, bride, groom = (np.asarray(couples[n], float) for n in _AGES + _TESTS)
    return {
        "bride_age": her_age,
        "bride_age_spread": (her_age - _TYPICAL_AGE) ** 2,
        "age_gap": his_age - her_age,
        "age_gap_squared": (his_age - her_age) ** 2,
        "bride_hiv": bride,
        "groom_hiv": groom,
        "both_hiv": bride * groom,
        "bride_hiv_x_age": bride * (her_age - _TYPICAL_AGE),
        "groom_hiv_x_age": groom * (his_age - _TYPICAL_AGE),
    }


class Newlyweds(TableModel):
    """HIV among brides and grooms in rural Malawi, after Bracher, Santow and Watkins (2003).

    All scenarios share their random draws.

    Args:
        region: "south", "centre" or "north", which picks the published inputs.
        couples: How many women and their grooms to simulate.
        follow_to: The wife's age to follow them to. By default the simulation stops at the wedding.
        seed: The seed of the random draws.
        spouse_gap: Whether the published age gaps between spouses are each a "mean" or a "median".
        last_affair: Whether an affair that lasts to the wedding is with the "groom", or with a
            "boyfriend" whose infections are simulated apart from the groom's.
    """

    _BOUNDS: ClassVar = {"*hiv*": SHARE}
    name: ClassVar[str] = "newlyweds"
    differentiable: ClassVar[bool] = False
    Policy: ClassVar[type[Settings]] = NewlywedsPolicy

    region: Region = "south"
    couples: int = Field(default=10_000, ge=1, le=MOST_SIMULATED)
    follow_to: int | None = Field(default=None, ge=16, le=LAST_AGE)
    seed: int = Field(default=0, ge=0)
    spouse_gap: Literal["mean", "median"] = "mean"
    last_affair: Literal["groom", "boyfriend"] = "groom"

    def prepare(self, table: Table) -> Dataset:
        table.require(*_AGES, *_TESTS)
        if table.has("couple"):
            ids = table.identifier("couple", "couple")
            table.complain(ids.duplicated() & ids.notna(), "a second row; a couple has one.")
        for name in _AGES:
            table.number(name, FIRST_AGE, 120, whole=True)
        for name in _TESTS:
            table.flag(name)
        units = table.units()
        return Dataset({n: units.frame[n].to_numpy(float) for n in _AGES + _TESTS}, {}, units)

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """All inputs. The two HIV transmission rates are free, and the rest fixed.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        return newlyweds_parameters(self.region)

    def _meaning(self, name: str) -> str:
        return self.inputs()["meaning"].get(name, "")

    def published(self) -> dict[str, float]:
        """The paper's inputs, with the assumed and calibrated ones that it leaves open.

        Returns:
            The values by name.
        """
        return self.inputs()["value"].to_dict()

    def inputs(self) -> pd.DataFrame:
        """Each input's value, bounds, source and meaning.

        Returns:
            A table with a row for each input.
        """
        return input_table(self.region)

    def scenarios(self) -> dict[str, Scenario]:
        """The scenarios that can be asked for by name.

        Returns:
            Each scenario by its name.
        """
        changes: dict[str, dict[str, Any]] = {
            "baseline": {},
            "no_hiv": {"hiv_in_*": 0.0},
            "no_other_infections": {f"{name}_in_*": 0.0 for name in OTHER_INFECTIONS},
            "half_bar_girls": {"*_bar_propensity": lambda share: share / 2},
            "half_peers": {"single_peer_propensity": lambda share: share / 2},
            "later_marriage": {"marriage_onset": lambda age: age + 2},
            "faithful": {"*_affair_propensity": 0.0, "married_bar_propensity": 0.0},
            "no_breastfeeding": {"breastfeeding": 0.0},
        }
        named = {name: Scenario(name, parameters=change) for name, change in changes.items()}
        return named | {"condoms": Scenario("condoms", condom_use=0.5)}

    def tabulate(
        self, params: Params, scenarios: ScenarioLike | Sequence[ScenarioLike] = "baseline"
    ) -> pd.DataFrame:
        """Tidy outcomes and their differences from the baseline, with Monte Carlo errors.

        Args:
            params: A value for each parameter, by name.
            scenarios: One scenario or several.

        Returns:
            A table with a row for each outcome and case.
        """
        asked = [scenarios] if isinstance(scenarios, str | Scenario) else list(scenarios)
        if not asked:
            raise SpecificationError("No scenario is given.")
        chosen = [self.scenario(scenario) for scenario in asked]
        baseline, tables = self._lives(params, "baseline"), []
        for scenario in chosen:
            changed = scenario.parameters or scenario.levers or scenario.covariates
            lives = self._lives(params, scenario) if changed else baseline
            tables.append(outcome_table(lives, baseline, self.follow_to))
            tables[-1].insert(0, "scenario", scenario.name)
        return pd.concat(tables, ignore_index=True)

    def histories(self, params: Params, scenario: ScenarioLike = "baseline") -> pd.DataFrame:
        """One row for each simulated woman and her groom, whether or not she lived to marry.

        Args:
            params: A value for each parameter, by name.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            A table with a row for each simulated life.
        """
        return history_table(self._lives(params, scenario))

    def outcomes(
        self,
        params: Params,
        data: Dataset | None = None,
        scenario: ScenarioLike = "baseline",
        by: str | None = None,
    ) -> dict[str, Any]:
        """The values of `tabulate` by name. They depend on no data.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            by: What to group by, such as a column's name.

        Returns:
            Each outcome by name.
        """
        if by is not None:
            raise SpecificationError(
                f'The simulated couples have no groups such as "{by}". '
                'Ask for an outcome by age instead, such as "groom_hiv_by_age".'
            )
        found = estimates(self._lives(params, scenario), self.follow_to)
        return {name: estimate.value for name, estimate in found}

    def _outcome_noise(
        self, params: Params, data: Dataset, scenario: ScenarioLike
    ) -> dict[str, np.ndarray]:
        found = estimates(self._lives(params, scenario), self.follow_to)
        return {name: estimate.influence for name, estimate in found}

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        return {name: {"age": ages} for name, ages in outcome_ages(self.follow_to).items()}

    def simulate(self, params: Params, size: int, *, seed: int = 0) -> pd.DataFrame:
        """A simulated survey of `size` couples on their wedding day.

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.

        Returns:
            The survey, in the form that `read` takes.
        """
        check_sample_size(size)
        couples = self._survey(params, size, jax.random.key(seed))
        return pd.DataFrame({"couple": np.arange(size) + 1, **couples}).astype(int)

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """One name for each moment.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        return list(_moments(data.arrays))

    def observed_moments(self, data: Dataset) -> Float[np.ndarray, "couples moments"]:
        """Each unit's contribution to the moments of the data.

        Args:
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        return np.column_stack(list(_moments(data.arrays).values()))

    def predicted_moments(
        self, params: Params, data: Dataset, key: Array | None
    ) -> Float[np.ndarray, "1 moments"]:
        """The means of one simulated survey as large as the data.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            key: A JAX random key for one simulated sample, or None for exact moments.

        Returns:
            An array with a column for each moment, and a row for each unit or one for all.
        """
        if key is None:
            raise SpecificationError(
                "The newly-weds model has no exact moments. Use st.msm with draws of 1 or more."
            )
        simulated = _moments(self._survey(params, len(data), key))
        return np.array([[values.mean() for values in simulated.values()]])

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Tables of observed against predicted values.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        simulated = pd.DataFrame(weddings(self._lives(params, "baseline"))).query("married")
        weights = data.units.weights if data.units.weights is not None else 1.0
        observed = pd.DataFrame(data.arrays).assign(weight=weights)

        def ages(couples: pd.DataFrame, spouse: str) -> pd.Series:
            return couples[f"{spouse}_age"].clip(15, 30).astype(int).rename("age")

        def prevalence(couples: pd.DataFrame, spouse: str) -> pd.Series:
            age = ages(couples, spouse)
            infected = couples[f"{spouse}_hiv"] * couples["weight"]
            return infected.groupby(age).sum() / couples["weight"].groupby(age).sum()

        return {
            f"HIV among {spouse}s by age (15 and under to 30 and over)": pd.DataFrame(
                {
                    "observed": prevalence(observed, spouse),
                    "predicted": prevalence(simulated.assign(weight=1.0), spouse),
                    "people": count_units(data.units, ages(observed, spouse)),
                }
            )
            for spouse in ("bride", "groom")
        }

    def _lives(self, params: Params, scenario: ScenarioLike) -> Lives:
        chosen = self.scenario(scenario)
        if chosen.covariates:
            raise SpecificationError(
                f'Scenario "{chosen.name}" changes covariates, and the newly-weds model has none. '
                "Change its parameters instead."
            )
        changed, _, policy = self._under(chosen, params)
        check_arithmetic()
        inputs = self._inputs(changed, policy)
        return simulate_lives(inputs, jax.random.key(self.seed), self.couples, self.follow_to or 0)

    def _inputs(self, params: Params, policy: NewlywedsPolicy) -> dict[str, float]:
        """The readings go in as numbers, so that all of them share one compiled program."""
        return checked_inputs(params, policy) | {
            "median_spouse_gap": float(self.spouse_gap == "median"),
            "affair_with_groom": float(self.last_affair == "groom"),
        }

    def _survey(self, params: Params, size: int, key: Array) -> dict[str, np.ndarray]:
        """The first `size` couples who live to their wedding."""
        inputs = self._inputs(params, NewlywedsPolicy())
        for spare in _SPARE_WOMEN:
            day = weddings(simulate_lives(inputs, key, int(spare * size) + 16, 0))
            married = np.flatnonzero(day.pop("married"))
            if len(married) >= size:
                return {name: values[married[:size]] for name, values in day.items()}
        raise SpecificationError(
            "At these parameters fewer than one couple in ten live to their wedding. "
            "Check the ages at marriage and the risks of HIV."
        )
