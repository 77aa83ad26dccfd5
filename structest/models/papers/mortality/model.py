"""The mortality model as estimators and users see it."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError, check_choice
from structest.core.model import POSITIVE, Axes, Caution, ScenarioLike
from structest.core.parameters import Parameters, Params
from structest.core.scenario import Scenario
from structest.data.reader import Source
from structest.data.table import Table
from structest.estimators.type_names import describe_by_stem
from structest.inference.hypotheses import delta_method
from structest.models.common.assumed import assumed_inputs
from structest.models.common.equation import can_inspect
from structest.models.papers.mortality import differentials
from structest.models.papers.mortality.diagnostics import answer_tables
from structest.models.papers.mortality.differentials import (
    available_risks,
    equations_of,
    find_groups,
    in_row_order,
    personal_outcomes,
    require_same_people,
    risk_factor,
    weights_of,
)
from structest.models.papers.mortality.equations import Equations
from structest.models.papers.mortality.parameters import (
    neutral_parameters,
    published_values,
    survey_parameters,
)
from structest.models.papers.mortality.schedules import (
    Schedules,
    calibrate,
    life_table,
    schedules_in,
)
from structest.models.papers.mortality.settings import ANSWERS, MortalitySettings, Risk
from structest.models.papers.mortality.simulation import simulate_survey
from structest.models.papers.mortality.survey import check_survey, declared_columns
from structest.results.fit import Fit

_OUTCOMES = ("aids_deaths", "other_deaths", "relative_risk", "risk_factor")
_AS_OBSERVED = differentials.Policy()

_MEANINGS = {
    "men_partners": "probit for the number of partners, men",
    "men_condom": "probit for condom use, men",
    "men_knows": "probit for knowing someone with AIDS, men",
    "men_spouse_only": "probit for sex with a spouse only, men",
    "women_partners": "probit for the number of partners, women",
    "women_condom": "probit for condom use, women",
    "women_knows": "probit for knowing someone with AIDS, women",
    "women_spouse_only": "probit for sex with a spouse only, women",
}


class Mortality(MortalitySettings):
    """AIDS mortality by social group, after Cogneau and Grimm (2003).

    Probits for partners, condom use and knowing someone with AIDS give each person a risk factor,
    which shares out the AIDS deaths of that sex and age in a calibrated life table. With no
    arguments, the published specification. `men` and `women` hold each sex's formula and ages.
    `risk` and `year` choose the risk factor and the level of mortality. `projection` holds the
    life tables' targets, and `ledermann` their family, if it is not Coale-Demeny West.

    Args:
        men: The men's formula, ages and other settings.
        women: The same for women.
        categories: The levels of some categories, the base first. Those of others are inferred.
        knows_someone: Whether there is a probit for knowing someone with AIDS.
        partner_prevalence: The share of partners who are infected.
        risk: The risk factor, "P1" to "P4".
        year: The calendar year, which sets the level of mortality.
        projection: What the life tables must return in each year.
        ledermann: The coefficients of a Ledermann family of life tables. The default family is
            Coale-Demeny West.
        aids_scaling: What is multiplied to reach the life expectancy with AIDS: the model "table"
            for that life expectancy, or its "gap" from the model table without AIDS.
    """

    _BOUNDS: ClassVar = {"*": POSITIVE}
    name: ClassVar[str] = "mortality"
    compiled_outcomes: ClassVar[bool] = True
    Policy: ClassVar[type[differentials.Policy]] = differentials.Policy

    def prepare(self, table: Table) -> Dataset:
        return check_survey(self, table)

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        found: list[Any] = []
        for sex, columns in (declared_columns(self) if data is None else data.labels).items():
            equations = Equations(self, sex, columns)
            own = None if data is None else data.arrays[sex]
            if (
                data is not None
                and data.description
                and own
                and own.answers
                and can_inspect(own.age)
            ):
                found += survey_parameters(equations, own, data.units)
            else:
                found += neutral_parameters(equations)
        return Parameters(found)

    def _cautions(self, params: Params, fixed: Collection[str], data: Dataset) -> list[Caution]:
        held = [name for name in fixed if params[name] == published_values().get(name)]
        source = "Cogneau and Grimm (2003), for Côte d'Ivoire"
        return assumed_inputs(self, source, ("projection", "partner_prevalence"), held)

    def _meaning(self, name: str) -> str:
        return describe_by_stem(name, _MEANINGS)

    def published(self) -> dict[str, float]:
        """Tables 1 to 3. The cut points are set from Table A3, and `spouse_only` is assumed.

        Returns:
            The values by name.
        """
        values, names = published_values(), self.parameters()
        if unpublished := [name for name in names if name not in values]:
            raise SpecificationError(
                f"The paper has no value for {', '.join(unpublished)}. Start from "
                "Mortality().published(), and add your own."
            )
        return {name: values[name] for name in names}

    def simulate(self, params: Params, size: int, *, seed: int = 0) -> pd.DataFrame:
        """A simulated survey of `size` people, a quarter of them men, with assumed covariates.

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.

        Returns:
            The survey, in the form that `read` takes.
        """
        return simulate_survey(self, params, size, seed)

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "people"]:
        """Each person's log-likelihood, summed over the questions that they answered.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        if not any(own.answers for own in data.arrays.values()):
            raise SpecificationError(
                f"These data have none of the columns {', '.join(ANSWERS)}, so they serve for "
                "prediction only."
            )
        return _loglik(self, dict(params), data.bare())

    def risk_factors(self, params: Params, data: Dataset) -> dict[str, Float[Array, "people"]]:
        """P1 to P4 for each person, before they are normalised.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each risk factor by name.
        """
        return {risk: self._risk(params, data, risk) for risk in available_risks(self)}

    def schedules(self, targets: Mapping[str, Any] | None = None) -> Schedules:
        """Yearly death probabilities in `year`: `other` and `aids`, each [men and women, ages].

        `targets` replaces some of the projection's values in that year, such as
        "life_expectancy_men_aids". The result is differentiable in them, and NaN if out of reach.

        Args:
            targets: Values that replace the projection's in that year.

        Returns:
            The two schedules.
        """
        if targets is None:
            return schedules_in(self.year, self.projection, self.ledermann, self.aids_scaling)
        usual = self.projection.at(self.year)
        for name in targets:
            check_choice("target", name, usual)
        return calibrate(usual | dict(targets), self.ledermann, self.aids_scaling)

    def life_table(self, year: float | None = None) -> pd.DataFrame:
        """Deaths, survivors and life expectancy by sex and age, without AIDS and with it.

        Args:
            year: The calendar year. The default is the model's own.

        Returns:
            A table with a row for each sex and age.
        """
        return life_table(self._with(year=year).schedules())

    def aids_deaths(
        self, params: Params, data: Dataset, targets: Mapping[str, Any] | None = None
    ) -> Float[Array, "people"]:
        """Each person's probability of dying of AIDS within the year.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            targets: Values that replace the projection's in that year.

        Returns:
            One probability for each person.
        """
        risk = self._risk(params, data, self.risk)
        schedules = self.schedules(targets)
        return personal_outcomes(risk, risk, data.bare(), weights_of(data), schedules)[
            "aids_deaths"
        ]

    def death_probabilities(
        self,
        estimates: Fit | Params,
        survey: Dataset | Source | None = None,
        *,
        by: str | Sequence[str] | None,
        risk: Risk | None = None,
        year: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Yearly death probabilities by group, in the fit's own survey or in any other.

        With a fit, those from AIDS have a standard error and an interval. These reflect the
        probits alone: the life table and the survey's make-up are taken as known.

        Args:
            estimates: A fit, or parameter values by name.
            survey: The people to predict for. The default is the fit's own survey.
            by: Columns to group by, as a list or as "a+b". None gives one group.
            risk: The risk factor, "P1" to "P4".
            year: The calendar year. The default is the model's own.
            level: The confidence level of the intervals.

        Returns:
            A table of estimates, standard errors and intervals.
        """
        model, fit = (
            self._with(risk=risk, year=year),
            estimates if isinstance(estimates, Fit) else None,
        )
        if fit:
            fit.require_result()
        if survey is None and fit is None:
            raise SpecificationError("Parameter values come with no people: pass a survey too.")
        survey = fit.require_model()[1] if fit and survey is None else survey
        data = survey if isinstance(survey, Dataset) else self.read(survey)
        groups = find_groups(data, by)
        params = dict(estimates.params if isinstance(estimates, Fit) else estimates)
        people = model._personal(params, params, data, data, _AS_OBSERVED)
        means = {
            name: np.bincount(groups.codes, groups.shares * np.asarray(people[name]))
            for name in ("relative_risk", "other_deaths", "aids_deaths")
        }
        table = groups.table.assign(**means)
        if fit is None:
            return table
        errors = delta_method(
            fit, lambda p: groups.mean(model.aids_deaths(p, data), True), level=level
        )
        errors.loc[groups.whole, "status"] = "set by the life table"
        return table.assign(**{n: errors[n].to_numpy() for n in ("se", "lower", "upper", "status")})

    def scenarios(self) -> dict[str, Scenario]:
        """The scenarios that can be asked for by name.

        Returns:
            Each scenario by its name.
        """
        named = [
            Scenario("baseline"),
            Scenario("condoms", unprotected=0.5),
            Scenario("one_partner", most_partners=1),
        ]
        used = "education" in [*self.men.variables, *self.women.variables]
        if used and {"none", "literate", "primary"} <= set(self.categories["education"]):
            named.append(Scenario("primary_school", covariates={"education": _at_least_primary}))
        return {scenario.name: scenario for scenario in named}

    def outcomes(
        self,
        params: Params,
        data: Dataset,
        scenario: ScenarioLike = "baseline",
        by: str | None = None,
    ) -> dict[str, Array]:
        """Mean yearly death probabilities and risks. `by`, as in "sex+education", adds axes.

        A scenario's risks are divided by the baseline's means: normalised afresh, they would
        return the life table whatever people did.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            by: What to group by, such as a column's name.

        Returns:
            Each outcome by name.
        """
        chosen = self.scenario(scenario)
        values, changed, policy = self._under(chosen, params, data)
        require_same_people(changed, data)
        people = self._personal(values, params, changed, data, policy)
        groups = find_groups(data, by)
        in_proportion = not (
            chosen.parameters or chosen.covariates or "most_partners" in chosen.levers
        )
        means = {n: groups.mean(people[n], in_proportion and n != "risk_factor") for n in _OUTCOMES}
        return {
            name: mean[0] if by is None else groups.crossed(mean) for name, mean in means.items()
        }

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        return {} if by is None else dict.fromkeys(_OUTCOMES, find_groups(data, by).axes)

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed and predicted answers to each question, by age group.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        return answer_tables(self, params, data)

    def _with(self, **settings: Any) -> "Mortality":
        return self.replace(**{name: v for name, v in settings.items() if v is not None})

    def _personal(
        self, params: Params, usual: Params, data: Dataset, observed: Dataset, policy: Any
    ) -> dict[str, Array]:
        risks = self._risk(params, data, self.risk, policy), self._risk(usual, observed, self.risk)
        return personal_outcomes(*risks, observed.bare(), weights_of(observed), self.schedules())

    def _risk(self, params: Params, data: Dataset, risk: str, policy: Any = _AS_OBSERVED) -> Array:
        # The year plays no part in the risks, so all years share their compiled code.
        timeless = self.replace(risk="P1", year=self.projection.years[0])
        return risk_factor(timeless, dict(params), data.bare(), risk, dict(policy))


def _at_least_primary(education: pd.Series) -> pd.Series:
    return education.mask(education.isin(["none", "literate"]), "primary")


@partial(jax.jit, static_argnums=0)
def _loglik(model: Mortality, params: Params, data: Dataset) -> Float[Array, "people"]:
    parts = {
        sex: e.loglik(params, data.arrays[sex]) for sex, e in equations_of(model, data).items()
    }
    return in_row_order(data, {sex: sum(own.values()) for sex, own in parts.items()})  # type: ignore[misc]
