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
from structest.blocks.hazards import escape, incidence, logistic_hazard
from structest.blocks.mixtures import log_type_prior, mixture_loglik, type_posterior
from structest.blocks.shocks import (
    choice_probability,
    expected_maximum,
    log_choice_probability,
    option_value,
)
from structest.blocks.survival import survival_after_infection, weibull_survival

__all__ = [
    "Belief",
    "backward_induction",
    "choice_probability",
    "escape",
    "expected_maximum",
    "incidence",
    "log_bean_probability",
    "log_choice_probability",
    "log_history_probability",
    "log_type_prior",
    "logistic_hazard",
    "mixture_loglik",
    "option_value",
    "prior_belief",
    "probability_alive",
    "probability_infected",
    "report_beans",
    "survival_after_infection",
    "type_posterior",
    "update_on_test",
    "weibull_survival",
]
