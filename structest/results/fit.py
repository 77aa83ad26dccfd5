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
    """Estimates, their uncertainty, and how they came about."""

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

        There is a row for each scenario (by default, all that the model names), outcome and `by`
        group. Outcomes with further axes, such as profiles by age, appear if named in `outcomes`.
        `interval` is "delta", "bootstrap" (`draws` from the estimates' normal distribution) or
        None. What the data do not determine gets no interval, and a warning.
        """
        request = Request(by, outcomes, interval, level, kind, draws, seed)
        return counterfactual(self, scenarios, request)

    def summary(self, kind: str | None = None) -> Summary:
        """The fit as text, with standard errors of this kind."""
        return summarise(self, kind)

    def save(self, path: PathLike, *, data: bool = True, overwrite: bool = False) -> Path:
        """Write a folder that `st.load` opens. With `data`, it holds a copy of the microdata."""
        return write_fit(self, Path(path), data, overwrite)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary_html(self)
