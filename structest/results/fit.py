"""The result of any estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import jax
import pandas as pd
from numpy.typing import ArrayLike

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.files import PathLike
from structest.core.model import Model, ScenarioLike
from structest.core.parameters import Names, Params
from structest.data.expressions import evaluate, parse_expression
from structest.results.appraisal import Cost, Lever, appraise, find_amount
from structest.results.counterfactual import Request, counterfactual
from structest.results.estimates import Estimates, critical_value
from structest.results.storage import write_fit
from structest.results.summary import Summary, summarise, summary_html
from structest.results.validation import (
    FitsFigures,
    HeldOutFigures,
    Validation,
    validate_figures,
    validate_sample,
)
from structest.runtime.xla import entry_point


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """Estimates, their uncertainty, and how they came about.

    A fit that did not converge keeps its last point in `params`, to restart from, and gives no
    standard errors or counterfactuals.

    Args:
        method: "mle", "gmm" or "msm".
        parameters: Each parameter's start, bounds and ties.
        params: A value for each parameter, by name.
        objective: The value that was minimised.
        convergence: How the search ended.
        sample: The size and source of the sample, and what was dropped.
        specification: The model's settings, as plain data.
        versions: The versions of structest, Python and the libraries.
        devices: What the fit ran on.
        identification: Which directions the data determine. None if the fit failed.
        covariances: The covariance of the free parameters, by kind.
        covariance_kind: The kind that is reported by default.
        statistics: Numbers such as "aic".
        tables: DataFrames such as "starts".
        options: The estimator's settings, as plain data.
        model: The model, which a loaded fit may lack.
        data: The data, which a loaded fit may lack.
        estimator: The estimator with its settings, which `refit` runs again.
    """

    @entry_point
    def refit(
        self, data: Dataset | pd.DataFrame | PathLike | None = None, fixed: Params | None = None
    ) -> "Fit":
        """Estimate again with the same settings, on other data or with other fixed values.

        The search starts at this estimate, so types keep their numbers. If the new `fixed` values
        make that far less likely than the first fit's start, a likelihood's search begins there.
        Bounds, ties and the prior stay as they are.

        Args:
            data: A file, a DataFrame, or the result of `model.read`. A table gets this fit's
                weights, clusters and strata from the same columns. The default is the fit's own.
            fixed: Values to hold parameters at, whether they were free or fixed.

        Returns:
            The new fit.

        Examples:
            >>> women = pd.DataFrame({"births": [1, 0, 4, 2, 3, 1], "urban": [1, 1, 0, 0, 0, 1]})
            >>> fit = st.mle(st.Poisson("births ~ urban"), women)
            >>> round(fit.refit(fixed={"urban": 0.0}).params["const"], 3)
            0.606
        """
        self.require_result()
        sample = self._own_share()[1] if data is None else self._read_alike(data)
        return cast(Fit, self.estimator.refit(self, sample, fixed or {}))

    @entry_point
    def validate(
        self,
        data: Dataset | pd.DataFrame | PathLike | HeldOutFigures | None = None,
        *,
        by: str | None = None,
        moments: Names | None = None,
        level: float = 0.95,
    ) -> Validation:
        """Set the model's predictions beside data that it has not seen, and test the gaps.

        Args:
            data: Other units than the fit's: a file, a DataFrame, or the result of `model.read`.
                It gets this fit's categories, and its weights, clusters and strata from the same
                columns. A file is read as the fit's own was. Or `st.Published` figures.
                The default is the moments that the fit left
                out of its own data.
            by: The column, or several joined by "+", whose groups are compared. By default a single
                outcome is compared in up to five groups of rising prediction.
            moments: The names of the moments to compare, or after "!" of those to leave out.
            level: The confidence level of the bands.

        Returns:
            The held-out `loglik`, the `table` of observed against predicted with bands that count
                the noise of both samples, and the `p`-value of its gaps.

        Examples:
            >>> women = pd.DataFrame({"births": [1, 0, 4, 2, 3, 1] * 4, "urban": [1, 0, 0] * 8})
            >>> fit = st.mle(st.Poisson("births ~ urban"), women[:12])
            >>> fit.validate(women[12:]).table["predicted"].round(3).tolist()
            [1.833]
        """
        self.require_result()
        critical_value(level)
        gaps = None
        if isinstance(data, HeldOutFigures):
            gaps, data = data._gaps(self), None
        elif isinstance(self.estimator, FitsFigures):
            gaps = self.estimator._held_out(self, data)
        if gaps is not None:
            if by is not None:
                raise SpecificationError("Published figures cannot be grouped. Leave out `by`.")
            return validate_figures(self, gaps, moments, level)
        new = None if data is None else self._read_alike(data, design_always=True)
        return validate_sample(self, new, by, moments, level)

    def _read_alike(
        self,
        source: Dataset | pd.DataFrame | PathLike,
        design_always: bool = False,
        design: Sequence[str] = ("weights", "clusters", "strata"),
    ) -> Dataset:
        model, own = self._own_share()
        origin = own.units.origin
        alike = origin.options if origin and origin.files and isinstance(source, str | Path) else {}
        data = source if isinstance(source, Dataset) else model.read(source, **alike)
        if levels := _other_levels(data.frame, own.frame):
            data = _with_levels(model, data, levels)
        if design_always or not isinstance(source, Dataset):
            columns = {
                name: own.units.design_columns.get(name)
                for name in design
                if getattr(own.units, name) is not None and getattr(data.units, name) is None
            }
            if unnamed := [name for name, column in columns.items() if column is None]:
                raise SpecificationError(
                    f"This fit does not know which column holds its {unnamed[0]}. Pass "
                    "model.read(table, ...) with the design."
                )
            weights, clusters, strata = map(columns.get, ("weights", "clusters", "strata"))
            data = data.with_design(weights, clusters, strata, own.units.weight_type)
        names: list[str] = []
        if model.differentiable:  # traced, so that the model does not ask that these allow a fit
            jax.eval_shape(lambda bare: names.extend(model.parameters(bare)), data.bare())
        if others := sorted(set(names or model.parameters(data)) ^ set(self.parameters)):
            raise SpecificationError(
                f"These data give the model other parameters: {', '.join(others[:10])}. Declare "
                "each category's levels, or fit afresh."
            )
        return data

    def counterfactual(
        self,
        scenarios: ScenarioLike | Sequence[ScenarioLike] | None = None,
        *,
        by: Names | None = None,
        outcomes: Names | None = None,
        against: ScenarioLike | None = None,
        population: Dataset | pd.DataFrame | PathLike | None = None,
        weights: ArrayLike | str | None = None,
        interval: str | None = "delta",
        level: float = 0.95,
        kind: str | None = None,
        draws: int = 500,
        seed: int = 0,
        check_form: bool = True,
    ) -> pd.DataFrame:
        """Each outcome's level and its difference from the baseline, with confidence intervals.

        Args:
            scenarios: One scenario or several. The default is all that the model names.
            by: What to group by, such as a column's name, or a list of several.
            outcomes: The outcomes to report. Those with further axes, such as profiles by age,
                appear only if named here.
            against: The scenario to compare with, in place of the baseline.
            population: Other units to take the outcomes over, laid out as the fit's own data.
            weights: Other weights: a column, an expression of columns such as "urban == 1", or a
                value for each unit. The default is the column that weighted the fit.
            interval: "delta" for the delta method, "bootstrap" for Krinsky-Robb draws from the
                estimates' normal distribution, or None.
            level: The confidence level of the intervals.
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.
            draws: How many such draws to take.
            seed: The seed of the random draws.
            check_form: Whether a dynamic model's intervals allow for other forms of its payoffs.

        Returns:
            A table with a row for each scenario, outcome and group. What the data do not determine
                has no interval, and its "status" says why.

        Examples:
            >>> women = pd.DataFrame({"births": [1, 0, 4, 2, 3, 1], "urban": [1, 1, 0, 0, 0, 1]})
            >>> fit = st.mle(st.Poisson("births ~ urban"), women)
            >>> effects = fit.counterfactual(st.Scenario("towns", covariates={"urban": 1}))
            >>> effects["difference"].round(3).tolist()
            [-1.167]
        """
        over = against, self._population(population, weights)
        request = Request(by, outcomes, interval, level, kind, draws, seed, check_form, *over)
        return counterfactual(self, scenarios, request)

    def appraise(
        self,
        scenarios: ScenarioLike | Sequence[ScenarioLike],
        outcomes: Names | None = None,
        *,
        cost: Cost | None = None,
        discount: float = 1.0,
        utility_of_money: float | str | None = None,
        worth_in: Lever | None = None,
        by: Names | None = None,
        population: Dataset | pd.DataFrame | PathLike | None = None,
        weights: ArrayLike | str | None = None,
        level: float = 0.95,
        kind: str | None = None,
        check_form: bool = True,
    ) -> pd.DataFrame:
        """How much of a policy's effect lasts, what it costs and what it is worth, for each unit.

        Args:
            scenarios: One scenario or several.
            outcomes: Those whose effects to give. For a dated scenario, these are the effect while
                it holds, the one over her whole life, and the share that lasts.
            cost: The outcome that is the payer's spending, or the price that is paid for each unit
                of some outcomes while the scenario holds, such as {"births": 500}.
            discount: The payer's discount factor, from the start of a dated scenario.
            utility_of_money: That of one unit, or the parameter that holds it. The worth is then a
                sum paid when the scenario starts.
            worth_in: A parameter or a column, for the amount to add to it that is as good as the
                scenario. Or a function from an amount to a `Scenario`.
            by: What to group by, such as a column's name, or a list of several.
            population: Other units, as for `counterfactual`.
            weights: Other weights, as for `counterfactual`.
            level: The confidence level of the intervals.
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.
            check_form: Whether a dynamic model's intervals allow for other forms of its payoffs.

        Returns:
            A table with a row for each scenario, quantity and group: the estimate, its error and
                interval, and the "status" that `counterfactual` gives.

        Examples:
            >>> women = pd.DataFrame({"births": [1, 0, 4, 2, 3, 1], "urban": [1, 1, 0, 0, 0, 1]})
            >>> fit = st.mle(st.Poisson("births ~ urban"), women)
            >>> villages = st.Scenario("villages", covariates={"urban": 0})
            >>> fit.appraise(villages, "mean", cost={"mean": 70})["estimate"].round(2).tolist()
            [1.17, 210.0, 180.0]
        """
        over = None, self._population(population, weights)
        request = Request(by, outcomes, "delta", level, kind, 0, 0, check_form, *over)
        return appraise(self, scenarios, request, cost, discount, utility_of_money, worth_in)

    def find_amount(
        self,
        lever: Lever,
        between: tuple[float, float],
        *,
        target: Mapping[str, float] | None = None,
        effect: Mapping[str, float] | None = None,
        budget: float | None = None,
        cost: Cost | Callable[[float], Cost] | None = None,
        discount: float = 1.0,
        population: Dataset | pd.DataFrame | PathLike | None = None,
        weights: ArrayLike | str | None = None,
        level: float = 0.95,
        kind: str | None = None,
        check_form: bool = True,
    ) -> pd.DataFrame:
        """The amount of a lever that meets a target or spends a budget, with its interval.

        Args:
            lever: A parameter or a column to add the amount to, or a function from the amount to a
                `Scenario`.
            between: The least and the most amount to try.
            target: The level that an outcome is to reach, such as {"births": 2.1}.
            effect: Or its difference from the baseline.
            budget: Or the cost for each unit.
            cost: With a budget, as for `appraise`, or a function from the amount to that.
            discount: The payer's discount factor, from the start of a dated scenario.
            population: Other units, as for `counterfactual`.
            weights: Other weights, as for `counterfactual`.
            level: The confidence level of the interval.
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.
            check_form: Whether a dynamic model's interval allows for other forms of its payoffs.

        Returns:
            One row, with the columns of `appraise`.

        Examples:
            >>> women = pd.DataFrame({"births": [1, 0, 4, 2, 3, 1], "urban": [1, 1, 0, 0, 0, 1]})
            >>> fit = st.mle(st.Poisson("births ~ urban"), women)
            >>> fit.find_amount("const", (-1, 1), target={"mean": 2.1})["estimate"].round(3).item()
            0.136
        """
        over = None, self._population(population, weights)
        request = Request(None, None, "delta", level, kind, 0, 0, check_form, *over)
        aims = {"target": target, "effect": effect, "budget": budget}
        return find_amount(self, lever, between, request, aims, cost, discount)

    def _population(
        self, source: Dataset | pd.DataFrame | PathLike | None, weights: ArrayLike | str | None
    ) -> Dataset | None:
        if source is None and weights is None:
            return None
        self.require_result()
        model, data = self.require_model()
        if getattr(model, "_has_own_population", False):
            raise SpecificationError(
                f"The {model.name} model has a `population` of its own. Change that, or use `by`."
            )
        if source is not None:
            data = self._read_alike(source, design=("weights",) * (weights is None))
        if isinstance(weights, str) and weights not in data.frame:
            values = evaluate(parse_expression(weights), data.frame).rename(weights)
            weights = replace(data.units, frame=values.to_frame()).column(weights)
        return data.with_design(weights, weight_type=None if weights is None else "sampling")

    def summary(self, kind: str | None = None) -> Summary:
        """The fit as text, with standard errors of this kind.

        Args:
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.

        Returns:
            The text.
        """
        return summarise(self, kind)

    def save(self, path: PathLike, *, data: bool | Names = False, overwrite: bool = False) -> Path:
        """Write a folder that `st.load` opens. By default it holds nothing of any one unit.

        It records where the data file is and its digest, so that `st.load` finds the rows again.

        Args:
            path: The folder to write.
            data: True for a copy of the columns that the model and the design read, which only you
                can open. Or the names of further columns to keep with those.
            overwrite: Whether to replace what is already there.

        Returns:
            The path that was written.
        """
        return write_fit(self, Path(path), data, overwrite)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary_html(self)


def _other_levels(new: pd.DataFrame, fitted: pd.DataFrame) -> dict[str, pd.Index]:
    """The fit's levels, for each category that was coded otherwise in the new rows."""
    return {
        name: column.cat.categories
        for name, column in fitted.select_dtypes("category").items()
        if isinstance(new.dtypes.get(name), pd.CategoricalDtype)
        and not new[name].cat.categories.equals(column.cat.categories)
    }


def _with_levels(model: Model, data: Dataset, levels: dict[str, pd.Index]) -> Dataset:
    """Read again with the fit's levels first, so that each coefficient keeps its meaning."""
    frame, units = data.frame, data.units
    for name, known in levels.items():
        frame[name] = frame[name].cat.set_categories(
            known.union(frame[name].cat.categories, sort=False)
        )
    again = model.read(frame).with_design_of(units)
    kept = {name: getattr(units, name) for name in ("source", "flow", "design_columns")}
    return replace(again, description=replace(again.units, **kept))
