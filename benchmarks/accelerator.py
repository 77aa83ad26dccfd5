"""What one evaluation of the scores would ask of a GPU, counted in the traced program.

Usage: python -m benchmarks.accelerator. It needs no GPU, and it times nothing. The program is the
one that structest builds when JAX says that it has a GPU, here one with 40 GB of working memory.
"""

import os
from collections import Counter
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
from jax.extend.core import jaxprs_in_params

import structest as st
from benchmarks.release import PANEL
from structest.engine import sweep
from structest.estimators.mle.likelihood import _values_and_scores, batches_of


def count(jaxpr: Any) -> Counter[str]:
    """Steps of loops of known length, and branches or other loops, which each consult the host."""
    total: Counter[str] = Counter()
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if name == "structest_sweep":
            shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
            inner = [jax.make_jaxpr(partial(sweep._evaluate, **equation.params))(*shapes).jaxpr]
        within, times = sum(map(count, inner), Counter[str]()), equation.params.get("length", 1)
        if name == "scan":
            within["steps"] = max(within["steps"], 1)
        total += Counter({kind: times * number for kind, number in within.items()})
        total["round trips"] += name in ("cond", "while")
    return total


def main() -> None:
    os.environ["STRUCTEST_MEMORY_MB"] = "40000"
    model = st.Fertility()
    data = model.read(PANEL)
    parameters = model.parameters(data)
    with patch("jax.default_backend", lambda: "gpu"):
        (batch,) = batches_of(model, data)
        scores = jax.jit(partial(_values_and_scores, model, parameters.layout))
        traced = scores.trace(parameters.vector("start"), parameters.fixed_vector, batch.data, None)
        found, lowered = count(traced.jaxpr.jaxpr), traced.lower()
    memory = lowered.compile().memory_analysis().temp_size_in_bytes
    print(f"Sequential steps: {found['steps']}")
    print(f"Round trips to the host, besides the call itself: {found['round trips']}")
    print(f"Working memory, as XLA plans it for a CPU: {memory / 2**30:.1f} GB")


if __name__ == "__main__":
    main()
