"""The probits of one sex: their coefficients, their likelihood, and the risks that they predict."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from structest.blocks.beans import log_normal_interval
from structest.blocks.shocks import log_choice_probability
from structest.core.errors import SpecificationError
from structest.core.parameters import Params, require_values
from structest.models.common.equation import Equation
from structest.models.papers.mortality.settings import MortalitySettings, Respondents
from structest.models.papers.mortality.survey import NOT_ASKED, Columns, People


@dataclass(frozen=True)
class Equations:
    """Partners (equation 2), condom use (4), knowing someone with AIDS (6), and spouse only."""

    model: MortalitySettings
    sex: str
    columns: Columns

    @property
    def group(self) -> Respondents:
        return self.model.sexes[self.sex]

    @property
    def ordered(self) -> bool:
        return self.group.most_partners > 1

    @property
    def cut_names(self) -> list[str]:
        count = self.group.most_partners if self.ordered else 0
        return [f"{self.sex}_partners_cut_{k}" for k in range(1, count + 1)]

    @property
    def controls(self) -> dict[str, np.ndarray]:
        """The numbers of partners that have a dummy in each probit."""
        counts = np.arange(1, self.group.most_partners + 1)
        return {"condom": counts[1:], "knows": counts}

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """Each equation's coefficients, in the order of its `matrix`."""
        covariates = self.columns.covariates
        terms = {"partners": covariates[1:] if self.ordered else covariates}
        for key in ["condom", "knows"] if self.model.knows_someone else ["condom"]:
            terms[key] = (*covariates, *(f"partners_{k}" for k in self.controls[key]))
        if self.group.spouse_only:
            terms["spouse_only"] = self.columns.spouse_only
        return {key: tuple(f"{self.sex}_{key}_{t}" for t in own) for key, own in terms.items()}

    def matrix(self, key: str, people: People, partners: Any) -> Any:
        """One equation's regressors, in NumPy if the data are."""
        if key == "spouse_only":
            return people.spouse_covariates
        if key == "partners":
            return people.covariates[:, 1:] if self.ordered else people.covariates
        concrete = isinstance(people.covariates, np.ndarray) and isinstance(partners, np.ndarray)
        dummies = (partners[:, None] == self.controls[key]).astype(float)
        return (np if concrete else jnp).concatenate([people.covariates, dummies], axis=1)

    def index(self, key: str, params: Params, people: People, partners: Any = None) -> Array:
        """Without `partners`, the dummies for their number are zero, as in equations 5 and 7."""
        partners = np.zeros(len(people.rows), int) if partners is None else partners
        return Equation(self.names[key]).value(params, self.matrix(key, people, partners))

    def cuts(self, params: Params) -> Array:
        require_values(params, self.cut_names)
        return jnp.array([params[name] for name in self.cut_names] or [0.0], float)

    def at_least(self, params: Params, people: People) -> Float[Array, "people counts"]:
        """The probability of 1 partner or more, of 2 or more, and so on."""
        return ndtr(self.index("partners", params, people)[:, None] - self.cuts(params))

    def loglik(self, params: Params, people: People) -> dict[str, Float[Array, "people"]]:
        """Each equation's part. Their errors are independent, so the parts add up."""
        parts = {}
        for key, answer in people.answers.items():
            index = self.index(key, params, people, people.answers["partners"])
            level = jnp.maximum(answer, 0)
            if key == "partners" and self.ordered:
                edges = jnp.pad(self.cuts(params), 1, constant_values=(-np.inf, np.inf))
                value = log_normal_interval(edges[level] - index, edges[level + 1] - index)
            else:
                value = log_choice_probability((2 * level - 1) * index)
            parts[key] = jnp.where(answer == NOT_ASKED, 0.0, value)
        return parts

    def risk(self, params: Params, people: People, risk: str, levers: Any) -> Array:
        """Equation 1, P = ρ β Y, with the ρ and Y that the risk factor calls for."""
        self._refuse_other_levels(params)
        single = people._replace(covariates=people.as_if_single)
        at_least = self.at_least(params, single if risk == "P2" else people)
        partners = at_least @ (np.arange(at_least.shape[1]) < levers["most_partners"]).astype(float)
        if risk == "P3" and self.group.spouse_only:
            one = at_least[:, 0] - at_least[:, 1:2].sum(axis=1)
            partners -= (
                (levers["most_partners"] > 0)
                * one
                * people.married
                * ndtr(self.index("spouse_only", params, people))
            )
        unprotected = levers["unprotected"] * ndtr(-self.index("condom", params, single))
        prevalence: Any = self.model.partner_prevalence
        if risk == "P4":
            prevalence = ndtr(self.index("knows", params, people))
        return partners * self.group.transmission * unprotected * prevalence

    def _refuse_other_levels(self, params: Params) -> None:
        # Another survey may lack a category's base level, which would shift every coefficient.
        prefix, known = f"{self.sex}_partners_", {*self.names["partners"], *self.cut_names}
        spare = [name for name in params if name.startswith(prefix) and name not in known]
        if spare:
            raise SpecificationError(
                f"These data and settings have no column for {', '.join(spare)}. Use the model "
                "that was fitted, and list each categorical covariate's levels in `categories`."
            )
