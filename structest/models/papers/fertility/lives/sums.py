"""Running `totals_by_group` on several cores, with its slopes, from kept programs."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from structest.core.parameters import Params
from structest.models.papers.fertility.lives.population import Profiles
from structest.models.papers.fertility.lives.totals import totals_by_group
from structest.runtime.cores import map_on_devices
from structest.runtime.programs import KeptProgram

_STATICS = 3  # the model, the names and the layout
_PARTS = 8  # whatever the number of cores, so that they do not change a result
_FEWEST_PROFILES = 64
_MOST_REVERSED = 50  # totals; for more, a caller's own derivative may need far fewer passes


def _totals_and_slopes(
    model: Any, names: Any, layout: Any, moving: tuple[str, ...], params: Params, *rest: Any
) -> Any:
    def twice(x: Array) -> Any:
        given: Params = {**params, **dict(zip(moving, jnp.unstack(x), strict=True))}
        return (totals_by_group(model, names, layout, given, *rest),) * 2

    return jax.jacrev(twice, has_aux=True)(jnp.stack([params[name] for name in moving]))[::-1]


_values = KeptProgram(totals_by_group, _STATICS)
_with_slopes = KeptProgram(_totals_and_slopes, _STATICS + 1)


@partial(jax.custom_jvp, nondiff_argnums=range(_STATICS))
def summed_totals(*arguments: Any) -> Any:
    return _in_parts(_values, *arguments)


def _derivative(model: Any, names: Any, layout: Any, primals: Any, tangents: Any) -> Any:
    fixed, (leaves, structure) = (model, names, layout), jax.tree.flatten(primals)
    steps = dict(enumerate(jax.tree.leaves(tangents)))
    steps = {k: step for k, step in steps.items() if type(step) is not SymbolicZero}
    moving = [n for n, t in tangents[0].items() if type(t) is not SymbolicZero and not t.ndim]
    count = len(names) * np.prod([size for _, size, _ in layout])
    if count <= _MOST_REVERSED and len(moving) == len(steps):
        found, slopes = _in_parts(_with_slopes, *fixed, tuple(moving), *primals)
        step = jnp.stack([tangents[0][name] for name in moving])
        return found, jax.tree.map(lambda each: each @ step, slopes)

    def changed(some: dict[int, Array]) -> Any:
        given = jax.tree.unflatten(structure, [some.get(k, leaf) for k, leaf in enumerate(leaves)])
        return _values(*fixed, *given)

    return jax.jvp(changed, ({k: leaves[k] for k in steps},), (steps,))


summed_totals.defjvp(_derivative, symbolic_zeros=True)


def _in_parts(program: KeptProgram, *arguments: Any) -> Any:
    *shared, profiles, weights = arguments
    leaves = jax.tree.leaves(arguments[program.statics :])
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    if is_traced or len(profiles.first) < _FEWEST_PROFILES or jax.default_backend() != "cpu":
        return program(*arguments)
    first, (place, part) = np.asarray(profiles.first), np.divmod(profiles.of_woman, _PARTS)
    parts = [
        (Profiles(first[k::_PARTS], place), np.where(part == k, weights, 0.0))
        for k in range(_PARTS)
    ]
    run = partial(program.compiled(*shared, *parts[0]), *shared[program.statics :])
    found = map_on_devices(lambda each: run(*each), parts)
    return jax.device_put(jax.tree.map(lambda *terms: sum(terms), *found))
