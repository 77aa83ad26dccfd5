"""The epidemic as estimators and users see it."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jax import Array

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.limits import check_sample_size
from structest.core.model import SHARE, Axes, ScenarioLike
from structest.core.parameters import Parameters, Params
from structest.core.scenario import Scenario
from structest.data.table import Table
from structest.models.papers.epidemic.parameters import epidemic_parameters, parameter_table
from structest.models.papers.epidemic.run import OUTCOMES, TABLE_1, Run
from structest.models.papers.epidemic.settings import EpidemicPolicy, EpidemicSettings
from structest.models.papers.epidemic.simulation import simulate_epidemic
from structest.models.papers.epidemic.survey import SURVEY_AGES, draw_survey, read_survey
from structest.models.papers.epidemic.world import SEXES, World
from structest.runtime.xla import check_arithmetic

Seeds = int | Sequence[int] | None
"""A number of seeds from 0 up, or the seeds themselves; by default, the model's `replications`."""

_SURVEY_STREAM = 2**31 - 1  # keeps a simulated survey's luck apart from an estimator's draws


class Epidemic(EpidemicSettings):
    """An agent-based HIV epidemic, after Heuveline, Sallach and Howe (2004).

    The defaults are illustrative. Parameters that are left out of `params` keep their defaults.

    Args:
        size: The number of people expected when HIV arrives.
        years: How long to follow them after that.
        burn_in: The years simulated before HIV arrives.
        marriage: The marriage module, "schedule" or "search".
        total_fertility: Births per woman, without HIV.
        place_size: The number of people in a town or village.
        villages_per_town: The number of villages in a district.
        unemployment_bands: Multiples of `unemployment`, dealt to the villages in turn.
        friend_slots: The highest value that `friend_cap` may take.
        room: The space in the arrays for each person expected.
        replications: The number of seeds that outcomes average over.
        survey_years: The years in which a simulated survey is taken.
        survey_regions: The number of separate epidemics in a simulated survey.
    """

    _BOUNDS: ClassVar = {"*prevalence": SHARE}
    name: ClassVar[str] = "epidemic"
    Policy: ClassVar[type[EpidemicPolicy]] = EpidemicPolicy
    differentiable: ClassVar[bool] = False

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        return epidemic_parameters(self.marriage, self.friend_slots)

    def _meaning(self, name: str) -> str:
        return parameter_table(self.marriage)["meaning"].get(name, "")

    def published(self) -> dict[str, float]:
        """The illustrative defaults. The paper itself gives no values.

        Returns:
            The values by name.
        """
        return {name: parameter.start for name, parameter in self.parameters().items()}

    def scenarios(self) -> dict[str, Scenario]:
        """The scenarios that can be asked for by name.

        Returns:
            Each scenario by its name.
        """
        scenarios = (
            Scenario("baseline"),
            Scenario("no_hiv", hiv=False),
            Scenario("no_migration", migration=False),
            Scenario("condoms", condom_use=0.6),
        )
        return {scenario.name: scenario for scenario in scenarios}

    def scenario(self, scenario: ScenarioLike) -> Scenario:
        """Look a scenario up by its name.

        Args:
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            The `Scenario`.
        """
        chosen = super().scenario(scenario)
        if chosen.covariates:
            raise SpecificationError("The epidemic has no covariates; change its parameters.")
        return chosen

    def run(
        self, params: Params | None = None, scenario: ScenarioLike = "baseline", *, seed: int = 0
    ) -> Run:
        """Simulate one population. Runs with one seed share their random numbers.

        Args:
            params: A value for each parameter, by name.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            seed: The seed of the random draws.

        Returns:
            The run, whose methods give tables of its history, places and people.
        """
        changed, _, policy = self._under(scenario, self._complete(params))
        return self._run(changed, policy, _key(seed))

    def trajectories(
        self,
        params: Params | None = None,
        scenario: ScenarioLike = "baseline",
        *,
        seeds: Seeds = None,
    ) -> pd.DataFrame:
        """Every outcome by year: its mean over seeds, with the Monte Carlo error of that mean.

        Args:
            params: A value for each parameter, by name.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            seeds: A number of seeds from 0 up, or the seeds themselves. The default is
                `replications`.

        Returns:
            A table with a row for each outcome and case.
        """
        return over_seeds(
            [self.run(params, scenario, seed=s).history() for s in self._seeds(seeds)]
        )

    def sensitivity(
        self,
        params: Params | None = None,
        ranges: Mapping[str, Sequence[float]] | None = None,
        *,
        seeds: Seeds = None,
    ) -> pd.DataFrame:
        """Table 1's outcomes and prevalence by year, as one parameter at a time takes each value.

        `change` is from `params` on the same seeds. Without `ranges`, the default ranges.

        Args:
            params: A value for each parameter, by name.
            ranges: The values to try for each parameter. The default is each one's documented
                range.
            seeds: A number of seeds from 0 up, or the seeds themselves. The default is
                `replications`.

        Returns:
            A table with a row for each outcome and case.
        """
        base, chosen = self._complete(params), self._seeds(seeds)
        if ranges is None:
            ends = parameter_table(self.marriage)[["low", "high"]].dropna()
            limits = self.parameters()
            ranges = {x: np.minimum(row, limits[x].upper).tolist() for x, row in ends.iterrows()}
        points = [(name, value) for name, values in ranges.items() for value in np.ravel(values)]
        if not points:
            raise SpecificationError('ranges is empty; give values, as in {"unemployment": [0.1]}.')
        variants = [self._complete(base | {name: value}) for name, value in points]

        def histories(values: Params) -> list[pd.DataFrame]:
            return [self.run(values, seed=s).history()[["prevalence", *TABLE_1]] for s in chosen]

        reference, tables = histories(base), {}
        for point, values in zip(points, variants, strict=True):
            varied = histories(values)
            change = over_seeds([new - old for new, old in zip(varied, reference, strict=True)])
            tables[point] = over_seeds(varied).assign(
                change=change["mean"], change_mc_error=change["mc_error"]
            )
        table = pd.concat(tables, names=["parameter", "value"])
        return table.reset_index(["parameter", "value"]).reset_index(drop=True)

    def outcomes(
        self,
        params: Params,
        data: Any = None,
        scenario: ScenarioLike = "baseline",
        by: str | None = None,
    ) -> dict[str, Any]:
        """Means over `replications` seeds: some totals, and each outcome by year. Needs no data.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            by: What to group by, such as a column's name.

        Returns:
            Each outcome by name.
        """
        return super().outcomes(self._complete(params), data, scenario, by)

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Any]:
        if by is not None:
            raise SpecificationError(
                f'The epidemic has no outcomes by "{by}". model.run().places() gives them by place.'
            )
        return _outcomes_of(pd.concat(self._histories(params, policy)).groupby("year").mean())

    def _histories(self, params: Params, policy: EpidemicPolicy) -> list[pd.DataFrame]:
        return [self._run(params, policy, _key(seed)).history() for seed in self._seeds(None)]

    def _outcome_noise(
        self, params: Params, data: Dataset, scenario: ScenarioLike
    ) -> dict[str, np.ndarray]:
        changed, _, policy = self._under(scenario, self._complete(params))
        runs = [_outcomes_of(history) for history in self._histories(changed, policy)]
        shares = {}
        for name in runs[0]:
            # An outcome counts in the seeds where it is defined.
            values = np.ma.masked_invalid(np.stack([run[name] for run in runs], axis=-1))
            count = values.count(axis=-1, keepdims=True)
            gaps = (values - values.mean(axis=-1, keepdims=True)).filled(0.0)
            shares[name] = gaps / np.sqrt(np.where(count > 1, count * (count - 1), np.nan))
        return shares

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        return {name: {"year": list(range(self.years + 1))} for name in OUTCOMES}

    def simulate(self, params: Params, size: int, *, seed: int = 0) -> pd.DataFrame:
        """A survey of `size` people aged 15 to 49, from `survey_regions` separate epidemics.

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.

        Returns:
            The survey, in the form that `read` takes.
        """
        check_sample_size(size)
        years = sorted(set(self.survey_years))
        if years[-1] > self.years:
            raise SpecificationError(
                f"survey_years go up to {years[-1]}, beyond years = {self.years}. Change either."
            )
        cells = self.survey_regions * len(years) * len(SEXES)
        if size < cells:
            raise SpecificationError(
                f"A survey of {size} cannot cover both sexes in {len(years)} years and "
                f"{self.survey_regions} regions. Ask for at least {cells} people."
            )
        sizes = (size // cells + (np.arange(cells) < size % cells)).reshape(self.survey_regions, -1)
        stream, generator = (
            jax.random.fold_in(_key(seed), _SURVEY_STREAM),
            np.random.default_rng(seed),
        )
        samples = {}
        for region, wanted in enumerate(sizes, 1):
            run = self._run(params, self.Policy(), jax.random.fold_in(stream, region), years[-1])
            samples[region] = draw_survey(run, years, wanted.tolist(), generator)
        return pd.concat(samples, names=["region"]).reset_index("region").reset_index(drop=True)

    def prepare(self, table: Table) -> Dataset:
        return read_survey(table, self.years)

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """One name for each moment.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        return [f"{sex} prevalence, year {year}" for year in _years(data) for sex in SEXES]

    def observed_moments(self, data: Dataset) -> Array:
        """Each region's prevalence at ages 15 to 49, by survey year and sex.

        Args:
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        return data.arrays

    def predicted_moments(self, params: Params, data: Dataset, key: Array | None) -> Any:
        """The same in one simulated region.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            key: A JAX random key for one simulated sample, or None for exact moments.

        Returns:
            An array with a column for each moment, and a row for each unit or one for all.
        """
        if key is None:
            raise SpecificationError("The epidemic has no exact moments. Set draws to 1 or more.")
        years = _years(data)
        run = self._run(params, self.Policy(), key, max(years))
        return run.prevalence_by_sex(*SURVEY_AGES)[years].reshape(1, -1)

    def simulated_size(self, data: Dataset) -> int:
        """The regions in one draw, from which `st.msm` takes the simulation's noise.

        Args:
            data: What `model.read` returns.

        Returns:
            The number of regions.
        """
        return 1

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Tables of observed against predicted values.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        draws = [self.predicted_moments(params, data, _key(seed)) for seed in self._seeds(None)]
        fit = {
            "observed": np.average(data.arrays, axis=0, weights=data.units.weights),
            "predicted": np.concatenate(draws).mean(axis=0),
            "people": data.frame.groupby(["year", "sex"], observed=True).size().to_numpy(),
        }
        return {
            f"Prevalence, {sex}s aged 15 to 49": pd.DataFrame(
                {name: values[index::2] for name, values in fit.items()},
                index=pd.Index(_years(data), name="year"),
            )
            for index, sex in enumerate(SEXES)
        }

    def _complete(self, params: Params | None) -> dict[str, float]:
        """All values, checked against their names and bounds."""
        checked = self.parameters().constrain(start=params)
        return {name: parameter.start for name, parameter in checked.items()}

    def _seeds(self, seeds: Seeds) -> list[int]:
        seeds = self.replications if seeds is None else seeds
        chosen = list(range(seeds) if isinstance(seeds, int | np.integer) else seeds)
        if not chosen or len(set(chosen)) < len(chosen):
            raise SpecificationError(f"seeds is {seeds}; give a positive count, or distinct seeds.")
        return chosen

    def _run(
        self, params: Params, policy: EpidemicPolicy, key: Array, years: int | None = None
    ) -> Run:
        check_arithmetic()
        world = World.of(self, years)
        levers = {name: float(value) for name, value in policy.model_dump().items()}
        state, counts = jax.device_get(
            simulate_epidemic(world, self._complete(params) | levers, key)
        )
        if state.full:
            raise SpecificationError(
                f"A place outgrew its arrays, which hold {world.margin:.2f} times the people "
                "expected, so the run was discarded. Give it more room, as in "
                f"Epidemic(room={1.5 * world.margin:.1f})."
            )
        return Run(world, state, counts)


def _outcomes_of(history: pd.DataFrame) -> dict[str, Any]:
    return {
        **{f"final_{x}": history[x].iloc[-1] for x in ("prevalence", "orphans", "population")},
        **{f"total_{x}": history[x].iloc[1:].sum() for x in ("infections", "aids_deaths")},
        **{name: history[name].to_numpy() for name in OUTCOMES},
    }


def over_seeds(histories: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tidy means by outcome and year. An outcome counts in the seeds where it is defined."""
    values = pd.concat(histories).melt(var_name="outcome", ignore_index=False)
    groups = values.groupby(["outcome", "year"], sort=False)["value"]
    return groups.agg(mean="mean", mc_error="sem", seeds="count").reset_index()


def _key(seed: int) -> Array:
    if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise SpecificationError(f"seed is {seed!r}; give a whole number, 0 or more.")
    return jax.random.key(seed)


def _years(data: Dataset) -> list[int]:
    return list(data.labels["years"])
