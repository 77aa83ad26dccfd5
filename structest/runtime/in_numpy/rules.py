"""JAX's primitives in NumPy, with XLA's results where the two would differ."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial, reduce
from typing import Any

import jax
import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode, RoundingMethod
from numpy.lib.stride_tricks import as_strided
from scipy import special

Shape = tuple[int, ...]
_FEW = 1024  # numbers
_SHORT = 8  # along so short an axis, NumPy's own reductions are slower than a loop


class NoRule(Exception):
    """NumPy cannot do this here, so XLA must."""


def _same(x: Any) -> Any:
    return x


def _convert(x: Any, *, dtype: np.dtype) -> Any:
    if x.dtype.kind == "f" and dtype.kind in "iu":
        limits = np.iinfo(dtype)
        inside = np.where(np.isnan(x), 0, np.maximum(x, limits.min)).astype(dtype)
        return np.where(x >= limits.max, limits.max, inside)
    return x.astype(dtype)


def _select(which: Any, *cases: Any) -> Any:
    if len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return np.choose(which, cases, mode="clip")


def _clamp(least: Any, x: Any, most: Any) -> Any:
    return np.minimum(np.maximum(x, least), most)


def _divide(x: Any, y: Any) -> Any:
    return x / y if x.dtype.kind == "f" else (x - np.fmod(x, y)) // y


def _inverse_root(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _power(x: Any, exponent: Any, *, dtype: np.dtype) -> Any:
    return np.power(x, exponent, dtype=dtype)


def _whole_power(x: Any, *, y: int) -> Any:
    power = reduce(np.multiply, [x] * abs(y)) if y else np.ones_like(x)
    return power if y >= 0 else 1 / power


def _polynomial(x: Any, *coefficients: Any) -> Any:
    return reduce(
        lambda total, c: total * x + c, coefficients[-2::-1], np.zeros_like(x) + coefficients[-1]
    )


def _bits(x: Any, *, shape: Shape, dtype: np.dtype) -> Any:
    return np.ascontiguousarray(x).view(dtype).reshape(shape)


def _round(x: Any, *, rounding_method: RoundingMethod) -> Any:
    if rounding_method == RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    return np.where(np.abs(x - np.trunc(x)) == 0.5, x + np.copysign(0.5, x), np.rint(x))


def _in_total_order(compare: np.ufunc, *pair: Any) -> Any:
    """In which NaN comes last, as a search of sorted numbers needs."""
    if pair[0].dtype.kind != "f":
        return compare(*pair)
    bits = (np.asarray(x, float).view(np.int64) for x in pair)
    return compare(*(np.where(x < 0, x ^ (2**63 - 1), x) for x in bits))


def _reduce(combine: Any, x: Any, *, axes: Shape, dtype: np.dtype) -> Any:
    if len(axes) == 1 and 0 < x.shape[axes[0]] <= _SHORT:
        before = (slice(None),) * axes[0]
        return reduce(combine, (x[*before, k] for k in range(x.shape[axes[0]])))
    return combine.reduce(x, axes, dtype)


def _place_of(find: Callable[..., Any], x: Any, *, axes: Shape, dtype: np.dtype) -> Any:
    return find(x, *axes).astype(dtype)


def _running(combine: np.ufunc, x: Any, *, axis: int, reverse: bool) -> Any:
    turned = (axis,) * reverse
    return np.flip(combine.accumulate(np.flip(x, turned), axis, x.dtype), turned)


def _dot(x: Any, y: Any, *, dimension_numbers: Any, shape: Shape, dtype: np.dtype) -> Any:
    def stacked(x: Any, summed: Shape, shared: Shape) -> Any:
        groups = shared, [k for k in range(x.ndim) if k not in (*summed, *shared)], summed
        sizes = [math.prod(x.shape[k] for k in group) for group in groups]
        return x.transpose([k for group in groups for k in group]).reshape(sizes)

    x, y = map(stacked, (x, y), *dimension_numbers)
    return np.matmul(x, y.swapaxes(1, 2), dtype=dtype).reshape(shape)


def spread(x: Any, *, shape: Shape) -> Any:
    """For a few numbers, a copy takes less time than a view."""
    if math.prod(shape) > _FEW:
        return np.broadcast_to(x, shape)
    whole = np.empty(shape, x.dtype)
    whole[...] = x
    return whole


def _broadcast(x: Any, *, broadcast_dimensions: Shape, shape: Shape) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return spread(x.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape=shape)


def reshaped(x: Any, *, shape: Shape) -> Any:
    return x.reshape(shape)


def _reshape(x: Any, *, shape: Shape, dimensions: Shape | None) -> Any:
    return (x.transpose(dimensions) if dimensions else x).reshape(shape)


def _transpose(x: Any, *, permutation: Shape) -> Any:
    return x.transpose(permutation)


def _slice(x: Any, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> Any:
    return x[*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...]


def _concatenate(*parts: Any, dimension: int) -> Any:
    return np.concatenate(parts, dimension)


def _stack(*parts: Any, axis: int) -> Any:
    return np.stack(parts, axis)


def _unstack(x: Any, *, axis: int) -> Any:
    return list(np.moveaxis(x, axis, 0))


def _split(x: Any, *, sizes: Shape, axis: int) -> Any:
    return np.split(x, np.cumsum(sizes)[:-1], axis)


def _tile(x: Any, *, reps: Shape) -> Any:
    return np.tile(x, reps)


def _reverse(x: Any, *, dimensions: Shape) -> Any:
    return np.flip(x, dimensions)


def _pad(x: Any, filling: Any, *, padding_config: Sequence[Shape], shape: Shape) -> Any:
    """Negative padding cuts."""
    sizes, inside, kept = [], [], []
    for (low, high, gap), size in zip(padding_config, shape, strict=True):
        sizes.append(size - min(low, 0) - min(high, 0))
        inside.append(slice(max(low, 0), sizes[-1] - max(high, 0), gap + 1))
        kept.append(slice(-min(low, 0), size - min(low, 0)))
    whole: Any = np.full(sizes, filling, x.dtype)
    whole[*inside, ...] = x
    return whole[*kept, ...]


def _iota(*, dimension: int, shape: Shape, dtype: np.dtype) -> Any:
    line = np.arange(shape[dimension], dtype=dtype)
    return _broadcast(line, broadcast_dimensions=(dimension,), shape=shape)


def _blank(*, shape: Shape, dtype: np.dtype) -> Any:
    return np.broadcast_to(np.zeros((), dtype), shape)


def _sort(*arrays: Any, dimension: int, num_keys: int) -> Any:
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(x, order, dimension) for x in arrays]


def _window(x: Any, starts: Sequence[Any], sizes: Shape) -> tuple[Any, ...]:
    firsts = (min(max(int(k), 0), n - s) for k, n, s in zip(starts, x.shape, sizes, strict=True))
    return *(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True)), ...


def _dynamic_slice(x: Any, *starts: Any, shape: Shape) -> Any:
    return x[_window(x, starts, shape)]


def _dynamic_update(x: Any, new: Any, *starts: Any) -> Any:
    x = np.array(x)
    x[_window(x, starts, new.shape)] = new
    return x


def _gather(
    x: Any, indices: Any, *, dimension_numbers: Any, slice_sizes: Shape, mode: Any, fill_value: Any
) -> Any:
    offsets, collapsed, indexed, shared, their_axes = dimension_numbers
    batch, x = indices.shape[:-1], np.asarray(x)
    whole_rows = indexed == collapsed == (0,) and slice_sizes[1:] == x.shape[1:] and not shared
    if whole_rows and mode != GatherScatterMode.FILL_OR_DROP:
        found = x.take(indices[..., 0], axis=0, mode="clip")
        is_last = not offsets or offsets[0] == len(batch)
        return found if is_last else np.moveaxis(found, range(len(batch), found.ndim), offsets)
    counts = [x.shape[k] - slice_sizes[k] + 1 for k in (*indexed, *shared)]
    kept = [k for k in range(x.ndim) if k not in (*collapsed, *shared)]
    strides = [x.strides[k] for k in (*indexed, *shared, *kept)]
    windows = as_strided(x, [*counts, *(slice_sizes[k] for k in kept)], strides, writeable=False)
    given = [indices[..., k] for k in range(len(indexed))]
    starts = [np.minimum(np.maximum(k, 0), n - 1) for k, n in zip(given, counts, strict=False)]
    own = [_iota(dimension=k, shape=batch, dtype=np.dtype(int)) for k in their_axes]
    found = windows[*starts, *own, ...]
    if mode == GatherScatterMode.FILL_OR_DROP:
        beyond = reduce(np.logical_or, map(np.not_equal, starts, given), np.False_)
        if beyond.any():
            found = np.where(beyond.reshape(batch + (1,) * len(kept)), fill_value, found)
    found = found if counts else np.broadcast_to(found, (*batch, *found.shape))
    return np.moveaxis(found, range(len(batch), found.ndim), offsets)


def _scatter(
    adds: bool, x: Any, indices: Any, new: Any, *, dimension_numbers: Any, mode: Any
) -> Any:
    """Each new number goes to the place that a gather would take it from, or one past the end."""
    offsets, collapsed, indexed, shared, their_axes = dimension_numbers
    lengths = iter(new.shape[k] for k in offsets)
    places = _gather(
        np.arange(x.size).reshape(x.shape),
        indices,
        dimension_numbers=GatherDimensionNumbers(offsets, collapsed, indexed, shared, their_axes),
        slice_sizes=tuple(
            1 if k in (*collapsed, *shared) else next(lengths) for k in range(x.ndim)
        ),
        mode=mode if mode == GatherScatterMode.CLIP else GatherScatterMode.FILL_OR_DROP,
        fill_value=x.size,
    )
    flat = np.append(x, np.zeros(1, x.dtype))
    if adds:
        np.add.at(flat, places.ravel(), new.ravel())
    else:
        flat[places.ravel()] = new.ravel()
    return flat[:-1].reshape(x.shape)


def _platform(*, platforms: Sequence[Any]) -> Any:
    return np.int32(next(k for k, names in enumerate(platforms) if not names or "cpu" in names))


def _foreign(*operands: Any, target_name: str, result_avals: Any) -> Any:
    return list(map(np.asarray, _caller(target_name, result_avals)(*operands)))


@lru_cache(maxsize=64)
def _caller(name: str, results: Any) -> Any:
    """A program of one call takes XLA a hundredth of a second."""
    return jax.jit(jax.ffi.ffi_call(name, [jax.ShapeDtypeStruct(*each) for each in results]))


_SAME_NAME = "abs ceil cos exp expm1 floor log log1p sign sin sqrt square tanh"

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "neg": np.negative},
    **{"mul": np.multiply, "div": _divide, "rem": np.fmod, "max": np.maximum, "min": np.minimum},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"logistic": special.expit, "erf": special.erf, "erfc": special.erfc},
    **{"erf_inv": special.erfinv, "lgamma": special.gammaln, "rsqrt": _inverse_root},
    **{"pow": _power, "integer_pow": _whole_power, "round": _round, "polynomial": _polynomial},
    **{"convert_element_type": _convert, "select_n": _select, "clamp": _clamp},
    "lt_to": partial(_in_total_order, np.less),
    "le_to": partial(_in_total_order, np.less_equal),
}
"""These broadcast their operands themselves."""

MOVES: dict[str, Callable[..., Any]] = {
    **{"broadcast_in_dim": _broadcast, "reshape": _reshape, "squeeze": reshaped, "copy": _same},
    **{"transpose": _transpose, "slice": _slice, "rev": _reverse, "unstack": _unstack},
    **{"split": _split, "concatenate": _concatenate, "stack": _stack, "tile": _tile, "pad": _pad},
}
"""These only move their operands' numbers about."""

_COMBINING = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_RULES: dict[str, Callable[..., Any]] = {
    **ELEMENTWISE,
    **MOVES,
    **{f"reduce_{name}": partial(_reduce, each) for name, each in _COMBINING.items()},
    **{f"reduce_{name}": partial(_reduce, ELEMENTWISE[name]) for name in ("and", "or")},
    **{f"cum{name}": partial(_running, each) for name, each in _COMBINING.items()},
    **{"argmax": partial(_place_of, np.argmax), "argmin": partial(_place_of, np.argmin)},
    **{"dot_general": _dot, "iota": _iota, "empty": _blank, "empty2": _blank, "sort": _sort},
    **{"dynamic_slice": _dynamic_slice, "dynamic_update_slice": _dynamic_update},
    **{"scatter": partial(_scatter, False), "scatter-add": partial(_scatter, True)},
    "bitcast_convert_type": _bits,
    **{"gather": _gather, "platform_index": _platform, "ffi_call": _foreign},
}


@cache
def _settings_of(name: str) -> list[str]:
    if isinstance(_RULES[name], np.ufunc):
        return []
    listed = inspect.signature(_RULES[name]).parameters.values()
    return [each.name for each in listed if each.kind == each.KEYWORD_ONLY]


def rule_for(name: str, settings: Mapping[str, Any], results: Sequence[Any]) -> Callable[..., Any]:
    """The function of a primitive's operands. It can be pickled."""
    is_plain = all(isinstance(x.dtype, np.dtype) and x.dtype.kind in "biuf" for x in results)
    if (
        name not in _RULES
        or not is_plain
        or settings.get("attributes")
        or settings.get("out_dtype")
    ):
        raise NoRule(name)
    given = {**settings, "shape": results[0].shape, "dtype": results[0].dtype}
    if name == "ffi_call":
        given["result_avals"] = tuple((each.shape, each.dtype) for each in results)
    chosen = {setting: given[setting] for setting in _settings_of(name)}
    return partial(_RULES[name], **chosen) if chosen else _RULES[name]
