"""Consumption and value between the points of a grid of cash. Utility of consumption is CRRA.

Cash here counts from the borrowing limit. Between two points consumption is linear in cash, and the
value is linear in the utility of consumption. By the envelope theorem that is exact wherever
consumption is truly linear, as it is at the limit, however steep the value is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.engine.recursions.flat import take

_LEAST = 1e-8  # of the most cash: it stands for none, where utility is not finite
_FAR = 100.0  # times the most cash
_FLAT = 1e-6  # the least relative change in consumption along a piece
_LEAST_PROPENSITY = 1e-3


@dataclass(frozen=True)
class CashGrid:
    """Points that are denser near 0. One far point follows them, for extrapolation."""

    most: float
    count: int

    @cached_property
    def points(self) -> np.ndarray:
        shares = np.linspace(0, 1, self.count) ** 2
        return self.most * np.concatenate([[_LEAST], shares[1:], [_FAR]])

    def cell(self, cash: Array) -> Array:
        """The number of the last point at or below this cash, short of the far one."""
        position = jnp.sqrt(lax.stop_gradient(cash) / self.most) * (self.count - 1)
        return jnp.where(position > 0, jnp.minimum(position, self.count - 1), 0).astype("int32")

    def locate(self, cash: Array) -> tuple[Array, Array]:
        """The cell, and the share of the way back from its upper end."""
        cell = self.cell(cash)
        back = (take(self.points[1:], cell) - cash) * take(1 / np.diff(self.points), cell)
        return cell, jnp.where(back > 1, 1.0, jnp.where(back < 0, 0.0, back))

    def spread(self, cash: Array, mass: Array, rows: Any = 0, count: int = 1) -> Array:
        """[count, points + 1]: mass split between its neighbouring points, in these rows.

        The last column has the mass that was beyond the grid.
        """
        (cell, back), size = self.locate(cash), self.count + 2
        lower = jnp.zeros((count * size, 2)).at[rows * size + cell]
        found = lower.add(jnp.stack([mass * back, mass * (1 - back)], -1), mode="promise_in_bounds")
        lower, upper = jnp.moveaxis(found.reshape(count, size, 2), -1, 0)
        beyond = lower[:, self.count - 1] + upper[:, self.count - 1]
        return (lower + jnp.roll(upper, 1, axis=1)).at[:, -1].set(beyond)

    def utility(self, consumption: Array, risk_aversion: Any) -> Array:
        """Less that of consuming the most cash, beside which differences could vanish."""
        scale = self.most ** (1 - risk_aversion)
        return scale * box_cox(jnp.log(consumption / self.most), risk_aversion)


def box_cox(log: Array, risk_aversion: Any) -> Array:
    """The utility of exp(log), smooth through a risk aversion of 1."""
    y = (1 - risk_aversion) * log
    series = 1 + y / 2 * (1 + y / 3 * (1 + y / 4 * (1 + y / 5 * (1 + y / 6))))
    inverse = 1 / jnp.where(risk_aversion == 1, 1.0, 1 - risk_aversion)
    return jnp.where(jnp.abs(y) < 0.01, log * series, (jnp.exp(y) - 1) * inverse)


class Nodes(NamedTuple):
    consumption: Array
    value: Array


class Pieces(NamedTuple):
    """From their upper ends, since the value at a lower one may be vast and negative.

    At the lower end consumption is 1 + `change` times as large. The value changes by `slope` times
    the utility of that ratio.
    """

    consumption: Array
    value: Array
    change: Array
    slope: Array

    @classmethod
    def between(cls, lower: Nodes, upper: Nodes, risk_aversion: Any) -> "Pieces":
        change = lower.consumption / upper.consumption - 1
        change = jnp.where(jnp.abs(change) < _FLAT, -_FLAT, change)
        rise = box_cox(jnp.log(1 + change), risk_aversion)
        return cls(*upper, change, (lower.value - upper.value) / rise)

    def at(self, back: Array, risk_aversion: Any) -> Nodes:
        ratio = 1 + back * self.change
        value = self.value + self.slope * box_cox(jnp.log(ratio), risk_aversion)
        return Nodes(self.consumption * ratio, value)


def along_line(start: Nodes, propensity: Array, step: Any, risk_aversion: Any) -> Nodes:
    """With `step` more cash, of which this share is consumed."""
    propensity = jnp.where(jnp.abs(propensity) < _LEAST_PROPENSITY, _LEAST_PROPENSITY, propensity)
    ratio = jnp.maximum(1 + propensity * step / start.consumption, _LEAST)
    gain = start.consumption ** (1 - risk_aversion) * box_cox(jnp.log(ratio), risk_aversion)
    return Nodes(start.consumption * ratio, start.value + gain / propensity)


def with_far_point(grid: CashGrid, nodes: Nodes, risk_aversion: Any) -> Nodes:
    """Beyond the grid, consumption goes on along its last piece. Points are on the last axis."""
    last, beyond = np.diff(grid.points[-3:])
    propensity = jnp.diff(nodes.consumption[..., -2:]) / last
    top = jax.tree.map(lambda x: x[..., -1:], nodes)
    far = along_line(top, jnp.clip(propensity, _LEAST_PROPENSITY, 1.0), beyond, risk_aversion)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), nodes, far)


def best_of(values: Array, is_open: Array, scale: Any) -> tuple[Array, Array]:
    """E max over the first axis with logit shocks, or none, and each choice's log-probability."""
    ranked = lax.stop_gradient(jnp.where(is_open, values, -jnp.inf))
    if scale is None:
        won = jnp.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1)) == ranked.argmax(axis=0)
        return jnp.where(won, values, 0.0).sum(axis=0), jnp.where(won, 0.0, -jnp.inf)
    best = ranked.max(axis=0)
    behind = (values - best) / scale
    behind = jnp.where(is_open & ~(behind < -1e5), behind, -1e5)
    total = jnp.log(jnp.exp(behind).sum(axis=0))
    return best + scale * total, behind - total
