import jax.numpy as jnp
import pandas as pd
import pytest

import structest as st
from structest.engine import graph


def read(names, values, periods):
    def shock(name):
        return lambda p, state, choice: (jnp.ones(values) / values, {name: jnp.arange(values)})

    model = st.DynamicChoice(
        states=dict.fromkeys(names, range(values)),
        choices=(0, 1),
        utility=lambda p, state, choice: p["u"] * choice,
        transition=list(map(shock, names)),
        periods=periods,
        discount=0.9,
        start={"u": 0.0},
    )
    model.read(pd.DataFrame({"unit": [1], "period": 0, "choice": 0} | dict.fromkeys(names, 0)))


def test_a_step_with_too_many_branches_is_refused_before_they_are_listed():
    with pytest.raises(st.SpecificationError, match="30,000,000 branches in step 3"):
        read("abc", 400, periods=3)


def test_branches_are_counted_over_all_periods(monkeypatch):
    monkeypatch.setattr(graph, "MOST_BRANCHES", 1000)
    with pytest.raises(st.SpecificationError, match="1,000 branches in all periods"):
        read("a", 10, periods=20)
