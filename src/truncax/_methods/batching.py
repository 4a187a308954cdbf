"""The engine on arrays of any batch shape. A user's `vmap` becomes one more batch axis.

A vmapped loop would run every method on every lane, for as long as the slowest lane needs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from truncax._matrices.pattern import Layout
from truncax._methods import engine
from truncax._methods.engine import Draws
from truncax._methods.options import Strategy
from truncax._numerics.random import Keys
from truncax._targets.batch import flatten
from truncax._targets.standard import Standard

MAX_LANES = 2**30  # Lanes are counted in 32 bits.

_run = jax.jit(engine.run, static_argnames="strategy")


class LaneOrder(NamedTuple):
    """Flattens a batch of draws so that the axes along which only the key varies come first."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @classmethod
    def of(cls, keys: Keys, standard: Standard) -> "LaneOrder":
        rank = keys.high.ndim
        problems = np.broadcast_shapes(*(leaf.shape[:rank] for leaf in standard))
        axes = sorted(range(rank), key=lambda axis: problems[axis] != 1)
        return cls(np.broadcast_shapes(problems, keys.high.shape, keys.low.shape), tuple(axes))

    def flatten(self, leaf: Array) -> Array:
        rank = len(self.shape)
        full = jnp.broadcast_to(leaf, self.shape + leaf.shape[rank:])
        return jnp.moveaxis(full, self.axes, range(rank)).reshape(-1, *leaf.shape[rank:])

    def unflatten(self, leaf: Array) -> Array:
        ordered = leaf.reshape(tuple(self.shape[axis] for axis in self.axes) + leaf.shape[1:])
        return jnp.moveaxis(ordered, range(len(self.shape)), self.axes)


def draw(keys: Keys, standard: Standard, layout: Layout | None, strategy: Strategy) -> Draws:
    """One draw a key. The keys and the problems have one batch rank, and broadcast."""
    return _batched(strategy)(keys, standard, layout)


def check_lane_count(shape: tuple[int, ...], remedy: str = "Use truncax.sample_chunks.") -> None:
    if math.prod(shape) > MAX_LANES:
        raise ValueError(
            f"shape asks for {shape} draws, and one call makes at most 2**30. {remedy}"
        )


def _check_not_sharded(tree: Any) -> None:
    """`_devices` has dealt with any sharding that it could see. A `vmap` hides its own axis."""
    if any(any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(tree)):
        raise ValueError(
            "sample cannot be vmapped over an axis that is sharded along an explicit mesh axis."
            " Make that axis a batch axis of the target, or put the vmap inside jax.shard_map."
        )


@functools.lru_cache(maxsize=64)
def _batched(strategy: Strategy) -> Callable[[Keys, Standard, Layout | None], Draws]:
    @jax.custom_batching.custom_vmap
    def batched(keys: Keys, standard: Standard, layout: Layout | None) -> Draws:
        _check_not_sharded((keys, standard))
        order = LaneOrder.of(keys, standard)
        if 0 in order.shape:
            counts = jnp.zeros(order.shape, jnp.int32)
            z = jnp.zeros(order.shape + standard.linear.shape[-1:], standard.linear.dtype)
            return Draws(z, counts, counts, counts)
        check_lane_count(order.shape)
        draws = _run(jax.tree.map(order.flatten, keys), flatten(standard, layout), strategy)
        return jax.tree.map(order.unflatten, draws)

    @batched.def_vmap
    def one_more_axis(
        _: int, mapped: Any, keys: Keys, standard: Standard, layout: Layout | None
    ) -> tuple[Draws, Draws]:
        keys, standard = jax.tree.map(
            lambda leaf, has_axis: leaf if has_axis else leaf[None],
            (keys, standard),
            tuple(mapped[:2]),
        )
        return batched(keys, standard, layout), Draws(True, True, True, True)  # type: ignore[arg-type]

    return batched
