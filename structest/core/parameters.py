"""Named parameters: their starts, bounds and ties, and the vector that an optimiser moves."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.core.errors import SpecificationError, did_you_mean

Params = Mapping[str, Any]
"""A value for each parameter name. A plain dictionary, and so a JAX pytree."""

Names = str | Iterable[str]
Bounds = Mapping[str, Sequence[float | None]]


@dataclass(frozen=True)
class Parameter:
    """One scalar parameter, on the scale that the user reads.

    Args:
        name: The name by which functions and tables know it.
        start: Its starting value.
        lower: Its lower bound.
        upper: Its upper bound.
        fixed: Whether it is held at its start.
        tied_to: The name of another parameter that it must equal.
        scale: The size of a large change, such as 1 / sd(x) for a logit coefficient. It shapes the
            search, and a standard error above 100 times it counts as no information.
        spread: The standard deviation of random starts, in units of `scale`.
        unit: Another parameter, of whose start `start` and `scale` are multiples.
        remainder_of: Other shares, if this one is 1 less their sum.
    """

    name: str
    start: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    fixed: bool = False
    tied_to: str | None = None
    scale: float | None = None
    spread: float = 0.0
    unit: str | None = None
    remainder_of: tuple[str, ...] = field(default=(), repr=False)  # checkpoints hold the repr

    @property
    def free(self) -> bool:
        return not self.fixed and self.tied_to is None and not self.remainder_of


@dataclass(frozen=True)
class Layout:
    """Where each name's value comes from. Hashable, so compiled code can be keyed on it."""

    free: tuple[str, ...]
    fixed: tuple[str, ...]
    ties: tuple[tuple[str, str], ...]
    remainders: tuple[tuple[str, tuple[str, ...]], ...] = ()

    def unpack(self, free: Array, fixed: Array) -> dict[str, Array]:
        """Name the entries along the first axis of the free and the fixed vector."""
        params: dict[str, Array] = {}
        for names, values in ((self.free, free), (self.fixed, fixed)):
            if names:
                params.update(zip(names, jnp.unstack(values), strict=True))
        return self.completed(params)

    def completed(self, params: Params) -> dict[str, Any]:
        """These values of the free and the fixed parameters, and those that follow from them."""
        rest = {name: 1 - sum(params[each] for each in others) for name, others in self.remainders}
        params = {**params, **rest}
        return params | {name: params[leader] for name, leader in self.ties}


@dataclass(frozen=True)
class Flattening:
    """The order of named numbers and arrays in one vector. The numbers come first."""

    numbers: tuple[str, ...]
    arrays: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, values: Params) -> "Flattening":
        shapes = {name: np.shape(x) for name, x in values.items()}
        arrays = tuple((name, shape) for name, shape in shapes.items() if shape)
        return cls(tuple(name for name, shape in shapes.items() if not shape), arrays)

    def join(self, values: Params, library: Any = jnp) -> Any:
        numbers = [library.stack([values[name] for name in self.numbers])] if self.numbers else []
        parts = numbers + [values[name].ravel() for name, _ in self.arrays]
        return library.concatenate(parts) if parts else np.zeros(0)

    def split(self, vector: Array) -> dict[str, Array]:
        """Any further axes of the vector come last in each value."""
        sizes = [len(self.numbers), *(math.prod(shape) for _, shape in self.arrays)]
        numbers, *parts = jax.lax.split(vector, sizes)
        found = dict(zip(self.numbers, jnp.unstack(numbers) if self.numbers else (), strict=True))
        pairs = zip(self.arrays, parts, strict=True)
        return found | {name: x.reshape(*shape, *vector.shape[1:]) for (name, shape), x in pairs}


class Parameters(Mapping[str, Parameter]):
    """A model's parameters in order. Wherever a name is asked for, `*` matches many."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        self._by_name: dict[str, Parameter] = {}
        for parameter in parameters:
            if parameter.name in self._by_name:
                raise SpecificationError(f'Two parameters are named "{parameter.name}".')
            self._by_name[parameter.name] = parameter

    def __getitem__(self, name: str) -> Parameter:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __repr__(self) -> str:
        return f"Parameters({len(self)} in all; free: {', '.join(self.layout.free)})"

    def match(self, patterns: Names) -> list[str]:
        """The names that the patterns select. A pattern that selects nothing is an error."""
        names: list[str] = []
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            found = [pattern] if pattern in self else [n for n in self if fnmatchcase(n, pattern)]
            if not found:
                raise SpecificationError(
                    f'The model has no parameter "{pattern}". {did_you_mean(pattern, self)}'
                )
            names += found
        return list(dict.fromkeys(names))

    def _by_match(self, values: Mapping[str, Any] | None) -> dict[str, Any]:
        return {name: v for pattern, v in (values or {}).items() for name in self.match(pattern)}

    def constrain(
        self,
        *,
        start: Params | None = None,
        fixed: Params | Names | None = None,
        free: Names | None = None,
        bounds: Bounds | None = None,
        tied: Mapping[str, str] | None = None,
    ) -> "Parameters":
        """Apply a user's choices, and check that they agree.

        `fixed` maps names to values, or lists names to hold at their starts; it wins over `free`.
        `tied` maps a name to the parameter that it must equal.
        """
        values = self._by_match(start)
        if isinstance(fixed, Mapping):
            values |= self._by_match(fixed)
        values = {name: _finite(name, value) for name, value in values.items()}
        held, freed = self.match(fixed or ()), self.match(free or ())
        limits, ties = self._by_match(bounds), self._by_match(tied)
        changed = {}
        for name, old in self.items():
            unit = abs(values.get(old.unit, self[old.unit].start)) if old.unit else 1.0
            lower, upper = _limits(old, limits.get(name))
            changed[name] = replace(
                old,
                start=values.get(name, min(max(old.start * unit, lower), upper)),
                lower=lower,
                upper=upper,
                fixed=name in held or (old.fixed and name not in freed and name not in ties),
                tied_to=ties.get(name, old.tied_to) if ties.get(name) != name else None,
                scale=old.scale and old.scale * unit,
                unit=None,
            )
        return Parameters(changed.values())._with_ties_resolved()._checked()

    def with_shares(self, shares: Sequence[str] | Sequence[Sequence[str]] | None) -> "Parameters":
        """Make a set of parameters, or each of several, lie between 0 and 1 and sum to 1.

        A set's last free member becomes the remainder. Starts are scaled to sum to 1.
        """
        shares = [shares] if isinstance(shares, str) else list(shares or ())
        sets: Any = [shares] if shares and all(isinstance(s, str) for s in shares) else shares
        changed, taken = dict(self), {name for tie in self.layout.ties for name in tie}
        for names in map(self.match, sets):
            free = [name for name in names if self[name].free]
            left = 1 - sum(self[name].start for name in names if name not in free)
            if taken & set(names) or len(free) < 2 or not 0 < left <= 1:
                raise SpecificationError(
                    f"{', '.join(names)} cannot be shares. Two or more must be free, none may be "
                    "tied or in another set, and the fixed ones must sum to less than 1."
                )
            taken |= set(names)
            starts = np.array([self[name].start for name in free])
            starts = starts if starts.min() > 0 else np.ones(len(free))
            for name, start in zip(free, (left * starts / starts.sum()).tolist(), strict=True):
                old = self[name]
                others = tuple(each for each in names if each != name and name == free[-1])
                limits: Any = {"lower": max(old.lower, 0.0), "upper": min(old.upper, left)}
                changed[name] = replace(
                    old, start=start, remainder_of=others, scale=old.scale or 0.3, **limits
                )
        return Parameters(changed.values())._checked()

    def _with_ties_resolved(self) -> "Parameters":
        resolved = dict(self)
        for name, follower in self.items():
            chain = [name]
            while (next_name := self[chain[-1]].tied_to) is not None:
                check = f'"{chain[-1]}" is tied to "{next_name}"'
                if next_name not in self:
                    raise SpecificationError(
                        f"{check}, which is no parameter. {did_you_mean(next_name, self)}"
                    )
                if next_name in chain:
                    raise SpecificationError(f"{check}, which closes a circle of ties.")
                chain.append(next_name)
            if len(chain) > 1:
                if follower.fixed:
                    raise SpecificationError(f'"{name}" is both fixed and tied. Choose one.')
                leader = resolved[chain[-1]]
                resolved[name] = replace(follower, tied_to=leader.name, start=leader.start)
                resolved[leader.name] = replace(
                    leader,
                    lower=max(leader.lower, follower.lower),
                    upper=min(leader.upper, follower.upper),
                )
        return Parameters(resolved.values())

    def _checked(self) -> "Parameters":
        for name, parameter in self.items():
            if not parameter.lower <= parameter.start <= parameter.upper:
                raise SpecificationError(
                    f'"{name}" is set to {parameter.start:g}, outside its bounds '
                    f"[{parameter.lower:g}, {parameter.upper:g}]. Change the value or the bounds."
                )
        return self

    @property
    def layout(self) -> Layout:
        return Layout(
            free=tuple(name for name, p in self.items() if p.free),
            fixed=tuple(name for name, p in self.items() if p.fixed),
            ties=tuple((name, p.tied_to) for name, p in self.items() if p.tied_to),
            remainders=tuple((n, p.remainder_of) for n, p in self.items() if p.remainder_of),
        )

    def vector(self, attribute: str) -> np.ndarray:
        """One attribute of the free parameters; an undeclared scale is NaN."""
        return np.array([getattr(p, attribute) for p in self.values() if p.free], dtype=float)

    @property
    def fixed_vector(self) -> np.ndarray:
        return np.array([p.start for p in self.values() if p.fixed], dtype=float)

    def named(self, free: np.ndarray) -> dict[str, float]:
        """Every parameter's value, given the free ones."""
        moved = dict(zip(self.layout.free, np.asarray(free).tolist(), strict=True))
        return self.layout.completed({name: p.start for name, p in self.items()} | moved)

    def slopes(self) -> dict[str, np.ndarray]:
        """Each parameter's derivative in the free ones."""
        layout = self.layout
        own = {name: 1.0 * (np.array(layout.free) == name) for name in self}
        origin = layout.completed({name: 0 * slope for name, slope in own.items()})
        return {name: value - origin[name] for name, value in layout.completed(own).items()}


def select_names(names: Sequence[str], patterns: Names | None) -> list[int]:
    """The positions of the moments that match a pattern, less those that match one after "!"."""
    patterns = [patterns] if isinstance(patterns, str) else list(patterns or ())
    wanted, unwanted = set[int](), set[int]()
    for pattern in patterns:
        plain = pattern.removeprefix("!")
        found = [k for k, name in enumerate(names) if name == plain]
        found = found or [k for k, name in enumerate(names) if fnmatchcase(name, plain)]
        if not found:
            hint = did_you_mean(plain, names)
            raise SpecificationError(f'The model has no moment "{plain}". {hint}')
        (wanted if plain == pattern else unwanted).update(found)
    return sorted((wanted or set(range(len(names)))) - unwanted)


def as_arrays(params: Params) -> dict[str, Any]:
    """The values as float64, so that ints, floats and arrays share one compiled program."""
    return {
        name: value.astype(float) if isinstance(value, Array) else np.asarray(value, float)
        for name, value in params.items()
    }


def require_values(params: Params, names: Iterable[str]) -> None:
    """Refuse values that lack a name which the model needs."""
    missing = [name for name in names if name not in params]
    if missing:
        raise SpecificationError(
            f"No value is given for {', '.join(missing)}. "
            "model.parameters(data) lists every name that this model needs."
        )


def _finite(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise SpecificationError(f'"{name}" is set to {value!r}; it needs a finite number.')
    return number


def _limits(parameter: Parameter, given: Sequence[float | None] | None) -> tuple[float, float]:
    if given is None:
        return parameter.lower, parameter.upper
    if np.ndim(np.array(given, object)) == 1 and len(given) == 2:
        lower = parameter.lower if given[0] is None else float(given[0])
        upper = parameter.upper if given[1] is None else float(given[1])
        if lower < upper:
            return lower, upper
    raise SpecificationError(
        f'The bounds of "{parameter.name}" are {given}; give [lower, upper] with lower < upper.'
    )


def is_traced(values: object) -> bool:
    """Whether JAX is tracing any array among these, so that its numbers are not known."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
