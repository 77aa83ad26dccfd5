"""Published figures as further data beside a likelihood or the moments of microdata."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from structest.core.errors import SpecificationError
from structest.core.parameters import Parameters
from structest.estimators.moments.conditions import Conditions
from structest.estimators.moments.steps import MethodOfMoments
from structest.estimators.moments.weights import Variance, inverse_root
from structest.estimators.published.distance import Distance, MinimumDistance, stored_figures
from structest.estimators.published.figures import Published
from structest.optimize.prior import Penalty, Prior
from structest.optimize.trust_region import TOLERANCE
from structest.results.covariance import check_clusters, is_clustered
from structest.results.estimates import Estimator
from structest.results.fit import Fit


@dataclass(frozen=True, eq=False)
class PriorWithFigures(Prior):
    """The figures' normal log-likelihood enters a search and the errors just as a prior does."""

    distance: Distance
    root: np.ndarray

    @classmethod
    def joining(
        cls, prior: Prior | None, published: Published, parameters: Parameters
    ) -> "PriorWithFigures":
        if not published.model.differentiable or published._keys is not None:
            raise SpecificationError(
                "A likelihood can be joined only by figures that are predicted exactly. Use "
                "st.msm with `published`."
            )
        published._check(parameters)
        lower, upper, none = parameters.vector("lower"), parameters.vector("upper"), np.zeros(0)
        flat = Prior(
            np.zeros((0, len(lower))), none, none, none, np.zeros(len(lower)), lower, upper
        )
        distance = Distance(published, parameters, list(range(len(published.names))), None)
        return cls(
            **vars(prior or flat), distance=distance, root=inverse_root(published.covariance)
        )

    def at(self, x: np.ndarray) -> Penalty:
        _, *figures = self.distance.criterion(self.root).point(x)
        parts: Any = zip(super().at(x), [*figures, figures[-1]], strict=True)
        return Penalty(*(a + b for a, b in parts))

    def concluded(self, fit: Fit) -> Fit:
        """The fit with the figures apart from its penalty, and J, which tests that both agree."""
        published, x = self.distance.published, fit.free_vector
        statistics = {k: v for k, v in fit.statistics.items() if k not in ("penalty", "aic", "bic")}
        if len(self.contrasts):
            statistics["penalty"] = super().at(x).value
        tables = stored_figures(published, alone=False)
        if fit.converged:
            at, identified = self.distance.at(x), fit.require_result().identified
            slopes, middle = (
                self.root @ at.jacobian,
                fit.free_covariance() - 2 * identified @ identified.T,
            )
            values, vectors = np.linalg.eigh(np.eye(len(slopes)) + slopes @ middle @ slopes.T)
            # A combination that the microdata say nothing of is fitted exactly, and tests nothing.
            tested = values > 1e-6
            j = float(np.sum((self.root @ at.total @ vectors[:, tested]) ** 2 / values[tested]))
            if freedom := int(tested.sum()):
                statistics |= {"j": j, "j_df": freedom, "j_p": float(chdtrc(freedom, j))}
            tables["published"] = published._table(published.values - at.total)
        return replace(
            fit,
            statistics=statistics,
            tables={**fit.tables, **tables},
            options={**fit.options, "published": published.names},
            estimator=Estimator(),
        )


def fit_with_figures(
    conditions: Conditions, published: Published, asked: MethodOfMoments, **unused: object
) -> Fit:
    """Two-step efficient weights for the moments, which are centred, and the figures together."""
    unused["optimizer"] = None if asked.optimizer == "newton" else asked.optimizer
    unused["tolerance"] = None if asked.tolerance == TOLERANCE else asked.tolerance
    if given := [name for name, value in unused.items() if value is not None]:
        raise SpecificationError(f"`{given[0]}` cannot be combined with `published`. Leave it out.")
    units, parameters = conditions.data.units, conditions.parameters
    check_clusters(units)
    variance = Variance(conditions, "cluster" if is_clustered(units) else "sandwich", True)
    every = list(range(len(published.names)))
    search: Any = {name: getattr(asked, name) for name in ("seed", "starts", "max_iterations")}
    plan = MinimumDistance(**search, step=conditions.step)
    distance = Distance(published, parameters, every, conditions.step, variance)
    return plan.run(distance, parameters.vector("start"))
