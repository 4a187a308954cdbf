"""Randomised Sobol points, made a block at a time.

The sequence is linear over bits, so any block is the first one XOR a constant. A replicate is all
the blocks XOR random bits (a digital shift), which makes each point uniform and keeps them even.
"""

import functools
from numbers import Integral
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from truncax._numerics.random import Keys

BLOCK = 512
_FEWEST, _MOST = 2**8, 2**24


class Rule(NamedTuple):
    """How many points to use. It is static."""

    replicates: int
    num_points: int  # of all replicates together

    @property
    def block_size(self) -> int:
        return min(BLOCK, self.num_points // self.replicates)

    @property
    def blocks(self) -> int:
        return self.num_points // self.block_size

    def uniforms(self, keys: Keys, block: Array, d: int, dtype: DTypeLike) -> Array:
        """One block for each key: (d, keys, block_size). Those of a replicate are consecutive."""
        each = self.blocks // self.replicates
        first, offsets = _sobol(d, self.block_size, each)
        points = jnp.asarray(first) ^ jnp.asarray(offsets)[block % each][:, None]
        coordinates = jnp.arange(d, dtype=jnp.uint32)[:, None]
        shift = Keys(keys.high[None], keys.low[None]).fold_in(block // each, coordinates)
        return Keys(points[:, None] ^ shift.high[..., None], shift.low[..., None]).uniform(dtype)


def checked_num_points(num_points: int) -> int:
    if not isinstance(num_points, Integral):
        raise TypeError(
            f"num_points must be a Python integer, not {num_points!r}. Under jit it must be static."
        )
    if not _FEWEST <= int(num_points) <= _MOST or int(num_points).bit_count() != 1:
        raise ValueError(f"num_points must be a power of two from 2**8 to 2**24, not {num_points}.")
    return int(num_points)


@functools.lru_cache(maxsize=8)
def _sobol(d: int, size: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """The first block, (d, size), and what turns it into each block, (blocks, d), as 32 bits."""
    from scipy.stats import qmc  # Here, because it takes as long to import as JAX.

    # One fixed scrambling fills the low bits, which a shift alone leaves equal in all points.
    engine = qmc.Sobol(d, scramble=True, rng=0)
    first = engine.random(size)
    starts = [first[:1]]
    for _ in range(1, blocks):
        starts.append(engine.random(1))
        engine.fast_forward(size - 1)
    bits, offsets = ((u * 2**32).astype(np.uint32) for u in (first, np.concatenate(starts)))
    return bits.T, offsets ^ offsets[:1]
