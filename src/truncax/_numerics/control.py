"""`lax` control flow that also type-checks inside a user's `shard_map`.

There, a carry that starts as a constant has another type than the per-device value that it
becomes. These wrappers mark it as per-device up front. Elsewhere they are the `lax` functions.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Carry = TypeVar("Carry")

# Whether a conditional is free. On an accelerator it makes the host wait for the device.
branching = jax.make_user_context(True)


def while_loop(
    unfinished: Callable[[Carry], Any], step: Callable[[Carry], Carry], start: Carry
) -> Carry:
    if not _typed_axes():
        return lax.while_loop(unfinished, step, start)
    # With `jit`, looking at a result's type is no second trace, which would double at each nesting.
    step = jax.jit(functools.partial(step))
    start = vary_together(start)
    like = start, jax.eval_shape(unfinished, start), jax.eval_shape(step, start)
    return lax.while_loop(unfinished, lambda carry: _vary(step(carry), like), _vary(start, like))


def fori_loop(count: int | Array, step: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
    """Call `step(index, carry)` for each 32-bit index below `count`."""
    _, end = while_loop(
        lambda state: state[0] < count,
        lambda state: (state[0] + 1, step(*state)),
        (jnp.int32(0), start),
    )
    return end


def at_step(tree: Carry, index: Array) -> Carry:
    """Row `index` of every leaf, for a loop's index, which is never negative."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False),
        tree,
    )


def either(condition: Array, first: Callable[[], Carry], second: Callable[[], Carry]) -> Carry:
    """`first()` if the scalar `condition` holds, else `second()`. Only one of them runs."""
    if not _typed_axes():
        return lax.cond(condition, first, second)
    first, second = (jax.jit(functools.partial(branch)) for branch in (first, second))
    like = condition, jax.eval_shape(first), jax.eval_shape(second)
    return lax.cond(condition, lambda: _vary(first(), like), lambda: _vary(second(), like))


def when(condition: Array, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`compute()` if the scalar `condition` holds; else `otherwise`, without doing the work."""
    return either(condition, compute, lambda: otherwise)


def if_needed(needed: Array, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`compute()`, which must also be right where `otherwise` would do. For use in inner loops."""
    return when(needed, compute, otherwise) if branching.value else compute()


def zeros_as(compute: Callable[..., Carry], *arguments: Any) -> Carry:
    """Zeros in the shape of a result."""
    shapes = jax.eval_shape(compute, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def vary_together(tree: Carry) -> Carry:
    """`tree`, with every leaf per-device along each mesh axis along which any of them is."""
    return _vary(tree, tree)


def _vary(tree: Carry, like: Any) -> Carry:
    axes = _varying_axes(like)

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _typed_axes() -> frozenset[str]:
    """The mesh axes that types keep track of: none outside `shard_map`, or without `check_vma`."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return _varying_axes(lax.pcast(0, manual, to="varying")) if manual else frozenset()


def _varying_axes(tree: Any) -> frozenset[str]:
    return frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in jax.tree.leaves(tree)))
