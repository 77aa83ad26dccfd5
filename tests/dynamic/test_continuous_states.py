import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import structest as st

TRUTH = {"worth": 0.6, "gain": 0.3, "lasts": 0.7, "sd": 0.5, "learns": 0.37}
HEALTH = st.AR1(
    "health", persistence="lasts", sd="sd", drift=lambda p, x, c: p["gain"] * (c == "take")
)
MODEL = st.DynamicChoice(
    states={"health": np.linspace(-4, 4, 33), "habit": np.linspace(0, 1, 9)},
    continuous=["health", "habit"],
    choices=("skip", "take"),
    utility=lambda p, x, c: (
        p["worth"] * x["health"] - (c == "take") * (1 + 0.5 * x["health"] - x["habit"])
    ),
    transition=[HEALTH, lambda p, x, c: {"habit": 0.5 * x["habit"] + p["learns"] * (c == "take")}],
    periods=3,
    discount=0.9,
    start=TRUTH,
)
ROWS = pd.DataFrame(
    [(1, 0, 0.13, 0.3, "take"), (1, 1, 0.91, 0.52, "skip"), (2, 0, -1.37, 0.81, "skip")],
    columns=["unit", "period", "health", "habit", "choice"],
)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


def exact(period, health, habit):
    """Each choice's value and the expected takings after it, with no grid."""
    values, takings = [], []
    for take in (0, 1):
        value, later = 0.6 * health - take * (1 + 0.5 * health - habit), 0 * health
        if period < 2:
            ahead = 0.7 * health[..., None] + 0.3 * take + 0.5 * NODES
            each, counts = exact(period + 1, ahead, 0.5 * habit + 0.37 * take)
            value = value + 0.9 * logsumexp(each, axis=0) @ WEIGHTS / WEIGHTS.sum()
            later = (softmax(each, axis=0) * counts).sum(axis=0) @ WEIGHTS / WEIGHTS.sum()
        values.append(value)
        takings.append(take + later)
    return np.array(values), np.array(takings)


SOLVED = [exact(row.period, np.array(row.health), row.habit) for row in ROWS.itertuples()]
SHARES = np.array([softmax(values) for values, _ in SOLVED])


def test_rows_between_the_points_agree_with_a_recursion_that_has_no_grid():
    move = norm.logpdf(0.91, 0.7 * 0.13 + 0.3, 0.5)
    expected = [np.log(SHARES[0, 1] * SHARES[1, 0]) + move, np.log(SHARES[2, 0])]
    np.testing.assert_allclose(MODEL.loglik(TRUTH, MODEL.read(ROWS)), expected, atol=2e-3)


@pytest.mark.slow
def test_outcomes_agree_with_it_and_the_grid_is_checked():
    data = MODEL.read(ROWS)
    np.testing.assert_allclose(MODEL.choice_probabilities(TRUTH, data), SHARES, atol=1e-3)
    table, takings = (
        MODEL.grid_error(TRUTH, data),
        np.mean([SHARES[k] @ SOLVED[k][1] for k in (0, 2)]),
    )
    coarse, fine = abs(table.loc["take", ["result", "finer"]] - takings)
    assert fine < coarse < 2e-3 and table.loc["moves_beyond_grid", "result"] < 1e-4
    last = MODEL.read(ROWS.tail(1).assign(period=2, health=4.5))
    assert "health is beyond its grid" in str(last.units.flow)
    found = MODEL.outcomes(TRUTH | {"gain": 0.0}, last)["moves_beyond_grid"]
    assert found == pytest.approx(norm.sf(4, 0.7 * 4, 0.5))


def test_faults_are_named():
    with pytest.raises(st.SpecificationError, match='AR1 moves "health", so list it'):
        MODEL.replace(continuous=["habit"])
    with pytest.raises(st.SpecificationError, match='reads "health" after an earlier step'):
        MODEL.replace(transition=[lambda p, x, c: {"health": x["health"] / 2}, HEALTH])
