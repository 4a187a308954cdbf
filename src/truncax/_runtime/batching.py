"""A user's `vmap` as one more batch axis.

A vmapped loop would run every method on every lane, for as long as the slowest lane needs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Result = TypeVar("Result")

MAX_LANES = 2**30  # Lanes are counted in 32 bits.


class LaneOrder(NamedTuple):
    """Flattens a batch of draws so that the axes along which only the key varies come first."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @classmethod
    def of(cls, keys: Any, problems: Any) -> "LaneOrder":
        """For two pytrees whose leaves have the keys' number of batch axes, and broadcast."""
        words = jax.tree.leaves(keys)
        rank = words[0].ndim
        batch = np.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(problems)))
        axes = sorted(range(rank), key=lambda axis: batch[axis] != 1)
        return cls(np.broadcast_shapes(batch, *(word.shape for word in words)), tuple(axes))

    def flatten(self, leaf: Array) -> Array:
        rank = len(self.shape)
        full = jnp.broadcast_to(leaf, self.shape + leaf.shape[rank:])
        return jnp.moveaxis(full, self.axes, range(rank)).reshape(-1, *leaf.shape[rank:])

    def unflatten(self, leaf: Array) -> Array:
        ordered = leaf.reshape(tuple(self.shape[axis] for axis in self.axes) + leaf.shape[1:])
        return jnp.moveaxis(ordered, range(len(self.shape)), self.axes)


def vmap_as_batch(function: Callable[[Any, Any], Result]) -> Callable[[Any, Any], Result]:
    """`function(batched, shared)`, to which `vmap` adds a leading axis on each leaf of `batched`.

    That axis has size 1 where the leaf is not mapped.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def one_more_axis(_: int, mapped: Any, batched: Any, shared: Any) -> tuple[Result, Any]:
        if any(jax.tree.leaves(mapped[1])):
            raise TypeError(
                "A prepared target cannot be vmapped over. Give the target a batch axis before you"
                " prepare it; vmap over keys works."
            )
        leading = jax.tree.map(lambda x, has_axis: x if has_axis else x[None], batched, mapped[0])
        results = wrapped(leading, shared)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def check_lane_count(shape: tuple[int, ...], remedy: str = "Use truncax.sample_chunks.") -> None:
    if math.prod(shape) > MAX_LANES:
        raise ValueError(
            f"shape asks for {shape} draws, and one call makes at most 2**30. {remedy}"
        )
