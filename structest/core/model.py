"""What an estimator may know of a model: a small base class and optional protocols."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from types import FunctionType
from typing import Any, ClassVar, NamedTuple, Protocol, TypeGuard, runtime_checkable

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.core.dataset import Dataset
from structest.core.edits import watched
from structest.core.errors import DataError, SpecificationError, check_choice, list_problems
from structest.core.groups import joined
from structest.core.parameters import Parameters, Params
from structest.core.scenario import Scenario
from structest.core.settings import Settings

ScenarioLike = str | Scenario
Axes = Mapping[str, Sequence[Any]]
"""The labels along each axis of an array outcome, such as {"age": [13, 14, ...]}."""

SHARE, POSITIVE = (0.0, 1.0), (0.0, np.inf)
"""The usual bounds of an outcome."""

FUNCTIONAL_FORM = "behavioural part rests on functional form alone"
"""The status of an effect that no variation in the data measures."""


class Caution(NamedTuple):
    """A note for the summary, and a status for the policy rows (scenario, outcome) it concerns."""

    text: str
    status: str = ""
    concerns: Callable[[Scenario, str], bool] = lambda scenario, outcome: True
    warns: bool = False


class Model(Settings):
    """A model is its settings. It reads data, names its parameters, and may run scenarios."""

    name: ClassVar[str] = "model"
    """The name in specification files and saved results."""

    Policy: ClassVar[type[Settings]] = Settings
    """The levers that a scenario may pull; their defaults are the baseline."""

    differentiable: ClassVar[bool] = True
    """False for a simulation with discrete paths, whose derivatives need finite differences."""

    smooth_draws: ClassVar[bool] = True
    """False if simulated moments jump with the parameters, though the exact ones are smooth."""

    compiled_outcomes: ClassVar[bool] = False
    """True if all scenarios share one compiled program, which a further jit would compile anew."""

    default_weighting: ClassVar[str] = "two-step"
    """What `st.gmm` uses unless told otherwise."""

    _BOUNDS: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """Those of the outcomes, by the first name that matches. `*` is a wildcard."""

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        _watch_methods(cls)

    def read(self, source: Any, **options: Any) -> Dataset:
        """Check a file or a DataFrame, and turn it into arrays."""
        raise NotImplementedError

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters with their default starts. Data add the names of inferred categories."""
        raise NotImplementedError

    def _solver(self) -> str:
        """What solves this model's Bellman equation, if it has one."""
        return ""

    def _why_slower(self, data: Dataset) -> str:
        """What keeps the likelihood of these data from its fastest path, if anything does."""
        return ""

    def _outcomes_on_request(self) -> tuple[str, ...]:
        """Those that `outcomes` gives only if its keyword `outcomes` names them."""
        return ()

    def _idle_moments(self, data: Dataset) -> Sequence[str]:
        """Those that these data cannot inform, which are left out unless the user chooses."""
        return ()

    def _meaning(self, name: str) -> str:
        """A few words on a parameter whose name does not explain itself."""
        return ""

    def _cautions(self, params: Params, fixed: Collection[str], data: Dataset) -> list[Caution]:
        """What a fit assumes, does not measure, or fails to match."""
        return []

    def _behaviour_held(self, scenario: Scenario, data: Dataset) -> Scenario | None:
        """The scenario without anyone's response, if its effects are to be split in two."""
        return None

    def _spillover_held(self, scenario: Scenario, data: Dataset) -> Scenario | None:
        """The scenario with what others do held, if its effects are to be split so."""
        return None

    def _periods_late(self, outcome: str) -> int:
        """How many periods after the choice that brings it an outcome is counted."""
        return 0

    def _outcome_bounds(self, outcome: str, axes: Axes) -> tuple[float, float]:
        """The least and the most that an outcome can be."""
        found = (ends for name, ends in self._BOUNDS.items() if fnmatchcase(outcome, name))
        return next(found, (-np.inf, np.inf))

    def specification(self) -> dict[str, Any]:
        """The settings as plain data, from which the model can be built again.

        Returns:
            The model's name and settings.
        """
        return {"name": self.name, **self.model_dump(mode="json", fallback=repr)}

    def stages(self, data: Dataset) -> Sequence["Stage"]:
        """Easier problems that lead to good starting values, in order.

        Args:
            data: What `model.read` returns.

        Returns:
            The stages, which `st.mle` runs before its search.
        """
        return ()

    def scenarios(self) -> dict[str, Scenario]:
        """The scenarios that can be asked for by name.

        Returns:
            Each scenario by its name.
        """
        return {"baseline": Scenario("baseline")}

    def scenario(self, scenario: ScenarioLike) -> Scenario:
        """Look a scenario up by its name.

        Args:
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            The `Scenario`.
        """
        if isinstance(scenario, Scenario):
            return scenario
        first, plus, rest = (part.strip() for part in str(scenario).partition("+"))
        if plus:
            return self.scenario(first) + self.scenario(rest)
        check_choice("scenario", first, self.scenarios())
        return self.scenarios()[first]

    def outcomes(
        self,
        params: Params,
        data: Dataset,
        scenario: ScenarioLike = "baseline",
        by: str | None = None,
    ) -> dict[str, Array]:
        """Population outcomes under a scenario. With `by`, each gains a first axis of groups.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            by: What to group by, such as a column's name.

        Returns:
            Each outcome by name.
        """
        chosen = self.scenario(scenario)
        world = self._under(chosen, params, data)
        return self.policy_outcomes(*world, self.grouping(joined(by), chosen), data)

    def _under(
        self, scenario: ScenarioLike, params: Params, data: Any = None
    ) -> tuple[dict[str, Any], Any, Any]:
        """The parameters, the data if any are given, and the `Policy` that a scenario leads to."""
        chosen = self.scenario(scenario)
        changed = None if data is None else self.changed_data(data, chosen)
        return chosen.change_parameters(params), changed, self.Policy(**chosen.levers)

    def changed_data(self, data: Dataset, scenario: Scenario) -> Dataset:
        """The data with the scenario's changes to covariates."""
        if not scenario.covariates:
            return data
        try:
            return self.read(scenario.change_covariates(data.frame)).with_design_of(data.units)
        except DataError as error:
            source = f'The table that scenario "{scenario.name}" makes of the data'
            raise SpecificationError(
                list_problems(source, error.problems[:3], error.total)
            ) from None

    def grouping(self, by: str | None, scenario: ScenarioLike) -> str | None:
        """`by` in a form that means the same groups under this scenario and under the baseline."""
        return by

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        """The model's part of `outcomes`. Groups come from `observed`, the data before changes."""
        raise SpecificationError(f"The {self.name} model has no scenario outcomes.")

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        """The axes of each outcome that is not a scalar."""
        return {}

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Titled tables on how well the model fits, indexed by group.

        Reports plot those that have the columns "observed" and "predicted". Those that also have
        "se", or shares with a "count", are tested, and large gaps mark the policies.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        return {}

    def _tables_to_test(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """The `diagnostics`, less any that are costly and have no gaps to test."""
        return self.diagnostics(params, data)


def _watch_methods(kind: type) -> None:
    for name, member in list(vars(kind).items()):
        if isinstance(member, FunctionType) and not name.startswith(("_", "model_")):
            setattr(kind, name, watched(member))


_watch_methods(Model)


@dataclass(frozen=True)
class Stage:
    """One step toward starting values: maximise the likelihood of `data` along `moves`.

    The parameters in one move shift together. Data of the full problem's shape, with some
    observations blanked, reuse its compiled code. With `fan_out`, the parameters of each move are
    then separated, as types must be. `prior_sd` is the standard deviation, in scales, of a normal
    prior around the stage's start, which keeps a rare type's parameters from diverging.
    """

    name: str
    data: Dataset
    moves: Sequence[Sequence[str]]
    fan_out: bool = False
    prior_sd: float | None = None


@runtime_checkable
class HasLikelihood(Protocol):
    def loglik(self, params: Params, data: Dataset) -> Float[Array, "units"]:
        """The log-likelihood of each unit."""


@runtime_checkable
class HasTypes(Protocol):
    def type_logliks(self, params: Params, data: Dataset) -> Float[Array, "units types"]:
        """Log of prior times likelihood; `loglik` is its logsumexp over types."""


def has_types(model: object) -> TypeGuard[HasTypes]:
    """A model in which types are optional has none if its `types` is None."""
    return isinstance(model, HasTypes) and getattr(model, "types", 1) is not None


class TypeLabels(NamedTuple):
    """The names that change if the types are numbered anew.

    Each of `own` has a name for each type, and the first set puts the types in order. Each of
    `odds` has a coefficient of the log odds against type 0, for each other type.
    """

    own: Sequence[Sequence[str]]
    odds: Sequence[Sequence[str]]


@runtime_checkable
class HasTypeLabels(Protocol):
    def _type_labels(self, names: Sequence[str]) -> TypeLabels:
        """Those among the names of its parameters that belong to a type."""


@runtime_checkable
class HasApproximateSolution(Protocol):
    """A likelihood that may rest on a grid, or on fixed points and draws."""

    def _has_kinks(self) -> bool:
        """Whether it is smooth only piece by piece, so that exact curvature would miss some."""

    def _with_other_draws(self, data: Dataset) -> Dataset | None:
        """The data under another seed, for the same compiled code; None if there are no draws."""


class Batch(NamedTuple):
    """Some of a data set's units, by position, as data with `size` rows. The rest are inert."""

    units: np.ndarray
    size: int
    data: Dataset


class Effort(NamedTuple):
    """How the derivatives of a likelihood are best taken on some data.

    With `units`, `loglik` has that length and also takes a value for each unit in place of a
    parameter's one, so all the scores cost one reverse pass. If it is `in_kernel`, the kernel
    does the work. If that is `fused` into one program, a Hessian costs a few evaluations of the
    scores.
    """

    units: int | None = None
    fused: bool = False
    in_kernel: bool = False


@runtime_checkable
class SolvesProblems(Protocol):
    """A costly likelihood, which is computed a batch at a time: on many cores, in little memory."""

    def _effort(self, data: Dataset) -> Effort:
        """For the whole data or a batch."""

    def _batches(self, data: Dataset) -> Sequence[Batch]:
        """Batches of one shape, which hold each unit once."""


class Packed(NamedTuple):
    """The same likelihood from a `model` and `data` that do not depend on any formula's terms.

    For each value that it takes, `names` has an array of the parameters in it, with "" for a 0.
    """

    model: Any
    data: Dataset
    names: dict[str, np.ndarray]


@runtime_checkable
class HasFormulas(Protocol):
    def _packed(self, data: Dataset) -> Packed | None:
        """So that other formulas find the same compiled code. None if the names are needed."""


@runtime_checkable
class HasSimulator(Protocol):
    def simulate(self, params: Params, size: int, *, seed: int = 0) -> pd.DataFrame:
        """A simulated survey of `size` units, in the form that `read` takes."""


@runtime_checkable
class HasMoments(Protocol):
    def moments(self, params: Params, data: Dataset) -> Float[Array, "units moments"]:
        """Each unit's moment conditions, whose mean is zero at the true parameters."""

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """One name for each column of `moments`."""


@runtime_checkable
class HasMatchedMoments(Protocol):
    """Moments that are matched to the data's. Their conditions are observed less predicted."""

    def observed_moments(self, data: Dataset) -> Float[Array, "units moments"]:
        """Each unit's contribution to the moments of the data."""

    def predicted_moments(
        self, params: Params, data: Dataset, key: Array | None
    ) -> Float[Array, "#units moments"]:
        """The model's counterpart, for each unit or in one row for all.

        With a key, from one simulated sample; with None, exact, or a SpecificationError.
        """

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """One name for each moment."""


@runtime_checkable
class HasMomentWeights(Protocol):
    def moment_weights(self, data: Dataset) -> np.ndarray:
        """The first step's weight matrix, or its diagonal."""


@runtime_checkable
class HasClassicalVariance(Protocol):
    def classical_moment_variance(self, params: Params, data: Dataset) -> np.ndarray:
        """The variance of one unit's moments, as the model implies it."""


@runtime_checkable
class HasSmallSampleFactor(Protocol):
    def small_sample_factor(self, data: Dataset, estimated: int, kind: str) -> float:
        """What to multiply this kind of covariance by."""


@runtime_checkable
class HasFitStatistics(Protocol):
    def fit_statistics(
        self, params: Params, data: Dataset, estimated: int, kind: str
    ) -> dict[str, float]:
        """Further statistics of a fit by moments."""


@runtime_checkable
class HasSimulatedSize(Protocol):
    def simulated_size(self, data: Dataset) -> int:
        """The units in one simulated sample, if not as many as in the data."""


@runtime_checkable
class HasAbsorbedEffects(Protocol):
    """The outcomes hold effects that are estimated, and yet are not among the parameters."""

    def _absorbed_errors(
        self, params: Params, data: Dataset, by: str | None
    ) -> Iterator[Float[np.ndarray, "units outcomes"]]:
        """Each unit's part in the error that those give every scenario, some outcomes at a time."""


@runtime_checkable
class HasOutcomeNoise(Protocol):
    """The outcomes are means over simulated draws, which all scenarios share."""

    def _outcome_noise(
        self, params: Params, data: Dataset, scenario: ScenarioLike
    ) -> Mapping[str, np.ndarray]:
        """Each independent draw's share [..., draws] of each outcome's simulation error.

        The squares of the shares sum to the variance.
        """


@runtime_checkable
class HasFreePayoffs(Protocol):
    """A dynamic model, whose policy effects can be checked against other forms of its payoffs."""

    def _with_free_payoffs(
        self, params: Params, data: Dataset
    ) -> tuple[Model, Dataset, Sequence[str]]:
        """This model with `payoff_terms` added, the data as it reads them, and the terms' names.

        With those at zero, its likelihood and outcomes are this model's. A model that has no
        likelihood gives no terms.
        """

    def _values_and_scores(
        self, parameters: Parameters, data: Dataset, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's log-likelihood, and its slopes [units, free], at these free parameters."""


@runtime_checkable
class HasPublishedValues(Protocol):
    def published(self) -> dict[str, float]:
        """The paper's value of each parameter."""


@runtime_checkable
class ReadsData(Protocol):
    def read(self, source: Any, **options: Any) -> Dataset:
        """The least that an estimator asks of a model."""
