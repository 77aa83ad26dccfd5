"""Pure JAX building blocks. jit, vmap and grad work through each of them."""

from structest.blocks.beans import log_bean_probability, report_beans
from structest.blocks.beliefs import (
    Belief,
    log_history_probability,
    prior_belief,
    probability_alive,
    probability_infected,
    update_on_test,
)
from structest.blocks.bellman import backward_induction
from structest.blocks.fixed_point import find_root, fixed_point
from structest.blocks.hazards import escape, incidence, logistic_hazard
from structest.blocks.life_tables import life_expectancy, person_years, survivorship, west_deaths
from structest.blocks.marriage import (
    marriage_density,
    marriage_distribution,
    marriage_hazard,
    marriage_quantile,
    marriage_survival,
)
from structest.blocks.mixing import Mixing, balanced_mixing, sti_mixing
from structest.blocks.mixtures import log_type_prior, mixture_loglik, type_posterior
from structest.blocks.shocks import (
    choice_probability,
    expected_maximum,
    log_choice_probability,
    option_value,
)
from structest.blocks.survival import survival_after_infection, weibull_survival
from structest.blocks.transmission import act_risk, infection_probability, log_escape

__all__ = [
    "Belief",
    "Mixing",
    "act_risk",
    "backward_induction",
    "balanced_mixing",
    "choice_probability",
    "escape",
    "expected_maximum",
    "find_root",
    "fixed_point",
    "incidence",
    "infection_probability",
    "life_expectancy",
    "log_bean_probability",
    "log_choice_probability",
    "log_escape",
    "log_history_probability",
    "log_type_prior",
    "logistic_hazard",
    "marriage_density",
    "marriage_distribution",
    "marriage_hazard",
    "marriage_quantile",
    "marriage_survival",
    "mixture_loglik",
    "option_value",
    "person_years",
    "prior_belief",
    "probability_alive",
    "probability_infected",
    "report_beans",
    "sti_mixing",
    "survival_after_infection",
    "survivorship",
    "type_posterior",
    "update_on_test",
    "weibull_survival",
    "west_deaths",
]
