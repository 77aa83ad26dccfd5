"""Fit a small fertility model, alone or as one of several processes that share the women."""

import json
import sys

import pytest

import structest as st
from structest.runtime.cache import enable_compilation_cache


def fit(panel, rank=0, processes=1):
    import pandas as pd

    rows = (
        pd.read_csv(panel)
        .query("age <= 26")
        .assign(village=lambda f: f["woman"] % 15, w=lambda f: 1 + f["woman"] % 3)
    )
    model = st.Fertility(
        types=1,
        hiv=False,
        consumption=False,
        lambda2="1",
        lambda3="1",
        last_choice_age=26,
        last_age=32,
        cost_ages=(),
    )
    # The shares are unequal, and every village is split between them.
    own = rows[(rows["woman"] % 7 < 3) == rank] if processes > 1 else rows
    result = st.mle(
        model, own, fixed={"delta": 0.9, "lambda4": 0.5}, weights="w", cluster="village"
    )
    if processes > 1:
        with pytest.raises(st.SpecificationError, match="each process"):
            result.counterfactual("baseline")
    return [
        result.sample.size,
        result.loglik,
        *result.params.values(),
        *result.standard_errors().dropna(),
        *result.to_frame()["upper"].dropna(),
    ]


if __name__ == "__main__":
    import jax

    enable_compilation_cache()
    panel, port, rank, processes = sys.argv[1], *map(int, sys.argv[2:])
    if processes > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            processes,
            rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    print("\n" + json.dumps([jax.device_count(), *fit(panel, rank, processes)]))
