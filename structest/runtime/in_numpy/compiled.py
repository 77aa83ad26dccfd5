"""The operations of a trace that XLA compiles, each by itself.

Such a part is found by its own code. So the programs of a job share it, as do models that differ
only around it: a new term in a utility leaves the loop of the endogenous grid as it was.
"""

import hashlib
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import compress
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from structest.runtime.cache import Compiled, file_of, kept_in
from structest.runtime.equations import Equation


class Part:
    """One equation as a function of NumPy arrays of these `types`."""

    def __init__(self, equation: Equation, types: Sequence[Any]) -> None:
        self._source: Any = equation, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types]

    def compile(self, kept: bool) -> None:
        """One that is `kept` is written to disk, and can be pickled."""
        (equation, types), self._source = self._source, None
        with jax.core.eval_context():
            whole = jax.make_jaxpr(lambda *operands: equation(*operands))(*types)
            # Loops that do the same may differ in operands that they do not read.
            jaxpr, self._reads = dce_jaxpr(whole.jaxpr, [True] * len(equation.results))

            def part(*operands: Any) -> list[Any]:
                return jax.core.eval_jaxpr(jaxpr, whole.consts, *operands)

            part.__name__ += "_kept" * kept
            lowered = jax.jit(part, keep_unused=True).lower(*compress(types, self._reads))
        code = lowered.as_text()
        build = partial(Compiled.of, lowered, kept, in_threads=True)
        if "callback" in code:  # which does not say what it calls
            self._run = build()
            return
        lock, found = _slot_of(digest := hashlib.sha256(code.encode()).hexdigest())
        with lock:  # another thread may be compiling the same
            if not found:
                found.append(kept_in(file_of(digest) if kept else None, build))
        self._run = found[0]

    def __call__(self, *operands: Any) -> list[Any]:
        """Random keys stay JAX's."""
        found = self._run(*compress(operands, self._reads))
        return [np.asarray(x) if isinstance(x.dtype, np.dtype) else x for x in found]


@lru_cache(maxsize=64)
def _slot_of(digest: str) -> tuple[Lock, list[Compiled]]:
    return Lock(), []
