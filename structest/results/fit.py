"""The result of any estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from structest.core.files import PathLike
from structest.core.model import ScenarioLike
from structest.core.parameters import Names
from structest.results.counterfactual import Request, counterfactual
from structest.results.estimates import Estimates
from structest.results.storage import write_fit
from structest.results.summary import Summary, summarise, summary_html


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
        options: The estimator's settings.
        model: The model, which a loaded fit may lack.
        data: The data, which a loaded fit may lack.
    """

    def counterfactual(
        self,
        scenarios: ScenarioLike | Sequence[ScenarioLike] | None = None,
        *,
        by: str | None = None,
        outcomes: Names | None = None,
        interval: str | None = "delta",
        level: float = 0.95,
        kind: str | None = None,
        draws: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each outcome's level and its difference from the baseline, with confidence intervals.

        Args:
            scenarios: One scenario or several. The default is all that the model names.
            by: What to group by, such as a column's name.
            outcomes: The outcomes to report. Those with further axes, such as profiles by age,
                appear only if named here.
            interval: "delta" for the delta method, "bootstrap" for Krinsky-Robb draws from the
                estimates' normal distribution, or None.
            level: The confidence level of the intervals.
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.
            draws: How many such draws to take.
            seed: The seed of the random draws.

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
        request = Request(by, outcomes, interval, level, kind, draws, seed)
        return counterfactual(self, scenarios, request)

    def summary(self, kind: str | None = None) -> Summary:
        """The fit as text, with standard errors of this kind.

        Args:
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.

        Returns:
            The text.
        """
        return summarise(self, kind)

    def save(self, path: PathLike, *, data: bool = True, overwrite: bool = False) -> Path:
        """Write a folder that `st.load` opens. With `data`, it holds a copy of the microdata.

        Args:
            path: The folder to write.
            data: Whether to include a copy of the microdata.
            overwrite: Whether to replace what is already there.

        Returns:
            The path that was written.
        """
        return write_fit(self, Path(path), data, overwrite)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary_html(self)
