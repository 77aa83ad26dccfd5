"""The peers of `benchmarks.life_cycle`. Each runs in a Python of its own, without structest."""

import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.turns import serve, turn

SEEDS = 4


def respy_job(panel: str) -> dict[str, Any]:
    """Its likelihood of model one, with the draws and options that it ships for that model."""
    import respy

    params, options = respy.get_example_model("kw_94_one", with_data=False)
    rows = pd.read_csv(panel)
    rows = pd.DataFrame(
        {
            "Identifier": rows["person"] - 1,
            "Period": rows["period"] - 1,
            "Choice": rows["choice"].replace("school", "edu"),
            "Wage": rows["wage"],
            "Experience_A": rows["years_a"],
            "Experience_B": rows["years_b"],
            "Experience_Edu": rows["years_school"],
        }
    ).set_index(["Identifier", "Period"])
    rows["Lagged_Choice_1"] = rows.groupby("Identifier")["Choice"].shift().fillna("edu")
    rows = rows.astype({"Choice": "category", "Lagged_Choice_1": "category"})

    def likelihood(seed: int) -> Any:
        own = {name: options[name] + 1000 * seed for name in ("solution_seed", "estimation_seed")}
        return respy.get_log_like_func(params, {**options, **own}, rows)

    @cache
    def results(seed: int) -> tuple[float, float]:
        function = likelihood(seed)
        total = function(params) * len(rows.index.unique("Identifier"))  # it gives the mean
        total += np.log(rows["Wage"]).sum()  # its density is of the wage, and ours of the log wage
        space = function.keywords["solve"].keywords["state_space"]
        (first,) = space.get_attribute_from_period("expected_value_functions", 0).values()
        return total, first[0]

    return {"seconds": turn(partial(likelihood(0), params)), **by_seed(results)}


def by_seed(results: Callable[[int], tuple[float, float]]) -> dict[str, Any]:
    return {
        f"{name}{seed}": lambda seed=seed, k=k: float(results(seed)[k])
        for seed in range(SEEDS)
        for k, name in enumerate(("loglik", "value"))
    }


def plain_solution(shocks: np.ndarray) -> float:
    """E max at the start of model one, from shocks [periods, draws, choices]."""
    later = np.zeros((12, 41, 41, 2))
    for t in range(39, -1, -1):
        now = np.zeros_like(later)
        e = shocks[t]
        for s in range(min(t, 10) + 1):
            for a in range(t - s + 1):
                for b in range(t - s - a + 1):
                    wage_a = np.exp(9.21 + 0.038 * (10 + s) + 0.033 * a - 0.0005 * a * a)
                    own, other = 0.067 * b - 0.001 * b * b, 0.022 * a - 0.0005 * a * a
                    wage_b = np.exp(8.48 + 0.07 * (10 + s) + own + other)
                    in_a, in_b = 0.95 * later[s, a + 1, b, 0], 0.95 * later[s, a, b + 1, 0]
                    home = 17750 + 0.95 * later[s, a, b, 0]
                    for d in range(2):
                        school = 0.95 * later[s + 1, a, b, 1] - 4000 * (1 - d) - 1e30 * (s == 10)
                        total = 0.0
                        for k in range(len(e)):
                            work = max(in_a + wage_a * e[k, 0], in_b + wage_b * e[k, 1])
                            total += max(work, max(school + e[k, 2], home + e[k, 3]))
                        now[s, a, b, d] = total / len(e)
        later = now
    return later[0, 0, 0, 1]


def numba_job(panel: str) -> dict[str, Any]:
    import numba

    solve = numba.njit(plain_solution, fastmath=True)

    def shocks(seed: int) -> np.ndarray:
        draws = np.random.default_rng(seed).normal(size=(40, 500, 4)) * [0.2, 0.25, 1500, 1500]
        return np.concatenate([np.exp(draws[..., :2]), draws[..., 2:]], axis=-1)

    results = by_seed(lambda seed: (np.nan, solve(shocks(seed))))
    return {"seconds": turn(partial(solve, shocks(0))), **results}


def dcegm_job(truth: str) -> dict[str, Any]:
    """Its own version of the retirement model, with 20 periods and 500 points."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import dcegm
    from dcegm.toy_models import cons_ret_model_dcegm_paper as paper

    grid = {"assets_end_of_period": np.linspace(0, 400, 500)}
    model = dcegm.setup_model(
        model_config={
            "n_periods": 20,
            "choices": [0, 1],
            "continuous_states": grid,
            "n_quad_points": 1,
        },
        model_specs={"min_age": 20, "n_choices": 2},
        utility_functions=paper.create_utility_function_dict(),
        utility_functions_final_period=paper.create_final_period_utility_function_dict(),
        budget_constraint=paper.budget_constraint,
        state_space_functions=paper.create_state_space_function_dict(),
    )
    zero = ("interest_rate", "exp", "exp_squared", "income_shock_std", "income_shock_mean")
    params = dict.fromkeys(zero, 0.0) | {"discount_factor": 0.98, "delta": 1.0, "rho": 1.0}
    params |= {"constant": np.log(20), "consumption_floor": 1e-6, "taste_shock_scale": 2.2204e-16}
    solve, exact = model.get_solve_func(), pd.read_csv(truth)
    states = {
        "period": exact["period"].to_numpy(),
        "lagged_choice": np.zeros(len(exact), int),
        "assets_begin_of_period": exact["cash"].to_numpy(),
    }
    values = np.nanmax(solve(params).choice_values_for_states(states), axis=1)
    return {
        "seconds": turn(lambda: solve(params).value),
        "error": np.abs(values - exact["value"]).mean(),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # respy keeps its states in the working folder
        answers, sys.stdout = sys.stdout, sys.stderr  # dcegm prints as it sets up
        measures = {"respy": respy_job, "numba": numba_job, "dcegm": dcegm_job}[sys.argv[1]](
            sys.argv[2]
        )
        sys.stdout = answers
        serve(measures)
