"""Split keys as the fixed past: any random number can be regenerated from its address.

This is Threefry-2x32 (Salmon et al. 2011), the cipher behind `jax.random.fold_in`, as plain
elementwise arithmetic. JAX's own is a rolled loop on CPU and costs more than a Gibbs update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from truncax._numerics.special import standard_quantile

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIXES = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))

# Each use of a key has its own range of first words, so that no two share a random number. A use
# adds its step to the start of its range, and no budget allows more than 2³⁰ steps.
_RANGES = np.arange(4, dtype=np.uint32) << 30
WINDOW, PROPOSAL, GRADIENT, LIFT = _RANGES  # of a draw's key
SWEEP, BALL_NOISE, BALL_STEP, LAST_SWEEP = _RANGES  # of a window's key


def address(use: np.uint32, step: ArrayLike) -> Array:
    return use + jnp.asarray(step).astype(jnp.uint32)


class Keys(NamedTuple):
    """An array of 64-bit keys, as two arrays of 32-bit words."""

    high: Array
    low: Array

    def fold_in(self, first: ArrayLike, second: ArrayLike = 0) -> "Keys":
        """The independent keys at the address (first, second). All arguments broadcast."""
        words = (self.high, self.low, self.high ^ self.low ^ jnp.uint32(_PARITY))
        x = jnp.asarray(first).astype(jnp.uint32) + words[0]
        y = jnp.asarray(second).astype(jnp.uint32) + words[1]
        return _encrypt(x, y, words)

    def uniform(self, dtype: DTypeLike) -> Array:
        """One uniform a key, at the centre of one of 2²³ or 2⁵² cells, so that 1 − u is exact."""
        return _centre_of_cell(self.high if jnp.dtype(dtype) == jnp.float32 else self._joined())

    def stream(self, sites: Array, dtype: DTypeLike) -> Array:
        """For a tile of keys that have no other use, a uniform at each site: (sites, lanes).

        In float64 a key seeds SplitMix64 (Steele, Lea and Flood 2014), which is six times as fast
        as the cipher. It needs 64-bit integers, which JAX may not have beside float32.
        """
        if jnp.dtype(dtype) == jnp.float32:
            return self.uniform_at(0, sites, dtype)
        bits = self._joined()[None] + (sites[:, None] + 1).astype(jnp.uint64) * _GOLDEN_STEP
        for shift, multiplier in _MIXES:
            bits = (bits ^ (bits >> shift)) * multiplier
        return _centre_of_cell(bits ^ (bits >> 31))

    def uniform_at(self, step: ArrayLike, sites: Array, dtype: DTypeLike) -> Array:
        """For a tile of keys, the uniforms of one step at the given sites: (sites, lanes)."""
        keys = Keys(self.high[None], self.low[None])
        return keys.fold_in(step, sites[:, None]).uniform(dtype)

    def uniforms(self, step: ArrayLike, count: int, dtype: DTypeLike) -> Array:
        """The uniforms of one step, on a new last axis."""
        sites = jnp.expand_dims(jnp.arange(count, dtype=jnp.uint32), range(self.high.ndim))
        return Keys(self.high[..., None], self.low[..., None]).fold_in(step, sites).uniform(dtype)

    def normals(self, step: ArrayLike, count: int, dtype: DTypeLike) -> Array:
        return standard_quantile(self.uniforms(step, count, dtype))

    def _joined(self) -> Array:
        return (self.high.astype(jnp.uint64) << 32) | self.low.astype(jnp.uint64)


def _centre_of_cell(bits: Array) -> Array:
    if bits.dtype == jnp.uint32:
        one_to_two = lax.bitcast_convert_type((bits >> 9) | jnp.uint32(0x3F800000), jnp.float32)
    else:
        one_to_two = lax.bitcast_convert_type((bits >> 12) | jnp.uint64(1023 << 52), jnp.float64)
    u = one_to_two - (1 - float(jnp.finfo(one_to_two.dtype).eps) / 2)
    # XLA would repeat the cipher for every use of u. It never repeats a division, even by 1.
    return u / jnp.floor(one_to_two)


def root_key(key: Array) -> Keys:
    """Our key for a user's typed or legacy key, whatever its generator."""
    words = jax.random.bits(key, (2,), jnp.uint32)
    return Keys(words[0], words[1])


@jax.jit
def _encrypt(x: Array, y: Array, words: tuple[Array, Array, Array]) -> Keys:
    for injection in range(1, 6):
        for rotation in _ROTATIONS[(injection - 1) % 2]:
            x = lax.add(x, y)
            left = lax.shift_left(y, np.uint32(rotation))
            right = lax.shift_right_logical(y, np.uint32(32 - rotation))
            y = lax.bitwise_xor(lax.bitwise_or(left, right), x)
        x = x + words[injection % 3]
        y = y + (words[(injection + 1) % 3] + injection)
    return Keys(x, y)
