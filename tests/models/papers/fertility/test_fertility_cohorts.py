import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import structest as st

pytestmark = pytest.mark.slow

SCALE, ODDS, OTHER = 8.0, -3.0, 20.0
FORMULAS = dict.fromkeys(("lambda2", "lambda3", "actual", "perceived"), "1")
MODEL = st.Fertility(
    types=1, consumption=False, survival_scale={13: SCALE}, other_mortality=OTHER, **FORMULAS
)
PARAMS = {name: p.start for name, p in MODEL.parameters().items()} | {"actual": ODDS}
ONSET = np.arange(13, 4000)
CHANCE = expit(ODDS) * (1 - expit(ODDS)) ** (ONSET - 13)


def alive(age):
    return np.exp(-((np.maximum(age - ONSET, 0) / SCALE) ** 2))


def parts(**options):
    women = pd.DataFrame({"woman": [1, 2], "marriage_age": 18, "interview_age": [30, 26]})
    rounds = pd.DataFrame(
        [(1, 26, "positive", 2), (1, 30, "positive", 6), (2, 26, "negative", 1)],
        columns=["woman", "age", "hiv_test", "beans"],
    )
    births = pd.DataFrame({"woman": [1, 2], "mother_age": 22})
    panel = st.panel_from_births(women.assign(death_age=[None, 28]), births, rounds, **options)
    return {n: x[:, 0] for n, x in MODEL.loglik_parts(PARAMS, MODEL.read(panel)).items()}


def test_she_is_sampled_alive_at_her_first_test_and_her_death_is_scored():
    lives, dies = (ONSET <= 26) * alive(30), (ONSET > 26) * (alive(28) - alive(29) * 0.98)
    expected = np.log([CHANCE @ lives, CHANCE @ dies]) - np.log(CHANCE @ alive(26))
    assert np.asarray(parts()["hiv_history"]) == pytest.approx(expected)


def test_a_window_scores_her_later_beans_as_if_she_remembered_the_test():
    def belief(age):
        h = expit(PARAMS["perceived"])
        weights = h * (1 - h) ** (ONSET - 13)
        if age > 26:
            before, trust = belief(26), PARAMS["p_test"]
            after = (1 - trust) * before + trust
            weights = weights * np.where(ONSET <= 26, after / before, (1 - after) / (1 - before))
        return weights @ (alive(age) * (age >= ONSET)) / (weights @ alive(age))

    limits = norm.cdf([0.35, 0.65], belief(30), PARAMS["sigma_b"])  # 4 to 6 beans are one answer
    assert float(parts(last_years=3)["beans"][0]) == pytest.approx(np.log(np.diff(limits)[0]))


def test_simulated_women_die_as_the_likelihood_expects():
    women = pd.DataFrame({"age": [30], "marriage_age": 18})
    panel = MODEL.simulate(PARAMS, 4000, women=women)
    survive = CHANCE @ alive(34) / (CHANCE @ alive(30)) * 0.98**4
    died = panel.groupby("woman")["dead_by_age"].first().notna().mean()
    assert died == pytest.approx(1 - survive, abs=0.02)
