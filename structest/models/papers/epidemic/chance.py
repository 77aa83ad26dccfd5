"""Random numbers that belong to a person, a month and a purpose.

Each draw is a hash of the three, so it does not depend on how many draws came before it. Runs with
one key share their luck across scenarios, and the two people in a tie get the same draw from the
sum of their luck without exchanging a message. JAX's own generator would cost several times more.
"""

from typing import NamedTuple
from zlib import crc32

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfinv
from jax.typing import ArrayLike


def scramble(bits: ArrayLike) -> Array:
    """MurmurHash3's finaliser: a one-to-one map of 32 bits in which each affects all."""
    x = jnp.asarray(bits).astype(jnp.uint32)
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


class Chance(NamedTuple):
    """A source of draws, one for each element of `luck`."""

    luck: Array

    def at(self, moment: ArrayLike) -> "Chance":
        """Fresh draws for the same people."""
        return Chance(scramble(self.luck ^ scramble(jnp.asarray(moment) + 2**20)))

    def uniform(self, purpose: str) -> Array:
        """Strictly between 0 and 1, in float32."""
        bits = scramble(self.luck + np.uint32(crc32(purpose.encode())))
        return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23

    def happens(self, purpose: str, probability: ArrayLike) -> Array:
        return self.uniform(purpose) < probability

    def below(self, purpose: str, count: ArrayLike) -> Array:
        """A whole number from 0 to `count` - 1."""
        return (self.uniform(purpose) * count).astype(jnp.int32)

    def exponential(self, purpose: str) -> Array:
        return -jnp.log(self.uniform(purpose))

    def normal(self, purpose: str) -> Array:
        return 2**0.5 * erfinv(2 * self.uniform(purpose) - 1)
