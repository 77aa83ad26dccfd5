"""Estimates and their uncertainty. `Fit` adds counterfactuals, summaries and storage."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from structest.core.dataset import Dataset, FlowStep, SavedOrigin
from structest.core.errors import EstimationError, SpecificationError, check_choice
from structest.core.model import Caution, Model
from structest.core.parameters import Parameters, Params
from structest.core.status import Status
from structest.optimize.objective import Search
from structest.results.covariance import ROBUST
from structest.results.identification import Identification
from structest.results.prior import FROM_PRIOR, rests_on_prior
from structest.results.robust.leverage import degrees_of_freedom
from structest.results.robust.withheld import EXPLANATIONS, inverted_test, withheld
from structest.runtime.devices import is_distributed

NO_VARIATION = "no variation in the data"

_BY_DESIGN = (ROBUST, "cluster", "jackknife", "bootstrap", "two-step")
_UNCHECKED = ("hessian", "opg", "sandwich", "cluster", "classical")
"""The textbook kinds, which give an error wherever one can be computed."""

_MOST_NOISE = 0.35  # standard errors, which would add an eighth to the variance
_FEW_CLUSTERS = 30
"""An assumption: with fewer degrees of freedom than this, plain clustered errors get a warning."""

_CLEAR_EXCESS = 1.25  # with less, a nominal 95% interval still covers 92%


@dataclass(frozen=True)
class Convergence:
    """How the search ended. `history` is the minimised objective after each accepted step."""

    converged: bool
    message: str
    gradient_norm: float
    history: tuple[float, ...]

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)


@dataclass(frozen=True)
class Sample:
    """What was estimated on. A loaded fit knows its `origin`, and why its data are `lacking`."""

    size: int
    plural: str
    source: str
    digest: str
    flow: tuple[FlowStep, ...]
    weight_type: str | None
    origin: SavedOrigin | None = field(default=None, compare=False, repr=False)
    lacking: str = field(default="", compare=False, repr=False)


class Optimum(NamedTuple):
    """Where a search ended, without errors or warnings. `identify` costs further evaluations."""

    params: dict[str, float]
    search: Search
    identify: Callable[[], Identification]


@dataclass(frozen=True)
class Estimator:
    """How a fit was made, as typed settings, and how to make it again.

    A fit holds this base class itself if it has no objective of its own, as after two steps.
    `step` is that of finite differences, as a share of each parameter's scale.
    """

    step: float | None = field(default=None, kw_only=True)

    @property
    def unshared_noise(self) -> bool:
        """Whether a simulation adds noise that is no part of any unit's terms."""
        return False

    def require_objective(self) -> None:
        if type(self) is Estimator:
            raise self._no_objective()

    def refit(self, fit: "Estimates", data: Dataset, fixed: Params) -> "Estimates":
        """A whole fit on `data` with `fixed` held, searched for from the estimate."""
        raise self._no_objective()

    def optimum(
        self,
        fit: "Estimates",
        data: Dataset,
        fixed: Params | None = None,
        *,
        start: Params | None = None,
        resampled: bool = False,
        random: np.random.Generator | None = None,
    ) -> Optimum:
        """The search of `refit` alone, for replicates and profiles.

        The fit's prior or weight matrix is kept. If `resampled`, moments are centred where the fit
        left them (Hall and Horowitz). With `random`, unshared noise is drawn afresh.
        """
        raise self._no_objective()

    def linear_form(
        self, fit: "Estimates"
    ) -> tuple[Callable[[Parameters], np.ndarray], np.ndarray]:
        """Each unit's scores or moments at the estimate, and the estimate's response to their sum.

        The first is a function of the parameters, of which only the fixed values count.
        """
        raise self._no_objective()

    def error_tables(self, fit: "Estimates") -> Mapping[str, pd.DataFrame]:
        """The tables behind the default errors, computed again from the fit's data."""
        return {}

    def _no_objective(self) -> SpecificationError:
        return SpecificationError(
            "This fit joins two steps, and has no objective of its own. Use its standard errors, "
            "st.wald_test or st.delta_method."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The fields of a `Fit`, which documents them, and what follows from them alone."""

    method: str
    parameters: Parameters
    params: dict[str, float]
    objective: float
    convergence: Convergence
    sample: Sample
    specification: Mapping[str, Any]
    versions: Mapping[str, str]
    devices: str
    identification: Identification | None
    covariances: Mapping[str, np.ndarray]
    covariance_kind: str
    statistics: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    model: Model | None = None
    data: Dataset | None = None
    estimator: Estimator = Estimator()

    @property
    def converged(self) -> bool:
        return self.convergence.converged

    @property
    def loglik(self) -> float | None:
        """The log-likelihood at the estimate, without any penalty; None if there is none."""
        return -self.objective if self.method == "mle" else None

    @property
    def penalty(self) -> float | None:
        """What the prior took from the log-likelihood at the estimate; None without a prior."""
        return self.statistics.get("penalty")

    @property
    def aic(self) -> float | None:
        """Akaike's criterion. Redundant parameters do not count."""
        return self.statistics.get("aic")

    @property
    def bic(self) -> float | None:
        """The Bayesian criterion, with the number of units as the sample size."""
        return self.statistics.get("bic")

    @property
    def failure(self) -> str:
        """Why the fit is not a result, and what to try. Empty if it converged."""
        if self.converged:
            return ""
        return (
            f"The fit did not converge: {self.convergence.message}. Its values are not estimates. "
            "Try more iterations, other starts, or fewer free parameters."
        )

    def require_result(self) -> Identification:
        """The identification of a converged fit; an error for any other."""
        if self.identification is None or not self.converged:
            raise EstimationError(self.failure)
        return self.identification

    def require_model(self) -> tuple[Model, Dataset]:
        """The model and the whole sample, which a loaded fit or one of several processes lacks."""
        if is_distributed():
            raise SpecificationError(
                f"This result needs all {self.sample.size:,} {self.sample.plural}, and each "
                "process holds only its own. Save the fit. Then, in one process, pass all the data "
                "and start=st.load(path) to the estimator, and use the fit that it gives."
            )
        return self._own_share()

    def _own_share(self) -> tuple[Model, Dataset]:
        """The model and this process's data, for what sums over the processes itself."""
        if self.data is None and self.sample.lacking:
            raise SpecificationError(f"This fit cannot compute anything new. {self.sample.lacking}")
        if self.model is None or self.data is None:
            lacking = "model" if self.model is None else "data"
            raise SpecificationError(
                f"This fit was loaded without its {lacking}. Use st.load(path, {lacking}=...)."
            )
        return self.model, self.data

    @property
    def _input_files(self) -> list[Path]:
        """The files that its rows came from, which nothing that it writes may replace."""
        origin = self.sample.origin if self.data is None else self.data.units.origin
        return list(origin.files.values()) if origin else []

    def _require_plain(self) -> None:
        """Refuse a fit to which resampling and the likelihood ratio do not apply."""
        self.estimator.require_objective()
        if self.penalty is not None:
            raise SpecificationError(
                "This fit has a penalty, so its likelihood ratios are not chi-squared, and "
                "resampling would leave the prior's part out of its errors. Use its standard "
                "errors, st.wald_test or st.delta_method, or fit without the penalty."
            )

    def _holding(self, fixed: Params | None) -> Parameters:
        """The parameters, with these held at new values."""
        if not fixed:
            return self.parameters
        held = self.parameters.constrain(fixed=fixed)
        if lost := [name for name, p in held.items() if p.fixed and p.remainder_of]:
            raise SpecificationError(
                f'"{lost[0]}" is what the other shares leave. Fix one of those, or put it earlier.'
            )
        return held

    @property
    def meanings(self) -> dict[str, str]:
        """What each parameter means, where the model says so."""
        model = self.model if isinstance(self.model, Model) else Model()
        return {name: text for name in self.params if (text := model._meaning(name))}

    @property
    def _corrects_dates(self) -> bool:
        """If so, its tables of fit set true dates against misdated ones, and are no test."""
        return "misdating" in self.options

    @cached_property
    def _cautions(self) -> list[Caution]:
        """The model's, or as they were saved if the fit was loaded without it or its data."""
        if isinstance(self.model, Model) and self.data is not None and self.converged:
            found = self.model._cautions(self.params, self.parameters.layout.fixed, self.data)
            return [c for c in found if c.status != Status.REJECTED or not self._corrects_dates]
        return [Caution(text) for text in self.tables.get("cautions", {"text": ()})["text"]]

    @property
    def free_vector(self) -> np.ndarray:
        """The free parameters' values, in the order of the covariance matrix."""
        return np.array([self.params[name] for name in self.parameters.layout.free])

    def free_covariance(self, kind: str | None = None) -> np.ndarray:
        """The covariance within the identified directions, for the delta method."""
        self.require_result()
        check_choice("covariance for this fit", kind or self.covariance_kind, self.covariances)
        return self.covariances[kind or self.covariance_kind]

    def _freedom(self, kind: str | None = None) -> float:
        """The degrees of freedom of this kind of covariance: the design's, or else infinite."""
        kind = kind or self.covariance_kind
        if kind == "bootstrap" and "bootstrap_df" in self.statistics:  # it may have its own design
            return self.statistics["bootstrap_df"]
        return self.statistics.get("design_df", np.inf) if kind in _BY_DESIGN else np.inf

    def _freedom_of(self, slopes: np.ndarray, kind: str | None = None) -> np.ndarray:
        """Those of each function's error, or each set's if `slopes` is [sets, functions, free]."""
        if (kind or self.covariance_kind) != ROBUST or not len(slopes):
            return np.full(len(slopes), self._freedom(kind))
        sets = np.nan_to_num(slopes[:, None] if slopes.ndim == 2 else slopes, posinf=0, neginf=0)
        own_alone = np.count_nonzero(sets, axis=(1, 2)).max() <= 1  # the saved table has those
        saved = {name: table for name, table in self.tables.items() if name != "leverage"}
        tables = saved if own_alone else self._error_tables
        freedom = degrees_of_freedom(tables, sets, self._freedom(kind))
        if not self._trusts_hessian:
            return freedom
        # Only the variance beyond the Hessian's is estimated from the units.
        own, whole = (
            np.sum(sets @ self.covariances[each] * sets, axis=(1, 2))
            for each in ("hessian", ROBUST)
        )
        share = 1 - own / np.where(whole > 0, whole, 1.0)
        return np.where(share > 1e-6, freedom / np.maximum(share, 1e-6) ** 2, np.inf)

    @cached_property
    def _error_tables(self) -> Mapping[str, pd.DataFrame]:
        """The leverages are saved with the microdata alone, so a loaded fit finds them again."""
        if "leverage" in self.tables or self.model is None or self.data is None:
            return self.tables
        return {**self.tables, **self.estimator.error_tables(self)}

    @property
    def _trusts_hessian(self) -> bool:
        """Whether the Hessian's covariance would be right if the model were true."""
        independent = "cluster" not in self.covariances and self.sample.weight_type != "sampling"
        return independent and "hessian" in self.covariances

    def _excess_variance(self, names: Sequence[str]) -> float:
        """The mean ratio of their default variance to the Hessian's, or 1 if it is near that."""
        if self.covariance_kind != ROBUST or not self._trusts_hessian:
            return 1.0
        found = self.require_result()
        slopes = self._slopes([name for name in names if name not in found.unidentified])
        own, whole = (slopes @ self.covariances[each] @ slopes.T for each in ("hessian", ROBUST))
        size = np.sqrt(np.where(np.diag(own) > 0, np.diag(own), np.inf))
        own, whole = (each / np.outer(size, size) for each in (own, whole))
        inverse = np.linalg.pinv(own, rcond=1e-10)
        ratio = np.sum(inverse * whole) / max(np.sum(inverse * own), 1.0)
        return float(ratio) if ratio > _CLEAR_EXCESS else 1.0

    def _slopes(self, names: Sequence[str]) -> np.ndarray:
        """The slopes of these parameters in the free ones."""
        slopes = self.parameters.slopes()
        return np.reshape([slopes[name] for name in names], (len(names), len(self.free_vector)))

    def _withheld(self, slopes: np.ndarray, kind: str | None = None) -> np.ndarray:
        """For each function, why this kind of error would mislead, or ""."""
        tables = {} if (kind or self.covariance_kind) in _UNCHECKED else self.tables
        return withheld(tables, self.require_result(), slopes)

    def _few_clusters(self) -> str:
        """What to tell the reader if the default errors rest on few clusters."""
        if self.covariance_kind != "cluster" or (freedom := self._freedom()) >= _FEW_CLUSTERS:
            return ""
        return (
            f"There are few clusters: the design has {freedom:.0f} degree{'s' * (freedom != 1)} of "
            "freedom. Intervals and tests use t and F, but may still be too narrow if the clusters "
            f'differ in size or in their covariates. Use covariance="{ROBUST}", the default.'
        )

    def _coarse_integration(self) -> str:
        """What to tell the reader if the estimates depend on the model's seed."""
        if (noise := self.statistics.get("integration_noise", 0.0)) <= _MOST_NOISE:
            return ""
        return (
            "The numerical integration is too coarse: another seed would change the results by "
            f"about {noise:.2g} standard errors. Raise `points` and `draws`. If a shock's standard "
            "deviation is nearly 0, set it to 0."
        )

    def _fewer_types(self) -> str:
        """What to tell the reader if some types equal others, or hold no one."""
        if (count := self.statistics.get("distinct_types")) is None:
            return ""
        return (
            f"The data hold fewer types than the model: only {count:.0f} of its "
            f"{self.tables['posterior_types'].shape[1]} types differ. Each of the others is equal "
            "to another type, or has no members. Fit fewer types, and compare fit.bic."
        )

    def _on_withheld(self) -> list[str]:
        """For each reason why identified parameters have no default error: which, and why."""
        status, lines = self.status, []
        for reason, text in EXPLANATIONS.items():
            if names := [name for name, why in status.items() if why == reason]:
                more = f" and {len(names) - 8} more" * (len(names) > 8)
                lines.append(f"No standard error for {', '.join(names[:8])}{more}. {text}")
        return lines

    def _advice(self) -> list[str]:
        """What to try if a plain likelihood leaves parameters drifting toward infinity."""
        found = self.require_result()
        drifts = found.limits.size or (found.unidentified and "posterior_types" in self.tables)
        if self.method != "mle" or self.penalty is not None or not drifts or self._fewer_types():
            return []
        return [
            'Some parameters drift toward infinity or are not identified. With penalty="weak" they '
            "stay finite, and the fit marks each estimate that comes largely from the penalty."
        ]

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The free parameters' covariance; NaN for those that have no standard error.

        Args:
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.

        Returns:
            A square table, labelled by parameter.
        """
        names = list(self.parameters.layout.free)
        matrix, found = self.free_covariance(kind), self.require_result()
        lacking = np.isin(names, [*found.unidentified, *found.on_bound, *self._unvarying(kind)])
        lacking |= self._withheld(np.eye(len(names)), kind) != ""
        return pd.DataFrame(np.where(lacking[:, None] | lacking, np.nan, matrix), names, names)

    def _rests_on_prior(self, slopes: np.ndarray) -> np.ndarray:
        return rests_on_prior(self.tables, self.require_result().identified, slopes)

    def _unvarying(self, kind: str | None = None) -> list[str]:
        """Those whose variance is rounding error, as where there is one unit or a perfect fit."""
        found = self.require_result()
        silent = np.diag(self.free_covariance(kind)) <= 1e-16 * np.sum(found.identified**2, axis=1)
        return [name for name, lacks in zip(found.names, silent, strict=True) if lacks]

    @property
    def status(self) -> dict[str, str]:
        """For each parameter, why it has no standard error, or that it rests on a prior, or ""."""
        return self._status(None)

    def _status(self, kind: str | None) -> dict[str, str]:
        found, notes = self.identification, {}
        if found and self.penalty is not None:
            marked = self._rests_on_prior(np.eye(len(found.names)))
            notes = dict.fromkeys(np.array(found.names)[marked].tolist(), FROM_PRIOR)
        if found and self.converged:
            reasons = self._withheld(np.eye(len(found.names)), kind).tolist()
            notes |= {name: why for name, why in zip(found.names, reasons, strict=True) if why}
        notes |= dict.fromkeys(
            self._unvarying(kind) if found and self.converged else (), NO_VARIATION
        )
        notes |= dict.fromkeys(found.unidentified, "not identified") if found else {}
        notes |= dict.fromkeys(found.on_bound if found else (), "on a bound")
        notes |= dict.fromkeys(
            dict(self.parameters.layout.remainders) if found else (), "the remainder"
        )
        usual = "" if self.converged else "not converged"
        return {
            name: "fixed" if p.fixed else f"= {p.tied_to}" if p.tied_to else notes.get(name, usual)
            for name, p in self.parameters.items()
        }

    def standard_errors(self, kind: str | None = None) -> pd.Series:
        """One for each parameter, NaN where there is none.

        Args:
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.

        Returns:
            The errors by parameter.
        """
        leaders = [p.tied_to or name for name, p in self.parameters.items()]
        errors = pd.Series(dtype=float)
        if self.converged:
            covariance = self.covariance(kind)
            errors = pd.Series(np.sqrt(np.diag(covariance)), covariance.index)
            for name, _ in self.parameters.layout.remainders:
                slope = self.parameters.slopes()[name]
                variance = slope @ self.free_covariance(kind) @ slope
                lacking = self.require_result().undetermined(slope) or not variance > 0
                lacking |= self._withheld(slope[None], kind).item() != ""
                errors[name] = np.nan if lacking else np.sqrt(variance)
        index = pd.Index(list(self.parameters), name="parameter")
        return pd.Series(errors.reindex(leaders).to_numpy(), index, name="se")

    def to_frame(self, kind: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate, standard error, z, p, confidence limits and status, by parameter.

        Args:
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.
            level: The confidence level of the intervals.

        Returns:
            A table with a row for each parameter.
        """
        se = self.standard_errors(kind)
        status = pd.Series(self._status(kind))
        freedom = self._freedom_of(self._slopes(list(se.index)), kind) if self.converged else np.inf
        table = intervals(pd.Series(self.params).reindex(se.index), se, level, freedom)
        tests = self.tables.get("weak_instruments", pd.DataFrame()).groupby(level=0)
        for name, test in tests:
            if status[name] == Status.WEAK_INSTRUMENTS:
                table.loc[name, ["p", "lower", "upper"]] = inverted_test(test["p"][name], level)
        # No true value lies beyond a bound, so cutting the interval there keeps its coverage.
        leaders = [self.parameters[p.tied_to or name] for name, p in self.parameters.items()]
        table["lower"] = np.maximum(table["lower"], [p.lower for p in leaders])
        table["upper"] = np.minimum(table["upper"], [p.upper for p in leaders])
        return table.assign(status=status)

    def posterior_types(self) -> pd.DataFrame:
        """Each unit's probability of each type, given its data.

        Returns:
            A table of units by types.
        """
        self.require_result()
        if "posterior_types" not in self.tables:
            raise SpecificationError("Posterior types need a likelihood fit of a model with types.")
        if self.tables["posterior_types"].empty:  # they are saved only with the rows
            self.require_model()
        return self.tables["posterior_types"].copy()


def intervals(
    estimate: pd.Series, se: pd.Series, level: float, freedom: np.ndarray | float
) -> pd.DataFrame:
    """Estimate, standard error, their ratio z, two-sided p and limits, by Student's t."""
    z, margin = estimate / se, critical_value(level, freedom) * se
    tail = np.where(np.isinf(freedom), ndtr(-abs(z)), stdtr(freedom, -abs(z)))
    columns = {"estimate": estimate, "se": se, "z": z, "p": 2 * tail}
    return pd.DataFrame(columns | {"lower": estimate - margin, "upper": estimate + margin})


def critical_value(level: float, freedom: Any = np.inf) -> Any:
    """The half-width of a two-sided interval, in standard errors, for each `freedom`."""
    if not 0 < level < 1:
        raise SpecificationError(f"The level is {level}; give a share such as 0.95.")
    share = (1 + level) / 2
    return np.where(np.isinf(freedom), ndtri(share), stdtrit(freedom, share))[()]
