"""Random numbers that belong to a person, a month and a purpose.

Each draw is a hash of the three, so it does not depend on how many draws came before it. Runs with
one key share their luck across scenarios, and the two people in a tie get the same draw from the
sum of their luck without exchanging a message. JAX's own generator would cost several times more.
"""

from typing import Any, NamedTuple
from zlib import crc32

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfinv
from jax.typing import ArrayLike

_GOLDEN = np.uint32(0x9E3779B9)


def scramble(bits: ArrayLike) -> Array:
    """MurmurHash3's finaliser: a one-to-one map of 32 bits in which each affects all."""
    x = jnp.asarray(bits).astype(jnp.uint32)
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def _as_uniform(bits: Array) -> Array:
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


class Chance(NamedTuple):
    """A source of draws, one for each element of `luck`."""

    luck: Array

    def at(self, moment: ArrayLike) -> "Chance":
        """Fresh draws for the same people."""
        return Chance(scramble(self.luck ^ scramble(jnp.asarray(moment) + 2**20)))

    def uniform(self, purpose: str) -> Array:
        """Strictly between 0 and 1, in float32."""
        bits = scramble(self.luck + np.uint32(crc32(purpose.encode())))
        return _as_uniform(bits)

    def happens(self, purpose: str, probability: ArrayLike) -> Array:
        return self.uniform(purpose) < probability

    def below(self, purpose: str, count: ArrayLike) -> Array:
        """A whole number from 0 to `count` - 1."""
        return (self.uniform(purpose) * count).astype(jnp.int32)

    def exponential(self, purpose: str) -> Array:
        return -jnp.log(self.uniform(purpose))

    def normal(self, purpose: str) -> Array:
        return 2**0.5 * erfinv(2 * self.uniform(purpose) - 1)


class Dice(NamedTuple):
    """A source of draws with 64 bits a person, for samples so large that 32 would collide."""

    first: Array
    second: Array

    @classmethod
    def from_key(cls, key: Array, people: int) -> "Dice":
        return cls(*jax.random.bits(key, (2, people), jnp.uint32))

    def at(self, counter: ArrayLike) -> "Dice":
        """Independent dice for each value of a whole number."""
        count = jnp.asarray(counter).astype(jnp.int32).astype(jnp.uint32)
        first = scramble(self.first + count * _GOLDEN)
        return Dice(first, scramble(self.second ^ first))

    def of(self, purpose: str) -> "Dice":
        """Independent dice for each name."""
        return self.at(crc32(purpose.encode()) >> 1)

    def uniform(self, purpose: str, rows: int | None = None) -> Array:
        """A float32 strictly between 0 and 1 for each person, or `rows` of them."""
        salt = np.uint32(crc32(purpose.encode()))
        salts = salt if rows is None else salt + np.arange(rows, dtype=np.uint32)[:, None] * _GOLDEN
        bits = scramble(scramble(self.second ^ salts) + self.first)
        return _as_uniform(bits)


def draw_index(probabilities: Any, uniform: Any) -> Any:
    """Invert the distribution along the last axis."""
    cumulative = probabilities.cumsum(axis=-1)
    return (cumulative[..., :-1] < uniform[..., None] * cumulative[..., -1:]).sum(axis=-1)
