"""No result depends on the names of columns, or on the order of rows, moments or weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import structest as st

SIZE = 150
NAMES = {name: name for name in ("y", "count", "wait", "x", "w", "z")}
# Each is also a name that some model makes for itself.
AWKWARD = {"y": "level", "count": "index", "wait": "time", "x": "prior_x", "w": "z2", "z": "z"}
MODELS = {
    "2sls": (st.gmm, lambda n: st.Linear("{y} ~ {x} + [{w} ~ {z} + I({z}**2)]".format(**n))),
    "absorbed": (st.gmm, lambda n: st.Linear("{y} ~ {x} + {w}".format(**n), absorb="village")),
    "logit": (st.mle, lambda n: st.Logit("{y} > 0 ~ {x} + {w}".format(**n))),
    "ordered": (st.mle, lambda n: st.OrderedProbit("minimum({count}, 3) ~ {x}".format(**n))),
    "hazard": (st.mle, lambda n: st.Hazard(n["x"], time=n["wait"], unit="village")),
    "mixture": (
        st.mle,
        lambda n: st.Mixture(st.Poisson("{count} ~ {x}".format(**n)), varying="const"),
    ),
}


def simulated(random):
    x, z, shock = random.normal(size=(3, SIZE))
    rows = pd.DataFrame({"x": x, "z": z, "w": z + z**2 + shock, "village": np.arange(SIZE) // 3})
    rows["y"] = x + rows.w / 2 + shock + random.normal(size=SIZE)
    rows["count"] = random.poisson(np.exp(0.3 * x + 2 * (random.random(SIZE) < 0.4)))
    return rows.assign(wait=random.exponential(np.exp(x)), weight=1 + rows.village % 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_names_and_the_order_of_rows_and_weights_change_nothing(name):
    estimate, model = MODELS[name]
    for seed in range(3):
        random = np.random.default_rng(seed)
        rows = simulated(random)
        plain = estimate(model(NAMES), rows, weights="weight")
        mixed = rows.sample(frac=1, random_state=random).rename(columns=AWKWARD)
        weights = rows["weight"].sample(frac=1, random_state=random)
        other = estimate(model(AWKWARD), mixed[mixed.columns[::-1]], weights=weights)
        tables = (fit.to_frame()[["estimate", "se"]] for fit in (other, plain))
        assert_allclose(*tables, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_weights_with_names_follow_their_moments(seed):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(random.normal([1, 2, 4], size=(50, 3)), columns=[*"abc"])
    weights = pd.Series(random.uniform(1, 9, 3), random.permutation([*"abc"]))
    order = random.permutation([*"abc"]).tolist()
    model = st.Moments(lambda p, row: {name: row[name] - p["m"] for name in order}, {"m": 0.0})
    square = pd.DataFrame(np.diag(weights), weights.index, weights.index).iloc[::-1]
    for given in (weights, weights.to_dict(), square):
        fit = st.gmm(model, rows, weighting="one-step", weight_matrix=given)
        assert fit.params["m"] == pytest.approx((weights * rows.mean()).sum() / weights.sum())
    with pytest.raises(st.SpecificationError, match='"c"'):
        st.gmm(model, rows, weight_matrix=weights.rename({"c": "d"}))


def test_a_series_by_unit_is_matched_by_its_identifiers():
    rows = pd.DataFrame({"id": [2, 0, 1, 2], "wait": [1.0, 2, 3, 4], "weight": [5.0, 6, 7, 5]})
    data = st.Hazard("1", time="wait", unit="id").read(rows)
    assert data.with_design(rows.groupby("id").weight.first()).units.weights.tolist() == [5, 6, 7]
    with pytest.raises(st.SpecificationError, match="index of weights"):
        data.with_design(pd.Series([1, 2, 3], [*"cab"]))
